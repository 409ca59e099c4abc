"""A mean with parameters, and a noise for each level."""

import numpy as np
import pytest
from helpers import differences, kernel_matrix, log_normal

import gp_ppl as gp

RNG = np.random.default_rng(0)
X = np.column_stack([np.linspace(0, 5, 60), np.arange(60) % 2])
Y = -8 * np.exp(-0.9 * X[:, 0]) + 0.3 * np.sin(4 * X[:, 0]) + np.where(X[:, 1], 0.4, 0.05) * RNG.standard_normal(60)


def decay(X, start, rate):
    return start * np.exp(-rate * X[:, 0])


MEAN = gp.Mean(decay, start=gp.Prior("Normal", mu=0, sigma=10), rate=gp.Prior("LogNormal", mu=0, sigma=1))


def model(method="auto"):
    return gp.build(X, Y, gp.Matern52(columns=0), mean=MEAN, noise_by=1, method=method)


def test_the_likelihood_is_the_dense_formula():
    covariance = kernel_matrix(gp.Matern52(0.7, 0.5), X[:, :1]) + np.diag(np.where(X[:, 1], 0.3, 0.1) ** 2 + 0.25e-10)
    found = model().log_marginal_likelihood(lengthscale=0.7, amplitude=0.5, start=-7, rate=1.1, noise=[0.1, 0.3])
    assert found == pytest.approx(log_normal(Y - decay(X, -7, 1.1), covariance), rel=1e-8)


@pytest.mark.parametrize("method", ["exact", gp.HSGP(m=20, c=2), gp.VFE(X[::6]), gp.FITC(X[::6])], ids=str)
def test_gradients_match_finite_differences(method):
    inference = model(method)._inference
    density = inference.specification.regression().density(inference.fixed_solver)
    z = np.array([0.1, -0.5, -0.5, 0.2, -1.0, -0.7])
    np.testing.assert_allclose(density(z)[1], differences(density.value, z), rtol=1e-5, atol=1e-5)


def test_the_parameters_are_recovered_and_used_in_predictions():
    fit = model().sample(seed=1, progress=False)
    summary = fit.summary()
    truth = {"start": -8, "rate": 0.9, "noise[0]": 0.05, "noise[1]": 0.4}
    assert all(summary.loc[name, "lower"] < value < summary.loc[name, "upper"] for name, value in truth.items())
    parts, new = fit.components(X), fit.predict([[2, 0], [2, 1]], noise=True)
    np.testing.assert_allclose(parts["mean"]["mean"] + parts["matern52"]["mean"], fit.predict(X)["mean"])
    assert parts["mean"]["sd"][0] > 0.1 and new["sd"][1] > 3 * new["sd"][0] and fit.check().coverage[0.95] > 0.88
