"""A model and its data as a JSON record and named arrays. No code is stored, so functions are asked for by name."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from gp_ppl.arrays import Floats
from gp_ppl.errors import InputError
from gp_ppl.formula.syntax import parse_formula
from gp_ppl.inputs.alignment import from_hashes
from gp_ppl.inputs.columns import Column
from gp_ppl.inputs.dataset import Dataset, Inputs
from gp_ppl.inputs.graph import Graph
from gp_ppl.kernels.base import Kernel, Sum
from gp_ppl.kernels.covariance import leaf_names
from gp_ppl.kernels.factors import Pairs
from gp_ppl.kernels.text import as_kernel, parse_setting
from gp_ppl.likelihoods import needs_marking, saved_family
from gp_ppl.likelihoods.base import FAMILIES, LikelihoodFamily
from gp_ppl.model.formulas import Formulas
from gp_ppl.model.mean import Mean
from gp_ppl.model.regression import Regression
from gp_ppl.model.specification import Specification
from gp_ppl.model.statement import Statement
from gp_ppl.planning.methods.base import METHODS, Method
from gp_ppl.priors.hyperparameter import Setting
from gp_ppl.priors.joint import typical_theta

Record = dict[str, Any]
Arrays = dict[str, Floats]
Functions = Mapping[str, Any]  # a function by name, or for one model of a comparison such a mapping by its name
_PROBED = 50  # rows at which a likelihood is compared with the saved one


def user_functions(specification: Specification) -> dict[str, Any]:
    """By the name of the term that uses each, in order, and "mean". The graph of a term on areas counts as one."""
    functions: dict[str, Callable[..., Any]] = {}
    further = () if specification.likelihood.separable else specification.likelihood.further_kernels  # else the same
    for prefix, kernel in zip(
        ("", *specification.likelihood.prefixes[1:]), (specification.kernel, *further), strict=False
    ):
        named = zip(leaf_names(kernel), kernel.leaves(), strict=True)
        functions |= {prefix + name: leaf.function for name, leaf in named if leaf.takes_function}
    if specification.likelihood.takes_function:
        functions["likelihood"] = specification.likelihood.function
    mean = (
        specification.statement.mean.function
        if isinstance(specification.statement.mean, Mean)
        else specification.statement.mean
    )
    return functions | ({"mean": mean} if callable(mean) else {})


def _fingerprint(regression: Regression) -> Floats:
    """Weighted sums of the features, the mean and the kernel, which tell whether a function is the same."""
    covariance = regression.covariance
    design = regression.observations.design
    values = np.vstack([design, regression.mean(regression.x)])
    if not covariance.is_compiled:  # a kernel in Python may be the user's own
        neighbours = Pairs(design, np.roll(design, 1, axis=1), paired=True)
        values = np.vstack([values, covariance.values(typical_theta(covariance.hyperparameters), neighbours)])
    return np.einsum("ij,kj->ik", values, np.cos(np.outer([0.0, 1.0, 2.3, 3.7], np.arange(values.shape[1]))))


def _likelihood_fingerprint(specification: Specification) -> Floats:
    """The same for a likelihood that the user wrote."""
    likelihood = specification.likelihood
    y = specification.observation.y[:_PROBED]
    per_row = specification.observation.per_row[:_PROBED]
    f = [values + 0.1 for values in likelihood.working(y, per_row)]
    return likelihood.log_density(y, f, typical_theta(specification.likelihood_hyperparameters), per_row)


def _column_record(column: Column) -> Record:
    centre = column.centre.isoformat() if column.in_days else float(column.centre)
    tz = column.clock or getattr(column.centre, "tz", None)
    zone = getattr(tz, "key", None) or getattr(tz, "zone", None)  # zoneinfo, or pytz under pandas 2
    levels = {"levels": list(column.levels), "codes": list(column.codes)} if column.levels else {}
    zones = {"zone": None, "clock": zone} if column.clock else {"zone": zone}
    return {"name": column.name, "kind": column.kind, "centre": centre} | zones | levels


def _column(record: Record) -> Column:
    centre = {"dates": pd.Timestamp, "durations": pd.Timedelta}.get(record["kind"], float)(record["centre"])
    centre = centre.tz_convert(record["zone"]) if record["zone"] else centre
    levels = tuple(record.get("levels", ()))
    clock = pd.Timestamp(0, tz=record["clock"]).tz if record.get("clock") else None
    return Column(record["name"], record["kind"], centre, levels, tuple(record.get("codes", ())), clock)


def model_record(specification: Specification, method: Method | None) -> tuple[Record, Arrays]:
    data = specification.data
    likelihood = specification.likelihood
    mean = specification.statement.mean
    formulas = specification.statement.formulas
    arrays = {"x": data.x, "y": data.y, "rows": data.rows} | {f"extras.{k}": v for k, v in data.extras.items()}
    settings = {} if method is None else method.settings()
    if np.ndim(settings.get("inducing", 0)):
        arrays["given_inducing"] = data.inputs.encode(settings.pop("inducing"))[0]
    for g, regression in enumerate(specification.regressions):
        arrays[f"gp{g}.fingerprint"] = _fingerprint(regression)
    if likelihood.takes_function:
        arrays["likelihood.fingerprint"] = _likelihood_fingerprint(specification)
    record = {
        "columns": [_column_record(column) for column in data.inputs.columns],
        "named": data.inputs.named,
        "y_name": data.y_name,
        "given_rows": data.given_rows,
        "total_rows": data.total_rows,
        "kernel": repr(specification.kernel) if formulas is None else formulas.kernel and repr(formulas.kernel),
        "likelihood": [likelihood.keyword, {name: repr(value) for name, value in likelihood.settings().items()}],
        "classes": list(data.classes),
        "outputs": list(data.inputs.outputs),
        "mean": mean if isinstance(mean, str | float) else None,
        "mean_parameters": {k: repr(v) for k, v in mean.parameters.items()} if isinstance(mean, Mean) else None,
        "mean_by": specification.statement.mean_by,
        "noise_by": specification.statement.noise_by,
        "transform": specification.statement.transform,
        "power": specification.observation.transform and specification.observation.transform.power,
        "noise": repr(specification.statement.noise),
        "noise_variance": repr(specification.statement.noise_variance),
        "priors": {p.name: list(map(repr, p.settings)) for group in specification.hyperparameters for p in group.all},
        "functions": [[name, getattr(f, "__name__", name)] for name, f in user_functions(specification).items()],
        "method": None if method is None else [method.keyword, settings],
    }
    # These are left out where they say nothing, so that the checkpoints of a comparison keep their names.
    graphs = {name: graph for name, graph in user_functions(specification).items() if isinstance(graph, Graph)}
    arrays |= {f"graph{i}.edges": graph.edges for i, graph in enumerate(graphs.values())}
    rare = {
        "graphs": [[name, list(graph.areas)] for name, graph in graphs.items()],
        "numbers": list(data.inputs.numbers),
        "idle": list(data.inputs.idle),
        "correlated_noise": bool(specification.statement.correlated_noise),
        "formulas": formulas
        and {
            "stated": list(map(str, formulas.stated)),
            "chosen": list(map(str, formulas.chosen)),
            "row_columns": formulas.row_columns,
        },
        "named_priors": {name: repr(prior) for name, prior in specification.statement.named_priors.items()},
        "likelihood_kernels": [name for name, value in likelihood.settings().items() if isinstance(value, Kernel)],
        "likelihood_built_in": needs_marking(likelihood),
        "likelihood_gps": {name: repr(kernel) for name, kernel in likelihood.added_kernels.items()},
    }
    return record | {key: value for key, value in rare.items() if value}, arrays


def within(arrays: Arrays, prefix: str) -> Arrays:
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


def _kernel(text: str, functions: Iterator[Callable[..., Any]]) -> Kernel:
    """Return a parameter's kernel, which has no terms where its formula gives them all."""
    return as_kernel(text, functions) if text else Sum()


def _prior_or_float(text: str) -> Setting:
    setting = parse_setting(text)
    return float(setting) if isinstance(setting, int) else setting


def restored_specification(record: Record, arrays: Arrays, given: Functions) -> Specification:
    listed = {key: tuple(record.get(key, ())) for key in ("outputs", "numbers", "idle")}
    inputs = Inputs(tuple(map(_column, record["columns"])), record["named"], **listed)
    extras = within(arrays, "extras.")
    data = Dataset(
        inputs,
        arrays["x"],
        arrays["y"],
        record["y_name"],
        extras,
        arrays["rows"],
        record["given_rows"],
        record["total_rows"],
        classes=tuple(record["classes"]),
        index=from_hashes(arrays["row_labels"]) if "row_labels" in arrays else None,
    )
    saved_graphs = enumerate(record.get("graphs", ()))
    graphs = {name: Graph(tuple(areas), arrays[f"graph{i}.edges"]) for i, (name, areas) in saved_graphs}
    functions = _functions(record["functions"], {**given, **graphs})

    kernel = record["kernel"] and as_kernel(record["kernel"], functions)
    keyword, texts = record["likelihood"]
    kernels = record.get("likelihood_kernels", ())
    settings = {k: _kernel(text, functions) if k in kernels else parse_setting(text) for k, text in texts.items()}
    added = {name: _kernel(text, functions) for name, text in record.get("likelihood_gps", {}).items()}
    family: Callable[..., LikelihoodFamily] = saved_family(keyword, record.get("likelihood_built_in", False))
    likelihood = family(*([next(functions)] if FAMILIES[keyword].takes_function else []), **settings).with_gps(added)
    mean = next(functions) if record["mean"] is None else record["mean"]
    if (parameters := record.get("mean_parameters")) is not None:
        function = mean.function if isinstance(mean, Mean) else mean
        mean = Mean(function, **{name: parse_setting(text) for name, text in parameters.items()})
    priors = {name: tuple(map(parse_setting, texts)) for name, texts in record["priors"].items()}
    noise = parse_setting(record["noise"]), parse_setting(record["noise_variance"])
    options: Record = {name: record.get(name) for name in ("noise_by", "mean_by", "transform")}
    options["correlated_noise"] = record.get("correlated_noise", False)
    options["named_priors"] = {name: _prior_or_float(text) for name, text in record.get("named_priors", {}).items()}
    if saved_formulas := record.get("formulas"):
        stated, chosen = (tuple(map(parse_formula, saved_formulas[key])) for key in ("stated", "chosen"))
        options["formulas"] = Formulas(stated, chosen, kernel, saved_formulas["row_columns"])
    statement = Statement(kernel, likelihood, mean, *noise, priors=priors, box_cox_power=record.get("power"), **options)
    specification = Specification(data, statement)
    for g, regression in enumerate(specification.regressions):
        now = _fingerprint(regression)
        then = arrays[f"gp{g}.fingerprint"]
        if now.shape != then.shape or (np.abs(now - then) > 1e-6 * np.abs(then).max(axis=1, keepdims=True)).any():
            raise InputError(
                "A function given to load returns other values than when the fit was saved. Pass the same one."
            )
    saved = arrays.get("likelihood.fingerprint")
    if saved is not None and not np.allclose(_likelihood_fingerprint(specification), saved, 1e-6, equal_nan=True):
        raise InputError("The likelihood given to load differs from the one that was saved. Pass the same one.")
    return specification


def restored_method(record: Record, arrays: Arrays, inputs: Inputs) -> Method | None:
    if record["method"] is None:
        return None
    keyword, settings = record["method"]
    given = {"inducing": inputs.decode(arrays["given_inducing"])} if "given_inducing" in arrays else {}
    return METHODS[keyword](**settings, **given)
