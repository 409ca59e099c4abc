"""The driver's decisions, on routes that follow a script; and importance weights, against closed forms."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gp_ppl as gp
from gp_ppl.inference import nuts
from gp_ppl.inference.driver import GiveWay, Problem, Repeat, Replan, Route, Sample, drive
from gp_ppl.inference.ep import inference as ep
from gp_ppl.inference.tuning import TunedNuts
from gp_ppl.policy import SAMPLING
from gp_ppl.posterior.draws import Run
from gp_ppl.posterior.importance_weights import Weights


def sample(name, incomplete=False):
    return Sample(nuts.Chains(np.zeros((1, 1, 1)), {}, incomplete), sampler=name, problems=(f"from {name}",))


class Scripted(Route):
    def __init__(self, *steps, repeats=0):
        self.steps, self.repeats = list(steps), repeats

    def attempt(self, plans):
        if self.steps[0] is KeyboardInterrupt:
            raise KeyboardInterrupt
        return self.steps.pop(0)

    def learn(self, sample):
        self.repeats -= 1
        return "again" if self.repeats >= 0 else None


class Given(Problem):
    def __init__(self, *routes, after=None):
        self.given, self.after = routes, after

    def routes(self):
        return list(self.given)

    def replanned(self, start):
        return self.after


def test_routes_take_over_in_order_and_every_step_is_recorded():
    first = Scripted(Repeat("retrained"), GiveWay("hopeless"))
    result = drive(Given(first, Scripted(sample("a"), sample("b"), repeats=1)), run := Run("nuts", 1), False)
    assert (result.sampler, result.steps, run.problems) == ("b", ("retrained", "hopeless", "again"), ["from b"])


def test_there_is_no_sample_if_every_route_gives_way():
    assert drive(Given(Scripted(sample("a"), GiveWay("no"), repeats=1)), Run("nuts", 1), False) is None


def test_a_higher_mode_starts_afresh():
    result = drive(Given(Scripted(Replan(None)), after=Given(Scripted(sample("b")))), Run("nuts", 1), False)
    assert result.sampler == "b" and "higher mode" in result.steps[0]


def test_repeats_end_with_the_budget():
    route = Scripted(*map(sample, "0123456789"), repeats=99)
    assert drive(Given(route), Run("nuts", 1), False).sampler == str(SAMPLING.most_completed_runs - 1)


@pytest.mark.parametrize("second", [KeyboardInterrupt, sample("b", incomplete=True)])
def test_an_interrupted_repeat_leaves_the_sample_before_it(second):
    result = drive(Given(Scripted(sample("a"), second, repeats=1)), run := Run("nuts", 1), False)
    assert (result.sampler, run.incomplete, run.problems) == ("a", True, ["from a"])


def test_an_interrupt_before_any_sample_is_passed_on():
    with pytest.raises(KeyboardInterrupt):
        drive(Given(Scripted(KeyboardInterrupt)), Run("nuts", 1), False)


def test_weights_that_tilt_a_normal_have_the_known_moments():
    points = np.random.default_rng(0).standard_normal((200_000, 1))
    weights = Weights(0.7 * points[:, 0])
    assert weights.log_mean == pytest.approx(0.7**2 / 2, abs=3 * weights.log_mean_se)
    assert weights.log_mean_se == pytest.approx(np.sqrt(np.expm1(0.7**2) / len(points)), rel=0.02)
    assert weights.efficiency == pytest.approx(np.exp(-(0.7**2)), rel=0.01)
    assert weights.mean(points) == pytest.approx(0.7, abs=0.01)
    assert weights.scatter(points, 0.7) == pytest.approx(1, abs=0.02)


def test_the_pareto_shape_of_pareto_weights():
    assert Weights(0.6 * np.random.default_rng(0).exponential(size=100_000)).pareto_k == pytest.approx(0.6, abs=0.1)


@given(st.lists(st.floats(-30, 30), min_size=1, max_size=20), st.integers(1, 200))
def test_resampling_keeps_each_share_to_within_one_draw(logs, count):
    weights = Weights(np.array(logs))
    counts = np.bincount(weights.resample(count, np.random.default_rng(0)), minlength=len(logs))
    assert np.abs(counts - count * weights.shares).max() <= 1


def test_an_interrupt_among_several_gps_stays_an_interrupt(monkeypatch):
    def cut_short(problem, run, progress):
        sample = drive(problem, run, progress)
        run.incomplete = True
        return sample

    monkeypatch.setattr(ep, "drive", cut_short)
    x = np.linspace(0, 6, 30)
    with pytest.raises(KeyboardInterrupt):
        gp.fit(x, np.resize(list("abc"), 30), gp.SquaredExponential(1, 1), likelihood="categorical", mean=0, seed=1)


def test_a_run_that_was_only_too_short_is_extended(monkeypatch):
    rng = np.random.default_rng(0)
    runs = []

    def slow_chains(density, centre, root, settings, target_accept, seed):
        """Each value stands for four steps, so the ESS is a quarter of the draws."""
        points = np.repeat(rng.standard_normal((4, settings.draws // 4, 1)), 4, axis=1)
        statistics = {"diverging": np.zeros(points.shape[:2], dtype=bool), "n_steps": np.ones(points.shape[:2])}
        runs.append((seed, points))
        return nuts.Chains(points, statistics, False)

    monkeypatch.setattr(nuts, "sample", slow_chains)
    sampler = TunedNuts(nuts.Settings(), Run("nuts", 1), 1, np.zeros(1), 0.1 * np.eye(1))
    sampler.be_thorough()
    assert "ESS was too low" in sampler.learn(sampler.sample(None), gradient_us=1.0)
    thinned = sampler.sample(None)
    (first_seed, first), (second_seed, second) = runs
    assert first_seed != second_seed and second.shape == first.shape
    np.testing.assert_array_equal(thinned.points, np.hstack([first, second])[:, 1::2])
