"""Arithmetic on columns, such as `log(dose + 1)`, as a tree of a few named operations."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from gp_ppl.arrays import Floats
from gp_ppl.kernels.base import WORD

FUNCTIONS: dict[str, Callable[[Floats], Floats]] = {
    "log": np.log,
    "log2": np.log2,
    "log10": np.log10,
    "log1p": np.log1p,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "cbrt": np.cbrt,
    "asinh": np.arcsinh,
    "abs": np.abs,
    "sin": np.sin,
    "cos": np.cos,
    "I": np.positive,
}
# These two take their constants from the training rows, and `factor` marks a column as levels.
CENTER = "center"
SCALE = "scale"
FACTOR = "factor"
COLUMN = "column"
NUMBER = "number"
NEGATIVE = "negative"
_UNARY: dict[str, Callable[[Floats], Floats]] = {NEGATIVE: np.negative, FACTOR: np.positive, **FUNCTIONS}
_OPERATORS: dict[str, tuple[int, Callable[[Floats, Floats], Floats]]] = {
    "<": (0, np.less),
    "<=": (0, np.less_equal),
    ">": (0, np.greater),
    ">=": (0, np.greater_equal),
    "==": (0, np.equal),
    "+": (1, np.add),
    "-": (1, np.subtract),
    "*": (2, np.multiply),
    "/": (2, np.divide),
    "^": (4, np.power),
}
PRECEDENCE = {sign: rank for sign, (rank, _) in _OPERATORS.items()} | {NEGATIVE: 3}
_TIGHTEST = 5

Columns = Callable[[str], Floats]  # from a column's name to its values


@dataclass(frozen=True)
class Expression:
    """An `operation` on `arguments`. A column has its name as `value`, and a number itself."""

    operation: str
    arguments: tuple["Expression", ...] = ()
    value: str | float = ""

    @property
    def column(self) -> str | None:
        """The name of the column, if this is nothing but one, or one marked as a factor."""
        if self.operation == FACTOR:
            return self.arguments[0].column
        return str(self.value) if self.operation == COLUMN else None

    def columns(self) -> Iterator[str]:
        """Yield the name of every column that it reads."""
        if self.operation == COLUMN:
            yield str(self.value)
        for argument in self.arguments:
            yield from argument.columns()

    def trained(self, training: Columns) -> "Expression":
        """Return the same with the constants of `center` and `scale` written in, for use on any rows."""
        arguments = tuple(argument.trained(training) for argument in self.arguments)
        if self.operation not in (CENTER, SCALE):
            return Expression(self.operation, arguments, self.value)
        values = arguments[0].at(training)
        centred = Expression("-", (arguments[0], number(float(np.mean(values)))))
        if self.operation == CENTER:
            return centred
        return Expression("/", (centred, number(float(np.std(values, ddof=1)))))

    def at(self, columns: Columns) -> Floats:
        """Return the values of an expression that has been `trained`."""
        if self.operation == COLUMN:
            return columns(str(self.value))
        if self.operation == NUMBER:
            return np.array(self.value)
        function: Callable[..., Floats] = _UNARY.get(self.operation) or _OPERATORS[self.operation][1]
        with np.errstate(all="ignore"):
            values = function(*(each.at(columns) for each in self.arguments))
        return np.asarray(values, dtype=float)

    @property
    def label(self) -> str:
        """Its part in the name of a coefficient."""
        return self.column or str(self)

    def _within(self, rank: int) -> str:
        return f"({self})" if PRECEDENCE.get(self.operation, _TIGHTEST) < rank else str(self)

    def __str__(self) -> str:
        if self.operation == COLUMN:
            return quoted(str(self.value))
        if self.operation == NUMBER:
            return repr(self.value).removesuffix(".0")
        if self.operation == NEGATIVE:
            return f"-{self.arguments[0]._within(PRECEDENCE[NEGATIVE] + 1)}"  # noqa: SLF001
        if self.operation not in _OPERATORS:
            return f"{self.operation}({self.arguments[0]})"
        rank = PRECEDENCE[self.operation]
        is_power = self.operation == "^"
        left = self.arguments[0]._within(rank + is_power)  # noqa: SLF001
        right = self.arguments[1]._within(rank + 1)  # noqa: SLF001
        return f"{left}^{right}" if is_power else f"{left} {self.operation} {right}"


def column(name: str) -> Expression:
    return Expression(COLUMN, value=name)


def number(value: float) -> Expression:
    return Expression(NUMBER, value=float(value))


def call(function: str, argument: Expression) -> Expression:
    return Expression(function, (argument,))


def quoted(name: str) -> str:
    """Return a column's name as a formula writes it."""
    return name if re.fullmatch(WORD, name) else "`" + name.replace("`", "``") + "`"
