"""Covariance matrices and their derivatives, compiled once for all kernels.

Points are first embedded: divided by their lengthscale, or wrapped on a circle of radius 1/ℓ for a
periodic factor, and sheared for an anisotropic one. Each factor is then a function of the distance, or the dot
product, of coordinates.
A factor that is not compiled keeps its rows of the design as coordinates, and is asked for its whole matrix.
"""

import numpy as np

from gp_ppl.arrays import Floats, Ints
from gp_ppl.kernels.factors import ABSENT, Request
from gp_ppl.kernels.profiles import DOT_PRODUCT, IN_PYTHON, SAME_LEVEL, correlate
from gp_ppl.kernels.table import (
    AMPLITUDE,
    COORDINATE,
    FIRST_COORDINATE,
    FIRST_FACTOR,
    HANDLE,
    LENGTHSCALE,
    ORIGINAL,
    PERIOD,
    PROFILE,
    ROW,
    SHAPE,
    SHEAR,
    STOP_COORDINATE,
    STOP_FACTOR,
    KernelTable,
)
from gp_ppl.native.jit import compiled, uncounted
from gp_ppl.native.lapack import dot
from gp_ppl.native.python_calls import ask

_VALUE, _SLOPE, _BY_SHAPE, _BY_VALUE = range(4)
_MATRIX = int(Request.MATRIX)
_PAIRED = int(Request.PAIRED)
_MATRIX_PULLBACK = int(Request.MATRIX_PULLBACK)
_PAIRED_PULLBACK = int(Request.PAIRED_PULLBACK)
_Points = tuple[Floats, Floats, Floats, Ints]  # left, right, and the result of `_python_matrices`


@compiled
def embed(table: KernelTable, theta: Floats, design: Floats) -> Floats:
    """The (coordinates, points) array for a (design rows, points) array."""
    n = design.shape[1]
    points = np.empty((table.factors[-1, STOP_COORDINATE] if len(table.factors) else 0, n))
    for axis in table.axes:
        x = design[axis[ROW]]
        q = axis[COORDINATE]
        scale = 1.0 if axis[LENGTHSCALE] == ABSENT else 1.0 / theta[axis[LENGTHSCALE]]
        if axis[PERIOD] == ABSENT:
            for j in range(n):
                points[q, j] = scale * x[j]
        else:
            frequency = 2.0 * np.pi / theta[axis[PERIOD]]
            for j in range(n):
                points[q, j] = scale * np.cos(frequency * x[j])
                points[q + 1, j] = scale * np.sin(frequency * x[j])
    for axis in table.axes:
        if axis[SHEAR] != ABSENT:
            for j in range(n):
                points[axis[COORDINATE], j] += theta[axis[SHEAR]] * points[axis[COORDINATE] + 1, j]
    return points


@compiled
def embed_pullback(
    table: KernelTable, theta: Floats, design: Floats, points: Floats, by_points: Floats, gradient: Floats
) -> Floats:
    """Add to `gradient`, and return the derivative by the design."""
    by_design = np.zeros(design.shape)
    for axis in table.axes:
        if axis[SHEAR] != ABSENT:
            points = points.copy()
            by_points = by_points.copy()
            q = axis[COORDINATE]
            shear = theta[axis[SHEAR]]
            for j in range(design.shape[1]):
                gradient[axis[SHEAR]] += by_points[q, j] * points[q + 1, j]
                points[q, j] -= shear * points[q + 1, j]
                by_points[q + 1, j] += shear * by_points[q, j]
    for axis in table.axes:
        row = axis[ROW]
        q = axis[COORDINATE]
        outward = turning = 0.0
        if axis[PERIOD] == ABSENT:
            scale = 1.0 if axis[LENGTHSCALE] == ABSENT else 1.0 / theta[axis[LENGTHSCALE]]
            for j in range(design.shape[1]):
                outward += by_points[q, j] * points[q, j]
                by_design[row, j] += scale * by_points[q, j]
        else:
            frequency = 2.0 * np.pi / theta[axis[PERIOD]]
            for j in range(design.shape[1]):
                outward += by_points[q, j] * points[q, j] + by_points[q + 1, j] * points[q + 1, j]
                by_x = frequency * (by_points[q + 1, j] * points[q, j] - by_points[q, j] * points[q + 1, j])
                turning += by_x * design[row, j]
                by_design[row, j] += by_x
            gradient[axis[PERIOD]] -= turning
        if axis[LENGTHSCALE] != ABSENT:
            gradient[axis[LENGTHSCALE]] -= outward
    return by_design


@compiled
def _python_matrices(table: KernelTable, theta: Floats, left: Floats, right: Floats) -> tuple[Floats, Ints]:
    """The matrices of the factors that are not compiled, and for each factor its place among them."""
    places = np.empty(len(table.factors), np.int64)
    count = 0
    for f in range(len(places)):
        places[f] = ABSENT
    for term in table.terms:
        for f in range(term[FIRST_FACTOR], term[STOP_FACTOR]):
            if table.factors[f, PROFILE] == IN_PYTHON:
                places[f] = count
                count = count + 1
    matrices = np.empty((count, left.shape[1], right.shape[1]))
    for f in range(len(places)):
        if places[f] != ABSENT:
            first = table.factors[f, FIRST_COORDINATE]
            stop = table.factors[f, STOP_COORDINATE]
            ask(table.factors[f, HANDLE], _MATRIX, (theta, left[first:stop], right[first:stop], matrices[places[f]]))
    return matrices, places


@uncounted
def _factor_row(table: KernelTable, f: int, theta: Floats, points: _Points, i: int, r2: Floats, work: Floats) -> None:
    """Factor f between left point i and the first len(r2) right points, into the rows of `work`."""
    factor = table.factors[f]
    left, right, matrices, places = points
    if factor[PROFILE] == IN_PYTHON:
        for j in range(len(r2)):
            work[_VALUE, j] = matrices[places[f], i, j]
        return
    dotted = factor[PROFILE] == DOT_PRODUCT
    total = work[_VALUE, : len(r2)] if dotted else r2
    for j in range(len(total)):
        total[j] = 0.0
    for q in range(factor[FIRST_COORDINATE], factor[STOP_COORDINATE]):
        here = left[q, i]
        there = right[q]
        if dotted:
            for j in range(len(total)):
                total[j] += here * there[j]
        else:
            for j in range(len(total)):
                total[j] += (there[j] - here) ** 2
    if not dotted:
        correlate(factor[PROFILE], theta[factor[SHAPE]], r2, work[_VALUE], work[_SLOPE], work[_BY_SHAPE])


@compiled
def fill_gram(table: KernelTable, theta: Floats, left: Floats, right: Floats, out: Floats, lower: bool) -> None:
    """out[i, j] ← k(left point i, right point j); with `lower`, only for j ≤ i."""
    matrices, places = _python_matrices(table, theta, left, right)
    work = np.empty((len(table.factors) + 1, 3, right.shape[1]))
    _fill_rows(table, theta, (left, right, matrices, places), out, lower, _used_factors(table), work)


@compiled
def _used_factors(table: KernelTable) -> Ints:
    """The factors of the table's terms, each at its first place only."""
    used = np.empty(len(table.factors), np.int64)
    count = 0
    for term in table.terms:
        for f in range(term[FIRST_FACTOR], term[STOP_FACTOR]):
            used[count] = table.factors[f, ORIGINAL]
            first = 0
            while used[first] != used[count]:
                first += 1
            count += first == count
    return used[:count]


@uncounted
def _fill_rows(
    table: KernelTable, theta: Floats, points: _Points, out: Floats, lower: bool, used: Ints, work: Floats
) -> None:
    n = points[1].shape[1]
    r2 = work[-1, 0]
    product = work[-1, 1]
    for i in range(points[0].shape[1]):
        count = i + 1 if lower else n
        row = out[i]
        for j in range(count):
            row[j] = 0.0
        for f in used:
            _factor_row(table, f, theta, points, i, r2[:count], work[f])
        for term in table.terms:
            variance = theta[term[AMPLITUDE]] ** 2
            for j in range(count):
                product[j] = variance
            for f in range(term[FIRST_FACTOR], term[STOP_FACTOR]):
                value = work[table.factors[f, ORIGINAL], _VALUE]
                for j in range(count):
                    product[j] *= value[j]
            for j in range(count):
                row[j] += product[j]


@uncounted
def _factor_pullback(
    factor: Floats, left: Floats, i: int, right: Floats, weight: Floats, total: float, by_left: Floats, by_right: Floats
) -> None:
    """`weight` is the derivative by this factor's r², or by its dot product, and `total` its sum."""
    for q in range(factor[FIRST_COORDINATE], factor[STOP_COORDINATE]):
        here = left[q, i]
        there = right[q]
        by_there = by_right[q]
        if factor[PROFILE] == DOT_PRODUCT:
            by_left[q, i] += dot(weight, there)
            for j in range(len(weight)):
                by_there[j] += weight[j] * here
        else:
            by_left[q, i] += 2.0 * (total * here - dot(weight, there))
            for j in range(len(weight)):
                by_there[j] += 2.0 * weight[j] * (there[j] - here)


@compiled
def gram_pullback(
    table: KernelTable,
    theta: Floats,
    left: Floats,
    right: Floats,
    by_gram: Floats,
    lower: bool,
    gradient: Floats,
    by_left: Floats,
    by_right: Floats,
) -> None:
    """Pull derivatives by the entries that `fill_gram` writes back to θ and to the points of compiled factors."""
    work = np.ones((len(table.factors) + 1, 4, right.shape[1]))
    matrices, places = _python_matrices(table, theta, left, right)
    sums = (gradient, by_left, by_right)
    _pull_rows(table, theta, (left, right, matrices, places), by_gram, lower, sums, _used_factors(table), work)
    for f in range(len(places)):
        if places[f] != ABSENT:
            first = table.factors[f, FIRST_COORDINATE]
            stop = table.factors[f, STOP_COORDINATE]
            arrays = (theta, left[first:stop], right[first:stop], matrices[places[f]], gradient)
            ask(table.factors[f, HANDLE], _MATRIX_PULLBACK, arrays)


@uncounted
def _pull_rows(
    table: KernelTable,
    theta: Floats,
    points: _Points,
    by_gram: Floats,
    lower: bool,
    sums: tuple[Floats, Floats, Floats],
    used: Ints,
    work: Floats,
) -> None:
    """Overwrites the matrix of each factor in Python with the derivative by it."""
    left, right, matrices, places = points
    gradient, by_left, by_right = sums
    n = right.shape[1]
    r2 = work[-1, 0]
    ones = work[-1, 2]
    for i in range(left.shape[1]):
        count = i + 1 if lower else n
        by_row = by_gram[i]
        weight = work[-1, 1, :count]
        for f in used:
            _factor_row(table, f, theta, points, i, r2[:count], work[f])
            by_value = work[f, _BY_VALUE]
            for j in range(count):
                by_value[j] = 0.0
        for term in table.terms:
            first = term[FIRST_FACTOR]
            stop = term[STOP_FACTOR]
            variance = theta[term[AMPLITUDE]] ** 2
            # The extra round leaves no factor out, which gives the amplitude's derivative.
            for f in range(first, stop + 1):
                if f < stop and table.factors[f, PROFILE] == SAME_LEVEL:
                    continue
                for j in range(count):
                    weight[j] = variance * by_row[j]
                for other in range(first, stop):
                    if other != f:
                        value = work[table.factors[other, ORIGINAL], _VALUE]
                        for j in range(count):
                            weight[j] *= value[j]
                if f == stop:
                    gradient[term[AMPLITUDE]] += 2.0 * dot(weight, ones)
                    continue
                by_value = work[table.factors[f, ORIGINAL], _BY_VALUE]
                for j in range(count):
                    by_value[j] += weight[j]
        for f in used:
            factor = table.factors[f]
            slope = work[f, _SLOPE]
            by_value = work[f, _BY_VALUE, :count]
            if factor[PROFILE] == IN_PYTHON:
                for j in range(n):
                    matrices[places[f], i, j] = by_value[j] if j < count else 0.0
            elif factor[PROFILE] != SAME_LEVEL:
                if factor[SHAPE] != ABSENT:
                    gradient[factor[SHAPE]] += dot(by_value, work[f, _BY_SHAPE])
                if factor[PROFILE] != DOT_PRODUCT:
                    for j in range(count):
                        by_value[j] *= slope[j]
                _factor_pullback(factor, left, i, right, by_value, dot(by_value, ones), by_left, by_right)


@compiled
def _diagonal_factors(table: KernelTable, theta: Floats, points: Floats, first: int, stop: int) -> Floats:
    """k(x, x) of each factor of a term."""
    values = np.ones((stop - first, points.shape[1]))
    for f in range(first, stop):
        own = points[table.factors[f, FIRST_COORDINATE] : table.factors[f, STOP_COORDINATE]]
        row = values[f - first]
        if table.factors[f, PROFILE] == IN_PYTHON:
            ask(table.factors[f, HANDLE], _PAIRED, (theta, own, own, row))
        elif table.factors[f, PROFILE] == DOT_PRODUCT:
            for j in range(len(row)):
                row[j] = 0.0
            for feature in own:
                for j in range(len(row)):
                    row[j] += feature[j] * feature[j]
    return values


@compiled
def diagonal(table: KernelTable, theta: Floats, points: Floats, by_diagonal: Floats, gradient: Floats) -> Floats:
    """k(x, x) at embedded points. Unless `by_diagonal` is empty, this also pulls it back into `gradient`."""
    n = points.shape[1]
    total = np.zeros(n)
    product = np.empty(n)
    for term in table.terms:
        first = term[FIRST_FACTOR]
        stop = term[STOP_FACTOR]
        values = _diagonal_factors(table, theta, points, first, stop)
        # The extra round leaves no factor out.
        for f in range(first, stop + 1):
            if f < stop and not (len(by_diagonal) and table.factors[f, PROFILE] == IN_PYTHON):
                continue
            for j in range(n):
                product[j] = theta[term[AMPLITUDE]] ** 2 * (1.0 if f == stop else by_diagonal[j])
            for other in range(first, stop):
                for j in range(0 if other == f else n):
                    product[j] *= values[other - first, j]
            if f < stop:
                own = points[table.factors[f, FIRST_COORDINATE] : table.factors[f, STOP_COORDINATE]]
                ask(table.factors[f, HANDLE], _PAIRED_PULLBACK, (theta, own, own, product, gradient))
        for j in range(n):
            total[j] += product[j]
        if len(by_diagonal):
            gradient[term[AMPLITUDE]] += 2.0 * dot(by_diagonal, product)
    return total


def gram(table: KernelTable, theta: Floats, left: Floats, right: Floats) -> Floats:
    """The covariance matrix between two designs."""
    out = np.empty((left.shape[1], right.shape[1]))
    fill_gram(table, theta, embed(table, theta, left), embed(table, theta, right), out, False)
    return out
