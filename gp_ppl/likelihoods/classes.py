"""What the likelihoods for labelled classes share."""

import copy
from typing import Self

from gp_ppl.errors import InputError
from gp_ppl.inputs.dataset import Dataset
from gp_ppl.inputs.labels import Label
from gp_ppl.kernels.base import Kernel
from gp_ppl.likelihoods.counts import Counts


class Classes(Counts):
    """y holds each row's position in `classes`."""

    takes_labels, link = True, "logit"
    classes: tuple[Label, ...] = ()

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
