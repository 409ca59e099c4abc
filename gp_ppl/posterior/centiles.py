"""Tables of centiles, of survival curves and of median times at new points."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from gp_ppl.arrays import Floats, Table
from gp_ppl.errors import InputError, probability
from gp_ppl.posterior.mixing import Mixing
from gp_ppl.posterior.mixtures import SUMMARY_COLUMNS
from gp_ppl.posterior.prediction import Predictor
from gp_ppl.posterior.requests import Request
from gp_ppl.posterior.survival import Conditionals, conditionals, summarised

USUAL_LEVELS = (0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97)  # those of a growth chart


def _require_numbers(fit: Predictor) -> None:
    if fit.specification.likelihood.takes_labels:
        raise InputError('Classes have no centiles. For their probabilities, predict with scale="response".')


def centile_table(fit: Predictor, request: Request, levels: float | Sequence[float], mixing: Mixing) -> pd.DataFrame:
    """Return quantiles of the new observations of a request, with a column for each level."""
    _require_numbers(fit)
    checked = [probability("A level", level) for level in np.ravel(levels).tolist()]
    if not checked:
        raise InputError("levels is empty. Give shares between 0 and 1, such as [0.1, 0.5, 0.9].")
    values = fit.apply(lambda mixture: np.column_stack([*map(mixture.quantile, checked)]), request, mixing)
    return pd.DataFrame(values.reshape(-1, len(checked)), request.labels, checked)


def _by_point(
    fit: Predictor, X_new: Table, per_row: Mapping[str, Table], summary: Callable[[Conditionals], Floats]
) -> tuple[Floats, pd.Index]:
    """Return the rows that `summary` gives for each chunk of points, joined, and the labels of the points."""
    _require_numbers(fit)
    request = fit.request(X_new, True, "response", per_row)
    parts = map(summary, conditionals(fit.draws, request.x, request.per_row))
    return np.vstack([np.empty((0, len(SUMMARY_COLUMNS))), *parts]), request.labels


def survival_table(
    fit: Predictor, X_new: Table, times: ArrayLike, prob: float, per_row: Mapping[str, Table]
) -> pd.DataFrame:
    """Summarise the probability of a value above each time, by point and then by time."""
    given = np.ravel(times)
    if not len(given) or given.dtype.kind not in "iuf" or not np.isfinite(given).all():
        raise InputError("times takes one finite number or more, in the units of y.")

    def curves(part: Conditionals) -> Floats:
        by_time = [summarised(np.exp(part.log_survival(float(time))), prob) for time in given]
        return np.stack(by_time, axis=1).reshape(-1, len(SUMMARY_COLUMNS))

    values, labels = _by_point(fit, X_new, per_row, curves)
    outer = [labels.get_level_values(level).repeat(len(given)) for level in range(labels.nlevels)]
    index = pd.MultiIndex.from_arrays([*outer, np.tile(given, len(labels))], names=[*labels.names, "time"])
    return pd.DataFrame(values, index, list(SUMMARY_COLUMNS))


def quantile_table(
    fit: Predictor, X_new: Table, level: float, prob: float, per_row: Mapping[str, Table]
) -> pd.DataFrame:
    """Summarise the posterior of one quantile of y at each point."""
    values, labels = _by_point(fit, X_new, per_row, lambda part: summarised(part.quantile(level), prob))
    return pd.DataFrame(values, labels, list(SUMMARY_COLUMNS))
