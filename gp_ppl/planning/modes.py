"""Modes of a log density, their curvature, and clouds of plausible values around them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import stats

from gp_ppl.arrays import Floats, Ints, evenly_spaced
from gp_ppl.model.regression import Density, Regression
from gp_ppl.native.threads import parallel_map
from gp_ppl.optimise import Objective, maximise
from gp_ppl.policy import PLANNING

_WIDEST_SD = 1.5  # This is the sd of z where the curvature is flat or of the wrong sign.
_FARTHEST = 60.0  # A climb stays this near its start in z, so that exp(z) cannot overflow.
_CURVATURE_STEP_SDS = 1e-2
_WIDTH_NATS = 4.0  # A wide mode's mass may make up for a summit that is this much lower.

_CLOUD_PAIRS = 8  # A cloud holds each mode and this many antithetic pairs around it.
_CLOUD_SDS = 1.25  # Posteriors have heavier tails than their Laplace approximations.
_LEAST_CLOUD_SHARE = 0.02  # A mode with less of the best one's mass gets no points.
_CLOUD_TAIL = 0.01  # A point is pulled in if it lies lower than this tail of a normal posterior,
_CLOUD_MARGIN_NATS = 2.0  # by more than this.
_MOST_HALVINGS = 4

_BULK_DRAWS = 32
_ONE_IN = 200  # An outer draw has one in so many beyond it, and stands for twice that share.


@dataclass(frozen=True)
class Mode:
    """A summit in the unconstrained hyperparameters z, or a start from which to seek one."""

    z: Floats
    root: Floats  # The posterior is about that of z + root @ u, with u standard normal.
    value: float = -np.inf
    converged: bool = True

    @property
    def log_mass(self) -> float:
        """Return the log of the Laplace approximation to the integral around this mode."""
        return float(self.value + np.linalg.slogdet(self.root)[1] + 0.5 * len(self.z) * np.log(2 * np.pi))

    def distance(self, points: Floats) -> Floats:
        """Return the distance in sds to each row of `points`."""
        return np.linalg.norm(np.linalg.solve(self.root, (points - self.z).T), axis=0)


@dataclass(frozen=True)
class ValidationPoints:
    """Weighted values of θ at which an approximation has to hold."""

    thetas: Floats
    weights: Floats
    mode: Mode
    shrunk: float = 1.0  # An error's spread is divided by this, the cloud's size as a share of the posterior's.
    references: dict[Any, Any] = field(default_factory=dict, compare=False)  # It caches reference values.

    @classmethod
    def of(cls, thetas: Floats, mode: Mode) -> "ValidationPoints":
        return cls(thetas, np.full(len(thetas), 1 / len(thetas)), mode)

    def quantile(self, level: float) -> Floats:
        return np.quantile(self.thetas, level, axis=0, weights=self.weights, method="inverted_cdf")


def is_among(z: Floats, modes: Iterable[Mode], rough: bool = False) -> bool:
    """Return whether summit `z` is one of `modes`. A short climb or another solver makes it `rough`."""
    radius = PLANNING.same_rough_mode_sds if rough else PLANNING.same_mode_sds
    return any(mode.distance(z[None])[0] <= radius for mode in modes)


def heaviest_first(modes: Iterable[Mode], within: float = PLANNING.negligible_nats) -> list[Mode]:
    """Sort `modes` by mass, and drop those more than `within` nats below the heaviest."""
    ranked = sorted(modes, key=lambda mode: -mode.log_mass)
    return [mode for mode in ranked if mode.log_mass > ranked[0].log_mass - within]


def climb(density: Objective, start: Mode, tolerance: float = PLANNING.climb_gradient) -> Mode:
    """Return the summit above `start`, which keeps the start's `root`."""

    def fenced(z: Floats) -> tuple[float, Floats]:
        return density(z) if np.all(np.abs(z - start.z) < _FARTHEST) else (-np.inf, z)

    summit = maximise(fenced, start.z, start.root, PLANNING.most_climb_steps, tolerance)
    return Mode(summit.point, start.root, summit.value, summit.converged)


def whitening(covariance: Floats) -> Floats:
    """Return a root that keeps each coordinate close to its own axis, so that NUTS can still rescale it."""
    sd = np.sqrt(np.diag(covariance))
    values, vectors = np.linalg.eigh(covariance / np.outer(sd, sd))
    return sd[:, None] * ((vectors * np.sqrt(np.maximum(values, 1e-10))) @ vectors.T)


def with_curvature(density: Objective, mode: Mode) -> Mode:
    """Return `mode` with the root of its Laplace approximation, from finite differences of the gradient."""
    if not len(mode.z):
        return mode
    steps = _CURVATURE_STEP_SDS * np.sqrt(np.sum(mode.root**2, axis=1))
    shifts = np.vstack([np.zeros_like(steps), np.diag(steps)])
    gradients = np.array(parallel_map(lambda shift: density(mode.z + shift)[1], shifts))
    precision = (gradients[0] - gradients[1:]) / steps[:, None]
    if not np.isfinite(precision).all():
        return mode
    values, vectors = np.linalg.eigh((precision + precision.T) / 2)
    covariance = (vectors / np.maximum(np.abs(values), _WIDEST_SD**-2)) @ vectors.T
    return replace(mode, root=whitening(covariance))


def distinct_modes(
    regression: Regression,
    density: Density,
    starts: Sequence[Mode],
    tolerance: float = PLANNING.climb_gradient,
    within: float = PLANNING.negligible_nats,
    known: Sequence[Mode] = (),
) -> list[Mode]:
    """Climb from each start, and return the different summits that matter and are not `known`, the heaviest first."""
    summits = parallel_map(lambda start: climb(density, start, tolerance), starts)
    summits = sorted(summits, key=lambda summit: -summit.value)
    if not np.isfinite(summits[0].value):
        return []
    floor = max(mode.value for mode in (summits[0], *known)) - within - _WIDTH_NATS
    modes: list[Mode] = []
    for summit in summits:
        if not summit.value > floor:
            break
        z = regression.ordered(summit.z)
        if not is_among(z, modes) and not is_among(z, known, rough=True):
            modes.append(with_curvature(density, replace(summit, z=z)))
    return heaviest_first(modes, within)


def cloud_around(
    regression: Regression, density: Density, modes: Sequence[Mode], shrunk: float = 1.0
) -> ValidationPoints:
    """Return points a little wider than the Laplace approximations, pulled in where the density rules them out."""
    size = len(modes[0].z)
    normals = np.random.default_rng(0).standard_normal((_CLOUD_PAIRS, size))
    offsets = _CLOUD_SDS * np.vstack([np.zeros((1, size)), normals, -normals]) if size else np.zeros((1, 0))
    deepest_nats = _CLOUD_SDS**2 * 0.5 * stats.chi2.isf(_CLOUD_TAIL, max(size, 1)) + _CLOUD_MARGIN_NATS
    points = []
    shares = []
    for mode in modes:
        share = np.exp(mode.log_mass - modes[0].log_mass)
        if share < _LEAST_CLOUD_SHARE:
            continue
        around = mode.z + shrunk * offsets @ mode.root.T
        for _ in range(_MOST_HALVINGS):
            too_low = np.array(parallel_map(density.value, around)) < mode.value - deepest_nats
            if not too_low.any():
                break
            around[too_low] = (around[too_low] + mode.z) / 2
        points.append(around)
        shares.append(np.full(len(around), share))
    weights = np.concatenate(shares)
    return ValidationPoints(regression.prior.thetas(np.vstack(points)), weights / weights.sum(), modes[0], shrunk)


def rough_cloud(regression: Regression, modes: Sequence[Mode], factor: float = 1.3) -> ValidationPoints:
    """Return a cloud for guessed modes: each as it is, and with lengthscales `factor` longer and shorter."""
    thetas = regression.prior.thetas(np.array([mode.z for mode in modes]))
    slots = regression.prior.slots[np.isin(regression.prior.roles, ["lengthscale", "smoothness"])]
    stretch = np.ones(thetas.shape[1])
    stretch[slots] = factor
    return ValidationPoints.of(np.vstack([thetas, thetas * stretch, thetas / stretch]), modes[0])


def outer_draws(draws: Floats, count: int) -> tuple[Ints, Floats]:
    """Return `count` evenly spaced rows and the outer ones of each column, with the share that each stands for."""
    bulk = evenly_spaced(len(draws), count)
    ranks = np.argsort(draws, axis=0)
    beyond = len(draws) // _ONE_IN
    tails = np.unique(ranks[[beyond, -1 - beyond]]) if beyond else bulk[:0]
    weights = np.concatenate([np.full(len(bulk), 1 / len(bulk)), np.full(len(tails), 2 / _ONE_IN)])
    return np.concatenate([bulk, tails]), weights / weights.sum()


def posterior_cloud(thetas: Floats, slots: Ints, mode: Mode) -> ValidationPoints:
    """Return the draws of θ at which a plan is checked after sampling."""
    chosen, weights = outer_draws(thetas[:, slots], _BULK_DRAWS)
    return ValidationPoints(thetas[chosen], weights, mode)
