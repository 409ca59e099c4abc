"""Planning for expectation propagation. With its sites fixed, a GP is a regression with known error bars."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from gp_ppl.model.propagation import NotConverged, Propagation
from gp_ppl.model.regression import Density, Regression
from gp_ppl.model.specification import Specification
from gp_ppl.native.threads import parallel_map
from gp_ppl.planning import sites
from gp_ppl.planning.methods.base import Method
from gp_ppl.planning.modes import Mode, climb, is_among, with_curvature
from gp_ppl.planning.prepare import Prepared, improved_starts, prepare_from
from gp_ppl.planning.starts import pilot_modes
from gp_ppl.policy import PLANNING, PROPAGATION
from gp_ppl.priors.joint import JointPrior

# The first sites only need to be roughly right, and the climb to them is rougher still than usual.
_FIRST_CLIMB_GRADIENT = 0.3
_OPTIMUM_GRADIENT = 1e-3  # A point estimate is reported, so its climb goes on for longer.


class Propagated(NamedTuple):
    """A plan for EP, with its sites converged at the best mode."""

    prepared: Prepared
    propagation: Propagation
    modes: list[Mode]  # Each holds the GP's hyperparameters, followed by the likelihood's.

    def under(self, prepared: Prepared) -> Propagation:
        """Return EP with the solver of a plan that may have been refined since."""
        if prepared.plan.solver is self.prepared.plan.solver:
            return self.propagation
        return replace(self.propagation, solver=prepared.plan.solver)


def _joined(gp: Mode, likelihood: Mode) -> Mode:
    return Mode(np.concatenate([gp.z, likelihood.z]), block_diag(gp.root, likelihood.root))


def _parts(joined: Mode, size: int) -> tuple[Mode, Mode]:
    return Mode(joined.z[:size], joined.root[:size, :size]), Mode(joined.z[size:], joined.root[size:, size:])


def _at_summit(propagation: Propagation, mode: Mode) -> Propagation:
    """Return EP that starts from its fixed point at `mode`."""
    state = propagation.converge(propagation.prior.theta(mode.z))
    if state is None:
        raise NotConverged(
            "The likelihood cannot be computed at any starting point. Check that fixed values and priors are on the "
            "scale of the link."
        )
    return propagation.starting_from(state.sites)


def _with_counted_sweeps(propagation: Propagation, mode: Mode) -> Propagation:
    """Return EP with the sweeps that it takes at a typical draw, which are many more than usual for rare events."""
    state = propagation.converge(propagation.prior.theta(mode.z + mode.root.sum(axis=1)))
    return replace(propagation, sweeps=max(propagation.sweeps, state.sweeps if state else 0))


def _climbed(
    specification: Specification, gp: int, first: Regression, methods: Sequence[Method], likelihood: Mode, mode: Mode
) -> tuple[Regression, Mode, Mode]:
    """Climb roughly from the `first` sites. Return the regression on the summit's sites, and the summit's two parts."""
    start = _joined(mode, likelihood)
    propagation = _at_summit(Propagation(specification, gp, sites.rough_solver(first, methods, mode)), start)
    summit = climb(propagation.density, start, _FIRST_CLIMB_GRADIENT)
    rough_sites = _at_summit(propagation, summit).solver.observations
    return first.observing(rough_sites.y, rough_sites.known_variance), *_parts(summit, len(first.prior))


def plan_propagation(
    specification: Specification, gp: int, methods: Sequence[Method], automatic: bool, prior: JointPrior | None = None
) -> Propagated:
    """Find rough sites, plan a solver on them, and climb EP's own density. An optimiser gives its own `prior`."""
    regressions, likelihood_start = sites.first_sites(specification)
    first = replace(regressions[gp], solves_per_value=PROPAGATION.usual_solves)
    climbed = partial(_climbed, specification, gp, first, methods, likelihood_start)
    regression, gp_mode, likelihood_mode = climbed(pilot_modes(first)[0])

    # The sites change the landscape, so the search starts afresh beside what it has found.
    starts = improved_starts(regression, methods, [gp_mode, *pilot_modes(regression)])
    if not is_among(gp_mode.z, starts[:1], rough=True):
        # The pilot can miss a signal in rare events, and the sites of a flat function are no start for a steep one.
        regression, gp_mode, likelihood_mode = climbed(starts[0])
        starts = [gp_mode, *starts[1:]]
    prepared = prepare_from(regression, methods, starts, automatic)

    propagation = Propagation(specification, gp, prepared.plan.solver)
    density = Density(prior or propagation.prior, propagation)
    is_optimising = bool(prior)
    tolerance = _OPTIMUM_GRADIENT if is_optimising else PLANNING.rough_climb_gradient
    summits = parallel_map(lambda mode: climb(density, _joined(mode, likelihood_mode), tolerance), prepared.modes)
    highest, *others = sorted(summits, key=lambda mode: -mode.value)
    modes = [with_curvature(density, highest)]
    for other in others:
        if other.value > highest.value - PLANNING.negligible_nats and not is_among(other.z, modes, rough=True):
            modes.append(with_curvature(density, other))
    modes.sort(key=lambda mode: -(mode.value if is_optimising else mode.log_mass))
    return Propagated(prepared, _with_counted_sweeps(_at_summit(propagation, modes[0]), modes[0]), modes)
