"""Modes of a log density, their curvature, and clouds of plausible values around them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import optimize, stats

from gp_ppl.arrays import Floats, Ints, evenly_spaced
from gp_ppl.model.regression import Density, Regression
from gp_ppl.native.threads import parallel_map

Objective = Callable[[Floats], tuple[float, Floats]]

# Modes whose mass is this many nats below the best one's do not matter.
NEGLIGIBLE = 8.0
_WIDEST_SD = 1.5  # of z, where the curvature is flat or of the wrong sign
_FARTHEST = 60.0  # from the start, in z


@dataclass(frozen=True)
class Mode:
    z: Floats
    root: Floats  # z = mode + root @ u, with u about standard normal
    value: float = -np.inf
    converged: bool = True

    @property
    def log_mass(self) -> float:
        """The Laplace approximation to the integral around this mode."""
        return float(self.value + np.linalg.slogdet(self.root)[1] + 0.5 * len(self.z) * np.log(2 * np.pi))

    def distance(self, points: Floats) -> Floats:
        """In sds, to each row of `points`."""
        return np.linalg.norm(np.linalg.solve(self.root, (points - self.z).T), axis=0)


@dataclass(frozen=True)
class Cloud:
    """Weighted values of θ at which an approximation has to hold."""

    thetas: Floats
    weights: Floats
    mode: Mode
    shrunk: float = 1.0  # its size as a share of the posterior's, by which an error's spread is divided
    references: dict[Any, Any] = field(default_factory=dict, compare=False)  # log likelihoods already computed

    @classmethod
    def of(cls, thetas: Floats, mode: Mode) -> "Cloud":
        return cls(thetas, np.full(len(thetas), 1 / len(thetas)), mode)

    def quantile(self, level: float) -> Floats:
        return np.quantile(self.thetas, level, axis=0, weights=self.weights, method="inverted_cdf")


def maximise(
    objective: Objective, start: Floats, root: Floats, steps: int, tolerance: float
) -> tuple[Floats, float, bool]:
    """L-BFGS-B in the coordinates u of start + root @ u. `root` may be a vector of scales."""
    stretch = root.__matmul__ if root.ndim == 2 else root.__mul__
    pull = root.T.__matmul__ if root.ndim == 2 else root.__mul__
    offset = objective(start)[0]
    if not len(start) or not np.isfinite(offset):
        return start, offset if np.isfinite(offset) else -np.inf, not len(start)

    def loss(u: Floats) -> tuple[float, Floats]:
        # Taking off the first value makes the stopping rule independent of the units of y.
        value, gradient = objective(start + stretch(u))
        if np.isfinite(value) and np.isfinite(gradient).all():
            return offset - value, -pull(gradient)
        return 1e3 + u @ u, 2 * u  # worse than the start, and sloping back to it

    options = {
        "maxiter": steps,
        "maxfun": 2 * steps,
        "gtol": tolerance,
        "ftol": 1e-6 * tolerance,
        "maxcor": 20,
    }
    result = optimize.minimize(loss, np.zeros(len(start)), jac=True, method="L-BFGS-B", options=options)
    return start + stretch(result.x), offset - float(result.fun), result.status != 1


def climb(density: Objective, start: Mode, tolerance: float = 1e-2) -> Mode:
    def fenced(z: Floats) -> tuple[float, Floats]:
        return density(z) if np.all(np.abs(z - start.z) < _FARTHEST) else (-np.inf, z)

    z, value, converged = maximise(fenced, start.z, start.root, 200, tolerance)
    return Mode(z, start.root, value, converged)


def whitening(covariance: Floats) -> Floats:
    """A root that keeps each coordinate close to its own axis, so that NUTS can still rescale it."""
    sd = np.sqrt(np.diag(covariance))
    values, vectors = np.linalg.eigh(covariance / np.outer(sd, sd))
    return sd[:, None] * ((vectors * np.sqrt(np.maximum(values, 1e-10))) @ vectors.T)


def with_curvature(density: Objective, mode: Mode) -> Mode:
    if not len(mode.z):
        return mode
    steps = 1e-2 * np.sqrt(np.sum(mode.root**2, axis=1))
    slopes = np.array(parallel_map(lambda shift: density(mode.z + shift)[1], np.vstack([0 * steps, np.diag(steps)])))
    hessian = (slopes[0] - slopes[1:]) / steps[:, None]
    if not np.isfinite(hessian).all():
        return mode
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    covariance = (vectors / np.maximum(np.abs(values), _WIDEST_SD**-2)) @ vectors.T
    return Mode(mode.z, whitening(covariance), mode.value, mode.converged)


def distinct_modes(
    regression: Regression,
    density: Density,
    starts: Sequence[Mode],
    tolerance: float = 1e-2,
    within: float = NEGLIGIBLE,
    known: Sequence[Mode] = (),
) -> list[Mode]:
    """Climb from each start; return the different summits that matter, the heaviest first, less those `known`."""
    summits = sorted(parallel_map(lambda start: climb(density, start, tolerance), starts), key=lambda m: -m.value)
    if not np.isfinite(summits[0].value):
        return []
    modes: list[Mode] = []
    for summit in summits:
        if not summit.value > max(mode.value for mode in (summits[0], *known)) - within - 4:
            break
        z = regression.ordered(summit.z)
        if all(mode.distance(z[None])[0] > 1 for mode in modes) and all(
            mode.distance(z[None])[0] > 3 for mode in known
        ):
            modes.append(with_curvature(density, Mode(z, summit.root, summit.value, summit.converged)))
    modes.sort(key=lambda mode: -mode.log_mass)
    return [mode for mode in modes if mode.log_mass > modes[0].log_mass - within]


def cloud_around(regression: Regression, density: Density, modes: Sequence[Mode], shrunk: float = 1.0) -> Cloud:
    """A little wider than the Laplace approximations, less the points that the density itself rules out."""
    size, points, weights = len(modes[0].z), [], []
    half = np.random.default_rng(0).standard_normal((8, size))
    spread = 1.25 * np.vstack([np.zeros((1, size)), half, -half]) if size else np.zeros((1, 0))
    for mode in modes:
        share = np.exp(mode.log_mass - modes[0].log_mass)
        if share < 0.02:
            continue
        around = mode.z + shrunk * spread @ mode.root.T
        floor = mode.value - 1.25**2 * 0.5 * stats.chi2.isf(0.01, max(size, 1)) - 2
        for _ in range(4):
            low = np.array(parallel_map(density.value, around)) < floor
            if not low.any():
                break
            around[low] = (around[low] + mode.z) / 2
        points.append(around)
        weights.append(np.full(len(around), share))
    weight = np.concatenate(weights)
    return Cloud(regression.prior.thetas(np.vstack(points)), weight / weight.sum(), modes[0], shrunk)


def rough_cloud(regression: Regression, modes: Sequence[Mode], factor: float = 1.3) -> Cloud:
    """For modes that are only guesses: each with somewhat longer and shorter lengthscales."""
    thetas = regression.prior.thetas(np.array([mode.z for mode in modes]))
    slots = regression.prior.slots[np.isin(regression.prior.roles, ["lengthscale", "smoothness"])]
    stretch = np.ones(thetas.shape[1])
    stretch[slots] = factor
    return Cloud.of(np.vstack([thetas, thetas * stretch, thetas / stretch]), modes[0])


def outer_draws(draws: Floats, count: int) -> tuple[Ints, Floats]:
    """`count` evenly spaced rows, and the outer ones of each column with the weight of the tail they stand for."""
    bulk = evenly_spaced(len(draws), count)
    ranks = np.argsort(draws, axis=0)
    tails = np.unique(ranks[[len(draws) // 200, -1 - len(draws) // 200]]) if len(draws) >= 200 else bulk[:0]
    weights = np.concatenate([np.full(len(bulk), 1 / len(bulk)), np.full(len(tails), 0.01)])
    return np.concatenate([bulk, tails]), weights / weights.sum()


def posterior_cloud(thetas: Floats, slots: Ints, mode: Mode) -> Cloud:
    chosen, weights = outer_draws(thetas[:, slots], 32)
    return Cloud(thetas[chosen], weights, mode)
