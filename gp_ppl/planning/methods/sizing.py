"""Which basis functions to keep, and how wide a domain to put them on.

The Riutort-Mayol rules are level 0. Deeper levels keep every function whose prior variance the data could
detect against the noise, which sets m for each term and input and drops the corners of a grid. Wider levels
move each boundary out in proportion to its lengthscale.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from gp_ppl import limits
from gp_ppl.arrays import Floats, Ints, random_rows
from gp_ppl.errors import InputError
from gp_ppl.kernels.factors import Expansion, Factor, Profile
from gp_ppl.kernels.table import FIRST_AXIS, FIRST_FACTOR, LEVEL_COUNT, noise_variance
from gp_ppl.model.regression import Regression
from gp_ppl.planning.validation_points import ValidationPoints
from gp_ppl.solvers.basis.functions import Basis, Functions, log_variances

# These two are from Riutort-Mayol and others (2023).
_LEAST_C = 1.2
_HARMONICS_RULE = 3.72
_LARGEST_RULE = 1e6  # This keeps an order finite however short the lengthscale.
_RULES_FLOOR = 128  # A term on one axis keeps the rules' functions, up to this many, even if they have no weight.

_SHORT = 0.05  # The basis serves lengthscales between these quantiles of the points.
_LONG = 0.95
_NOISE_ROWS = 2000  # So many rows stand for all in the mean precision of the noise.
_DEPTH_RATIO = 4  # Each level of depth keeps functions whose signal is this many times weaker.
_HARMONICS_RATIO = 100  # A series of harmonics converges so fast that this much stricter a threshold is nearly free.
_FIRST_MARGIN = 0.6  # The first level of width leaves this share of the rules' reach beyond the data.
_MARGIN_GROWTH = 1.4
_LONGEST_RATIO = 4  # The boundary serves no lengthscale beyond both the half-range and this multiple of the short one.

_PROBES = np.unique(np.geomspace(1, 4 * limits.BASIS_FUNCTIONS, 120).astype(np.int64))  # These orders are tried.
_GRID_FACTOR = 25  # So many candidates are examined for each function that may be kept.
_GRID_SHRINKAGE = 0.9


class Level(NamedTuple):
    depth: int
    width: int

    @property
    def threshold(self) -> float:
        """Return the least log signal-to-noise ratio of a function that is kept."""
        return math.inf if self.depth == 0 else -(self.depth - 1) * math.log(_DEPTH_RATIO)


RULES = Level(0, 0)


class Fixed(NamedTuple):
    """Settings that the user gave, each with a value for every column of X."""

    m: Sequence[int] | None = None
    c: Sequence[float] | None = None
    L: Sequence[float] | None = None
    harmonics: int | None = None


@dataclass(frozen=True)
class _Axis:
    """One index of a term's functions: a sine or harmonic order, a level, or which feature of a dot product."""

    kind: str
    place: int  # in the kernel table; for features, that of the first
    column: int
    rule: int  # the top order by the rules; for features and levels, their number
    given: int = 0
    half_width: float = 0.0
    rule_half_width: float = 0.0
    has_constant: bool = False  # order 0, which only compiled factors know the variance of


class Sized(NamedTuple):
    basis: Basis
    capped: bool
    axes: list[dict[str, Any]]  # for `Approximation.basis`


class Sizer:
    """The bases, at every level, for some `terms` of a kernel at the `validation_points`."""

    def __init__(
        self, regression: Regression, terms: Sequence[int], validation_points: ValidationPoints, fixed: Fixed
    ) -> None:
        self.regression = regression
        self.terms = terms
        self.validation_points = validation_points
        self.fixed = fixed
        self.table = regression.covariance.table
        self.half_ranges = regression.covariance.design.half_ranges
        self.long = validation_points.quantile(_LONG)
        known = regression.observations.known_variance[random_rows(len(regression.observations), _NOISE_ROWS)]
        self.log_precisions = [
            math.log(regression.rows * np.mean(1 / (noise_variance(self.table, theta) + known)))
            for theta in validation_points.thetas
        ]

    def size(self, level: Level, cap: int) -> Sized:
        """Return the basis of that level, cut to its `cap` weightiest functions."""
        axes = {t: self._axes(t, level) for t in self.terms}
        half_width = np.zeros(len(self.table.axes))
        for axis in chain.from_iterable(axes.values()):
            half_width[axis.place] = axis.half_width
        terms = [np.empty(0, np.int64)]
        orders = [np.empty((0, len(half_width)), np.int64)]
        ratios = [np.empty(0)]
        capped = False
        for t in self.terms:
            order, ratio, cut = self._functions(t, axes[t], half_width, level, cap)
            terms.append(np.full(len(order), t))
            orders.append(order)
            ratios.append(ratio)
            capped |= cut
        term = np.concatenate(terms)
        order = np.vstack(orders)
        ratio = np.concatenate(ratios)
        required = int(np.isposinf(ratio).sum())
        _require_allowed(required)
        kept = np.sort(np.argsort(-ratio, kind="stable")[: max(cap, required)])
        basis = Basis.of(self.regression.covariance, term[kept], order[kept], half_width, self._typical())
        rows = [self._row(t, axis, basis) for t in self.terms for axis in axes[t] if axis.kind in ("sine", "harmonic")]
        return Sized(basis, capped or len(kept) < len(term), rows)

    def _typical(self) -> Floats:
        hyperparameters = self.regression.covariance.hyperparameters
        typical = self.validation_points.thetas.min(axis=0)
        # A basis of a given size is used as it is, at any θ.
        typical[hyperparameters.slots_of("amplitude")] = (
            np.nan if self.fixed.m else self.long[hyperparameters.slots_of("amplitude")]
        )
        return typical

    def _axes(self, t: int, level: Level) -> list[_Axis]:
        axes = []
        for f, factor in enumerate(self.regression.covariance.terms[t].factors, self.table.terms[t, FIRST_FACTOR]):
            first = int(self.table.factors[f, FIRST_AXIS])
            if factor.expansion == Expansion.FEATURES:
                axes.append(_Axis("features", first, 0, len(factor.rows), len(factor.rows)))
                continue
            if factor.expansion == Expansion.LEVELS:
                counts = self.table.axes[first : first + len(factor.rows), LEVEL_COUNT].tolist()
                axes += [_Axis("levels", first + i, 0, count, count) for i, count in enumerate(counts)]
                continue
            scales = self._scales(factor)
            for i, (short, long) in enumerate(scales.T):
                if factor.expansion == Expansion.HARMONICS:
                    rule = 2 * math.ceil(min(_HARMONICS_RULE / short, _LARGEST_RULE)) + 1
                    given = 2 * self.fixed.harmonics + 1 if self.fixed.harmonics else 0
                    axes.append(_Axis("harmonic", first + i, factor.rows[i], rule, given))
                else:
                    axes.append(self._sine_axis(factor, first + i, factor.rows[i], short, long, level))
        return axes

    def _scales(self, factor: Factor) -> Floats:
        """Return a short and a long lengthscale over the points, with shape (2, axes)."""
        scales = [factor.scales(theta) for theta in self.validation_points.thetas]
        return np.quantile(
            scales, [_SHORT, _LONG], axis=0, weights=self.validation_points.weights, method="inverted_cdf"
        )

    def _sine_axis(self, factor: Factor, place: int, column: int, short: float, long: float, level: Level) -> _Axis:
        for_c, for_m = factor.rules
        half_range = self.half_ranges[column]
        fixed = self.fixed
        by_rules = half_width = max(_LEAST_C * half_range, for_c * long)
        if fixed.L or fixed.c:
            half_width = fixed.L[column] if fixed.L else fixed.c[column] * half_range  # type: ignore[index]
        elif level.width:
            # A long tail is mostly flat in the likelihood, and the constant function serves it.
            reach = for_c * min(long, max(_LONGEST_RATIO * short, half_range))
            margin = _FIRST_MARGIN * reach * _MARGIN_GROWTH ** (level.width - 1)
            half_width = max(_LEAST_C * half_range, reach, half_range + margin)
        rule = math.ceil(min(for_m * half_width / short, _LARGEST_RULE))
        given = fixed.m[column] if fixed.m else 0
        compiled = factor.profile != Profile.IN_PYTHON
        return _Axis("sine", place, column, rule, given, half_width, by_rules, compiled)

    def _orders(self, axes: list[_Axis], grid: Ints) -> Ints:
        order = np.zeros((grid.shape[1], len(self.table.axes)), np.int64)
        for axis, indices in zip(axes, grid, strict=True):
            if axis.kind == "features":
                order[np.arange(len(order)), axis.place + indices - 1] = 1
            else:
                order[:, axis.place] = indices
        return order

    def _log_ratios(self, t: int, axes: list[_Axis], half_width: Floats, grid: Ints) -> Floats:
        """Return each function's largest log signal-to-noise ratio at any θ, as a density that L leaves alone."""
        functions = Functions(np.full(grid.shape[1], t), self._orders(axes, grid), half_width)
        pairs = zip(self.validation_points.thetas, self.log_precisions, strict=True)
        ratios = np.max(
            [log_variances(self.table, functions, theta)[0] + precision for theta, precision in pairs], axis=0
        )
        spans = [max(2 * self.half_ranges[a.column], 0.01 * a.half_width) for a in axes if a.kind == "sine"]
        return ratios + math.log(self.table.sizes[t] or 1.0) - np.log(spans).sum()

    def _functions(
        self, t: int, axes: list[_Axis], half_width: Floats, level: Level, cap: int
    ) -> tuple[Ints, Floats, bool]:
        """Return a term's orders, their ratios (infinite for those that must stay), and whether the grid was cut."""
        threshold = level.threshold - (0 if any(axis.kind == "sine" for axis in axes) else math.log(_HARMONICS_RATIO))
        free = np.array([not axis.given for axis in axes], dtype=bool)
        rules = np.array([axis.rule for axis in axes], dtype=np.int64)
        if level.depth:
            rules = np.minimum(rules, _RULES_FLOOR if len(axes) == 1 else 1)
        tops = np.array([axis.given for axis in axes], dtype=np.int64)
        given = math.prod(tops[~free].tolist())
        _require_allowed(given)
        for i in np.flatnonzero(free):
            probes = np.ones((len(axes), len(_PROBES)), np.int64)
            probes[i] = _PROBES
            passing = int(np.sum(self._log_ratios(t, axes, half_width, probes) > threshold))
            tops[i] = max(rules[i], _PROBES[min(passing, len(_PROBES) - 1)] if level.depth else 1)
        cut = False
        while free.any() and math.prod(tops.tolist()) > max(_GRID_FACTOR * cap, given):
            widest = np.argmax(tops * free)
            tops[widest] = tops[widest] * _GRID_SHRINKAGE
            cut = True

        grid = np.indices(tops.tolist()).reshape(len(axes), -1) + 1 if axes else np.empty((0, 1), np.int64)
        leading = np.where(free[:, None], grid, 1)
        ratios = self._log_ratios(t, axes, half_width, leading) if free.any() else np.zeros(given)
        by_rules = np.sum(((leading - 1) / rules[:, None]) ** 2, axis=0) < 1
        ratios[(leading == 1).all(axis=0)] = np.inf
        kept = by_rules | (ratios > threshold)
        grid = grid[:, kept]
        ratios = ratios[kept]
        for i in np.flatnonzero([level.depth and axis.has_constant and not axis.given for axis in axes]):
            constants = grid[:, grid[i] == 1]
            first = ratios[grid[i] == 1]
            constants[i] = 0
            grid = np.hstack([grid, constants])
            ratios = np.concatenate([ratios, first])
        return self._orders(axes, grid), ratios, cut

    def _row(self, t: int, axis: _Axis, basis: Basis) -> dict[str, Any]:
        top = int(basis.functions.order[:, axis.place].max())
        row = {
            "term": self.regression.covariance.terms[t].component,
            "input": self.regression.inputs.names[axis.column],
        }
        if axis.kind == "harmonic":
            return row | {"kind": axis.kind, "m": top // 2, "rules_m": axis.rule // 2}
        half_range = float(self.half_ranges[axis.column]) or axis.half_width
        return row | {
            "kind": axis.kind,
            "m": top,
            "L": float(axis.half_width),
            "c": float(axis.half_width / half_range),
            "rules_m": math.ceil(axis.rule * axis.rule_half_width / axis.half_width - 1e-9),
            "rules_c": float(axis.rule_half_width / half_range),
        }


def _require_allowed(functions: int) -> None:
    if functions > limits.BASIS_FUNCTIONS:
        raise InputError(
            f"The basis would have {functions:,} functions, and the limit is {limits.BASIS_FUNCTIONS:,}. "
            'Lower m, leave it to gp.HSGP(), or use method="statespace" or "vfe".'
        )
