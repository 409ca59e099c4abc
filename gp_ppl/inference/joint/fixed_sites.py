"""Importance sampling from sites that stay as they are at the mode.

Given its sites, each GP is a regression with known error bars. It is integrated out, NUTS samples its hyperparameters,
and its values follow exactly. The ratio of the likelihood to the sites then weights each joint draw. That is efficient
where the rows far outnumber the GPs' effective parameters, which is where NUTS on the GPs themselves is slowest.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gp_ppl.inference import nuts
from gp_ppl.inference.driver import GiveWay, Problem, Route, Sample, Step, drive
from gp_ppl.inference.emulator.route import Emulated
from gp_ppl.inference.joint.annealing import Annealer
from gp_ppl.inference.joint.base import Task
from gp_ppl.inference.marginal import Marginal, NothingFree, PlainNuts
from gp_ppl.model.specification import Specification
from gp_ppl.planning.prepare import Prepared
from gp_ppl.policy import JOINT
from gp_ppl.posterior import evidence
from gp_ppl.posterior.draws import Evidence, Run, joint_evidence
from gp_ppl.posterior.importance_weights import Weights
from gp_ppl.solvers.dense import UNCOMPILED_ROWS

_TRIAL_DRAWS = 100  # at the mode, which show cheaply whether the weights stand a chance


def can_fix_sites(specification: Specification) -> bool:
    """Return whether this route may serve a model. A single GP comes here only after a normal has failed in EP."""
    regressions = specification.regressions
    # The sites would not follow a mean with parameters.
    has_known_means = all(regression.mean_term is None for regression in regressions)
    return len(regressions) > 1 and len(specification.data) > UNCOMPILED_ROWS and has_known_means


class _GivenSites(Problem):
    """The hyperparameters of one GP, with its sites in the place of the data."""

    def __init__(self, plan: Prepared, settings: nuts.Settings, run: Run, seed: int) -> None:
        self.plans = [plan]
        self._target = Marginal(lambda prepared: prepared.density, plan.modes, settings, run, seed)

    def routes(self) -> list[Route]:
        return [
            NothingFree(self._target, nuts.Chains.empty(self._target.settings)),
            Emulated(self._target, has_fallback=True, may_replan=False),
            PlainNuts(self._target, is_fallback=True),
        ]


class FixedSites(Route):
    """It takes ever more stages of annealing until the weights are sound, or else gives way."""

    def __init__(self, task: Task) -> None:
        self._task = task

    def suits(self, plans: Sequence[Prepared]) -> bool:
        return self._task.settings.sampler != "nuts" and can_fix_sites(self._task.specification)

    def attempt(self, plans: Sequence[Prepared]) -> Step:
        task = self._task
        at_modes = [np.tile(theta, (_TRIAL_DRAWS, 1)) for theta in task.plan.typical(task.specification)[:-1]]
        # NUTS's settings go on the record only if these draws are kept.
        run = replace(task.run, problems=[], settings=dict(task.run.settings))
        samples: list[Sample] = []
        for stages in JOINT.stages:
            if (
                Weights(Annealer(task, plans).weighted(at_modes, stages).log_weights).efficiency
                < JOINT.trial_efficiency
            ):
                continue
            samples = samples or [self._given_sites(plan, run, run.seed + gp) for gp, plan in enumerate(plans)]
            task.run.seconds = run.seconds
            if sample := self._resampled(samples, stages):
                task.run.settings = run.settings
                return sample
        return GiveWay("Fixed sites are too far from the likelihood for importance weights.")

    def _resampled(self, samples: Sequence[Sample], stages: int) -> Sample | None:
        """Return joint draws from each GP's draws given its sites, unless their weights are unsound."""
        task = self._task
        plans = [sample.plans[0] for sample in samples]
        functions, of_likelihood, log_weights = Annealer(task, plans).weighted([s.thetas[0] for s in samples], stages)
        weights = Weights(log_weights)
        if weights.efficiency < JOINT.least_efficiency or weights.has_heavy_tail:
            return None
        count, length = samples[0].chains.points.shape[:2]
        points = np.hstack([*(sample.chains.flat for sample in samples), of_likelihood])
        statistics = nuts.joint_statistics([sample.chains.statistics for sample in samples])
        proposed = nuts.Chains(points.reshape(count, length, points.shape[1]), statistics, False)
        kept = proposed.kept_by(log_weights, length, np.random.default_rng(task.run.seed))
        chains = proposed.taken(kept)
        for values in functions:
            values[:] = values[(kept + length * np.arange(count)[:, None]).ravel()]
        if task.fails_to_mix(chains.points, functions):
            return None

        annealed = f" in {stages} stages" if stages > 1 else ""
        sentence = (
            "Normal sites stood for the likelihood while NUTS ran, with each GP integrated out. "
            f"The exact likelihood then weighted the draws{annealed}, with efficiency {weights.efficiency:.0%}."
        )
        # These weights do not correct an emulator, so one that failed must still be flagged.
        worst = max(samples, key=lambda sample: (sample.emulator_shift is not None, sample.emulator_error or 0.0))
        return task.sample_of(
            chains,
            functions,
            sampler="weighted",
            shortcuts=(sentence, *(text for sample in samples for text in sample.shortcuts)),
            emulator_error=worst.emulator_error,
            emulator_shift=worst.emulator_shift,
            evidence=self._evidence(samples, weights),
            plans=plans,
        )

    def _given_sites(self, plan: Prepared, run: Run, seed: int) -> Sample:
        settings = self._task.settings
        sample = drive(_GivenSites(plan, settings, run, seed), run, settings.progress)
        assert sample is not None  # Plain NUTS never gives way.
        if run.incomplete:  # Draws without their weights make no fit.
            raise KeyboardInterrupt
        return sample

    def _evidence(self, samples: Sequence[Sample], weights: Weights) -> Evidence | None:
        """Return the product of the sites' evidences, times the mean weight."""
        if self._task.has_symmetry or self._task.settings.draws < evidence.LEAST_DRAWS:
            return None
        parts = [sample.evidence or _evidence_of_sites(sample, self._task.run.seed) for sample in samples]
        return joint_evidence([*parts, Evidence(weights.log_mean, weights.log_mean_se)])


def _evidence_of_sites(sample: Sample, seed: int) -> Evidence:
    density = sample.plans[0].density
    if not len(density.prior):
        return Evidence(density.value(np.empty(0)), 0.0)
    return evidence.bridge(density.value, sample.chains.points, sample.chains.statistics["lp"], seed)
