"""The prediction of least expected loss."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gp_ppl.arrays import Floats
from gp_ppl.errors import InputError, probability, unknown_name
from gp_ppl.posterior.mixtures import Mixture

Loss = str | Callable[[Floats, Floats], Any]
SAMPLES = 2000
_CANDIDATES = 33
_ROUNDS = 4


def rule_for(loss: Loss, quantile: float | None) -> Callable[[Mixture], Floats]:
    if quantile is not None and loss != "quantile":
        raise InputError('quantile belongs to loss="quantile". Drop it, or choose that loss.')
    if callable(loss):
        return lambda mixture: _minimise(loss, mixture.sample(SAMPLES))
    if loss == "squared":
        return lambda mixture: mixture.moments().mean
    if loss not in ("absolute", "quantile"):
        raise unknown_name("loss", loss, ["squared", "absolute", "quantile"])
    level = 0.5 if loss == "absolute" else probability("quantile", quantile)
    return lambda mixture: mixture.quantile(level)


def _minimise(loss: Callable[[Floats, Floats], Any], outcomes: Floats) -> Floats:
    """Search a grid of the outcomes' quantiles, and then finer ones, since the loss need not be convex or smooth."""
    points = np.arange(outcomes.shape[1])
    # Quantiles are outcomes themselves, which a loss on classes or counts needs.
    candidates = np.quantile(outcomes, np.linspace(0, 1, _CANDIDATES), axis=0, method="nearest")
    best = candidates[0]
    least = np.full(len(points), np.inf)
    for _ in range(_ROUNDS):
        risks = np.array([_risk(loss, outcomes, candidate) for candidate in candidates])
        place = risks.argmin(axis=0)
        better = risks[place, points] < least
        best = np.where(better, candidates[place, points], best)
        least = np.minimum(risks[place, points], least)
        lower = np.where(candidates < best, candidates, -np.inf).max(axis=0)
        upper = np.where(candidates > best, candidates, np.inf).min(axis=0)
        lower, upper = (np.where(np.isfinite(end), end, best) for end in (lower, upper))
        candidates = np.linspace(lower, upper, _CANDIDATES // 2)
    return best


def _risk(loss: Callable[[Floats, Floats], Any], outcomes: Floats, prediction: Floats) -> Floats:
    advice = "loss(outcome, prediction) must work element by element on NumPy arrays (use np.where for if)"
    try:
        losses = np.asarray(loss(outcomes, np.broadcast_to(prediction, outcomes.shape)), dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{advice}, but raised: {error}") from error
    if losses.shape != outcomes.shape or np.isnan(losses).any():
        raise InputError(f"{advice}, and return a number for each.")
    return losses.mean(axis=0)
