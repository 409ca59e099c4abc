"""Any continuous family, where some values are only known to lie within limits, or were seen only after a late entry.

A row gives the probability of its limits, or the density of its value, over the probability of lasting until its entry.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from types import ModuleType
from typing import NamedTuple

import numpy as np

from gp_ppl.arrays import Floats, Ints, Mask
from gp_ppl.errors import InputError
from gp_ppl.inputs.dataset import Dataset, require
from gp_ppl.inputs.labels import CENSORING_FORMS, INTERVAL, LEFT, RIGHT
from gp_ppl.likelihoods.base import LikelihoodFamily, Rows, Scores, Tensor
from gp_ppl.likelihoods.censored import Censored, check_sides
from gp_ppl.likelihoods.wrapper import RowWrapper, unnamed_variable

_DEFAULTS = {"censored": 0.0, "y_upper": np.inf, "entry": -np.inf}
_STEP = 0.01  # of a second difference, as a share of the width of a measured row's likelihood
_LEAST_INFORMATION = 1e-8  # as a share of a measured row's
_NARROWEST = 1e-15  # An interval keeps at least this share of the tail that it lies in.


def with_limits(family: LikelihoodFamily, given: Collection[str]) -> LikelihoodFamily:
    """Return the family such that it takes any censoring and late entry among the `given` row data."""
    if family.discrete or all(name in family.row_data or name not in given for name in _DEFAULTS):
        return family
    return Limited(family, {name: value for name, value in _DEFAULTS.items() if name in given or name == "censored"})


class _Rows(NamedTuple):
    """The arguments of the inner family at some rows."""

    f: Rows
    parameters: Rows
    per_row: Floats


class _Limits(NamedTuple):
    """Where the value of each row lies. Both ends are y if it was measured, and an open end is infinite."""

    lower: Floats
    upper: Floats
    measured: Mask
    between: Mask  # whether both ends are finite, and differ
    late: Mask
    entry: Floats

    @property
    def one_sided(self) -> Mask:
        return ~(self.measured | self.between)

    @property
    def sides(self) -> Floats:
        """Which tail a row with one open end lies in."""
        return np.where(np.isinf(self.upper), RIGHT, LEFT)


def _take(values: Floats, rows: Mask) -> Floats:
    """Return some rows of an array that has them along its last axis, or that is the same for all."""
    return values[..., rows] if not rows.all() and np.shape(values)[-1:] == rows.shape else values


def _add(total: Floats, rows: Mask, values: Floats) -> None:
    total[..., slice(None) if rows.all() else rows] += values


def _flat(scores: Scores) -> list[Floats]:
    return [*scores.by_f, *scores.by_parameters]


class Limited(RowWrapper):
    """`censored` says on which side of y the value lies, or that it lies between y and `y_upper`."""

    def __init__(self, inner: LikelihoodFamily, own: dict[str, float]) -> None:
        super().__init__(inner, own)
        vars(self)["log_concave"] = inner.log_concave and "entry" not in own

    @property
    def optional_row_data(self) -> Collection[str]:
        return {*self.inner.optional_row_data, *self.own.keys() - {"censored"}}

    def check_per_row(self, per_row: Floats, rows: Ints) -> None:
        super().check_per_row(per_row, rows)
        codes = self.field(per_row, "censored")
        require(codes, rows, np.isin(codes, (LEFT, 0, RIGHT, INTERVAL)), "censored", CENSORING_FORMS)

    def check(self, data: Dataset) -> None:
        self.inner.check(data)
        codes, upper, entry = (data.extras.get(name, np.full(len(data), value)) for name, value in _DEFAULTS.items())
        is_interval = codes == INTERVAL
        require(data.y, data.rows, ~is_interval | np.isfinite(upper), "y", "It starts an interval. Give its y_upper")
        swapped = "An interval runs from y up to y_upper, which must be larger. Are its ends swapped?"
        require(upper, data.rows, ~is_interval | (upper > data.y), "y_upper", f"{swapped} If equal, it is measured")
        require(entry, data.rows, entry < data.y, "entry", "A row is seen only after its entry, so y must be later")

    def check_training(self, data: Dataset) -> None:
        codes = data.extras.get("censored", np.zeros(len(data)))
        sides = np.where(codes == INTERVAL, 0.0, codes)
        if not isinstance(self.plain, Censored):  # That one checks them itself.
            check_sides(data.y, sides)
        self.inner.check_training(replace(data, extras=data.extras | {"censored": sides}))

    def _optional(self, per_row: Floats, name: str) -> Floats:
        return self.field(per_row, name) if name in self.own else np.full(len(per_row), _DEFAULTS[name])

    def _late(self, per_row: Floats) -> Mask:
        """Return whether a row could have been missed. Behind a link, no value lies below zero."""
        return self._optional(per_row, "entry") > (-np.inf if self.link == "identity" else 0.0)

    def _limits(self, y: Floats, per_row: Floats) -> _Limits:
        codes = self.field(per_row, "censored")
        entry = self._optional(per_row, "entry")
        late = self._late(per_row)
        lower = np.where(codes == LEFT, np.where(late, entry, -np.inf), y)
        upper = np.where(codes == RIGHT, np.inf, np.where(codes == INTERVAL, self._optional(per_row, "y_upper"), y))
        return _Limits(lower, upper, codes == 0, (codes == INTERVAL) | ((codes == LEFT) & late), late, entry)

    def _at(self, rows: Mask, f: Rows, parameters: Rows, per_row: Floats) -> _Rows:
        taken = ([_take(values, rows) for values in group] for group in (f, parameters))
        return _Rows(next(taken), next(taken), self.inner_rows(per_row[rows]))

    def _middle(self, y: Floats, per_row: Floats) -> Floats:
        """Return y, or the middle of its interval."""
        is_interval = self.field(per_row, "censored") == INTERVAL
        return np.where(is_interval, (y + self._optional(per_row, "y_upper")) / 2, y)

    def working(self, y: Floats, per_row: Floats) -> list[Floats]:
        return self.inner.working(self._middle(y, per_row), self.inner_rows(per_row))

    def sharpest_at(self, y: Floats, parameters: Rows, per_row: Floats) -> Floats:
        return self.inner.sharpest_at(self._middle(y, per_row), parameters, self.inner_rows(per_row))

    def observed(self, y: Floats, per_row: Floats) -> Floats:
        return super().observed(self._middle(y, per_row), per_row)

    def _interval(self, lower: Floats, upper: Floats, at: _Rows) -> tuple[Floats, Floats, Floats, Floats, Floats]:
        """Write an interval as a tail less a smaller one, on the side where the two do not cancel.

        Returns the side, the limit of the larger tail and of the smaller, the log of the larger, and their log ratio.
        """
        is_above = self.inner.log_tail(lower, np.array(RIGHT), *at) < np.log(0.5)
        side = np.where(is_above, RIGHT, LEFT)
        near = np.where(is_above, lower, upper)
        far = np.where(is_above, upper, lower)
        larger = self.inner.log_tail(near, side, *at)
        return side, near, far, larger, np.minimum(self.inner.log_tail(far, side, *at) - larger, -_NARROWEST)

    def _terms(
        self, y: Floats, f: Rows, parameters: Rows, per_row: Floats, slopes: bool
    ) -> Iterator[tuple[Mask, list[Floats]]]:
        """Yield sets of rows, each with what it adds to the log density, or with `slopes` to every score."""
        limits = self._limits(y, per_row)

        def tail(limit: Floats, side: Floats, at: _Rows) -> list[Floats]:
            return (
                _flat(self.inner.tail_scores(limit, side, *at)) if slopes else [self.inner.log_tail(limit, side, *at)]
            )

        if (rows := limits.measured).any():
            arguments = (_take(y, rows), *self._at(rows, f, parameters, per_row))
            yield rows, _flat(self.inner.scores(*arguments)) if slopes else [self.inner.log_density(*arguments)]
        if (rows := limits.one_sided).any():
            yield rows, tail(_take(y, rows), _take(limits.sides, rows), self._at(rows, f, parameters, per_row))
        if (rows := limits.between).any():
            at = self._at(rows, f, parameters, per_row)
            side, near, far, larger, log_ratio = self._interval(
                _take(limits.lower, rows), _take(limits.upper, rows), at
            )
            share = -np.expm1(log_ratio)
            if slopes:
                pairs = zip(tail(near, side, at), tail(far, side, at), strict=True)
                yield rows, [(of_near - np.exp(log_ratio) * of_far) / share for of_near, of_far in pairs]
            else:
                yield rows, [larger + np.log(share)]
        if (rows := limits.late).any():
            survived = tail(limits.entry[rows], np.array(RIGHT), self._at(rows, f, parameters, per_row))
            yield rows, [-values for values in survived]

    def _summed(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats, slopes: bool) -> Floats:
        shape = np.broadcast_shapes(*map(np.shape, (y, *f, *parameters, per_row)))
        totals = np.zeros((len(f) + len(parameters) if slopes else 1, *shape))
        for rows, terms in self._terms(y, f, parameters, per_row, slopes):
            for total, term in zip(totals, terms, strict=True):
                _add(total, rows, term)
        return totals

    def log_density(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Floats:
        return self._summed(y, f, parameters, per_row, slopes=False)[0]

    def scores(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Scores:
        totals = list(self._summed(y, f, parameters, per_row, slopes=True))
        return Scores(totals[: len(f)], totals[len(f) :])

    def information(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> list[Floats]:
        shape = np.broadcast_shapes(*map(np.shape, (y, *f, *parameters, per_row)))
        inner = self.inner.information(self._middle(y, per_row), f, parameters, self.inner_rows(per_row))
        information = [np.array(np.broadcast_to(each, shape)) for each in inner]
        rows = (self.field(per_row, "censored") != 0) | self._late(per_row)
        if rows.any():
            at = self._at(rows, f, parameters, per_row)._replace(per_row=per_row[rows])
            for total, curvature in zip(information, self._curvatures(_take(y, rows), at), strict=True):
                total[..., slice(None) if rows.all() else rows] = curvature
        return information

    def _curvatures(self, y: Floats, at: _Rows) -> Iterator[Floats]:
        """Yield the curvature by each GP; or where a tail bends less, that of a normal tail of its slope and size."""
        f, parameters, per_row = at
        peak = [self.sharpest_at(y, parameters, per_row), *f[1:]]
        measured = self.inner.information(self._middle(y, per_row), peak, parameters, self.inner_rows(per_row))
        is_censored = self.field(per_row, "censored") != 0
        here = self.log_density(y, *at)
        for gp, reference in enumerate(measured):
            has_units = gp == 0 and self.link == "identity"
            step = _STEP / np.sqrt(reference if has_units else np.maximum(reference, 1.0))
            down, up = (
                self.log_density(y, [*f[:gp], f[gp] + sign * step, *f[gp + 1 :]], parameters, per_row)
                for sign in (-1, 1)
            )
            slope = (up - down) / (2 * step)
            secant = is_censored * slope * (slope / (1 + 2 * np.abs(here)))
            yield np.maximum(np.maximum((2 * here - up - down) / step**2, secant), _LEAST_INFORMATION * reference)

    def _log_reached(self, f: Rows, parameters: Rows, per_row: Floats) -> Floats:
        """Return the log probability of lasting until the entry."""
        reached = np.zeros(np.broadcast_shapes(*map(np.shape, (*f, *parameters, per_row))))
        if (rows := self._late(per_row)).any():
            entry = self.field(per_row, "entry")[rows]
            _add(reached, rows, self.inner.log_tail(entry, np.array(RIGHT), *self._at(rows, f, parameters, per_row)))
        return reached

    def log_tail(self, y: Floats, side: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Floats:
        if self._late(per_row).any():
            return super().log_tail(y, side, f, parameters, per_row)
        return self.inner.log_tail(y, side, f, parameters, self.inner_rows(per_row))

    def cdf(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Floats:
        if not self._late(per_row).any():
            return self.inner.cdf(y, f, parameters, self.inner_rows(per_row))
        lasting = self.inner.log_tail(y, np.array(RIGHT), f, parameters, self.inner_rows(per_row))
        return -np.expm1(np.minimum(lasting - self._log_reached(f, parameters, per_row), 0.0))

    def quantile(self, level: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Floats:
        if not self._late(per_row).any():
            return self.inner.quantile(level, f, parameters, self.inner_rows(per_row))
        overall = -np.expm1(np.log1p(-level) + self._log_reached(f, parameters, per_row))
        values = self.inner.quantile(np.minimum(overall, 1 - _NARROWEST), f, parameters, self.inner_rows(per_row))
        return np.maximum(values, self.field(per_row, "entry"))

    def random(self, f: Rows, parameters: Rows, per_row: Floats, rng: np.random.Generator) -> Floats:
        if self._late(per_row).any():
            return super().random(f, parameters, per_row, rng)
        return self.inner.random(f, parameters, self.inner_rows(per_row), rng)

    def moments(self, f: Rows, parameters: Rows, per_row: Floats) -> tuple[Floats, Floats]:
        if self._late(per_row).any():
            raise InputError("After an entry only quantiles are predicted. Use Fit.centiles or Fit.survival.")
        return self.inner.moments(f, parameters, self.inner_rows(per_row))

    def probability_range(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> tuple[Floats, Floats]:
        codes = self.field(per_row, "censored")
        up_to = self.cdf(y, f, parameters, per_row)
        below = np.where(codes == LEFT, 0.0, up_to)
        if (at_atom := (codes == 0) & np.isin(y, self.atoms)).any():
            below = np.maximum(below - np.where(at_atom, np.exp(self.log_density(y, f, parameters, per_row)), 0.0), 0.0)
        if (codes == INTERVAL).any():
            ends = np.where(codes == INTERVAL, self.field(per_row, "y_upper"), y)
            up_to = self.cdf(ends, f, parameters, per_row)
        return below, np.where(codes == RIGHT, 1.0, up_to)

    def in_pymc(
        self, pm: ModuleType, f: Sequence[Tensor], parameters: Tensor, per_row: Floats, y: Floats
    ) -> tuple[Callable[..., Tensor], dict[str, object]]:
        import pytensor.tensor as pt

        limits = self._limits(y, per_row)

        def variable(f: Sequence[Tensor], parameters: Tensor, rows: Ints | slice = slice(None)) -> Tensor:
            own = [values[rows] for values in f]
            return unnamed_variable(self.inner, pm, own, parameters, self.inner_rows(per_row[rows]), y[rows])

        # Each formula sees its own rows alone, since PyTensor also differentiates the branches that are not taken.
        def log_density(value: Tensor, f: Sequence[Tensor], parameters: Tensor) -> Tensor:
            def below(limit: Floats, rows: Ints) -> Tensor:
                return pm.logcdf(variable(f, parameters, rows), limit[rows])

            def between(rows: Ints) -> Tensor:
                up_to = below(limits.upper, rows)
                return up_to + pt.log1mexp(below(limits.lower, rows) - up_to)

            terms: list[tuple[Mask, Callable[[Ints], Tensor]]] = [
                (limits.measured, lambda rows: pm.logp(variable(f, parameters, rows), value[rows])),
                (np.isinf(limits.lower), lambda rows: below(y, rows)),
                (np.isinf(limits.upper), lambda rows: pt.log1mexp(below(y, rows))),
                (limits.between, between),
                (limits.late, lambda rows: -pt.log1mexp(below(limits.entry, rows))),
            ]
            total = pt.zeros(len(y))
            for mask, term in terms:
                if len(rows := np.flatnonzero(mask)):
                    total = pt.inc_subtensor(total[rows], term(rows))
            return total

        return self.custom_distribution(pm, log_density, variable, f, parameters)
