"""Sampling or optimising the hyperparameters under expectation propagation, and falling back where it fails."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from gp_ppl.errors import InputError, unknown_name
from gp_ppl.inference import nuts
from gp_ppl.inference.base import PLANNING, Inference, PyMCPlanner
from gp_ppl.inference.driver import Problem, Route, drive
from gp_ppl.inference.emulator.budget import Budget
from gp_ppl.inference.emulator.route import Emulated
from gp_ppl.inference.emulator.training import least_gradients
from gp_ppl.inference.ep.accuracy import Accuracy, checked, skewness_at
from gp_ppl.inference.ep.collection import PropagatedGP, collected
from gp_ppl.inference.ep.departure import SHIFT_PER_SKEWNESS
from gp_ppl.inference.latent import LatentInference, latent_obstacle
from gp_ppl.inference.marginal import AliasWeighing, Marginal, NothingFree, PlainNuts
from gp_ppl.inference.missed_modes import missed_modes
from gp_ppl.inference.optimisation import record_optima
from gp_ppl.inference.svgp import StochasticInference
from gp_ppl.model.propagation import NotConverged, joint_prior
from gp_ppl.native.threads import one_thread, single_blas_thread
from gp_ppl.planning.propagation import Propagated, plan_propagation
from gp_ppl.planning.validation_points import points_at_draws
from gp_ppl.policy import TOLERANCES
from gp_ppl.posterior.approximation import Approximation
from gp_ppl.posterior.draws import Draws, Evidence, Run
from gp_ppl.priors.hyperparameter import Setting
from gp_ppl.progress import announce, stage
from gp_ppl.solvers.dense import UNCOMPILED_ROWS

_PLAINLY_SAMPLED_ROWS = 20  # With nothing else to sample, NUTS on so few values of the GP takes seconds.
_HARMLESS_SKEWNESS = TOLERANCES.skew_sds / SHIFT_PER_SKEWNESS  # even if it were ignored
_FAR_FROM_NORMAL = "The GP is too far from normal for expectation propagation"
_REMEDY = (
    'For a table, use a formula or kernel="additive". Otherwise use method="exact" or "hsgp" with sampler="nuts", '
    "or give firmer priors."
)


class _OneGP(Problem):
    """The hyperparameters of one GP and of the likelihood."""

    def __init__(self, plan: Propagated, settings: nuts.Settings, run: Run) -> None:
        self.plans = [plan.prepared]
        # Each GP needs a random stream of its own, or their draws would move together.
        seed = run.seed + plan.propagation.gp
        self._target = Marginal(lambda prepared: plan.under(prepared).for_sampling(), plan.modes, settings, run, seed)

    def routes(self) -> list[Route]:
        target = self._target
        return [
            # With nothing free there is still the GP to draw, as often as was asked for.
            NothingFree(target, nuts.Chains.empty(target.settings)),
            AliasWeighing(target),
            # Where no emulator can follow EP, sampling the GP itself is quicker than plain NUTS on EP.
            Emulated(target, has_fallback=False, may_replan=False),
            PlainNuts(target, is_fallback=False),
        ]


class PropagatedInference(Inference):
    """Each GP is integrated out by itself, so that NUTS sees only the hyperparameters."""

    @cached_property
    def plans(self) -> list[Propagated]:
        with single_blas_thread():
            return [
                plan_propagation(self.specification, gp, methods, self.automatic)
                for gp, methods in enumerate(self.candidates)
            ]

    @cached_property
    def latent(self) -> LatentInference:
        """The same model with nothing integrated out."""
        return LatentInference.for_methods(self.specification, self.method)

    def sample_as(self, settings: nuts.Settings, run: Run) -> Draws:
        specification = self.specification
        can_sample_gp = latent_obstacle(specification, self.method) is None
        is_trivial = not any(map(len, specification.priors)) and len(specification.data) <= _PLAINLY_SAMPLED_ROWS
        if settings.sampler == "nuts" or (can_sample_gp and is_trivial):
            return self.latent.sample_as(settings, run)

        with one_thread(len(specification.data) <= UNCOMPILED_ROWS):
            gps, failure = self._sampled(settings, run, can_sample_gp)
            if failure is None:
                return collected(specification, gps, run, settings.progress)
        if can_sample_gp and not (gps and run.incomplete):
            return self._sampled_in_full(settings, run, f"{failure}, so the GP itself was sampled.")
        if not gps:
            return self._at_modes(run, settings.progress, failure)
        run.problems.append(f"{failure}. {_REMEDY}")
        return collected(specification, gps, run, settings.progress)

    def _sampled(self, settings: nuts.Settings, run: Run, can_sample_gp: bool) -> tuple[list[PropagatedGP], str | None]:
        """Return the draws of every GP or of none, and what went wrong, if anything."""
        # Where the GP may follow a row or ignore it, a skew means tails that EP's corrected draws would not reach.
        is_strict = can_sample_gp and self.specification.likelihood.multimodal
        gps = []
        try:
            with stage(PLANNING, settings.progress):
                plans = self.plans
            if is_strict and max(_skewness_at_mode(plan, run.seed) for plan in plans) > _HARMLESS_SKEWNESS:
                return [], _FAR_FROM_NORMAL
            if not (can_sample_gp or all(_can_afford_draws(plan, settings) for plan in plans)):
                return [], 'Expectation propagation is too slow here to sample with (sampler="emulator" would wait)'
            for plan in plans:
                gp = _sampled_gp(plan, settings, run)
                if gp is None:
                    return [], "No emulator could follow expectation propagation"
                if run.incomplete and len(plans) > 1:  # The draws of some GPs alone make no fit.
                    raise KeyboardInterrupt
                gps.append(gp)
        except NotConverged:
            return [], "Expectation propagation did not converge throughout the posterior"
        if is_strict and max(gp.accuracy.skewness for gp in gps) > _HARMLESS_SKEWNESS:
            return gps, _FAR_FROM_NORMAL
        if all(gp.accuracy.is_sound for gp in gps):
            return gps, None
        error = max(gp.accuracy.remaining for gp in gps)
        return gps, f"Expectation propagation was too coarse (error sd {error:.2g} nats)"

    def _sampled_in_full(self, settings: nuts.Settings, run: Run, reason: str) -> Draws:
        announce(reason, settings.progress)
        draws = self.latent.sample_as(settings, replace(run, problems=[], settings=run.settings | {"runs": 0}))
        draws.approximations[0].shortcuts.append(reason)
        draws.approximations[0].steps.insert(0, reason)
        return draws

    def _at_modes(self, run: Run, progress: bool, failure: str) -> Draws:
        """Return a flagged point estimate, so that the wait so far is not for nothing."""
        problem = f"{failure}, so this is only the posterior's mode, and its intervals are too narrow. {_REMEDY}"
        run = replace(run, kind="map", settings={}, problems=[problem])
        try:
            gps = [_at_mode(plan, run.seed) for plan in self.plans]
            return collected(self.specification, gps, run, progress)
        except NotConverged:
            raise InputError(f"{failure}. {_REMEDY}") from None

    def _optimise(self, restarts: int | None, run: Run, progress: bool) -> Draws:
        try:
            gps = [self._optimum(gp, run, progress) for gp in range(len(self.candidates))]
            return collected(self.specification, gps, run, progress)
        except NotConverged:
            if not self.automatic:
                raise
        stochastic = StochasticInference(self.specification, None, self.candidates)
        return stochastic.optimise(run.kind, None, run.seed, progress)

    def _optimum(self, gp: int, run: Run, progress: bool) -> PropagatedGP:
        prior = joint_prior(self.specification, gp).as_penalty(flat=run.kind == "likelihood")
        with stage("Optimising", progress):
            plan = plan_propagation(self.specification, gp, self.candidates[gp], self.automatic, prior)
        record_optima(run, prior, plan.modes, plan.propagation.value)
        of_kernel, _ = prior.split(prior.thetas(plan.modes[0].z[None]))
        validation_points = points_at_draws(of_kernel, plan.prepared.regression.prior.slots, plan.prepared.modes[0])
        return _at_mode(plan._replace(prepared=plan.prepared.measured(validation_points)), run.seed)

    def _log_marginal_likelihood(self, values: Mapping[str, Setting], fitted: Draws | None) -> float:
        groups = self.specification.hyperparameters
        known = {name for group in groups for name in group.names}
        if unknown := [name for name in values if name not in known]:
            raise unknown_name("hyperparameter", unknown[0], [each.name for group in groups for each in group.free])
        *kernels, likelihood = (
            group.theta_from({name: value for name, value in values.items() if name in group.names}) for group in groups
        )
        pairs = zip(self.plans, kernels, strict=True)
        return sum(plan.propagation.value(np.concatenate([theta, likelihood])) for plan, theta in pairs)

    def pymc_planner(self) -> PyMCPlanner:
        # A PyMC model holds a latent GP as weights. Where the method gives none, the exact one or HSGP stands in.
        method = self.method if self.method and self.method.takes_latent else None
        return LatentInference.for_methods(self.specification, method)


def _skewness_at_mode(plan: Propagated, seed: int) -> float:
    return skewness_at(plan.propagation, plan.propagation.prior.theta(plan.modes[0].z), seed)


def _can_afford_draws(plan: Propagated, settings: nuts.Settings) -> bool:
    """Return whether an emulator can learn around the mode, and then test itself once."""
    size = len(plan.propagation.prior)
    return not size or Budget.of(plan.propagation.cost, settings).gradients >= least_gradients(size)


def _at_mode(plan: Propagated, seed: int) -> PropagatedGP:
    chains = nuts.Chains(plan.modes[0].z[None, None], {}, False)
    _, accuracy = checked(plan.propagation, chains, seed, progress=False)
    approximation = _described(plan.prepared.approximation(), accuracy)
    thetas = plan.propagation.prior.thetas(chains.flat)
    # A point estimate has no draws of the GP whose skew could be corrected.
    return PropagatedGP(plan.propagation, chains, thetas, approximation, None, accuracy._replace(skewness=0.0))


def _sampled_gp(plan: Propagated, settings: nuts.Settings, run: Run) -> PropagatedGP | None:
    """Return draws of one GP's hyperparameters, weighted for EP's error, or None if no emulator could follow EP."""
    sample = drive(_OneGP(plan, settings, run), run, settings.progress)
    if sample is None:
        return None
    prepared = sample.plans[0]
    propagation = plan.under(prepared)
    if not sample.covers_all_modes:
        run.problems += missed_modes(propagation.prior, plan.modes, sample.chains.flat)
    chains, accuracy = checked(propagation, sample.chains, run.seed, settings.progress)
    thetas = propagation.prior.thetas(chains.flat)
    evidence = sample.evidence if len(propagation.prior) else Evidence(propagation.value(thetas[0]), 0.0)
    if evidence is None or prepared.regression.symmetry.log_orderings:
        evidence = None
    else:
        se = math.hypot(evidence.se, accuracy.evidence_se)
        evidence = Evidence(
            evidence.value + accuracy.evidence_correction, se, propagation.solver.is_bound, evidence.problems
        )
    return PropagatedGP(propagation, chains, thetas, _described(sample.approximation(), accuracy), evidence, accuracy)


def _described(approximation: Approximation, accuracy: Accuracy) -> Approximation:
    shortcuts = [accuracy.sentence, *approximation.shortcuts]
    return replace(approximation, integration="ep", integration_error=accuracy.remaining, shortcuts=shortcuts)
