"""Training an emulator of the log posterior, on exact gradients at its own draws."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from scipy import special

from gp_ppl.arrays import Floats, Ints, chunks, evenly_spaced
from gp_ppl.inference import nuts
from gp_ppl.inference.emulator import SHAPES, Emulator, Training
from gp_ppl.model.regression import Density
from gp_ppl.native.threads import parallel_map
from gp_ppl.planning.modes import Mode, whitening
from gp_ppl.posterior.approximation import SPREAD_TOLERANCE
from gp_ppl.progress import stage
from gp_ppl.solvers.base import FLOPS_PER_MICROSECOND
from gp_ppl.tasks import outcomes

Result = TypeVar("Result")

_POWER = 0.75  # training draws come from the posterior to this power, so that they cover its tails
_EXPLORING = nuts.Settings(draws=160, tune=70, chains=2, progress=False)
_GROWTH = 0.7  # of the training set, in each round
_MOST_ROUNDS = 9
_REPAIR_DRAWS = 160
AIM = 0.6 * SPREAD_TOLERANCE  # inside the tolerance, so that the check at the real draws usually passes
_DEAR = 30_000.0  # µs: with such gradients, no exact value is spent on merely finding the worst errors
_QUICK_FIT = 1100  # values and derivatives, up to which every shape of emulator is tried
MODEST = 0.3  # up to this error, its effect on the posterior can be measured at a few hundred draws
_MANY_POINTS = 100  # from here on, that costs less than training until the error is within the tolerance
_SHELF = 8.0  # a doubt beyond which values fall too steeply to be emulated
_GHOST_HUNTS, _GHOST_PROBES, _GHOST_HEIGHT = 3, 1500, 1.0  # the last in nats above the best exact value
_UNCORRECTABLE = 2.0  # an error at the end of training, at which weights would keep 2% of the draws
_HOPELESS = 30.0  # an error that training will not cure, as where the exact values jump
_TASKS = 32  # into which exact values are split for an executor


def _each(function: Callable[[Floats], Result], thetas: Floats) -> list[Result]:
    return parallel_map(function, thetas)


@dataclass
class Emulation:
    """One exact density, and all that has been learnt about it."""

    exact: Density
    modes: Sequence[Mode]
    settings: nuts.Settings
    seed: int

    def __post_init__(self) -> None:
        size = len(self.exact.prior)
        self.centre, self.root = self.modes[0].z, self.modes[0].root
        self.gradients = self.values = 0
        self.fenced, self.repairs = False, 0
        self.suspects = np.empty((0, size))  # where its last check found it worst
        self.rng, self._shape = np.random.default_rng(self.seed), SHAPES[0]
        self._points, self._found = np.empty((0, size)), np.empty((0, 2 + size))
        # Fitting the emulator should take no longer than a tenth of the exact values for all draws would.
        affordable = (500 * self.exact.solver.cost * FLOPS_PER_MICROSECOND) ** (1 / 3)
        self._most_points = max(int(np.clip(affordable, 1200, 6000)) // (size + 1), 4 * size)

    @property
    def _is_full(self) -> bool:
        return len(self._points) >= self._most_points

    @property
    def is_dear(self) -> bool:
        return self.exact.solver.cost > _DEAR

    def exactly(self, function: Callable[[Floats], Result], points: Floats, title: str = "") -> list[Result]:
        """`function` of θ at each point, on every core or on the user's executor."""
        thetas, found = self.exact.prior.thetas(points), dict[int, list[Result]]()
        size = math.ceil(len(thetas) / _TASKS) if self.settings.executor or title else len(thetas)
        parts = [(function, thetas[chunk]) for chunk in chunks(len(thetas), max(size, 2))]
        with stage(title, self.settings.progress and bool(title), len(parts)) as report:
            for position, result in outcomes(_each, parts, self.settings.executor):
                if isinstance(result, BaseException):
                    raise result
                found[position] = result
                report(len(found), f"{sum(map(len, found.values())):,} of {len(thetas):,}")
        return [result for position in sorted(found) for result in found[position]]

    def errors(self, points: Floats, title: str = "") -> Floats:
        """Exact less emulated."""
        self.values += len(points)
        return np.array(self.exactly(self.exact.solver.value, points, title)) - self._emulated(points)

    def _emulated(self, points: Floats) -> Floats:
        return np.array([self.density.solver.value(theta) for theta in self.exact.prior.thetas(points)])

    def _learn(self, points: Floats, drawn: bool = True) -> Floats:
        """Add exact gradients, and return the exact values.

        A point far below the posterior moves nearer to it, where it says more. If it was `drawn` from the emulator
        it also stays, on a level shelf: the emulator has to learn that it is low, but not how low.
        """
        prior, first = self.exact.prior, np.empty(0)
        for _ in range(6):
            self.gradients += len(points)
            results = zip(points, self.exactly(self.exact.solver.value_and_gradient, points), strict=True)
            found = np.array([[prior.evaluate(z).log_density + v, v, *g[prior.slots]] for z, (v, g) in results])
            first = first if len(first) else found[:, 1]
            best = np.nanmax([*self._found[:, 0], *found[:, 0]])
            usable = np.isfinite(found).all(axis=1) & (self._doubt(found[:, 0], best) < _SHELF)
            self._points, self._found = (
                np.vstack([self._points, points[usable]]),
                np.vstack([self._found, found[usable]]),
            )
            if drawn and not usable.all():
                self._shelve(points[~usable], best)
            drawn, points = False, (points[~usable] + self._nearest(points[~usable])) / 2
            if not len(points):
                break
        return first

    def _shelve(self, points: Floats, best: float) -> None:
        level = best - len(self.centre) - 5 - 5 * _SHELF / 2
        log_priors = np.array([self.exact.prior.evaluate(z).log_density for z in points])
        found = np.zeros((len(points), self._found.shape[1]))
        found[:, 0], found[:, 1] = level, np.minimum(level - log_priors, self._found[:, 1].max() - 5 * _SHELF / 2)
        self._points, self._found = np.vstack([self._points, points]), np.vstack([self._found, found])

    def _nearest(self, points: Floats) -> Floats:
        known = self._points[self._doubt(self._found[:, 0], self._found[:, 0].max()) <= 1]
        gaps = np.linalg.solve(self.root, (points[:, None] - known).reshape(-1, len(self.root)).T)
        return known[np.sum(gaps**2, axis=0).reshape(len(points), len(known)).argmin(axis=1)]

    def _doubt(self, log_posterior: Floats, best: float) -> Floats:
        """0 down to where the posterior's own draws can lie, and 1 for every 5 nats beyond."""
        return np.maximum(best - log_posterior - len(self.centre) - 5, 0.0) / 5

    def _fit(self) -> None:
        """A GP can overshoot just beyond its points, and so invent a mode. Such are sought, and learnt to be low."""
        self._interpolate()
        for _ in range(_GHOST_HUNTS):
            inside = self._points[self._doubt(self._found[:, 0], self._found[:, 0].max()) == 0]
            picks = inside[self.rng.integers(len(inside), size=(2, _GHOST_PROBES))]
            beyond = picks[0] + self.rng.uniform(0.3, 1.5, (_GHOST_PROBES, 1)) * (picks[0] - picks[1])
            heights = np.array([self.density.value(z) for z in beyond]) - self._found[:, 0].max()
            if heights.max() < _GHOST_HEIGHT:
                return
            highest = np.argsort(-heights)[:4]
            self._learn(beyond[highest[heights[highest] > _GHOST_HEIGHT]])
            self._interpolate()

    def _interpolate(self) -> None:
        prior, posterior = self.exact.prior, self._found[:, 0]
        x = prior.thetas(self._points)[:, prior.slots]
        x[:, prior.logged] = np.log(x[:, prior.logged])
        training = Training(x, self._found[:, 1], self._found[:, 2:], self._doubt(posterior, posterior.max()))
        shapes = SHAPES if training.gradients.size + len(x) <= _QUICK_FIT else [self._shape]
        emulators = (Emulator(training, prior.slots, prior.logged, shape, self.fenced) for shape in shapes)
        emulator = min(emulators, key=lambda e: e.misfit)
        self._shape, self.density = emulator.shape, Density(prior, emulator)

    def train(self) -> bool:
        """Whether there is any hope for it."""
        size = len(self.centre)
        shares = np.exp([mode.log_mass - self.modes[0].log_mass for mode in self.modes])
        starts = [
            mode.z + np.vstack([np.zeros(size), half, -half]) @ mode.root.T
            for mode, share in zip(self.modes, shares, strict=True)
            if share > 0.01
            for half in [1.2 * self.rng.standard_normal((math.ceil((size + 4) * max(share, 0.3)), size))]
        ]
        with stage("Training an emulator of the posterior", self.settings.progress, _MOST_ROUNDS) as report:
            self._learn(np.vstack(starts), drawn=False)
            for done in range(_MOST_ROUNDS):
                self._fit()
                error = self._explore()
                report(done + 1, f"error {error:.2g} nats after {self.gradients} gradients")
                aim = AIM if len(self._points) < _MANY_POINTS else 0.7 * MODEST
                if done and (error < aim or self._is_full):
                    break
                if done > 2 and error > _HOPELESS:
                    return False
            self._fit()
        return error < _UNCORRECTABLE

    def _explore(self) -> float:
        """Learn at the emulator's own draws. Returns its error there, before it had seen them."""
        seed = int(self.rng.integers(2**31))
        chains = nuts.sample(self.density, self.centre, self.root, _EXPLORING, 0.8, seed, _POWER)
        if chains.incomplete:
            raise KeyboardInterrupt
        flat, log_density = chains.flat, chains.statistics["lp"].ravel() / _POWER
        count = int(np.clip(self._most_points - len(self._points), 8, _GROWTH * len(self._points)))
        dear = self.is_dear
        chosen = evenly_spaced(len(flat), count if dear else max(2 * count, 40))
        chosen = chosen[np.unique(flat[chosen], axis=0, return_index=True)[1]]
        points = flat[chosen]
        errors = self._learn(points) - self._emulated(points) if dear else self.errors(points)
        errors = np.maximum(np.nan_to_num(errors - np.nanmedian(errors), nan=-np.inf), -10.0)
        weights = special.softmax((1 - _POWER) * log_density[chosen])
        if not dear:
            self._learn(points[worst(errors, count)])
        kept = self._points[self._doubt(self._found[:, 0], self._found[:, 0].max()) == 0]
        self.centre = self._points[np.argmax(self._found[:, 0])]
        if len(kept) > 3 * len(self.centre):
            self.root = whitening(np.atleast_2d(np.cov(np.vstack([kept, flat]), rowvar=False)))
        return spread(errors, weights)

    @property
    def can_improve(self) -> bool:
        """Whether more training costs less than correcting every draw."""
        return not self._is_full

    def repair(self, draws: Floats) -> None:
        """Where values span hundreds of nats, the GP can overshoot where short runs never went, but these draws did."""
        self.fenced, self.repairs = True, self.repairs + 1
        points = np.unique(draws[evenly_spaced(len(draws), _REPAIR_DRAWS)], axis=0)
        errors = np.nan_to_num(self.errors(points), nan=-1e9, neginf=-1e9)
        self.suspects = points[worst(errors - np.quantile(errors, 0.75), _REPAIR_DRAWS // 4)]
        self.retrain()

    def retrain(self) -> None:
        self._learn(np.unique(self.suspects, axis=0))
        self._fit()
        self._explore()
        self._fit()


def worst(errors: Floats, count: int) -> Ints:
    """Mass that the emulator misses does more harm than mass that it invents, which the weights remove."""
    return np.argsort(-np.maximum(2 * errors, -errors), kind="stable")[:count]


def spread(errors: Floats, weights: Floats) -> float:
    return float(np.sqrt(np.average((errors - np.average(errors, weights=weights)) ** 2, weights=weights)))
