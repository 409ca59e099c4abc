"""No approximation is silently wrong."""

import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import regression_of, simulated, some_theta, specify, wiggly
from sklearn.gaussian_process.kernels import RBF, Matern

import gp_ppl as gp
from gp_ppl import limits
from gp_ppl.inference.variational import VariationalGP, lower_bound
from gp_ppl.planning import prepare, sites
from gp_ppl.planning.starts import pilot_modes
from gp_ppl.solvers.base import Moments

FAMILIES = {
    "se": RBF,
    "matern52": lambda length: Matern(length, nu=2.5),
    "matern32": lambda length: Matern(length, nu=1.5),
}


def assert_same_posterior(fit, exact):
    """Means of the logs within 0.1 sd, beyond three Monte Carlo errors."""
    for name, values in exact._posterior.draws.variables.scalars().items():
        error = np.sqrt(sum(1 / other.summary().loc[name, "ess_bulk"] for other in (fit, exact)))
        gap = (np.log(fit._posterior.draws.variables.scalars()[name]).mean() - np.log(values).mean()) / np.log(
            values
        ).std()
        assert abs(gap) < 0.1 + 3 * error, name


@pytest.mark.parametrize(
    ("kernel", "lengthscale", "noise", "inputs"),
    [
        ("se", 0.05, 0.02, 1),
        # Past the longest lengthscale that the basis serves the likelihood drops by 150 nats, and a step may hit that.
        pytest.param(
            "se", 1.0, 0.1, 1, marks=pytest.mark.filterwarnings("ignore:(. of 4000 draws had|The log evidence rests)")
        ),
        ("matern52", 0.2, 0.1, 1),
        ("matern32", 0.1, 0.3, 1),
        ("se", 0.4, 0.1, 2),
    ],
)
def test_refined_hsgp_has_the_exact_posterior(kernel, lengthscale, noise, inputs):
    X, y = simulated(100, FAMILIES[kernel](lengthscale), noise, inputs=inputs)
    fit, exact = (gp.fit(X, y, kernel, method=method, seed=1) for method in ("hsgp", "exact"))
    assert fit.approximation.ok and fit.approximation.reference.startswith("the exact GP")
    assert_same_posterior(fit, exact)
    assert fit.log_evidence().value == pytest.approx(exact.log_evidence().value + fit.approximation.error_mean, abs=0.1)


@pytest.fixture(scope="module")
def precise():
    return simulated(800, Matern(0.1, nu=1.5), 0.05)


def test_the_rules_alone_are_caught_and_follow_their_formulas(precise):
    with pytest.warns(gp.FitWarning, match=r"not accurate enough.*gp.HSGP\(\)"):
        fit = gp.fit(*precise, "matern32", method=gp.HSGP(refine=False), seed=1)
    assert not fit.diagnose().ok and fit.approximation.error_mean < -10
    length, half_range = fit.summary().loc["lengthscale", "median"], np.ptp(precise[0]) / 2
    assert fit.approximation.c >= max(1.2, 4.5 * length / half_range) * (1 - 1e-9)
    assert fit.approximation.m >= 3.42 * fit.approximation.L / length


@pytest.mark.parametrize(("kernel", "m", "c"), [("se", 11, 1.2), ("matern52", 16, 1.2), ("matern32", 21, 1.2)])
def test_the_rules_at_known_lengthscales(kernel, m, c):
    x = np.linspace(-1, 1, 20)
    plans = [
        gp.build(x, x, f"{kernel}(lengthscale={length}, amplitude=1)", noise=1, method=gp.HSGP(refine=False))
        for length in (0.2, 2)
    ]
    short, long = (model._inference.prepared.approximation() for model in plans)
    assert (short.m, short.c) == (m, c)
    assert long.c == pytest.approx({"se": 6.4, "matern52": 8.2, "matern32": 9}[kernel])


def test_given_settings_are_kept_and_the_advice_works():
    X, y = simulated(300, RBF(0.1), 0.05)
    with pytest.warns(gp.FitWarning, match="about m=") as caught:
        fit = gp.fit(X, y, "se", method=gp.HSGP(m=9, c=1.3), seed=1)
    assert (fit.approximation.m, fit.approximation.c) == (9, pytest.approx(1.3))
    assert len(caught) == 1 and not fit.approximation.ok
    assert gp.fit(X, y, "se", method=gp.HSGP(m=50, c=1.6), seed=1).approximation.error_sd < 1e-3


def test_a_narrow_boundary_is_caught_however_many_functions():
    with pytest.warns(gp.FitWarning, match="not accurate enough"):
        gp.build(*simulated(200, RBF(0.5), 0.05), "se", method=gp.HSGP(m=100, c=1.05)).optimize()


def test_the_cap_is_stated(precise, monkeypatch):
    monkeypatch.setattr(limits, "REFINED_BASIS_FUNCTIONS", 40)
    with pytest.warns(gp.FitWarning, match='stops at 40 functions.*"statespace"'):
        assert not gp.build(*precise, "matern32", method="hsgp").optimize().diagnose().ok


def test_a_finer_basis_measures_what_the_exact_gp_would():
    X, y = wiggly(2600, noise=0.05)
    fixed = {"kernel": gp.SquaredExponential(0.5, 1), "noise": 0.05}
    with pytest.warns(gp.FitWarning):
        coarse = gp.fit(X, y, method=gp.HSGP(m=14, c=1.2), **fixed)
    lost = coarse.model.log_marginal_likelihood() - gp.build(X, y, method="exact", **fixed).log_marginal_likelihood()
    assert "finer" in coarse.approximation.reference
    assert coarse.approximation.error_mean == pytest.approx(lost, abs=0.05)


@pytest.mark.slow
def test_fine_structure_is_not_mistaken_for_noise():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 1, 20_000)
    fit = gp.build(x, np.sin(3 * x) + 0.5 * np.sin(200 * x) + 0.1 * rng.standard_normal(20_000), "se + se").optimize(
        objective="map"
    )
    assert fit.approximation.method == "hsgp"
    assert fit.summary().loc["noise", "estimate"] == pytest.approx(0.1, rel=0.02)


@pytest.mark.slow
def test_the_best_of_several_lengthscale_modes_is_found():
    co2 = gp.example_data()
    model = gp.build(co2["date"], co2["co2"], "se + periodic(period=1y)")
    fit = model.optimize(objective="map")
    assert fit.summary().loc["se_lengthscale", "estimate"] < 300  # the mode at 550 days is 30 nats lower


@pytest.mark.parametrize(
    ("kernel", "inputs", "method"),
    [
        ("se(lengthscale=0.8, amplitude=1)", 1, "hsgp"),
        (
            "se(lengthscale=9, amplitude=5) + locally_periodic(lengthscale=1, period=4, decay=10, amplitude=1)",
            1,
            "hsgp",
        ),
        ("rq(lengthscale=1, alpha=2, amplitude=1)", 1, "hsgp"),
        ("matern32(lengthscale=1, amplitude=0.3) + se(lengthscale=2, amplitude=1)", 1, "statespace"),
        ("se(lengthscale=1.5, amplitude=1)", 2, "hsgp"),
        (
            "se(lengthscale=1, amplitude=1, columns=0) + matern52(lengthscale=2, amplitude=1, columns=4)",
            5,
            "hsgp",
        ),
    ],
)
def test_prediction_anywhere(kernel, inputs, method):
    X, y = wiggly(1900 if inputs == 2 else 900, inputs)
    fit, exact = (gp.fit(X, y, kernel, noise=0.2, method=chosen) for chosen in (method, "exact"))
    grid = np.tile([[-40.0], [-2], [0.01], [3], [6.02], [6.3], [7], [8], [10], [15], [1000]], inputs)
    found, expected = fit.predict(grid), exact.predict(grid)
    np.testing.assert_allclose((found["mean"] - expected["mean"]) / expected["sd"], 0, atol=0.06)
    np.testing.assert_allclose(found["sd"], expected["sd"], rtol=0.04)
    np.testing.assert_allclose(fit.draw(grid, 4000, seed=0).std(axis=0), expected["sd"], rtol=0.07)
    for part in (slice(3, 4), slice(6, 7), slice(6, None)):
        np.testing.assert_allclose(fit.predict(grid[part]), found[part], rtol=1e-7, atol=1e-9)


def test_log_marginal_likelihood_is_right_far_from_the_posterior():
    X, y = wiggly(300)
    values = {"lengthscale": 0.08, "amplitude": 3.0, "noise": 0.1}
    exact = gp.build(X, y, "se", method="exact").log_marginal_likelihood(**values)
    assert gp.build(X, y, "se", method="hsgp").log_marginal_likelihood(**values) == pytest.approx(exact, abs=0.02)
    with pytest.raises(gp.InputError, match="No value for noise"):
        gp.build(X, y).log_marginal_likelihood(lengthscale=1, variance=2)


@pytest.mark.parametrize(
    ("n", "inputs", "kernel", "method"),
    [
        (60, 1, "se", "exact"),
        (3000, 1, "se", "hsgp"),
        (3000, 1, "matern12", "statespace"),
        (2500, 4, "se", "vfe"),
        (400, 4, "matern12", "exact"),
    ],
)
@pytest.mark.slow
def test_auto_chooses_and_explains(n, inputs, kernel, method):
    X, _ = wiggly(n, inputs)
    y = np.sin(X[:, 0]) + 0.1 * X.sum(axis=1) + 0.3 * np.random.default_rng(1).standard_normal(n)
    approximation = gp.build(X, y, kernel)._inference.prepared.approximation()
    assert approximation.method == method and approximation.ok
    assert f"{n:,} rows" in approximation.reason


def test_vfe_adds_points_until_it_has_the_exact_posterior():
    X, y = simulated(150, RBF(0.1), 0.1)
    fit = gp.fit(X, y, "se", method="vfe", seed=1)
    assert 16 <= fit.approximation.m <= 48 and fit.log_evidence().is_bound
    assert_same_posterior(fit, gp.fit(X, y, "se", method="exact", seed=1))


@pytest.mark.parametrize("method", [gp.VFE, gp.FITC, gp.DTC, gp.SoR])
def test_too_few_inducing_points_are_flagged_and_kept(method):
    points = pd.DataFrame({"x": [1.0, 3.0, 5.0]})
    with pytest.warns(gp.FitWarning, match="more points"):
        fit = gp.build(*wiggly(100), "se", method=method(points)).optimize()
    pd.testing.assert_frame_equal(fit.approximation.inducing, points)


def test_optimised_inducing_points_give_the_best_bound():
    X, y = wiggly(400, 2)
    fixed = {"kernel": gp.SquaredExponential(1.2, 1), "noise": 0.2}
    names = ("optimize", "greedy", "kmeans", "random")
    bounds = [gp.build(X, y, method=gp.VFE(30, selection=name), **fixed).log_marginal_likelihood() for name in names]
    assert max(bounds[1:]) < bounds[0] < gp.build(X, y, **fixed).log_marginal_likelihood()


def test_svgp_meets_the_vfe_bound_at_its_optimum():
    specification = specify(*wiggly(80, 2), "matern52 + linear")
    regression, rows = specification.regression(), np.arange(80)
    theta, points = some_theta(regression), regression.x[:, :12].copy()
    variational = VariationalGP(regression, points)
    vfe = gp.VFE(regression.inputs.decode(points)).fixed_solver(regression)
    assert lower_bound(specification, [variational], [theta], rows) < vfe.value(theta) - 100

    batch = variational.batch(theta, rows)
    variational.natural_step(batch, rows, Moments(specification.data.y, np.full(80, theta[-1] ** 2)), 1.0, 1.0)
    assert lower_bound(specification, [variational], [theta], rows) == pytest.approx(vfe.value(theta), rel=1e-9)
    expected = sites.expect(specification, rows, [variational.marginals(batch, rows)], theta[-1:])
    gradient, by_x = variational.gradients(batch, expected.by_mean[0], expected.by_variance[0])
    gradient[-1] += expected.by_parameters[0]
    np.testing.assert_allclose(gradient, vfe.value_and_gradients(theta)[1], rtol=1e-6)
    np.testing.assert_allclose(by_x, vfe.value_and_gradients(theta)[2], rtol=1e-5, atol=1e-7)


def test_svgp_on_minibatches_comes_close_to_vfe():
    X, y = wiggly(6000, 2)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gp.FitWarning)
        fit = gp.fit(X, y, "se", method=gp.SVGP(48, batch_size=256), seed=1)
        best = gp.build(X, y, "se", method=gp.VFE(48)).optimize()
    assert (
        fit.is_point_estimate
        and "point estimates" in fit.approximation.reason
        and not fit._posterior.draws.run.problems
    )
    assert (
        fit.model.log_marginal_likelihood(**fit.idata["posterior"].isel(chain=0, draw=0).data_vars)
        > best.optima["objective"][0] - 0.003 * 6000
    )
    assert np.std(fit.predict(X)["mean"] - np.sin(1.5 * X).sum(axis=1)) < 0.025


@pytest.mark.parametrize(("budget", "searches"), [(1e6, 0), (np.inf, 1)])
def test_a_failed_plan_seeks_rival_modes_only_if_no_other_method_can_replace_it(monkeypatch, budget, searches):
    x = np.linspace(0, 10, 150)
    y = np.sin(4 * x) + 0.1 * np.random.default_rng(0).standard_normal(len(x))
    regression = regression_of(x, y, "se")
    searched = []
    monkeypatch.setattr(prepare, "_rival_modes", lambda prepared, _: searched.append(prepared) or [])
    prepared = prepare.prepare_method(regression, gp.HSGP(m=4), pilot_modes(regression), budget)
    assert not prepared.plan.passes
    assert len(searched) == searches
