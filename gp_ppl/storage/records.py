"""A fit as plain data: a JSON record and named arrays."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from gp_ppl.arrays import Floats
from gp_ppl.inputs.alignment import hashed
from gp_ppl.model.regression import Regression
from gp_ppl.planning.methods.base import Method
from gp_ppl.posterior.anchors import Anchors
from gp_ppl.posterior.approximation import Approximation
from gp_ppl.posterior.draws import Draws, Evidence, Run
from gp_ppl.solvers.base import SOLVERS
from gp_ppl.solvers.observations import Observations, SampledObservations
from gp_ppl.storage.model_record import (
    Arrays,
    Functions,
    Record,
    model_record,
    restored_method,
    restored_specification,
    within,
)


def fit_record(draws: Draws, method: Method | None) -> tuple[Record, Arrays]:
    model, arrays = model_record(draws.specification, method)
    arrays |= {f"theta{g}": thetas for g, thetas in enumerate(draws.thetas)}
    arrays |= {f"weights{g}": weights for g, weights in enumerate(draws.weights)}
    if (index := draws.specification.data.index) is not None:
        arrays["row_labels"] = hashed(index)
    if draws.anchors is not None:
        arrays |= {
            f"anchors.{name}": np.asarray(v, dtype=int if name == "skewed" else None)
            for name, v in draws.anchors._asdict().items()
        }
    for g, solver in enumerate(draws.solvers):
        arrays |= {f"gp{g}.solver.{name}": values for name, values in solver.saved().items()}
        held = solver.observations
        if draws.marginal_solver is None:  # The solver holds sites, or a nugget.
            arrays |= {f"gp{g}.y": held.y, f"gp{g}.known_variance": held.known_variance}
        if isinstance(held, SampledObservations):
            used: dict[str, tuple[Any, ...]] = {}
            solver.on(replace(held, used=used)).value(draws.flat(g)[0])
            arrays |= {f"gp{g}.sums.{key}.{i}": _dense(v) for key, sums in used.items() for i, v in enumerate(sums)}
    approximations = [{k: v for k, v in vars(a).items() if k != "inducing"} for a in draws.approximations]
    solvers = [solver.keyword for solver in draws.solvers]
    return {
        "model": model,
        "solvers": solvers,
        "approximations": approximations,
        "run": asdict(draws.run),
        "groups": {name: list(group.data_vars) for name, group in draws.groups.items()},
    }, arrays


def _dense(values: Any) -> Floats:
    return values.toarray() if sparse.issparse(values) else np.asarray(values)


def _observations(regression: Regression, own: Arrays) -> Observations:
    held = regression.observations
    for name, values in sorted(within(own, "sums.").items()):
        key = name.rpartition(".")[0]
        held.sums[key] = (*held.sums.get(key, ()), values)
    return Observations(held.design, own["y"], own["known_variance"]) if "y" in own else held


def restore(
    record: Record, arrays: Arrays, groups: dict[str, xr.Dataset], functions: Functions
) -> tuple[Draws, Method | None]:
    specification = restored_specification(record["model"], arrays, functions)
    inputs = specification.data.inputs
    solvers = []
    approximations = []
    for g, regression in enumerate(specification.regressions):
        own = within(arrays, f"gp{g}.")
        saved = within(own, "solver.")
        solvers.append(
            SOLVERS[record["solvers"][g]].restored(regression.covariance, _observations(regression, own), saved)
        )
        inducing = inputs.decode(saved["inducing"]) if "inducing" in saved else None
        approximations.append(Approximation(**record["approximations"][g], inducing=inducing))
    run = Run(**record["run"])
    if run.evidence is not None:
        value, se, is_bound, problems = run.evidence
        run.evidence = Evidence(value, se, is_bound, tuple(problems))
    thetas = [arrays[f"theta{g}"] for g in range(len(solvers) + 1)]
    method = restored_method(record["model"], arrays, inputs)
    posterior = groups.get("posterior", xr.Dataset())  # ArviZ 0.x dropped one that held nothing.
    latents = [posterior[name].to_numpy() for name in specification.likelihood.latent_names if name in posterior]
    statistics = {str(name): values.to_numpy() for name, values in groups.get("sample_stats", {}).items()}
    added = {name: groups[name][variables] for name, variables in record["groups"].items()}
    held = within(arrays, "anchors.")
    anchors = Anchors(held["draws"], held["nearest"], held["sites"], bool(held["skewed"])) if held else None
    weights = [arrays[f"weights{g}"] for g in range(len(solvers)) if f"weights{g}" in arrays]
    draws = Draws(specification, solvers, approximations, thetas, run, latents, statistics, anchors, added, weights)
    return draws, method
