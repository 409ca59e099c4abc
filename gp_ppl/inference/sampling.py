"""Sample, check, and sample again where a check shows what to change."""

import math
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Protocol

import numpy as np
from scipy import special, stats

from gp_ppl import compat, limits
from gp_ppl.arrays import Floats, normal_scores
from gp_ppl.inference import nuts
from gp_ppl.planning.aliases import are_aliased
from gp_ppl.planning.modes import Mode, Objective, posterior_cloud, whitening
from gp_ppl.planning.prepare import Prepared, revise
from gp_ppl.posterior.diagnostics import LEAST_ESS, mixing_problems
from gp_ppl.posterior.draws import Run
from gp_ppl.priors.joint import JointPrior
from gp_ppl.progress import stage

# A posterior this wide in a log is rarely close to normal, and smaller steps cost less than a second run.
_BROAD_SD = 0.35
_TARGETS = (0.8, 0.95, 0.99)  # of the acceptance rate, in turn while there are divergences
_MOST_RUNS = 5
# Chains that mix slowly are run up to this many times as long and thinned, within this many µs of gradients.
_MOST_THINNING, _THINNING_COST = 8, 1e7
# On an emulator, the ESS should be this share of the draws, and for a heavy tail up to the second share.
_INDEPENDENT_SHARE, _MOST_INDEPENDENT_SHARE = 0.3, 0.7
_SD_ERROR, _USUAL_DRAWS = 0.04, 4000  # the relative standard error that an sd should have, from so many draws
_MISSED_SHARE, _MISSED_ALIAS_SHARE = 0.1, 0.02  # of the posterior, in modes that no chain reached
_LEAST_NEAREST = 0.01  # share of the draws nearer to the heaviest mode than to any other, if they sampled it
_CAPPED_SHARE = 0.01  # of trajectories that the tree depth may cut short


class Sampler:
    """Runs of NUTS that learn from each other: a better whitening, smaller steps, and longer chains.

    A `target_accept` from the user is kept, and then a run is not repeated for its own sake.
    """

    def __init__(self, settings: nuts.Settings, run: Run, centre: Floats, root: Floats, latent: bool = False) -> None:
        self.settings, self.record, self.centre, self.root = settings, run, centre, root
        # Many latent values shorten the steps as it is.
        broad = not latent and np.sum(root**2, axis=1).max(initial=0.0) > _BROAD_SD**2
        self._targets = (
            [settings.target_accept] if settings.target_accept else [0.9 if broad else _TARGETS[0], *_TARGETS[1:]]
        )
        # A short run fails on its length alone, and one retry shows whether whitening was the trouble.
        self._may_mix_better = not settings.target_accept and settings.draws * settings.chains >= 5 * LEAST_ESS
        self._thinning, self._thorough, self.seed = 1, False, run.seed

    def be_thorough(self) -> None:
        """For a density so cheap that small steps and long chains cost less than a second run."""
        self._thorough = True
        if len(self._targets) == len(_TARGETS) and self._targets[0] > _TARGETS[0]:
            del self._targets[0]
            self._thinning = 2

    def run(self, density: Objective, standard: int = 0, oversampling: int = 1) -> nuts.Chains:
        """`standard` further coordinates follow the hyperparameters, and need no whitening."""
        began, centre = time.perf_counter(), np.concatenate([self.centre, np.zeros(standard)])
        longest = limits.DRAWS // (self.settings.draws * self.settings.chains)
        oversampling = min(oversampling, longest)
        thinning = min(math.ceil(self._thinning / oversampling), longest // oversampling)
        settings = self.settings.lengthened(thinning * oversampling)
        chains = nuts.sample(density, centre, self.root, settings, self._targets[0], self.seed)
        self.record.seconds += time.perf_counter() - began
        runs = self.record.settings.get("runs", 0) + 1
        self.record.settings |= {"target_accept": self._targets[0], "thinning": thinning, "runs": runs}
        return chains.thinned(thinning)

    def adapt(self, points: Floats, diverging: Floats, cost: float = np.inf) -> bool:
        """Learn from a run that took `cost` µs, and say whether another promises to be better."""
        size = len(self.root)
        flat = points.reshape(diverging.size, -1)[:, :size]
        if size and len(flat) > 20 * size and flat.std(axis=0).all():
            self.root = whitening(np.atleast_2d(np.cov(flat, rowvar=False)))
        smaller_steps = bool(diverging.any()) and len(self._targets) > 1
        if smaller_steps:
            del self._targets[0]
        if not self._may_mix_better:
            return smaller_steps
        affordable = int(np.clip(self._thinning * _THINNING_COST / cost, self._thinning, _MOST_THINNING))
        if self._thorough and self._thinning < affordable:  # correcting the draws will cost some of their ESS
            shortfall = _shortfall(flat.T.reshape(size, *diverging.shape), self.settings.draws * len(points))
            if shortfall > 1:
                self._thinning = min(math.ceil(1.5 * shortfall * self._thinning), affordable)
                return True
        if smaller_steps or not mixes_badly(points[..., :size]):
            return smaller_steps
        self._may_mix_better, self._thinning = False, affordable
        return True


def _shortfall(series: Floats, draws: int) -> float:
    """Return how many times too small the ESS of (hyperparameters, chains, steps) values is, for so many `draws`."""
    shortfalls = []
    for values in series:
        scores = normal_scores(values.reshape(-1, 1)).reshape(values.shape)
        shortfalls.append(_INDEPENDENT_SHARE * draws / compat.effective_draws(scores))
        # The relative variance of an sd is (kurtosis − 1) / (4 ESS), by the ESS of the squares.
        squares = (values - values.mean()) ** 2
        share = squares.var() / (squares.mean() ** 2 + 1e-300) / (4 * _SD_ERROR**2 * _USUAL_DRAWS)
        if share > _INDEPENDENT_SHARE:
            shortfalls.append(min(share, _MOST_INDEPENDENT_SHARE) * draws / compat.effective_draws(squares))
    return max(shortfalls)


def mixes_badly(points: Floats) -> bool:
    return bool(mixing_problems({str(i): points[..., i] for i in range(points.shape[-1])}, np.zeros(1)))


class Attempt(Protocol):
    """One go at a posterior, under given plans for its GPs."""

    def chains(self, planned: Sequence[Prepared]) -> nuts.Chains: ...

    def thetas(self, chains: nuts.Chains) -> list[Floats]:
        """(draws, slots) of each GP."""

    def may_improve(self, chains: nuts.Chains) -> bool:
        """Learn from the chains, and say whether another run under the same plans promises to be better."""


def sample_and_check(
    attempt: Attempt, planned: Sequence[Prepared], run: Run, progress: bool
) -> tuple[nuts.Chains, list[Prepared]]:
    """The last chains, and the plans that they ran under, measured at their draws.

    If Ctrl-C cuts a repeat short, the run before it stands.
    """
    result = None
    for runs_left in reversed(range(_MOST_RUNS)):
        chains = None
        with suppress(*([KeyboardInterrupt] if result else [])):
            chains = attempt.chains(planned)
        run.incomplete = chains is None or chains.incomplete
        if chains is None or (result and run.incomplete):
            break
        with stage("Checking the approximation", progress):
            pairs = zip(planned, attempt.thetas(chains), strict=False)
            measured = [gp.measured(posterior_cloud(t, gp.regression.prior.slots, gp.modes[0])) for gp, t in pairs]
            result = chains, measured
            if run.incomplete or not runs_left:
                break
            revised = [None if gp.accepted else revise(gp) for gp in measured]
        if not attempt.may_improve(chains) and not any(revised):
            break
        planned = [new or old for new, old in zip(revised, measured, strict=True)]
    assert result is not None
    capped = result[0].statistics.get("reached_max_treedepth", np.zeros(1)).mean()
    if capped > _CAPPED_SHARE:
        run.problems.append(
            f"{capped:.0%} of the trajectories reached the maximum tree depth, so the chains explore slowly and may "
            "miss part of the posterior. Give firmer priors to hyperparameters that trade off, or drop a term."
        )
    return result


def missed_modes(prior: JointPrior, modes: Sequence[Mode], points: Floats) -> list[str]:
    """All chains start at the heaviest mode, so R-hat cannot see one that none reached, or that all have left."""
    if len(modes) < 2:
        return []
    distances = np.array([mode.distance(points) for mode in modes])
    visited = distances.min(axis=1) ** 2 < stats.chi2.isf(0.05, points.shape[1])
    visited[0] |= np.mean(distances.argmin(axis=0) == 0) > _LEAST_NEAREST or not visited.any()
    home = modes[int(np.argmax(visited))]
    missed = [mode for mode, seen in zip(modes, visited, strict=True) if not seen]
    shares = special.softmax([mode.log_mass for mode in modes])[~visited]
    # Another period predicts the opposite in the gaps, so a far smaller share matters.
    if shares.sum() <= (_MISSED_ALIAS_SHARE if are_aliased(prior, [home, *missed]) else _MISSED_SHARE):
        return []
    mode = missed[int(np.argmax(shares))]
    i = int(np.argmax(np.abs(mode.z - home.z) / points.std(axis=0)))
    here, there = prior.thetas(np.array([home.z, mode.z]))[:, prior.slots[i]]
    others = "a second mode" if len(missed) == 1 else f"{len(missed)} more modes"
    return [
        f"The posterior has {others} with about {shares.sum():.0%} of the mass, which the chains did not reach: "
        f"{prior.names[i]} is {there:.4g} there and {here:.4g} here. Choose between them with a prior on it."
    ]
