"""The Vecchia solver, against the dense one and against its own definition."""

import pickle

import numpy as np
import pytest
from helpers import design_of, differences, log_normal, regression_of, some_theta, wiggly
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from gp_ppl.native import threads
from gp_ppl.solvers.dense import DenseSolver
from gp_ppl.solvers.observations import Observations
from gp_ppl.solvers.vecchia import panels
from gp_ppl.solvers.vecchia.layout import Layout
from gp_ppl.solvers.vecchia.ordering import make_blocks
from gp_ppl.solvers.vecchia.solver import Anchor, VecchiaSolver

KERNELS = [
    "matern12",
    "rq(anisotropic=true) + linear",
    "se(columns=0) * periodic(columns=1) + matern32 * linear(columns=0)",
    "exponential_power(power=1.5)",
    "linear",
]


@pytest.fixture(autouse=True)
def one_blas_thread():
    with threads.single_blas_thread():
        yield


def pair(kernel, rows, neighbors, width, X=None, mean="linear"):
    own, y = wiggly(rows, 2)
    regression = regression_of(own if X is None else X, y, kernel, mean, y_error=np.linspace(0, 0.3, rows))
    theta, observations = some_theta(regression), regression.observations
    solver = VecchiaSolver(observations, Layout(regression.covariance, observations.design, theta), neighbors, width)
    return regression, theta, solver, DenseSolver(regression.covariance, observations)


def members(blocks):
    """Each row, with the rows that it is conditioned on."""
    for start, stop, size in zip(blocks.starts, blocks.starts[1:], blocks.sizes, strict=False):
        yield from ((blocks.rows[i], blocks.rows[start:i]) for i in range(stop - size, stop))


def implied_covariance(regression, theta, solver):
    """Row by row from the definition, with the mean's terms kept exact."""
    design, covariance = regression.observations.design, regression.covariance
    local = covariance.only([0]).matrix(theta, design, design, False) + np.diag(solver.row_variance(theta))
    whitener = np.eye(len(local))
    for row, given_rows in members(solver.blocks):
        weights = np.linalg.solve(local[np.ix_(given_rows, given_rows)], local[given_rows, row])
        whitener[row, given_rows] = -weights
        whitener[row] /= np.sqrt(local[row, row] - weights @ local[given_rows, row])
    trend = covariance.only(range(1, len(covariance.terms))).matrix(theta, design, design, False)
    return np.linalg.inv(whitener.T @ whitener) + trend


@pytest.mark.parametrize("kernel", KERNELS)
def test_with_all_earlier_rows_it_is_the_dense_solver(kernel):
    regression, theta, solver, dense = pair(kernel, 70, 69, 70)
    new, rows = design_of(regression, wiggly(9, 2, seed=1)[0]), np.arange(70)
    for ours, theirs in zip(solver.evaluate(theta), dense.evaluate(theta), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-8, atol=1e-8)
    np.testing.assert_allclose(solver.leave_one_out(theta, rows), dense.leave_one_out(theta, rows), atol=1e-8)
    for terms in [range(len(regression.covariance.terms)), *regression.covariance.components().values()]:
        np.testing.assert_allclose(solver.marginals(theta, new, terms), dense.marginals(theta, new, terms), atol=1e-8)


def test_with_few_it_is_the_gp_that_its_definition_implies():
    regression, theta, solver, _ = pair("matern32", 200, 4, 20)
    covariance, y = implied_covariance(regression, theta, solver), regression.observations.y
    precision = np.linalg.inv(covariance)
    assert solver.value(theta) == pytest.approx(log_normal(y, covariance), abs=1e-8)
    np.testing.assert_allclose(solver.evaluate(theta).by_y, -precision @ y, atol=1e-8)
    left_out = solver.leave_one_out(theta, np.arange(200))
    np.testing.assert_allclose(left_out.mean, y - precision @ y / np.diag(precision), atol=1e-8)
    np.testing.assert_allclose(left_out.variance, np.maximum(1 / np.diag(precision), solver.row_variance(theta)), 1e-5)
    rng = np.random.default_rng(0)
    squares = [draw @ precision @ draw for draw in (solver.simulate(theta, rng) for _ in range(40))]
    assert np.mean(squares) == pytest.approx(200, abs=4 * np.sqrt(2 * 200 / 40))


@pytest.mark.parametrize("kernel", KERNELS)
def test_gradients(kernel):
    regression, theta, solver, _ = pair(kernel, 120, 4, 20)
    stretch = np.where(regression.covariance.hyperparameters.logged(), theta, 1.0)
    found, held = solver.evaluate(theta), regression.observations
    np.testing.assert_allclose(found.by_theta, differences(solver.value, theta) * stretch, rtol=1e-5, atol=1e-5)
    direction = np.random.default_rng(0).uniform(size=120)

    def with_variance(step):
        return solver.on(Observations(held.design, held.y, held.known_variance + step * direction)).value(theta)

    slope = differences(with_variance, np.zeros(1), 1e-6).item()
    assert solver.factorise(theta).gradient()[1] @ direction == pytest.approx(slope, rel=1e-5)


@given(st.integers(2, 300), st.integers(1, 12), st.integers(1, 4))
def test_each_row_is_given_its_nearest_earlier_rows(rows, neighbors, inputs):
    points = np.random.default_rng(rows).standard_normal((rows, inputs))
    distances, earlier = cdist(points, points), []
    for row, given_rows in members(make_blocks(points, neighbors)):
        assert set(given_rows) <= set(earlier) and len(set(given_rows)) == len(given_rows)
        nearest = [np.sort(distances[row, among])[:neighbors] for among in (given_rows, earlier)]
        np.testing.assert_allclose(*nearest, atol=1e-5)
        earlier.append(row)
    assert sorted(earlier) == list(range(rows))


@given(st.integers(1, 70), st.integers(1, 70))
def test_panels_agree_with_lapack(size, count):
    root = np.random.default_rng(size).standard_normal((size, size))
    matrix, count = root @ root.T + np.eye(size), min(count, size)
    lower = np.linalg.cholesky(matrix)
    matrix[np.triu_indices(size, 1)] = np.nan
    assert not panels.cholesky(-matrix, 1.0) and panels.cholesky(matrix, 1.0)
    np.testing.assert_allclose(np.tril(matrix), lower, atol=1e-11)
    np.testing.assert_allclose(panels.last_rows_of_inverse(matrix, count), np.linalg.inv(lower)[-count:], atol=1e-11)


def arrangement(name):
    rng = np.random.default_rng(1)
    return {
        "repeated": lambda: np.repeat(rng.uniform(0, 6, (30, 2)), 30, axis=0),
        "line": lambda: np.outer(rng.uniform(0, 6, 900), [1, 2]),
        "clusters": lambda: np.repeat(rng.uniform(0, 6, (9, 2)), 100, axis=0) + 1e-3 * rng.standard_normal((900, 2)),
        "grid": lambda: np.indices((30, 30)).reshape(2, -1).T / 5,
    }[name]()


@pytest.mark.parametrize("name", ["repeated", "line", "clusters", "grid"])
def test_awkward_arrangements(name):
    X = arrangement(name)
    regression, theta, solver, dense = pair("matern32", 900, 150, 240, X, "constant")
    y = dense.simulate(theta, np.random.default_rng(0))
    solver, dense = (
        each.on(regression.observing(y, each.observations.known_variance).observations) for each in (solver, dense)
    )
    assert solver.value(theta) == pytest.approx(dense.value(theta), abs=1.0)
    new = design_of(regression, np.vstack([X[::40], X[::40] + 0.1, [[100, -50]]]))
    found, expected = (each.marginals(theta, new, [0, 1]) for each in (solver, dense))
    assert np.sqrt(np.mean((found.mean - expected.mean) ** 2 / expected.variance)) < 0.1
    np.testing.assert_allclose(found.variance, expected.variance, rtol=0.1)


def test_a_prediction_does_not_depend_on_the_other_points():
    regression, theta, solver, _ = pair("matern32", 600, 10, 30)
    new = design_of(regression, wiggly(200, 2, seed=1)[0] * 1.5)
    together = np.array(solver.marginals(theta, new, [0, 1]))
    np.testing.assert_allclose(solver.marginals(theta, new[:, 5:8].copy(), [0, 1]), together[:, 5:8], atol=1e-12)


def test_anchored_predictions_follow_theta():
    regression, theta, solver, dense = pair("matern32", 1100, 20, 240)
    new, moved = design_of(regression, wiggly(100, 2, seed=1)[0]), theta * np.append(1.05, np.ones(len(theta) - 1))
    found = solver.serving(theta[None], new)[0][1].marginals(moved, new, range(4))
    expected = dense.marginals(moved, new, range(4))
    assert np.sqrt(np.mean((found.mean - expected.mean) ** 2 / expected.variance)) < 0.03
    np.testing.assert_allclose(found.variance, expected.variance, rtol=0.01)


def test_anchoring_is_dropped_where_the_draws_lie_too_far_apart():
    regression, theta, solver, dense = pair("matern32", 1100, 20, 240)
    new = design_of(regression, wiggly(100, 2, seed=1)[0])
    thetas = theta * np.array([0.1, 1.0, 10.0])[:, None] ** (np.arange(len(theta)) == len(theta) - 1)
    expected = dense.marginals(thetas[2], new, range(4))

    def error(serving):
        found = serving.marginals(thetas[2], new, range(4))
        return np.sqrt(np.mean((found.mean - expected.mean) ** 2 / expected.variance))

    assert error(solver.anchored_at(Anchor(theta, 40))) > 2 * error(solver.serving(thetas, new)[0][1])


@pytest.mark.parametrize(("spread", "width"), [(1.2, 40), (3.0, 80)])
def test_an_anchor_is_as_narrow_as_the_spread_of_the_draws_allows(spread, width):
    regression, theta, solver, dense = pair("matern32", 1100, 20, 240)
    new = design_of(regression, wiggly(100, 2, seed=1)[0])
    thetas = theta * np.array([1 / spread, 1.0, spread])[:, None] ** (np.arange(len(theta)) == len(theta) - 1)
    ((_, serving),) = solver.serving(thetas, new)
    assert serving._anchor.width == width
    for draw in thetas:
        found = serving.marginals(draw, new, range(4))
        expected = dense.marginals(draw, new, range(4))
        assert np.sqrt(np.mean((found.mean - expected.mean) ** 2 / expected.variance)) < 0.1


@pytest.mark.parametrize(("rows", "terms"), [(100, [0]), (100, range(5)), (1100, range(5))])
def test_joint_draws(rows, terms):
    regression, theta, solver, dense = pair("matern32 + se(columns=0)", rows, 30, rows)
    new, count = design_of(regression, np.array([[1, 1], [1.1, 1], [1.1, 1], [6.5, 3], [6.8, 3.2]])), 2000
    ours, theirs = (each.draw(theta, new, terms, np.random.default_rng(0), count) for each in (solver, dense))
    sd = theirs.std(axis=0)
    assert np.abs((ours.mean(axis=0) - theirs.mean(axis=0)) / sd).max() < 4 * np.sqrt(2 / count)
    assert np.abs((np.cov(ours.T) - np.cov(theirs.T)) / np.outer(sd, sd)).max() < 4 * np.sqrt(4 / count)


def test_threads_and_copies_change_nothing(monkeypatch):
    _, theta, solver, _ = pair("matern52", 3000, 20, 60)
    results = []
    for cores in (1, 3):
        monkeypatch.setattr(threads, "available_cores", lambda cores=cores: cores)
        results.append(np.hstack(pickle.loads(pickle.dumps(solver)).evaluate(theta)))
    np.testing.assert_array_equal(*results)
