"""A whitened log density in the forms that nutpie takes: a Python function, or C callbacks.

Chains queue for the GIL around every call of a Python function. For a gradient of 60 µs that made two cores
half as fast as one, so cheap densities never enter Python.
"""

import timeit
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numba
import numpy as np

from gp_ppl import compat
from gp_ppl.arrays import Floats, Ints
from gp_ppl.inference.emulator.network import Emulator
from gp_ppl.model.regression import Density
from gp_ppl.native import callbacks
from gp_ppl.native.jit import compiled
from gp_ppl.planning.modes import Objective
from gp_ppl.priors.joint import PriorTable, chain_rule, constrain
from gp_ppl.solvers.base import Evaluation, Solver

_CHEAP = 3000.0  # µs a gradient
_MOSTLY_PYTHON = 1e-3  # seconds a gradient
_ACCEPTED = 0
_REJECTED = 4  # Any positive status is a divergence to nutpie.


class _State(NamedTuple):
    centre: Floats
    root: Floats
    power: float
    prior: PriorTable
    log_likelihood: int
    arrays: Any
    y: Floats
    drawn: Ints  # It counts the draws, roughly, since chains add to it without a lock.


@compiled
def _log_density(state: _State, size: int, u_at: int, gradient_at: int, value_at: int) -> int:
    """Compute `whitened(Density(...))`, reading and writing at the given addresses."""
    u = numba.carray(callbacks.doubles_at(u_at), size)
    gradient = numba.carray(callbacks.doubles_at(gradient_at), size)
    z = np.empty(size)
    for i in range(size):
        z[i] = state.centre[i]
        gradient[i] = 0.0
        for j in range(size):
            z[i] += state.root[i, j] * u[j]
    at = constrain(z, state.prior)
    total = at.log_density
    if np.isfinite(total):
        arguments = (state.arrays, at.theta, state.y, np.bool_(True))
        evaluation = callbacks.call(state.log_likelihood, arguments, Evaluation(total, z, z))
        total += evaluation.value
        for i in range(size):
            by_z = chain_rule(at, state.prior.slots, evaluation.by_theta, i)
            for j in range(size):
                gradient[j] += state.power * by_z * state.root[i, j]
    callbacks.doubles_at(value_at)[0] = state.power * total
    for slope in gradient:
        total += slope
    return _ACCEPTED if np.isfinite(total) else _REJECTED


@compiled
def _keep_draw(state: _State, size: int, kept_size: int, u_at: int, kept_at: int) -> int:
    state.drawn[0] += 1
    for i in range(size):
        callbacks.doubles_at(kept_at)[i] = callbacks.doubles_at(u_at)[i]
    return _ACCEPTED


@compiled
def _bind(state: _State) -> tuple[int, int, Any]:
    room = np.empty(callbacks.size_of(state), np.uint8)
    return callbacks.callback(_log_density, state, room), callbacks.callback(_keep_draw, state, room), room


class Callbacks(NamedTuple):
    log_density: int
    keep_draw: int
    room: Any
    state: _State  # `room` points into its arrays


def as_callbacks(density: Objective, centre: Floats, root: Floats, power: float = 1.0) -> Callbacks | None:
    """Return the density as C functions, or None unless all of it is compiled and cheap enough to gain."""
    if not isinstance(density, Density) or density.prior.table is None:
        return None
    solver = cast("Solver | Emulator", density.solver.compiled())
    if solver.cost > _CHEAP or not solver.is_compiled:
        return None
    theta = density.prior.evaluate(centre)[0]
    y = solver.read_y()
    log_likelihood = callbacks.address_of(
        type(solver).log_likelihood, (solver.arrays, theta, y, True), Evaluation(0.0, theta, theta)
    )
    whitening = np.array(centre), np.array(root, order="C")
    state = _State(*whitening, power, density.prior.table, log_likelihood, solver.arrays, y, np.zeros(1, np.int64))
    log_density, keep_draw, room = _bind(state)
    return Callbacks(log_density, keep_draw, room, state)


def whitened(density: Objective, centre: Floats, root: Floats, power: float) -> Objective:
    """Return the density as a function of u, at centre + root @ u. Coordinates past `root` are only shifted."""
    lead = len(root)
    root = np.ascontiguousarray(root)

    def log_density(u: Floats) -> tuple[float, Floats]:
        point = centre + u
        point[:lead] = centre[:lead] + root.dot(u[:lead])
        value, gradient = density(point)
        gradient[:lead] = gradient[:lead].dot(root)
        return power * value, power * gradient

    return log_density


class NutpieModel(NamedTuple):
    """A model whose one variable is "u"."""

    model: Any
    is_parallel: bool  # whether its chains gain by running side by side
    drawn: Ints  # Its one element counts the draws so far, those of the warm-up too.


def nutpie_model(
    density: Objective,
    centre: Floats,
    root: Floats,
    power: float,
    start: Callable[[int], Floats],
    failures: list[BaseException],
) -> NutpieModel:
    """Return the density in the quickest form that it can take. `failures` receives whatever it raises."""
    size = len(centre)
    if compat.nutpie_takes_callbacks() and (native := as_callbacks(density, centre, root, power)):
        model = compat.callback_model(size, native.log_density, native.keep_draw, native.room, start, native.state)
        return NutpieModel(model, True, native.state.drawn)
    plain = whitened(density, centre, root, power)

    def log_density(u: Floats) -> tuple[float, Floats]:
        try:
            if not failures:
                return plain(u)
        except Exception as error:  # which would make nutpie panic
            failures.append(error)
        return -0.5 * float(u @ u), -u  # so that the run ends quickly

    drawn = np.zeros(1, np.int64)

    def keep_draw(u: Floats) -> dict[str, Floats]:
        drawn[0] += 1
        return {"u": u}

    model = compat.nutpie.compiled_pyfunc.from_pyfunc(
        size,
        lambda: log_density,
        lambda *_: keep_draw,
        [np.dtype(float)],
        [(size,)],
        ["u"],
        make_initial_point_fn=start,
    )
    # The clock may decide this, as the draws do not depend on it.
    slow = min(timeit.repeat(lambda: density(centre), number=1, repeat=3)) > _MOSTLY_PYTHON
    return NutpieModel(model, slow or getattr(density, "frees_the_gil", False), drawn)
