"""One input column: how the user's values map to centred numbers and back."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from gp_ppl.arrays import Floats
from gp_ppl.errors import InputError

Kind = Literal["numbers", "dates", "durations"]
_DAY = pd.Timedelta(days=1)
_EPOCH = pd.Timestamp("1970-01-01")


def kind_of(column: pd.Series) -> Kind:
    return "dates" if column.dtype.kind == "M" else "durations" if column.dtype.kind == "m" else "numbers"


@dataclass(frozen=True)
class Column:
    """Inside the library a value is its distance from `centre`, in the user's units or in days."""

    name: str
    kind: Kind
    centre: Any  # the middle of the training range: a float, a Timestamp or a Timedelta

    @classmethod
    def of(cls, name: str, column: pd.Series) -> "Column":
        return cls(name, kind_of(column), column.min() + (column.max() - column.min()) / 2)

    @property
    def in_days(self) -> bool:
        return self.kind != "numbers"

    @cached_property
    def offset(self) -> float:
        """The centre as a plain number. Dates count in days since 1970-01-01 UTC."""
        if self.kind == "dates":
            return float((self.centre - _EPOCH.tz_localize("UTC" if self.centre.tz else None)) / _DAY)
        return float(self.centre / _DAY if self.in_days else self.centre)

    def encode(self, column: pd.Series) -> Floats:
        if column.empty:
            return np.empty(0)
        if kind_of(column) != self.kind:
            raise InputError(
                f"Column {self.name!r} held {self.kind} when the model was built, but now holds "
                f"{kind_of(column)}. Give {self.kind}."
            )
        if self.kind == "dates":
            column = self._in_training_zone(column)
        distance = column - self.centre
        return (distance / _DAY if self.in_days else distance).to_numpy(dtype=np.float64)

    def decode(self, values: Floats) -> pd.Index:
        if self.in_days:
            microseconds = np.round(values * 86_400e6).astype("timedelta64[us]")
            return pd.Index(self.centre + pd.TimedeltaIndex(microseconds), name=self.name)
        return pd.Index(values + self.centre, name=self.name)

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
