"""How far a plan that failed its check moves the predictions, which often stand where the hyperparameters do not."""

import numpy as np

from gp_ppl.arrays import Floats
from gp_ppl.model.regression import Regression
from gp_ppl.native.threads import parallel_map
from gp_ppl.planning.validation_points import ValidationPoints
from gp_ppl.posterior.importance_weights import Weights
from gp_ppl.solvers.base import Moments, Solver

PROBES = 32  # of each kind


def probes(regression: Regression) -> Floats:
    """Return the design at rows of the data, and at as many points in their gaps, with each input from another row."""
    x = regression.x
    rng = np.random.default_rng(0)
    mixed = np.take_along_axis(x, rng.integers(x.shape[1], size=(len(x), PROBES)), axis=1)
    return regression.covariance.design.at(np.hstack([x[:, rng.integers(x.shape[1], size=PROBES)], mixed]))


def shift_at_probes(ours: Moments, expected: Moments, prior_variance: Floats) -> float:
    """Return the root mean square error in the function's mean and sd, in its sds, at the worse kind of probe."""
    floor = 1e-9 * prior_variance + 1e-300
    squares = Moments(ours.mean, ours.variance + floor).squared_shifts(
        Moments(expected.mean, expected.variance + floor)
    )
    return float(np.sqrt(squares.reshape(2, -1).mean(axis=1).max()))


def prediction_error(
    regression: Regression, solver: Solver, reference: Solver, validation_points: ValidationPoints
) -> float:
    """Compare the predictions of two solvers, each mixed over its own posterior.

    The `validation_points` stand for the posterior under `solver`. For the `reference` they are weighted by the ratio
    of the likelihoods.
    """
    design = probes(regression)
    terms = range(len(regression.covariance.terms))

    def evaluated(each: Solver) -> tuple[Floats, Moments]:
        values = np.array(parallel_map(each.value, validation_points.thetas))
        marginals = parallel_map(lambda theta: each.marginals(theta, design, terms), validation_points.thetas)
        return values, Moments(*np.swapaxes(marginals, 0, 1))

    values, marginals = evaluated(solver)
    reference_values, reference_marginals = evaluated(reference)
    ratios = Weights(reference_values - values + np.log(validation_points.weights))
    prior_variance = regression.covariance.variance(validation_points.thetas[0], design)
    return shift_at_probes(
        marginals.mixed(validation_points.weights), reference_marginals.mixed(ratios.shares), prior_variance
    )
