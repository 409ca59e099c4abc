"""A kernel as data, so that one compiled program serves every kernel.

A kernel is a sum of terms; a term is a squared amplitude times factors; a factor reads axes of the
design (the centred inputs, then any features). Hyperparameters are slots of the vector θ.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gp_ppl.arrays import Floats, Ints
from gp_ppl.kernels.profiles import DOT_PRODUCT
from gp_ppl.native.jit import compiled

ABSENT = -1
AMPLITUDE, FIRST_FACTOR, STOP_FACTOR = range(3)
PROFILE, ALPHA, FIRST_AXIS, STOP_AXIS, FIRST_COORDINATE, STOP_COORDINATE = range(6)
ROW, LENGTHSCALE, PERIOD, COORDINATE = range(4)

# The least variance, as a share of the kernel's own, on the diagonal of anything that is factorised.
JITTER = 1e-10


@dataclass(frozen=True)
class Factor:
    profile: int
    rows: tuple[int, ...]  # of the design
    lengthscales: tuple[int, ...] = ()  # slots of θ, one for each row
    periods: tuple[int, ...] = ()
    alpha: int = ABSENT
    rules: tuple[float, float] = (0.0, 0.0)  # Riutort-Mayol's a₁ and a₂
    states: int = 0  # the size of its state-space form in one input, if it has one
    linear_in: int = ABSENT  # the column of which its one feature is a straight line

    @property
    def radial(self) -> bool:
        return self.profile != DOT_PRODUCT and not self.periods


@dataclass(frozen=True)
class Term:
    component: str  # the name under which users see it
    amplitude: int
    factors: tuple[Factor, ...]

    def unit_variance(self, design: Floats) -> Floats:
        return unit_variance(self.factors, design)


def unit_variance(factors: Sequence[Factor], design: Floats) -> Floats:
    """k(x, x) of a product at amplitude 1."""
    variance = np.ones(design.shape[1])
    for factor in factors:
        if factor.profile == DOT_PRODUCT:
            variance *= np.sum(design[list(factor.rows)] ** 2, axis=0)
    return variance


class KernelTable(NamedTuple):
    terms: Ints
    factors: Ints
    axes: Ints
    sizes: Floats  # each term's average variance over the training data, at amplitude 1


def make_table(terms: Sequence[Term], design: Floats) -> KernelTable:
    term_rows: list[tuple[int, ...]] = []
    factor_rows: list[tuple[int, ...]] = []
    axis_rows: list[tuple[int, ...]] = []
    coordinate = 0
    for term in terms:
        term_rows.append((term.amplitude, len(factor_rows), len(factor_rows) + len(term.factors)))
        for factor in term.factors:
            first_axis, first_coordinate = len(axis_rows), coordinate
            for i, row in enumerate(factor.rows):
                lengthscale = factor.lengthscales[i] if factor.lengthscales else ABSENT
                axis_rows.append((row, lengthscale, factor.periods[i] if factor.periods else ABSENT, coordinate))
                coordinate += 2 if factor.periods else 1
            spans = (first_axis, len(axis_rows), first_coordinate, coordinate)
            factor_rows.append((factor.profile, factor.alpha, *spans))
    return KernelTable(
        np.array(term_rows, dtype=np.int64).reshape(-1, 3),
        np.array(factor_rows, dtype=np.int64).reshape(-1, 6),
        np.array(axis_rows, dtype=np.int64).reshape(-1, 4),
        np.array([term.unit_variance(design).mean() for term in terms]),
    )


@compiled
def jitter(table: KernelTable, theta: Floats) -> float:
    total = 0.0
    for t in range(len(table.terms)):
        total += theta[table.terms[t, AMPLITUDE]] ** 2 * table.sizes[t]
    return JITTER * total


@compiled
def jitter_pullback(table: KernelTable, theta: Floats, by_jitter: float, gradient: Floats) -> None:
    """Like every pullback here, this adds to `gradient`, which is taken with respect to log θ."""
    for t in range(len(table.terms)):
        slot = table.terms[t, AMPLITUDE]
        gradient[slot] += by_jitter * 2.0 * JITTER * theta[slot] ** 2 * table.sizes[t]


@compiled
def noise_variance(table: KernelTable, theta: Floats) -> float:
    """σ² from the last slot of θ. The jitter is a smooth floor, so it leaves ordinary noise untouched."""
    return float(np.hypot(theta[-1] ** 2, jitter(table, theta)))


@compiled
def noise_pullback(table: KernelTable, theta: Floats, by_variance: float, gradient: Floats) -> None:
    variance = noise_variance(table, theta)
    gradient[-1] += by_variance * 2.0 * theta[-1] ** 2 * (theta[-1] ** 2 / variance)
    jitter_pullback(table, theta, by_variance * jitter(table, theta) / variance, gradient)
