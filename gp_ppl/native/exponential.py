"""An exponential that LLVM can vectorise. Calls to libm cannot be, and would dominate every kernel."""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, overload

from gp_ppl.arrays import Floats

# Correlations below exp(-80) count as zero, which keeps slow subnormal numbers out of LAPACK.
_NEGLIGIBLE = 80.0
_LOG_2 = math.log(2.0)
_TAYLOR = tuple(1.0 / math.factorial(power) for power in range(13, -1, -1))


@intrinsic
def _float_from_bits(typing_context: Any, bits: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(values[0], ir.DoubleType())

    return types.float64(types.int64), generate


def decay(x: Floats) -> Floats:
    """exp(−x) for x ≥ 0, to a relative error below 1e-14."""
    return np.exp(-np.minimum(x, _NEGLIGIBLE)) * (x < _NEGLIGIBLE)


@overload(decay, strict=False, jit_options={"fastmath": {"contract"}, "error_model": "numpy", "forceinline": True})
def _compiled_decay(x: object) -> object:
    return _series


def _series(x: float) -> float:
    bounded = x if x < _NEGLIGIBLE else _NEGLIGIBLE
    halvings = np.floor(bounded * (1.0 / _LOG_2) + 0.5)
    rest = halvings * _LOG_2 - bounded
    series = 0.0
    for coefficient in _TAYLOR:
        series = series * rest + coefficient
    value = series * _float_from_bits((1023 - np.int64(np.int32(halvings))) << 52)
    return value if x < _NEGLIGIBLE else 0.0
