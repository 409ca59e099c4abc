"""What the likelihoods for labelled classes share."""

import copy
from typing import ClassVar, Self

import numpy as np

from gp_ppl.arrays import Floats
from gp_ppl.errors import InputError
from gp_ppl.inputs.dataset import Dataset
from gp_ppl.inputs.labels import Label
from gp_ppl.kernels.base import Kernel
from gp_ppl.likelihoods.counts import Counts


class Classes(Counts):
    """y holds each row's position in `classes`."""

    takes_labels, link = True, "logit"
    classes: tuple[Label, ...] = ()
    by_class: ClassVar[bool] = True  # whether the response is a probability for each class

    @property
    def values(self) -> Floats:
        """A number for each class: its label if the labels are rising numbers, and else its position."""
        numeric = self.by_class and not any(isinstance(label, str) for label in self.classes)
        rising = numeric and np.all(np.diff(np.array(self.classes, dtype=float)) > 0)
        return np.array(self.classes if rising else range(len(self.classes) or 2), dtype=float)

    def observed(self, y: Floats, per_row: Floats) -> Floats:
        return self.values[y.astype(np.int64)]

    def bound(self, data: Dataset, kernel: Kernel) -> Self:
        family = copy.copy(self)
        family.classes = data.classes
        return family

    def check_training(self, data: Dataset) -> None:
        # By the labels and not by y, so that a fold may lack a class.
        if len(data.classes) == 1:
            raise InputError(
                f"Every label in y is {data.classes[0]!r}, so there is nothing to tell apart. "
                "Give rows of at least two classes."
            )
