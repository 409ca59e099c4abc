"""The emulator as a route to the posterior: train it, sample it, and then keep, correct or retrain."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from gp_ppl.arrays import Floats, random_rows
from gp_ppl.inference import effort, nuts
from gp_ppl.inference.driver import GiveWay, Repeat, Replan, Route, Sample, Step
from gp_ppl.inference.emulator.check import Check, Verdict
from gp_ppl.inference.emulator.training import Emulation
from gp_ppl.inference.ep.departure import converged
from gp_ppl.inference.marginal import Marginal
from gp_ppl.inference.tuning import mixes_badly
from gp_ppl.model.propagation import Propagation
from gp_ppl.model.regression import LogLikelihood, Regression
from gp_ppl.planning.prepare import Prepared
from gp_ppl.policy import EMULATOR
from gp_ppl.posterior import evidence
from gp_ppl.posterior.draws import Evidence
from gp_ppl.solvers.base import Moments, Solver

_PREDICTED_ROWS = 500
_UNCHECKED = "The draws are an emulator's, and were not checked against exact values."


class Emulated(Route):
    """NUTS on an emulator of the target.

    `has_fallback` says whether plain NUTS can take over, and `may_replan` whether the solver can be planned again.
    """

    def __init__(self, target: Marginal, has_fallback: bool, may_replan: bool) -> None:
        self._target = target
        self._has_fallback = has_fallback
        self._may_replan = may_replan
        self._nuts = target.new_nuts()
        self._emulation: Emulation | None = None
        self._checks_left = 0
        self._oversampling = 1

    def suits(self, plans: Sequence[Prepared]) -> bool:
        return effort.worth_emulating(self._target.density_under(plans[0]), self._target.settings)

    def attempt(self, plans: Sequence[Prepared]) -> Step:
        if self._emulation is None and (failure := self._train(plans[0])):
            return failure
        emulation = self._emulation
        assert emulation is not None
        self._nuts.be_thorough()
        chains = self._nuts.sample(emulation.density, oversampling=self._oversampling)
        if chains.incomplete:
            return self._target.sample_of(chains, plans[0], problems=(_UNCHECKED,))
        # Runs on the emulator are cheap, so they are repeated until they mix before any exact value is spent on them.
        if reason := self._nuts.learn(chains, emulation.density.solver.cost):
            return Repeat(reason)
        return self._checked(emulation, chains, plans[0])

    def _train(self, plan: Prepared) -> Replan | GiveWay | None:
        target = self._target
        density = target.density_under(plan)
        self._emulation = Emulation(density, target.modes, target.settings, target.seed, self._may_replan)
        self._checks_left = EMULATOR.most_checks
        self._oversampling = 1
        is_usable = self._emulation.train()
        if start := self._emulation.higher_start:
            return Replan(start)
        self._aim_nuts_at(self._emulation)
        return None if is_usable else GiveWay("No emulator could follow the log posterior.")

    def _retrain(self, emulation: Emulation, error: float) -> Replan | Repeat:
        emulation.retrain()
        if start := emulation.higher_start:
            return Replan(start)
        # What NUTS learnt on a faulty emulator says nothing of the next one.
        self._nuts = self._target.new_nuts()
        self._aim_nuts_at(emulation)
        return Repeat(f"The emulator's error had sd {error:.2g} nats at its draws, so it learnt at the worst of them.")

    def _aim_nuts_at(self, emulation: Emulation) -> None:
        self._nuts.centre = emulation.centre
        self._nuts.root = emulation.root

    def _checked(self, emulation: Emulation, raw: nuts.Chains, plan: Prepared) -> Step:
        """Compare the `raw` chains with exact values, and return them corrected as far as is needed."""
        settings = self._target.settings
        self._checks_left -= 1
        self._oversampling = 1
        check = Check(emulation, raw)
        may_train = (
            self._checks_left > 1 and emulation.can_afford_round and (emulation.can_improve or emulation.is_slow)
        )
        verdict = check.verdict(briefly=(may_train and emulation.trains_cheaply) or not emulation.can_check)
        # Without a verdict every draw needs its exact value, and more training may cost less.
        if verdict is None and may_train and (emulation.trains_cheaply or emulation.is_very_slow or check.found_faults):
            return self._retrain(emulation, check.error)

        if verdict is None and not emulation.can_weigh:
            verdict = check.uncorrected(partial(_left_out, emulation.exact.solver, plan.regression))
        chains = raw
        if verdict is None or raw.points.shape[1] > settings.draws:
            chains, verdict = check.corrected(settings.draws)
        elif verdict.tilt is not None:
            chains = raw.resampled(verdict.tilt, settings.draws, emulation.rng)

        if self._has_fallback and effort.is_quick(emulation.exact, settings):
            if not verdict.sound or self._fails_diagnostics(chains):
                return GiveWay("The emulator's draws failed their checks, and plain NUTS is quick.")
        # Otherwise it learns more if the weights are unsound, or if correcting spoilt chains that had mixed.
        elif not verdict.sound or (self._checks_left and self._spoilt(raw, chains)):
            if not self._checks_left:
                return GiveWay(f"The emulator failed its check {EMULATOR.most_checks} times.")
            self._oversampling = verdict.oversampling
            return self._retrain(emulation, verdict.error)

        # The driver comes back only with a finer solver, which needs an emulator of its own.
        self._emulation = None
        return self._sample_of(chains, plan, emulation, raw, verdict)

    def _fails_diagnostics(self, chains: nuts.Chains) -> bool:
        should_mix = self._target.settings.should_mix
        return should_mix and (bool(chains.statistics["diverging"].any()) or mixes_badly(chains.points))

    def _spoilt(self, raw: nuts.Chains, corrected: nuts.Chains) -> bool:
        """Return whether it is the correction that makes the chains fail their diagnostics."""
        return corrected is not raw and self._fails_diagnostics(corrected) and not self._fails_diagnostics(raw)

    def _sample_of(
        self, chains: nuts.Chains, plan: Prepared, emulation: Emulation, raw: nuts.Chains, verdict: Verdict
    ) -> Sample:
        sentence = (
            f"NUTS ran on an emulator of the log posterior, from {emulation.gradients:,} exact gradients and "
            f"{emulation.values:,} values. Its error had sd {verdict.error:.2g} nats; {verdict.outcome}."
        )
        return self._target.sample_of(
            chains,
            plan,
            sampler="emulator",
            shortcuts=(sentence,),
            emulator_error=verdict.error,
            emulator_shift=verdict.prediction_shift,
            evidence=self._evidence(emulation, raw, verdict),
        )

    def _evidence(self, emulation: Emulation, raw: nuts.Chains, verdict: Verdict) -> Evidence | None:
        """Return the emulator's own evidence, times the ratio of the exact one to it."""
        if raw.points.shape[1] < evidence.LEAST_DRAWS:
            return None
        emulated = evidence.bridge(emulation.density.value, raw.points, raw.statistics["lp"], self._target.seed)
        se = float(np.hypot(emulated.se, verdict.log_ratio_se))
        return emulated._replace(value=emulated.value + verdict.log_ratio, se=se)


def _left_out(exact: LogLikelihood, regression: Regression, theta: Floats) -> Moments:
    """Return the function's distribution at some rows, each given all other rows."""
    rows = random_rows(len(regression.observations), _PREDICTED_ROWS)
    if isinstance(exact, Propagation):
        return Moments(*(values[rows] for values in converged(exact, theta).cavities))
    assert isinstance(exact, Solver)
    noise = exact.noise_variance(theta) + regression.held_at(theta).observations.known_variance[rows]
    mean, variance = exact.leave_one_out(theta, rows)
    return Moments(mean, np.maximum(variance - noise, 1e-12 * noise))
