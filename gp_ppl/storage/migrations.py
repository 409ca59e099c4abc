"""From each earlier format of a saved fit to the next."""

import re

import numpy as np
import pandas as pd

from gp_ppl.kernels.base import FAMILIES, WORD
from gp_ppl.solvers.observations import key_of
from gp_ppl.storage.model_record import Arrays, Record

_FIRST_ARGUMENTS = {"heteroscedastic": "kernel", "student_t": "nu", "negative_binomial": "dispersion"}


def _centre(column: Record) -> float:
    if column["kind"] == "durations":
        return float(pd.Timedelta(column["centre"]) / pd.Timedelta(days=1))
    return float(column["centre"]) if column["kind"] == "numbers" else 0.0


def _from_format_1(record: Record, arrays: Arrays) -> None:
    """It held numbers and durations less their centre, and a likelihood's one argument without a name."""
    model = record["model"]
    centres = np.array([[_centre(column)] for column in model["columns"]])
    for name in list(arrays):
        if name in ("x", "given_inducing") or name.endswith(".solver.inducing"):
            arrays[name] = arrays[name] + centres
        elif name.startswith("gp0.sums.inducing-"):
            key = key_of("inducing", arrays["theta0"][0, 0])
            arrays[f"gp0.sums.{key}.{name.rpartition('.')[2]}"] = arrays.pop(name)
    keyword, text = model["likelihood"]
    model["likelihood"] = [keyword, {_FIRST_ARGUMENTS[keyword]: text} if keyword in _FIRST_ARGUMENTS else {}]
    model["classes"] = []
    record["groups"] = {}
    for approximation in record["approximations"]:
        approximation["axes"] = approximation.pop("_axes")


def _from_format_2(record: Record, arrays: Arrays) -> None:
    """It did not say which of a likelihood's arguments are kernels, and held no labels of the rows."""
    settings = record["model"]["likelihood"][1]
    record["model"]["likelihood_kernels"] = [name for name, text in settings.items() if _is_kernel(text)]


def _is_kernel(text: str) -> bool:
    """Return whether this starts with a kernel's keyword. Priors start with a capital, and text with a quote."""
    start = re.match(rf"\(*({WORD})", text)
    return start is not None and start[1] in FAMILIES


_STEPS = [_from_format_1, _from_format_2]


def migrate(record: Record, arrays: Arrays, version: int) -> None:
    """Bring them up to the present format, in place."""
    for step in _STEPS[version - 1 :]:
        step(record, arrays)
