"""The posterior of the hyperparameters alone, with the GP integrated out, and the simpler routes to it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gp_ppl.inference import effort, nuts
from gp_ppl.inference.aliased import sample_aliased
from gp_ppl.inference.driver import GiveWay, Route, Sample, Step
from gp_ppl.inference.tuning import TunedNuts
from gp_ppl.model.regression import Density
from gp_ppl.planning.aliases import are_aliased
from gp_ppl.planning.modes import Mode
from gp_ppl.planning.prepare import Prepared
from gp_ppl.posterior.draws import Run


@dataclass(frozen=True)
class Marginal:
    """What every route to this posterior needs."""

    density_under: Callable[[Prepared], Density]
    modes: Sequence[Mode]
    settings: nuts.Settings
    run: Run
    seed: int

    def new_nuts(self) -> TunedNuts:
        """Return a sampler that starts at the heaviest mode."""
        return TunedNuts(self.settings, self.run, self.seed, self.modes[0].z, self.modes[0].root)

    def sample_of(self, chains: nuts.Chains, plan: Prepared, **record: Any) -> Sample:
        """Return the chains as a sample, with interchangeable terms in their one order."""
        chains = chains._replace(points=plan.regression.ordered(chains.points))
        prior = self.density_under(plan).prior
        return Sample(chains, prior.split(prior.thetas(chains.flat)), **record)


@dataclass
class NothingFree(Route):
    """With every hyperparameter fixed, the given `chains` hold no values and only set the shape of the draws."""

    target: Marginal
    chains: nuts.Chains

    def suits(self, plans: Sequence[Prepared]) -> bool:
        return not len(self.target.modes[0].z)

    def attempt(self, plans: Sequence[Prepared]) -> Step:
        return self.target.sample_of(self.chains, plans[0])


@dataclass
class AliasWeighing(Route):
    """Importance sampling of all the aliases of a period, between which NUTS cannot move."""

    target: Marginal

    def suits(self, plans: Sequence[Prepared]) -> bool:
        return are_aliased(self.target.density_under(plans[0]).prior, self.target.modes)

    def attempt(self, plans: Sequence[Prepared]) -> Step:
        target = self.target
        density = target.density_under(plans[0])
        aliased = sample_aliased(density, target.modes, plans[0].regression.ordered, target.settings, target.seed)
        if aliased is None:
            return GiveWay("The weights of the period's aliases stayed too uneven, so NUTS sampled one of them.")
        return target.sample_of(
            aliased.chains,
            plans[0],
            sampler="importance",
            shortcuts=(aliased.sentence,),
            evidence=aliased.evidence,
            covers_all_modes=True,
        )


class PlainNuts(Route):
    """NUTS on the density itself. It replaces an emulator that failed only if it `is_fallback`."""

    def __init__(self, target: Marginal, is_fallback: bool) -> None:
        self._target = target
        self._is_fallback = is_fallback
        self._nuts = target.new_nuts()
        self._gradient_us = np.inf

    def _emulator_was_preferred(self, plan: Prepared) -> bool:
        return effort.worth_emulating(self._target.density_under(plan), self._target.settings)

    def suits(self, plans: Sequence[Prepared]) -> bool:
        return self._is_fallback or not self._emulator_was_preferred(plans[0])

    def attempt(self, plans: Sequence[Prepared]) -> Step:
        density = self._target.density_under(plans[0])
        self._gradient_us = density.solver.cost
        failure = "An emulator failed its check, so NUTS ran on the exact density."
        shortcuts = (failure,) if self._emulator_was_preferred(plans[0]) else ()
        return self._target.sample_of(self._nuts.sample(density), plans[0], shortcuts=shortcuts)

    def learn(self, sample: Sample) -> str | None:
        return self._nuts.learn(sample.chains, self._gradient_us)
