"""A small covariance matrix, learned as sds and correlations, and the factors that are built on one."""

from collections.abc import Callable, Sequence
from itertools import combinations

import numpy as np

from gp_ppl.arrays import Floats
from gp_ppl.errors import InputError
from gp_ppl.kernels.context import Context
from gp_ppl.kernels.factors import Factor
from gp_ppl.priors.forms import Support
from gp_ppl.priors.hyperparameter import Derived, Setting
from gp_ppl.priors.prior import Prior

_UNIT = Support(0.0, 1.0)
_STEP = 1e-5  # of a central difference


def checked_correlation(correlation: Setting) -> float | list[float] | None:
    if correlation is None:
        return None
    values = np.asarray(correlation)
    if values.dtype.kind not in "iuf" or values.ndim > 1 or not (np.abs(values) < 1).all():
        raise InputError(
            f"correlation is {correlation!r}. Give None to learn it, or numbers between -1 and 1: one for all pairs, "
            "or a list with one for each pair."
        )
    return values.astype(float).tolist()  # type: ignore[no-any-return]


class CovarianceMatrix:
    """Row i of a root of the correlations is built from partial correlations, each taking its part of what is left.

    θ holds each as (1 + ρ)/2, and Beta priors on those make every correlation matrix equally likely
    (Lewandowski, Kurowicka and Joe 2009). With a `rank`, only so many columns of the root are shared. Users see
    the correlations alone, which are identified whether or not the root is.
    """

    def __init__(
        self,
        context: Context,
        labels: Sequence[str],
        sd: Setting,
        default: Callable[[int], Prior] | None,
        correlation: Setting = None,
        rank: int | None = None,
    ) -> None:
        """Without a `default` prior, `sd` holds the slots of sds that are registered already."""
        self.labels, size, register = tuple(labels), len(labels), context.hyperparameters
        if isinstance(sd, list) and len(sd) != size:
            raise InputError(f"sd has {len(sd)} values. Give one for each of: {', '.join(labels)}.")
        self.sds = tuple(register.add(f"{context.prefix}sd", "amplitude", sd, default, labels) if default else sd)
        self.rank = rank if rank is not None and rank < size - 1 and correlation is None else None
        columns = self.rank or size - 1
        self.cells = [(i, j) for j in range(columns) for i in range(j + (self.rank is None), size)]
        self.partials: tuple[int, ...] = ()
        if size == 1:
            return

        def prior(cell: int) -> Prior:
            shape = 1.0 if self.rank else 1 + (size - 2 - self.cells[cell][1]) / 2
            return Prior("Beta", alpha=shape, beta=shape)

        fixed = None if correlation is None else self._partials_of(correlation)
        names = [f"{labels[j]}, {labels[i]}" for i, j in self.cells]
        name = f"{context.prefix}partial_correlation"
        self.partials = tuple(
            register.add(name, "shape", fixed, prior, names, support=_UNIT, hidden=True, is_jacobian=True)
        )
        if fixed is None:
            pairs = tuple(f"{a}, {b}" for a, b in combinations(labels, 2))
            register.derived.append(Derived(f"{context.prefix}correlation", pairs, self._of_pairs))

    def _partials_of(self, correlation: float | list[float]) -> list[float]:
        size = len(self.labels)
        upper, matrix = np.triu_indices(size, 1), np.zeros((size, size))
        if np.size(correlation) not in (1, len(upper[0])):
            raise InputError(f"correlation has {np.size(correlation)} values. Give {len(upper[0])}: one for each pair.")
        matrix[upper] = correlation
        try:
            root = np.linalg.cholesky(matrix + matrix.T + np.eye(size))
        except np.linalg.LinAlgError:
            raise InputError("These correlations cannot all hold at once. Bring them closer to 0.") from None
        return [float(1 + root[i, j] / np.linalg.norm(root[i, j:])) / 2 for i, j in self.cells]

    def correlations(self, theta: Floats) -> Floats:
        """For θ along the last axis, a matrix in the last two."""
        size, (rows, columns) = len(self.labels), np.array(self.cells, dtype=int).reshape(-1, 2).T
        shares = theta[..., list(self.partials)]
        partials = np.zeros((*theta.shape[:-1], size, self.rank or size))
        # A positive diagonal fixes the sign of each shared column.
        partials[..., rows, columns] = np.where(rows == columns, shares, 2 * shares - 1)
        if self.rank is None:
            partials += np.eye(size)
        left = np.sqrt(np.cumprod(np.maximum(1 - partials[..., :-1] ** 2, 0.0), axis=-1))
        partials[..., 1:] *= left
        return np.where(np.eye(size, dtype=bool), 1.0, partials @ np.swapaxes(partials, -1, -2))

    def _of_pairs(self, theta: Floats) -> Floats:
        flat, (rows, columns) = theta.reshape(-1, theta.shape[-1]), np.triu_indices(len(self.labels), 1)
        parts = [self.correlations(part)[:, rows, columns] for part in np.array_split(flat, 1 + len(flat) // 1000)]
        return np.concatenate(parts).reshape(*theta.shape[:-1], -1)

    def at(self, theta: Floats) -> Floats:
        sds = theta[list(self.sds)]
        return np.outer(sds, sds) * self.correlations(theta)

    def pullback(self, theta: Floats, by_matrix: Floats, gradient: Floats) -> None:
        sds, slots = theta[list(self.sds)], list(self.partials)
        by_correlations = by_matrix * np.outer(sds, sds)
        by_logs = by_correlations * self.correlations(theta)
        gradient[list(self.sds)] += by_logs.sum(axis=0) + by_logs.sum(axis=1)
        steps = np.maximum(_STEP * theta[slots] * (1 - theta[slots]), np.spacing(1.0))
        shifts = np.eye(len(theta))[slots] * steps[:, None]
        up, down = self.correlations(np.array([theta + shifts, theta - shifts]))
        gradient[slots] += np.tensordot(up - down, by_correlations, 2) * theta[slots] / (2 * steps)


class Correlated(Factor):
    """A factor whose size is set by the sds of its `matrix`, so that its term needs no amplitude."""

    smoothness = np.inf

    def __init__(self, rows: tuple[int, ...], columns: tuple[int, ...], family: str, matrix: CovarianceMatrix) -> None:
        super().__init__(rows, columns, family)
        self.matrix, self.shapes = matrix, (*matrix.sds, *matrix.partials)
