"""A formula as data: its response and its terms. The text of each reads back as the same term."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from gp_ppl.formula.expressions import FACTOR, Expression, quoted
from gp_ppl.kernels.base import Kernel, level_columns


@dataclass(frozen=True)
class Fixed:
    """A product of variables, as in `a:b`. The empty product is the intercept."""

    variables: tuple[Expression, ...] = ()

    @property
    def key(self) -> frozenset[str]:
        """Equal for `a:b` and `b:a`."""
        return frozenset(variable.label for variable in self.variables)

    def __str__(self) -> str:
        return ":".join(map(str, self.variables)) or "1"


@dataclass(frozen=True)
class Smooth:
    """A spline of one to three variables. Without `k`, the data set its number of knots."""

    variables: tuple[Expression, ...]
    by: str | None = None
    k: int | None = None
    isotropic: bool = False

    @property
    def name(self) -> str:
        return str(replace(self, k=None, isotropic=False))

    def __str__(self) -> str:
        arguments = [*map(str, self.variables)]
        arguments += [f"by={quoted(self.by)}"] if self.by else []
        arguments += [f"k={self.k}"] if self.k else []
        arguments += ["isotropic=true"] if self.isotropic else []
        return f"s({', '.join(arguments)})"


@dataclass(frozen=True)
class Interaction:
    """What two variables do together, beyond what each does by itself."""

    variables: tuple[Expression, ...]

    def __str__(self) -> str:
        return f"ti({', '.join(map(str, self.variables))})"


@dataclass(frozen=True)
class Random:
    """Effects that differ between the levels of `groups`."""

    effects: tuple[Fixed, ...]
    groups: tuple[str, ...]
    correlated: bool = True

    @property
    def variables(self) -> tuple[Expression, ...]:
        return tuple(variable for effect in self.effects for variable in effect.variables)

    def __str__(self) -> str:
        effects = [*([] if Fixed() in self.effects else ["0"]), *map(str, self.effects)]
        return f"({' + '.join(effects)} {'|' if self.correlated else '||'} {':'.join(map(quoted, self.groups))})"


@dataclass(frozen=True)
class Offset:
    """A term whose coefficient is 1."""

    variables: tuple[Expression]

    def __str__(self) -> str:
        return f"offset({self.variables[0]})"


@dataclass(frozen=True)
class KernelTerm:
    """A kernel by its keyword, or a product of such."""

    text: str
    kernel: Kernel = field(compare=False)
    variables: tuple[Expression, ...] = ()

    def __str__(self) -> str:
        return self.text


Term = Fixed | Smooth | Interaction | Random | Offset | KernelTerm


@dataclass(frozen=True)
class Formula:
    """With `has_dot`, every column that is neither named here nor `excluded` is still to get a term."""

    response: Expression
    terms: tuple[Term, ...]
    has_dot: bool = False
    excluded: tuple[str, ...] = ()

    @property
    def has_intercept(self) -> bool:
        return Fixed() in self.terms

    @property
    def kernels(self) -> list[Kernel]:
        return [term.kernel for term in self.terms if isinstance(term, KernelTerm)]

    def level_columns(self) -> Iterator[str]:
        """Yield the columns that it makes levels, whatever they hold."""
        for term in self.terms:
            yield from (str(variable.column) for variable in term.variables if variable.operation == FACTOR)
            match term:
                case Smooth(by=str(by)):
                    yield by
                case Random():
                    yield from term.groups
                case KernelTerm():
                    yield from map(str, level_columns(term.kernel))

    def columns(self) -> list[str]:
        """Return the columns that its terms read, each once."""
        named = [name for term in self.terms for variable in term.variables for name in variable.columns()]
        return list(dict.fromkeys([*named, *self.level_columns()]))

    def __str__(self) -> str:
        parts = [str(term) for term in self.terms if term != Fixed()]
        parts = [*([] if self.has_intercept else ["0"]), *parts, *(["."] if self.has_dot else [])]
        return " - ".join([f"{self.response} ~ {' + '.join(parts) or '1'}", *map(quoted, self.excluded)])
