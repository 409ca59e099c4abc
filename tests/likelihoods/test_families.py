"""Each likelihood's formulas, against SciPy, PyMC and finite differences."""

import numpy as np
import pandas as pd
import pytest
from helpers import differences
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import gp_ppl as gp
from gp_ppl.inputs.dataset import make_dataset
from gp_ppl.likelihoods import as_likelihood
from gp_ppl.likelihoods.stable import log_expected_logistic, softplus

F = np.linspace(-2, 2.5, 6)
COUNTS, EXPOSURE = np.array([0, 3, 0, 1, 40, 0.0]), np.array([1, 2, 0.5, 1, 3, 1])
POSITIVE, SIDES, ONES = np.array([0.01, 2, 0.5, 7, 1, 30]), np.array([0, -1, 1, 0, -1, 1.0]), np.ones(6)


class Inflated:
    def __init__(self, counts, zero):
        self.counts, self.zero = counts, zero

    def logpmf(self, y):
        return np.log(self.zero * (y == 0) + (1 - self.zero) * self.counts.pmf(y) + 1e-300)


class Ordered:
    def __init__(self, cutpoints):
        self.edges = np.array([-np.inf, *cutpoints, np.inf])

    def logpmf(self, y):
        y = np.minimum(y, len(self.edges)).astype(int)
        edges = np.append(self.edges, [np.inf, np.inf])
        with np.errstate(divide="ignore"):
            return np.log(stats.logistic.cdf(edges[y + 1] - F) - stats.logistic.cdf(edges[y] - F))


def negative_binomial(dispersion):
    return stats.nbinom(dispersion, dispersion / (dispersion + EXPOSURE * np.exp(F)))


# y, hyperparameters, per-row values, and the same distribution written independently
CASES = {
    "poisson": (COUNTS, [], EXPOSURE, stats.poisson(EXPOSURE * np.exp(F))),
    "negative_binomial": (COUNTS, [3.0], EXPOSURE, negative_binomial(3)),
    "bernoulli": (np.sign(COUNTS), [], ONES, stats.bernoulli(special.expit(F))),
    "binomial": (COUNTS, [], COUNTS + 2, stats.binom(COUNTS.astype(int) + 2, special.expit(F))),
    "gamma": (POSITIVE, [2.5], ONES, stats.gamma(2.5, scale=np.exp(F) / 2.5)),
    "lognormal": (POSITIVE, [0.7], SIDES, stats.lognorm(0.7, scale=np.exp(F))),
    "censored_normal": (np.log(POSITIVE), [0.7], SIDES, stats.norm(F, 0.7)),
    "beta": (POSITIVE / 30.1, [6.0], ONES, stats.beta(6 * special.expit(F), 6 * special.expit(-F))),
    "zero_inflated_poisson": (COUNTS, [0.3], EXPOSURE, Inflated(stats.poisson(EXPOSURE * np.exp(F)), 0.3)),
    "zero_inflated_negative_binomial": (COUNTS, [0.3, 3.0], EXPOSURE, Inflated(negative_binomial(3), 0.3)),
    "ordinal": (np.array([0, 4, 2, 1, 3, 0.0]), [0.5, 1.5, 0.2], ONES, Ordered([0, 0.5, 2, 2.2])),
}
every_family = pytest.mark.parametrize("name", CASES)


def case(name):
    y, parameters, per_row, reference = CASES[name]
    family = as_likelihood(name).bound(make_dataset(F, y), gp.Matern52())
    return family, y, np.array(parameters), per_row, reference


@every_family
def test_density_and_probabilities_match_scipy(name):
    family, y, parameters, per_row, reference = case(name)
    expected = reference.logpmf(y) if family.discrete else reference.logpdf(y)
    below, up_to = family.probability_range(y, [F], parameters, per_row)
    if family.extra == "censored":
        expected = np.choose(SIDES.astype(int) + 1, [reference.logcdf(y), expected, reference.logsf(y)])
    np.testing.assert_allclose(family.log_density(y, [F], parameters, per_row), expected, rtol=1e-10)
    has_mass = SIDES != 0 if family.extra == "censored" else family.discrete
    np.testing.assert_allclose(up_to - below, np.exp(expected) * has_mass, atol=1e-12)


@every_family
def test_moments_quantiles_and_cdf_follow_from_the_density(name):
    family, y, parameters, per_row, reference = case(name)
    levels, arguments = np.array([[0.03], [0.31], [0.6], [0.99]]), ([F], parameters, per_row)
    if family.discrete:
        values = np.arange(2000.0)[:, None]
        mass = np.exp(reference.logpmf(values))
        mean, cumulative = (values * mass).sum(axis=0), mass.cumsum(axis=0)
        moments = mean, ((values - mean) ** 2 * mass).sum(axis=0)
        quantiles, cdf = (cumulative[:, None] < levels).sum(axis=0), cumulative[y.astype(int), range(6)]
    else:
        moments, quantiles, cdf = reference.stats("mv"), reference.ppf(levels), reference.cdf(y)
    np.testing.assert_allclose(np.broadcast_arrays(*family.moments(*arguments)), moments, rtol=1e-9)
    np.testing.assert_allclose(family.quantile(levels, *arguments), quantiles, rtol=1e-9)
    np.testing.assert_allclose(family.cdf(y, *arguments), cdf, rtol=1e-9)
    np.testing.assert_array_equal(family.cdf(np.full(6, -1e3), *arguments), 0)


@every_family
@given(shift=st.floats(-6, 6), stretch=st.floats(0.2, 3))
def test_scores_match_finite_differences(name, shift, stretch):
    family, y, parameters, per_row, _ = case(name)
    f, parameters, h = F + shift, parameters * stretch, 1e-5

    def density(f, parameters):
        return family.log_density(y, [f], parameters, per_row)

    expected = [(density(f + h, parameters) - density(f - h, parameters)) / (2 * h)]
    for step in np.exp(h * np.eye(len(parameters))):
        expected.append((density(f, parameters * step) - density(f, parameters / step)) / (2 * h))
    by_f, by_parameters = family.scores(y, [f], parameters, per_row)
    np.testing.assert_allclose([*by_f, *by_parameters], expected, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("name", ["poisson", "bernoulli", "gamma", "lognormal", "censored_normal", "ordinal"])
def test_information_is_the_curvature(name):
    family, y, parameters, per_row, _ = case(name)
    down, up = (family.scores(y, [F + h], parameters, per_row).by_f[0] for h in (-1e-5, 1e-5))
    np.testing.assert_allclose(family.information(y, [F], parameters, per_row)[0], (down - up) / 2e-5, 1e-6, 1e-9)


@every_family
def test_wide_grids_stay_finite_and_peak_near_the_working_value(name):
    family, y, parameters, per_row, _ = case(name)
    grid = np.concatenate([-np.geomspace(1e4, 0.01, 200), np.geomspace(0.01, 1e4, 200)])[:, None] * ONES
    with np.errstate(over="raise", invalid="raise", divide="raise"):
        density = family.log_density(y, [grid], parameters, per_row)
        by_f, by_parameters = family.scores(y, [grid], parameters, per_row)
        information = family.information(y, [grid], parameters, per_row)[0]
    assert np.isfinite([density, *by_f, *by_parameters, information]).all() and (information >= 0).all()
    at_working = family.log_density(y, family.working(y, per_row), parameters, per_row)
    assert (at_working > density.max(axis=0) - (3.5 if name == "beta" else 1)).all()


@every_family
def test_hyperparameters_may_differ_by_draw(name):
    family, y, parameters, per_row, _ = case(name)
    drawn, f = parameters[:, None, None] * np.array([[1.0], [1.2]]), np.broadcast_to(F, (1, 3, 2, 6))
    for method in (family.log_density, family.cdf, lambda *arguments: family.scores(*arguments).by_f[0]):
        np.testing.assert_allclose(method(y, f, drawn, per_row)[2, 1], method(y, [F], 1.2 * parameters, per_row))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:grad method")  # some have no hyperparameter
@every_family
def test_pymc_has_the_same_density_and_gradient(name):
    import pymc as pm

    family, y, parameters, per_row, _ = case(name)
    with pm.Model() as model:
        f, own = pm.Flat("f", shape=6), pm.Flat("own", shape=max(len(parameters), 1))
        distribution, arguments = family.in_pymc(pm, [f], own, per_row, y)
        distribution("y", **arguments, observed=y.astype(int) if family.discrete else y)
    outputs = [model.logp([model["y"]], sum=False)[0], model.dlogp()]
    density, gradient = model.compile_fn(outputs, mode="FAST_COMPILE")(
        {"f": F, "own": np.resize([*parameters, 1.0], own.type.shape)}
    )
    by_f, by_parameters = family.scores(y, [F], parameters, per_row)
    # PyMC 5 holds the √2 of the normal's tail in single precision.
    np.testing.assert_allclose(density, family.log_density(y, [F], parameters, per_row), rtol=1e-7, atol=1e-8)
    expected = [*by_f[0], *(score.sum() / value for score, value in zip(by_parameters, parameters, strict=True))]
    np.testing.assert_allclose(gradient[: len(expected)], expected, rtol=1e-6)


@pytest.mark.parametrize("name", ["poisson", "negative_binomial"])
def test_quantiles_of_enormous_rates_join_the_ordinary_ones(name):
    f = np.log([0.999e9, 1.001e9, 1e40])
    shares = as_likelihood(name).quantile(np.array(0.9), [f], [3.0], 1.0) / np.exp(f)
    np.testing.assert_allclose(shares, 1 if name == "poisson" else stats.gamma(3, scale=1 / 3).ppf(0.9), rtol=1e-4)


@pytest.mark.slow
def test_stick_breaking_matches_the_product_it_stands_for():
    import pymc as pm

    y, f = np.array([0, 3, 2, 1, 3, 0.0]), np.random.default_rng(0).normal(0, 2, (3, 6))
    family, left = as_likelihood("categorical").bound(make_dataset(F, y), gp.Matern52()), special.expit(-f).cumprod(0)
    shares = -np.diff(left, axis=0, prepend=1, append=0)
    np.testing.assert_allclose(family.log_density(y, f, [], ONES), np.log(shares[y.astype(int), range(6)]))
    np.testing.assert_allclose([family.cdf(k * ONES, f, [], ONES) for k in range(4)], shares.cumsum(axis=0))
    np.testing.assert_allclose(family.moments(f, [], ONES)[0], np.arange(4) @ shares)
    expected = differences(lambda f: family.log_density(y, f, [], ONES).sum(), f)
    np.testing.assert_allclose(family.scores(y, f, [], ONES).by_f, expected, atol=1e-8)
    distribution, arguments = family.in_pymc(pm, list(map(pm.math.constant, f)), None, ONES, y)
    density = pm.logp(distribution.dist(**arguments), y.astype(int)).eval(mode="FAST_COMPILE")
    np.testing.assert_allclose(density, family.log_density(y, f, [], ONES))


@pytest.mark.parametrize("variance", [0, 0.1, 10, 2500])
@pytest.mark.parametrize("mean", [-200, -20, -1, 0.7, 20])
def test_the_expected_logistic_matches_quadrature(mean, variance):
    z = np.linspace(-30, 30, 20_001)
    expected = special.logsumexp(special.log_expit(mean + variance**0.5 * z) + stats.norm.logpdf(z), b=z[1] - z[0])
    assert log_expected_logistic(np.array(mean), np.array(variance)) == pytest.approx(expected, abs=1e-7)


@given(st.floats(-250, 1e4))
def test_softplus_is_logaddexp(f):
    assert softplus(np.array(f)) == pytest.approx(np.logaddexp(0, f), rel=1e-14, abs=0)


@pytest.mark.parametrize(
    ("alias", "keyword"),
    [("log_normal", "lognormal"), ("Student-t", "student_t"), ("ZIP", "zero_inflated_poisson"), ("gaussian", "normal")],
)
def test_other_spellings(alias, keyword):
    assert as_likelihood(alias).keyword == keyword


@pytest.mark.parametrize(
    ("name", "y", "message"),
    [
        ("gamma", [1, 2, 0, 3], "y is 0 in row 2.*positive"),
        ("lognormal", [1, -2, 0, 3], "y is -2 in row 1.*positive"),
        ("beta", [0.1, 0.5, 1, 0.2], "y is 1 in row 2.*binomial"),
        ("beta", [0, 50, 10, 20], "y is 50 in row 1.*percentages"),
        ("zero_inflated_poisson", [0, 1.5, 2, 0], "y is 1.5 in row 1.*whole counts"),
        ("zero_inflated_negative_binomial", [0, 0, 0, 0], "Every count is 0"),
        ("bernoulli", ["a", "b", "c", "a"], "y is 'c' in row 2.*two classes, but y has 3"),
        ("bernoulli", ["a", "a", "a", "a"], "Every label in y is 'a'"),
        ("bernoulli", [0, 0, 0, 0], "Every label in y is 0"),
        ("bernoulli", [0, np.inf, 0, 0], "infinite"),
        ("bernoulli", pd.Series(["a", 1, "a", 1]), "mixes text and numbers"),
        ("ordinal", [3, 3, 3, 3], "Every label in y is 3"),
        ("ordinal", np.arange(40) / 3, "40 distinct values"),
        ("censored_normal", [1, 2, 3, 4], "needs censored="),
    ],
)
def test_values_outside_the_support_are_refused(name, y, message):
    with pytest.raises(gp.InputError, match=message):
        gp.build(np.arange(len(y)), y, likelihood=name)
