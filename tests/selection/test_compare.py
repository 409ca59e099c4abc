import json
import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from helpers import pointwise, wiggly
from scipy import stats

import gp_ppl as gp
from gp_ppl.inference.conjugate import ConjugateInference
from gp_ppl.inputs.dataset import make_dataset

X, Y = wiggly(60)
KERNELS = ["linear", "se", "matern52"]


@pytest.fixture(scope="module")
def comparison():
    return gp.compare(X, Y, KERNELS, prior=[1, 1, 3], seed=1)


def test_the_table(comparison):
    table, terms = comparison.table, {name: pointwise(fit.loo()) for name, fit in comparison.fits.items()}
    assert list(table.columns[:8]) == [
        "elpd_loo",
        "se",
        "elpd_diff",
        "dse",
        "weight",
        "log_evidence",
        "probability",
        "ok",
    ]
    assert list(table.index) == ["se", "matern52", "linear"] and table["ok"].all()
    assert comparison.best is comparison.fits["se"]
    for name, row in table.iterrows():
        gaps = terms["se"] - terms[name]
        expected = [terms[name].sum(), np.sqrt(60 * terms[name].var()), gaps.sum(), np.sqrt(60 * gaps.var())]
        np.testing.assert_allclose(row.iloc[:4].astype(float), expected, rtol=0.01, atol=1e-9)
    odds = np.exp(table["log_evidence"]) * [1, 3, 1]
    np.testing.assert_allclose(table["probability"], odds / odds.sum())

    def score(weights):
        return np.log(weights @ np.exp(list(terms.values()))).sum()

    assert (
        score(table["weight"].to_numpy()) > max(map(score, np.random.default_rng(0).dirichlet([0.3] * 3, 500))) - 1e-3
    )
    assert "do not separate it from “matern52”" in comparison.verdict


def test_averaged_prediction_is_the_mixture():
    fits = {str(level): gp.fit(X, Y, gp.Matern32(1, 1), noise=0.2, mean=level) for level in (-1, 1)}
    comparison = gp.Comparison(fits)
    shares, found = (
        comparison.table["probability"][list(fits)],
        comparison.predict([20], weights="evidence").iloc[0],
    )
    assert shares.min() > 0.05
    assert found["mean"] == pytest.approx(shares @ [-1, 1])
    assert found["sd"] ** 2 == pytest.approx(2 - found["mean"] ** 2)
    assert shares @ stats.norm.cdf(found["upper"], [-1, 1]) == pytest.approx(0.975, abs=1e-5)


@pytest.mark.slow
def test_a_model_that_fails_its_checks_is_never_recommended():
    kernels = {"coarse": {"kernel": "se", "method": gp.HSGP(m=9, c=1.1)}, "line": "linear"}
    with pytest.warns(gp.FitWarning, match="coarse: The HSGP"):
        comparison = gp.compare(X, Y, kernels, seed=1)
    assert list(comparison.table.index) == ["coarse", "line"] and comparison.best is comparison.fits["line"]
    assert comparison.table.loc["coarse", ["ok", "weight", "probability"]].tolist() == [False, 0, 0]
    assert "“coarse” failed its checks" in comparison.verdict


def failing_on(kernel, error, monkeypatch):
    sample, calls = ConjugateInference.sample, []

    def patched(engine, *arguments):
        calls.append(str(engine.specification.kernel))
        if calls[-1] == kernel:
            raise error
        return sample(engine, *arguments)

    monkeypatch.setattr(ConjugateInference, "sample", patched)
    return calls


def test_a_crash_does_not_lose_the_others(monkeypatch, tmp_path):
    failing_on("se", MemoryError("no room"), monkeypatch)
    with pytest.warns(gp.FitWarning, match="'se' could not be fitted: MemoryError"):
        comparison = gp.compare(X, Y, KERNELS, seed=1)
    assert comparison.table["ok"].to_dict() == {"matern52": True, "linear": True, "se": False}
    comparison.to_json(tmp_path / "table.json")
    assert json.loads((tmp_path / "table.json").read_text())[2]["elpd_loo"] is None


@pytest.mark.slow
def test_ctrl_c_keeps_the_finished_models_and_a_folder_resumes(comparison, monkeypatch, tmp_path):
    options = {"prior": [1, 1, 3], "seed": 1, "resume": tmp_path / "work"}
    with monkeypatch.context() as patch, pytest.warns(gp.FitWarning, match="interrupted"):
        failing_on("matern52", KeyboardInterrupt(), patch)
        partial = gp.compare(X, Y, KERNELS, **options)
    assert partial.incomplete and list(partial.fits) == ["se", "linear"]
    calls = failing_on("", None, monkeypatch)
    pd.testing.assert_frame_equal(gp.compare(X, Y, KERNELS, **options).table, comparison.table)
    assert calls == ["matern52"]
    gp.compare(X, 2 * Y, ["se"], seed=1, resume=tmp_path / "work")
    assert calls == ["matern52", "se"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "executor",
    [lambda: ThreadPoolExecutor(3), lambda: ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))],
    ids=["threads", "processes"],
)
def test_workers_change_nothing(comparison, executor):
    with executor() as pool:
        pd.testing.assert_frame_equal(
            gp.compare(X, Y, KERNELS, prior=[1, 1, 3], seed=1, executor=pool).table, comparison.table
        )


def test_a_quick_screen_by_maximised_likelihood():
    table = gp.compare(X, Y, KERNELS, rank_by="likelihood").table
    assert table["log_likelihood"].is_monotonic_decreasing and table["log_evidence"].isna().all()
    assert table.loc["se", "log_likelihood"] == pytest.approx(
        gp.build(X, Y, "se").optimize().optima["objective"][0], abs=1e-4
    )


def test_forecasts_prefer_the_cycle_and_match_refitting_by_hand():
    x = np.arange(80.0)
    y = np.sin(x * np.pi / 8) + 0.2 * np.random.default_rng(0).standard_normal(80)
    kernels = {"local": gp.SquaredExponential(4, 1), "cycle": gp.Periodic(2, 1, period=16)}
    comparison = gp.compare(x, y, kernels, noise=0.2, mean=0, rank_by=gp.LeaveFutureOut(10, 2))
    assert comparison.table.index[0] == "cycle" and "leave-future-out" in comparison.verdict
    by_hand = [
        gp.fit(x[:end], y[:end], kernels["local"], noise=0.2, mean=0)
        .log_density(x[end : end + 10], y[end : end + 10])
        .sum()
        for end in (60, 70)
    ]
    assert comparison.table.loc["local", "elpd_cv"] == pytest.approx(sum(by_hand))


def test_k_fold_refits_the_hyperparameters(comparison):
    result = comparison.best.model.cross_validate(gp.KFold(6), seed=1)
    assert list(result.pointwise.index) == list(range(60)) and not result.problems
    assert result.elpd == pytest.approx(comparison.table["elpd_loo"].iloc[0], abs=4)


def test_folds_keep_groups_and_blocks_together():
    data, groups = make_dataset(*wiggly(90, 2)), np.arange(90) // 7
    for train, test in gp.KFold(4, groups=groups).splits(data):
        assert not set(groups[train]) & set(groups[test]) and 20 <= test.sum() <= 28
    blocks = gp.KFold(4, blocked=True).splits(data)
    assert (sum(test for _, test in blocks) == 1).all()
    assert all(data.x[:, test].var(axis=1).sum() < 0.4 * data.x.var(axis=1).sum() for _, test in blocks)
    with pytest.raises(gp.InputError, match="one label for each"):
        gp.KFold(groups=groups[1:]).splits(data)


def test_a_typo_stops_the_comparison_before_any_sampling(monkeypatch):
    calls = failing_on("", None, monkeypatch)
    with pytest.raises(gp.InputError, match="Did you mean"):
        gp.compare(X, Y, ["se", "matren32"])
    assert not calls


@pytest.mark.slow
def test_search_finds_no_structure_in_white_noise():
    comparison = gp.search(X, np.random.default_rng(5).standard_normal(60), seed=1)
    assert list(comparison.fits) == ["constant"] and comparison.verdict.startswith("No structure")


@pytest.mark.slow
def test_search_finds_a_trend_and_a_cycle():
    dates = pd.Series(pd.date_range("2020-01-01", periods=70, freq="MS"), name="date")
    years = np.arange(70) / 12
    y = 2 * years + 3 * np.sin(2 * np.pi * years) + 0.3 * np.random.default_rng(0).standard_normal(70)
    comparison = gp.search(dates, y, max_terms=2, finalists=1, time_budget=1000, seed=1)
    assert list(comparison.fits) == ["linear + periodic"] and len(comparison.screening) > 10
    assert comparison.best.describe()["periodic"].startswith("A cycle of 36")
    assert comparison.best.summary().loc["periodic_period", "mean"] == pytest.approx(365.25, abs=1.5)
