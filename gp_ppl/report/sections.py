"""A part of a report that a floor above supplies."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import pandas as pd
from matplotlib.figure import Figure


class Section(NamedTuple):
    heading: str
    sentences: Sequence[str]
    plots: Sequence[tuple[str, Callable[..., Figure]]]  # captions, and functions that take `ax`
    table: pd.DataFrame | None = None
    cautions: Sequence[str] = ()
