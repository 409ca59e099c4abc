"""NUTS on the hyperparameters and the GPs together, which suits any likelihood."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

from gp_ppl.arrays import Floats
from gp_ppl.inference import nuts
from gp_ppl.inference.driver import Route, Sample, Step
from gp_ppl.inference.joint.base import Task, square_root_of
from gp_ppl.inference.tuning import TunedNuts
from gp_ppl.model.heteroscedastic import NoiseDensity
from gp_ppl.model.latent import LatentDensity, follows_noise, informed_weights
from gp_ppl.native.threads import one_thread, parallel_map
from gp_ppl.planning.methods.exact import Exact
from gp_ppl.planning.prepare import Prepared
from gp_ppl.posterior import evidence
from gp_ppl.progress import stage
from gp_ppl.solvers.dense import UNCOMPILED_ROWS

_LONG_TAIL = 10.0  # times the lengthscales around the mode


class JointNuts(Route):
    """It never gives way, but needs a square root of each GP's covariance."""

    def __init__(self, task: Task) -> None:
        modes = [*(gp.modes[0] for gp in task.plan.gps), task.plan.likelihood_mode]
        centre = np.concatenate([mode.z for mode in modes])
        root = block_diag(*(mode.root for mode in modes))
        self._task = task
        self._nuts = TunedNuts(task.settings, task.run, task.run.seed, centre, root, latent=True)

    def suits(self, plans: Sequence[Prepared]) -> bool:
        return all(gp.plan.method.takes_latent for gp in plans)

    def attempt(self, plans: Sequence[Prepared]) -> Step:
        task = self._task
        density = self._density(plans)
        chains = self._chains(density, plans[0])
        with stage("Collecting the draws", task.settings.progress), one_thread(task.rows <= UNCOMPILED_ROWS):
            functions = _functions(density, chains.flat, task.rows)
            estimate = None
            if task.can_bridge(*chains.points.shape[1:]):
                # The evidence needs the sampler's own coordinates, which the fit does not keep.
                weights = sum(root.size for root in density.roots)
                estimate = evidence.bridge(
                    density.value, chains.points, chains.statistics["lp"], task.run.seed, weights
                )
        return task.sample_of(chains, functions, evidence=estimate)

    def learn(self, sample: Sample) -> str | None:
        return self._nuts.learn(sample.chains)

    def _density(self, plans: Sequence[Prepared]) -> LatentDensity:
        """Return the joint density, in the coordinates that these plans give it."""
        specification = self._task.specification
        roots = list(map(square_root_of, plans))
        informed = [informed_weights(root, _with_long_tail(gp)) for root, gp in zip(roots, plans, strict=True)]
        if follows_noise(specification, roots[0]):
            informed[0] = np.arange(roots[0].size)
        return LatentDensity(specification, roots, informed)

    def _chains(self, density: LatentDensity, first: Prepared) -> nuts.Chains:
        # Given the noise, the first GP can be integrated out. A basis would have to sum its rows again for every
        # noise, which costs more than sampling its weights does.
        if not (density.specification.likelihood.noise_is_latent and isinstance(first.plan.method, Exact)):
            return self._nuts.sample(density, sum(root.size for root in density.roots))
        collapsed = NoiseDensity(density, first.plan.solver)
        chains = self._nuts.sample(collapsed, sum(root.size for root in density.roots[1:]))
        points, log_density = collapsed.completed(chains.points, np.random.default_rng(self._nuts.seed))
        statistics = chains.statistics | {"lp": chains.statistics["lp"] + log_density}
        return nuts.Chains(points, statistics, chains.incomplete)


def _with_long_tail(gp: Prepared) -> Floats:
    """Return the validation points and copies at longer lengthscales, where a basis's constant soon gains weight."""
    longer = gp.validation_points.thetas.copy()
    longer[:, gp.regression.covariance.hyperparameters.slots_of("lengthscale")] *= _LONG_TAIL
    return np.vstack([gp.validation_points.thetas, longer])


def _functions(density: LatentDensity, points: Floats, rows: int) -> Floats:
    """Return the (GPs, draws, rows) values at the points."""
    functions = np.empty((len(density.roots), len(points), rows))

    def fill(draw: int) -> None:
        functions[:, draw] = density.functions(points[draw])

    parallel_map(fill, range(len(points)))
    return functions
