"""The formulas of one model: one for y, and one for each parameter of the likelihood that has terms."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from gp_ppl.errors import InputError
from gp_ppl.formula.dot import without_dot
from gp_ppl.formula.syntax import parse_formula
from gp_ppl.formula.terms import Formula
from gp_ppl.inputs.dataset import Dataset
from gp_ppl.kernels.base import Kernel, Sum


@dataclass(frozen=True)
class Formulas:
    """`stated` is what the user wrote. `chosen` is the same with what the data decide, such as the terms of a dot."""

    stated: tuple[Formula, ...]
    chosen: tuple[Formula, ...]
    kernel: Kernel | None = None  # the user's, which joins the terms of the first formula
    row_columns: dict[str, str] = field(default_factory=dict)  # the column behind an argument such as `exposure`

    @classmethod
    def of(cls, texts: str | Sequence[str], kernel: Kernel | None = None) -> "Formulas":
        formulas = tuple(map(parse_formula, [texts] if isinstance(texts, str) else texts))
        names = [str(formula.response) for formula in formulas[1:]]
        if len(set(names)) < len(names):
            raise InputError(f"A parameter has two formulas among those for {', '.join(names)}. Join them.")
        return cls(formulas, formulas, kernel)

    @property
    def parameters(self) -> list[str]:
        """Those that have formulas of their own."""
        return [formula.response.label for formula in self.chosen[1:]]

    @property
    def has_chosen_terms(self) -> bool:
        return any(formula.has_dot for formula in self.stated)

    @property
    def text(self) -> str | list[str]:
        """What gives the same model again, with nothing left to choose."""
        texts = list(map(str, self.chosen))
        return texts if len(texts) > 1 else texts[0]

    def of_parameter(self, parameter: str | None) -> Formula | None:
        """Return the formula of a parameter of the likelihood, or for None that of y."""
        return dict(zip([None, *self.parameters], self.chosen, strict=True)).get(parameter)

    def kernel_of(self, parameter: str | None) -> Kernel:
        """Return the sum of the kernels in a formula, which may have no parts."""
        formula = self.of_parameter(parameter)
        assert formula is not None
        return Sum(*formula.kernels, *([self.kernel] if self.kernel and parameter is None else []))

    def level_columns(self) -> list[str]:
        return [column for formula in self.chosen for column in formula.level_columns()]

    def on(self, data: Dataset) -> "Formulas":
        """Return the same with a term for each column that a dot stands for."""
        used = {column for leaf in (self.kernel.leaves() if self.kernel else []) for column in leaf.columns or []}
        reserved = {data.inputs.names[data.inputs.position(column)] for column in used} | {*self.row_columns.values()}
        return replace(self, chosen=tuple(without_dot(formula, data, reserved) for formula in self.chosen))

    def unchosen(self) -> "Formulas":
        """Return them as they were stated, for other data to choose again."""
        return replace(self, chosen=self.stated)
