"""PyTensor graphs as plain NumPy functions.

A function that PyTensor compiles takes seconds to build and holds its own storage, so threads cannot share it.
These start at once, hold no state, and are as quick wherever the arrays are large.
"""

import functools
import threading
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pymc.logprob.utils  # noqa: F401  (it registers the rewrite of parameter checks)
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.mode import optdb
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.replace import clone_replace, vectorize_graph
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.graph.traversal import graph_inputs
from pytensor.ifelse import IfElse
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Sum
from scipy import special

from gp_ppl.arrays import Floats, Values

Step = Callable[..., Values]
# PyTensor switches global flags while it builds and rewrites.
BUILDING = threading.RLock()
# Fused loops and work in place only pay in compiled code.
_REWRITES = RewriteDatabaseQuery(
    include=["fast_run", "local_check_parameter_to_ninf_switch"],
    exclude=["fusion", "inplace", "cxx_only", "BlasOpt", "numba"],
)
_BEFORE_VECTORISING = RewriteDatabaseQuery(include=["canonicalize", "ShapeOpt", "local_check_parameter_to_ninf_switch"])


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
    scalar, dtype = node.op.scalar_op, node.outputs[0].dtype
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


def _performed(node: Apply) -> Step:
    """By the Op's own Python code."""
    storage = {variable: [None] for variable in (*node.inputs, *node.outputs)}
    if isinstance(node.op, Elemwise | Blockwise | HasInnerGraph | IfElse):  # these keep state between calls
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


def _step(node: Apply) -> Step:
    op = node.op
    if isinstance(op, Sum) and node.inputs[0].dtype == "float64":
        return functools.partial(np.add.reduce, axis=op.axis)
    if isinstance(op, DimShuffle) and not op.drop and list(op.shuffle) == sorted(op.shuffle):
        index = tuple(None if axis == "x" else slice(None) for axis in op.new_order)
        return lambda x: np.asarray(x)[index]
    return (_elementwise(node) if isinstance(op, Elemwise) else None) or _performed(node)


class _Program:
    def __init__(self, inputs: Sequence[Variable], outputs: Sequence[Variable]) -> None:
        graph = FunctionGraph(list(inputs), list(outputs), clone=True)
        optdb.query(_REWRITES).rewrite(graph)
        nodes = graph.toposort()
        known = dict.fromkeys([*graph.inputs, *graph.outputs, *(v for n in nodes for v in (*n.inputs, *n.outputs))])
        place = {variable: i for i, variable in enumerate(known)}
        last_use = {place[variable]: node for node in nodes for variable in node.inputs}
        self.start = [variable.data if isinstance(variable, Constant) else None for variable in known]
        self.results = [place[variable] for variable in graph.outputs]
        self.steps = [
            (
                _step(node),
                [place[variable] for variable in node.inputs],
                [place[variable] for variable in node.outputs],
                [i for i in {place[v] for v in node.inputs} if last_use[i] is node and i not in self.results],
            )
            for node in nodes
        ]
        self.is_elementwise = all(isinstance(node.op, Elemwise) for node in nodes)
        self.loops = any(
            isinstance(n.op, Blockwise) or (isinstance(n.op, Elemwise) and not _elementwise(n)) for n in nodes
        )


class NumpyFunction:
    """The `outputs` as a function of the `inputs`. Shared data keep the values that they have now."""

    def __init__(self, inputs: Sequence[Variable], outputs: Sequence[Variable]) -> None:
        with BUILDING:
            self.inputs = [variable.type() for variable in inputs]
            shared = [v for v in graph_inputs(outputs, inputs) if hasattr(v, "get_value") and v not in inputs]
            frozen = {variable: variable.type.filter_variable(variable.get_value()) for variable in shared}
            self.outputs = clone_replace(list(outputs), dict(zip(inputs, self.inputs, strict=True)) | frozen)

    def __getstate__(self) -> dict[str, list[Variable]]:
        return {"inputs": self.inputs, "outputs": self.outputs}

    @functools.cached_property
    def _program(self) -> _Program:
        with BUILDING:
            return _Program(self.inputs, self.outputs)

    @property
    def is_elementwise(self) -> bool:
        """If so, a function of scalars takes any arrays that broadcast."""
        return self._program.is_elementwise

    @property
    def loops(self) -> bool:
        """Whether a step goes through its elements one by one in Python."""
        return self._program.loops

    def __call__(self, *values: Values) -> list[Floats]:
        program = self._program
        held = [*values, *program.start[len(values) :]]
        with np.errstate(all="ignore"):
            for step, sources, targets, finished in program.steps:
                found = step(*[held[i] for i in sources])
                if len(targets) == 1:
                    held[targets[0]] = found
                else:
                    for i, value in zip(targets, found, strict=True):
                        held[i] = value
                for i in finished:
                    held[i] = None
        return [np.asarray(held[i]) for i in program.results]


class Broadcasting:
    """Scalar expressions of scalar inputs, for any arrays that broadcast. Invalid parameters give −∞, not an error."""

    def __init__(self, inputs: Sequence[Variable], outputs: Sequence[Variable]) -> None:
        self._function = NumpyFunction(inputs, outputs)
        self._flattens = not self._function.is_elementwise
        if self._flattens:
            with BUILDING:
                graph = FunctionGraph(self._function.inputs, self._function.outputs, clone=True)
                optdb.query(_BEFORE_VECTORISING).rewrite(graph)
                vectors = {scalar: pt.dvector() for scalar in graph.inputs}
                self._function = NumpyFunction(list(vectors.values()), vectorize_graph(graph.outputs, vectors))

    @property
    def loops(self) -> bool:
        return self._function.loops

    def __call__(self, *values: Values) -> list[Floats]:
        arrays = [np.asarray(value, dtype=float) for value in values]
        shape = np.broadcast(*arrays).shape
        if self._flattens:
            found = self._function(*(np.broadcast_to(array, shape).ravel() for array in arrays))
            return [np.full(shape, result.reshape(shape) if result.ndim else result, float) for result in found]
        found = self._function(*arrays)
        return [
            r if r.shape == shape and r.flags.owndata and r.dtype == float else np.full(shape, r, float) for r in found
        ]


def named_values(
    slots: Mapping[str, int | tuple[int, ...]], free: Mapping[int, Variable], fixed: Floats
) -> dict[str, object]:
    """The arguments of a user's function: expressions where they are free, and numbers where they are fixed."""

    def value(own: int | tuple[int, ...]) -> object:
        if isinstance(own, int):
            return free.get(own, fixed[own])
        return pt.stack([value(slot) for slot in own]) if free.keys() & own else fixed[list(own)]

    return {name: value(own) for name, own in slots.items()}
