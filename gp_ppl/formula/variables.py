"""The variables of a formula, bound to the training data so that new rows go through the same transformations."""

import functools
import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from gp_ppl.arrays import Floats
from gp_ppl.errors import InputError
from gp_ppl.formula.expressions import FACTOR, Expression
from gp_ppl.formula.terms import Fixed
from gp_ppl.inputs.dataset import Inputs

# Throughout, X has a row for each point and holds the columns as `Inputs.as_given` gives them.


@dataclass(frozen=True)
class Numeric:
    """A number for each row."""

    expression: Expression  # after training
    text: str
    positions: dict[str, int]  # of the columns that it reads

    @property
    def columns(self) -> tuple[int, ...]:
        return tuple(self.positions.values())

    def __call__(self, X: Floats) -> Floats:
        values = np.broadcast_to(self.expression.at(lambda name: X[:, self.positions[name]]), len(X))
        if not np.isfinite(values).all():
            row = X[np.argmin(np.isfinite(values))]
            where = ", ".join(f"{name} is {row[position]:g}" for name, position in self.positions.items())
            raise InputError(
                f"{self.text} is not a finite number in {np.sum(~np.isfinite(values)):,} row(s), as where {where}. "
                "Drop those rows, or use a function that takes them, such as log1p or asinh."
            )
        return values


@dataclass(frozen=True)
class Levels:
    """A factor, with those of its levels that the training rows hold."""

    position: int
    labels: tuple[str, ...]
    values: tuple[float, ...]

    @property
    def columns(self) -> tuple[int, ...]:
        return (self.position,)

    def indicators(self, X: Floats) -> Floats:
        """Return a row of zeros and ones for each level."""
        return (X[:, self.position] == np.array(self.values)[:, None]).astype(float)


@dataclass(frozen=True)
class Indicator:
    position: int
    value: float

    @property
    def columns(self) -> tuple[int, ...]:
        return (self.position,)

    def __call__(self, X: Floats) -> Floats:
        return (X[:, self.position] == self.value).astype(float)


@dataclass(frozen=True)
class Regressor:
    """One column of a model matrix."""

    name: str
    parts: tuple[Numeric | Indicator, ...]

    def __call__(self, X: Floats) -> Floats:
        return math.prod((part(X) for part in self.parts), start=np.ones(len(X)))


INTERCEPT = Regressor("Intercept", ())


def model_matrix(regressors: Sequence[Regressor], X: Floats) -> Floats:
    """Return a row of values for each regressor."""
    return np.array([regressor(X) for regressor in regressors]).reshape(len(regressors), len(X))


def columns_of(parts: Iterable[Numeric | Indicator | Levels]) -> tuple[int, ...]:
    """Return the positions of the inputs that any of `parts` reads."""
    return tuple(dict.fromkeys(column for part in parts for column in part.columns))


class Variables:
    """Binds expressions to the training points `x`."""

    def __init__(self, inputs: Inputs, x: Floats) -> None:
        self.inputs = inputs
        self.X = inputs.as_given(x)

    def is_factor(self, expression: Expression) -> bool:
        if expression.operation == FACTOR:
            return True
        return expression.column is not None and self.inputs.columns[self.position(expression.column)].kind == "text"

    def position(self, name: str) -> int:
        return self.inputs.position(name)

    def bound(self, expression: Expression) -> Numeric | Levels:
        return self.levels(expression) if self.is_factor(expression) else self.numeric(expression)

    def numeric(self, expression: Expression) -> Numeric:
        positions = {name: self.position(name) for name in expression.columns()}
        for name, position in positions.items():
            column = self.inputs.columns[position]
            if column.kind == "text":
                raise InputError(
                    f"Column {name!r} holds levels, such as {column.levels[0]!r}, where the formula needs numbers. "
                    f"Use it as it is, in by=, or as (1 | {name})."
                )
        if not positions:
            raise InputError(f"{expression} reads no column. Drop it.")
        trained = expression.trained(lambda name: self.X[:, positions[name]])
        return Numeric(trained, str(expression), positions)

    def levels(self, expression: Expression) -> Levels:
        position = self.position(str(expression.column))
        column = self.inputs.columns[position]
        values = column.as_given(np.array(column.codes))
        present = np.flatnonzero(np.isin(values, self.X[:, position]))
        return Levels(position, tuple(str(column.levels[i]) for i in present), tuple(values[present].tolist()))

    def regressors(self, terms: Sequence[Fixed], implied: Iterable[Fixed] = ()) -> list[Regressor]:
        """Return the columns of the model matrix, lowest order first.

        As in R, a factor is measured from its first level wherever the term without it is in the model too, or
        is `implied` by a smooth. Otherwise each of its levels gets a column.
        """
        present = {term.key for term in (*terms, *implied)}
        regressors = []
        for term in sorted(terms, key=lambda term: len(term.variables)):
            choices = [self._choices(each, term.key - {each.label} in present) for each in term.variables]
            regressors += [functools.reduce(_product, chosen, INTERCEPT) for chosen in itertools.product(*choices)]
            if len(term.variables) == 1 and self.is_factor(term.variables[0]):
                present.add(Fixed().key)  # Its levels add up to an intercept.
        return regressors

    def _choices(self, expression: Expression, from_first_level: bool) -> list[Regressor]:
        variable = self.bound(expression)
        if isinstance(variable, Numeric):
            return [Regressor(expression.label, (variable,))]
        levels = list(zip(variable.labels, variable.values, strict=True))[from_first_level:]
        return [
            Regressor(f"{expression.label}[{label}]", (Indicator(variable.position, value),)) for label, value in levels
        ]


def _product(left: Regressor, right: Regressor) -> Regressor:
    return Regressor(f"{left.name}:{right.name}", (*left.parts, *right.parts)) if left.parts else right
