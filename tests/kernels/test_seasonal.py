import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import gp_ppl as gp
from gp_ppl.api.model import inference_of
from gp_ppl.kernels.factors import Pairs
from gp_ppl.planning.methods.statespace import StateSpace
from gp_ppl.priors.joint import typical_theta
from gp_ppl.solvers.dense import DenseSolver
from gp_ppl.solvers.factorisation import Query

RNG = np.random.default_rng(0)
X = np.sort(RNG.uniform(0, 30, 40))
Y = np.sin(X) + 0.3 * RNG.standard_normal(40)


@settings(max_examples=10)
@given(period=st.floats(2, 20), memory=st.floats(0.5, 100), roughness=st.floats(0.2, 5))
def test_the_filter_gives_the_likelihood_of_the_formula(period, memory, roughness):
    gap = np.abs(X[:, None] - X)
    shares = np.arange(1.0, 5) ** (-1 / roughness)
    cycle = sum(share * np.cos(2 * np.pi * (j + 1) * gap / period) for j, share in enumerate(shares / shares.sum()))
    expected = stats.multivariate_normal(cov=4 * np.exp(-gap / (memory * period)) * cycle + np.eye(40)).logpdf(Y)
    kernel = gp.Seasonal(period, 4, amplitude=2, memory=memory, roughness=roughness)
    for method in ("exact", "statespace"):
        model = gp.build(X, Y, kernel, noise=1, mean=0, method=method)
        assert model.log_marginal_likelihood() == pytest.approx(expected, abs=1e-5)


def test_gradients_agree_with_differences():
    regression = inference_of(gp.build(X, Y, "seasonal(harmonics=4)", mean=0)).specification.regression()
    theta = typical_theta(regression.covariance.hyperparameters)
    dense = DenseSolver(regression.covariance, regression.observations)
    steps = np.exp(1e-6 * np.eye(len(theta)))
    expected = [(dense.value(theta * step) - dense.value(theta / step)) / 2e-6 for step in steps]
    for solver in (dense, StateSpace().fixed_solver(regression)):
        np.testing.assert_allclose(solver.value_and_gradient(theta)[1], expected, rtol=1e-4, atol=1e-5)


def test_indicators_are_the_categorical_kernel():
    table = pd.DataFrame({"site": list("abcab" * 8)})

    def gram(kernel):
        covariance = inference_of(gp.build(table, Y, kernel, mean=0)).specification.regression().covariance
        design = covariance.design.training
        return covariance.values(typical_theta(covariance.hyperparameters), Pairs(design, design))

    np.testing.assert_array_equal(gram("indicators(amplitude=2)"), gram("categorical(amplitude=2)"))


@pytest.mark.parametrize("kernel", ["linear + matern12 + matern32 + seasonal(harmonics=2) + matern12", "matern12"])
def test_many_hyperparameters_side_by_side_agree_with_the_dense_solver(kernel):
    x = np.append(X[:-1], X[5])  # It is out of order, and repeats a point.
    regression = inference_of(gp.build(x, Y, kernel, y_error=0.1 + Y**2 / 9)).specification.regression()
    covariance = regression.covariance
    thetas = regression.prior.draw(np.random.default_rng(1), 40)
    dense = DenseSolver(covariance, regression.observations)
    solver = StateSpace().fixed_solver(regression)
    query = Query(covariance.design.at(np.array([[31.0, 31.0, 35.5]])), range(len(covariance.terms)))
    np.testing.assert_allclose(solver.values(thetas), [dense.value(theta) for theta in thetas], rtol=1e-6)
    expected = np.swapaxes([dense.marginals(theta, *query) for theta in thetas], 0, 1)
    np.testing.assert_allclose(solver.marginals_at_once(thetas, query), expected, rtol=1e-5, atol=1e-7)
    assert solver.marginals_at_once(thetas, query._replace(design=regression.observations.design)) is None
