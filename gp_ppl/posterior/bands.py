"""Tables that summarise joint draws, with pointwise intervals or a simultaneous band."""

import numpy as np
import pandas as pd

from gp_ppl.arrays import Floats
from gp_ppl.posterior.mixtures import SUMMARY_COLUMNS

DEFAULT_DRAWS = 2000  # They give the ends of a 95% interval to 0.06 sd.


def simultaneous_band(values: Floats, prob: float) -> Floats:
    """Return the (2, points) ends of a band that holds a share `prob` of the (draws, points) curves whole.

    It stretches the pointwise intervals about their medians, so it follows any skew.
    """
    lower, median, upper = np.quantile(values, [(1 - prob) / 2, 0.5, (1 + prob) / 2], axis=0)
    deviations = values - median
    reaches = np.where(deviations > 0, upper - median, lower - median)
    # Differences that rounding alone could make do not count.
    counts = np.abs(reaches) > 1e-10 * np.abs(values).max(initial=0.0)
    furthest = np.divide(deviations, reaches, out=np.zeros_like(values), where=counts).max(axis=1, initial=0.0)
    stretch = max(np.quantile(furthest, prob), 1.0)
    ends = median + stretch * np.array([lower - median, upper - median])
    # No draw leaves the range of a probability or a rate, and neither may the band.
    return np.clip(ends, values.min(axis=0), values.max(axis=0))


def draws_table(values: Floats, index: pd.Index, prob: float, simultaneous: bool = False) -> pd.DataFrame:
    """Summarise (draws, points) values. A `simultaneous` band holds all the points at once."""
    ends = simultaneous_band(values, prob) if simultaneous else np.quantile(values, [(1 - prob) / 2, (1 + prob) / 2], 0)
    return pd.DataFrame(np.column_stack([values.mean(axis=0), values.std(axis=0), *ends]), index, SUMMARY_COLUMNS)
