"""Planning for expectation propagation. With its sites held, a GP is a regression with known error bars."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from gp_ppl.model.propagation import NotConverged, Propagation
from gp_ppl.model.regression import Density
from gp_ppl.model.specification import Specification
from gp_ppl.native.threads import parallel_map
from gp_ppl.planning import sites
from gp_ppl.planning.methods.base import Method
from gp_ppl.planning.modes import Mode, climb, is_among, rough_cloud, with_curvature
from gp_ppl.planning.prepare import Prepared, prepare
from gp_ppl.planning.starts import pilot_modes
from gp_ppl.policy import PLANNING
from gp_ppl.priors.joint import JointPrior


class Propagated(NamedTuple):
    prepared: Prepared  # on the sites at the best mode
    propagation: Propagation
    modes: list[Mode]  # of the GP's hyperparameters followed by the likelihood's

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
    found = propagation.converge(propagation.prior.theta(mode.z))
    if found is None:
        raise NotConverged(
            "The likelihood cannot be computed at any starting point. Check that fixed values and priors are on the "
            "scale of the link."
        )
    return propagation.starting_from(found.sites)


def plan_propagation(
    specification: Specification, gp: int, methods: Sequence[Method], automatic: bool, prior: JointPrior | None = None
) -> Propagated:
    """`prior` replaces that of the hyperparameters, for an optimiser."""
    regressions, parameters = sites.first_sites(specification)
    regression, size = regressions[gp], len(regressions[gp].prior)
    starts = pilot_modes(regression)
    cloud = rough_cloud(regression, starts[:1])
    cheapest = min(methods, key=lambda method: method.estimate(regression, cloud) / (4 if method.is_exact else 1))
    propagation = Propagation(specification, gp, cheapest.sketch(regression, cloud, PLANNING.first_sites_us).solver)
    first = _joined(starts[0], parameters)
    propagation = _at_summit(propagation, first)
    summit = climb(propagation.density, first, tolerance=0.3)
    held = _at_summit(propagation, summit).solver.observations

    # The sites change the landscape, so the search starts afresh beside what it has found.
    regression, (own, parameters) = regression.observing(held.y, held.known_variance), _parts(summit, size)
    prepared = prepare(regression, methods, [own, *pilot_modes(regression)], automatic)
    propagation = Propagation(specification, gp, prepared.plan.solver)
    density = Density(prior or propagation.prior, propagation)
    summits = parallel_map(
        lambda mode: climb(density, _joined(mode, parameters), 1e-3 if prior else 0.1), prepared.modes
    )
    modes: list[Mode] = []
    for found in sorted(summits, key=lambda mode: -mode.value):
        if not modes or (
            found.value > modes[0].value - PLANNING.negligible_nats and not is_among(found.z, modes, rough=True)
        ):
            modes.append(with_curvature(density, found))
    modes.sort(key=lambda mode: -(mode.value if prior else mode.log_mass))
    return Propagated(prepared, _at_summit(propagation, modes[0]), modes)
