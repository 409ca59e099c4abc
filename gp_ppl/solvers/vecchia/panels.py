"""Linear algebra for matrices of a few hundred rows, a panel of columns at a time.

At that size OpenBLAS's Cholesky factorisation runs at a fifth of the speed of its matrix product, so here nearly all
the work is products. They multiply by the inverse of each small diagonal block, in place of solving with it.
"""

import numpy as np

from gp_ppl.arrays import Floats
from gp_ppl.native import lapack
from gp_ppl.native.jit import compiled, uncounted

_PANEL = 16
# Beyond this size LAPACK is as fast. Below this share of noise on the diagonal the inverses would lose too many digits.
_LARGEST, _LEAST_NOISE = 1000, 1e-6


@uncounted
def _invert_block(lower: Floats, start: int, size: int, inverse: Floats) -> None:
    for i in range(size):
        for j in range(_PANEL):
            inverse[i, j] = 1.0 if i == j else 0.0
        for k in range(i):
            weight = lower[start + i, start + k]
            for j in range(_PANEL):
                inverse[i, j] -= weight * inverse[k, j]
        scale = 1.0 / lower[start + i, start + i]
        for j in range(_PANEL):
            inverse[i, j] *= scale


@uncounted
def _factorise_block(matrix: Floats, start: int, size: int, negated: Floats) -> bool:
    """The diagonal block of `matrix` ← the Cholesky factor of minus the top of `negated`."""
    for j in range(size):
        if not negated[j, j] < 0.0:
            return False
        scale = -1.0 / np.sqrt(-negated[j, j])
        for k in range(j, size):
            matrix[start + k, start + j] = negated[j, k] = negated[k, j] * scale
        for i in range(j + 1, size):
            weight = negated[j, i]
            for k in range(j + 1, i + 1):
                negated[i, k] += weight * negated[j, k]
    return True


@compiled
def cholesky(matrix: Floats, noise: float) -> bool:
    """Overwrite the lower triangle with its factor, and say whether that worked. `noise` is its least share."""
    n = len(matrix)
    if n > _LARGEST or not noise > _LEAST_NOISE:
        return bool(np.isfinite(lapack.cholesky(matrix)))
    work, turned, inverse = np.empty((n, _PANEL)), np.empty((n, _PANEL)), np.empty((_PANEL, _PANEL))
    for start in range(0, n, _PANEL):
        size, rest = min(_PANEL, n - start), n - start
        for i in range(rest):
            for j in range(size):
                work[i, j] = matrix[start + i, start + j] if j <= i else 0.0
        for j in range(size):
            for k in range(start):
                turned[k, j] = matrix[start + j, k]
        if start:
            lapack.multiply(matrix[start:, :start], turned[:start, :size], work[:rest, :size], np.bool_(False), -1.0)
        else:
            for i in range(rest):
                for j in range(size):
                    work[i, j] = -work[i, j]
        if not _factorise_block(matrix, start, size, work):
            return False
        if rest > size:
            _invert_block(matrix, start, size, inverse)
            for i in range(size):
                for j in range(size):
                    turned[i, j] = -inverse[j, i]
            below = matrix[start + size :, start : start + size]
            lapack.multiply(work[size:rest, :size], turned[:size, :size], below, np.bool_(False), 0.0)
    return True


@compiled
def last_rows_of_inverse(lower: Floats, count: int) -> Floats:
    """Of L⁻¹."""
    n = len(lower)
    out, work, inverse = np.zeros((count, n)), np.empty((count, _PANEL)), np.empty((_PANEL, _PANEL))
    for start in range((n - 1) // _PANEL * _PANEL, -1, -_PANEL):
        stop, first = min(start + _PANEL, n), max(start - (n - count), 0)  # earlier rows are zero in this panel
        size = stop - start
        for i in range(first, count):
            for j in range(size):
                work[i, j] = -1.0 if n - count + i == start + j else 0.0
        if stop < n:
            lapack.multiply(out[first:, stop:], lower[stop:, start:stop], work[first:, :size], np.bool_(False), 1.0)
        _invert_block(lower, start, size, inverse)
        for i in range(size):
            for j in range(_PANEL):
                inverse[i, j] = -inverse[i, j]
        lapack.multiply(work[first:, :size], inverse[:size, :size], out[first:, start:stop], np.bool_(False), 0.0)
    return out
