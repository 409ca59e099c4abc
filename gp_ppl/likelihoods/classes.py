"""What the likelihoods for labelled classes share."""

import copy
from typing import Self

import numpy as np

from gp_ppl.arrays import Floats
from gp_ppl.errors import InputError
from gp_ppl.inputs.dataset import Dataset, require
from gp_ppl.inputs.labels import Label, listed
from gp_ppl.kernels.base import Kernel
from gp_ppl.likelihoods.base import Rows
from gp_ppl.likelihoods.counts import Counts

MOST_CLASSES = 30  # each adds a hyperparameter, or a whole GP


class Classes(Counts):
    """y holds each row's position in `classes`."""

    takes_labels = True
    link = "logit"
    classes: tuple[Label, ...] = ()

    def bound(self, data: Dataset, kernel: Kernel) -> Self:
        family = copy.copy(self)
        family.classes = data.classes
        return family

    def remedy(self, too_narrow: bool) -> str:
        return "Try another kernel, or add an input that tells the classes apart."

    def check_training(self, data: Dataset) -> None:
        # By the labels and not by y, so that a fold may lack a class.
        if len(data.classes) == 1:
            raise InputError(
                f"Every label in y is {data.classes[0]!r}, so there is nothing to tell apart. "
                "Give rows of at least two classes."
            )


class SeveralClasses(Classes):
    """The response is a probability for each class. A family states its `cdf` over their positions."""

    def bound(self, data: Dataset, kernel: Kernel) -> Self:
        family = super().bound(data, kernel)
        count = len(data.classes) or max(int(data.y.max()) + 1, 2)
        if count > MOST_CLASSES:
            raise InputError(
                f"y has {count:,} distinct values, and the {self.keyword} likelihood takes at most {MOST_CLASSES} "
                "classes. Merge some, or treat y as a measurement or a count."
            )
        family.classes = data.classes or tuple(range(count))
        return family

    def check(self, data: Dataset) -> None:
        known = np.isin(data.y, np.arange(len(self.classes)))
        require(data.y, data.rows, known, "y", f"The classes are {listed(self.classes)}")

    @property
    def values(self) -> Floats:
        """A number for each class: its label if the labels are rising numbers, and else its position."""
        numeric = not any(isinstance(label, str) for label in self.classes)
        rising = numeric and np.all(np.diff(np.array(self.classes, dtype=float)) > 0)
        return np.array(self.classes if rising else range(len(self.classes)), dtype=float)

    def observed(self, y: Floats, per_row: Floats) -> Floats:
        return self.values[y.astype(np.int64)]

    def _cumulative(self, f: Rows, parameters: Rows, per_row: Floats) -> list[Floats]:
        return [self.cdf(np.array(k), f, parameters, per_row) for k in range(len(self.classes) - 1)]

    def quantile(self, level: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Floats:
        return np.sum([up_to < level for up_to in self._cumulative(f, parameters, per_row)], axis=0, dtype=float)

    def moments(self, f: Rows, parameters: Rows, per_row: Floats) -> tuple[Floats, Floats]:
        beyond = 1 - np.array(self._cumulative(f, parameters, per_row))
        mean = beyond.sum(axis=0)
        square = np.tensordot(2.0 * np.arange(len(beyond)) + 1, beyond, 1)
        return mean, np.maximum(square - mean**2, 0.0)
