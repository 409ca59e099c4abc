"""Other likelihoods, integrated out by expectation propagation, so that NUTS sees only the hyperparameters."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from gp_ppl import limits
from gp_ppl.arrays import Floats, Ints, evenly_spaced, take_columns
from gp_ppl.errors import InputError
from gp_ppl.inference import nuts
from gp_ppl.inference.base import PLANNING, Inference
from gp_ppl.inference.latent import LatentInference
from gp_ppl.inference.optimisation import record_optima
from gp_ppl.inference.propagation_error import CORRELATION_DRAWS, Departure, corrected, departure
from gp_ppl.inference.sampling import MarginalSampler, missed_modes, sample_and_check
from gp_ppl.model.propagation import Converged, Propagation, joint_prior
from gp_ppl.native.threads import single_blas_thread
from gp_ppl.planning.modes import posterior_cloud
from gp_ppl.planning.prepare import Prepared
from gp_ppl.planning.propagation import Propagated, plan_propagation
from gp_ppl.posterior.anchors import Anchors, nearest_rows
from gp_ppl.posterior.approximation import MEAN_TOLERANCE, SPREAD_TOLERANCE, Approximation
from gp_ppl.posterior.draws import Draws, Evidence, Run
from gp_ppl.priors.hyperparameter import Setting
from gp_ppl.progress import announce, stage, tracked
from gp_ppl.solvers.base import Solver

_FEWEST_ANCHORS, _MOST_ANCHORS, _ANCHORS_COST = 40, 250, 1.5e6  # as many as take this many µs
_MEASURED, _MEASURED_ROWS = (
    24,
    1000,
)  # anchors at which EP's error is measured, and neighbouring rows that stand for all
# With less skewness than the first, EP's normal stands as it is. Beyond the second its tails are off by a quarter of
# an sd, and predictions follow the corrected draws, if a factorisation for each of those takes under so many µs.
_SLIGHT_SKEW, _MARKED_SKEW, _SKEWED_COST = 0.15, 0.5, 5000.0
_STEPS_PER_SKEW, _MOST_STEPS = 40, 60
_PLAINLY_SAMPLED_ROWS = 100  # with nothing else to sample, NUTS on so few values of the GP takes seconds
_KEPT_VALUES = 40_000_000  # of the GP's draws in `idata`: 320 MB


class _Sampled(NamedTuple):
    """One GP."""

    propagation: Propagation
    chains: nuts.Chains
    thetas: Floats  # (draws, slots) of the GP followed by the likelihood
    approximation: Approximation
    evidence: Evidence | None
    skewness: float


class _Attempt:
    def __init__(self, plan: Propagated, sampler: MarginalSampler) -> None:
        self._plan, self.sampler, self.may_improve = plan, sampler, sampler.may_improve
        self.propagation = plan.propagation

    def chains(self, planned: Sequence[Prepared]) -> nuts.Chains:
        if planned[0].plan.solver is not self._plan.prepared.plan.solver:
            self.propagation = self._plan.under(planned[0])
        chains, regression = self.sampler.chains(self.propagation.density), planned[0].regression
        size = len(regression.prior)
        chains.points[..., :size] = regression.ordered(chains.points[..., :size])
        return chains

    def thetas(self, chains: nuts.Chains) -> list[Floats]:
        return self.propagation.prior.split(self.propagation.prior.thetas(chains.flat))


class PropagatedInference(Inference):
    @cached_property
    def plans(self) -> list[Propagated]:
        with single_blas_thread():
            return [plan_propagation(self.specification, g, m, self.automatic) for g, m in enumerate(self.candidates)]

    @cached_property
    def latent(self) -> LatentInference:
        """The same model with nothing integrated out."""
        return LatentInference.for_methods(self.specification, self.method)

    def sample_as(self, settings: nuts.Settings, run: Run) -> Draws:
        nothing_free = not any(map(len, self.specification.priors))
        if settings.sampler == "nuts" or (nothing_free and len(self.specification.data) <= _PLAINLY_SAMPLED_ROWS):
            with suppress(_Unsuited):
                return self._by_nuts(settings, run, "")
        with stage(PLANNING, settings.progress):
            plans = self.plans
        parts = [self._sampled(plan, settings, run) for plan in plans]
        for part in (part for part in parts if part.approximation.integration_error and not _is_accurate(part)):
            reason = (
                f"Expectation propagation was too coarse (error sd {part.approximation.integration_error:.2g} nats)"
            )
            with suppress(_Unsuited):
                announce(f"{reason}, so NUTS will sample the GP itself.", settings.progress)
                return self._by_nuts(settings, replace(run, problems=[]), f"{reason}, so NUTS sampled the GP itself.")
            run.problems.append(f'{reason}. Use method="exact" or "hsgp" with sampler="nuts", or give firmer priors.')
        return self._collected(parts, run, settings.progress)

    def _by_nuts(self, settings: nuts.Settings, run: Run, remark: str) -> Draws:
        try:
            latent = self.latent
        except InputError as error:
            raise (error if settings.sampler == "nuts" else _Unsuited()) from None
        draws = latent.sample_as(settings, run)
        draws.approximations[0].shortcuts.extend([remark] if remark else [])
        return draws

    def _sampled(self, plan: Propagated, settings: nuts.Settings, run: Run) -> _Sampled:
        # Each GP needs a random stream of its own, or their draws would move together.
        attempt = _Attempt(plan, MarginalSampler(settings, run, plan.modes, run.seed + plan.propagation.gp))
        chains, (prepared,) = sample_and_check(attempt, [plan.prepared], run, settings.progress)
        propagation, evidence = attempt.propagation, attempt.sampler.evidence
        run.problems += missed_modes(propagation.prior, plan.modes, chains.flat)
        thetas = propagation.prior.thetas(chains.flat)
        errors, skews = np.transpose(_departures(propagation, thetas, run.seed, settings.progress))
        if not len(propagation.prior):
            evidence = Evidence(propagation.value(thetas[0]), 0.0)
        if evidence is not None and not prepared.regression.symmetry.log_orderings:
            shift = float(special.logsumexp(errors, b=1 / len(errors)))
            # What remains is of the next order in the series.
            se = float(np.hypot(evidence.se, 0.25 * shift))
            evidence = evidence._replace(value=evidence.value + shift, se=se, is_bound=propagation.solver.is_bound)
        else:
            evidence = None
        approximation = _described(attempt.sampler.described(prepared.approximation()), errors)
        return _Sampled(propagation, chains, thetas, approximation, evidence, float(np.quantile(skews, 0.75)))

    def _collected(self, parts: list[_Sampled], run: Run, progress: bool) -> Draws:
        shape, total, rows = parts[0].chains.points.shape[:2], len(parts[0].thetas), len(self.specification.data)
        affordable = min(_ANCHORS_COST / sum(part.propagation.cost for part in parts), _KEPT_VALUES / rows / 3)
        chosen = evenly_spaced(total, int(np.clip(affordable, _FEWEST_ANCHORS, _MOST_ANCHORS)))
        nearest = np.array([nearest_rows(part.chains.flat, chosen) for part in parts])
        keeps = total > 1 and total * rows <= _KEPT_VALUES
        found = [_anchored(p, chosen, own, keeps, run.seed, progress) for p, own in zip(parts, nearest, strict=True)]
        latents = [f.reshape(*shape, rows) for _, f in found if f is not None]
        cheap = all(part.propagation.solver.cost < _SKEWED_COST for part in parts)
        skewed = bool(latents) and cheap and max(part.skewness for part in parts) > _MARKED_SKEW
        if all(part.evidence for part in parts):
            values, errors, bounds, problems = zip(*(part.evidence for part in parts if part.evidence), strict=True)
            run.evidence = Evidence(sum(values), math.hypot(*errors), any(bounds), sum(problems, ()))
        split = [part.propagation.prior.split(part.thetas.reshape(*shape, -1)) for part in parts]
        return Draws(
            self.specification,
            [part.propagation.solver for part in parts],
            [part.approximation for part in parts],
            [*(own for own, _ in split), split[0][1]],
            run,
            latents,
            nuts.joint_statistics([part.chains.statistics for part in parts]),
            Anchors(chosen, nearest, np.array([sites for sites, _ in found]), skewed),
        )

    def _optimise(self, restarts: int | None, run: Run, progress: bool) -> Draws:
        parts = []
        for g, methods in enumerate(self.candidates):
            prior = joint_prior(self.specification, g).as_penalty(run.kind == "likelihood")
            with stage("Optimising", progress):
                prepared, propagation, optima = plan_propagation(self.specification, g, methods, self.automatic, prior)
            record_optima(run, prior, optima, propagation.value)
            chains, thetas = nuts.Chains(optima[0].z[None, None], {}, False), prior.thetas(optima[0].z[None])
            cloud = posterior_cloud(prior.split(thetas)[0], prepared.regression.prior.slots, prepared.modes[0])
            errors = np.array([_departures(propagation, thetas, run.seed, False)[0].error])
            parts.append(
                _Sampled(
                    propagation, chains, thetas, _described(prepared.measured(cloud).approximation(), errors), None, 0.0
                )
            )
        return self._collected(parts, run, progress)

    def log_marginal_likelihood(self, values: Mapping[str, Setting], fitted: Draws | None) -> float:
        groups = self.specification.hyperparameters
        for name in values.keys() - {name for group in groups for name in group.names}:
            groups[0].theta_from({name: values[name]})  # which names the nearest
        thetas = [group.theta_from({k: v for k, v in values.items() if k in group.names}) for group in groups]
        return sum(
            p.propagation.value(np.concatenate([t, thetas[-1]])) for p, t in zip(self.plans, thetas, strict=False)
        )

    def pymc_parts(self, fitted: Draws | None) -> tuple[list[Solver], list[Floats]]:
        return self.latent.pymc_parts(fitted)


class _Unsuited(Exception):
    """NUTS cannot sample this GP itself."""


def _is_accurate(part: _Sampled) -> bool:
    return (part.approximation.integration_error or 0.0) <= SPREAD_TOLERANCE


def _described(approximation: Approximation, errors: Floats) -> Approximation:
    # The evidence is corrected by the mean, so that only counts where the series may not converge.
    spread = float(np.hypot(errors.std(), SPREAD_TOLERANCE * errors.mean() / (4 * MEAN_TOLERANCE)))
    line = (
        "Expectation propagation integrated the likelihood out. "
        f"Its error has sd {errors.std():.2g} and mean {-errors.mean():+.2g} nats."
    )
    return replace(
        approximation, integration="ep", integration_error=spread, shortcuts=[line, *approximation.shortcuts]
    )


def _converged(propagation: Propagation, theta: Floats) -> Converged:
    found = propagation.converge(theta)
    if found is None:
        raise InputError('Expectation propagation failed at a posterior draw. Use sampler="nuts".')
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


def _departures(propagation: Propagation, thetas: Floats, seed: int, progress: bool) -> list[Departure]:
    x = propagation.specification.data.x
    spread = x.std(axis=1, keepdims=True)
    # The same rows and random numbers at every θ, so that their noise does not count as EP's.
    distances = np.sum(((x - np.median(x, axis=1, keepdims=True)) / np.where(spread > 0, spread, 1.0)) ** 2, axis=0)
    rows = np.sort(np.argsort(distances, kind="stable")[:_MEASURED_ROWS])

    def at(theta: Floats) -> Departure:
        found = _converged(propagation, theta)
        draws = _normal_draws(propagation, theta, found, rows, CORRELATION_DRAWS, np.random.default_rng(seed))
        return departure(found, rows, draws)

    return tracked("Checking expectation propagation", at, thetas[evenly_spaced(len(thetas), _MEASURED)], progress)


def _anchored(
    part: _Sampled, chosen: Ints, nearest: Ints, keeps: bool, seed: int, progress: bool
) -> tuple[Floats, Floats | None]:
    """The sites at each anchor; and if it `keeps` them, (draws, rows) values of the GP."""
    propagation = part.propagation
    regression = propagation.specification.regressions[propagation.gp]
    rows = np.arange(len(regression.observations))
    keeps = keeps and (len(rows) <= limits.JOINT_POINTS or propagation.solver.draws_many_points)
    steps = 0 if part.skewness < _SLIGHT_SKEW else min(round(_STEPS_PER_SKEW * part.skewness**1.5) + 2, _MOST_STEPS)
    f = np.empty((len(nearest), len(rows))) if keeps else None

    def at(anchor: int) -> Floats:
        theta, rng = part.thetas[chosen[anchor]], np.random.default_rng([seed, propagation.gp, anchor])
        found, served = _converged(propagation, theta), np.flatnonzero(nearest == anchor)
        if f is not None:
            draws = _normal_draws(propagation, theta, found, rows, (1 + steps) * len(served), rng)
            f[served] = corrected(found, draws.reshape(1 + steps, len(served), -1), rng)
        return np.array([*found.sites, found.marginals.variance])

    sites = np.array(tracked("Drawing the GP", at, range(len(chosen)), progress))
    return sites, None if f is None else f + regression.mean(regression.x)
