"""One input column: how the user's values map to plain numbers and back."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import tzinfo
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from gp_ppl.arrays import Floats, Ints
from gp_ppl.errors import InputError, warn
from gp_ppl.inputs.frames import describe_row, typed_column
from gp_ppl.inputs.levels import EXACT_INTEGERS, Level, as_text, is_categorical, level_name, nearest_level, spelling_key
from gp_ppl.inputs.rounding import reach_of_rounding

Kind = Literal["numbers", "dates", "durations", "text"]
NEW_LEVEL = "(new level)"
_DAY = pd.Timedelta(days=1).as_unit("s")
_MICROSECOND = pd.Timedelta(microseconds=1).as_unit("us")
_MICROSECONDS = 86_400e6  # in a day
_EPOCH = pd.Timestamp("1970-01-01").as_unit("s")
_NANOSECOND_REACH = 100_000 * _DAY  # a difference in nanoseconds overflows beyond 292 years


def kind_of(column: pd.Series) -> Kind:
    if is_categorical(column):
        return "text"
    return "dates" if column.dtype.kind == "M" else "durations" if column.dtype.kind == "m" else "numbers"


def places_among(codes: Floats, values: Floats) -> Ints:
    """Where each value stands among sorted `codes`, or their number if it is none of them."""
    places = np.minimum(np.searchsorted(codes, values), len(codes) - 1)
    return np.where(codes[places] == values, places, len(codes))


@dataclass(frozen=True)
class Column:
    """Inside the library a number stays as it is, a duration counts in days, and a date in days from `centre`.

    Text is held as its place among the `levels`. Numbers and dates that serve as levels are held as ever.
    """

    name: str
    kind: Kind
    centre: Any  # the middle of the training range: a float, a Timestamp or a Timedelta
    levels: tuple[Level, ...] = ()  # their names, if it holds levels
    codes: tuple[float, ...] = ()  # how each level is held, in rising order
    clock: tzinfo | None = None  # Dates with a zone are read off this zone's wall clock, and held without one.
    is_closed: bool = False  # whether there can be no further levels

    @classmethod
    def of(cls, name: str, column: pd.Series) -> "Column":
        if is_categorical(column):
            names = tuple(column.cat.remove_unused_categories().cat.categories)
            return cls(name, "text", 0.0, names, tuple(map(float, range(len(names)))))
        kind = kind_of(column)
        low = column.min()
        high = column.max()
        if kind != "numbers" and high.as_unit("s") - low.as_unit("s") > _NANOSECOND_REACH:
            low = low.as_unit("us")
            high = high.as_unit("us")
        return cls(name, kind, low + (high - low) / 2)

    def as_levels(self, values: Floats) -> "Column":
        """With a level for each distinct one of the held `values`."""
        if self.levels:
            return self
        codes = np.unique(values)
        names = self.decode(codes).astype(str) if self.in_days else codes
        return replace(self, levels=tuple(map(level_name, names)), codes=tuple(codes.tolist()))

    def closed_on(self, names: Sequence[str]) -> "Column":
        """Return it with these levels too, and with no others allowed in new data."""
        if self.kind == "text":
            levels = tuple(dict.fromkeys([*self.levels, *names]))
            return replace(self, levels=levels, codes=tuple(map(float, range(len(levels)))), is_closed=True)
        numbers = pd.to_numeric(pd.Series(names, dtype=object), errors="coerce").to_numpy(float)
        # A name that this column cannot hold cannot be asked for either.
        codes = np.append(self.codes, [] if self.in_days else numbers[np.isfinite(numbers)])
        return replace(self, levels=(), is_closed=True).as_levels(codes)

    def places(self, values: Floats) -> Ints:
        """Of held values among the levels; one past the last for a level that was not seen."""
        return places_among(np.array(self.codes), values)

    def new_codes(self, count: int, taken: Floats | None = None) -> Floats:
        """How to hold so many levels that were not seen."""
        last = max(self.codes[-1], np.nanmax(taken, initial=-np.inf) if taken is not None else -np.inf)
        return last + max(1.0, 1e-6 * abs(last), 1e-6 * abs(self.middle)) * np.arange(1, count + 1)

    @property
    def in_days(self) -> bool:
        return self.kind in ("dates", "durations")

    @cached_property
    def middle(self) -> float:
        """The centre as it is held. Kernels work with distances from it, which keeps large offsets harmless."""
        return 0.0 if self.kind == "dates" else self.offset

    @cached_property
    def offset(self) -> float:
        """The centre as a user's function sees it. Dates count in days since 1970-01-01 UTC."""
        return float((self._since_epoch if self.kind == "dates" else self.centre) / (_DAY if self.in_days else 1))

    @cached_property
    def _since_epoch(self) -> pd.Timedelta:
        return self.centre.as_unit("us") - _EPOCH.tz_localize("UTC" if self.centre.tz else None)

    def as_given(self, values: Floats) -> Floats:
        """Held values as a user's function sees them. Dates go by way of whole microseconds, and so come out exact."""
        if self.kind != "dates":
            return values
        microseconds = np.round(values * _MICROSECONDS + self.centre.nanosecond / 1000)
        return (microseconds + self._since_epoch // _MICROSECOND) / _MICROSECONDS

    def read(self, column: pd.Series, what: str) -> Floats:
        """New values as they are held. Where a level is missing, the row gets a new level of its own."""
        if self.levels:
            values = self._read_levels(column, what)
            missing = np.isnan(values)
            values[missing] = self.new_codes(int(missing.sum()), values)
            return values
        typed = typed_column(column, what)
        if typed.isna().any():
            where = describe_row(typed, int(typed.isna().to_numpy().argmax()))
            raise InputError(f"{what} is missing in {where}. Drop or fill it.")
        return self.encode(typed)

    def _read_levels(self, column: pd.Series, what: str) -> Floats:
        if self.kind == "text":
            if column.dtype.kind == "f" and (column.abs() > EXACT_INTEGERS).any():
                raise InputError(f"{what} holds floats too large to tell levels apart. Give them as integers or text.")
            return self.encode(column)
        if column.isna().all():
            return np.full(len(column), np.nan)
        if self.in_days or column.dtype.kind in "biuf":
            return self._at_known_levels(self.encode(typed_column(column, what)))
        # A new level may have any name, though the known ones are numbers.
        values = np.array(pd.to_numeric(column.astype(object), errors="coerce"), dtype=float)
        named = ~np.isfinite(values) & column.notna().to_numpy()
        places, names = pd.factorize(column[named].astype(str))
        values[named] = np.nan
        values[named] = self.new_codes(len(names), values)[places]
        return values

    def _at_known_levels(self, values: Floats) -> Floats:
        """Return `values`, with each that is only a rounding error from a level's code set to it."""
        codes = np.array(self.codes)
        nearest = codes[np.searchsorted((codes[1:] + codes[:-1]) / 2, values)]
        is_rounded = (np.abs(values - nearest) <= reach_of_rounding(nearest)) & (np.abs(values - nearest) < 1e-5)
        return np.where(is_rounded, nearest, values)

    def warn_of_new_levels(self, given: pd.Series, values: Floats, role: str, is_fixed: bool) -> None:
        """Warn where a level that was not seen looks like a known one, or has no fixed effect to predict with."""
        new = given[self.places(values) == len(self.codes)]
        for name in map(level_name, new.dropna().unique() if self.is_closed else []):
            if name != NEW_LEVEL:
                raise InputError(
                    f"Column {self.name!r} of {role} holds {name!r}, which is not an area of the graph. Did you mean "
                    f"{nearest_level(name, self.levels)!r}? To predict a further area, fit with it in the graph."
                )
        alike = {spelling_key(level): level for level in self.levels} if len(new) else {}
        for name in map(level_name, new.unique() if is_fixed else new.dropna().unique()):
            twin = alike.get(spelling_key(name))
            if twin is None and not is_fixed:
                continue
            outcome = "The data say nothing of its fixed effect" if is_fixed else "It is predicted as a new level"
            warn(
                f"Column {self.name!r} of {role} holds {name!r}, which is not a level that the model has seen. "
                f"{outcome}. Did you mean {nearest_level(name, self.levels) if twin is None else twin!r}?"
            )
            return

    def encode(self, column: pd.Series) -> Floats:
        if column.empty:
            return np.empty(0)
        if self.kind == "text":
            text = as_text(column).cat
            codes = pd.Index(self.levels, dtype=object).get_indexer(text.categories).astype(float)
            codes[codes < 0] = self.new_codes(int(np.sum(codes < 0)))
            return np.append(codes, np.nan)[text.codes.to_numpy()]
        if kind_of(column) != self.kind:
            raise InputError(
                f"Column {self.name!r} held {self.kind} when the model was built, but now holds "
                f"{kind_of(column)}. Give {self.kind}."
            )
        if self.kind == "dates":
            column = self._from_centre(self._in_training_zone(column))
        return (column / _DAY if self.in_days else column).to_numpy(dtype=np.float64)

    def decode(self, values: Floats) -> pd.Index:
        if self.levels and not self.in_days:
            return pd.Index(np.array([*self.levels, NEW_LEVEL], dtype=object)[self.places(values)], name=self.name)
        if not self.in_days:
            return pd.Index(values, name=self.name)
        durations = pd.TimedeltaIndex(np.round(values * _MICROSECONDS).astype("timedelta64[us]"))
        return pd.Index(self.centre.as_unit("us") + durations if self.kind == "dates" else durations, name=self.name)

    def _from_centre(self, dates: pd.Series) -> pd.Series:
        coarse = dates.dt.as_unit("us") - self.centre.as_unit("us")
        same_unit = dates.dt.unit == self.centre.unit
        return dates - self.centre if same_unit and coarse.abs().max() < _NANOSECOND_REACH else coarse

    def _in_training_zone(self, column: pd.Series) -> pd.Series:
        if (column.dt.tz is None) == (self.centre.tz is None):
            return column
        if self.clock is not None:
            return column.dt.tz_convert(self.clock).dt.tz_localize(None)
        if self.centre.tz is None:
            raise InputError(
                f"Column {self.name!r} had no time zone when the model was built, but now has one. "
                "Remove it with .tz_localize(None)."
            )
        local = column.dt.tz_localize(self.centre.tz, ambiguous="NaT", nonexistent="NaT")
        if local.isna().any():
            raise InputError(
                f"{column[local.isna()].iloc[0]} is skipped or repeated by daylight saving in "
                f"{self.centre.tz}. Give column {self.name!r} with a time zone."
            )
        return local
