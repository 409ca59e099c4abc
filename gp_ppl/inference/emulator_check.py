"""Checking an emulator at its draws, and correcting them, by exact values."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from gp_ppl import compat
from gp_ppl.arrays import Floats, evenly_spaced
from gp_ppl.inference import nuts
from gp_ppl.inference.emulation import AIM, MODEST, Emulation, spread, worst
from gp_ppl.planning.modes import outer_draws
from gp_ppl.posterior.approximation import SPREAD_TOLERANCE

_CHECKED_DRAWS = 64
_LEAST_EFFICIENCY, _LARGEST_PARETO_K = 0.15, 0.7
_LEAST_CHAIN_WEIGHT = 0.3  # of an equal share
_MOST_OVERSAMPLING = 4
_RIPPLE_DRAWS, _LARGEST_RATIO = 600, 5.0  # at most, for a modest error; and the largest weight among them


class Verdict(NamedTuple):
    """How the emulator compared with exact values at its draws."""

    error: float  # the sd of the difference
    log_ratio: float  # of the exact normalising constant to the emulator's
    log_ratio_se: float
    shift: float = 0.0  # the most that it moves a posterior mean, in sds
    efficiency: float = 1.0  # of the importance weights
    corrected: bool = False
    sound: bool = True


def check(emulation: Emulation, chains: nuts.Chains) -> Verdict | None:
    """At some of the draws, the tails among them. None if they all have to be corrected."""
    chosen, weights = outer_draws(chains.flat, _CHECKED_DRAWS // (2 if emulation.is_dear else 1))
    errors = _checked_errors(emulation, chains.flat[chosen])
    if (error := spread(errors, weights)) <= SPREAD_TOLERANCE:
        return Verdict(error, float(special.logsumexp(errors, b=weights)), error / math.sqrt(len(chosen)), error)
    if error > MODEST:
        return None
    # That sd bounds the shift of any mean, but an error that is mostly ripple comes nowhere near its bound.
    points = chains.flat[
        evenly_spaced(len(chains.flat), max(round(_RIPPLE_DRAWS * (error / MODEST) ** 2), _RIPPLE_DRAWS // 3))
    ]
    errors = _checked_errors(emulation, points)
    ratios = len(errors) * special.softmax(errors)
    scores = special.ndtri((points.argsort(axis=0).argsort(axis=0) + 0.5) / len(points))  # heavy tails aside
    moments = np.hstack([scores, (scores**2 - 1) / 2])  # whose means shift with each mean and each log sd
    effects = (ratios - 1)[:, None] * moments
    shift = float(np.max(np.abs(effects.mean(axis=0)) + 2 * effects.std(axis=0) / math.sqrt(len(errors))))
    if errors.std() > MODEST or shift > AIM or ratios.max() > _LARGEST_RATIO:
        return None
    log_ratio = float(special.logsumexp(errors, b=1 / len(errors)))
    return Verdict(float(errors.std()), log_ratio, ratios.std() / math.sqrt(len(errors)), shift)


def _checked_errors(emulation: Emulation, points: Floats) -> Floats:
    errors = np.nan_to_num(emulation.errors(points, "Checking the emulator"), nan=-1e9, neginf=-1e9)
    emulation.suspects = points[worst(errors - np.median(errors), _CHECKED_DRAWS // 2)]
    return errors


def correct(emulation: Emulation, chains: nuts.Chains, draws: int) -> tuple[nuts.Chains, Verdict]:
    """By the exact value of every draw."""
    flat = chains.flat
    errors = np.nan_to_num(emulation.errors(flat, "Correcting with exact values"), nan=-np.inf, neginf=-np.inf)
    shifted = np.maximum(errors - np.median(errors), -700.0)
    emulation.suspects = flat[worst(np.maximum(shifted, -3.0), 4 * len(emulation.centre) + 10)]
    weights = special.softmax(shifted)
    efficiency = float(1 / np.sum(weights**2) / len(weights))
    pareto_k = compat.smoothed_log_weights(-shifted[None])[1].item() if efficiency < 0.9 and len(flat) > 50 else 0.0
    log_ratio = float(special.logsumexp(errors) - math.log(len(errors)))
    sound = efficiency > _LEAST_EFFICIENCY and (pareto_k < _LARGEST_PARETO_K or weights.max() < 0.005)
    # Each chain is resampled by itself, so one that sits in a mode that the emulator invented would stay there.
    sound = (
        sound and weights.reshape(len(chains.points), -1).sum(axis=1).min() * len(chains.points) > _LEAST_CHAIN_WEIGHT
    )
    se = math.sqrt(max(1 / efficiency - 1, 0.0) / len(flat))
    verdict = Verdict(spread(shifted, weights), log_ratio, se, 0.0, efficiency, True, bool(sound))
    statistics = chains.statistics | {"lp": chains.statistics["lp"] + errors.reshape(chains.points.shape[:2])}
    return chains._replace(statistics=statistics).resampled(shifted, draws, emulation.rng), verdict


def oversampling(verdict: Verdict | None) -> int:
    """How many emulator draws to weigh for each one that is kept."""
    return 1 if verdict is None else min(math.ceil(0.6 / verdict.efficiency), _MOST_OVERSAMPLING)
