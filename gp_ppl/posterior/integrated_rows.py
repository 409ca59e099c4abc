"""Leave-one-out terms of sampled GPs, with a row's own pull on the draw integrated out (Li and others 2016).

A row's likelihood at a sampled GP is a poor importance weight, since the row has drawn the GP to itself. Its
probability given only the rest of the draw is as valid, and varies far less.
"""

import numpy as np
from scipy import special

from gp_ppl.arrays import Floats, Ints, chunks, evenly_spaced
from gp_ppl.likelihoods.student_t import StudentT
from gp_ppl.native.threads import parallel_map
from gp_ppl.policy import REPAIR
from gp_ppl.posterior.by_weights import ByWeights
from gp_ppl.posterior.draws import Draws
from gp_ppl.solvers.base import CHUNK_VALUES, Moments

_STEPS = np.arange(-12, 12.1, 0.5)  # along a line, in about the posterior's sds
_SPILT = 0.01  # A larger share at the end of a line shows that there is mass beyond it.
_CELL_US = 0.05  # for one log density


def integrated_terms(draws: Draws, rows: Ints) -> Floats:
    """Return (draws, rows) log terms for as many of the first `rows` as can be had in a few seconds."""
    likelihood = draws.specification.likelihood
    if draws.latent().integrated is None and not draws.run.settings.get("edits"):
        if draws.weights and len(draws.gps) > 1:
            return _along_lines(draws, rows)
        if draws.latents and (likelihood.noise_is_latent or type(likelihood) is StudentT):
            return _given_variances(draws, rows)
    return np.empty((0, 0))


def _affordable(draws: Draws, cost: float) -> Ints:
    """Return the draws to use if each costs so many microseconds: none, unless there is time for enough."""
    count = min(int(REPAIR.most_us / cost), REPAIR.most_draws, len(draws))
    return evenly_spaced(len(draws), count) if count >= REPAIR.draws else np.empty(0, dtype=np.int64)


def _given_variances(draws: Draws, rows: Ints) -> Floats:
    """Integrate the first GP out altogether, which is possible because the noise is normal given its variances."""
    observation = draws.specification.observation
    likelihood = observation.likelihood
    gp, *others = draws.gps
    used = _affordable(draws, gp.solver.cost)
    if not len(used):
        return np.empty((0, 0))
    values = [each.reshape(len(draws), -1) for each in draws.latents]
    parameters = draws.flat(-1)
    known_mean = gp.regression.mean_at_rows

    def cavity(draw: int) -> Moments:
        if isinstance(likelihood, StudentT):
            rng = np.random.default_rng([draws.run.seed, draw])
            variances = likelihood.draw_variances(observation.y - values[0][draw], parameters[draw], rng)
        else:
            variances = np.exp(2 * values[1][draw])
        given = gp.solver.factorise(gp.thetas[draw]).observing(observation.y - known_mean, variances)
        mean, variance = given.leave_one_out(rows)
        return Moments(mean + known_mean[rows], np.maximum(variance - variances[rows], 0.0))

    parts = [Moments(*np.swapaxes(parallel_map(cavity, used), 0, 1)), *(g.leave_one_out(used, rows) for g in others)]
    outcomes = draws.predictive.outcomes_from(parts, parameters[used], observation.per_row[rows])
    return outcomes.log_densities(observation.data.y[rows])


def _along_lines(draws: Draws, rows: Ints) -> Floats:
    """Integrate the weights of all GPs along the line on which each row's likelihood changes most."""
    cost = _CELL_US * len(_STEPS) * len(draws.specification.data)
    rows = rows[: int(REPAIR.most_us / cost / REPAIR.draws)]
    used = _affordable(draws, cost * max(len(rows), 1))
    if not (len(rows) and len(used)):
        return np.empty((0, 0))
    return np.transpose(parallel_map(lambda row: _along_line(draws, row, used), rows))


def _along_line(draws: Draws, row: int, used: Ints) -> Floats:
    observation = draws.specification.observation
    gps = [gp for gp in draws.gps if isinstance(gp, ByWeights)]
    parameters = draws.flat(-1)
    at_row = [gp.leave_one_out(np.arange(len(draws)), np.array([row])).mean for gp in gps]
    log_likelihoods = observation.likelihood.log_density(
        observation.y[[row]], at_row, parameters.T[:, :, None], observation.per_row[[row]]
    ).ravel()
    # A weight's covariance with a standard normal score is at most its sd. Ranks keep wild draws from deciding it.
    scores = special.ndtri((np.argsort(np.argsort(log_likelihoods)) + 0.5) / len(log_likelihoods))
    directions = [scores @ gp.weights / len(scores) for gp in gps]
    slopes = [gp.solver.matrix.times(direction[None]) for gp, direction in zip(gps, directions, strict=True)]

    def terms_at(some: Ints) -> Floats:
        """Return the term at some draws. The arrays have axes for the steps, the draws and the rows."""
        log_prior = np.zeros((len(_STEPS), len(some)))
        f = []
        for gp, direction, slope in zip(gps, directions, slopes, strict=True):
            moved = gp.weights[some] + _STEPS[:, None, None] * direction
            log_prior -= np.sum((moved / gp.thetas[some][:, gp.features.amplitudes]) ** 2, axis=-1) / 2
            f.append(gp.leave_one_out(some, np.arange(len(observation.y))).mean + _STEPS[:, None, None] * slope)
        with np.errstate(all="ignore"):
            by_row = observation.log_densities(f, parameters[some].T[:, :, None])
        by_row = np.nan_to_num(by_row, nan=-1e100, neginf=-1e100)
        without_row = special.log_softmax(log_prior + np.delete(by_row, row, axis=-1).sum(axis=-1), axis=0)
        is_covered = np.exp(without_row[[0, -1]]).max(axis=0) < _SPILT
        return np.where(is_covered, special.logsumexp(without_row + by_row[..., row], axis=0), np.nan)

    size = max(CHUNK_VALUES // len(_STEPS) // len(observation.y), 1)
    return np.concatenate([terms_at(used[chunk]) for chunk in chunks(len(used), size)])
