"""One GP with normal noise, ready for a solver: what every method of inference starts from."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from gp_ppl.arrays import Floats
from gp_ppl.formula.fixed_effects import FixedEffects
from gp_ppl.inputs.dataset import Inputs
from gp_ppl.kernels.covariance import Covariance
from gp_ppl.kernels.symmetry import Symmetry
from gp_ppl.model.adjustments import AdjustedSolver, Adjustment, MeanTerm, NoiseLevels
from gp_ppl.model.coefficients import Readout, of_formula, of_kernel
from gp_ppl.model.mean import KnownMean
from gp_ppl.model.row_noise import RowNoise
from gp_ppl.priors.joint import JointPrior
from gp_ppl.solvers.base import Solver
from gp_ppl.solvers.observations import Observations


@dataclass(frozen=True)
class Regression:
    inputs: Inputs
    covariance: Covariance
    mean: KnownMean
    observations: Observations
    prior: JointPrior
    adjustment: Adjustment | None = None
    fixed_effects: FixedEffects | None = None  # of a formula
    row_noise: RowNoise | None = None
    solves_per_value: int = 1  # EP solves again on new observations, several times for each value of the posterior.

    @cached_property
    def readout(self) -> Readout:
        """What gives the coefficients by name."""
        if self.fixed_effects is None:
            return of_kernel(self.inputs, self.covariance, self.mean)
        return of_formula(self.fixed_effects, self.covariance, self.mean_term.slots if self.mean_term else ())

    @cached_property
    def symmetry(self) -> Symmetry:
        return Symmetry(self.covariance)

    @property
    def x(self) -> Floats:
        """The points of the whole problem, as `Dataset.x` holds them."""
        return self.covariance.design.x

    @cached_property
    def mean_at_rows(self) -> Floats:
        """The known mean at each training row."""
        return self.mean(self.x)

    @property
    def rows(self) -> int:
        return self.observations.total_rows

    def ordered(self, points: Floats) -> Floats:
        """Return values of z with interchangeable terms in their one order. Any further coordinates stay."""
        if not self.symmetry.log_orderings:
            return points
        of_prior, others = np.split(points, [len(self.prior)], axis=-1)
        thetas = self.symmetry.ordered(self.prior.thetas(of_prior.reshape(-1, len(self.prior))))
        return np.concatenate([self.prior.unconstrain(thetas).reshape(of_prior.shape), others], axis=-1)

    def adjusted(self, solver: Solver) -> Solver:
        """Return a solver of these observations, made to follow θ where they depend on it."""
        return solver if self.adjustment is None else AdjustedSolver(solver, self.adjustment)

    def restated(self, solver: Solver) -> Solver:
        """Return a solver that was planned with the observations held at some θ, on those that are held here."""
        return solver if self.adjustment is None else solver.on(self.observations)

    def mean_shift(self, theta: Floats, design: Floats) -> Floats:
        """Return what a mean with parameters adds at θ to the known `mean`."""
        return np.zeros(design.shape[1]) if self.adjustment is None else self.adjustment.shift(theta, design)

    def level_noise(self, theta: Floats, design: Floats) -> Floats | float:
        """Return the noise variance of each point's level, where the levels of a column have their own."""
        if self.row_noise is not None:
            return self.row_noise.variance(theta, design)
        return 0.0 if self.adjustment is None else self.adjustment.variance(theta, design)

    @property
    def has_level_noise(self) -> bool:
        return self.row_noise is not None or self.noise_levels is not None

    @property
    def noise_levels(self) -> NoiseLevels | None:
        """The independent noises of the levels of a column, if they have any."""
        return None if self.adjustment is None else self.adjustment.noise

    @property
    def mean_term(self) -> MeanTerm | None:
        """The mean with parameters, if there is one."""
        return None if self.adjustment is None else self.adjustment.mean

    def density(self, solver: Solver) -> "Density":
        return Density(self.prior, self.adjusted(solver))

    def held_at(self, theta: Floats) -> "Regression":
        """Return the same posterior with its observations held as they are at θ. Its `mean` is no longer theirs."""
        if self.adjustment is None:
            return self
        moved = self.adjustment.moved(self.observations, theta)
        return replace(self, observations=moved, adjustment=self.adjustment.held_at(theta))

    def mean_at(self, x: Floats, thetas: Floats) -> Floats:
        """Return the mean that is not integrated out, with shape (thetas, points), or with one row for all θ."""
        if (term := self.mean_term) is None:
            return self.mean(x)[None]
        design = self.covariance.design.at(x)
        return np.array([term.at(theta[list(term.slots)], design) for theta in thetas])

    def observing(self, y: Floats, known_variance: Floats) -> "Regression":
        return replace(self, observations=Observations(self.observations.design, y, known_variance))


class LogLikelihood(Protocol):
    """As much of a `Solver` as a sampler of hyperparameters uses."""

    @property
    def cost(self) -> float: ...

    @property
    def is_compiled(self) -> bool: ...

    def compiled(self) -> "LogLikelihood": ...

    def value(self, theta: Floats) -> float: ...

    def value_and_gradient(self, theta: Floats) -> tuple[float, Floats]: ...


class Density:
    """The log posterior of the hyperparameters over the unconstrained z, with the GP integrated out."""

    def __init__(self, prior: JointPrior, solver: LogLikelihood) -> None:
        self.prior = prior
        self.solver = solver

    def __call__(self, z: Floats) -> tuple[float, Floats]:
        return self.prior.posterior(z, self.solver.value_and_gradient)

    def value(self, z: Floats) -> float:
        theta, log_prior, _, _ = self.prior.evaluate(z)
        total = self.solver.value(theta) + log_prior if np.isfinite(log_prior) else -np.inf
        return total if np.isfinite(total) else -np.inf
