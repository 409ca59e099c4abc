"""Expectation propagation at posterior draws: measuring its error, correcting that, and drawing the GP."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from gp_ppl import limits
from gp_ppl.arrays import Floats, Ints, evenly_spaced, take_columns
from gp_ppl.inference import nuts
from gp_ppl.inference.emulation import AIM, MODEST
from gp_ppl.inference.propagation_error import (
    CORRELATION_DRAWS,
    Departure,
    annealed_error,
    corrected,
    departure,
    most_skewed_row,
    smoothed,
)
from gp_ppl.model.propagation import Converged, NotConverged, Propagation
from gp_ppl.posterior.approximation import MEAN_TOLERANCE, SPREAD_TOLERANCE
from gp_ppl.progress import tracked

_MEASURED, _MEASURED_ROWS = 24, 1000  # draws at which the error is measured, and neighbouring rows that stand for all
_CORRECTED = 48  # draws at which it is measured, if it has to be corrected
_HARMLESS = 0.8 * SPREAD_TOLERANCE  # an sd of EP's error that needs no correction
# Beyond this skewness the series overstates the error, and sequential Monte Carlo measures it instead.
_SERIES_SKEW = 0.8
_ANNEALED_ROWS, _PARTICLES, _STAGES = 1000, 120, 24
_ANNEALED, _ANNEALED_COST = 80, 12_000  # as many draws, or fewer so that draws times rows stay under the second
_LARGEST_CORRECTION = 0.8  # an sd of the log weights, at which half of the draws are lost
_SLIGHT_SKEW = 0.15  # with less, draws from EP's normal stand as they are
MARKED_SKEW = 0.3  # With more, the ends of its intervals are further off than those of 2,000 draws.
SHIFT_PER_SKEW = (1.96**2 - 1) / 6  # of the ends of a 95% interval, in sds (Cornish and Fisher)
_SKEW_TRIALS = 4  # draws at which the skewness is measured away from the middle of the data
_STEPS_PER_SKEW, _MOST_STEPS = 40, 60


class Accuracy(NamedTuple):
    """Of expectation propagation over the posterior."""

    spread: float  # of its error
    shift: float  # by which the log evidence is corrected
    shift_se: float
    skewness: float
    remaining: float  # the spread after any correction
    corrected: bool = False
    doubt: float = np.inf  # the most by which the weights may miss a posterior mean, in sds

    @property
    def is_sound(self) -> bool:
        """Weights remove the error's trends. What they leave is ripple, which moves a mean far less than its sd."""
        return self.remaining <= SPREAD_TOLERANCE or (self.remaining <= MODEST and self.doubt <= AIM)

    @property
    def sentence(self) -> str:
        outcome = f"; weighting the draws left sd {self.remaining:.2g}" if self.corrected else ""
        return (
            "Expectation propagation integrated the likelihood out. "
            f"Its error had sd {self.spread:.2g} and mean {-self.shift:+.2g} nats{outcome}."
        )


def checked(propagation: Propagation, chains: nuts.Chains, seed: int, progress: bool) -> tuple[nuts.Chains, Accuracy]:
    """The chains, weighted for EP's error if that is needed and can be done."""
    thetas, rows = propagation.prior.thetas(chains.flat), np.arange(len(propagation.solver.observations))
    distinct = thetas if chains.points.size else thetas[:1]
    errors, skews = np.transpose(_departures(propagation, distinct, seed, progress))
    spread, shift, skewness = float(errors.std()), float(errors.mean()), float(np.quantile(skews, 0.75))
    is_skewed = skewness > _SERIES_SKEW  # as measured where the error was
    if len(rows) > _MEASURED_ROWS:
        skewness = max(skewness, _skewness_at_worst_row(propagation, distinct, seed))
    # What the series leaves out is of the next order, and over a long series it adds up row by row.
    by_series = Accuracy(spread, shift, 0.25 * abs(shift), skewness, spread)
    if (spread <= _HARMLESS and (not is_skewed or abs(shift) <= MEAN_TOLERANCE)) or spread > 2 * _LARGEST_CORRECTION:
        return chains, by_series
    if not is_skewed or len(rows) > _ANNEALED_ROWS:
        if is_skewed or spread > _LARGEST_CORRECTION or len(distinct) < _CORRECTED:
            return chains, by_series
        errors = np.array([found.error for found in _departures(propagation, thetas, seed, progress, _CORRECTED)])
        return _weighted(chains, evenly_spaced(len(thetas), _CORRECTED), errors, 0.0, by_series, seed)

    def at(draw: int) -> list[float]:
        """Twice over, which shows the noise."""
        found, rng = _converged(propagation, thetas[draw]), np.random.default_rng([seed, draw])
        draws = _normal_draws(propagation, thetas[draw], found, rows, 2 * _STAGES * _PARTICLES, rng)
        return [annealed_error(found, half, rng) for half in draws.reshape(2, _STAGES, _PARTICLES, -1)]

    measured = evenly_spaced(len(distinct), int(np.clip(_ANNEALED_COST / len(rows), _MEASURED + 8, _ANNEALED)))
    first, second = np.transpose(tracked("Correcting expectation propagation", at, measured, progress))
    errors, noise = np.logaddexp(first, second) - math.log(2), float(np.mean((first - second) ** 2) / 4)
    spread, se = math.sqrt(max(errors.var() - noise, 0.0)), math.sqrt((errors.var() + noise) / len(errors))
    found = Accuracy(spread, float(special.logsumexp(errors, b=1 / len(errors))), se, skewness, spread)
    if spread <= _HARMLESS / 2 or spread > _LARGEST_CORRECTION or len(measured) < _MEASURED:
        return chains, found
    return _weighted(chains, measured, errors, noise, found, seed)


def _weighted(
    chains: nuts.Chains, measured: Ints, errors: Floats, noise: float, accuracy: Accuracy, seed: int
) -> tuple[nuts.Chains, Accuracy]:
    """`noise` is the variance of each measurement."""
    log_weights, missed = smoothed(chains.flat, measured, errors)
    weighted = chains.resampled(log_weights, chains.points.shape[1], np.random.default_rng(seed))
    remaining, doubt = math.sqrt(max(missed**2 - noise, 0.0)), 2 * missed / math.sqrt(len(measured))
    return weighted, accuracy._replace(remaining=remaining, corrected=True, doubt=doubt)


def _converged(propagation: Propagation, theta: Floats) -> Converged:
    found = propagation.converge(theta)
    if found is None:
        raise NotConverged('Expectation propagation failed at a posterior draw. Use sampler="nuts".')
    return found


def _normal_draws(
    propagation: Propagation, theta: Floats, found: Converged, rows: Ints, count: int, rng: np.random.Generator
) -> Floats:
    """Of EP's normal at some rows, less the known mean."""
    regression, own = propagation.specification.regressions[propagation.gp], propagation.prior.split(theta)[0]
    solver = regression.adjusted(propagation.given(found.sites))
    design = take_columns(solver.observations.design, rows)
    draws = solver.draw(own, design, range(len(solver.covariance.terms)), rng, count)
    return draws if regression.adjustment is None else draws + regression.adjustment.shift(own, design)


def _rows_around(x: Floats, centre: Floats) -> Ints:
    spread = x.std(axis=1, keepdims=True)
    distances = np.sum(((x - centre[:, None]) / np.where(spread > 0, spread, 1.0)) ** 2, axis=0)
    return np.sort(np.argsort(distances, kind="stable")[:_MEASURED_ROWS])


def _skewness_at_worst_row(propagation: Propagation, thetas: Floats, seed: int) -> float:
    """Return the skewness around the row that promises the most, such as one in an empty corner of a map."""
    worst = most_skewed_row(_converged(propagation, thetas[len(thetas) // 2]))
    centre = propagation.specification.data.x[:, worst]
    return float(
        np.mean([each.skewness for each in _departures(propagation, thetas, seed, False, _SKEW_TRIALS, centre)])
    )


def _departures(
    propagation: Propagation,
    thetas: Floats,
    seed: int,
    progress: bool,
    count: int = _MEASURED,
    centre: Floats | None = None,
) -> list[Departure]:
    x = propagation.specification.data.x
    # The same rows and random numbers at every θ, so that their noise does not count as EP's.
    rows = _rows_around(x, np.median(x, axis=1) if centre is None else centre)

    def at(theta: Floats) -> Departure:
        found = _converged(propagation, theta)
        draws = _normal_draws(propagation, theta, found, rows, CORRELATION_DRAWS, np.random.default_rng(seed))
        return departure(found, rows, draws)

    return tracked("Checking expectation propagation", at, thetas[evenly_spaced(len(thetas), count)], progress)


def anchored(
    propagation: Propagation,
    thetas: Floats,
    skewness: float,
    chosen: Ints,
    nearest: Ints,
    keeps: bool,
    seed: int,
    progress: bool,
) -> tuple[Floats, Floats | None]:
    """The sites at each anchor; and if it `keeps` them, (draws, rows) values of the GP less its known mean."""
    regression = propagation.specification.regressions[propagation.gp]
    rows = np.arange(len(regression.observations))
    keeps = keeps and (len(rows) <= limits.JOINT_POINTS or propagation.solver.draws_many_points)
    steps = 0 if skewness < _SLIGHT_SKEW else min(round(_STEPS_PER_SKEW * skewness**1.5) + 2, _MOST_STEPS)
    f = np.empty((len(nearest), len(rows))) if keeps else None

    def at(anchor: int) -> Floats:
        theta, rng = thetas[chosen[anchor]], np.random.default_rng([seed, propagation.gp, anchor])
        found, served = _converged(propagation, theta), np.flatnonzero(nearest == anchor)
        if f is not None:
            draws = _normal_draws(propagation, theta, found, rows, (1 + steps) * len(served), rng)
            f[served] = corrected(found, draws.reshape(1 + steps, len(served), -1), rng)
        return np.array([*found.sites, found.marginals.variance, found.marginals.mean])

    sites = np.array(tracked("Drawing the GP", at, range(len(chosen)), progress))
    return sites, f
