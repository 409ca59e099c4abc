import numpy as np
import pandas as pd
import pytest
from helpers import wiggly
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import gp_ppl as gp

X, Y = wiggly(60)


def test_it_predicts_as_the_library_does():
    frame = pd.DataFrame({"depth": X[:, 0]})
    estimator = clone(gp.GPRegressor(gp.Matern32(columns="depth"), random_state=1))
    with pytest.raises(NotFittedError):
        estimator.predict(frame)
    expected = gp.fit(frame, Y, "matern32", seed=1).predict(frame)
    np.testing.assert_allclose(
        estimator.fit(frame, Y).predict(frame, return_std=True), [expected["mean"], expected["sd"]]
    )


def test_in_a_pipeline_under_cross_validation():
    pipeline = make_pipeline(StandardScaler(), gp.GPRegressor("se", inference="optimize"))
    assert -cross_val_score(pipeline, X, Y, cv=3, scoring="neg_root_mean_squared_error").mean() == pytest.approx(
        0.2, abs=0.04
    )  # the noise
    mean, sd = pipeline.fit(X, Y).predict(X[:2], return_std=True)
    assert np.abs(mean - np.sin(1.5 * X[:2, 0])).max() < 3 * sd.min()


SIDES = np.where(Y > 0, "up", "down")


@pytest.mark.slow
def test_the_classifier_predicts_as_the_library_does():
    classifier = clone(gp.GPClassifier("se", inference="optimize", random_state=1)).fit(X, SIDES)
    expected = gp.build(X, SIDES, "se", likelihood="bernoulli").optimize(seed=1).predict(X, scale="response")["mean"]
    assert classifier.classes_.tolist() == ["down", "up"] and classifier.score(X, SIDES) > 0.9
    np.testing.assert_allclose(classifier.predict_proba(X), np.column_stack([1 - expected, expected]))


@pytest.mark.parametrize(
    ("likelihood", "order"), [("auto", "zy"), ("ordinal", "zy"), ("auto", "zxy"), ("ordinal", "zxy")]
)
def test_columns_follow_classes_whatever_order_the_labels_have(likelihood, order):
    y = pd.Categorical.from_codes((X[:, 0] * len(order) / 6).astype(int), list(order))
    classifier = gp.GPClassifier(gp.Matern32(3, 5), likelihood=likelihood, mean=0, inference="optimize").fit(X, y)
    middles = (np.arange(len(order))[:, None] + 0.5) * 6 / len(order)
    assert classifier.classes_.tolist() == sorted(order) and classifier.predict(middles).tolist() == list(order)
    np.testing.assert_allclose(classifier.predict_proba(middles).sum(axis=1), 1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gp_ppl.FitWarning")  # their data are noise
@parametrize_with_checks(
    [
        gp.GPRegressor(gp.Linear(1), mean=0, inference="optimize", random_state=0),
        gp.GPClassifier(gp.Linear(1), mean=0, inference="optimize", random_state=0),
    ]
)
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("likelihood", ["zip", "lognormal", "ordinal"])
def test_the_regressor_predicts_the_mean_of_y(likelihood):
    rng, X = np.random.default_rng(0), np.linspace(0, 1, 400)[:, None]
    y = {
        "zip": rng.poisson(22, 400) * (rng.uniform(size=400) < 0.55),
        "lognormal": rng.lognormal(1, 1, 400),
        "ordinal": rng.choice([10, 20, 50], 400),
    }[likelihood]
    regressor = gp.GPRegressor(gp.Matern32(5, 0.01), likelihood=likelihood, inference="optimize").fit(X, y)
    mean, sd = regressor.predict(X[:5], return_std=True)
    np.testing.assert_allclose(mean, np.full(5, y.mean()), rtol=0.08)
    assert (sd > 0).all() and (sd < 0.15 * y.std()).all()


def test_two_targets_get_a_column_each():
    truth = np.column_stack([np.sin(1.5 * X[:, 0]), 10 - np.cos(1.5 * X[:, 0])])
    y = truth + np.random.default_rng(0).normal(0, 0.1, truth.shape)
    mean, sd = gp.GPRegressor("se", inference="optimize").fit(X, y).predict(X, return_std=True)
    np.testing.assert_allclose(mean, truth, atol=0.2)
    assert sd.shape == truth.shape


@pytest.mark.parametrize("kernel", [None, "se + linear"])
def test_a_dummy_that_is_constant_in_a_fold_is_passed_over(kernel, tmp_path):
    both = np.column_stack([X, np.zeros(len(X))])
    alone, beside = (gp.GPRegressor(kernel, inference="optimize", random_state=1).fit(x, Y) for x in (X, both))
    np.testing.assert_allclose(beside.predict([[2.0, 1.0]]), alone.predict([[2.0]]), rtol=1e-3)
    beside.fit_.save(tmp_path / "fit.nc")
    assert gp.load(tmp_path / "fit.nc").predict(both).equals(beside.fit_.predict(both))


# The fold that trains on ten rows cannot tell signal from noise. Only the other is scored here.
@pytest.mark.filterwarnings("ignore:In fold 0.*chains disagree")
@pytest.mark.slow
def test_cross_validation_passes_over_it_too():
    both = np.column_stack([X, np.arange(len(X)) < 2])
    scores = gp.build(both, Y).cross_validate(gp.KFold(2, groups=np.arange(len(X)) < 10), seed=1, progress=False)
    assert scores.pointwise["log_density"][:10].mean() > -0.5
