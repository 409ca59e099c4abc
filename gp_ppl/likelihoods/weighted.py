"""Any family, with a weight, an offset or an exposure for each row."""

from collections.abc import Callable, Collection, Sequence
from types import ModuleType

import numpy as np

from gp_ppl.arrays import Floats, Ints
from gp_ppl.inputs.dataset import require
from gp_ppl.likelihoods.base import LINKS, LikelihoodFamily, Rows, Scores, Tensor
from gp_ppl.likelihoods.wrapper import RowWrapper, unnamed_variable


def with_weights_and_offsets(family: LikelihoodFamily, given: Collection[str]) -> LikelihoodFamily:
    """Return the family such that it takes any weights, offset and exposure among the `given` row data."""
    defaults = {"weights": 1.0, "offset": 0.0} | ({"exposure": 1.0} if family.link == "log" else {})
    own = {name: value for name, value in defaults.items() if name in given and name not in family.row_data}
    return Weighted(family, own) if own else family


class Weighted(RowWrapper):
    """A weight multiplies its row's log likelihood. An offset, and the log of an exposure, add to the first GP."""

    @property
    def optional_row_data(self) -> Collection[str]:
        return {*self.inner.optional_row_data, *self.own.keys() & {"weights"}}

    def check_per_row(self, per_row: Floats, rows: Ints) -> None:
        super().check_per_row(per_row, rows)
        for name, remedy in {
            "weights": "Give positive weights, or drop the row",
            "exposure": "It must be positive",
        }.items():
            if name in self.own:
                require(self.field(per_row, name), rows, self.field(per_row, name) > 0, name, remedy)

    def weights(self, per_row: Floats) -> Floats:
        return self.field(per_row, "weights") if "weights" in self.own else super().weights(per_row)

    def offsets(self, per_row: Floats) -> Floats:
        return self.field(per_row, "offset") if "offset" in self.own else super().offsets(per_row)

    def _shift(self, per_row: Floats) -> Floats:
        return self.offsets(per_row) + (np.log(self.field(per_row, "exposure")) if "exposure" in self.own else 0.0)

    def _arguments(self, f: Rows, parameters: Rows, per_row: Floats) -> tuple[Rows, Rows, Floats]:
        """Return the arguments as the inner family takes them."""
        return [f[0] + self._shift(per_row), *f[1:]], parameters, self.inner_rows(per_row)

    def working(self, y: Floats, per_row: Floats) -> list[Floats]:
        first, *others = self.inner.working(y, self.inner_rows(per_row))
        return [first - self._shift(per_row), *others]

    def sharpest_at(self, y: Floats, parameters: Rows, per_row: Floats) -> Floats:
        return self.inner.sharpest_at(y, parameters, self.inner_rows(per_row)) - self._shift(per_row)

    def observed(self, y: Floats, per_row: Floats) -> Floats:
        observed = super().observed(y, per_row)
        shift = self._shift(per_row)
        if self.takes_labels or not shift.any():
            return observed
        forward, inverse = LINKS[self.link]
        with np.errstate(divide="ignore"):
            return inverse(forward(observed) - shift)

    def log_density(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Floats:
        return self.weights(per_row) * self.inner.log_density(y, *self._arguments(f, parameters, per_row))

    def scores(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Scores:
        weights = self.weights(per_row)
        by_f, by_parameters = self.inner.scores(y, *self._arguments(f, parameters, per_row))
        return Scores([weights * score for score in by_f], [weights * score for score in by_parameters])

    def information(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> list[Floats]:
        weights = self.weights(per_row)
        return [weights * each for each in self.inner.information(y, *self._arguments(f, parameters, per_row))]

    def log_tail(self, y: Floats, side: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Floats:
        return self.inner.log_tail(y, side, *self._arguments(f, parameters, per_row))

    def cdf(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Floats:
        return self.inner.cdf(y, *self._arguments(f, parameters, per_row))

    def quantile(self, level: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Floats:
        return self.inner.quantile(level, *self._arguments(f, parameters, per_row))

    def random(self, f: Rows, parameters: Rows, per_row: Floats, rng: np.random.Generator) -> Floats:
        return self.inner.random(*self._arguments(f, parameters, per_row), rng)

    def moments(self, f: Rows, parameters: Rows, per_row: Floats) -> tuple[Floats, Floats]:
        return self.inner.moments(*self._arguments(f, parameters, per_row))

    def probability_range(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> tuple[Floats, Floats]:
        return self.inner.probability_range(y, *self._arguments(f, parameters, per_row))

    def in_pymc(
        self, pm: ModuleType, f: Sequence[Tensor], parameters: Tensor, per_row: Floats, y: Floats
    ) -> tuple[Callable[..., Tensor], dict[str, object]]:
        shifted = [f[0] + self._shift(per_row), *f[1:]]
        inner_rows = self.inner_rows(per_row)
        if "weights" not in self.own:
            return self.inner.in_pymc(pm, shifted, parameters, inner_rows, y)

        def variable(f: Sequence[Tensor], parameters: Tensor) -> Tensor:
            return unnamed_variable(self.inner, pm, f, parameters, inner_rows, y)

        def log_density(value: Tensor, f: Sequence[Tensor], parameters: Tensor) -> Tensor:
            return np.array(self.weights(per_row)) * pm.logp(variable(f, parameters), value)

        return self.custom_distribution(pm, log_density, variable, shifted, parameters)
