"""What columns of levels and several outputs add to the kernel that the user gave, or did not give."""

import functools
import operator
import re
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from gp_ppl.errors import InputError, warn
from gp_ppl.formula.dot import IDENTIFYING
from gp_ppl.inputs.columns import Column
from gp_ppl.inputs.dataset import OUTPUT, Dataset, Inputs
from gp_ppl.kernels.base import Kernel, Sum, level_columns
from gp_ppl.kernels.covariance import MEAN, columns_of
from gp_ppl.kernels.factors import Factor
from gp_ppl.kernels.families.categorical import Categorical
from gp_ppl.kernels.families.coregion import Coregion
from gp_ppl.kernels.families.features import Constant
from gp_ppl.kernels.families.matern import Matern52
from gp_ppl.kernels.table import Term

_LEAST_ROWS_FOR_A_CURVE = 3  # in the level of a typical row
_FEW_INPUTS = 3


def default_kernel(data: Dataset, fixed: Iterable[int] = ()) -> Kernel:
    """Return Matérn 5/2, plus an offset and a curve for each level of each column of levels that is not `fixed`."""
    inputs = data.inputs
    offsets: list[Kernel] = []
    curves: list[tuple[str, str]] = []
    rows = np.unique(data.rows, return_index=True)[1] if inputs.outputs else slice(None)
    for position in (position for position in inputs.grouping if position not in fixed):
        _, places, counts = np.unique(data.x[position, rows], return_inverse=True, return_counts=True)
        if not 1 < len(counts) <= IDENTIFYING * len(places):
            continue
        name = inputs.names[position]
        stem = re.sub(r"\W+", "_", name).strip("_")
        stem = stem if stem and f"{stem}_offset" not in (kernel.name for kernel in offsets) else f"column{position}"
        offsets.append(Categorical(columns=name, name=f"{stem}_offset"))
        if np.median(counts[places]) >= _LEAST_ROWS_FOR_A_CURVE and _varies_within(data, position):
            curves.append((name, f"{stem}_curve"))
    if not inputs.numeric:
        if not offsets and not fixed:
            if any(column.kind != "text" for column in inputs.columns):
                return Matern52()
            raise InputError(
                f"X has no numbers or dates, and {inputs.names[0]!r} has "
                f"{'one level' if len(inputs.columns[0].levels) == 1 else 'a new level in nearly every row'}, so there "
                "is nothing to learn from. If it should hold numbers or dates, convert it."
            )
        return functools.reduce(operator.add, offsets or [Constant()])
    if curves and (len(inputs.numeric) > _FEW_INPUTS or len(curves) > 1):
        # Lengthscales for each curve would then be too many, so all share one set.
        shared = Sum(Constant(name="shared"), *(Categorical(columns=c, name=name) for c, name in curves))
        return functools.reduce(operator.add, offsets, Matern52() * shared)
    return functools.reduce(operator.add, [Matern52(), *offsets, *(Matern52(by=c, name=name) for c, name in curves)])


def _varies_within(data: Dataset, position: int) -> bool:
    points = np.unique(data.x[[position, *data.inputs.numeric]], axis=1)
    return points.shape[1] > len(np.unique(points[0]))


def across_outputs(kernel: Kernel, inputs: Inputs) -> Kernel:
    """Give each additive term its own correlations between the outputs, unless it names them itself."""
    if not inputs.outputs:
        return kernel

    def joined(part: Kernel) -> Kernel:
        named = {inputs.position(column) for column in level_columns(part)}
        implied = not inputs.grouping and any(leaf.reads_levels and not leaf.columns for leaf in part.leaves())
        return part if implied or len(inputs.given) in named else part * Coregion(OUTPUT)

    return functools.reduce(operator.add, map(joined, kernel.parts if isinstance(kernel, Sum) else [kernel]))


def with_completed_levels(data: Dataset, kernels: Iterable[Kernel]) -> Dataset:
    """Return the data with the levels that only the kernels know, such as areas of a graph that have no rows."""
    columns = list(data.inputs.columns)
    for leaf in (leaf for kernel in kernels for leaf in kernel.leaves() if leaf.reads_levels):
        for position in columns_of(leaf, data.inputs):
            columns[position] = leaf.completed(columns[position])
    return replace(data, inputs=replace(data.inputs, columns=tuple(columns)))


def grouped_by(factors: Iterable[Factor], inputs: Inputs) -> set[int]:
    """Return the user's columns of levels for which a term differs from level to level."""
    columns = {c for factor in factors if factor.on_levels for c in factor.columns}
    return columns & set(inputs.grouping)


def _counted_levels(column: Column) -> str:
    return "one level" if len(column.levels) == 1 else f"{len(column.levels):,} levels"


def how_used(inputs: Inputs, position: int, terms: Iterable[Term], is_fixed: bool, has_noise: bool) -> str:
    """Say in a sentence what the model does with a column of levels."""
    parts = ["fixed effect"] * is_fixed
    for term in (term for term in terms if position in grouped_by(term.factors, inputs)):
        varies = any(column in inputs.numeric for factor in term.factors for column in factor.columns)
        parts.append(f"{'curve' if varies else 'offset'} ({term.component})")
    listed = " and ".join(dict.fromkeys(parts + ["noise"] * has_noise))
    column = inputs.columns[position]
    use = f"each with its own {listed}" if listed else "for which the kernel has no terms of their own"
    return f"{column.name} holds {_counted_levels(column)}, {use}."


def warn_of_unused_levels(inputs: Inputs, terms: Iterable[Term], others: Iterable[int]) -> None:
    used = {column for term in terms for factor in term.factors for column in factor.columns} | set(others)
    for column in (inputs.columns[position] for position in inputs.grouping if position not in used):
        warn(
            f"Column {column.name!r} holds {_counted_levels(column)}, and no term uses it. Drop it, or name it "
            "in a categorical term or in by=. If it holds measurements, give it as numbers."
        )


def population_terms(terms: Iterable[Term], inputs: Inputs, columns: set[int]) -> tuple[int, ...]:
    """Return the terms that all levels of `columns` share. Fixed effects belong to the mean, and stay."""
    return tuple(
        t for t, term in enumerate(terms) if term.component == MEAN or not grouped_by(term.factors, inputs) & columns
    )
