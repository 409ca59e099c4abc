"""Likelihoods that need point masses, further GPs or several row data are each one class, and then work everywhere."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot
from scipy import integrate, special, stats

import gp_ppl as gp
from gp_ppl.extending import LikelihoodFamily

OWN = Path(__file__).parent / "own"
OwnTweedie = runpy.run_path(str(OWN / "tweedie.py"))["OwnTweedie"]
ShapedGamma = runpy.run_path(str(OWN / "shaped_gamma.py"))["ShapedGamma"]
QUIET = {"seed": 1, "progress": False}
X = np.linspace(0, 6, 150)


def reloaded(fit, folder):
    fit.save(folder / "fit.nc")
    return gp.load(folder / "fit.nc")


@pytest.fixture(scope="module")
def amounts():
    return OwnTweedie().simulate([np.sin(X) - 0.3], (1.5, 1.0), np.random.default_rng(0))


@pytest.fixture(scope="module")
def tweedie(amounts):
    return gp.fit(X, amounts, "se", likelihood="own_tweedie", **QUIET)


def test_the_tweedie_has_a_mass_and_a_density_that_add_up_to_one():
    def density(y):
        return np.exp(OwnTweedie().log_density(np.array(y), [0.4], (1.5, 1.3), 1.0))

    assert density(0.0) + integrate.quad(density, 1e-12, 60)[0] == pytest.approx(1, abs=1e-6)
    assert density(0.0) + integrate.quad(density, 1e-12, 2)[0] == pytest.approx(
        OwnTweedie().cdf(2, [0.4], (1.5, 1.3), 1)
    )


@pytest.mark.slow
def test_a_point_mass_is_predicted_scored_and_checked_as_one(tweedie, amounts, tmp_path):
    assert np.mean(amounts == 0) > 0.25 and tweedie.diagnose().ok
    summary = tweedie.summary()
    assert (np.abs(summary["mean"][-2:] - [1.5, 1.0]) < 3 * summary["sd"][-2:]).all()
    predicted = tweedie.predict([1.5, 4.7], noise=True, prob=0.4)
    # The true chances of a zero are 0.15 and 0.5, and the lower end is at 0.3.
    assert predicted["lower"][0] > 0 == predicted["lower"][1]
    simulated = tweedie.predict([4.7], scale="response")["mean"][0]
    assert predicted["mean"][1] == pytest.approx(simulated, rel=0.01)
    chance_of_zero = np.exp(tweedie.log_density([4.7], [0.0])[0])
    assert chance_of_zero == pytest.approx(np.exp(-np.exp(-1.3 / 2) * 2 / 1.5), abs=0.1)
    # Without the mass spread over its range, every zero would have a large value.
    assert tweedie.check().ok and stats.kstest(tweedie.check().pit, "uniform").pvalue > 0.05
    assert reloaded(tweedie, tmp_path).predict([1.5], noise=True).equals(tweedie.predict([1.5], noise=True))


@pytest.mark.slow
def test_a_point_mass_is_compared_only_with_its_like(amounts):
    with pytest.raises(gp.InputError, match="at y = 0 one gives a probability and the other a density"):
        gp.compare(X, amounts, {"tweedie": {"likelihood": "own_tweedie"}, "normal": {}}, **QUIET)
    comparison = gp.compare(X, amounts, ["se", "constant"], likelihood="own_tweedie", **QUIET)
    assert comparison.table.index[0] == "se" and comparison.predict([4.7], noise=True)["lower"][0] == 0


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gp_ppl.FitWarning")  # the runs are short
def test_a_further_gp_is_predicted_by_its_parameters_name(tmp_path):
    shape = np.exp(2.5 + 1.8 * np.cos(X))
    y = np.random.default_rng(0).gamma(shape, np.exp(np.sin(X)) / shape)
    models = {"varying": {"kernel": "se", "likelihood": ShapedGamma()}, "one": {"kernel": "se", "likelihood": "gamma"}}
    comparison = gp.compare(X, y, models, draws=250, chains=2, target_accept=0.9, **QUIET)
    assert comparison.table.loc["one", "elpd_diff"] > 3 * comparison.table.loc["one", "dse"]
    fit, new = comparison.best, X[[10, 75, 140]]
    assert {"shape_lengthscale", "log_shape"} <= set(fit.idata["posterior"].data_vars)

    predicted = fit.predict(new, parameter="shape", prob=0.99)
    assert predicted["lower"].lt(shape[[10, 75, 140]]).all() and predicted["upper"].gt(shape[[10, 75, 140]]).all()
    at_rows = np.exp(fit.idata["posterior"]["log_shape"][..., [10, 75, 140]]).mean(["chain", "draw"])
    np.testing.assert_allclose(predicted["mean"], at_rows, rtol=0.02)
    np.testing.assert_allclose(fit.draw(new, 2000, seed=1, parameter="shape").mean(axis=0), at_rows, rtol=0.05)
    assert not [problem for problem in fit.check().problems if "leave-one-out" in problem]
    assert reloaded(fit, tmp_path).predict(new, parameter="shape", prob=0.99).equals(predicted)
    assert gp.plots.curve(fit, scale="shape").axes[0].get_ylabel() == "shape"
    fit.report(tmp_path / "fit.html")
    assert "How the shape changes" in (tmp_path / "fit.html").read_text(encoding="utf-8")
    pyplot.close("all")
    with pytest.raises(gp.InputError, match="shape"):
        fit.predict(new, parameter="shap")


class CappedCounts(LikelihoodFamily):
    """Poisson counts over an exposure, of which some are known only to be at least y."""

    keyword, link, discrete = "capped_counts", "log", True
    row_data = {"hours": 1.0, "censored": 0.0}

    def working(self, y, per_row):
        return [np.log((y + 0.5) / per_row["hours"])]

    def log_density(self, y, f, parameters, per_row):
        mean = per_row["hours"] * np.exp(np.minimum(f[0], 300))
        at_least = np.log(special.gammainc(np.maximum(y, 1), mean) + 1e-300)
        return np.where(per_row["censored"] == 1, at_least, stats.poisson.logpmf(y, mean))

    def information(self, y, f, parameters, per_row):
        return [per_row["hours"] * np.exp(f[0])]

    def in_scipy(self, f, parameters, per_row):
        return "poisson", (per_row["hours"] * np.exp(f[0]),)

    def in_pymc(self, pm, f, parameters, per_row, y):
        raise NotImplementedError


def test_several_row_data_go_together_and_match_quadrature(tmp_path):
    rng = np.random.default_rng(0)
    hours = rng.uniform(1, 6, 60)
    counts = rng.poisson(2 * hours)
    y, sides = np.minimum(counts, 7), (counts >= 7) * 1
    options = {"likelihood": "capped_counts", "mean": 0, "censored": sides, "row_data": {"hours": hours}}
    fit = reloaded(gp.fit(X[:60], y, "constant(amplitude=1)", **options, **QUIET), tmp_path)

    level = np.linspace(0, 1.5, 2001)
    means = np.exp(level)[:, None] * hours
    terms = np.where(sides, stats.poisson.logsf(6, means), stats.poisson.logpmf(y, means))
    weights = special.softmax(terms.sum(axis=1) + stats.norm.logpdf(level))
    assert fit.predict([1.0])["mean"][0] == pytest.approx(weights @ level, abs=0.003)
    assert fit.predict([1.0], noise=True, hours=10)["mean"][0] == pytest.approx(10 * weights @ np.exp(level), rel=0.01)
    expected = np.log(weights @ stats.poisson.sf(6, 2 * np.exp(level)))
    assert fit.log_density([1.0], [7], hours=2, censored="right")[0] == pytest.approx(expected, abs=0.02)
    with pytest.warns(gp.FitWarning, match="hours of 1, but the fitted ones had"):
        fit.predict([1.0], noise=True)
    with pytest.raises(gp.InputError, match="takes no days"):
        gp.build(X[:60], y, likelihood="capped_counts", row_data={"days": hours})


class ThreeGPs(LikelihoodFamily):
    """Student-t noise, whose scale and degrees of freedom each have a GP."""

    keyword, log_concave = "three_gps", False

    def __init__(self):
        self.add_gp("noise", "log", "linear(amplitude=0.3)")
        self.add_gp("nu", "log", "linear(amplitude=0.05)")

    def working(self, y, per_row):
        return [y, np.full(len(y), -1.5), np.full(len(y), 2.5)]

    def log_density(self, y, f, parameters, per_row):
        nu, z = np.exp(f[2]), (y - f[0]) * np.exp(-f[1])
        return -special.betaln(nu / 2, 0.5) - f[2] / 2 - f[1] - (nu + 1) / 2 * np.log1p(z**2 / nu)

    def information(self, y, f, parameters, per_row):
        return [np.exp(-2 * f[1]), np.full_like(f[1], 1.5), np.full_like(f[2], 0.02)]

    def in_scipy(self, f, parameters, per_row):
        return "t", (np.exp(f[2]), f[0], np.exp(f[1]))

    def in_pymc(self, pm, f, parameters, per_row, y):
        return pm.StudentT, {"nu": np.exp(f[2]), "mu": f[0], "sigma": np.exp(f[1])}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gp_ppl.FitWarning")  # the run is short
def test_there_may_be_any_number_of_gps(tmp_path):
    x = X[::5]
    y = np.sin(x) + 0.2 * np.random.default_rng(0).standard_normal(len(x))
    fit = reloaded(gp.fit(x, y, "se", likelihood="three_gps", draws=150, chains=2, **QUIET), tmp_path)
    f, log_noise, log_nu = (fit.idata["posterior"][name].to_numpy()[..., 9] for name in ("f", "log_noise", "log_nu"))
    assert fit.predict(x[9:10], parameter="nu", median=True)["median"][0] == pytest.approx(
        np.exp(np.median(log_nu)), 0.05
    )
    expected = np.log(stats.t.pdf(y[9], np.exp(log_nu), f, np.exp(log_noise)).mean())
    assert fit.log_density(x[9:10], y[9:10])[0] == pytest.approx(expected, abs=0.02)
