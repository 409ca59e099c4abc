"""A specification as an ordinary `pm.Model`."""

from collections.abc import Sequence
from typing import NamedTuple

import pymc as pm
from pytensor.tensor import TensorVariable

from gp_ppl.arrays import Floats
from gp_ppl.model.specification import Specification
from gp_ppl.pymc_bridge import variables
from gp_ppl.solvers.base import Solver


class Built(NamedTuple):
    model: pm.Model
    thetas: list[TensorVariable]  # of each GP, then of the likelihood
    latents: list[TensorVariable]  # each GP at the training rows, unless it is integrated out


def pymc_model(specification: Specification, solvers: Sequence[Solver], starts: Sequence[Floats]) -> Built:
    """`starts` holds a typical θ for each GP, then for the likelihood."""
    y = specification.observation.y
    likelihood = specification.likelihood
    regressions = specification.regressions
    with pm.Model(model=None) as model:
        thetas = list(map(variables.hyperparameter_vector, specification.hyperparameters, starts))
        if specification.conjugate:
            regression = specification.regression()
            variables.marginal_variable("y", regression.adjusted(solvers[0]), thetas[0], regression.mean_at_rows, y)
            return Built(model, thetas, [])
        f = [
            variables.latent_variable(name, solver, theta, variables.latent_mean(regression, theta), start)
            for name, regression, solver, theta, start in zip(
                likelihood.latent_names, regressions, solvers, thetas, starts, strict=False
            )
        ]
        observe(specification, f, thetas[-1])
    return Built(model, thetas, f)


def observe(specification: Specification, f: Sequence[TensorVariable], parameters: TensorVariable) -> None:
    """Add y to the current model, given each GP at the rows and the likelihood's hyperparameters."""
    likelihood = specification.likelihood
    y = specification.observation.y
    distribution, arguments = likelihood.in_pymc(pm, f, parameters, specification.observation.per_row, y)
    distribution("y", **arguments, observed=y.astype(int) if likelihood.discrete else y)
