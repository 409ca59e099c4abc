"""Periods whose aliases share the posterior, against a dense formula on a grid of frequencies."""

import numpy as np
import pytest
from helpers import kernel_matrix
from scipy import special, stats

import gp_ppl as gp

PERIOD = gp.Prior("LogNormal", mu=1.2, sigma=0.3)
EDGES = 1 / 3 + (np.arange(-16, 25) + 0.5) / 60  # between the aliases


def campaigns(seed):
    rng = np.random.default_rng(seed)
    x = np.sort(np.concatenate([rng.uniform(0, 10, 15), rng.uniform(60, 70, 15)]))
    return x, np.sin(2 * np.pi * x / 3) + 0.3 * rng.standard_normal(30)


def shares(periods, weights=None):
    counts = np.histogram(1 / periods, EDGES, weights=weights)[0]
    return counts / counts.sum()


def periods_of(fit):
    return fit.idata["posterior"]["period"].to_numpy().ravel()


def test_every_hyperparameter_free():
    """Frequencies on a grid, each with the same few thousand draws of the rest from a wide proposal."""
    x, y = campaigns(3)
    fit = gp.fit(x, y, "periodic", mean=0, seed=1, progress=False)
    prior, rng = fit._posterior.specification.priors[0], np.random.default_rng(0)
    assert prior.names == ["lengthscale", "period", "amplitude", "noise"] and fit.diagnose().ok
    rest = stats.multivariate_t(np.log([1.2, 0.9, 0.3]), np.diag([0.5, 0.5, 0.2]) ** 2, 5, seed=rng)
    z = np.insert(rest.rvs(60_000), 1, -np.log(np.linspace(0.27, 0.4, 60_000)), axis=1)
    lengthscale, period, amplitude, noise = np.exp(z).T[:, :, None, None]
    both = np.append(x, 35)
    kernels = amplitude**2 * np.exp(-2 * (np.sin(np.pi * (both[:, None] - both) / period) / lengthscale) ** 2)
    matrices = kernels[:, :30, :30] + noise**2 * np.eye(30)
    solved = np.linalg.solve(matrices, np.stack([np.broadcast_to(y, (len(z), 30)), kernels[:, :30, 30]], axis=-1))
    heights = -0.5 * (solved[..., 0] @ y + np.linalg.slogdet(matrices)[1]) + [prior.evaluate(p).log_density for p in z]
    weights = special.softmax(heights - rest.logpdf(np.delete(z, 1, axis=1)) + z[:, 1])
    near = periods_of(fit)[np.abs(1 / periods_of(fit) - 0.335) < 0.065]
    np.testing.assert_allclose(shares(near), shares(period.ravel(), weights), atol=0.03)
    mean = weights @ np.sum(solved[..., 0] * kernels[:, :30, 30], axis=1)
    found = fit.predict([35]).iloc[0]
    assert found["mean"] == pytest.approx(mean, abs=0.15 * found["sd"])


KERNELS = {
    "periodic": lambda period: gp.Periodic(lengthscale=2, period=period, amplitude=1),
    "locally_periodic": lambda period: gp.LocallyPeriodic(lengthscale=2, period=period, decay=300, amplitude=1),
    "oscillator": lambda period: gp.Oscillator(period=period, quality=2000, amplitude=1),
}


@pytest.mark.parametrize(
    ("name", "method", "seed"),
    [
        ("periodic", "exact", 0),
        ("periodic", "hsgp", 4),
        ("locally_periodic", "exact", 1),
        ("oscillator", "statespace", 2),
    ],
)
def test_shares_and_evidence_by_quadrature(name, method, seed):
    x, y = campaigns(seed)
    fit = gp.fit(x, y, KERNELS[name](PERIOD), mean=0, noise=0.3, method=method, seed=1, progress=False)
    frequencies = np.linspace(0.27, 0.4, 650)
    covariances = (kernel_matrix(KERNELS[name](1 / f), x) + 0.09 * np.eye(30) for f in frequencies)
    heights = np.array([stats.multivariate_normal(cov=covariance).logpdf(y) for covariance in covariances])
    heights += stats.lognorm(0.3, scale=np.exp(1.2)).logpdf(1 / frequencies) - 2 * np.log(frequencies)
    expected = shares(1 / frequencies, special.softmax(heights))
    assert expected.max() < 0.98
    np.testing.assert_allclose(shares(periods_of(fit)), expected, atol=0.02)
    assert fit.log_evidence().value == pytest.approx(special.logsumexp(heights, b=0.13 / 649), abs=0.06)


@pytest.mark.slow
def test_counts_have_aliases_too():
    x = campaigns(0)[0]
    counts = np.random.default_rng(0).poisson(np.exp(1.5 + np.sin(2 * np.pi * x / 3)))
    model = gp.build(x, counts, KERNELS["periodic"](PERIOD), mean=1.5, likelihood="poisson")
    frequencies = np.linspace(0.27, 0.4, 260)
    heights = np.array([model.log_marginal_likelihood(period=1 / f) for f in frequencies])
    heights += stats.lognorm(0.3, scale=np.exp(1.2)).logpdf(1 / frequencies) - 2 * np.log(frequencies)
    found = shares(periods_of(model.sample(seed=1, progress=False)))
    np.testing.assert_allclose(found, shares(1 / frequencies, special.softmax(heights)), atol=0.03)


@pytest.mark.slow
def test_a_sampler_that_cannot_cross_says_so():
    model = gp.build(*campaigns(0), KERNELS["periodic"](PERIOD), likelihood=gp.StudentT(10))
    assert model.sample(seed=1, progress=False).approximation.sampler == "importance"
    with pytest.warns(gp.FitWarning, match="did not reach: period"):
        model.sample(seed=1, progress=False, sampler="nuts")
