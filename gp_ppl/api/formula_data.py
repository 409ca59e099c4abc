"""From a formula and a table to the data of a model."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gp_ppl.arrays import Table
from gp_ppl.errors import InputError, unknown_name
from gp_ppl.formula import expressions
from gp_ppl.formula.expressions import Expression
from gp_ppl.formula.terms import Fixed, Formula, Random
from gp_ppl.inputs.dataset import Dataset, make_dataset
from gp_ppl.inputs.frames import as_frame, typed_column
from gp_ppl.inputs.levels import as_text, is_categorical
from gp_ppl.inputs.partitions import is_partitioned, lazy_table, partitioned_dataset, require_no_row_data
from gp_ppl.kernels.base import Kernel
from gp_ppl.model.formulas import Formulas
from gp_ppl.refusals import Feature, refuse

ADDITIVE = "additive"  # As a kernel, this stands for the formula "y ~ .".
_TRANSFORMS = ("log", "sqrt")


class FormulaData(NamedTuple):
    data: Dataset
    row_columns: dict[str, str]  # the column behind each argument that named one


def is_formula(X: Table, y: Table) -> bool:
    """Say whether the first argument is a formula, or a list of them. A path may hold a tilde too."""
    if isinstance(X, list | tuple):
        return bool(X) and all(isinstance(text, str) and "~" in text for text in X)
    if not isinstance(X, str) or "~" not in X:
        return False
    response = re.sub(r"`[^`]*`|\(.*\)", "", X.partition("~")[0])
    return not (isinstance(y, str) and (X.startswith("~") or re.search(r"[/\\]", response)))


def is_additive(kernel: object) -> bool:
    return isinstance(kernel, str) and kernel.strip().lower() == ADDITIVE


def additive_formulas(data: Dataset) -> Formulas:
    """Return "y ~ ." for data that were given as X and y."""
    formula = Formula(expressions.column(data.y_name), (Fixed(),), has_dot=True)
    return Formulas((formula,), (formula,))


def response_and_transform(formula: Formula, transform: str | float | None) -> tuple[Expression, str | float | None]:
    """Return what y is, and its transform. `log(y)` is one, so that predictions stay in the units of y."""
    response = formula.response
    if response.operation not in _TRANSFORMS or response.arguments[0].column is None:
        return response, transform
    if transform not in (None, response.operation):
        raise InputError(f"The response {response} is transformed already. Drop transform=.")
    return response.arguments[0], response.operation


def formula_data(
    models: Sequence[Formulas], table: Table, labelled: bool, levels: Sequence[str | int], per_row: Mapping[str, Table]
) -> FormulaData:
    """Return the rows that are complete in the columns that any of the models uses.

    Each value of `per_row` is an array, or the name of a column. `levels` holds further columns of levels.
    """
    responses = {str(each): each for each in (response_and_transform(model.stated[0], None)[0] for model in models)}
    if len(responses) > 1:
        raise InputError(f"The formulas have different responses: {', '.join(responses)}. Compare models of one.")
    (response,) = responses.values()
    on_disk = is_partitioned(table)
    table = lazy_table(table) if on_disk else _table(table)
    known = list(map(str, table.columns))
    row_columns = {name: value for name, value in per_row.items() if isinstance(value, str) and name != "row_data"}
    row_columns = {name: value for name, value in row_columns.items() if value in known or name != "censored"}
    formulas = [formula for model in models for formula in model.stated]
    named = [column for formula in formulas for column in formula.columns()]
    named += [column for model in models for column in _kernel_columns(model.kernel, known)] + list(map(str, levels))
    excluded = [column for formula in formulas for column in formula.excluded]
    if missing := [c for c in (*response.columns(), *named, *excluded, *row_columns.values()) if c not in known]:
        raise unknown_name("column", missing[0], known)
    if both := set(response.columns()) & set(named) if response.column else None:
        raise InputError(f"Column {both.pop()!r} is both the response and a term. Drop the term.")

    others = [column for column in known if column not in (*response.columns(), *row_columns.values())]
    for formula in formulas:
        named += [column for column in others if formula.has_dot and column not in formula.excluded]
    columns = list(dict.fromkeys(named)) or _any_complete(table, others, on_disk)
    levels = [*levels, *(column for model in models for column in model.level_columns())]
    if on_disk:
        require_no_row_data(per_row)
        if response.column is None:
            refuse({Feature.ON_DISK, Feature.COMPUTED_RESPONSE})
        crossed = [term.groups for formula in formulas for term in formula.terms if isinstance(term, Random)]
        data = partitioned_dataset(table[[*columns, response.column]], response.column, [*crossed, *zip(levels)])  # type: ignore[list-item]
        return FormulaData(data, {})
    X = pd.DataFrame({name: as_text(table[name]) if is_categorical(table[name]) else table[name] for name in columns})
    extras = {name: table[row_columns[name]] if name in row_columns else value for name, value in per_row.items()}
    extras |= dict(extras.pop("row_data", None) or {})
    return FormulaData(make_dataset(X, _response(response, table), labelled, levels, **extras), row_columns)


def _table(data: Table) -> pd.DataFrame:
    if data is None:
        raise InputError('A formula needs a table, as in gp.fit("y ~ s(x)", table).')
    frame = as_frame(data, "The table")
    if not frame.named:
        raise InputError("A formula needs a table whose columns have names, such as a DataFrame or a dict.")
    return frame.table


def _kernel_columns(kernel: Kernel | None, known: list[str]) -> list[str]:
    columns = [c for leaf in (kernel.leaves() if kernel else []) for c in (*(leaf.columns or []), *(leaf.by or []))]
    if positions := [column for column in columns if not isinstance(column, str)]:
        raise InputError(f"Beside a formula, a kernel takes its columns by name, not as {positions[0]}.")
    return list(map(str, columns))


def _any_complete(table: Any, columns: list[str], on_disk: bool) -> list[str]:
    """Return one column to stand as X for a model that reads none."""
    for name in columns:
        if on_disk or (
            table[name].dtype.kind in "biuf" and np.isfinite(table[name].to_numpy(float, na_value=np.nan)).all()
        ):
            return [name]
    raise InputError("A formula without terms needs one more complete column of numbers in the table. Add any.")


def _response(response: Expression, table: pd.DataFrame) -> pd.Series:
    if response.column is not None:
        return table[response.column]
    values = {name: typed_column(table[name], f"Column {name!r}").to_numpy() for name in response.columns()}
    if not values:
        raise InputError(f"The response {response} reads no column. Name one before the tilde.")
    complete = ~np.isnan(list(values.values())).any(axis=0)
    y = np.where(complete, response.trained(lambda name: values[name][complete]).at(values.__getitem__), np.nan)
    if not np.isfinite(y[complete]).all():
        raise InputError(
            f"The response {response} is not finite in row {np.argmax(complete & ~np.isfinite(y))}. Drop it."
        )
    return pd.Series(y, table.index, name=str(response))
