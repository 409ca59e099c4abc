"""Fixed effects, smooths, random effects and fields by year beside a map, under each solver that takes them."""

import numpy as np
import pandas as pd
import pytest
from helpers import differences

import gp_ppl as gp

MAP = "se(a, b, lengthscale=0.5)"
CASES = {
    "hsgp": (f"{MAP} + z + s(w, k=6) + (1 | observer) + (0 + z | observer)", gp.HSGP(m=16, c=4)),
    "hsgp by year": (f"{MAP} + se(a, lengthscale=0.5, by=year) + (1 | observer:year)", gp.HSGP(m=16, c=4)),
    "statespace": ("matern32(a) + z + s(w, k=6) + (1 | observer)", "statespace"),
    "vecchia": (f"{MAP} + s(w, k=6, by=year) + (1 + z | observer)", gp.Vecchia(neighbors=100)),
    "vecchia by year": (f"{MAP} + matern32(a, b, by=year) + (1 | observer)", gp.Vecchia(neighbors=100)),
    "vecchia, correlated years": (f"{MAP} * ar1(year) + z + (1 | observer)", gp.Vecchia(neighbors=100)),
    "grouped": ("se(year, lengthscale=2) + matern32(a, b, by=year) + z + (1 + z | observer)", "grouped"),
}


def survey(rows, seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.uniform(size=(rows, 4)), columns=list("abzw"))
    table["observer"] = rng.choice(list("pqrst"), rows)
    table["year"] = rng.integers(2001, 2004, rows)
    table["y"] = np.sin(3 * table["a"]) + table["z"] + (table["observer"] == "p") + 0.3 * rng.standard_normal(rows)
    return table


@pytest.fixture(scope="module", params=CASES)
def solved(request):
    """A solver, a θ, and the dense covariance function."""
    terms, method = CASES[request.param]
    inference = gp.build(f"y ~ {terms}", survey(60), method=method)._inference
    regression = inference.specification.regression()
    fixed = regression.covariance.hyperparameters.fixed_theta()
    theta = np.where(np.isnan(fixed), np.random.default_rng(1).uniform(0.3, 0.7, len(fixed)), fixed)
    return (
        regression,
        inference._plan_at(theta).solver if "vecchia" not in request.param else inference.prepared.plan.solver,
        theta,
    )


def dense(regression, theta, left, right, terms=None):
    part = regression.covariance if terms is None else regression.covariance.only(terms)
    return part.matrix(theta, left, right, compiled=False)


def noisy(regression, theta):
    design = regression.observations.design
    return dense(regression, theta, design, design) + theta[-1] ** 2 * np.eye(design.shape[1])


def test_the_likelihood_its_gradient_and_leaving_one_out_are_the_dense_ones(solved):
    regression, solver, theta = solved
    y, logged = regression.observations.y, regression.covariance.hyperparameters.logged()

    def exact(step):
        covariance = noisy(regression, np.where(logged, theta * np.exp(step), theta + step))
        return -0.5 * (y @ np.linalg.solve(covariance, y) + np.linalg.slogdet(2 * np.pi * covariance)[1])

    value, gradient = solver.value_and_gradient(theta)
    free = regression.prior.slots
    assert value == pytest.approx(exact(0 * theta), abs=1e-3)
    np.testing.assert_allclose(gradient[free], differences(exact, 0 * theta)[free], atol=2e-3)
    precision = np.linalg.inv(noisy(regression, theta))
    left_out = solver.leave_one_out(theta, np.arange(len(y)))
    np.testing.assert_allclose(left_out, [y - precision @ y / np.diag(precision), 1 / np.diag(precision)], atol=1e-3)


def test_predictions_and_joint_draws_are_the_dense_ones_at_known_and_new_levels(solved):
    regression, solver, theta = solved
    new = survey(6, seed=1).assign(observer=list("pquuvp"), year=[2001, 2004, 2004, 2002, 2003, 2005])
    design = regression.covariance.design.at(regression.inputs.encode(new[regression.inputs.names])[0])
    count = len(regression.covariance.terms)
    for terms in (range(count), [count - 1], [count - 2]):
        cross = dense(regression, theta, regression.observations.design, design, terms)
        gain = np.linalg.solve(noisy(regression, theta), cross)
        mean = regression.observations.y @ gain
        covariance = dense(regression, theta, design, design, terms) - cross.T @ gain
        np.testing.assert_allclose(solver.marginals(theta, design, terms), [mean, np.diag(covariance)], atol=1e-3)
        draws = solver.draw(theta, design, terms, np.random.default_rng(0), 20_000)
        sd = np.sqrt(np.diag(covariance))
        np.testing.assert_allclose((draws.mean(axis=0) - mean) / sd, 0, atol=0.03)
        np.testing.assert_allclose((np.cov(draws.T) - covariance) / np.outer(sd, sd), 0, atol=0.04)
