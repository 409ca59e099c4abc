"""Planning for GPs that are sampled or fitted variationally: sites and modes in turn."""

from collections.abc import Sequence
from dataclasses import dataclass

from gp_ppl.arrays import Floats
from gp_ppl.model.regression import Density, Regression
from gp_ppl.model.specification import Specification
from gp_ppl.planning import sites
from gp_ppl.planning.methods.base import Method
from gp_ppl.planning.modes import Mode, climb, with_curvature
from gp_ppl.planning.prepare import Prepared, prepare
from gp_ppl.planning.starts import pilot_modes
from gp_ppl.solvers.base import Moments, Solver

_SWEEPS, _DAMPING = 8, 0.7  # full steps make the sites oscillate


@dataclass(frozen=True)
class LatentPlan:
    gps: list[Prepared]
    own: Mode

    def typical(self, specification: Specification) -> list[Floats]:
        """θ of each GP, then of the likelihood."""
        modes = [*(gp.modes[0] for gp in self.gps), self.own]
        return [prior.thetas(mode.z[None])[0] for prior, mode in zip(specification.priors, modes, strict=True)]


def _sweep(
    specification: Specification, regressions: list[Regression], solvers: list[Solver], modes: list[Mode], own: Mode
) -> tuple[list[Regression], list[Mode], Mode, list[Moments]]:
    """Improve the sites and the hyperparameters in turn, with the solvers' settings held."""
    for sweep in range(_SWEEPS):
        solvers = [solver.on(regression.observations) for solver, regression in zip(solvers, regressions, strict=True)]
        if sweep % 2:
            modes = [climb(Density(p.prior, s), m, 0.1) for p, s, m in zip(regressions, solvers, modes, strict=True)]
        latents = [
            sites.marginals_at_rows(regression, solver, regression.prior.thetas(mode.z[None])[0])
            for regression, solver, mode in zip(regressions, solvers, modes, strict=True)
        ]
        own = sites.improved_own(specification, latents, own)
        own_theta = specification.likelihood_prior.thetas(own.z[None])[0]
        regressions = sites.improved_sites(specification, regressions, latents, own_theta, _DAMPING)
    return regressions, modes, own, latents


def prepare_latent(specification: Specification, methods: Sequence[Sequence[Method]], automatic: bool) -> LatentPlan:
    """`methods` holds the candidates for each GP."""
    regressions, own = sites.first_sites(specification)
    found: list[list[Mode]] = [[] for _ in regressions]
    for _ in range(2):
        # The sites change the landscape, so the search starts afresh beside what it has found.
        starts = [[*modes, *pilot_modes(regression)] for modes, regression in zip(found, regressions, strict=True)]
        gps = [prepare(p, m, s, automatic) for p, m, s in zip(regressions, methods, starts, strict=True)]
        solvers = [gp.plan.solver for gp in gps]
        regressions, modes, own, latents = _sweep(specification, regressions, solvers, [gp.modes[0] for gp in gps], own)
        found = [[mode, *gp.modes[1:]] for mode, gp in zip(modes, gps, strict=True)]
    gps = [prepare(p, m, s, automatic) for p, m, s in zip(regressions, methods, found, strict=True)]
    return LatentPlan(gps, with_curvature(sites.own_objective(specification, latents), own))
