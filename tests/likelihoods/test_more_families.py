"""The hurdle, Tweedie, beta-binomial, skewed and survival likelihoods, against SciPy, PyMC and their series."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special, stats

import gp_ppl as gp
from gp_ppl.api.fit import posterior_of
from gp_ppl.likelihoods import as_likelihood
from gp_ppl.likelihoods.base import FAMILIES, LikelihoodFamily

F = np.linspace(-2, 2.5, 6)
MEAN = np.exp(F)
COUNTS, EXPOSURE = np.array([0, 3, 0, 1, 40, 2.0]), np.array([1, 2, 0.5, 1, 3, 1])
TIMES, AMOUNTS, ONES = np.array([0.01, 2, 0.5, 7, 1, 30]), np.array([0, 2, 0.003, 0, 1, 30]), np.ones(6)
LEVELS = np.array([[0.03], [0.31], [0.6], [0.99]])


class Reference:
    """A distribution from SciPy, with zeros put in by a hurdle if `zero` is given."""

    def __init__(self, frozen, zero=None):
        self.frozen, self.zero = frozen, zero or 0.0
        self.own_log_density = frozen.logpmf if hasattr(frozen.dist, "pmf") else frozen.logpdf
        self.kept = (1 - zero) / frozen.sf(0) if zero else 1.0

    def log_density(self, y):
        return (
            np.where(y == 0, np.log(self.zero), np.log(self.kept) + self.own_log_density(y))
            if self.zero
            else self.own_log_density(y)
        )

    def cdf(self, y):
        return 1 - self.kept * self.frozen.sf(y)

    def moments(self):
        mean, variance = self.frozen.stats("mv")
        return self.kept * mean, self.kept * (variance + mean**2) - (self.kept * mean) ** 2


class CompoundPoisson:
    """A Tweedie by its definition, summed over every number of amounts up to 3,000."""

    def __init__(self, dispersion, power):
        self.rate, shape = MEAN ** (2 - power) / (dispersion * (2 - power)), (2 - power) / (power - 1)
        counts = np.arange(1, 3000)[:, None]
        self.log_weights = stats.poisson(self.rate).logpmf(counts)
        self.sums = stats.gamma(counts * shape, scale=MEAN / (self.rate * shape))

    def log_density(self, y):
        return np.where(y == 0, -self.rate, special.logsumexp(self.log_weights + self.sums.logpdf(y + (y == 0)), 0))

    def cdf(self, y):
        return np.exp(-self.rate) + np.sum(np.exp(self.log_weights) * self.sums.cdf(y), axis=0)

    def moments(self):
        first, variance = self.sums.stats("mv")
        mean, square = (np.sum(np.exp(self.log_weights) * each, axis=0) for each in (first, variance + first**2))
        return mean, square - mean**2


class JonesPewsey:
    """The sinh-arcsinh distribution as published, with ε = 0.5 and δ = 0.8, moved to a median f and a slope of 0.7."""

    scale = 0.7 * 0.8 / np.cosh(0.5 / 0.8)
    location = F - scale * np.sinh(0.5 / 0.8)

    def cdf(self, y):
        return stats.norm.cdf(np.sinh(0.8 * np.arcsinh((y - self.location) / self.scale) - 0.5))

    def log_density(self, y):
        x = (y - self.location) / self.scale
        angle = 0.8 * np.arcsinh(x) - 0.5
        return stats.norm.logpdf(np.sinh(angle)) + np.log(0.8 * np.cosh(angle) / np.sqrt(1 + x**2) / self.scale)

    def moments(self):
        y = np.linspace(-60, 120, 20_001)[:, None]
        mean, square = (integrate.trapezoid(y**k * np.exp(self.log_density(y)), y, axis=0) for k in (1, 2))
        return mean, square - mean**2


RATES = EXPOSURE * MEAN
# y, hyperparameters, per-row values, and the same distribution written independently
CASES = {
    "weibull": (TIMES, [1.4], ONES, Reference(stats.weibull_min(1.4, scale=MEAN))),
    "loglogistic": (TIMES, [2.6], ONES, Reference(stats.fisk(2.6, scale=MEAN))),
    "sinh_arcsinh": (np.log(TIMES), [0.5 / 0.8, 1 / 0.8, 0.7], ONES, JonesPewsey()),
    "beta_binomial": (
        COUNTS,
        [6.0],
        COUNTS + 4,
        Reference(stats.betabinom(COUNTS.astype(int) + 4, 6 * special.expit(F), 6 * special.expit(-F))),
    ),
    "hurdle_gamma": (AMOUNTS, [0.3, 2.5], ONES, Reference(stats.gamma(2.5, scale=MEAN / 2.5), 0.3)),
    "hurdle_lognormal": (AMOUNTS, [0.3, 0.7], 0 * ONES, Reference(stats.lognorm(0.7, scale=MEAN), 0.3)),
    "hurdle_poisson": (COUNTS, [0.3], EXPOSURE, Reference(stats.poisson(RATES), 0.3)),
    "hurdle_negative_binomial": (COUNTS, [0.3, 3.0], EXPOSURE, Reference(stats.nbinom(3, 3 / (3 + RATES)), 0.3)),
    "tweedie": (AMOUNTS, [1.3, 1.6], ONES, CompoundPoisson(1.3, 1.6)),
    "tweedie, many amounts": (1.1 * MEAN, [0.01, 1.2], ONES, CompoundPoisson(0.01, 1.2)),
    "tweedie, nearly gamma": (AMOUNTS, [2.0, 1.95], ONES, CompoundPoisson(2.0, 1.95)),
}
every_family = pytest.mark.parametrize("name", CASES)


def case(name):
    y, parameters, per_row, reference = CASES[name]
    return as_likelihood(name.split(",")[0]), y, np.array(parameters), per_row, reference


@every_family
def test_density_probabilities_and_moments_match_the_reference(name):
    family, y, parameters, per_row, reference = case(name)
    arguments = [F], parameters, per_row
    np.testing.assert_allclose(family.log_density(y, *arguments), reference.log_density(y), rtol=1e-9)
    below, up_to = family.probability_range(y, *arguments)
    np.testing.assert_allclose(up_to, reference.cdf(y), atol=1e-8)
    np.testing.assert_allclose(
        up_to - below, np.exp(reference.log_density(y)) * family.support.is_probability(y), atol=1e-12
    )
    np.testing.assert_allclose(np.broadcast_arrays(*family.moments(*arguments)), reference.moments(), rtol=1e-7)
    np.testing.assert_array_equal(family.cdf(np.full(6, -1e3), *arguments), 0)


@every_family
def test_quantiles_are_the_least_values_that_reach_their_level(name):
    family, _, parameters, per_row, reference = case(name)
    for level, quantiles in zip(LEVELS[:, 0], family.quantile(LEVELS, [F], parameters, per_row), strict=True):
        less = quantiles - (1 if family.discrete else 1e-6 * np.abs(quantiles))
        assert (reference.cdf(quantiles) > level - 1e-8).all()
        assert (reference.cdf(less)[quantiles != 0] < level).all()


def test_tweedie_draws_follow_its_distribution():
    family, _, parameters, per_row, reference = case("tweedie")
    y = family.random([np.tile(F, (20_000, 1))], parameters, per_row, np.random.default_rng(0))
    np.testing.assert_allclose(
        [np.mean(y <= k * MEAN, axis=0) for k in (0, 1)], [reference.cdf(k * MEAN) for k in (0, 1)], atol=0.012
    )


@every_family
@settings(max_examples=10)
@given(shift=st.floats(-4, 4), stretch=st.floats(0.85, 1.02))
def test_scores_match_finite_differences(name, shift, stretch):
    family, y, parameters, per_row, _ = case(name)
    arguments = y, [F + shift], parameters * stretch, per_row
    by_f, by_parameters = family.scores(*arguments)
    expected = LikelihoodFamily.scores(family, *arguments)
    np.testing.assert_allclose([*by_f, *by_parameters], [*expected[0], *expected[1]], rtol=1e-5, atol=2e-6)


@every_family
def test_information_averages_to_the_variance_of_the_score(name):
    family, _, parameters, per_row, _ = case(name)
    y = family.quantile((np.arange(1500)[:, None] + 0.5) / 1500, [F], parameters, per_row)
    arguments = y, [F], parameters, per_row
    by_f, by_parameters = family.scores(*arguments)
    information = [*family.information(*arguments), *family.parameter_information(*arguments)]
    for score, each in zip([*by_f, *by_parameters], information, strict=True):
        # A squared score is cut short where it is steep, and the beta-binomial has a quasi-likelihood in its place.
        assert 0.6 < np.mean(each) / np.mean(score**2) < 1.2


@every_family
def test_wide_grids_stay_finite_and_hyperparameters_may_differ_by_draw(name):
    family, y, parameters, per_row, _ = case(name)
    grid = np.concatenate([-np.geomspace(1e4, 0.01, 50), np.geomspace(0.01, 1e4, 50)])[:, None, None] * np.ones((2, 6))
    arguments = y, [grid], parameters[:, None, None] * np.array([[1.0], [0.99]]), per_row
    with np.errstate(over="raise", invalid="raise", divide="raise"):
        density, (by_f, by_parameters) = family.log_density(*arguments), family.scores(*arguments)
        (information,) = family.information(*arguments)
    assert np.isfinite([density, *by_f, *by_parameters, information]).all() and (information >= 0).all()
    np.testing.assert_allclose(density[60, 1], family.log_density(y, [grid[60, 1]], 0.99 * parameters, per_row))


@pytest.mark.slow
@every_family
def test_pymc_has_the_same_density_and_draws(name):
    import pymc as pm

    family, y, parameters, per_row, reference = case(name)
    with pm.Model() as model:
        distribution, arguments = family.in_pymc(pm, [pm.math.constant(F)], pm.math.constant(parameters), per_row, y)
        distribution("y", **arguments, observed=y.astype(int) if family.discrete else y)
    density = model.logp(sum=False)[0].eval(mode="FAST_COMPILE")
    np.testing.assert_allclose(density, reference.log_density(y), rtol=1e-6)
    if not name.startswith("hurdle"):  # Those are PyMC's own.
        drawn = pm.draw(model["y"], 100, random_seed=0, mode="FAST_COMPILE")
        limit = family.quantile(np.array(0.6), [F], parameters, per_row)
        assert np.mean(drawn <= limit) == pytest.approx(reference.cdf(limit).mean(), abs=0.07)


@pytest.mark.parametrize(
    ("name", "y", "message"),
    [
        ("weibull", [1, 2, 0, 3], "y is 0 in row 2.*positive times"),
        ("tweedie", [1, -2, 0, 3], "y is -2 in row 1"),
        ("tweedie", [0, 0, 0, 0], "Every value of y is 0"),
        ("hurdle_gamma", [1, -2, 0, 3], "y is -2 in row 1"),
        ("hurdle_poisson", [0, 1.5, 2, 0], "y is 1.5 in row 1.*whole counts"),
        ("hurdle_lognormal", [0, 0, 0, 0], "Every value of y is 0"),
        ("beta_binomial", [0, 1, 2, 0], "needs trials="),
    ],
)
def test_values_outside_the_support_are_refused(name, y, message):
    with pytest.raises(gp.InputError, match=message):
        gp.build(np.arange(len(y)), y, likelihood=name)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gp_ppl.FitWarning")
def test_a_users_class_keeps_a_keyword_that_is_now_built_in(monkeypatch, tmp_path):
    monkeypatch.setitem(FAMILIES, "weibull", gp.Weibull)  # so that it is put back

    class Own(gp.Gamma):
        keyword = "weibull"

    options = {"kernel": "constant", "draws": 20, "tune": 20, "chains": 1, "seed": 0, "progress": False}
    for name, likelihood in {"own": "weibull", "ours": gp.Weibull()}.items():
        gp.fit(F, TIMES, likelihood=likelihood, **options).save(tmp_path / f"{name}.nc")
    assert [
        type(posterior_of(gp.load(tmp_path / f"{name}.nc")).specification.likelihood) for name in ("own", "ours")
    ] == [Own, gp.Weibull]
    FAMILIES["weibull"] = gp.Weibull
    with pytest.raises(gp.InputError, match="weibull likelihood of your own"):
        gp.load(tmp_path / "own.nc")


@pytest.mark.parametrize("mean", [1e-30, 1e8, 1e20])
def test_a_tweedie_keeps_its_limits_at_extreme_means(mean):
    family, arguments = gp.Tweedie(), ([np.log([mean])], [1.0, 1.5], ONES[:1])
    upper = family.quantile(np.array(0.975), *arguments)
    assert upper == 0 if mean < 1 else (upper - mean) / mean**0.75 == pytest.approx(1.96, abs=0.02)
    assert family.cdf(np.array([1e200]), *arguments) == pytest.approx(1)
