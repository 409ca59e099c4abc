"""Compiled solver functions as PyTensor Ops, with analytic gradients.

Under the Numba backend (nutpie) an Op calls the cached compiled function directly, without the GIL.
Under any other backend `perform` calls the same function.
"""

from collections.abc import Sequence
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_undefined
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch import numba_funcify

from gp_ppl import compat
from gp_ppl.solvers.base import Colouring, Solver
from gp_ppl.solvers.dense_root import jittered_gram, jittered_gram_pullback


class CompiledOp(Op):
    """Outputs `function(arrays, *inputs)`, a tuple of arrays with the given shapes."""

    def __init__(self, function: Any, arrays: Any, shapes: Sequence[tuple[int, ...]]) -> None:
        self.function, self.arrays, self.shapes = function, arrays, shapes

    def __str__(self) -> str:
        return type(self).__name__

    def make_node(self, *inputs: Any) -> Any:
        tensors = [pt.as_tensor(value).astype("float64") for value in inputs]
        return Apply(self, tensors, [pt.tensor(dtype="float64", shape=shape) for shape in self.shapes])

    def infer_shape(self, *_: Any) -> Any:
        return self.shapes

    def call(self, *inputs: Any) -> Any:
        return self.function(self.arrays, *inputs)

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        for storage, value in zip(outputs, self.call(*(np.array(x, order="C") for x in inputs)), strict=True):
            storage[0] = np.asarray(value)

    def numba_body(self, inputs: int) -> Any:
        function, arrays = self.function, self.arrays
        bodies = {
            1: lambda a: function(arrays, a.copy())[0],
            2: lambda a, b: function(arrays, a.copy(), b.copy())[0],
            3: lambda a, b, c: function(arrays, a.copy(), b.copy(), c.copy()),
            5: lambda a, b, c, d, e: function(arrays, a.copy(), b.copy(), c.copy(), d.copy(), e.copy()),
        }
        return bodies[inputs]

    def backward(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        return [grad_undefined(self, i, value) for i, value in enumerate(inputs)]

    def _pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        filled = [
            pt.zeros(shape) if isinstance(cotangent.type, DisconnectedType) else cotangent
            for cotangent, shape in zip(cotangents, self.shapes, strict=True)
        ]
        by_log_theta, *others = self.backward(inputs, outputs, filled)
        theta = inputs[0]
        return [by_log_theta / pt.switch(theta > 0, theta, 1.0), *others]


setattr(CompiledOp, compat.PULLBACK, CompiledOp._pullback)


@numba_funcify.register(CompiledOp)
def _funcify(op: CompiledOp, node: Any, **_: Any) -> Any:
    return numba.njit(nogil=True)(op.numba_body(len(node.inputs)))


class LogLikelihood(CompiledOp):
    """(θ, y) → the log marginal likelihood, with its derivatives by log θ and by y as further outputs."""

    def __init__(self, solver: Solver, rows: int) -> None:
        shapes = [(), (solver.covariance.hyperparameters.size,), (rows,)]
        super().__init__(type(solver).log_likelihood, solver.arrays, shapes)

    def call(self, *inputs: Any) -> Any:
        return self.function(self.arrays, *inputs, True)

    def numba_body(self, inputs: int) -> Any:
        function, arrays = self.function, self.arrays

        def body(theta: Any, y: Any) -> Any:
            value, gradient, by_y = function(arrays, theta.copy(), y.copy(), np.bool_(True))
            return np.array(value), gradient, by_y

        return body

    def backward(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        return [cotangents[0] * outputs[1], cotangents[0] * outputs[2]]


class Colour(CompiledOp):
    """(θ, weights, centring) → the latent GP, and the log prior sd of each weight."""

    def __init__(self, colouring: Colouring, rows: int, size: int, slots: int) -> None:
        super().__init__(colouring.forward, colouring.arrays, [(rows,), (size,)])
        self._backward = CompiledOp(colouring.backward, colouring.arrays, [(slots,), (size,)])

    def backward(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        return [*self._backward(*inputs, *cotangents), grad_undefined(self, 2, inputs[2])]


class Gram(CompiledOp):
    """θ → the covariance matrix of the training inputs."""

    def __init__(self, solver: Solver) -> None:
        rows, arrays = len(solver.observations), (solver.covariance.table, solver.observations.design)
        super().__init__(jittered_gram, arrays, [(rows, rows)])
        self._backward = CompiledOp(jittered_gram_pullback, arrays, [(solver.covariance.hyperparameters.size,)])

    def backward(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        return [self._backward(inputs[0], cotangents[0])]
