"""Sampling hyperparameters alone, with the GP integrated out."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from gp_ppl.arrays import Floats
from gp_ppl.inference import effort, nuts
from gp_ppl.inference.aliased import Aliased, sample_aliased
from gp_ppl.inference.emulation import Emulation
from gp_ppl.inference.emulator_check import Check, Verdict, oversampling
from gp_ppl.inference.sampling import Sampler, mixes_badly
from gp_ppl.model.regression import Density
from gp_ppl.planning.aliases import are_aliased
from gp_ppl.planning.modes import Mode
from gp_ppl.posterior import evidence
from gp_ppl.posterior.approximation import Approximation
from gp_ppl.posterior.diagnostics import LEAST_ESS
from gp_ppl.posterior.draws import Evidence, Run

_MOST_ATTEMPTS = 4  # with an emulator, after which plain NUTS takes over


class NoEmulator(Exception):
    """No emulator passed its check."""


class MarginalSampler:
    """Of hyperparameters alone: by NUTS on their density, or on an emulator of it where that is quicker."""

    def __init__(
        self,
        settings: nuts.Settings,
        run: Run,
        modes: Sequence[Mode],
        seed: int,
        may_run_plain: bool = True,
        may_replan: bool = False,
    ) -> None:
        self._may_run_plain, self._may_replan = may_run_plain, may_replan
        self._settings, self._run, self._modes = settings, run, modes
        self._seed = seed
        self._start_afresh()
        self._emulation: Emulation | None = None
        self._verdict: Verdict | None = None
        self._abandoned, self._cost = False, np.inf
        self._aliased: Aliased | None = None
        self._may_weigh = True
        self.evidence: Evidence | None = None

    @property
    def weighed_aliases(self) -> bool:
        """Whether the last chains came from importance sampling of every mode."""
        return self._aliased is not None

    def chains(self, density: Density, ordered: Callable[[Floats], Floats]) -> nuts.Chains:
        """Return draws, in which `ordered` has put interchangeable terms in their one order."""
        if not len(density.prior):
            self._run.kind = "fixed"
            return nuts.Chains(np.empty((1, 1, 0)), {}, False)
        if self._may_weigh and are_aliased(density.prior, self._modes):
            self._aliased = sample_aliased(density, self._modes, ordered, self._settings, self._seed)
            self._may_weigh = self._aliased is not None
        if self._aliased is not None:
            self.evidence = self._aliased.evidence
            return self._aliased.chains
        chains = self._by_nuts(density)
        return chains._replace(points=ordered(chains.points))

    def _by_nuts(self, density: Density) -> nuts.Chains:
        emulates = not self._abandoned and effort.worth_emulating(density, self._settings)
        effort.announce_wait(density, self._settings, emulates)
        chains = self._emulated(density) if emulates else None
        if chains is None:
            self._emulation, self._verdict, self.evidence = None, None, None
            chains = self._sampler.run(density)
            self._cost = density.solver.cost * np.sum(chains.statistics["n_steps"])
        return chains

    def may_improve(self, chains: nuts.Chains) -> bool:
        plain = self._emulation is None and self._aliased is None and bool(chains.points.size)
        return plain and self._sampler.adapt(chains.points, chains.statistics["diverging"], self._cost)

    def _start_afresh(self) -> None:
        """What was learnt on a faulty emulator says nothing of the next density."""
        self._sampler = Sampler(self._settings, self._run, self._modes[0].z, self._modes[0].root)
        self._sampler.seed = self._seed

    def _on_emulator(self, emulation: Emulation) -> nuts.Chains:
        """Runs on it are cheap, so they are repeated until they mix before any exact value is spent on them."""
        self._sampler.centre, self._sampler.root = emulation.centre, emulation.root
        self._sampler.be_thorough()
        while True:
            chains = self._sampler.run(emulation.density, oversampling=oversampling(self._verdict))
            if chains.incomplete:
                return chains
            cost = emulation.density.solver.cost * np.sum(chains.statistics["n_steps"])
            if not self._sampler.adapt(chains.points, chains.statistics["diverging"], cost):
                return chains

    def _emulated(self, density: Density) -> nuts.Chains | None:
        """None if the emulator cannot be made good enough."""
        emulation = self._emulation = Emulation(density, self._modes, self._settings, self._seed, self._may_replan)
        has_fallback = self._may_run_plain and effort.is_quick(density, self._settings)
        self._verdict, attempts = None, _MOST_ATTEMPTS if emulation.train() else 0
        for attempts_left in reversed(range(attempts)):
            raw = chains = self._on_emulator(emulation)
            if raw.incomplete:
                self._run.problems.append("The draws are an emulator's, and were not checked against exact values.")
                self._verdict = None
                return raw
            check = Check(emulation, raw)
            may_train = attempts_left > 1 and (emulation.can_improve or emulation.is_slow)
            self._verdict = check.verdict(briefly=may_train and emulation.trains_cheaply)
            if self._verdict or not (
                may_train and (emulation.trains_cheaply or emulation.is_dear or check.found_faults)
            ):
                if self._verdict is None or raw.points.shape[1] > self._settings.draws:
                    chains, self._verdict = check.corrected(self._settings.draws)
                elif self._verdict.tilt is not None:
                    chains = raw.resampled(self._verdict.tilt, self._settings.draws, emulation.rng)
                # Chains that mix badly on a sound emulator would do so on the exact density too.
                blamed = (has_fallback or chains is not raw) and self._fails(chains)
                blamed = blamed and (has_fallback or not self._fails(raw))
                if self._verdict.sound and not (blamed and (attempts_left or has_fallback)):
                    self.evidence = self._emulated_evidence(emulation, raw, self._verdict)
                    return chains
                if has_fallback:
                    break
            emulation.retrain()
            self._start_afresh()
        self._abandoned = True
        self._start_afresh()
        if not self._may_run_plain:
            raise NoEmulator
        effort.announce_wait(density, self._settings, emulates=False)
        return None

    def _fails(self, chains: nuts.Chains) -> bool:
        """Whether they fail their diagnostics, and not for being short or for the user's `target_accept`."""
        settings = self._settings
        if settings.target_accept or settings.draws * settings.chains < 5 * LEAST_ESS:
            return False
        return bool(chains.statistics["diverging"].any()) or mixes_badly(chains.points)

    def _emulated_evidence(self, emulation: Emulation, raw: nuts.Chains, verdict: Verdict) -> Evidence | None:
        if raw.points.shape[1] < evidence.LEAST_DRAWS:
            return None
        found = evidence.bridge(emulation.density.value, raw.points, raw.statistics["lp"], self._seed)
        return found._replace(value=found.value + verdict.log_ratio, se=float(np.hypot(found.se, verdict.log_ratio_se)))

    def described(self, approximation: Approximation) -> Approximation:
        """With what sampled it."""
        emulation, verdict = self._emulation, self._verdict
        if self._aliased is not None:
            shortcuts = [*approximation.shortcuts, self._aliased.sentence]
            return replace(approximation, sampler="importance", shortcuts=shortcuts)
        if emulation is None or verdict is None:
            lines = ["An emulator failed its check, so NUTS ran on the exact density."] if self._abandoned else []
            return replace(approximation, sampler="nuts", shortcuts=[*approximation.shortcuts, *lines])
        outcome = (
            f"each draw was weighted by its exact value ({verdict.efficiency:.0%} efficient)"
            if verdict.corrected
            else f"that moves no posterior mean by more than {verdict.shift:.2g} sd"
            if verdict.tilt is None
            else f"the draws were weighted to undo its effect on each mean, to within {verdict.shift:.2g} sd"
        )
        line = (
            f"NUTS ran on an emulator of the log posterior, from {emulation.gradients:,} exact gradients and "
            f"{emulation.values:,} values. Its error had sd {verdict.error:.2g} nats; {outcome}."
        )
        shortcuts = [*approximation.shortcuts, line]
        return replace(approximation, sampler="emulator", emulator_error=verdict.error, shortcuts=shortcuts)
