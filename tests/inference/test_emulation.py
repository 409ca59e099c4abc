"""NUTS on an emulator, against quadrature and against densities whose answers are known."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import differences, regression_of, wiggly
from scipy import special, stats

import gp_ppl as gp
from gp_ppl import compat
from gp_ppl.inference import effort, emulation, nuts
from gp_ppl.inference.emulator import SHAPES, Emulator, Training
from gp_ppl.inference.sampling import missed_modes
from gp_ppl.planning.modes import Mode


def by_quadrature(model, ranges, count=45):
    """The mean and sd of each z, and the log evidence."""
    density = model._inference.prepared.density
    grid = np.stack(np.meshgrid(*(np.linspace(*ends, count) for ends in ranges)), axis=-1).reshape(-1, len(ranges))
    values = np.array([density.value(z) for z in grid])
    weights, cell = special.softmax(values), np.prod([np.ptp(ends) / (count - 1) for ends in ranges])
    mean = weights @ grid
    return mean, np.sqrt(weights @ (grid - mean) ** 2), special.logsumexp(values) + np.log(cell)


def assert_agrees(fit, mean, sd):
    logs = np.log([values.ravel() for values in fit._posterior.draws.scalars().values()])
    np.testing.assert_allclose((logs.mean(axis=1) - mean) / sd, 0, atol=0.1)
    np.testing.assert_allclose(logs.std(axis=1), sd, rtol=0.1)


@pytest.mark.parametrize("shape", SHAPES)
def test_it_passes_through_its_training_points_and_has_the_right_gradient(shape):
    x = np.random.default_rng(0).normal(0, [1.0, 0.2, 2.0], (20, 3))
    values = -np.exp(-x[:, 0]) - 10 * x[:, 1] ** 2 + np.sin(x[:, 2])
    gradients = np.column_stack([np.exp(-x[:, 0]), -20 * x[:, 1], np.cos(x[:, 2])])
    logged = np.array([True, True, False])
    emulator = Emulator(Training(x, values, gradients, np.zeros(20)), np.arange(3), logged, shape)

    def at(point):
        return emulator.value_and_gradient(np.where(logged, np.exp(point), point))

    np.testing.assert_allclose([at(point)[0] for point in x], values, atol=0.05)
    np.testing.assert_allclose(at(x[0] + 0.3)[1], differences(lambda p: at(p)[0], x[0] + 0.3, 1e-3), atol=1e-3)
    assert max(at(30 * direction)[0] for direction in [*np.eye(3), *-np.eye(3)]) < values.max() + 5


def test_a_funnel_towards_zero_amplitude_matches_quadrature():
    x, y = np.linspace(0, 6, 30), np.random.default_rng(3).standard_normal(30)
    model = gp.build(x, y, "se", noise=0.9)
    mean, sd, evidence = by_quadrature(model, [(-3.5, 9), (-6, 3)])
    fit = model.sample(seed=1, progress=False)
    assert fit.approximation.sampler == "emulator" and "emulator" in repr(fit.approximation)
    assert_agrees(fit, mean, sd)
    assert fit.log_evidence().value == pytest.approx(evidence, abs=0.05)


def test_two_modes_are_both_sampled_or_flagged():
    x = np.linspace(0, 10, 40)
    y = np.sin(0.6 * x) + 0.33 * np.sin(5 * x) + 0.2 * np.random.default_rng(0).standard_normal(40)
    model = gp.build(x, y, gp.SquaredExponential(amplitude=0.8))
    assert len(model._inference.prepared.modes) == 2
    mean, sd, _ = by_quadrature(model, [(-2, 2.5), (-3, 0.5)], 60)
    draws = model._inference.sample(nuts.Settings(progress=False), 1)
    fit = gp.api.model.fit_of(model, draws)
    if fit.diagnose().ok:
        assert_agrees(fit, mean, sd)
    else:
        assert any("mode" in problem or "disagree" in problem for problem in fit.diagnose().problems)


def test_a_wrong_emulator_is_corrected_and_the_ess_shows_the_cost(monkeypatch):
    model = gp.build(*wiggly(30), "se", noise=0.2)
    mean, sd, evidence = by_quadrature(model, [(-1.5, 1.5), (-1.5, 3)])

    def tilted(training, *arguments):
        slope = np.array([0.7 / sd[0], 0.0])
        return Emulator(
            training._replace(values=training.values + training.x @ slope, gradients=training.gradients + slope),
            *arguments,
        )

    monkeypatch.setattr(emulation, "Emulator", tilted)
    monkeypatch.setattr(emulation.Emulation, "_is_full", True)
    monkeypatch.setattr(emulation, "_UNCORRECTABLE", np.inf)
    monkeypatch.setattr(effort, "is_quick", lambda *_: False)  # or plain NUTS would take over
    fit = model.sample(seed=1, progress=False)
    assert "weighted by its exact value" in repr(fit.approximation) and fit.approximation.emulator_error > 0.5
    assert_agrees(fit, mean, sd)
    assert fit.log_evidence().value == pytest.approx(evidence, abs=0.06)
    lengthscale = fit.idata["posterior"]["lengthscale"].to_numpy()
    assert np.mean(np.diff(lengthscale) == 0) == pytest.approx(1 - len(np.unique(lengthscale)) / 4000, abs=0.01)


def test_resampling_in_place_has_an_honest_ess():
    rng, means, sizes = np.random.default_rng(0), [], []
    for _ in range(150):
        points = rng.standard_normal((4, 250, 1))
        kept = nuts.Chains(points, {}, False).resampled(0.8 * points.ravel(), 250, rng).points[..., 0]
        means.append(kept.mean())
        sizes.append(compat.effective_draws(kept))
    assert np.mean(means) == pytest.approx(0.8, abs=0.02)
    assert np.var(means) * np.mean(sizes) == pytest.approx(1, abs=0.35)


@pytest.mark.slow
def test_a_hopeless_emulator_gives_way_to_plain_nuts(monkeypatch):
    monkeypatch.setattr(emulation.Emulation, "train", lambda self: False)
    fit = gp.fit(*wiggly(20), "se", seed=1, progress=False)
    assert fit.approximation.sampler == "nuts" and "failed its check" in repr(fit.approximation)


def test_an_executor_changes_nothing():
    model = gp.build(*wiggly(25), "matern32")
    with ThreadPoolExecutor(3) as executor:
        shared = model.sample(seed=1, progress=False, executor=executor)
    assert shared.summary().equals(model.sample(seed=1, progress=False).summary())


def test_a_long_wait_is_announced(capsys):
    effort.announce_seconds(1e5, nuts.Settings(sampler="nuts"))
    effort.announce_seconds(5, nuts.Settings())
    assert capsys.readouterr().err.count('minutes. Quicker: sampler="auto"') == 1


@pytest.mark.slow
@pytest.mark.parametrize("inputs", [5, 35])
def test_irrelevant_inputs_are_switched_off(inputs):
    rng = np.random.default_rng(0)
    X = rng.uniform(size=(600, inputs))
    f = np.sin(6 * X[:, 0]) + X[:, 1]
    model = gp.build(X[:100], f[:100] + 0.05 * rng.standard_normal(100))
    fits = model.sample(seed=1, progress=False), model.optimize(progress=False)
    sampled, optimised = (np.sqrt(np.mean((fit.predict(X[100:])["mean"] - f[100:]) ** 2)) for fit in fits)
    assert sampled < 1.25 * optimised


def test_the_default_prior_reaches_further_with_more_inputs():
    def upper(inputs):
        prior = regression_of(*wiggly(100, inputs), "se").prior.priors[0][0].parameters
        return stats.invgamma(prior["alpha"], scale=prior["beta"]).isf(0.01) / 6

    assert upper(1) == pytest.approx(2, rel=0.05) == upper(3) and upper(3) < upper(4) < upper(6) and upper(35) > 1000


def test_chains_that_have_all_left_the_heaviest_mode_are_flagged():
    prior = gp.build(*wiggly(20), "se", noise=0.2)._inference.specification.regressions[0].prior
    heavy, light = (Mode(np.full(2, z), 0.1 * np.eye(2), value) for z, value in [(0.0, 0.0), (2.0, -0.5)])
    near = 0.1 * np.random.default_rng(0).standard_normal((500, 2))
    assert "about 62%" in missed_modes(prior, [heavy, light], near + 2)[0]
    assert "about 38%" in missed_modes(prior, [heavy, light], near)[0]
    assert not missed_modes(prior, [heavy, light], np.vstack([near, near + 2]))


@pytest.mark.slow
def test_a_gp_that_a_linear_mean_leaves_nothing_to_explain():
    table = gp.example_data("engel")
    fit = gp.fit(np.log(table["income"]), table["food"], transform="log", mean="linear", seed=1, progress=False)
    assert fit.diagnose().ok and fit.summary().loc["noise", "mean"] == pytest.approx(0.137, abs=0.01)


def test_a_fenced_emulator_falls_off_beyond_its_points_and_has_the_right_gradient():
    x = np.random.default_rng(0).standard_normal((30, 2))
    training = Training(x, -0.5 * np.sum(x**2, axis=1), -x, np.zeros(30))
    free, fenced = (Emulator(training, np.arange(2), np.zeros(2, dtype=bool), SHAPES[0], f) for f in (False, True))
    near, far = np.array([0.5, -0.3]), np.array([9.0, -7.0])
    assert fenced.value(near) == free.value(near) and fenced.value(far) < free.value(far) - 10
    slopes = [(fenced.value(far + step) - fenced.value(far - step)) / 2e-4 for step in 1e-4 * np.eye(2)]
    np.testing.assert_allclose(fenced.value_and_gradient(far)[1], slopes, rtol=1e-4)
