"""Training SVGP: natural gradients for the inducing values, Adam for everything else."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from gp_ppl.arrays import Floats, Ints, chunks, random_rows
from gp_ppl.errors import InputError
from gp_ppl.inference import nuts
from gp_ppl.inference.base import Inference, PyMCPlanner, Seed
from gp_ppl.inference.conjugate import ConjugateInference
from gp_ppl.inference.variational import VariationalGP, lower_bound
from gp_ppl.model.regression import Regression
from gp_ppl.model.specification import Specification
from gp_ppl.planning import sites
from gp_ppl.planning.latent import prepare_latent
from gp_ppl.planning.methods import placement
from gp_ppl.planning.methods.base import Plan
from gp_ppl.planning.methods.exact import Exact
from gp_ppl.planning.methods.sparse import SVGP
from gp_ppl.planning.prepare import Prepared
from gp_ppl.planning.starts import pilot_modes, pilot_rows, start_at, step_sizes
from gp_ppl.planning.validation_points import ValidationPoints
from gp_ppl.posterior.draws import Draws, Run
from gp_ppl.priors.hyperparameter import Setting
from gp_ppl.priors.joint import chain_rule
from gp_ppl.progress import stage
from gp_ppl.solvers.base import Moments

_WINDOW = 100  # steps between looks at the bound
_HALVINGS = 4  # of the step size, each when the bound has stopped rising; then training ends
_LEARNING_RATE = 0.02
_NATURAL_RATE = 0.3
_MONITORED_ROWS = 4096
_LEAST_GAIN = 5e-4  # nats a row in one window
_WARM_START_ROWS = 4096
_FINAL_SWEEPS = 4


class _Adam:
    def __init__(self, size: int) -> None:
        self.first = np.zeros(size)
        self.second = np.zeros(size)
        self.steps = 0

    def direction(self, gradient: Floats) -> Floats:
        self.steps += 1
        self.first += 0.1 * (gradient - self.first)
        self.second += 0.01 * (gradient**2 - self.second)
        return self.first / (1 - 0.9**self.steps) / (np.sqrt(self.second / (1 - 0.99**self.steps)) + 1e-8)


class _Trainer:
    """Optimises the bound on minibatches, under any likelihood (Hensman, Matthews and Ghahramani 2015)."""

    def __init__(self, specification: Specification, method: SVGP, flat: bool, seed: int) -> None:
        self.specification = specification
        self.method = method
        self.rng = np.random.default_rng(seed)
        self.priors = [prior.as_penalty(flat) for prior in specification.priors]
        self.z, self.gps = self._start()
        thetas = self.thetas()
        # Adam takes steps of about equal size, so each quantity is measured in its own natural unit.
        self.units = [step_sizes(gp.regression, theta) for gp, theta in zip(self.gps, thetas, strict=False)]
        self.units.append(np.ones(len(self.z[-1])))
        self.point_units = [
            0.2 * placement.input_scales(gp.regression, theta) for gp, theta in zip(self.gps, thetas, strict=False)
        ]
        self.optimisers = [_Adam(len(z)) for z in self.z]
        self.point_optimisers = [_Adam(gp.x.size) for gp in self.gps]
        for g, gp in enumerate(self.gps):
            rows = self._minibatch()
            observations = gp.regression.observations
            site = Moments(
                observations.y[rows] + gp.known_mean[rows],
                observations.known_variance[rows] + thetas[g][-1] ** 2 + 1e-300,
            )
            gp.natural_step(gp.batch(thetas[g], rows), rows, site, len(observations) / len(rows), 1.0)

    def thetas(self) -> list[Floats]:
        return [prior.thetas(z[None])[0] for prior, z in zip(self.priors, self.z, strict=True)]

    def _minibatch(self) -> Ints:
        count = len(self.specification.data)
        size = self.method.batch_size
        return np.arange(count) if count <= size else self.rng.integers(count, size=size)

    def step(self, pace: float, learns: bool) -> None:
        specification = self.specification
        rows = self._minibatch()
        scale = len(specification.data) / len(rows)
        priors = [prior.evaluate(z) for prior, z in zip(self.priors, self.z, strict=True)]
        thetas = [prior[0] for prior in priors]
        batches = [gp.batch(theta, rows) for gp, theta in zip(self.gps, thetas, strict=False)]
        latents = [gp.marginals(batch, rows) for gp, batch in zip(self.gps, batches, strict=True)]
        expected = sites.expect(specification, rows, latents, specification.likelihood_parameters(thetas))
        if not np.isfinite(expected.value).all():
            raise InputError("SVGP diverged. Raise batch_size, or give firmer priors or a larger noise.")
        by_log = [np.zeros(len(theta)) for theta in thetas]
        specification.likelihood_parameters(by_log)[:] = scale * expected.by_parameters
        rate = 0.5 if scale == 1 else _NATURAL_RATE * pace
        for g, site in enumerate(sites.sites_from(specification, expected, latents)):
            gp = self.gps[g]
            if learns:
                gradient, by_x = gp.gradients(batches[g], scale * expected.by_mean[g], scale * expected.by_variance[g])
                by_log[g] += gradient
                if self.method.moves_points(gp.regression):
                    direction = self.point_optimisers[g].direction((by_x * self.point_units[g]).ravel())
                    gp.x = gp.x + _LEARNING_RATE * pace * self.point_units[g] * direction.reshape(gp.x.shape)
            gp.natural_step(batches[g], rows, site, scale, rate)
        for g, at in enumerate(priors if learns else []):
            by_z = chain_rule(at, self.priors[g].slots, by_log[g], slice(None)) * self.units[g]
            self.z[g] = self.z[g] + _LEARNING_RATE * pace * self.units[g] * self.optimisers[g].direction(by_z)

    def run(self, progress: bool) -> tuple[int, bool]:
        """Train, and return the number of steps and whether the stopping rule was met."""
        count = len(self.specification.data)
        monitored = random_rows(count, _MONITORED_ROWS)
        halvings = 0
        best = -np.inf
        with stage("Training SVGP", progress, _HALVINGS + 1) as report:
            for step in range(self.method.max_steps):
                self.step(0.5**halvings, learns=step >= 20)
                if (step + 1) % _WINDOW:
                    continue
                value = lower_bound(self.specification, self.gps, self.thetas(), monitored) / count
                halvings += value < best + _LEAST_GAIN
                best = max(best, value)
                report(halvings, f"step {step + 1}, bound {value:.4f} a row")
                if halvings > _HALVINGS:
                    return step + 1, True
        return self.method.max_steps, False

    def _start(self) -> tuple[list[Floats], list[VariationalGP]]:
        """Return unconstrained hyperparameters for each group, and the GPs, from a fit to some of the rows."""
        specification = self.specification
        pilot = specification.on(specification.data.subset(pilot_rows(specification.data.x)))
        typical = prepare_latent(pilot, [[Exact()]] * len(pilot.regressions), False).typical(pilot)
        starts = [prior.unconstrain(theta) for prior, theta in zip(specification.priors, typical, strict=True)]
        pairs = zip(sites.first_sites(specification)[0], starts, strict=False)
        return starts, [VariationalGP(regression, self._first_points(regression, z)) for regression, z in pairs]

    def _first_points(self, regression: Regression, z: Floats) -> Floats:
        at_start = _only_at(regression, regression.prior.thetas(z[None])[0])
        return self.method.sketch(regression, at_start, np.inf).solver.saved()["inducing"]

    def final_regressions(self) -> list[Regression]:
        """Return each GP on its sites, after natural-gradient steps on all the rows."""
        specification = self.specification
        thetas = self.thetas()
        parts = [np.arange(chunk.start, chunk.stop) for chunk in chunks(len(specification.data), _MONITORED_ROWS)]
        latents = [
            Moments(*np.hstack([gp.marginals(gp.batch(theta, rows), rows) for rows in parts]))
            for gp, theta in zip(self.gps, thetas, strict=False)
        ]
        regressions = sites.improved_sites(specification, [gp.regression for gp in self.gps], latents, thetas[-1], 1.0)
        for _ in range(_FINAL_SWEEPS - 1):
            latents = [
                sites.marginals_at_rows(regression, placement.vfe_solver(regression, gp.x), theta)
                for regression, gp, theta in zip(regressions, self.gps, thetas, strict=False)
            ]
            regressions = sites.improved_sites(specification, regressions, latents, thetas[-1], sites.DAMPING)
        return regressions


class _ConjugateTrainer(_Trainer):
    """Under normal noise the bound collapses (Titsias 2009), which gives a better start and needs no sites."""

    def _start(self) -> tuple[list[Floats], list[VariationalGP]]:
        regression = self.specification.regression()
        z = pilot_modes(regression)[0].z
        x = self._first_points(regression, z)
        if self.method.moves_points(regression):
            part = regression.observations.subset(random_rows(len(regression.observations), _WARM_START_ROWS))
            mode = start_at(regression, regression.prior.thetas(z[None])[0])
            x, z = placement.optimised(replace(regression, observations=part), replace(mode, root=0.1 * mode.root), x)
        return [z, np.empty(0)], [VariationalGP(regression, x)]

    def final_regressions(self) -> list[Regression]:
        return [gp.regression for gp in self.gps]


def _only_at(regression: Regression, theta: Floats) -> ValidationPoints:
    return ValidationPoints.of(theta[None], start_at(regression, theta))


def _train(trainer: _Trainer, reason: str, run: Run, progress: bool) -> Draws:
    try:
        steps, converged = trainer.run(progress)
        run.settings |= {"steps": steps}
        if not converged:
            run.problems.append(f"SVGP was still improving after {steps:,} steps. Raise max_steps in gp.SVGP.")
    except KeyboardInterrupt:
        run.incomplete = True
    thetas = trainer.thetas()
    explained = f"{reason} Its hyperparameters and inducing points are point estimates."
    solvers = []
    approximations = []
    with stage("Conditioning on all rows", progress):
        for regression, gp, theta in zip(trainer.final_regressions(), trainer.gps, thetas, strict=False):
            plan = Plan(trainer.method, placement.vfe_solver(regression, gp.x))
            validation_points = _only_at(regression, theta)
            prepared = Prepared(regression, plan, [validation_points.mode], validation_points, explained)
            approximations.append(prepared.measured(validation_points).approximation())
            solvers.append(plan.solver)
    return Draws(trainer.specification, solvers, approximations, [theta[None, None] for theta in thetas], run)


class StochasticInference(Inference):
    """SVGP: point estimates of the hyperparameters, from minibatches."""

    _trainer = _Trainer

    def sample(self, settings: nuts.Settings, seed: Seed) -> Draws:
        return self.optimise("map", None, seed, settings.progress)

    def _optimise(self, restarts: int | None, run: Run, progress: bool) -> Draws:
        method = self.method if isinstance(self.method, SVGP) else SVGP()
        reason = "No other method suits this size and likelihood." if self.automatic else "It was asked for."
        with stage("Starting SVGP", progress):
            trainer = self._trainer(self.specification, method, run.kind == "likelihood", run.seed)
        return _train(trainer, reason, run, progress)

    def pymc_planner(self) -> PyMCPlanner:
        raise InputError('SVGP trains on minibatches, so it has no PyMC model. Use method="vfe" or "hsgp".')


class ConjugateStochasticInference(StochasticInference):
    """SVGP under normal noise, whose bound has a closed form."""

    _trainer = _ConjugateTrainer

    def _log_marginal_likelihood(self, values: Mapping[str, Setting], fitted: Draws | None) -> float:
        bound = ConjugateInference(self.specification, self.method, self.candidates)
        return bound._log_marginal_likelihood(values, fitted)  # noqa: SLF001
