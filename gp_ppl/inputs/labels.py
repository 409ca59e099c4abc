"""Classes that are named by labels."""

import numpy as np
import pandas as pd

from gp_ppl.errors import InputError, unknown_name
from gp_ppl.inputs.frames import Frame

Label = str | int | float | bool


def _plain(label: object) -> Label:
    label = label.item() if isinstance(label, np.generic) else label
    if isinstance(label, float) and label.is_integer():
        return int(label)
    return label if isinstance(label, str | int | float) else str(label)


def coded_classes(frame: Frame, classes: tuple[Label, ...] = ()) -> tuple[Frame, tuple[Label, ...]]:
    """The column as 0, 1, ... in the order of `classes`: by default sorted, or as a categorical has them."""
    if frame.table.shape[1] != 1:
        return frame, ()
    column = frame.table.iloc[:, 0]
    found = pd.Categorical(column).remove_unused_categories()
    labels = tuple(map(_plain, found.categories))
    if not classes and len({isinstance(label, str) for label in labels}) > 1:
        raise InputError(f"y mixes text and numbers, such as {labels[0]!r} and {labels[-1]!r}. Use one kind of label.")
    classes = classes or labels
    for label in (label for label in labels if label not in classes):
        raise unknown_name("class", label, classes)
    codes = np.array([*map(classes.index, labels), np.nan])[found.codes]
    return frame._replace(table=pd.DataFrame({column.name: codes}, column.index)), classes
