"""The log likelihood of outputs that share one kernel, C = B ⊗ K + Σ ⊗ I, without factorising K.

K is diagonalised beforehand at a few values of its own hyperparameters, the nodes. At each node the log likelihood is
exact for any B and Σ, at a cost of rows × outputs². Between the nodes it is a polynomial.
"""

from typing import NamedTuple, Self

import numpy as np

from gp_ppl.arrays import Floats, Ints
from gp_ppl.kernels.correlation import MatrixSlots, matrix_at, matrix_pullback
from gp_ppl.native import lapack
from gp_ppl.native.jit import compiled
from gp_ppl.solvers.base import Evaluation

_FACTORS_FOR_A_LOG = 8  # A product of so many variances cannot overflow, and saves the logs of the others.


class Weights(NamedTuple):
    """What is integrated out: each is a feature in one output. A gap in the data has one with a flat prior."""

    outputs: Ints
    features: Ints
    precisions: Floats


class Nodes(NamedTuple):
    """For each node, the eigenvalues of K, and the data in its eigenvectors."""

    values: Floats  # (nodes, points)
    y: Floats  # (nodes, outputs, points)
    features: Floats  # (nodes, features, points)
    products: Floats  # (nodes, features², points)


class Polynomial(NamedTuple):
    """In u = `whitener` @ (log θ[`slots`] − `centre`). Beyond the unit ball it keeps its value at the surface.

    The data tie the signal's variance to the lengthscales. It interpolates along that ridge, where little changes.
    """

    slots: Ints
    centre: Floats
    whitener: Floats
    ridge: Floats  # the slope of the signal's log variance in each of those logs
    powers: Ints  # (nodes, slots), for each monomial
    shares: Floats  # (nodes, nodes), from the monomials at u to the share of each node


class Tables(NamedTuple):
    signal: MatrixSlots
    noise: MatrixSlots
    jitter: float
    constant: float  # the part of the log likelihood that is the same at every θ
    weights: Weights
    nodes: Nodes
    polynomial: Polynomial


@compiled
def _monomials(polynomial: Polynomial, theta: Floats) -> tuple[Floats, Floats]:
    """Return their values, and their (monomials, slots) derivatives by log θ."""
    count, size = polynomial.powers.shape
    u = np.zeros(size)
    square = 0.0
    for a in range(size):
        for b in range(size):
            u[a] += polynomial.whitener[a, b] * (np.log(theta[polynomial.slots[b]]) - polynomial.centre[b])
        square += u[a] ** 2
    radius = max(np.sqrt(square), 1.0)
    for a in range(size):
        u[a] /= radius
    values = np.ones(count)
    slopes = np.zeros((count, size))
    for k in range(count):
        powers = polynomial.powers[k]
        for a in range(size):
            values[k] *= u[a] ** powers[a]
        outward = powers.sum() * values[k] if square > 1 else 0.0
        for a in range(size):
            slope = float(powers[a])
            for b in range(size):
                slope *= u[b] ** max(powers[b] - (a == b), 0)
            for b in range(size):
                slopes[k, b] += (slope - outward * u[a]) / radius * polynomial.whitener[a, b]
    return values, slopes


@compiled
def _product(left: Floats, right: Floats, right_transposed: bool) -> Floats:
    out = np.empty((len(left), right.shape[0] if right_transposed else right.shape[1]))
    lapack.multiply(left, right, out, right_transposed, 0.0)
    return out


@compiled
def _at_node(
    tables: Tables, node: int, scales: Floats, vectors: Floats, share: float, by_scales: Floats, by_vectors: Floats
) -> float:
    """Return the log likelihood less the part of |Σ|, and add its `share` of the derivatives.

    The rows of `vectors` turn the outputs into independent ones, with unit noise and signals of these `scales`.
    """
    plain = np.bool_(False)
    transposed = np.bool_(True)
    outputs, features, prior_precisions = tables.weights
    values = tables.nodes.values[node]
    y = tables.nodes.y[node]
    basis = tables.nodes.features[node]
    products = tables.nodes.products[node]
    p, n = y.shape
    m = len(outputs)
    q = len(basis)

    residuals = _product(vectors, y, plain)
    precisions = np.empty((p, n))
    solved = np.empty((p, n))
    running = np.ones(n)
    deviance = 0.0
    for i in range(p):
        scale = scales[i]
        for j in range(n):
            precisions[i, j] = 1.0 / (1.0 + scale * values[j])
            running[j] *= precisions[i, j]
        for j in range(n):
            solved[i, j] = precisions[i, j] * residuals[i, j]
        deviance += lapack.dot(solved[i], residuals[i])
        if i == p - 1 or (i + 1) % _FACTORS_FOR_A_LOG == 0:
            for j in range(n):
                deviance -= np.log(running[j])
                running[j] = 1.0

    # The weights are integrated out by Woodbury's identity. `gram` ends as their posterior covariance.
    grams = _product(products, precisions, transposed)
    projections = _product(basis, solved, transposed)
    loadings = np.empty((m, p))
    gram = np.empty((m, m))
    means = np.empty(m)
    for a in range(m):
        for i in range(p):
            loadings[a, i] = vectors[i, outputs[a]]
        means[a] = lapack.dot(loadings[a], projections[features[a]])
        for b in range(a + 1):
            pair = features[a] * q + features[b]
            total = prior_precisions[a] if a == b else 0.0
            for i in range(p):
                total += loadings[a, i] * loadings[b, i] * grams[pair, i]
            gram[a, b] = total
    deviance += lapack.cholesky(gram)
    lapack.solve_vector(gram, means, plain)
    deviance -= lapack.dot(means, means)
    lapack.solve_vector(gram, means, transposed)
    lapack.invert_lower(gram)
    lapack.square_lower(gram)
    lapack.mirror_lower(gram)

    shifts = np.zeros((p, q))
    by_grams = np.zeros((p, q * q))
    by_loadings = np.zeros((m, p))
    for a in range(m):
        for i in range(p):
            shifts[i, features[a]] -= loadings[a, i] * means[a]
        for b in range(m):
            pair = features[a] * q + features[b]
            covariance = gram[a, b]
            for i in range(p):
                by_loadings[a, i] += covariance * loadings[b, i] * grams[pair, i]
            for i in range(p):
                by_grams[i, pair] += covariance * loadings[a, i] * loadings[b, i]
    lapack.multiply(shifts, basis, residuals, plain, 1.0)
    spreads = _product(by_grams, products, plain)
    for i in range(p):
        for j in range(n):
            solved[i, j] = precisions[i, j] * residuals[i, j]
        for j in range(n):
            running[j] = solved[i, j] ** 2 + precisions[i, j] * (precisions[i, j] * spreads[i, j] - 1.0)
        by_scales[i] += 0.5 * share * lapack.dot(running, values)
    by_data = _product(solved, y, transposed)
    projections = _product(basis, solved, transposed)
    for i in range(p):
        for a in range(m):
            by_data[i, outputs[a]] += by_loadings[a, i] - means[a] * projections[features[a], i]
        for j in range(p):
            by_vectors[i, j] -= share * by_data[i, j]
    return -0.5 * deviance


@compiled
def _in_outputs(matrix: Floats, vectors: Floats) -> Floats:
    """Return V M Vᵀ, where the rows of `vectors` are the columns of V."""
    return _product(vectors.T.copy(), _product(matrix, vectors, np.bool_(False)), np.bool_(False))


@compiled
def _log_likelihood(tables: Tables, theta: Floats, unread: Floats, with_gradient: bool) -> Evaluation:
    gradient = np.zeros(len(theta))
    count, p, n = tables.nodes.y.shape
    vectors = matrix_at(tables.signal, theta)
    noise = matrix_at(tables.noise, theta)
    for i in range(p):
        noise[i, i] += tables.jitter
    scales = lapack.diagonalise_both(vectors, noise)
    if not np.isfinite(scales[0]):
        return Evaluation(-np.inf, gradient, unread)

    polynomial = tables.polynomial
    to_centre = 1.0
    for a, slot in enumerate(polynomial.slots):
        to_centre *= np.exp(polynomial.ridge[a] * (polynomial.centre[a] - np.log(theta[slot])))
    total = tables.constant
    centred = np.empty(p)
    for i in range(p):
        total -= n * np.log(noise[i, i])
        centred[i] = to_centre * max(scales[i], 0.0)
    monomials, slopes = _monomials(polynomial, theta)
    shares = lapack.apply(polynomial.shares, monomials, np.bool_(False))
    by_scales = np.zeros(p)
    by_vectors = np.zeros((p, p))
    at_nodes = np.empty(count)
    for node in range(count):
        at_nodes[node] = _at_node(tables, np.int64(node), centred, vectors, shares[node], by_scales, by_vectors)
    for a, slot in enumerate(polynomial.slots):
        gradient[slot] -= polynomial.ridge[a] * lapack.dot(centred, by_scales)
    coefficients = lapack.apply(polynomial.shares, at_nodes, np.bool_(True))
    for k in range(count):
        total += coefficients[k] * monomials[k]
        for a in range(len(polynomial.slots)):
            gradient[polynomial.slots[a]] += coefficients[k] * slopes[k, a]

    # First-order perturbation of the eigenproblem gives the derivatives by VᵀBV and by VᵀΣV.
    by_signal = _product(by_vectors, vectors, np.bool_(True))
    by_noise = np.empty((p, p))
    for i in range(p):
        stretch = by_signal[i, i] + n
        for k in range(p):
            by_signal[i, k] = by_signal[i, k] / (scales[i] - scales[k]) if scales[i] != scales[k] else 0.0
        by_signal[i, i] = to_centre * by_scales[i]
        for k in range(p):
            by_noise[i, k] = -scales[i] * by_signal[i, k]
        by_noise[i, i] -= 0.5 * stretch
    matrix_pullback(tables.signal, theta, _in_outputs(by_signal, vectors), gradient)
    matrix_pullback(tables.noise, theta, _in_outputs(by_noise, vectors), gradient)
    return Evaluation(total if np.isfinite(total) else -np.inf, gradient, unread)


def spectra_cost(nodes: int, outputs: int, points: int, features: int, weights: int) -> float:
    """Return the estimated time of a gradient, in microseconds."""
    by_cells = outputs * points * (0.003 + 0.0002 * (outputs + features**2))
    return 10 + 0.25 * outputs**2 + nodes * (3 + by_cells + 0.002 * outputs * weights**2 + weights**3 / 10_000)


class Spectra:
    """It stands in for a solver while NUTS runs."""

    is_compiled = True
    log_likelihood = _log_likelihood

    def __init__(self, tables: Tables) -> None:
        self.arrays = tables
        nodes, outputs, points = tables.nodes.y.shape
        self.cost = spectra_cost(nodes, outputs, points, tables.nodes.features.shape[1], len(tables.weights.outputs))

    def compiled(self) -> Self:
        return self

    def read_y(self) -> Floats:
        return np.empty(0)

    def value_and_gradient(self, theta: Floats) -> tuple[float, Floats]:
        return _log_likelihood(self.arrays, theta, self.read_y(), True)[:2]  # type: ignore[no-any-return]

    def value(self, theta: Floats) -> float:
        return self.value_and_gradient(theta)[0]
