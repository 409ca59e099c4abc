"""What the likelihoods for counts share."""

import numpy as np

from gp_ppl.arrays import Floats
from gp_ppl.errors import InputError
from gp_ppl.inputs.dataset import Dataset, require
from gp_ppl.inputs.labels import listed
from gp_ppl.likelihoods.base import LikelihoodFamily
from gp_ppl.priors.defaults import OutputScale


def check_counts(data: Dataset, keyword: str) -> None:
    """Raise an error unless y holds counts."""
    if data.classes != tuple(range(len(data.classes))):  # another model of a comparison had y recoded
        raise InputError(
            f"A {keyword} likelihood cannot be compared with one that takes y as the classes "
            f"{listed(data.classes)}. Number them from 0 without gaps, or compare each kind by itself."
        )
    require(
        data.y,
        data.rows,
        (data.y >= 0) & (data.y % 1 == 0),
        "y",
        f"A {keyword} likelihood takes whole counts, 0 or more",
    )


def scale_behind_link(residual: Floats) -> OutputScale:
    """Return a scale of at least 1: a link has its own unit, and sparse values understate how far the GP moves."""
    return OutputScale(*np.maximum([np.std(residual), np.sqrt(np.mean(residual**2))], 1.0).tolist())


class Counts(LikelihoodFamily):
    discrete = True

    def check(self, data: Dataset) -> None:
        check_counts(data, self.keyword)

    def scale(self, latent: int, residual: Floats) -> OutputScale:
        return scale_behind_link(residual)

    def observed(self, y: Floats, per_row: Floats) -> Floats:
        return y / per_row
