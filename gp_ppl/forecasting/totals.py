"""Totals of a series over its horizon, from whole future paths."""

import numpy as np
import pandas as pd

from gp_ppl.errors import InputError, unknown_name
from gp_ppl.forecasting.average import Average
from gp_ppl.forecasting.schedules import on_the_wall

PERIODS = {"day": "D", "week": "W", "month": "M", "quarter": "Q", "year": "Y"}
PATHS = 4000  # The ends of a 95% interval are then good to about 0.04 sd.
_CHUNK_VALUES = 2**22


def _periods(times: pd.Index, per: str | None) -> pd.Index:
    if per is None:
        return pd.Index(["total"] * len(times), name="period")
    if not isinstance(per, str) or per not in PERIODS:
        raise unknown_name("period", per, PERIODS)
    if not isinstance(times, pd.DatetimeIndex):
        raise InputError(f"per is {per!r}, but the times are numbers, not dates. Leave it out, or add up the paths.")
    return on_the_wall(times).to_period(PERIODS[per]).rename(per)


def totals(average: Average, future: pd.DataFrame, means: pd.Series, per: str | None, prob: float) -> pd.DataFrame:
    """Summarise the sum over each period. Its mean is the sum of the `means`, which have no Monte Carlo error."""
    periods = _periods(means.index, per)
    starts = np.flatnonzero(~periods.duplicated())
    fit = average.posteriors[0]
    rng = np.random.default_rng(fit.draws.run.seed)
    batch = int(np.clip(_CHUNK_VALUES // (len(future) + len(fit.data)), 1, PATHS))
    batches = (average.paths(future, batch, rng) for _ in range(0, PATHS, batch))
    sums = np.vstack([np.add.reduceat(paths, starts, axis=1) for paths in batches])
    median, lower, upper = np.quantile(sums, [0.5, (1 - prob) / 2, (1 + prob) / 2], axis=0, method="inverted_cdf")
    columns = {"mean": np.add.reduceat(means.to_numpy(), starts), "median": median, "lower": lower, "upper": upper}
    return pd.DataFrame(columns | {"steps": np.diff(starts, append=len(periods))}, periods[starts])
