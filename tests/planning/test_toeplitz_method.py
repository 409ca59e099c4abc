"""An evenly spaced series with a kernel that no Kalman filter suits, as a user meets it."""

import numpy as np
import pandas as pd
import pytest
from helpers import pointwise

import gp_ppl as gp

KERNEL = "rational_quadratic + locally_periodic(period=7)"
QUIET = {"seed": 1, "progress": False}


@pytest.fixture(scope="module")
def series():
    rng = np.random.default_rng(0)
    x = np.delete(np.arange(900.0), [5, 6, 300, 711])
    rough = np.convolve(rng.standard_normal(len(x) + 4), np.ones(5) / 5, "valid")
    return x, np.sin(x / 40) + np.sin(2 * np.pi * x / 7 + np.sin(x / 70)) + rough + 0.1 * rng.standard_normal(len(x))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gp_ppl.FitWarning")  # the run is short
def test_auto_chooses_it_and_the_fit_does_all_that_others_do(series, tmp_path):
    fit, new = gp.fit(*series, KERNEL, draws=200, chains=2, **QUIET), np.array([5.0, 400.5, 910.0])
    assert fit.approximation.method == "toeplitz" and "900 even steps with 4 gaps" in str(fit.approximation)
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(gp.load(tmp_path / "fit.nc").predict(new), fit.predict(new))
    fit.report(tmp_path / "report.html")
    assert "toeplitz" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert np.isfinite(pointwise(fit.loo())).all() and np.isfinite(fit.draw(new)).all()


@pytest.mark.slow
def test_its_optimum_is_that_of_the_dense_solver(series):
    models = [gp.build(series[0][:300], series[1][:300], KERNEL, method=method) for method in ("toeplitz", "exact")]
    ours, dense = (model.optimize(objective="map", **QUIET).predict(np.array([5.0, 310.0])) for model in models)
    pd.testing.assert_frame_equal(ours, dense, rtol=1e-2)


@pytest.mark.slow
def test_it_serves_a_pymc_model(series):
    models = [gp.build(series[0][:50], series[1][:50], "se", method=method).pymc for method in ("toeplitz", "exact")]
    ours, dense = (model.compile_dlogp()(models[0].initial_point()) for model in models)
    np.testing.assert_allclose(ours, dense, rtol=1e-6)
