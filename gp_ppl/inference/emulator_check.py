"""Checking an emulator at its draws, and correcting them, by exact values."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from gp_ppl import compat
from gp_ppl.arrays import Floats, Ints, normal_scores
from gp_ppl.inference import nuts
from gp_ppl.inference.emulation import AIM, MODEST, Emulation, spread, worst
from gp_ppl.planning.modes import outer_draws
from gp_ppl.posterior.approximation import SPREAD_TOLERANCE

_CHECKED_DRAWS = 64
_LEAST_EFFICIENCY, _LARGEST_PARETO_K = 0.15, 0.7
_LEAST_CHAIN_WEIGHT = 0.3  # of an equal share
_MOST_OVERSAMPLING = 4
_RIPPLE, _LARGEST_RATIO = 0.5, 6.0  # the largest error whose effect is worth measuring, and the largest weight
_MOST_TILT = 0.15  # sds: a larger effect on the means suggests others that a tilt would leave
_FAULT = 4.0  # nats too high, or half as many too low
_RIPPLE_DRAWS = 600  # at which a modest error is first measured
_HALVED = 4000  # draws, from which every other one may stand for two


class Verdict(NamedTuple):
    """How the emulator compared with exact values at its draws."""

    error: float  # the sd of the difference
    log_ratio: float  # of the exact normalising constant to the emulator's
    log_ratio_se: float
    shift: float = 0.0  # the most that it moves a posterior mean, in sds
    efficiency: float = 1.0  # of the importance weights
    corrected: bool = False
    sound: bool = True
    tilt: Floats | None = None  # a log weight for each draw, which undoes the measured shifts


class Check:
    """Exact values at ever more of the draws, each computed once."""

    def __init__(self, emulation: Emulation, chains: nuts.Chains) -> None:
        self._emulation, self._chains = emulation, chains
        self._errors = np.full(len(chains.flat), np.nan)
        # Training ends with a test at new draws too, so one that it passed easily need not be repeated at length.
        fewer = 4 if emulation.is_slow and emulation.error < AIM else 2 if emulation.is_dear else 1
        self._outer, self._weights = outer_draws(chains.flat, _CHECKED_DRAWS // fewer)
        self.error = spread(self._at(self._outer), self._weights)

    def _at(self, draws: Ints, title: str = "Checking the emulator") -> Floats:
        flat, new = self._chains.flat, np.unique(draws[np.isnan(self._errors[draws])])
        if len(new):
            self._errors[new] = np.nan_to_num(self._emulation.errors(flat[new], title), nan=-1e9, neginf=-1e9)
        known = np.flatnonzero(~np.isnan(self._errors))
        errors = np.maximum(self._errors[known] - np.median(self._errors[known]), -3.0)
        self._emulation.suspects = flat[known[worst(errors, min(4 * flat.shape[1] + 10, len(known) // 2))]]
        return self._errors[draws]

    @property
    def found_faults(self) -> bool:
        """Whether the emulator is far off at some draws, which training there would cure."""
        known = self._errors[~np.isnan(self._errors)]
        return bool(np.max(np.abs(known - np.median(known)) * np.where(known > np.median(known), 2, 1)) > _FAULT)

    def verdict(self, briefly: bool) -> Verdict | None:
        """None if every draw needs its exact value, or if it cannot be shown `briefly` that they do not."""
        if self.error <= SPREAD_TOLERANCE:
            log_ratio = float(special.logsumexp(self._errors[self._outer], b=self._weights))
            return Verdict(self.error, log_ratio, self.error / math.sqrt(len(self._outer)), self.error)
        return None if briefly or self.error > 2 * _RIPPLE else self._by_its_effect()

    def _by_its_effect(self) -> Verdict | None:
        """The error's sd bounds the shift of any mean, but a ripple comes nowhere near that bound."""
        total, scores = len(self._errors), normal_scores(self._chains.flat)
        moments = np.hstack([scores, (scores**2 - 1) / 2])  # whose means move as each mean and log sd does
        step = 2 ** max(round(math.log2(total / _RIPPLE_DRAWS / np.clip(self.error / MODEST, 0.6, 1.0) ** 2)), 0)
        while True:
            chosen = np.arange(0, total, step)
            errors = self._at(chosen)
            ratios, count = len(chosen) * special.softmax(errors), len(chosen)
            if ratios.max() > _LARGEST_RATIO or ratios.std() > _RIPPLE:
                return None
            effects = (ratios - 1)[:, None] * moments[chosen]
            shifts, doubts = effects.mean(axis=0), 2 * effects.std(axis=0) / math.sqrt(count)
            log_ratio, shift = float(special.logsumexp(errors, b=1 / count)), float(np.max(np.abs(shifts) + doubts))
            found = Verdict(spread(errors, np.ones(count)), log_ratio, ratios.std() / math.sqrt(count), shift)
            if shift <= AIM:
                return found
            if doubts.max() <= AIM and np.abs(shifts).max() <= _MOST_TILT:
                tilt = moments @ np.linalg.lstsq(np.cov(moments, rowvar=False), shifts, rcond=1e-3)[0]
                return found._replace(shift=float(doubts.max()), tilt=tilt)
            if step <= 4 or np.max(np.abs(shifts) - doubts) > _MOST_TILT:
                return None
            step //= 2

    def corrected(self, draws: int) -> tuple[nuts.Chains, Verdict]:
        """By the exact value of every draw; or of every other, where values are slow and weights lose little."""
        emulation, chains = self._emulation, self._chains
        order = np.arange(len(self._errors)).reshape(chains.points.shape[:2])
        if self.error <= _RIPPLE and order.size >= _HALVED and emulation.is_slow:
            order = order[:, ::2]
            chains = chains.taken(order - order[:, :1])
        flat, errors = chains.flat, self._at(order.ravel(), "Correcting with exact values")
        shifted = np.maximum(errors - np.median(errors), -700.0)
        weights = special.softmax(shifted)
        efficiency = float(1 / np.sum(weights**2) / len(weights))
        pareto_k = compat.smoothed_log_weights(-shifted[None])[1].item() if efficiency < 0.9 and len(flat) > 50 else 0.0
        log_ratio = float(special.logsumexp(errors) - math.log(len(errors)))
        sound = efficiency > _LEAST_EFFICIENCY and (pareto_k < _LARGEST_PARETO_K or weights.max() < 0.005)
        # Each chain is resampled by itself, so one that sits in a mode that the emulator invented would stay there.
        sound = (
            sound
            and weights.reshape(len(chains.points), -1).sum(axis=1).min() * len(chains.points) > _LEAST_CHAIN_WEIGHT
        )
        se = math.sqrt(max(1 / efficiency - 1, 0.0) / len(flat))
        verdict = Verdict(spread(shifted, weights), log_ratio, se, 0.0, efficiency, True, bool(sound))
        statistics = chains.statistics | {"lp": chains.statistics["lp"] + errors.reshape(chains.points.shape[:2])}
        return chains._replace(statistics=statistics).resampled(shifted, draws, emulation.rng), verdict


def oversampling(verdict: Verdict | None) -> int:
    """How many emulator draws to weigh for each one that is kept."""
    return 1 if verdict is None else min(math.ceil(0.6 / verdict.efficiency), _MOST_OVERSAMPLING)
