"""Modes of a log density: climbing to them, telling them apart, and measuring their curvature."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gp_ppl.arrays import Floats
from gp_ppl.model.regression import Density, Regression
from gp_ppl.native.threads import parallel_map
from gp_ppl.optimise import Objective, maximise
from gp_ppl.policy import PLANNING

_WIDEST_SD = 1.5  # No direction of z is taken to be wider than this, however flat the summit is.
_FARTHEST = 60.0  # A climb stays this near its start in z, so that exp(z) cannot overflow.
_CURVATURE_STEP_SDS = 1e-2
_WIDTH_NATS = 4.0  # A wide mode's mass may make up for a summit that is this much lower.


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


def covariance_root(covariance: Floats) -> Floats:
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
    return replace(mode, root=covariance_root(covariance))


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
