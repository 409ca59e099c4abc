"""A kernel as data, so that one compiled program serves every kernel.

A kernel is a sum of terms; a term is a squared amplitude times factors; a factor reads axes of the
design (the centred inputs, then any features). Hyperparameters are slots of the vector θ.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gp_ppl.arrays import Floats, Ints
from gp_ppl.kernels.factors import ABSENT, Expansion, Factor, Pairs, Profile
from gp_ppl.native.jit import either

AMPLITUDE, FIRST_FACTOR, STOP_FACTOR = range(3)
PROFILE, SHAPE, FIRST_AXIS, STOP_AXIS, FIRST_COORDINATE, STOP_COORDINATE, HANDLE, ORIGINAL = range(8)
ROW, LENGTHSCALE, PERIOD, COORDINATE, SHEAR, FIRST_LEVEL, LEVEL_COUNT = range(7)

# The least variance, as a share of the kernel's own, on the diagonal of anything that is factorised.
JITTER = 1e-10


@dataclass(frozen=True)
class Term:
    component: str  # the name under which users see it
    amplitude: int
    factors: tuple[Factor, ...]
    is_noise: bool = False  # whether it belongs to the observations, and is no part of the function


def unit_variance(factors: Sequence[Factor], theta: Floats, design: Floats) -> Floats:
    """k(x, x) of a product at amplitude 1."""
    pairs = Pairs(design, design, paired=True)
    values = (factor.values(theta, pairs.only(factor.rows)) for factor in factors if not factor.unit_diagonal)
    return math.prod(values, start=np.ones(design.shape[1]))


class KernelTable(NamedTuple):
    terms: Ints
    factors: Ints
    axes: Ints
    sizes: Floats  # each term's average variance over the training data, at amplitude 1 and a typical θ
    levels: Floats  # the codes that the training data hold on each axis of levels, end to end


def make_table(terms: Sequence[Term], typical: Floats, design: Floats) -> KernelTable:
    term_rows: list[tuple[int, ...]] = []
    factor_rows: list[tuple[int, ...]] = []
    axis_rows: list[tuple[int, ...]] = []
    levels: list[float] = []
    # A product of sums repeats its factors. Each points to its first place, so that it is computed once.
    originals: dict[Factor, int] = {}
    coordinate = 0
    for term in terms:
        term_rows.append((term.amplitude, len(factor_rows), len(factor_rows) + len(term.factors)))
        for factor in term.factors:
            first_axis = len(axis_rows)
            first_coordinate = coordinate
            compiled = factor.profile != Profile.IN_PYTHON
            for i, row in enumerate(factor.rows):
                lengthscale = factor.lengthscales[i] if compiled and factor.lengthscales else ABSENT
                period = factor.periods[i] if compiled and factor.periods else ABSENT
                shear = factor.shear if compiled and not i else ABSENT
                codes = np.unique(design[row]).tolist() if factor.expansion == Expansion.LEVELS else []
                axis_rows.append((row, lengthscale, period, coordinate, shear, len(levels), len(codes)))
                levels += codes
                coordinate += 1 if period == ABSENT else 2
            shape = next((slot for slot in factor.shapes if compiled and slot != factor.shear), ABSENT)
            original = originals.setdefault(factor, len(factor_rows)) if compiled else len(factor_rows)
            spans = (first_axis, len(axis_rows), first_coordinate, coordinate)
            factor_rows.append((factor.profile, shape, *spans, 0 if compiled else factor.handle, original))
    return KernelTable(
        np.array(term_rows, dtype=np.int64).reshape(-1, STOP_FACTOR + 1),
        np.array(factor_rows, dtype=np.int64).reshape(-1, ORIGINAL + 1),
        np.array(axis_rows, dtype=np.int64).reshape(-1, LEVEL_COUNT + 1),
        np.array([unit_variance(term.factors, typical, design).mean() for term in terms]),
        np.array(levels, dtype=float),
    )


def level_codes(table: KernelTable, term: int) -> list[tuple[int, Floats]]:
    """Return for each axis of levels in a term its row of the design, and the codes that the training data hold."""
    factors = table.factors[table.terms[term, FIRST_FACTOR] : table.terms[term, STOP_FACTOR]]
    axes = [axis for factor in factors for axis in table.axes[factor[FIRST_AXIS] : factor[STOP_AXIS]]]
    return [(axis[ROW], table.levels[axis[FIRST_LEVEL] :][: axis[LEVEL_COUNT]]) for axis in axes if axis[LEVEL_COUNT]]


@either
def jitter(table: KernelTable, theta: Floats) -> float:
    total = 0.0
    for t in range(len(table.terms)):
        total += theta[table.terms[t, AMPLITUDE]] ** 2 * table.sizes[t]
    return JITTER * total


@either
def jitter_pullback(table: KernelTable, theta: Floats, by_jitter: float, gradient: Floats) -> None:
    """Like every pullback here, this adds to `gradient`, which is by log θ where θ is positive."""
    for t in range(len(table.terms)):
        slot = table.terms[t, AMPLITUDE]
        gradient[slot] += by_jitter * 2.0 * JITTER * theta[slot] ** 2 * table.sizes[t]


@either
def noise_variance(table: KernelTable, theta: Floats) -> float:
    """σ² from the last slot of θ. The jitter is a smooth floor, so it leaves ordinary noise untouched."""
    return float(np.hypot(theta[-1] ** 2, jitter(table, theta)))


@either
def noise_pullback(table: KernelTable, theta: Floats, by_variance: float, gradient: Floats) -> None:
    variance = noise_variance(table, theta)
    gradient[-1] += by_variance * 2.0 * theta[-1] ** 2 * (theta[-1] ** 2 / variance)
    jitter_pullback(table, theta, by_variance * jitter(table, theta) / variance, gradient)
