"""The joint log posterior of hyperparameters and latent GPs, in coordinates that NUTS finds easy.

Each GP is f = F(θ)ᵀv with v standard normal a priori. Gaussian pseudo-observations (sites) give
an approximate posterior N(μ(θ), A(θ)⁻¹) of v, and the sampler moves in z with v = μ + M⁻ᵀz, A = MMᵀ.
So each direction is centred as far as the data inform it, and non-centred where they do not. This is only a
change of variables: poor sites slow the sampler but do not bias it. Where a second GP sets the noise, the
first one's sites can follow it exactly, which removes the funnel between the two.
"""

import copy
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from gp_ppl.arrays import Floats, Ints
from gp_ppl.model.specification import Specification
from gp_ppl.native import lapack
from gp_ppl.native.jit import compiled
from gp_ppl.priors.joint import chain_rule
from gp_ppl.solvers.base import LOG_2PI, SquareRoot
from gp_ppl.solvers.basis.root import BasisRoot

_INFORMED = 0.1  # the data's precision for a weight, as a share of the prior's
_ROWS_FOR_EACH_WEIGHT = 10  # With more, a weight's precision is known to within about half of itself.


@compiled
def transport(gram: Floats, projection: Floats, informed: Ints, z: Floats) -> tuple[Floats, float, Floats, Floats]:
    """Return v, the log of its prior density times the Jacobian, and M and M⁻¹ × projection for informed weights."""
    size = len(informed)
    v = z.copy()
    lower = np.empty((size, size))
    shift = np.empty(size)
    moved = np.empty(size)
    for i in range(size):
        for j in range(i + 1):
            lower[i, j] = gram[informed[i], informed[j]]
        lower[i, i] += 1.0
        shift[i] = projection[informed[i]]
    log_determinant = lapack.cholesky(lower)
    lapack.solve_vector(lower, shift, np.bool_(False))
    for i in range(size):
        moved[i] = shift[i] + z[informed[i]]
    lapack.solve_vector(lower, moved, np.bool_(True))
    for i in range(size):
        v[informed[i]] = moved[i]
    return v, -0.5 * (lapack.dot(v, v) + log_determinant + len(z) * LOG_2PI), lower, shift


@compiled
def transport_pullback(
    lower: Floats, shift: Floats, informed: Ints, z: Floats, by_v: Floats
) -> tuple[Floats, Floats, Floats]:
    """Return the derivatives by z, by the gram matrix and by the projection."""
    size = len(informed)
    by_moved = np.empty(size)
    projected = np.empty((size, size))
    for i in range(size):
        by_moved[i] = by_v[informed[i]]
    lapack.solve_vector(lower, by_moved, np.bool_(False))
    by_shift = by_moved.copy()
    lapack.solve_vector(lower, by_shift, np.bool_(True))
    for i in range(size):
        for j in range(i + 1):
            projected[i, j] = -(z[informed[i]] + shift[i]) * by_moved[j] - by_moved[i] * shift[j]
        projected[i, i] -= 1.0
    lapack.invert_lower(lower)
    by_block = lapack.cholesky_pullback(lower, projected)
    by_z = by_v.copy()
    by_gram = np.zeros((len(z), len(z)))
    by_projection = np.zeros(len(z))
    for i in range(size):
        by_z[informed[i]] = by_moved[i]
        by_projection[informed[i]] = by_shift[i]
        for j in range(size):
            by_gram[informed[i], informed[j]] = by_block[i, j]
    return by_z, by_gram, by_projection


def informed_weights(root: SquareRoot, thetas: Floats) -> Ints:
    """Return the weights that the data narrow at any of `thetas`. The others stay non-centred, at no cost."""
    precisions = [np.diag(root.products(theta)[0]) for theta in thetas]
    informed = np.flatnonzero(np.max(precisions, axis=0) > _INFORMED)
    return informed if 0 < len(informed) < 0.9 * root.size else np.arange(root.size)


def follows_noise(specification: Specification, first: SquareRoot) -> bool:
    """Return whether the first GP's sites should follow a second GP that sets the noise.

    That sums the rows again for every gradient. Where each weight rests on many rows, their noise averages out, and
    there is no funnel to remove.
    """
    is_dense = not isinstance(first, BasisRoot)
    has_few_rows = len(specification.data) <= _ROWS_FOR_EACH_WEIGHT * first.size
    return specification.likelihood.noise_is_latent and (is_dense or has_few_rows)


class Transported:
    """One GP at one point, with only its `informed` weights transported."""

    def __init__(self, root: SquareRoot, informed: Ints, theta: Floats, z: Floats, mean: Floats) -> None:
        gram, projection, self.factor = root.products(theta)
        self.root = root
        self._z = z
        self._informed = informed
        self.v, self.log_density, self._lower, self._shift = transport(gram, projection, informed, z)
        self.f = mean + root.times(self.factor, self.v, True)

    def pullback(self, by_f: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the derivatives by z, by the gram matrix and by the projection."""
        by_v = self.root.times(self.factor, by_f, False) - self.v
        return transport_pullback(self._lower, self._shift, self._informed, self._z, by_v)


class LatentDensity:
    """Its argument holds the free hyperparameters of each GP, those of the likelihood, then each GP's z."""

    def __init__(self, specification: Specification, roots: Sequence[SquareRoot], informed: Sequence[Ints]) -> None:
        self.informed = informed
        self.follows_noise = follows_noise(specification, roots[0])
        self.specification = specification
        self.roots = roots
        self.priors = specification.priors
        self.means = [regression.mean_at_rows for regression in specification.regressions]
        self.residual = specification.observation.y - self.means[0]
        edges = np.cumsum([0, *map(len, self.priors), *(root.size for root in roots)])
        parts = [slice(start, stop) for start, stop in pairwise(edges)]
        self.prior_parts = parts[: len(self.priors)]
        self.latent_parts = parts[len(self.priors) :]
        self.size = int(edges[-1])

    def _latents(self, thetas: Sequence[Floats], point: Floats) -> list[Transported]:
        latents: list[Transported] = []
        for g in reversed(range(len(self.roots))):
            root = self.roots[g]
            if latents and self.follows_noise:
                root = copy.copy(root)  # chains share the original
                root.observe(self.residual, np.exp(-2 * latents[0].f))
            latents.insert(
                0, Transported(root, self.informed[g], thetas[g], point[self.latent_parts[g]], self._mean(g, thetas[g]))
            )
        return latents

    def _mean(self, g: int, theta: Floats) -> Floats:
        regression = self.specification.regressions[g]
        return self.means[g] + regression.mean_shift(theta, regression.observations.design)

    def functions(self, point: Floats) -> list[Floats]:
        """Return each GP at the training rows."""
        thetas = [prior.evaluate(point[part])[0] for prior, part in zip(self.priors, self.prior_parts, strict=True)]
        return [latent.f for latent in self._latents(thetas, point)]

    def value(self, point: Floats) -> float:
        return self(point, with_gradient=False)[0]

    def __call__(self, point: Floats, with_gradient: bool = True) -> tuple[float, Floats]:
        with np.errstate(all="ignore"):
            value, gradient = self._evaluate(point, with_gradient)
        return value if np.isfinite(value) else -np.inf, gradient

    def _evaluate(self, point: Floats, with_gradient: bool) -> tuple[float, Floats]:
        specification = self.specification
        gradient = np.zeros(self.size)
        priors = [prior.evaluate(point[part]) for prior, part in zip(self.priors, self.prior_parts, strict=True)]
        thetas = [prior[0] for prior in priors]
        value = sum(prior[1] for prior in priors)
        if not np.isfinite(value):
            return -np.inf, gradient
        latents = self._latents(thetas, point)
        f: Any = [latent.f for latent in latents]
        arguments = (specification.observation.y, f, thetas[-1], specification.observation.per_row)
        value += specification.likelihood.log_density(*arguments).sum() + sum(g.log_density for g in latents)
        if not (with_gradient and np.isfinite(value)):
            return float(value), gradient

        by_f, by_parameters = specification.likelihood.scores(*arguments)
        by_log_thetas = []
        for g, latent in enumerate(latents):
            root = latent.root
            gradient[self.latent_parts[g]], by_gram, by_projection = latent.pullback(by_f[g])
            by_log_thetas.append(root.pullback(thetas[g], latent.factor, by_gram, by_projection, latent.v, by_f[g]))
            regression = specification.regressions[g]
            if regression.mean_term is not None:
                regression.mean_term.pullback(thetas[g], regression.observations.design, by_f[g], by_log_thetas[g])
            if g == 0 and self.follows_noise:
                along = self.residual * root.times(latent.factor, by_projection, True)
                by_f[1] = by_f[1] - 2 * np.exp(-2 * f[1]) * (root.quadratic(latent.factor, by_gram) + along)
        by_log_thetas.append(np.array([scores.sum() for scores in by_parameters]))
        for prior, part, at, by_theta in zip(self.priors, self.prior_parts, priors, by_log_thetas, strict=True):
            gradient[part] = chain_rule(at, prior.slots, by_theta, slice(None))
        return float(value), gradient
