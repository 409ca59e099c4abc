"""The inverse of a positive definite Toeplitz matrix T, in O(n²) time and O(n) memory.

With a the error filter of the best linear prediction from n − 1 values, and b the same reversed and delayed by one,
T⁻¹ = A Aᵀ − B Bᵀ for the lower triangular Toeplitz matrices of a and b (Gohberg and Semencul 1972).
"""

import math

import numpy as np
from scipy import fft

from gp_ppl.arrays import Floats, Ints
from gp_ppl.native.jit import compiled


@compiled
def _rotate(first: Floats, second: Floats, reflection: float) -> None:
    for i in range(len(first)):
        first[i], second[i] = first[i] + reflection * second[i], second[i] + reflection * first[i]


@compiled
def _error_filter(column: Floats) -> tuple[Floats, float]:
    """a, scaled to give errors of unit variance, and log |T|. Schur's recursion is stabler than Levinson's."""
    n = len(column)
    ahead = column.copy()
    behind = column.copy()
    forward = np.zeros(n)
    backward = np.zeros(n)
    forward[0] = 1.0
    backward[n - 1] = 1.0
    log_determinant = math.log(column[0])
    for k in range(1, n):
        reflection = -ahead[k] / behind[0]
        if not abs(reflection) < 1:
            return forward, np.nan
        _rotate(ahead[k:], behind[: n - k], reflection)
        _rotate(forward[: k + 1], backward[n - 1 - k :], reflection)
        log_determinant += math.log(behind[0])
    return forward / math.sqrt(behind[0]), log_determinant


@compiled
def _rows(a: Floats, b: Floats, wanted: Ints) -> Floats:
    """Each row of T⁻¹ is the one above, moved right, plus a term of rank two. Those `wanted` are in rising order."""
    n = len(a)
    done = 0
    found = np.empty((len(wanted), n))
    strip = np.zeros(2 * n)
    for place in range(len(wanted)):
        for i in range(done, wanted[place] + 1):
            row = strip[n - i : 2 * n - i]
            along = a[i]
            against = b[i]
            for j in range(n):
                row[j] += along * a[j] - against * b[j]
        done = wanted[place] + 1
        for j in range(n):
            found[place, j] = strip[n - wanted[place] + j]
    return found


class Toeplitz:
    """T, from its first column. Vectors lie along the last axis."""

    def __init__(self, column: Floats) -> None:
        a, self.log_determinant = _error_filter(column)
        if not np.isfinite(self.log_determinant):
            raise np.linalg.LinAlgError("The Toeplitz matrix is not positive definite.")
        self._size = len(column)
        self._padded = fft.next_fast_len(2 * len(column), real=True)
        self._filters = np.array([a, np.append(0.0, a[:0:-1])])
        self._spectra = self._spectrum(self._filters)
        self._eigenvalues = 2 * self._spectrum(column).real - column[0]  # of a circulant that has T in its corner

    def _spectrum(self, vectors: Floats) -> Floats:
        return fft.rfft(vectors, self._padded)

    def _signal(self, spectra: Floats) -> Floats:
        return fft.irfft(spectra, self._padded)[..., : self._size]

    def times(self, vectors: Floats) -> Floats:
        return self._signal(self._eigenvalues * self._spectrum(vectors))

    def solve(self, vectors: Floats) -> Floats:
        spectra = self._spectrum(vectors)
        first, second = (self._spectrum(self._signal(own.conj() * spectra)) for own in self._spectra)
        return self._signal(self._spectra[0] * first - self._spectra[1] * second)

    def inverse_rows(self, wanted: Ints) -> Floats:
        return _rows(self._filters[0], self._filters[1], wanted)

    def inverse_diagonal(self) -> Floats:
        return np.cumsum(self._filters[0] ** 2 - self._filters[1] ** 2)

    def lag_sums(self, vectors: Floats) -> Floats:
        """The sum along each diagonal of Σ vvᵀ − T⁻¹, from the main one outwards."""
        spectra = self._spectrum(vectors)
        # The product of entries i and i + lag of a filter appears in n − i − lag places on its diagonal.
        inverse = self._spectra.conj() * self._spectrum(self._filters * np.arange(self._size, 0, -1))
        return self._signal(np.sum(spectra.real**2 + spectra.imag**2, axis=0) - inverse[0] + inverse[1])
