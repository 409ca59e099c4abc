"""Expectation propagation (EP): the marginal likelihood of a GP whose observations are not normal.

Each observation is replaced by a Gaussian pseudo-observation, its site, which any solver can take. A solver's
leave-one-out distributions are the cavities. At convergence the derivative by the kernel's hyperparameters is the
solver's own with the sites held (Seeger 2005).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gp_ppl.arrays import Floats
from gp_ppl.errors import InputError
from gp_ppl.likelihoods.normal import normal_log_density
from gp_ppl.likelihoods.quadrature import Term, Tilted, tilt
from gp_ppl.model.regression import Density, Regression
from gp_ppl.model.specification import Specification
from gp_ppl.priors.joint import JointPrior
from gp_ppl.solvers.base import Moments, Solver
from gp_ppl.solvers.observations import Observations

# The largest change of a marginal, in sds, at which to stop. The value is stationary, so its error is the square.
_VALUE_TOLERANCE = 1e-2
_GRADIENT_TOLERANCE = 1e-3
_VALUE_ERROR = 0.01  # about what the squared changes of all rows add up to
_MOST_SWEEPS = 80
_USUAL_SWEEPS = 5
_SLOW_START = 3  # By this sweep, a good start has no change left that is far.
_FAR = 0.1  # in sds of a marginal
_LEAST_STEP = 0.15  # Sweeps are damped no further than this.
# A solver takes no negative precision, and a tiny one would cost digits. The floor is a share of the cavity's
# precision: the first for one row, and the second for all rows together.
_LEAST_PRECISION = 1e-5
_LEAST_PRECISIONS = 1e-3
_QUADRATURE_COST = 0.6  # µs a row


class NotConverged(InputError):
    """Where the likelihood is not log-concave, expectation propagation need not settle."""


class Converged(NamedTuple):
    """EP at one θ. All means are less the known mean."""

    value: float
    sites: Moments
    cavities: Moments
    term: Term
    tilted: Tilted
    sweeps: int

    @property
    def marginals(self) -> Moments:
        return _product(self.cavities, self.sites)


def _product(first: Moments, second: Moments) -> Moments:
    share = first.variance / (first.variance + second.variance)
    return Moments(first.mean + share * (second.mean - first.mean), share * second.variance)


@dataclass(frozen=True)
class Propagation:
    """The log likelihood of one GP, as a function of its θ followed by the likelihood's.

    Every evaluation starts from the sites that `solver` holds, so that results do not depend on their order.
    """

    specification: Specification
    gp: int
    solver: Solver
    gradient_tolerance: float = _GRADIENT_TOLERANCE
    sweeps: int = _USUAL_SWEEPS  # that a value takes, for estimates of cost
    is_compiled = False

    @cached_property
    def prior(self) -> JointPrior:
        return joint_prior(self.specification, self.gp)

    @property
    def density(self) -> Density:
        return Density(self.prior, self)

    @property
    def cost(self) -> float:
        rows = len(self.solver.observations)
        return self.sweeps * (self.solver.sweep_cost + _QUADRATURE_COST * rows + 150)

    def compiled(self) -> "Propagation":
        return self

    @property
    def regression(self) -> Regression:
        return self.specification.regressions[self.gp]

    @property
    def known_mean(self) -> Floats:
        return self.regression.mean_at_rows

    def for_sampling(self) -> Density:
        """Return the density with rougher gradients, which suffice for a sampler because its values correct them."""
        return replace(self, gradient_tolerance=_VALUE_TOLERANCE).density

    def given(self, sites: Moments) -> Solver:
        """Return the solver on these sites."""
        return self.solver.on(Observations(self.solver.observations.design, *sites))

    def starting_from(self, sites: Moments) -> "Propagation":
        moved = replace(self, solver=self.given(sites))
        # The prior does not depend on the sites, and a prediction comes here for every draw.
        vars(moved).update(prior=self.prior)
        return moved

    def term(self, parameters: Floats) -> Term:
        """Return the likelihood as a function of the GP less its known mean."""
        whole = likelihood_term(self.specification, self.gp, parameters)
        known = self.known_mean
        return whole._replace(log_density=lambda f: whole.log_density(f + known), centre=whole.centre - known)

    def converge(self, theta: Floats, tolerance: float = _VALUE_TOLERANCE) -> Converged | None:
        """Update all sites in parallel until they settle (van Gerven and others 2009). Return None if that fails."""
        of_kernel, parameters = self.prior.split(theta)
        factorisation = self.regression.adjusted(self.solver).factorise(of_kernel)
        observations = self.solver.observations
        noise = self.solver.noise_variance(of_kernel)
        sites = Moments(observations.y, observations.known_variance)
        step = 1.0
        last = np.zeros((2, len(observations)))
        with np.errstate(all="ignore"):
            term = self.term(parameters)
            for sweep in range(_MOST_SWEEPS):
                given_sites = factorisation.observing(*sites)
                value = given_sites.log_likelihood
                if not np.isfinite(value):
                    return None
                left_out = given_sites.leave_one_out(np.arange(len(observations)))
                cavities = Moments(left_out.mean, np.maximum(left_out.variance - sites.variance, noise))
                marginals = _product(cavities, sites)
                tilted = tilt(term, cavities, marginals)
                value += np.sum(tilted.log_normaliser - normal_log_density(sites.mean, *left_out))
                wanted = _matching_sites(cavities, tilted.moments())
                update = _update(marginals, _product(cavities, wanted))
                change = np.abs(update).sum(axis=0).max()
                if not np.isfinite(value + change):
                    return None
                # Each update is one row's effect on itself, and those of all rows that share a parameter add up.
                rows_per_parameter = len(observations) / max(np.sum(marginals.variance / sites.variance), 1.0)
                has_settled = rows_per_parameter * change < tolerance
                if has_settled and rows_per_parameter * np.vdot(update, update) < _VALUE_ERROR:
                    break
                if sweep == _SLOW_START and term.log_concave and change > _FAR and update[1].mean() > 0:
                    # Sites from a far smaller amplitude hold each other in place, and it is quicker to begin anew.
                    wide = 100 * self.solver.covariance.variance(of_kernel, observations.design)
                    sites = Moments(np.zeros(len(observations)), wide)
                    step = 0.5
                    last = 0 * last
                    continue
                # Parallel updates overshoot where neighbours say the same thing, which Aitken's relaxation corrects.
                repeated = float(np.vdot(update, last) / (np.vdot(last, last) + 1e-300))
                step = float(np.clip(step / max(1 - repeated, 0.5), _LEAST_STEP, 1.0))
                sites = _between(sites, wanted, step)
                last = update
        # Sweeps that ran out close to a fixed point still give a usable value, since its error is the square.
        return Converged(float(value), sites, cavities, term, tilted, sweep + 1) if change < _FAR else None

    def value(self, theta: Floats) -> float:
        state = self.converge(theta)
        return -np.inf if state is None else state.value

    def value_and_gradient(self, theta: Floats) -> tuple[float, Floats]:
        state = self.converge(theta, self.gradient_tolerance)
        of_kernel, parameters = self.prior.split(theta)
        if state is None:
            return -np.inf, np.zeros(len(theta))
        specification = self.specification
        by_parameters = []
        by_kernel = self.regression.adjusted(self.given(state.sites)).value_and_gradient(of_kernel)[1]
        if len(parameters):
            f = [state.tilted.nodes + self.known_mean]
            with np.errstate(all="ignore"):
                scores = specification.likelihood.scores(
                    specification.observation.y, f, parameters, specification.observation.per_row
                )
            by_parameters = [state.tilted.mean_of(np.nan_to_num(each)).sum() for each in scores.by_parameters]
        return state.value, np.concatenate([by_kernel, by_parameters])


def joint_prior(specification: Specification, gp: int) -> JointPrior:
    return JointPrior(specification.hyperparameters[gp], specification.likelihood_hyperparameters)


def is_separable(specification: Specification) -> bool:
    """Return whether each GP has observations of its own, which EP needs."""
    return len(specification.regressions) == 1 or specification.likelihood.separable


def likelihood_term(specification: Specification, gp: int, parameters: Floats) -> Term:
    likelihood = specification.likelihood
    y = specification.observation.y
    return (
        Term.of_part(likelihood, gp, y, specification.observation.per_row)
        if likelihood.separable
        else Term.of(likelihood, y, parameters, specification.observation.per_row)
    )


def _matching_sites(cavities: Moments, tilted: Moments) -> Moments:
    least = min(_LEAST_PRECISION, _LEAST_PRECISIONS / len(cavities.mean))
    ratio = np.maximum(cavities.variance / np.maximum(tilted.variance, 1e-14 * cavities.variance) - 1, least)
    return Moments(cavities.mean + (tilted.mean - cavities.mean) * (1 + 1 / ratio), cavities.variance / ratio)


def _between(old: Moments, new: Moments, step: float) -> Moments:
    """Return the sites that lie a `step` of the way from `old` to `new`, in natural parameters."""
    return (
        new
        if step == 1
        else _product(Moments(old.mean, old.variance / (1 - step)), Moments(new.mean, new.variance / step))
    )


def _update(old: Moments, new: Moments) -> Floats:
    """Return the (2, rows) changes of each mean in sds, and of each log sd."""
    return np.array([(new.mean - old.mean) / np.sqrt(old.variance), 0.5 * np.log(new.variance / old.variance)])
