"""Sampling an additive model in weight space. Everything else is left to the general way to its posterior."""

import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from gp_ppl import limits
from gp_ppl.arrays import Floats
from gp_ppl.errors import InputError
from gp_ppl.inference import nuts
from gp_ppl.inference.additive.likelihood import Likelihood, likelihood_of
from gp_ppl.inference.additive.normal import has_exact_surrogate
from gp_ppl.inference.additive.routes import Corrected, Exact, Task, Weighted
from gp_ppl.inference.additive.state import Layout
from gp_ppl.inference.additive.warmup import warm_start
from gp_ppl.inference.base import Inference, PyMCPlanner
from gp_ppl.inference.driver import Problem, Route, Sample, drive
from gp_ppl.model.specification import Specification
from gp_ppl.planning.methods.additive import Additive
from gp_ppl.planning.methods.base import Method
from gp_ppl.policy import ADDITIVE
from gp_ppl.posterior.approximation import Approximation
from gp_ppl.posterior.diagnostics import mixing_problems
from gp_ppl.posterior.draws import Draws, Run
from gp_ppl.priors.hyperparameter import Setting
from gp_ppl.progress import announce, stage
from gp_ppl.solvers.base import Solver


@dataclass
class _Weights(Problem):
    task: Task

    def routes(self) -> list[Route]:
        if has_exact_surrogate(self.task.likelihood):
            return [Exact(self.task)]
        return [Weighted(self.task), Corrected(self.task)]


class AdditiveInference(Inference):
    """`general` makes the inference that this model would have without its structure."""

    def __init__(self, specification: Specification, method: Method | None, general: Callable[[], Inference]) -> None:
        super().__init__(specification, method, [[Additive()]] * len(specification.regressions))
        self._general = general

    @cached_property
    def general(self) -> Inference:
        return self._general()

    def sample_as(self, settings: nuts.Settings, run: Run) -> Draws:
        if settings.sampler != "auto":
            return self.general.sample_as(settings, run)
        layout = Layout(self.specification)
        if settings.chains * settings.draws * layout.size > limits.STORED_VALUES:
            raise InputError(f"So many draws of {layout.size:,} weights would take over 2 GB. Lower draws.")
        began = time.perf_counter()
        likelihood = likelihood_of(layout)
        sample = None
        # A surrogate can be singular to rounding, as where the terms leave no noise.
        with suppress(np.linalg.LinAlgError):
            sample = self._sampled(likelihood, settings, run)
        if sample is None:
            reason = "Gibbs sampling in weight space failed its checks, so NUTS took over."
            announce(reason, settings.progress)
            draws = self.general.sample_as(settings, replace(run, problems=[]))
            draws.approximations[0].steps.insert(0, reason)
            return draws
        run.seconds += time.perf_counter() - began
        return self._draws(layout, run, sample, likelihood.solvers_at(sample.chains.flat))

    def draws_from(self, thetas: list[Floats], weights: list[Floats], statistics: dict[str, Floats], run: Run) -> Draws:
        """Return another sampler's (draws, ...) θ of each group and weights of each GP, as `Draws`."""
        layout = Layout(self.specification)
        parameters = self.specification.likelihood_parameters(thetas)
        states = np.hstack([*weights, layout.likelihood_prior.unconstrain(parameters)])
        chains = nuts.Chains(states.reshape(*statistics["diverging"].shape, -1), statistics, run.incomplete)
        return self._draws(layout, run, Sample(chains, thetas), likelihood_of(layout).solvers_at(states))

    def _sampled(self, likelihood: Likelihood, settings: nuts.Settings, run: Run) -> Sample | None:
        rng = np.random.default_rng(run.seed)
        with stage("Fitting a surrogate of the likelihood", settings.progress):
            start = warm_start(likelihood, rng)
        has_fallback = likelihood.fallback_size <= ADDITIVE.fallback_size
        task = Task(likelihood, start, settings, rng, partial(self._mixes_badly, likelihood.layout, run), has_fallback)
        return drive(_Weights(task), run, settings.progress)

    def _mixes_badly(self, layout: Layout, run: Run, sample: Sample) -> bool:
        draws = self._draws(layout, run, sample, list(layout.solvers))
        return bool(mixing_problems(draws.variables.quantities(), np.zeros(1)))

    def _draws(self, layout: Layout, run: Run, sample: Sample, solvers: list[Solver]) -> Draws:
        states = sample.chains.points
        reason = "Every term has finitely many features." if self.automatic else "It was asked for."
        record = {"sampler": sample.sampler, "shortcuts": list(sample.shortcuts), "steps": list(sample.steps)}
        approximations = [
            Approximation(Additive.keyword, reason, size=part.stop - part.start, **record)  # type: ignore[arg-type]
            for part in layout.parts
        ]
        thetas = [values.reshape(*states.shape[:2], values.shape[1]) for values in sample.thetas]
        weights = [np.ascontiguousarray(states[..., part]) for part in layout.parts]
        statistics = sample.chains.statistics
        return Draws(self.specification, solvers, approximations, thetas, run, statistics=statistics, weights=weights)

    def _optimise(self, restarts: int | None, run: Run, progress: bool) -> Draws:
        return self.general._optimise(restarts, run, progress)  # noqa: SLF001

    def _log_marginal_likelihood(self, values: Mapping[str, Setting], fitted: Draws | None) -> float:
        return self.general._log_marginal_likelihood(values, fitted)  # noqa: SLF001

    def pymc_planner(self) -> PyMCPlanner:
        return self.general.pymc_planner()
