"""Models of groups and of several outputs, from end to end."""

import numpy as np
import pandas as pd
import pytest
from helpers import pointwise
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import pyplot
from scipy import stats

import gp_ppl as gp
from gp_ppl.api.fit import posterior_of
from gp_ppl.api.model import inference_of
from gp_ppl.kernels.factors import Pairs
from gp_ppl.kernels.text import as_kernel
from gp_ppl.report import groups

QUIET = {"progress": False, "seed": 1}
MAP = {"objective": "map", "restarts": 1, **QUIET}
NAMES = ["<b>a", "$b_$", "=c", "d"]


def curves(groups=4, times=8, seed=0):
    rng = np.random.default_rng(seed)
    g, t = np.divmod(np.arange(groups * times), times)
    X = pd.DataFrame({"t": t + rng.uniform(size=len(t)), "g": np.array([*NAMES, *map("g{}".format, range(groups))])[g]})
    return X, np.sin(X["t"]) + rng.standard_normal(groups)[g] + 0.1 * rng.standard_normal(len(t))


def outputs(rows=25, seed=0):
    rng = np.random.default_rng(seed)
    t = np.linspace(0, 6, rows)
    Y = pd.DataFrame(np.outer(np.sin(2 * t), [1, -1]) + 0.1 * rng.standard_normal((rows, 2)), columns=NAMES[:2])
    return pd.DataFrame({"t": t}), Y.mask(np.outer(t > 4, [False, True]))


def test_sleepstudy_gives_the_figures_of_lme4(reference_data):
    data = reference_data("sleepstudy.csv")
    kernel = "linear(by=Subject, correlated, center=0)"
    fit = gp.build(data[["Days", "Subject"]], data["Reaction"], kernel, mean="linear").optimize(restarts=1, **QUIET)
    np.testing.assert_allclose(fit.summary()["estimate"][:3], [24.741, 5.922, 25.592], rtol=0.002)
    np.testing.assert_allclose(fit.predict({"Days": [0, 1]}, population=True)["mean"], [251.405, 261.872], rtol=1e-4)


def test_a_new_level_adds_its_own_variance_to_the_population_curve():
    X, y = curves()
    fit = gp.fit(X, y, "se(lengthscale=1, amplitude=1) + se(lengthscale=3, amplitude=0.7, by=g)", noise=0.1, **QUIET)
    shared, new = fit.predict({"t": [2.0]}, population=True), fit.predict({"t": [2.0], "g": ["new"]})
    np.testing.assert_allclose([new["mean"], new["sd"] ** 2], [shared["mean"], shared["sd"] ** 2 + 0.49])
    draws = fit.draw({"t": [2.0] * 3, "g": ["new", "new", "other"]}, 4000, seed=0)
    np.testing.assert_allclose(draws[:, 0], draws[:, 1], atol=1e-6)
    assert np.var(draws[:, 0] - draws[:, 2]) == pytest.approx(2 * 0.49, rel=0.08)
    assert fit.draw({"t": [2.0]}, 4000, population="g", seed=0).std() == pytest.approx(shared["sd"][0], rel=0.05)
    with pytest.raises(gp.InputError, match="new name"):
        fit.predict({"t": [2.0]}, noise=True, population=True)


def test_fixed_effects_are_those_of_least_squares_and_do_not_widen_the_priors():
    X, y = curves()
    y = y + 1000.0 * (X["g"] == "d")
    X["g"] = pd.Categorical(X["g"], NAMES)
    fit = gp.fit(X, y, gp.Constant(1e-6), mean="linear", mean_by="g", noise=0.5, **QUIET)
    design = np.c_[np.ones(len(X)), X["t"] - X["t"].mean(), pd.get_dummies(X["g"], drop_first=True)].astype(float)
    weights = fit.weights().drop("constant")
    assert list(weights.index) == ["mean[0]", "mean[1]", *(f"mean[g={name}]" for name in NAMES[1:])]
    np.testing.assert_allclose(weights["mean"], np.linalg.lstsq(design, y)[0], atol=1e-3)
    np.testing.assert_allclose(weights["sd"], 0.5 * np.sqrt(np.diag(np.linalg.inv(design.T @ design))), rtol=1e-3)
    with pytest.warns(gp.FitWarning, match="nothing of its fixed effect"):
        assert fit.predict({"t": [1], "g": ["new"]})["sd"][0] > 500
    assert gp.build(X, y, mean_by="g").priors["amplitude"] == gp.build(*curves(), mean_by="g").priors["amplitude"]


def _matrix_of(kernel, levels):
    X = {"g": np.repeat(np.arange(levels), 2)}
    regression = inference_of(gp.build(X, np.arange(2.0 * levels), kernel)).specification.regression()
    return regression, regression.covariance.terms[0].factors[0].matrix


def test_every_correlation_matrix_is_equally_likely_beforehand():
    regression, matrix = _matrix_of("coregion(columns=g)", 4)
    draws = matrix.correlations(regression.prior.draw(np.random.default_rng(0), 4000))
    for i, j in zip(*np.triu_indices(4, 1), strict=True):
        assert stats.kstest(draws[:, i, j], stats.beta(2, 2, loc=-1, scale=2).cdf).pvalue > 1e-3


@given(st.integers(2, 6), st.sampled_from([None, 1, 2]), st.integers(0, 1000))
def test_correlations_are_always_valid(levels, rank, seed):
    regression, matrix = _matrix_of(gp.Coregion("g", rank), levels)
    for correlations in matrix.correlations(regression.prior.draw(np.random.default_rng(seed), 5)):
        assert np.linalg.eigvalsh(correlations).min() > -1e-12 and np.allclose(np.diag(correlations), 1)


def test_given_correlations_and_a_new_level():
    fixed = gp.Coregion("g", sd=[1, 2, 3], correlation=[0.5, -0.2, 0.1])
    regression, _ = _matrix_of(fixed, 3)
    design = regression.covariance.design.at(regression.inputs.encode({"g": [0, 1, 2, 7, 8]})[0])
    theta = np.nan_to_num(regression.covariance.hyperparameters.fixed_theta())
    expected = np.diag([1, 4, 9, 14 / 3, 14 / 3])
    expected[[0, 1, 0, 2, 1, 2], [1, 0, 2, 0, 2, 1]] = np.repeat([1.0, -0.6, 0.6], 2)
    np.testing.assert_allclose(
        regression.covariance.only([0]).values(theta, Pairs(design, design)), expected, atol=1e-12
    )


def test_separate_hyperparameters_multiply_the_shared_ones():
    X, y = curves(groups=2)
    model = gp.build(X, y, "se(by=g, separate)", mean=0, noise=0.3)
    values = {"lengthscale": 2, "amplitude": 1.5, "lengthscale_spread": 0.5, "amplitude_spread": 0.2}
    found = model.log_marginal_likelihood(**values, lengthscale_score=[1, -1, 9], amplitude_score=[0, 2, 9])
    expected = 0.0
    for name, lengthscale, amplitude in zip(
        sorted(NAMES[:2]), 2 * np.exp([0.5, -0.5]), 1.5 * np.exp([0, 0.4]), strict=True
    ):
        own = X["g"] == name
        alone = gp.build(X["t"][own], y[own], gp.SquaredExponential(lengthscale, amplitude), mean=0, noise=0.3)
        expected += alone.log_marginal_likelihood()
    assert found == pytest.approx(expected)


@pytest.fixture(scope="module")
def two():
    return gp.build(*outputs()).optimize(**MAP)


def test_one_output_fills_the_gap_in_another(two):
    X, Y = outputs()
    predicted = two.predict(X).loc[NAMES[1]]
    assert np.abs(predicted["mean"] + np.sin(2 * X["t"])).max() < 0.3
    assert two.summary().loc[f"coregion_correlation[{NAMES[0]}, {NAMES[1]}]", "estimate"] < -0.9
    assert two.draw(X, 3).shape == (3, 2, len(X))
    np.testing.assert_allclose(two.predict(X.assign(output=NAMES[1])), predicted)
    scores, noisy = two.log_density(X, Y), two.predict(X, noise=True)
    seen = noisy.loc[scores.index]
    np.testing.assert_allclose(scores, stats.norm.logpdf(Y.T.stack().dropna(), seen["mean"], seen["sd"]))


def test_the_units_of_each_output_do_not_matter(two):
    X, Y = outputs()
    scaled = gp.build(X, Y * [1e6, 1e-3] + [5e7, 0]).optimize(**MAP).predict(X, noise=True)
    expected = two.predict(X, noise=True)
    for name, unit in zip(Y, [1e6, 1e-3], strict=True):
        np.testing.assert_allclose(scaled.loc[name, "sd"] / unit, expected.loc[name, "sd"], rtol=0.02)


def test_each_term_gets_its_own_correlations_unless_it_says_otherwise():
    assert str(gp.build(*outputs(), "se + linear + se(by=output)").kernel) == (
        "se * coregion(columns=output) + linear * coregion(columns=output) + se(by=output)"
    )


@pytest.mark.parametrize(
    "text",
    [
        "categorical(columns=[a, b])",
        'coregion(rank=2, sd=[1, 2], correlation=-0.5, columns="a b")',
        "linear(correlated=True, amplitude=[1, 2], by=g)",
        "se(by=g, separate=[lengthscale, amplitude])",
    ],
)
def test_text_forms_read_back(text):
    assert str(as_kernel(text)) == text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kernel": "se(columns=g)"}, "needs numbers"),
        ({"kernel": "se(by=gg)"}, "Did you mean 'g'"),
        ({"kernel": "se(separate)"}, "one column in by"),
        ({"kernel": "se(by=g, separate=lenghtscale)"}, "Did you mean 'lengthscale'"),
        ({"kernel": "linear(correlated)"}, "needs the levels"),
        ({"kernel": "coregion(correlation=-0.9)"}, "cannot all hold"),
        ({"kernel": "coregion(sd=[1, 2])"}, "one for each of"),
        ({"mean": 0, "mean_by": "g"}, "estimated mean"),
        ({"y": pd.DataFrame({"a": np.arange(32.0), "b": np.nan})}, "'b' of y has no value"),
        ({"y": pd.DataFrame({"a": np.arange(32.0), "b": 1.0})}, "'b' of y is constant"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_mistakes_are_explained(options, message):
    X, y = curves()
    with pytest.raises(gp.InputError, match=message):
        gp.build(**({"X": X, "y": y} | options))


def test_describe_says_which_inputs_matter():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.uniform(size=(80, 3)), columns=["wave", "line", "idle"])
    fit = gp.fit(X, np.sin(6 * X["wave"]) + X["line"], gp.Matern52([0.5, 20, 20], 3), noise=0.01, **QUIET)
    sentence = fit.describe()["matern52"]
    assert "variation: wave (8" in sentence and "line (1" in sentence and "hardly depends on idle" in sentence


@pytest.mark.slow
@pytest.mark.parametrize("case", ["default", "grouped", "kronecker"])
def test_fits_are_saved_and_plotted(case, tmp_path):
    X, y = outputs() if case == "kronecker" else curves()
    options = {"default": {"noise_by": "g"}, "grouped": {"method": case, "mean_by": "g"}, "kronecker": {"method": case}}
    fit = gp.build(X, np.exp(y), transform="log", **options[case]).optimize(**MAP)
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(gp.load(tmp_path / "fit.nc").predict(X, noise=True), fit.predict(X, noise=True))
    figure = fit.plot()
    figure.canvas.draw()
    assert len(figure.axes) == (2 if case == "kronecker" else 4)
    if case == "kronecker":
        assert groups.correlations(posterior_of(fit)).axes[0].get_xticklabels()[1].get_text() == NAMES[1]
    pyplot.close("all")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gp_ppl.FitWarning")  # the runs are short
@pytest.mark.parametrize("data", [curves, outputs])
def test_reports_keep_names_as_text(data, tmp_path):
    fit = gp.fit(*data(), draws=100, tune=100, chains=1, **QUIET)
    fit.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<b>a" not in page and ("Dashed: what is shared" if data is curves else "Correlations: posterior") in page
    assert np.isfinite(pointwise(fit.loo())).all()


@pytest.mark.slow
def test_auto_interpolates_the_shared_curve_and_agrees_with_the_exact_gp():
    X, y = curves(groups=90)
    fit = gp.build(X, y, "se + se(by=g)").optimize(**MAP)
    assert fit.approximation.method == "grouped" and fit.approximation.ok and fit.approximation.size < 100
    values = fit.summary()["estimate"]
    kernel = gp.SquaredExponential(values["se_lengthscale"], values["se_amplitude"]) + gp.SquaredExponential(
        values["se_2_lengthscale"], values["se_2_amplitude"], by="g"
    )
    exact, new = (
        gp.fit(X, y, kernel, noise=values["noise"], method="exact", **QUIET),
        X[::40].assign(t=np.linspace(0, 9, 18)),
    )
    expected = exact.predict(new)
    assert (np.abs(fit.predict(new) - expected).max(axis=1) < 0.1 * expected["sd"]).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gp_ppl.FitWarning")  # the folds' runs are short
def test_new_groups_are_harder_to_predict_than_new_rows():
    X, y = curves(groups=6)
    model = gp.build(X, y, "se(lengthscale=1.5, amplitude=1) + categorical", noise=0.1)
    by_group, by_row = (model.cross_validate(folds, **QUIET).elpd for folds in (gp.KFold(2, groups="g"), gp.KFold(2)))
    assert by_group < by_row - 30
