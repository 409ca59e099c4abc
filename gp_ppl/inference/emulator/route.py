"""The emulator as a route to the posterior: train it, sample it, and then keep, correct or retrain."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from gp_ppl.arrays import Floats, random_rows
from gp_ppl.inference import effort, nuts
from gp_ppl.inference.driver import GiveWay, Repeat, Replan, Route, Sample, Step
from gp_ppl.inference.emulator.check import Check, Remedy, Verdict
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
_PATIENCE = 10  # A route that is sure to be right may take so many times the emulator's budget.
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
            return self._target.sample_of(chains, plans[0], sampler="emulator", problems=(_UNCHECKED,))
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
        if is_usable or not self._may_give_way(self._emulation):
            return None
        return GiveWay("No emulator could follow the log posterior.")

    def _may_give_way(self, emulation: Emulation) -> bool:
        """Return whether another route could finish. If none could, draws that are flagged are better than none."""
        gradients = effort.nuts_gradients(len(emulation.exact.prior), self._target.settings)
        # Without a fallback NUTS samples the GP itself, whose gradients cost far less than these.
        return gradients <= emulation.budget.gradients * (_PATIENCE if self._has_fallback else _PATIENCE**2)

    def _retrain(self, emulation: Emulation, check: Check, error: float) -> Replan | Repeat:
        emulation.retrain(check.worst_draws)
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
        """Compare the `raw` chains with exact values, and then accept them, correct them, retrain or give way."""
        self._checks_left -= 1
        check = Check(emulation, raw)
        # The last check is kept for weights, which can correct what training did not.
        may_train = self._checks_left > 1 and emulation.can_improve
        verdict = check.verdict()
        training_pays = emulation.budget.is_very_slow or check.found_faults
        if verdict is None and may_train and training_pays:
            self._oversampling = 1
            return self._retrain(emulation, check, check.error)

        chains, verdict = self._corrected(emulation, check, verdict, raw, plan)
        self._oversampling = verdict.oversampling
        has_failed = verdict.remedy is Remedy.FAILED
        if self._has_fallback and effort.is_quick(emulation.exact, self._target.settings):
            if has_failed or self._fails_diagnostics(chains):
                return GiveWay("The emulator's draws failed their checks, and plain NUTS is quick.")
        elif self._checks_left and emulation.can_afford_round and (has_failed or self._spoilt(raw, chains)):
            return self._retrain(emulation, check, verdict.error)
        elif has_failed and self._may_give_way(emulation):
            return GiveWay("The emulator kept failing its check.")
        elif has_failed:
            chains, verdict = self._uncorrected(emulation, check, raw, plan)

        # The driver comes back only with a finer solver, which needs an emulator of its own.
        self._emulation = None
        return self._sample_of(chains, plan, emulation, raw, verdict)

    def _corrected(
        self, emulation: Emulation, check: Check, verdict: Verdict | None, raw: nuts.Chains, plan: Prepared
    ) -> tuple[nuts.Chains, Verdict]:
        """Return the draws after the remedy that the `verdict` calls for. Without one, all need their exact values."""
        draws = self._target.settings.draws
        is_oversampled = raw.points.shape[1] > draws
        if (verdict is None or is_oversampled) and check.can_correct:
            return check.corrected(draws)
        if verdict is None:
            return self._uncorrected(emulation, check, raw, plan)
        if verdict.tilt is None:
            return raw.thinned(raw.points.shape[1] // draws), verdict
        return raw.resampled(verdict.tilt, draws, emulation.rng), verdict

    def _uncorrected(
        self, emulation: Emulation, check: Check, raw: nuts.Chains, plan: Prepared
    ) -> tuple[nuts.Chains, Verdict]:
        verdict = check.uncorrected(partial(_left_out, emulation.exact.solver, plan.regression))
        return raw.thinned(raw.points.shape[1] // self._target.settings.draws), verdict

    def _fails_diagnostics(self, chains: nuts.Chains) -> bool:
        should_mix = self._target.settings.should_mix
        return should_mix and (bool(chains.statistics["diverging"].any()) or mixes_badly(chains.points))

    def _spoilt(self, raw: nuts.Chains, corrected: nuts.Chains) -> bool:
        """Return whether it is the correction that makes the chains fail their diagnostics."""
        return self._fails_diagnostics(corrected) and not self._fails_diagnostics(raw)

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
            emulator_shift=verdict.shift if verdict.remedy is Remedy.UNAFFORDABLE else None,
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
