"""A fit as plain data: a JSON record and named arrays. No code is stored, so functions are asked for by name."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd

from gp_ppl.arrays import Floats
from gp_ppl.errors import InputError
from gp_ppl.inputs.columns import Column
from gp_ppl.inputs.dataset import Dataset, Inputs
from gp_ppl.kernels.base import Kernel
from gp_ppl.kernels.covariance import leaf_names
from gp_ppl.kernels.features import Features
from gp_ppl.kernels.text import as_kernel, parse_setting
from gp_ppl.likelihoods import LIKELIHOODS
from gp_ppl.model.regression import Regression
from gp_ppl.model.specification import Specification
from gp_ppl.planning.methods.auto import METHODS
from gp_ppl.planning.methods.base import Method
from gp_ppl.posterior.approximation import Approximation
from gp_ppl.posterior.draws import Draws, Evidence, Run
from gp_ppl.solvers.base import Solver
from gp_ppl.solvers.basis.solver import BasisSolver
from gp_ppl.solvers.dense import DenseSolver
from gp_ppl.solvers.inducing.solver import InducingSolver
from gp_ppl.solvers.observations import Observations, SampledObservations
from gp_ppl.solvers.statespace.solver import StateSpaceSolver

Record = dict[str, Any]
Arrays = dict[str, Floats]
Functions = Mapping[str, Any]  # a function by name, or for one model of a comparison such a mapping by its name
_SOLVERS: dict[str, type[Solver]] = {s.keyword: s for s in (DenseSolver, BasisSolver, StateSpaceSolver, InducingSolver)}


def user_functions(specification: Specification) -> dict[str, Callable[..., Any]]:
    """By the name of the term that uses each, in order, and "mean"."""
    functions: dict[str, Callable[..., Any]] = {}
    for prefix, kernel in zip(
        ("", "noise_"), (specification.kernel, *specification.likelihood.further_kernels), strict=False
    ):
        named = zip(leaf_names(kernel), kernel._leaves(), strict=True)
        functions |= {prefix + name: leaf.function for name, leaf in named if isinstance(leaf, Features)}
    return functions | ({"mean": specification.mean} if callable(specification.mean) else {})


def _fingerprint(regression: Regression) -> Floats:
    """Weighted sums of the features and the mean over all rows, which tell whether a function is the same."""
    values = np.vstack([regression.observations.design, regression.mean(regression.x)])
    return np.einsum("ij,kj->ik", values, np.cos(np.outer([0.0, 1.0, 2.3, 3.7], np.arange(values.shape[1]))))


def _column_record(column: Column) -> Record:
    centre = column.centre.isoformat() if column.in_days else float(column.centre)
    tz = getattr(column.centre, "tz", None)
    zone = getattr(tz, "key", None) or getattr(tz, "zone", None)  # zoneinfo, or pytz under pandas 2
    return {"name": column.name, "kind": column.kind, "centre": centre, "zone": zone}


def _column(record: Record) -> Column:
    centre = {"numbers": float, "dates": pd.Timestamp, "durations": pd.Timedelta}[record["kind"]](record["centre"])
    return Column(record["name"], record["kind"], centre.tz_convert(record["zone"]) if record["zone"] else centre)


def model_record(specification: Specification, method: Method | None) -> tuple[Record, Arrays]:
    data = specification.data
    arrays = {"x": data.x, "y": data.y, "rows": data.rows} | {f"extras.{k}": v for k, v in data.extras.items()}
    settings = {} if method is None else method.settings()
    if np.ndim(settings.get("inducing", 0)):
        arrays["given_inducing"] = data.inputs.encode(settings.pop("inducing"))[0]
    for g, regression in enumerate(specification.regressions):
        arrays[f"gp{g}.fingerprint"] = _fingerprint(regression)
    record = {
        "columns": [_column_record(column) for column in data.inputs.columns],
        "named": data.inputs.named,
        "y_name": data.y_name,
        "given_rows": data.given_rows,
        "total_rows": data.total_rows,
        "kernel": repr(specification.kernel),
        "likelihood": [specification.likelihood.keyword, repr(specification.likelihood.setting)],
        "mean": None if callable(specification.mean) else specification.mean,
        "noise": repr(specification.noise),
        "noise_variance": repr(specification.noise_variance),
        "priors": {p.name: list(map(repr, p.settings)) for group in specification.hyperparameters for p in group.all},
        "functions": [[name, getattr(f, "__name__", name)] for name, f in user_functions(specification).items()],
        "method": None if method is None else [method.keyword, settings],
    }
    return record, arrays


def fit_record(draws: Draws, method: Method | None) -> tuple[Record, Arrays]:
    model, arrays = model_record(draws.specification, method)
    arrays |= {f"theta{g}": thetas for g, thetas in enumerate(draws.thetas)}
    for g, solver in enumerate(draws.solvers):
        arrays |= {f"gp{g}.solver.{name}": values for name, values in solver.saved().items()}
        held = solver.observations
        if not draws.specification.conjugate:
            arrays |= {f"gp{g}.y": held.y, f"gp{g}.known_variance": held.known_variance}
        if isinstance(held, SampledObservations):
            used: dict[str, tuple[Any, ...]] = {}
            solver.on(replace(held, used=used)).value(draws.flat(g)[0])
            arrays |= {f"gp{g}.sums.{key}.{i}": np.asarray(v) for key, sums in used.items() for i, v in enumerate(sums)}
    approximations = [{k: v for k, v in vars(a).items() if k != "_inducing"} for a in draws.approximations]
    solvers = [solver.keyword for solver in draws.solvers]
    return {
        "model": model,
        "solvers": solvers,
        "approximations": approximations,
        "run": asdict(draws.run),
    }, arrays


def _within(arrays: Arrays, prefix: str) -> Arrays:
    return {name.removeprefix(prefix): values for name, values in arrays.items() if name.startswith(prefix)}


def _functions(needed: list[list[str]], given: Functions) -> Iterator[Callable[..., Any]]:
    missing = [role for role, name in needed if role not in given and name not in given]
    if missing:
        example = ", ".join(f"{role!r}: {name if name.isidentifier() else '...'}" for role, name in needed)
        raise InputError(
            f"This model uses your own function for {', '.join(missing)}, and files hold no code. "
            f"Pass it again: gp.load(path, functions={{{example}}})."
        )
    return iter([given[role] if role in given else given[name] for role, name in needed])


def _specification(record: Record, arrays: Arrays, given: Functions) -> Specification:
    inputs = Inputs(tuple(map(_column, record["columns"])), record["named"])
    extras = _within(arrays, "extras.")
    data = Dataset(
        inputs,
        arrays["x"],
        arrays["y"],
        record["y_name"],
        extras,
        arrays["rows"],
        record["given_rows"],
        record["total_rows"],
    )
    functions = _functions(record["functions"], given)

    def kernel_of(text: str) -> Kernel:
        return as_kernel(text, lambda **options: Features(next(functions), **options))

    kernel, (keyword, text) = kernel_of(record["kernel"]), record["likelihood"]
    setting = kernel_of(text) if keyword == "heteroscedastic" else parse_setting(text)
    likelihood = LIKELIHOODS[keyword](*([] if setting is None else [setting]))
    mean = next(functions) if record["mean"] is None else record["mean"]
    priors = {name: tuple(map(parse_setting, texts)) for name, texts in record["priors"].items()}
    noise = parse_setting(record["noise"]), parse_setting(record["noise_variance"])
    specification = Specification(data, kernel, likelihood, mean, *noise, priors)
    for g, regression in enumerate(specification.regressions):
        now, then = _fingerprint(regression), arrays[f"gp{g}.fingerprint"]
        if now.shape != then.shape or (np.abs(now - then) > 1e-6 * np.abs(then).max(axis=1, keepdims=True)).any():
            raise InputError(
                "A function given to load returns other values than when the fit was saved. Pass the same one."
            )
    return specification


def _observations(regression: Regression, own: Arrays) -> Observations:
    held = regression.observations
    for name, values in sorted(_within(own, "sums.").items()):
        key = name.rpartition(".")[0]
        held.sums[key] = (*held.sums.get(key, ()), values)
    return Observations(held.design, own["y"], own["known_variance"]) if "y" in own else held


def restore(
    record: Record, arrays: Arrays, latents: list[Floats], statistics: Arrays, functions: Functions
) -> tuple[Draws, Method | None]:
    specification = _specification(record["model"], arrays, functions)
    inputs, solvers, approximations = specification.data.inputs, [], []
    for g, regression in enumerate(specification.regressions):
        own = _within(arrays, f"gp{g}.")
        saved = _within(own, "solver.")
        solvers.append(
            _SOLVERS[record["solvers"][g]].restored(regression.covariance, _observations(regression, own), saved)
        )
        inducing = inputs.decode(saved["inducing"]) if "inducing" in saved else None
        approximations.append(Approximation(**record["approximations"][g], _inducing=inducing))
    run = Run(**record["run"])
    if run.evidence is not None:
        value, se, is_bound, problems = run.evidence
        run.evidence = Evidence(value, se, is_bound, tuple(problems))
    thetas = [arrays[f"theta{g}"] for g in range(len(solvers) + 1)]
    method = None
    if record["model"]["method"] is not None:
        keyword, settings = record["model"]["method"]
        given = {"inducing": inputs.decode(arrays["given_inducing"])} if "given_inducing" in arrays else {}
        method = METHODS[keyword](**settings, **given)
    return Draws(specification, solvers, approximations, thetas, run, latents, statistics), method
