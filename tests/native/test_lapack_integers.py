"""BLAS may be built with 32-bit or 64-bit integers."""

import ctypes

import numpy as np
import pytest

from gp_ppl.native import lapack


def ddot_with(integer, big_endian):
    """What a BLAS with that integer would do with the arguments."""

    def read(address):
        value = ctypes.cast(address, ctypes.POINTER(ctypes.c_int64))[0]
        return value >> 32 if big_endian and integer is ctypes.c_int32 else integer(value).value

    def ddot(count, x, x_step, y, y_step):
        x, y = (ctypes.cast(values, ctypes.POINTER(ctypes.c_double)) for values in (x, y))
        return sum(x[i * read(x_step)] * y[i * read(y_step)] for i in range(read(count)))

    return ctypes.CFUNCTYPE(ctypes.c_double, *[ctypes.c_void_p] * 5)(ddot)


@pytest.mark.parametrize(
    ("integer", "big_endian", "wide"),
    [(ctypes.c_int32, False, True), (ctypes.c_int64, False, True), (ctypes.c_int32, True, False)],
)
def test_the_self_test_finds_an_integer_that_the_library_reads(integer, big_endian, wide, monkeypatch):
    ddot = ddot_with(integer, big_endian)
    monkeypatch.setattr(lapack, "get_cython_function_address", lambda *_: ctypes.cast(ddot, ctypes.c_void_p).value)
    assert lapack._takes_wide_integers() == wide


def test_results_and_failures_come_through():
    root = np.tril(np.random.default_rng(0).uniform(1, 2, (5, 5)))
    matrix = root @ root.T
    assert lapack.cholesky(matrix) == pytest.approx(2 * np.log(root.diagonal()).sum())
    np.testing.assert_allclose(np.tril(matrix), root)
    assert np.isnan(lapack.cholesky(np.diag([1.0, -1.0])))
