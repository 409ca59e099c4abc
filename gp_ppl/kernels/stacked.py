"""The covariance of outputs that stand one after another, from each term's values at the distinct inputs.

With p outputs at the same places, that evaluates the kernel p² times less often than going pair by pair.
"""

import math
from collections.abc import Sequence
from itertools import pairwise, product

import numpy as np

from gp_ppl.arrays import Floats, Ints
from gp_ppl.kernels.correlation import Correlated
from gp_ppl.kernels.factors import DotProduct, Factor, Pairs, Pullback
from gp_ppl.kernels.table import Term

# With fewer rows or more runs, the loop over blocks costs more than it saves.
_LEAST_ROWS = 150
_MOST_RUNS = 8
_MOST_CELLS = 2  # of the grid of outputs by places, for each row


def distinct(rows: Floats) -> tuple[Ints, Ints]:
    """For the columns of a matrix: where each distinct one first stands, and which of those each one is."""
    places = np.zeros(rows.shape[1], dtype=np.int64)
    for row in rows:
        values, own = np.unique(row, return_inverse=True)
        places = np.unique(places * len(values) + own, return_inverse=True)[1]
    return np.unique(places, return_index=True)[1], places


def repeats(places: Ints) -> Ints:
    """How often each value has occurred before."""
    order = np.argsort(places, kind="stable")
    counts = np.empty(len(places), dtype=np.int64)
    counts[order] = np.arange(len(places)) - np.searchsorted(places[order], places[order])
    return counts


def _is_coregion(factor: Factor) -> bool:
    return isinstance(factor, Correlated) and factor.family == "coregion"


def _is_features(term: Term) -> bool:
    return len(term.factors) == 1 and isinstance(term.factors[0], DotProduct)


def runs_of(terms: Sequence[Term], pairs: Pairs) -> tuple[int, list[slice]] | None:
    """The row of the outputs and their spans, if every term is a coregion of them times others, or plain features."""
    if pairs.paired or pairs.left is not pairs.right or pairs.left.shape[1] < _LEAST_ROWS:
        return None
    rows = {factor.rows[0] for term in terms for factor in term.factors if _is_coregion(factor)}
    if len(rows) != 1:
        return None
    (row,) = rows
    for term in (term for term in terms if not _is_features(term)):
        if [_is_coregion(factor) for factor in term.factors if row in factor.columns] != [True]:
            return None
    edges = [0, *np.flatnonzero(np.diff(pairs.left[row])) + 1, pairs.left.shape[1]]
    read = sorted(
        {r for term in terms if not _is_features(term) for factor in term.factors for r in factor.rows} - {row}
    )
    # Outputs that were each measured elsewhere share nothing.
    if len(edges) > _MOST_RUNS + 1 or (len(edges) - 1) * len(distinct(pairs.left[read])[0]) > _MOST_CELLS * edges[-1]:
        return None
    return row, [slice(*ends) for ends in pairwise(edges)]


def linearised(
    terms: Sequence[Term], theta: Floats, design: Floats, row: int, runs: list[slice]
) -> tuple[Floats, Pullback]:
    plain = [t for t in terms if _is_features(t)]
    products = [t for t in terms if not _is_features(t)]
    features = np.vstack([design[:0], *(theta[t.amplitude] * design[list(t.factors[0].rows)] for t in plain)])
    total = features.T @ features.copy()
    read = sorted({r for term in products for factor in term.factors for r in factor.rows} - {row})
    first, places = distinct(np.vstack([design[read], repeats(distinct(design[[row, *read]])[1])]))
    points = design[:, first]
    levels = design[:, [run.start for run in runs]]
    blocks = [(a, b, runs[a], runs[b]) for a, b in product(range(len(runs)), repeat=2)]
    parts = []
    for term in products:
        (coregion,) = filter(_is_coregion, term.factors)
        between, by_between = coregion.linearised(theta, Pairs(levels, levels).only(coregion.rows))
        own = [f.linearised(theta, Pairs(points, points).only(f.rows)) for f in term.factors if f is not coregion]
        within = math.prod((values for values, _ in own), start=np.full((len(first),) * 2, theta[term.amplitude] ** 2))
        for a, b, rows, columns in blocks:
            total[rows, columns] += between[a, b] * within.take(places[rows], 0).take(places[columns], 1)
        parts.append((term, between, by_between, own, within))

    def pullback(weight: Floats, gradient: Floats) -> None:
        slots = [term.amplitude for term in plain for _ in term.factors[0].rows]
        np.add.at(gradient, slots, 2 * np.einsum("ij,ij->i", features @ weight, features))
        spread = np.zeros((len(runs), len(runs), len(first), len(first)))
        for a, b, rows, columns in blocks:
            spread[a, b][np.ix_(places[rows], places[columns])] = weight[rows, columns]
        for term, between, by_between, own, within in parts:
            by_levels = np.tensordot(spread, within, 2)
            by_within = np.tensordot(between, spread, 2)
            by_between(by_levels, gradient)
            gradient[term.amplitude] += 2 * np.vdot(by_levels, between)
            for i, (_, inner) in enumerate(own):
                others = (values for j, (values, _) in enumerate(own) if j != i)
                inner(math.prod(others, start=theta[term.amplitude] ** 2 * by_within), gradient)

    return total, pullback
