"""Observations with normal noise, and the GP integrated out."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from gp_ppl.arrays import Floats
from gp_ppl.kernels.factors import Pairs
from gp_ppl.pymc_bridge.plain.basis import basis_functions, log_variances
from gp_ppl.pymc_bridge.plain.covariance import covariance_of, jitter_of
from gp_ppl.pymc_bridge.plain.hyperparameters import Theta
from gp_ppl.solvers.base import LOG_2PI, Solver, require_storable
from gp_ppl.solvers.basis.domain import ExpansionSolver
from gp_ppl.solvers.inducing.solver import InducingSolver

ROW = "row"


def has_only_a_basis(solver: Solver) -> bool:
    return isinstance(solver, ExpansionSolver) and len(solver.basis.terms) == len(solver.covariance.terms)


def observe_marginal(solver: Solver, theta: Theta, mean: TensorVariable, variance: TensorVariable, y: Floats) -> None:
    """Add y to the current model. The noise `variance` is one number, or one for each row."""
    covariance = solver.covariance
    design = solver.observations.design
    if isinstance(solver, ExpansionSolver) and has_only_a_basis(solver):
        require_storable(len(y), len(solver.basis), "Use Model.pymc, which holds only sums over the rows.")
        sds = pt.exp(log_variances(solver.basis, theta) / 2)
        _observe_low_rank(mean, basis_functions(solver.basis, theta, design), sds, variance, y)
    elif isinstance(solver, InducingSolver):
        inducing = covariance.design.at(solver.x)
        count = inducing.shape[1]
        among = covariance_of(covariance, theta, Pairs(inducing, inducing))
        lower = pt.linalg.cholesky(among + jitter_of(covariance, theta) * np.eye(count))
        whitened = pt.linalg.solve_triangular(
            lower, covariance_of(covariance, theta, Pairs(inducing, design)), lower=True
        )
        prior = covariance_of(covariance, theta, Pairs(design, design, paired=True))
        unexplained = pt.maximum(prior - (whitened**2).sum(axis=0), 0.0)
        if solver.variant.adds_residual:
            variance = variance + unexplained
        if solver.variant.charges_residual:
            pm.Potential("trace_term", -(unexplained / variance).sum() / 2)
        _observe_low_rank(mean, whitened, pt.ones(count), variance, y)
    else:
        matrix = covariance_of(covariance, theta, Pairs(design, design)) + variance * np.eye(len(y))
        pm.MvNormal("y", mean, matrix, observed=y, dims=ROW)


def _observe_low_rank(
    mean: TensorVariable, functions: TensorVariable, sds: TensorVariable, variance: TensorVariable, y: Floats
) -> None:
    """Add y ~ N(mean, Φᵀ diag(sds²) Φ + diag(variance)), for (functions, rows) Φ."""
    signature = f"(n),(m,n),(m),({'n' * variance.ndim})->(n)"
    arguments = mean, functions, sds, variance
    pm.CustomDist("y", *arguments, logp=_log_density, random=_random, signature=signature, observed=y, dims=ROW)


def _log_density(
    y: TensorVariable, mean: TensorVariable, functions: TensorVariable, sds: TensorVariable, variance: TensorVariable
) -> TensorVariable:
    """Return it by Woodbury's identity. With one noise and fixed functions, PyTensor sums over the rows only once."""
    residual = y - mean
    if variance.ndim:
        weighted = functions / variance
        gram = weighted @ functions.T
        projection = weighted @ residual
        of_noise = (residual**2 / variance + pt.log(variance)).sum()
    else:
        gram = (functions @ functions.T) / variance
        projection = (functions @ residual) / variance
        of_noise = (residual**2).sum() / variance + y.shape[-1] * pt.log(variance)
    lower = pt.linalg.cholesky(pt.eye(sds.shape[0]) + pt.outer(sds, sds) * gram)
    white = pt.linalg.solve_triangular(lower, sds * projection, lower=True)
    log_determinant = 2 * pt.log(pt.diagonal(lower)).sum()
    return -(of_noise - (white**2).sum() + log_determinant + y.shape[-1] * np.float64(LOG_2PI)) / 2


def _random(
    mean: Floats,
    functions: Floats,
    sds: Floats,
    variance: Floats,
    rng: np.random.Generator,
    size: tuple[int, ...] | None,
) -> Floats:
    batch = () if size is None else tuple(size)
    weights = sds * rng.standard_normal((*batch, sds.shape[-1]))
    noise = np.sqrt(variance) * rng.standard_normal((*batch, mean.shape[-1]))
    return mean + np.einsum("...m,...mn->...n", weights, functions) + noise
