"""Independent formulas, and access to the layers below the public interface."""

import numpy as np
from scipy import stats

from gp_ppl.inputs.dataset import make_dataset
from gp_ppl.kernels.gram import gram
from gp_ppl.kernels.text import as_kernel
from gp_ppl.likelihoods import as_likelihood
from gp_ppl.model.specification import Specification
from gp_ppl.model.statement import Statement


def specify(X, y, kernel, mean=0, noise=None, likelihood="normal", **extras):
    return Specification(
        make_dataset(X, y, **extras), Statement(as_kernel(kernel), as_likelihood(likelihood), mean, noise)
    )


def regression_of(*arguments, **options):
    return specify(*arguments, **options).regressions[0]


def some_theta(regression, seed=0):
    """Moderate values for inputs that span a few units."""
    fixed = regression.covariance.hyperparameters.fixed_theta()
    theta = np.random.default_rng(seed).uniform(0.7, 1.4, len(fixed))
    theta[-1] = 0.3
    return np.where(np.isnan(fixed), theta, fixed)


def design_of(regression, X):
    return regression.covariance.design.at(regression.inputs.encode(X)[0])


def kernel_matrix(kernel, X, X2=None):
    """For a kernel with all values fixed."""
    regression = regression_of(X, np.arange(len(X)), kernel, noise=1)
    left, right = design_of(regression, X), design_of(regression, X if X2 is None else X2)
    return gram(regression.covariance.table, some_theta(regression), left, right)


def wiggly(n, inputs=1, seed=0, noise=0.2):
    rng = np.random.default_rng(seed)
    X = rng.uniform(0, 6, (n, inputs))
    return X, np.sin(1.5 * X).sum(axis=1) + noise * rng.standard_normal(n)


def differences(function, point, step=1e-5):
    """Central differences by each element."""
    steps = step * np.eye(point.size).reshape(-1, *point.shape)
    return np.reshape([(function(point + h) - function(point - h)) / (2 * step) for h in steps], point.shape)


def log_normal(y, covariance):
    return stats.multivariate_normal(np.zeros(len(y)), covariance).logpdf(y)


def condition(covariance, cross, prior, y):
    """The textbook posterior mean and covariance."""
    solved = np.linalg.solve(covariance, cross)
    return solved.T @ y, prior - cross.T @ solved


def pointwise(loo):
    """The terms of an ELPDData under either ArviZ."""
    return (loo.elpd_i if hasattr(loo, "elpd_i") else loo.loo_i).to_numpy()


def simulated(n, kernel, noise, seed=0, inputs=1):
    """Data on the unit interval or square, from a scikit-learn kernel."""
    rng = np.random.default_rng(seed)
    X = rng.uniform(0, 1, (n, inputs))
    return X, np.linalg.cholesky(kernel(X) + noise**2 * np.eye(n)) @ rng.standard_normal(n)


def change_policy(monkeypatch, policy, **values):
    """Its fields are frozen, and the same object is imported everywhere."""
    for name, value in values.items():
        assert hasattr(policy, name)
        monkeypatch.setitem(vars(policy), name, value)
