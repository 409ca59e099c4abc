"""One GP with normal noise, ready for a solver: what every method of inference starts from."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from gp_ppl.arrays import Floats
from gp_ppl.errors import InputError
from gp_ppl.inputs.dataset import Inputs
from gp_ppl.kernels.covariance import Covariance
from gp_ppl.kernels.symmetry import Symmetry
from gp_ppl.priors.joint import JointPrior
from gp_ppl.solvers.base import Solver
from gp_ppl.solvers.observations import Observations


@dataclass(frozen=True)
class Mean:
    """The part of the mean that is known. An estimated mean adds terms to the covariance."""

    inputs: Inputs
    known: float | Callable[[Floats], Any]

    def __call__(self, x: Floats) -> Floats:
        rows = x.shape[1]
        if not callable(self.known):
            return np.full(rows, self.known)
        values = np.asarray(self.known(self.inputs.as_given(x)), dtype=float)
        if values.size not in (1, rows) or not np.isfinite(values).all():
            raise InputError(
                f"The mean function must return one finite number for each of the {rows} rows, "
                f"but returned shape {values.shape}{'' if np.isfinite(values).all() else ' with NaN or infinity'}."
            )
        return np.full(rows, values.ravel())


@dataclass(frozen=True)
class Regression:
    inputs: Inputs
    covariance: Covariance
    mean: Mean
    observations: Observations
    prior: JointPrior

    @cached_property
    def symmetry(self) -> Symmetry:
        return Symmetry(self.covariance)

    @property
    def x(self) -> Floats:
        """The points of the whole problem, as `Dataset.x` holds them."""
        return self.covariance.design.x

    @property
    def rows(self) -> int:
        return self.observations.total_rows

    def observing(self, y: Floats, known_variance: Floats) -> "Regression":
        return replace(self, observations=Observations(self.observations.design, y, known_variance))


class Density:
    """The log posterior of the hyperparameters over the unconstrained z, with the GP integrated out."""

    def __init__(self, prior: JointPrior, solver: Solver) -> None:
        self.prior, self.solver = prior, solver

    def __call__(self, z: Floats) -> tuple[float, Floats]:
        return self.prior.posterior(z, self.solver.value_and_gradient)

    def value(self, z: Floats) -> float:
        theta, log_prior, _, _ = self.prior.evaluate(z)
        total = self.solver.value(theta) + log_prior if np.isfinite(log_prior) else -np.inf
        return total if np.isfinite(total) else -np.inf
