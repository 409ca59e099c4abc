"""The average over scales, and the sampler for many harmonics."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import gp_ppl as gp
from gp_ppl.forecasting.fitting import likelihood_doubts, scales_needed
from gp_ppl.forecasting.screening import ScreenedSample
from gp_ppl.inference.importance import Proposal
from gp_ppl.likelihoods import as_likelihood
from gp_ppl.posterior.mixtures import NormalMixture
from gp_ppl.solvers.base import Moments

pytestmark = pytest.mark.filterwarnings("ignore:The naive forecast")
NOISE = np.random.default_rng(0).standard_normal(600)
MONTHS = pd.date_range("2020-01-01", periods=36, freq="MS")


def test_scales_are_weighed_by_evidence_and_mixed():
    level = np.linspace(20, 120, 36)
    made = gp.forecast(MONTHS, level + level**0.4 * NOISE[:36], 12, seed=1)
    weights = np.array(list(made.weights.values()))
    assert len(weights) > 1 and made.fit is made.fits[max(made.weights, key=made.weights.get)]
    # The fits' own evidence comes from importance sampling, and the weights from Laplace's approximation.
    evidence = [fit.log_evidence().value for fit in made.fits.values()]
    np.testing.assert_allclose(weights, special.softmax(evidence), atol=0.05)
    paths = made.paths(8000, seed=2)
    for column, level in {"lower": 0.025, "median": 0.5, "upper": 0.975}.items():
        below = paths.lt(made.table[column], axis=0).mean(axis=None)
        assert special.ndtri(below) == pytest.approx(special.ndtri(level), abs=0.06)


def test_a_series_that_varies_little_needs_one_scale():
    made = gp.forecast(MONTHS, 1000 + NOISE[:36], 12, seed=1)
    assert list(made.weights.values()) == [1.0]


@pytest.mark.parametrize(
    ("means", "weights", "count"),
    [([0, 0.1, 0], [0.4, 0.3, 0.3], 1), ([0, 1, 0.5], [0.4, 0.3, 0.3], 2), ([0, 0, 9], [0.6, 0.38, 0.02], 3)],
)
def test_a_scale_is_kept_if_it_moves_a_quantile(means, weights, count):
    forecasts = [NormalMixture(Moments(np.full((1, 2), float(mean)), np.ones((1, 2)))) for mean in means]
    assert scales_needed(forecasts, np.array(weights)) == count


@pytest.mark.parametrize("wrong", [0.0, 1.5])
def test_screening_adds_no_bias_even_if_the_guess_is_wrong(wrong):
    target = stats.multivariate_normal([1.0, -0.5], [[0.3, 0.1], [0.1, 0.2]])
    sample = ScreenedSample(
        lambda z: target.logpdf(z) + wrong * np.sin(4 * z[:, 0]), target.logpdf, 2, np.random.default_rng(0)
    )
    for _ in range(16):
        sample.add([Proposal(np.zeros(2), 4 * np.eye(2), 240)])
    weights = sample.weights
    exact = np.isfinite(sample.values).sum()
    assert exact == pytest.approx(16 * 240, rel=0.05)
    assert weights.effective > 0.25 * exact  # Without screening it would be 0.09.
    np.testing.assert_allclose(weights.mean(sample.points), target.mean, atol=0.05)
    np.testing.assert_allclose(weights.scatter(sample.points, target.mean), target.cov, atol=0.03)
    assert sample.evidence.value == pytest.approx(0, abs=0.08)


@pytest.mark.slow
def test_weekends_get_a_daily_shape_of_their_own():
    times = pd.date_range("2024-03-02", periods=23 * 8, freq="3h")
    hour = times.hour.to_numpy()
    expected = 50 * np.exp(-((hour - np.where(times.day_of_week < 5, 9, 15)) ** 2) / 18)
    made = gp.forecast(times[:-16], expected[:-16] + NOISE[:168], 16, seed=1)
    np.testing.assert_allclose(made.table["mean"], expected[-16:], atol=3)


def test_a_likelihood_for_counts_on_lumpy_demand_gets_a_note():
    y = (NOISE[:36] > 0.7) * 100
    assert "tweedie" in likelihood_doubts(y, [12], as_likelihood("negative_binomial"))[0]
    assert not likelihood_doubts(y // 50, [12], as_likelihood("negative_binomial"))
