"""Counts of independent events."""

from collections.abc import Callable, Sequence
from types import ModuleType

import numpy as np
from scipy import special, stats

from gp_ppl.arrays import Floats, Ints
from gp_ppl.inputs.dataset import require
from gp_ppl.likelihoods.base import Rows, Scores, Tensor
from gp_ppl.likelihoods.counts import Counts
from gp_ppl.likelihoods.stable import bounded_exp

CONTINUOUS_MEAN = 1e9  # beyond it SciPy's search for a quantile fails, and a continuous limit is as good


class Rates(Counts):
    """Counts whose mean is the exposure times e^f."""

    extra = "exposure"
    link = "log"

    def check_per_row(self, per_row: Floats, rows: Ints) -> None:
        require(per_row, rows, per_row > 0, "exposure", "It must be positive")

    def remedy(self, too_narrow: bool) -> str:
        if not too_narrow:
            return 'The counts may vary less than this likelihood allows. Try transform="sqrt" with normal noise.'
        wider = {"poisson": "negative_binomial"}.get(self.keyword, "zero_inflated_negative_binomial")
        if wider == self.keyword:
            return "Try another kernel, or add an input that explains the largest counts."
        return f'The counts vary more than this likelihood allows. Try likelihood="{wider}".'

    def working(self, y: Floats, per_row: Floats) -> list[Floats]:
        prior_count = min(0.5, (y.sum() + 0.5) / len(y))
        return [np.log((y + prior_count * per_row / per_row.mean()) / per_row)]


class Poisson(Rates):
    keyword = "poisson"

    def log_density(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Floats:
        return y * f[0] - per_row * bounded_exp(f[0]) + (y * np.log(per_row) - special.gammaln(y + 1))

    def log_zero(self, f: Rows, parameters: Rows, per_row: Floats) -> Floats:
        """Return the log probability of no event, with all its digits however near zero it is."""
        return -per_row * bounded_exp(f[0])

    def scores(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Scores:
        return Scores([y - per_row * bounded_exp(f[0])], [])

    def information(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> list[Floats]:
        return [per_row * bounded_exp(f[0])]

    def in_scipy(self, f: Rows, parameters: Rows, per_row: Floats) -> tuple[str, tuple[Floats, ...]]:
        return "poisson", (per_row * bounded_exp(f[0]),)

    def quantile(self, level: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Floats:
        mean = per_row * bounded_exp(f[0])
        counted = mean < CONTINUOUS_MEAN
        limit = np.round(mean + special.ndtri(level) * np.sqrt(mean))
        return np.where(counted, stats.poisson.ppf(level, np.where(counted, mean, 1.0)), limit)

    def moments(self, f: Rows, parameters: Rows, per_row: Floats) -> tuple[Floats, Floats]:
        mean = per_row * np.exp(f[0])
        return mean, mean

    def in_pymc(
        self, pm: ModuleType, f: Sequence[Tensor], parameters: Tensor, per_row: Floats, y: Floats
    ) -> tuple[Callable[..., Tensor], dict[str, object]]:
        return pm.Poisson, {"mu": per_row * np.exp(f[0])}
