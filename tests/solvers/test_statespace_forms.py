"""Each form that a factor states, against the dense solver. Every number of states compiles the filter again."""

import numpy as np
import pytest
from helpers import wiggly

import gp_ppl as gp
from gp_ppl.api.fit import posterior_of

X, Y = wiggly(40)
X[5] = X[6]
NEW = np.array([-2.0, -0.5, X[3, 0], 2.5, 7.0, 9.0])
KERNELS = [
    "sho(period=2, quality=4, amplitude=1) + polynomial(degree=3, amplitude=0.5)",
    "sho(period=2, quality=0.2, amplitude=1)",
    "sho(period=2, quality=0.500001, amplitude=1)",
    "integrated_brownian(amplitude=0.7) + linear(amplitude=1)",
    "brownian(amplitude=0.7) + matern12(lengthscale=1, amplitude=0.5)",
    pytest.param("rotation(period=2, quality=1, extra_quality=2, harmonic=0.4, amplitude=1)", marks=pytest.mark.slow),
]


@pytest.mark.parametrize("kernel", KERNELS)
def test_the_filter_equals_the_dense_solver(kernel):
    fast, dense = fits = [gp.fit(X, Y, kernel, noise=0.2, method=method) for method in ("statespace", "exact")]
    solvers, theta = [posterior_of(fit).draws.solvers[0] for fit in fits], posterior_of(fast).draws.flat(0)[0]
    found, expected = (solver.evaluate(theta) for solver in solvers)
    assert found.value == pytest.approx(expected.value, abs=1e-8)
    np.testing.assert_allclose(found.by_theta, expected.by_theta, rtol=1e-4, atol=1e-5)
    np.testing.assert_allclose(*(posterior_of(fit).loo().elpd for fit in fits), atol=1e-7)
    others = [solver.factorise(theta).observing(Y[::-1].copy(), 1 + Y**2) for solver in solvers]
    (value, found), (reference, expected) = ((o.log_likelihood, o.leave_one_out(np.arange(len(Y)))) for o in others)
    np.testing.assert_allclose([value, *np.ravel(found)], [reference, *np.ravel(expected)], atol=1e-7)
    for name, table in dense.components(NEW).items():
        np.testing.assert_allclose(fast.components(NEW)[name], table, atol=1e-6)
    draws, table = fast.draw(NEW, 4000, seed=1), dense.predict(NEW)
    np.testing.assert_allclose(draws.std(axis=0), table["sd"], rtol=0.05)
    np.testing.assert_allclose((draws.mean(axis=0) - table["mean"]) / table["sd"], 0, atol=0.06)
