"""The log likelihood, or bound, of the inducing-point methods, and its gradient: O(nm²).

With K_uu = LLᵀ, V = L⁻¹K_uf and Q = VᵀV, all use N(y; 0, Q + Λ) for a diagonal Λ, by way of the m × m
matrix B = I + VΛ⁻¹Vᵀ. The rows enter through sums, so `accumulate` and `pull_rows` can run on parts of them.
"""

from typing import NamedTuple

import numpy as np

from gp_ppl.arrays import Floats
from gp_ppl.kernels.gram import diagonal, embed, embed_pullback, fill_gram, gram_pullback
from gp_ppl.kernels.table import (
    KernelTable,
    jitter,
    jitter_pullback,
    noise_pullback,
    noise_variance,
)
from gp_ppl.native import lapack
from gp_ppl.native.jit import compiled
from gp_ppl.solvers.base import LOG_2PI, Evaluation

BLOCK = 512


class Setup(NamedTuple):
    table: KernelTable
    inducing: Floats  # (design rows, m)
    adds_residual: bool  # FITC: Λ includes diag(K − Q)
    charges_residual: bool  # VFE: the bound subtracts tr(Λ⁻¹(K − Q))/2


class Rows(NamedTuple):
    design: Floats
    known_variance: Floats
    uniform: bool  # all rows have the same Λ


class Sums(NamedTuple):
    gram: Floats  # VΛ⁻¹Vᵀ, its lower triangle
    projection: Floats  # VΛ⁻¹y
    constant: float  # the parts of the log likelihood that need no m × m algebra


class Collapsed(NamedTuple):
    value: float
    mean: Floats  # of the whitened inducing values
    root: Floats  # lower triangular; they have covariance B⁻¹ = rootᵀ root


@compiled
def whitener(setup: Setup, theta: Floats) -> tuple[Floats, Floats, float]:
    """The embedded inducing points, L⁻¹, and log |K_uu|."""
    m = setup.inducing.shape[1]
    points = embed(setup.table, theta, setup.inducing)
    inverse = np.zeros((m, m))
    fill_gram(setup.table, theta, points, points, inverse, np.bool_(True))
    for i in range(m):
        inverse[i, i] += jitter(setup.table, theta)
    log_determinant = lapack.cholesky(inverse)
    lapack.invert_lower(inverse)
    return points, inverse, log_determinant


@compiled
def _block(setup: Setup, rows: Rows, theta: Floats, start: int) -> tuple[Floats, Floats]:
    """A block's design and embedded points."""
    count = min(BLOCK, rows.design.shape[1] - start)
    design = np.empty((len(rows.design), count))
    for r in range(len(design)):
        for i in range(count):
            design[r, i] = rows.design[r, start + i]
    return design, embed(setup.table, theta, design)


@compiled
def accumulate(
    setup: Setup, rows: Rows, theta: Floats, y: Floats, points: Floats, inverse: Floats, keep: bool
) -> tuple[Sums, Floats, Floats, Floats]:
    """The sums; then VΛ^(−1/2) in blocks (only the last, unless `keep`), diag(K − Q) and Λ."""
    n = len(y)
    m = len(inverse)
    table = setup.table
    store = np.empty(m * (n if keep else min(n, BLOCK)))
    gram = np.zeros((m, m))
    projection = np.zeros(m)
    constant = 0.0
    residuals = np.zeros(n)
    variances = np.empty(n)
    noise = noise_variance(table, theta)
    for start in range(0, n, BLOCK):
        design, here = _block(setup, rows, theta, start)
        count = design.shape[1]
        offset = m * start if keep else 0
        cross = store[offset : offset + m * count].reshape(m, count)
        fill_gram(table, theta, points, here, cross, np.bool_(False))
        lapack.multiply_lower(inverse, cross, np.bool_(False))
        residual = residuals[start : start + count]
        scale = np.empty(count)
        white_y = np.empty(count)
        prior = diagonal(table, theta, here, scale[:0], scale)
        for i in range(count):
            residual[i] = prior[i]
        for u in range(m):
            row = cross[u]
            for i in range(count):
                residual[i] -= row[i] * row[i]
        for i in range(count):
            residual[i] = max(residual[i], 0.0)
            variance = noise + rows.known_variance[start + i] + (residual[i] if setup.adds_residual else 0.0)
            variances[start + i] = variance
            scale[i] = 1.0 / np.sqrt(variance)
            white_y[i] = y[start + i] * scale[i]
            charge = residual[i] / variance if setup.charges_residual else 0.0
            constant -= 0.5 * (LOG_2PI + np.log(variance) + white_y[i] ** 2 + charge)
        for u in range(m):
            row = cross[u]
            for i in range(count):
                row[i] *= scale[i]
            projection[u] += lapack.dot(row, white_y)
        lapack.add_outer(cross, gram, np.bool_(False))
    return Sums(gram, projection, constant), store, residuals, variances


@compiled
def collapse(sums: Sums) -> Collapsed:
    root = sums.gram.copy()
    mean = sums.projection.copy()
    for i in range(len(root)):
        root[i, i] += 1.0
    log_determinant = lapack.cholesky(root)
    lapack.solve_vector(root, mean, np.bool_(False))
    value = sums.constant + 0.5 * (lapack.dot(mean, mean) - log_determinant)
    lapack.solve_vector(root, mean, np.bool_(True))
    lapack.invert_lower(root)
    return Collapsed(value if np.isfinite(value) else -np.inf, mean, root)


@compiled
def _posterior_covariance(collapsed: Collapsed) -> Floats:
    covariance = collapsed.root.copy()
    lapack.square_lower(covariance)
    lapack.mirror_lower(covariance)
    return covariance


@compiled
def pull_rows(
    setup: Setup,
    rows: Rows,
    theta: Floats,
    y: Floats,
    points: Floats,
    inverse: Floats,
    kept: tuple[Sums, Floats, Floats, Floats],
    collapsed: Collapsed,
) -> tuple[Floats, Floats, Floats, Floats]:
    """These rows' part of the derivatives: by log θ, by the embedded inducing points, by y, and Σ ρvvᵀ.

    With a = C⁻¹y and ρ the derivative by diag(K − Q), that by V is mean·aᵀ − B⁻¹VΛ⁻¹ − 2V diag(ρ).
    """
    own, store, residuals, variances = kept
    n = len(y)
    m = len(inverse)
    table = setup.table
    gradient = np.zeros(len(theta))
    by_points = np.zeros(points.shape)
    by_y = np.empty(n)
    covariance = _posterior_covariance(collapsed)
    curvature = np.zeros((m, m))
    by_noise = 0.0
    charged = 1.0 if setup.charges_residual else 0.0
    # With one Λ for all rows, no row needs its own variance, and two matrix products merge into one.
    merged = rows.uniform and not setup.adds_residual
    operator = covariance.copy()
    direction = collapsed.mean.copy()
    for u in range(m):
        for v in range(m):
            operator[u, v] = (charged if u == v and merged else 0.0) - covariance[u, v]
    for u in range(0 if setup.adds_residual else m):
        for v in range(u + 1):
            curvature[u, v] = curvature[v, u] = -0.5 * charged * own.gram[u, v]
            if merged:
                by_noise += (0.5 if u == v else 1.0) * covariance[u, v] * own.gram[u, v] / variances[0]
    if merged:
        lapack.multiply_lower(inverse, operator, np.bool_(True))
        direction = lapack.apply(inverse, direction, np.bool_(True))

    room = np.empty(2 * m * min(n, BLOCK))
    for start in range(0, n, BLOCK):
        design, here = _block(setup, rows, theta, start)
        count = design.shape[1]
        cross = store[m * start : m * (start + count)].reshape(m, count)
        by_cross = room[: m * count].reshape(m, count)
        bent = room[m * count : 2 * m * count].reshape(m, count)
        lapack.multiply(operator, cross, by_cross, np.bool_(False), 0.0)
        fitted = lapack.apply(cross, collapsed.mean, np.bool_(True))
        leverage = np.zeros(count)
        for u in range(0 if merged else m):
            for i in range(count):
                leverage[i] -= cross[u, i] * by_cross[u, i]
        solved = np.empty(count)
        scale = np.empty(count)
        bend = np.empty(count)
        by_diagonal = np.empty(count)
        for i in range(count):
            variance = variances[start + i]
            scale[i] = 1.0 / np.sqrt(variance)
            solved[i] = (y[start + i] * scale[i] - fitted[i]) * scale[i]
            by_variance = 0.5 * (
                solved[i] ** 2 + (leverage[i] - 1.0 + charged * residuals[start + i] / variance) / variance
            )
            by_residual = by_variance if setup.adds_residual else -0.5 * charged / variance
            by_y[start + i] = -solved[i]
            bend[i] = by_residual * variance
            by_noise += by_variance
            by_diagonal[i] = by_residual
        diagonal(table, theta, here, by_diagonal, gradient)
        for u in range(m):
            target = by_cross[u]
            source = cross[u]
            along = direction[u]
            extra = bent[u]
            if merged:
                for i in range(count):
                    target[i] = target[i] * scale[i] + along * solved[i]
            else:
                for i in range(count):
                    extra[i] = source[i] * bend[i]
                    target[i] = (target[i] - 2.0 * extra[i]) * scale[i] + along * solved[i]
        if setup.adds_residual:
            lapack.multiply(bent, cross, curvature, np.bool_(True), 1.0)
        if not merged:
            lapack.multiply_lower(inverse, by_cross, np.bool_(True))
        by_here = np.zeros(here.shape)
        gram_pullback(table, theta, points, here, by_cross, np.bool_(False), gradient, by_points, by_here)
        embed_pullback(table, theta, design, here, by_here, gradient)
    noise_pullback(table, theta, by_noise, gradient)
    return gradient, by_points, by_y, curvature


@compiled
def pull_whitener(
    setup: Setup,
    theta: Floats,
    points: Floats,
    inverse: Floats,
    by_white: Floats,
    gradient: Floats,
    by_points: Floats,
) -> Floats:
    """Add the part that flows through K_uu, whose derivative is L⁻ᵀ by_white L⁻¹; return that by `inducing`."""
    m = len(inverse)
    by_gram = np.empty((m, m))
    lapack.multiply(by_white, inverse, by_gram, np.bool_(False), 0.0)
    lapack.multiply_lower(inverse, by_gram, np.bool_(True))
    by_others = np.zeros(points.shape)
    by_jitter = 0.0
    gram_pullback(setup.table, theta, points, points, by_gram, np.bool_(False), gradient, by_points, by_others)
    for u in range(m):
        by_jitter += by_gram[u, u]
    jitter_pullback(setup.table, theta, by_jitter, gradient)
    return embed_pullback(setup.table, theta, setup.inducing, points, by_points + by_others, gradient)


@compiled
def by_whitened_prior(collapsed: Collapsed, curvature: Floats) -> Floats:
    """The argument of `pull_whitener` for the collapsed objectives."""
    out = _posterior_covariance(collapsed)
    for u in range(len(out)):
        for v in range(len(out)):
            out[u, v] = curvature[u, v] - 0.5 * (out[u, v] + collapsed.mean[u] * collapsed.mean[v])
        out[u, u] += 0.5
    return out


@compiled
def with_positions(
    arrays: tuple[Setup, Rows], theta: Floats, y: Floats, with_gradient: bool
) -> tuple[float, Floats, Floats, Floats]:
    """The value, and its derivatives by log θ, by y and by the design of the inducing points."""
    setup, rows = arrays
    points, inverse, log_determinant = whitener(setup, theta)
    value = -np.inf
    if np.isfinite(log_determinant):
        kept = accumulate(setup, rows, theta, y, points, inverse, with_gradient)
        collapsed = collapse(kept[0])
        value = collapsed.value
        if with_gradient and np.isfinite(value):
            gradient, by_points, by_y, curvature = pull_rows(setup, rows, theta, y, points, inverse, kept, collapsed)
            by_white = by_whitened_prior(collapsed, curvature)
            return (
                value,
                gradient,
                by_y,
                pull_whitener(setup, theta, points, inverse, by_white, gradient, by_points),
            )
    return value, np.zeros(len(theta)), np.zeros(len(y)), np.zeros(setup.inducing.shape)


@compiled
def log_likelihood(arrays: tuple[Setup, Rows], theta: Floats, y: Floats, with_gradient: bool) -> Evaluation:
    value, gradient, by_y, _ = with_positions(arrays, theta, y, with_gradient)
    return Evaluation(value, gradient, by_y)
