"""A transform of y changes the model, and nothing about the units of what comes out."""

import numpy as np
import pytest
from helpers import pointwise
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

import gp_ppl as gp
from gp_ppl.api.model import inference_of
from gp_ppl.model.transforms import Transform

X, NEW = np.linspace(0, 6, 20), [1.1, 6.5]
Y = np.exp(2 + np.sin(X) + 0.2 * np.random.default_rng(0).standard_normal(20))
FIXED = {"kernel": gp.Matern52(1.5, 1), "noise": 0.2, "progress": False}


def test_the_log_gives_log_normal_predictions_and_scores():
    fit, logged = gp.fit(X, Y, transform="log", **FIXED), gp.fit(X, np.log(Y), **FIXED)
    for noise in (False, True):
        normal = logged.predict(NEW, noise)
        truth = stats.lognorm(normal["sd"], scale=np.exp(normal["mean"]))
        np.testing.assert_allclose(
            fit.predict(NEW, noise).T, [truth.mean(), truth.std(), *truth.interval(0.95), truth.median()]
        )
    np.testing.assert_allclose(fit.log_density(NEW, [10, 12]), truth.logpdf([10, 12]))
    np.testing.assert_allclose(fit.predict(NEW, scale="transformed", median=False), logged.predict(NEW))
    np.testing.assert_allclose(fit.draw(NEW, seed=1), np.exp(logged.draw(NEW, seed=1)))
    np.testing.assert_allclose(pointwise(fit.loo()), pointwise(logged.loo()) - np.log(Y))
    assert fit.log_evidence().value == pytest.approx(logged.log_evidence().value - np.log(Y).sum())
    assert fit.model.log_marginal_likelihood() == pytest.approx(fit.log_evidence().value)


@pytest.mark.parametrize("transform", ["sqrt", 0.3, 0])
def test_the_density_integrates_to_one_and_gives_the_moments(transform):
    fit, y = gp.fit(X, Y, transform=transform, **FIXED), np.linspace(1, 80, 4001)
    density, predicted = np.exp(fit.log_density(np.full(len(y), 1.1), y)), fit.predict([1.1], noise=True).iloc[0]
    total, mean, square = (integrate.simpson(density * y**power, x=y) for power in range(3))
    np.testing.assert_allclose(
        [total, mean, np.sqrt(square - mean**2)], [1, predicted["mean"], predicted["sd"]], rtol=1e-4
    )


@given(st.floats(0, 2), st.floats(1e-2, 1e2))
def test_the_inverse_undoes_it(power, y):
    transform = Transform("boxcox", power, unit=3.0)
    assert transform.inverse(transform.forward(np.array(y))) == pytest.approx(y, rel=1e-8)


@pytest.mark.parametrize("power", [0.0, 0.5, 1.0])
def test_box_cox_finds_the_power(power):
    x = np.linspace(0, 10, 120)
    z = 2.2 + 2.2 * np.sin(x) + 0.12 * np.random.default_rng(0).standard_normal(len(x))
    model = gp.build(x, special.inv_boxcox(z * (1 + 2 * power), power), transform="boxcox")
    assert inference_of(model).specification.observation.transform.power == pytest.approx(power, abs=0.2)


def test_a_square_root_takes_zeros():
    fit = gp.fit(X, np.where(Y < 3.5, 0, Y), transform="sqrt", **FIXED | {"noise": 0.8})
    assert np.isfinite(pointwise(fit.loo())).all() and fit.predict([4.7], noise=True)["lower"][0] == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"y": np.r_[Y[:3], 0, np.nan, -2, Y[6:]]}, r"rows 3 \(0\), 5 \(-2\)"),
        ({"transform": "lg"}, "Did you mean 'log'"),
        ({"transform": np.log}, "transform is"),
        ({"y_error": 0.1}, "Transform both"),
        ({"y": np.round(Y), "likelihood": "poisson"}, "Drop transform"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
@pytest.mark.filterwarnings("ignore:Dropped")
def test_mistaken_transforms_are_explained(options, message):
    with pytest.raises(gp.InputError, match=message):
        gp.build(**({"X": X, "y": Y, "transform": "log"} | options))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gp_ppl.FitWarning")  # the runs are short
def test_models_of_y_and_of_its_log_share_one_table():
    x = np.linspace(0, 10, 60)
    y = np.exp(2 * np.sin(x) + 0.3 * np.random.default_rng(0).standard_normal(60))
    models = {"raw": {}, "log": {"transform": "log"}, "robust": {"transform": "log", "likelihood": "student_t"}}
    table = gp.compare(x, y, models, rank_by="loo", draws=200, tune=150, chains=2, seed=1, progress=False).table
    truth = stats.lognorm(0.3, scale=np.exp(2 * np.sin(x))).logpdf(y).sum()
    assert table.loc["raw", "elpd_loo"] < truth - 40
    np.testing.assert_allclose(table.loc[["log", "robust"], "elpd_loo"], truth, atol=10)
