"""Solver functions as PyTensor Ops, with analytic first derivatives.

Under the Numba backend (nutpie) an Op calls the cached compiled function directly, without the GIL, if there is one.
Otherwise it runs in Python.
"""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from importlib import import_module
from typing import TypeAlias

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_undefined
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import register_funcify_and_cache_key
from pytensor.tensor import TensorVariable

from gp_ppl import compat
from gp_ppl.arrays import Floats, Mask, Values
from gp_ppl.native.jit import Compiled
from gp_ppl.native.threads import single_blas_thread
from gp_ppl.pymc_bridge.cache_keys import closure_key
from gp_ppl.solvers.base import Colouring, Solver
from gp_ppl.solvers.dense_root import jittered_gram, jittered_gram_pullback
from gp_ppl.solvers.observations import Observations

Shapes: TypeAlias = Sequence[tuple[int, ...]]
Tensors: TypeAlias = Sequence[TensorVariable]
_SMALL_COST = 3000.0  # µs a gradient
_NO_SECOND_DERIVATIVES = (
    "The GP's Op has first derivatives only, so pm.find_hessian and Laplace fits cannot use it. "
    "Sample the model, or take finite differences of its gradient, model.compile_dlogp()."
)


class SolverOp(Op):
    """From θ and further arrays to arrays of the given shapes. `logged` marks the positive slots of θ."""

    is_small = False  # if so, BLAS's threads would cost more than they save

    def __init__(self, shapes: Shapes, logged: Mask) -> None:
        self.shapes = shapes
        self.logged = logged

    def __str__(self) -> str:
        return type(self).__name__

    def make_node(self, *inputs: TensorVariable | Floats) -> Apply:
        tensors = [pt.as_tensor(value).astype("float64") for value in inputs]
        return Apply(self, tensors, [pt.tensor(dtype="float64", shape=shape) for shape in self.shapes])

    def infer_shape(self, *_: object) -> Shapes:
        return self.shapes

    def call(self, *inputs: Floats) -> Sequence[Values]:
        raise NotImplementedError

    def results(self, inputs: Sequence[Floats]) -> tuple[Floats, ...]:
        with single_blas_thread() if self.is_small else nullcontext():
            found = self.call(*(np.array(value, order="C") for value in inputs))
        return tuple(np.asarray(value, dtype=float, order="C") for value in found[: len(self.shapes)])

    def perform(self, node: Apply, inputs: Sequence[Floats], outputs: list[list[Floats]]) -> None:
        for storage, value in zip(outputs, self.results(inputs), strict=True):
            storage[0] = value

    def numba_body(self, inputs: int) -> Callable[..., Values] | None:
        """None if it has to run in Python."""
        return None

    def backward(self, inputs: Tensors, outputs: Tensors, cotangents: Sequence[TensorVariable | None]) -> Tensors:
        """The derivatives by the inputs, the first as solvers give it. An output that is not used has no cotangent."""
        raise NotImplementedError(_NO_SECOND_DERIVATIVES)

    def pulled_back(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> Tensors:
        used = [None if isinstance(cotangent.type, DisconnectedType) else cotangent for cotangent in cotangents]
        by_theta, *others = self.backward(inputs, outputs, used)
        return [by_theta / pt.switch((inputs[0] > 0) & self.logged, inputs[0], 1.0), *others]


setattr(SolverOp, compat.PULLBACK, SolverOp.pulled_back)


@register_funcify_and_cache_key(SolverOp)
def _funcify(op: SolverOp, node: Apply, **_: object) -> tuple[Compiled, str | None]:
    if (body := op.numba_body(len(node.inputs))) is not None:
        body.__name__ = str(op)  # PyTensor writes it into source code
        return numba.njit(nogil=True)(body), closure_key(body)
    kinds = [numba.types.Array(numba.float64, len(shape), "C") for shape in op.shapes]
    kind, part = (numba.types.Tuple(kinds), slice(None)) if len(kinds) > 1 else (kinds[0], 0)

    def results(inputs: Sequence[Floats]) -> Values:
        return op.results(inputs)[part]

    def in_python(*inputs: Floats) -> Values:
        with numba.objmode(found=kind):
            found = results(inputs)
        return found  # noqa: RET504  (Numba cannot return from inside that block)

    return numba.njit(in_python), None


class CompiledOp(SolverOp):
    """Outputs `function(arrays, *inputs)`."""

    def __init__(self, function: Compiled, arrays: tuple[object, ...], shapes: Shapes, logged: Mask) -> None:
        super().__init__(shapes, logged)
        # By name: a compiled function that is pickled loses its disk cache, and each chain would compile it again.
        self._home = function.__module__
        self._name = function.__name__
        self.arrays = arrays

    @property
    def function(self) -> Compiled:
        return getattr(import_module(self._home), self._name)

    def call(self, *inputs: Floats) -> Sequence[Values]:
        return self.function(self.arrays, *inputs)

    def numba_body(self, inputs: int) -> Callable[..., Values] | None:
        function = self.function
        arrays = self.arrays
        bodies: dict[int, Callable[..., Values]] = {
            1: lambda a: function(arrays, a.copy())[0],
            2: lambda a, b: function(arrays, a.copy(), b.copy())[0],
            3: lambda a, b, c: function(arrays, a.copy(), b.copy(), c.copy()),
            5: lambda a, b, c, d, e: function(arrays, a.copy(), b.copy(), c.copy(), d.copy(), e.copy()),
        }
        return bodies[inputs] if hasattr(function, "py_func") else None


class LogLikelihood(SolverOp):
    """(θ, y) → the log marginal likelihood, with its derivatives as further outputs.

    Without `any_y` the solver's own y stands, and there is no derivative by it.
    """

    def __init__(self, solver: Solver, any_y: bool) -> None:
        logged = solver.covariance.hyperparameters.logged()
        super().__init__([(), logged.shape, *[(len(solver.observations),)] * any_y], logged)
        self.solver = solver.for_any_y() if any_y else solver
        self.any_y = any_y
        self.is_small = solver.cost < _SMALL_COST

    def call(self, *inputs: Floats) -> Sequence[Values]:
        theta, y = inputs
        solver = self.solver
        if not self.any_y:
            return solver.evaluate(theta)
        if type(solver).evaluate is Solver.evaluate:
            return type(solver).log_likelihood(solver.arrays, theta, y, True)
        held = solver.observations
        return solver.on(Observations(held.design, y, held.known_variance)).for_any_y().evaluate(theta)

    def numba_body(self, inputs: int) -> Callable[..., Values] | None:
        solver = self.solver.compiled()
        count = len(self.shapes)
        if not solver.is_compiled:
            return None
        function = type(solver).log_likelihood
        arrays = solver.arrays

        def body(theta: Floats, y: Floats) -> Values:
            value, by_theta, by_y = function(arrays, theta.copy(), y.copy(), np.bool_(True))
            return (np.array(value), by_theta, by_y)[:count]

        return body

    def backward(self, inputs: Tensors, outputs: Tensors, cotangents: Sequence[TensorVariable | None]) -> Tensors:
        if any(cotangent is not None for cotangent in cotangents[1:]):
            raise NotImplementedError(_NO_SECOND_DERIVATIVES)
        by_y = cotangents[0] * outputs[2] if self.any_y else pt.zeros_like(inputs[1])
        return [cotangents[0] * outputs[1], by_y]


class Colour(CompiledOp):
    """(θ, weights, centring) → the latent GP, and the log prior sd of each weight."""

    def __init__(self, colouring: Colouring, rows: int, size: int, logged: Mask) -> None:
        super().__init__(colouring.forward, colouring.arrays, [(rows,), (size,)], logged)
        self._backward = CompiledOp(colouring.backward, colouring.arrays, [logged.shape, (size,)], logged)

    def backward(self, inputs: Tensors, outputs: Tensors, cotangents: Sequence[TensorVariable | None]) -> Tensors:
        filled = [pt.zeros(shape) if by is None else by for by, shape in zip(cotangents, self.shapes, strict=True)]
        return [*self._backward(*inputs, *filled), grad_undefined(self, 2, inputs[2])]


class Gram(CompiledOp):
    """θ → the covariance matrix of the training inputs."""

    def __init__(self, solver: Solver) -> None:
        rows = len(solver.observations)
        arrays = (solver.covariance.table, solver.observations.design)
        logged = solver.covariance.hyperparameters.logged()
        super().__init__(jittered_gram, arrays, [(rows, rows)], logged)
        self._backward = CompiledOp(jittered_gram_pullback, arrays, [logged.shape], logged)

    def backward(self, inputs: Tensors, outputs: Tensors, cotangents: Sequence[TensorVariable | None]) -> Tensors:
        return [self._backward(inputs[0], cotangents[0])]


class OfTheta(SolverOp):
    """θ → `function(θ)`, a vector by NumPy. `pullback(θ, weights)` gives the derivative of its weighted sum."""

    def __init__(
        self, function: Callable[..., Floats], size: int, logged: Mask, pullback: Callable[..., Floats] | None
    ) -> None:
        super().__init__([(size,)], logged)
        self._function = function
        self._backward = pullback and OfTheta(pullback, len(logged), logged, None)

    def call(self, *inputs: Floats) -> Sequence[Values]:
        return [self._function(*inputs)]

    def backward(self, inputs: Tensors, outputs: Tensors, cotangents: Sequence[TensorVariable | None]) -> Tensors:
        if self._backward is None:
            raise NotImplementedError(_NO_SECOND_DERIVATIVES)
        return [self._backward(inputs[0], cotangents[0])]
