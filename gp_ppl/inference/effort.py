"""How long sampling will take, each way. Choices follow from estimated costs, never from the clock."""

import time
import timeit
from collections.abc import Sequence

from gp_ppl.arrays import Floats
from gp_ppl.inference import nuts
from gp_ppl.model.regression import Density, Regression
from gp_ppl.native.threads import available_cores
from gp_ppl.planning.methods.base import Method
from gp_ppl.planning.modes import Objective, rough_cloud
from gp_ppl.planning.starts import start_at
from gp_ppl.policy import SAMPLING
from gp_ppl.progress import announce

_PYTHON_COST = 300.0  # µs that a gradient takes for entering Python, and for chains that queue there
_COMPILING = 10.0  # seconds that compiling a solver is taken to cost, spread over the fits that follow
_LEAST_MEASURED_SECONDS = 3.0  # of a run, from which its pace is trusted
_LATENT_DIMENSIONS = 8
_QUICKLY_PLANNED_ROWS = 800
_PLANNING_GRADIENTS = 300
_TABLE_COLUMNS = 3
_ADDITIVE_SECONDS = 30.0  # on one core, beyond which an additive model is several times quicker
_GRADIENTS_PER_HYPERPARAMETER = 60  # that an emulator needs, with values counted as a third


def nuts_seconds(cost: float, size: int, settings: nuts.Settings) -> float:
    """On one core, for gradients of `cost` µs. A trajectory takes about one step for each dimension, and six more."""
    return 1e-6 * cost * (size + 6) * (settings.draws + settings.tune) * settings.chains


def emulator_seconds(cost: float, size: int, settings: nuts.Settings) -> float:
    """On one core. Beyond a few dimensions every draw usually needs its exact value."""
    corrected = settings.draws * settings.chains / 3 if size > 6 else 0
    return 1 + 0.04 * size**2 + 1e-6 * cost * (_GRADIENTS_PER_HYPERPARAMETER * size + corrected)


def worth_emulating(density: Density, settings: nuts.Settings) -> bool:
    if settings.sampler == "nuts":
        return False
    solver, size = density.solver, len(density.prior)
    if solver.compiled().is_compiled:
        plain = nuts_seconds(solver.compiled().cost, size, settings) + (0 if solver.is_compiled else _COMPILING)
    else:
        plain = nuts_seconds(solver.cost + _PYTHON_COST, size, settings)
    return plain > 2 * emulator_seconds(solver.cost, size, settings)


def is_quick(density: Density, settings: nuts.Settings) -> bool:
    """Whether plain NUTS would be no long wait."""
    return nuts_seconds(density.solver.compiled().cost, len(density.prior), settings) < SAMPLING.long_wait_seconds


def announce_outlook(regression: Regression, methods: Sequence[Method], passes: int, settings: nuts.Settings) -> None:
    """A first estimate, before the planning that would take part of the time itself.

    One value of the log posterior takes so many `passes` of the solver.
    """
    if not settings.progress or regression.rows < _QUICKLY_PLANNED_ROWS or not len(regression.prior):
        return
    cloud = rough_cloud(regression, [start_at(regression, regression.prior.typical)])
    # Before the mode is known a basis looks smaller than it will be, unless there is only one input.
    sure = [method for method in methods if method.is_exact or method.is_general or len(regression.x) == 1]
    cost = min(method.estimate(regression, cloud) for method in sure or methods)
    cost, size = cost * passes, len(regression.prior)
    sampling = (nuts_seconds if settings.sampler == "nuts" else emulator_seconds)(cost, size, settings)
    seconds = 1e-6 * cost * _PLANNING_GRADIENTS + sampling
    announce_seconds(seconds, settings)
    is_table = regression.fixed_effects is None and len(regression.inputs.given) >= _TABLE_COLUMNS
    if is_table and not regression.inputs.outputs and seconds > _ADDITIVE_SECONDS:
        announce('One surface over all columns is slow here. kernel="additive", or a formula, takes seconds.', True)


def announce_wait(density: Density, settings: nuts.Settings, emulates: bool) -> None:
    """Time one gradient, and say so if sampling will take over a minute."""
    estimate, size = emulator_seconds if emulates else nuts_seconds, len(density.prior)
    if settings.progress and estimate(density.solver.cost, size, settings) > SAMPLING.long_wait_seconds / 2:
        began = time.perf_counter()
        density(density.prior.unconstrain(density.prior.typical))
        announce_seconds(estimate(1e6 * (time.perf_counter() - began), size, settings), settings)


def announce_wait_for(density: Objective, point: Floats, settings: nuts.Settings) -> None:
    """The same for NUTS on a latent GP, whose whitened values take about as many steps as a few hyperparameters."""
    if settings.progress:
        seconds = min(timeit.repeat(lambda: density(point), number=1, repeat=2))
        announce_seconds(nuts_seconds(1e6 * seconds, _LATENT_DIMENSIONS, settings), settings)


def announce_seconds(on_one_core: float, settings: nuts.Settings) -> None:
    seconds = on_one_core / (settings.cores or available_cores())
    quicker = 'sampler="auto"' if settings.sampler == "nuts" else "Model.optimize() for a point estimate"
    if seconds > SAMPLING.long_wait_seconds:
        announce(
            f"This will take {_in_words(seconds)}. Quicker: {quicker}, fewer rows or inputs, or more cores.",
            settings.progress,
        )


class Wait:
    """Says how long a run of `total` equal steps will take, from the pace so far, and again if that was far off."""

    def __init__(self, total: int, show: bool) -> None:
        self._total = total
        self._show = show
        self._began = time.perf_counter()
        self._announced = 0.0

    def update(self, done: int) -> None:
        elapsed = time.perf_counter() - self._began
        expected = elapsed * self._total / done
        if elapsed > _LEAST_MEASURED_SECONDS and expected > max(SAMPLING.long_wait_seconds, 2 * self._announced):
            self._announced = expected
            announce(f"At this pace, sampling will take {_in_words(expected - elapsed)} more.", self._show)


def _in_words(seconds: float) -> str:
    return f"about {seconds / 60:.0f} minutes" if seconds > 90 else "about a minute"
