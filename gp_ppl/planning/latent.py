"""Planning for GPs that are sampled or fitted variationally: sites and modes in turn."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from gp_ppl.arrays import Floats
from gp_ppl.model.regression import Density, Regression
from gp_ppl.model.specification import Specification
from gp_ppl.planning import sites
from gp_ppl.planning.methods.auto import candidates
from gp_ppl.planning.methods.base import Method
from gp_ppl.planning.modes import Mode, climb, distinct_modes, is_among, with_curvature
from gp_ppl.planning.prepare import Prepared, prepare
from gp_ppl.planning.starts import pilot_modes
from gp_ppl.policy import PLANNING
from gp_ppl.solvers.base import Moments, Solver

_ROUNDS = 2  # Each round chooses rough solvers, and then sweeps over the sites.
_SWEEPS = 8


@dataclass(frozen=True)
class LatentPlan:
    """A plan for each GP, and the mode of the likelihood's hyperparameters."""

    gps: list[Prepared]
    likelihood_mode: Mode

    def typical(self, specification: Specification) -> list[Floats]:
        """Return θ at the mode for each GP, and then for the likelihood."""
        modes = [*(gp.modes[0] for gp in self.gps), self.likelihood_mode]
        return [prior.thetas(mode.z[None])[0] for prior, mode in zip(specification.priors, modes, strict=True)]


class _Estimate(NamedTuple):
    """The state of the search. Each list has an element for each GP."""

    regressions: list[Regression]  # They observe the current sites.
    modes: list[Mode]
    marginals: list[Moments]
    likelihood_mode: Mode


def _sweep(
    specification: Specification,
    regressions: list[Regression],
    solvers: list[Solver],
    modes: list[Mode],
    likelihood_mode: Mode,
) -> _Estimate:
    """Improve the sites and the hyperparameters in turn, with the solvers' settings fixed."""
    for sweep in range(_SWEEPS):
        marginals = []
        for g, regression in enumerate(regressions):
            solvers[g] = solvers[g].on(regression.observations)
            if sweep % 2:
                modes[g] = climb(Density(regression.prior, solvers[g]), modes[g], PLANNING.rough_climb_gradient)
            theta = regression.prior.thetas(modes[g].z[None])[0]
            marginals.append(sites.marginals_at_rows(regression, solvers[g], theta))
        if len(likelihood_mode.z):
            likelihood_mode = climb(sites.likelihood_objective(specification, marginals), likelihood_mode)
        parameters = specification.likelihood_prior.thetas(likelihood_mode.z[None])[0]
        regressions = sites.improved_sites(specification, regressions, marginals, parameters, sites.DAMPING)
    return _Estimate(regressions, modes, marginals, likelihood_mode)


def prepare_latent(specification: Specification, methods: Sequence[Sequence[Method]], automatic: bool) -> LatentPlan:
    """Plan every GP on sites that have settled. `methods` holds the candidates for each GP."""
    regressions, likelihood_mode = sites.first_sites(specification)
    known: list[list[Mode]] = [[] for _ in regressions]
    for _ in range(_ROUNDS):
        solvers = []
        for g, regression in enumerate(regressions):
            # The sites change the landscape, so the search starts afresh beside what it has found.
            starts = [*known[g], *pilot_modes(regression)]
            # Early sites look far rougher than the GP is, so a solver that was checked on them would be far too fine.
            solvers.append(
                sites.rough_solver(regression, candidates(regression) if automatic else methods[g], starts[0])
            )
            density = regression.density(solvers[g])
            known[g] = distinct_modes(regression, density, starts, PLANNING.rough_climb_gradient) or starts
        best = [modes[0] for modes in known]
        regressions, best, marginals, likelihood_mode = _sweep(
            specification, regressions, solvers, best, likelihood_mode
        )
        known = [[mode, *modes[1:]] for mode, modes in zip(best, known, strict=True)]
    gps = [prepare(regression, methods[g], known[g], automatic) for g, regression in enumerate(regressions)]
    if not all(is_among(gp.modes[0].z, modes[:1], rough=True) for gp, modes in zip(gps, known, strict=True)):
        # The finer solvers found a better mode, which needs sites of its own.
        solvers = [gp.plan.solver for gp in gps]
        best = [gp.modes[0] for gp in gps]
        regressions, best, marginals, likelihood_mode = _sweep(
            specification, regressions, solvers, best, likelihood_mode
        )
        gps = [prepare(each, methods[g], [best[g], *gps[g].modes[1:]], automatic) for g, each in enumerate(regressions)]
    objective = sites.likelihood_objective(specification, marginals)
    return LatentPlan(gps, with_curvature(objective, likelihood_mode))
