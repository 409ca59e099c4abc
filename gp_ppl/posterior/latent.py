"""The posterior of one latent GP: its marginals, joint draws and leave-one-out distributions.

Given a draw of the hyperparameters, every kind conditions a solver on normal observations. The kinds differ in where
those come from: the data themselves, sites that stand for the data, or that draw's own values of the GP.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from gp_ppl.arrays import Floats, Ints, Mask, chunks, evenly_spaced, take_columns
from gp_ppl.kernels.covariance import MEAN
from gp_ppl.model.propagation import Propagation
from gp_ppl.model.regression import Regression
from gp_ppl.native.threads import parallel_map
from gp_ppl.policy import MIXING, PROPAGATION, TOLERANCES
from gp_ppl.posterior.anchors import Anchors, Carrier
from gp_ppl.posterior.paths import Paths, Recipe, Source, kriged_paths
from gp_ppl.solvers.base import Moments, Solver
from gp_ppl.solvers.factorisation import Factorisation, Query
from gp_ppl.solvers.observations import Observations

CHUNK_CELLS = 2**22  # So many draws times points take 32 MB each for the means and the variances.
_BLOCK_VALUES = 2**24  # Functions are drawn in blocks of this size, so that only the result is ever large.
_NUGGET = 1e-4  # A draw of the GP is conditioned on with this share of its marginal variance as noise.


@dataclass(frozen=True)
class LatentPosterior:
    """The exact kind, for normal noise. `thetas` has shape (draws, slots)."""

    regression: Regression
    solver: Solver
    thetas: Floats

    # A sampled GP has all its variance between the draws, so that a prediction needs many of them.
    is_sampled = False
    has_free_draws = False  # whether a draw costs no factorisation, so that all can be mixed

    @property
    def cheap_draws(self) -> Ints | None:
        """The draws that cost only a factorisation, if the others cost more."""
        return None

    @property
    def extra_cost(self) -> float:
        """What each of the others costs beyond a factorisation, in microseconds."""
        return 0.0

    @property
    def twins(self) -> Ints | None:
        """For each draw, the draw whose hyperparameters it predicts with, if that is not always itself."""
        return None

    @property
    def integrated(self) -> "LatentPosterior | None":
        """The same GP as a normal distribution at each draw, if it was integrated out during the fit."""
        return self

    def joint_draws(self) -> Ints:
        """Return for each draw the one at whose θ to draw the GP. Where that is costly, neighbours share a θ."""
        count = len(self.thetas)
        distinct = evenly_spaced(count, max(int(MIXING.joint_us / max(self.solver.cost, 1.0)), MIXING.least_distinct))
        return distinct[np.arange(count) * len(distinct) // count]

    def observations_at(self, draw: int) -> Observations | None:
        """Return what one draw conditions on, if that is not what the solver holds."""
        return None

    def conditioned(self, draw: int, solver: Solver | None = None) -> Solver:
        """Return the solver, or another one that serves some points in its place, on one draw's observations."""
        solver = solver or self.solver
        observations = self.observations_at(draw)
        return solver if observations is None else solver.on(observations)

    def factorised(self, draw: int, solver: Solver | None = None) -> Factorisation:
        """Return the GP given one draw."""
        return self.conditioned(draw, solver).factorise(self.thetas[draw])

    def terms(self, component: str | None) -> Sequence[int]:
        """Return the positions of a component's terms, or of all."""
        covariance = self.regression.covariance
        return range(len(covariance.terms)) if component is None else covariance.components().get(component, [])

    def with_mean_of(self, terms: Sequence[int]) -> Self:
        """Return the same GP, in which the component `MEAN` consists of these terms and the known mean."""
        return self.with_component(MEAN, terms)

    def with_component(self, name: str, terms: Sequence[int]) -> Self:
        """Return the same GP, in which these terms make up the only named component."""
        covariance = self.regression.covariance
        renamed = tuple(replace(term, component=name if t in terms else "") for t, term in enumerate(covariance.terms))
        return replace(self, regression=replace(self.regression, covariance=replace(covariance, terms=renamed)))

    def query(self, x: Floats, component: str | None = None) -> Query:
        """Return the question about the GP, or one component, at some points."""
        return Query(self.regression.covariance.design.at(x), self.terms(component))

    def marginals(self, x: Floats, draws: Ints, component: str | None = None) -> Moments:
        """Return the (draws, points) means and variances of the GP, or of one component."""
        mean, variance = self.marginals_of(self.query(x, component), draws)
        mean += self._known_mean(x, draws, component)
        return Moments(mean, variance)

    def sample(self, x: Floats, draws: Ints, seed: int | np.random.Generator, component: str | None = None) -> Floats:
        """Return (draws, points) joint values: one function for each of `draws`, which may repeat."""
        functions = self.sample_of(self.query(x, component), draws, np.random.default_rng(seed))
        return functions + self._known_mean(x, draws, component)

    def functions(self, draws: Ints, near: Floats) -> Recipe:
        """Return how to make a function for each of `draws` that can be evaluated anywhere, and best at `near`."""
        source = Source(self.regression.covariance, self.thetas, self.marginals_of, self.sample_of)
        return kriged_paths(source, draws, near)

    def values_of(self, paths: Paths, x: Floats, draws: Ints, component: str | None = None) -> Floats:
        """Return the (draws, points) values of the `functions` that were made for `draws`."""
        values = paths(self.query(x, component))
        values += self._known_mean(x, draws, component)
        return values

    def marginals_of(self, query: Query, draws: Ints) -> Moments:
        """Return `marginals` of any terms at any design, without the known mean."""
        is_plain = len(draws) > 0 and self.observations_at(draws[0]) is None
        if is_plain and (at_once := self.solver.marginals_at_once(self.thetas[draws], query)) is not None:
            return at_once
        mean, variance = np.zeros((2, len(draws), query.design.shape[1]))

        def fill(solver: Solver, served: Mask, part: Query, rows: Ints) -> None:
            """Fill in some `rows` of the result, whose draws share their hyperparameters."""
            factorisation = self.factorised(draws[rows[0]], solver)
            if len(rows) == 1:
                mean[rows[0], served], variance[rows[0], served] = factorisation.marginals(part)
                return
            ys = np.array([each.y for each in map(self.observations_at, draws[rows]) if each is not None])
            cells = np.ix_(rows, served)
            mean[cells], variance[cells] = factorisation.marginals_for_each(part, ys)

        twins = np.arange(len(draws)) if self.twins is None else self.twins[draws]
        order = np.argsort(twins, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(twins[order])) + 1)
        for served, solver in self.solver.serving(self.thetas, query.design):
            if query.terms and served.any():
                part = Query(take_columns(query.design, served), query.terms)
                parallel_map(partial(fill, solver, served, part), groups)
        return Moments(mean, variance)

    def sample_of(self, query: Query, draws: Ints, rng: np.random.Generator) -> Floats:
        """Return `sample` of any terms at any design, without the known mean."""
        _, solver = self.solver.serving(self.thetas, query.design)[-1]
        functions = np.zeros((len(draws), query.design.shape[1]))
        distinct = np.unique(draws)

        def fill(task: tuple[int, np.random.Generator]) -> None:
            draw, own_rng = task
            rows = draws == draw
            functions[rows] = self.factorised(draw, solver).sample(query, own_rng, rows.sum())

        if query.terms and functions.size:
            parallel_map(fill, zip(distinct, rng.spawn(len(distinct)), strict=True))
        return functions

    def leave_one_out(self, draws: Ints, rows: Ints) -> Moments:
        """Return (draws, rows) normal distributions from which each row's term for PSIS-LOO follows.

        Under normal noise that is the distribution of y given the other rows. The other kinds give that of the GP.
        """
        mean, variance = np.empty((2, len(draws), len(rows)))

        def fill(i: int) -> None:
            mean[i], variance[i] = self.factorised(draws[i]).leave_one_out(rows)

        parallel_map(fill, range(len(draws)))
        mean += self.regression.mean_at_rows[rows]
        return Moments(mean, variance)

    def _known_mean(self, x: Floats, draws: Ints, component: str | None) -> Floats:
        return self.regression.mean_at(x, self.thetas[draws]) if component in (None, MEAN) else np.zeros(x.shape[1])


@dataclass(frozen=True)
class WithVaryingData(LatentPosterior):
    """Normal noise inside a user's model, where y less the mean, and the known variances, differ between draws."""

    residuals: Floats  # (draws, rows)
    known_variances: Floats

    def observations_at(self, draw: int) -> Observations:
        return Observations(self.solver.observations.design, self.residuals[draw], self.known_variances[draw])


@dataclass(frozen=True)
class ByFixedSites(LatentPosterior):
    """A point estimate whose solver holds the sites, as from SVGP."""

    def leave_one_out(self, draws: Ints, rows: Ints) -> Moments:
        return _less_sites(super().leave_one_out(draws, rows), self.solver.observations.known_variance[rows])


@dataclass(frozen=True)
class Sampled(LatentPosterior):
    """NUTS sampled the GP at the rows. The solver's known variances are a small nugget."""

    values: Floats  # (draws, rows), with the known mean

    is_sampled = True

    @property
    def integrated(self) -> None:
        return None

    def observations_at(self, draw: int) -> Observations:
        observations = self.solver.observations
        return Observations(
            observations.design, self.values[draw] - self.regression.mean_at_rows, observations.known_variance
        )

    def leave_one_out(self, draws: Ints, rows: Ints) -> Moments:
        return _points(self.values[np.ix_(draws, rows)])


@dataclass(frozen=True)
class BySites(LatentPosterior):
    """Expectation propagation integrated the likelihood out. Draws that are not anchors find their sites as needed."""

    propagation: Propagation
    likelihood_thetas: Floats  # (draws, slots)
    anchors: Anchors
    values: Floats | None  # (draws, rows), with the known mean, if they were kept

    @property
    def cheap_draws(self) -> Ints:
        return self.anchors.draws

    @property
    def extra_cost(self) -> float:
        return self.propagation.cost

    @property
    def nearest(self) -> Ints:
        """For each draw, the place of its anchor."""
        return self.anchors.nearest[self.propagation.gp]

    def joint_draws(self) -> Ints:
        return self.anchors.draws[self.nearest]

    @cached_property
    def carrier(self) -> Carrier:
        """What takes results from the anchors to every draw."""
        points = self.propagation.prior.unconstrain(np.hstack([self.thetas, self.likelihood_thetas]))
        return Carrier(points, self.anchors.draws, self.nearest)

    @cached_property
    def _found_sites(self) -> dict[int, Moments]:
        """Those of draws that are not anchors. Later predictions ask for the same draws again."""
        return {}

    def observations_at(self, draw: int) -> Observations:
        return Observations(self.solver.observations.design, *(self._found_sites.get(draw) or self._sites_at(draw)))

    def _sites_at(self, draw: int) -> Moments:
        sites = Moments(*self.anchors.of(self.propagation.gp, draw)[:2])
        if self.anchors.draws[self.nearest[draw]] == draw:
            return sites
        theta = np.concatenate([self.thetas[draw], self.likelihood_thetas[draw]])
        converged = self.propagation.starting_from(sites).converge(theta)
        sites = sites if converged is None else converged.sites
        if len(self._found_sites) * len(sites.mean) < PROPAGATION.kept_sites:
            self._found_sites[draw] = sites
        return sites

    def leave_one_out(self, draws: Ints, rows: Ints) -> Moments:
        # With nothing free, the cavities are the same at every draw, and ArviZ refuses terms that do not vary.
        if self.values is not None and not len(self.propagation.prior) and len(draws) > len(self.anchors.draws):
            return _points(self.values[np.ix_(draws, rows)])
        if np.isin(draws, self.anchors.draws).all():
            return self._cavities(self.nearest[draws], rows)
        at_anchors = self._cavities(np.arange(len(self.anchors.draws)), rows)
        is_affordable = len(draws) * self.extra_cost <= MIXING.refining_us
        if is_affordable and self.carrier.error(at_anchors) > TOLERANCES.prediction_sds:
            return Moments(*np.swapaxes(parallel_map(partial(self._own_cavities, rows), draws), 0, 1))
        return self.carrier.moments(at_anchors, draws)

    def _own_cavities(self, rows: Ints, draw: int) -> Moments:
        sites = self.observations_at(draw)
        mean, variance = self.solver.on(sites).factorise(self.thetas[draw]).leave_one_out(rows)
        return _less_sites(Moments(mean + self.regression.mean_at_rows[rows], variance), sites.known_variance[rows])

    def _cavities(self, places: Ints, rows: Ints) -> Moments:
        site_variances = self.anchors.sites[self.propagation.gp, :, 1][np.ix_(places, rows)]
        return _less_sites(super().leave_one_out(self.anchors.draws[places], rows), site_variances)


@dataclass(frozen=True)
class SkewCorrected(LatentPosterior):
    """EP's normal is too symmetric here, so predictions follow the corrected draws of the GP.

    Each of those was made at its anchor's hyperparameters, and predicts with them.
    """

    by_sites: BySites

    is_sampled = True

    @classmethod
    def of(cls, by_sites: BySites) -> Self:
        thetas = by_sites.thetas[by_sites.anchors.draws[by_sites.nearest]]
        return cls(by_sites.regression, by_sites.solver, thetas, by_sites)

    @property
    def cheap_draws(self) -> Ints:
        return self.by_sites.cheap_draws

    @property
    def twins(self) -> Ints:
        return self.by_sites.anchors.draws[self.by_sites.nearest]

    @property
    def integrated(self) -> BySites:
        return self.by_sites

    @cached_property
    def _values_at_anchors(self) -> Floats:
        """The (draws, rows) values as they were drawn, before they were carried, less the known mean."""
        by_sites = self.by_sites
        assert by_sites.values is not None
        values = by_sites.values - self.regression.mean_at_rows
        if not by_sites.anchors.are_carried:
            return values
        return by_sites.carrier.functions(by_sites.anchors.marginals(by_sites.propagation.gp), values, backwards=True)

    def observations_at(self, draw: int) -> Observations:
        nugget = _NUGGET * self.by_sites.anchors.of(self.by_sites.propagation.gp, draw)[2]
        return Observations(self.solver.observations.design, self._values_at_anchors[draw], nugget)

    def leave_one_out(self, draws: Ints, rows: Ints) -> Moments:
        return self.by_sites.leave_one_out(draws, rows)


def _points(values: Floats) -> Moments:
    return Moments(values, np.zeros_like(values))


def _less_sites(of_sites: Moments, site_variances: Floats) -> Moments:
    """Return the cavities, given the distribution of each site's mean without that site."""
    return Moments(of_sites.mean, np.maximum(of_sites.variance - site_variances, 0.0, out=of_sites.variance))


def point_chunks(x: Floats, draws: int) -> Iterator[tuple[slice, Floats]]:
    """Yield as many points at a time as leave room for so many draws, with their positions."""
    for chunk in chunks(x.shape[1], min(CHUNK_CELLS // draws, 200_000)):
        yield chunk, take_columns(x, chunk)


def in_blocks(functions_of: Callable[[Ints], Floats], chosen: Ints, width: int) -> Floats:
    """Return a function of `width` values for each chosen draw. Repeats of a draw mostly share a block."""
    size = max(_BLOCK_VALUES // max(width, 1), 1)
    if len(chosen) <= size:
        return functions_of(chosen)
    order = np.argsort(chosen, kind="stable")
    functions = np.empty((len(chosen), *functions_of(chosen[:1]).shape[1:]))
    for block in chunks(len(chosen), size):
        functions[order[block]] = functions_of(chosen[order[block]])
    return functions
