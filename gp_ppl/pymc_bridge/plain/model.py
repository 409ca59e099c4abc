"""A specification as a `pm.Model` without any Op of ours."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from gp_ppl.arrays import Floats
from gp_ppl.model.regression import Regression
from gp_ppl.model.specification import Specification
from gp_ppl.pymc_bridge.builder import Built, observe
from gp_ppl.pymc_bridge.plain.additive import WeightedFeatures
from gp_ppl.pymc_bridge.plain.covariance import jitter_of
from gp_ppl.pymc_bridge.plain.hyperparameters import Theta, theta_of, vector
from gp_ppl.pymc_bridge.plain.latent import latent_function
from gp_ppl.pymc_bridge.plain.marginal import ROW, observe_marginal
from gp_ppl.pymc_bridge.plain.tracing import traced
from gp_ppl.solvers.additive.solver import AdditiveSolver
from gp_ppl.solvers.base import Solver


class Plain(NamedTuple):
    built: Built
    weights: list[TensorVariable]  # of the features of each GP that has an additive solver


def plain_model(specification: Specification, solvers: Sequence[Solver], starts: Sequence[Floats]) -> Plain:
    """Return the model in the form that each GP's solver gives it. `starts` holds a typical θ for each group."""
    regressions = specification.regressions
    likelihood = specification.likelihood
    y = specification.observation.y
    with pm.Model(coords={ROW: specification.data.rows}, model=None) as model:
        factors = [*(regression.covariance.factors for regression in regressions), []]
        thetas = list(map(theta_of, specification.hyperparameters, starts, factors))
        vectors = [vector(theta) for theta in thetas]
        if specification.conjugate and not isinstance(solvers[0], AdditiveSolver):
            mean = _mean(specification.regression(), thetas[0])
            observe_marginal(solvers[0], thetas[0], mean, _noise_variance(specification, thetas[0]), y)
            return Plain(Built(model, vectors, []), [])

        functions = []
        weights = []
        reserved = [*likelihood.latent_names, "y", "chain", "draw", ROW]
        for gp, (name, regression, solver) in enumerate(
            zip(likelihood.latent_names, regressions, solvers, strict=True)
        ):
            if isinstance(solver, AdditiveSolver):
                features = WeightedFeatures(name, solver.features, thetas[gp])
                features.name_coefficients(regression, likelihood.prefixes[gp], reserved)
                weights.append(features.weights)
                function = features.at(regression.covariance.design.training)
            else:
                function = latent_function(name, solver, thetas[gp], starts[gp])
            functions.append(pm.Deterministic(name, _mean(regression, thetas[gp]) + function, dims=ROW))
        if specification.conjugate:
            pm.Normal("y", functions[0], pt.sqrt(_noise_variance(specification, thetas[0])), observed=y, dims=ROW)
        else:
            observe(specification, functions, vectors[-1])
            model.named_vars_to_dims["y"] = (ROW,)  # A likelihood's own distribution need not take dims.
    return Plain(Built(model, vectors, functions), weights)


def _mean(regression: Regression, theta: Theta) -> TensorVariable:
    """Return the part of the mean that is not among the GP's terms, at the training rows."""
    term = regression.mean_term
    if term is None:
        return pt.as_tensor(regression.mean_at_rows)
    design = regression.covariance.design.training
    if regression.fixed_effects is not None:  # The mean of a formula is linear in its parameters.
        at_zero = term.at(np.zeros(len(term.slots)), design)
        slopes = np.array([term.at(unit, design) - at_zero for unit in np.eye(len(term.slots))])
        return at_zero + vector(theta, term.slots) @ slopes
    values = {name: theta[slot] for name, slot in zip(term.mean.parameters, term.slots, strict=True)}
    mean = traced("The mean function", lambda: term.mean.function(design[list(term.rows)].T, **values))
    return pt.broadcast_to(mean.ravel(), (design.shape[1],))


def _noise_variance(specification: Specification, theta: Theta) -> TensorVariable:
    """Return that of normal noise: one number where all rows share it."""
    regression = specification.regression()
    variance = pt.sqrt(theta[-1] ** 4 + jitter_of(regression.covariance, theta) ** 2)
    if (errors := specification.observation.per_row).any():
        variance += errors**2
    if (levels := regression.noise_levels) is not None:
        variance += vector(theta, levels.slots)[levels.places(regression.covariance.design.training)] ** 2
    return variance
