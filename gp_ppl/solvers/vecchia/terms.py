"""What the approximation applies to, and what it means for two rows to be near."""

from collections.abc import Sequence

import numpy as np

from gp_ppl.arrays import Floats, random_rows, take_columns
from gp_ppl.kernels.covariance import Covariance
from gp_ppl.kernels.factors import Factor, Pairs, Profile
from gp_ppl.kernels.stationary import Radial
from gp_ppl.solvers.additive.features import Features, few_features
from gp_ppl.solvers.factorisation import Query

_INDICATED_LEVELS = 32  # Up to so many get an axis each. More would slow the search for neighbours.
_FEATURE_COST = 0.015  # of each further column, as a share of a block's cost
_APART = 1e3  # lengthscales between levels that share nothing
_SAMPLE_ROWS = 2000


class Split:
    """Fixed effects, splines and random effects reach across all rows, so no neighbours can screen them.

    They are kept exact, as the `features` H times standard normal β. The other terms are `local`.
    """

    def __init__(self, covariance: Covariance) -> None:
        self.covariance = covariance
        self.features = Features(covariance, few_features(covariance))
        finite = {block.term for block in self.features.blocks}
        self.local = [t for t in range(len(covariance.terms)) if t not in finite]

    def loadings(self, theta: Floats, query: Query) -> Floats:
        """Return H for the terms of a query, with shape (points, features)."""
        unscaled = self.features.matrix(query.design).full().T * self.features.kept(query.terms)
        return self.features.coloured(unscaled, theta, transposed=True)

    @property
    def slowness(self) -> float:
        """The cost of a block, as a multiple of that for one factor alone."""
        return 0.7 + 0.3 * self.local_part().work + _FEATURE_COST * self.features.size

    def local_part(self, terms: Sequence[int] | None = None) -> Covariance:
        return self.covariance.only([t for t in self.local if terms is None or t in terms])


class Metric:
    """Coordinates in which near rows are the most correlated at θ (Katzfuss, Guinness and Lawrence 2022).

    Each term adds its inputs, divided by its lengthscales and weighted by its amplitude.
    """

    def __init__(self, local: Covariance, theta: Floats, design: Floats) -> None:
        sample = take_columns(design, random_rows(design.shape[1], _SAMPLE_ROWS))
        sizes = np.array([np.sqrt(local.only([t]).variance(theta, sample).mean()) for t in range(len(local.terms))])
        self.theta = theta
        self._parts: list[tuple[Factor, Floats | float]] = []
        self._levels: list[tuple[int, Floats, float]] = []
        for term, size in zip(local.terms, sizes / (sizes.max(initial=0.0) or 1.0), strict=True):
            for factor in term.factors:
                if factor.profile == Profile.SAME_LEVEL:
                    everywhere = all(factor.identity in [f.identity for f in t.factors] for t in local.terms)
                    codes = np.unique(design[factor.rows[0]])
                    if everywhere or len(factor.rows) > 1 or len(codes) > _INDICATED_LEVELS:
                        self._parts.append((factor, _APART if everywhere else size))
                    else:  # The terms that levels share make any two of them equally near.
                        self._levels.append((factor.rows[0], codes, size / np.sqrt(2)))
                elif isinstance(factor, Radial):
                    self._parts.append((factor, size))
                elif factor.profile != Profile.DOT_PRODUCT:
                    self._parts.append((factor, size * _rates(factor, theta, sample[list(factor.rows)])[:, None]))
        # Terms on the same inputs repeat directions, and a k-d tree is slower for each.
        raw = self._raw(sample)
        directions, spreads, _ = np.linalg.svd(raw - raw.mean(axis=1, keepdims=True), full_matrices=False)
        kept = max(int(np.sum(spreads > 1e-9 * spreads[0])), 1)
        self._turn = directions[:, :kept] if kept < len(raw) else np.eye(len(raw))
        self.coordinates = self._turn.shape[1]

    def _raw(self, design: Floats) -> Floats:
        parts = [np.zeros((0 if self._parts else 1, design.shape[1]))]
        for factor, weight in self._parts:
            own = design[list(factor.rows)]
            parts.append(weight * (factor.embedded(self.theta, own) if isinstance(factor, Radial) else own))
        parts += [weight * (design[row] == codes[:, None]) for row, codes, weight in self._levels]
        return np.vstack(parts)

    def __call__(self, design: Floats) -> Floats:
        """(points, coordinates)."""
        return np.einsum("ij,ik->jk", self._raw(design), self._turn, order="C")


def _rates(factor: Factor, theta: Floats, points: Floats) -> Floats:
    """For a factor of any kind: along each row, one over the distance at which it starts to lose correlation."""
    points, rates = points[:, :: max(points.shape[1] // 200, 1)], np.zeros(len(points))

    def between(left: Floats, right: Floats) -> Floats:
        return factor.values(theta, Pairs(left, right, paired=True))

    for row, values in enumerate(points):
        # Only values that occur are tried, since a row may hold levels.
        order = np.argsort(values, kind="stable")
        for shift in 2 ** np.arange(int(np.log2(max(len(values), 2)))):
            here = points[:, order[:-shift]]
            there = points[:, order[:-shift]].copy()
            there[row] = values[order[shift:]]
            with np.errstate(all="ignore"):
                correlation = between(here, there) / np.sqrt(between(here, here) * between(there, there))
            loss = np.mean(1 - np.nan_to_num(correlation, nan=1.0) ** 2)
            distance = np.mean((there - here)[row] ** 2)
            rates[row] = np.sqrt(max(loss, 0.0) / distance) if distance > 0 else 0.0
            if loss > 0.3:
                break
    return rates
