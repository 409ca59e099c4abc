"""Two classes."""

import numpy as np

from gp_ppl.arrays import Floats
from gp_ppl.errors import InputError
from gp_ppl.inputs.dataset import Dataset, require
from gp_ppl.inputs.labels import listed
from gp_ppl.likelihoods.base import Rows
from gp_ppl.likelihoods.binomial import Binomial
from gp_ppl.likelihoods.classes import Classes
from gp_ppl.likelihoods.stable import softplus


class Bernoulli(Classes, Binomial):
    """The GP is the log odds of the later of the two labels."""

    keyword = "bernoulli"
    extra = ""

    def __repr__(self) -> str:
        return f"bernoulli(success={self.classes[-1]!r})" if self.classes else self.keyword

    def check(self, data: Dataset) -> None:
        if len(data.classes) > 2:
            row = int(np.argmax(data.y > 1))
            raise InputError(
                f"y is {data.classes[int(data.y[row])]!r} in row {data.rows[row]}. A bernoulli likelihood takes two "
                f"classes, but y has {len(data.classes):,}: {listed(data.classes)}. "
                'Use "categorical", "ordinal" if they have an order, or "beta" for proportions.'
            )
        require(data.y, data.rows, np.isin(data.y, (0, 1)), "y", "A bernoulli likelihood takes two classes, 0 and 1")

    def log_density(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Floats:
        return -softplus((1.0 - 2.0 * y) * f[0])
