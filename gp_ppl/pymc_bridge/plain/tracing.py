"""Users' NumPy formulas, run on PyTensor expressions."""

from collections.abc import Callable

import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from gp_ppl.errors import InputError
from gp_ppl.pymc_bridge.keywords import first_line


def traced(subject: str, formula: Callable[[], object]) -> TensorVariable:
    """Return what `formula` gives. Arithmetic and NumPy's elementwise functions take expressions, and little else."""
    try:
        return pt.as_tensor(formula()).astype("float64")
    except Exception as error:  # The user's code may raise anything.
        raise InputError(
            f"{subject} cannot be written in PyTensor: it failed with {first_line(error)}. On its parameters use "
            "arithmetic, functions such as np.exp and methods such as .sum(), and no `if`. Model.pymc takes any code."
        ) from error
