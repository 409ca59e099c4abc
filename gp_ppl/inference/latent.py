"""Inference that samples the GPs' values at the rows, together with the hyperparameters."""

from functools import cached_property

import numpy as np

from gp_ppl.arrays import Floats
from gp_ppl.errors import InputError
from gp_ppl.inference import nuts
from gp_ppl.inference.base import PLANNING, Inference, PyMCPlanner
from gp_ppl.inference.driver import Problem, Route, drive
from gp_ppl.inference.joint.base import JointSample, Task, square_root_of
from gp_ppl.inference.joint.fixed_sites import FixedSites
from gp_ppl.inference.joint.plain import JointNuts
from gp_ppl.inference.joint.scale_mixture import ScaleMixture
from gp_ppl.inference.missed_modes import missed_modes
from gp_ppl.inference.svgp import StochasticInference
from gp_ppl.model.regression import Regression
from gp_ppl.model.specification import Specification
from gp_ppl.native.threads import single_blas_thread
from gp_ppl.planning.latent import LatentPlan, prepare_latent
from gp_ppl.planning.methods.additive import Additive
from gp_ppl.planning.methods.base import Method
from gp_ppl.planning.methods.exact import Exact
from gp_ppl.planning.methods.hsgp import HSGP
from gp_ppl.planning.prepare import Prepared
from gp_ppl.posterior.draws import Draws, Run
from gp_ppl.progress import stage
from gp_ppl.solvers.base import Solver, require_storable
from gp_ppl.solvers.dense import UNCOMPILED_ROWS
from gp_ppl.solvers.observations import Observations

# "auto" samples a GP exactly without trying a basis, exactly at all, and by a basis, up to so many rows.
_PLAINLY_EXACT_ROWS = 100
_EXACT_ROWS = 600
_BASIS_ROWS = 20_000
_NO_OPTIMUM = 'With this likelihood, optimize needs method="svgp" or "auto". Or use sample.'
_NUGGET = 0.01  # of the posterior variance


class _Joint(Problem):
    """The hyperparameters and the GPs together."""

    def __init__(self, task: Task) -> None:
        self.plans = task.plan.gps
        self._task = task

    def routes(self) -> list[Route]:
        return [FixedSites(self._task), ScaleMixture(self._task), JointNuts(self._task)]


def sample_latent(task: Task) -> Draws:
    """Return draws of the hyperparameters, and of each GP at the rows."""
    run = task.run
    require_storable(task.rows, task.settings.chains * task.settings.draws, 'Lower draws, or use method="svgp".')
    weights = [square_root_of(gp).size if gp.plan.method.takes_latent else task.rows for gp in task.plan.gps]
    sample = drive(_Joint(task), run, task.settings.progress)
    if not isinstance(sample, JointSample):
        obstacle = latent_obstacle(task.specification, task.plan.gps[0].plan.method)
        raise InputError(f"Importance weights cannot serve these data. {obstacle}")
    for gp, points in zip(sample.plans, task.hyperparameters(sample.chains), strict=False):
        run.problems += missed_modes(gp.regression.prior, gp.modes, points)
    run.evidence = sample.evidence
    solvers = list(map(_interpolator, sample.plans, sample.functions, weights))
    approximations = [sample.approximation(gp) for gp in range(len(solvers))]
    shape = sample.chains.points.shape[:2]
    thetas = [values.reshape(*shape, values.shape[1]) for values in sample.thetas]
    latents = [values.reshape(*shape, task.rows) for values in sample.functions]
    return Draws(task.specification, solvers, approximations, thetas, run, latents, sample.chains.statistics)


def nugget(functions: Floats, weights: int) -> Floats:
    """Return variances so small that conditioning on a draw with them adds about 1% to the posterior variance."""
    variance = functions.var(axis=0) if len(functions) > 1 else np.zeros(functions.shape[1])
    floor = 1e-8 * (float(np.var(functions)) or 1.0)
    return _NUGGET * np.maximum(variance, floor) * max(1.0, functions.shape[1] / weights)


def _interpolator(gp: Prepared, functions: Floats, weights: int) -> Solver:
    """Return the solver that conditions on one draw of the GP at a time."""
    solver = gp.plan.solver
    return solver.on(Observations(solver.observations.design, solver.observations.y, nugget(functions, weights)))


def _candidates(regression: Regression) -> list[Method]:
    additive = Additive()
    if additive.suits(regression) and regression.covariance.is_compiled and not additive.obstacle(regression):
        return [additive]
    if regression.rows <= _PLAINLY_EXACT_ROWS:
        return [Exact()]
    options = [(Exact(), regression.rows <= _EXACT_ROWS), (HSGP(), regression.rows <= _BASIS_ROWS)]
    return [method for method, allowed in options if allowed and method.obstacle(regression) is None]


def _methods(specification: Specification, method: Method | None) -> list[list[Method]]:
    """Return for each GP `method`, or those that "auto" would consider."""
    options = [[method] if method else _candidates(regression) for regression in specification.regressions]
    if not method and specification.likelihood.noise_is_latent and len(specification.data) <= UNCOMPILED_ROWS:
        options[0] = [Exact()]
    return options


def latent_obstacle(specification: Specification, method: Method | None) -> str | None:
    """Return why NUTS cannot sample the GPs themselves, if it cannot."""
    if method is not None and not method.takes_latent:
        return (
            f"The {method.keyword} method cannot sample the GP itself, as a {specification.likelihood.keyword} "
            'likelihood needs here. Use method="auto", "exact", "hsgp" or "svgp".'
        )
    if not all(_methods(specification, method)):
        return 'There are too many rows and inputs to sample the GP itself. Use method="exact" to do so anyway.'
    return None


class LatentInference(PyMCPlanner):
    """The hyperparameters and the latent GPs are sampled together."""

    @classmethod
    def for_methods(cls, specification: Specification, method: Method | None) -> "LatentInference":
        """Return the inference by `method`, or by those that "auto" would consider. Raise an error if none can."""
        if obstacle := latent_obstacle(specification, method):
            raise InputError(obstacle)
        return cls(specification, method, _methods(specification, method))

    @cached_property
    def latent_plan(self) -> LatentPlan:
        with single_blas_thread():
            return prepare_latent(self.specification, self.candidates, self.automatic)

    @property
    def gp_plans(self) -> list[Prepared]:
        return self.latent_plan.gps

    def sample_as(self, settings: nuts.Settings, run: Run) -> Draws:
        with stage(PLANNING, settings.progress):
            plan = self.latent_plan
        return sample_latent(Task(self.specification, plan, settings, run))

    def _optimise(self, restarts: int | None, run: Run, progress: bool) -> Draws:
        if self.automatic:
            return StochasticInference(self.specification, None, self.candidates).optimise(
                run.kind, None, run.seed, progress
            )
        raise InputError(_NO_OPTIMUM)

    def pymc_parts(self, fitted: Draws | None) -> tuple[list[Solver], list[Floats]]:
        return [gp.plan.solver for gp in self.latent_plan.gps], self.latent_plan.typical(self.specification)


class WeightedInference(Inference):
    """Several GPs under an exact method that has no square root, so that NUTS cannot take over if weights fail."""

    def sample_as(self, settings: nuts.Settings, run: Run) -> Draws:
        if settings.sampler == "nuts":
            raise InputError(latent_obstacle(self.specification, self.method))
        with stage(PLANNING, settings.progress):
            plan = prepare_latent(self.specification, self.candidates, automatic=False)
        return sample_latent(Task(self.specification, plan, settings, run))

    def _optimise(self, restarts: int | None, run: Run, progress: bool) -> Draws:
        raise InputError(_NO_OPTIMUM)

    def pymc_planner(self) -> PyMCPlanner:
        return LatentInference.for_methods(self.specification, None)
