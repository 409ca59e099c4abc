"""A route for outputs that share one kernel: only its few hyperparameters are interpolated, and no correlation is."""

from collections.abc import Sequence

import numpy as np

from gp_ppl.arrays import Floats, evenly_spaced
from gp_ppl.inference import effort, nuts
from gp_ppl.inference.driver import GiveWay, Repeat, Route, Step
from gp_ppl.inference.emulator.training import error_sd
from gp_ppl.inference.marginal import Marginal
from gp_ppl.model.regression import Density
from gp_ppl.model.shared_kernel import SharedKernel
from gp_ppl.native.threads import parallel_map
from gp_ppl.planning.prepare import Prepared
from gp_ppl.planning.validation_points import outer_draws
from gp_ppl.policy import EMULATOR, SAMPLING, TOLERANCES

_DEGREES = (2, 3, 4, 6, 8, 11, 14)
_USUAL_DEGREE = 4
_TRIAL_POINTS = 32
_TRIAL_RUN = {"draws": 100, "tune": 50, "chains": 2}  # enough to place the mean and the sd of a few hyperparameters


class Tabulated(Route):
    """NUTS on `Spectra`, whose error is then measured at the draws. If they fail, they are made again for those."""

    def __init__(self, target: Marginal, shared: SharedKernel) -> None:
        self._target = target
        self._shared = shared
        self._nuts = target.new_nuts()
        self._density: Density | None = None
        self._tables_left = EMULATOR.most_checks

    def _is_worthwhile(self, degree: int, exact: Density) -> bool:
        run = len(exact.prior), self._target.settings
        otherwise = min(effort.nuts_seconds(exact.solver.cost, *run), effort.emulator_seconds(exact.solver.cost, *run))
        return effort.nuts_seconds(self._shared.cost(degree), *run) < otherwise

    def suits(self, plans: Sequence[Prepared]) -> bool:
        is_allowed = self._target.settings.sampler != "nuts" and plans[0].plan.exact
        return is_allowed and self._is_worthwhile(_USUAL_DEGREE, self._target.density_under(plans[0]))

    def attempt(self, plans: Sequence[Prepared]) -> Step:
        exact = self._target.density_under(plans[0])
        try:
            return self._attempt(exact, plans[0])
        except np.linalg.LinAlgError:
            return GiveWay("The kernel could not be diagonalised everywhere around the mode.")

    def _attempt(self, exact: Density, plan: Prepared) -> Step:
        density = self._density = self._density or self._tabulated(exact, self._trial_draws(exact))
        if density is None:
            return GiveWay("No polynomial could follow the likelihood in the kernel's hyperparameters.")
        chains = self._nuts.sample(density)
        checked, weights = outer_draws(chains.flat, _TRIAL_POINTS)
        points = chains.flat[checked]
        error = _error(density, points, np.array(parallel_map(exact.value, points)), weights)
        reason = None if chains.incomplete else self._nuts.learn(chains, density.solver.cost)
        if error > TOLERANCES.spread_nats and not chains.incomplete:
            self._tables_left -= 1
            self._density = self._tabulated(exact, chains.flat) if self._tables_left else None
            if self._density is None:
                return GiveWay(f"The table of the likelihood had an error of sd {error:.2g} nats at its draws.")
            reason = f"The table's error had sd {error:.2g} nats at its draws, so it was made again for those."
        if reason:
            return Repeat(reason)
        sentence = (
            "NUTS ran on a likelihood that is exact in the outputs' sds, correlations and noises, and interpolated in "
            f"the kernel's hyperparameters. Its error had sd {error:.2g} nats."
        )
        return self._target.sample_of(chains, plan, sampler="emulator", shortcuts=(sentence,), emulator_error=error)

    def _trial_draws(self, exact: Density) -> Floats:
        """Return a few draws of z. With many hyperparameters, the mass lies well away from the mode."""
        target = self._target
        mode = target.modes[0]
        guesses = mode.z + np.random.default_rng(0).standard_normal((1000, len(mode.z))) @ mode.root.T
        rough = Density(exact.prior, self._shared.spectra(exact.prior.thetas(guesses), _USUAL_DEGREE))
        settings = nuts.Settings(**_TRIAL_RUN, cores=target.settings.cores, progress=False)  # type: ignore[arg-type]
        chains = nuts.sample(rough, mode.z, mode.root, settings, SAMPLING.target_accepts[0], target.seed)
        if chains.incomplete:
            raise KeyboardInterrupt
        return chains.flat

    def _tabulated(self, exact: Density, draws: Floats) -> Density | None:
        """Return the cheapest density that is close to the `exact` one at these values of z, if any is."""
        thetas = exact.prior.thetas(draws)
        points = draws[evenly_spaced(len(draws), _TRIAL_POINTS)]
        values = np.array(parallel_map(exact.value, points))
        for degree in (degree for degree in _DEGREES if self._is_worthwhile(degree, exact)):
            density = Density(exact.prior, self._shared.spectra(thetas, degree))
            if _error(density, points, values, np.ones(len(points))) < EMULATOR.negligible_nats:
                return density
        return None


def _error(density: Density, points: Floats, exact_values: Floats, weights: Floats) -> float:
    return error_sd(exact_values - np.array([density.value(z) for z in points]), weights)
