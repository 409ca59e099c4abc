"""The one loop that samples, measures the error, and then repeats, refines or falls back.

A *plan* is a sized solver for one GP. A *route* is a way to get draws under given plans, such as plain NUTS or an
emulator. Each attempt of a route returns a step, and the driver acts on it and records why.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gp_ppl.arrays import Floats
from gp_ppl.inference import nuts
from gp_ppl.planning.modes import Mode
from gp_ppl.planning.prepare import Prepared, revise
from gp_ppl.planning.validation_points import points_at_draws
from gp_ppl.policy import SAMPLING, TOLERANCES
from gp_ppl.posterior.approximation import Approximation
from gp_ppl.posterior.draws import Evidence, Run
from gp_ppl.progress import stage


@dataclass(frozen=True)
class Sample:
    """Draws that have passed their route's own check, and how they came about."""

    chains: nuts.Chains
    thetas: Sequence[Floats] = ()  # (draws, slots) for each GP, and then for the likelihood
    sampler: str = "nuts"
    shortcuts: tuple[str, ...] = ()
    emulator_error: float | None = None
    emulator_shift: float | None = None
    evidence: Evidence | None = None
    problems: tuple[str, ...] = ()
    covers_all_modes: bool = False
    # The driver fills in the rest. A route gives the plans only if it has refined them.
    plans: Sequence[Prepared] = ()  # under which the chains ran, with their errors at these draws
    steps: tuple[str, ...] = ()

    def approximation(self, gp: int = 0) -> Approximation:
        """Return the record of how one GP was computed."""
        solved = self.plans[gp].approximation()
        return replace(
            solved,
            sampler=self.sampler,
            emulator_error=self.emulator_error,
            emulator_shift=self.emulator_shift,
            shortcuts=[*solved.shortcuts, *self.shortcuts],
            steps=list(self.steps),
        )


class Repeat(NamedTuple):
    """The route has changed something, and asks for another attempt."""

    reason: str


class GiveWay(NamedTuple):
    """The route has failed, and the next one should take over."""

    reason: str


class Replan(NamedTuple):
    """The route came upon a point far above the mode for which the solver was planned."""

    start: Mode


Step = Sample | Repeat | GiveWay | Replan


class Route(ABC):
    """A way to get draws. It must stop asking to `Repeat` by itself, within its own budget."""

    def suits(self, plans: Sequence[Prepared]) -> bool:
        """Return whether this route should be tried under these plans."""
        return True

    @abstractmethod
    def attempt(self, plans: Sequence[Prepared]) -> Step:
        """Sample once, and say what should happen next."""

    def learn(self, sample: Sample) -> str | None:
        """Learn from a sample. Return a reason if another under the same plans promises to be better."""
        return None


class Problem(ABC):
    """A posterior to sample, with its first plans."""

    plans: Sequence[Prepared] = ()

    @abstractmethod
    def routes(self) -> list[Route]:
        """Return the routes, the preferred one first."""

    def replanned(self, start: Mode) -> "Problem":
        """Return the same posterior, planned again from `start`. Only those whose routes ask for it need this."""
        raise NotImplementedError


def drive(problem: Problem, run: Run, progress: bool) -> Sample | None:
    """Return the last sample with its plans measured at its draws, or None if every route gave way.

    If Ctrl-C cuts a repeat short, the sample before it stands.
    """
    plans = problem.plans
    routes = problem.routes()
    steps: list[str] = []
    standing: Sample | None = None
    standing_settings = dict(run.settings)
    samples_left = SAMPLING.most_completed_runs
    while route := next((route for route in routes if route.suits(plans)), None):
        try:
            step = route.attempt(plans)
        except KeyboardInterrupt:
            if standing is None:
                raise
            step = None
        run.incomplete = step is None or (isinstance(step, Sample) and step.chains.incomplete)
        if standing is not None and run.incomplete:
            run.settings = standing_settings
            return _finished(standing, [*steps, "That run was interrupted, so the one before it stands."], run)

        match step:
            case Repeat(reason):
                steps.append(reason)
            case GiveWay(reason):
                steps.append(reason)
                routes.remove(route)
            case Replan(start):
                steps.append("A higher mode turned up, so the solver was planned again from there.")
                problem = problem.replanned(start)
                plans = problem.plans
                routes = problem.routes()
                standing = None
                samples_left = SAMPLING.most_completed_runs
            case Sample():
                samples_left -= 1
                standing_settings = dict(run.settings)
                with stage("Checking the approximation", progress):
                    standing = replace(step, plans=_measured(step.plans or plans, step.thetas))
                    if run.incomplete or not samples_left:
                        return _finished(standing, steps, run)
                    plans, reasons = _refined(standing.plans)
                if reason_to_repeat := route.learn(standing):
                    reasons.append(reason_to_repeat)
                if not reasons:
                    return _finished(standing, steps, run)
                steps += reasons
    return None


def _measured(plans: Sequence[Prepared], thetas: Sequence[Floats]) -> list[Prepared]:
    """Return the plans with their errors at the draws."""
    return [
        plan.measured(points_at_draws(draws, plan.regression.prior.slots, plan.modes[0]))
        for plan, draws in zip(plans, thetas, strict=False)
    ]


def _refined(plans: Sequence[Prepared]) -> tuple[list[Prepared], list[str]]:
    """Return the plans with a better one for each that failed and has one, and a sentence for each change."""
    refined = []
    reasons = []
    for prepared in plans:
        better = None if prepared.accepted else revise(prepared)
        refined.append(better or prepared)
        if better:
            before = prepared.plan.method.keyword
            after = better.plan.method.keyword
            remedy = "was refined" if after == before else f"gave way to {after}"
            reasons.append(f"The {before} solver failed its check at the draws ({prepared.plan.error}), and {remedy}.")
    return refined, reasons


def _finished(sample: Sample, steps: Sequence[str], run: Run) -> Sample:
    """Return the sample with the record of the steps, and add its problems to those of the run."""
    run.problems += sample.problems
    capped = sample.chains.statistics.get("reached_max_treedepth", np.zeros(1)).mean()
    if capped > TOLERANCES.capped_trajectories:
        run.problems.append(
            f"{capped:.0%} of the trajectories reached the maximum tree depth, so the chains explore slowly and may "
            "miss part of the posterior. Give firmer priors to hyperparameters that trade off, or drop a term."
        )
    return replace(sample, steps=tuple(steps))
