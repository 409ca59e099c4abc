"""Importance sampling from sites that stay as they are at the mode.

Given its sites, each GP is a regression with known error bars. It is integrated out, NUTS samples its hyperparameters,
and its values follow exactly. The ratio of the likelihood to the sites then weights each joint draw. That is efficient
where the rows far outnumber the GPs' effective parameters, which is where NUTS on the GPs themselves is slowest.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from gp_ppl.arrays import Floats
from gp_ppl.inference import nuts
from gp_ppl.inference.driver import GiveWay, Problem, Route, Sample, Step, drive
from gp_ppl.inference.emulator.route import Emulated
from gp_ppl.inference.joint.base import Task, square_root_of
from gp_ppl.inference.joint.proposals import Ellipsoid
from gp_ppl.inference.marginal import Marginal, NothingFree, PlainNuts
from gp_ppl.inference.tuning import mixes_badly
from gp_ppl.likelihoods.normal import normal_log_density
from gp_ppl.model.latent import Transported
from gp_ppl.planning.prepare import Prepared
from gp_ppl.policy import JOINT, TOLERANCES
from gp_ppl.posterior import evidence
from gp_ppl.posterior.draws import Evidence, Run, joint_evidence
from gp_ppl.posterior.importance_weights import Weights
from gp_ppl.progress import tracked
from gp_ppl.solvers.dense import UNCOMPILED_ROWS

_TRIAL_DRAWS = 100  # These give the sd of the log weights to 7%.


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


def _sampler(gp: Prepared) -> Callable[[Floats, np.random.Generator], Floats]:
    """Return what draws the GP at the rows given θ and the sites. A square root does so without summing the rows."""
    solver = gp.plan.solver
    if not gp.plan.method.takes_latent:
        return lambda theta, rng: solver.factorise(theta).sample_at_rows(rng)
    root = square_root_of(gp)
    return lambda theta, rng: (
        Transported(root, np.arange(root.size), theta, rng.standard_normal(root.size), np.zeros(1)).f
    )


class _Proposal:
    """Completes the GPs' hyperparameters to joint draws, and weighs those."""

    def __init__(self, task: Task, plans: Sequence[Prepared]) -> None:
        self._task = task
        self._sites = [gp.plan.solver.observations for gp in plans]
        self._samplers = list(map(_sampler, plans))

    def completed(self, thetas: Sequence[Floats]) -> tuple[Floats, Floats, Floats]:
        """Return the GPs' values, the likelihood's coordinates and the log weights, given each GP's (draws, slots)."""
        task = self._task
        count = len(thetas[0])
        functions = np.empty((len(thetas), count, task.rows))
        points = np.empty((count, len(task.plan.own.z)))

        def weigh(draw: int) -> float:
            rng = np.random.default_rng([task.run.seed, draw])
            of_sites = 0.0
            for gp, (regression, sites) in enumerate(zip(task.specification.regressions, self._sites, strict=True)):
                values = self._samplers[gp](thetas[gp][draw], rng)
                functions[gp, draw] = values + regression.mean_at_rows
                of_sites += normal_log_density(sites.y, values, sites.known_variance).sum()
            with np.errstate(all="ignore"):
                points[draw], of_data = self._with_likelihood(functions[:, draw], rng)
            return of_data - of_sites

        logs = np.array(tracked("Weighting the draws", weigh, range(count), task.settings.progress))
        return functions, points, np.nan_to_num(logs, nan=-1e100, neginf=-1e100)

    def _with_likelihood(self, f: Floats, rng: np.random.Generator) -> tuple[Floats, float]:
        """Draw the likelihood's coordinates. Return them, and their log posterior less their proposal's density."""
        observation = self._task.specification.observation
        likelihood = observation.likelihood
        prior = self._task.specification.likelihood_prior
        mode = self._task.plan.own

        def only_slopes(parameters: Floats) -> tuple[float, Floats]:
            scores = likelihood.scores(observation.y, f, parameters, observation.per_row)
            return 0.0, np.array([each.sum() for each in scores.by_parameters])

        # One Newton step lets the proposal follow these values of the GPs.
        gradient = prior.posterior(mode.z, only_slopes)[1] if len(prior) else mode.z
        proposal = Ellipsoid(mode.z + mode.root @ (gradient @ mode.root), mode.root)
        point = proposal.draw(rng)
        at = prior.evaluate(point)
        log_likelihood = likelihood.log_density(observation.y, f, at.theta, observation.per_row).sum()
        return point, float(log_likelihood + at.log_density - proposal.log_density(point))


class FixedSites(Route):
    """It gives way unless the weights are efficient."""

    def __init__(self, task: Task) -> None:
        self._task = task

    def suits(self, plans: Sequence[Prepared]) -> bool:
        task = self._task
        # The sites do not follow a mean with parameters.
        has_known_means = all(plan.regression.mean_term is None for plan in plans)
        return task.settings.sampler != "nuts" and task.rows > UNCOMPILED_ROWS and has_known_means

    def attempt(self, plans: Sequence[Prepared]) -> Step:
        task = self._task
        at_modes = [np.tile(theta, (_TRIAL_DRAWS, 1)) for theta in task.plan.typical(task.specification)[:-1]]
        error = _Proposal(task, plans).completed(at_modes)[2].std()
        if not error <= JOINT.largest_weighted_nats:
            return GiveWay(f"Fixed sites are too far from the likelihood for weights (error sd {error:.2g} nats).")

        # What NUTS finds wrong goes on the record only if these draws are kept.
        run = replace(task.run, problems=[], settings=dict(task.run.settings), seconds=0.0)
        samples = [self._given_sites(plan, run, run.seed + gp) for gp, plan in enumerate(plans)]
        task.run.seconds += run.seconds
        proposal = _Proposal(task, [sample.plans[0] for sample in samples])
        functions, of_likelihood, log_weights = proposal.completed([sample.thetas[0] for sample in samples])
        weights = Weights(log_weights)
        shape = samples[0].chains.points.shape[:2]
        points = np.hstack([*(sample.chains.flat for sample in samples), of_likelihood])
        statistics = nuts.joint_statistics([sample.chains.statistics for sample in samples])
        proposed = nuts.Chains(points.reshape(*shape, points.shape[1]), statistics, False)
        kept = proposed.kept_by(log_weights, shape[1], np.random.default_rng(run.seed))
        chains = proposed.taken(kept)

        is_sound = weights.efficiency >= JOINT.least_efficiency and weights.pareto_k <= TOLERANCES.pareto_k
        if not is_sound or (task.settings.should_mix and points.size and mixes_badly(chains.points)):
            return GiveWay(f"Weights for fixed sites kept only {weights.efficiency:.0%} of the draws, or had a tail.")
        for values in functions:
            values[:] = values[(kept + shape[1] * np.arange(shape[0])[:, None]).ravel()]
        task.run.settings |= run.settings
        sentence = (
            "Normal sites stood for the likelihood while NUTS ran, with each GP integrated out. "
            f"The exact likelihood then weighted the draws, with efficiency {weights.efficiency:.0%}."
        )
        return task.sample_of(
            chains,
            functions,
            sampler="weighted",
            shortcuts=(sentence,),
            evidence=self._evidence(samples, weights),
            problems=tuple(run.problems),
            plans=[sample.plans[0] for sample in samples],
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
