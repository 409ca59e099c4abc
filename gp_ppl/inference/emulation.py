"""Training an emulator of the log posterior, on exact gradients at its own draws."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from scipy import special

from gp_ppl.arrays import Floats, Ints, chunks, evenly_spaced
from gp_ppl.inference import nuts
from gp_ppl.inference.emulator import Emulator, Network
from gp_ppl.inference.emulator_fit import Kinds, Training, fitted
from gp_ppl.model.regression import Density
from gp_ppl.native.threads import parallel_map
from gp_ppl.planning.modes import Mode, whitening
from gp_ppl.posterior.approximation import SPREAD_TOLERANCE
from gp_ppl.progress import stage
from gp_ppl.tasks import outcomes

Result = TypeVar("Result")

_POWER = 0.75  # training draws come from the posterior to this power, so that they cover its tails
_EXPLORING_TUNE, _EXPLORING_DRAWS, _EXPLORING_THINNING = 80, 400, 4
_GROWTH = 0.8  # of the training set, in each round
_MOST_ROUNDS = 12
AIM = 0.6 * SPREAD_TOLERANCE  # inside the tolerance, so that the check at the real draws usually passes
MODEST = 0.3  # up to this error, its effect on the posterior can be measured at a few hundred draws
_SLOW, _DEAR = 4000.0, 40_000.0  # µs a gradient, beyond which exact values for all draws take seconds, and a minute
_FEW_POINTS, _MANY_POINTS = 60, 140
# Points for each hyperparameter: from which fits start from the last, from which rounds grow no larger, and at most.
_SETTLED, _ENOUGH, _MOST = 12, 20, 45
_STEPS, _MOST_STEPS, _STEP_COST = 150, 900, 500.0  # of each fit; and the µs of one
_VALLEY = 12.0  # nats: chains do not cross a deeper one between two modes
_LOST = _HIGHER = 5.0  # nats
_UNCORRECTABLE = 1.8  # an error at the end of training, at which weights would keep 4% of the draws
# A tail matters down to so many nats below the summit, and is cut short where the emulator is lower by the second.
_FAINT, _UNDERRATED = 8.0, 1.5
_EDGE_DRAWS, _REACHES = 6, np.array([0.5, 2.0, 1.0, 3.0, 1.5, 0.75])  # as multiples of the edge's distance
_TASKS = 32  # into which exact values are split for an executor


class HigherGround(Exception):
    """Training came upon a point far above the mode for which the solver was planned."""

    def __init__(self, start: Mode) -> None:
        self.start = start


def _each(function: Callable[[Floats], Result], thetas: Floats) -> list[Result]:
    return parallel_map(function, thetas)


@dataclass
class Emulation:
    """One exact density, and all that has been learnt about it."""

    exact: Density
    modes: Sequence[Mode]
    settings: nuts.Settings
    seed: int
    may_replan: bool = False  # whether the caller takes `HigherGround`

    def __post_init__(self) -> None:
        size = len(self.exact.prior)
        self.centre, self.root = self.modes[0].z, self.modes[0].root
        self.gradients = self.values = 0
        self.suspects = np.empty((0, size))  # where its last check found it worst
        self.rng = np.random.default_rng(self.seed)
        self._network: Network | None = None
        self._settled, self.error = False, np.inf  # the second at the end of training
        # Of each point: the log prior, the log likelihood and its gradient.
        self._points, self._found = np.empty((0, size)), np.empty((0, 2 + size))

    def _has(self, each: float) -> bool:
        return len(self._points) >= each * (len(self.centre) + 1)

    @property
    def can_improve(self) -> bool:
        """Whether more points, at draws like the last, are likely to lower its error."""
        return not self._has(_MOST * (2 if self.is_dear else 1))

    @property
    def _aim(self) -> float:
        """The error at which training stops. With many points, measuring its effect costs less than another round."""
        return float(np.interp(len(self._points), [_FEW_POINTS, _MANY_POINTS], [SPREAD_TOLERANCE, MODEST]))

    @property
    def trains_cheaply(self) -> bool:
        """Whether another round costs less than a few hundred exact values."""
        return self.is_slow and len(self._points) < 2 * _FEW_POINTS

    @property
    def is_slow(self) -> bool:
        return self.exact.solver.cost > _SLOW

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

    def _learn(self, points: Floats) -> Floats:
        """Add exact gradients, and return the exact values."""
        prior, self.gradients = self.exact.prior, self.gradients + len(points)
        results = zip(points, self.exactly(self.exact.solver.value_and_gradient, points), strict=True)
        found = np.array([[prior.evaluate(z).log_density, v, *g[prior.slots]] for z, (v, g) in results])
        found[~np.isfinite(found).all(axis=1), 1:] = np.nan
        self._points, self._found = np.vstack([self._points, points]), np.vstack([self._found, found])
        return found[:, 1]

    def _fit(self, steps: float = _STEPS) -> None:
        prior, (log_priors, values) = self.exact.prior, self._found.T[:2]
        x = prior.thetas(self._points)[:, prior.slots]
        x[:, prior.logged] = np.log(x[:, prior.logged])
        self.centre = self._points[np.nanargmax(log_priors + values)]
        # The first point is the mode.
        if self.may_replan and np.nanmax(log_priors + values) > log_priors[0] + values[0] + _HIGHER:
            raise HigherGround(Mode(self.centre, self.modes[0].root))
        # The posterior's own draws lie about half a nat for each dimension below its summit.
        floors = np.nanmax(log_priors + values) - len(self.centre) - 5 - log_priors
        training = Training(x, np.where(np.isnan(values), floors - 100, values), self._found[:, 2:], floors)
        # Until there are enough points to show along which coordinates it goes flat, a fresh start may do better.
        starts = [self._network, None] if self._network and not self._settled else [self._network]
        kinds = Kinds(prior.logged, np.isin(prior.roles, ["lengthscale", "smoothness"]) & prior.logged)
        self._network = fitted(training, kinds, int(np.clip(steps, _STEPS, _MOST_STEPS)), self.rng, starts)
        self.density, self._settled = (
            Density(prior, Emulator(self._network, prior.slots, prior.logged)),
            self._has(_SETTLED),
        )

    def _reachable(self, mode: Mode) -> bool:
        """Whether the mode matters, and chains from the heaviest one could reach it."""
        first = self.modes[0]
        if mode is first or mode.log_mass < first.log_mass - 5:
            return mode is first
        between = first.z + np.linspace(0, 1, 6)[1:-1, None] * (mode.z - first.z)
        self.values += len(between)
        return min(parallel_map(self.exact.value, between)) > first.value - _VALLEY - len(first.z)

    def train(self) -> bool:
        """Whether there is any hope for it."""
        size, cost = len(self.centre), self.exact.solver.cost
        with stage("Training an emulator of the posterior", self.settings.progress, _MOST_ROUNDS) as report:
            for mode in filter(self._reachable, self.modes):
                half = self.rng.standard_normal((size + 4 if mode is self.modes[0] else size // 2 + 2, size))
                self._learn(mode.z + np.vstack([np.zeros(size), half, -half]) @ mode.root.T)
            for done in range(_MOST_ROUNDS):
                # As long as the round's gradients take.
                self._fit(_GROWTH * len(self._points) * cost / _STEP_COST)
                error, cut_short = self._explore()
                report(done + 1, f"error {error:.2g} nats after {self.gradients} gradients")
                if (error < (self._aim if done else AIM) and not cut_short) or not self.can_improve:
                    break
                if done > 4 and error > _UNCORRECTABLE:  # as where the exact values jump
                    return False
            self._fit(max(3 * _STEPS, len(self._points) * cost / _STEP_COST))
        self.error = error
        return error < _UNCORRECTABLE

    def _explore(self) -> tuple[float, bool]:
        """Learn at the emulator's own draws. Returns its error there beforehand, and whether it cut a tail short."""
        count = math.ceil(_GROWTH * min(len(self._points), _ENOUGH * (len(self.centre) + 1)))
        settings = nuts.Settings(
            max(_EXPLORING_THINNING * count // 2, _EXPLORING_DRAWS), _EXPLORING_TUNE, 2, progress=False
        )
        chains = nuts.sample(self.density, self.centre, self.root, settings, 0.8, int(self.rng.integers(2**31)), _POWER)
        if chains.incomplete:
            raise KeyboardInterrupt
        flat, log_density = chains.flat, chains.statistics["lp"].ravel() / _POWER
        # The outermost draws show where the emulator stays high and the posterior does not.
        outermost = np.unique([flat.argmin(axis=0), flat.argmax(axis=0)])
        chosen = evenly_spaced(len(flat), max(count - len(outermost), count // 2))
        chosen = chosen[np.unique(flat[chosen], axis=0, return_index=True)[1]]
        values = self._learn(flat[np.concatenate([chosen, np.setdiff1d(outermost, chosen)])])
        if len(chosen) > len(self.centre):
            self.root = whitening(np.atleast_2d(np.cov(flat, rowvar=False)))
        errors = values[: len(chosen)] - self._emulated(flat[chosen])
        error = spread(errors, special.softmax((1 - _POWER) * log_density[chosen]))
        return error, error < 2 * MODEST and self._extend_tails(flat, log_density.max())

    def _extend_tails(self, flat: Floats, summit: float) -> bool:
        """No draw goes where the emulator falls too fast, so look beyond the draws along each axis, and learn there."""
        size, order = flat.shape[1], np.argsort(flat, axis=0)
        edges = flat[np.hstack([order[:_EDGE_DRAWS], order[-_EDGE_DRAWS:]])]  # (draws, sides, coordinates)
        outwards = np.tile(np.eye(size), (2, 1)) * (edges.mean(axis=0) - np.median(flat, axis=0))
        probes = edges.mean(axis=0) + outwards
        errors, emulated = self.errors(probes), np.array([self.density.value(z) for z in probes])
        missed = (errors > _UNDERRATED) & (emulated + errors > summit - _FAINT - size)  # a probe is off the ridge
        if missed.any():
            self._learn(np.vstack([probes[missed], *(edges + _REACHES[:, None, None] * outwards)[:, missed]]))
        return bool(missed.any())

    def retrain(self) -> None:
        self._learn(np.unique(self.suspects, axis=0))
        self._fit()
        self.error = self._explore()[0]
        self._fit(3 * _STEPS)


def worst(errors: Floats, count: int) -> Ints:
    """Mass that the emulator misses does more harm than mass that it invents, which the weights remove."""
    return np.argsort(-np.maximum(2 * errors, -errors), kind="stable")[:count]


def spread(errors: Floats, weights: Floats) -> float:
    """Their sd. However far the emulator overrates a draw, no more than that draw is lost."""
    errors = np.nan_to_num(errors, nan=-1e9, neginf=-1e9)
    errors = np.maximum(errors, np.quantile(errors, 0.75) - _LOST)
    return float(np.sqrt(np.average((errors - np.average(errors, weights=weights)) ** 2, weights=weights)))
