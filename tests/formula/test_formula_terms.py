"""Each kind of term against least squares, SciPy's splines or the dense GP."""

import numpy as np
import pandas as pd
import pytest
from helpers import differences
from hypothesis import given
from hypothesis import strategies as st
from scipy import interpolate, stats

import gp_ppl as gp
from gp_ppl.api.model import inference_of
from gp_ppl.formula.splines import Spline
from gp_ppl.solvers.additive.solver import AdditiveSolver
from gp_ppl.solvers.dense import DenseSolver
from gp_ppl.solvers.factorisation import Query
from gp_ppl.solvers.observations import Observations


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "x": rng.uniform(0, 6, 80),
            "year": rng.integers(2000, 2020, 80),
            "g": np.resize(["b", "a", "c"], 80),
            "h": pd.Categorical(rng.choice([2, 1], 80), categories=[2, 1]),
            "id": rng.integers(0, 8, 80),
        }
    )
    return table.assign(
        y=np.sin(table["x"]) + 0.1 * (table["year"] - 2010) + (table["g"] == "b") + rng.normal(0, 0.3, 80)
    )


def conditioned(formula, table, **options):
    """With the noise fixed, nothing is left to sample."""
    return gp.build(formula, table, noise=0.3, **options).optimize(progress=False)


def assert_least_squares(fit, columns, y):
    matrix = np.column_stack(list(columns.values())).astype(float)
    inverse = np.linalg.pinv(matrix, 1e-15)
    sds = 0.3 * np.linalg.norm(inverse, axis=1)
    coefficients = fit.coefficients()
    assert list(coefficients.index) == list(columns)
    np.testing.assert_allclose((coefficients["mean"] - inverse @ y) / sds, 0, atol=0.06)
    np.testing.assert_allclose(coefficients["sd"], sds, rtol=0.04)


def test_factors_and_interactions_are_coded_as_in_r(table):
    one, x, g, h = np.ones(len(table)), table["x"], table["g"], table["h"]
    b, c, later = g == "b", g == "c", h == 1
    cases = {
        "g*x": {"Intercept": one, "g[b]": b, "g[c]": c, "x": x, "g[b]:x": b * x, "g[c]:x": c * x},
        "0 + g + h": {"g[a]": g == "a", "g[b]": b, "g[c]": c, "h[1]": later},
        "h:x": {"Intercept": one, "h[2]:x": ~later * x, "h[1]:x": later * x},
        "h/g": {"Intercept": one, "h[1]": later}
        | {f"h[{level}]:g[{name}]": (h == level) & (g == name) for level in (2, 1) for name in "bc"},
        "0 + log(x) + I(x > 3)": {"log(x)": np.log(x), "I(x > 3)": x > 3},
        "scale(x)": {"Intercept": one, "scale(x)": (x - x.mean()) / x.std()},
    }
    for terms, columns in cases.items():
        assert_least_squares(conditioned(f"y ~ {terms}", table), columns, table["y"])


def test_columns_that_nearly_repeat_each_other_are_not_shrunk(table):
    year = table["year"]
    centred = year - 2010
    y = table["y"] + 0.05 * centred**2
    fit = conditioned("y ~ year + I(year^2)", table.assign(y=y))
    curvature = np.polyfit(centred, y, 2)[0]
    row = fit.coefficients().loc["I(year^2)"]
    assert row["mean"] == pytest.approx(curvature, abs=0.06 * row["sd"])


def test_normal_priors_and_fixed_values_give_the_conjugate_answer(table):
    priors = {"year": gp.Prior("Normal", mu=0.05, sigma=0.005), "x": -0.2}
    row = conditioned("y ~ year + x", table, priors=priors).coefficients().loc["year"]
    year = table["year"] - table["year"].mean()
    precision = year @ year / 0.3**2 + 0.005**-2
    mean = (year @ (table["y"] + 0.2 * table["x"]) / 0.3**2 + 0.05 / 0.005**2) / precision
    assert row["mean"] == pytest.approx(mean, abs=0.06 * row["sd"])
    assert row["sd"] == pytest.approx(precision**-0.5, rel=0.04)


@pytest.mark.slow
def test_any_other_prior_is_sampled(table):
    fit = gp.fit("y ~ x", table, noise=0.8, priors={"x": gp.Prior("HalfNormal", sigma=0.1)}, seed=1, progress=False)
    x = table["x"] - table["x"].mean()
    precision = x @ x / 0.8**2 + 0.1**-2
    mean, sd = x @ table["y"] / 0.8**2 / precision, precision**-0.5
    expected = stats.truncnorm(-mean / sd, np.inf, mean, sd)
    slope, intercept = (fit.coefficients().loc[name, "mean"] for name in ("x", "Intercept"))
    assert slope == pytest.approx(expected.mean(), abs=0.1 * expected.std())
    assert intercept == pytest.approx(table["y"].mean() - expected.mean() * table["x"].mean(), abs=0.01)


def test_an_offset_has_a_coefficient_of_one_at_new_points_too(table):
    with_offset = conditioned("y ~ g + offset(2 * log(x))", table)
    by_hand = conditioned("y ~ g", table.assign(y=table["y"] - 2 * np.log(table["x"])))
    new = pd.DataFrame({"g": ["a", "c"], "x": [0.5, 40.0]})
    np.testing.assert_allclose(with_offset.predict(new)["mean"], by_hand.predict(new)["mean"] + 2 * np.log(new["x"]))


def test_aliases_are_named_and_dropped(table):
    with pytest.warns(gp.FitWarning, match=r"twice follows from x; flat follows from Intercept"):
        fit = conditioned("y ~ x + twice + flat", table.assign(twice=2 * table["x"], flat=0.1))
    assert list(fit.coefficients().index) == ["Intercept", "x"]


def test_a_level_that_was_not_seen_gets_a_wide_interval(table):
    known, new = conditioned("y ~ g", table).predict({"g": ["a", "d"]})["sd"]
    assert known < 0.1 and new > 3


def test_a_spline_with_a_knot_at_every_point_is_the_smoothing_spline():
    x = np.linspace(0, 1, 15)
    y = np.sin(6 * x) + np.random.default_rng(0).normal(0, 0.1, 15)
    spline = Spline.of(x[None], 15)
    fine = np.linspace(0, 1, 4001)
    bending = np.trapezoid((np.diff(spline.bends(fine[None])[0], 2) * 4000**2) ** 2, fine[1:-1])
    fit = conditioned("y ~ s(x, k=15)", {"x": x, "y": y}, priors={"s(x)_amplitude": 0.5})
    expected = interpolate.make_smoothing_spline(x, y, lam=0.3**2 / (0.5**2 * bending))
    np.testing.assert_allclose(fit.predict({"x": fine[::100]})["mean"], expected(fine[::100]), atol=2e-3)


@given(st.integers(0, 1000), st.integers(1, 3), st.floats(1e-3, 1e6))
def test_splines_are_centred_and_do_not_depend_on_units(seed, inputs, unit):
    points = np.random.default_rng(seed).lognormal(size=(inputs, 60))
    bends = Spline.of(points, 12).bends(points)
    np.testing.assert_allclose(bends @ np.vstack([np.ones(60), points]).T, 0, atol=1e-7)
    assert np.mean(np.sum(bends**2, axis=0)) == pytest.approx(1)
    moved = unit * (points + 100)
    np.testing.assert_allclose(Spline.of(moved, 12).bends(moved), bends, atol=1e-6)


def test_a_smooth_shares_no_constant_with_the_intercept(table):
    fit = conditioned("y ~ s(x)", table, priors={"s(x)_amplitude": 1.0})
    assert fit.components(table)["s(x)"]["mean"].mean() == pytest.approx(0, abs=1e-9)
    assert fit.coefficients().loc["Intercept", "sd"] == pytest.approx(0.3 / np.sqrt(80), rel=0.04)


@pytest.mark.parametrize("errors", [None, 0.2])
def test_the_solver_agrees_with_the_dense_one(table, errors):
    formula = "y ~ g + s(x, k=6) + s(x, by=h, k=5) + ti(x, g) + (1 + x | id) + (1 | id:g)"
    y_error = errors and errors * (1 + table["x"] / 6)
    regression = inference_of(gp.build(formula, table, y_error=y_error)).specification.regression()
    ours = AdditiveSolver(regression.covariance, regression.observations).for_any_y()
    dense = DenseSolver(regression.covariance, regression.observations, compiled=False)
    rng = np.random.default_rng(1)
    theta = regression.prior.theta(rng.normal(-0.7, 0.3, len(regression.prior)))
    for found, expected in zip(ours.evaluate(theta), dense.evaluate(theta), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-6)
    rows = np.arange(0, 80, 7)
    np.testing.assert_allclose(ours.leave_one_out(theta, rows), dense.leave_one_out(theta, rows), rtol=1e-6)

    new = table[:4].assign(id=[0, 99, 99, 98], x=[-1, 2, 3, 7])
    design = regression.covariance.design.at(regression.inputs.encode(new)[0])
    for terms in (range(len(regression.covariance.terms)), regression.covariance.components()["id"]):
        query = Query(design, terms)
        np.testing.assert_allclose(*(s.factorise(theta).marginals(query) for s in (ours, dense)), rtol=1e-6, atol=1e-9)
        covariances = [np.cov(s.factorise(theta).sample(query, rng, 20_000).T) for s in (ours, dense)]
        np.testing.assert_allclose(*covariances, atol=0.04 * covariances[1].max())
        ys = rng.normal(size=(2, 80))
        for_each = [solver.factorise(theta).marginals_for_each(query, ys) for solver in (ours, dense)]
        np.testing.assert_allclose(*for_each, rtol=1e-6, atol=1e-9)


def test_the_root_for_nuts_gives_the_covariance_and_its_derivative(table):
    model = gp.build("y ~ g + s(x, k=6) + (1 | id)", table.assign(y=table["id"]), likelihood="poisson")
    regression = inference_of(model).specification.regression()
    held = Observations(regression.observations.design, regression.observations.y, np.linspace(1, 2, 80))
    theta = regression.prior.typical
    root = AdditiveSolver(regression.covariance, held).square_root(theta)
    factor = root.products(theta)[2]
    columns = np.array([root.times(factor, unit, True) for unit in np.eye(root.size)])
    np.testing.assert_allclose(
        columns.T @ columns, regression.covariance.matrix(theta, held.design, held.design, False)
    )

    rng = np.random.default_rng(0)
    by_gram, by_projection, v, by_f = (
        rng.normal(size=(root.size,) * 2),
        *rng.normal(size=(2, root.size)),
        rng.normal(size=80),
    )
    by_gram += by_gram.T

    def total(logs):
        gram, projection, factor = root.products(theta * np.exp(logs))
        return np.vdot(gram, by_gram) + projection @ by_projection + root.times(factor, v, True) @ by_f

    expected = differences(total, np.zeros(len(theta)))
    np.testing.assert_allclose(
        root.pullback(theta, factor, by_gram, by_projection, v, by_f), expected, rtol=1e-5, atol=1e-5
    )


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ s(yaer)", {}, "Did you mean 'year'"),
        ("y ~ s(g)", {}, "holds levels"),
        ("y ~ log(id)", {}, "not a finite number .* id is 0"),
        ("y ~ x + y", {}, "both the response and a term"),
        ("y ~ x", {"mean": "linear"}, "states the mean itself"),
        ("y ~ g", {"priors": {"g[B]": 1.0}}, r"Did you mean 'g\[b\]'"),
        ("y ~ g", {"priors": {"noise": -1.0}}, "positive"),
        ("log(y) ~ x", {"transform": "sqrt"}, "transformed already"),
        (["y ~ x", "shape ~ x"], {}, "Choose from: noise"),
        ("y ~ se(x)", {"method": "additive"}, "but not 'se'"),
        ("y ~ 0", {}, "no term to estimate"),
    ],
)
def test_bad_models_are_refused(table, formula, options, message):
    with pytest.raises(gp.InputError, match=message):
        gp.build(formula, table, **options)


def test_coefficients_of_a_model_without_a_formula(table):
    fit = gp.build(table[["year", "g"]], table["y"], "constant(amplitude=1e-6)", mean="linear", mean_by="g", noise=0.3)
    g = table["g"]
    columns = {"Intercept": np.ones(80), "year": table["year"], "g[b]": g == "b", "g[c]": g == "c"}
    assert_least_squares(fit.sample(seed=1, progress=False), columns, table["y"])


def test_priors_by_name_serve_any_model(table):
    prior = gp.Prior("Gamma", alpha=2, beta=1)
    model = gp.build(table[["x", "year"]], table["y"], "se", priors={"lengthscale[x]": prior, "noise": 0.25})
    assert model.priors["lengthscale[x]"] == "Gamma(alpha=2, beta=1)" and model.priors["noise"] == "fixed at 0.25"
    assert model.priors["lengthscale[year]"].startswith("InverseGamma")
