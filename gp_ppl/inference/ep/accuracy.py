"""Measuring EP's error over the posterior, and weighting the draws of the hyperparameters for it.

The error is the exact log marginal likelihood less EP's. Its mean shifts the evidence, and its spread distorts the
posterior. A series gives it cheaply unless the GP is very skewed, and then sequential Monte Carlo does.
"""

import math
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from gp_ppl.arrays import Floats, Ints, evenly_spaced, normal_scores
from gp_ppl.inference import nuts
from gp_ppl.inference.ep.departure import (
    CORRELATION_DRAWS,
    Departure,
    annealed_error,
    converged,
    departure,
    most_skewed_row,
    normal_draws,
)
from gp_ppl.model.propagation import Propagation
from gp_ppl.policy import PROPAGATION, TOLERANCES
from gp_ppl.posterior.importance_weights import Weights
from gp_ppl.progress import tracked

# The series is summed at so many draws, or at the second number if the error has to be corrected.
_MEASURED_DRAWS = 24
_CORRECTING_DRAWS = 48
_SKEWNESS_DRAWS = 4  # These measure the skewness away from the middle of the data.
_MEASURED_ROWS = 1000  # So many neighbouring rows stand for all.
_HARMLESS_SPREAD = 0.8 * TOLERANCES.spread_nats
_SERIES_SKEWNESS = 0.8  # Beyond this, the series overstates the error.
# Sequential Monte Carlo takes data up to this size. It runs at the most draws whose rows add up to the last number.
_ANNEALED_ROWS = 1000
_PARTICLES = 120
_STAGES = 24
_FEWEST_ANNEALED_DRAWS = 32
_MOST_ANNEALED_DRAWS = 80
_ANNEALED_ROWS_IN_ALL = 12_000


class Accuracy(NamedTuple):
    """How far expectation propagation is from exact over the posterior."""

    spread: float  # the sd of its error, in nats
    evidence_correction: float  # in nats
    evidence_se: float
    skewness: float  # of the GP's most skewed marginal
    remaining: float  # the spread after any correction
    corrected: bool = False
    margin: float = np.inf  # the most by which the weights may miss a posterior mean, in sds

    @property
    def is_sound(self) -> bool:
        """Weights remove the error's trends. What they leave is ripple, which moves a mean far less than its sd."""
        is_ripple = self.remaining <= TOLERANCES.measurable_nats and self.margin <= TOLERANCES.shift_sds
        return self.remaining <= TOLERANCES.spread_nats or is_ripple

    @property
    def sentence(self) -> str:
        outcome = f"; weighting the draws left sd {self.remaining:.2g}" if self.corrected else ""
        return (
            "Expectation propagation integrated the likelihood out. "
            f"Its error had sd {self.spread:.2g} and mean {-self.evidence_correction:+.2g} nats{outcome}."
        )


def skewness_at(propagation: Propagation, theta: Floats, seed: int) -> float:
    """Return the skewness of the GP's most skewed marginal at one θ."""
    return _departures(propagation, theta[None], 1, seed, progress=False)[0].skewness


def checked(propagation: Propagation, chains: nuts.Chains, seed: int, progress: bool) -> tuple[nuts.Chains, Accuracy]:
    """Return the chains, weighted for EP's error if that is needed and can be done, and what was measured.

    A spread that is harmless needs no weights. One that is hopeless gets none, and the caller falls back. In between,
    the weights come from the series, or from sequential Monte Carlo where the skew is too large for that. If the rows
    are too many for that too, the spread stays in `Accuracy.remaining`.
    """
    thetas = propagation.prior.thetas(chains.flat)
    if not chains.points.size:  # With nothing free, all draws are the same.
        thetas = thetas[:1]
    rows = len(propagation.solver.observations)
    errors, skews = np.transpose(_departures(propagation, thetas, _MEASURED_DRAWS, seed, progress))
    spread = float(errors.std())
    shift = float(errors.mean())
    skewness = float(np.quantile(skews, 0.75))
    series_holds = skewness <= _SERIES_SKEWNESS
    if rows > _MEASURED_ROWS:
        skewness = max(skewness, _skewness_at_worst_row(propagation, thetas, seed))
    # What the series leaves out is of the next order, and over many rows it adds up.
    by_series = Accuracy(spread, Weights(errors).log_mean, 0.25 * abs(shift), skewness, spread)

    is_harmless = spread <= _HARMLESS_SPREAD and (series_holds or abs(shift) <= TOLERANCES.mean_nats)
    is_hopeless = spread > 2 * PROPAGATION.largest_correction_nats
    if is_harmless or is_hopeless:
        return chains, by_series
    if not series_holds and rows <= _ANNEALED_ROWS:
        return _by_annealing(propagation, chains, thetas, skewness, seed, progress)
    if not series_holds or spread > PROPAGATION.largest_correction_nats or len(thetas) < _CORRECTING_DRAWS:
        return chains, by_series
    errors = np.array([each.error for each in _departures(propagation, thetas, _CORRECTING_DRAWS, seed, progress)])
    return _weighted(chains, evenly_spaced(len(thetas), _CORRECTING_DRAWS), errors, 0.0, by_series, seed)


def _by_annealing(
    propagation: Propagation, chains: nuts.Chains, thetas: Floats, skewness: float, seed: int, progress: bool
) -> tuple[nuts.Chains, Accuracy]:
    rows = np.arange(len(propagation.solver.observations))

    def two_estimates(draw: int) -> list[float]:
        """Return two independent estimates of the error, whose difference shows their noise."""
        state = converged(propagation, thetas[draw])
        rng = np.random.default_rng([seed, draw])
        proposals = normal_draws(propagation, thetas[draw], state, rows, 2 * _STAGES * _PARTICLES, rng)
        return [annealed_error(state, half, rng) for half in proposals.reshape(2, _STAGES, _PARTICLES, -1)]

    count = int(np.clip(_ANNEALED_ROWS_IN_ALL / len(rows), _FEWEST_ANNEALED_DRAWS, _MOST_ANNEALED_DRAWS))
    measured = evenly_spaced(len(thetas), count)
    first, second = np.transpose(tracked("Correcting expectation propagation", two_estimates, measured, progress))
    errors = np.logaddexp(first, second) - math.log(2)
    noise_variance = float(np.mean((first - second) ** 2) / 4)
    spread = math.sqrt(max(errors.var() - noise_variance, 0.0))
    shift_se = math.sqrt((errors.var() + noise_variance) / len(errors))
    accuracy = Accuracy(spread, Weights(errors).log_mean, shift_se, skewness, spread)
    if not _HARMLESS_SPREAD / 2 < spread <= PROPAGATION.largest_correction_nats or len(measured) < _MEASURED_DRAWS:
        return chains, accuracy
    return _weighted(chains, measured, errors, noise_variance, accuracy, seed)


def _weighted(
    chains: nuts.Chains, measured: Ints, errors: Floats, noise_variance: float, accuracy: Accuracy, seed: int
) -> tuple[nuts.Chains, Accuracy]:
    """Resample the chains by the trend of the `errors` at the `measured` draws, each of which has some noise."""
    log_weights, residual_sd = _trend(chains.flat, measured, errors)
    weighted = chains.resampled(log_weights, chains.points.shape[1], np.random.default_rng(seed))
    remaining = math.sqrt(max(residual_sd**2 - noise_variance, 0.0))
    margin = 2 * residual_sd / math.sqrt(len(measured))
    return weighted, accuracy._replace(remaining=remaining, corrected=True, margin=margin)


def _trend(points: Floats, measured: Ints, errors: Floats) -> tuple[Floats, float]:
    """Return the error at every row of `points` by a quadratic ridge regression, and its leave-one-out residual sd."""
    scores = normal_scores(points).clip(-2.5, 2.5)
    size = scores.shape[1]
    pairs = [(i, j) for i, j in combinations_with_replacement(range(size), 2) if i == j or size < 5]
    features = np.column_stack([scores, *(scores[:, i] * scores[:, j] for i, j in pairs)])
    features -= features[measured].mean(axis=0)
    known = features[measured]
    centred = errors - errors.mean()
    projection = np.linalg.solve(known.T @ known + 2 * np.eye(features.shape[1]), known.T)
    leverages = np.einsum("ij,ji->i", known, projection)
    left_out = (centred - known @ projection @ centred) / (1 - leverages)
    return errors.mean() + features @ projection @ centred, float(left_out.std())


def _skewness_at_worst_row(propagation: Propagation, thetas: Floats, seed: int) -> float:
    """Return the skewness around the row that promises the most, such as one in an empty corner of a map."""
    worst = most_skewed_row(converged(propagation, thetas[len(thetas) // 2]))
    centre = propagation.specification.data.x[:, worst]
    departures = _departures(propagation, thetas, _SKEWNESS_DRAWS, seed, progress=False, centre=centre)
    return float(np.mean([each.skewness for each in departures]))


def _departures(
    propagation: Propagation, thetas: Floats, count: int, seed: int, progress: bool, centre: Floats | None = None
) -> list[Departure]:
    """Return the series at `count` of the draws, from the rows around `centre`, or else around the data's middle."""
    x = propagation.specification.data.x
    # Every θ gets the same rows and random numbers, so that their noise does not count as EP's.
    rows = _rows_around(x, np.median(x, axis=1) if centre is None else centre)

    def at(theta: Floats) -> Departure:
        state = converged(propagation, theta)
        draws = normal_draws(propagation, theta, state, rows, CORRELATION_DRAWS, np.random.default_rng(seed))
        return departure(state, rows, draws)

    return tracked("Checking expectation propagation", at, thetas[evenly_spaced(len(thetas), count)], progress)


def _rows_around(x: Floats, centre: Floats) -> Ints:
    spread = x.std(axis=1, keepdims=True)
    distances = np.sum(((x - centre[:, None]) / np.where(spread > 0, spread, 1.0)) ** 2, axis=0)
    return np.sort(np.argsort(distances, kind="stable")[:_MEASURED_ROWS])
