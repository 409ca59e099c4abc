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
_LARGEST = 1000
_LEAST_NOISE = 1e-6


# Loops run over views from 0, because an index that might be negative stops LLVM from vectorising.
@uncounted
def _invert_negated(block: Floats, inverse: Floats) -> None:
    """inverse ← −block⁻¹."""
    for i in range(len(block)):
        row = inverse[i]
        weights = block[i]
        for j in range(_PANEL):
            row[j] = 0.0
        row[i] = -1.0
        for k in range(i):
            weight = weights[k]
            earlier = inverse[k]
            for j in range(_PANEL):
                row[j] -= weight * earlier[j]
        scale = 1.0 / weights[i]
        for j in range(_PANEL):
            row[j] *= scale


@uncounted
def _factorise_negated(work: Floats, size: int, column: Floats, block: Floats) -> bool:
    """block ← the Cholesky factor of minus the top of `work`."""
    for j in range(size):
        if not work[j, j] < 0.0:
            return False
        scale = -1.0 / np.sqrt(-work[j, j])
        for k in range(j, size):
            block[k, j] = column[k] = work[k, j] * scale
        for i in range(j + 1, size):
            weight = column[i]
            row = work[i]
            for k in range(_PANEL):
                row[k] += weight * column[k]
    return True


@uncounted
def _cholesky(matrix: Floats, work: Floats, turned: Floats, inverse: Floats) -> bool:
    n = len(matrix)
    for start in range(0, n, _PANEL):
        stop = min(start + _PANEL, n)
        size = stop - start
        rest = n - start
        sign = 1.0 if start else -1.0
        for i in range(rest):
            source = matrix[start + i, start:stop]
            row = work[i]
            if i < _PANEL:
                for j in range(_PANEL):
                    row[j] = sign * source[j] if j <= i else 0.0
            else:
                for j in range(_PANEL):
                    row[j] = sign * source[j]
        for j in range(size):
            source = matrix[start + j]
            for k in range(start):
                turned[k, j] = source[k]
        if start:
            lapack.multiply(matrix[start:, :start], turned[:start, :size], work[:rest, :size], np.bool_(False), -1.0)
        block = matrix[start:stop, start:stop]
        if not _factorise_negated(work, size, inverse[0], block):
            return False
        if stop < n:
            _invert_negated(block, inverse)
            for i in range(_PANEL):
                for j in range(_PANEL):
                    turned[i, j] = inverse[j, i]
            lapack.multiply(
                work[size:rest, :size], turned[:size, :size], matrix[stop:, start:stop], np.bool_(False), 0.0
            )
    return True


@compiled
def cholesky(matrix: Floats, noise: float) -> bool:
    """Overwrite the lower triangle with its factor, and say whether that worked. `noise` is its least share."""
    n = len(matrix)
    if n > _LARGEST or not noise > _LEAST_NOISE:
        return bool(np.isfinite(lapack.cholesky(matrix)))
    return _cholesky(matrix, np.empty((n + _PANEL, _PANEL)), np.empty((n, _PANEL)), np.zeros((_PANEL, _PANEL)))


@compiled
def last_rows_of_inverse(lower: Floats, count: int) -> Floats:
    """Of L⁻¹."""
    out = np.zeros((count, len(lower)))
    _last_rows(lower, out, np.empty((count, _PANEL)), np.empty((_PANEL, _PANEL)))
    return out


@uncounted
def _last_rows(lower: Floats, out: Floats, work: Floats, inverse: Floats) -> None:
    count, n = out.shape
    for start in range((n - 1) // _PANEL * _PANEL, -1, -_PANEL):
        stop = min(start + _PANEL, n)
        first = max(start - (n - count), 0)  # Earlier rows are zero in this panel.
        size = stop - start
        for i in range(first, count):
            row = work[i]
            one = n - count + i - start
            for j in range(_PANEL):
                row[j] = -1.0 if j == one else 0.0
        if stop < n:
            lapack.multiply(out[first:, stop:], lower[stop:, start:stop], work[first:, :size], np.bool_(False), 1.0)
        _invert_negated(lower[start:stop, start:stop], inverse)
        lapack.multiply(work[first:, :size], inverse[:size, :size], out[first:, start:stop], np.bool_(False), 0.0)
