"""Training an emulator of the log posterior, on exact gradients at its own draws.

Each round fits the emulator to all points so far, samples it, and computes exact gradients at some of those draws. The
error at these new points, before they are learnt, shows how good the emulator is. Conrad and others (2016) and El
Gammal and others (2023) train their surrogates in a similar way.
"""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
from scipy import special

from gp_ppl.arrays import Floats, chunks, evenly_spaced
from gp_ppl.inference import nuts
from gp_ppl.inference.emulator.budget import VALUES_PER_GRADIENT, Budget
from gp_ppl.inference.emulator.fitting import Kinds, Training, fitted
from gp_ppl.inference.emulator.network import Emulator, Network
from gp_ppl.model.regression import Density
from gp_ppl.native.threads import parallel_map
from gp_ppl.planning.modes import Mode, covariance_root
from gp_ppl.policy import EMULATOR, TOLERANCES
from gp_ppl.progress import Wait, stage
from gp_ppl.tasks import outcomes

Result = TypeVar("Result")

# Training draws come from the posterior to this power, so that they cover its tails.
_POWER = 0.75
# The short runs that make them have two chains of at least this length, and one draw in four is learnt.
_EXPLORING_TUNE = 80
_EXPLORING_DRAWS = 400
_EXPLORING_THINNING = 4
# Each round adds this share of the training set, until the set has so many points for each hyperparameter.
_GROWTH = 0.8
_GROWING_POINTS_EACH = 20
# With fewer points for each hyperparameter, they may not yet show along which coordinates the likelihood goes flat.
_SETTLED_POINTS_EACH = 12
# As the training set grows between these sizes, measuring an error's effect becomes cheaper than another round.
_FEW_POINTS = 60
_MANY_POINTS = 140
# The optimiser takes steps for about as long as the round's exact gradients took, within these bounds.
_FEWEST_STEPS = 150
_MOST_STEPS = 900
_STEP_US = 500.0
EFFECT_DRAWS = 600  # About so many exact values measure an error's effect.

# The rest are in nats. Chains do not cross a deeper valley between two modes.
_DEEPEST_VALLEY = 12.0
# A difference this large makes one point, or one mode, negligible beside another.
_DECISIVE = 5.0
# A tail matters down to this depth below the summit. It is cut short where the emulator is too low by the second.
_FAINTEST_TAIL = 8.0
_UNDERRATED = 1.5

# Each of the outermost draws is moved further out by one of these multiples of its distance from the median.
_REACHES = np.array([0.5, 2.0, 1.0, 3.0, 1.5, 0.75])
_TASKS = 32  # Exact values are split into so many for an executor, or for a progress bar.


def _first_pairs(size: int) -> int:
    return size + 4


def least_gradients(size: int) -> float:
    """Return how many exact gradients it takes to learn around the mode, and for one round."""
    return (1 + _GROWTH) * (1 + 2 * _first_pairs(size))


def _each(function: Callable[[Floats], Result], thetas: Floats) -> list[Result]:
    return parallel_map(function, thetas)


class Emulation:
    """One `exact` density, and all that has been learnt about it.

    After training, `density` is the emulated posterior, `centre` and `root` whiten it, and `error` is the sd of its
    error. If it `may_replan`, training stops at a point far above the first mode, which `higher_start` then holds.
    """

    density: Density

    def __init__(
        self, exact: Density, modes: Sequence[Mode], settings: nuts.Settings, seed: int, may_replan: bool = False
    ) -> None:
        self.exact = exact
        self.budget = Budget.of(exact.solver.cost, settings)
        self.centre = modes[0].z
        self.root = modes[0].root
        self.rng = np.random.default_rng(seed)
        self.error = np.inf
        self.gradients = 0  # These two count the exact evaluations.
        self.values = 0
        self._size = len(exact.prior)
        self._modes = modes
        self._settings = settings
        self._may_replan = may_replan
        self._network: Network | None = None
        self._is_settled = False
        # The training set. Its first point is the mode, and NaN marks where the likelihood could not be computed.
        self._points = np.empty((0, self._size))
        self._log_priors = np.empty(0)
        self._log_likelihoods = np.empty(0)
        self._gradients = np.empty((0, self._size))

    @property
    def _round_points(self) -> int:
        return math.ceil(_GROWTH * min(len(self._points), _GROWING_POINTS_EACH * (self._size + 1)))

    @property
    def _most_points(self) -> float:
        return EMULATOR.most_points_each * (2 if self.budget.is_very_slow else 1) * (self._size + 1)

    @property
    def can_afford_round(self) -> bool:
        return self.gradients + self._round_points <= self.budget.gradients

    def can_afford_values(self, count: int) -> bool:
        return self.values + count <= self.budget.values

    @property
    def can_improve(self) -> bool:
        """Whether more points, at draws like the last, are affordable and likely to lower the error."""
        return len(self._points) < self._most_points and self.can_afford_round

    @property
    def _expected_gradients(self) -> float:
        """How many the whole fit is likely to take, as the error falls about in proportion to the points."""
        wanted = len(self._points) * max(self.error / self._sufficient_error, 1.0)
        checking = min(EFFECT_DRAWS, self.budget.values) if self.error > TOLERANCES.spread_nats else 0
        return min(wanted, self._most_points, self.budget.gradients) + checking / VALUES_PER_GRADIENT

    @property
    def higher_start(self) -> Mode | None:
        """A training point so far above the mode that the solver should be planned again, if that may be done."""
        heights = self._log_priors + self._log_likelihoods
        if not (self._may_replan and (heights > heights[:1] + _DECISIVE).any()):
            return None
        return Mode(self._points[np.nanargmax(heights)], self._modes[0].root)

    def train(self) -> bool:
        """Train in rounds until the error is small or stops falling. Return whether the emulator can be used."""
        gradient_steps = self.exact.solver.cost / _STEP_US
        wait = Wait("the emulator", self._settings.progress, "Model.optimize() for a point estimate, or more cores")
        with stage("Training an emulator of the posterior", self._settings.progress, EMULATOR.most_rounds) as report:
            self._learn_around_modes()
            for rounds_done in range(EMULATOR.most_rounds):
                if self.higher_start:
                    return False
                self._fit(_GROWTH * len(self._points) * gradient_steps)
                self.error, cut_a_tail_short = self._explore()
                report(rounds_done + 1, f"error {self.error:.2g} nats after {self.gradients} gradients")
                if (self.error < self._sufficient_error and not cut_a_tail_short) or not self.can_improve:
                    break
                wait.update(self.gradients / self._expected_gradients)
            self._fit(max(3 * _FEWEST_STEPS, len(self._points) * gradient_steps))
        return self.error < EMULATOR.hopeless_nats

    def retrain(self, worst_draws: Floats) -> None:
        """Learn at the draws where a check found the emulator worst, and then for one more round."""
        self._learn(np.unique(worst_draws, axis=0))
        if self.higher_start:
            return
        self._fit(_FEWEST_STEPS)
        self.error, _ = self._explore()
        self._fit(3 * _FEWEST_STEPS)

    def errors(self, points: Floats, title: str = "") -> Floats:
        """Return the exact less the emulated log likelihood at (count, size) `points`."""
        self.values += len(points)
        return np.array(self._exactly(self.exact.solver.value, points, title)) - self._emulated(points)

    def _has_points_each(self, count: float) -> bool:
        return len(self._points) >= count * (self._size + 1)

    @property
    def _sufficient_error(self) -> float:
        errors = [TOLERANCES.spread_nats, TOLERANCES.measurable_nats]
        return float(np.interp(len(self._points), [_FEW_POINTS, _MANY_POINTS], errors))

    def _exactly(self, function: Callable[[Floats], Result], points: Floats, title: str = "") -> list[Result]:
        """Return `function` of θ at each point, computed on every core or on the user's executor."""
        thetas = self.exact.prior.thetas(points)
        executor = self._settings.executor
        task_size = math.ceil(len(thetas) / _TASKS) if executor or title else len(thetas)
        tasks = [(function, thetas[chunk]) for chunk in chunks(len(thetas), max(task_size, 2))]
        results: dict[int, list[Result]] = {}
        show = self._settings.progress and bool(title)
        wait = Wait(title.lower(), show)
        with stage(title, show, len(tasks)) as report:
            for position, result in outcomes(_each, tasks, executor):
                if isinstance(result, BaseException):
                    raise result
                results[position] = result
                report(len(results), f"{sum(map(len, results.values())):,} of {len(thetas):,}")
                wait.update(len(results) / len(tasks))
        return [result for position in sorted(results) for result in results[position]]

    def _emulated(self, points: Floats) -> Floats:
        return np.array([self.density.solver.value(theta) for theta in self.exact.prior.thetas(points)])

    def _learn(self, points: Floats) -> Floats:
        """Add exact values and gradients at `points` to the training set, and return the values."""
        prior = self.exact.prior
        results = self._exactly(self.exact.solver.value_and_gradient, points)
        log_priors = np.array([prior.evaluate(point).log_density for point in points])
        values = np.array([value for value, _ in results])
        gradients = np.array([gradient[prior.slots] for _, gradient in results])
        failed = ~(np.isfinite(log_priors) & np.isfinite(values) & np.isfinite(gradients).all(axis=1))
        values[failed] = np.nan
        gradients[failed] = np.nan
        self.gradients += len(points)
        self._points = np.vstack([self._points, points])
        self._log_priors = np.append(self._log_priors, log_priors)
        self._log_likelihoods = np.append(self._log_likelihoods, values)
        self._gradients = np.vstack([self._gradients, gradients])
        return values

    def _learn_around_modes(self) -> None:
        """Learn at each mode that chains could reach, and at opposite pairs of draws from its normal approximation."""
        for mode in filter(self._is_reachable, self._modes):
            pairs = _first_pairs(self._size) if mode is self._modes[0] else self._size // 2 + 2
            offsets = self.rng.standard_normal((pairs, self._size))
            self._learn(mode.z + np.vstack([np.zeros(self._size), offsets, -offsets]) @ mode.root.T)

    def _is_reachable(self, mode: Mode) -> bool:
        """Return whether the mode matters, and chains from the heaviest one could reach it."""
        heaviest = self._modes[0]
        if mode is heaviest or mode.log_mass < heaviest.log_mass - _DECISIVE:
            return mode is heaviest
        path = heaviest.z + np.linspace(0, 1, 6)[1:-1, None] * (mode.z - heaviest.z)
        self.values += len(path)
        return min(parallel_map(self.exact.value, path)) > heaviest.value - _DEEPEST_VALLEY - self._size

    def _fit(self, steps: float) -> None:
        """Fit the network to the training set."""
        prior = self.exact.prior
        x = prior.thetas(self._points)[:, prior.slots]
        x[:, prior.logged] = np.log(x[:, prior.logged])
        heights = self._log_priors + self._log_likelihoods
        self.centre = self._points[np.nanargmax(heights)]
        # The posterior's own draws lie about half a nat for each dimension below its summit.
        floors = np.nanmax(heights) - self._size - _DECISIVE - self._log_priors
        values = np.where(np.isnan(self._log_likelihoods), floors - 100, self._log_likelihoods)
        training = Training(x, values, self._gradients, floors)
        # Until the fit has settled, a fresh start may do better than the last network.
        starts = [self._network, None] if self._network and not self._is_settled else [self._network]
        kinds = Kinds(prior.logged, np.isin(prior.roles, ["lengthscale", "smoothness"]) & prior.logged)
        self._network = fitted(training, kinds, int(np.clip(steps, _FEWEST_STEPS, _MOST_STEPS)), self.rng, starts)
        self.density = Density(prior, Emulator(self._network, prior.slots, prior.logged))
        self._is_settled = self._has_points_each(_SETTLED_POINTS_EACH)

    def _explore(self) -> tuple[float, bool]:
        """Learn at the emulator's own draws. Return its error there beforehand, and whether it cut a tail short."""
        count = self._round_points
        length = max(_EXPLORING_THINNING * count // 2, _EXPLORING_DRAWS)
        settings = nuts.Settings(length, _EXPLORING_TUNE, chains=2, progress=False)
        chains = nuts.sample(self.density, self.centre, self.root, settings, 0.8, int(self.rng.integers(2**31)), _POWER)
        if chains.incomplete:
            raise KeyboardInterrupt
        draws = chains.flat
        log_densities = chains.statistics["lp"].ravel() / _POWER
        # The outermost draws show where the emulator stays high and the posterior does not.
        outermost = np.unique([draws.argmin(axis=0), draws.argmax(axis=0)])
        typical = evenly_spaced(len(draws), max(count - len(outermost), count // 2))
        typical = typical[np.unique(draws[typical], axis=0, return_index=True)[1]]
        values = self._learn(draws[np.concatenate([typical, np.setdiff1d(outermost, typical)])])
        if len(typical) > self._size:
            self.root = covariance_root(np.atleast_2d(np.cov(draws, rowvar=False)))
        errors = values[: len(typical)] - self._emulated(draws[typical])
        # These weights undo the power, so that the error is that over the posterior itself.
        error = error_sd(errors, special.softmax((1 - _POWER) * log_densities[typical]))
        is_nearly_done = error < 2 * TOLERANCES.measurable_nats
        return error, is_nearly_done and self._extend_tails(draws, log_densities.max())

    def _extend_tails(self, draws: Floats, summit: float) -> bool:
        """Look beyond the draws along each axis, and learn where the emulator is too low. Return whether it was.

        No draw goes where the emulator falls too fast, so the draws alone would never show that.
        """
        order = np.argsort(draws, axis=0)
        # The shape is (outermost draws, two ends for each axis, coordinates).
        edges = draws[np.hstack([order[: len(_REACHES)], order[-len(_REACHES) :]])]
        # Each end's probe lies as far again from the median, along its own axis alone. Both are (ends, coordinates).
        outwards = np.tile(np.eye(self._size), (2, 1)) * (edges.mean(axis=0) - np.median(draws, axis=0))
        probes = edges.mean(axis=0) + outwards
        errors = self.errors(probes)
        exact = np.array([self.density.value(probe) for probe in probes]) + errors
        # A probe lies off the ridge, which costs it up to a nat for each dimension.
        missed = (errors > _UNDERRATED) & (exact > summit - _FAINTEST_TAIL - self._size)
        if missed.any():
            self._learn(np.vstack([probes[missed], *(edges + _REACHES[:, None, None] * outwards)[:, missed]]))
        return bool(missed.any())


def capped(errors: Floats) -> Floats:
    """Return the errors with the lowest capped: a draw that is overrated is at worst lost."""
    errors = np.nan_to_num(errors, nan=-1e9, neginf=-1e9)
    return np.maximum(errors, np.quantile(errors, 0.75) - _DECISIVE)


def error_sd(errors: Floats, weights: Floats) -> float:
    """Return the weighted sd of the `capped` errors."""
    errors = capped(errors)
    return float(np.sqrt(np.average((errors - np.average(errors, weights=weights)) ** 2, weights=weights)))
