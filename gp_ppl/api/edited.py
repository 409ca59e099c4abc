"""Sampling `Model.pymc` after the user has added to it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from gp_ppl.api.pymc_draws import Collector, Values, by_pymc, with_long_warm_up
from gp_ppl.arrays import Floats, evenly_spaced
from gp_ppl.errors import InputError
from gp_ppl.inference import nuts
from gp_ppl.inference.base import Inference, PyMCPlanner, Seed, new_run
from gp_ppl.inference.driver import Problem, Route, Sample, Step, drive
from gp_ppl.inference.tuning import TunedNuts
from gp_ppl.native.threads import single_blas_thread
from gp_ppl.planning.modes import Objective
from gp_ppl.planning.prepare import Prepared
from gp_ppl.posterior import evidence
from gp_ppl.posterior.diagnostics import mixing_problems
from gp_ppl.posterior.draws import Draws, Run
from gp_ppl.progress import stage
from gp_ppl.pymc_bridge import evaluation
from gp_ppl.pymc_bridge.builder import Built
from gp_ppl.pymc_bridge.edits import Edits, Snapshot, refusals
from gp_ppl.solvers.base import Solver, require_storable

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
    planner: PyMCPlanner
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
        """Sample as usual, as Deterministics change no density. Return None if the draws lack their inputs."""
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
        values = {
            model[n]: v.reshape(len(draws), *v.shape[2:]) for n, _, v in draws.variables.parameters() if n in shown
        }
        values |= {f: v.reshape(len(draws), -1) for f, v in zip(self.built.latents, draws.latents, strict=False)}
        self._add_variables(draws, names, values)
        return draws

    def _add_variables(self, draws: Draws, names: list[str], values: Values) -> None:
        model = self.built.model
        for variable in model.observed_RVs:
            data = evaluation.data_of(model, variable)
            values[variable] = np.broadcast_to(data, (len(draws), *data.shape))
        computed = evaluation.at_draws([model[name] for name in names], values, len(draws)) if names else []
        shaped = {name: v.reshape(*draws.shape, *v.shape[1:]) for name, v in zip(names, computed, strict=True)}
        if shaped:
            arrays = {name: evaluation.labelled(model, name, v, ("chain", "draw")) for name, v in shaped.items()}
            draws.groups["posterior"] = xr.Dataset(arrays)
        # The diagnosis sees only what is short enough for the summary.
        listed = {name.partition("[")[0] for name in draws.variables.scalars()}
        series: dict[str, Floats] = {}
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
        settings = with_long_warm_up(settings, run)
        run.refusals["evidence"] = (
            "The evidence of an edited Model.pymc needs normal noise, continuous variables in their own transforms, "
            f"no interchangeable terms, and {evidence.LEAST_DRAWS} draws a chain. Compare by LOO instead."
        )
        if model.discrete_value_vars:  # These need PyMC's Gibbs and Metropolis steps.
            values, statistics = by_pymc(model, settings, run, cores=1)
        else:
            values, statistics = self._by_nuts(edits, settings, run)
        with stage("Collecting the draws", settings.progress):
            collector = Collector(self.built, self.planner, self.solvers, self.fitted)
            return collector.draws(values, statistics, run), values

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
            estimate = evidence.bridge(density.value, points, chains.statistics["lp"], run.seed, size - lead)
            run.evidence = estimate._replace(is_bound=self.solvers[0].is_bound)
            del run.refusals["evidence"]
        return density.constrained(points.reshape(-1, size)), chains.statistics
