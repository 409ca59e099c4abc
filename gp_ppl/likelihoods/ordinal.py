"""Classes that have an order."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from types import ModuleType

import numpy as np

from gp_ppl.arrays import Floats
from gp_ppl.errors import InputError, warn
from gp_ppl.inputs.dataset import Dataset
from gp_ppl.likelihoods.base import Rows, Scores, Tensor
from gp_ppl.likelihoods.classes import SeveralClasses
from gp_ppl.likelihoods.stable import logistic, softplus
from gp_ppl.priors.hyperparameter import Derived, Hyperparameters, Setting, checked_setting
from gp_ppl.priors.prior import Prior

_SPAN = 6.0  # in log odds, from 5% to 95%; a priori the classes share it evenly
# Pairs of words, lesser first, that the alphabet puts the other way round.
_AGAINST_THE_ALPHABET = (
    "low high", "medium high", "small large", "small big", "none mild", "none low", "disagree agree", "poor good",
    "poor fair", "never always", "slow fast", "weak strong", "short long", "medium hard",
)  # fmt: skip


class Ordinal(SeveralClasses):
    """Classes in an order, such as ratings or grades: P(y is above class k) = logistic(f − cutpoint k).

    The order is that of a pandas categorical, or else sorted. The first cutpoint is 0, since the GP's mean
    takes its place, and the fit shows the others as `cutpoints`.

    Parameters
    ----------
    gaps : float, Prior or list, optional
        The distances between neighbouring cutpoints, in log odds: two fewer than there are classes.

    References
    ----------
    McCullagh (1980), Regression models for ordinal data.
    """

    keyword = "ordinal"

    def __init__(self, gaps: Setting = None) -> None:
        self._gaps = checked_setting("gaps", gaps)

    def settings(self) -> dict[str, Setting]:
        return {"gaps": self._gaps}

    def __repr__(self) -> str:
        return f"ordinal({' < '.join(map(repr, self.classes))})" if self.classes else super().__repr__()

    def check_training(self, data: Dataset) -> None:
        super().check_training(data)
        words = [str(label) for label in self.classes]
        folded = {word.casefold() for word in words}
        if words == sorted(words) and any(folded.issuperset(pair.split()) for pair in _AGAINST_THE_ALPHABET):
            warn(
                f"The classes are taken in alphabetical order, {' < '.join(words)}. "
                "To state their order, give y as pd.Categorical(y, categories=[...])."
            )

    @property
    def _typical_gap(self) -> float:
        return _SPAN / len(self.classes)

    def register(self, hyperparameters: Hyperparameters) -> None:
        inner = [str(label) for label in self.classes[1:-1]]
        if isinstance(self._gaps, list) and len(self._gaps) != len(inner):
            raise InputError(f"gaps has {len(self._gaps)} values, but {len(self.classes)} classes need {len(inner)}.")
        if not inner:
            return
        prior = Prior("LogNormal", mu=math.log(self._typical_gap), sigma=1.5)
        shown = isinstance(self._gaps, Prior | None)  # as cutpoints, of which none is then a constant
        slots = hyperparameters.add("gaps", "shape", self._gaps, lambda _: prior, inner, hidden=shown)
        if shown:
            borders = tuple(f"{below}|{above}" for below, above in pairwise(self.classes[1:]))
            hyperparameters.derived.append(Derived("cutpoints", borders, partial(_cutpoints, slots)))

    def working(self, y: Floats, per_row: Floats) -> list[Floats]:
        return [(y - 0.5) * self._typical_gap]

    def sharpest_at(self, y: Floats, parameters: Rows, per_row: Floats) -> Floats:
        return np.add(*self._borders(y, parameters)) / 2

    def _borders(self, y: Floats, gaps: Rows) -> tuple[Floats, Floats]:
        """The cutpoints below and above each class. The outer classes lack one, and get the other in its place."""
        lower = upper = np.zeros(np.shape(y))
        for k in range(len(self.classes) - 2):
            lower = lower + gaps[k] * (y > k + 1)
            upper = upper + gaps[k] * (y > k)
        return lower, upper

    def _sides(self, y: Floats) -> tuple[Floats, Floats]:
        """Whether there is a class below, and one above."""
        return np.greater(y, 0), np.less(y, len(self.classes) - 1)

    def log_density(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Floats:
        # σ(b) − σ(a) = σ(b) σ(−a) (1 − e^(a − b)), which does not cancel in the tails.
        lower, upper = self._borders(y, parameters)
        below, above = self._sides(y)
        width = sum(np.log(-np.expm1(-parameters[k])) * (y == k + 1) for k in range(len(self.classes) - 2))
        return width - below * softplus(lower - f[0]) - above * softplus(f[0] - upper)

    def scores(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Scores:
        lower, upper = self._borders(y, parameters)
        below, above = self._sides(y)
        up = below * logistic(lower - f[0])
        down = above * logistic(f[0] - upper)
        by_gaps = [
            gap * (down * (y > k) - up * (y > k + 1) + (y == k + 1) * np.exp(-gap) / -np.expm1(-gap))
            for k, gap in zip(range(len(self.classes) - 2), parameters, strict=False)
        ]
        return Scores([up - down], by_gaps)

    def information(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> list[Floats]:
        lower, upper = self._borders(y, parameters)
        below, above = self._sides(y)
        slopes = [logistic(f[0] - border) * logistic(border - f[0]) for border in (lower, upper)]
        return [below * slopes[0] + above * slopes[1]]

    def cdf(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Floats:
        inside = logistic(self._borders(np.floor(y), parameters)[1] - f[0])
        return np.where(self._sides(y)[1], inside * np.greater_equal(y, 0), 1.0)

    def in_pymc(
        self, pm: ModuleType, f: Sequence[Tensor], parameters: Tensor, per_row: Floats, y: Floats
    ) -> tuple[Callable[..., Tensor], dict[str, object]]:
        count = len(self.classes) - 2
        cutpoints = pm.math.concatenate([np.zeros(1), parameters[:count].cumsum()]) if count else np.zeros(1)
        return pm.OrderedLogistic, {"eta": f[0], "cutpoints": cutpoints, "compute_p": False}


def _cutpoints(slots: range, theta: Floats) -> Floats:
    return np.cumsum(theta[..., slots.start : slots.stop], axis=-1)
