"""Published values."""

import numpy as np
import pytest
from helpers import pointwise

import gp_ppl as gp

INVERSE_GAMMA = gp.Prior("InverseGamma", alpha=5, beta=1)
POSTERIORDB = gp.SquaredExponential(gp.Prior("Gamma", alpha=25, beta=4), gp.Prior("HalfNormal", sigma=2))


def assert_moments(draws, mean, sd):
    assert abs(float(draws.mean()) - mean) < 0.1 * sd
    assert float(draws.std()) == pytest.approx(sd, rel=0.1)


@pytest.fixture(scope="module")
def snelson(reference_data):
    table = reference_data("snelson.csv")
    return table["x"], table["y"] - table["y"].mean()


def test_three_points():
    fit = gp.fit([1, 3, 4], [2, 1, 3], gp.SquaredExponential(1, 1), mean=0, noise_variance=0.1)
    found = fit.predict([2]).iloc[0]
    assert (found["mean"], found["sd"] ** 2) == pytest.approx((0.909005, 0.367395), abs=1e-6)
    assert fit.model.log_marginal_likelihood() == pytest.approx(-9.085643, abs=1e-6)
    assert fit.log_evidence()[:2] == pytest.approx((-9.085643, 0), abs=1e-6)
    assert fit.diagnose().ok


def test_posteriordb_regression(reference_data):
    table = reference_data("posteriordb_gp.csv")
    fit = gp.fit(table["x"], table["y"], POSTERIORDB, mean=0, noise_variance=gp.Prior("HalfNormal", sigma=1), seed=1)
    posterior = fit.idata["posterior"]
    assert_moments(posterior["lengthscale"], 6.874, 1.266)
    assert_moments(posterior["amplitude"], 2.442, 0.782)
    assert_moments(posterior["noise"] ** 2, 1.829, 0.505)


def test_posteriordb_poisson(reference_data):
    table = reference_data("posteriordb_gp.csv")
    fit = gp.fit(table["x"], table["count"], POSTERIORDB, mean=0, likelihood="poisson", seed=1)
    posterior = fit.idata["posterior"]
    assert_moments(posterior["lengthscale"], 5.667, 0.679)
    assert_moments(posterior["amplitude"], 2.921, 0.793)
    assert_moments(posterior["f"].isel(row=0), 3.636, 0.152)
    assert tuple(fit.predict([-10]).iloc[0][["mean", "sd"]]) == pytest.approx((3.636, 0.152), abs=0.0152)


def test_snelson_posterior_and_evidence(snelson):
    kernels = {
        name: family(INVERSE_GAMMA, variance=INVERSE_GAMMA)
        for name, family in {"se": gp.SquaredExponential, "m52": gp.Matern52, "m32": gp.Matern32}.items()
    }
    noise = gp.Prior("HalfNormal", sigma=1)
    comparison = gp.compare(*snelson, kernels, mean=0, noise=noise, rank_by="evidence", draws=500, seed=1)
    expected = np.array([-64.087, -67.257, -69.411])
    np.testing.assert_allclose(comparison.table["log_evidence"], expected, atol=0.05)
    np.testing.assert_allclose(comparison.table["probability"], np.exp(expected) / np.exp(expected).sum(), atol=0.005)
    posterior = comparison.best.idata["posterior"]
    assert_moments(posterior["lengthscale"], 0.5108, 0.0664)
    assert_moments(posterior["amplitude"], 0.6303, 0.1118)
    assert_moments(posterior["noise"], 0.2843, 0.0148)


def test_snelson_optimum_and_its_loo(snelson):
    fit = gp.build(*snelson, "se", mean=0).optimize()
    np.testing.assert_allclose(fit.summary()["estimate"], [0.5968, 0.8266, 0.2821], atol=1e-4)
    assert fit.optima["log_marginal_likelihood"][0] == pytest.approx(-55.5647, abs=1e-4)
    assert pointwise(fit.loo()).sum() == pytest.approx(-36.990, abs=1e-3)
    assert fit.is_point_estimate and "point estimate" in str(fit.diagnose())


def test_snelson_with_15_inducing_points(snelson):
    fit = gp.build(*snelson, "se", mean=0, method=gp.VFE(inducing=15)).optimize()
    assert fit.model.log_marginal_likelihood(**fit.summary()["estimate"]) == pytest.approx(-55.5708, abs=1e-4)
    assert fit.approximation.inducing.shape == (15, 1)


def test_rasmussen_and_williams_co2_model(reference_data):
    table = reference_data("co2_1958_2003.csv")
    kernel = (
        "se(amplitude=66, lengthscale=67) + se(amplitude=2.4, lengthscale=90) * periodic(lengthscale=1.3, period=1)"
        "+ rq(amplitude=0.66, lengthscale=1.2, alpha=0.78) + se(amplitude=0.18, lengthscale=0.134)"
    )
    model = gp.build(table["year"], table["co2"] - table["co2"].mean(), kernel, mean=0)
    assert model.log_marginal_likelihood(noise=0.19) == pytest.approx(-108.63, abs=0.005)
