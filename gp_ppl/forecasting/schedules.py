"""Find the rule that a series' dates follow, and continue it.

A rule sorts all days into classes, such as the days of the week, and keeps some classes. The rule that describes the
observed dates in the fewest nats wins (Rissanen 1978), so gaps and stray dates need no thresholds of their own.
"""

import math
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import gammaln

from gp_ppl.arrays import Floats, Ints, Mask
from gp_ppl.inputs.durations import DAYS

_HOUR = 3_600_000_000  # Times are held in microseconds.
_DAY = 24 * _HOUR
_LAST_DAY = 2_932_896  # This is the end of the year 9999, counted from 1970.
_MOST_TIMES = 200_000  # The latest so many show the pattern.
_RARE_NATS = 2.0  # An unusual rule pays this, so that a usual one wins where both fit.
_MOST_MISSES = 0.6  # A rule is no pattern if its gaps and strays exceed this share of the dates.
_MOST_SLOTS = 10  # With so many openings for each time that was seen, times of day do not repeat.


class Schedule(NamedTuple):
    following: Callable[[int], pd.DatetimeIndex]  # It gives so many times after the last.
    is_found: bool  # Otherwise it only repeats the usual gap.


class _Days:
    """Days since 1970, with their places in the calendar."""

    def __init__(self, numbers: Ints) -> None:
        self.numbers = numbers
        self.weekday = (numbers + 3) % 7
        self.dates = numbers.astype("datetime64[D]")
        months = self.dates.astype("datetime64[M]")
        self.month = months.astype(np.int64)
        self.first = months.astype("datetime64[D]")
        self.end = (months + np.timedelta64(1, "M")).astype("datetime64[D]")
        self.before = (self.dates - self.first).astype(np.int64)  # It counts the earlier days of the month.
        self.after = (self.end - self.dates).astype(np.int64) - 1

    @cached_property
    def business_before(self) -> Ints:
        return np.where(self.weekday < 5, np.busday_count(self.first, self.dates), 31)

    @cached_property
    def business_after(self) -> Ints:
        return np.where(self.weekday < 5, np.busday_count(self.dates, self.end), 31)


class _Rule(NamedTuple):
    classify: Callable[[_Days], Ints]
    size: int  # The classes run from 0 to below this.
    nats: float = 0.0


class _Choice(NamedTuple):
    nats: float
    kept: Mask  # It has an entry for each class.


def whole_months(days: float) -> int:
    """Return how many months a gap is, or 0 if it is no whole number of them."""
    months = round(days / DAYS["mo"])
    return months if abs(days - months * DAYS["mo"]) <= 2.5 and days != 28 else 0


def on_the_wall(times: pd.DatetimeIndex) -> pd.DatetimeIndex:
    return times.tz_localize(None)


def _log_choose(total: Floats | int, chosen: Floats) -> Floats:
    return gammaln(total + 1) - gammaln(chosen + 1) - gammaln(total - chosen + 1)


def _choose(classes: Ints, seen: Mask, size: int) -> _Choice:
    """Keep the fullest classes: as many as make it shortest to name them, their gaps, and the strays outside them."""
    openings = np.bincount(classes, minlength=size)
    filled = np.bincount(classes[seen], minlength=size)
    order = np.argsort(-filled / np.maximum(openings, 1), kind="stable")[: np.count_nonzero(filled)]
    inside = np.cumsum(openings[order])
    hits = np.cumsum(filled[order])
    count = np.arange(1, len(order) + 1)
    strays = hits[-1] - hits
    nats = _log_choose(size, count) + np.log(count * (count + 1)) * (count < size)
    nats += _log_choose(inside, hits) + _log_choose(len(classes) - inside, strays) + 2 * np.log1p(strays)
    best = int(np.argmin(nats))
    return _Choice(float(nats[best]), np.isin(np.arange(size), order[: best + 1]))


def _day_of_month(usual: int, days: _Days) -> Ints:
    """The last day is a class of its own, unless it stands in for a `usual` 29th or 30th that the month lacks."""
    last = np.where(days.before <= usual, usual, 31) if usual in (28, 29) else 31
    return np.where(days.after == 0, last, days.before)


def _off_weekends(usual: Ints, roll: str, days: _Days) -> Ints:
    """Mark the `usual` days of each month, moved to a neighbouring weekday where they fall on a weekend."""
    months = np.arange(days.month.min() - 1, days.month.max() + 2).astype("datetime64[M]")
    starts = months.astype("datetime64[D]")[:, None]
    due = np.minimum(starts[:-1] + usual.astype("timedelta64[D]"), starts[1:] - np.timedelta64(1, "D"))
    return np.isin(days.numbers, np.busday_offset(due, 0, roll).astype(np.int64)).astype(np.int64)  # type: ignore[call-overload]


def _in_months(stride: int, rule: _Rule, days: _Days) -> Ints:
    return days.month % stride * rule.size + rule.classify(days)


def _open_months(rule: _Rule, day: int, days: _Days) -> Ints:
    return np.where(rule.classify(days) == day, days.month % 12, 12)


def _rules(seen: _Days) -> Iterator[_Rule]:
    gap = int(np.quantile(np.diff(seen.numbers), 0.5, method="lower")) if len(seen.numbers) > 1 else 1
    yield _Rule(lambda days: 0 * days.numbers, 1)
    yield _Rule(lambda days: days.weekday // 5, 2)
    for length in sorted({7, 14, gap}):
        yield _Rule(partial(lambda length, days: days.numbers % length, length), length, _RARE_NATS * (length > 28))
    if gap < 7:
        yield _Rule(lambda days: days.month % 12, 12, _RARE_NATS)
        return
    common = np.argsort(-np.bincount(seen.before), kind="stable")
    usual = common[: 1 + (gap < 20)]
    within_month = [
        _Rule(partial(_day_of_month, int(common[0])), 32),
        _Rule(lambda days: days.before, 32, _RARE_NATS / 2),
        _Rule(lambda days: days.before // 7 * 7 + days.weekday, 35, _RARE_NATS),
        _Rule(lambda days: days.after // 7 * 7 + days.weekday, 35, _RARE_NATS),
        _Rule(lambda days: days.business_before, 32, _RARE_NATS),
        _Rule(lambda days: days.business_after, 32, _RARE_NATS),
        *(
            _Rule(partial(_off_weekends, usual, roll), 2, _RARE_NATS + len(usual) * math.log(32))
            for roll in ("forward", "backward")
        ),
    ]
    for stride in sorted({1, 12, max(round(gap / DAYS["mo"]), 1)}):
        for rule in within_month:
            yield _Rule(partial(_in_months, stride, rule), stride * rule.size, rule.nats)
    # Some months of the year may be closed. Naming the usual day once is shorter than naming it for each month.
    for rule in within_month:
        day = int(np.bincount(rule.classify(seen)).argmax())
        yield _Rule(partial(_open_months, rule, day), 13, rule.nats + math.log(rule.size))


class _OpenDays:
    """The days on which a series is observed."""

    def __init__(self, seen: Ints) -> None:
        span = _Days(np.arange(seen[0], seen[-1] + 1))
        is_seen = np.isin(span.numbers, seen)
        choices = [(rule, _choose(rule.classify(span), is_seen, rule.size)) for rule in _rules(_Days(seen))]
        self._rule, choice = min(choices, key=lambda pair: pair[0].nats + pair[1].nats)
        self._kept = choice.kept
        self.past = self._among(span)
        self.misses = len(np.setxor1d(self.past, seen))
        self._last = int(seen[-1])
        self._spacing = len(is_seen) / len(self.past)

    def _among(self, days: _Days) -> Ints:
        return days.numbers[self._kept[self._rule.classify(days)]]

    def following(self, count: int) -> Ints:
        reach = int(self._spacing * count) + 1
        while True:
            stop = min(self._last + 2 * reach, _LAST_DAY + 1)
            days = self._among(_Days(np.arange(self._last + 1, max(stop, self._last + 2))))
            if len(days) >= count:
                return days[:count]
            if stop > _LAST_DAY:
                raise OverflowError
            reach *= 2


class _OpeningHours:
    """The times of day at which a series is observed, which may differ between the days of the week."""

    def __init__(self, wall: Ints, days: _OpenDays, slots: Ints) -> None:
        self._days = days
        self._slots = slots
        self._last = wall[-1]
        grid = self._grid(days.past)
        grid = grid[(wall[0] <= grid) & (grid <= wall[-1])]
        # A day that is missing altogether says nothing about the hours.
        attended = grid[np.isin(grid // _DAY, wall // _DAY)]
        is_seen = np.isin(attended, wall)
        choices = {
            cycle: _choose(self._classes(attended, cycle), is_seen, cycle * len(slots))
            for cycle in ((1, 7) if len(np.unique(attended // _DAY)) > 7 else (1,))
        }
        self._cycle = min(choices, key=lambda cycle: choices[cycle].nats)
        self._kept = choices[self._cycle].kept
        self.misses = len(np.setxor1d(self._among(grid), wall))

    def _grid(self, days: Ints) -> Ints:
        return (days[:, None] * _DAY + self._slots).ravel()

    def _classes(self, grid: Ints, cycle: int) -> Ints:
        return grid // _DAY % cycle * len(self._slots) + np.searchsorted(self._slots, grid % _DAY)

    def _among(self, grid: Ints) -> Ints:
        return grid[self._kept[self._classes(grid, self._cycle)]]

    def following(self, count: int) -> Ints:
        days = self._days.following(self._cycle * (count // int(self._kept.sum()) + 2))
        today = self._days.past[self._days.past == self._last // _DAY]
        times = self._among(self._grid(np.concatenate([today, days])))
        return times[times > self._last][:count]


def schedule_of(times: pd.DatetimeIndex) -> Schedule:
    """Find the pattern of at least two distinct times that are in order."""
    times = times[-_MOST_TIMES:]
    exact_gap = (times[1:] - times[:-1]).sort_values()[(len(times) - 2) // 2]
    times = times.as_unit("us")  # Microseconds reach further than nanoseconds do.
    wall = np.unique(on_the_wall(times).asi8)
    gap = max(exact_gap // pd.Timedelta(microseconds=1), 1)
    allowed = _MOST_MISSES * len(times)

    def zoned(wall_times: Ints | pd.DatetimeIndex) -> pd.DatetimeIndex:
        dates = pd.DatetimeIndex(np.asarray(wall_times).astype("datetime64[us]"))
        return dates.tz_localize(times.tz, ambiguous=np.ones(len(dates), dtype=bool), nonexistent="shift_forward")

    def evenly(count: int) -> pd.DatetimeIndex:
        return pd.date_range(times[-1], periods=count + 1, freq=pd.Timedelta(gap, "us"), unit="us")[1:]

    # Loggers jitter, so a gap counts as so many even steps if it is within a tenth of one.
    steps = np.diff(times.asi8) / gap
    uneven = np.sum(np.abs(steps - np.round(steps)) > 0.1)
    even_misses = 2 * uneven + np.sum(np.maximum(np.round(steps) - 1, 0))
    even = Schedule(evenly, bool(even_misses <= allowed))
    dates = np.unique(wall // _DAY)
    if gap < 0.9 * _DAY:
        slots = np.unique(wall % _DAY)
        if len(dates) < 2 or len(slots) > len(wall) / 2 or len(slots) * len(dates) > _MOST_SLOTS * len(wall):
            return even
        hours = _OpeningHours(wall, _OpenDays(dates), slots)
        # Steps such as six hours from midnight are set by the clock, even if it has not changed in the record.
        by_the_clock = gap > _HOUR and _DAY % gap == 0 and not slots[0] and hours.misses <= even_misses
        if hours.misses <= allowed and (by_the_clock or hours.misses < even_misses):
            return Schedule(lambda count: zoned(hours.following(count)), True)
        return even
    if not even_misses and _HOUR < gap % _DAY < _DAY - _HOUR and np.ptp(steps) == 0:
        return even
    days = _OpenDays(dates)
    if days.misses <= allowed:
        return Schedule(lambda count: zoned(days.following(count) * _DAY + wall[-1] % _DAY), True)
    if months := whole_months(gap / _DAY):
        last = on_the_wall(times)[-1]
        return Schedule(
            lambda count: zoned(
                pd.DatetimeIndex([last + pd.DateOffset(months=months * (k + 1)) for k in range(count)])
            ),
            False,
        )
    return Schedule(lambda count: zoned(wall[-1] + gap * np.arange(1, count + 1)), even.is_found)
