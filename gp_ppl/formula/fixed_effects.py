"""Fixed effects as features with normal priors, so that they are integrated out with the GP.

By default the coefficients share Zellner's (1986) g-prior. It is as wide in every direction that the columns span, so
it does not shrink columns that nearly repeat each other, such as a year and its square.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from gp_ppl import limits
from gp_ppl.arrays import Floats
from gp_ppl.errors import InputError
from gp_ppl.formula.variables import INTERCEPT, Levels, Numeric, Regressor, model_matrix
from gp_ppl.priors.hyperparameter import Setting
from gp_ppl.priors.prior import Prior

# In sds of y, or of its rough value through the link. With n rows it moves an estimate by under 1/(25 √n) of its sd.
PRIOR_WIDTH = 5.0
_ALIASED = 1e-7  # the share of a column's size that earlier ones leave, below which it counts as their combination


def without_aliases(regressors: Sequence[Regressor], X: Floats) -> tuple[list[Regressor], list[str]]:
    """Return the regressors that are no combination of earlier ones, and a phrase about each of the others."""
    if len(regressors) > limits.FIXED_EFFECTS:
        raise InputError(
            f"The formula has {len(regressors):,} fixed effects, and the limit is {limits.FIXED_EFFECTS:,}. "
            "Write a factor with many levels as a random effect, (1 | g)."
        )
    if not regressors:
        return [], []
    matrix = model_matrix(regressors, X)
    if regressors[0] is INTERCEPT:  # Centring keeps a large offset, as of a date, from looking like an alias.
        matrix[1:] = np.where(np.ptp(matrix[1:], axis=1, keepdims=True), matrix[1:] - matrix[1:].mean(1)[:, None], 1.0)
    sizes = np.linalg.norm(matrix, axis=1)
    columns = linalg.qr((matrix / np.where(sizes, sizes, 1.0)[:, None]).T, mode="r")[0][: len(matrix)].T
    basis = np.empty((0, columns.shape[1]))
    kept: list[int] = []
    phrases = []
    for place, column in enumerate(columns):
        left = column - (basis @ column) @ basis
        left -= (basis @ left) @ basis
        if np.linalg.norm(left) > _ALIASED:
            kept.append(place)
            basis = np.vstack([basis, left / np.linalg.norm(left)])
            continue
        shares = linalg.lstsq(columns[kept].T, column)[0] if kept else np.empty(0)
        sources = [regressors[kept[i]].name for i in np.flatnonzero(np.abs(shares) > 1e-6)]
        cause = f"follows from {', '.join(sources[:6])}" if sources else "is zero in every row"
        phrases.append(f"{regressors[place].name} {cause}")
    return [regressors[place] for place in kept], phrases


@dataclass(frozen=True)
class FixedEffects:
    """The coefficients are `means` + `root` @ w + `loadings` @ the sampled ones, for standard normal w."""

    regressors: Sequence[Regressor]
    means: Floats
    root: Floats  # (coefficients, weights)
    sampled: Mapping[str, Prior]  # the coefficients whose priors are not normal, by name
    loadings: Floats  # (coefficients, sampled)

    @classmethod
    def of(
        cls, regressors: Sequence[Regressor], X: Floats, target: Floats, spread: float, priors: Mapping[str, Setting]
    ) -> "FixedEffects":
        """`target` is a rough value of the GP less any offset, and `spread` its sd."""
        matrix = model_matrix(regressors, X)
        free = [place for place, regressor in enumerate(regressors) if regressor.name not in priors]
        upper = linalg.qr(matrix[free].T / np.sqrt(len(X)), mode="r")[0][: len(free)] if free else np.empty((0, 0))
        whitening = linalg.inv(upper * np.sign(np.diag(upper))[:, None])
        orthonormal = whitening.T @ matrix[free]
        # The default prior is on the fit itself. So a coefficient with a prior of its own moves the others by what
        # they can explain of its column, or their prior would bear on it too.
        directions = np.eye(len(regressors))
        directions[free] -= whitening @ (orthonormal @ matrix.T) / len(X)

        means = np.zeros(len(regressors))
        roots = []
        sampled = {}
        loadings = []
        for regressor, direction in zip(regressors, directions.T, strict=True):
            match priors.get(regressor.name):
                case float(value):
                    means += value * direction
                case Prior(distribution="Normal", parameters=parameters) if parameters.keys() <= {"mu", "sigma"}:
                    means += parameters.get("mu", 0.0) * direction
                    roots.append(parameters.get("sigma", 1.0) * direction)
                case Prior() as prior:
                    sampled[regressor.name] = prior
                    loadings.append(direction)

        # That prior is centred on the target's average, if the regressors can give a constant.
        constant = orthonormal.mean(axis=1)
        level = target.mean() if np.isclose(constant @ constant, 1.0) else 0.0
        means[free] += level * whitening @ constant
        wide = np.zeros((len(free), len(regressors)))
        wide[:, free] = PRIOR_WIDTH * max(spread, np.sqrt(np.mean((target - level) ** 2))) * whitening.T
        root = np.vstack([wide, *roots]).T
        return cls(regressors, means, root, sampled, np.reshape(loadings, (len(sampled), len(regressors))).T)

    @property
    def names(self) -> list[str]:
        return [regressor.name for regressor in self.regressors]

    def features(self, X: Floats) -> Floats:
        """Return the (weights, points) features that multiply w."""
        return self.root.T @ model_matrix(self.regressors, X)

    def known_part(self, offsets: Sequence[Numeric], X: Floats, /, **sampled: float) -> Floats:
        """Return the rest of the mean, given the values of the sampled coefficients in their order."""
        coefficients = self.means + self.loadings @ np.array(list(sampled.values()))
        total = sum((offset(X) for offset in offsets), np.zeros(len(X)))
        for regressor, coefficient in zip(self.regressors, coefficients, strict=True):
            if coefficient:
                total += coefficient * regressor(X)
        return total


def unseen_levels(factors: Sequence[Levels], X: Floats) -> Floats:
    """Return for each factor whether a point has a level that no training row has, and whose effect is unknown."""
    return np.array([~np.isin(X[:, factor.position], factor.values) for factor in factors], dtype=float)
