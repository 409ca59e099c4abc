"""A PyMC distribution of one y, as NumPy functions of `cells`: f, the per-row value and the hyperparameters."""

from collections.abc import Callable, Mapping
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.distributions.censored import CensoredRV
from pymc.distributions.distribution import support_point
from pymc.distributions.mixture import MixtureRV
from pymc.distributions.shape_utils import change_dist_size
from pymc.distributions.transforms import _default_transform
from pymc.distributions.truncated import TruncatedRV
from pymc.logprob.abstract import MeasurableOp
from pytensor.gradient import NullTypeGradError
from pytensor.graph.traversal import ancestors, applys_between
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.type import RandomType

from gp_ppl.arrays import Floats
from gp_ppl.errors import InputError
from gp_ppl.pymc_bridge.graphs import BUILDING, Broadcasting, named_values
from gp_ppl.pymc_bridge.keywords import first_line

_LINKS = {ps.Exp: "log", ps.Sigmoid: "logit"}


class Ends(NamedTuple):
    """Of the support, and whether y can equal each with a probability of its own."""

    lower: TensorVariable | float = -np.inf
    upper: TensorVariable | float = np.inf
    lower_atom: TensorVariable | float = 0.0
    upper_atom: TensorVariable | float = 0.0


def _parts(variable: TensorVariable) -> list[TensorVariable]:
    """The distributions that it censors, truncates or mixes."""
    op = variable.owner.op
    inputs = list(variable.owner.inputs)
    if isinstance(op, TruncatedRV):
        return [op.base_rv_op.make_node(*inputs[:-2]).default_output()]
    is_mixture = isinstance(op, MixtureRV) or "Hurdle" in type(op).__name__
    return inputs[:1] if isinstance(op, CensoredRV) else inputs[2:] if is_mixture else []


def _ends(variable: TensorVariable) -> Ends:
    op = variable.owner.op
    inputs = variable.owner.inputs
    parts = [_ends(part) for part in _parts(variable)]
    if isinstance(op, CensoredRV | TruncatedRV):
        (inner,) = parts
        lower = pt.min(inputs[-2])
        upper = pt.max(inputs[-1])
        piled = float(isinstance(op, CensoredRV))
        return Ends(
            pt.maximum(lower, inner.lower),
            pt.minimum(upper, inner.upper),
            pt.switch(lower > inner.lower, piled, inner.lower_atom),
            pt.switch(upper < inner.upper, piled, inner.upper_atom),
        )
    if parts:
        lower = reduce(pt.minimum, [p.lower for p in parts])
        upper = reduce(pt.maximum, [p.upper for p in parts])
        return Ends(lower, upper, float(not isinstance(op, MixtureRV)))  # a hurdle's zeros
    if isinstance(op, pm.DiracDelta.rv_type):
        return Ends(pt.min(inputs[-1]), pt.max(inputs[-1]))
    if variable.dtype.startswith("int"):
        return Ends(0.0) if "Custom" not in type(op).__name__ and "uniform" not in str(op) else Ends()
    transform = _default_transform(op, variable)
    if transform is None:
        return Ends()
    if transform.name == "circular":
        return Ends(-np.pi, np.pi)
    ends = pt.stack([transform.backward(pt.constant(end, dtype="float64"), *inputs) for end in (-np.inf, np.inf)])
    return Ends(ends.min(), ends.max())


def _typical_values(variable: TensorVariable) -> list[TensorVariable]:
    found = [value for part in _parts(variable) for value in _typical_values(part)]
    try:
        return found or [pt.max(support_point(variable))]
    except NotImplementedError:
        return []


class Distribution:
    def __init__(
        self,
        function: Callable[..., TensorVariable],
        slots: Mapping[str, int | tuple[int, ...]],
        fixed: Floats,
        extra: str,
    ) -> None:
        """`extra` names the per-row argument, if the function takes one."""
        self._function = function
        self._slots = slots
        self._fixed = fixed
        self._extra = extra
        self.free = [int(slot) for slot in np.flatnonzero(np.isnan(fixed))]
        self._y, self._cells = pt.dscalar("y"), [pt.dscalar() for _ in range(2 + len(self.free))]
        try:
            with BUILDING:
                self._variable = self._one_row()
                self.discrete = self._variable.dtype.startswith(("int", "uint"))
                self.log_density = Broadcasting([self._y, *self._cells], [self._log_density(False)])
        except InputError:
            raise
        except Exception as error:  # the user's code, and PyMC's, may raise anything
            raise InputError(
                f"The function of gp.Likelihood failed with {first_line(error)}. It must return a distribution made "
                "by .dist(), such as pm.Weibull.dist(k, pm.math.exp(f)), and work on f element by element."
            ) from error

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Distribution, (self._function, self._slots, self._fixed, self._extra)

    def _built(self, f: TensorVariable, per_row: TensorVariable | Floats, free: list[TensorVariable]) -> TensorVariable:
        values = named_values(self._slots, dict(zip(self.free, free, strict=True)), self._fixed)
        with pm.Model(model=None) as scratch:
            variable = self._function(f, **values, **({self._extra: per_row} if self._extra else {}))
        is_random = isinstance(variable, TensorVariable) and any(
            isinstance(ancestor.type, RandomType) for ancestor in ancestors([variable], [f, *free])
        )
        if scratch.named_vars or not is_random:
            raise InputError(
                "The function of gp.Likelihood must return an unnamed PyMC distribution, such as "
                "pm.Weibull.dist(k, pm.math.exp(f)). Give its hyperparameters as keywords."
            )
        if isinstance(variable.owner.op, MeasurableOp):
            return variable
        inputs = [f, pt.as_tensor(per_row), *free]  # an expression of a distribution, such as exp of a normal
        return pm.CustomDist.dist(*inputs, dist=lambda f, per_row, *rest: self._expression(f, per_row, rest[:-1]))

    def _expression(
        self, f: TensorVariable, per_row: TensorVariable, free: tuple[TensorVariable, ...]
    ) -> TensorVariable:
        values = named_values(self._slots, dict(zip(self.free, (v.squeeze() for v in free), strict=True)), self._fixed)
        return self._function(f, **values, **({self._extra: per_row} if self._extra else {}))

    def _one_row(self) -> TensorVariable:
        f, per_row, *free = self._cells
        try:
            variable = self._built(f, per_row, free)
        except (IndexError, ValueError, TypeError):  # it may index f as the vector that PyMC models pass
            variable = self._built(f[None], per_row[None], free)
        if not all(variable.type.broadcastable):
            raise InputError(
                "The distribution of gp.Likelihood has several values for one f, as with an array of limits or offsets "
                "for the training rows, which new rows would lack. Mark censored rows with gp.fit(..., censored=), or "
                "let the function take one of exposure, trials and y_error, and give that to gp.fit."
            )
        if f not in set(ancestors([variable])):
            raise InputError("The distribution of gp.Likelihood does not depend on f. Use f in one of its parameters.")
        return variable

    def _log_density(self, censored: bool) -> TensorVariable:
        y = self._y.astype(self._variable.dtype) if self.discrete else self._y
        return _with_tails(self._variable, y, self._cells[1] if censored else None).sum()

    def _slopes(self, censored: bool) -> Broadcasting | None:
        """By f and by each free hyperparameter. None where differences are quicker, or the only way."""
        with BUILDING:
            try:
                wrt = [self._cells[0], *self._cells[2:]]
                slopes = pytensor.grad(self._log_density(censored), wrt, disconnected_inputs="ignore")
            except (NullTypeGradError, NotImplementedError):
                return None
            if any(
                isinstance(getattr(n.op, "scalar_op", None), ps.loop.ScalarLoop) for n in applys_between([], slopes)
            ):
                return None
            function = Broadcasting([self._y, *self._cells], slopes)
        return None if function.loops else function

    @cached_property
    def slopes(self) -> Broadcasting | None:
        return self._slopes(False)

    @cached_property
    def censored_slopes(self) -> Broadcasting | None:
        return self._slopes(True)

    @cached_property
    def censored_log_density(self) -> Broadcasting:
        """The per-row value is −1 where y is an upper limit, and 1 where it is a lower one."""
        if self.log_cdf is None:
            raise InputError("PyMC has no logcdf for this distribution, so its rows cannot be censored. Drop censored.")
        with BUILDING:
            return Broadcasting([self._y, *self._cells], [self._log_density(True)])

    def _optional(self, method: Callable[..., TensorVariable]) -> Broadcasting | None:
        with BUILDING:
            try:
                expression = method(self._variable, self._y.astype(self._variable.dtype)).sum()
            except (NotImplementedError, TypeError):
                return None
            return Broadcasting([self._y, *self._cells], [expression])

    @cached_property
    def log_cdf(self) -> Broadcasting | None:
        return self._optional(pm.logcdf)

    @cached_property
    def quantile(self) -> Broadcasting | None:
        found = None if self.discrete or _parts(self._variable) else self._optional(pm.icdf)
        return None if found is None or found.loops else found

    @cached_property
    def outline(self) -> Broadcasting:
        """The fields of `Ends`, then some values of which one should be typical."""
        f = self._cells[0]
        with BUILDING:
            outputs = [*_ends(self._variable), *_typical_values(self._variable), f, pt.exp(f), pt.sigmoid(f)]
            return Broadcasting(self._cells, [pt.as_tensor(output).astype("float64") for output in outputs])

    @property
    def link(self) -> str:
        """Read off the graph: the one function through which f enters."""
        f = self._cells[0]
        inner = self._variable
        while _parts(inner):
            inner = _parts(inner)[-1]
        uses = {type(getattr(n.op, "scalar_op", None)) for n in applys_between([], [self._variable]) if f in n.inputs}
        links = {_LINKS.get(use, "identity") for use in uses}
        link = links.pop() if len(links) == 1 else "identity"
        return "log" if link == "identity" and isinstance(inner.owner.op, pm.LogNormal) else link

    def observe(
        self, name: str, f: TensorVariable, parameters: TensorVariable, per_row: Floats, observed: Floats
    ) -> TensorVariable:
        """Add y to the current model."""
        variable = self._built(f, per_row, [parameters[slot] for slot in self.free])
        if not self._extra and per_row.any():
            limits = np.where(per_row < 0, observed, -np.inf), np.where(per_row > 0, observed, np.inf)
            variable = pm.Censored.dist(variable, *limits)
        return pm.modelcontext(None).register_rv(change_dist_size(variable, len(observed)), name, observed=observed)


def _with_tails(variable: TensorVariable, y: TensorVariable, side: TensorVariable | None) -> TensorVariable:
    density = pm.logp(variable, y)
    if side is None:
        return density
    below = y - 1 if variable.dtype.startswith("int") else y
    above = pm.logccdf(variable, below) if hasattr(pm, "logccdf") else pt.log1mexp(pm.logcdf(variable, below))
    return pt.switch(pt.eq(side, 0), density, pt.switch(side < 0, pm.logcdf(variable, y), above))
