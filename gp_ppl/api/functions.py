"""Posterior functions as users call them."""

import numpy as np
import pandas as pd

from gp_ppl import limits
from gp_ppl.arrays import Floats, Table
from gp_ppl.errors import InputError
from gp_ppl.inputs.dataset import Inputs
from gp_ppl.inputs.frames import as_frame
from gp_ppl.inputs.levels import level_name
from gp_ppl.kernels.base import ColumnChoice
from gp_ppl.posterior.functions import Sampler
from gp_ppl.posterior.posterior import Posterior


class Functions:
    """Functions from a posterior, which are the same at every call. `Fit.functions` makes them.

    Attributes
    ----------
    error : float
        By how many posterior sds their means and sds differ from those of exact joint draws, as measured at points
        in and around the data.
    """

    def __init__(self, posterior: Posterior, sampler: Sampler, population: bool | ColumnChoice) -> None:
        self._posterior = posterior
        self._sampler = sampler
        self._population = population
        self.error = max(paths.error for paths in sampler.paths)

    def __len__(self) -> int:
        return self._sampler.count

    def __repr__(self) -> str:
        return f"{len(self):,} posterior functions, with an error of {self.error:.2g} sd"

    def __call__(self, X_new: Table) -> Floats:
        """Evaluate every function at some points.

        Parameters
        ----------
        X_new : array, DataFrame or list
            Points in the form of X.

        Returns
        -------
        ndarray
            Of shape (draws, points), or (draws, outputs, points), or (draws, classes, points).
        """
        posterior = self._posterior
        x, index, _ = posterior.points(X_new, self._population)
        _code_new_levels_by_name(posterior.data.inputs, X_new, x)
        quantity = self._sampler.quantity
        if len(self) > limits.most_draws(quantity.width * x.shape[1]):
            raise InputError(f"{len(self):,} functions at {x.shape[1]:,} points are too many to hold. Call in pieces.")
        values = self._sampler.values(x)
        if quantity.classes:
            return values
        outputs = len(posterior.data.inputs.outputs)
        return values.reshape(len(self), outputs, -1) if posterior.is_for_each_output(index) else values[:, 0]


def _code_new_levels_by_name(inputs: Inputs, X_new: Table, x: Floats) -> None:
    """Give each named level that the data lack a code that is the same at every call, in place."""
    frame = as_frame(X_new, "X_new")
    for position in inputs.grouping:
        column = inputs.columns[position]
        label = inputs.numbers[position] if inputs.numbers else column.name
        is_by_position = not (frame.named and inputs.named) and label not in frame.table.columns
        if is_by_position and frame.table.shape[1] == len(inputs.given):
            label = frame.table.columns[position]
        is_new = column.places(x[position]) == len(column.levels)
        if label not in frame.table.columns or column.in_days or not is_new.any():
            continue
        names = np.resize(frame.table[label].to_numpy(dtype=object), x.shape[1])
        is_named = is_new & pd.notna(names)
        hashes = pd.util.hash_array(np.array([str(level_name(name)) for name in names[is_named]], dtype=object))
        # They lie below all known codes, and so apart from those of levels without a name.
        x[position, is_named] = column.codes[0] - (1 + abs(column.codes[0])) * (1.0 + (hashes >> np.uint64(24)))
