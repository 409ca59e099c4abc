"""Columns that hold labels: classes, and which values are censored."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from gp_ppl.arrays import Table
from gp_ppl.errors import InputError, unknown_name
from gp_ppl.inputs.frames import Frame, as_frame, describe_row, is_one_value

Label = str | int | float | bool
LEFT = -1.0  # The true value lies below the limit that y holds.
RIGHT = 1.0  # It lies above.
INTERVAL = 2.0  # it lies between y and y_upper
CENSORING_FORMS = (
    'Give True, "left" or -1 where the true value lies below y, "right" or 1 above, and False or 0 at y; or "interval" '
    "with y_upper="
)
_SIDES = {"left": LEFT, "<": LEFT, "true": LEFT, "right": RIGHT, ">": RIGHT, "none": 0.0, "false": 0.0, "": 0.0}
_SIDES["interval"] = INTERVAL


def _plain(label: object) -> Label:
    label = label.item() if isinstance(label, np.number | np.bool_ | np.str_) else label
    if isinstance(label, float) and label.is_integer():
        return int(label)
    return label if isinstance(label, str | int | float) else str(label)


def _meaning(label: Label) -> Label:
    """The number that a text spells, if any: "10" comes after "9", and is the same class as 10."""
    try:
        number = float(label)
    except ValueError:
        return label
    return number if np.isfinite(number) else label


def listed(classes: Sequence[Label], most: int = 6) -> str:
    return ", ".join([*map(repr, classes[:most]), *["..."] * (len(classes) > most)])


def _in_order(labels: tuple[Label, ...], categorical: bool) -> tuple[Label, ...]:
    meanings = [_meaning(label) for label in labels]
    # Of 0 and 1 the success is 1, however a categorical lists them.
    if set(meanings) == {0, 1} or not (categorical or any(isinstance(meaning, str) for meaning in meanings)):
        return tuple(sorted(labels, key=_meaning))
    if not categorical and len({isinstance(label, str) for label in labels}) > 1:
        raise InputError(f"y mixes text and numbers, such as {labels[0]!r} and {labels[-1]!r}. Use one kind of label.")
    return labels


def coded_classes(frame: Frame, classes: tuple[Label, ...] = ()) -> tuple[Frame, tuple[Label, ...]]:
    """As 0, 1, ... in the order of `classes`: by default sorted, or as a categorical has them. Outputs share them."""
    table = frame.table
    column = pd.concat([values for _, values in table.items()], ignore_index=True)
    found = pd.Categorical(column).remove_unused_categories()
    labels = tuple(map(_plain, found.categories))
    if np.inf in labels or -np.inf in labels:
        raise InputError("y holds an infinite value, which is no class. Remove the row, or set the value to NaN.")
    classes = classes or _in_order(labels, isinstance(column.dtype, pd.CategoricalDtype))
    places = {_meaning(label): i for i, label in enumerate(classes)} | {label: i for i, label in enumerate(classes)}
    known = [places.get(label, places.get(_meaning(label))) for label in labels]
    if None in known:
        raise unknown_name("class", labels[known.index(None)], classes)
    codes = np.array([*known, np.nan])[found.codes].reshape(table.shape, order="F")
    return frame._replace(table=pd.DataFrame(codes, table.index, table.columns)), classes


def censoring_sides(censored: Table) -> Table:
    """Return `censored=` as −1, 0, 1 and 2, with its labels. Among words, a blank marks a measured value."""
    if censored is None:
        return None
    frame = as_frame(censored, "censored")
    table = frame.table
    # As text, because True and 1 are equal in Python, and here mean opposite sides.
    codes, marks = pd.factorize(pd.concat([column.astype("string") for _, column in table.items()]))
    meanings = [str(mark).strip().lower() for mark in marks]
    sides = [_SIDES.get(meaning, _meaning(meaning)) for meaning in meanings]
    for i, side in enumerate(sides):
        if side not in (LEFT, 0, RIGHT) and meanings[i] != "interval":
            column, row = divmod(int(np.argmax(codes == i)), len(table))
            where = describe_row(table.iloc[:, column], row)
            raise InputError(f"censored is {_plain(table.iat[row, column])!r} in {where}. {CENSORING_FORMS}.")
    in_words = not {"left", "right", "<", ">", "interval"}.isdisjoint(meanings)
    numbers = np.array([*sides, 0.0 if in_words else np.nan])[codes].reshape(table.shape, order="F")
    if is_one_value(censored):
        return numbers.item()
    if frame.indexed:
        coded = pd.DataFrame(numbers, table.index, table.columns)
        return coded if frame.named else coded.rename(columns=int)
    return dict(zip(table.columns, numbers.T, strict=True)) if frame.named else numbers
