"""Checking an emulator at its draws, and correcting them, by exact values.

The check spends exact values in up to three stages. A few dozen give the sd of the error. If that is too large, a few
hundred measure how far it moves each mean and sd. If those move too far, every draw is weighted by its exact value.
Where the budget rules that out, the draws stay as they are, and the error's effect on predictions is measured.
"""

import math
from collections.abc import Callable
from enum import Enum
from typing import NamedTuple

import numpy as np
from scipy import special

from gp_ppl.arrays import Floats, Ints, normal_scores
from gp_ppl.inference import nuts
from gp_ppl.inference.emulator.training import EFFECT_DRAWS, Emulation, capped, error_sd
from gp_ppl.native.threads import parallel_map
from gp_ppl.planning.validation_points import outer_draws
from gp_ppl.policy import EMULATOR, TOLERANCES
from gp_ppl.posterior.importance_weights import Weights
from gp_ppl.posterior.mixing import typical_draws
from gp_ppl.solvers.base import Moments

_FIRST_DRAWS = 64
_MOST_FAULTS = 8  # These join the measure of an error that is not corrected, so that a rare fault counts.
# The effect of an error can be measured only while the weights have at most this sd, and none exceeds the second.
# A small error in nats has about the same sd as the weights that it gives.
_LARGEST_WEIGHT_SD = 0.5
_LARGEST_WEIGHT = 6.0
# A larger shift of the means, in sds, suggests other effects that undoing it would leave.
_LARGEST_TILT = 0.15
# An emulator has a fault where it is this many nats too high, or half as many too low.
_FAULT = 4.0
# From so many draws, every other one may stand for two.
_HALVED_DRAWS = 4000
_LEAST_CHAIN_WEIGHT = 0.3  # of an equal share
_MOST_OVERSAMPLING = 4


class Remedy(Enum):
    """What was done about the emulator's error, in words."""

    NONE_NEEDED = "that moves no posterior mean by more than {shift:.2g} sd"
    TILTED = "the draws were weighted to undo its effect on each mean, to within {shift:.2g} sd"
    WEIGHED = "each draw was weighted by its exact value ({efficiency:.0%} efficient)"
    FAILED = "weights could not correct that"
    UNAFFORDABLE = "there was no time to correct that, which moves predictions by {shift:.2g} sd"


class Verdict(NamedTuple):
    """How the emulator compared with exact values at its draws."""

    remedy: Remedy
    error: float  # the sd of the difference, in nats
    log_ratio: float  # of the exact normalising constant to the emulator's
    log_ratio_se: float
    shift: float = 0.0  # how far the error may move what `remedy` names, in sds
    efficiency: float = 1.0  # of the importance weights
    tilt: Floats | None = None  # a smooth log weight for each draw, which undoes the measured shifts

    @property
    def oversampling(self) -> int:
        """How many draws to weigh for each one that is kept, if the next emulator is as good as this one."""
        return min(math.ceil(0.6 / self.efficiency), _MOST_OVERSAMPLING)

    @property
    def outcome(self) -> str:
        return self.remedy.value.format(shift=self.shift, efficiency=self.efficiency)


class Check:
    """The errors of an emulator at ever more of its draws, each computed once. `error` is their sd at the first few."""

    def __init__(self, emulation: Emulation, chains: nuts.Chains) -> None:
        self._emulation = emulation
        self._chains = chains
        self._errors = np.full(len(chains.flat), np.nan)
        count = _FIRST_DRAWS // 2 if emulation.budget.is_very_slow else _FIRST_DRAWS
        # Training ends with a test at new draws too, so one that it passed easily need not be repeated at length.
        if emulation.budget.is_slow and emulation.error < EMULATOR.negligible_nats:
            count = _FIRST_DRAWS // 4
        self._first_draws, self._first_weights = outer_draws(chains.flat, count)
        self.error = error_sd(self._errors_at(self._first_draws), self._first_weights)

    def _errors_at(self, draws: Ints, title: str = "Checking the emulator") -> Floats:
        """Return the exact less the emulated value at some draws."""
        new = np.unique(draws[np.isnan(self._errors[draws])])
        if len(new):
            errors = self._emulation.errors(self._chains.flat[new], title)
            self._errors[new] = np.nan_to_num(errors, nan=-1e9, neginf=-1e9)
        return self._errors[draws]

    def _can_afford(self, draws: Ints) -> bool:
        return self._emulation.can_afford_values(int(np.isnan(self._errors[draws]).sum()))

    def _known_by_harm(self) -> Ints:
        """Return the draws whose errors are known, the most harmful first."""
        known = np.flatnonzero(~np.isnan(self._errors))
        harm = _harm(np.maximum(self._errors[known] - np.median(self._errors[known]), -3.0))
        return known[np.argsort(-harm, kind="stable")]

    def _faults_among(self, draws: Ints) -> Ints:
        """Return those of some checked draws at which the emulator is far off, in the same order."""
        errors = self._errors[draws]
        return draws[_harm(errors - np.median(errors)) > _FAULT]

    @property
    def worst_draws(self) -> Floats:
        """The points at which more training would help most."""
        known = self._known_by_harm()
        return self._chains.flat[known[: min(4 * self._chains.flat.shape[1] + 10, len(known) // 2)]]

    @property
    def found_faults(self) -> bool:
        """Whether the emulator is far off at some draws, which training there would cure."""
        return len(self._faults_among(self._known_by_harm())) > 0

    def verdict(self) -> Verdict | None:
        """Return a verdict from a subset of the draws, or None if every draw needs its exact value."""
        # Normal scores hide a heavy tail, whose few draws can decide an sd. Where values are cheap, all are weighed.
        is_cheap = self._emulation.budget.is_cheap
        if self.error * (_tail_leverage(self._chains.flat) if is_cheap else 1.0) <= TOLERANCES.spread_nats:
            return self._by_first_draws()
        return None if is_cheap or self.error > 2 * _LARGEST_WEIGHT_SD else self._verdict_by_effect()

    def _by_first_draws(self) -> Verdict:
        log_ratio = float(special.logsumexp(self._errors[self._first_draws], b=self._first_weights))
        log_ratio_se = self.error / math.sqrt(len(self._first_draws))
        return Verdict(Remedy.NONE_NEEDED, self.error, log_ratio, log_ratio_se, shift=self.error)

    def _verdict_by_effect(self) -> Verdict | None:
        """Measure how far the error moves each mean and sd, at twice as many draws until that is clear.

        The error's sd bounds those shifts, but an error that only ripples comes nowhere near the bound.
        """
        total = len(self._errors)
        scores = normal_scores(self._chains.flat)
        # The means of these move as the mean and the log sd of each hyperparameter do.
        moments = np.hstack([scores, (scores**2 - 1) / 2])
        # The margins grow with the error, and a subset that is too small to decide only wastes its exact values.
        needed = EFFECT_DRAWS * np.clip(self.error / TOLERANCES.measurable_nats, 0.6, 1.0) ** 2
        stride = 2 ** max(round(math.log2(total / needed)), 0)
        while True:
            chosen = np.arange(0, total, stride)
            if not self._can_afford(chosen):
                return None
            weights = Weights(self._errors_at(chosen))
            ratios = len(chosen) * weights.shares
            if ratios.max() > _LARGEST_WEIGHT or ratios.std() > _LARGEST_WEIGHT_SD:
                return None
            effects = (ratios - 1)[:, None] * moments[chosen]
            shifts = effects.mean(axis=0)
            margins = 2 * effects.std(axis=0) / math.sqrt(len(chosen))
            largest = float(np.max(np.abs(shifts) + margins))
            error = error_sd(weights.logs, np.ones(len(chosen)))
            verdict = Verdict(Remedy.NONE_NEEDED, error, weights.log_mean, weights.log_mean_se, largest)
            if largest <= TOLERANCES.shift_sds:
                return verdict
            if margins.max() <= TOLERANCES.shift_sds and np.abs(shifts).max() <= _LARGEST_TILT:
                tilt = moments @ np.linalg.lstsq(np.cov(moments, rowvar=False), shifts, rcond=1e-3)[0]
                return verdict._replace(remedy=Remedy.TILTED, shift=float(margins.max()), tilt=tilt)
            if stride <= 4 or np.max(np.abs(shifts) - margins) > _LARGEST_TILT:
                return None
            stride //= 2

    def uncorrected(self, left_out: Callable[[Floats], Moments]) -> Verdict:
        """Return the verdict on the draws as they are, with the error's effect on predictions among the data.

        `left_out` gives at one θ the function's distribution at some rows, each from the other rows. Those are mixed
        over a few dozen draws, with the exact weights and without. The shift is a root mean square over the rows.
        """
        known = self._known_by_harm()
        faults = self._faults_among(known)[:_MOST_FAULTS]
        # So few random draws would often hold too much or too little of a tail, so these match the moments of all.
        typical = typical_draws(self._chains.flat, _FIRST_DRAWS // 2)
        draws = np.concatenate([faults, typical])
        # Each fault stands for itself among the draws that were checked.
        shares = np.full(len(draws), (1 - len(faults) / len(known)) / len(typical))
        shares[: len(faults)] = 1 / len(known)
        errors = capped(self._errors_at(draws))
        thetas = self._emulation.exact.prior.thetas(self._chains.flat[draws])
        marginals = Moments(*np.swapaxes(parallel_map(left_out, thetas), 0, 1))
        squares = marginals.mixed(shares).squared_shifts(marginals.mixed(Weights(errors + np.log(shares)).shares))
        error = max(self.error, error_sd(errors, shares))
        shift = float(np.sqrt(np.mean(squares)))
        return self._by_first_draws()._replace(remedy=Remedy.UNAFFORDABLE, error=error, shift=shift)

    @property
    def _weighed_positions(self) -> Ints:
        """The (chains, draws) places of the draws to weigh. If values are slow, every other one may stand for two."""
        positions = np.arange(len(self._errors)).reshape(self._chains.points.shape[:2])
        loses_little = self.error <= _LARGEST_WEIGHT_SD and positions.size >= _HALVED_DRAWS
        return positions[:, ::2] if self._emulation.budget.is_slow and loses_little else positions

    @property
    def can_correct(self) -> bool:
        return self._can_afford(self._weighed_positions.ravel())

    def corrected(self, draws: int) -> tuple[nuts.Chains, Verdict]:
        """Return chains of so many `draws`, resampled by their exact values, and the verdict on the weights."""
        positions = self._weighed_positions
        chains = self._chains.taken(positions - positions[:, :1])
        errors = self._errors_at(positions.ravel(), "Correcting with exact values")
        median = np.median(errors)
        weights = Weights(np.maximum(errors - median, -700.0))
        verdict = Verdict(
            Remedy.WEIGHED if _are_sound(weights, len(chains.points)) else Remedy.FAILED,
            error_sd(weights.logs, weights.shares),
            float(weights.log_mean + median),
            weights.log_mean_se,
            efficiency=weights.efficiency,
        )
        statistics = chains.statistics | {"lp": chains.statistics["lp"] + errors.reshape(positions.shape)}
        return chains._replace(statistics=statistics).resampled(weights.logs, draws, self._emulation.rng), verdict


def _tail_leverage(points: Floats) -> float:
    """Return the most that an error with sd 1 can move a mean in sds, or the log of an sd, by Cauchy and Schwarz."""
    squares = (points - points.mean(axis=0)) ** 2
    return float(np.max(squares.std(axis=0) / (2 * squares.mean(axis=0) + 1e-300), initial=1.0))


def _harm(errors: Floats) -> Floats:
    """Return how much each error matters. Weights can remove mass that was invented, but not add what was missed."""
    return np.maximum(2 * errors, -errors)


def _are_sound(weights: Weights, chains: int) -> bool:
    """Return whether the weights of the draws of so many chains can correct them."""
    if not weights.efficiency > EMULATOR.least_efficiency:
        return False
    # Each chain is resampled by itself, so one that sits in a mode that the emulator invented would stay there.
    if not weights.shares.reshape(chains, -1).sum(axis=1).min() * chains > _LEAST_CHAIN_WEIGHT:
        return False
    return not weights.has_heavy_tail
