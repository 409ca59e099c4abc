"""Kernels that are written in NumPy, in every solver."""

import pickle

import numpy as np
import pytest
from helpers import differences, kernel_matrix, regression_of, some_theta, wiggly
from hypothesis import given
from hypothesis import strategies as st
from sklearn.gaussian_process import kernels as sk

import gp_ppl as gp
from gp_ppl.planning.methods.exact import Exact

X, Y = wiggly(40, 2)


class Bell(gp.Kernel):
    hyperparameters = {"lengthscale": "lengthscale"}

    def covariance(self, x1, x2, lengthscale):
        return np.exp(-0.5 * np.sum(((x1 - x2) / lengthscale) ** 2, axis=-1))

    def spectral_density(self, omega, lengthscale):
        return np.prod(np.sqrt(2 * np.pi) * lengthscale * np.exp(-0.5 * (omega * lengthscale) ** 2), axis=-1)


class Fan(gp.Kernel):
    """Not stationary, and with a hyperparameter that may be negative."""

    hyperparameters = {"pivot": gp.Prior("Normal", mu=0, sigma=2)}

    def covariance(self, x1, x2, pivot):
        return np.sum((x1 - pivot) * (x2 - pivot), axis=-1)


METHODS = [Exact(), gp.VFE(X[:9]), gp.FITC(X[:9]), gp.HSGP(m=7, c=2)]


@pytest.mark.parametrize("method", METHODS, ids=lambda method: method.keyword)
def test_a_subclass_gives_what_the_built_in_kernel_gives(method):
    own, built_in = (
        method.fixed_solver(regression_of(X, Y, kernel * gp.Linear(columns=0) + gp.Matern32()))
        for kernel in (Bell(), gp.SquaredExponential())
    )
    theta = some_theta(regression_of(X, Y, "se * linear(columns=0) + matern32"))
    for solver in (own, pickle.loads(pickle.dumps(own))):
        for found, expected in zip(solver.value_and_gradient(theta), built_in.value_and_gradient(theta), strict=True):
            np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-8)


@pytest.mark.parametrize("method", METHODS[:3], ids=lambda method: method.keyword)
def test_gradients_by_real_and_bounded_hyperparameters(method):
    regression = regression_of(X, Y, Fan() * gp.ExponentialPower() + gp.Matern())
    solver, z = method.fixed_solver(regression), np.full(len(regression.prior), -0.3)

    def density(z):
        return regression.prior.posterior(z, solver.value_and_gradient)

    assert regression.prior.theta(z)[0] < 0
    np.testing.assert_allclose(density(z)[1], differences(lambda z: density(z)[0], z), rtol=1e-5, atol=1e-5)


def test_compiled_code_and_numpy_agree():
    regression = regression_of(X, Y, "matern12 + rq * periodic + linear * matern32 + matern52(isotropic=true)")
    solver, theta = Exact().fixed_solver(regression), some_theta(regression)
    assert not solver.is_compiled and solver.compiled().is_compiled
    for found, expected in zip(solver.evaluate(theta), solver.compiled().evaluate(theta), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-10)


@given(st.floats(0.2, 30), st.sampled_from([20, 160]))
def test_matern_of_any_order_matches_scikit_learn(nu, rows):
    points = wiggly(rows, 2)[0]
    np.testing.assert_allclose(
        kernel_matrix(gp.Matern(1.3, 1, nu=nu), points), sk.Matern(1.3, nu=nu)(points), atol=1e-9
    )


def test_the_exponential_power_runs_from_the_exponential_to_the_squared_exponential():
    for power, expected in ((1, sk.Matern(1.3, nu=0.5)), (2, sk.RBF(1.3 / np.sqrt(2)))):
        np.testing.assert_allclose(kernel_matrix(gp.ExponentialPower(1.3, 1, power=power), X), expected(X), atol=1e-12)
    with pytest.raises(gp.InputError, match=r"in \(0, 2\]"):
        gp.ExponentialPower(power=2.5)


def test_a_subclass_fits_predicts_saves_and_loads(tmp_path):
    x, new = X[:, 0], [1.0, 3.0, 9.0]
    own, built_in = (gp.build(x, Y, kernel, method="hsgp").optimize() for kernel in ("bell", "se"))
    np.testing.assert_allclose(own.predict(new), built_in.predict(new), atol=0.02)
    own.save(tmp_path / "fit.nc")
    np.testing.assert_allclose(gp.load(tmp_path / "fit.nc").predict(new), own.predict(new))
    assert "ell variation in x" in own.describe()["bell"]


def test_what_is_no_covariance_is_refused():
    class Box(gp.Kernel):
        def covariance(self, x1, x2):
            return 1.0 * (np.abs(x1 - x2).sum(axis=-1) < 2)

    class Empty(gp.Kernel):
        pass

    with pytest.raises(gp.InputError, match="not positive semi-definite"):
        gp.build(X, Y, Box())
    with pytest.raises(gp.InputError, match="write `covariance`"):
        gp.build(X, Y, Empty())
    with pytest.raises(gp.InputError, match="has none"):
        gp.build(X, Y, Fan(), method="hsgp")


def test_an_error_in_a_kernel_comes_back_through_compiled_code():
    class Fussy(Bell):
        def covariance(self, x1, x2, lengthscale):
            if len(x1) == 9:
                raise KeyError("mine")
            return super().covariance(x1, x2, lengthscale)

    regression = regression_of(X, Y, Fussy())
    with pytest.raises(KeyError, match="mine"):
        gp.VFE(X[:9]).fixed_solver(regression).value(some_theta(regression))
