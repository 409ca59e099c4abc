"""A GP for any parameter of a likelihood."""

import pickle

import numpy as np
import pytest
from scipy import special, stats

import gp_ppl as gp
from gp_ppl.inputs.dataset import make_dataset
from gp_ppl.kernels.base import Sum
from gp_ppl.likelihoods import as_likelihood
from gp_ppl.likelihoods.base import LikelihoodFamily
from gp_ppl.likelihoods.stable import trigamma

F, G = np.linspace(-1, 2, 6), np.array([0.3, -0.8, 1.4, 0.0, 2.0, -0.2])
COUNTS, POSITIVE = np.array([0, 3, 0, 1, 12, 0.0]), np.array([0.01, 2, 0.5, 7, 1, 30])
MEAN, E = np.exp(F), np.exp(G)


def inflated(zero, counts):
    return np.log(zero * (COUNTS == 0) + (1 - zero) * counts.pmf(COUNTS))


# By likelihood and varying parameter: y, the other hyperparameters, and the log density written independently.
CASES = {
    ("student_t", "noise"): (POSITIVE, [4.0], stats.t(4, F, E).logpdf(POSITIVE)),
    ("student_t", "nu"): (POSITIVE, [0.7], stats.t(E, F, 0.7).logpdf(POSITIVE)),
    ("lognormal", "noise"): (POSITIVE, [], stats.lognorm(E, scale=MEAN).logpdf(POSITIVE)),
    ("gamma", "shape"): (POSITIVE, [], stats.gamma(E, scale=MEAN / E).logpdf(POSITIVE)),
    ("beta", "precision"): (
        POSITIVE / 31,
        [],
        stats.beta(E * special.expit(F), E * special.expit(-F)).logpdf(POSITIVE / 31),
    ),
    ("negative_binomial", "dispersion"): (COUNTS, [], stats.nbinom(E, E / (E + MEAN)).logpmf(COUNTS)),
    ("zip", "zero_probability"): (COUNTS, [], inflated(special.expit(G), stats.poisson(MEAN))),
    ("zinb", "zero_probability"): (COUNTS, [3.0], inflated(special.expit(G), stats.nbinom(3, 3 / (3 + MEAN)))),
    ("zinb", "dispersion"): (COUNTS, [0.3], inflated(0.3, stats.nbinom(E, E / (E + MEAN)))),
}
every_case = pytest.mark.parametrize(("name", "parameter"), CASES)


def case(name, parameter):
    y, others, expected = CASES[name, parameter]
    family = as_likelihood(name).with_gps({parameter: "se"}).bound(make_dataset(F, y), gp.Matern52())
    return family, (y, [F, G], np.array(others), family.packed({}, 6)), expected


@every_case
def test_density_matches_scipy_and_scores_match_differences(name, parameter):
    family, arguments, expected = case(name, parameter)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(family)).log_density(*arguments), expected, rtol=1e-10)
    for analytic, numeric in zip(family.scores(*arguments), LikelihoodFamily.scores(family, *arguments), strict=True):
        np.testing.assert_allclose(analytic, numeric, rtol=1e-6, atol=1e-7)


@every_case
def test_information_averages_to_the_variance_of_the_score(name, parameter):
    family, (_, f, others, per_row), _ = case(name, parameter)
    f = [F / 2, G / 2 + 1]
    y = family.quantile((np.arange(4000)[:, None] + 0.5) / 4000, f, others, per_row)
    y = np.clip(y, 1e-300, 1 - 1e-16) if name == "beta" else y
    variance = np.mean(family.scores(y, f, others, per_row).by_f[1] ** 2, axis=0)
    information = np.broadcast_to(family.information(y, f, others, per_row)[1], y.shape)
    np.testing.assert_allclose(information.mean(axis=0), variance, rtol=0.1)


@every_case
def test_wild_values_of_the_gps_stay_finite(name, parameter):
    family, (y, _, others, per_row), _ = case(name, parameter)
    grid = np.array([-700, -30, 0, 30, 700.0])
    arguments = y, [grid[:, None, None] + 0 * F, grid[:, None] + 0 * F], others, per_row
    by_f, by_others = family.scores(*arguments)
    assert np.isfinite([family.log_density(*arguments), *by_f, *by_others, *family.information(*arguments)]).all()


@pytest.mark.slow
@every_case
def test_pymc_has_the_same_density(name, parameter):
    import pymc as pm

    family, (y, f, others, per_row), expected = case(name, parameter)
    with pm.Model() as model:
        distribution, arguments = family.in_pymc(pm, list(map(pm.math.constant, f)), others, per_row, y)
        distribution("y", **arguments, observed=y.astype(int) if family.discrete else y)
    np.testing.assert_allclose(model.logp(sum=False)[0].eval(mode="FAST_COMPILE"), expected, rtol=1e-7)


def test_trigamma_matches_scipy():
    x = np.geomspace(1e-6, 1e8, 60)
    np.testing.assert_allclose(trigamma(x), special.polygamma(1, x), rtol=2e-7)


def test_asking_again_replaces_the_kernels_and_keeps_the_order():
    once = gp.StudentT().with_gps({"noise": Sum()})
    twice = once.with_gps({"noise": "se"}).with_gps({"nu": "linear"})
    assert repr(once) == "student_t with varying noise" and not once.takes_noise
    assert twice.parameter_links == {"nu": "log", "noise": "log"} and twice.prefixes == ("", "nu_", "noise_")
    assert twice.latent_names == ("f", "log_nu", "log_noise")
    assert list(map(repr, twice.further_kernels)) == ["linear", "se"]
    normal = as_likelihood("normal").with_gps({"noise": Sum()}).with_gps({"noise": "se"})
    assert type(normal) is gp.Heteroscedastic and repr(normal) == "heteroscedastic(se)"


@pytest.mark.parametrize(
    ("family", "parameter", "message"),
    [
        (gp.StudentT(), "sigma", "student_t likelihood 'sigma'.*Choose from: nu, noise"),
        (gp.Heteroscedastic(), "nu", "Choose from: noise"),
        (as_likelihood("poisson"), "dispersion", "there are none"),
        (gp.StudentT(nu=4), "nu", "nu is fixed at 4"),
        (gp.StudentT(nu=gp.Prior("Uniform", lower=2, upper=9)), "nu", "no link"),
    ],
)
def test_a_parameter_that_cannot_vary_is_refused(family, parameter, message):
    with pytest.raises(gp.InputError, match=message):
        family.with_gps({parameter: "se"})


@pytest.mark.slow
def test_a_keyword_of_a_pymc_likelihood_takes_a_gp():
    import pymc as pm

    def skewed(f, sd, alpha):
        return pm.SkewNormal.dist(mu=f, sigma=sd, alpha=alpha)

    priors = {"sd": gp.Prior("HalfNormal", sigma=1), "alpha": gp.Prior("Normal", mu=0, sigma=3)}
    family = gp.Likelihood(skewed, **priors).with_gps({"alpha": "se"})
    arguments = POSITIVE / 10, [F, G], [0.8], np.zeros(6)
    assert family.parameter_links == {"alpha": "identity"} and family.scale(1, G).spread == pytest.approx(3, 1e-3)
    np.testing.assert_allclose(family.log_density(*arguments), stats.skewnorm(G, F, 0.8).logpdf(POSITIVE / 10), 1e-6)
    np.testing.assert_allclose(family.scores(*arguments)[0], LikelihoodFamily.scores(family, *arguments)[0], 1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gp_ppl.FitWarning")
def test_a_fit_finds_the_varying_shape_and_survives_saving(tmp_path):
    rng = np.random.default_rng(0)
    x = np.linspace(0, 1, 200)
    shape = np.exp(3 * x)
    y = rng.gamma(shape, np.exp(x) / shape)
    family = gp.Gamma().with_gps({"shape": "linear"})
    fit = gp.fit(x, y, "linear", likelihood=family, draws=150, tune=150, chains=1, seed=0, progress=False)
    table = fit.predict([0.1, 0.9], parameter="shape")
    assert ((table["lower"] < np.exp([0.3, 2.7])) & (np.exp([0.3, 2.7]) < table["upper"])).all()
    assert table["upper"].iloc[0] < table["lower"].iloc[1]
    fit.save(tmp_path / "fit.nc")
    np.testing.assert_allclose(gp.load(tmp_path / "fit.nc").predict([0.1, 0.9], parameter="shape"), table)
