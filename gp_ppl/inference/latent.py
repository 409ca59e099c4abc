"""Inference for latent GPs: sites and plans first, then NUTS over hyperparameters and functions together."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from gp_ppl.arrays import Floats
from gp_ppl.errors import InputError
from gp_ppl.inference import nuts
from gp_ppl.inference.base import PLANNING, Inference
from gp_ppl.inference.effort import announce_wait_for
from gp_ppl.inference.sampling import Sampler, missed_modes, sample_and_check
from gp_ppl.inference.svgp import StochasticInference
from gp_ppl.model.heteroscedastic import NoiseDensity
from gp_ppl.model.latent import LatentDensity, informed_weights
from gp_ppl.model.regression import Regression
from gp_ppl.model.specification import Specification
from gp_ppl.native.threads import one_thread, parallel_map, single_blas_thread
from gp_ppl.planning.latent import LatentPlan, prepare_latent
from gp_ppl.planning.methods.base import Method
from gp_ppl.planning.methods.exact import Exact
from gp_ppl.planning.methods.hsgp import HSGP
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


class _Attempt:
    def __init__(self, specification: Specification, plan: LatentPlan, settings: nuts.Settings, run: Run) -> None:
        modes = [*(gp.modes[0] for gp in plan.gps), plan.own]
        centre, root = np.concatenate([mode.z for mode in modes]), block_diag(*(mode.root for mode in modes))
        self._specification, self._typical = specification, plan.typical(specification)
        self._sampler = Sampler(settings, run, centre, root, latent=True)

    def chains(self, planned: Sequence[Prepared]) -> nuts.Chains:
        roots = [gp.plan.solver.square_root(theta) for gp, theta in zip(planned, self._typical, strict=False)]
        informed = [informed_weights(root, _with_long_tail(gp)) for root, gp in zip(roots, planned, strict=True)]
        noise_is_latent = self._specification.likelihood.noise_is_latent
        if noise_is_latent:
            informed[0] = np.arange(roots[0].size)
        # A basis would have to sum its rows again for every noise, which costs more than its weights do.
        collapses = noise_is_latent and isinstance(planned[0].plan.method, Exact)
        density = LatentDensity(self._specification, roots, informed)
        sampled = NoiseDensity(density, planned[0].plan.solver) if collapses else density
        standard = sum(root.size for root in roots[collapses:])
        announce_wait_for(sampled, np.append(self._sampler.centre, np.zeros(standard)), self._sampler.settings)
        chains = self._sampler.run(sampled, standard)
        if isinstance(sampled, NoiseDensity):
            points, log_density = sampled.completed(chains.points, np.random.default_rng(self._sampler.seed))
            chains = nuts.Chains(
                points, chains.statistics | {"lp": chains.statistics["lp"] + log_density}, chains.incomplete
            )
        if not (chains.incomplete and hasattr(self, "density")):
            self.density = density
        return chains

    def thetas(self, chains: nuts.Chains) -> list[Floats]:
        parts = zip(self.density.priors, self.density.prior_parts, strict=True)
        return [prior.thetas(chains.flat[:, part]) for prior, part in parts]

    def may_improve(self, chains: nuts.Chains) -> bool:
        return self._sampler.adapt(chains.points, chains.statistics["diverging"])


def sample_latent(specification: Specification, plan: LatentPlan, settings: nuts.Settings, run: Run) -> Draws:
    rows = len(specification.data)
    require_storable(rows, settings.chains * settings.draws, 'Lower draws, or use method="svgp".')
    attempt = _Attempt(specification, plan, settings, run)
    chains, gps = sample_and_check(attempt, plan.gps, run, settings.progress)
    (points, statistics, _), flat, thetas, density = chains, chains.flat, attempt.thetas(chains), attempt.density
    roots, standard = density.roots, sum(root.size for root in density.roots)
    for gp, part in zip(gps, density.prior_parts, strict=False):
        run.problems += missed_modes(gp.regression.prior, gp.modes, flat[:, part])

    with stage("Collecting the draws", settings.progress), one_thread(rows <= UNCOMPILED_ROWS):
        latents = _functions(density, flat, rows)
        solvers = [_interpolator(gp, f, root) for gp, f, root in zip(gps, latents, roots, strict=True)]
        symmetric = any(regression.symmetry.log_orderings for regression in specification.regressions)
        if points.shape[1] >= evidence.LEAST_DRAWS and density.size <= _MOST_EVIDENCE_DIMENSIONS and not symmetric:
            # Now, while the sampler's coordinates are at hand.
            run.evidence = evidence.bridge(density.value, points, statistics["lp"], run.seed, standard)
        approximations = [replace(gp.approximation(), sampler="nuts") for gp in gps]
    shaped = [[array.reshape(*points.shape[:2], array.shape[1]) for array in group] for group in (thetas, latents)]
    return Draws(specification, solvers, approximations, shaped[0], run, shaped[1], statistics)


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
    if regression.rows <= _PLAINLY_EXACT_ROWS:
        return [Exact()]
    options = [(Exact(), regression.rows <= _EXACT_ROWS), (HSGP(), regression.rows <= _BASIS_ROWS)]
    return [method for method, allowed in options if allowed and method.obstacle(regression) is None]


class LatentInference(Inference):
    """NUTS on the hyperparameters and the latent GPs together."""

    @classmethod
    def for_methods(cls, specification: Specification, method: Method | None) -> "LatentInference":
        """With `method`, or with those that "auto" would consider; an error if there are none."""
        if method is not None and not method.takes_latent:
            raise InputError(
                f"The {method.keyword} method cannot sample the GP itself, as a {specification.likelihood.keyword} "
                'likelihood needs here. Use method="auto", "exact", "hsgp" or "svgp".'
            )
        options = [[method] if method else _candidates(regression) for regression in specification.regressions]
        if not method and specification.likelihood.noise_is_latent and len(specification.data) <= UNCOMPILED_ROWS:
            options[0] = [Exact()]
        if not all(options):
            raise InputError(
                'There are too many rows and inputs to sample the GP itself. Use method="exact" to do so anyway.'
            )
        return cls(specification, method, options)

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
