"""Expectation propagation against quadrature, plain Monte Carlo and NUTS."""

import numpy as np
import pytest
from helpers import differences, kernel_matrix, pointwise
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import gp_ppl as gp
from gp_ppl.likelihoods import as_likelihood
from gp_ppl.likelihoods.quadrature import Term, log_integral
from gp_ppl.solvers.base import Moments

X = np.linspace(0, 6, 60)
COUNTS = np.random.default_rng(0).poisson(np.exp(1 + np.sin(1.5 * X)))


@given(st.sampled_from([("bernoulli", 1), ("poisson", 0), ("poisson", 700)]), st.floats(-3, 3), st.floats(-3, 8))
def test_integrals_hold_from_narrow_normals_to_very_wide_ones(case, score, log_sd):
    likelihood, y, sd = as_likelihood(case[0]), np.array([float(case[1])]), np.exp(log_sd)
    mean = score * max(sd, 1)
    f = np.unique(np.r_[mean + sd * np.linspace(-9, 9, 20_001), np.linspace(-40, 40, 80_001)])
    with np.errstate(all="ignore"):
        heights = likelihood.log_density(y, [f], (), 1.0) + stats.norm.logpdf(f, mean, sd)
        found = log_integral(Term.of(likelihood, y, (), np.ones(1)), Moments(np.array([mean]), np.array([sd**2])))
    assert found.item() == pytest.approx(special.logsumexp(heights, b=np.gradient(f)), abs=2e-3)


@pytest.mark.parametrize("method", ["exact", "statespace", gp.HSGP(m=30, c=2), gp.VFE(X[::3]), "vecchia"], ids=str)
def test_every_solver_gives_the_same_marginal_likelihood(method):
    model = gp.build(X, COUNTS, gp.Matern52(1.2), likelihood="poisson", method=method)
    expected = gp.build(X, COUNTS, gp.Matern52(1.2), likelihood="poisson").log_marginal_likelihood(amplitude=0.8)
    assert model.log_marginal_likelihood(amplitude=0.8) == pytest.approx(expected, abs=0.1)


def test_the_gradient_covers_the_likelihoods_own_hyperparameters_and_the_means():
    mean = gp.Mean(lambda X, level: level + 0 * X[:, 0], level=gp.Prior("Normal", mu=0, sigma=2))
    plan = gp.build(X, COUNTS, likelihood="negative_binomial", mean=mean)._inference.plans[0]
    density, z = plan.propagation.density, plan.modes[0].z + 0.3
    np.testing.assert_allclose(density(z)[1], differences(lambda z: density(z)[0], z, 1e-2), atol=0.01)


def test_separable_classes_at_a_large_amplitude_match_rejection_sampling():
    x, new, rng = np.linspace(-1, 1, 16), np.array([-0.9, -0.15, 0.03, 0.3, 1.6]), np.random.default_rng(0)
    kernel = gp.Matern52(0.7, 50.0)
    both = np.r_[x, new]
    f = rng.standard_normal((1_000_000, 21)) @ np.linalg.cholesky(kernel_matrix(kernel, both) + 1e-8 * np.eye(21)).T
    weights = special.expit(np.sign(x) * f[:, :16]).prod(axis=1)
    # Six far rows, which say nothing of the others, make the GP too large to be sampled plainly.
    fit = gp.fit(
        np.r_[x, 50:56], np.r_[x > 0, [0, 1] * 3], kernel, mean=0, likelihood="bernoulli", seed=1, progress=False
    )
    assert fit.approximation.integration == "ep" and fit._posterior.draws.latent().is_sampled
    expected = weights @ special.expit(f[:, 16:]) / weights.sum()
    np.testing.assert_allclose(fit.predict(new, scale="response", draws=4000)["mean"], expected, atol=0.02)
    at_rows = fit.idata["posterior"]["f"].to_numpy().reshape(4000, -1)[:, :16]
    np.testing.assert_allclose(np.mean(at_rows > 0, axis=0), weights @ (f[:, :16] > 0) / weights.sum(), atol=0.02)


@pytest.mark.slow
def test_separable_classes_pass_their_checks():
    x = np.linspace(-1, 1, 40)
    fit = gp.fit(x, np.where(x > 0, "yes", "no"), likelihood="bernoulli", seed=1, progress=False)
    assert fit.approximation.integration == "ep" and "weighting the draws" in repr(fit.approximation)
    np.testing.assert_allclose(fit.predict([-0.5, 0, 0.5], scale="response")["mean"], [0, 0.5, 1], atol=0.04)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*Pareto k")
def test_it_agrees_with_nuts_on_the_whole_gp():
    model, new = gp.build(X[::2], COUNTS[::2], "se", likelihood="poisson"), [0.5, 3.0, 6.4]
    quick, plain = (model.sample(seed=1, progress=False, sampler=sampler) for sampler in ("auto", "nuts"))
    assert (quick.approximation.integration, plain.approximation.integration) == ("ep", "")
    for name in ("lengthscale", "amplitude", "f"):
        found, expected = (fit.idata["posterior"][name].to_numpy() for fit in (quick, plain))
        found, expected = (found, expected) if name == "f" else np.log([found, expected])
        sd = expected.std(axis=(0, 1))
        np.testing.assert_allclose((found.mean(axis=(0, 1)) - expected.mean(axis=(0, 1))) / sd, 0, atol=0.1)
        np.testing.assert_allclose(found.std(axis=(0, 1)), sd, rtol=0.1)
    found, expected = quick.predict(new), plain.predict(new, draws=4000)
    np.testing.assert_allclose((found["mean"] - expected["mean"]) / expected["sd"], 0, atol=0.1)
    assert quick.log_evidence().value == pytest.approx(plain.log_evidence().value, abs=0.1)
    assert pointwise(quick.loo()).sum() == pytest.approx(pointwise(plain.loo()).sum(), abs=0.7)


@pytest.mark.parametrize("rows", [10_000, pytest.param(300_000, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("likelihood", "response"), [("poisson", np.exp), ("bernoulli", special.expit)])
def test_many_rows_that_each_say_little_match_a_generalised_linear_model(likelihood, response, rows):
    x, rng = np.linspace(-1, 1, rows), np.random.default_rng(0)
    y = rng.poisson(response(x - 0.5)) if likelihood == "poisson" else rng.binomial(1, response(x - 0.5))
    design, weights = np.column_stack([np.ones(rows), x]), np.zeros(2)
    for _ in range(10):  # Newton's method. With so many rows the posterior is normal.
        mean = response(design @ weights)
        precision = design.T * (mean if likelihood == "poisson" else mean * (1 - mean)) @ design + np.eye(2)
        weights += np.linalg.solve(precision, design.T @ (y - mean) - weights)
    ends = design[[0, -1]]
    sd = np.sqrt(np.diag(ends @ np.linalg.solve(precision, ends.T)))

    model = gp.build(x, y, "constant(amplitude=1) + linear(amplitude=1, center=0)", mean=0, likelihood=likelihood)
    found = model.optimize().predict([-1.0, 1.0])
    np.testing.assert_allclose((found["mean"] - ends @ weights) / sd, 0, atol=0.03)
    np.testing.assert_allclose(found["sd"], sd, rtol=0.01)


def test_a_point_estimate_and_a_saved_fit(tmp_path):
    model = gp.build(X, COUNTS, "se", likelihood="poisson")
    point, fit = model.optimize(progress=False), model.sample(seed=1, progress=False)
    best = point.summary()["estimate"]
    assert model.log_marginal_likelihood(**best) > max(model.log_marginal_likelihood(**best * by) for by in (0.9, 1.1))
    for each in (point, fit):
        each.save(tmp_path / "fit.nc")
        loaded = gp.load(tmp_path / "fit.nc")
        np.testing.assert_array_equal(loaded.predict(X, noise=True), each.predict(X, noise=True))
        np.testing.assert_array_equal(pointwise(loaded.loo()), pointwise(each.loo()))


def test_finlands_deaths_agree_with_stan(reference_data):
    table = reference_data("finland_100.csv")
    lengthscale, amplitude = (
        gp.Prior("InverseGamma", alpha=2.42393, beta=14.8171),
        gp.Prior("InverseGamma", alpha=10, beta=10),
    )
    kernel = gp.SquaredExponential(lengthscale, amplitude, isotropic=True)
    options = {"mean": 0, "likelihood": "poisson", "exposure": table["expected"], "seed": 1, "progress": False}
    fit = gp.fit(table[["x1", "x2"]], table["deaths"], kernel, **options)
    summary = fit.summary()
    np.testing.assert_allclose((summary["mean"] - [20.2, 0.728]) / [10.0, 0.207], 0, atol=0.15)
    assert summary.loc["amplitude", "sd"] == pytest.approx(0.207, rel=0.1)
    # The lengthscale's tail is too heavy for any run to fix its sd, so its log is held to quadrature instead.
    density, logs = fit.model._inference.plans[0].propagation.density, np.linspace(1.5, 9, 40)
    mass = np.exp([[density.value(np.array([a, b])) for b in np.linspace(-1.5, 1.2, 12)] for a in logs]).sum(axis=1)
    expected = np.sqrt(np.cov(logs, aweights=mass, ddof=0))
    assert np.log(fit._posterior.draws.variables.scalars()["lengthscale"]).std() == pytest.approx(expected, rel=0.1)
