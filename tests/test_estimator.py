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
