"""A GP at the training rows, as a function of weights with normal priors."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from gp_ppl.arrays import Floats
from gp_ppl.kernels.factors import Pairs
from gp_ppl.pymc_bridge.plain.basis import expansion
from gp_ppl.pymc_bridge.plain.covariance import covariance_of, jitter_of
from gp_ppl.pymc_bridge.plain.hyperparameters import Theta
from gp_ppl.pymc_bridge.variables import partial_centring
from gp_ppl.solvers.base import Solver
from gp_ppl.solvers.basis.domain import ExpansionSolver


def latent_function(name: str, solver: Solver, theta: Theta, typical: Floats) -> TensorVariable:
    """Add `<name>_weights` to the current model, centred as in `Model.pymc`, and return the GP without its mean."""
    covariance = solver.covariance
    root = solver.square_root(typical)
    # pm.gp.Latent and pm.gp.HSGP.prior name the weights themselves, and centre either all of them or none. Ours are
    # each centred as far as the data determine them, which gives another density.
    centring, start = partial_centring(root, typical)
    if isinstance(solver, ExpansionSolver):
        functions, log_variances = expansion(solver.basis, theta, covariance.design.training)
        log_sds = log_variances / 2
        weights = pm.Normal(f"{name}_weights", 0.0, pt.exp(centring * log_sds), shape=root.size, initval=start)
        return (weights * pt.exp((1 - centring) * log_sds)) @ functions
    _, points, places = root.symbolic().arrays  # the distinct points in pivot order, and which of them each row is
    assert isinstance(points, np.ndarray)
    matrix = covariance_of(covariance, theta, Pairs(points, points))
    lower = pt.linalg.cholesky(matrix + jitter_of(covariance, theta) * np.eye(root.size))
    sds = pt.diagonal(lower) ** centring
    weights = pm.Normal(f"{name}_weights", 0.0, sds, shape=root.size, initval=start)
    return (lower @ (weights / sds))[places]
