"""The likelihood of outputs that share a kernel, tabulated in that kernel's hyperparameters."""

import numpy as np
import pandas as pd
import pytest
from helpers import differences

import gp_ppl as gp
from gp_ppl.api.fit import posterior_of
from gp_ppl.api.model import inference_of
from gp_ppl.inference import tabulated
from gp_ppl.model.regression import Density
from gp_ppl.model.shared_kernel import SharedKernel
from gp_ppl.solvers.dense import DenseSolver


def outputs(count, rows, inputs=1, gaps=0):
    rng = np.random.default_rng(0)
    X = rng.uniform(0, 6, (rows, inputs))
    waves = np.column_stack([np.sin(X).sum(axis=1), np.cos(1.5 * X[:, 0])])
    y = waves @ rng.normal(size=(2, count)) + rng.normal(0, 0.3, (rows, count))
    y.flat[rng.choice(y.size, gaps, replace=False)] = np.nan
    return X, pd.DataFrame(y).add_prefix("y")


def specified(*arguments, **options):
    return inference_of(gp.build(*arguments, **options)).specification


@pytest.mark.slow
@pytest.mark.parametrize(
    ("data", "options"),
    [
        (outputs(3, 12), {"mean": 0}),
        (outputs(10, 8), {}),
        (outputs(4, 12, inputs=2, gaps=5), {"mean": "linear", "correlated_noise": True}),
        (outputs(3, 12, gaps=2), {"kernel": gp.Matern32(lengthscale=2.0)}),
    ],
    ids=["no mean", "low rank", "gaps and correlated noise", "fixed kernel"],
)
def test_the_table_agrees_with_the_dense_solver(data, options):
    specification = specified(*data, **options)
    regression = specification.regression()
    shared = SharedKernel.of(specification)
    exact = regression.density(DenseSolver(regression.covariance, regression.observations))
    rng = np.random.default_rng(1)
    centre = rng.normal(0, 0.5, len(exact.prior))
    draws = centre + rng.normal(0, 0.07, (200, 1)) + rng.normal(0, 0.07, (200, len(centre)))
    tabulated = Density(exact.prior, shared.spectra(exact.prior.thetas(draws), 8))
    z = draws[0]
    assert tabulated.value(z) == pytest.approx(exact.value(z), abs=1e-5)
    np.testing.assert_allclose(tabulated(z)[1], exact(z)[1], atol=1e-4)
    beyond = centre + 0.7
    np.testing.assert_allclose(tabulated(beyond)[1], differences(tabulated.value, beyond), atol=1e-4)


@pytest.mark.parametrize(
    "options", [{"kernel": "se + matern32"}, {"kernel": "se(by=output)"}, {"y_error": 0.1}, {"likelihood": "student_t"}]
)
def test_other_models_have_no_table(options):
    X, Y = outputs(2, 12)
    assert SharedKernel.of(specified(X, Y / Y.std(), **options)) is None


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The chains disagree")  # The run is short.
def test_the_draws_have_the_density_of_the_exact_posterior():
    fit = gp.fit(*outputs(4, 20), draws=500, chains=2, seed=1, progress=False)
    assert "interpolated in the kernel's hyperparameters" in fit.approximation.shortcuts[-1]
    draws = posterior_of(fit).draws
    regression = draws.specification.regression()
    exact = regression.density(DenseSolver(regression.covariance, regression.observations))
    values = [exact.value(z) for z in regression.prior.unconstrain(draws.flat(0)[::5])]
    errors = values - draws.statistics["lp"].ravel()[::5]
    assert np.sqrt(np.mean(errors**2)) < 0.1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gp_ppl.FitWarning")  # The run is short.
def test_a_table_that_fails_its_check_gives_way(monkeypatch):
    monkeypatch.setattr(tabulated, "_DEGREES", (1,))
    fit = gp.fit(*outputs(2, 12), draws=100, chains=2, seed=1, progress=False)
    assert fit.approximation.steps[0].startswith("No polynomial could follow")
    assert not any("interpolated" in sentence for sentence in fit.approximation.shortcuts)
