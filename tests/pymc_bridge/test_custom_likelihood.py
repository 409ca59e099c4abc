"""`gp.Likelihood` against SciPy and the built-in likelihoods."""

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import pointwise
from scipy import special, stats

import gp_ppl as gp

SHAPE = gp.Prior("Gamma", alpha=4, beta=2)
F, K, NONE = np.array([[-0.7, 0.4, 2.5]]), np.array([1.7]), np.zeros(3)
slow = pytest.mark.slow


def weibull(f, k):
    return pm.Weibull.dist(k, pm.math.exp(f))


def table(probabilities):
    return stats.rv_discrete(values=(np.arange(len(probabilities)), probabilities / np.sum(probabilities)))


def zero_inflated(f, k):
    counts = np.arange(300)
    return table((1 - 1 / k) * (counts == 0) + stats.poisson(15 * np.exp(f)).pmf(counts) / k)


def case(name, function, reference, *marks):
    return pytest.param(function, reference, id=name, marks=marks)


CASES = [
    case("weibull", weibull, lambda f, k: stats.weibull_min(k, scale=np.exp(f))),
    case(
        "no logcdf", lambda f, k: pm.SkewNormal.dist(mu=f, sigma=0.01, alpha=k), lambda f, k: stats.skewnorm(k, f, 0.01)
    ),
    case(
        "counts",
        lambda f, k: pm.NegativeBinomial.dist(mu=20 * pt.exp(f), alpha=k),
        lambda f, k: stats.nbinom(k, k / (k + 20 * np.exp(f))),
    ),
    case(
        "truncated",
        lambda f, k: pm.Truncated.dist(pm.Exponential.dist(pt.exp(f) / k), upper=3),
        lambda f, k: stats.truncexpon(3 * np.exp(f) / k, scale=k / np.exp(f)),
        slow,
    ),
    case("heavy", lambda f, k: pm.StudentT.dist(2 + k, mu=f, sigma=1e4), lambda f, k: stats.t(2 + k, f, 1e4), slow),
    case("bounded", lambda f, k: pm.Beta.dist(k, pt.exp(f)), lambda f, k: stats.beta(k, np.exp(f)), slow),
    case("inflated", lambda f, k: pm.ZeroInflatedPoisson.dist(1 / k, 15 * pt.exp(f)), zero_inflated, slow),
    case(
        "ordered",
        lambda f, k: pm.OrderedLogistic.dist(f, pt.stack([0.0, k])),
        lambda f, k: table(np.diff(special.expit(np.array([-np.inf, 0, k, np.inf]) - f))),
        slow,
    ),
    case(
        "expression",
        lambda f, k: pt.exp(pm.Normal.dist(f, k / 4)),
        lambda f, k: stats.lognorm(k / 4, scale=np.exp(f)),
        slow,
    ),
    case(
        "only a density",
        lambda f, k: pm.CustomDist.dist(f, k, logp=lambda y, f, k: -pt.abs(y - f) / k - pt.log(2 * k)),
        lambda f, k: stats.laplace(f, k),
        slow,
    ),
]


@pytest.mark.parametrize(("function", "reference"), CASES)
def test_it_matches_scipy(function, reference):
    family, arguments = gp.Likelihood(function, k=SHAPE), (F, K, NONE)
    expected = [reference(f, K[0]) for f in F[0]]
    y = np.array([one.ppf(0.7) for one in expected])

    def log_density(f, k):
        method = "logpmf" if family.discrete else "logpdf"
        return np.array([getattr(reference(one, k), method)(value) for one, value in zip(f, y, strict=True)])

    np.testing.assert_allclose(family.log_density(y, *arguments), log_density(F[0], K[0]), rtol=1e-6)
    (by_f,), (by_k,) = family.scores(y, *arguments)
    steps = [
        (log_density(F[0] + a, K[0] * (1 + b)) - log_density(F[0] - a, K[0] * (1 - b))) / 2e-6
        for a, b in 1e-6 * np.eye(2)
    ]
    np.testing.assert_allclose([by_f, by_k], steps, rtol=1e-4, atol=1e-5)
    np.testing.assert_allclose(
        family.cdf(y, *arguments), [e.cdf(v) for e, v in zip(expected, y, strict=True)], atol=1e-3
    )
    np.testing.assert_allclose(family.quantile(0.7, *arguments), y, rtol=1e-3)
    np.testing.assert_allclose(
        np.transpose(family.moments(*arguments)), [(e.mean(), e.var()) for e in expected], rtol=5e-3, atol=1e-3
    )
    assert (family.information(y, *arguments)[0] > 0).all() and np.abs(family.working(y, NONE)[0]).max() < 1e5


def test_censoring_piles_probability_at_the_limits():
    family = gp.Likelihood(lambda f, k: pm.Censored.dist(pm.Normal.dist(f, k), lower=0, upper=3), k=SHAPE)
    values = np.clip(F + K * special.ndtri((np.arange(200_000) + 0.5) / 200_000)[:, None], 0, 3)
    np.testing.assert_allclose(family.moments(F, K, NONE), [values.mean(axis=0), values.var(axis=0)], rtol=2e-3)
    np.testing.assert_allclose(family.quantile(0.65, F, K, NONE), np.quantile(values, 0.65, axis=0), atol=1e-4)
    y, below = np.array([0.0, 1.0, 3.0]), stats.norm.cdf([0, 1, 3], F[0], K)
    np.testing.assert_allclose(family.probability_range(y, F, K, NONE), [[0, *below[1:]], [*below[:2], 1]], atol=1e-12)
    np.testing.assert_allclose(family.working(y, NONE)[0], [-1.2, 1, 4.2], atol=0.1)


def test_rows_may_be_censored_or_have_an_exposure():
    family, y = cloudpickle.loads(cloudpickle.dumps(gp.Likelihood(weibull, k=SHAPE))), np.array([0.5, 1.0, 200.0])
    one = stats.weibull_min(K, scale=np.exp(F[0]))
    found = family.log_density(y, F, K, np.array([-1.0, 0.0, 1.0]))
    np.testing.assert_allclose(found, [one.logcdf(y)[0], one.logpdf(y)[1], one.logsf(y)[2]])
    edges = family.working(np.full(2, 2.0), np.array([0.0, 1.0]))[0]
    assert edges[0] == pytest.approx(np.log(2)) and np.log(2) < edges[1] < 2
    counts = gp.Likelihood(lambda f, exposure: pm.Poisson.dist(exposure * pt.exp(f)))
    found = counts.working(np.array([0.0, 4.0, 1e6]), np.full(3, 2.0))[0]
    np.testing.assert_allclose(np.exp(found), [0.15, 2, 5e5], rtol=1e-3)
    assert (counts.link, counts.discrete, family.link) == ("log", True, "log")


def test_a_variance_that_does_not_exist_is_infinite():
    assert np.isinf(gp.Likelihood(lambda f: pm.Cauchy.dist(f, 1)).moments(F, [], NONE)[1]).all()


@slow
@pytest.mark.filterwarnings("ignore::gp_ppl.FitWarning")
def test_a_fit_matches_the_built_in_likelihood(tmp_path):
    def poisson(f):
        return pm.Poisson.dist(pt.exp(f))

    x = np.linspace(0, 6, 25)
    y = np.random.default_rng(0).poisson(np.exp(1 + np.sin(x)))
    kernel, options = gp.Matern52(1.5, gp.Prior("LogNormal", mu=0, sigma=0.3)), {"draws": 400, "chains": 2, "seed": 1}
    fits = [gp.fit(x, y, kernel, mean=1, likelihood=one, **options) for one in (gp.Likelihood(poisson), "poisson")]
    found, expected = (fit.predict([1, 4.5], noise=True) for fit in fits)
    np.testing.assert_allclose(found[["mean", "sd"]], expected[["mean", "sd"]], rtol=0.08)
    np.testing.assert_allclose(found[["lower", "upper"]], expected[["lower", "upper"]], atol=1)
    assert pointwise(fits[0].loo()).sum() == pytest.approx(pointwise(fits[1].loo()).sum(), abs=1)
    fits[0].save(tmp_path / "fit.nc")
    loaded = gp.load(tmp_path / "fit.nc", functions={"likelihood": poisson})
    np.testing.assert_allclose(loaded.predict([1, 4.5], noise=True), found)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda f: pm.Normal("y", f), "unnamed PyMC distribution"),
        (lambda f: pt.exp(f), "unnamed PyMC distribution"),
        (lambda f: pm.Normal.dist(0, 1), "does not depend on f"),
        (lambda f: pm.Censored.dist(pm.Normal.dist(f), None, np.ones(3)), "censored="),
        (lambda f, k: pm.Normal.dist(f, k), "does not match its keywords"),
        (lambda f: pm.Exponential.dist(pt.exp(f)), "y is -1 in row 1"),
        (lambda f: pm.Poisson.dist(pt.exp(f)), "y is 0.5 in row 0"),
    ],
)
def test_misuse_is_explained(function, message):
    with pytest.raises(gp.InputError, match=message):
        gp.build([1, 2, 3], [0.5, -1, 2], likelihood=gp.Likelihood(function))
