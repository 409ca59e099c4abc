"""The factor behind `gp.Custom`."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.gp import cov
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.type import RandomType

from gp_ppl.arrays import Floats, chunks
from gp_ppl.errors import InputError, warn
from gp_ppl.kernels.context import Context, Slots
from gp_ppl.kernels.factors import Expansion, Factor, Pairs, Pullback
from gp_ppl.priors.joint import typical_theta
from gp_ppl.pymc_bridge import covariances
from gp_ppl.pymc_bridge.graphs import BUILDING, NumpyFunction, named_values
from gp_ppl.pymc_bridge.keywords import first_line

_BLOCK_VALUES = 2**14  # the graph's temporaries then stay in the processor's cache
_DIAGONAL_BLOCK = 64  # pairs of points that are read off the diagonal of one matrix


class CovarianceFactor(Factor):
    """With a spectral density it reads the centred inputs, and otherwise the values that the user gave."""

    def __init__(self, context: Context, function: Callable[..., object], slots: Mapping[str, Slots]) -> None:
        fixed = context.hyperparameters.fixed_theta()
        logged = context.hyperparameters.logged()
        own = [int(slot) for group in slots.values() for slot in np.atleast_1d(group)]
        free = {slot: pt.dscalar() for slot in own if np.isnan(fixed[slot])}
        self._function = function
        self._fixed = tuple(fixed[slot] for slot in own if slot not in free)
        self.shapes = tuple(free)
        self.real = tuple(slot for slot in free if not logged[slot])
        self._steps = {slot: context.step_size(slot) for slot in free}
        try:
            with BUILDING:
                covariance = _checked(function(**named_values(slots, free, fixed)), context)
                active = self._build(covariance, list(free.values()), len(context.columns))
            columns = tuple(context.columns[i] for i in active)
            super().__init__(columns if self.expansion else context.rows_as_given(), columns, "custom")
            points = context.design.training[list(self.rows)]
            self.values(typical_theta(context.hyperparameters), Pairs(points[:, :3], points[:, :2]))
        except InputError:
            raise
        except Exception as error:  # the user's code, and PyTensor's, may raise anything
            raise InputError(
                f"The function of gp.Custom failed with {first_line(error)}. It must build a covariance for any two "
                f"sets of points in {len(context.columns)} column(s), from PyTensor expressions: use pm.math on them."
            ) from error

    def _build(self, covariance: cov.BaseCovariance, free: list[TensorVariable], columns: int) -> list[int]:
        """Returns the positions of the columns that it reads."""
        left, right, omega, weight = pt.dmatrices("left", "right", "omega", "weight")
        density = covariances.spectral_density(covariance, omega)
        active = list(range(columns))
        sides = [left, right]
        if density is not None:
            self.expansion = Expansion.SINES
            self._spectrum = NumpyFunction([omega, *free], [density])
            active = [int(column) for column in covariance.active_dims]
            sides = [side[:, [active.index(c) if c in active else 0 for c in range(columns)]] for side in sides]
        self.smoothness = covariances.smoothness(covariance)
        self._stationary = covariances.is_stationary(covariance)
        covariance = covariances.with_exact_distances(covariance)

        def functions(values: TensorVariable) -> tuple[NumpyFunction, NumpyFunction]:
            if any(isinstance(variable.type, RandomType) for variable in ancestors([values])):
                raise InputError("The function of gp.Custom uses a PyMC variable. Pass it in as a keyword.")
            total = pt.sum(weight * values.astype("float64"))
            slopes = pytensor.grad(total, free, disconnected_inputs="ignore") if free else []
            return NumpyFunction([left, right, *free], [values]), NumpyFunction([left, right, weight, *free], slopes)

        self._matrix = functions(covariance(*sides))
        try:
            self._diagonal = None if self._stationary else functions(covariance(sides[0], diag=True)[:, None])
        except NotImplementedError:
            self._diagonal = None
        return active

    @property
    def identity(self) -> Hashable:
        return self.family, self.columns, self._function, self._fixed

    def step_size(self, theta: Floats, slot: int) -> float:
        return self._steps[slot]

    def _paired_blocks(self, pairs: Pairs) -> Iterator[tuple[tuple[NumpyFunction, ...], slice, Floats, Floats]]:
        """Sets of points whose matrix holds the pairs: as its one column, or else as its diagonal."""
        left = pairs.left.T
        right = pairs.right.T
        same = self._diagonal if np.array_equal(left, right) else None
        for chunk in chunks(len(left), _BLOCK_VALUES if self._stationary or same else _DIAGONAL_BLOCK):
            if self._stationary:
                yield self._matrix, chunk, left[chunk] - right[chunk], np.zeros((1, left.shape[1]))
            else:
                yield same or self._matrix, chunk, left[chunk], right[chunk]

    def values(self, theta: Floats, pairs: Pairs) -> Floats:
        out = np.empty(pairs.shape)
        free = theta[list(self.shapes)]
        if pairs.paired:
            for functions, chunk, left, right in self._paired_blocks(pairs):
                found = functions[0](left, right, *free)[0]
                out[chunk] = found[:, 0] if found.shape[1] == 1 else np.diag(found)
            return out
        symmetric = np.array_equal(pairs.left, pairs.right)
        for chunk in _row_blocks(pairs):
            stop = chunk.stop if symmetric else None
            out[chunk, :stop] = self._matrix[0](pairs.left.T[chunk], pairs.right.T[:stop], *free)[0]
            if symmetric:
                out[: chunk.start, chunk] = out[chunk, : chunk.start].T
        return out

    def linearised(self, theta: Floats, pairs: Pairs) -> tuple[Floats, Pullback]:
        return self.values(theta, pairs), lambda weight, gradient: self._pull_back(theta, pairs, weight, gradient)

    def _pull_back(self, theta: Floats, pairs: Pairs, weight: Floats, gradient: Floats) -> None:
        slots = list(self.shapes)
        total = np.zeros(len(self.shapes))
        if pairs.paired:
            for functions, chunk, left, right in self._paired_blocks(pairs):
                column = self._stationary or functions is self._diagonal
                total += functions[1](
                    left, right, weight[chunk, None] if column else np.diag(weight[chunk]), *theta[slots]
                )
        else:
            for chunk in _row_blocks(pairs):
                # Solvers weigh only the lower triangle of a symmetric matrix.
                stop = None if weight[chunk, chunk.stop :].any() else chunk.stop
                total += self._matrix[1](pairs.left.T[chunk], pairs.right.T[:stop], weight[chunk, :stop], *theta[slots])
        for slot, slope in zip(slots, total, strict=True):
            if np.isfinite(slope):
                gradient[slot] += slope if slot in self.real else slope * theta[slot]
            else:  # the chain rule met 0 · ∞, as it does for a power of the distance at distance 0
                gradient[slot] += np.vdot(weight, self.slope(lambda moved: self.values(moved, pairs), theta, slot))

    def expression(self, free: Sequence[TensorVariable], pairs: Pairs) -> TensorVariable:
        """Return `values` as a graph, given an expression for each of its `shapes`."""
        if not pairs.paired:
            return self._matrix[0].applied_to(pairs.left.T, pairs.right.T, *free)[0]
        parts = []
        for functions, _, left, right in self._paired_blocks(pairs):
            values = functions[0].applied_to(left, right, *free)[0]
            parts.append(values[:, 0] if self._stationary or functions is self._diagonal else pt.diagonal(values))
        return pt.concatenate(parts)

    def spectrum_expression(self, free: Sequence[TensorVariable], frequencies: Floats) -> TensorVariable:
        """Return the spectral density at (count, rows) frequencies as a graph."""
        return self._spectrum.applied_to(frequencies, *free)[0]

    def log_spectral_density(self, theta: Floats, frequencies: Floats) -> Floats:
        density = self._spectrum(frequencies.T, *theta[list(self.shapes)])[0]
        return np.log(np.maximum(density, np.finfo(float).tiny))


def _row_blocks(pairs: Pairs) -> Iterator[slice]:
    rows, columns = pairs.shape
    return chunks(rows if columns else 0, 2 * _BLOCK_VALUES // max(columns, 1))


def _checked(covariance: object, context: Context) -> cov.BaseCovariance:
    if not isinstance(covariance, cov.BaseCovariance):
        raise InputError(
            f"The function of gp.Custom returned a {type(covariance).__name__}. Return a pm.gp.cov covariance itself, "
            "such as amplitude**2 * pm.gp.cov.Matern52(1, ls=lengthscale)."
        )
    if any(isinstance(part, cov.WhiteNoise) for part in covariances.parts_of(covariance)):
        raise InputError(
            "pm.gp.cov.WhiteNoise belongs to the observations, not to the function. Drop it: the model has its own "
            'noise. For noise that varies, use y_error, noise_by or likelihood="heteroscedastic".'
        )
    names = [context.inputs.names[column] for column in context.columns]
    active = list(getattr(covariance, "active_dims", range(len(names))))
    if max(active) >= len(names):
        raise InputError(
            f"The covariance of gp.Custom reads {max(active) + 1} columns, but has {len(names)}: {', '.join(names)}. "
            "Change its input_dim, or name its columns with columns=."
        )
    if len(active) == getattr(covariance, "input_dim", 0) < len(names):
        unused = ", ".join(name for i, name in enumerate(names) if i not in active)
        warn(f"The covariance of gp.Custom ignores {unused}. Raise its input_dim, or choose with columns=.")
    return covariance
