"""Which question a comparison answers, and so which score ranks it."""

from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta
from typing import TypeAlias, cast

import numpy as np

from gp_ppl.errors import InputError, unknown_name
from gp_ppl.inference.reweighting import validate_by_reweighting
from gp_ppl.inference.validation import CrossValidation, cross_validate
from gp_ppl.inputs.dataset import Dataset
from gp_ppl.inputs.durations import DAYS, Duration
from gp_ppl.inputs.folds import Folds, KFold, LeaveFutureOut
from gp_ppl.planning.methods.base import Method
from gp_ppl.posterior.draws import Draws
from gp_ppl.refusals import Feature

Horizon: TypeAlias = float | str | timedelta | np.timedelta64 | None
_MOST_FORECASTS = 5
_LEAST_SERIES = 12  # distinct times, below which there is too little to forecast from
_UNITS = {"y": "year", "mo": "month", "w": "week", "d": "day", "h": "hour", "min": "minute", "s": "second"}
_COUNTS = {"y": (1, 2, 5, 10, 20, 50, 100), "mo": (1, 2, 3, 6), "w": (1, 2), "d": (1, 2), "h": (1, 6), "min": (1, 10)}
_ROUND_HORIZONS = [count * DAYS[unit] for unit, counts in _COUNTS.items() for count in counts]
_QUESTIONS = {
    "loo": "Which model best fills in a missing observation?",
    "evidence": "Which model most probably generated the data?",
    "likelihood": "Which model fits the data most closely?",
}


@dataclass(frozen=True)
class Question:
    score: str  # "loo", "evidence", "likelihood" or "folds"
    words: str = ""
    folds: Folds | None = None
    may_turn: bool = False  # to blocked folds, if the evidence contradicts LOO
    reweighted: bool = True  # where it can be; otherwise every fold is refitted

    def validate(self, draws: Draws, method: Method | None, progress: bool) -> CrossValidation | None:
        """None without folds, or for a model with more in it than a refit would know of."""
        if self.folds is None or "loo" in draws.run.refusals:
            return None
        if self.reweighted:
            return validate_by_reweighting(draws, method, self.folds, draws.run.seed, progress)
        return cross_validate(draws.specification, method, self.folds, draws.run.seed, None, progress)


def question_of(rank_by: str | Folds, horizon: Horizon, data: Dataset) -> Question:
    if horizon is not None and not (isinstance(rank_by, str) and rank_by == "auto"):
        raise InputError(f"horizon ranks by forecasts, but rank_by is {rank_by!r}. Give one of the two.")
    if isinstance(rank_by, Folds):
        return _by_folds(rank_by, data)
    if not isinstance(rank_by, str) or rank_by not in ("auto", *_QUESTIONS):
        raise unknown_name("rank_by", rank_by, ["auto", *_QUESTIONS, "gp.KFold()", "gp.LeaveFutureOut()"])
    if rank_by != "auto":
        return Question(rank_by, _QUESTIONS[rank_by])
    if horizon is not None:
        return _by_folds(_forecasts(horizon, data), data)
    if (usual := default_horizon(data)) is not None:
        with suppress(InputError):  # the times are too bunched to leave rows to forecast from
            return _by_folds(_forecasts(usual, data), data)
    return Question("loo", _QUESTIONS["loo"], may_turn=data.allows(Feature.FOLDS))


def blocked_question(data: Dataset) -> Question:
    folds = KFold(blocked=True)
    return Question("folds", _by_folds(folds, data).words, folds)


def _measured(data: Dataset) -> list[int]:
    """The columns that are not levels."""
    return [i for i, column in enumerate(data.inputs.columns) if not column.levels]


def default_horizon(data: Dataset) -> Duration | None:
    """Where the one input is a date: a round length, up to an eighth of the record and at least one step."""
    measured = _measured(data)
    if not data.allows(Feature.FOLDS) or [data.inputs.columns[i].kind for i in measured] != ["dates"]:
        return None
    times = np.unique(data.x[measured[0]])
    if len(times) < _LEAST_SERIES:
        return None
    longest = float(np.ptp(times)) / 8
    step = float(np.median(np.diff(times)))
    return Duration(max((days for days in _ROUND_HORIZONS if 0.9 * step <= days <= longest), default=longest))


def _forecasts(horizon: float | str | timedelta | np.timedelta64, data: Dataset) -> LeaveFutureOut:
    """Along the first date, or else the first input: as many as leave half of the record to start from."""
    column = max(_measured(data) or [0], key=lambda i: data.inputs.columns[i].in_days)
    length = length_of(LeaveFutureOut(horizon))
    count = int(np.clip(np.ptp(data.x[column]) / 2 / length, 1, _MOST_FORECASTS))
    return LeaveFutureOut(horizon, count, column=column)


def length_of(folds: LeaveFutureOut) -> float:
    return float(cast(float, folds.horizon))  # a duration is in days by now


def in_words(days: float) -> str:
    whole = (unit for unit in _UNITS if days / DAYS[unit] > 0.999 and round(days / DAYS[unit], 6).is_integer())
    unit = next(whole, None) or next((unit for unit in ("y", "d", "h", "min") if days >= DAYS[unit]), "s")
    count = f"{days / DAYS[unit]:.4g}"
    return f"{count} {_UNITS[unit]}{'' if count == '1' else 's'}"


def _by_folds(folds: Folds, data: Dataset) -> Question:
    folds.splits(data)  # so that folds that cannot be made stop the comparison before any sampling
    if isinstance(folds, LeaveFutureOut):
        column = data.inputs.columns[data.inputs.position(folds.column)]
        length = length_of(folds)
        reach = f"{in_words(length)} ahead" if column.in_days else f"{length:g} ahead in {column.name}"
        return Question("folds", f"Which model forecasts best, up to {reach}?", folds)
    regions = getattr(folds, "blocked", False)
    groups = getattr(folds, "groups", None) is not None
    unseen = "a region" if regions else "a group" if groups else "rows"
    return Question("folds", f"Which model best predicts {unseen} that it has not seen?", folds, reweighted=False)
