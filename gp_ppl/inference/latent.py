"""Inference for latent GPs: sites and plans first, then NUTS over hyperparameters and functions together."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from gp_ppl.arrays import Floats
from gp_ppl.errors import InputError
from gp_ppl.inference import nuts
from gp_ppl.inference.base import PLANNING, Inference
from gp_ppl.inference.driver import Problem, Route, Sample, Step, drive
from gp_ppl.inference.missed_modes import missed_modes
from gp_ppl.inference.svgp import StochasticInference
from gp_ppl.inference.tuning import TunedNuts
from gp_ppl.model.heteroscedastic import NoiseDensity
from gp_ppl.model.latent import LatentDensity, informed_weights
from gp_ppl.model.regression import Regression
from gp_ppl.model.specification import Specification
from gp_ppl.native.threads import one_thread, parallel_map, single_blas_thread
from gp_ppl.planning.latent import LatentPlan, prepare_latent
from gp_ppl.planning.methods.additive import Additive
from gp_ppl.planning.methods.base import Method
from gp_ppl.planning.methods.exact import Exact
from gp_ppl.planning.methods.hsgp import HSGP
from gp_ppl.planning.modes import Objective
from gp_ppl.planning.prepare import Prepared
from gp_ppl.posterior import evidence
from gp_ppl.posterior.draws import Draws, Run
from gp_ppl.progress import stage
from gp_ppl.solvers.base import Solver, SquareRoot, require_storable
from gp_ppl.solvers.dense import UNCOMPILED_ROWS
from gp_ppl.solvers.observations import Observations

# Rows up to which "auto" samples a GP exactly without trying a basis, exactly at all, and by a basis.
_PLAINLY_EXACT_ROWS, _EXACT_ROWS, _BASIS_ROWS = 100, 600, 20_000
_LONG_TAIL = 10.0  # times the lengthscales around the mode
_NUGGET = 0.01  # of the posterior variance
_MOST_EVIDENCE_DIMENSIONS = 1000  # beyond which a normal proposal overlaps too little with the posterior


@dataclass(frozen=True, kw_only=True)
class _JointSample(Sample):
    density: LatentDensity  # Its coordinates depend on the plans as they were before the run.


class _Joint(Problem, Route):
    """The hyperparameters and the GPs together. Plain NUTS is the only route."""

    def __init__(self, specification: Specification, plan: LatentPlan, settings: nuts.Settings, run: Run) -> None:
        modes = [*(gp.modes[0] for gp in plan.gps), plan.own]
        centre = np.concatenate([mode.z for mode in modes])
        root = block_diag(*(mode.root for mode in modes))
        self.plans = plan.gps
        self._specification = specification
        self._typical = plan.typical(specification)
        self._nuts = TunedNuts(settings, run, run.seed, centre, root, latent=True)

    def routes(self) -> list[Route]:
        return [self]

    def _density(self, plans: Sequence[Prepared]) -> LatentDensity:
        """Return the joint density, in the coordinates that these plans give it."""
        roots = [gp.plan.solver.square_root(theta) for gp, theta in zip(plans, self._typical, strict=False)]
        informed = [informed_weights(root, _with_long_tail(gp)) for root, gp in zip(roots, plans, strict=True)]
        if self._specification.likelihood.noise_is_latent:
            informed[0] = np.arange(roots[0].size)
        return LatentDensity(self._specification, roots, informed)

    def attempt(self, plans: Sequence[Prepared]) -> Step:
        density = self._density(plans)
        # Given the noise, the first GP can be integrated out. A basis would have to sum its rows again for every
        # noise, which costs more than sampling its weights does.
        if self._specification.likelihood.noise_is_latent and isinstance(plans[0].plan.method, Exact):
            collapsed = NoiseDensity(density, plans[0].plan.solver)
            chains = self._chains(collapsed, density.roots[1:])
            points, log_density = collapsed.completed(chains.points, np.random.default_rng(self._nuts.seed))
            statistics = chains.statistics | {"lp": chains.statistics["lp"] + log_density}
            chains = nuts.Chains(points, statistics, chains.incomplete)
        else:
            chains = self._chains(density, density.roots)
        parts = zip(density.priors, density.prior_parts, strict=True)
        return _JointSample(chains, [prior.thetas(chains.flat[:, part]) for prior, part in parts], density=density)

    def _chains(self, density: Objective, roots: Sequence[SquareRoot]) -> nuts.Chains:
        weights = sum(root.size for root in roots)
        return self._nuts.sample(density, weights)

    def learn(self, sample: Sample) -> str | None:
        return self._nuts.learn(sample.chains)


def sample_latent(specification: Specification, plan: LatentPlan, settings: nuts.Settings, run: Run) -> Draws:
    """Return draws of the hyperparameters, and of each GP at the rows."""
    rows = len(specification.data)
    require_storable(rows, settings.chains * settings.draws, 'Lower draws, or use method="svgp".')
    sample = drive(_Joint(specification, plan, settings, run), run, settings.progress)
    assert isinstance(sample, _JointSample)  # Plain NUTS never gives way.
    chains = sample.chains
    density = sample.density
    for gp, part in zip(sample.plans, density.prior_parts, strict=False):
        run.problems += missed_modes(gp.regression.prior, gp.modes, chains.flat[:, part])

    with stage("Collecting the draws", settings.progress), one_thread(rows <= UNCOMPILED_ROWS):
        functions = _functions(density, chains.flat, rows)
        solvers = list(map(_interpolator, sample.plans, functions, density.roots))
        is_symmetric = any(regression.symmetry.log_orderings for regression in specification.regressions)
        is_long_enough = chains.points.shape[1] >= evidence.LEAST_DRAWS
        if is_long_enough and density.size <= _MOST_EVIDENCE_DIMENSIONS and not is_symmetric:
            # The evidence needs the sampler's own coordinates, which the fit does not keep.
            weights = sum(root.size for root in density.roots)
            run.evidence = evidence.bridge(density.value, chains.points, chains.statistics["lp"], run.seed, weights)
        approximations = [sample.approximation(gp) for gp in range(len(solvers))]
    shape = chains.points.shape[:2]
    thetas = [values.reshape(*shape, values.shape[1]) for values in sample.thetas]
    latents = [values.reshape(*shape, rows) for values in functions]
    return Draws(specification, solvers, approximations, thetas, run, latents, chains.statistics)


def _with_long_tail(gp: Prepared) -> Floats:
    """The cloud, and its copy at longer lengthscales: a basis's constant function gains weight very steeply there."""
    longer = gp.cloud.thetas.copy()
    longer[:, gp.regression.covariance.hyperparameters.slots_of("lengthscale")] *= _LONG_TAIL
    return np.vstack([gp.cloud.thetas, longer])


def _functions(density: LatentDensity, points: Floats, rows: int) -> Floats:
    """(GPs, draws, rows)."""
    functions = np.empty((len(density.roots), len(points), rows))

    def fill(draw: int) -> None:
        functions[:, draw] = density.functions(points[draw])

    parallel_map(fill, range(len(points)))
    return functions


def nugget(functions: Floats, weights: int) -> Floats:
    """Variances so small that conditioning on a draw with them adds about 1% to the posterior variance."""
    variance = functions.var(axis=0) if len(functions) > 1 else np.zeros(functions.shape[1])
    floor = 1e-8 * (float(np.var(functions)) or 1.0)
    return _NUGGET * np.maximum(variance, floor) * max(1.0, functions.shape[1] / weights)


def _interpolator(gp: Prepared, functions: Floats, root: SquareRoot) -> Solver:
    held = gp.plan.solver.observations
    return gp.plan.solver.on(Observations(held.design, held.y, nugget(functions, root.size)))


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


class LatentInference(Inference):
    """NUTS on the hyperparameters and the latent GPs together."""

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

    def sample_as(self, settings: nuts.Settings, run: Run) -> Draws:
        with stage(PLANNING, settings.progress):
            plan = self.latent_plan
        return sample_latent(self.specification, plan, settings, run)

    def _optimise(self, restarts: int | None, run: Run, progress: bool) -> Draws:
        if self.automatic:
            return StochasticInference(self.specification, None, self.candidates).optimise(
                run.kind, None, run.seed, progress
            )
        raise InputError('With this likelihood, optimize needs method="svgp" or "auto". Or use sample.')

    def pymc_parts(self, fitted: Draws | None) -> tuple[list[Solver], list[Floats]]:
        return [gp.plan.solver for gp in self.latent_plan.gps], self.latent_plan.typical(self.specification)
