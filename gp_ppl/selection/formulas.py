"""Models to compare that are given as formulas on one table."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

from gp_ppl.api.build import BUILD_OPTIONS, PER_ROW_OPTIONS, build
from gp_ppl.api.formula_data import formula_data, is_formula
from gp_ppl.api.model import Model
from gp_ppl.arrays import Table
from gp_ppl.errors import InputError, unknown_name
from gp_ppl.kernels.text import as_kernel
from gp_ppl.likelihoods import as_likelihood
from gp_ppl.model.formulas import Formulas
from gp_ppl.model.statement import named_levels
from gp_ppl.priors.hyperparameter import Setting

# A formula; a list of one for y and others for parameters; or a dict of "formula" and other arguments of `gp.build`.
Entry: TypeAlias = str | Sequence[str] | Mapping[str, Setting]


def are_formulas(entries: object, table: Table) -> bool:
    if isinstance(entries, str):
        return is_formula(entries, table)
    values = list(entries.values()) if isinstance(entries, Mapping) else entries
    return (
        isinstance(values, list | tuple)
        and bool(values)
        and all(is_formula(_own(each).get("formula"), table) for each in values)
    )


def _own(entry: Entry) -> dict[str, Setting]:
    return dict(entry) if isinstance(entry, Mapping) else {"formula": entry}


def formula_models(
    entries: Sequence[Entry] | Mapping[str, Entry], table: Table, options: dict[str, Setting]
) -> dict[str, Model]:
    """Return the models by name. All get the same rows: those that are complete in every column that any uses."""
    if isinstance(entries, str):
        raise InputError('Give a list of formulas to compare, such as ["y ~ x", "y ~ s(x)"].')
    labels = list(map(str, entries)) if isinstance(entries, Mapping) else [_label(each) for each in entries]
    if len(set(labels)) < len(labels):
        raise InputError("A formula is listed twice. Drop one, or give the formulas as a dict by name.")
    per_row = {name: options.pop(name, None) for name in PER_ROW_OPTIONS}
    allowed = ["formula", "kernel", *(name for name in BUILD_OPTIONS if name not in PER_ROW_OPTIONS)]
    arguments = [options | _own(entry) for entry in (entries.values() if isinstance(entries, Mapping) else entries)]
    if unknown := [name for own in arguments for name in own if name not in allowed]:
        raise unknown_name("argument for one model", unknown[0], allowed)

    formulas = []
    levels = []
    likelihoods = [as_likelihood(own["likelihood"]) for own in arguments]
    for own, likelihood in zip(arguments, likelihoods, strict=True):
        kernel = None if own.get("kernel") is None else as_kernel(own["kernel"])
        formulas.append(Formulas.of(own["formula"], kernel))
        levels += named_levels(kernel, likelihood, own.get("noise_by"))
    shared = formula_data(formulas, table, any(each.takes_labels for each in likelihoods), levels, per_row)
    return {label: build(own.pop("formula"), shared, **own) for label, own in zip(labels, arguments, strict=True)}


def _label(entry: Entry) -> str:
    own = _own(entry)
    formula = own.pop("formula")
    return "; ".join([*([formula] if isinstance(formula, str) else formula), *(f"{k}={v}" for k, v in own.items())])
