"""How long sampling will take, each way. Choices follow from estimated costs, never from the clock."""

from collections.abc import Sequence

from gp_ppl.inference import nuts
from gp_ppl.model.regression import Density, Regression
from gp_ppl.planning.methods.base import Method
from gp_ppl.planning.starts import start_at
from gp_ppl.planning.validation_points import guessed_points
from gp_ppl.policy import EMULATOR, SAMPLING
from gp_ppl.progress import announce

_PYTHON_COST = 300.0  # µs that a gradient takes for entering Python, and for chains that queue there
_COMPILING = 10.0  # seconds that compiling a solver is taken to cost, spread over the fits that follow
_QUICKLY_PLANNED_ROWS = 800
_PLANNING_GRADIENTS = 300
_TABLE_COLUMNS = 3
_ADDITIVE_SECONDS = 30.0  # on one core, beyond which an additive model is several times quicker


def nuts_gradients(size: int, settings: nuts.Settings) -> int:
    """Return how many plain NUTS takes. A trajectory takes about one step for each dimension, and six more."""
    return (size + 6) * (settings.draws + settings.tune) * settings.chains


def nuts_seconds(cost: float, size: int, settings: nuts.Settings) -> float:
    """Return its time on one core, for gradients of `cost` µs."""
    return 1e-6 * cost * nuts_gradients(size, settings)


def emulator_seconds(cost: float, size: int, settings: nuts.Settings) -> float:
    """Return the emulator's time on one core. Beyond a few dimensions every draw usually needs its exact value."""
    corrected = settings.draws * settings.chains / 3 if size > 6 else 0
    return 1 + 0.04 * size**2 + 1e-6 * cost * (EMULATOR.usual_gradients_each * size + corrected)


def worth_emulating(density: Density, settings: nuts.Settings) -> bool:
    if settings.sampler != "auto":
        return settings.sampler == "emulator"
    solver = density.solver
    size = len(density.prior)
    if solver.compiled().is_compiled:
        plain = nuts_seconds(solver.compiled().cost, size, settings) + (0 if solver.is_compiled else _COMPILING)
    else:
        plain = nuts_seconds(solver.cost + _PYTHON_COST, size, settings)
    return plain > 2 * emulator_seconds(solver.cost, size, settings)


def is_quick(density: Density, settings: nuts.Settings) -> bool:
    """Return whether plain NUTS would be no long wait."""
    return nuts_seconds(density.solver.compiled().cost, len(density.prior), settings) < SAMPLING.long_wait_seconds


def suggest_additive(regression: Regression, methods: Sequence[Method], solves: int, settings: nuts.Settings) -> None:
    """Say before any planning that a table would be far quicker as an additive model, if that is so.

    One value of the log posterior takes so many `solves`.
    """
    is_table = regression.fixed_effects is None and len(regression.inputs.given) >= _TABLE_COLUMNS
    is_large = regression.rows >= _QUICKLY_PLANNED_ROWS and len(regression.prior)
    if not (settings.progress and is_table and is_large) or regression.inputs.outputs:
        return
    validation_points = guessed_points(regression, [start_at(regression, regression.prior.typical)])
    # Before the mode is known, a basis looks smaller than it will be.
    sure = [method for method in methods if method.is_exact or method.is_general]
    cost = solves * min(method.estimate(regression, validation_points) for method in sure or methods)
    seconds = 1e-6 * cost * _PLANNING_GRADIENTS + emulator_seconds(cost, len(regression.prior), settings)
    if seconds > _ADDITIVE_SECONDS:
        announce('One surface over all columns is slow here. kernel="additive", or a formula, takes seconds.', True)
