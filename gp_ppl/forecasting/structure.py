"""The model behind `gp.forecast`: a line, a bending trend, seasons and short-lived departures.

As in Corani, Benavoli and Zaffalon (2021), firm log-normal priors, relative to the spread of the series, let one model
serve short series with no search. They were set on every seventh monthly and quarterly M3 series, from the first.
"""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd

from gp_ppl.forecasting.calendar import Calendar
from gp_ppl.inputs.durations import DAYS
from gp_ppl.kernels.base import Kernel
from gp_ppl.kernels.families.categorical import Categorical
from gp_ppl.kernels.families.features import Linear
from gp_ppl.kernels.families.matern import Matern12, Matern32
from gp_ppl.kernels.families.periodic import Periodic
from gp_ppl.priors.prior import Prior

# Up to here the dense solver is quick, and seasons may drift. Beyond, the model keeps to what a Kalman filter carries.
SHORT_ROWS = 300
_FEW_ROWS = 150  # too few to tell the lengthscales of the trend and the departures, which are then fixed
# The median of each sd, as a share of the series' own, and the sd of its log.
_TREND, _LOCAL, _SEASON, _NOISE = (0.55, 0.8), (0.2, 1.0), (0.17, 1.4), (0.17, 1.3)
_SEASON_SHAPE = (0.7, 0.6)
_LINE = 0.75  # the sd of the line, across one sd of the times
_COUNTED_LINE = 0.3  # the same for the log of a rate, where a line is exponential growth
_TREND_DAYS, _TREND_STEPS = 2.5 * DAYS["y"], 6  # how long a trend keeps its course: a business cycle, or so many steps
_LOCAL_STEPS = 4
_SEASON_CYCLES = 33  # over which a season's shape is forgotten


def _around(median: float, log_sd: float, unit: float = 1.0) -> Prior:
    return Prior("LogNormal", mu=round(math.log(median * unit), 9), sigma=log_sd)


def noise_prior(spread: float) -> Prior:
    return _around(*_NOISE, spread)


def series_kernel(
    X: pd.DataFrame, calendar: Calendar, seasons: Mapping[str, float], spread: float, counted: bool
) -> Kernel:
    """X holds the times, then any covariates. `spread` is the sd of the series on the scale that is modelled."""
    short, time = len(X) <= SHORT_ROWS, None if X.shape[1] == 1 else X.columns[0]
    course = min(_TREND_DAYS if calendar.dated else calendar.span / 4, calendar.span / 2)
    line = (_COUNTED_LINE if counted else _LINE) * spread * math.sqrt(12) / calendar.span
    course, memory = max(course, _TREND_STEPS * calendar.step), _LOCAL_STEPS * calendar.step
    scales = (course, memory) if len(X) <= _FEW_ROWS else (_around(course, 0.7), _around(memory, 1.0))
    terms = [
        Linear(line, columns=time, name="line"),
        Matern32(scales[0], _around(*_TREND, spread), columns=time, name="trend"),
        Matern12(scales[1], _around(*_LOCAL, spread), columns=time, name="local"),
    ]
    for name, period in seasons.items():
        cycle = Periodic(_around(*_SEASON_SHAPE), _around(*_SEASON, spread), period=period, columns=time, name=name)
        terms.append(cycle * Matern12(_SEASON_CYCLES * period, columns=time) if short else cycle)
    for place, (name, values) in enumerate(X.iloc[:, 1:].items()):
        label = f"covariate{place + 1}" if "/" in name or name in ("line", "trend", "local", "mean", *seasons) else name
        if values.dtype.kind not in "biuf":
            terms.append(Categorical(amplitude=spread, columns=name, name=label))
        elif (size := float(np.std(values.astype(float)))) > 0:
            terms.append(Linear(2 * spread / size, columns=name, name=label))
    return sum(terms[1:], terms[0])
