"""Other likelihoods, integrated out by expectation propagation, so that NUTS sees only the hyperparameters."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gp_ppl.arrays import Floats, evenly_spaced
from gp_ppl.errors import InputError
from gp_ppl.inference import nuts
from gp_ppl.inference.base import PLANNING, Inference
from gp_ppl.inference.latent import LatentInference
from gp_ppl.inference.marginal import MarginalSampler, NoEmulator
from gp_ppl.inference.optimisation import record_optima
from gp_ppl.inference.propagation_draws import MARKED_SKEW, SHIFT_PER_SKEW, Accuracy, anchored, checked
from gp_ppl.inference.sampling import missed_modes, sample_and_check
from gp_ppl.inference.svgp import StochasticInference
from gp_ppl.model.propagation import NotConverged, Propagation, joint_prior
from gp_ppl.native.threads import one_thread, single_blas_thread
from gp_ppl.planning.modes import posterior_cloud
from gp_ppl.planning.prepare import Prepared
from gp_ppl.planning.propagation import Propagated, plan_propagation
from gp_ppl.posterior.anchors import Anchors, nearest_anchors, shared_out
from gp_ppl.posterior.approximation import Approximation
from gp_ppl.posterior.draws import Draws, Evidence, Run
from gp_ppl.posterior.mixing import POPULATION, balanced, whitened
from gp_ppl.priors.hyperparameter import Setting
from gp_ppl.progress import announce, stage
from gp_ppl.solvers.base import Solver
from gp_ppl.solvers.dense import UNCOMPILED_ROWS

_FEWEST_ANCHORS, _MOST_ANCHORS, _ANCHORS_COST = 40, 250, 1.5e6  # as many as take this many µs
_SKEWED_COST = 15_000.0  # µs: at this cost, conditioning on 2,000 draws of the GP one by one takes half a minute
_PLAINLY_SAMPLED_ROWS = 20  # with nothing else to sample, NUTS on so few values of the GP takes seconds
_KEPT_VALUES = 40_000_000  # of the GP's draws in `idata`: 320 MB


class _Sampled(NamedTuple):
    """One GP."""

    propagation: Propagation
    chains: nuts.Chains
    thetas: Floats  # (draws, slots) of the GP followed by the likelihood
    approximation: Approximation
    evidence: Evidence | None
    accuracy: Accuracy


class _Attempt:
    def __init__(self, plan: Propagated, sampler: MarginalSampler, settings: nuts.Settings) -> None:
        self._settings = settings
        self._plan, self.sampler, self.may_improve = plan, sampler, sampler.may_improve
        self.propagation = plan.propagation

    def chains(self, planned: Sequence[Prepared]) -> nuts.Chains:
        if planned[0].plan.solver is not self._plan.prepared.plan.solver:
            self.propagation = self._plan.under(planned[0])
        if not len(self.propagation.prior):  # there is still the GP to draw
            shape = self._settings.chains, self._settings.draws
            return nuts.Chains(np.empty((*shape, 0)), {"diverging": np.zeros(shape, dtype=bool)}, False)
        return self.sampler.chains(self.propagation.for_sampling(), planned[0].regression.ordered)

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
        trivial = not any(map(len, self.specification.priors)) and len(self.specification.data) <= _PLAINLY_SAMPLED_ROWS
        if settings.sampler == "nuts" or trivial or self.specification.likelihood.multimodal:
            with suppress(_Unsuited):
                return self._by_nuts(settings, run, "")
        with one_thread(len(self.specification.data) <= UNCOMPILED_ROWS):
            return self._by_propagation(settings, run)

    def _by_propagation(self, settings: nuts.Settings, run: Run) -> Draws:
        try:
            with stage(PLANNING, settings.progress):
                plans = self.plans
            parts = [self._sampled(plan, settings, run) for plan in plans]
            error = max(part.approximation.integration_error or 0.0 for part in parts)
            if all(part.accuracy.is_sound for part in parts):
                return self._collected(parts, run, settings.progress)
            reason = f"Expectation propagation was too coarse (error sd {error:.2g} nats)"
        except (NoEmulator, NotConverged):
            parts, reason = [], "Expectation propagation did not converge throughout the posterior"
        with suppress(_Unsuited):
            return self._by_nuts(
                settings,
                replace(run, problems=[], settings=run.settings | {"runs": 0}),
                f"{reason}, so NUTS sampled the GP itself.",
            )
        remedy = f'{reason}. Use method="exact" or "hsgp" with sampler="nuts", or give firmer priors.'
        if not parts:
            raise InputError(remedy)
        run.problems.append(remedy)
        return self._collected(parts, run, settings.progress)

    def _by_nuts(self, settings: nuts.Settings, run: Run, remark: str) -> Draws:
        try:
            latent = self.latent
        except InputError as error:
            raise (error if settings.sampler == "nuts" else _Unsuited()) from None
        announce(remark, settings.progress and bool(remark))
        draws = latent.sample_as(settings, run)
        draws.approximations[0].shortcuts.extend([remark] if remark else [])
        return draws

    def _sampled(self, plan: Propagated, settings: nuts.Settings, run: Run) -> _Sampled:
        # Each GP needs a random stream of its own, or their draws would move together.
        attempt = _Attempt(
            plan,
            MarginalSampler(settings, run, plan.modes, run.seed + plan.propagation.gp, may_run_plain=False),
            settings,
        )
        chains, (prepared,) = sample_and_check(attempt, [plan.prepared], run, settings.progress)
        propagation, evidence = attempt.propagation, attempt.sampler.evidence
        if not attempt.sampler.weighed_aliases:
            run.problems += missed_modes(propagation.prior, plan.modes, chains.flat)
        chains, accuracy = checked(propagation, chains, run.seed, settings.progress)
        thetas = propagation.prior.thetas(chains.flat)
        if not len(propagation.prior):
            evidence = Evidence(propagation.value(thetas[0]), 0.0)
        if evidence is not None:
            value, se = evidence.value + accuracy.shift, math.hypot(evidence.se, accuracy.shift_se)
            evidence = Evidence(value, se, propagation.solver.is_bound, evidence.problems)
        approximation = _described(attempt.sampler.described(prepared.approximation()), accuracy)
        sound = None if prepared.regression.symmetry.log_orderings else evidence
        return _Sampled(propagation, chains, thetas, approximation, sound, accuracy)

    def _collected(self, parts: list[_Sampled], run: Run, progress: bool) -> Draws:
        shape, total, rows = parts[0].chains.points.shape[:2], len(parts[0].thetas), len(self.specification.data)
        affordable = min(_ANCHORS_COST / sum(part.propagation.cost for part in parts), _KEPT_VALUES / rows / 3)
        keeps = total > 1 and total * rows <= _KEPT_VALUES
        points = np.hstack([part.chains.flat for part in parts])
        count = int(np.clip(affordable, _FEWEST_ANCHORS, _MOST_ANCHORS))
        chosen = balanced(whitened(points, points), evenly_spaced(total, POPULATION), count)
        assign = shared_out if keeps else nearest_anchors
        nearest = np.array([assign(whitened(part.chains.flat, part.chains.flat), chosen) for part in parts])
        found = [
            anchored(p.propagation, p.thetas, p.accuracy.skewness, chosen, own, keeps, run.seed, progress)
            for p, own in zip(parts, nearest, strict=True)
        ]
        solvers = [part.propagation.solver for part in parts]
        can_follow = all(f is not None for _, f in found) and all(map(_follows_cheaply, solvers))
        skewed = can_follow and max(part.accuracy.skewness for part in parts) > MARKED_SKEW
        if all(part.evidence for part in parts):
            values, errors, bounds, problems = zip(*(part.evidence for part in parts if part.evidence), strict=True)
            run.evidence = Evidence(sum(values), math.hypot(*errors), any(bounds), sum(problems, ()))
        split = [part.propagation.prior.split(part.thetas.reshape(*shape, -1)) for part in parts]
        anchors = Anchors(chosen, nearest, np.array([sites for sites, _ in found]), skewed)
        thetas = [*(own for own, _ in split), split[0][1]]
        statistics = nuts.joint_statistics([part.chains.statistics for part in parts])
        draws = Draws(self.specification, solvers, [], thetas, run, [], statistics, anchors)
        for g, (part, (_, f)) in enumerate(zip(parts, found, strict=True)):
            carrier, regression = draws.carrier(g), self.specification.regressions[g]
            if f is not None:
                f = carrier.functions(anchors.marginals(g), f) + regression.mean(regression.x)
                draws.latents.append(f.reshape(*shape, rows))
            carrying_error = carrier.error(anchors.marginals(g))
            skew_error = 0.0 if skewed else SHIFT_PER_SKEW * part.accuracy.skewness
            draws.approximations.append(
                replace(part.approximation, carrying_error=carrying_error, skew_error=skew_error)
            )
        return draws

    def _optimise(self, restarts: int | None, run: Run, progress: bool) -> Draws:
        try:
            return self._optimum(run, progress)
        except NotConverged:
            if not self.automatic:
                raise
        return StochasticInference(self.specification, None, self.candidates).optimise(
            run.kind, None, run.seed, progress
        )

    def _optimum(self, run: Run, progress: bool) -> Draws:
        parts = []
        for g, methods in enumerate(self.candidates):
            prior = joint_prior(self.specification, g).as_penalty(run.kind == "likelihood")
            with stage("Optimising", progress):
                prepared, propagation, optima = plan_propagation(self.specification, g, methods, self.automatic, prior)
            record_optima(run, prior, optima, propagation.value)
            chains, thetas = nuts.Chains(optima[0].z[None, None], {}, False), prior.thetas(optima[0].z[None])
            cloud = posterior_cloud(prior.split(thetas)[0], prepared.regression.prior.slots, prepared.modes[0])
            accuracy = checked(propagation, chains, run.seed, False)[1]
            parts.append(
                _Sampled(
                    propagation,
                    chains,
                    thetas,
                    _described(prepared.measured(cloud).approximation(), accuracy),
                    None,
                    accuracy._replace(skewness=0.0),  # nothing is drawn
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


def _follows_cheaply(solver: Solver) -> bool:
    return solver.shares_factorisation or solver.prediction_cost < _SKEWED_COST


class _Unsuited(Exception):
    """NUTS cannot sample this GP itself."""


def _described(approximation: Approximation, accuracy: Accuracy) -> Approximation:
    shortcuts = [accuracy.sentence, *approximation.shortcuts]
    return replace(approximation, integration="ep", integration_error=accuracy.remaining, shortcuts=shortcuts)
