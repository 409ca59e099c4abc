"""Gibbs steps on one term's amplitude, with its own weights and the fixed effects integrated out.

In the eigenvectors of the term's curvature, each weight has one normal observation. The amplitude's posterior is then a
product of one-dimensional normals, which one matrix product evaluates on a whole grid.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy import sparse

from gp_ppl.arrays import Floats, Ints, evenly_spaced
from gp_ppl.policy import ADDITIVE
from gp_ppl.priors.hyperparameter import Hyperparameter, Hyperparameters
from gp_ppl.priors.joint import JointPrior
from gp_ppl.solvers.additive.features import Sparse

_TAIL = 1e-10  # of the prior, on each side of the grid, before it is widened
_WIDENING = 0.15
_NEGLIGIBLE_NATS = -200.0  # Exponentials of less than this underflow, which is slow.
_FINE_POINTS = 1500
_TYPICAL_WEIGHTS = 50  # These stand for all of a block in spacing its grid.


class _FineGrid(NamedTuple):
    z: Floats
    amplitudes: Floats
    log_prior: Floats


@functools.lru_cache(maxsize=256)
def _fine_grid(amplitude: Hyperparameter) -> _FineGrid:
    """Tabulate an amplitude's prior. Many terms share one, and it is the cache's key."""
    alone = Hyperparameters()
    alone.all.append(amplitude)
    prior = JointPrior(alone)
    low, high = prior.unconstrain(prior.quantiles(np.array([_TAIL, 1 - _TAIL])))[:, 0]
    z = np.linspace(low - _WIDENING * (high - low), high + _WIDENING * (high - low), _FINE_POINTS)
    thetas, log_prior, _, _ = prior.evaluate_each(z[:, None])
    return _FineGrid(z, thetas[:, 0], log_prior)


class Grid:
    """Cells that are evenly spaced in the posterior sd that an amplitude would have there.

    The sampler sees each cell's middle, which is the trapezoid rule, and so exact to many digits at this spacing.
    """

    def __init__(self, amplitude: Hyperparameters, curvatures: Floats) -> None:
        self._fine: tuple[Floats, Floats] | None = None  # the prior's log density in the log of the amplitude
        if not amplitude.free:
            self.amplitudes = JointPrior(amplitude).typical
            self.log_masses = np.zeros(1)
            return
        z, amplitudes, log_prior = _fine_grid(amplitude.all[0])
        step = z[1] - z[0]
        signal = np.outer(amplitudes**2, np.sort(curvatures)[evenly_spaced(len(curvatures), _TYPICAL_WEIGHTS)])
        information = 2 * len(curvatures) * np.mean((signal / (1 + signal)) ** 2, axis=1)
        information *= np.gradient(np.log(amplitudes), step) ** 2
        information += np.maximum(-np.gradient(np.gradient(log_prior, step), step), 1.0)
        cells = np.cumsum(np.sqrt(information)) * step / ADDITIVE.grid_sds
        marks = np.interp(np.linspace(cells[0], cells[-1], 2 * int(cells[-1]) + 1), cells, z)
        self.amplitudes = np.exp(np.interp(marks[1::2], z, np.log(amplitudes)))
        self.log_masses = np.interp(marks[1::2], z, log_prior) + np.log(np.diff(marks[::2]))
        self._edges = np.exp(np.interp(marks[::2], z, np.log(amplitudes)))
        log_amplitudes = np.log(amplitudes)
        self._fine = log_amplitudes, log_prior - np.log(np.gradient(log_amplitudes, step))

    def scaled_log_masses(self, units: Floats) -> Floats:
        """Return (chains, cells) log prior masses, for a grid that each chain measures in its own unit."""
        assert self._fine is not None
        places = np.log(self.amplitudes) + np.log(units)[:, None]
        return np.interp(places, *self._fine, left=-np.inf, right=-np.inf) + np.log(np.diff(np.log(self._edges)))

    def within_cells(self, amplitudes: Floats, rng: np.random.Generator) -> Floats:
        """Return each amplitude moved to a random place in its cell, so that draws do not repeat."""
        if len(self.amplitudes) == 1:
            return amplitudes
        cells = np.searchsorted(self._edges[1:-1], amplitudes)
        return self._edges[cells] * (self._edges[cells + 1] / self._edges[cells]) ** rng.uniform(size=cells.shape)

    def reaches(self, amplitudes: Floats) -> bool:
        """Return whether these draws stay clear of both ends."""
        return (
            len(self.amplitudes) == 1 or self.amplitudes[0] < amplitudes.min() <= amplitudes.max() < self.amplitudes[-1]
        )


class AmplitudeStep:
    """The step for one block, whose weights lie in `span` of u.

    `rotation` holds the eigenvectors as columns, and `curvatures` the eigenvalues. Each row of `directions` is the
    change in u that moves one rotated weight by 1, with the fixed effects following. The surrogate's slope along those
    is `slope` − `coupling` @ u.
    """

    def __init__(
        self,
        grid: Grid,
        span: slice,
        rotation: Floats | Sparse,
        curvatures: Floats,
        directions: Floats | Sparse,
        slope: Floats,
        coupling: Floats | Sparse,
    ) -> None:
        self.grid = grid
        self.span = span
        self.rotation = rotation
        self.curvatures = curvatures
        self._slope = slope
        # Each is kept as the left factor of its product, which is the quick side for a sparse array.
        self._unrotation = _transposed(rotation)
        self._moves = _transposed(directions)
        self._coupling = coupling
        signal = np.outer(curvatures, grid.amplitudes**2)
        self._log_determinants = -0.5 * np.log1p(signal).sum(axis=0)
        self._log_normalisers = grid.log_masses - len(curvatures) * np.log(grid.amplitudes)
        self._half_precisions = 0.5 / grid.amplitudes**2
        self._half_variances = 0.5 * grid.amplitudes**2 / (1 + signal)

    def __call__(
        self, states: Floats, amplitudes: Floats, rng: np.random.Generator, units: Floats | None = None
    ) -> Floats:
        """Return a new amplitude for each chain, and move the `states` in place.

        Each weight keeps its place in its conditional distribution. The step is then reversible, and changes the
        remainder so little that it is a good Metropolis proposal. `units` holds each chain's noise, as a multiple of
        the surrogate's.
        """
        if len(self.grid.amplitudes) == 1:
            return amplitudes
        log_masses = self.grid.log_masses if units is None else self.grid.scaled_log_masses(units)
        unit = 1.0 if units is None else units[:, None]
        rotated = (self._unrotation @ states[:, self.span].T).T
        pull = self._slope - (self._coupling @ states.T).T + self.curvatures * rotated
        log_likelihoods = self._log_determinants + (pull / unit) ** 2 @ self._half_variances
        drawn = self.grid.amplitudes[_drawn(log_masses + log_likelihoods, rng)][:, None]
        before = 1 / (self.curvatures + (amplitudes[:, None] / unit) ** -2)
        after = 1 / (self.curvatures + drawn**-2)
        moved = after * pull + np.sqrt(after / before) * (rotated - before * pull)
        states += (self._moves @ (moved - rotated).T).T
        return (drawn * unit)[:, 0]

    def given_weights(self, states: Floats, rng: np.random.Generator) -> Floats:
        """Return a new amplitude for each chain, drawn given its weights. This is exact under any likelihood."""
        squares = np.sum(states[:, self.span] ** 2, axis=1, keepdims=True)
        return self.grid.amplitudes[_drawn(self._log_normalisers - squares * self._half_precisions, rng)]


def _transposed(matrix: Floats | Sparse) -> Floats | Sparse:
    return sparse.csr_array(matrix.T) if sparse.issparse(matrix) else matrix.T


def _drawn(log_masses: Floats, rng: np.random.Generator) -> Ints:
    """Return one cell for each row."""
    log_masses -= log_masses.max(axis=1, keepdims=True)
    cumulative = np.exp(np.maximum(log_masses, _NEGLIGIBLE_NATS)).cumsum(axis=1)
    return (cumulative < rng.random((len(cumulative), 1)) * cumulative[:, -1:]).sum(axis=1)
