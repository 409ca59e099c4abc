"""The result of inference: the draws, and a record of how they came about."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from gp_ppl.arrays import Floats, evenly_spaced
from gp_ppl.model.observation import MAIN
from gp_ppl.model.propagation import Propagation
from gp_ppl.model.specification import Specification
from gp_ppl.policy import MIXING
from gp_ppl.posterior.anchors import Anchors
from gp_ppl.posterior.approximation import Approximation
from gp_ppl.posterior.by_weights import ByWeights, ByWeightsAndNoise
from gp_ppl.posterior.latent import ByFixedSites, BySites, LatentPosterior, Sampled, SkewCorrected
from gp_ppl.posterior.mixing import whitened
from gp_ppl.posterior.predictive import CorrelatedNoise, NormalNoise, Predictive, ThroughLikelihood
from gp_ppl.posterior.subsets import Subsets
from gp_ppl.posterior.variables import Variables
from gp_ppl.solvers.base import Solver


class Evidence(NamedTuple):
    """The log probability of y under a model, with the hyperparameters integrated out.

    Attributes
    ----------
    value, se : float
        The estimate in nats, and its Monte Carlo standard error.
    is_bound : bool
        Whether it is only a lower bound, as from VFE.
    problems : tuple of str
        Why it should not be trusted.
    """

    value: float
    se: float
    is_bound: bool = False
    problems: tuple[str, ...] = ()


def joint_evidence(parts: Sequence[Evidence]) -> Evidence:
    """Return the product of independent estimates."""
    values, errors, are_bounds, problems = zip(*parts, strict=True)
    return Evidence(sum(values), math.hypot(*errors), any(are_bounds), sum(problems, ()))


@dataclass
class Run:
    """How the draws came about. Everything here is plain data, and is saved as it is."""

    kind: str  # "nuts", "fixed" (nothing was free), "likelihood" or "map"
    seed: int
    settings: dict[str, Any] = field(default_factory=dict)
    seconds: float = 0.0
    problems: list[str] = field(default_factory=list)  # found during inference
    incomplete: bool = False
    optima: list[dict[str, float]] = field(default_factory=list)
    evidence: Evidence | None = None
    versions: dict[str, str] = field(default_factory=dict)
    refusals: dict[str, str] = field(default_factory=dict)  # why "loo" or "evidence" would be wrong for this fit
    boundary: list[list[list[float]]] = field(default_factory=list)  # the rings of a point pattern's window

    @property
    def is_point_estimate(self) -> bool:
        return self.kind in ("likelihood", "map")


@dataclass
class Draws:
    """What a fit holds and saves. `gps` and `predictive` hide how it was computed from all that read it."""

    specification: Specification
    solvers: list[Solver]
    approximations: list[Approximation]
    thetas: list[Floats]  # (chains, draws, slots) for each GP, then for the likelihood
    run: Run
    # (chains, draws, rows) for each GP. Without anchors, its solver's known variances are then a small nugget.
    latents: list[Floats] = field(default_factory=list)
    statistics: dict[str, Floats] = field(default_factory=dict)
    anchors: Anchors | None = None  # where expectation propagation integrated the likelihood out
    # Further variables for ArviZ's groups: what the user added to the PyMC model, or has had computed since.
    groups: dict[str, xr.Dataset] = field(default_factory=dict)
    weights: list[Floats] = field(default_factory=list)  # (chains, draws, weights) for each GP, if they were sampled

    @property
    def shape(self) -> tuple[int, int]:
        return self.thetas[0].shape[0], self.thetas[0].shape[1]

    def __len__(self) -> int:
        return self.shape[0] * self.shape[1]

    def flat(self, group: int) -> Floats:
        return self.thetas[group].reshape(len(self), -1)

    @cached_property
    def marginal_solver(self) -> Solver | None:
        """The solver whose log likelihood is that of the data themselves. Only normal noise has one."""
        return self.specification.regression().adjusted(self.solvers[0]) if self.specification.conjugate else None

    def log_marginal_likelihood(self, draw: int) -> float:
        """Return log p(y | θ) at one draw under normal noise, in the user's units."""
        gp = self.latent()
        return self.specification.observation.log_density_in_user_units(gp.solver.value(gp.thetas[draw]))

    @cached_property
    def variables(self) -> Variables:
        """The hyperparameters and coefficients, by the names that users see."""
        return Variables(self.specification, self.thetas, self.gps, bool(self.latents), self.groups, self.run.seed)

    @cached_property
    def gps(self) -> list[LatentPosterior]:
        """The posterior of each latent GP."""
        return [self._latent_posterior(gp) for gp in range(len(self.solvers))]

    def latent(self, name: str = MAIN) -> LatentPosterior:
        """Return one GP's posterior by its name, or by that of the parameter that it sets."""
        return self.gps[self.specification.observation.position(name)]

    @cached_property
    def predictive(self) -> Predictive:
        """The distribution of observations."""
        normal = NormalNoise if self.specification.regression().row_noise is None else CorrelatedNoise
        kind = ThroughLikelihood if self.marginal_solver is None else normal
        return kind(self.specification.observation, self.gps, self.flat(-1))

    @cached_property
    def subsets(self) -> Subsets:
        """The draws to use for each purpose."""
        drawn = [self.flat(group) for group in range(len(self.thetas))]
        used = [*(gp.thetas for gp in self.gps), self.predictive.parameters(np.arange(len(self)))]
        population = self._unconstrained(drawn)[evenly_spaced(len(self), MIXING.population)]
        return Subsets(self.gps, whitened(self._unconstrained(used), population))

    def _unconstrained(self, thetas: list[Floats]) -> Floats:
        """Return (draws, free hyperparameters) coordinates, given the θ of each group."""
        pairs = zip(self.specification.priors, thetas, strict=True)
        return np.hstack([prior.unconstrain(values) for prior, values in pairs])

    def _latent_posterior(self, gp: int) -> LatentPosterior:
        regression = self.specification.regressions[gp]
        common = regression, regression.adjusted(self.solvers[gp]), self.flat(gp)
        values = self.latents[gp].reshape(len(self), -1) if self.latents else None
        if self.weights:
            kind = ByWeights if self.marginal_solver is None else ByWeightsAndNoise
            return kind(*common, self.weights[gp].reshape(len(self), -1))  # type: ignore[arg-type]
        if self.anchors is not None:
            propagation = Propagation(self.specification, gp, self.solvers[gp])
            by_sites = BySites(*common, propagation, self.flat(-1), self.anchors, values)
            return SkewCorrected.of(by_sites) if self.anchors.skewed and values is not None else by_sites
        if values is not None:
            return Sampled(*common, values)
        return ByFixedSites(*common) if self.marginal_solver is None else LatentPosterior(*common)
