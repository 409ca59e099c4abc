"""Joint draws of everything that a fit predicts, at any number of points and on any scale."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from gp_ppl import limits
from gp_ppl.arrays import Floats, Ints, chunks, random_rows, take_columns
from gp_ppl.errors import InputError, unknown_name, warn
from gp_ppl.kernels.covariance import MEAN
from gp_ppl.kernels.stacked import distinct
from gp_ppl.likelihoods.base import Rows, normal_quadrature
from gp_ppl.model.observation import UNDO_TRANSFORM
from gp_ppl.policy import MIXING, TOLERANCES
from gp_ppl.posterior import classes
from gp_ppl.posterior.draws import Draws
from gp_ppl.posterior.latent import CHUNK_CELLS, LatentPosterior
from gp_ppl.posterior.mixing import mixing_error
from gp_ppl.posterior.paths import Paths, Recipe
from gp_ppl.solvers.base import TooManyPoints

EXPECTED = "expected"  # the scale of the mean of y, which the inverse link is not under every likelihood
_DIRECT_POINTS = 400  # Up to here a solver's own joint draws cost less than making paths.
_FEWEST_THETAS = 32
_PROBES = 64  # points at which the error of sharing θ is measured
_NOISE_NODES = 16  # of the quadrature that takes the mean of y through a transform
_BLOCK_VALUES = 2**25  # The solver's own draws at many points come in blocks of this size.
_STRETCH = 1.25  # Paths that may be used anywhere are checked up to a quarter beyond the data.


class Quantity(NamedTuple):
    """What is drawn: a function of some GPs, with one value at a point or one for each of `classes`."""

    gps: Sequence[tuple[LatentPosterior, str | None]]  # each with the component to use
    # From each GP's (draws, points) values, the draws and the points, to (draws, classes or 1, points) values.
    of_gps: Callable[[list[Floats], Ints, Floats], Floats]
    classes: Sequence[object] = ()
    is_multiplicative: bool = False  # whether the terms of the GP multiply it
    is_plain: bool = False  # whether it is exactly one GP, or exactly its exponential

    @property
    def width(self) -> int:
        return max(len(self.classes), 1)

    @classmethod
    def of(
        cls, draws: Draws, scale: str, terms: tuple[int, ...] | None = None, component: str | None = None
    ) -> "Quantity":
        """Take a `scale` of `Fit.predict` or `EXPECTED`. Only some `terms` of the main GP count, if they are given."""
        observation = draws.specification.observation
        if scale not in (*observation.scales, EXPECTED):
            raise unknown_name("scale", scale, [*observation.scales, EXPECTED])
        named = "response" if scale == EXPECTED else scale
        position, link = observation.scale(named)
        likelihood = classes.by_class(observation.likelihood, named)
        gps: list[tuple[LatentPosterior, str | None]] = [(gp, component) for gp in draws.gps]
        if terms is not None:
            if position or component is not None or classes.is_nominal(observation.likelihood):
                raise InputError(
                    "population= chooses the terms of the main GP itself, so it goes with no component, parameter "
                    "or classes without an order. Drop it."
                )
            gps[0] = draws.gps[0].with_mean_of(terms), MEAN
        if likelihood and named == "response":
            if component is not None:
                raise InputError('A component adds to the log odds, and has no probabilities. Drop scale="response".')
            return cls(gps, _Observed(draws).probabilities, likelihood.classes)
        if likelihood:
            return cls(gps, lambda f, *_: np.stack(f, axis=1), likelihood.classes[: len(gps)])
        is_multiplicative = link == "log" or bool(
            link == UNDO_TRANSFORM and observation.transform and not observation.transform.power
        )
        if scale == EXPECTED:
            return cls(gps, _Observed(draws).mean, (), is_multiplicative)
        response = observation.response(scale)
        is_plain = is_multiplicative or link == "identity"
        return cls([gps[position]], lambda f, *_: response(f[0])[:, None], (), is_multiplicative, is_plain)


class _Observed(NamedTuple):
    """Properties of a new observation with the default row data, given the GPs."""

    draws: Draws

    def _given(self, used: Ints, x: Floats) -> tuple[Rows, Floats]:
        parameters = self.draws.predictive.parameters_at(x, used)
        return parameters, self.draws.specification.likelihood.packed({}, x.shape[1])

    def probabilities(self, f: list[Floats], used: Ints, x: Floats) -> Floats:
        specification = self.draws.specification
        labels = (np.full(x.shape[1], float(k)) for k in range(len(specification.data.classes)))
        return np.exp(np.stack([specification.likelihood.log_density(y, f, *self._given(used, x)) for y in labels], 1))

    def mean(self, f: list[Floats], used: Ints, x: Floats) -> Floats:
        observation = self.draws.specification.observation
        likelihood = observation.likelihood
        given = self._given(used, x)
        if observation.transform is None:
            return np.broadcast_to(likelihood.moments(f, *given)[0], f[0].shape)[:, None]
        if likelihood.plain.keyword == "student_t":
            raise InputError('Undoing a transform of Student-t noise may leave y no mean. Use scale="response".')
        nodes, weights = normal_quadrature(1, _NOISE_NODES)
        quantiles = (likelihood.quantile(special.ndtr(node), f, *given) for node in nodes[0])
        terms = (weight * observation.in_user_units(y) for weight, y in zip(weights, quantiles, strict=True))
        return sum(terms, np.zeros(1))[:, None]


def around_data(draws: Draws) -> Floats:
    """Return training points, points between them, and points a little beyond them."""
    data = draws.specification.data
    rng = np.random.default_rng(0)
    rows = data.x[:, random_rows(len(data), 2000)]
    moved = rows[:, rng.integers(rows.shape[1], size=2000)]
    numeric = data.inputs.numeric
    others = rows[numeric][:, rng.integers(rows.shape[1], size=moved.shape[1])]
    moved[numeric] = others + rng.uniform(0.5, _STRETCH, moved.shape[1]) * (moved[numeric] - others)
    if draws.specification.regression().covariance.design.training.shape[0] > len(data.x):
        # Features such as a logarithm may not exist beyond the data.
        moved = np.clip(moved, rows.min(axis=1, keepdims=True), rows.max(axis=1, keepdims=True))
    return np.hstack([rows, moved])


class Sampler:
    """Draws `count` functions of a quantity, as accurate as can be at the (columns, points) points `near`."""

    def __init__(self, draws: Draws, quantity: Quantity, count: int, near: Floats, rng: np.random.Generator) -> None:
        self.quantity = quantity
        self.count = count
        self._near = near
        self._rng = rng
        self._used = self._shared_draws(draws)

    def _shared_draws(self, draws: Draws) -> Ints:
        """Return a draw for each function. Each θ costs a factorisation, so they share as few as stand for all."""
        subsets = draws.subsets
        if self.quantity.gps[0][0].is_sampled or self.count <= _FEWEST_THETAS:
            return subsets.for_functions(self.count, self._rng)
        most = min(len(subsets.representative(None)), self.count)
        probes = take_columns(self._near, random_rows(self._near.shape[1], _PROBES))
        size = min(_FEWEST_THETAS, most)
        while True:
            mixing = subsets.mixing(size)
            if size >= most:
                break
            points = mixing.points[mixing.first]
            share = size / min(len(draws), MIXING.population)
            moments = [gp.marginals(probes, mixing.first, part) for gp, part in self.quantity.gps]
            with np.errstate(all="ignore"):
                errors = np.array([mixing_error(points, each, share) for each in moments])
            if np.sqrt(np.mean(errors**2)) <= TOLERANCES.prediction_sds:
                break
            size = min(2 * size, most)
        return self._rng.permutation(np.resize(self._rng.permutation(mixing.first), self.count))

    @cached_property
    def _recipes(self) -> list[Recipe]:
        return [gp.functions(self._used, self._near) for gp, _ in self.quantity.gps]

    @property
    def error(self) -> float:
        """The measured error of the paths, in posterior sds."""
        return max(recipe.error for recipe in self._recipes)

    @cached_property
    def paths(self) -> list[Paths]:
        if self.error > TOLERANCES.prediction_sds:
            warn(
                f"These functions are off by about {self.error:.2g} posterior sd, above {TOLERANCES.prediction_sds:g}, "
                f"because up to {limits.PATH_NODES:,} points cannot hold all the detail of this fit. Fit.draw is "
                f"exact at up to {limits.JOINT_POINTS:,} points."
            )
        return [recipe.make(self._rng) for recipe in self._recipes]

    def _chunks(self, x: Floats) -> Iterator[tuple[slice, Floats]]:
        """Yield the paths' (count, width, points) values at consecutive chunks of the points."""
        for chunk in chunks(x.shape[1], min(CHUNK_CELLS // (self.count * self.quantity.width), 20_000)):
            points = take_columns(x, chunk)
            pairs = zip(self.quantity.gps, self.paths, strict=True)
            f = [gp.values_of(paths, points, self._used, part) for (gp, part), paths in pairs]
            yield chunk, self.quantity.of_gps(f, self._used, points)

    def values(self, x: Floats) -> Floats:
        """Return the paths' (count, width, points) values."""
        values = np.empty((self.count, self.quantity.width, x.shape[1]))
        for chunk, part in self._chunks(x):
            values[:, :, chunk] = part
        return values

    def sums(self, x: Floats, weights: sparse.sparray | None = None) -> Floats:
        """Return (count, width, sums) joint draws of weighted sums, given (points, sums) weights, or of the points.

        Two calls need not draw the same functions.
        """
        first, places = distinct(x)
        points = take_columns(x, first)
        merging = sparse.csr_array((np.ones(len(places)), (places, np.arange(len(places)))))
        merged = merging if weights is None else sparse.csr_array(merging @ weights)
        if len(first) <= _DIRECT_POINTS or self.error > TOLERANCES.prediction_sds:
            try:
                return self._by_solver(points, merged)
            except TooManyPoints:
                pass  # Paths then serve, and warn of their error.
        totals = np.zeros((self.count, self.quantity.width, merged.shape[1]))
        for chunk, values in self._chunks(points):
            touched = np.unique(merged[chunk].indices)
            totals[:, :, touched] += _summed(values, merged[chunk][:, touched])
        return totals

    def _by_solver(self, x: Floats, weights: sparse.sparray) -> Floats:
        totals = np.empty((self.count, self.quantity.width, weights.shape[1]))
        order = np.argsort(self._used, kind="stable")
        for block in chunks(self.count, _BLOCK_VALUES // (x.shape[1] * self.quantity.width)):
            used = self._used[order[block]]
            f = [gp.sample(x, used, self._rng, part) for gp, part in self.quantity.gps]
            totals[order[block]] = _summed(self.quantity.of_gps(f, used, x), weights)
        return totals


def _summed(values: Floats, weights: sparse.sparray) -> Floats:
    return (values.reshape(-1, values.shape[-1]) @ weights).reshape(*values.shape[:-1], -1)
