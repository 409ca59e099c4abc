"""The ways to draws of an additive model: plain Gibbs sampling, the surrogate's with weights, or Metropolis."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from gp_ppl.arrays import Floats, evenly_spaced
from gp_ppl.inference import nuts
from gp_ppl.inference.additive.chains import Gibbs, Metropolised, Position
from gp_ppl.inference.additive.likelihood import Likelihood
from gp_ppl.inference.additive.normal import NormalGibbs
from gp_ppl.inference.additive.warmup import WarmStart, adapted, remainder_sd, remainders
from gp_ppl.inference.driver import GiveWay, Route, Sample, Step
from gp_ppl.planning.prepare import Prepared
from gp_ppl.policy import ADDITIVE, TOLERANCES
from gp_ppl.posterior.importance_weights import Weights
from gp_ppl.progress import Wait, stage

_MEASURED_DRAWS = 100  # These give the sd of the remainder to 7%.
_SHORTEST_RUN = 100  # draws, beside which the burn-in of a run is small
_LEAST_KEPT = 10  # draws of an interrupted run


@dataclass(frozen=True)
class Task:
    """What every route needs."""

    likelihood: Likelihood
    start: WarmStart
    settings: nuts.Settings
    rng: np.random.Generator
    mixes_badly: Callable[[Sample], bool]
    has_fallback: bool  # whether NUTS is affordable, should these chains not mix


class _Lengthening(Route):
    """Each attempt runs the chains for as long again as they have run so far.

    A chain consists of several runs that move side by side, and whose draws then stand one after another.
    """

    def __init__(self, task: Task) -> None:
        self.task = task
        self._chains: Gibbs | None = None
        self._kept: list[Position] = []
        self._runs = min(ADDITIVE.runs_in_a_chain, max(task.settings.draws // _SHORTEST_RUN, 1))
        self._length = -(-task.settings.draws // self._runs)
        self._thinning = 1
        self._has_failed = False

    @abstractmethod
    def _new_chains(self, start: Position) -> Gibbs: ...

    @abstractmethod
    def _sample(self, drawn: Position, is_incomplete: bool) -> Step:
        """Return the sample that some (chains, draws, ...) positions give."""

    def attempt(self, plans: Sequence[Prepared]) -> Step:
        settings = self.task.settings
        if self._has_failed:
            return GiveWay("The chains in weight space mixed badly.")
        if self._chains is None:
            starts = (
                values[np.arange(settings.chains * self._runs) % len(values)] for values in self.task.start.position
            )
            self._chains = self._new_chains(Position(*starts))
            self._chains.run(min(settings.tune, ADDITIVE.burn_in))
        is_incomplete = self._extend(self._chains)
        runs = self._joined()
        shape = settings.chains, self._runs * runs.states.shape[1]
        drawn = Position(*(values.reshape(*shape, values.shape[-1]) for values in runs))
        steps = self._chains.surrogate.steps
        units = self._chains.grid_units(drawn.states)
        if not all(step.grid.reaches(drawn.amplitudes[..., place] / units) for place, step in enumerate(steps)):
            return GiveWay("An amplitude lies too far outside its prior for a grid.")
        return self._sample(drawn, is_incomplete)

    def _joined(self) -> Position:
        return Position(*(np.concatenate(values, axis=1) for values in zip(*self._kept, strict=True)))

    def _extend(self, chains: Gibbs) -> bool:
        """Add draws, in parts so that Ctrl-C keeps most of them. Return whether it came."""
        progress = self.task.settings.progress
        if sum(part.states.shape[1] for part in self._kept) > self._length:
            self._kept = [Position(*(values[:, 1::2] for values in self._joined()))]
            self._thinning *= 2
        wait = Wait("sampling", progress)
        with stage("Sampling", progress, self._length) as report:
            try:
                for done in range(0, self._length, _LEAST_KEPT):
                    self._kept.append(chains.run(min(_LEAST_KEPT, self._length - done), self._thinning))
                    report(done, f"{done / self._length:.0%}")
                    wait.update((done + _LEAST_KEPT) / self._length)
            except KeyboardInterrupt:
                if not self._kept:
                    raise
                return True
        return False

    def _as_sample(self, drawn: Position, log_weights: Floats | None, is_incomplete: bool, *sentences: str) -> Sample:
        """Return as many draws as were asked for, evenly or by their (chains, draws) weights."""
        assert self._chains is not None
        rng = self.task.rng
        length = drawn.states.shape[1]
        count = min(self.task.settings.draws, length)
        if log_weights is None:
            kept = np.tile(evenly_spaced(length, count), (len(drawn.states), 1))
        else:
            kept = np.array([Weights(logs).resample(count, rng) for logs in log_weights])
        states, amplitudes = (np.take_along_axis(values, kept[..., None], axis=1) for values in drawn)
        units = self._chains.grid_units(states)
        for place, step in enumerate(self._chains.surrogate.steps):
            amplitudes[..., place] = units * step.grid.within_cells(amplitudes[..., place] / units, rng)
        chains = nuts.Chains(states, {"diverging": np.zeros(kept.shape, dtype=bool)}, is_incomplete)
        thetas = self.task.likelihood.layout.thetas(*Position(states, amplitudes).flat())
        return Sample(chains, thetas, sampler="gibbs", shortcuts=sentences)

    def learn(self, sample: Sample) -> str | None:
        assert self._chains is not None
        settings = self.task.settings
        if settings.draws * settings.chains < ADDITIVE.least_draws_to_mix or not self.task.mixes_badly(sample):
            return None
        sweeps = self._thinning * sum(part.states.shape[1] for part in self._kept)
        if sweeps < ADDITIVE.most_thinning * self._length and sweeps * self._chains.cost < ADDITIVE.lengthening_us:
            return "The ESS was too low, so the chains ran for as long again."
        self._has_failed = self.task.has_fallback
        return "The ESS stayed too low." if self._has_failed else None


class Exact(_Lengthening):
    """Gibbs sampling under normal noise."""

    def _new_chains(self, start: Position) -> Gibbs:
        return NormalGibbs(self.task.likelihood, start, self.task.rng)

    def _sample(self, drawn: Position, is_incomplete: bool) -> Step:
        return self._as_sample(drawn, None, is_incomplete)


class Weighted(_Lengthening):
    """Gibbs sampling on the surrogate. Unless the remainder is negligible, it weights the draws."""

    def suits(self, plans: Sequence[Prepared]) -> bool:
        is_costly = self.task.likelihood.cost > ADDITIVE.cheap_gradient_us
        return is_costly and self.task.start.error <= ADDITIVE.largest_weighted_nats

    def _new_chains(self, start: Position) -> Gibbs:
        return Gibbs(self.task.start.surrogate, start, self.task.rng)

    def _sample(self, drawn: Position, is_incomplete: bool) -> Step:
        likelihood = self.task.likelihood
        surrogate = self.task.start.surrogate
        states = drawn.flat().states
        error = remainder_sd(likelihood, surrogate, states[evenly_spaced(len(states), _MEASURED_DRAWS)])
        sentence = f"Gibbs sampling ran on a normal surrogate of the likelihood, whose error had sd {error:.2g} nats."
        if error <= TOLERANCES.spread_nats:
            return self._as_sample(drawn, None, is_incomplete, sentence)
        with stage("Weighting the draws", self.task.settings.progress):
            weights = Weights(remainders(likelihood, surrogate, states))
        if weights.efficiency < ADDITIVE.least_efficiency or weights.pareto_k > TOLERANCES.pareto_k:
            return GiveWay(f"Weights for the surrogate's error kept only {weights.efficiency:.0%} of the draws.")
        sentence += f" The exact likelihood weighted the draws, with efficiency {weights.efficiency:.0%}."
        return self._as_sample(drawn, weights.logs.reshape(drawn.states.shape[:2]), is_incomplete, sentence)


class Corrected(_Lengthening):
    """Chains on the exact posterior."""

    def _new_chains(self, start: Position) -> Gibbs:
        return adapted(Metropolised(self.task.start.surrogate, self.task.likelihood, start, self.task.rng))

    def _sample(self, drawn: Position, is_incomplete: bool) -> Step:
        sentence = "Gibbs steps were proposed from a normal surrogate, and accepted by the exact likelihood."
        return self._as_sample(drawn, None, is_incomplete, sentence)
