"""Independence Metropolis-Hastings (Tierney 1994), for a few hyperparameters under firm priors.

Their posterior is then close to a Student-t, so one value of the exact density buys a nearly independent draw, where
NUTS would spend ten gradients. The chains face the same R-hat and ESS checks as any others.
"""

import time

import numpy as np
from scipy import special, stats

from gp_ppl.arrays import Floats, Ints
from gp_ppl.inference.base import Seed, new_run
from gp_ppl.model.regression import Density
from gp_ppl.model.specification import Specification
from gp_ppl.planning.modes import Mode
from gp_ppl.posterior.approximation import Approximation
from gp_ppl.posterior.diagnostics import mixing_problems
from gp_ppl.posterior.draws import Draws

_CHAINS, _PILOT = 4, 300
_LENGTHS = (450, 750, 1200, 2000)  # of each chain, until they pass their checks
_FREEDOM = 7  # tails heavier than those of a posterior under log-normal priors
_WIDER = 1.3  # than the curvature at the mode says, for the pilot
_PRIOR_DRAWS = 25  # that the curvature counts for, beside the pilot's effective draws


def _propose(
    density: Density, centre: Floats, shape: Floats, count: int, rng: np.random.Generator
) -> tuple[Floats, ...]:
    """Points, their log densities, and their log importance weights."""
    proposal = stats.multivariate_t(centre, shape, _FREEDOM)
    points = proposal.rvs(count, random_state=rng).reshape(count, -1)
    values = np.array([density.value(z) for z in points])
    return points, values, values - proposal.logpdf(points)


def _walk(log_weights: Floats, thresholds: Floats) -> Ints:
    """The proposal at which one chain stands after each step."""
    places, here = np.empty(len(log_weights), dtype=np.int64), 0
    for step, (weight, threshold) in enumerate(zip(log_weights.tolist(), thresholds.tolist(), strict=True)):
        here = places[step] = step if weight > log_weights[here] + threshold else here
    return places


def sample_near(specification: Specification, density: Density, mode: Mode, seed: Seed) -> Draws | None:
    """Draws under an exact solver, or None if the chains do not mix."""
    run, began = new_run("nuts", seed), time.perf_counter()
    rng, curvature = np.random.default_rng(run.seed), mode.root @ mode.root.T
    points, _, log_weights = _propose(density, mode.z, _WIDER * curvature, _PILOT, rng)
    weights = special.softmax(log_weights)
    trust = 1 / (1 + _PRIOR_DRAWS * np.sum(weights**2))
    centre = trust * weights @ points + (1 - trust) * mode.z
    shape = trust * ((points - centre).T * weights) @ (points - centre) + (1 - trust) * curvature
    batches: list[tuple[Floats, ...]] = []
    for length, more in zip(_LENGTHS, np.diff([0, *_LENGTHS]), strict=True):
        batch = (*_propose(density, centre, shape, _CHAINS * more, rng), np.log(rng.random(_CHAINS * more)))
        batches.append(tuple(part.reshape(_CHAINS, more, *part.shape[1:]) for part in batch))
        points, values, log_weights, thresholds = (
            np.concatenate(parts, axis=1) for parts in zip(*batches, strict=True)
        )
        kept = np.arange(_CHAINS)[:, None], np.array(list(map(_walk, log_weights, thresholds)))
        points, never = points[kept], np.zeros((_CHAINS, length), dtype=bool)
        if np.isfinite(values[kept]).all() and not mixing_problems(
            dict(zip(density.prior.names, points.transpose(2, 0, 1), strict=True)), never
        ):
            break
    else:
        return None
    accepted = np.mean(kept[1] == np.arange(length))
    run.settings, run.seconds = {"draws": length, "chains": _CHAINS}, time.perf_counter() - began
    how = f"Independence Metropolis-Hastings sampled the exact density, and accepted {accepted:.0%} of its proposals."
    reason = f"{len(specification.data):,} rows are few enough for it."
    thetas = density.prior.thetas(points.reshape(_CHAINS * length, -1)).reshape(_CHAINS, length, -1)
    return Draws(
        specification,
        [density.solver],
        [Approximation("exact", reason, sampler="metropolis", shortcuts=[how])],
        [thetas, np.empty((_CHAINS, length, 0))],
        run,
        statistics={"lp": values[kept], "diverging": never},
    )
