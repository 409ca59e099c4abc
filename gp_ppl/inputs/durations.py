"""Durations such as `7d`, in days."""

import datetime
import re

import numpy as np
import pandas as pd

from gp_ppl.errors import InputError

DAYS = {"y": 365.25, "mo": 365.25 / 12, "w": 7.0, "d": 1.0, "h": 1 / 24, "min": 1 / 1440, "s": 1 / 86400}
NUMBER = r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_DURATION = re.compile(rf"\s*({NUMBER})\s*([A-Za-z]+)\s*")


class Duration(float):
    """A number of days that remembers that it was written as a duration."""

    def __repr__(self) -> str:
        unit = next((unit for unit in ("y", "d", "h") if (self / DAYS[unit]).is_integer()), "d")
        return f"{self / DAYS[unit]!r}".removesuffix(".0") + unit


def is_duration(value: object) -> bool:
    return isinstance(value, str | datetime.timedelta | np.timedelta64)


def as_duration(value: str | datetime.timedelta | np.timedelta64) -> Duration:
    if not isinstance(value, str):
        return Duration(pd.Timedelta(value) / pd.Timedelta(days=1))
    match = _DURATION.fullmatch(value)
    if match is None or match[2].lower() not in DAYS:
        raise InputError(
            f"{value!r} is not a number or a duration. Write a duration as 1y, 3mo, 2w, 7d, 24h, 30min or 10s."
        )
    return Duration(float(match[1]) * DAYS[match[2].lower()])
