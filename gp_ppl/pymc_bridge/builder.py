"""A specification as an ordinary `pm.Model`."""

from collections.abc import Sequence
from typing import Any

import pymc as pm

from gp_ppl.arrays import Floats
from gp_ppl.model.specification import Specification
from gp_ppl.pymc_bridge import variables
from gp_ppl.solvers.base import Solver


def pymc_model(specification: Specification, solvers: Sequence[Solver], starts: Sequence[Floats]) -> Any:
    """`starts` holds a typical θ for each GP, then for the likelihood."""
    y, likelihood = specification.data.y, specification.likelihood
    with pm.Model(model=None) as model:
        *thetas, own = map(variables.hyperparameter_vector, specification.hyperparameters, starts)
        means = [regression.mean(regression.x) for regression in specification.regressions]
        if specification.conjugate:
            variables.marginal_variable("y", solvers[0], thetas[0], means[0], y)
        else:
            f = [
                variables.latent_variable(
                    likelihood.latent_names[g], solver, thetas[g], means[g], starts[g], informed=True
                )
                for g, solver in enumerate(solvers)
            ]
            distribution, arguments = likelihood.in_pymc(pm, f, own, specification.per_row, y)
            distribution("y", **arguments, observed=y.astype(int) if likelihood.discrete else y)
    return model
