"""What the data choose, and formulas in every place that takes a model."""

import numpy as np
import pandas as pd
import pytest
from helpers import pointwise

import gp_ppl as gp
from gp_ppl.api.model import inference_of
from gp_ppl.cli import main
from gp_ppl.inference import validation
from gp_ppl.inputs import partitions


def simulated(rows=400, pair=1.0):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "a": rng.uniform(-2, 2, rows),
            "b": rng.uniform(-2, 2, rows),
            "income": rng.lognormal(5, 1.5, rows),
            "flag": rng.random(rows) < 0.4,
            "sex": rng.choice(["f", "m"], rows),
            "site": rng.choice(list("pqrstuvwxyzk"), rows),
            "name": [f"person{i}" for i in range(rows)],
            "flat": 1.0,
        }
    )
    signal = np.sin(2 * table["a"]) + pair * table["a"] * table["b"] + (table["sex"] == "m")
    return table.assign(y=signal + rng.normal(0, 0.5, rows))


def test_a_dot_gives_each_column_a_suitable_term_and_finds_the_pair():
    formula = gp.build("y ~ .", simulated()).formula
    assert formula == "y ~ s(a) + s(b) + s(asinh(income / 100)) + flag + sex + (1 | site) + ti(a, b)"
    assert gp.build(formula, simulated()).formula == formula
    assert gp.build("y ~ a + . - income - site", simulated(pair=0)).formula == "y ~ a + s(b) + flag + sex"


def test_a_smooth_gets_the_knots_that_it_needs():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 1, 1500)
    truth = np.sin(2 * np.pi * 15 * x)
    table = {"x": x, "y": truth + rng.normal(0, 0.3, 1500)}
    fits = [gp.build(formula, table).optimize(progress=False) for formula in ("y ~ s(x)", "y ~ s(x, k=150)")]
    chosen, ample = (np.std(fit.predict(table)["mean"] - truth) for fit in fits)
    assert "k=" in fits[0].formula and chosen < 1.15 * ample < 0.1
    assert gp.build("y ~ s(x, k=8)", {"x": x, "y": truth}).formula == "y ~ s(x, k=8)"


@pytest.mark.slow
def test_folds_choose_again_and_loo_says_that_it_does_not(monkeypatch):
    table = simulated(200)[["a", "b", "y"]]
    fit = gp.fit(table[["a", "b"]], table["y"], "additive", seed=1, progress=False)
    assert fit.formula == "y ~ s(a) + s(b) + ti(a, b)"
    with pytest.warns(gp.FitWarning, match="LOO does not repeat that choice"):
        fit.loo()
    seen = []

    def recorded(specification):
        seen.append((len(specification.data), specification.terms_text))
        return choose(specification)

    choose = validation.with_choices
    monkeypatch.setattr(validation, "with_choices", recorded)
    # The true model scores −1.07 a row, and one without the pair −1.8.
    assert fit.model.cross_validate(gp.KFold(2), seed=1, progress=False).elpd > -1.3 * 200
    assert seen == [(100, "y ~ s(a) + s(b)")] * 2


@pytest.mark.slow
def test_comparing_formulas_uses_the_rows_that_all_can():
    table = simulated(150, pair=0)
    table.loc[:9, "b"] = np.nan
    with pytest.warns(gp.FitWarning, match="Dropped 10 of 150"):
        comparison = gp.compare(
            ["y ~ a + b", "y ~ s(a) + sex", ["y ~ sex", "noise ~ sex"]], table, seed=1, progress=False
        )
    assert comparison.table.index[0] == "y ~ s(a) + sex"
    assert {len(pointwise(fit.loo())) for fit in comparison.fits.values()} == {140}
    with pytest.raises(gp.InputError, match="different responses"):
        gp.compare({"one": "y ~ a", "two": {"formula": "b ~ a"}}, table)


def test_row_data_may_name_a_column():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.normal(size=60), "hours": rng.uniform(1, 9, 60)})
    table["y"] = rng.poisson(table["hours"] * np.exp(table["x"]))
    fit = gp.fit("y ~ x", data=table, likelihood="poisson", exposure="hours", seed=1, progress=False)
    by_offset = gp.fit("y ~ x + offset(log(hours))", table, likelihood="poisson", seed=1, progress=False)
    np.testing.assert_allclose(fit.log_density(table, table["y"]), by_offset.log_density(table, table["y"]), atol=0.03)
    np.testing.assert_allclose(*(each.predict(table, noise=True)["mean"] for each in (fit, by_offset)), rtol=0.02)


def test_a_saved_fit_keeps_its_formula_its_priors_and_its_transformations(tmp_path):
    table = simulated(100).rename(columns={"a": "a/b <c>"}).assign(y=lambda table: np.exp(table["y"]))
    formulas = ["log(y) ~ s(`a/b <c>`) + scale(income) + sex + (1 | site)", "noise ~ flag"]
    priors = {"sex[m]": gp.Prior("Normal", mu=0, sigma=2), "scale(income)": 0}
    fit = gp.fit(formulas, table, priors=priors, seed=1, progress=False)
    fit.save(tmp_path / "fit.nc")
    loaded = gp.load(tmp_path / "fit.nc")
    assert loaded.formula == formulas
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    pd.testing.assert_frame_equal(loaded.predict(table[:3]), fit.predict(table).iloc[:3])
    assert loaded.idata["posterior"]["sex[m]"].mean() == pytest.approx(fit.coefficients().loc["sex[m]", "mean"])
    prior = fit.sample_prior_predictive(400, seed=1)["prior"]["sex[m]"]
    assert float(prior.std()) == pytest.approx(2, rel=0.15)


def test_the_command(tmp_path, capsys):
    table = simulated(80, pair=0)
    table.to_csv(tmp_path / "table.csv", index=False)
    fit = gp.fit("y ~ s(a) + sex", table, seed=1, progress=False)
    arguments = [str(tmp_path / "table.csv"), "--seed", "1", "--quiet", "--table", str(tmp_path / "out.csv")]
    assert main(["fit", "--formula", "y ~ s(a) + sex", *arguments]) == 0
    written = pd.read_csv(tmp_path / "out.csv", index_col=0)
    assert written.loc["sex[m]", "mean"] == pytest.approx(fit.coefficients().loc["sex[m]", "mean"], abs=0.01)
    assert main(["compare", "--formula", "y ~ sex", "--formula", "y ~ . - site - b - income", *arguments]) == 0
    assert pd.read_csv(tmp_path / "out.csv", index_col=0).index[0] == "y ~ . - site - b - income"
    with pytest.raises(SystemExit):
        main(["fit", *arguments])
    assert "--formula" in capsys.readouterr().err


def test_the_estimators():
    table = simulated(100, pair=0)
    X, y = table[["a", "sex"]], table["y"]
    regressor = gp.GPRegressor(formula="y ~ s(a) + sex", random_state=1).fit(X, y)
    expected = gp.fit("y ~ s(a) + sex", table, seed=1, progress=False).predict(X)["mean"]
    np.testing.assert_allclose(regressor.predict(X), expected)
    classifier = gp.GPClassifier(formula="y ~ s(x0)", random_state=1).fit(X[["a"]].to_numpy(), y > 0.5)
    assert classifier.predict([[0.8], [-0.8]]).tolist() == [True, False]
    assert gp.GPRegressor("additive", random_state=1).fit(X, y).fit_.formula == "y ~ s(a) + sex"


@pytest.mark.slow
def test_partitions_with_factors_give_least_squares_on_all_rows(monkeypatch, tmp_path):
    import dask.dataframe as dd

    monkeypatch.setattr(partitions, "HELD_ROWS", 500)
    table = simulated(6000, pair=0)[["a", "sex", "site", "y"]]
    table.loc[4321, "site"] = "rare"
    fit = gp.fit("y ~ a + sex + site", dd.from_pandas(table, npartitions=5), seed=1, progress=False)
    assert inference_of(fit.model).specification.regression().observations.on_disk
    matrix = pd.get_dummies(table.drop(columns="y"), drop_first=True).assign(Intercept=1).astype(float)
    expected = pd.Series(np.linalg.lstsq(matrix, table["y"])[0], matrix.columns)
    for ours, theirs in {"sex[m]": "sex_m", "site[rare]": "site_rare", "a": "a"}.items():
        row = fit.coefficients().loc[ours]
        assert row["mean"] == pytest.approx(expected[theirs], abs=0.1 * row["sd"])
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(gp.load(tmp_path / "fit.nc").predict(table[:3]), fit.predict(table[:3]))


@pytest.mark.slow
def test_search_takes_counts():
    x = np.linspace(0, 10, 60)
    y = np.random.default_rng(0).poisson(np.exp(0.3 * x))
    found = gp.search(x, y, likelihood="poisson", max_terms=1, finalists=1, seed=1, progress=False)
    assert "linear" in found.table.index[0] and "poisson" in repr(found.best.model)
