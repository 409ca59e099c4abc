"""The raw result of inference, and the predictive distributions that follow from it."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from gp_ppl import compat
from gp_ppl.arrays import Floats, Ints, chunks, evenly_spaced
from gp_ppl.inputs.constant_data import constant_data
from gp_ppl.model.propagation import Propagation, joint_prior
from gp_ppl.model.specification import Specification
from gp_ppl.policy import MIXING
from gp_ppl.posterior.anchors import Anchors, Carrier
from gp_ppl.posterior.approximation import Approximation
from gp_ppl.posterior.conditional import CHUNK_CELLS, ConditionalGP
from gp_ppl.posterior.mixing import Mixing, balanced, whitened
from gp_ppl.posterior.mixtures import NormalMixture, Outcomes
from gp_ppl.posterior.separable import likelihood_outcomes
from gp_ppl.posterior.transformed import in_user_units
from gp_ppl.priors.hyperparameter import Hyperparameters
from gp_ppl.solvers.base import Moments, Solver
from gp_ppl.solvers.observations import Observations


class Evidence(NamedTuple):
    """The log probability of y under a model, with the hyperparameters integrated out.

    Attributes
    ----------
    value, se : float
        The estimate in nats, and its Monte Carlo standard error.
    is_bound : bool
        Whether it is only a lower bound, as from VFE.
    problems : tuple of str
        Why it should not be trusted.
    """

    value: float
    se: float
    is_bound: bool = False
    problems: tuple[str, ...] = ()


@dataclass
class Run:
    """How the draws came about. Everything here is plain data, and is saved as it is."""

    kind: str  # "nuts", "fixed" (nothing was free), "likelihood" or "map"
    seed: int
    settings: dict[str, Any] = field(default_factory=dict)
    seconds: float = 0.0
    problems: list[str] = field(default_factory=list)  # found during inference
    incomplete: bool = False
    optima: list[dict[str, float]] = field(default_factory=list)
    evidence: Evidence | None = None
    versions: dict[str, str] = field(default_factory=dict)
    refusals: dict[str, str] = field(default_factory=dict)  # why "loo" or "evidence" would be wrong for this fit

    @property
    def is_point_estimate(self) -> bool:
        return self.kind in ("likelihood", "map")


# Draws that a prediction starts from. A sampled GP has all its variance between draws, and so needs more of them.
_MIXED, _SAMPLED_MIXED = 250, 1000
# Where each draw costs a large factorisation the posterior is often narrow, so it starts from as few as take these µs.
_MIXING_COST, _FEWEST_MIXED = 2.5e6, 16
# A point that needs more draws may take this many µs, or this many times the draws, before it is flagged.
_REFINING_COST, _LEAST_GROWTH = 5e7, 8
_USUAL_POINTS, _FEWEST_SKETCHED = 300, 4
_NUGGET = 1e-4  # of a marginal's variance, with which a draw of the GP is conditioned on
_MOST_ADDED_ELEMENTS = 20  # a longer variable that the user added stays out of the summary


def _derived(group: Hyperparameters, thetas: Floats) -> dict[str, Floats]:
    found: dict[str, Floats] = {}
    for name, labels, function in group.derived:
        names = [f"{name}[{label}]" for label in labels] or [name]
        found |= dict(zip(names, np.moveaxis(function(thetas), -1, 0), strict=True))
    return found


def _elements(posterior: xr.Dataset) -> dict[str, Floats]:
    found: dict[str, Floats] = {}
    for name, variable in posterior.items():
        axes = [variable[dimension].to_numpy() for dimension in variable.dims[2:]]
        for index in np.ndindex(variable.shape[2:]) if variable[0, 0].size <= _MOST_ADDED_ELEMENTS else []:
            label = ", ".join(str(axis[i]) for axis, i in zip(axes, index, strict=True))
            found[f"{name}[{label}]" if index else str(name)] = variable.to_numpy()[:, :, *index].astype(float)
    return found


@dataclass
class Draws:
    specification: Specification
    solvers: list[Solver]
    approximations: list[Approximation]
    thetas: list[Floats]  # (chains, draws, slots) for each GP, then for the likelihood
    run: Run
    # (chains, draws, rows) for each GP. Without anchors, its solver's known variances are then a small nugget.
    latents: list[Floats] = field(default_factory=list)
    statistics: dict[str, Floats] = field(default_factory=dict)
    anchors: Anchors | None = None  # where expectation propagation integrated the likelihood out
    # Further variables for ArviZ's groups: what the user added to the PyMC model, or has had computed since.
    groups: dict[str, xr.Dataset] = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, int]:
        return self.thetas[0].shape[0], self.thetas[0].shape[1]

    def __len__(self) -> int:
        return self.shape[0] * self.shape[1]

    def flat(self, group: int) -> Floats:
        return self.thetas[group].reshape(len(self), -1)

    def log_marginal_likelihood(self, draw: int) -> float:
        """Return log p(y | θ) at one draw under normal noise, in the user's units."""
        return self.gps[0].solver.value(self.flat(0)[draw]) + self.specification.log_jacobian

    @property
    def follows_latents(self) -> bool:
        """Whether predictions condition on each draw of the GP, and not on normal observations."""
        return bool(self.latents) and (self.anchors is None or self.anchors.skewed)

    def affordable(self, usual: int, predicting: bool = False) -> int:
        """`usual`, or fewer draws if each needs a costly factorisation."""
        cost = max(solver.prediction_cost if predicting else solver.cost for solver in self.solvers)
        return min(usual, max(int(_MIXING_COST / cost), _FEWEST_MIXED))

    def for_sketch(self, usual: int, points: int) -> int:
        """The same for a plot or a sentence, which need less precision than a prediction."""
        cost = max(solver.prediction_cost for solver in self.solvers) * max(points / _USUAL_POINTS, 1.0)
        return min(usual, max(int(_MIXING_COST / cost), _FEWEST_SKETCHED))

    def _unconstrained(self, thetas: list[Floats]) -> Floats:
        """Return (draws, free hyperparameters) coordinates, given the θ of each group."""
        return np.hstack([prior.unconstrain(own) for prior, own in zip(self.specification.priors, thetas, strict=True)])

    @cached_property
    def points(self) -> Floats:
        """The hyperparameters that each draw predicts with, whitened by the posterior."""
        population = self._unconstrained([self.flat(group) for group in range(len(self.thetas))])
        used = [*(gp.thetas for gp in self.gps), self.likelihood_thetas(np.arange(len(self)))]
        return whitened(self._unconstrained(used), population[evenly_spaced(len(self), MIXING.population)])

    def thinned(self, most: int | None) -> Ints:
        """Return `most` draws that stand for all, or as many as a prediction starts from."""
        if self.follows_latents:
            return evenly_spaced(len(self), most or _SAMPLED_MIXED)
        count = most or self.affordable(_MIXED, predicting=True)
        if most is None and count == _MIXED:  # So many seldom need balancing, and saved fits predict as they did.
            return self.distinct(count)
        return self._balanced(count, anchors_only=most is None)

    def _balanced(self, count: int, anchors_only: bool) -> Ints:
        """Return a balanced subset. It is of the anchors if there are enough, as other draws must find their sites."""
        pool = evenly_spaced(len(self), max(count, MIXING.population))
        if self.anchors is not None and (anchors_only or count <= len(self.anchors.draws)):
            pool = self.anchors.draws
        key = count, len(pool)
        if key not in self._subsets:
            self._subsets[key] = balanced(self.points, pool, count)
        return self._subsets[key]

    @cached_property
    def _subsets(self) -> dict[tuple[int, int], Ints]:
        return {}

    def sketched(self, usual: int, points: int) -> Ints:
        """Return the draws for a plot or a sentence at so many points."""
        if self.follows_latents:
            return self.thinned(usual)
        return self._balanced(self.for_sketch(usual, points), anchors_only=True)

    def mixing(self, count: int | None) -> Mixing:
        """Return how predictions mix the draws: `count` of them, or as many as each point turns out to need."""
        return self._measured_mixing if count is None else Mixing(self.points, self.thinned(count), count, np.inf)

    @cached_property
    def _measured_mixing(self) -> Mixing:
        first = self.thinned(None)
        cost = sum(solver.prediction_cost for solver in self.solvers)
        if self.anchors is not None and not self.follows_latents:
            cost += sum(propagation.cost for propagation in self._propagations)
        most = len(self) if self.follows_latents else max(_LEAST_GROWTH * len(first), int(_REFINING_COST / cost))
        return Mixing(self.points, first, min(most, len(self), MIXING.population))

    def distinct(self, most: int) -> Ints:
        """Return evenly spaced draws that have sites of their own, if any have."""
        pool = np.arange(len(self)) if self.anchors is None else self.anchors.draws
        return pool[evenly_spaced(len(pool), most)]

    def chosen(self, count: int, rng: np.random.Generator) -> Ints:
        """Return `count` draws at random. Each distinct one costs a factorisation, so many repeat a balanced subset."""
        pool = np.arange(len(self)) if self.follows_latents else self.distinct(len(self))
        affordable = len(self.thinned(None))
        if self.follows_latents:
            affordable = MIXING.population
        elif count > affordable:
            pool = self._balanced(affordable, anchors_only=True)
        return np.resize(rng.permutation(pool)[:affordable], count)

    def parameters(self) -> Iterator[tuple[str, tuple[str, ...], Floats]]:
        """The name, labels and (chains, draws, ...) values of each free hyperparameter, and of what is derived."""
        for group, thetas in zip(self.specification.hyperparameters, self.thetas, strict=True):
            # Some ArviZ versions drop an empty posterior, so one with nothing free holds the fixed values.
            for parameter in group.all if self.run.kind == "fixed" else group.free:
                if not parameter.hidden:
                    yield parameter.name, parameter.labels, parameter.values(thetas)
            for name, labels, function in group.derived:
                yield name, labels, function(thetas) if labels else function(thetas)[..., 0]

    def scalars(self) -> dict[str, Floats]:
        """(chains, draws) values of each free element, by name."""
        pairs = zip(self.specification.priors, self.thetas, strict=True)
        found = {n: thetas[..., s] for prior, thetas in pairs for n, s in zip(prior.names, prior.slots, strict=True)}
        for group, thetas in zip(self.specification.hyperparameters, self.thetas, strict=True):
            for name in (name for parameter in group.all if parameter.hidden for name in parameter.element_names):
                found.pop(name, None)
            found |= _derived(group, thetas)
        return found | _elements(self.groups.get("posterior", xr.Dataset()))

    @cached_property
    def prior_draws(self) -> dict[str, Floats]:
        """Of each free element, by name."""
        found: dict[str, Floats] = {}
        for prior, group in zip(self.specification.priors, self.specification.hyperparameters, strict=True):
            thetas = prior.draw(np.random.default_rng(0), 20_000)
            found |= dict(zip(prior.names, thetas[:, prior.slots].T, strict=True)) | _derived(group, thetas)
        return found

    @cached_property
    def gps(self) -> list[ConditionalGP]:
        """Each GP as it predicts."""
        if not self.follows_latents:
            return self.given_sites
        gps = []
        for g, gp in enumerate(self.given_sites):
            # A corrected draw of the GP was made at its anchor's hyperparameters.
            twins = None if self.anchors is None else self.anchors.draws[self.anchors.nearest[g]]
            thetas = gp.thetas if twins is None else gp.thetas[twins]
            gps.append(replace(gp, thetas=thetas, observations_of=partial(self._latent_observations, g), twins=twins))
        return gps

    @cached_property
    def given_sites(self) -> list[ConditionalGP]:
        """Each GP given normal observations: the data themselves, or the sites that stand for them."""
        gps = []
        for g, (regression, solver) in enumerate(zip(self.specification.regressions, self.solvers, strict=True)):
            sites = None if self.anchors is None else partial(self._site_observations, g)
            gps.append(ConditionalGP(regression, regression.adjusted(solver), self.flat(g), sites))
        return gps

    def likelihood_thetas(self, draws: Ints) -> Floats:
        """Return the likelihood's hyperparameters that go with what `gps` predicts at these draws."""
        twins = self.gps[0].twins
        return self.flat(-1)[draws if twins is None else twins[draws]]

    @cached_property
    def _known_means(self) -> list[Floats]:
        return [regression.mean(regression.x) for regression in self.specification.regressions]

    @cached_property
    def _propagations(self) -> list[Propagation]:
        return [Propagation(self.specification, g, solver) for g, solver in enumerate(self.solvers)]

    def _site_observations(self, g: int, draw: int) -> Observations:
        """Return the sites at a draw. Unless it is an anchor, they converge from those of its anchor."""
        assert self.anchors is not None
        sites = Moments(*self.anchors.of(g, draw)[:2])
        if self.anchors.draws[self.anchors.nearest[g, draw]] != draw:
            theta = np.concatenate([self.flat(g)[draw], self.flat(-1)[draw]])
            converged = self._propagations[g].starting_from(sites).converge(theta)
            sites = sites if converged is None else converged.sites
        return Observations(self.solvers[g].observations.design, *sites)

    def carrier(self, g: int) -> Carrier:
        """Return what takes results from the anchors to every draw, for one GP."""
        assert self.anchors is not None
        points = joint_prior(self.specification, g).unconstrain(np.hstack([self.flat(g), self.flat(-1)]))
        return Carrier(points, self.anchors.draws, self.anchors.nearest[g])

    @cached_property
    def _conditioning_values(self) -> list[Floats]:
        """The (draws, rows) values of each GP that go with the θ of `gps`, less the known mean."""
        values = [f.reshape(len(self), -1) - mean for f, mean in zip(self.latents, self._known_means, strict=True)]
        if self.anchors is None or not self.anchors.are_carried:
            return values
        return [self.carrier(g).functions(self.anchors.marginals(g), f, backwards=True) for g, f in enumerate(values)]

    def _latent_observations(self, g: int, draw: int) -> Observations:
        held = self.solvers[g].observations
        nugget = held.known_variance if self.anchors is None else _NUGGET * self.anchors.of(g, draw)[2]
        return Observations(held.design, self._conditioning_values[g][draw], nugget)

    def outcome_parts(self, x: Floats, per_row: Floats, draws: Ints) -> list[Moments]:
        """Return the distribution of a new y under normal noise, and otherwise that of each GP."""
        latents, specification = [gp.marginals(x, draws) for gp in self.gps], self.specification
        if not specification.conjugate:
            return latents
        regression, (mean, variance), thetas = specification.regressions[0], latents[0], self.flat(0)[draws]
        variance += np.array([[self.solvers[0].noise_variance(theta)] for theta in thetas]) + per_row**2
        if regression.adjustment is not None:
            design = regression.covariance.design.at(x)
            variance += [regression.adjustment.variance(theta, design) for theta in thetas]
        return [Moments(mean, variance)]

    def outcomes(self, x: Floats, per_row: Floats, draws: Ints) -> Outcomes:
        """Return new observations at x, with `per_row` their known error, exposure or trials."""
        return self.outcomes_from(self.outcome_parts(x, per_row, draws), self.likelihood_thetas(draws), per_row)

    def outcomes_from(self, parts: list[Moments], likelihood_thetas: Floats, per_row: Floats) -> Outcomes:
        """Return observations in the user's units, given what `outcome_parts` or `left_out_parts` gave."""
        specification = self.specification
        if specification.conjugate:
            return in_user_units(specification, NormalMixture(parts[0]), per_row)
        mixture = likelihood_outcomes(specification.likelihood, parts, likelihood_thetas, per_row)
        return in_user_units(specification, mixture, per_row)

    def left_out_parts(self, draws: Ints, rows: Ints) -> list[Moments]:
        """Without each row: the distribution of its y under normal noise, and otherwise that of each GP there."""
        # With nothing free, cavities are the same at every draw, and ArviZ refuses terms that do not vary.
        is_for_arviz = self.anchors is not None and len(draws) > len(self.anchors.draws)
        if self.latents and (self.anchors is None or (is_for_arviz and not self.points.size)):
            values = [f.reshape(len(self), -1)[np.ix_(draws, rows)] for f in self.latents]
            return [Moments(f, np.zeros_like(f)) for f in values]
        return [self._cavities(g, draws, rows) for g in range(len(self.solvers))]

    def left_out(self, draws: Ints, rows: Ints) -> Iterator[tuple[slice, Outcomes]]:
        """In chunks of `rows`, what each draw predicts there without that row: the terms that PSIS-LOO needs."""
        parts = self.left_out_parts(draws, rows)
        for chunk in chunks(len(rows), CHUNK_CELLS // max(len(draws), 100)):
            here = [Moments(mean[:, chunk], variance[:, chunk]) for mean, variance in parts]
            yield chunk, self.outcomes_from(here, self.flat(-1)[draws], self.specification.per_row[rows[chunk]])

    def _cavities(self, g: int, draws: Ints, rows: Ints) -> Moments:
        """The distribution of each y given the others; or where a site stands for y, that of the GP."""
        if self.anchors is None:
            mean, variance = self.given_sites[g].leave_one_out(draws, rows)
            of_sites = 0.0 if self.specification.conjugate else self.solvers[g].observations.known_variance[rows]
        else:
            are_anchors = np.isin(draws, self.anchors.draws).all()
            places = self.anchors.nearest[g, draws] if are_anchors else np.arange(len(self.anchors.draws))
            mean, variance = self.given_sites[g].leave_one_out(self.anchors.draws[places], rows)
            of_sites = self.anchors.sites[g, :, 1][np.ix_(places, rows)]
        mean += self._known_means[g][rows]
        cavities = Moments(mean, np.maximum(variance - of_sites, 0.0, out=variance))
        return cavities if self.anchors is None or are_anchors else self.carrier(g).moments(cavities, draws)

    def inference_data(self) -> compat.InferenceData:
        data, sample = self.specification.data, ("chain", "draw")
        coords: dict[str, Any] = {name: np.arange(n) for name, n in zip(sample, self.shape, strict=True)}
        posterior = xr.Dataset(coords=coords, attrs={"inference_library": "gp_ppl"})
        for name, elements, values in self.parameters():
            labels = {f"{name}_input": list(elements)} if elements else {}
            posterior[name] = xr.DataArray(values, dims=(*sample, *labels), coords=labels)
        for name, values in zip(self.specification.likelihood.latent_names, self.latents, strict=False):
            posterior[name] = xr.DataArray(values, dims=(*sample, "row"), coords={"row": data.rows})
        groups = {
            "posterior": posterior,
            "constant_data": constant_data(data),
            "observed_data": xr.Dataset({"y": ("row", data.y)}, {"row": data.rows}),
        }
        if self.statistics:
            groups["sample_stats"] = xr.Dataset({k: (sample, v) for k, v in self.statistics.items()}, coords)
        for name, group in self.groups.items():
            ours = groups.get(name, xr.Dataset()).drop_vars(list(group.data_vars), errors="ignore")
            alike = all(ours.sizes.get(dimension, size) == size for dimension, size in group.sizes.items())
            groups[name] = (
                xr.merge([ours, group], join="override", compat="override", combine_attrs="override")
                if alike
                else group
            )
        return compat.inference_data(groups)
