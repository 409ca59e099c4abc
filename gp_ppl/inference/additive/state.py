"""Where each weight and hyperparameter stands in the sampler's state u."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gp_ppl.arrays import Floats, Ints
from gp_ppl.model.specification import Specification
from gp_ppl.policy import ADDITIVE
from gp_ppl.priors.hyperparameter import Hyperparameters
from gp_ppl.priors.joint import JointPrior
from gp_ppl.solvers.additive.features import Block, has_features
from gp_ppl.solvers.additive.solver import AdditiveSolver

# A normal prior this wide on each of the likelihood's coordinates keeps every precision positive. The likelihood's
# side takes it off again.
LIKELIHOOD_PRECISION = 1e-2


class Scaled(NamedTuple):
    """A block of weights whose amplitude is sampled, or that is too large for dense algebra."""

    gp: int
    block: Block
    span: slice  # of u
    amplitude: Hyperparameters  # with this block's element alone
    is_large: bool


def can_sample(specification: Specification) -> bool:
    """Return whether each term has features and one amplitude of its own, and nothing else depends on θ."""
    parameters = specification.likelihood_parameter_group
    if (parameters.fixed_theta()[parameters.slots_of("noise")] == 0).any():
        return False
    for regression in specification.regressions:
        terms = regression.covariance.terms
        amplitudes = [term.amplitude for term in terms]
        if regression.mean_term is not None or regression.has_level_noise:
            return False
        if len(set(amplitudes)) < len(terms) or any(f.slots for f in regression.covariance.factors):
            return False
        if not all(map(has_features, terms)):
            return False
    return True


class Layout:
    """The state holds the `parts` of the GPs, and then the unconstrained hyperparameters `of_likelihood`."""

    def __init__(self, specification: Specification) -> None:
        self.specification = specification
        self.solvers = [AdditiveSolver(each.covariance, each.observations) for each in specification.regressions]
        self.likelihood_prior = JointPrior(specification.likelihood_parameter_group)
        edges = np.cumsum([0, *(solver.features.size for solver in self.solvers)]).tolist()
        self.parts = [slice(*edges[gp : gp + 2]) for gp in range(len(self.solvers))]
        self.size = edges[-1] + len(self.likelihood_prior)
        self.of_likelihood = slice(edges[-1], self.size)

        self.scaled: list[Scaled] = []
        self.fixed_precision = np.zeros(self.size)
        self.fixed_precision[self.of_likelihood] = LIKELIHOOD_PRECISION
        for gp, solver in enumerate(self.solvers):
            for block in solver.features.blocks:
                span = slice(edges[gp] + block.start, edges[gp] + block.span.stop)
                amplitude = solver.covariance.hyperparameters.only(block.amplitude)
                is_large = self.size > ADDITIVE.dense_weights and block.count > ADDITIVE.dense_levels
                if amplitude.free or is_large:
                    self.scaled.append(Scaled(gp, block, span, amplitude, is_large))
                else:
                    self.fixed_precision[span] = solver.covariance.hyperparameters.fixed_theta()[block.amplitude] ** -2
        self.fixed: Ints = np.flatnonzero(self.fixed_precision)
        self._owners = np.full(self.size, len(self.scaled))
        for place, scaled in enumerate(self.scaled):
            self._owners[scaled.span] = place

    @property
    def has_large_blocks(self) -> bool:
        return any(scaled.is_large for scaled in self.scaled)

    @property
    def has_coupled_parts(self) -> bool:
        """Whether a surrogate's curvature may join one GP to another, or to the likelihood's hyperparameters."""
        return len(self.parts) + len(self.likelihood_prior) > 1 and not self.has_large_blocks

    def typical_amplitudes(self) -> Floats:
        return np.array([JointPrior(scaled.amplitude).typical[0] for scaled in self.scaled])

    def precision(self, amplitudes: Floats) -> Floats:
        """Return the (chains, size) prior precisions, given (chains, blocks) amplitudes."""
        by_block = np.hstack([amplitudes**-2, np.zeros((len(amplitudes), 1))])
        return by_block[:, self._owners] + self.fixed_precision

    def thetas(self, states: Floats, amplitudes: Floats) -> list[Floats]:
        """Return (draws, slots) θ for each GP and then for the likelihood."""
        thetas = [np.tile(group.fixed_theta(), (len(states), 1)) for group in self.specification.hyperparameters]
        for scaled, values in zip(self.scaled, amplitudes.T, strict=True):
            thetas[scaled.gp][:, scaled.block.amplitude] = values
        self.specification.likelihood_parameters(thetas)[:] = self.likelihood_prior.evaluate_each(
            states[:, self.of_likelihood]
        )[0]
        return thetas

    def indices(self, chosen: Sequence[Scaled]) -> Ints:
        """Return the places in u of the fixed block, and of some others."""
        return np.concatenate([self.fixed, *(np.arange(self.size)[scaled.span] for scaled in chosen)])
