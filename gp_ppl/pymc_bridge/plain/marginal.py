"""Observations with normal noise, and the GP integrated out."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from gp_ppl.arrays import Floats
from gp_ppl.pymc_bridge.plain.basis import expansion
from gp_ppl.pymc_bridge.plain.covariance import CovarianceFunction, jitter_of
from gp_ppl.pymc_bridge.plain.hyperparameters import Theta
from gp_ppl.solvers.base import LOG_2PI, Solver, require_storable
from gp_ppl.solvers.basis.domain import ExpansionSolver
from gp_ppl.solvers.inducing.solver import FITC, VFE, InducingSolver

ROW = "row"


def has_only_a_basis(solver: Solver) -> bool:
    return isinstance(solver, ExpansionSolver) and len(solver.basis.terms) == len(solver.covariance.terms)


def observe_marginal(solver: Solver, theta: Theta, mean: TensorVariable, variance: TensorVariable, y: Floats) -> None:
    """Add y to the current model. The noise `variance` is one number, or one for each row."""
    covariance = solver.covariance
    design = solver.observations.design
    if isinstance(solver, ExpansionSolver) and has_only_a_basis(solver):
        require_storable(len(y), len(solver.basis), "Use Model.pymc, which holds only sums over the rows.")
        functions, log_variances = expansion(solver.basis, theta, design)
        # pm.gp.HSGP.prior would sample the weights, which we integrate out.
        signature = f"(n),(m,n),(m),({'n' * variance.ndim})->(n)"
        arguments = mean, functions, pt.exp(log_variances / 2), variance
        pm.CustomDist("y", *arguments, logp=_log_density, random=_random, signature=signature, observed=y, dims=ROW)
    elif isinstance(solver, InducingSolver):
        _observe_by_inducing_points(solver, theta, mean, variance, y)
    else:
        process = pm.gp.Marginal(mean_func=pm.gp.mean.Constant(mean), cov_func=CovarianceFunction(covariance, theta))
        process.marginal_likelihood("y", design.T, y, pt.sqrt(variance), jitter=0.0, dims=ROW)


def _observe_by_inducing_points(
    solver: InducingSolver, theta: Theta, mean: TensorVariable, variance: TensorVariable, y: Floats
) -> None:
    function = CovarianceFunction(solver.covariance, theta)
    X = solver.observations.design.T
    inducing = solver.covariance.design.at(solver.x).T
    jitter = jitter_of(solver.covariance, theta)
    approx = {FITC: "FITC", VFE: "VFE"}.get(solver.variant, "DTC")  # SoR differs from DTC only in its predictions.
    if approx == "VFE" and variance.ndim:
        # MarginalApprox divides the whole trace by one noise, so here it gives only the rest of the bound.
        approx = "DTC"
        lower = pt.linalg.cholesky(function(inducing) + jitter * np.eye(len(inducing)))
        explained = (pt.linalg.solve_triangular(lower, function(inducing, X), lower=True) ** 2).sum(axis=0)
        pm.Potential("trace_term", -((function.diag(X) - explained) / variance).sum() / 2)
    process = pm.gp.MarginalApprox(approx, mean_func=pm.gp.mean.Constant(mean), cov_func=function)
    process.marginal_likelihood("y", X, inducing, y, pt.sqrt(variance), jitter=jitter)


def _log_density(
    y: TensorVariable, mean: TensorVariable, functions: TensorVariable, sds: TensorVariable, variance: TensorVariable
) -> TensorVariable:
    """Return that of y ~ N(mean, Φᵀ diag(sds²) Φ + diag(variance)), for (functions, rows) Φ, by Woodbury's identity.

    With one noise and fixed functions, PyTensor sums over the rows only once.
    """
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
