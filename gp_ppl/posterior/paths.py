"""Functions from the posterior of one GP that can be evaluated anywhere, any number of times.

The solver draws the GP jointly at some of the training points, the nodes. Given enough of those, the data say nothing
more, so the rest follows from the prior: a prior path, plus the kriged gap between it and that draw (Matheron's rule,
as in Wilson and others 2020). This holds under every likelihood and solver.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, spatial

from gp_ppl import limits
from gp_ppl.arrays import Floats, Ints, chunks, evenly_spaced, random_rows, take_columns
from gp_ppl.kernels.covariance import Covariance
from gp_ppl.kernels.paths import PriorPaths, pivoted_cholesky
from gp_ppl.kernels.stacked import distinct
from gp_ppl.native.threads import parallel_map
from gp_ppl.policy import TOLERANCES
from gp_ppl.solvers.base import Moments
from gp_ppl.solvers.factorisation import Query

_FIRST_NODES = 256
# The nodes leave a training point this share of the least posterior variance, or an sd of 3% of the least sd.
_LEFT_SHARE = 1e-3
# All θ together have about so many features for a term, and each has a number within these bounds.
_FEATURES = 2**14
_FEWEST_FEATURES = 128
_MOST_FEATURES = 1024
# The error is measured at so many pairs of points, with so many θ and functions.
_PROBES = 48
_TRIAL_THETAS = 4
_TRIAL_FUNCTIONS = 600
_NEIGHBOURS = 20_000  # points among which each probe's nearest is found
_BLOCK_POINTS = 512  # The kernel between so many points and the nodes stays in the cache.


class Paths(ABC):
    """One function for each of some draws, without the known mean.

    `error` is by how many posterior sds their means and sds differ from those of the solver's own joint draws.
    """

    error = 0.0

    @abstractmethod
    def __call__(self, query: Query) -> Floats:
        """Return their (draws, points) values."""


class Source(NamedTuple):
    """As much of a GP's posterior as paths are made from."""

    covariance: Covariance
    thetas: Floats
    marginals: Callable[[Query, Ints], Moments]
    sample: Callable[[Query, Ints, np.random.Generator], Floats]

    def whole(self, design: Floats) -> Query:
        return Query(design, range(len(self.covariance.terms)))


class _Plan(NamedTuple):
    nodes: Floats  # a design
    tolerance: float  # the prior variance that may be left at a node, given the others
    features: int
    knots: Floats  # a design that covers the nodes, and where the paths will be used


class _AtOneTheta:
    """The paths that share a θ, given their (count, nodes) values."""

    def __init__(
        self, covariance: Covariance, theta: Floats, plan: _Plan, values: Floats, rng: np.random.Generator
    ) -> None:
        self._theta = np.array(theta)
        kept, lower = pivoted_cholesky(self._gram(covariance, plan.nodes, plan.nodes), plan.tolerance)
        self._nodes = take_columns(plan.nodes, kept)
        self._prior = PriorPaths(covariance, theta, len(values), plan.features, plan.knots, rng)
        gaps = values[:, kept] - self._prior(self._nodes, range(len(covariance.terms)))
        self._weights = linalg.cho_solve((lower, True), gaps.T, check_finite=False).T if len(kept) else gaps

    def _gram(self, covariance: Covariance, left: Floats, right: Floats) -> Floats:
        return covariance.matrix(self._theta, left, right, covariance.is_compiled)

    def __call__(self, part: Covariance, design: Floats, terms: Sequence[int]) -> Floats:
        """Return the sum of `terms`, whose covariance is `part`."""
        return self._prior(design, terms) + self._weights @ self._gram(part, self._nodes, design)


class _Kriged(Paths):
    def __init__(self, source: Source, plan: _Plan, draws: Ints, values: Floats, rng: np.random.Generator) -> None:
        self._covariance = source.covariance
        self._count = len(draws)
        self._rows = [np.flatnonzero(draws == draw) for draw in np.unique(draws)]

        def build(task: tuple[Ints, np.random.Generator]) -> _AtOneTheta:
            rows, own_rng = task
            return _AtOneTheta(source.covariance, source.thetas[draws[rows[0]]], plan, values[rows], own_rng)

        self._groups = parallel_map(build, zip(self._rows, rng.spawn(len(self._rows)), strict=True))

    def __call__(self, query: Query) -> Floats:
        values = np.zeros((self._count, query.design.shape[1]))
        part = self._covariance.only(query.terms)
        blocks = [(block, take_columns(query.design, block)) for block in chunks(values.shape[1], _BLOCK_POINTS)]

        def fill(group: int) -> None:
            for block, design in blocks:
                values[self._rows[group], block] = self._groups[group](part, design, query.terms)

        if len(query.terms):
            parallel_map(fill, range(len(self._groups)))
        return values


class Recipe(NamedTuple):
    """How to make paths, and the error that they will have. Making them costs far more than knowing that."""

    error: float
    make: Callable[[np.random.Generator], Paths]


def kriged_paths(source: Source, draws: Ints, near: Floats) -> Recipe:
    """Return a recipe for a path for each of `draws`, with nodes enough for the (columns, points) points `near`."""
    design = source.covariance.design
    rng = np.random.default_rng(0)
    used = np.unique(draws)
    trial = used[evenly_spaced(len(used), _TRIAL_THETAS)]
    probes = design.at(_neighbouring_pairs(near))
    features = int(np.clip(64 * (_FEATURES // (64 * len(used))), _FEWEST_FEATURES, _MOST_FEATURES))
    knots = design.at(take_columns(near, random_rows(near.shape[1], _FIRST_NODES)))
    candidates = _distinct_points(design.training, design.inputs, 2 * limits.PATH_NODES)
    mean, variance = source.marginals(source.whole(take_columns(candidates, slice(_PROBES))), trial)
    tolerance = _LEFT_SHARE * float(np.min(variance.mean(axis=0) + mean.var(axis=0)))

    most = _FIRST_NODES
    while True:
        nodes = _nodes(source, trial, take_columns(candidates, slice(2 * most)), tolerance)
        is_complete = nodes.shape[1] <= most and candidates.shape[1] <= 2 * most
        nodes = take_columns(nodes, slice(most))
        plan = _Plan(nodes, tolerance, features, np.hstack([nodes, knots]))
        error = _measured_error(source, plan, trial, probes, rng)
        if error <= TOLERANCES.mixing_sds or is_complete or most >= limits.PATH_NODES:
            break
        most *= 2

    def make(rng: np.random.Generator) -> Paths:
        paths = _Kriged(source, plan, draws, source.sample(source.whole(plan.nodes), draws, rng), rng)
        paths.error = error
        return paths

    return Recipe(error, make)


def _distinct_points(design: Floats, inputs: int, most: int) -> Floats:
    """Return up to `most` distinct points of a design, in a random order that is the same at every call."""
    some = design[:, random_rows(design.shape[1], 10 * most)]
    return take_columns(some, np.random.default_rng(0).permutation(distinct(some[:inputs])[0])[:most])


def _neighbouring_pairs(x: Floats) -> Floats:
    """Return some of the points, and then the nearest other point to each."""
    points = _distinct_points(x, len(x), _NEIGHBOURS)
    spreads = points.std(axis=1)
    scaled = points.T / np.where(spreads > 0, spreads, 1.0)
    nearest = spatial.distance.cdist(scaled[:_PROBES], scaled).argsort(axis=1)[:, min(1, len(scaled) - 1)]
    return np.hstack([points[:, :_PROBES], points[:, nearest]])


def _nodes(source: Source, trial: Ints, candidates: Floats, tolerance: float) -> Floats:
    """Return the candidates that determine all the others under any of the `trial` θ, the most telling first."""
    covariance = source.covariance
    grams = (
        covariance.matrix(np.array(source.thetas[d]), candidates, candidates, covariance.is_compiled) for d in trial
    )
    kept = pivoted_cholesky(sum(grams, np.zeros(1)), tolerance)[0]
    return take_columns(candidates, kept if len(kept) else slice(1))


def _measured_error(source: Source, plan: _Plan, trial: Ints, probes: Floats, rng: np.random.Generator) -> float:
    """Compare paths with joint draws that have the same values at the nodes, so that little of the gap is chance.

    The averages of neighbouring points show whether the correlation is right, which a sum over points depends on.
    """
    draws = np.resize(trial, _TRIAL_FUNCTIONS)
    joint = source.sample(source.whole(np.hstack([plan.nodes, probes])), draws, rng)
    at_nodes, exact = np.split(joint, [plan.nodes.shape[1]], axis=1)
    ours = _Kriged(source, plan, draws, at_nodes, rng)(source.whole(probes))
    exact, ours = (np.hstack([values, np.mean(np.split(values, 2, axis=1), axis=0)]) for values in (exact, ours))
    sd = exact.std(axis=0)
    scale = sd + 1e-9 * np.abs(exact).max() + 1e-300
    gaps = (ours - exact) / scale
    # Chance alone gives the gap in the means this square, and that in the sds at most about half of it.
    chance = gaps.var(axis=0) / len(draws)
    squares = [gaps.mean(axis=0) ** 2 - chance, ((ours.std(axis=0) - sd) / scale) ** 2 - chance / 2]
    return float(np.sqrt(max(np.mean(squares, axis=1).max(), 0.0)))
