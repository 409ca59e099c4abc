"""One input column: how the user's values map to plain numbers and back."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from gp_ppl.arrays import Floats
from gp_ppl.errors import InputError

Kind = Literal["numbers", "dates", "durations"]
_DAY, _MICROSECOND = pd.Timedelta(days=1).as_unit("s"), pd.Timedelta(microseconds=1).as_unit("us")
_MICROSECONDS = 86_400e6  # in a day
_EPOCH = pd.Timestamp("1970-01-01").as_unit("s")
_NANOSECOND_REACH = 100_000 * _DAY  # a difference in nanoseconds overflows beyond 292 years


def kind_of(column: pd.Series) -> Kind:
    return "dates" if column.dtype.kind == "M" else "durations" if column.dtype.kind == "m" else "numbers"


@dataclass(frozen=True)
class Column:
    """Inside the library a number stays as it is, a duration counts in days, and a date in days from `centre`."""

    name: str
    kind: Kind
    centre: Any  # the middle of the training range: a float, a Timestamp or a Timedelta

    @classmethod
    def of(cls, name: str, column: pd.Series) -> "Column":
        kind, low, high = kind_of(column), column.min(), column.max()
        if kind != "numbers" and high.as_unit("s") - low.as_unit("s") > _NANOSECOND_REACH:
            low, high = low.as_unit("us"), high.as_unit("us")
        return cls(name, kind, low + (high - low) / 2)

    @property
    def in_days(self) -> bool:
        return self.kind != "numbers"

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

    def encode(self, column: pd.Series) -> Floats:
        if column.empty:
            return np.empty(0)
        if kind_of(column) != self.kind:
            raise InputError(
                f"Column {self.name!r} held {self.kind} when the model was built, but now holds "
                f"{kind_of(column)}. Give {self.kind}."
            )
        if self.kind == "dates":
            column = self._from_centre(self._in_training_zone(column))
        return (column / _DAY if self.in_days else column).to_numpy(dtype=np.float64)

    def decode(self, values: Floats) -> pd.Index:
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
