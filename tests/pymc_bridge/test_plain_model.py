"""`Model.to_pymc`, and the samplers that run on it."""

from unittest import mock

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from helpers import differences
from pymc_oracle import check_plain_model, evaluated, near_start
from pytensor.compile.mode import Mode

import gp_ppl as gp
from gp_ppl import limits
from gp_ppl.api import plain_model
from gp_ppl.api.model import inference_of
from gp_ppl.kernels.base import FAMILIES
from gp_ppl.likelihoods.base import FAMILIES as LIKELIHOODS

RNG = np.random.default_rng(0)
ROWS = 24
TABLE = pd.DataFrame(
    {"t": RNG.uniform(0, 6, ROWS), "u": RNG.uniform(0, 6, ROWS), "g": np.resize(["g1", "g2", "g3", "g4"], ROWS)}
)
TABLE.loc[1, ["t", "u"]] = TABLE.loc[0, ["t", "u"]]  # A distance of zero has to have a gradient too.
Y = np.sin(TABLE["t"]) + RNG.normal(0, 0.3, ROWS)
COUNTS = RNG.poisson(np.exp(1 + Y))
EDGES = [("g1", "g2"), ("g2", "g3"), ("g3", "g5")]
POSITIVE = gp.Prior("LogNormal", mu=0, sigma=0.5)
INDUCING = TABLE[["t"]][2:8]
ERRORS = np.linspace(0.1, 0.3, ROWS)
UNCOMPILED = Mode(linker="py", optimizer="None")  # Rewriting a Hessian's graph takes minutes.
NORMAL = gp.Prior("Normal", mu=0.5, sigma=1)


def custom(scale, length):
    return scale**2 * pm.gp.cov.Matern52(1, ls=length)


def decay(X, start, rate):
    return start * np.exp(-rate * X[:, 0])


class Laplacian(gp.Kernel):
    hyperparameters = {"lengthscale": "lengthscale"}

    def covariance(self, x1, x2, lengthscale):
        return np.exp(-(np.abs(x1 - x2) / lengthscale).sum(axis=-1))


def built(columns, kernel, y=Y, **options):
    """Every start is the prior's median, which spares the search for modes."""
    model = gp.build(TABLE[list(columns)], y, kernel, **options)
    inference = inference_of(model)
    regression = inference.specification.regression()
    solver = inference.candidates[0][0].fixed_solver(regression)
    if inference.specification.conjugate and solver is not None:
        inference.pymc_parts = lambda fitted: ([solver], [regression.prior.typical, np.empty(0)])
    return model


KERNELS = [
    ("tu", "se(anisotropic) + matern12 + rq(isotropic) + linear + constant"),
    ("tu", "matern32(sphere) + matern + exponential_power + polynomial + radial(count=2)"),
    ("t", "periodic + locally_periodic + spectral_mixture(components=1) + brownian + integrated_brownian"),
    ("t", "sho + sho(quality=Uniform(lower=0.1, upper=0.4)) + rotation + changepoint(before=se, after=matern52)"),
    ("tg", "se * coregion + matern32 * coregion(rank=1) + linear(by=g, correlated) + categorical"),
    ("tg", "matern52(by=g, separate) + seasonal(columns=t) + indicators(columns=g)"),
    ("g", gp.BYM2(EDGES, islands="g4") + gp.ICAR(EDGES, islands="g4") + gp.AR1()),
    ("t", gp.Custom(custom, scale=POSITIVE, length=POSITIVE) + gp.Features(np.sin) + Laplacian()),
]


def test_every_built_in_kernel_is_among_them():
    used = {leaf.keyword for columns, kernel in KERNELS for leaf in built(columns, kernel).kernel.leaves()}
    ours = {keyword for keyword, family in FAMILIES.items() if family.__module__.startswith("gp_ppl")}
    assert ours - used == set()


@pytest.mark.slow
@pytest.mark.parametrize(("columns", "kernel"), KERNELS, ids=range(len(KERNELS)))
def test_each_kernel_gives_our_density_and_gradient(columns, kernel):
    check_plain_model(built(columns, kernel))


SOLVERS = {
    "sines": (
        "tu",
        "matern32 + rq(columns=t) * linear(columns=u) + matern(columns=u)",
        {"method": gp.HSGP([4, 6], 1.6)},
    ),
    "refined": ("t", "matern52", {"method": "hsgp"}),
    "harmonics": ("t", "se * periodic + periodic(period=2)", {"method": gp.HSGP(5, 1.6, harmonics=3)}),
    "own spectrum": ("t", gp.Custom(custom, scale=POSITIVE, length=POSITIVE), {"method": gp.HSGP(8, 1.6)}),
    "uneven noise": ("t", "se", {"method": gp.HSGP(8, 1.6), "y_error": ERRORS}),
    "vfe": ("t", "matern52 + linear", {"method": gp.VFE(INDUCING)}),
    "uneven vfe": ("t", "se", {"method": gp.VFE(INDUCING), "y_error": ERRORS}),
    "sor": ("t", "se", {"method": gp.SoR(INDUCING)}),
    "fitc": ("tg", "se(by=g, separate=amplitude) + se * coregion", {"method": gp.FITC(TABLE[["t", "g"]][2:8])}),
    "mean": ("tg", "se", {"mean": gp.Mean(decay, start=NORMAL, rate=POSITIVE), "noise_by": "g"}),
    "latent": ("t", "matern32", {"y": COUNTS, "likelihood": "negative_binomial", "exposure": 2.0}),
    "latent basis": ("t", "se", {"y": COUNTS.clip(0, 3), "likelihood": "ordinal", "method": gp.HSGP(8, 1.6)}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SOLVERS)
def test_each_solver_gives_our_density_and_gradient(name):
    columns, kernel, options = SOLVERS[name]
    check_plain_model(built(columns, kernel, **options))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ s(t) + u + (1 + u | g)", {"priors": {"u": gp.Prior("Gamma", alpha=2, beta=1)}}),
        (["y ~ t + g", "noise ~ u"], {}),
        ("n ~ s(t) + (1 | g) + offset(u)", {"likelihood": "poisson"}),
    ],
)
def test_formulas_give_our_density_and_gradient(formula, options):
    check_plain_model(gp.build(formula, TABLE.assign(y=Y, n=COUNTS), **options))


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", sorted(n for n, family in LIKELIHOODS.items() if family.__module__.startswith("gp_ppl.l"))
)
def test_each_likelihood_gives_our_density_and_gradient(name):
    responses = [COUNTS.clip(0, 2), np.exp(Y), 1 / (1 + np.exp(-Y)), COUNTS.clip(0, 1)]
    for y in responses[:: -1 if name == "bernoulli" else 1]:
        try:
            trials = {"trials": 5} if "binomial" in name and "negative" not in name else {}
            options = {"censored": Y < -0.5} if name == "censored_normal" else {"likelihood": name, **trials}
            model = gp.build("y ~ t", TABLE.assign(y=y), **options)
        except gp.InputError:
            continue
        check_plain_model(model)
        return
    pytest.fail("No response suits it.")


def test_coefficients_are_those_of_the_function():
    plain = gp.build("y ~ t + g", TABLE.assign(y=Y)).to_pymc()
    at = evaluated(plain, near_start(plain))
    effects = TABLE["g"].map({"g1": 0.0} | {level: float(at[f"g[{level}]"]) for level in ["g2", "g3", "g4"]})
    np.testing.assert_allclose(at["f"], at["Intercept"] + at["t"] * TABLE["t"] + effects)
    assert plain.named_vars_to_dims["y"] == ("row",)


@pytest.mark.parametrize(
    ("method", "used"),
    [
        ("exact", (pm.gp.Marginal, "marginal_likelihood")),
        (gp.HSGP(8, 1.6), (pm.gp.HSGP, "prior_linearized")),
        (gp.VFE(INDUCING), (pm.gp.MarginalApprox, "marginal_likelihood")),
    ],
)
def test_the_algebra_is_pymcs_own_where_it_can_be(method, used):
    with mock.patch.object(*used, autospec=True, side_effect=getattr(*used)) as spy:
        built("t", "se", method=method).to_pymc()
    spy.assert_called_once()


def test_a_spectrum_that_underflows_has_a_gradient():
    plain = built("t", "se", method=gp.HSGP(40, 1.6)).to_pymc()
    at = evaluated(plain, near_start(plain) | {"lengthscale_log__": np.log(np.array(50.0))})
    assert all(np.isfinite(value) for value in at.values())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:`find_MAP` will:FutureWarning")
def test_the_hessian_and_the_mode_are_right():
    plain = built("t", gp.Matern32(amplitude=1)).to_pymc()
    with pytensor.config.change_flags(mode=UNCOMPILED, cxx=""):
        mode = pm.find_MAP(model=plain, progressbar=False)
        point = {value.name: mode[value.name] for value in plain.value_vars}
        hessian = pm.find_hessian(point, model=plain, negate_output=False)
        gradient = plain.compile_dlogp()
        without_jacobian = plain.compile_dlogp(jacobian=False)
    np.testing.assert_allclose(without_jacobian(point), 0, atol=1e-3)
    flat = np.array(list(point.values()))
    expected = [differences(lambda z, i=i: gradient(dict(zip(point, z, strict=True)))[i], flat) for i in range(2)]
    np.testing.assert_allclose(hessian, expected, atol=1e-5)


def test_the_graph_and_the_prior_predictive_work():
    plain = built("t", "matern32", method=gp.HSGP(8, 1.6)).to_pymc()
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        assert pm.draw(plain["y"], 3, random_seed=0).shape == (3, ROWS)
        graph = pm.model_to_graphviz(plain).source
    assert all(f"{name} -> y" in graph for name in ["lengthscale", "amplitude", "noise"])
    assert f"row ({ROWS})" in graph


@pytest.mark.slow
def test_another_solver_gives_way_to_the_exact_gp(monkeypatch):
    model = gp.build(TABLE["t"], Y, gp.Matern32(1, 1), noise=0.3, method="statespace")
    with pytest.warns(gp.FitWarning, match="cannot express the statespace method.*exact GP"):
        plain = model.to_pymc()
    assert plain.logp().eval(mode="FAST_COMPILE") == pytest.approx(model.log_marginal_likelihood())
    monkeypatch.setattr(limits, "AUTO_DENSE_ROWS", 10)
    with pytest.raises(gp.InputError, match="up to 10 rows, not 24"):
        model.to_pymc()


def test_what_cannot_be_done_is_explained(monkeypatch):
    mean = gp.Mean(lambda X, at: np.interp(X[:, 0], [0, 6], [at, 1]), at=NORMAL)
    with pytest.raises(gp.InputError, match="The mean function cannot be written in PyTensor"):
        built("t", "se", mean=mean).to_pymc()
    monkeypatch.setattr(plain_model, "find_spec", lambda name: None)
    with pytest.raises(gp.InputError, match=r"gp_ppl\[jax\]"):
        built("t", "se").sample(sampler="numpyro")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gp_ppl.FitWarning")  # The runs are short.
@pytest.mark.parametrize(
    ("sampler", "arguments", "options"),
    [
        ("pymc", (TABLE[["t"]], Y, "se"), {}),
        ("numpyro", (TABLE[["t"]], COUNTS, "matern32"), {"likelihood": "poisson"}),
        ("numpyro", ("n ~ t + (1 | g)", TABLE.assign(n=COUNTS)), {"likelihood": "poisson"}),
    ],
    ids=["marginal", "latent", "additive"],
)
def test_other_samplers_give_an_ordinary_fit_that_agrees_with_ours(sampler, arguments, options, tmp_path):
    model = gp.build(*arguments, **options)
    ours = model.sample(seed=1, progress=False)
    model.sample(600, 300, 1, seed=1, progress=False, sampler=sampler).save(tmp_path / "fit.nc")
    theirs = gp.load(tmp_path / "fit.nc")
    assert list(theirs.summary().index) == list(ours.summary().index)
    expected, found = ours.predict(TABLE[2:8]), theirs.predict(TABLE[2:8])
    np.testing.assert_allclose((found["mean"] - expected["mean"]) / expected["sd"], 0, atol=0.25)
    np.testing.assert_allclose(found["sd"], expected["sd"], rtol=0.15)
    assert sampler in theirs.approximation.steps[-1].lower()
    if sampler == "pymc":
        assert theirs.log_evidence().value == pytest.approx(ours.log_evidence().value, abs=0.2)
