"""Normal noise: the GP is integrated out exactly, and NUTS sees only the hyperparameters."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from gp_ppl import limits
from gp_ppl.arrays import Floats
from gp_ppl.errors import warn
from gp_ppl.inference import nuts
from gp_ppl.inference.base import PLANNING, Inference
from gp_ppl.inference.emulation import HigherGround
from gp_ppl.inference.marginal import MarginalSampler
from gp_ppl.inference.optimisation import optimise, solver_of
from gp_ppl.inference.sampling import missed_modes, sample_and_check
from gp_ppl.native.threads import single_blas_thread
from gp_ppl.planning.methods.base import NO_ERROR, Plan
from gp_ppl.planning.methods.basis_solvers import is_markov
from gp_ppl.planning.methods.exact import Exact
from gp_ppl.planning.methods.statespace import StateSpace
from gp_ppl.planning.modes import Cloud
from gp_ppl.planning.prepare import Prepared, prepare
from gp_ppl.planning.starts import pilot_modes, start_at
from gp_ppl.posterior.draws import Draws, Run
from gp_ppl.priors.hyperparameter import Setting
from gp_ppl.progress import stage
from gp_ppl.solvers.base import Solver

_MOST_PLANS = 4
_ONE_EXACT_VALUE_ROWS = 5000  # a single factorisation of this size takes about a second


class _Attempt:
    def __init__(self, prepared: Prepared, sampler: MarginalSampler) -> None:
        self.regression, self.sampler, self.may_improve = prepared.regression, sampler, sampler.may_improve

    def chains(self, planned: Sequence[Prepared]) -> nuts.Chains:
        return self.sampler.chains(planned[0].density, self.regression.ordered)

    def thetas(self, chains: nuts.Chains) -> list[Floats]:
        return [self.regression.prior.thetas(chains.flat)]


class ConjugateInference(Inference):
    @cached_property
    def prepared(self) -> Prepared:
        regression = self.specification.regressions[0]
        with single_blas_thread():
            starts = pilot_modes(regression)
            anchored = regression.anchored_at(regression.prior.theta(starts[0].z))
            return prepare(anchored, self.candidates[0], starts, self.automatic)

    def sample_as(self, settings: nuts.Settings, run: Run) -> Draws:
        with stage(PLANNING, settings.progress):
            prepared = self.prepared
        for replans_left in reversed(range(_MOST_PLANS)):
            sampler = MarginalSampler(settings, run, prepared.modes, run.seed, may_replan=bool(replans_left))
            attempt = _Attempt(prepared, sampler)
            try:
                chains, (prepared,) = sample_and_check(attempt, [prepared], run, settings.progress)
                break
            except HigherGround as higher:
                with stage(PLANNING, settings.progress), single_blas_thread():
                    starts = [higher.start, *prepared.modes]
                    prepared = prepare(prepared.regression, self.candidates[0], starts, self.automatic)
        shape, (thetas,) = chains.points.shape[:2], attempt.thetas(chains)
        if not attempt.sampler.weighed_aliases:
            run.problems += missed_modes(prepared.regression.prior, prepared.modes, chains.flat)
        solver, found = solver_of(self.specification, prepared), attempt.sampler.evidence
        log_orderings = prepared.regression.symmetry.log_orderings
        if found is not None and (attempt.sampler.weighed_aliases or not log_orderings):
            run.evidence = found._replace(value=found.value + log_orderings, is_bound=solver.is_bound)
        approximation, groups = (
            attempt.sampler.described(prepared.approximation()),
            [thetas.reshape(*shape, -1), np.empty((*shape, 0))],
        )
        return Draws(self.specification, [solver], [approximation], groups, run, statistics=chains.statistics)

    def _optimise(self, restarts: int | None, run: Run, progress: bool) -> Draws:
        with stage("Optimising", progress):
            return optimise(self.specification, self.candidates[0], self.automatic, restarts, run)

    def pymc_parts(self, fitted: Draws | None) -> tuple[list[Solver], list[Floats]]:
        if fitted is not None:
            return fitted.solvers, [np.median(fitted.flat(0), axis=0), np.empty(0)]
        return [solver_of(self.specification, self.prepared)], [
            self.prepared.regression.prior.theta(self.prepared.modes[0].z),
            np.empty(0),
        ]

    def log_marginal_likelihood(self, values: Mapping[str, Setting], fitted: Draws | None) -> float:
        theta = self.specification.hyperparameters[0].theta_from(values)
        regression = self.specification.regressions[0]
        if fitted is not None and not fitted.solvers[0].depends_on_region:
            return regression.adjusted(fitted.solvers[0]).value(theta)
        plan = self._plan_at(theta)
        if plan.exhausted and plan.excess > 1 and plan.solver.depends_on_region:
            warn(f'This value is approximate, and off: {plan.error}. Use method="exact" or "statespace".')
        return regression.adjusted(
            plan.solver.on(regression.observations) if regression.adjustment else plan.solver
        ).value(theta)

    @cached_property
    def fixed_solver(self) -> Solver | None:
        """One that suits any θ, if there is such."""
        regression = self.specification.regressions[0]
        if self.method is not None:
            return self.method.fixed_solver(regression)
        affordable = regression.rows <= (limits.AUTO_DENSE_ROWS if is_markov(regression) else _ONE_EXACT_VALUE_ROWS)
        return Exact().fixed_solver(regression) if affordable else None

    def _plan_at(self, theta: Floats) -> Plan:
        """A plan for the log likelihood at one θ, which may lie far from the posterior."""
        regression = self.specification.regressions[0]
        if self.fixed_solver is not None:
            return Plan(self.method or Exact(), self.fixed_solver, NO_ERROR)
        method = self.method or (StateSpace() if is_markov(regression) else self.prepared.plan.method)
        cloud = Cloud.of(theta[None], start_at(regression, theta))
        with single_blas_thread():
            return method.at(regression, cloud, lambda: self.prepared.plan)
