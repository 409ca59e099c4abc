"""Observations that are not normal."""

import warnings

import numpy as np
import pytest
from helpers import differences, specify, wiggly
from scipy import special, stats

import gp_ppl as gp
from gp_ppl.inference.joint.plain import _with_long_tail
from gp_ppl.likelihoods import as_likelihood
from gp_ppl.model.heteroscedastic import NoiseDensity
from gp_ppl.model.latent import LatentDensity, Transported, informed_weights
from gp_ppl.planning import sites
from gp_ppl.planning.methods.exact import Exact
from gp_ppl.planning.methods.hsgp import HSGP
from gp_ppl.planning.starts import start_at
from gp_ppl.planning.validation_points import ValidationPoints
from gp_ppl.posterior.mixtures import LikelihoodMixture
from gp_ppl.solvers.base import Moments

LIKELIHOODS = ["normal", "student_t", "heteroscedastic", "poisson", "negative_binomial", "bernoulli", "binomial"]


def data_for(name, n=14, seed=0):
    rng = np.random.default_rng(seed)
    x = np.linspace(0, 6, n)
    f, size = np.sin(1.5 * x), rng.integers(1, 9, n)
    if name in ("poisson", "negative_binomial"):
        return x, rng.poisson(size * np.exp(f)), {"exposure": size}
    if name == "binomial":
        return x, rng.binomial(size, special.expit(f)), {"trials": size}
    return (
        x,
        rng.uniform(size=n) < special.expit(2 * f) if name == "bernoulli" else f + 0.3 * rng.standard_normal(n),
        {},
    )


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_densities_match_scipy(name):
    x, y, extras = data_for(name)
    specification = specify(x, y, "se", likelihood=name, **extras)
    likelihood, f = specification.likelihood, np.array([np.cos(x), -x / 6])
    arguments = f, np.array([3.0, 0.7]), specification.observation.per_row
    family, parameters = likelihood.in_scipy(*arguments)
    scored = getattr(getattr(stats, family), "logpmf" if likelihood.discrete else "logpdf")
    np.testing.assert_allclose(
        likelihood.log_density(specification.data.y, *arguments), scored(y, *parameters), rtol=1e-10
    )


@pytest.mark.parametrize("method", [Exact(), HSGP(m=8, c=2, harmonics=2)], ids=["exact", "hsgp"])
@pytest.mark.parametrize("name", [name for name in LIKELIHOODS if name != "normal"])
def test_joint_gradient_matches_finite_differences(name, method):
    x, y, extras = data_for(name)
    x[3] = x[9]
    specification = specify(x, y, "matern32 + periodic", mean="constant", likelihood=name, **extras)
    roots = []
    for regression in sites.first_sites(specification)[0]:
        theta = regression.prior.thetas(np.zeros((1, len(regression.prior))))
        roots.append(
            method.sketch(
                regression, ValidationPoints.of(theta, start_at(regression, theta[0])), np.inf
            ).solver.square_root(theta[0])
        )
    for step in (1, 2):  # all weights transported, then every other
        density = LatentDensity(specification, roots, [np.arange(0, root.size, step) for root in roots])
        point = 0.3 * np.random.default_rng(0).standard_normal(density.size)
        np.testing.assert_allclose(density(point)[1], differences(density.value, point, 1e-6), rtol=1e-4, atol=1e-5)


def test_the_collapsed_noise_density_is_the_whole_one_in_one_call_or_in_steps():
    x, y = wiggly(30)
    specification = specify(x, y, "matern32", likelihood="heteroscedastic")
    solvers, roots = [], []
    for regression, method in zip(sites.first_sites(specification)[0], [Exact(), gp.HSGP(m=12, c=2)], strict=True):
        solvers.append(method.fixed_solver(regression))
        roots.append(solvers[-1].square_root(regression.prior.typical))
    whole = LatentDensity(specification, roots, [np.arange(roots[0].size), np.arange(0, 12, 2)])
    fused, stepwise = NoiseDensity(whole, solvers[0]), NoiseDensity(whole, solvers[0])
    stepwise._arrays, rng = None, np.random.default_rng(0)
    point = 0.3 * rng.standard_normal(whole.size - roots[0].size)
    assert fused.frees_the_gil and not stepwise.frees_the_gil
    completed, added = fused.completed(point, rng)
    for density in (fused, stepwise):
        assert density(point)[0] + added == pytest.approx(whole.value(completed), abs=1e-3)  # the root has a jitter
        expected = differences(lambda p, density=density: density(p)[0], point, 1e-6)
        np.testing.assert_allclose(density(point)[1], expected, rtol=1e-4, atol=1e-5)


def test_transporting_some_weights_is_only_a_change_of_variables():
    x, y, extras = data_for("poisson")
    regression = sites.first_sites(specify(x, y, "matern32", likelihood="poisson", **extras))[0][0]
    theta = regression.prior.thetas(np.zeros((1, len(regression.prior))))[0]
    root = Exact().fixed_solver(regression).square_root(theta)
    z = np.random.default_rng(0).standard_normal(root.size)
    here, *moved = (Transported(root, np.array([0, 1, 4]), theta, z + shift, 0.0) for shift in [0, *np.eye(root.size)])
    log_jacobian = np.linalg.slogdet([other.v - here.v for other in moved])[1]
    assert log_jacobian < -0.1
    assert here.log_density == pytest.approx(stats.norm.logpdf(here.v).sum() + log_jacobian, abs=1e-9)


@pytest.mark.slow
def test_two_counts_against_quadrature():
    fit = gp.fit([0, 1], [0, 6], gp.SquaredExponential(1, 1.5), mean=0.5, likelihood="poisson", exposure=[1, 2], seed=1)
    grid = np.stack(np.meshgrid(*[np.linspace(-7, 4, 400)] * 2), axis=-1).reshape(-1, 2)
    covariance = 2.25 * np.exp(-0.5 * np.array([[0, 1], [1, 0]]))
    terms = stats.poisson.logpmf([0, 6], [1, 2] * np.exp(grid))
    joint = stats.multivariate_normal([0.5, 0.5], covariance).logpdf(grid) + terms.sum(axis=1)
    assert fit.log_evidence().value == pytest.approx(special.logsumexp(joint) + 2 * np.log(11 / 399), abs=0.02)

    weights, cross = special.softmax(joint), 2.25 * np.exp(-0.5 * np.array([1.5, 0.5]) ** 2)
    solved = np.linalg.solve(covariance, cross)
    mean, variance = 0.5 + (grid - 0.5) @ solved, 2.25 - cross @ solved
    found = fit.predict([1.5], draws=4000).iloc[0]
    assert found["mean"] == pytest.approx(weights @ mean, abs=0.03)
    assert found["sd"] ** 2 == pytest.approx(variance + weights @ mean**2 - (weights @ mean) ** 2, rel=0.06)
    rate = fit.predict([1.5], scale="response", draws=4000).iloc[0]
    assert rate["mean"] == pytest.approx(weights @ np.exp(mean + variance / 2), rel=0.04)
    assert rate["upper"] == pytest.approx(np.exp(found["upper"]))

    one_at_a_time = [fit.draw([0], 1, seed=seed).item() for seed in range(60)]
    assert np.std(one_at_a_time) == pytest.approx(fit.predict([0])["sd"][0], rel=0.3)
    with pytest.raises(gp.InputError, match="Give exposure="):
        fit.log_density([1.5], [3])
    with pytest.raises(gp.InputError, match="whole counts"):
        fit.log_density([1.5], [0.5], exposure=1)

    rng = np.random.default_rng(0)
    counts = rng.poisson(3 * np.exp(rng.normal(rng.choice(mean, 200_000, p=weights), np.sqrt(variance))))
    new = fit.predict([1.5], noise=True, prob=0.8, exposure=3, draws=4000).iloc[0]
    np.testing.assert_allclose(new[["lower", "upper"]], np.quantile(counts, [0.1, 0.9]), atol=1.5)


@pytest.mark.parametrize("rate", [0.5, 5000])
@pytest.mark.slow
def test_hsgp_and_exact_agree_without_divergences_at_low_and_high_noise(rate):
    x = np.linspace(0, 6, 60)
    y = np.random.default_rng(0).poisson(rate * np.exp(np.sin(1.5 * x)))
    kernel = gp.SquaredExponential(gp.Prior("InverseGamma", alpha=8, beta=8))
    exact, hsgp = (gp.fit(x, y, kernel, likelihood="poisson", method=method, seed=1) for method in ("exact", "hsgp"))
    assert exact.diagnose().ok and hsgp.diagnose().ok
    found, expected = (fit.predict([1, 3, 6, 6.5, 8, 30]) for fit in (hsgp, exact))
    np.testing.assert_allclose((found["mean"] - expected["mean"]) / expected["sd"], 0, atol=0.2)
    np.testing.assert_allclose(found["sd"], expected["sd"], rtol=0.2)
    assert hsgp.log_evidence().value == pytest.approx(exact.log_evidence().value, abs=0.25)


def test_a_weight_that_only_long_lengthscales_wake_is_centred():
    x = np.linspace(0, 10, 200)
    y = np.sin(x) + 0.1 * np.random.default_rng(0).standard_normal(200) + 4 * (np.arange(200) % 20 == 7)
    planned = gp.build(x, y, likelihood="student_t", method="hsgp")._inference.latent.latent_plan.gps[0]
    solver, far = planned.plan.solver, planned.validation_points.thetas[0].copy()
    far[planned.regression.prior.slots] = 5.0
    root = solver.square_root(far)
    woken = np.flatnonzero(np.diag(root.products(far)[0]) > 100)
    assert set(woken) <= set(informed_weights(root, _with_long_tail(planned)))


@pytest.mark.slow
def test_student_t_ignores_outliers():
    X, y = wiggly(120, noise=0.1)
    y[::20] += 5
    kernels = {"t": {"kernel": "se", "likelihood": "student_t"}, "normal": "se"}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*Pareto k")
        comparison = gp.compare(X, y, kernels, seed=1)
    errors = {
        name: np.abs(fit.predict(X)["mean"] - np.sin(1.5 * X[:, 0])).max() for name, fit in comparison.fits.items()
    }
    assert errors["t"] < 0.12 < 0.3 < errors["normal"]
    assert comparison.table.index[0] == "t" and "clearly ahead" in comparison.verdict


@pytest.mark.filterwarnings("ignore::gp_ppl.FitWarning")  # the run is short
@pytest.mark.slow
def test_heteroscedastic_noise_on_the_motorcycle_data(reference_data):
    table = reference_data("mcycle.csv")
    kernels = {"varying": {"kernel": "se", "likelihood": gp.Heteroscedastic("se")}, "constant": "se"}
    comparison = gp.compare(table["times"], table["accel"], kernels, draws=250, chains=2, target_accept=0.9, seed=1)
    assert comparison.table.loc["constant", "elpd_diff"] > 3 * comparison.table.loc["constant", "dse"]
    noise = comparison.fits["varying"].predict([6, 32], scale="noise")["mean"]
    assert noise[0] < 4 and 20 < noise[1] < 45


@pytest.mark.filterwarnings("ignore:.*not accurate enough")
@pytest.mark.parametrize("name", ["bernoulli", "negative_binomial", "heteroscedastic"])
def test_svgp_recovers_the_function(name):
    x, y, extras = data_for(name, 4000)
    fit = gp.fit(x, y, "se", likelihood=name, method=gp.SVGP(16, batch_size=200), seed=1, **extras)
    found = fit.predict(x[::100])
    assert np.abs((found["mean"] - (1 + (name == "bernoulli")) * np.sin(1.5 * x[::100])) / found["sd"]).max() < 3.5
    assert found["sd"].median() < 0.15
    assert fit._posterior.checks.coverage[0.95] == pytest.approx(0.95, abs=0.015)


@pytest.mark.parametrize(
    ("name", "y", "extras", "message"),
    [
        ("poisson", [1, 2, -1, -3], {}, "y is -1 in row 2"),
        ("negative_binomial", [1, 2.5, 1, 3], {}, "y is 2.5 in row 1"),
        ("bernoulli", [0, 1, 1, 2], {}, "y is 2 in row 3.*two classes"),
        ("binomial", [0, 1, 1, 2], {}, "needs trials"),
        ("binomial", [0, 4, 1, 2], {"trials": 3}, "y is 4 in row 1"),
        ("poisson", [0, 4, 1, 2], {"exposure": [1, 1, 0, 1]}, "exposure is 0 in row 2"),
        ("poisson", [0, 4, 1, 2], {"noise": 1}, "no single noise"),
        ("normal", [0, 4, 1, 2], {"trials": 5}, "takes no trials"),
        ("heteroscedastic", [0, 4, 1, 2], {"method": "vfe"}, "cannot sample the GP itself"),
    ],
)
def test_wrong_data_name_the_first_bad_row(name, y, extras, message):
    with pytest.raises(gp.InputError, match=message):
        gp.build([1, 2, 3, 4], y, likelihood=name, **extras)


def test_counts_and_measurements_are_not_compared():
    with pytest.raises(gp.InputError, match="cannot be compared"):
        gp.compare([1, 2, 3], [0, 4, 1], {"a": "se", "b": {"likelihood": "poisson"}})


@pytest.mark.parametrize(
    ("name", "y", "variance"),
    [
        ("poisson", 10_000, 0.25),
        ("poisson", 0, 4.0),
        ("bernoulli", 1, 9.0),
        ("student_t", 9.3, 1.0),
        ("student_t", 30, 0.01),
    ],
)
def test_predictive_densities_hold_for_a_narrow_likelihood(name, y, variance):
    likelihood, mean = as_likelihood(name), -1.0 if y < 2 else 8.0
    own, f = np.array([[4.0, 0.02]]), mean + np.sqrt(variance) * np.linspace(-9, 9, 200_001)
    joint = likelihood.log_density(y, f[None], own[0], 1.0) + stats.norm.logpdf(f, mean, np.sqrt(variance))
    mixture = LikelihoodMixture(
        likelihood, [Moments(np.full((1, 1), mean), np.full((1, 1), variance))], own, np.ones(1)
    )
    assert mixture.log_densities(np.array([y])).item() == pytest.approx(
        special.logsumexp(joint) + np.log(f[1] - f[0]), abs=0.02
    )
