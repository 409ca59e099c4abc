"""Draws under expectation propagation go with their own hyperparameters, and keep their skew."""

import arviz as az
import numpy as np
import pytest
from helpers import change_policy, kernel_matrix, pointwise
from scipy import special

import gp_ppl as gp
from gp_ppl import compat
from gp_ppl.inference.ep import collection, departure
from gp_ppl.policy import PROPAGATION
from gp_ppl.posterior.loo import from_terms

QUIET = {"seed": 1, "progress": False}


def by_arviz(fit):
    return pointwise(az.loo(fit.compute_log_likelihood(), pointwise=True)).sum()


@pytest.mark.slow
def test_ordinal_draws_are_joint():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 10, 100)
    y = np.digitize(4 * np.sin(x) + rng.logistic(size=100), [-2.5, 0, 2.5])
    fit = gp.fit(x, y, likelihood="ordinal", **QUIET)
    expected = pointwise(fit.loo()).sum()
    assert fit.approximation.integration == "ep" and by_arviz(fit) == pytest.approx(expected, abs=0.5)
    f, cutpoints = (fit.idata["posterior"][name].to_numpy().reshape(4000, -1) for name in ("f", "cutpoints"))
    borders = np.hstack([np.tile([-np.inf, 0], (4000, 1)), cutpoints, np.full((4000, 1), np.inf)])
    terms = np.log(special.expit(borders[:, y + 1] - f) - special.expit(borders[:, y] - f))
    assert from_terms(terms).elpd.sum() == pytest.approx(expected, abs=1)


@pytest.mark.slow
def test_arviz_agrees_where_few_draws_have_sites(monkeypatch):
    change_policy(monkeypatch, PROPAGATION, anchors_us=0.0)
    rng = np.random.default_rng(0)
    X = rng.uniform(0, 10, (120, 2))
    fit = gp.fit(X, rng.poisson(np.exp(1 + np.sin(X[:, 0]) * np.cos(X[:, 1] / 2))), likelihood="poisson", **QUIET)
    assert len(fit._posterior.draws.anchors.draws) == 40
    assert by_arviz(fit) == pytest.approx(pointwise(fit.loo()).sum(), abs=0.5)
    new = [[5, 5], [11, 5], [30, 30]]
    found, expected = fit.predict(new), fit.predict(new, draws=2000)
    np.testing.assert_array_less(np.abs(found - expected)[["mean", "sd"]].max(axis=1), 0.05 * expected["sd"])


def test_arviz_agrees_when_nothing_is_free():
    x = np.linspace(0, 6, 60)
    counts = np.random.default_rng(0).poisson(np.exp(1 + np.sin(x)))
    fit = gp.fit(x, counts, gp.SquaredExponential(1.5, 1), likelihood="poisson", **QUIET)
    assert by_arviz(fit) == pytest.approx(pointwise(fit.loo()).sum(), abs=0.3)


def test_a_pareto_k_that_cannot_be_found_is_bad():
    terms = np.random.default_rng(0).normal(0, 0.1, (400, 3))
    terms[:100, 1] = -9.0
    terms[0, 2] = np.nan
    assert compat.smoothed_log_weights(terms.T[:2].copy())[1][1] > 0.7
    assert "2 observation(s)" in from_terms(terms).problems()[0]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["exact", "hsgp"])
def test_an_empty_corner_keeps_its_skew(method):
    """The reference is elliptical slice sampling (Murray, Adams and MacKay 2010) around the Laplace approximation."""
    rng, kernel = np.random.default_rng(0), gp.SquaredExponential(4.0, 4.0)
    X = rng.uniform(0, 10, (520, 2))
    counts = rng.poisson(np.exp(1 - 12 * np.exp(-np.sum(X**2, axis=1) / 18)))
    new = np.array([[0.3, 0.3], [1.5, 1.5], [8, 8]])
    variances, axes = np.linalg.eigh(kernel_matrix(kernel, np.vstack([X, new])))
    root = (axes * np.sqrt(np.abs(variances)))[:, -50:]
    mode = np.zeros(50)
    for _ in range(60):
        rate = np.exp(root[:520] @ mode)
        precision = np.eye(50) + root[:520].T * rate @ root[:520]
        mode += 0.5 * np.linalg.solve(precision, root[:520].T @ (counts - rate) - mode)
    spread = np.linalg.cholesky(np.linalg.inv(precision))

    def excess(u):
        weights = mode + u @ spread.T
        f = weights @ root[:520].T
        return f @ counts - np.exp(f).sum(axis=1) - np.sum(weights**2 - u**2, axis=1) / 2

    u = np.zeros((3000, 50))
    for _ in range(40):
        floor, fresh = excess(u) + np.log(rng.uniform(size=len(u))), rng.standard_normal(u.shape)
        angle, waiting = rng.uniform(0, 2 * np.pi, len(u)), np.arange(len(u))
        low, high = angle - 2 * np.pi, angle.copy()
        while len(waiting):
            moved = np.cos(angle[waiting, None]) * u[waiting] + np.sin(angle[waiting, None]) * fresh[waiting]
            accepted = excess(moved) > floor[waiting]
            u[waiting[accepted]] = moved[accepted]
            low, high = np.where(angle < 0, angle, low), np.where(angle < 0, high, angle)
            angle, waiting = rng.uniform(low, high), waiting[~accepted]
    expected = (mode + u @ spread.T) @ root[520:].T
    found = gp.fit(X, counts, kernel, mean=0, likelihood="poisson", method=method, **QUIET).predict(new)
    gaps = found[["lower", "upper"]].to_numpy().T - np.quantile(expected, [0.025, 0.975], axis=0)
    np.testing.assert_array_less(np.abs(gaps) / expected.std(axis=0), 0.2)


def test_chains_that_share_their_proposals_reach_the_exact_posterior():
    """The reference weighs draws from the prior by their likelihood."""
    x, counts, kernel = np.linspace(0, 3, 30), np.zeros(30, int), gp.SquaredExponential(3.0, 4.0)
    counts[-1] = 1
    rng = np.random.default_rng(0)
    f = rng.multivariate_normal(np.zeros(30), kernel_matrix(kernel, x), 400_000, method="eigh")
    weights = special.softmax(f @ counts - np.exp(f).sum(axis=1))
    expected = np.quantile(f[:, 0], [0.025, 0.5, 0.975], weights=weights, method="inverted_cdf")
    sd = np.sqrt(np.cov(f[:, 0], aweights=weights))

    propagation = gp.build(x, counts, kernel, mean=0, likelihood="poisson")._inference.plans[0].propagation
    theta = propagation.prior.theta(np.empty(0))
    state = departure.converged(propagation, theta)
    pool = departure.normal_draws(propagation, theta, state, np.arange(30), 8000, rng)
    draws = departure.corrected(state, pool, 4000, 40, rng)
    before, after = (np.abs(np.quantile(each[:, 0], [0.025, 0.5, 0.975]) - expected) / sd for each in (pool, draws))
    assert after.max() < 0.15 < before.max()


def test_skew_that_is_not_followed_is_flagged(monkeypatch):
    monkeypatch.setattr(collection, "_conditions_cheaply", lambda solver: False)
    x = np.linspace(0, 6, 60)
    fit = gp.fit(x, 5 * (x > 3), gp.SquaredExponential(2, 5), likelihood="poisson", **QUIET)
    assert "skewed" in " ".join(fit.diagnose().notes)
    with pytest.warns(gp.FitWarning, match="ends of intervals"):
        fit.predict([1])
