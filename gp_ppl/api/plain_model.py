"""`Model.to_pymc`, and sampling that model by PyMC's or NumPyro's NUTS."""

from dataclasses import replace
from functools import cached_property
from importlib.util import find_spec
from typing import Any

from gp_ppl import compat, limits
from gp_ppl.api.pymc_draws import Collector, Statistics, Values, by_pymc, with_long_warm_up
from gp_ppl.errors import InputError, warn
from gp_ppl.inference import nuts
from gp_ppl.inference.additive.inference import AdditiveInference
from gp_ppl.inference.base import Inference, PyMCPlanner, Seed, new_run, with_doubts
from gp_ppl.inference.choice import inference_for
from gp_ppl.inference.conjugate import ConjugateInference
from gp_ppl.inference.latent import LatentInference, latent_obstacle
from gp_ppl.inference.missed_modes import missed_modes
from gp_ppl.model.specification import Specification
from gp_ppl.native.threads import single_blas_thread
from gp_ppl.planning.methods.additive import Additive
from gp_ppl.planning.methods.exact import Exact
from gp_ppl.posterior.draws import Draws, Run
from gp_ppl.progress import stage
from gp_ppl.pymc_bridge import evaluation
from gp_ppl.pymc_bridge.plain.marginal import has_only_a_basis
from gp_ppl.pymc_bridge.plain.model import plain_model
from gp_ppl.refusals import Feature
from gp_ppl.solvers.base import Solver, require_storable
from gp_ppl.solvers.dense import DenseSolver
from gp_ppl.solvers.inducing.solver import InducingSolver


class PlainModel:
    """Where PyTensor cannot express the model's own method, another stands in, with a warning."""

    def __init__(self, inference: Inference, fitted: Draws | None) -> None:
        specification = self._specification = inference.specification
        specification.data.require_allowed(Feature.PLAIN_PYMC)
        self._inference = inference
        self._fitted = fitted
        if _is_additive(inference):
            solvers = [Additive().fixed_solver(regression) for regression in specification.regressions]
            starts = [prior.typical for prior in specification.priors]
        else:
            planner, fitted = self._planned
            solvers, starts = planner.pymc_parts(fitted)
        self._plain = plain_model(specification, solvers, starts)
        self.model = self._plain.built.model

    @cached_property
    def _planned(self) -> tuple[PyMCPlanner, Draws | None]:
        return _planner(self._inference.general, self._fitted)

    @property
    def _keeps_functions(self) -> bool:
        """Whether the fit holds each GP at the rows. Under normal noise it integrates the GP out in any case."""
        return not isinstance(self._inference, AdditiveInference) and isinstance(self._planned[0], LatentInference)

    def sample(self, settings: nuts.Settings, seed: Seed) -> Draws:
        """Return the draws of `pm.sample`, with the sampler that `settings` name."""
        if not self.model.free_RVs:
            raise InputError(f'Nothing is free, so {settings.sampler} has nothing to sample. Use sampler="auto".')
        if self._keeps_functions:
            require_storable(len(self._specification.data), settings.chains * settings.draws, "Lower draws.")
        run = new_run("nuts", seed)
        settings = with_long_warm_up(settings, run)
        values, statistics = by_pymc(self.model, settings, run, **self._options(settings))
        statistics.pop("lp", None)  # It is in the sampler's coordinates, and the evidence needs it in ours.
        with stage("Collecting the draws", settings.progress), single_blas_thread():
            collect = self._of_weights if isinstance(self._inference, AdditiveInference) else self._of_functions
            draws = collect(values, statistics, run)
        step = f"The model of Model.to_pymc was sampled by the NUTS of {nuts.OTHER_SAMPLERS[settings.sampler]}."
        draws.approximations = [replace(each, steps=[*each.steps, step]) for each in draws.approximations]
        return with_doubts(draws)

    def _options(self, settings: nuts.Settings) -> dict[str, Any]:
        """Start every chain at the mode. PyMC's jitter, a factor of up to e, would lose a period."""
        names = [variable.name for variable in self.model.free_RVs]
        common = {"nuts_sampler": settings.sampler, "var_names": names}
        if settings.sampler == "numpyro":
            return common | {compat.NUTS_OPTIONS: {"jitter": False}}
        # Further cores mean further processes, which on some systems run the user's script again.
        return common | {"init": "adapt_diag", "cores": settings.cores or 1}

    def _of_functions(self, values: Values, statistics: Statistics, run: Run) -> Draws:
        planner, fitted = self._planned
        built = self._plain.built if self._keeps_functions else self._plain.built._replace(latents=[])
        draws = Collector(built, planner, planner.pymc_parts(fitted)[0], fitted).draws(values, statistics, run)
        thetas = list(draws.thetas)
        for gp, plan in enumerate(planner.gp_plans):
            ordered = plan.regression.symmetry.ordered(draws.flat(gp))
            thetas[gp] = ordered.reshape(thetas[gp].shape)
            run.problems += missed_modes(plan.regression.prior, plan.modes, plan.regression.prior.unconstrain(ordered))
        return replace(draws, thetas=thetas)

    def _of_weights(self, values: Values, statistics: Statistics, run: Run) -> Draws:
        assert isinstance(self._inference, AdditiveInference)
        groups = self._plain.built.thetas
        arrays = evaluation.at_draws([*groups, *self._plain.weights], values, statistics["diverging"].size)
        return self._inference.draws_from(arrays[: len(groups)], arrays[len(groups) :], statistics, run)


def require_installed(sampler: str) -> None:
    if sampler == "numpyro" and not (find_spec("jax") and find_spec("numpyro")):
        raise InputError('sampler="numpyro" needs JAX and NumPyro. Install gp_ppl[jax], or use sampler="pymc".')


def _is_additive(inference: Inference) -> bool:
    specification = inference.specification
    is_wanted = isinstance(inference.method, Additive) or (inference.automatic and specification.predictors)
    is_possible = not any(map(Additive().obstacle, specification.regressions))
    return isinstance(inference, AdditiveInference) or (bool(is_wanted) and is_possible)


def _is_expressible(solver: Solver) -> bool:
    return isinstance(solver, DenseSolver | InducingSolver) or has_only_a_basis(solver)


def _planner(inference: Inference, fitted: Draws | None) -> tuple[PyMCPlanner, Draws | None]:
    """Return the inference whose solvers the PyMC model takes, and the fit if those are its own."""
    specification = inference.specification
    method = inference.method
    if isinstance(inference, LatentInference):
        return inference, None
    if isinstance(inference, ConjugateInference):
        if _is_expressible(inference.pymc_parts(fitted)[0][0]):
            return inference, fitted
        approximation = inference.prepared.approximation() if fitted is None else fitted.approximations[0]
        return _exact_in_place_of(f"the {approximation.method} method", specification), None
    if latent_obstacle(specification, method) is None:
        return LatentInference.for_methods(specification, method), None
    return _exact_in_place_of(f"the {method.keyword if method else 'chosen'} method here", specification), None


def _exact_in_place_of(method: str, specification: Specification) -> PyMCPlanner:
    cause = f"PyMC's own parts cannot express {method}"
    rows = len(specification.data)
    if rows > limits.AUTO_DENSE_ROWS:
        raise InputError(
            f"{cause}, and the exact GP stands in for it up to {limits.AUTO_DENSE_ROWS:,} rows, not {rows:,}. "
            'Build the model with method="hsgp", or under normal noise "vfe".'
        )
    warn(f"{cause}, so the PyMC model is the exact GP, whose cost grows with the cube of its {rows:,} rows.")
    return inference_for(specification, Exact()).pymc_planner()
