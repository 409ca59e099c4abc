"""`Model.to_pymc` shares no algebra with the solvers, so each checks the other."""

import warnings

import numpy as np
import pymc as pm
import pytensor
from helpers import differences
from pytensor.graph.traversal import ancestors
from scipy import stats

import gp_ppl as gp
from gp_ppl.api.model import inference_of
from gp_ppl.api.plain_model import PlainModel
from gp_ppl.pymc_bridge.builder import pymc_model
from gp_ppl.pymc_bridge.graphs import NumpyFunction
from gp_ppl.solvers.additive.features import Features


def evaluated(model, point):
    """The log density, its gradient by each variable, and each Deterministic. Nothing is compiled."""
    total = pm.pytensorf.rewrite_pregrad(model.logp())
    values = model.value_vars
    outputs = [total, *pytensor.grad(total, values), *model.replace_rvs_by_values(model.deterministics)]
    names = ["logp", *(f"by {value.name}" for value in values), *(each.name for each in model.deterministics)]
    return dict(zip(names, NumpyFunction(values, outputs)(*(point[value.name] for value in values)), strict=True))


def near_start(model):
    rng = np.random.default_rng(0)
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        start = model.initial_point(random_seed=0)
    return {name: value + 0.05 * rng.standard_normal(value.shape) for name, value in start.items()}


def check_plain_model(model, tolerance=1e-6):
    """Compare it with the model of our own Ops, on the same solvers."""
    inference = inference_of(model)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gp.FitWarning)  # that the exact GP stands in
        plain = PlainModel(inference, model._fitted)
    ops = {type(variable.owner.op) for variable in ancestors([plain.model.logp()]) if variable.owner}
    assert not [op for op in ops if op.__module__.startswith("gp_ppl")]
    if not plain.model.free_RVs:
        return
    point = near_start(plain.model)
    if plain._plain.weights:
        check_weights(plain.model, inference.specification, point)
        return
    planner, fitted = plain._planned
    ours = evaluated(pymc_model(inference.specification, *planner.pymc_parts(fitted)).model, point)
    theirs = evaluated(plain.model, point)
    assert theirs.keys() == ours.keys() and np.isfinite(ours["logp"])
    for name, value in ours.items():
        size = max(1.0, np.abs(value).max())
        np.testing.assert_allclose(theirs[name], value, rtol=0, atol=tolerance * size, err_msg=name)


def check_weights(plain, specification, point):
    """In weight space, ours is the prior, the model matrix and the likelihood. Its gradient is by differences."""
    observation = specification.observation
    names = [value.name for value in plain.value_vars]
    edges = np.cumsum([point[name].size for name in names])[:-1]
    sizes = [len(prior) for prior in specification.priors]
    features = [Features(regression.covariance) for regression in specification.regressions]
    # An unbounded z counts in interquartile ranges of its prior, and PyMC's in the hyperparameter's own units.
    shift, scale = np.vstack([prior.table.rows[:, 2:4] for prior in specification.priors]).T

    def ours(flat):
        z, *weights = np.split(flat, np.cumsum([sum(sizes), *(each.size for each in features)])[:-1])
        parts = np.split((z - shift) / scale, np.cumsum(sizes)[:-1])
        priors = [prior.evaluate(part) for prior, part in zip(specification.priors, parts, strict=True)]
        f = [
            own.matrix(gp.covariance.design.training).times(own.coloured(standard, at.theta)[None])[0]
            + gp.mean_at(gp.x, at.theta[None])[0]
            for gp, own, standard, at in zip(specification.regressions, features, weights, priors, strict=False)
        ]
        parameters = priors[0].theta[-1:] if specification.conjugate else priors[-1].theta
        total = observation.likelihood.log_density(observation.y, f, parameters, observation.per_row).sum()
        total += stats.norm.logpdf(np.concatenate(weights)).sum()
        return total + sum(at.log_density for at in priors) - np.log(scale).sum()

    flat = np.concatenate([point[name].ravel() for name in names])
    theirs = evaluated(plain, point)
    np.testing.assert_allclose(theirs["logp"], ours(flat), rtol=1e-8)
    gradient = differences(ours, flat, 1e-6)
    for name, part in zip(names, np.split(gradient, edges), strict=True):
        np.testing.assert_allclose(theirs[f"by {name}"].ravel(), part, atol=1e-6 * np.abs(gradient).max(), err_msg=name)
