"""Choosing the power of a Box-Cox transform, by how well a GP then explains the data."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from gp_ppl.arrays import Floats, Mask
from gp_ppl.model.regression import Regression
from gp_ppl.model.transforms import POWERS
from gp_ppl.native.threads import single_blas_thread
from gp_ppl.optimise import minimise
from gp_ppl.priors.joint import typical_theta
from gp_ppl.solvers.dense import DenseSolver
from gp_ppl.solvers.observations import Observations

ROWS = 250  # enough to place the power within about 0.1
_FAR = 1e10  # the loss where the likelihood cannot be computed
_STEP = 1e-4  # of the power, for its finite difference
_FIRST_POWERS = (0.2, 1.0)
_TOLERANCE = 1e-7


def standardised(y: Floats, power: float, outputs: Sequence[Mask]) -> Floats:
    """Transform each output with a Jacobian of 1, which keeps its spread about the same at any power."""
    z = np.empty(len(y))
    for rows in outputs:
        unit = np.exp(np.log(y[rows]).mean()) if len(y[rows]) else 1.0
        z[rows] = unit * special.boxcox(y[rows] / unit, power)
    return z


def likeliest_power(regression: Regression, y: Floats, outputs: Sequence[Mask]) -> float:
    """Return the power at its joint mode with θ. `regression` observes y, `standardised` at some power."""
    observations = regression.observations
    prior = regression.prior

    def centred(power: float) -> Floats:
        z = standardised(y, power, outputs)
        for rows in (rows for rows in outputs if len(z[rows])):
            z[rows] -= z[rows].mean()
        return z

    def loss(point: Floats) -> tuple[float, Floats]:
        z = centred(point[0])
        power = point[0]
        at = prior.evaluate(np.array(point[1:]))
        solver = DenseSolver(regression.covariance, Observations(observations.design, z, observations.known_variance))
        likelihood = regression.adjusted(solver).evaluate(at.theta)
        by_power = likelihood.by_y @ (centred(power + _STEP) - centred(power - _STEP)) / (2 * _STEP)
        gradient = np.append(by_power, at.gradient + likelihood.by_theta[prior.slots] * at.stretch)
        usable = np.isfinite(likelihood.value + at.log_density) and np.isfinite(gradient).all()
        return (-likelihood.value - at.log_density, -gradient) if usable else (_FAR, np.zeros(len(point)))

    start = prior.unconstrain(typical_theta(regression.covariance.hyperparameters))
    bounds = [POWERS, *((z - 10, z + 10) for z in start)]
    with single_blas_thread():
        ends = [
            minimise(
                loss,
                np.append(power, start),
                gradient_tolerance=_TOLERANCE,
                relative_tolerance=_TOLERANCE,
                bounds=bounds,
            )
            for power in _FIRST_POWERS
        ]
    return round(float(min(ends, key=lambda end: end.value).point[0]), 2)
