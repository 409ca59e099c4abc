"""Noise that is skewed, and whose tails may be heavier or lighter than a normal's."""

from collections.abc import Callable, Sequence
from types import ModuleType
from typing import NamedTuple

import numpy as np
from scipy import special

from gp_ppl.arrays import Floats
from gp_ppl.likelihoods.base import LikelihoodFamily, Rows, Scores, Tensor, normal_quadrature
from gp_ppl.likelihoods.stable import normal_hazard
from gp_ppl.priors.forms import REAL
from gp_ppl.priors.hyperparameter import Hyperparameters, Setting, checked_setting
from gp_ppl.priors.prior import Prior
from gp_ppl.solvers.base import LOG_2PI

_LARGEST_ANGLE = 50.0  # Its sinh rules a value out as surely as infinity does, and its powers stay finite.
_INFORMATION_NODES = 12  # They give Fisher's information to a few percent.


class _Mapped(NamedTuple):
    """The steps from y to the standard normal z."""

    stretched: Floats  # tail_weight · cosh(skewness) · (y − f)/noise
    bent: Floats  # that plus sinh(skewness)
    angle: Floats  # (asinh of that − skewness)/tail_weight
    z: Floats  # its sinh


def _unpacked(parameters: Rows) -> tuple[Floats, Floats, Floats]:
    skewness, tail_weight, noise = parameters
    return np.clip(skewness, -_LARGEST_ANGLE, _LARGEST_ANGLE), tail_weight, noise


def _mapped(y: Floats, f: Rows, parameters: Rows) -> _Mapped:
    skewness, tail_weight, noise = _unpacked(parameters)
    stretched = (y - f[0]) * (tail_weight * np.cosh(skewness) / noise)
    bent = stretched + np.sinh(skewness)
    angle = np.clip((np.arcsinh(bent) - skewness) / tail_weight, -_LARGEST_ANGLE, _LARGEST_ANGLE)
    return _Mapped(stretched, bent, angle, np.sinh(angle))


def _residual(z: Floats, parameters: Rows) -> Floats:
    """Return y − f for a standard normal value."""
    skewness, tail_weight, noise = _unpacked(parameters)
    angle = np.clip(tail_weight * np.arcsinh(z), -_LARGEST_ANGLE, _LARGEST_ANGLE)
    return (np.sinh(angle + skewness) - np.sinh(skewness)) * (noise / (tail_weight * np.cosh(skewness)))


def _expected_cosh(order: Floats) -> Floats:
    """Return E cosh(order · asinh z) for a standard normal z."""
    return np.exp(0.25) / np.sqrt(8 * np.pi) * (special.kv((order + 1) / 2, 0.25) + special.kv((order - 1) / 2, 0.25))


class SinhArcsinh(LikelihoodFamily):
    """Skewed noise, as for centile charts. The GP is the median of y, and `noise` is its scale around there.

    With s the skewness, t the tail weight and z standard normal,
    y = f + noise · (sinh(t asinh z + s) − sinh s)/(t cosh s).

    Parameters
    ----------
    skewness : float or Prior, optional
        0 is symmetric, and positive values lengthen the upper tail.
    tail_weight : float or Prior, optional
        1 gives a normal's tails, and larger values heavier ones.

    References
    ----------
    Jones and Pewsey (2009), Sinh-arcsinh distributions.
    """

    keyword = "sinh_arcsinh"
    takes_noise = True
    log_concave = False
    real = (0,)

    def __init__(self, skewness: Setting = None, tail_weight: Setting = None) -> None:
        self._skewness = checked_setting("skewness", skewness, support=REAL)
        self._tail_weight = checked_setting("tail_weight", tail_weight)

    def settings(self) -> dict[str, Setting]:
        return {"skewness": self._skewness, "tail_weight": self._tail_weight}

    def register(self, hyperparameters: Hyperparameters) -> None:
        hyperparameters.add("skewness", "shape", self._skewness, lambda _: Prior("Normal", mu=0, sigma=1), support=REAL)
        hyperparameters.add("tail_weight", "shape", self._tail_weight, lambda _: Prior("LogNormal", mu=0, sigma=0.5))

    def log_density(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Floats:
        skewness, _, noise = _unpacked(parameters)
        _, bent, _, z = _mapped(y, f, parameters)
        square = z**2
        return 0.5 * (np.log((1 + square) / (1 + bent**2)) - square) + (np.log(np.cosh(skewness) / noise) - LOG_2PI / 2)

    def _chained(self, mapped: _Mapped, by_angle: Floats, is_density: bool, parameters: Rows) -> Scores:
        """Return the scores of a function of the angle, to which a density adds the log slope of the other steps."""
        skewness, tail_weight, noise = _unpacked(parameters)
        stretched, bent, angle, _ = mapped
        root = np.sqrt(1 + bent**2)
        by_bent = (by_angle / tail_weight - is_density * bent / root) / root
        by_stretch = by_bent * stretched
        by_skewness = by_bent * np.cosh(skewness) + (by_stretch + is_density) * np.tanh(skewness)
        return Scores(
            [by_bent * (-tail_weight * np.cosh(skewness) / noise)],
            [by_skewness - by_angle / tail_weight, by_stretch - by_angle * angle, -by_stretch - is_density],
        )

    def scores(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Scores:
        mapped = _mapped(y, f, parameters)
        square = mapped.z**2
        return self._chained(mapped, -mapped.z * square / np.sqrt(1 + square), True, parameters)

    def log_tail(self, y: Floats, side: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Floats:
        return special.log_ndtr(-side * _mapped(y, f, parameters).z)

    def tail_scores(self, y: Floats, side: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Scores:
        mapped = _mapped(y, f, parameters)
        return self._chained(mapped, -side * normal_hazard(side * mapped.z) * np.cosh(mapped.angle), False, parameters)

    def _fisher(self, parameters: Rows) -> list[Floats]:
        """Return the variance of the score by f, and by each hyperparameter."""
        totals = [np.zeros(())] * 4
        (nodes,), weights = normal_quadrature(1, _INFORMATION_NODES)
        for z, weight in zip(nodes, weights, strict=True):
            by_f, by_parameters = self.scores(_residual(z, parameters), [np.zeros(())], parameters, np.ones(()))
            totals = [total + weight * score**2 for total, score in zip(totals, by_f + by_parameters, strict=True)]
        return totals

    def information(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> list[Floats]:
        return [self._fisher(parameters)[0] * np.ones_like(f[0])]

    def parameter_information(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> list[Floats]:
        return self._fisher(parameters)[1:]

    def cdf(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Floats:
        return special.ndtr(_mapped(y, f, parameters).z)

    def quantile(self, level: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Floats:
        return f[0] + _residual(special.ndtri(level), parameters)

    def moments(self, f: Rows, parameters: Rows, per_row: Floats) -> tuple[Floats, Floats]:
        skewness, tail_weight, noise = _unpacked(parameters)
        unit = noise / (tail_weight * np.cosh(skewness))
        first = _expected_cosh(tail_weight) * np.sinh(skewness)
        second = (_expected_cosh(2 * tail_weight) * np.cosh(2 * skewness) - 1) / 2
        return f[0] + unit * (first - np.sinh(skewness)), unit**2 * (second - first**2) + 0 * f[0]

    def in_pymc(
        self, pm: ModuleType, f: Sequence[Tensor], parameters: Tensor, per_row: Floats, y: Floats
    ) -> tuple[Callable[..., Tensor], dict[str, object]]:
        def values(median: Tensor, skewness: Tensor, tail_weight: Tensor, noise: Tensor, size: Tensor) -> Tensor:
            z = pm.Normal.dist(pm.math.zeros_like(median), size=size)
            bent = np.sinh(tail_weight * np.arcsinh(z) + skewness)
            return median + (bent - np.sinh(skewness)) * (noise / (tail_weight * np.cosh(skewness)))

        inputs = f[0], parameters[0], parameters[1], parameters[2]
        return lambda name, observed: pm.CustomDist(name, *inputs, dist=values, observed=observed), {}
