"""One entry to all inference for a specification and a method."""

from functools import cached_property
from importlib.metadata import PackageNotFoundError, version
from typing import Any

import numpy as np

from gp_ppl import limits
from gp_ppl.arrays import Floats
from gp_ppl.errors import InputError, whole_number
from gp_ppl.inference import nuts, svgp
from gp_ppl.inference.latent import LatentPlan, prepare_latent, sample_latent
from gp_ppl.inference.optimisation import optimise
from gp_ppl.inference.sampling import sample_collapsed
from gp_ppl.model.specification import Specification
from gp_ppl.native.threads import single_blas_thread
from gp_ppl.planning.methods.auto import candidates
from gp_ppl.planning.methods.base import NO_ERROR, Method, Plan
from gp_ppl.planning.methods.basis_solvers import is_markov
from gp_ppl.planning.methods.exact import Exact
from gp_ppl.planning.methods.sparse import SVGP
from gp_ppl.planning.methods.statespace import StateSpace
from gp_ppl.planning.modes import Cloud
from gp_ppl.planning.prepare import Prepared, prepare
from gp_ppl.planning.starts import pilot_modes, start_at
from gp_ppl.posterior.draws import Draws, Run
from gp_ppl.priors.hyperparameter import is_symbolic
from gp_ppl.progress import stage
from gp_ppl.solvers.base import Solver

_RECORDED = ("gp_ppl", "pymc", "nutpie", "arviz", "numpy", "scipy", "numba")
_ONE_EXACT_VALUE_ROWS = 5000


def checked_seed(seed: Any) -> int:
    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(2**31))
    return whole_number("seed", seed, 0) % 2**63


def _new_run(kind: str, seed: Any) -> Run:
    def installed(name: str) -> str:
        try:
            return version(name)
        except PackageNotFoundError:
            return "unknown"

    return Run(kind, checked_seed(seed), versions={name: installed(name) for name in _RECORDED})


class Engine:
    """`method` is None for "auto". Planning is deterministic and done once, when it is first needed."""

    def __init__(self, specification: Specification, method: Method | None) -> None:
        self.specification, self.method, self.automatic = specification, method, method is None
        if any(is_symbolic(s) for group in specification.hyperparameters for p in group.all for s in p.settings):
            raise InputError(
                "A hyperparameter is a PyMC expression. Use gp.Prior, or gp.marginal_likelihood in your model."
            )
        latent = not specification.conjugate
        if method is None:
            self.candidates = [candidates(regression, latent) for regression in specification.regressions]
            if not all(self.candidates):
                self.candidates = [[SVGP()]] * len(self.candidates)
        else:
            self.candidates = [[method]] * len(specification.regressions)
            if latent and not (method.takes_latent or self.stochastic):
                raise InputError(
                    f"The {method.keyword} method needs normal noise. For a {specification.likelihood.keyword} "
                    'likelihood use method="auto", "exact", "hsgp" or "svgp".'
                )
        if self.stochastic and specification.data.total_rows:
            raise InputError(
                'Data on disk take method="hsgp", or "vfe" with optimize. For SVGP, load them into memory.'
            )
        for regression, options in zip(specification.regressions, self.candidates, strict=True):
            if obstacle := options[0].obstacle(regression):
                raise InputError(obstacle)

    @property
    def stochastic(self) -> SVGP | None:
        first = self.candidates[0][0]
        return first if isinstance(first, SVGP) else None

    @cached_property
    def prepared(self) -> Prepared:
        regression = self.specification.regressions[0]
        with single_blas_thread():
            return prepare(regression, self.candidates[0], pilot_modes(regression), self.automatic)

    @cached_property
    def latent_plan(self) -> LatentPlan:
        with single_blas_thread():
            return prepare_latent(self.specification, self.candidates, self.automatic)

    def sample(self, settings: nuts.Settings, seed: Any) -> Draws:
        if self.stochastic:
            return self.optimise("map", None, seed, settings.progress)
        run = _new_run("nuts", seed)
        run.settings |= {"draws": settings.draws, "tune": settings.tune, "chains": settings.chains}
        with stage("Finding the mode and a method (the first run also compiles)", settings.progress):
            plan = self.prepared if self.specification.conjugate else self.latent_plan
        with single_blas_thread():
            if isinstance(plan, Prepared):
                return sample_collapsed(self.specification, plan, settings, run)
            return sample_latent(self.specification, plan, settings, run)

    def optimise(self, kind: str, restarts: int | None, seed: Any, progress: bool) -> Draws:
        run, stochastic = _new_run(kind, seed), self.stochastic
        if not self.specification.conjugate and not stochastic:
            if not self.automatic:
                raise InputError('With this likelihood, optimize needs method="svgp" or "auto". Or use sample.')
            stochastic = SVGP()
        with single_blas_thread():
            if stochastic:
                reason = "No other method suits this size and likelihood." if self.automatic else "It was asked for."
                return svgp.train(self.specification, stochastic, reason, run, progress)
            with stage("Optimising", progress):
                return optimise(self.specification, self.candidates[0], self.automatic, restarts, run)

    def solvers_and_starts(self) -> tuple[list[Solver], list[Floats]]:
        """What a PyMC model is built from."""
        if self.stochastic:
            raise InputError('SVGP trains on minibatches, so it has no PyMC model. Use method="vfe" or "hsgp".')
        if not self.specification.conjugate:
            return [gp.plan.solver for gp in self.latent_plan.gps], self.latent_plan.typical(self.specification)
        theta = self.specification.regressions[0].prior.thetas(self.prepared.modes[0].z[None])[0]
        return [self.prepared.plan.solver], [theta, np.empty(0)]

    @cached_property
    def _fixed_solver(self) -> Solver | None:
        regression = self.specification.regressions[0]
        if self.method is not None:
            return self.method.fixed_solver(regression)
        affordable = regression.rows <= (limits.AUTO_DENSE_ROWS if is_markov(regression) else _ONE_EXACT_VALUE_ROWS)
        return Exact().fixed_solver(regression) if affordable else None

    def plan_at(self, theta: Floats) -> Plan:
        """A plan for the log likelihood at one θ, which may lie far from the posterior."""
        regression = self.specification.regressions[0]
        if self._fixed_solver is not None:
            return Plan(self.method or Exact(), self._fixed_solver, NO_ERROR)
        method = self.method or (StateSpace() if is_markov(regression) else self.prepared.plan.method)
        with single_blas_thread():
            return method.at(regression, Cloud.of(theta[None], start_at(regression, theta)), lambda: self.prepared.plan)
