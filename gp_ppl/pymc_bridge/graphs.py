"""PyTensor graphs as plain NumPy functions.

A function that PyTensor compiles takes seconds to build and holds its own storage, so threads cannot share it.
These start at once, hold no state, and are as quick wherever the arrays are large.
"""

import functools
import threading
from collections.abc import Mapping, Sequence

import numpy as np
import pymc.logprob.utils  # noqa: F401  (it registers the rewrite of parameter checks)
import pytensor.tensor as pt
from pytensor.compile.mode import optdb
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import clone_replace, graph_replace, vectorize_graph
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import Elemwise

from gp_ppl.arrays import Floats, Values
from gp_ppl.pymc_bridge.steps import native_step, performed_step

# PyTensor switches global flags while it builds and rewrites.
BUILDING = threading.RLock()
# Fused loops and work in place only pay in compiled code.
_REWRITES = RewriteDatabaseQuery(
    include=["fast_run", "local_check_parameter_to_ninf_switch"],
    exclude=["fusion", "inplace", "cxx_only", "BlasOpt", "numba"],
)
_BEFORE_VECTORISING = RewriteDatabaseQuery(include=["canonicalize", "ShapeOpt", "local_check_parameter_to_ninf_switch"])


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
                native_step(node) or performed_step(node),
                [place[variable] for variable in node.inputs],
                [place[variable] for variable in node.outputs],
                [i for i in {place[v] for v in node.inputs} if last_use[i] is node and i not in self.results],
            )
            for node in nodes
        ]
        self.is_elementwise = all(isinstance(node.op, Elemwise) for node in nodes)
        self.loops = any(isinstance(node.op, Blockwise | Elemwise) and not native_step(node) for node in nodes)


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

    def applied_to(self, *values: Variable | Floats) -> list[Variable]:
        """Return the graphs of the outputs, with these expressions as the inputs."""
        pairs = zip(self.inputs, values, strict=True)
        replacements = {own: own.type.filter_variable(pt.as_tensor(new)) for own, new in pairs}
        return graph_replace(self.outputs, replacements, strict=False)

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
