"""Draws of the GPs at the training rows, from the posterior and from the prior."""

from dataclasses import replace

import numpy as np

from gp_ppl import limits
from gp_ppl.arrays import Floats
from gp_ppl.model.regression import Regression
from gp_ppl.native.threads import parallel_map
from gp_ppl.posterior.coefficients import prior_coefficient_draws
from gp_ppl.posterior.draws import Draws
from gp_ppl.solvers.base import draw_normal, prior_gram

PRIOR_ROWS = 1000  # each function from the prior takes a factorisation of its own


def posterior_functions(draws: Draws, rng: np.random.Generator) -> list[Floats]:
    """Return (draws, rows) values of each GP."""
    if draws.latents:
        return [f.reshape(len(draws), -1) for f in draws.latents]
    x = draws.specification.data.x
    chosen = draws.gps[0].joint_draws()
    if x.shape[1] <= limits.JOINT_POINTS:
        return [gp.sample(x, chosen, rng) for gp in draws.gps]
    distinct, shared = np.unique(chosen, return_inverse=True)
    moments = (gp.marginals(x, distinct) for gp in draws.gps)
    return [rng.normal(mean[shared], np.sqrt(variance[shared])) for mean, variance in moments]


def from_prior(draws: Draws, count: int, rng: np.random.Generator) -> tuple[Draws, Floats | None]:
    """Return the same model with one chain of prior draws, and observations from them unless the rows are many."""
    specification = draws.specification
    thetas = [prior.draw(rng, count) for prior in specification.priors]
    # In the order that the posterior gives to interchangeable terms.
    thetas[:-1] = [r.symmetry.ordered(t) for r, t in zip(specification.regressions, thetas, strict=False)]
    prior = replace(
        draws,
        thetas=[values[None] for values in thetas],
        latents=[],
        anchors=None,
        statistics={},
        groups={},
        weights=[],
    )
    coefficients = {}
    if draws.variables.stated_coefficients:
        prefixes = specification.likelihood.prefixes
        coefficients = prior_coefficient_draws(specification.regressions, thetas, prefixes, rng)
    y = None
    if len(specification.data) <= PRIOR_ROWS:
        functions = [_prior_functions(r, t, rng) for r, t in zip(specification.regressions, thetas, strict=False)]
        prior.latents = [f[None] for f in functions] if draws.latents else []
        y = prior.predictive.simulate(functions, rng)
    prior.variables.coefficients = {name: values[None] for name, values in coefficients.items()}
    return prior, y


def _prior_functions(regression: Regression, thetas: Floats, rng: np.random.Generator) -> Floats:
    """Draw from the prior of the exact GP, since an approximation suits only the posterior."""

    def one(task: tuple[Floats, np.random.Generator]) -> Floats:
        covariance = regression.covariance
        return draw_normal(prior_gram(covariance, task[0], covariance.design.training), task[1], 1)[0]

    tasks = zip(thetas, rng.spawn(len(thetas)), strict=True)
    return np.array(parallel_map(one, tasks)) + regression.mean_at(regression.x, thetas)
