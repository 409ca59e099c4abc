"""Posterior functions, and what is built on them, against the dense formulas."""

import numpy as np
import pandas as pd
import pytest
from helpers import condition, kernel_matrix, regression_of, some_theta, wiggly
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import gp_ppl as gp
from gp_ppl import limits
from gp_ppl.kernels.paths import PriorPaths, hashed_normals
from gp_ppl.posterior import averages, interpolation
from gp_ppl.posterior.bands import simultaneous_band

NOISE = 0.3
MATERN = "matern32(lengthscale=1.5, amplitude=1)"


def fixed_fit(X, y, kernel, method="exact", **options):
    return gp.fit(X, y, kernel, noise=NOISE, mean=0, method=method, seed=1, progress=False, **options)


def dense_posterior(kernel, X, y, new):
    covariance = kernel_matrix(kernel, X) + NOISE**2 * np.eye(len(y))
    both = pd.concat([X, new]) if isinstance(X, pd.DataFrame) else np.vstack([X, new])
    prior = kernel_matrix(kernel, X, both)[:, len(y) :]
    regression = regression_of(X, y, kernel, noise=1)
    design = regression.covariance.design.at(regression.inputs.encode(new)[0])
    return condition(covariance, prior, regression.covariance.matrix(some_theta(regression), design, design), y)


def assert_draws_match(values, mean, covariance, tolerance=0.12):
    sd = np.sqrt(np.diag(covariance))
    np.testing.assert_allclose((values.mean(axis=0) - mean) / sd, 0, atol=tolerance)
    np.testing.assert_allclose((np.cov(values.T) - covariance) / np.outer(sd, sd), 0, atol=2 * tolerance)


def assert_row_matches(row, mean, variance):
    """2,000 draws give a mean to 0.022 sd, and an sd to 1.6%."""
    assert row["mean"] == pytest.approx(mean, abs=0.1 * np.sqrt(variance))
    assert row["sd"] == pytest.approx(np.sqrt(variance), rel=0.08)


def grouped_data(rows=60):
    X, y = wiggly(rows, 2)
    table = pd.DataFrame({"t": X[:, 0], "z": X[:, 1], "g": np.resize(["a", "b", "c"], rows)})
    return table, y + (table["g"] == "b").to_numpy()


GROUPED = (
    "matern52(lengthscale=2, amplitude=1, columns=[t, z]) + categorical(columns=g, amplitude=0.7)"
    " + se(lengthscale=1, amplitude=0.4, columns=t, by=g)"
)


@pytest.fixture(scope="module")
def grouped():
    return fixed_fit(*grouped_data(), GROUPED)


@pytest.mark.parametrize(
    "kernel",
    [
        "se(lengthscale=[1, 2], amplitude=1.3)",
        "matern12(lengthscale=2, amplitude=1)",
        "matern52(lengthscale=2, amplitude=1) * periodic(period=2, lengthscale=1, columns=0)",
        "rq(lengthscale=1, alpha=0.7, amplitude=1)",
        "linear(amplitude=0.3) * matern32(lengthscale=3) + constant(amplitude=0.5)",
        "brownian(amplitude=1, columns=0) + constant(amplitude=0.1)",
    ],
)
def test_prior_paths_have_the_kernels_covariance(kernel):
    X, y = wiggly(12, 2)
    regression = regression_of(X, y, kernel, noise=1)
    covariance, design, theta = regression.covariance, regression.observations.design, some_theta(regression)
    rng = np.random.default_rng(0)
    paths = (PriorPaths(covariance, theta, 200, 256, design, rng) for _ in range(60))
    values = np.vstack([each(design, range(len(covariance.terms))) for each in paths])
    assert_draws_match(values, 0.0, covariance.matrix(theta, design, design), 0.04)


def test_hashed_normals_are_normal_and_depend_only_on_the_point():
    values = hashed_normals(np.arange(500.0)[None], 7, 20)
    assert stats.kstest(values.ravel(), "norm").pvalue > 0.01
    assert np.abs(np.corrcoef(values) - np.eye(20)).max() < 0.2
    np.testing.assert_array_equal(hashed_normals(np.array([[3.0, -0.0]]), 7, 20), values[:, [3, 0]])


@pytest.mark.parametrize("method", ["exact", "statespace", "toeplitz", "hsgp", "vecchia", "vfe"])
def test_every_solver_gives_the_dense_functions_contrast_and_total(method):
    X = np.linspace(0, 6, 50)[:, None]
    y = np.sin(1.5 * X[:, 0]) + np.random.default_rng(0).normal(0, NOISE, 50)
    kernel = "matern52(lengthscale=1.5, amplitude=1)"
    fit = fixed_fit(X, y, kernel, method)
    new = np.linspace(-1, 8, 450)[:, None]
    mean, covariance = dense_posterior(kernel, X, y, new)
    assert_draws_match(fit.functions(3000, seed=1)(new[::30]), mean[::30], covariance[::30, ::30])
    assert_row_matches(fit.total(new).iloc[0], mean.sum(), covariance.sum())
    signs = np.array([-1, 1])
    pair = np.ix_([100, 200], [100, 200])
    row = fit.contrast(0, new[[100, 200], 0]).iloc[0]
    assert_row_matches(row, signs @ mean[[100, 200]], signs @ covariance[pair] @ signs)


SHARED = "se(lengthscale=1.5, amplitude=1, columns=t)"
STRUCTURED = {
    "grouped": f"{SHARED} + matern32(lengthscale=1, amplitude=0.4, columns=t, by=g)",
    "kronecker": f"{SHARED} * categorical(columns=g, amplitude=1)",
    "additive": "linear(amplitude=0.5, columns=t) + categorical(columns=g, amplitude=0.7)",
}


@pytest.mark.parametrize("method", STRUCTURED)
def test_solvers_for_levels_give_the_dense_functions_contrast_and_total(method):
    X = pd.DataFrame({"t": np.repeat(np.linspace(0, 6, 15), 4), "g": np.resize(list("abcd"), 60)})
    y = np.sin(X["t"].to_numpy()) + (X["g"] == "b").to_numpy() + np.random.default_rng(0).normal(0, NOISE, 60)
    fit = fixed_fit(X, y, STRUCTURED[method], method)
    new = pd.DataFrame({"t": np.repeat([0.3, 2.0, 7.0], 2), "g": np.resize(["a", "b"], 6)})
    mean, covariance = dense_posterior(STRUCTURED[method], X, y, new)
    assert_draws_match(fit.functions(3000, seed=1)(new), mean, covariance)
    assert_row_matches(fit.total(new).iloc[0], mean.sum(), covariance.sum())
    signs = np.array([0, 0, -1, 1, 0, 0])
    row = fit.contrast("g", ("a", "b"), at={"t": 2.0}).iloc[0]
    assert_row_matches(row, signs @ mean, signs @ covariance @ signs)


def test_functions_are_the_same_at_every_call_and_for_a_new_level(grouped):
    X, y = grouped_data()
    new = pd.DataFrame({"t": [1.0, 1.2, 1.0, 9.0, 1.0], "z": 2.0, "g": ["a", "x", "y", "b", "x"]})
    f = grouped.functions(3000, seed=1)
    values = f(new)
    assert f.error < 0.1 and len(f) == 3000
    assert_draws_match(values, *dense_posterior(GROUPED, X, y, new))
    np.testing.assert_allclose(np.hstack([f(new[i : i + 1]) for i in range(5)]), values, atol=1e-9)
    np.testing.assert_array_equal(grouped.functions(3000, seed=1)(new), values)


def test_functions_of_the_population_need_no_levels(grouped):
    new = grouped_data()[0][["t", "z"]][:6]
    values = grouped.functions(3000, seed=1, population=True)(new)
    predicted = grouped.predict(new, population=True)
    np.testing.assert_allclose((values.mean(axis=0) - predicted["mean"]) / predicted["sd"], 0, atol=0.1)
    np.testing.assert_allclose(values.std(axis=0), predicted["sd"], rtol=0.08)


def test_too_few_nodes_are_flagged_and_totals_then_go_to_the_solver(monkeypatch):
    monkeypatch.setattr(limits, "PATH_NODES", 256)
    X, y = wiggly(700)
    kernel = "matern12(lengthscale=0.05, amplitude=1)"
    fit = fixed_fit(X, y, kernel)
    with pytest.warns(gp.FitWarning, match="These functions are off by"):
        assert fit.functions(10, seed=1).error > 0.3
    mean, covariance = dense_posterior(kernel, X, y, X[:450])
    assert_row_matches(fit.total(X[:450]).iloc[0], mean.sum(), covariance.sum())


def test_draw_takes_any_number_of_points():
    X, y = wiggly(30)
    new = np.linspace(0, 7, limits.JOINT_POINTS + 1)[:, None]
    values = fixed_fit(X, y, MATERN).draw(new, 2000, seed=1)
    assert_draws_match(values[:, ::500], *dense_posterior(MATERN, X, y, new[::500]))


def test_effects_and_contrasts_are_the_dense_averages(grouped):
    X, y = grouped_data()
    new = pd.concat([X.assign(g=g, t=t) for g in "ac" for t in (1.0, 4.0)])
    mean, covariance = dense_posterior(GROUPED, X, y, new)
    averaging = np.kron(np.eye(4), np.full(len(X), 1 / len(X)))
    mean, covariance = averaging @ mean, averaging @ covariance @ averaging.T
    table = grouped.effect("t", {"t": [1, 4], "g": ["a", "c"]}, by="g")
    assert table.index.tolist() == [("a", 1), ("a", 4), ("c", 1), ("c", 4)]
    for i in range(4):
        assert_row_matches(table.iloc[i], mean[i], covariance[i, i])
    table = grouped.contrast("g", ("a", "c"), by="t", at=[1, 4])
    for (_, row), signs in zip(table.iterrows(), np.array([[-1, 0, 1, 0], [0, -1, 0, 1]]), strict=True):
        variance = signs @ covariance @ signs
        assert_row_matches(row, signs @ mean, variance)
        assert row["probability"] == pytest.approx(stats.norm.cdf(signs @ mean / np.sqrt(variance)), abs=0.04)
    pd.testing.assert_frame_equal(table, grouped.contrast("g", ("a", "c"), by="t", at=[1, 4]))


def test_a_new_level_adds_its_prior_variance_to_the_population(grouped):
    shared = grouped.effect("t", [2.0], population=True).iloc[0]
    assert_row_matches(grouped.effect("t", {"t": 2.0, "g": None}).iloc[0], shared["mean"], shared["sd"] ** 2 + 0.65)


@pytest.mark.parametrize(
    "kernel", [MATERN, "se(lengthscale=1, amplitude=1, columns=0) + linear(amplitude=1, columns=1)"]
)
def test_a_sample_of_rows_gives_the_average_over_all(kernel, monkeypatch):
    fit = fixed_fit(*wiggly(300, 2), kernel)
    whole = fit.effect(0, [1, 3, 5])
    monkeypatch.setattr(averages, "_ALL_POINTS", 100)
    monkeypatch.setattr(averages, "_FEWEST_ROWS", 32)
    sampled = fit.effect(0, [1, 3, 5])
    np.testing.assert_allclose((sampled["mean"] - whole["mean"]) / whole["sd"], 0, atol=0.25)
    np.testing.assert_allclose(sampled["sd"], whole["sd"], rtol=0.1)


def test_totals_take_weights_and_groups_by_name_or_by_label(grouped):
    X, y = grouped_data()
    new = X.assign(area=np.linspace(1, 2, len(X)))
    mean, covariance = dense_posterior(GROUPED, X, y, X)
    table = grouped.total(new, "area", by="g")
    for level, row in table.iterrows():
        weights = (new["area"] * (new["g"] == level)).to_numpy()
        assert_row_matches(row, weights @ mean, weights @ covariance @ weights)
    pd.testing.assert_frame_equal(grouped.total(new, new["area"][::-1], by=new["g"][::-1]), table)


def test_a_total_under_a_transform_is_of_the_mean_and_not_the_median():
    X, y = wiggly(30)
    mean, covariance = dense_posterior(MATERN, X, y, X[:5])
    row = fixed_fit(X, np.exp(y), MATERN, transform="log").total(X[:5], draws=20_000).iloc[0]
    assert row["mean"] == pytest.approx(np.exp(mean + (np.diag(covariance) + NOISE**2) / 2).sum(), rel=0.005)


def test_centred_terms_are_the_dense_ones():
    X, y = wiggly(40, 2)
    curve = "se(lengthscale=1, amplitude=1, columns=0)"
    kernel = f"{curve} + linear(amplitude=1, columns=[0, 1])"
    tables = fixed_fit(X, y, kernel).terms()
    assert list(tables) == ["se", "linear: x0", "linear: x1"]
    new = np.vstack([np.column_stack([tables["se"].index, np.zeros(len(tables["se"]))]), X])
    covariance = kernel_matrix(kernel, X) + NOISE**2 * np.eye(len(y))
    mean, covariance = condition(covariance, kernel_matrix(curve, X, new), kernel_matrix(curve, new), y)
    for i in (0, 20, 45):
        weights = np.concatenate([np.arange(len(new) - len(X)) == i, np.full(len(X), -1 / len(X))])
        assert_row_matches(tables["se"].iloc[i], weights @ mean, weights @ covariance @ weights)


@pytest.mark.slow
def test_a_simultaneous_band_holds_the_whole_true_curve():
    X, _ = wiggly(25)
    grid = np.linspace(0, 6, 60)[:, None]
    band = fixed_fit(X, np.sin(X[:, 0]), MATERN).predict(grid, simultaneous=True)
    # With fixed hyperparameters the band's shape is the same for any y, so one band serves all simulations.
    prior = kernel_matrix(MATERN, np.vstack([X, grid]))
    rng = np.random.default_rng(0)
    truths = rng.multivariate_normal(np.zeros(85), prior, 4000, method="eigh").T
    ys = truths[:25] + rng.normal(0, NOISE, (25, 4000))
    errors = truths[25:].T - ys.T @ np.linalg.solve(prior[:25, :25] + NOISE**2 * np.eye(25), prior[:25, 25:])
    lower, upper = (band[["lower", "upper"]].to_numpy() - band[["mean"]].to_numpy()).T
    assert 0.93 < np.mean(((errors >= lower) & (errors <= upper)).all(axis=1)) < 0.97


@given(st.integers(1, 30), st.floats(0.5, 0.99), st.integers(0, 100))
def test_a_band_holds_its_share_of_skewed_curves(points, prob, seed):
    values = np.exp(np.random.default_rng(seed).normal(0, 0.5, (1000, points)).cumsum(axis=1))
    lower, upper = simultaneous_band(values, prob)
    assert np.mean(((values >= lower) & (values <= upper)).all(axis=1)) == pytest.approx(prob, abs=0.005)
    assert (lower > 0).all()


def test_shares_of_a_known_function():
    X = np.random.default_rng(0).uniform(-1, 1, (60, 3))
    y = X[:, 0] + 2 * X[:, 0] * X[:, 1]
    fit = gp.fit(X, y, "se(lengthscale=3, amplitude=5, columns=[0, 1])", noise=0.01, mean=0, seed=1, progress=False)
    table = fit.importance(dict.fromkeys(range(3), (-1, 1)))
    # The two parts have variances 1/3 and 4/9.
    np.testing.assert_allclose(table[["first_order", "total"]], [[3 / 7, 1], [0, 4 / 7], [0, 0]], atol=0.02)
    assert (table["total_lower"] <= table["total"]).all() and (table["total"] <= table["total_upper"]).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gp_ppl.FitWarning")
def test_many_points_on_a_line_are_interpolated_closely(monkeypatch):
    X, y = wiggly(30)
    fit = gp.fit(X, y, "matern12", draws=20, chains=1, seed=1, progress=False)
    new = np.random.default_rng(0).uniform(-1, 7, 8_000)
    quick = fit.predict(new)
    monkeypatch.setattr(interpolation, "_FEWEST_POINTS", np.inf)
    exact = fit.predict(new)
    assert 0 < (quick - exact).abs().div(exact["sd"], axis=0).max(axis=None) < 0.005


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.effect("tt"), "Did you mean 't'"),
        (lambda fit: fit.effect("g", population=True), "No term of this prediction uses 'g'"),
        (lambda fit: fit.effect("t", by="t"), "names 't' again"),
        (lambda fit: fit.effect("t", []), "one value of 't'|no rows|empty"),
        (lambda fit: fit.effect("t", scale="mean"), "Unknown scale"),
        (lambda fit: fit.effect("t", parameter="noise"), "No parameter"),
        (lambda fit: fit.contrast("g", ("a", "B")), "Did you mean 'b'.*give None"),
        (lambda fit: fit.contrast("g"), "more or fewer than two"),
        (lambda fit: fit.contrast("t", (1, 1)), "two different"),
        (lambda fit: fit.contrast("t", (1, 2), at={"t": 1}), "Leave it out"),
        (lambda fit: fit.contrast("t", (1, 3), ratio=True), "above zero"),
        (lambda fit: fit.total(grouped_data()[0], "area"), "only the columns"),
        (lambda fit: fit.total(grouped_data()[0], by=[1, 2]), "a label for each"),
        (lambda fit: fit.importance({"t": (1, 2, 3)}), "lower and its upper"),
        (lambda fit: fit.predict(grouped_data()[0], noise=True, simultaneous=True), "function itself"),
    ],
)
def test_bad_questions_get_a_remedy(grouped, call, message):
    with pytest.raises(gp.InputError, match=message):
        call(grouped)


def test_what_the_data_cannot_say_gets_a_warning(grouped):
    with pytest.warns(gp.FitWarning, match="well outside the data"):
        grouped.contrast("t", (1, 20))
    X, y = wiggly(20)
    fit = fixed_fit(np.hstack([X, 2 * X + 1]), y, "linear(amplitude=1)")
    with pytest.warns(gp.FitWarning, match="'x0' follows from 'x1'"):
        fit.contrast(0, (1, 2))


@pytest.mark.parametrize("by_level", ["categorical(columns=g, amplitude=1)", "linear(columns=t, by=g, amplitude=0.5)"])
def test_a_ratio_is_that_of_the_averages_of_joint_draws(by_level):
    X, y = grouped_data()
    kernel = f"se(lengthscale=2, amplitude=1, columns=[t, z]) + {by_level}"
    fit = fixed_fit(X, np.exp(y), kernel, transform="log")
    values = fit.draw(pd.concat([X.assign(g="a"), X.assign(g="b")]), 20_000, seed=1).reshape(-1, 2, len(X)).mean(axis=2)
    ratios = values[:, 1] / values[:, 0]
    assert_row_matches(fit.contrast("g", ("a", "b"), ratio=True).iloc[0], ratios.mean(), ratios.var())
