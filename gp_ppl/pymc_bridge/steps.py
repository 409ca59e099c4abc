"""One node of a PyTensor graph as a NumPy function that threads can share."""

import functools
import threading
from collections.abc import Callable

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import HasInnerGraph
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Sum
from scipy import special

from gp_ppl.arrays import Floats, Values

Step = Callable[..., Values]


def _log1mexp(x: Floats) -> Floats:
    return np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x)))


# Those for which PyTensor names no NumPy function, and would loop in Python.
_SCALAR: dict[type, Step] = {
    ps.Add: lambda *terms: functools.reduce(np.add, terms),
    ps.Mul: lambda *terms: functools.reduce(np.multiply, terms),
    ps.Clip: np.clip,
    ps.Identity: lambda x: x,
    ps.Second: lambda like, x: np.broadcast_arrays(like, x)[1],
    ps.Softplus: lambda x: np.logaddexp(0.0, x),
    ps.Log1mexp: _log1mexp,
    ps.TriGamma: lambda x: special.polygamma(1, x),
}


def _elementwise(node: Apply) -> Step | None:
    scalar = node.op.scalar_op
    dtype = node.outputs[0].dtype
    function = _SCALAR.get(type(scalar))
    if isinstance(scalar, ps.Cast):
        return lambda x: np.asarray(x).astype(dtype)
    if function is None and (named := getattr(scalar, "nfunc_spec", None)) and named[1] == len(node.inputs):
        function = getattr(special if "." in named[0] else np, named[0].rpartition(".")[2], None)
    if function is None or dtype == "bool" or all(value.dtype == dtype for value in node.inputs):
        return function
    # NumPy would compute on small integers in half precision, and add booleans as truth values.
    exact = function
    return lambda *values: exact(*(np.asarray(value, dtype) for value in values))


def performed_step(node: Apply) -> Step:
    """By the Op's own Python code."""
    storage: dict[object, list[Values]] = {variable: [None] for variable in (*node.inputs, *node.outputs)}
    # These keep state between calls. IfElse has no one home in both generations.
    if isinstance(node.op, Elemwise | Blockwise | HasInnerGraph) or type(node.op).__name__ == "IfElse":
        thunk = node.op.make_thunk(node, storage, {variable: [True] for variable in storage}, [], impl="py")
        lock = threading.Lock()

        def locked(*values: Values) -> Values:
            with lock:
                for variable, value in zip(node.inputs, values, strict=True):
                    storage[variable][0] = np.asarray(value)
                for variable in node.outputs:
                    storage[variable][0] = None
                thunk()
                found = [storage[variable][0] for variable in node.outputs]
            return found if len(found) > 1 else found[0]

        return locked
    node.op.prepare_node(node, None, None, "py")
    tensors = [isinstance(variable.type, pt.TensorType) for variable in node.inputs]

    def step(*values: Values) -> Values:
        cells = [[None] for _ in node.outputs]
        node.op.perform(
            node, [np.asarray(v) if tensor else v for v, tensor in zip(values, tensors, strict=True)], cells
        )
        return [cell[0] for cell in cells] if len(cells) > 1 else cells[0][0]

    return step


def _joined(axis: Values, *vectors: Floats) -> Floats:
    batch = np.broadcast_shapes(*(vector.shape[:-1] for vector in vectors))
    return np.concatenate([np.broadcast_to(vector, (*batch, vector.shape[-1])) for vector in vectors], axis=-1)


def _batched(node: Apply) -> Step | None:
    """What mixtures and ordered classes do to one vector for each row."""
    core = type(node.op.core_op).__name__
    ranks = [len(shape) for shape in node.op.inputs_sig]
    if core == "LogSumExp" and ranks == [1]:
        return functools.partial(np.logaddexp.reduce, axis=-1)
    if core == "Join" and set(ranks[1:]) == {1}:  # PyTensor 2 passes the axis first
        return _joined if ranks[0] == 0 else functools.partial(_joined, 0)
    if core == "AdvancedSubtensor" and ranks == [1, 1]:
        return functools.partial(np.take_along_axis, axis=-1)
    return None


def native_step(node: Apply) -> Step | None:
    """By NumPy on whole arrays, where the Op's own code would be slower."""
    op = node.op
    if type(op).__name__ == "LogSumExp":
        return functools.partial(special.logsumexp, axis=op.axis)
    if isinstance(op, Blockwise):
        return _batched(node)
    if isinstance(op, Sum) and node.inputs[0].dtype == "float64":
        return functools.partial(np.add.reduce, axis=op.axis)
    if isinstance(op, DimShuffle) and not op.drop and list(op.shuffle) == sorted(op.shuffle):
        index = tuple(None if axis == "x" else slice(None) for axis in op.new_order)
        return lambda x: np.asarray(x)[index]
    return _elementwise(node) if isinstance(op, Elemwise) else None
