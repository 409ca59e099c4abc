"""The log evidence by bridge sampling (Meng and Wong), with Frühwirth-Schnatter's standard error."""

from collections.abc import Callable

import numpy as np
from scipy import optimize, special, stats

from gp_ppl import compat
from gp_ppl.arrays import Floats, evenly_spaced
from gp_ppl.errors import InputError
from gp_ppl.native.threads import parallel_map
from gp_ppl.policy import ADDITIVE
from gp_ppl.posterior.draws import Draws, Evidence
from gp_ppl.posterior.weight_evidence import WhitenedPosterior

LEAST_DRAWS = 100  # per chain
_WEIGHT_DRAWS = 2000  # Each takes two factorisations and a pass over the rows.
_LARGEST_SE = 0.25


def bridge(
    log_density: Callable[[Floats], float], points: Floats, values: Floats, seed: int, standard: int = 0
) -> Evidence:
    """Estimate log ∫ exp(log_density), from (chains, draws, size) `points` of that density and their `values`.

    The first half of each chain shapes a normal proposal and the second half is bridged to it. The last
    `standard` coordinates are taken as uncorrelated, as there are too many to estimate their covariance.
    """
    half = points.shape[1] // 2
    size = points.shape[2]
    shaping = points[:, :half].reshape(-1, size)
    points = points[:, half:]
    values = values[:, half:]
    centre = shaping.mean(axis=0)
    scale = shaping.std(axis=0)
    correlation = np.eye(size)
    joint = slice(size - standard)
    if size - standard > 1:
        correlation[joint, joint] = np.corrcoef(shaping[:, joint], rowvar=False)
    proposal = stats.multivariate_normal(np.zeros(size), correlation)
    fresh = proposal.rvs(values.size, random_state=np.random.default_rng(seed)).reshape(-1, size)

    def log_proposal(standardised: Floats) -> Floats:
        return proposal.logpdf(standardised.reshape(-1, size)) - np.log(scale).sum()

    at_posterior = values - log_proposal((points - centre) / scale).reshape(values.shape)
    at_proposal = np.array(parallel_map(log_density, centre + scale * fresh)) - log_proposal(fresh)
    shift = float(np.median(at_posterior))

    def terms(log_evidence: float) -> tuple[Floats, Floats]:
        return special.expit(at_proposal - shift - log_evidence), special.expit(shift + log_evidence - at_posterior)

    root = optimize.brentq(lambda value: terms(value)[0].mean() - terms(value)[1].mean(), -1e4, 1e4)
    from_proposal, from_posterior = terms(root)
    variance = from_proposal.var() / from_proposal.mean() ** 2 / from_proposal.size
    variance += from_posterior.var() / from_posterior.mean() ** 2 / compat.effective_draws(from_posterior)
    se = float(np.sqrt(variance))
    doubt = f"The log evidence has a standard error of {se:.2g}, too large to be reliable itself. Raise draws."
    return Evidence(float(shift + root), se, problems=() if se <= _LARGEST_SE else (doubt,))


def log_evidence(draws: Draws) -> Evidence:
    """Return the evidence in the user's units."""
    modelled = _of_modelled_y(draws)
    return modelled._replace(value=draws.specification.observation.log_density_in_user_units(modelled.value))


def _of_modelled_y(draws: Draws) -> Evidence:
    run = draws.run
    regression = draws.specification.regression()
    solver = draws.solvers[0]
    if run.evidence is not None:
        return run.evidence
    if run.is_point_estimate:
        raise InputError(
            "A point estimate has no evidence, which integrates over the hyperparameters. "
            'Use Model.sample with a method other than "svgp".'
        )
    if run.kind == "fixed":
        return Evidence(regression.adjusted(solver).value(draws.flat(0)[0]), 0.0, solver.is_bound)
    if draws.shape[1] < LEAST_DRAWS:
        raise InputError(f"The evidence needs at least {LEAST_DRAWS} draws a chain. Raise draws.")
    if draws.weights and sum(weights.shape[-1] for weights in draws.weights) > ADDITIVE.evidence_weights:
        raise InputError(f"The evidence takes up to {ADDITIVE.evidence_weights:,} weights. Compare by LOO instead.")
    if draws.weights and (draws.marginal_solver is None or not len(regression.prior)):
        return _of_sampled_weights(draws)
    if draws.marginal_solver is None:
        raise InputError("The evidence of this latent GP cannot be estimated soundly. Compare by LOO instead.")
    density = regression.density(solver)
    symmetry = regression.symmetry

    def log_density(z: Floats) -> float:
        # The draws hold interchangeable terms in order, so they cover one of several equal regions.
        theta = regression.prior.thetas(z[None])
        return density.value(z) if np.array_equal(symmetry.ordered(theta), theta) else -np.inf

    points = regression.prior.unconstrain(draws.thetas[0])
    values = draws.statistics.get("lp")
    if values is None or draws.approximations[0].sampler == "emulator":  # An emulator records its own values.
        values = np.reshape(parallel_map(density.value, points.reshape(len(draws), -1)), draws.shape)
    estimate = bridge(log_density, points, values, run.seed)
    return estimate._replace(value=estimate.value + symmetry.log_orderings, is_bound=solver.is_bound)


def _of_sampled_weights(draws: Draws) -> Evidence:
    if draws.marginal_solver is not None:  # Nothing is free, so there is nothing left to integrate.
        return Evidence(draws.marginal_solver.value(draws.flat(0)[0]), 0.0)
    density = WhitenedPosterior(draws)
    chains, length = draws.shape
    chosen = np.arange(chains)[:, None] * length + evenly_spaced(length, _WEIGHT_DRAWS // chains)
    points = np.array(parallel_map(density.point, chosen.ravel().tolist()))
    values = np.reshape(parallel_map(density, points), chosen.shape)
    return bridge(density, points.reshape(*chosen.shape, -1), values, draws.run.seed, density.weights)
