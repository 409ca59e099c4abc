"""NUTS on an emulator, against quadrature and against densities whose answers are known."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from helpers import change_policy, differences, regression_of, wiggly
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import gp_ppl as gp
from gp_ppl import compat, progress
from gp_ppl.inference import conjugate, effort, nuts
from gp_ppl.inference.emulator import training as emulation
from gp_ppl.inference.emulator.budget import Budget
from gp_ppl.inference.emulator.check import Check
from gp_ppl.inference.emulator.fitting import Kinds, Training, _Loss, fitted
from gp_ppl.inference.emulator.network import Emulator
from gp_ppl.inference.missed_modes import missed_modes
from gp_ppl.model.regression import Density
from gp_ppl.planning.modes import Mode
from gp_ppl.planning.prepare import prepare
from gp_ppl.policy import EMULATOR


def by_quadrature(model, ranges, count=45):
    """The mean and sd of each z, and the log evidence."""
    density = model._inference.prepared.density
    grid = np.stack(np.meshgrid(*(np.linspace(*ends, count) for ends in ranges)), axis=-1).reshape(-1, len(ranges))
    values = np.array([density.value(z) for z in grid])
    weights, cell = special.softmax(values), np.prod([np.ptp(ends) / (count - 1) for ends in ranges])
    mean = weights @ grid
    return mean, np.sqrt(weights @ (grid - mean) ** 2), special.logsumexp(values) + np.log(cell)


def logs_of(fit):
    return np.log([values.ravel() for values in fit._posterior.draws.variables.scalars().values()])


def assert_agrees(fit, mean, sd):
    logs = logs_of(fit)
    np.testing.assert_allclose((logs.mean(axis=1) - mean) / sd, 0, atol=0.1)
    np.testing.assert_allclose(logs.std(axis=1), sd, rtol=0.1)


LOGGED = np.array([True, True, True, False])


def trading_off(x):
    """Two lengthscales that stand in for each other, as a likelihood sees them; and two ordinary coordinates."""
    shares = special.softmax(-2 * x[:, :2], axis=1)
    miss = special.logsumexp(-2 * x[:, :2], axis=1) - x[:, 3]
    values = -2 * miss**2 - 10 * x[:, 2] ** 2 - x[:, 3] ** 2
    return values, np.column_stack([8 * miss[:, None] * shares, -20 * x[:, 2], 4 * miss - 2 * x[:, 3]])


@pytest.fixture(scope="module")
def trained():
    rng = np.random.default_rng(0)
    x = rng.normal(0, [0.3, 0.3, 0.2, 0.5], (260, 4))
    x[np.arange(260), rng.integers(2, size=260)] += rng.exponential(2, 260)
    training = Training(x[:160], *trading_off(x[:160]), np.full(160, -12.0))
    return training, fitted(training, Kinds(LOGGED, np.arange(4) < 2), 600, rng), x[160:]


def emulated(network, point):
    return Emulator(network, np.arange(4), LOGGED).value_and_gradient(np.where(LOGGED, np.exp(point), point))


def test_it_follows_inputs_that_stand_in_for_each_other_and_has_the_right_gradient(trained):
    _, network, new = trained
    values = trading_off(new)[0]
    assert np.std([emulated(network, x)[0] for x in new[values > -8]] - values[values > -8]) < 0.06
    expected = differences(lambda x: emulated(network, x)[0], new[0], 1e-5)
    np.testing.assert_allclose(emulated(network, new[0])[1], expected, atol=1e-6)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.lists(st.floats(-20, 20), min_size=4, max_size=4))
def test_it_invents_no_high_mode_however_far_from_its_points(trained, point):
    assert emulated(trained[1], np.array(point))[0] < 3


def test_the_loss_is_that_of_the_compiled_emulator_and_has_the_right_gradient(trained):
    training, network, _ = trained
    rng, inside = np.random.default_rng(1), training.values > training.floors
    values, gradients = zip(*(emulated(network, x) for x in training.x), strict=True)
    own = _Loss(network, training._replace(values=np.array(values), gradients=np.array(gradients)), inside, np.ones(4))
    assert own(own.start)[0] < 1e-3

    loss = _Loss(network, training._replace(floors=np.full(160, -2.0)), inside, np.ones(4))
    weights = loss.start + 0.03 * rng.standard_normal(len(loss.start))
    for direction in rng.standard_normal((5, len(weights))):
        expected = (loss(weights + 2e-4 * direction)[0] - loss(weights - 2e-4 * direction)[0]) / 4e-4
        assert loss(weights)[1] @ direction == pytest.approx(expected, rel=0.01, abs=0.3)


def test_points_where_the_likelihood_fails_are_learnt_to_be_low():
    model = gp.build(*wiggly(30), "se", noise=0.2)
    prepared = model._inference.prepared
    exact, mode = prepared.density.solver, prepared.modes[0]
    limit = np.exp(mode.z[1] + 3.5 * np.linalg.norm(mode.root[1]))

    class Failing:
        cost = exact.cost

        def value_and_gradient(self, theta):
            return exact.value_and_gradient(theta) if theta[slot] < limit else (-np.inf, np.zeros(len(theta)))

        def value(self, theta):
            return self.value_and_gradient(theta)[0]

    slot = prepared.regression.prior.slots[1]
    learnt = emulation.Emulation(
        Density(prepared.regression.prior, Failing()), [mode], nuts.Settings(progress=False), 1
    )
    assert learnt.train()
    assert learnt.density.value(mode.z) == pytest.approx(mode.value, abs=0.3)


class KnownError:
    """An emulator whose error is a trend along one axis and a ripple along the other."""

    budget, error, asked = Budget(10_000, np.inf, np.inf), 0.3, 0

    def __init__(self, trend, ripple):
        self.trend, self.ripple, self.rng = trend, ripple, np.random.default_rng(0)

    def can_afford_values(self, count):
        return self.asked + count <= self.budget.values

    def errors(self, points, title):
        self.asked += len(points)
        return self.trend * points[:, 0] + self.ripple * np.sqrt(2) * np.sin(1000 * points[:, 1])


def test_a_slight_trend_is_undone_without_the_exact_value_of_every_draw():
    points, known = np.random.default_rng(0).standard_normal((4, 1000, 2)), KnownError(0.1, 0.25)
    chains = nuts.Chains(points, {"lp": np.zeros((4, 1000))}, False)
    tilted = chains.resampled(Check(known, chains).verdict().tilt, 1000, known.rng)
    np.testing.assert_allclose(tilted.flat.mean(axis=0) - chains.flat.mean(axis=0), [0.1, 0], atol=0.03)
    assert known.asked <= 1000 + 70


@pytest.mark.parametrize(("trend", "ripple", "stands"), [(0.0, 0.25, True), (0.2, 0.1, False)])
def test_a_ripple_is_let_stand_and_a_smaller_trend_is_not(trend, ripple, stands):
    points, known = np.random.default_rng(0).standard_normal((4, 1000, 2)), KnownError(trend, ripple)
    check = Check(known, nuts.Chains(points, {"lp": np.zeros((4, 1000))}, False))
    assert (check.verdict() is not None) == stands
    # A normal tilted by a trend has that trend for its mean. Half the draws do, and none is computed twice.
    assert check.corrected(1000)[0].flat[:, 0].mean() == pytest.approx(trend + points[:, ::2, 0].mean(), abs=0.03)
    assert known.asked <= 2000 + 70


def test_a_funnel_towards_zero_amplitude_matches_quadrature():
    x, y = np.linspace(0, 6, 30), np.random.default_rng(3).standard_normal(30)
    model = gp.build(x, y, "se", noise=0.9)
    mean, sd, evidence = by_quadrature(model, [(-3.5, 9), (-6, 3)])
    # Now and then a chain diverges in the emulator's neck, and plain NUTS takes over. Each fit must be right.
    fits = [model.sample(seed=seed, progress=False) for seed in (1, 2, 3)]
    assert any(fit.approximation.sampler == "emulator" and "emulator" in repr(fit.approximation) for fit in fits)
    for fit in fits:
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
        tilt = training.x @ slope
        moved = Training(training.x, training.values + tilt, training.gradients + slope, training.floors + tilt)
        return fitted(moved, *arguments)

    monkeypatch.setattr(emulation, "fitted", tilted)
    monkeypatch.setattr(emulation.Emulation, "can_improve", False)
    change_policy(monkeypatch, EMULATOR, hopeless_nats=np.inf)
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
    assert fit.approximation.steps[0] == "No emulator could follow the log posterior."


def test_an_executor_changes_nothing():
    model = gp.build(*wiggly(25), "matern32")
    with ThreadPoolExecutor(3) as executor:
        shared = model.sample(seed=1, progress=False, executor=executor)
    assert shared.summary().equals(model.sample(seed=1, progress=False).summary())


def test_a_wait_is_announced_from_its_pace_and_revised_when_that_changes(monkeypatch, capsys):
    clock = iter([0.0, 1.0, 10.0, 20.0, 30.0, 40.0])
    monkeypatch.setattr(progress.time, "perf_counter", lambda: next(clock))
    wait = progress.Wait("sampling", True, "fewer rows")
    for share in (0.001, 0.01, 0.021, 0.1, 0.12):
        wait.update(share)
    monkeypatch.undo()
    assert capsys.readouterr().err.splitlines() == [
        "At this pace, sampling will take about 16 more minutes. Quicker: fewer rows.",
        "At this pace, sampling will take about 4 more minutes.",
    ]


@pytest.mark.parametrize("compiled", [True, False])
def test_the_wait_for_nuts_follows_the_count_of_all_draws(monkeypatch, compiled):
    density, counts = gp.build(*wiggly(20), "se")._inference.prepared.density, []
    monkeypatch.setattr(nuts, "_wait", lambda sampler, drawn, _: (counts.append(drawn), (sampler.wait(), False))[1])
    settings = nuts.Settings(30, 50, chains=2, cores=1, progress=False)
    nuts.sample(density if compiled else density.__call__, np.zeros(3), 0.1 * np.eye(3), settings, 0.8, seed=1)
    assert counts[0][0] == pytest.approx(160, abs=4)


@pytest.mark.parametrize("likelihood", ["normal", "poisson"])
def test_an_error_that_there_is_no_time_to_correct_gets_a_verdict_that_holds(monkeypatch, likelihood, tmp_path):
    X, y = wiggly(40)
    y = y if likelihood == "normal" else np.random.default_rng(0).poisson(np.exp(y + 1))
    model = gp.build(X, y, "se", likelihood=likelihood)
    right = model.sample(seed=1, progress=False)
    slope = np.eye(len(logs_of(right)))[0] * 0.5 / logs_of(right)[0].std()

    def tilted(training, *arguments):
        tilt = training.x @ slope
        moved = Training(training.x, training.values + tilt, training.gradients + slope, training.floors + tilt)
        return fitted(moved, *arguments)

    monkeypatch.setattr(emulation, "fitted", tilted)
    monkeypatch.setattr(emulation.Emulation, "can_afford_values", lambda self, count: self.budget.values == np.inf)
    monkeypatch.setattr(effort, "worth_emulating", lambda *_: True)
    monkeypatch.setattr(effort, "is_quick", lambda *_: False)
    with pytest.warns(gp.FitWarning, match="too slow here to correct the emulator"):
        fit = model.sample(seed=1, progress=False)
    approximation = fit.approximation
    assert not (approximation.trusted.hyperparameters or approximation.trusted.evidence or fit.diagnose().ok)
    assert approximation.trusted.predictions == fit.diagnose().ok_for("predictions")
    ours, exact = (each.predict(X, draws=500) for each in (fit, right))
    shifts = np.hypot((ours["mean"] - exact["mean"]) / exact["sd"], np.log(ours["sd"] / exact["sd"]))
    assert approximation.emulator_shift == pytest.approx(np.sqrt(np.mean(shifts**2)), rel=0.6)
    fit.save(tmp_path / "fit.nc")
    assert gp.load(tmp_path / "fit.nc").approximation == approximation
    assert model.sample(seed=1, progress=False, sampler="emulator").approximation.ok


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
    prior = gp.build(*wiggly(20), "se", noise=0.2)._inference.specification.regression().prior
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


def test_a_small_error_that_changes_the_sd_of_a_heavy_tail_is_corrected_where_values_are_cheap():
    points, known = np.random.default_rng(0).laplace(size=(4, 1000, 2)) ** 2, KnownError(0.02, 0.0)
    known.budget = Budget(100, np.inf, np.inf)
    check = Check(known, nuts.Chains(points, {"lp": np.zeros((4, 1000))}, False))
    assert check.error < 0.1 and check.verdict() is None


@pytest.mark.slow
def test_redundant_inputs_agree_with_importance_sampling():
    rng = np.random.default_rng(0)
    X = rng.uniform(size=(60, 4))
    X[:, 1] = X[:, 0] + 0.01 * rng.standard_normal(60)
    model = gp.build(X, np.sin(4 * X[:, 0]) + X[:, 2] + 0.1 * rng.standard_normal(60))
    fit = model.sample(seed=1, progress=False)
    assert fit.approximation.sampler == "emulator"

    # A tail with 3% of the mass, in which x1 stands in for x0, holds half the variance of x0's lengthscale.
    logs, swap = logs_of(fit), [1, 0, 2, 3, 4, 5]
    proposals = [stats.multivariate_t(z.mean(axis=1), np.cov(z), df=3, seed=1) for z in (logs, logs[swap])]
    points = np.vstack([proposal.rvs(20_000) for proposal in proposals])
    values = np.array([model._inference.prepared.density.value(z) for z in points])
    weights = special.softmax(values - np.logaddexp(*(proposal.logpdf(points) for proposal in proposals)))
    mean = weights @ points
    assert 1 / np.sum(weights**2) > 4000
    np.testing.assert_allclose((logs.mean(axis=1) - mean) / np.sqrt(weights @ (points - mean) ** 2), 0, atol=0.1)
    # Under such tails even independent draws often miss an sd by a tenth, so the mass of each tail is compared instead.
    levels = np.array([0.01, 0.05, 0.25, 0.75, 0.95, 0.99])
    standard_errors = np.sqrt(levels * (1 - levels) * (1 / fit.summary()["ess_tail"].min() + np.sum(weights**2)))
    for ours, reference in zip(logs, points.T, strict=True):
        order = np.argsort(reference)
        quantiles = np.interp(levels, np.cumsum(weights[order]), reference[order])
        np.testing.assert_allclose((np.mean(ours[:, None] < quantiles, axis=0) - levels) / standard_errors, 0, atol=4)


@pytest.mark.slow
def test_a_plan_for_the_wrong_place_is_made_again(monkeypatch):
    monkeypatch.setattr(effort, "worth_emulating", lambda *_: True)
    x = np.linspace(0, 10, 80)
    model = gp.build(x, np.sin(x) + 0.1 * np.random.default_rng(0).standard_normal(80), "se")
    right, plans = model._inference.prepared, []
    mode = right.modes[0]
    model._inference.prepared = replace(right, modes=[replace(mode, z=mode.z + np.array([0, 0, 1.0]))])
    monkeypatch.setattr(conjugate, "prepare", lambda *given: plans.append(prepare(*given)) or plans[-1])
    fit = model.sample(seed=1, progress=False)
    assert len(plans) == 1 and mode.distance(plans[0].modes[0].z[None])[0] < 0.1
    assert fit.approximation.sampler == "emulator"
    sd = np.linalg.norm(mode.root, axis=1)
    assert_agrees(fit, *by_quadrature(model, np.column_stack([mode.z - 6 * sd, mode.z + 8 * sd]), 25)[:2])
