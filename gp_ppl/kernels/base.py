"""Kernel algebra: sums and products of named kernels."""

import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from gp_ppl.errors import InputError
from gp_ppl.kernels.context import Context
from gp_ppl.kernels.table import Factor
from gp_ppl.priors.hyperparameter import checked_setting

ColumnChoice = str | int | Sequence[str | int] | None
WORD = r"[^\W\d][\w.]*"


class Kernel(ABC):
    """A covariance function. Join kernels with `+` and `*`; `str(kernel)` is its text form."""

    def __add__(self, other: "Kernel") -> "Kernel":
        return Sum(self, other)

    def __mul__(self, other: "Kernel") -> "Kernel":
        return Product(self, other)

    def __radd__(self, other: Any) -> "Kernel":
        return self if other == 0 else Sum(other, self)  # so that sum(kernels) works

    def __rmul__(self, other: Any) -> "Kernel":
        return Product(other, self)

    @abstractmethod
    def _leaves(self) -> list["Leaf"]: ...


class Combination(Kernel):
    def __init__(self, *parts: Kernel) -> None:
        self.parts: list[Kernel] = []
        for part in parts:
            if not isinstance(part, Kernel):
                raise InputError(
                    f"A kernel cannot be joined with {part!r}. To scale it, set its amplitude or variance."
                )
            self.parts += part.parts if isinstance(part, type(self)) else [part]

    def _leaves(self) -> list["Leaf"]:
        return [leaf for part in self.parts for leaf in part._leaves()]


class Sum(Combination):
    def __repr__(self) -> str:
        return " + ".join(map(repr, self.parts))


class Product(Combination):
    def __repr__(self) -> str:
        return " * ".join(f"({part})" if isinstance(part, Sum) else repr(part) for part in self.parts)


class Leaf(Kernel):
    """One named kernel. A subclass sets `keyword` and says which factors it is made of."""

    keyword: ClassVar[str]

    def __init__(self, amplitude: Any, variance: Any, columns: ColumnChoice, name: str | None, **settings: Any) -> None:
        if amplitude is not None and variance is not None:
            raise InputError("A kernel takes amplitude or variance (its square), not both. Drop one.")
        if name is not None and not (isinstance(name, str) and re.fullmatch(r"[^/]+", name)):
            raise InputError(f"A kernel's name must be text without a slash, not {name!r}.")
        self.amplitude = checked_setting("amplitude", amplitude)
        self.variance = checked_setting("variance", variance)
        self.columns = _checked_columns(columns)
        self.name = name
        self._settings = settings

    def __repr__(self) -> str:
        common = {"amplitude": self.amplitude, "variance": self.variance, "columns": self.columns}
        arguments = self._settings | common | {"name": self.name}
        given = [f"{k}={_text(k, v)}" for k, v in arguments.items() if v is not None and v is not False]
        return f"{self.keyword}({', '.join(given)})" if given else self.keyword

    def _leaves(self) -> list["Leaf"]:
        return [self]

    @abstractmethod
    def _expand(self, context: Context) -> dict[str, tuple[Factor, ...]]:
        """The products that it sums, each under a label for its amplitude ("" if there is one)."""


def _checked_columns(columns: Any) -> list[str | int] | None:
    if columns is None:
        return None
    chosen = [columns] if np.ndim(np.asarray(columns, dtype=object)) == 0 else list(columns)
    if not chosen or not all(isinstance(column, str | int | np.integer) for column in chosen):
        raise InputError(f"columns is {columns!r}. Give names, or positions that count from 0.")
    return [str(column) if isinstance(column, str) else int(column) for column in chosen]


def _text(key: str, value: Any) -> str:
    if isinstance(value, list):
        items = [_text(key, item) for item in value]
        return items[0] if key == "columns" and len(items) == 1 else f"[{', '.join(items)}]"
    if isinstance(value, str):
        plain = re.fullmatch(WORD, value) and value.lower() not in ("none", "true", "false")
        return value if plain else '"' + value.replace('"', '""') + '"'
    return repr(value).removesuffix(".0")
