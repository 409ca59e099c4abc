"""The grouped, the Kronecker and the Toeplitz solver against the dense formulas."""

import numpy as np
import pandas as pd
import pytest
from helpers import condition, design_of, differences, log_normal
from hypothesis import given
from hypothesis import strategies as st

import gp_ppl as gp
from gp_ppl.api.model import inference_of
from gp_ppl.kernels import stacked
from gp_ppl.kernels.factors import ABSENT, Pairs
from gp_ppl.planning.methods.toeplitz import Toeplitz
from gp_ppl.priors.joint import typical_theta
from gp_ppl.solvers.dense import DenseSolver
from gp_ppl.solvers.observations import Observations
from gp_ppl.solvers.structured.solver import GroupedSolver, KroneckerSolver, ToeplitzSolver

pytestmark = pytest.mark.filterwarnings("ignore:Column .* no term uses it")


def panel(groups=9, times=5, kept=1.0, jitter=0.0, seed=0):
    rng = np.random.default_rng(seed)
    g, t = np.divmod(np.arange(groups * times), times)
    X = pd.DataFrame(
        {
            "t": t + jitter * rng.uniform(size=len(t)),
            "g": [f"g{i}" for i in g],
            "school": [f"s{i % 3}" for i in g],
            "rater": rng.choice(["a", "b", "c"], len(t)),
        }
    )
    X = X[(rng.uniform(size=len(X)) < kept) | (g == 0)].sample(frac=1, random_state=seed).reset_index(drop=True)
    return X, np.sin(X["t"].to_numpy()) + rng.standard_normal(len(X))


# Known levels, a level outside its own school, new levels, and one of them twice.
NEW = pd.DataFrame(
    {
        "t": [0.5, 2.0, 7.0, 1.0, 1.5, 1.0],
        "g": ["g0", "g0", "g1", "new", "new", "newer"],
        "school": ["s0", "s0", "s2", "s1", "s1", "s9"],
        "rater": ["a", "b", "c", "a", "z", "b"],
    }
)


def regression_of(X, y, kernel, **options):
    return inference_of(gp.build(X, y, kernel, **options)).specification.regression()


def moderate_theta(regression, seed=0):
    hyperparameters = regression.covariance.hyperparameters
    theta = np.random.default_rng(seed).uniform(0.55, 0.9, hyperparameters.size)
    return np.where(np.isnan(hyperparameters.fixed_theta()), theta, typical_theta(hyperparameters))


def agrees_with_dense(regression, solver, new, tolerance=1e-8):
    covariance, (design, y) = regression.covariance, (solver.observations.design, solver.observations.y)
    theta, solver, logged = moderate_theta(regression), regression.adjusted(solver), covariance.hyperparameters.logged()

    def matrix(theta):
        noise = solver.noise_variance(theta) + solver.observations.known_variance
        if regression.adjustment is not None:
            noise = (
                solver.noise_variance(theta) + regression.adjustment.moved(solver.observations, theta).known_variance
            )
        return covariance.values(theta, Pairs(design, design)) + np.diag(noise)

    found, precision = solver.evaluate(theta), np.linalg.inv(matrix(theta))
    assert found.value == pytest.approx(log_normal(y, matrix(theta)), abs=tolerance)
    assert solver.value(theta) == pytest.approx(found.value, abs=1e-10)
    slopes = differences(lambda z: log_normal(y, matrix(np.where(logged, theta * np.exp(z), theta + z))), 0 * theta)
    np.testing.assert_allclose(found.by_theta, slopes, atol=max(1e-5, 10 * tolerance))
    np.testing.assert_allclose(found.by_y, -precision @ y, atol=tolerance)
    left_out = solver.leave_one_out(theta, np.arange(len(y)))
    np.testing.assert_allclose(
        left_out, [y - precision @ y / np.diag(precision), 1 / np.diag(precision)], atol=tolerance
    )

    points = design_of(regression, new)
    for terms in [list(range(len(covariance.terms))), *covariance.components().values()]:
        part = covariance.only(terms)
        prior = part.values(theta, Pairs(points, points))
        mean, joint = condition(matrix(theta), part.values(theta, Pairs(design, points)), prior, y)
        np.testing.assert_allclose(solver.marginals(theta, points, terms), [mean, np.diag(joint)], atol=tolerance)
        draws, scale = solver.draw(theta, points, terms, np.random.default_rng(0), 20_000), np.diag(joint).max()
        np.testing.assert_allclose(draws.mean(axis=0), mean, atol=0.04 * scale**0.5 + tolerance)
        np.testing.assert_allclose(np.cov(draws.T), joint, atol=0.05 * scale + tolerance)


@pytest.mark.parametrize(
    ("kernel", "column", "options"),
    [
        ("se + matern32(by=g)", "g", {}),
        ("se + matern32(by=g)", None, {"mean": "linear"}),
        ("linear(by=g, correlated)", "g", {"mean": 0}),
        ("categorical(columns=g) + categorical(columns=rater) * linear + se(by=school)", "g", {"mean_by": "rater"}),
        ("categorical(columns=g) + se(by=school) + se", "school", {}),
        ("se(by=g, separate) + se * coregion(columns=rater)", "g", {"noise_by": "rater"}),
        ("se * coregion(columns=g, rank=1) + categorical(columns=g)", "g", {"noise_by": "school"}),
    ],
)
@pytest.mark.parametrize("kept", [1.0, 0.6])
@pytest.mark.filterwarnings("ignore:.*nothing of its fixed effect")  # new levels are part of the comparison
def test_blocks_agree_with_the_dense_formulas(kernel, column, options, kept):
    X, y = panel(kept=kept)
    X = X if "rater" in kernel else X.drop(columns="rater")
    regression = regression_of(X, y, kernel, **options)
    position = ABSENT if column is None else regression.inputs.position(column)
    agrees_with_dense(regression, GroupedSolver.of(regression.covariance, regression.observations, position, {}), NEW)


def test_groups_that_were_measured_alike_share_one_block():
    X, y = panel(groups=200)
    regression = regression_of(X[["t", "g"]], y, "se + se(by=g)")
    solver = GroupedSolver.of(regression.covariance, regression.observations, 1, {})
    assert [rows.shape for rows in solver.core.batches] == [(1, 5, 200)]
    theta, design = moderate_theta(regression), regression.observations.design
    variance = np.random.default_rng(0).uniform(0.1, 1, len(y))
    expected = regression.covariance.values(theta, Pairs(design, design)) + np.diag(variance + theta[-1] ** 2)
    assert solver.on(Observations(design, y, variance)).value(theta) == pytest.approx(log_normal(y, expected))
    factorisation = solver.factorise(theta).observing(y, variance)
    left_out = factorisation.leave_one_out(np.arange(len(y)))
    assert factorisation.log_likelihood == pytest.approx(log_normal(y, expected))
    np.testing.assert_allclose(left_out.variance, 1 / np.diag(np.linalg.inv(expected)))


@pytest.mark.parametrize("kept", [1.0, 0.7])
def test_draws_at_the_rows_themselves(kept):
    X, y = panel(groups=5, times=3, kept=kept)
    regression = regression_of(X[["t", "g"]], y, "se + se(by=g)")
    solver, theta = GroupedSolver.of(regression.covariance, regression.observations, 1, {}), moderate_theta(regression)
    design = regression.observations.design
    prior = regression.covariance.values(theta, Pairs(design, design))
    mean, joint = condition(prior + theta[-1] ** 2 * np.eye(len(y)), prior, prior, regression.observations.y)
    draws = solver.draw(theta, design, range(3), np.random.default_rng(0), 40_000)
    np.testing.assert_allclose(draws.mean(axis=0), mean, atol=0.01)
    np.testing.assert_allclose(np.cov(draws.T), joint, atol=0.01)


def test_knots_converge_on_the_dense_formulas_and_two_are_exact_for_a_line():
    X, y = panel(groups=30, jitter=1.0)
    regression = regression_of(X, y, "se + se(by=g) + linear(by=rater, correlated)")
    solver = GroupedSolver.of(regression.covariance, regression.observations, 1, {0: 80})
    assert solver.shared.size == 80 + 2 * 3 + 1 and not solver.shared.is_exact
    agrees_with_dense(regression, solver, NEW, tolerance=1e-4)


@given(st.lists(st.integers(1, 6), min_size=2, max_size=12), st.integers(0, 99))
def test_groups_of_any_sizes(sizes, seed):
    rng = np.random.default_rng(seed)
    X = {"t": rng.integers(0, 3, sum(sizes)).astype(float), "g": np.repeat(np.arange(len(sizes)), sizes)}
    y = rng.standard_normal(sum(sizes))
    kernel = gp.SquaredExponential(1, 1) + gp.Matern32(2, 0.5, by="g")
    values = [gp.build(X, y, kernel, noise=0.3, method=m).log_marginal_likelihood() for m in ("grouped", "exact")]
    assert values[0] == pytest.approx(values[1], abs=1e-8)


@pytest.mark.parametrize("gaps", [0.0, 0.25])
@pytest.mark.parametrize(("kernel", "mean"), [("matern32", "constant"), ("se + linear", "linear"), ("se", 0)])
def test_outputs_agree_with_the_dense_formulas(kernel, mean, gaps):
    rng = np.random.default_rng(1)
    X = pd.DataFrame(rng.uniform(0, 3, (12, 2)), columns=["a", "b"]).iloc[[*range(12), 0, 0]].reset_index(drop=True)
    Y = pd.DataFrame(rng.standard_normal((14, 3)) * [1, 2, 0.5], columns=["p", "q", "r"])
    Y.iloc[:, 1:] = Y.iloc[:, 1:].mask(rng.uniform(size=(14, 2)) < gaps)
    regression = regression_of(X, Y, kernel, mean=mean)
    solver = KroneckerSolver.of(regression.covariance, regression.observations, 0, [2])
    assert solver.core.shape == (3, 14) and solver.core.gap_count == Y.isna().sum().sum()
    agrees_with_dense(regression, solver, X[:2] + 0.3)


@pytest.mark.parametrize("kernel", ["se", "matern32(columns=a) * periodic(columns=b)"])
def test_grids_agree_with_the_dense_formulas(kernel):
    X = pd.DataFrame(np.indices((10, 5)).reshape(2, -1).T[2:] / 2.3, columns=["a", "b"])
    regression = regression_of(X, np.random.default_rng(0).standard_normal(len(X)), kernel)
    agrees_with_dense(
        regression, KroneckerSolver.of(regression.covariance, regression.observations, 0, [0]), X[:4] + 0.2
    )


def series(steps=40, kept=1.0, seed=0):
    rng = np.random.default_rng(seed)
    t = rng.permutation(np.flatnonzero((rng.uniform(size=steps) < kept) | (np.arange(steps) < 2))) * 0.3 + 7
    X = pd.DataFrame({"t": t, "price": rng.standard_normal(len(t)), "g": rng.choice(["a", "b"], len(t))})
    return X, np.sin(t) + rng.standard_normal(len(t))


@pytest.mark.parametrize("kept", [1.0, 0.7])
@pytest.mark.parametrize(
    ("kernel", "mean"),
    [
        ("matern12(columns=t)", 0),
        ("se(columns=t) + locally_periodic(columns=t) + rational_quadratic(columns=t)", "constant"),
        ("oscillator(columns=t) * matern32(columns=t) + spectral_mixture(columns=t)", "linear"),
        ("periodic(columns=t, period=2.5) + linear(columns=price) + categorical(columns=g)", "constant"),
    ],
)
def test_even_series_agree_with_the_dense_formulas(kernel, mean, kept):
    X, y = series(60, kept)
    regression = regression_of(X, y, kernel, mean=mean)
    solver = Toeplitz().fixed_solver(regression)
    assert solver.core.size - len(solver.core.gaps) == len(y) and bool(len(solver.core.gaps)) == (kept < 1)
    agrees_with_dense(regression, solver, X[:4].assign(t=[7.0, 8.11, 2.0, 26.5]))


@given(st.sets(st.integers(2, 60), max_size=30), st.floats(1e-3, 1e3), st.integers(0, 99))
def test_any_gaps_and_any_step(places, step, seed):
    x = step * np.array([0, 1, *places], dtype=float)
    y, kernel = np.random.default_rng(seed).standard_normal(len(x)), gp.Matern52(5 * step, 1)
    values = [gp.build(x, y, kernel, noise=0.3, method=m).log_marginal_likelihood() for m in ("toeplitz", "exact")]
    assert values[0] == pytest.approx(values[1], abs=1e-8)


def test_other_rows_keep_the_toeplitz_solver_only_if_they_suit_it():
    regression = regression_of(*series(), "se(columns=t)")
    solver, held, theta = Toeplitz().fixed_solver(regression), regression.observations, moderate_theta(regression)
    for observations, kind in [
        (held.subset(slice(30)), ToeplitzSolver),
        (held.subset(np.array([0, 0, 1])), DenseSolver),
        (Observations(held.design, held.y, np.linspace(0, 1, len(held))), DenseSolver),
        (Observations(held.design**3, held.y, held.known_variance), DenseSolver),
    ]:
        assert type(solver.on(observations)) is kind
        expected = DenseSolver(regression.covariance, observations).value(theta)
        assert solver.on(observations).value(theta) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("x", "options"),
    [
        ([0, 1, 2, 3.001, 4], {}),
        ([0, 1, 1, 2, 3], {}),
        ([0, 1, 2, 3, 5000], {}),
        (range(5), {"kernel": "brownian"}),
        (range(5), {"y_error": [1, 2, 1, 1, 1]}),
    ],
)
def test_the_toeplitz_method_says_what_it_needs(x, options):
    with pytest.raises(gp.InputError, match="evenly spaced"):
        gp.build(list(x), [1, 3, 2, 5, 4], method="toeplitz", **options)


@pytest.mark.parametrize("solver", ["grouped", "kronecker", "toeplitz"])
def test_simulations_have_the_prior_covariance(solver):
    X, y = panel(groups=3, times=3, kept=0.8)
    if solver == "toeplitz":
        regression = regression_of(*series(9, kept=0.8), "se(columns=t) + linear", mean=0)
        made, y = Toeplitz().fixed_solver(regression), regression.observations.y
    else:
        regression = regression_of(X, y, "se(by=g) + linear", mean=0)
        parts = regression.covariance, regression.observations
        made = GroupedSolver.of(*parts, 1, {}) if solver == "grouped" else KroneckerSolver.of(*parts, 0, [1])
    theta, design, rng = moderate_theta(regression), regression.observations.design, np.random.default_rng(0)
    expected = regression.covariance.values(theta, Pairs(design, design)) + theta[-1] ** 2 * np.eye(len(y))
    white = np.linalg.solve(np.linalg.cholesky(expected), np.transpose([made.simulate(theta, rng) for _ in range(800)]))
    np.testing.assert_allclose(np.cov(white), np.eye(len(y)), atol=0.17)


def test_the_kronecker_method_says_what_it_needs():
    X, y = panel()
    with pytest.raises(gp.InputError, match="form a grid"):
        gp.build(X["t"], y, method="kronecker")


def test_stacked_outputs_have_the_values_and_gradients_of_going_pair_by_pair():
    rng = np.random.default_rng(0)
    X = rng.uniform(0, 3, (70, 2))[[*range(70), 0]]
    Y = pd.DataFrame(rng.standard_normal((71, 3))).mask(np.outer(np.arange(71) % 5 == 1, [True, False, False]))
    regression = regression_of(X, Y, "se + matern32 * linear(columns=0) + constant", mean="linear")
    covariance, design, theta = regression.covariance, regression.observations.design, moderate_theta(regression)
    weight, found = np.tril(rng.standard_normal((design.shape[1],) * 2)), []
    assert stacked.runs_of(covariance.terms, Pairs(design, design))
    for other in (design, design.copy()):
        values, pullback = covariance.linearised(theta, Pairs(design, other))
        pullback(weight, gradient := np.zeros(len(theta)))
        found.append(np.append(values, gradient))
    np.testing.assert_allclose(*found, rtol=1e-8, atol=1e-10)
