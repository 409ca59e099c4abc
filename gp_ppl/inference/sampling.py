"""Sample, check, and sample again where a check shows what to change."""

import time
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import stats

from gp_ppl.arrays import Floats
from gp_ppl.inference import nuts
from gp_ppl.inference.optimisation import solver_of
from gp_ppl.model.specification import Specification
from gp_ppl.planning.modes import Mode, Objective, posterior_cloud, whitening
from gp_ppl.planning.prepare import Prepared, revise
from gp_ppl.posterior.diagnostics import LEAST_ESS, mixing_problems
from gp_ppl.posterior.draws import Draws, Run
from gp_ppl.progress import stage

# A posterior this wide in a log is rarely close to normal, and smaller steps cost less than a second run.
_BROAD_SD = 0.35
MOST_RUNS = 5
# Chains that mix slowly are run up to this many times as long and thinned, within this many µs of gradients.
_MOST_THINNING, _THINNING_COST = 5, 1e7


class Sampler:
    """Runs of NUTS that learn from each other: a better whitening, smaller steps, and longer chains.

    A `target_accept` from the user is kept, and then a run is not repeated for its own sake.
    """

    def __init__(self, settings: nuts.Settings, run: Run, centre: Floats, root: Floats, latent: bool = False) -> None:
        self.settings, self.record, self.centre, self.root = settings, run, centre, root
        # Many latent values shorten the steps as it is.
        broad = not latent and np.sum(root**2, axis=1).max(initial=0.0) > _BROAD_SD**2
        self._targets = [settings.target_accept] if settings.target_accept else [0.9 if broad else 0.8, 0.95, 0.99]
        # A short run fails on its length alone, and one retry shows whether whitening was the trouble.
        self._may_mix_better = not settings.target_accept and settings.draws * settings.chains >= 5 * LEAST_ESS
        self._thinning = 1

    def run(self, density: Objective, standard: int = 0) -> nuts.Chains | None:
        """None if Ctrl-C cut a repeat short, so that the run before it stands.

        `standard` further coordinates follow the hyperparameters, and need no whitening.
        """
        began, centre = time.perf_counter(), np.concatenate([self.centre, np.zeros(standard)])
        earlier, chains = self.record.settings.get("runs", 0), None
        with suppress(*([KeyboardInterrupt] if earlier else [])):
            settings = replace(self.settings, draws=self.settings.draws * self._thinning)
            chains = nuts.sample(density, centre, self.root, settings, self._targets[0], self.record.seed)
            chains = chains.thinned(self._thinning)
        self.record.seconds += time.perf_counter() - began
        self.record.incomplete = chains is None or chains.incomplete
        if earlier and self.record.incomplete:
            return None
        self.record.settings |= {"target_accept": self._targets[0], "thinning": self._thinning, "runs": earlier + 1}
        return chains

    def adapt(self, points: Floats, diverging: Floats, cost: float = np.inf) -> bool:
        """Learn from a run that took `cost` µs, and say whether another promises to be better."""
        size = len(self.root)
        flat = points.reshape(diverging.size, -1)[:, :size]
        if size and len(flat) > 20 * size and flat.std(axis=0).all():
            self.root = whitening(np.atleast_2d(np.cov(flat, rowvar=False)))
        if diverging.any() and len(self._targets) > 1:
            del self._targets[0]
            return True
        series = {str(i): points[..., i] for i in range(size if self._may_mix_better else 0)}
        if not mixing_problems(series, np.zeros(1)):
            return False
        self._may_mix_better = False
        self._thinning = int(np.clip(_THINNING_COST / cost, 1, _MOST_THINNING))
        return True


def sample_hyperparameters(
    specification: Specification, prepared: Prepared, settings: nuts.Settings, run: Run
) -> Draws:
    """With normal noise, NUTS sees only the hyperparameters."""
    regression, prior = prepared.regression, prepared.regression.prior

    def ordered(points: Floats) -> Floats:
        if not regression.symmetry.log_orderings:
            return points
        return prior.unconstrain(regression.symmetry.ordered(prior.thetas(points.reshape(-1, len(prior))))).reshape(
            points.shape
        )

    mode = prepared.modes[0]
    sampler = Sampler(settings, run, mode.z, mode.root)
    if not len(prior):
        run.kind = "fixed"
    planned = prepared
    for runs_left in reversed(range(MOST_RUNS)):
        chains = sampler.run(planned.density) if len(prior) else nuts.Chains(np.empty((1, 1, 0)), {}, False)
        if chains is None:
            break
        points, statistics = ordered(chains.points), chains.statistics
        flat = points.reshape(points.shape[0] * points.shape[1], -1)
        thetas = prior.thetas(flat)
        with stage("Checking the approximation", settings.progress):
            prepared = planned.measured(posterior_cloud(thetas, prior.slots, mode))
            if run.incomplete or not runs_left:
                break
            revised = None if prepared.accepted else revise(prepared)
        cost = planned.plan.solver.cost * np.sum(statistics.get("n_steps", 0))
        if not (statistics and sampler.adapt(points, statistics["diverging"], cost)) and revised is None:
            break
        planned = revised or prepared
    approximation = prepared.approximation()
    run.problems += missed_modes(prepared, flat)
    groups = [thetas.reshape(*points.shape[:2], -1), np.empty((*points.shape[:2], 0))]
    return Draws(
        specification, [solver_of(specification, prepared)], [approximation], groups, run, statistics=statistics
    )


def missed_modes(prepared: Prepared, points: Floats) -> list[str]:
    """All chains start at the heaviest mode, so R-hat cannot see another that none of them reached."""
    prior, best = prepared.regression.prior, prepared.modes[0]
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
