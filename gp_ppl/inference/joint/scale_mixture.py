"""Gibbs sampling under Student-t noise, which is normal noise with a random variance for each row (Geweke 1993).

Given those variances the GP is integrated out exactly. So a sweep costs about as much as one gradient under normal
noise, and the draws are exact however the GP hesitates between following a row and ignoring it.
"""

import time
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple, cast

import numpy as np
from scipy import special

from gp_ppl.arrays import Floats
from gp_ppl.inference import nuts
from gp_ppl.inference.driver import GiveWay, Repeat, Route, Step
from gp_ppl.inference.joint.base import Task
from gp_ppl.inference.joint.proposals import Ellipsoid
from gp_ppl.likelihoods.normal import normal_log_density
from gp_ppl.likelihoods.student_t import StudentT
from gp_ppl.native.threads import one_thread, parallel_map
from gp_ppl.planning.modes import covariance_root
from gp_ppl.planning.prepare import Prepared
from gp_ppl.policy import JOINT
from gp_ppl.posterior import evidence
from gp_ppl.posterior.draws import Evidence
from gp_ppl.progress import Wait, stage
from gp_ppl.solvers.base import Solver
from gp_ppl.solvers.dense import UNCOMPILED_ROWS

_METROPOLIS_STEPS = 2  # for each group of hyperparameters in a sweep, since about half are refused
_BLOCK_DRAWS = 10  # The chains stop after so many, for the progress bar and for Ctrl-C.
_WARMUP_ROUNDS = 3  # The proposals are fitted again after each, to the second half of its draws.
_SENTENCE = "Gibbs sampling drew a variance for each row, given which the GP was integrated out exactly."


class _State(NamedTuple):
    """One draw. Several have further leading axes."""

    of_kernel: Floats  # These two are unconstrained coordinates.
    of_noise: Floats
    variances: Floats
    residuals: Floats
    log_likelihood: Floats  # given the variances, with the GP integrated out

    def at(self, draws: slice) -> "_State":
        """Return some draws of each chain, from arrays that start with axes for both."""
        return _State(*(values[:, draws] for values in self))


class _Posterior:
    """The densities of the model under one plan."""

    def __init__(self, task: Task, plan: Prepared) -> None:
        self.observation = task.specification.observation
        self.likelihood = cast(StudentT, self.observation.likelihood)
        self.regression = plan.regression
        self.solver = plan.regression.adjusted(plan.plan.solver.compiled())
        self.noise_prior = task.specification.likelihood_prior
        self.y = self.observation.y - plan.regression.mean_at_rows

    def of_noise(self, point: Floats, residuals: Floats) -> float:
        """Return the log posterior of ν and the scale given the GP, with the variances integrated out."""
        at = self.noise_prior.evaluate(point)
        rows = self.likelihood.log_density(residuals, np.zeros(1), at.theta, self.observation.per_row)
        return at.log_density + float(rows.sum())

    def as_points(self, states: _State) -> tuple[Floats, Floats]:
        """Return (draws, size) points for `value` and their values. Each variance becomes its prior's normal score."""
        thetas, log_priors, _, _ = self.noise_prior.evaluate_each(states.of_noise)
        nu, scale = thetas.T[:, :, None]
        scores = special.ndtri(special.gammainc(nu / 2, nu * scale**2 / states.variances / 2).clip(1e-300, 1 - 1e-16))
        log_priors += self.regression.prior.evaluate_each(states.of_kernel)[1]
        log_priors += _log_standard_normal(scores)
        return np.hstack([states.of_kernel, states.of_noise, scores]), log_priors + states.log_likelihood

    def value(self, point: Floats) -> float:
        """Return the joint log density of y and a point, with the GP integrated out."""
        of_kernel, of_noise, scores = np.split(point, np.cumsum([len(self.regression.prior), len(self.noise_prior)]))
        kernel = self.regression.prior.evaluate(of_kernel)
        noise = self.noise_prior.evaluate(of_noise)
        nu, scale = noise.theta
        with np.errstate(all="ignore"):
            variances = nu * scale**2 / special.gammaincinv(nu / 2, special.ndtr(scores)) / 2
            value = self.solver.factorise(kernel.theta).observing(self.y, variances).log_likelihood
        value += kernel.log_density + noise.log_density + float(_log_standard_normal(scores))
        return value if np.isfinite(value) else -np.inf


class _Chain:
    """It starts from the plan's sites, and keeps the GP factorised at its current hyperparameters."""

    def __init__(self, posterior: _Posterior, of_kernel: Floats, of_noise: Floats, rng: np.random.Generator) -> None:
        self._posterior = posterior
        self._rng = rng
        self._of_kernel = of_kernel
        self._of_noise = of_noise
        self._given = posterior.solver.factorise(posterior.regression.prior.theta(of_kernel))
        self._residuals = self._drawn_residuals()

    def run(self, draws: int, thinning: int, kernel: Ellipsoid, noise: Ellipsoid) -> _State:
        """Return so many draws, with these proposals for the two groups of hyperparameters."""
        with np.errstate(all="ignore"):
            states = [self._sweep(kernel, noise) for _ in range(draws * thinning)]
        return _State(*map(np.array, zip(*states[thinning - 1 :: thinning], strict=True)))

    def _sweep(self, kernel: Ellipsoid, noise: Ellipsoid) -> _State:
        self._move_noise(noise)
        parameters = self._posterior.noise_prior.theta(self._of_noise)
        variances = self._posterior.likelihood.draw_variances(self._residuals, parameters, self._rng)
        self._given = self._given.observing(self._posterior.y, variances)
        for _ in range(_METROPOLIS_STEPS if len(self._of_kernel) else 0):
            self._move_kernel(kernel, variances)
        self._residuals = self._drawn_residuals()
        return _State(self._of_kernel, self._of_noise, variances, self._residuals, np.array(self._given.log_likelihood))

    def _accepts(self, log_ratio: float) -> bool:
        return -self._rng.exponential() < log_ratio

    def _move_noise(self, proposal: Ellipsoid) -> None:
        value = self._posterior.of_noise(self._of_noise, self._residuals)
        for _ in range(_METROPOLIS_STEPS if len(self._of_noise) else 0):
            point, log_factor = proposal.step(self._of_noise, self._rng)
            proposed = self._posterior.of_noise(point, self._residuals)
            if self._accepts(proposed - value + log_factor):
                self._of_noise = point
                value = proposed

    def _move_kernel(self, proposal: Ellipsoid, variances: Floats) -> None:
        prior = self._posterior.regression.prior
        point, log_factor = proposal.step(self._of_kernel, self._rng)
        at = prior.evaluate(point)
        if not np.isfinite(at.log_density):
            return
        given = self._posterior.solver.factorise(at.theta).observing(self._posterior.y, variances)
        value = self._given.log_likelihood + prior.evaluate(self._of_kernel).log_density
        if self._accepts(given.log_likelihood + at.log_density - value + log_factor):
            self._of_kernel = point
            self._given = given

    def _drawn_residuals(self) -> Floats:
        regression = self._posterior.regression
        shift = regression.mean_shift(self._given.theta, regression.observations.design)
        return self._posterior.y - shift - self._given.sample_at_rows(self._rng, 1)[0]


class ScaleMixture(Route):
    """Each attempt runs the chains for as long again as they have run so far, until they mix."""

    def __init__(self, task: Task) -> None:
        modes = task.plan.gps[0].modes[0], task.plan.likelihood_mode
        self._task = task
        self._solver: Solver | None = None  # under which the chains run
        self._chains: list[_Chain] = []
        self._kernel, self._noise = (Ellipsoid(mode.z, mode.root) for mode in modes)
        self._blocks: list[_State] = []  # each of shape (chains, draws, ...)
        self._sweeps = 0  # for each draw that was asked for

    def suits(self, plans: Sequence[Prepared]) -> bool:
        # A subclass, or a wrapper for censoring or weights, is another distribution.
        return self._task.settings.sampler != "nuts" and type(self._task.specification.likelihood) is StudentT

    def attempt(self, plans: Sequence[Prepared]) -> Step:
        task = self._task
        began = time.perf_counter()
        posterior = _Posterior(task, plans[0])
        with one_thread(task.rows <= UNCOMPILED_ROWS or task.settings.cores == 1):
            if plans[0].plan.solver is not self._solver:
                self._start(posterior, plans[0])
            is_incomplete = self._extend()
            task.run.seconds += time.perf_counter() - began
            (states,) = self._blocks = [_joined(self._blocks)]
            points = np.concatenate([posterior.regression.ordered(states.of_kernel), states.of_noise], axis=-1)
            functions = posterior.observation.y - states.residuals.reshape(1, -1, task.rows)
            if not is_incomplete and task.fails_to_mix(points, functions):
                if self._sweeps < JOINT.most_sweeps:
                    return Repeat("The ESS was too low, so the chains ran for as long again.")
                if task.rows <= UNCOMPILED_ROWS:
                    return GiveWay("Gibbs sampling mixed badly, so NUTS took over.")
            chains = nuts.Chains(points, {"diverging": np.zeros(points.shape[:2], dtype=bool)}, is_incomplete)
            estimate = None if is_incomplete else self._evidence(posterior, states)
        return task.sample_of(chains, functions, sampler="gibbs", shortcuts=(_SENTENCE,), evidence=estimate)

    def _start(self, posterior: _Posterior, plan: Prepared) -> None:
        """Start new chains, and fit the proposals to their warm-up."""
        settings = self._task.settings
        rngs = np.random.default_rng(self._task.run.seed).spawn(settings.chains)
        self._solver = plan.plan.solver
        self._chains = [_Chain(posterior, plan.modes[0].z, self._task.plan.likelihood_mode.z, rng) for rng in rngs]
        self._blocks = []
        self._sweeps = 0
        length = -(-settings.tune // _WARMUP_ROUNDS)
        with stage("Warming up", settings.progress):
            for _ in range(_WARMUP_ROUNDS):
                self._refit_proposals(self._run(length, 1).at(slice(length // 2, None)))

    def _refit_proposals(self, states: _State) -> None:
        self._kernel = _refitted(self._kernel, states.of_kernel)
        self._noise = _refitted(self._noise, states.of_noise)

    def _run(self, draws: int, thinning: int) -> _State:
        by_chain = parallel_map(lambda chain: chain.run(draws, thinning, self._kernel, self._noise), self._chains)
        return _State(*map(np.array, zip(*by_chain, strict=True)))

    def _extend(self) -> bool:
        """Double the run, and thin it to the draws that were asked for. Return whether Ctrl-C cut it short."""
        settings = self._task.settings
        wanted = settings.draws
        if self._blocks:
            (states,) = self._blocks
            self._refit_proposals(states)
            self._blocks = [states.at(slice(1, None, 2))]
            wanted -= settings.draws // 2
        self._sweeps = max(2 * self._sweeps, 1)
        wait = Wait("sampling", settings.progress)
        with stage("Sampling", settings.progress, wanted) as report:
            try:
                for done in range(0, wanted, _BLOCK_DRAWS):
                    self._blocks.append(self._run(min(_BLOCK_DRAWS, wanted - done), self._sweeps))
                    report(done, f"{done / wanted:.0%}")
                    wait.update((done + _BLOCK_DRAWS) / wanted)
            except KeyboardInterrupt:
                if not self._blocks:
                    raise
                return True
        return False

    def _evidence(self, posterior: _Posterior, states: _State) -> Evidence | None:
        """Return the evidence, unless there are too many rows for it or Ctrl-C asks for the draws without it."""
        task = self._task
        count, length = states.log_likelihood.shape
        if not task.can_bridge(length, sum(map(len, task.specification.priors)) + task.rows):
            return None
        points, values = posterior.as_points(_State(*(np.concatenate(by_chain) for by_chain in states)))
        points = points.reshape(count, length, -1)
        with suppress(KeyboardInterrupt), stage("Estimating the evidence", task.settings.progress):
            return evidence.bridge(posterior.value, points, values.reshape(count, length), task.run.seed, task.rows)
        return None


def _log_standard_normal(scores: Floats) -> Floats:
    return normal_log_density(scores, np.zeros(1), np.ones(1)).sum(axis=-1)


def _joined(blocks: Sequence[_State]) -> _State:
    return _State(*(np.concatenate(values, axis=1) for values in zip(*blocks, strict=True)))


def _refitted(proposal: Ellipsoid, points: Floats) -> Ellipsoid:
    """Return the proposal that suits (chains, draws, size) points, if enough of them differ."""
    flat = points.reshape(points.shape[0] * points.shape[1], -1)
    if not flat.size or len(np.unique(flat, axis=0)) <= 4 * flat.shape[1]:
        return proposal
    return Ellipsoid(flat.mean(axis=0), covariance_root(np.atleast_2d(np.cov(flat, rowvar=False))))
