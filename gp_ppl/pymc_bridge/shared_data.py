"""Arguments that are `pm.Data`, and so may change after a GP was built on them."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.type import RandomType

from gp_ppl.arrays import Floats, Table
from gp_ppl.errors import InputError
from gp_ppl.priors.hyperparameter import is_symbolic
from gp_ppl.pymc_bridge.graphs import NumpyFunction


def present_value(role: str, given: Table) -> Table:
    """Of `pm.Data`, or of an expression of it. Anything else is returned as it is."""
    if not is_symbolic(given):
        return given
    if any(isinstance(variable.type, RandomType) for variable in ancestors([given])):
        raise InputError(
            f"{role} depends on a random variable, but a GP is built on fixed data. Give an array or pm.Data."
        )
    return np.array(NumpyFunction([], [given])()[0])


class Guard:
    """Makes an expression fail once data that a solver holds have changed."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._checks: list[tuple[CheckAndRaise, TensorVariable]] = []

    def keep(self, role: str, given: Table, remedy: str = "", only_shape: bool = False) -> None:
        if not is_symbolic(given):
            return
        held = present_value(role, given)
        same = pt.all(pt.eq(given.shape, held.shape))
        if not only_shape:  # the index wraps, as the shapes may differ
            same &= pt.all(pt.eq(given.ravel()[np.arange(held.size) % given.size], held.ravel()))
        message = (
            f"The {'length' if only_shape else 'values'} of {role} changed after the GP {self._name} was built on "
            f"them. Build the model again to fit the new data.{remedy and ' '}{remedy}"
        )
        # Numba's backend pastes the message into source code.
        self._checks.append((CheckAndRaise(InputError, "".join(c for c in message if c not in "\"'\\\n")), same))

    def __call__(self, value: TensorVariable | Floats) -> TensorVariable | Floats:
        for check, same in self._checks:
            value = check(pt.as_tensor(value), same)
        return value


def row_dimension(model: pm.Model, dims: str | tuple[str] | None, rows: int) -> str | None:
    """The one dimension that `dims` names. The model gains it if it is new."""
    if dims is None:
        return None
    names = [dims] if isinstance(dims, str) else list(dims) if isinstance(dims, tuple | list) else []
    if len(names) != 1 or not isinstance(names[0], str):
        raise InputError(f"dims is {dims!r}. Give the name of one dimension, that of the rows.")
    if names[0] not in model.dim_lengths:
        model.add_coord(names[0], length=rows)
    if (length := int(present_value("dims", pt.as_tensor(model.dim_lengths[names[0]])))) != rows:
        raise InputError(f"The dimension {names[0]!r} has length {length:,}, but X has {rows:,} rows. Match them.")
    return names[0]
