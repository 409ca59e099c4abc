"""`gp.Custom` against built-in kernels, PyMC's own matrices and finite differences."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import differences, pointwise, regression_of, wiggly
from pymc.gp import cov

import gp_ppl as gp
from gp_ppl.kernels.factors import Pairs
from gp_ppl.solvers.dense import DenseSolver

X, Y = wiggly(40, 2)
POSITIVE, REAL = gp.Prior("LogNormal", mu=0, sigma=0.5), gp.Prior("Normal", mu=0.5, sigma=1)
PAIR = gp.Prior("LogNormal", mu=[0, 0], sigma=0.5)


def matern(amplitude, lengthscale):
    return amplitude**2 * cov.Matern52(2, ls=lengthscale)


def both(**options):
    # A Custom's jitter is set by its prior's median variance and a built-in's by its amplitude, so these must match.
    size = gp.Prior("LogNormal", mu=np.log(1.3), sigma=0.5)
    kernels = gp.Custom(matern, amplitude=size, lengthscale=PAIR), gp.Matern52(PAIR, size)
    return [gp.build(X, Y, kernel, **options) for kernel in kernels]


@pytest.mark.parametrize(
    "method",
    ["exact", *(pytest.param(m, marks=pytest.mark.slow) for m in (gp.VFE(X[:9]), gp.FITC(X[:9]), gp.HSGP(m=8, c=2)))],
    ids=repr,
)
def test_it_agrees_with_the_built_in_matern(method):
    values = {"amplitude": 1.3, "lengthscale": [0.8, 1.7], "noise": 0.3}
    found, expected = (model.log_marginal_likelihood(**values) for model in both(method=method))
    # PyMC 5 works out the constants of its spectral densities in single precision.
    single = isinstance(method, gp.HSGP) and pm.__version__.startswith("5.")
    assert found == pytest.approx(expected, abs=1e-6 if single else 1e-8)


def test_predictions_and_gradients_agree_even_on_timestamps():
    far, theta = 1.7e9 + np.round(X * 1024) / 1024, np.array([1.3, 0.8, 1.7, 1.0, 0.3])
    kernel = gp.Custom(lambda a, ls: matern(a, ls) + 0.0 * cov.Linear(2, 1.7e9), a=POSITIVE, ls=PAIR)
    ours, theirs = (regression_of(far, Y, k) for k in (kernel, gp.Matern52()))
    found = DenseSolver(ours.covariance, ours.observations).evaluate(theta)
    expected = DenseSolver(theirs.covariance, theirs.observations).evaluate(theta[[1, 2, 0, 4]])
    assert found.value == pytest.approx(expected.value, abs=1e-8)
    np.testing.assert_allclose(found.by_theta[[1, 2, 0, 4]], expected.by_theta, atol=1e-8)
    fixed = gp.Custom(matern, amplitude=1.3, lengthscale=[0.8, 1.7]), gp.Matern52([0.8, 1.7], 1.3)
    fits = [gp.fit(X, Y, kernel, noise=0.3) for kernel in fixed]
    np.testing.assert_allclose(*(fit.predict(X + 0.1) for fit in fits), atol=1e-8)
    np.testing.assert_allclose(*(pointwise(fit.loo()) for fit in fits), atol=1e-8)


COVARIANCES = {
    "periodic": lambda a, b: cov.Periodic(2, period=3 * a, ls=pt.exp(b), active_dims=[1]) * cov.Matern12(2, a),
    "polynomial": lambda a, b: cov.Polynomial(2, b, 2, a),
    "gibbs": lambda a, b: cov.Gibbs(2, lambda x: a + pt.sigmoid(b * x), active_dims=[0]),
    "warped": lambda a, b: cov.WarpedInput(2, cov.RatQuad(2, a, 1.5), lambda x: pt.tanh(b * x)),
    "coregion": lambda a, b: cov.Coregion(2, W=b * np.ones((6, 1)), kappa=a * np.arange(1, 7), active_dims=[1]),
    "one active": lambda a, b: pt.exp(b) * cov.ExpQuad(2, a, active_dims=[1]),
}


@pytest.mark.parametrize("function", COVARIANCES.values(), ids=COVARIANCES)
def test_values_and_pullbacks_for_each_arrangement_of_points(function):
    points = wiggly(230, 2)[0]
    regression = regression_of(points, points[:, 0], gp.Custom(function, a=POSITIVE, b=REAL))
    factor = cloudpickle.loads(cloudpickle.dumps(regression.covariance.factors[0]))
    design, theta = regression.observations.design[list(factor.rows)], np.array([1.2, 0.4, 1.0, 0.3])
    expected = function(np.float64(1.2), np.float64(0.4))(points, points).eval(mode="FAST_COMPILE")
    arrangements = [
        (Pairs(design, design), expected),
        (Pairs(design, design[:, :7]), expected[:, :7]),
        (Pairs(design, design, True), np.diag(expected)),
        (Pairs(design[:, 1:], design[:, :-1], True), np.diag(expected, -1)),
    ]
    for pairs, values in arrangements:
        found, pullback = factor.linearised(theta, pairs)
        np.testing.assert_allclose(found, values, atol=1e-7)
        weight, gradient = np.random.default_rng(0).standard_normal(found.shape), np.zeros(4)
        pullback(weight := np.tril(weight) if found.shape == (230, 230) else weight, gradient)
        slopes = differences(lambda moved, w=weight, p=pairs: np.vdot(w, factor.values(moved, p)), theta)
        np.testing.assert_allclose(gradient, slopes * [1.2, 1, 0, 0], rtol=1e-5, atol=1e-6)


def test_threads_share_it():
    regression = regression_of(X, Y, gp.Custom(matern, amplitude=POSITIVE, lengthscale=PAIR) * gp.Linear(columns=0))
    solver = DenseSolver(regression.covariance, regression.observations)
    thetas = np.random.default_rng(0).uniform(0.5, 2, (40, regression.covariance.hyperparameters.size))
    with ThreadPoolExecutor(4) as pool:
        found = [result.by_theta for result in pool.map(solver.evaluate, thetas)]
    np.testing.assert_array_equal(found, [solver.evaluate(theta).by_theta for theta in thetas])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gp_ppl.FitWarning")
def test_a_fit_is_reported_saved_and_loaded_in_a_new_process(tmp_path):
    kernel = gp.Custom(matern, amplitude=POSITIVE, lengthscale=PAIR, name="wave") + gp.Linear(columns=0)
    fit = gp.fit(X, Y, kernel, draws=150, chains=2, seed=1, progress=False, target_accept=0.8)
    assert {"wave_amplitude", "wave_lengthscale[x1]"} <= set(fit.summary().index)
    total = sum(part["mean"] for part in fit.components(X[:3]).values())
    np.testing.assert_allclose(total, fit.predict(X[:3])["mean"])
    assert fit.draw(X, 3, seed=1).shape == (3, 40) and fit.log_evidence().se < 0.3
    fit.save(path := tmp_path / "fit.nc")
    script = f"""
import sys, gp_ppl as gp
try:
    gp.load({str(path)!r})
except gp.InputError as error:
    assert "wave" in str(error) and "pymc" not in sys.modules
from pymc.gp import cov
function = lambda amplitude, lengthscale: amplitude**2 * cov.Matern52(2, ls=lengthscale)
print(gp.load({str(path)!r}, functions={{"wave": function}}).predict([[1, 2]])["mean"].item())"""
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert float(printed) == pytest.approx(fit.predict([[1, 2]])["mean"].item(), rel=1e-10)
    with pytest.raises(gp.InputError, match="other values"):
        gp.load(path, functions={"wave": lambda amplitude, lengthscale: amplitude * cov.ExpQuad(2, lengthscale)})


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda a: cov.Cosine(2, a), "not positive semi-definite"),
        (lambda a: cov.ExpQuad(2, a) + cov.WhiteNoise(a), "WhiteNoise"),
        (lambda a: cov.ExpQuad(3, a), "reads 3 columns"),
        (lambda a: cov.ExpQuad(2, a)(X), "returned a TensorVariable"),
        (lambda a: cov.ExpQuad(2, float(a)), "failed with TypeError"),
        (lambda a: cov.ExpQuad(2, a * pm.LogNormal.dist()), "uses a PyMC variable"),
        (lambda b: cov.ExpQuad(2, b), "does not match its keywords"),
        (cov.ExpQuad(2, 1.0), "takes a function"),
    ],
)
def test_misuse_is_explained(function, message):
    with pytest.raises(gp.InputError, match=message):
        gp.build(X, Y, gp.Custom(function, a=POSITIVE))


@pytest.mark.parametrize("function", [lambda a: cov.Matern12(2, a), lambda a: cov.ExpQuad(2, 1.0) + a])
def test_hsgp_needs_a_true_spectral_density(function):
    with pytest.raises(gp.InputError, match=r"(?i)hsgp|spectral"):
        gp.build(X, Y, gp.Custom(function, a=POSITIVE), method="hsgp")
