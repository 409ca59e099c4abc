"""Runs of NUTS that learn from each other: a better whitening, smaller steps, and longer chains."""

import math
import time

import numpy as np

from gp_ppl import compat, limits
from gp_ppl.arrays import Floats, normal_scores
from gp_ppl.inference import nuts
from gp_ppl.planning.modes import Objective, covariance_root
from gp_ppl.policy import SAMPLING
from gp_ppl.posterior.diagnostics import mixing_problems
from gp_ppl.posterior.draws import Run

# A posterior this wide in a log is rarely close to normal, and smaller steps cost less than a second run.
_BROAD_SD = 0.35
_BROAD_TARGET_ACCEPT = 0.9
_DRAWS_FOR_WHITENING = 20  # for each hyperparameter


class TunedNuts:
    """NUTS in the coordinates u of `centre` + `root` @ u.

    A `target_accept` from the user is kept, and then a run is not repeated for its own sake.
    """

    def __init__(
        self, settings: nuts.Settings, run: Run, seed: int, centre: Floats, root: Floats, latent: bool = False
    ) -> None:
        self.settings = settings
        self.seed = seed
        self.centre = centre
        self.root = root
        self._run = run
        self._target_accepts = list(SAMPLING.target_accepts)
        # Many latent values shorten the steps as it is.
        if not latent and np.sum(root**2, axis=1).max(initial=0.0) > _BROAD_SD**2:
            self._target_accepts[0] = _BROAD_TARGET_ACCEPT
        if settings.target_accept:
            self._target_accepts = [settings.target_accept]
        self._may_mix_better = settings.should_mix
        self._thinning = 1
        self._is_thorough = False
        self._unthinned: nuts.Chains | None = None  # These are the last run's chains.
        self._extends = False

    def be_thorough(self) -> None:
        """Prefer small steps and long chains, for a density so cheap that they cost less than a second run."""
        self._is_thorough = True
        if len(self._target_accepts) > 1 and self._target_accepts[0] == _BROAD_TARGET_ACCEPT:
            del self._target_accepts[0]
            self._thinning = 2

    def sample(self, density: Objective, standard: int = 0, oversampling: int = 1) -> nuts.Chains:
        """Run NUTS once, for `oversampling` times the draws that were asked for.

        After the hyperparameters come `standard` further coordinates, which need no whitening.
        """
        began = time.perf_counter()
        centre = np.concatenate([self.centre, np.zeros(standard)])
        longest = limits.DRAWS // (self.settings.draws * self.settings.chains)
        oversampling = min(oversampling, longest)
        thinning = min(math.ceil(self._thinning / oversampling), longest // oversampling)
        self._unthinned = self._chains(density, centre, thinning * oversampling)
        self._run.seconds += time.perf_counter() - began
        runs = self._run.settings.get("runs", 0) + 1
        self._run.settings |= {"target_accept": self._target_accepts[0], "thinning": thinning, "runs": runs}
        return self._unthinned.thinned(thinning)

    def _chains(self, density: Objective, centre: Floats, times: int) -> nuts.Chains:
        """Return chains of so many `times` the draws. They begin with the last run, if that was only too short."""
        earlier = self._unthinned if self._extends else None
        self._extends = False
        times_done = 0 if earlier is None else earlier.points.shape[1] // self.settings.draws

        def run(times: int, seed: int) -> nuts.Chains:
            settings = self.settings.lengthened(times)
            return nuts.sample(density, centre, self.root, settings, self._target_accepts[0], seed)

        if earlier is None or times_done >= times:
            return run(times, self.seed)
        later = run(times - times_done, int(np.random.default_rng([self.seed, times_done]).integers(2**31)))
        return earlier._replace(incomplete=True) if later.incomplete else earlier.followed_by(later)

    def learn(self, chains: nuts.Chains, gradient_us: float = np.inf) -> str | None:
        """Learn from a run. Return a reason if another promises to be better."""
        size = len(self.root)
        hyperparameters = chains.points[..., :size]
        flat = chains.flat[:, :size]
        if size and len(flat) > _DRAWS_FOR_WHITENING * size and flat.std(axis=0).all():
            self.root = covariance_root(np.atleast_2d(np.cov(flat, rowvar=False)))
        reason = None
        if chains.statistics["diverging"].any() and len(self._target_accepts) > 1:
            del self._target_accepts[0]
            reason = f"The chains diverged, so NUTS ran again with target_accept={self._target_accepts[0]}."
        if not self._may_mix_better:
            return reason

        run_us = gradient_us * np.sum(chains.statistics["n_steps"])
        thinning_in_budget = self._thinning * SAMPLING.thinning_us / run_us
        most_thinning = int(np.clip(thinning_in_budget, self._thinning, SAMPLING.most_thinning))
        if self._is_thorough and self._thinning < most_thinning:
            shortfall = _ess_shortfall(hyperparameters, self.settings.draws * len(chains.points))
            if shortfall > 1:
                self._thinning = min(math.ceil(1.5 * shortfall * self._thinning), most_thinning)
                self._extends = reason is None
                return "The ESS was too low, so NUTS ran again for longer, and its draws were thinned."
        if reason or not mixes_badly(hyperparameters):
            return reason
        # One more run shows whether the whitening was the trouble.
        self._may_mix_better = False
        self._thinning = most_thinning
        return "The chains mixed badly, so NUTS ran again with a better whitening, and for longer if that was quick."


def _ess_shortfall(points: Floats, draws: int) -> float:
    """Return how many times too small the ESS of (chains, steps, size) `points` is, for so many `draws`."""
    shortfalls = []
    for values in np.moveaxis(points, -1, 0):
        scores = normal_scores(values.reshape(-1, 1)).reshape(values.shape)
        shortfalls.append(SAMPLING.independent_share * draws / compat.effective_draws(scores))
        # The relative variance of an sd is (kurtosis − 1) / (4 ESS), by the ESS of the squares.
        squares = (values - values.mean()) ** 2
        share = squares.var() / (squares.mean() ** 2 + 1e-300) / (4 * SAMPLING.sd_error**2 * nuts.DEFAULT_DRAWS)
        if share > SAMPLING.independent_share:
            shortfalls.append(min(share, SAMPLING.heavy_tail_share) * draws / compat.effective_draws(squares))
    return max(shortfalls)


def mixes_badly(points: Floats) -> bool:
    """Return whether (chains, draws, size) `points` fail the limits on R-hat or on the ESS."""
    return bool(mixing_problems({str(i): points[..., i] for i in range(points.shape[-1])}, np.zeros(1)))
