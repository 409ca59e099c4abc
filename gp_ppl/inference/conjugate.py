"""Normal noise: the GP is integrated out exactly, and NUTS sees only the hyperparameters."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from gp_ppl import limits
from gp_ppl.arrays import Floats
from gp_ppl.errors import warn
from gp_ppl.inference import nuts
from gp_ppl.inference.base import PLANNING, PyMCPlanner
from gp_ppl.inference.driver import Problem, Route, drive
from gp_ppl.inference.emulator.route import Emulated
from gp_ppl.inference.marginal import AliasWeighing, Marginal, NothingFree, PlainNuts
from gp_ppl.inference.missed_modes import missed_modes
from gp_ppl.inference.optimisation import optimise
from gp_ppl.inference.tabulated import Tabulated
from gp_ppl.model.regression import Regression
from gp_ppl.model.shared_kernel import SharedKernel
from gp_ppl.native.threads import single_blas_thread
from gp_ppl.planning.methods.base import NO_ERROR, Plan
from gp_ppl.planning.methods.basis_solvers import is_markov
from gp_ppl.planning.methods.exact import Exact
from gp_ppl.planning.methods.statespace import StateSpace
from gp_ppl.planning.modes import Mode
from gp_ppl.planning.prepare import Prepared, prepare
from gp_ppl.planning.starts import pilot_modes, start_at
from gp_ppl.planning.validation_points import ValidationPoints
from gp_ppl.policy import SAMPLING
from gp_ppl.posterior.draws import Draws, Run
from gp_ppl.priors.hyperparameter import Setting
from gp_ppl.progress import stage
from gp_ppl.solvers.base import Solver

_ONE_EXACT_VALUE_ROWS = 5000  # A single factorisation of this size takes about a second.


@dataclass
class _Hyperparameters(Problem):
    inference: "ConjugateInference"
    plans: list[Prepared] = field()
    settings: nuts.Settings
    run: Run
    replans_left: int = SAMPLING.most_replans

    def routes(self) -> list[Route]:
        target = Marginal(lambda plan: plan.density, self.plans[0].modes, self.settings, self.run, self.run.seed)
        shared = SharedKernel.of(self.inference.specification)
        return [
            NothingFree(target, nuts.Chains(np.empty((1, 1, 0)), {}, False)),
            AliasWeighing(target),
            *([Tabulated(target, shared)] if shared else []),
            Emulated(target, has_fallback=True, may_replan=self.replans_left > 0),
            PlainNuts(target, is_fallback=True),
        ]

    def replanned(self, start: Mode) -> Problem:
        (before,) = self.plans
        with stage(PLANNING, self.settings.progress):
            starts = [start, *before.modes]
            plan = prepare(before.regression, self.inference.candidates[0], starts, self.inference.automatic)
        return replace(self, plans=[plan], replans_left=self.replans_left - 1)


class ConjugateInference(PyMCPlanner):
    """The solver gives the marginal likelihood itself."""

    solves_per_value = 1

    @cached_property
    def prepared(self) -> Prepared:
        regression = self.specification.regression()
        with single_blas_thread():
            starts = self._starts(regression)
            at_start = regression.held_at(regression.prior.theta(starts[0].z))
            return prepare(at_start, self.candidates[0], starts, self.automatic)

    @property
    def gp_plans(self) -> list[Prepared]:
        return [self.prepared]

    def _starts(self, regression: Regression) -> list[Mode]:
        return pilot_modes(regression)

    def sample_as(self, settings: nuts.Settings, run: Run) -> Draws:
        with stage(PLANNING, settings.progress):
            problem = _Hyperparameters(self, [self.prepared], settings, run)
        sample = drive(problem, run, settings.progress)
        assert sample is not None  # Plain NUTS never gives way.
        regression = self.specification.regression()
        (plan,) = sample.plans
        solver = regression.restated(plan.plan.solver)
        if not len(regression.prior):
            run.kind = "fixed"
        if not sample.covers_all_modes:
            run.problems += missed_modes(regression.prior, plan.modes, sample.chains.flat)
        # Chains cover an unknown number of the orderings of interchangeable terms. Weighing covers exactly one.
        log_orderings = regression.symmetry.log_orderings
        if sample.evidence is not None and (sample.covers_all_modes or not log_orderings):
            value = sample.evidence.value + log_orderings
            run.evidence = sample.evidence._replace(value=value, is_bound=solver.is_bound)
        shape = sample.chains.points.shape[:2]
        thetas = [sample.thetas[0].reshape(*shape, -1), np.empty((*shape, 0))]
        statistics = sample.chains.statistics
        return Draws(self.specification, [solver], [sample.approximation()], thetas, run, statistics=statistics)

    def _optimise(self, restarts: int | None, run: Run, progress: bool) -> Draws:
        with stage("Optimising", progress):
            return optimise(self.specification, self.candidates[0], self.automatic, restarts, run)

    def pymc_parts(self, fitted: Draws | None) -> tuple[list[Solver], list[Floats]]:
        if fitted is not None:
            return fitted.solvers, [np.median(fitted.flat(0), axis=0), np.empty(0)]
        regression = self.specification.regression()
        mode = regression.prior.theta(self.prepared.modes[0].z)
        return [regression.restated(self.prepared.plan.solver)], [mode, np.empty(0)]

    def _log_marginal_likelihood(self, values: Mapping[str, Setting], fitted: Draws | None) -> float:
        theta = self.specification.hyperparameters[0].theta_from(values)
        regression = self.specification.regression()
        if fitted is not None and not fitted.solvers[0].depends_on_region:
            return regression.adjusted(fitted.solvers[0]).value(theta)
        plan = self._plan_at(theta)
        if plan.exhausted and plan.excess > 1 and plan.solver.depends_on_region:
            warn(f'This value is approximate, and off: {plan.error}. Use method="exact" or "statespace".')
        return regression.adjusted(regression.restated(plan.solver)).value(theta)

    @cached_property
    def fixed_solver(self) -> Solver | None:
        """A solver that suits any θ, if there is one."""
        regression = self.specification.regression()
        if self.method is not None:
            return self.method.fixed_solver(regression)
        affordable = regression.rows <= (limits.AUTO_DENSE_ROWS if is_markov(regression) else _ONE_EXACT_VALUE_ROWS)
        return Exact().fixed_solver(regression) if affordable else None

    def _plan_at(self, theta: Floats) -> Plan:
        """Return a plan for the log likelihood at one θ, which may lie far from the posterior."""
        regression = self.specification.regression()
        if self.fixed_solver is not None:
            return Plan(self.method or Exact(), self.fixed_solver, NO_ERROR)
        method = self.method or (StateSpace() if is_markov(regression) else self.prepared.plan.method)
        validation_points = ValidationPoints.of(theta[None], start_at(regression, theta))
        with single_blas_thread():
            return method.at(regression, validation_points, lambda: self.prepared.plan)
