"""What nutpie is given, and what is kept of its chains."""

import ctypes
import gc

import numpy as np
import pytest
from helpers import wiggly

import gp_ppl as gp
from gp_ppl import compat
from gp_ppl.inference import nutpie_model, nuts, tuning
from gp_ppl.posterior.draws import Run

X, Y = wiggly(40, noise=0.3)
C_FUNCTION = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_uint64, *[ctypes.c_void_p] * 4)


def called_from_c(native, u):
    gradient, value = np.empty(len(u)), np.empty(1)
    addresses = (array.ctypes.data for array in (u, gradient, value, native.room))
    return C_FUNCTION(native.log_density)(len(u), *addresses), value[0], gradient


@pytest.mark.parametrize("method", ["exact", "statespace", "hsgp", gp.VFE(8, selection="greedy")], ids=str)
def test_the_c_function_is_the_density(method):
    prepared = gp.build(X, Y, "matern52", method=method)._inference.prepared
    mode, rng = prepared.modes[0], np.random.default_rng(0)
    root = mode.root @ rng.uniform(-0.5, 0.5, mode.root.shape)
    native = nutpie_model.as_callbacks(prepared.density, mode.z, root)
    gc.collect()
    for u in rng.standard_normal((3, 3)):
        status, value, gradient = called_from_c(native, u)
        expected, by_z = prepared.density(mode.z + root @ u)
        assert status == 0
        np.testing.assert_allclose([value, *gradient], [expected, *by_z @ root], rtol=1e-8, atol=1e-8)
    assert called_from_c(native, np.full(3, np.nan))[0] > 0


def test_a_prior_that_needs_pymc_goes_through_python():
    noise = gp.Prior("HalfStudentT", nu=3, sigma=1)
    prepared = gp.build(X, Y, noise=noise)._inference.prepared
    assert nutpie_model.as_callbacks(prepared.density, prepared.modes[0].z, prepared.modes[0].root) is None


@pytest.mark.slow
def test_both_routes_give_the_same_posterior(monkeypatch):
    model = gp.build(X, Y)
    native = model.sample(seed=1, sampler="nuts").summary()
    monkeypatch.setattr(compat, "nutpie_takes_callbacks", lambda: False)
    python = model.sample(seed=2, cores=1, sampler="nuts").summary()
    error = native["sd"] * np.sqrt(1 / native["ess_bulk"] + 1 / python["ess_bulk"])
    assert ((native["mean"] - python["mean"]).abs() < 4 * error).all()


def test_thinning_hides_no_divergence():
    points = np.arange(62.0).reshape(1, -1, 1)
    statistics = {"diverging": points[..., 0] == 4, "n_steps": np.full((1, 62), 7), "lp": -points[..., 0]}
    thinned = nuts.Chains(points, statistics, False).thinned(3)
    np.testing.assert_array_equal(thinned.points.ravel(), np.arange(2, 60, 3))
    np.testing.assert_array_equal(thinned.statistics["lp"], -thinned.points[..., 0])
    assert np.flatnonzero(thinned.statistics["diverging"]).tolist() == [1]
    assert (thinned.statistics["n_steps"] == 21).all()


@pytest.mark.parametrize(("cost", "thinning"), [(1e3, 8), (1e9, 1)])
def test_chains_that_mix_slowly_run_longer_only_if_that_is_cheap(cost, thinning):
    run = Run("nuts", 1)
    sampler = tuning.TunedNuts(nuts.Settings(draws=500, cores=1, progress=False), run, 1, np.zeros(1), np.eye(1))
    walks = np.random.default_rng(0).standard_normal((4, 500, 1)).cumsum(axis=1) / 20
    statistics = {"diverging": np.zeros((4, 500), dtype=bool), "n_steps": np.ones((4, 500))}
    assert "mixed badly" in sampler.learn(nuts.Chains(walks, statistics, False), cost / 2000)
    chains = sampler.sample(lambda z: (-0.5 * z @ z, -z))
    assert chains.points.shape == (4, 500, 1) and run.settings["thinning"] == thinning
    assert chains.points.std() == pytest.approx(1, abs=0.1)
