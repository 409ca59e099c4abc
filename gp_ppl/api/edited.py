"""Sampling `Model.pymc` after the user has added to it."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.tensor import TensorVariable

from gp_ppl import compat
from gp_ppl.arrays import Floats, evenly_spaced
from gp_ppl.errors import InputError
from gp_ppl.inference import nuts
from gp_ppl.inference.base import Inference, Seed, new_run
from gp_ppl.inference.conjugate import ConjugateInference
from gp_ppl.inference.driver import Problem, Route, Sample, Step, drive
from gp_ppl.inference.latent import LatentInference, nugget
from gp_ppl.inference.tuning import TunedNuts
from gp_ppl.native.threads import single_blas_thread
from gp_ppl.planning.modes import Objective, posterior_cloud
from gp_ppl.planning.prepare import Prepared
from gp_ppl.posterior import evidence
from gp_ppl.posterior.approximation import Approximation
from gp_ppl.posterior.diagnostics import mixing_problems
from gp_ppl.posterior.draws import Draws, Run
from gp_ppl.progress import stage
from gp_ppl.pymc_bridge import evaluation
from gp_ppl.pymc_bridge.builder import Built
from gp_ppl.pymc_bridge.edits import Edits, Snapshot, refusals
from gp_ppl.solvers.base import Solver, require_storable
from gp_ppl.solvers.observations import Observations

Values = dict[TensorVariable, Floats]  # with the draws of all chains along the first axis
_TUNE = 500  # in place of the default, which relies on a known mode and curvature
_START_SD = 0.3  # of the chains around the initial point, in unconstrained coordinates
_MOST_WHITENED = 50
_CHECKED_ELEMENTS = 12


@dataclass
class _WholeModel(Problem, Route):
    """A PyMC model's density, whose last `standard` coordinates need no whitening."""

    density: Objective
    standard: int
    sampler: TunedNuts

    def routes(self) -> list[Route]:
        return [self]

    def attempt(self, plans: Sequence[Prepared]) -> Step:
        return Sample(self.sampler.sample(self.density, self.standard))

    def learn(self, sample: Sample) -> str | None:
        # The first run started from PyMC's initial point, and not from a mode.
        self.sampler.centre = np.median(sample.chains.flat[:, : len(self.sampler.centre)], axis=0)
        return self.sampler.learn(sample.chains)


@dataclass
class EditedModel:
    built: Built
    snapshot: Snapshot
    inference: Inference
    planner: Inference  # chose the solvers
    solvers: list[Solver]
    fitted: Draws | None

    def sample(self, settings: nuts.Settings, seed: Seed) -> Draws:
        model = self.built.model
        edits = self.snapshot.edits()
        if edits.altered:
            raise InputError(
                f"{', '.join(edits.altered)} of Model.pymc was changed or removed, which a Fit cannot follow. "
                "Model.sample takes additions only. Change priors and data in gp.build, or use pm.sample."
            )
        names = [*edits.free, *edits.deterministics]
        draws = self._unchanged(names, settings, seed) if edits.only_derive else None
        if draws is None:
            with single_blas_thread():
                draws, values = self._sampled(edits, settings, new_run("nuts", seed))
            self._add_variables(draws, names, values)
            draws.run.refusals |= refusals(model, edits)
            if changes := [*edits.free, *edits.observed, *edits.potentials]:
                draws.run.settings["edits"] = changes
        observed = {name: evaluation.data_of(model, model[name]) for name in edits.observed}
        data = {variable.name: np.asarray(variable.get_value()) for variable in model.data_vars}
        for group, arrays in (("observed_data", observed), ("constant_data", data)):
            if arrays:
                draws.groups[group] = xr.Dataset({k: evaluation.labelled(model, k, v) for k, v in arrays.items()})
        for name, added in draws.groups.items():  # "row" is the dimension of our own y
            if not np.array_equal(added.get("row", rows := draws.specification.data.rows), rows):
                draws.groups[name] = added.rename(row="added_row")
        return draws

    def _unchanged(self, names: list[str], settings: nuts.Settings, seed: Seed) -> Draws | None:
        """Deterministics leave the posterior alone, so it is sampled as usual, if its draws hold what they need."""
        model = self.built.model
        specification = self.inference.specification
        shown = {p.name for group in specification.hyperparameters for p in group.free if not p.hidden}
        known = [model[name] for name in shown if name in model.named_vars]
        known += self.built.latents
        needed = set(evaluation.needed([model[name] for name in names], [*known, *model.free_RVs]))
        if needed - set(known):
            return None
        draws = self.inference.sample(settings, seed)
        if needed & set(self.built.latents) and not draws.latents:  # they were too many to keep
            return None
        values = {model[n]: v.reshape(len(draws), *v.shape[2:]) for n, _, v in draws.parameters() if n in shown}
        values |= {f: v.reshape(len(draws), -1) for f, v in zip(self.built.latents, draws.latents, strict=False)}
        self._add_variables(draws, names, values)
        return draws

    def _add_variables(self, draws: Draws, names: list[str], values: Values) -> None:
        model = self.built.model
        for variable in model.observed_RVs:
            data = evaluation.data_of(model, variable)
            values[variable] = np.broadcast_to(data, (len(draws), *data.shape))
        found = evaluation.at_draws([model[name] for name in names], values, len(draws)) if names else []
        shaped = {name: v.reshape(*draws.shape, *v.shape[1:]) for name, v in zip(names, found, strict=True)}
        if shaped:
            arrays = {name: evaluation.labelled(model, name, v, ("chain", "draw")) for name, v in shaped.items()}
            draws.groups["posterior"] = xr.Dataset(arrays)
        # The diagnosis sees only what is short enough for the summary.
        listed = {name.partition("[")[0] for name in draws.scalars()}
        series = dict[str, Floats]()
        for name in (name for name in names if name not in listed and model[name] in model.free_RVs):
            flat = shaped[name].reshape(*draws.shape, -1).astype(float)
            series |= {f"{name}[{i}]": flat[..., i] for i in evenly_spaced(flat.shape[-1], _CHECKED_ELEMENTS)}
        draws.run.problems += mixing_problems(series, np.zeros(1)) if series else []

    def _sampled(self, edits: Edits, settings: nuts.Settings, run: Run) -> tuple[Draws, Values]:
        model = self.built.model
        specification = self.inference.specification
        latents = self.built.latents
        if not model.free_RVs:
            raise InputError("Nothing in Model.pymc is free, so the added terms change nothing. Free a hyperparameter.")
        if latents:
            require_storable(len(specification.data), settings.chains * settings.draws, "Lower draws.")
        if settings.tune == nuts.DEFAULT_TUNE:
            settings = replace(settings, tune=_TUNE)
        run.settings |= {"draws": settings.draws, "tune": settings.tune, "chains": settings.chains}
        run.refusals["evidence"] = (
            "The evidence of an edited Model.pymc needs normal noise, continuous variables in their own transforms, "
            f"no interchangeable terms, and {evidence.LEAST_DRAWS} draws a chain. Compare by LOO instead."
        )
        values, statistics = (self._by_pymc if model.discrete_value_vars else self._by_nuts)(edits, settings, run)
        shape = statistics["diverging"].shape
        with stage("Collecting the draws", settings.progress):
            found = evaluation.at_draws([*self.built.thetas, *latents], values, shape[0] * shape[1])
            thetas = found[: len(self.built.thetas)]
            functions = found[len(self.built.thetas) :]
            approximations = [self._approximation(g, theta) for g, theta in enumerate(thetas[:-1])]
        solvers = list(self.solvers)
        for g, f in enumerate(functions):
            held = solvers[g].observations
            weights = values[model[f"{latents[g].name}_weights"]].shape[1]
            solvers[g] = solvers[g].on(Observations(held.design, held.y, nugget(f, weights)))
        thetas, functions = ([a.reshape(*shape, a.shape[1]) for a in group] for group in (thetas, functions))
        return Draws(specification, solvers, approximations, thetas, run, functions, statistics), values

    def _by_nuts(self, edits: Edits, settings: nuts.Settings, run: Run) -> tuple[Values, dict[str, Floats]]:
        model = self.built.model
        latent = bool(self.built.latents)
        weights = {f"{f.name}_weights" for f in self.built.latents}
        with stage("Compiling the PyMC model", settings.progress):
            density = evaluation.FlatModel(model, sorted(model.free_RVs, key=lambda v: v.name in weights), latent)
        size = len(density.start)
        lead = min(sum(density.sizes[: len(density.sizes) - len(weights)]), _MOST_WHITENED)

        def shifted(z: Floats) -> tuple[float, Floats]:  # the sampler expects the other coordinates around 0
            return density(z + offset)

        offset = np.where(np.arange(size) < lead, 0.0, density.start)
        sampler = TunedNuts(settings, run, run.seed, density.start[:lead], _START_SD * np.eye(lead), latent)
        sample = drive(_WholeModel(shifted, size - lead, sampler), run, settings.progress)
        assert sample is not None  # Plain NUTS never gives way.
        chains = sample.chains
        points = chains.points + offset
        symmetry = self.inference.specification.regression().symmetry
        plain = not (latent or edits.steered or symmetry.log_orderings or "evidence" in refusals(model, edits))
        if plain and points.shape[1] >= evidence.LEAST_DRAWS:
            found = evidence.bridge(density.value, points, chains.statistics["lp"], run.seed, size - lead)
            run.evidence = found._replace(is_bound=self.solvers[0].is_bound)
            del run.refusals["evidence"]
        return density.constrained(points.reshape(-1, size)), chains.statistics

    def _by_pymc(self, edits: Edits, settings: nuts.Settings, run: Run) -> tuple[Values, dict[str, Floats]]:
        """Discrete variables need PyMC's Gibbs and Metropolis steps."""
        model = self.built.model
        began = time.perf_counter()
        trace = pm.sample(
            settings.draws,
            tune=settings.tune,
            chains=settings.chains,
            cores=1,
            random_seed=run.seed,
            progressbar=settings.progress,
            compute_convergence_checks=False,
            model=model,
            **({"target_accept": settings.target_accept or 0.9} if model.continuous_value_vars else {}),
        )
        groups = compat.groups_of(trace)
        run.seconds = time.perf_counter() - began
        shape = groups["posterior"].sizes["chain"], groups["posterior"].sizes["draw"]
        run.incomplete = shape != (settings.chains, settings.draws)
        arrays = {variable: groups["posterior"][variable.name].to_numpy() for variable in model.free_RVs}
        found = {str(k): v.to_numpy() for k, v in groups["sample_stats"].items() if k in ("diverging", "energy", "lp")}
        values = {variable: array.reshape(-1, *array.shape[2:]) for variable, array in arrays.items()}
        return values, {"diverging": np.zeros(shape, bool)} | found

    def _approximation(self, g: int, thetas: Floats) -> Approximation:
        """It was planned for the model as built, and the edits may have moved the posterior."""
        if isinstance(self.planner, LatentInference):
            prepared: Prepared = self.planner.latent_plan.gps[g]
        else:
            assert isinstance(self.planner, ConjugateInference)
            prepared = self.planner.prepared
        if self.fitted is not None and type(self.solvers[g]) is not type(prepared.plan.solver):
            # That fit fell back on an exact method.
            return replace(self.fitted.approximations[g], sampler="nuts", shortcuts=[], emulator_error=None)
        solver = self.solvers[g].on(prepared.regression.observations)
        cloud = posterior_cloud(thetas, prepared.regression.prior.slots, prepared.modes[0])
        measured = replace(prepared, plan=replace(prepared.plan, solver=solver)).measured(cloud)
        return replace(measured.approximation(), sampler="nuts")
