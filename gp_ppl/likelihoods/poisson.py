"""Counts of independent events."""

from collections.abc import Callable, Sequence
from types import ModuleType

import numpy as np
from scipy import special

from gp_ppl.arrays import Floats, Ints
from gp_ppl.inputs.dataset import require
from gp_ppl.likelihoods.base import Rows, Scores, Tensor
from gp_ppl.likelihoods.counts import Counts


class Poisson(Counts):
    keyword, extra, link = "poisson", "exposure", "log"

    def check_per_row(self, per_row: Floats, rows: Ints) -> None:
        require(per_row, rows, per_row > 0, "exposure", "It must be positive")

    def working(self, y: Floats, per_row: Floats) -> list[Floats]:
        prior_count = min(0.5, (y.sum() + 0.5) / len(y))
        return [np.log((y + prior_count * per_row / per_row.mean()) / per_row)]

    def log_density(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Floats:
        return y * (f[0] + np.log(per_row)) - per_row * np.exp(f[0]) - special.gammaln(y + 1)

    def scores(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Scores:
        return Scores([y - per_row * np.exp(f[0])], [])

    def information(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> list[Floats]:
        return [per_row * np.exp(f[0])]

    def in_scipy(self, f: Rows, parameters: Rows, per_row: Floats) -> tuple[str, tuple[Floats, ...]]:
        return "poisson", (per_row * np.exp(f[0]),)

    def in_pymc(
        self, pm: ModuleType, f: Sequence[Tensor], parameters: Tensor, per_row: Floats, y: Floats
    ) -> tuple[Callable[..., Tensor], dict[str, object]]:
        return pm.Poisson, {"mu": per_row * np.exp(f[0])}
