"""A PyMC model as numbers: its density on one flat vector, and its expressions at posterior draws."""

from collections.abc import Mapping, Sequence

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from gp_ppl.arrays import Floats
from gp_ppl.errors import InputError
from gp_ppl.native.interrupts import uninterrupted
from gp_ppl.pymc_bridge.graphs import BUILDING, NumpyFunction


def needed(outputs: Sequence[TensorVariable], known: Sequence[TensorVariable]) -> list[TensorVariable]:
    """Those of `known` from which the outputs follow directly."""
    reached = set(ancestors(outputs, blockers=known))
    return [variable for variable in dict.fromkeys(known) if variable in reached]


def at_draws(outputs: Sequence[TensorVariable], values: Mapping[TensorVariable, Floats], count: int) -> list[Floats]:
    """Each output at each of `count` draws, given the `values` of variables along their first axis."""
    inputs = needed(outputs, list(values))
    function = NumpyFunction(inputs, outputs)
    arrays = [np.asarray(values[variable], variable.dtype) for variable in inputs]
    results = [function(*(array[draw] for array in arrays)) for draw in range(count)]
    return [np.array(found) for found in zip(*results, strict=True)]


def data_of(model: pm.Model, variable: TensorVariable) -> Floats:
    """Of an observed variable."""
    return NumpyFunction([], [model.rvs_to_values[variable]])()[0]


def labelled(model: pm.Model, name: str, values: Floats, leading: tuple[str, ...] = ()) -> xr.DataArray:
    """With the dims and coords that the model has for it."""
    stated = model.named_vars_to_dims.get(name) or [None] * (values.ndim - len(leading))
    dims = [dim or f"{name}_dim_{axis}" for axis, dim in enumerate(stated)]
    coords = {dim: list(model.coords[dim]) for dim in dims if model.coords.get(dim) is not None}
    return xr.DataArray(values, coords, (*leading, *dims))


class FlatModel:
    """A model whose free variables are all continuous, over their unconstrained values end to end."""

    def __init__(self, model: pm.Model, order: Sequence[TensorVariable], compiled: bool) -> None:
        """`order` holds the free variables. Compiling takes some seconds, and pays for long trajectories."""
        with BUILDING:
            values = [model.rvs_to_values[variable] for variable in order]
            start = pm.initial_point.make_initial_point_expression(
                free_rvs=model.free_RVs,
                rvs_to_transforms=model.rvs_to_transforms,
                initval_strategies=model.rvs_to_initial_values,
                return_transformed=True,
            )
            found = dict(zip(model.free_RVs, pm.draw(start, random_seed=0, mode="FAST_COMPILE"), strict=True))
            parts = [np.asarray(found[variable]) for variable in order]
            self.sizes = [part.size for part in parts]
            self.start = np.concatenate([part.ravel() for part in parts])
            z = pt.tensor("z", shape=self.start.shape, dtype="float64")
            edges = np.cumsum([0, *self.sizes])
            pieces = {
                value: value.type.filter_variable(
                    z[edges[i] : edges[i + 1]].reshape(parts[i].shape).astype(value.dtype)
                )
                for i, value in enumerate(values)
            }
            total = pm.pytensorf.rewrite_pregrad(model.logp())
            slopes = pytensor.grad(total, values, disconnected_inputs="ignore")
            outputs = clone_replace([total, pt.concatenate([slope.ravel() for slope in slopes])], pieces)
            self._density = NumpyFunction([z], outputs)
            self._constrained = NumpyFunction([z], clone_replace(model.replace_rvs_by_values(order), pieces))
            if compiled:
                self._density = pm.pytensorf.compile(
                    self._density.inputs, self._density.outputs, mode="NUMBA"
                ).vm.jit_fn
        self.order = order
        if not np.isfinite(self.value(self.start)):
            raise InputError(
                "Model.pymc has no finite density at its initial point, so an added term rules that point out. "
                "Find it with model.pymc.debug(), and give a possible value with model.pymc.set_initval."
            )

    def __call__(self, z: Floats) -> tuple[float, Floats]:
        value, gradient = uninterrupted(self._density, np.array(z))
        return float(value) if np.isfinite(value) else -np.inf, np.array(gradient, dtype=float)

    def value(self, z: Floats) -> float:
        return self(z)[0]

    def constrained(self, points: Floats) -> dict[TensorVariable, Floats]:
        """The values of each free variable at each row of `points`."""
        found = zip(*map(self._constrained, points), strict=True)
        return {variable: np.array(values) for variable, values in zip(self.order, found, strict=True)}
