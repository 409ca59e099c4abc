"""Weights, offsets, exposures, censoring and late entry, under any likelihood."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import pointwise
from scipy import special, stats

import gp_ppl as gp
from gp_ppl.cli import main
from gp_ppl.inputs.dataset import make_dataset
from gp_ppl.likelihoods import as_likelihood
from gp_ppl.likelihoods.base import LikelihoodFamily
from gp_ppl.model.specification import Specification
from gp_ppl.model.statement import Statement

pytestmark = pytest.mark.filterwarnings("ignore::gp_ppl.FitWarning")
QUICK = {"draws": 500, "tune": 100, "chains": 2, "seed": 0, "progress": False}

F, G = np.linspace(-1.5, 0.5, 8), np.linspace(-0.5, 0.2, 8)
Y = np.array([0.3, 0.6, 0.2, 0.5, 0.4, 0.7, 0.1, 0.8])
SIDES = np.array(["none", "left", "right", "interval"] * 2)
UPPER = np.where(SIDES == "interval", Y + 0.15, np.nan)
ENTRY = np.r_[np.full(4, -30.0), Y[4:] / 2]
WEIGHTS, OFFSET = np.linspace(0.5, 3, 8), np.linspace(0.3, -0.4, 8)
SHIFTED = F + OFFSET
ROWS = {"censored": SIDES, "y_upper": UPPER, "entry": ENTRY, "weights": WEIGHTS, "offset": OFFSET}
# The likelihood, its GPs, its hyperparameters, and the distribution before any censoring.
CASES = {
    "normal": (as_likelihood("normal"), [F], [0.7], stats.norm(SHIFTED, 0.7)),
    "heteroscedastic": (gp.Heteroscedastic(), [F, G], [], stats.norm(SHIFTED, np.exp(G))),
    "student_t": (gp.StudentT(), [F], [4.0, 0.7], stats.t(4, SHIFTED, 0.7)),
    "lognormal": (as_likelihood("lognormal"), [F], [0.7], stats.lognorm(0.7, scale=np.exp(SHIFTED))),
    "gamma": (gp.Gamma(), [F], [2.5], stats.gamma(2.5, scale=np.exp(SHIFTED) / 2.5)),
    "beta": (gp.Beta(), [F], [6.0], stats.beta(6 * special.expit(SHIFTED), 6 * special.expit(-SHIFTED))),
    "weibull": (
        gp.Weibull().with_gps({"shape": "se"}),
        [F, G],
        [],
        stats.weibull_min(np.exp(G), scale=np.exp(SHIFTED)),
    ),
    "loglogistic": (gp.LogLogistic(), [F], [1.5], stats.fisk(1.5, scale=np.exp(SHIFTED))),
    "sinh_arcsinh": (gp.SinhArcsinh(), [F], [0.0, 1.0, 0.7], stats.norm(SHIFTED, 0.7)),
}
every_case = pytest.mark.parametrize("name", CASES)


def case(name):
    """Return the bound family, its arguments, each row's probabilities below and up to it, and its log likelihood."""
    family, f, parameters, reference = CASES[name]
    observation = Specification(make_dataset(F, Y, **ROWS), Statement(gp.Matern52(), family)).observation
    missed = reference.cdf(ENTRY)
    below = np.where(SIDES == "left", missed, reference.cdf(Y))
    up_to = np.where(SIDES == "right", 1.0, reference.cdf(np.fmax(Y, UPPER)))
    expected = WEIGHTS * np.log(np.where(SIDES == "none", reference.pdf(Y), up_to - below) / (1 - missed))
    ends = (np.array([below, up_to]) - missed) / (1 - missed)
    return observation.likelihood, (Y, f, np.array(parameters), observation.per_row), ends, expected


@every_case
def test_every_kind_of_row_matches_scipy(name):
    family, arguments, ends, expected = case(name)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(family)).log_density(*arguments), expected, rtol=1e-9)
    np.testing.assert_allclose(family.probability_range(*arguments), ends, atol=1e-10)
    np.testing.assert_allclose(family.quantile(family.cdf(*arguments), *arguments[1:]), Y, rtol=1e-8)


@every_case
def test_scores_match_differences_for_each_draw(name):
    family, (y, f, parameters, per_row), _, _ = case(name)
    drawn = np.array([[0.0], [0.3], [-0.2]])
    arguments = y, [values + 4 * drawn for values in f], parameters[:, None, None] + drawn, per_row
    for analytic, numeric in zip(family.scores(*arguments), LikelihoodFamily.scores(family, *arguments), strict=True):
        np.testing.assert_allclose(analytic, numeric, rtol=1e-5, atol=1e-6)


@every_case
def test_far_values_stay_finite(name):
    family, (y, f, parameters, per_row), _, _ = case(name)
    arguments = y, [f[0] + np.array([[-80], [-9], [9], [80]]), *f[1:]], parameters, per_row
    information = family.information(*arguments)
    assert np.isfinite([family.log_density(*arguments), *family.scores(*arguments).by_f, *information]).all()
    assert np.min(information) > 0


def test_information_is_the_curvature_of_censored_rows():
    family, (y, f, parameters, per_row), _, _ = case("weibull")
    down, up = (family.scores(y, [f[0] + h, f[1]], parameters, per_row).by_f[0] for h in (-1e-5, 1e-5))
    information = family.information(y, f, parameters, per_row)[0]
    rows = np.isin(SIDES, ["none", "right"])
    np.testing.assert_allclose(information[rows], ((down - up) / 2e-5)[rows], rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["normal", "weibull", "loglogistic", "sinh_arcsinh"])
def test_pymc_has_the_same_density_and_gradient(name):
    import pymc as pm

    family, (y, f, parameters, per_row), _, expected = case(name)
    with pm.Model() as model:
        latents = [pm.Flat("f", shape=8), *map(pm.math.constant, f[1:])]
        distribution, arguments = family.in_pymc(pm, latents, parameters, per_row, y)
        distribution("y", **arguments, observed=y)
    outputs = [model.logp([model["y"]], sum=False)[0], model.dlogp()]
    density, gradient = model.compile_fn(outputs, mode="FAST_COMPILE")({"f": F})
    np.testing.assert_allclose(density, expected, rtol=1e-6)
    np.testing.assert_allclose(gradient, family.scores(y, f, parameters, per_row).by_f[0], rtol=1e-5)


def test_an_exposure_multiplies_the_mean_behind_any_log_link():
    data = make_dataset(F, Y, exposure=WEIGHTS)
    observation = Specification(data, Statement(gp.Matern52(), gp.Gamma())).observation
    density = observation.likelihood.log_density(Y, [F], [2.0], observation.per_row)
    np.testing.assert_allclose(density, stats.gamma(2, scale=WEIGHTS * np.exp(F) / 2).logpdf(Y))
    np.testing.assert_allclose(observation.likelihood.observed(Y, observation.per_row), Y / WEIGHTS)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": np.arange(8)}, "weights is 0 in row 0"),
        ({"censored": SIDES, "y_upper": Y - 0.1}, "y_upper is 0.4 in row 3.*swapped"),
        ({"censored": SIDES}, "in row 3"),
        ({"censored": SIDES, "likelihood": "gamma"}, "y is 0.5 in row 3.*y_upper"),
        ({"y_upper": Y + 1}, 'Mark those rows by "interval"'),
        ({"entry": 0.25}, "entry is 0.25 in row 2"),
        ({"entry": 0.01, "transform": "log"}, "a transform changes"),
        ({"exposure": 2}, "normal likelihood takes no exposure"),
        ({"censored": "right", "likelihood": "weibull"}, "Every row is censored"),
    ],
)
def test_bad_rows_are_refused(options, message):
    with pytest.raises(gp.InputError, match=message):
        gp.build(F, Y, **options)


def test_true_marks_beside_times_get_a_warning():
    with pytest.warns(gp.FitWarning, match='True means "left"'):
        gp.build(F, Y, likelihood="weibull", censored=Y > 0.55)


@pytest.mark.slow
@pytest.mark.parametrize("likelihood", ["normal", "categorical"])
def test_a_weight_of_two_is_the_row_twice(likelihood):
    rng = np.random.default_rng(0)
    x, weights = np.linspace(0, 3, 30), rng.integers(1, 4, 30)
    y = np.sin(x) + 0.5 * rng.standard_normal(30)
    y = np.digitize(y, [0.3, 0.9]) if likelihood == "categorical" else y
    options = {"kernel": "se(lengthscale=1, amplitude=1)", "mean": 0, "likelihood": likelihood} | QUICK
    options |= {"noise": gp.Prior("HalfNormal", sigma=1)} if likelihood == "normal" else {}
    weighted = gp.fit(x, y, weights=weights, **options)
    repeated = gp.fit(np.repeat(x, weights), np.repeat(y, weights), **options)
    first, second = (fit.predict([0.2, 1.5], scale="response") for fit in (weighted, repeated))
    assert (np.abs(first["mean"] - second["mean"]) < 0.15 * second["sd"]).all()
    np.testing.assert_allclose(first["sd"], second["sd"], rtol=0.1)
    np.testing.assert_allclose(weighted.log_density(x, y), repeated.log_density(x, y), atol=0.08)
    # Leaving out a row leaves out all its copies, so it scores lower than they do when they are in the fit.
    assert pointwise(weighted.loo()).sum() < weights @ weighted.log_density(x, y)


@pytest.mark.slow
def test_an_offset_is_the_log_of_an_exposure_everywhere(tmp_path):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.uniform(0, 1, 60), "e": rng.uniform(1, 9, 60)})
    table = table.assign(y=rng.poisson(table["e"] * np.exp(table["x"])), offset=np.log(table["e"]), w=1.0)
    exposed = gp.fit("y ~ x", table, likelihood="poisson", exposure="e", **QUICK)
    table.to_csv(tmp_path / "counts.csv", index=False)
    command = "--formula y~x --likelihood poisson --offset offset --weights w --seed 0 --draws 500 --quiet --save"
    assert main(["fit", str(tmp_path / "counts.csv"), *command.split(), str(tmp_path / "fit.nc")]) == 0
    offset, new = gp.load(tmp_path / "fit.nc"), pd.DataFrame({"x": [0.1, 0.9]})
    rates = exposed.predict(new, scale="response")
    np.testing.assert_allclose(offset.predict(new, scale="response", offset=np.log(3)), 3 * rates, rtol=0.1)
    counts = [
        fit.predict(new, noise=True, **rows) for fit, rows in ((offset, {"offset": 0}), (exposed, {"exposure": 1}))
    ]
    np.testing.assert_allclose(counts[0]["mean"], counts[1]["mean"], rtol=0.02)
    assert pointwise(offset.loo()).sum() == pytest.approx(pointwise(exposed.loo()).sum(), abs=0.5)
