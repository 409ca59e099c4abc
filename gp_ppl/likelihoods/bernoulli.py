"""Two classes."""

from gp_ppl.arrays import Floats
from gp_ppl.inputs.dataset import Dataset, require
from gp_ppl.likelihoods.binomial import Binomial


class Bernoulli(Binomial):
    keyword, extra, takes_labels = "bernoulli", "", True

    def check(self, data: Dataset) -> None:
        require(
            data.y,
            data.rows,
            (data.y == 0) | (data.y == 1),
            "y",
            "A bernoulli likelihood takes two classes, 0 and 1",
        )

    def _log_choices(self, y: Floats, per_row: Floats) -> Floats | float:
        return 0.0
