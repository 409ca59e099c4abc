"""What the routes to joint draws take, and what they give."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gp_ppl.arrays import Floats
from gp_ppl.inference import nuts
from gp_ppl.inference.driver import Sample
from gp_ppl.inference.tuning import mixes_badly
from gp_ppl.model.specification import Specification
from gp_ppl.planning.latent import LatentPlan
from gp_ppl.planning.prepare import Prepared
from gp_ppl.posterior import evidence
from gp_ppl.posterior.diagnostics import checked_rows
from gp_ppl.posterior.draws import Run
from gp_ppl.solvers.base import SquareRoot

_MOST_EVIDENCE_DIMENSIONS = 1000  # Beyond this, a normal proposal overlaps too little with the posterior.


@dataclass(frozen=True, kw_only=True)
class JointSample(Sample):
    """The chains begin with the free hyperparameters of each GP, and then those of the likelihood."""

    functions: Floats  # (GPs, draws, rows), with the known means


@dataclass(frozen=True)
class Task:
    """The posterior to sample, and the plan from which every route starts."""

    specification: Specification
    plan: LatentPlan
    settings: nuts.Settings
    run: Run

    @property
    def rows(self) -> int:
        return len(self.specification.data)

    @property
    def has_symmetry(self) -> bool:
        """Whether terms can swap roles, so that chains cover an unknown share of the posterior's mass."""
        return any(regression.symmetry.log_orderings for regression in self.specification.regressions)

    def can_bridge(self, length: int, size: int) -> bool:
        """Return whether bridge sampling can give the evidence from chains of this length, in so many dimensions."""
        return length >= evidence.LEAST_DRAWS and size <= _MOST_EVIDENCE_DIMENSIONS and not self.has_symmetry

    def fails_to_mix(self, points: Floats, functions: Floats) -> bool:
        """Return whether (chains, draws, size) `points` or the (GPs, draws, rows) values would fail the diagnostics."""
        checked = [values[:, checked_rows(self.rows)].reshape(*points.shape[:2], -1) for values in functions]
        return self.settings.is_long and mixes_badly(np.concatenate([points, *checked], axis=-1))

    def hyperparameters(self, chains: nuts.Chains) -> Sequence[Floats]:
        """Return the (draws, free) coordinates of each GP, and then of the likelihood."""
        edges = np.cumsum([len(prior) for prior in self.specification.priors])
        return np.split(chains.flat, edges, axis=1)[:-1]

    def sample_of(self, chains: nuts.Chains, functions: Floats, **record: Any) -> JointSample:
        pairs = zip(self.specification.priors, self.hyperparameters(chains), strict=True)
        return JointSample(chains, [prior.thetas(points) for prior, points in pairs], functions=functions, **record)


def square_root_of(gp: Prepared) -> SquareRoot:
    """Return the root of a plan whose method `takes_latent`, arranged for its mode."""
    return gp.plan.solver.square_root(gp.regression.prior.theta(gp.modes[0].z))
