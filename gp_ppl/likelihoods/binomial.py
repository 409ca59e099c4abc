"""Successes among trials."""

from collections.abc import Callable, Sequence
from types import ModuleType

import numpy as np
from scipy import special

from gp_ppl.arrays import Floats, Ints
from gp_ppl.errors import InputError
from gp_ppl.inputs.dataset import Dataset, require
from gp_ppl.likelihoods.base import Rows, Scores, Tensor
from gp_ppl.likelihoods.counts import Counts
from gp_ppl.likelihoods.stable import logistic, softplus


class Binomial(Counts):
    keyword = "binomial"
    extra = "trials"
    link = "logit"

    def check(self, data: Dataset) -> None:
        if "trials" not in data.extras:
            raise InputError('A binomial likelihood needs trials=, the number tried in each row. Or use "bernoulli".')
        super().check(data)
        require(data.y, data.rows, data.y <= data.extras["trials"], "y", "That is more successes than trials")

    def check_per_row(self, per_row: Floats, rows: Ints) -> None:
        require(per_row, rows, (per_row >= 1) & (per_row % 1 == 0), "trials", "Give whole numbers, 1 or more")

    def remedy(self, too_narrow: bool) -> str:
        if too_narrow:
            return 'The trials of a row may not be independent. Try likelihood="beta_binomial".'
        return "Check trials=, or try another kernel."

    def working(self, y: Floats, per_row: Floats) -> list[Floats]:
        overall = (y.sum() + 0.5) / (per_row.sum() + 1)
        return [special.logit((y + overall) / (per_row + 1))]

    def log_density(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Floats:
        log_choices = -special.betaln(y + 1, per_row - y + 1) - np.log1p(per_row)
        return y * f[0] - per_row * softplus(f[0]) + log_choices

    def scores(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Scores:
        return Scores([y - per_row * logistic(f[0])], [])

    def information(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> list[Floats]:
        return [per_row * logistic(f[0]) * logistic(-f[0])]

    def in_scipy(self, f: Rows, parameters: Rows, per_row: Floats) -> tuple[str, tuple[Floats, ...]]:
        return "binom", (np.asarray(per_row, dtype=np.int64), special.expit(f[0]))

    def moments(self, f: Rows, parameters: Rows, per_row: Floats) -> tuple[Floats, Floats]:
        mean = per_row * logistic(f[0])
        return mean, mean * logistic(-f[0])

    def in_pymc(
        self, pm: ModuleType, f: Sequence[Tensor], parameters: Tensor, per_row: Floats, y: Floats
    ) -> tuple[Callable[..., Tensor], dict[str, object]]:
        return pm.Binomial, {"n": per_row.astype(np.int64), "logit_p": f[0]}
