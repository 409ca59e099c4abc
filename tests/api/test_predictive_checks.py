"""The groups that ArviZ's checks need."""

import numpy as np
import pytest
from helpers import wiggly
from matplotlib import pyplot

import gp_ppl as gp
from gp_ppl import compat

X, Y = wiggly(30)
SHORT = {"draws": 500, "chains": 2, "seed": 1, "progress": False, "target_accept": 0.8}
pytestmark = pytest.mark.filterwarnings("ignore:.*(ESS|R-hat|Pareto|divergence|The prior)")


def replicated(fit, **options):
    return (
        fit.sample_posterior_predictive(seed=1, **options)["posterior_predictive"]["y"].to_numpy().reshape(-1, len(Y))
    )


@pytest.mark.parametrize(
    ("y", "options"),
    [
        (Y, {"y_error": 0.3}),
        (np.exp(Y / 2), {"transform": "log"}),
        pytest.param(np.round(5 * np.exp(Y)), {"likelihood": "poisson", "exposure": 2.0}, marks=pytest.mark.slow),
    ],
)
def test_replicates_follow_the_prediction_of_new_observations(y, options):
    fit = gp.fit(X, y, gp.Matern52(1.0), **options, **SHORT)
    found = replicated(fit)
    expected = fit.predict(X, noise=True, **{k: v for k, v in options.items() if k in ("y_error", "exposure")})
    np.testing.assert_allclose((found.mean(axis=0) - expected["mean"]) / expected["sd"], 0, atol=0.15)
    np.testing.assert_allclose(found.std(axis=0), expected["sd"], rtol=0.12)
    np.testing.assert_array_equal(found, replicated(fit))


def test_left_out_replicates_give_the_right_loo_pit():
    fit = gp.fit(X, Y, gp.Matern12(), noise=0.15, **SHORT)
    found, terms = replicated(fit, leave_out=True), fit.idata["log_likelihood"]["y"].to_numpy().reshape(-1, len(Y))
    np.testing.assert_allclose(np.average(found < Y, axis=0, weights=np.exp(-terms)), fit.check().pit, atol=0.06)
    with pytest.warns(gp.FitWarning, match="leave_out=True"):
        fit.sample_posterior_predictive()


def test_prior_draws_and_saving(tmp_path):
    fit = gp.fit(X, Y, gp.Matern52(gp.Prior("LogNormal", mu=0, sigma=0.5), 2.0), mean=3, noise=0.5, **SHORT)
    idata = fit.sample_prior_predictive(800, seed=1)
    logs, y = np.log(idata["prior"]["lengthscale"].to_numpy()), idata["prior_predictive"]["y"].to_numpy()
    assert (logs.mean(), logs.std(), y.mean(), y.std()) == pytest.approx((0, 0.5, 3, 4.25**0.5), abs=0.1)
    fit.sample_posterior_predictive(seed=1)
    fit.save(tmp_path / "fit.nc")
    groups = compat.groups_of(gp.load(tmp_path / "fit.nc").idata)
    for name in ("prior", "prior_predictive", "posterior_predictive"):
        assert groups[name].equals(compat.groups_of(idata)[name])
    np.testing.assert_array_equal(groups["constant_data"]["X"], X)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_arviz_plots_them(tmp_path):
    az, fit = compat.az, gp.fit(X, Y, **SHORT)
    fit.sample_prior_predictive(seed=1)
    idata = fit.sample_posterior_predictive(seed=1, leave_out=True)
    if hasattr(az, "plot_ppc_dist"):
        plots = [az.plot_ppc_dist, az.plot_loo_pit, az.plot_prior_posterior]
    else:
        plots = [
            lambda i: az.plot_ppc(i, num_pp_samples=20),
            lambda i: az.plot_loo_pit(i, "y"),
            az.plot_dist_comparison,
        ]
    for i, plot in enumerate(plots):
        plot(idata)
        assert any(ax.lines for ax in pyplot.gcf().axes)
        pyplot.savefig(tmp_path / f"{i}.png", dpi=50)
        pyplot.close("all")
