"""Sample, check, and sample again where a check shows what to change."""

import time
from collections.abc import Callable

import numpy as np
from scipy import stats

from gp_ppl.arrays import Floats
from gp_ppl.inference import nuts
from gp_ppl.inference.modes import Mode, Objective, posterior_cloud, whitening
from gp_ppl.inference.prepare import Prepared, revise
from gp_ppl.inference.progress import stage
from gp_ppl.model.specification import Specification
from gp_ppl.posterior.diagnostics import LEAST_ESS, mixing_problems
from gp_ppl.posterior.draws import Draws, Run

_TARGETS = (0.8, 0.95, 0.99)
_CHEAP = 100.0  # below this cost of a gradient, smaller steps are cheaper than the risk of a second run
REFITS = 3


def careful_nuts(
    density: Objective,
    centre: Floats,
    root: Floats,
    settings: nuts.Settings,
    run: Run,
    ordered: Callable[[Floats], Floats] = lambda points: points,
    cheap: bool = False,
) -> nuts.Chains:
    """NUTS, run again with smaller steps and a better whitening if it diverges or mixes badly.

    A `target_accept` from the user means one run, as given.
    """
    targets = (
        [settings.target_accept] if settings.target_accept else [0.9 if cheap else _TARGETS[0], *_TARGETS[1:]]
    )
    lead = len(root)
    for attempt, target in enumerate(targets):
        began = time.perf_counter()
        chains = nuts.sample(density, centre, root, settings, target, run.seed)
        chains = chains._replace(points=ordered(chains.points))
        run.seconds += time.perf_counter() - began
        run.settings |= {"target_accept": target, "nuts_runs": run.settings.get("nuts_runs", 0) + 1}
        diverging = chains.statistics["diverging"]
        # A short run fails on its length alone, and one retry shows whether whitening was the trouble.
        may_mix_better = attempt == 0 and diverging.size >= 5 * LEAST_ESS
        series = {str(i): chains.points[..., i] for i in range(lead if may_mix_better else 0)}
        if chains.incomplete or not mixing_problems(series, diverging):
            break
        flat = chains.points.reshape(diverging.size, -1)[:, :lead]
        if lead and len(flat) > 20 * lead and flat.std(axis=0).all():
            root = whitening(np.atleast_2d(np.cov(flat, rowvar=False)))
    run.incomplete = chains.incomplete
    return chains


def sample_collapsed(
    specification: Specification, prepared: Prepared, settings: nuts.Settings, run: Run
) -> Draws:
    """With normal noise, NUTS sees only the hyperparameters."""
    problem, prior = prepared.problem, prepared.problem.prior

    def ordered(points: Floats) -> Floats:
        if not problem.symmetry.log_orderings:
            return points
        return prior.unconstrain(
            problem.symmetry.ordered(prior.thetas(points.reshape(-1, len(prior))))
        ).reshape(points.shape)

    for refit in range(REFITS + 1):
        mode = prepared.modes[0]
        if len(prior):
            cheap = prepared.plan.solver.cost < _CHEAP
            points, statistics, _ = careful_nuts(
                prepared.density, mode.z, mode.root, settings, run, ordered, cheap
            )
        else:
            points, statistics, run.kind = np.empty((1, 1, 0)), {}, "fixed"
        flat = points.reshape(points.shape[0] * points.shape[1], -1)
        thetas = prior.thetas(flat)
        with stage("Checking the approximation", settings.progress):
            prepared = prepared.measured(posterior_cloud(thetas, prior.slots, mode))
            revised = None if prepared.accepted or run.incomplete or refit == REFITS else revise(prepared)
            if revised is None:
                approximation = prepared.approximation()
                break
        prepared = revised
    run.problems += missed_modes(prepared, flat)
    groups = [thetas.reshape(*points.shape[:2], -1), np.empty((*points.shape[:2], 0))]
    return Draws(specification, [prepared.plan.solver], [approximation], groups, run, statistics=statistics)


def missed_modes(prepared: Prepared, points: Floats) -> list[str]:
    """All chains start at the heaviest mode, so R-hat cannot see another that none of them reached."""
    prior, best = prepared.problem.prior, prepared.modes[0]
    for mode in prepared.modes[1:]:
        share = 1 / (1 + np.exp(best.log_mass - mode.log_mass))
        if share > 0.1 and not _visited(mode, points):
            i = int(np.argmax(np.abs(mode.z - best.z) / points.std(axis=0)))
            here, there = prior.thetas(np.array([best.z, mode.z]))[:, prior.slots[i]]
            return [
                f"The posterior has a second mode with about {share:.0%} of the mass, which the chains did not reach: "
                f"{prior.names[i]} is {there:.4g} there and {here:.4g} here. Choose between them with a prior on it."
            ]
    return []


def _visited(mode: Mode, points: Floats) -> bool:
    return bool(mode.distance(points).min() ** 2 < stats.chi2.isf(0.05, len(mode.z)))
