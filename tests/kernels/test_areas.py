"""Kernels on areas and on steps, against dense formulas and Stan."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import condition, design_of, differences, log_normal, regression_of
from hypothesis import given, settings
from hypothesis import strategies as st

import gp_ppl as gp
from gp_ppl import limits
from gp_ppl.inputs.graph import Graph
from gp_ppl.kernels.families.areas import scaled_covariance
from gp_ppl.solvers.areas.solver import AreaSolver
from gp_ppl.solvers.dense import DenseSolver

# A square with a tail, a separate pair, and the island h.
EDGES = [("a", "b"), ("b", "c"), ("c", "d"), ("d", "a"), ("d", "e"), ("f", "g")]
AREAS = list("abcdefgh")
X = pd.DataFrame({"area": list("hgdcbaabdf")})  # e has no data
Y = np.random.default_rng(0).normal(size=len(X))


def by_pseudoinverse(edges, areas, parts):
    laplacian = pd.DataFrame(0.0, areas, areas)
    for first, second in edges:
        laplacian.loc[first, second] = laplacian.loc[second, first] = -1
    laplacian -= np.diag(laplacian.sum())
    covariance = pd.DataFrame(np.eye(len(areas)), areas, areas)
    for part in parts:
        inverse = np.linalg.pinv(laplacian.loc[part, part], rcond=1e-10)
        covariance.loc[part, part] = inverse / np.prod(np.diag(inverse)) ** (1 / len(part))
    return covariance


SPATIAL = by_pseudoinverse(EDGES, AREAS, [list("abcde"), list("fg")])


def fixed_fit(kernel, X=X, y=Y):
    return gp.build(X, y, kernel, mean=0.0, noise=0.4).optimize(progress=False)


@pytest.mark.parametrize(("family", "share"), [(gp.ICAR, 1.0), (gp.BYM2, 0.7)])
def test_areas_follow_the_dense_formulas_and_survive_saving(family, share, tmp_path):
    shares = {"spatial_share": share} if family is gp.BYM2 else {}
    fit = fixed_fit(family(EDGES, islands=["h"], amplitude=1.5, **shares))
    prior = 1.5**2 * (share * SPATIAL + (1 - share) * np.eye(8))
    observed = prior.loc[X["area"], X["area"]].to_numpy() + 0.4**2 * np.eye(len(X))
    assert fit.model.log_marginal_likelihood() == pytest.approx(log_normal(Y, observed))
    mean, covariance = condition(observed, prior.loc[X["area"]].to_numpy(), prior.to_numpy(), Y)
    fit.save(tmp_path / "fit.nc")
    for each in (fit, gp.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        predicted = each.predict(pd.DataFrame({"area": AREAS}))
        np.testing.assert_allclose(predicted["mean"], mean, atol=1e-9)
        np.testing.assert_allclose(predicted["sd"] ** 2, np.diag(covariance), atol=1e-9)
        with pytest.raises(gp.InputError, match="'z', which is not an area of the graph"):
            each.predict(pd.DataFrame({"area": ["z"]}))


def test_numbered_areas_are_matched_by_name():
    number = {area: 10 * (8 - i) for i, area in enumerate(AREAS)}
    edges = pd.DataFrame([(str(number[a]), number[b]) for a, b in EDGES] + [(str(number["h"]), None)])
    numbered = fixed_fit(gp.ICAR(edges, "area", amplitude=1), X.assign(area=X["area"].map(number)))
    named = fixed_fit(gp.ICAR(EDGES, islands="h", amplitude=1))
    expected = named.predict(pd.DataFrame({"area": AREAS}))
    pd.testing.assert_frame_equal(numbered.predict(pd.DataFrame({"area": number.values()})), expected)


@settings(max_examples=25)
@given(st.lists(st.tuples(st.integers(0, 9), st.integers(0, 9)).filter(lambda pair: pair[0] != pair[1]), min_size=1))
def test_any_graph_is_scaled_and_sums_to_zero_however_its_edges_are_given(pairs):
    graph = Graph.of(pairs)
    covariance = scaled_covariance(graph)
    for part in graph.components:
        block = covariance[np.ix_(part, part)]
        assert np.log(np.diag(block)).mean() == pytest.approx(0, abs=1e-10)
        np.testing.assert_allclose(covariance[part].sum(axis=0), 0, atol=1e-10)
    twice = [pair[::-1] for pair in reversed(pairs)] + pairs
    neighbours = {int(area): [b for a, b in twice if a == int(area)] for area in graph.areas}
    for other in (Graph.of(np.array(twice, dtype=float)), Graph.of(neighbours)):
        assert other.areas == graph.areas and np.array_equal(other.edges, graph.edges)


def test_shapes_are_neighbours_where_they_touch():
    geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
    corners = {"a": (0, 0), "b": (1, 0), "c": (2, 1), "far": (5, 5)}
    boxes = [shapely.box(x, y, x + 1, y + 1) for x, y in corners.values()]
    shapes = geopandas.GeoDataFrame({"area": list(corners)}, geometry=boxes)
    for kernel in (gp.BYM2(shapes, "area"), gp.BYM2(shapes.set_index("area"))):
        assert kernel.graph.areas == tuple(corners) and kernel.graph.edges.tolist() == [[0, 1], [1, 2]]
    with pytest.raises(gp.InputError, match="no names"):
        gp.BYM2(shapes)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: gp.BYM2([*EDGES, ("c", "c")]), "'c' is its own neighbour"),
        (lambda: gp.BYM2(np.eye(3)), "has 3 columns"),
        (lambda: gp.BYM2("edges.csv"), "a str without pairs"),
        (lambda: gp.BYM2({"from": [1, 2], "to": [2, 3]}), "not one of its keys"),
        (lambda: gp.BYM2(EDGES, islands=["a"]), "among the islands"),
        (lambda: gp.BYM2(EDGES, spatial_share=1.2), r"\(0, 1\]"),
        (lambda: gp.BYM2(EDGES, ["area", "year"]), "one column"),
        (lambda: gp.ICAR([(i, i + 1) for i in range(limits.AREAS)]), "the limit is 5,000"),
        (lambda: gp.build(X, Y, gp.BYM2(EDGES)), "'h' of column 'area' is not in the graph.*islands="),
        (lambda: gp.build(X, Y, "bym2"), "Give kernel=gp.BYM2"),
        (lambda: gp.AR1(correlation=-1.5), "finite number in"),
        (lambda: gp.build(pd.DataFrame({"t": [0, 1.0, 2.5, 3.14]}), Y[:4], gp.AR1("t")), "even steps"),
        (lambda: gp.build(X, Y, gp.AR1(step=2)), "holds text"),
    ],
)
def test_bad_input_is_explained(make, message):
    with pytest.raises(gp.InputError, match=message):
        make()


@pytest.mark.parametrize(
    "label",
    [
        lambda steps: 2003 + steps,
        lambda steps: 2003 + steps / 12,
        lambda steps: pd.date_range("2020-01-01", periods=40, freq="MS")[steps],
    ],
    ids=["years", "fractions", "months"],
)
def test_an_autoregression_counts_gaps_and_forecasts(label):
    steps, new = np.array([1, 0, 2, 4, 6, 6, 8, 9, 30, 31]), np.array([3, 6, 32, 35])

    def prior(left, right):
        return 1.5**2 * (-0.6) ** np.abs(left[:, None] - right)

    fit = fixed_fit("ar1(columns=t, correlation=-0.6, amplitude=1.5)", pd.DataFrame({"t": label(steps)}))
    mean, covariance = condition(prior(steps, steps) + 0.4**2 * np.eye(10), prior(steps, new), prior(new, new), Y)
    predicted = fit.predict(pd.DataFrame({"t": label(new)}))
    np.testing.assert_allclose(predicted["mean"], mean, atol=1e-9)
    np.testing.assert_allclose(predicted["sd"] ** 2, np.diag(covariance), atol=1e-9)


def test_text_steps_take_the_order_of_their_categories():
    seasons = ["spring", "summer", "autumn", "winter"]
    steps = np.arange(10) % 4
    kernel = gp.AR1("t", correlation=0.5, amplitude=1)
    named = fixed_fit(kernel, pd.DataFrame({"t": pd.Categorical.from_codes(steps, seasons)}))
    numbered = fixed_fit(kernel, pd.DataFrame({"t": steps}))
    assert named.model.log_marginal_likelihood() == pytest.approx(numbered.model.log_marginal_likelihood())
    assert named.predict(pd.DataFrame({"t": ["monsoon"]})).iloc[0, :2].tolist() == pytest.approx([0, 1])
    with pytest.warns(gp.FitWarning, match="alphabetical order: autumn, spring"):
        gp.build(pd.DataFrame({"t": np.array(seasons)[steps]}), Y, kernel)


def test_the_gradient_of_a_map_that_changes_over_the_years():
    kernel = gp.BYM2(EDGES, "area", islands="h") * gp.AR1("year")
    regression = regression_of(X.assign(year=np.arange(10) % 3), Y, kernel)
    density = regression.density(DenseSolver(regression.covariance, regression.observations))
    for z in (np.array([0.3, -0.8, 0.1, -1.0]), np.zeros(4)):
        np.testing.assert_allclose(density(z)[1], differences(density.value, z), atol=1e-7)


@pytest.mark.slow
def test_scotland_agrees_with_stan(reference_data, tmp_path):
    lip = reference_data("scotland_lip.csv")
    priors = {"amplitude": gp.Prior("HalfNormal", sigma=5), "spatial_share": gp.Prior("Beta", alpha=0.5, beta=0.5)}
    areas = gp.BYM2(reference_data("scotland_edges.csv"), "area", **priors)
    kernel = areas + gp.Features(lambda aff: np.hstack([np.ones_like(aff), aff / 10]), 5, columns="aff")
    options = {"likelihood": "poisson", "exposure": lip["expected"], "mean": 0.0}
    fit = gp.fit(lip[["area", "aff"]], lip["cases"], kernel, **options, seed=1, progress=False)
    found = pd.concat([fit.weights(), fit.summary().loc[["bym2_amplitude", "bym2_spatial_share"]]])
    means, sds = np.array([-0.217, 0.365, 0.514, 0.878]), np.array([0.129, 0.134, 0.089, 0.144])
    np.testing.assert_allclose((found["mean"] - means) / sds, 0, atol=0.1)
    np.testing.assert_allclose(found["sd"], sds, rtol=0.1)
    assert "in common with its neighbours" in str(fit.describe())
    assert fit.plot().axes
    fit.report(tmp_path / "report.html")


@pytest.mark.parametrize(
    "kernel",
    [
        gp.ICAR(EDGES, "area", islands="h"),
        gp.BYM2(EDGES, "area", islands="h") + gp.Linear(columns="t") + gp.Categorical(columns="year"),
    ],
    ids=["alone", "with features"],
)
@pytest.mark.parametrize("rows", [np.arange(10), np.array([0, 2, 3, 5, 6, 8])], ids=["all", "a part without data"])
def test_the_sparse_solver_equals_the_dense_one(kernel, rows):
    table = X.assign(t=np.linspace(0, 3, 10), year=np.arange(10) % 3).iloc[rows]
    regression = regression_of(table, Y[rows], kernel, y_error=np.linspace(0.1, 0.5, len(rows)))
    sparse, dense = (solver(regression.covariance, regression.observations) for solver in (AreaSolver, DenseSolver))
    theta = regression.prior.theta(np.linspace(0.4, -0.9, len(regression.prior)))
    for found, expected in zip(sparse.evaluate(theta), dense.evaluate(theta), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-5)
    every = np.arange(len(rows))
    np.testing.assert_allclose(sparse.leave_one_out(theta, every), dense.leave_one_out(theta, every), atol=1e-5)

    design = design_of(regression, pd.DataFrame({"area": [*AREAS, None], "t": 1.0, "year": np.arange(9) % 4}))
    count = len(regression.covariance.terms)
    rng = np.random.default_rng(0)
    for terms in {(0,), tuple(range(count)), tuple(range(count))[-1:]}:
        expected = dense.marginals(theta, design, terms)
        np.testing.assert_allclose(sparse.marginals(theta, design, terms), expected, atol=1e-5)
        draws = [solver.draw(theta, design, terms, rng, 40_000) for solver in (sparse, dense)]
        size = expected.variance.max()
        np.testing.assert_allclose(draws[0].mean(axis=0), expected.mean, atol=0.02 * size**0.5)
        np.testing.assert_allclose(np.cov(draws[0].T), np.cov(draws[1].T), atol=0.04 * size)
    prior = regression.covariance.matrix(theta, *[regression.observations.design] * 2, compiled=False)
    prior += np.diag(dense.row_variance(theta))
    simulated = np.array([sparse.simulate(theta, rng) for _ in range(1000)])
    np.testing.assert_allclose(np.cov(simulated.T), prior, atol=0.2 * prior.max())


def lattice(side, seed=0):
    """Counts on a square of areas, with their true log rate."""
    rng = np.random.default_rng(seed)
    cells = np.arange(side**2).reshape(side, side)
    edges = np.hstack([[cells[:-1].ravel(), cells[1:].ravel()], [cells[:, :-1].ravel(), cells[:, 1:].ravel()]]).T
    covariance = 0.8 * scaled_covariance(graph := Graph.of(edges))[:-1, :-1] + 0.2 * np.eye(side**2)
    table = pd.DataFrame({"area": list(map(int, graph.areas)), "x": rng.normal(size=side**2), "expected": 8.0})
    log_rate = 0.3 * table["x"] + 0.5 * np.linalg.cholesky(covariance) @ rng.normal(size=side**2)
    return table.assign(cases=rng.poisson(8 * np.exp(log_rate)), log_rate=log_rate), edges


@pytest.mark.slow
def test_a_formula_with_many_areas_takes_the_sparse_solver(tmp_path):
    table, edges = lattice(20)
    options = {"kernel": gp.BYM2(edges, "area"), "likelihood": "poisson", "seed": 1, "progress": False}
    gp.fit("cases ~ x + offset(log(expected))", table[20:], **options).save(tmp_path / "fit.nc")
    fit = gp.load(tmp_path / "fit.nc")
    assert fit.approximation.method == "areas" and fit.diagnose().ok
    assert fit.coefficients().loc["x", "lower"] < 0.3 < fit.coefficients().loc["x", "upper"]
    predicted = fit.predict(table.assign(expected=1.0), scale="latent")
    assert table["log_rate"].between(predicted["lower"], predicted["upper"]).mean() == pytest.approx(0.95, abs=0.03)
