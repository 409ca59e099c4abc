"""`Model.sample` after additions to `Model.pymc`."""

import copy
import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from helpers import pointwise, wiggly
from scipy import special, stats

import gp_ppl as gp

X, Y = wiggly(25)
SHORT = {"draws": 400, "chains": 2, "tune": 150, "seed": 1, "progress": False, "target_accept": 0.8}
pytestmark = pytest.mark.filterwarnings("ignore:.*(ESS|R-hat|Pareto|failed its checks)")


def built(prior=None):
    return gp.build(X, Y, gp.Matern52(prior or gp.Prior("LogNormal", mu=0, sigma=1), 1.0), mean=0, noise=0.2)


def test_a_potential_acts_as_the_prior_that_it_implies(tmp_path):
    model = built()
    with model.pymc:
        pm.Potential("belief", -0.5 * ((pt.log(model.pymc["lengthscale"]) + 1) / 0.2) ** 2)
    fit, same = model.sample(**SHORT), built(gp.Prior("LogNormal", mu=-25 / 26, sigma=26**-0.5)).sample(**SHORT)
    found, expected = fit.predict([1, 6.3]), same.predict([1, 6.3])
    np.testing.assert_allclose(found, expected, atol=0.03)
    assert fit.summary().loc["lengthscale", "mean"] == pytest.approx(
        same.summary().loc["lengthscale", "mean"], rel=0.04
    )
    assert pointwise(fit.loo()).sum() == pytest.approx(pointwise(same.loo()).sum(), abs=0.4)
    fit.save(tmp_path / "fit.nc")
    for each in (fit, gp.load(tmp_path / "fit.nc")):
        for refused in (each.log_evidence, each.sample_prior_predictive):
            with pytest.raises(gp.InputError, match="potential belief"):
                refused()
    with pytest.raises(gp.InputError, match=r"edited \(belief\)"):
        model.optimize()


@pytest.mark.slow
def test_further_variables_and_observations_match_quadrature(tmp_path):
    model, measured = built(), np.array([0.5, 0.7])
    with model.pymc as inside:
        inside.add_coord("lab", ["a", "b"])
        bias = pm.Normal("bias", 0, 0.1, dims="lab")
        pm.Normal("measured", inside["lengthscale"] + bias, pm.Data("X", 0.1), observed=measured, dims="lab")
        pm.Deterministic("range", 2 * inside["lengthscale"])
    fit, grid = model.sample(**SHORT), np.linspace(0.2, 1.5, 100)
    logs = [built().log_marginal_likelihood(lengthscale=value) for value in grid] + stats.lognorm(1).logpdf(grid)
    mean = special.softmax(logs + stats.norm(grid[:, None], 0.02**0.5).logpdf(measured).sum(axis=1)) @ grid
    means = fit.summary()["mean"]
    np.testing.assert_allclose(
        means[["lengthscale", "range", "bias[a]"]], [mean, 2 * mean, (0.5 - mean) / 2], atol=0.025
    )
    with pytest.raises(gp.InputError, match="also observes measured"):
        fit.log_evidence()
    fit.save(tmp_path / "fit.nc")
    loaded = gp.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    assert loaded.idata["observed_data"]["measured"].sel(lab="b") == 0.7
    fit.report(tmp_path / "fit.html")
    assert "bias[a]" in (tmp_path / "fit.html").read_text(encoding="utf-8")


def test_a_deterministic_keeps_the_usual_sampler_and_every_score():
    model = built()
    with model.pymc:
        pm.Deterministic("range", 2 * model.pymc["lengthscale"])
    fit, plain = model.sample(**SHORT), built().sample(**SHORT)
    np.testing.assert_array_equal(fit.idata["posterior"]["range"], 2 * plain.idata["posterior"]["lengthscale"])
    assert fit.log_evidence() == plain.log_evidence()


@pytest.mark.slow
def test_a_variable_that_nothing_observes_leaves_the_evidence_alone():
    model = built()
    with model.pymc:
        pm.Normal("next", model.pymc["lengthscale"], 1)
    assert model.sample(**SHORT).log_evidence().value == pytest.approx(
        built().sample(**SHORT).log_evidence().value, abs=0.1
    )


@pytest.mark.slow
def test_a_discrete_variable_and_a_second_use_of_y():
    model = built()
    with model.pymc, pytensor.config.change_flags(mode="FAST_COMPILE"):
        pm.Normal("again", 100.0 * pm.Bernoulli("far", 0.5), 3, observed=Y)
        pm.Poisson("count", 3)
        fit = model.sample(**SHORT | {"draws": 100, "tune": 50})
    assert fit.summary().loc["far", "mean"] == 0
    with pytest.raises(gp.InputError, match="uses y itself"):
        fit.loo()


@pytest.mark.slow
def test_a_constraint_on_a_latent_gp_reaches_the_predictions():
    x = np.linspace(0, 3, 8)
    model = gp.build(x, [3, 4, 6, 5, 2, 1, 2, 3], gp.Matern52(1, 1), mean=1, likelihood="poisson")
    with model.pymc:
        pm.Normal("anchor", model.pymc["f"][-1], 0.1, observed=2.5)
    fit = model.sample(**SHORT)
    found, f = fit.predict([3.0]).iloc[0], fit.idata["posterior"]["f"][..., -1]
    assert (found["mean"], found["sd"]) == pytest.approx((float(f.mean()), float(f.std())), abs=0.01)
    assert found["mean"] == pytest.approx(2.4, abs=0.1) and np.isfinite(pointwise(fit.loo())).all()


def nested(model):
    with pm.Model("inner"):
        pm.Potential("term", -model["lengthscale"])


def in_place(model):
    model["lengthscale"].owner.inputs[-1] = pt.constant(3.0, dtype="float64")


@pytest.mark.parametrize(
    ("edit", "kind"),
    [
        (nested, "potentials"),
        (lambda model: model.potentials.append(-model["lengthscale"]), "potentials"),
        (lambda model: model.set_initval(model["lengthscale"], 2.0), "steered"),
        (lambda model: model.rvs_to_transforms.update({model["lengthscale"]: None}), "steered"),
        (lambda model: model.rvs_to_values.update({model["y"]: pt.as_tensor(-Y)}), "altered"),
        (lambda model: model.observed_RVs.clear(), "altered"),
        (in_place, "altered"),
    ],
)
def test_every_kind_of_edit_is_seen(edit, kind):
    model = built()
    model.pymc.logp()
    assert not model._view.is_edited
    with model.pymc:
        edit(model.pymc)
    assert getattr(model._view.snapshot.edits(), kind)
    if kind == "altered":
        with pytest.raises(gp.InputError, match="changed or removed"):
            model.sample()


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model))])
def test_a_copy_keeps_the_edits(duplicate):
    x = np.linspace(0, 6, 20)
    model = gp.build(x, np.sin(x) + 0.1 * np.cos(x**3), gp.Matern32(1, 1))
    with model.pymc as inside:
        pm.Normal("blanks", 0, inside["noise"], observed=np.resize([-0.9, 0.9], 200))
    twin = duplicate(model)
    assert twin.sample(seed=1, progress=False).summary().loc["noise", "mean"] == pytest.approx(0.87, abs=0.03)
    with twin.pymc:
        pm.Normal("more")
    assert "more" not in model.pymc.named_vars
