"""`gp-ppl effects`: the answers of a saved fit."""

import sys
from argparse import Namespace

import pandas as pd

import gp_ppl as gp
from gp_ppl import outputs
from gp_ppl.api.fit import posterior_of
from gp_ppl.errors import InputError, probability, unknown_name, warn
from gp_ppl.inputs.dataset import Inputs
from gp_ppl.posterior import answers


def _column(inputs: Inputs, given: str) -> str:
    """Return the column that is named in any letter case, or by its position from 1."""
    names = [column.name for column in inputs.given]
    alike = [name for name in names if name == given] or [name for name in names if name.casefold() == given.casefold()]
    if alike:
        return alike[0]
    if given.isdecimal() and 0 < int(given) <= len(names):
        return names[int(given) - 1]
    raise unknown_name("column", given, names)


def _stated(inputs: Inputs, texts: list[str]) -> dict[str, list[object]]:
    """Return the values of each `--at COLUMN=A,B`, as their column's own kind."""
    stated: dict[str, list[object]] = {}
    for text in texts:
        given, sign, listed = text.partition("=")
        if not sign:
            raise InputError(f"--at is {text!r}. Write COLUMN=VALUE, or COLUMN=A,B for several values.")
        column = inputs.columns[inputs.position(_column(inputs, given))]
        levels = {str(level): level for level in column.levels}
        reader = {"numbers": float, "dates": pd.Timestamp, "durations": pd.Timedelta, "text": str}[column.kind]
        for value in [listed] if listed in levels else map(str.strip, listed.split(",")):
            try:
                typed = levels[value] if value in levels and not column.in_days else reader(value)
            except ValueError as error:
                raise InputError(f"--at gives {column.name} the value {value!r}. Give {column.kind}.") from error
            stated.setdefault(column.name, []).append(typed)
    return stated


def _tables(fit: gp.Fit, arguments: Namespace) -> dict[str, pd.DataFrame]:
    """Return what was asked for, by heading."""
    posterior = posterior_of(fit)
    inputs = posterior.data.inputs
    prob = probability("--prob", arguments.prob)
    if arguments.ratio and not arguments.contrast:
        raise InputError("--ratio compares two values. Name their column with --contrast.")
    options = {name: getattr(arguments, name) for name in ("scale", "population", "parameter")}
    options = {name: value for name, value in options.items() if value} | {"prob": prob}
    if not (arguments.effect or arguments.contrast):
        if arguments.at or arguments.by or arguments.simultaneous or not (arguments.importance or len(options) == 1):
            raise InputError("These flags shape one effect or contrast. Name its column with --effect or --contrast.")
        if arguments.importance:
            return {"Shares of the variance": fit.importance(**options)}
        return {"Sensitivity": fit.sensitivity()} if arguments.sensitivity else answers.tables(posterior, prob)
    at = _stated(inputs, arguments.at)
    column = _column(inputs, arguments.effect or arguments.contrast)
    options |= {"by": arguments.by and _column(inputs, arguments.by), "simultaneous": arguments.simultaneous}
    if arguments.effect:
        return {f"The effect of {column}": fit.effect(column, dict(at), **options)}
    pair = at.pop(column, None)
    return {f"The contrast in {column}": fit.contrast(column, pair, at=at, ratio=arguments.ratio, **options)}


def show_effects(arguments: Namespace) -> None:
    """Print the tables, and write them where that was asked for."""
    if arguments.out:
        outputs.table_format(arguments.out)
    loaded = gp.load(arguments.model)
    fit = loaded.best if isinstance(loaded, gp.Comparison) else loaded
    for problem in fit.diagnose().problems:
        warn(problem)
    tables = _tables(fit, arguments)
    if not tables:
        raise InputError("This fit has no coefficient or factor to list. Name a column with --effect or --contrast.")
    if arguments.out:
        outputs.write_table(answers.joined(tables), arguments.out)
        print(f"Wrote {arguments.out}", file=sys.stderr)
    print("\n\n".join(f"{name}\n{table.to_string(float_format='{:.4g}'.format)}" for name, table in tables.items()))
