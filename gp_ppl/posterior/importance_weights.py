"""Importance weights, which make draws from one distribution stand for another."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from gp_ppl import compat
from gp_ppl.arrays import Floats, Ints
from gp_ppl.policy import TOLERANCES

_LOG_RANGE = 700.0  # A weight this far below the largest is zero in double precision.
# Weights that keep this share of the draws, or of which none exceeds the second, have no tail that could matter.
_EVEN_EFFICIENCY = 0.9
_SMALL_WEIGHT = 0.005
_FEWEST_FOR_TAIL = 50  # A Pareto fit to no more draws than this says nothing.


@dataclass(frozen=True)
class Weights:
    """The ratios of a target's density to a proposal's, at draws from the proposal.

    `logs` has shape (draws,). Neither density needs to be normalised.
    """

    logs: Floats

    def __len__(self) -> int:
        return len(self.logs)

    @cached_property
    def shares(self) -> Floats:
        """The weights, scaled to sum to 1."""
        return special.softmax(self.logs)

    @property
    def effective(self) -> float:
        """The number of equally weighted draws that these are worth (Kong 1992)."""
        return float(1 / np.sum(self.shares**2))

    @property
    def efficiency(self) -> float:
        """The effective number of draws, as a share of all."""
        return self.effective / len(self)

    @property
    def log_mean(self) -> float:
        """The estimate of the log of the target's normalising constant over the proposal's."""
        return float(special.logsumexp(self.logs, b=1 / len(self)))

    @property
    def log_mean_se(self) -> float:
        """The standard error of `log_mean`, if the draws are independent."""
        return math.sqrt(max(1 / self.effective - 1 / len(self), 0.0))

    @property
    def pareto_k(self) -> float:
        """The shape of the weights' upper tail (Vehtari and others 2024)."""
        logs = np.maximum(self.logs, self.logs.max() - _LOG_RANGE)
        return compat.smoothed_log_weights(-logs[None])[1].item()

    @property
    def has_heavy_tail(self) -> bool:
        """Whether the largest weights matter, and make averages converge too slowly."""
        if self.efficiency >= _EVEN_EFFICIENCY or len(self) <= _FEWEST_FOR_TAIL or self.shares.max() < _SMALL_WEIGHT:
            return False
        return not self.pareto_k < TOLERANCES.pareto_k

    def mean(self, points: Floats) -> Floats:
        """Return the weighted mean of (draws, size) `points`."""
        return self.shares @ points

    def scatter(self, points: Floats, centre: Floats) -> Floats:
        """Return the weighted (size, size) second moments of (draws, size) `points` around `centre`."""
        return ((points - centre).T * self.shares) @ (points - centre)

    def resample(self, count: int, rng: np.random.Generator | None = None) -> Ints:
        """Return `count` sorted positions, each repeated in proportion to its weight, to within one.

        This is systematic resampling (Kitagawa 1996). Without `rng`, it takes the middle of each stratum.
        """
        marks = (np.arange(count) + (0.5 if rng is None else rng.uniform())) / count
        return np.minimum(np.searchsorted(np.cumsum(self.shares), marks), len(self) - 1)
