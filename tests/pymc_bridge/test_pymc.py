"""The models as PyMC sees them, and GPs inside a user's own model."""

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from helpers import differences, pointwise, wiggly
from pytensor.graph.traversal import ancestors, applys_between
from scipy import stats

import gp_ppl as gp
from gp_ppl import compat
from gp_ppl.pymc_bridge.ops import SolverOp

X, Y = wiggly(40)
# These tests are about values, so PyTensor need not spend time on compiling.
pytestmark = pytest.mark.usefixtures("python_backend")


@pytest.fixture
def python_backend():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


def value_and_gradient(model, mode="FAST_COMPILE"):
    """The log density and its gradient, as a function of one flat unconstrained vector."""
    logp, start = model.logp(), model.initial_point()
    function = pytensor.function(model.value_vars, [logp, *pytensor.grad(logp, model.value_vars)], mode=mode)
    shapes = [np.shape(start[variable.name]) for variable in model.value_vars]
    edges = np.cumsum([int(np.prod(shape)) for shape in shapes])

    def evaluate(z):
        value, *gradients = function(
            *(part.reshape(s) for part, s in zip(np.split(z, edges[:-1]), shapes, strict=True))
        )
        return float(value), np.concatenate([np.ravel(gradient) for gradient in gradients])

    return evaluate, np.concatenate([np.ravel(start[variable.name]) for variable in model.value_vars])


def trace_of(**draws):
    variables = {
        name: xr.DataArray(np.asarray(v)[None], dims=("chain", "draw", f"{name}_0")[: np.ndim(v) + 1])
        for name, v in draws.items()
    }
    return compat.inference_data({"posterior": xr.Dataset(variables)})


@pytest.mark.parametrize("method", ["exact", "statespace", "hsgp", "vfe"])
def test_the_pymc_model_has_the_density_that_we_sample(method):
    kernel = gp.Matern52(variance=gp.Prior("InverseGamma", alpha=5, beta=1)) + gp.Linear()
    model = gp.build(X, Y, kernel, method=method)
    evaluate, z = value_and_gradient(cloudpickle.loads(cloudpickle.dumps(model.pymc)))
    for found, expected in zip(evaluate(z + 0.1), model._inference.prepared.density(z + 0.1), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-9)
    assert {"matern52_lengthscale", "matern52_amplitude", "linear_amplitude", "noise", "y"} <= set(
        model.pymc.named_vars
    )


@pytest.mark.parametrize(("method", "sampler"), [("exact", "pymc"), ("hsgp", "nutpie")])
@pytest.mark.slow
def test_both_samplers_agree_with_ours(method, sampler):
    model = gp.build(X, Y, "se", method=method)
    ours = model.sample(seed=1).summary()
    with pytensor.config.change_flags(mode="FAST_RUN" if sampler == "nutpie" else "FAST_COMPILE"):
        options = {
            "draws": 400,
            "tune": 300,
            "chains": 2,
            "cores": 1,
            "progressbar": False,
            "compute_convergence_checks": False,
        }
        trace = pm.sample(model=model.pymc, nuts_sampler=sampler, random_seed=1, **options)
    for name, row in ours.iterrows():
        assert abs(float(trace["posterior"][name].median()) - row["median"]) < 0.3 * row["sd"]


@pytest.mark.filterwarnings("error:Numba will use object mode")
@pytest.mark.slow
def test_the_dense_op_has_a_compiled_body():
    model = gp.build(*wiggly(30, 2), gp.Matern32([None, 2.0]), method="exact")
    evaluate, z = value_and_gradient(model.pymc, "NUMBA")
    np.testing.assert_allclose(evaluate(z + 0.1)[1], model._inference.prepared.density(z + 0.1)[1], rtol=1e-9)
    assert not any("Cholesky" in str(node.op) for node in applys_between([], [model.pymc.logp()]))


def test_prior_predictive_draws_and_the_graph():
    model = gp.build(X, Y, gp.SquaredExponential(1, 2), mean=3, noise=gp.Prior("HalfNormal", sigma=0.01))
    draws = pm.sample_prior_predictive(600, model=model.pymc, random_seed=1)["prior_predictive"]["y"]
    assert draws.shape == (1, 600, 40)
    assert (float(draws.mean()), float(draws.std())) == pytest.approx((3, 2), abs=0.15)
    assert "noise" in pm.model_to_mermaid(model.pymc)


@pytest.mark.parametrize("method", [gp.HSGP(m=12, c=1.7), gp.VFE(X[:7]), gp.FITC(X[:7]), gp.DTC(X[:7])], ids=repr)
@pytest.mark.slow
def test_approximations_match_pymcs(method):
    covariance = 1.3**2 * pm.gp.cov.Matern52(1, ls=0.9)
    found = gp.build(X, Y, gp.Matern52(0.9, 1.3), mean=0, noise=0.25, method=method).log_marginal_likelihood()
    with pm.Model() as model:
        if isinstance(method, gp.HSGP):
            basis, sd = (part.eval() for part in pm.gp.HSGP(m=[12], c=1.7, cov_func=covariance).prior_linearized(X))
            expected = stats.multivariate_normal(cov=(basis * sd**2) @ basis.T + 0.25**2 * np.eye(40)).logpdf(Y)
        else:
            theirs = pm.gp.MarginalApprox(cov_func=covariance, approx=type(method).__name__)
            theirs.marginal_likelihood("y", X, X[:7], Y, sigma=np.float64(0.25), jitter=1e-12)
            expected = model.logp().eval()
    assert found == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
def test_five_groups_that_share_a_hyperprior_match_pm_gp_marginal():
    groups = [wiggly(15 + g, seed=g) for g in range(5)]
    models, handles = [], []
    for ours in (True, False):
        with pm.Model() as model:
            lengthscales = pm.LogNormal("lengthscales", pm.Normal("typical", 0, 1), 0.3, shape=5)
            amplitude, noise, level = (
                pm.HalfNormal("amplitude", 2),
                pm.HalfNormal("noise", 1),
                pm.Normal("level"),
            )
            for g, (x, y) in enumerate(groups):
                if ours:
                    handles.append(
                        gp.marginal_likelihood(
                            f"y{g}", x, y, gp.Matern52(lengthscales[g], amplitude), noise, mean=level
                        )
                    )
                else:
                    covariance = amplitude**2 * pm.gp.cov.Matern52(1, ls=lengthscales[g])
                    theirs = pm.gp.Marginal(mean_func=pm.gp.mean.Constant(level), cov_func=covariance)
                    theirs.marginal_likelihood(f"y{g}", x, y, sigma=noise, jitter=0)
        models.append(model)
    z = 0.3 * np.random.default_rng(0).standard_normal(9)
    for found, expected in zip(*(value_and_gradient(model)[0](z) for model in models), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-7)

    point = {
        "lengthscales": np.linspace(1, 2, 5),
        "amplitude": 1.2,
        "noise": 0.3,
        "level": 0.4,
        "typical": 0.0,
    }
    mean, variance = theirs.predict(X, point=point, diag=True, pred_noise=True, jitter=0, model=model)
    found = handles[4].predict(trace_of(**{name: [value] for name, value in point.items()}), X, noise=True)
    np.testing.assert_allclose([found["mean"], found["sd"] ** 2], [mean, variance], rtol=1e-6)


@pytest.mark.parametrize("method", ["statespace", "hsgp", "vfe"])
@pytest.mark.slow
def test_a_handle_with_a_symbolic_mean_agrees_with_the_exact_one(method):
    handles, densities = [], []
    for chosen in (method, "exact"):
        with pm.Model() as model:
            slope = pm.Normal("slope")
            kernel = gp.Matern52(pm.LogNormal("length", 0, 0.5), 1.0)
            mean = lambda X, slope=slope: slope * X[:, 0]  # noqa: E731
            handles.append(gp.marginal_likelihood("y", X, Y + X[:, 0], kernel, method=chosen, mean=mean))
        densities.append(value_and_gradient(model)[0](np.array([0.9, 0.1, -1.5])))
    for found, expected in zip(*densities, strict=True):
        np.testing.assert_allclose(found, expected, atol=0.1)
    trace = trace_of(slope=[0.9, 1.1], length=[1.0, 1.2], y_noise=[0.2, 0.25])
    np.testing.assert_allclose(*(handle.predict(trace, [2.0, 7.0]) for handle in handles), atol=0.02)
    np.testing.assert_allclose(*(pointwise(handle.loo(trace)) for handle in handles), atol=0.02)
    assert handles[0].check(trace).ok and handles[0].log_likelihood(trace).shape == (1, 2, 40)
    if method == "hsgp":
        with pytest.warns(gp.FitWarning, match="not accurate enough"):
            handles[0].check(trace_of(slope=[1.0, 1.0], length=[0.02, 0.03], y_noise=[0.01, 0.01]))


def test_noise_may_differ_between_rows():
    with pm.Model() as model:
        noise = pt.exp(pm.Normal("growth") * X[:, 0] - 1)
        handle = gp.marginal_likelihood("y", X, Y, gp.Matern32(pm.LogNormal("length"), 1), noise)
    evaluate, z = value_and_gradient(model)[0], np.array([-0.1, 0.2])
    known = gp.fit(X, Y, gp.Matern32(np.exp(0.2), 1), mean=0, noise=0, y_error=np.exp(-0.1 * X[:, 0] - 1))
    assert evaluate(z)[0] == pytest.approx(known.model.log_marginal_likelihood() + stats.norm.logpdf(z).sum(), rel=1e-7)
    np.testing.assert_allclose(evaluate(z)[1], differences(lambda z: evaluate(z)[0], z), rtol=1e-6)
    np.testing.assert_allclose(
        handle.predict(trace_of(growth=[-0.1], length=[np.exp(0.2)]), X), known.predict(X), rtol=1e-6
    )


@pytest.mark.parametrize(("method", "likelihood"), [("exact", "student_t"), ("hsgp", "negative_binomial")])
def test_a_latent_pymc_model_has_the_right_gradient(method, likelihood):
    x = np.linspace(0, 6, 12)
    model = gp.build(
        x,
        np.round(5 + 4 * np.sin(x)),
        "matern32" if method == "exact" else "periodic",
        method=method,
        likelihood=likelihood,
    )
    evaluate, z = value_and_gradient(model.pymc)
    np.testing.assert_allclose(
        evaluate(z + 0.01)[1], differences(lambda z: evaluate(z)[0], z + 0.01, 1e-6), rtol=1e-4, atol=1e-4
    )


@pytest.mark.parametrize(("method", "informed"), [("exact", True), ("hsgp", True), ("hsgp", False)])
def test_a_latent_gp_has_its_prior_however_it_is_centred(method, informed):
    x = np.linspace(0, 2, 5)
    hint = {"y": [3, 40, 90, 20, 5], "likelihood": "poisson"} if informed else {}
    with pm.Model():
        gp.latent("f", x, gp.SquaredExponential(1, pm.LogNormal("amplitude", 0, 0.01)), method, mean=2.0, **hint)
        f = pm.sample_prior_predictive(1500, random_seed=1)["prior"]["f"].to_numpy()[0]
    np.testing.assert_allclose(f.mean(axis=0), 2, atol=0.1)
    np.testing.assert_allclose(np.cov(f.T), np.exp(-0.5 * (x - x[:, None]) ** 2), atol=0.12)


@pytest.mark.filterwarnings("ignore:.*Pareto k")
@pytest.mark.slow
def test_a_latent_gp_under_nutpie_matches_our_own_sampler():
    x = np.linspace(0, 6, 40)
    y = np.random.default_rng(0).poisson(np.exp(2 + np.sin(1.5 * x)))
    kernel = gp.SquaredExponential(gp.Prior("InverseGamma", alpha=8, beta=8), gp.Prior("LogNormal", mu=0, sigma=0.3))
    ours = gp.fit(x, y, kernel, mean=2, likelihood="poisson", seed=1)
    with pm.Model():
        handle = gp.latent("f", x, kernel, "hsgp", mean=2.0, y=y, likelihood="poisson")
        pm.Poisson("y", pt.exp(handle.f), observed=y)
        with pytensor.config.change_flags(mode="FAST_RUN"):
            trace = pm.sample(500, tune=400, chains=2, nuts_sampler="nutpie", random_seed=1, progressbar=False)
        again = pm.sample_posterior_predictive(trace.isel(draw=slice(100)), random_seed=1, progressbar=False)
    found, expected = handle.predict(trace, [1, 4, 7]), ours.predict([1, 4, 7])
    np.testing.assert_allclose((found["mean"] - expected["mean"]) / expected["sd"], 0, atol=0.2)
    np.testing.assert_allclose(found["sd"], expected["sd"], rtol=0.15)
    assert pointwise(handle.loo(trace)).sum() == pytest.approx(pointwise(ours.loo()).sum(), abs=1)
    assert handle.check(trace).ok
    assert float(again["posterior_predictive"]["y"].mean()) == pytest.approx(y.mean(), rel=0.05)


def test_misuse_is_explained():
    with pytest.raises(gp.InputError, match="no PyMC model"):
        gp.latent("f", X)
    with pm.Model() as model:
        with pytest.raises(gp.InputError, match="values of 0 or less"):
            gp.marginal_likelihood("y", X, Y, gp.Matern32(pm.Normal("length")))
        with pytest.raises(gp.InputError, match="PyMC expression"):
            gp.build(X, Y, gp.Matern32(model["length"]))


def wave(X, height, phase):
    return height * np.sin(X[:, 0] + phase)


def linear(c, amplitude):
    return amplitude**2 * pm.gp.cov.Linear(1, c)


WAVE = gp.Mean(wave, height=gp.Prior("HalfNormal", sigma=1), phase=gp.Prior("Normal", mu=-1, sigma=0.3))
LEVELS = pd.DataFrame({"x": X[:, 0], "site": list("abcd") * 10})
STATEMENTS = {
    "a mean with parameters": lambda: gp.build(X, Y, mean=WAVE),
    "a noise for each level": lambda: gp.build(LEVELS, Y, "se", noise_by="site", mean_by="site"),
    "derived quantities": lambda: gp.build(LEVELS, Y, "se * coregion(columns=site)"),
    "a transform": lambda: gp.build(X, np.exp(Y), transform="log"),
    "a real hyperparameter": lambda: gp.build(
        X, Y, gp.Custom(linear, c=gp.Prior("Normal", mu=-3, sigma=1), amplitude=0.1) + gp.Matern32()
    ),
    "vecchia": lambda: gp.build(X, Y, method="vecchia"),
}


@pytest.mark.parametrize(
    "statement", [pytest.param(s, id=name, marks=pytest.mark.slow) for name, s in STATEMENTS.items()]
)
def test_every_statement_has_a_pymc_model_with_its_likelihood(statement):
    model = statement()
    inside, (theta,) = model.pymc, model.pymc.replace_rvs_by_values(model._view.built.thetas[:1])
    evaluate, z = value_and_gradient(inside)
    np.testing.assert_allclose(
        evaluate(z + 0.1)[1], differences(lambda z: evaluate(z)[0], z + 0.1), rtol=1e-4, atol=1e-5
    )
    theta, found = inside.compile_fn([theta, inside.datalogp], inputs=inside.value_vars)(inside.initial_point())
    specification = model._inference.specification
    assert found == pytest.approx(specification.regression().adjusted(model._view.solvers[0]).value(theta), rel=1e-9)
    for name, _, function in specification.hyperparameters[0].derived:
        derived = inside.compile_fn(
            inside.replace_rvs_by_values([inside[name]]), inputs=inside.value_vars, on_unused_input="ignore"
        )
        np.testing.assert_allclose(np.ravel(derived(inside.initial_point())), function(theta))


@pytest.mark.slow
def test_a_solver_in_python_runs_under_numba():
    inside = gp.build(X, Y, mean=WAVE).pymc
    (evaluate, z), expected = value_and_gradient(inside, "NUMBA"), value_and_gradient(inside)[0]
    np.testing.assert_allclose(evaluate(z + 0.1)[1], expected(z + 0.1)[1], rtol=1e-9)


@pytest.mark.slow
def test_a_latent_pymc_model_takes_a_mean_with_parameters_and_a_custom_likelihood():
    family = gp.Likelihood(lambda f, k: pm.Weibull.dist(k, pt.exp(f)), k=gp.Prior("Gamma", alpha=9, beta=3))
    inside = gp.build(X[:12], np.exp(Y[:12]), mean=WAVE, likelihood=family, censored=["right"] * 2 + [None] * 10).pymc
    evaluate, z = value_and_gradient(inside)
    np.testing.assert_allclose(
        evaluate(z + 0.01)[1], differences(lambda z: evaluate(z)[0], z + 0.01, 1e-6), rtol=1e-4, atol=1e-4
    )
    assert (evaluate(z + 0.01)[1] != 0).all() and {"height", "phase", "k"} <= set(inside.named_vars)


@pytest.mark.parametrize("likelihood", ["normal", "student_t"])
def test_second_derivatives_are_refused(likelihood):
    inside = gp.build(X[:8], Y[:8], likelihood=likelihood).pymc
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        pm.find_hessian(inside.initial_point(), model=inside, negate_output=False)


def test_a_pickled_op_finds_its_compiled_function_by_name():
    inside = gp.build(X[:8], Y[:8], likelihood="student_t").pymc
    # Numba pickles a compiled function with its bytecode, and the copy knows nothing of the disk cache.
    ops = [v.owner.op for v in ancestors([inside.logp()]) if v.owner and isinstance(v.owner.op, SolverOp)]
    assert ops and b"Dispatcher" not in cloudpickle.dumps(ops)


def with_data(method="exact", x=X, y=Y):
    with pm.Model(coords={"day": range(100, 140)}) as model:
        data = pm.Data("X", x, dims=("day", "input")), pm.Data("values", y, dims="day")
        kernel, level = gp.Matern52(pm.LogNormal("length"), 1.0), pm.Data("level", 0.5)
        handle = gp.marginal_likelihood("y", *data, kernel, 0.2, method, mean=level, dims="day")
    return model, handle


def test_new_values_of_y_are_used_and_an_old_trace_keeps_its_own():
    (model, handle), trace = with_data(), trace_of(length=[1.0])
    before, recorded = handle.predict(trace, [1, 2]), compat.groups_of(trace)
    recorded["observed_data"] = xr.Dataset({"y": ("day", Y)})
    pm.set_data({"values": -Y}, model)
    fresh, fresh_handle = with_data(y=-Y)
    np.testing.assert_allclose(*(np.hstack(value_and_gradient(each)[0](np.zeros(1))) for each in (model, fresh)))
    np.testing.assert_allclose(handle.predict(trace, [1, 2]), fresh_handle.predict(trace, [1, 2]))
    np.testing.assert_allclose(handle.predict(compat.inference_data(recorded), [1, 2]), before)
    assert handle.log_likelihood(trace)["day"][0] == 100 and model.named_vars_to_dims["y"] == ("day",)


@pytest.mark.parametrize("new", [X + 1, X[:5], np.vstack([X, X])], ids=["moved", "fewer", "more"])
def test_new_inputs_are_refused(new):
    with pm.Model() as latent:
        pm.Normal("y", gp.latent("f", pm.Data("X", X), gp.Matern52(1, 1), dims="rows").f, observed=Y)
    with pm.Model() as marginal:
        gp.marginal_likelihood("y", pm.Data("X", X), Y, gp.Matern52(pm.LogNormal("length"), 1.0), 0.2)
    for model in (latent, marginal):
        evaluate, z = value_and_gradient(model)
        trace = pm.sample_prior_predictive(2, model=model, random_seed=1)
        trace = compat.inference_data(
            {"posterior": (g := compat.groups_of(trace))["prior"], "constant_data": g["constant_data"]}
        )
        assert np.isfinite(evaluate(z)[0])
        pm.set_data({"X": new}, model)
        with pytest.raises(gp.InputError, match="values of X changed"):
            evaluate(z)
        with pytest.raises(gp.InputError, match="predict or draw"):
            pm.sample_posterior_predictive(trace, model, progressbar=False)


def test_a_latent_smooth_without_a_hint_is_small_and_says_when_that_binds():
    x = np.linspace(0, 100, 700)
    with pm.Model():
        smooth = gp.latent("f", x)
        stated = gp.latent("g", x, gp.Matern52(gp.Prior("LogNormal", mu=0, sigma=0.2)))
    assert smooth._weights < 120 < stated._weights
    smooth._warn_of_short_lengthscales(np.full((10, 3), 9.0))
    with pytest.warns(gp.FitWarning, match="want a lengthscale below 4,"):
        smooth._warn_of_short_lengthscales(np.full((10, 3), 3.0))
