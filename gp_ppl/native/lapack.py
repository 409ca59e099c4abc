"""SciPy's BLAS and LAPACK for compiled code, on row-major arrays, in place.

Triangular and symmetric matrices live in the lower triangle, which Fortran sees as the upper one.
Rows must be contiguous; a block of a larger matrix is fine.
"""

import ctypes
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic, overload

from gp_ppl.arrays import Floats
from gp_ppl.native.jit import compiled, either, uncounted

_UPPER, _LOWER, _LEFT, _RIGHT, _PLAIN, _TRANSPOSED, _VECTORS = (ord(letter) for letter in "ULLRNTV")
_SMALL_BLOCK = 16
_FEW_VECTORS = 4  # Fewer are solved one by one, since a matrix routine first copies the triangle.


def _reference(value: object, integer: type) -> object:
    if isinstance(value, np.ndarray):
        return ctypes.c_void_p(value.ctypes.data)
    return ctypes.byref((ctypes.c_double if isinstance(value, float) else integer)(value))  # type: ignore[arg-type]


def _takes_wide_integers() -> bool:
    """BLAS is built with 32-bit or 64-bit integers. On a little-endian machine either kind reads a 64-bit one."""
    ddot = ctypes.CFUNCTYPE(ctypes.c_double)(get_cython_function_address("scipy.linalg.cython_blas", "ddot"))
    pair = np.array([3.0, 4.0])
    return bool(ddot(*(_reference(value, ctypes.c_int64) for value in (2, pair, 1, pair, 1))) == pair @ pair)


_C_INTEGER, _INTEGER = (ctypes.c_int64, types.int64) if _takes_wide_integers() else (ctypes.c_int32, types.int32)


def _fortran(library: str, routine: str, result: Any = types.void) -> Callable[[tuple[object, ...]], float]:
    """A call that takes one tuple and passes each item by reference, from Python or from compiled code.

    The routine is linked by name, not by address, so that its callers can be cached on disk.
    """
    symbol = f"gp_ppl_{routine}"
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", routine)
    binding.add_symbol(symbol, address)
    from_python = ctypes.CFUNCTYPE(None if result == types.void else ctypes.c_double)(address)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointers = []
        for kind, value in zip(signature.args[0], cgutils.unpack_tuple(builder, values[0]), strict=True):
            if isinstance(kind, types.Array):
                pointer = context.make_array(kind)(context, builder, value).data
            else:
                target = types.float64 if isinstance(kind, types.Float) else _INTEGER
                pointer = cgutils.alloca_once_value(builder, context.cast(builder, value, kind, target))
            pointers.append(builder.bitcast(pointer, cgutils.voidptr_t))
        returned = ir.VoidType() if result == types.void else context.get_value_type(result)
        prototype = ir.FunctionType(returned, [cgutils.voidptr_t] * len(pointers))
        value = builder.call(cgutils.get_or_insert_function(builder.module, prototype, symbol), pointers)
        return context.get_dummy_value() if result == types.void else value

    @intrinsic
    def from_compiled(typing_context: Any, arguments: Any) -> Any:
        return result(arguments), generate

    def call(arguments: tuple[object, ...]) -> float:
        return from_python(*(_reference(value, _C_INTEGER) for value in arguments))

    overload(call, strict=False, inline="always")(lambda arguments: lambda arguments: from_compiled(arguments))
    return call


_dpotrf, _dtrti2, _dtrtri, _dlauum = (_fortran("lapack", name) for name in ("dpotrf", "dtrti2", "dtrtri", "dlauum"))
_dsymv = _fortran("blas", "dsymv")
_dsygv = _fortran("lapack", "dsygv")
_ddot = _fortran("blas", "ddot", types.float64)
_dgemm, _dgemv, _dsyrk, _dsyr2k, _dtrmm, _dtrsm, _dtrsv = (
    _fortran("blas", name) for name in ("dgemm", "dgemv", "dsyrk", "dsyr2k", "dtrmm", "dtrsm", "dtrsv")
)


@either
def _stride(matrix: Floats) -> int:
    return max(matrix.strides[0] // 8, matrix.shape[1], 1)


@either
def _flag(transposed: bool) -> int:
    return _TRANSPOSED if transposed else _PLAIN


@compiled
def cholesky(matrix: Floats) -> float:
    """Overwrite the lower triangle with its Cholesky factor; return the log determinant, NaN on failure."""
    status = np.zeros(1, np.int64)
    _dpotrf((_UPPER, len(matrix), matrix, _stride(matrix), status))
    if status[0] != 0:
        return np.nan
    return 2.0 * _sum_of_log_diagonal(matrix)


def _sum_of_log_diagonal(matrix: Floats) -> float:
    return float(np.log(matrix.diagonal()).sum())


@overload(_sum_of_log_diagonal, strict=False)
def _as_a_loop(matrix: object) -> object:
    def loop(matrix: Floats) -> float:
        total = 0.0
        for i in range(len(matrix)):
            total += np.log(matrix[i, i])
        return total

    return loop


@compiled
def invert_lower(lower: Floats) -> None:
    """L ← L⁻¹, by merging ever larger diagonal blocks: OpenBLAS's `trtri` takes about twice as long."""
    n = len(lower)
    stride = _stride(lower)
    status = np.zeros(1, np.int64)
    for start in range(0, n, _SMALL_BLOCK):
        _dtrti2((_UPPER, _PLAIN, min(_SMALL_BLOCK, n - start), lower[start:, start:], stride, status))
    size = _SMALL_BLOCK
    while size < n:
        for start in range(0, n - size, 2 * size):
            middle = start + size
            rows = min(size, n - middle)
            first = lower[start:, start:]
            second = lower[middle:, middle:]
            corner = lower[middle:, start:]
            _dtrmm((_LEFT, _UPPER, _PLAIN, _PLAIN, size, rows, 1.0, first, stride, corner, stride))
            _dtrmm((_RIGHT, _UPPER, _PLAIN, _PLAIN, size, rows, -1.0, second, stride, corner, stride))
        size *= 2


@compiled
def square_lower(lower: Floats) -> None:
    """L ← the lower triangle of LᵀL."""
    _dlauum((_UPPER, len(lower), lower, _stride(lower), np.zeros(1, np.int64)))


@compiled
def mirror_lower(matrix: Floats) -> None:
    """Copy the lower triangle into the upper."""
    for i in range(len(matrix)):
        for j in range(i):
            matrix[j, i] = matrix[i, j]


@compiled
def solve_vector(lower: Floats, vector: Floats, transposed: bool) -> None:
    """v ← L⁻¹v, or L⁻ᵀv."""
    _dtrsv((_UPPER, _flag(not transposed), _PLAIN, len(lower), lower, _stride(lower), vector, 1))


@compiled
def solve_rows(lower: Floats, rows: Floats, transposed: bool) -> None:
    """v ← L⁻¹v, or L⁻ᵀv, for each row v."""
    if len(rows) < _FEW_VECTORS:
        for i in range(len(rows)):
            solve_vector(lower, rows[i], transposed)
        return
    form = (_LEFT, _UPPER, _flag(not transposed), _PLAIN)
    _dtrsm(form + (len(lower), len(rows), 1.0, lower, _stride(lower), rows, _stride(rows)))  # noqa: RUF005


@compiled
def solve_lower(lower: Floats, matrix: Floats) -> None:
    """B ← L⁻¹B."""
    rows, columns = matrix.shape
    _dtrsm((_RIGHT, _UPPER, _PLAIN, _PLAIN, columns, rows, 1.0, lower, _stride(lower), matrix, _stride(matrix)))


@compiled
def multiply_lower(lower: Floats, matrix: Floats, transposed: bool) -> None:
    """B ← LB, or LᵀB."""
    rows, columns = matrix.shape
    form = _flag(transposed)
    _dtrmm((_RIGHT, _UPPER, form, _PLAIN, columns, rows, 1.0, lower, _stride(lower), matrix, _stride(matrix)))


@compiled
def add_outer(matrix: Floats, total: Floats, transposed: bool) -> None:
    """The lower triangle of C ← C + AAᵀ, or C + AᵀA."""
    depth = matrix.shape[0] if transposed else matrix.shape[1]
    _dsyrk(
        (
            _UPPER,
            _flag(not transposed),
            len(total),
            depth,
            1.0,
            matrix,
            _stride(matrix),
            1.0,
            total,
            _stride(total),
        )
    )


@compiled
def subtract_products(left: Floats, right: Floats, total: Floats) -> None:
    """The lower triangle of C ← C − AᵀB − BᵀA."""
    factors = (left, _stride(left), right, _stride(right))
    _dsyr2k((_UPPER, _PLAIN, len(total), len(left), -1.0) + factors + (1.0, total, _stride(total)))  # noqa: RUF005


@compiled
def multiply(left: Floats, right: Floats, out: Floats, right_transposed: bool, keep: float) -> None:
    """C ← AB + keep·C, or ABᵀ + keep·C."""
    rows, columns = out.shape
    shape = (_flag(right_transposed), _PLAIN, columns, rows, left.shape[1], 1.0)
    _dgemm(shape + (right, _stride(right), left, _stride(left), keep, out, _stride(out)))  # noqa: RUF005


@compiled
def apply(matrix: Floats, vector: Floats, transposed: bool) -> Floats:
    """Av, or Aᵀv."""
    rows, columns = matrix.shape
    out = np.zeros(columns if transposed else rows)
    _dgemv((_flag(not transposed), columns, rows, 1.0, matrix, _stride(matrix), vector, 1, 0.0, out, 1))
    return out


@uncounted
def apply_within_band(band: Floats, vector: Floats, out: Floats) -> None:
    """out ← Av, for a leading block of the symmetric A within its band. Row j of `band` holds A[j:, j]."""
    _dsymv((_LOWER, len(vector), 1.0, band, _stride(band) - 1, vector, 1, 0.0, out, 1))


@uncounted
def dot(left: Floats, right: Floats) -> float:
    """Over the length of `left`."""
    return _ddot((len(left), left, 1, right, 1))


@compiled
def cholesky_pullback(inverse: Floats, projected: Floats) -> Floats:
    """A derivative by A = LLᵀ, given L⁻¹ and the lower triangle of Lᵀ times the derivative by L."""
    n = len(inverse)
    out = np.empty((n, n))
    for i in range(n):
        for j in range(i + 1):
            out[i, j] = out[j, i] = 0.5 * projected[i, j]
    multiply_lower(inverse, out, np.bool_(True))
    _dtrmm((_LEFT, _UPPER, _PLAIN, _PLAIN, n, n, 1.0, inverse, _stride(inverse), out, n))
    return out


@compiled
def diagonalise_both(matrix: Floats, other: Floats) -> Floats:
    """Return λ for which VᵀAV = diag(λ) and VᵀBV = I, or NaN on failure. A ← Vᵀ, and B ← its Cholesky factor."""
    n = len(matrix)
    values = np.empty(n)
    work = np.empty(3 * n)
    status = np.zeros(1, np.int64)
    _dsygv((1, _VECTORS, _UPPER, n, matrix, _stride(matrix), other, _stride(other), values, work, 3 * n, status))
    if status[0] != 0:
        values[0] = np.nan
    return values


def _invert_in_one_call(lower: Floats) -> None:
    _dtrtri((_UPPER, _PLAIN, len(lower), lower, _stride(lower), np.zeros(1, np.int64)))


# The same routines with nothing to compile. Unlike those of `scipy.linalg`, they release the GIL.
uncompiled = SimpleNamespace(
    invert_lower=_invert_in_one_call,
    **{routine.__name__: routine.py_func for routine in (cholesky, square_lower, solve_vector, solve_lower)},
)
