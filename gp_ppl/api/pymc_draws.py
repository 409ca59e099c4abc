"""Running `pm.sample` on one of our PyMC models, and turning any sampler's values into `Draws`."""

import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from gp_ppl import compat
from gp_ppl.arrays import Floats
from gp_ppl.inference import nuts
from gp_ppl.inference.base import PyMCPlanner
from gp_ppl.inference.latent import nugget
from gp_ppl.planning.validation_points import points_at_draws
from gp_ppl.posterior.approximation import Approximation
from gp_ppl.posterior.draws import Draws, Run
from gp_ppl.pymc_bridge import evaluation
from gp_ppl.pymc_bridge.builder import Built
from gp_ppl.solvers.base import Solver
from gp_ppl.solvers.observations import Observations

Values = dict[TensorVariable, Floats]  # with the draws of all chains along the first axis
Statistics = dict[str, Floats]
TARGET_ACCEPT = 0.9
_TUNE = 500  # in place of the default, which relies on a known mode and curvature
_STATISTICS = ("diverging", "energy", "lp", "n_steps", "step_size", "tree_depth", "reached_max_treedepth")


def with_long_warm_up(settings: nuts.Settings, run: Run) -> nuts.Settings:
    """Return the settings for a sampler that has to find the posterior's scales itself, and record them."""
    if settings.tune == nuts.DEFAULT_TUNE:
        settings = replace(settings, tune=_TUNE)
    run.settings |= {"draws": settings.draws, "tune": settings.tune, "chains": settings.chains}
    return settings


def by_pymc(model: pm.Model, settings: nuts.Settings, run: Run, **options: Any) -> tuple[Values, Statistics]:
    """Return the values of the free variables from `pm.sample`, which also takes the `options`."""
    began = time.perf_counter()
    if model.continuous_value_vars:
        options["target_accept"] = settings.target_accept or TARGET_ACCEPT
    trace = pm.sample(
        settings.draws,
        tune=settings.tune,
        chains=settings.chains,
        random_seed=run.seed,
        progressbar=settings.progress,
        compute_convergence_checks=False,
        model=model,
        **options,
    )
    groups = compat.groups_of(trace)
    run.seconds = time.perf_counter() - began
    shape = groups["posterior"].sizes["chain"], groups["posterior"].sizes["draw"]
    run.incomplete = shape != (settings.chains, settings.draws)
    arrays = {variable: groups["posterior"][variable.name].to_numpy() for variable in model.free_RVs}
    values = {variable: array.reshape(-1, *array.shape[2:]) for variable, array in arrays.items()}
    recorded = groups["sample_stats"]
    statistics = {name: recorded[name].to_numpy() for name in _STATISTICS if name in recorded}
    return values, {"diverging": np.zeros(shape, bool)} | statistics


@dataclass
class Collector:
    built: Built
    planner: PyMCPlanner
    solvers: list[Solver]
    fitted: Draws | None

    def draws(self, values: Values, statistics: Statistics, run: Run) -> Draws:
        """Return θ and the GPs at each draw, with each approximation measured there."""
        built = self.built
        shape = statistics["diverging"].shape
        arrays = evaluation.at_draws([*built.thetas, *built.latents], values, shape[0] * shape[1])
        thetas = arrays[: len(built.thetas)]
        functions = arrays[len(built.thetas) :]
        approximations = [self._approximation(gp, theta) for gp, theta in enumerate(thetas[:-1])]
        solvers = list(self.solvers)
        for gp, function in enumerate(functions):
            observations = solvers[gp].observations
            weights = values[built.model[f"{built.latents[gp].name}_weights"]].shape[1]
            solvers[gp] = solvers[gp].on(Observations(observations.design, observations.y, nugget(function, weights)))
        thetas, functions = ([a.reshape(*shape, a.shape[1]) for a in group] for group in (thetas, functions))
        return Draws(self.planner.specification, solvers, approximations, thetas, run, functions, statistics)

    def _approximation(self, gp: int, thetas: Floats) -> Approximation:
        """Measure it again, since it was planned around a mode, and a user's edits may have moved the posterior."""
        prepared = self.planner.gp_plans[gp]
        if self.fitted is not None and type(self.solvers[gp]) is not type(prepared.plan.solver):
            # That fit fell back on an exact method.
            return replace(self.fitted.approximations[gp], sampler="nuts", shortcuts=[], emulator_error=None)
        solver = self.solvers[gp].on(prepared.regression.observations)
        validation_points = points_at_draws(thetas, prepared.regression.prior.slots, prepared.modes[0])
        measured = replace(prepared, plan=replace(prepared.plan, solver=solver)).measured(validation_points)
        return replace(measured.approximation(), sampler="nuts")
