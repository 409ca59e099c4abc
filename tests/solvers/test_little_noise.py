"""Predictions where the variance is 1e-10 of the prior's, as for the output of a computer model."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import gp_ppl as gp
from gp_ppl.api.model import inference_of
from gp_ppl.kernels.factors import Pairs
from gp_ppl.planning.methods.auto import as_method
from gp_ppl.priors.joint import typical_theta

T = np.arange(600.0) / 100
GRID = pd.DataFrame(np.indices((40, 20)).reshape(2, -1).T / 10, columns=["t", "u"])
PAIR = pd.DataFrame({"t": np.tile(T, 2), "u": np.repeat([0.0, 1.0], len(T))})
ALONG = gp.SquaredExponential(1, 1, columns="t")
CASES = {
    "dense": ("exact", pd.DataFrame({"t": T}), ALONG),
    "uncompiled": ("exact", pd.DataFrame({"t": T[:240]}), ALONG),
    "even": ("toeplitz", pd.DataFrame({"t": T}), ALONG),
    "gaps": ("toeplitz", pd.DataFrame({"t": np.delete(T, [*range(5, 600, 17), *range(300, 320)])}), ALONG),
    "groups": ("grouped", PAIR, gp.SquaredExponential(1, 1, columns="t", by="u")),
    "grid": ("kronecker", GRID, gp.SquaredExponential(2, 1)),
    "grid with gaps": ("kronecker", GRID.drop(range(5, 800, 37)), gp.SquaredExponential(2, 1)),
    "few slices": ("kronecker", PAIR, gp.SquaredExponential(1, 1)),
    "few slices with gaps": ("kronecker", PAIR.drop(range(5, 1200, 37)), gp.SquaredExponential(1, 1)),
    "filter": ("statespace", pd.DataFrame({"t": T}), gp.Matern52(30, 1)),
}


@pytest.mark.parametrize("noise", [1e-4, 1e-6])
@pytest.mark.parametrize("case", CASES)
def test_exact_methods_agree_with_triangular_solves(case, noise):
    method, X, kernel = CASES[case]
    y = np.sin(X["t"].to_numpy() / 3) + noise * np.random.default_rng(0).standard_normal(len(X))
    regression = inference_of(gp.build(X, y, kernel, noise=noise)).specification.regression()
    covariance, design = regression.covariance, regression.observations.design
    solver, theta = as_method(method).fixed_solver(regression), typical_theta(covariance.hyperparameters)
    points = design[:, ::23].copy()
    points[0] += 0.003
    matrix = covariance.values(theta, Pairs(design, design)) + np.diag(solver.row_variance(theta))
    columns = np.column_stack([regression.observations.y, covariance.values(theta, Pairs(design, points))])
    white = linalg.solve_triangular(linalg.cholesky(matrix, lower=True), columns, lower=True)
    variance = covariance.variance(theta, points) - np.sum(white[:, 1:] ** 2, axis=0)
    found = solver.marginals(theta, points, range(len(covariance.terms)))
    assert np.max(np.abs(found.mean - white[:, 0] @ white[:, 1:]) / np.sqrt(variance)) < 0.02
    np.testing.assert_allclose(found.variance, variance, rtol=0.02)
