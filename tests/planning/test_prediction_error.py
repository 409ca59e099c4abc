"""The measure of how far a failed plan moves predictions, against the dense formulas."""

import numpy as np
import pytest
from helpers import condition, log_normal, regression_of, some_theta, wiggly
from scipy import special

from gp_ppl.kernels.gram import gram
from gp_ppl.planning.prediction_error import PROBES, prediction_error, probes
from gp_ppl.planning.starts import start_at
from gp_ppl.planning.validation_points import ValidationPoints
from gp_ppl.solvers.dense import DenseSolver
from gp_ppl.solvers.inducing.solver import DTC, InducingSolver

REGRESSION = regression_of(*wiggly(120, 2), "se")
THETAS = some_theta(REGRESSION) * np.exp(np.random.default_rng(0).normal(0, 0.03, (6, 1)))
CLOUD = ValidationPoints.of(THETAS, start_at(REGRESSION, THETAS[0]))
EXACT = DenseSolver(REGRESSION.covariance, REGRESSION.observations)


def by_hand(theta, inducing):
    """Return the log likelihood, and the mean and variance at the probes: exact, or by DTC on `inducing` points."""
    design, new, y = REGRESSION.observations.design, probes(REGRESSION), REGRESSION.observations.y

    def prior(left, right):
        return gram(REGRESSION.covariance.table, theta, left, right)

    def used(left, right):
        if inducing is None:
            return prior(left, right)
        return prior(left, inducing) @ np.linalg.solve(prior(inducing, inducing), prior(inducing, right))

    covariance = used(design, design) + theta[-1] ** 2 * np.eye(len(y))
    mean, posterior = condition(covariance, used(design, new), prior(new, new), y)
    return log_normal(y, covariance), mean, np.diag(posterior)


def mixed(weights, means, variances):
    mean = weights @ means
    return mean, np.sqrt(weights @ (variances + means**2) - mean**2)


def test_each_solver_is_mixed_over_its_own_posterior():
    x = np.array(np.meshgrid(*[np.linspace(-3, 3, 6)] * 2)).reshape(2, -1)
    solver = InducingSolver(REGRESSION.covariance, REGRESSION.observations, x, DTC)
    ours, exact = (
        [np.array(part) for part in zip(*(by_hand(theta, points) for theta in THETAS), strict=True)]
        for points in (solver.setup.inducing, None)
    )
    mean, sd = mixed(CLOUD.weights, *ours[1:])
    exact_mean, exact_sd = mixed(special.softmax(exact[0] - ours[0]), *exact[1:])
    squares = ((mean - exact_mean) ** 2 + (sd - exact_sd) ** 2) / exact_sd**2
    expected = np.sqrt(max(squares[:PROBES].mean(), squares[PROBES:].mean()))
    assert expected > 0.1
    assert prediction_error(REGRESSION, solver, EXACT, CLOUD) == pytest.approx(expected, rel=1e-3)


def test_a_solver_has_no_error_against_itself():
    assert prediction_error(REGRESSION, EXACT, EXACT, CLOUD) < 1e-12
