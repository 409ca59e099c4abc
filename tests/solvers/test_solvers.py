"""Every solver against the n-by-n formulas, and every gradient against finite differences."""

import numpy as np
import pytest
from helpers import condition, design_of, differences, log_normal, regression_of, some_theta, wiggly
from hypothesis import given
from hypothesis import strategies as st

from gp_ppl.kernels.gram import gram
from gp_ppl.native import lapack
from gp_ppl.planning.methods.hsgp import HSGP
from gp_ppl.planning.methods.sizing import Fixed, Level, Sizer
from gp_ppl.planning.methods.statespace import StateSpace
from gp_ppl.planning.starts import start_at
from gp_ppl.planning.validation_points import ValidationPoints
from gp_ppl.solvers.basis import statistics
from gp_ppl.solvers.basis.solver import BasisSolver
from gp_ppl.solvers.dense import DenseSolver
from gp_ppl.solvers.inducing import solver as inducing
from gp_ppl.solvers.inducing.solver import InducingSolver

VARIANTS = {"sor": inducing.SOR, "dtc": inducing.DTC, "fitc": inducing.FITC, "vfe": inducing.VFE}


def points_at(regression, theta):
    return ValidationPoints.of(theta[None], start_at(regression, theta))


def dense(regression, theta):
    return DenseSolver(regression.covariance, regression.observations)


def statespace(regression, theta):
    return StateSpace().at(regression, points_at(regression, theta), None).solver


def deep_basis(regression, theta, level=Level(14, 3)):  # noqa: B008
    sized = Sizer(regression, range(len(regression.covariance.terms)), points_at(regression, theta), Fixed()).size(
        level, 2000
    )
    return HSGP()._plan(regression, level, sized).solver


def sparse(variant, count=9):
    def make(regression, theta):
        x = np.random.default_rng(1).uniform(-3, 3, (len(regression.x), count))
        if len(x) == 1:
            x[0] = np.linspace(-3, 3, count)
        return InducingSolver(regression.covariance, regression.observations, x, VARIANTS[variant])

    return make


def case(kernel, inputs=1, errors=False, n=50, **options):
    X, y = wiggly(n, inputs)
    X[5:9] = X[4]  # ties, in rows that are not sorted
    if errors:
        options["y_error"] = np.linspace(0.1, 0.5, n)
    regression = regression_of(X, y, kernel, mean="linear", **options)
    return regression, some_theta(regression)


# Solvers that are exact, or as good as exact, with the relative error that they are held to.
EXACT = {
    "dense": (dense, case("matern12 + rq * periodic + linear * matern32 + constant", 2), 1e-10),
    "dense, error bars": (dense, case("matern52 + locally_periodic + polynomial", errors=True), 1e-10),
    "matern12": (statespace, case("matern12"), 1e-8),
    "matern32": (statespace, case("matern32 + linear", errors=True), 1e-8),
    "matern52": (statespace, case("matern52 + periodic(period=2)"), 1e-8),
    "sum, moving period": (statespace, case("matern12 + matern32 + periodic"), 1e-8),
    "basis": (deep_basis, case("se + periodic(period=2) + linear + radial(count=4)"), 1e-7),
    "basis, moving period": (deep_basis, case("se + periodic"), 1e-7),
    "basis, product": (deep_basis, case("locally_periodic(period=2) + linear * se"), 1e-6),
    "basis, two inputs": (deep_basis, case("se", 2), 1e-6),
    "basis, known noise": (deep_basis, case("se", errors=True, noise=0), 1e-7),
    "basis, uneven noise": (deep_basis, case("se + periodic", errors=True), 1e-7),
    "basis, uneven noise, reduced": (deep_basis, case("locally_periodic(period=2)", errors=True), 1e-6),
}
APPROXIMATE = {
    "basis, rq": (lambda p, t: deep_basis(p, t, Level(3, 1)), case("rq + matern32")),
    "basis, three inputs": (lambda p, t: deep_basis(p, t, Level(1, 1)), case("matern52", 3)),
    "fixed basis": (lambda p, t: HSGP(m=20, c=1.5).fixed_solver(p), case("matern12")),
    **{name: (sparse(name), case("matern32 + periodic + linear * rq", 2, n=600)) for name in VARIANTS},
    **{f"{name}, error bars": (sparse(name), case("matern52", errors=True)) for name in ("vfe", "fitc")},
}


def matrices(regression, theta, new, terms=None):
    covariance, design = regression.covariance, regression.observations.design
    part = covariance if terms is None else covariance.only(terms)
    noise = np.diag(theta[-1] ** 2 + regression.observations.known_variance)
    whole = gram(covariance.table, theta, design, design)
    return whole + noise, gram(part.table, theta, design, new), gram(part.table, theta, new, new)


def new_points(regression):
    return design_of(regression, np.random.default_rng(3).uniform(0.5, 5.5, (6, len(regression.x))))


@pytest.mark.parametrize("name", EXACT)
def test_matches_the_dense_formulas(name):
    make, (regression, theta), tolerance = EXACT[name]
    solver, new, y = make(regression, theta), new_points(regression), regression.observations.y
    covariance = matrices(regression, theta, new)[0]
    assert solver.value(theta) == pytest.approx(log_normal(y, covariance), rel=tolerance)
    assert ("reduced" in name or name in ("basis, product", "basis, two inputs")) <= bool(
        getattr(solver.arrays, "loadings", np.empty(0)).size
    )

    for terms in (range(len(regression.covariance.terms)), [0]):
        mean, posterior = condition(*matrices(regression, theta, new, terms), y)
        found = solver.marginals(theta, new, terms)
        np.testing.assert_allclose(found.mean, mean, atol=30 * tolerance)
        np.testing.assert_allclose(found.variance, np.diag(posterior), atol=30 * tolerance)
        draws = solver.draw(theta, new, terms, np.random.default_rng(0), 8000)
        sd = np.sqrt(np.diag(posterior))
        np.testing.assert_allclose(draws.mean(axis=0) / sd, mean / sd, atol=0.05)
        np.testing.assert_allclose(np.cov(draws.T) / np.outer(sd, sd), posterior / np.outer(sd, sd), atol=0.07)

    rows = np.array([0, 6, 31])
    for row, mean, variance in zip(rows, *solver.leave_one_out(theta, rows), strict=True):
        rest = np.arange(len(y)) != row
        refit = condition(covariance[rest][:, rest], covariance[rest][:, [row]], covariance[row, row], y[rest])
        np.testing.assert_allclose([mean, variance], [refit[0].item(), refit[1].item()], atol=100 * tolerance)


@pytest.mark.parametrize("name", [*EXACT, *APPROXIMATE])
def test_gradients_match_finite_differences(name):
    make, (regression, theta) = (EXACT | APPROXIMATE)[name][:2]
    solver, free, y = make(regression, theta), regression.prior.slots, regression.observations.y
    expected = differences(lambda shift: solver.value(theta * np.exp(shift)), np.zeros(len(theta)), 3e-6)
    np.testing.assert_allclose(solver.value_and_gradient(theta)[1][free], expected[free], rtol=2e-5, atol=2e-5)

    reader, direction = solver.for_any_y(), np.cos(np.arange(len(y)))
    along = differences(
        lambda t: type(reader).log_likelihood(reader.arrays, theta, y + t * direction, False)[0], np.zeros(1), 1e-3
    )
    assert type(reader).log_likelihood(reader.arrays, theta, y, True)[2] @ direction == pytest.approx(
        along[0], rel=1e-6
    )


@pytest.mark.parametrize("name", ["dense, error bars", "sum, moving period", "basis"])
def test_simulation_has_the_prior_covariance(name):
    make, (regression, theta), _ = EXACT[name]
    solver, rng = make(regression, theta), np.random.default_rng(0)
    lower = np.linalg.cholesky(matrices(regression, theta, new_points(regression))[0])
    white = np.linalg.solve(lower, np.array([solver.simulate(theta, rng) for _ in range(1000)]).T)
    np.testing.assert_allclose(np.cov(white), np.eye(len(lower)), atol=0.17)


def test_compressed_rows_give_the_same_statistics():
    regression, theta = case("se + linear * periodic(period=2)", n=40_000)
    basis = deep_basis(regression, theta, Level(4, 1)).basis
    nodes = statistics.compressed_nodes(basis, regression.observations)
    assert len(nodes.weight) < 4200
    values = basis.values(theta, regression.observations.design)
    found = statistics.static_statistics(basis, nodes)
    np.testing.assert_allclose(np.tril(found[0]), np.tril(values @ values.T), atol=1e-8)
    np.testing.assert_allclose(found[1], values @ regression.observations.y, atol=1e-8)


def test_a_moving_period_on_compressed_rows():
    regression, theta = case("se + periodic", n=9000)
    solver = deep_basis(regression, theta, Level(4, 1))
    whole = BasisSolver(solver.basis, regression.observations, reads_y=True)
    assert len(solver.arrays.nodes.weight) < len(whole.arrays.nodes.weight)
    for found, expected in zip(solver.value_and_gradient(theta), whole.value_and_gradient(theta), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-6)


def test_a_basis_keeps_the_limit_of_an_endless_lengthscale():
    regression, theta = case("se")
    solver = deep_basis(regression, theta, Level(3, 1))
    theta[0] = 1e6
    assert solver.value(theta) == pytest.approx(dense(regression, theta).value(theta), abs=1e-5)


def sparse_formulas(name, regression, theta, solver, new):
    """The objective and the predictive distribution, written with n-by-n matrices."""
    table, design, z = regression.covariance.table, regression.observations.design, solver.setup.inducing

    def explained(left, right):
        return gram(table, theta, left, z) @ np.linalg.solve(gram(table, theta, z, z), gram(table, theta, z, right))

    y, noise = regression.observations.y, theta[-1] ** 2 + regression.observations.known_variance
    residual = np.diag(gram(table, theta, design, design) - explained(design, design))
    covariance = explained(design, design) + np.diag(noise + (name == "fitc") * residual)
    value = log_normal(y, covariance) - (name == "vfe") * 0.5 * np.sum(residual / noise)
    prior = explained(new, new) if name == "sor" else gram(table, theta, new, new)
    return value, *condition(covariance, explained(design, new), prior, y)


@pytest.mark.parametrize("errors", [False, True])
@pytest.mark.parametrize("name", VARIANTS)
def test_sparse_methods_match_their_formulas(name, errors):
    regression, theta = case("matern32 + linear", 2, errors, n=600)
    solver, new, terms = (
        sparse(name)(regression, theta),
        new_points(regression),
        range(len(regression.covariance.terms)),
    )
    value, mean, posterior = sparse_formulas(name, regression, theta, solver, new)
    assert solver.value(theta) == pytest.approx(value, rel=1e-7)
    np.testing.assert_allclose(solver.marginals(theta, new, terms), [mean, np.diag(posterior)], atol=1e-6)
    draws, sd = solver.draw(theta, new, terms, np.random.default_rng(0), 8000), np.sqrt(np.diag(posterior))
    np.testing.assert_allclose(np.cov(draws.T) / np.outer(sd, sd), posterior / np.outer(sd, sd), atol=0.07)

    held = regression.observations.subset(np.array([7]))
    refit = solver.on(regression.observations.subset(np.arange(600) != 7)).marginals(theta, held.design, terms)
    expected = [refit.mean, refit.variance + theta[-1] ** 2 + held.known_variance]
    np.testing.assert_allclose(solver.leave_one_out(theta, np.array([7])), expected, rtol=1e-8)


@pytest.mark.parametrize("name", VARIANTS)
def test_covariances_that_are_kept_between_sweeps_change_nothing(name):
    regression, theta = case("matern32 + linear", 2, errors=True, n=200)
    solver, rows = sparse(name)(regression, theta), np.array([0, 6, 199])
    swept = solver.factorise(theta)
    for seed in range(2):
        y, variance = np.random.default_rng(seed).uniform(0.2, 2.0, (2, 200))
        other = regression.observing(y, variance)
        swept = swept.observing(y, variance)
        expected = sparse_formulas(name, other, theta, solver, new_points(regression))[0]
        assert swept.log_likelihood == pytest.approx(expected, rel=1e-7)
        afresh = solver.on(other.observations).leave_one_out(theta, rows)
        np.testing.assert_allclose(swept.leave_one_out(rows), afresh, rtol=1e-8)


@pytest.mark.parametrize("name", VARIANTS)
def test_inducing_points_at_the_data_give_the_exact_gp(name):
    regression, theta = case("matern52")  # has duplicate rows, and so duplicate inducing points
    solver = InducingSolver(regression.covariance, regression.observations, regression.x.copy(), VARIANTS[name])
    for found, expected in zip(
        solver.value_and_gradient(theta), dense(regression, theta).value_and_gradient(theta), strict=True
    ):
        np.testing.assert_allclose(found, expected, atol=2e-5)


@pytest.mark.parametrize("name", ["vfe", "fitc"])
def test_gradient_by_the_inducing_points(name):
    regression, theta = case("rq + periodic + linear * se", 2)
    solver = sparse(name)(regression, theta)
    expected = differences(
        lambda x: InducingSolver(regression.covariance, regression.observations, x, solver.variant).value(theta),
        solver.x,
    )
    np.testing.assert_allclose(solver.value_and_gradients(theta)[2], expected, rtol=1e-5, atol=1e-5)


@given(st.integers(0, 10_000))
def test_the_vfe_bound_rises_to_the_exact_value(seed):
    regression, _ = case("se + matern32")
    theta, x = some_theta(regression, seed), np.random.default_rng(seed).uniform(-3, 3, (1, 30))
    bounds = [
        InducingSolver(regression.covariance, regression.observations, x[:, :m].copy(), inducing.VFE).value(theta)
        for m in (1, 3, 10, 11, 30)
    ]
    assert np.all(np.diff([*bounds, dense(regression, theta).value(theta)]) > -1e-7)


@given(st.integers(1, 150))
def test_triangular_inverse_at_any_size(n):
    lower = np.tril(np.random.default_rng(n).standard_normal((n, n))) + n * np.eye(n)
    inverse = lower.copy()
    lapack.invert_lower(inverse)
    np.testing.assert_allclose(inverse @ lower, np.eye(n), atol=1e-11)
