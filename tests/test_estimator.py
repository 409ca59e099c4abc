import numpy as np
import pandas as pd
import pytest
from helpers import wiggly
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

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
