"""Predictive distributions at new points."""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from gp_ppl.arrays import Floats, Ints, Table
from gp_ppl.errors import warn
from gp_ppl.kernels.covariance import MEAN
from gp_ppl.likelihoods.classes import Classes
from gp_ppl.model.observation import UNDO_TRANSFORM
from gp_ppl.posterior import classes
from gp_ppl.posterior.latent import LatentPosterior, point_chunks
from gp_ppl.posterior.mixing import Mixing
from gp_ppl.posterior.mixtures import (
    SUMMARY_COLUMNS,
    LikelihoodMixture,
    LinkedMixture,
    Mixture,
    NormalMixture,
    Outcomes,
    Stitched,
)
from gp_ppl.posterior.predictive import ThroughLikelihood
from gp_ppl.posterior.requests import Request, RequestReader
from gp_ppl.posterior.transformed import Transformed
from gp_ppl.posterior.weights import weights_table
from gp_ppl.solvers.base import Moments

# A plot starts from so many draws. A sampled GP has all its variance between draws, and so needs more.
_PLOT_DRAWS = 60
_SAMPLED_PLOT_DRAWS = 400
# Quantiles and densities keep about this many values for each point, which sets how many points fit in a chunk.
_VALUES_PER_POINT = 100


def summary_table(mixtures: Iterable[Mixture], labels: pd.Index, prob: float, median: bool) -> pd.DataFrame:
    """Join the summaries of mixtures for consecutive chunks of points into one table."""
    columns = [*SUMMARY_COLUMNS, *["median"] * median]
    parts = [np.empty((0, len(columns)))]
    far_tailed = 0
    for mixture in mixtures:
        parts.append(mixture.summary(prob, median))
        far_tailed += int(mixture.far_tailed().sum())
    if far_tailed:
        warn(
            f"At {far_tailed:,} of {len(labels):,} points the mean and the sd are set by the far tail of a very skewed "
            "prediction, and describe no likely outcome. Use the interval, and the median (median=True)."
        )
    return pd.DataFrame(np.vstack(parts), labels, columns)


def _of_main_gp(x: Floats, index: pd.Index, component: str | None = None) -> Request:
    """Return a request for the main GP or one of its terms, before any link."""
    return Request(x, index, np.zeros(len(index)), noise=False, gp=0, link="identity", component=component)


class Predictor(RequestReader):
    """Answers a `Request` with mixtures over the posterior draws."""

    def with_terms(self, terms: tuple[int, ...] | None, gp: int = 0) -> tuple[LatentPosterior, str | None]:
        """Return a GP, and its component that consists of `terms` and the mean."""
        whole = self.draws.gps[gp]
        return (whole, None) if terms is None else (whole.with_mean_of(terms), MEAN)

    def _moments(self, request: Request, used: Ints) -> list[Moments]:
        """Return the normal distributions from which a prediction follows. Each draw costs a factorisation here."""
        if request.noise:
            return self.draws.predictive.parts(request.x, request.per_row, used)
        if request.offsets is not None:
            first, *others = self._moments(request._replace(offsets=None), used)
            return [Moments(first.mean + request.offsets, first.variance), *others]
        if request.link == classes.CLASSES:
            return classes.class_latents(self.draws, request.x, used)
        if request.link == classes.CLASS_GPS:
            return [classes.class_latent(self.draws, request.x, request.per_row, used)]
        gp, component = self.with_terms(request.terms, request.gp)
        return [gp.marginals(request.x, used, request.component or component)]

    def _mixture_from(self, request: Request, used: Ints, moments: list[Moments]) -> Mixture:
        """Return the mixture that follows from the `moments` under the draws `used`."""
        thetas = self.draws.predictive.parameters(used)
        transform = self.observation.transform
        if request.noise:
            outcomes = self.draws.predictive.outcomes_from(moments, thetas, request.per_row)
            if request.class_values is None:
                return outcomes
            return classes.InValues.of(outcomes, request.class_values, len(request.labels))
        if request.link == classes.CLASSES:
            likelihood = self.specification.likelihood
            return classes.class_response(likelihood, moments, thetas, request.per_row, request.class_values)
        if request.link == UNDO_TRANSFORM and transform:
            return Transformed(NormalMixture(moments[0]), transform)
        if request.link in ("identity", classes.CLASS_GPS):
            return NormalMixture(moments[0])
        return LinkedMixture(moments[0], request.link)

    def _pieces(self, request: Request, mixing: Mixing) -> list[tuple[Ints, Mixture]]:
        """Return the positions of the points that mix the same draws, each with their mixture."""
        groups = mixing.groups(lambda points, used: self._moments(request.within(points), used), len(request.labels))
        return [(points, self._mixture_from(request.within(points), used, parts)) for points, used, parts in groups]

    def mixture(self, request: Request, mixing: Mixing) -> Mixture:
        """Return one mixture for all points of the request."""
        return Stitched.of(self._pieces(request, mixing))

    def mixtures(self, request: Request, mixing: Mixing, width: int = _VALUES_PER_POINT) -> Iterable[Mixture]:
        """Return mixtures for consecutive chunks of points. `width` is how many values their user holds for a point."""
        width = max(width, classes.SAMPLES) if request.link == classes.CLASSES else width
        parts = point_chunks(request.x, max(mixing.width, width))
        return (self.mixture(request.within(chunk), mixing) for chunk, _ in parts)

    def apply(
        self, rule: Callable[[Mixture], Floats], request: Request, mixing: Mixing, width: int = _VALUES_PER_POINT
    ) -> Floats:
        """Apply a rule to the mixture of each chunk of points, and join the results."""
        return np.concatenate([rule(mixture) for mixture in self.mixtures(request, mixing, width)] or [np.empty(0)])

    def _by_piece(self, ask: Callable[[Ints, Any], Floats], request: Request, count: int = 1) -> Floats:
        """Return (count, points) values, from a function of some points' positions and their own mixture."""
        values = np.empty((count, len(request.labels)))
        mixing = self.draws.subsets.mixing(None)
        for chunk, _ in point_chunks(request.x, max(mixing.width, _VALUES_PER_POINT)):
            for points, mixture in self._pieces(request.within(chunk), mixing):
                values[:, chunk.start + points] = ask(chunk.start + points, mixture)
        return values

    def expected(self, X_new: Table) -> Moments:
        """Return the posterior mean and variance of the mean of y, at an exposure of 1 or for one trial."""
        x, index = self.data.inputs.encode(X_new)
        likelihood = self.specification.likelihood
        if isinstance(likelihood.plain, Classes):
            values = classes.label_values(likelihood)
            request = Request(x, index, np.full(len(index), classes.AVERAGE), False, 0, classes.CLASSES, None, values)
        else:
            # Normal noise leaves the mean alone. Any other likelihood has to be averaged over the GP.
            is_averaged = isinstance(self.draws.predictive, ThroughLikelihood)
            request = Request(x, index, self.per_row({}, index), is_averaged, 0, "identity")

        def moments(points: Ints, mixture: Mixture) -> Floats:
            return np.array(mixture.without_noise() if isinstance(mixture, LikelihoodMixture) else mixture.moments())

        return Moments(*self._by_piece(moments, request, 2))

    def summary_at(
        self, x: Floats, noise: bool, scale: str, prob: float, terms: tuple[int, ...] | None = None
    ) -> Floats:
        """Return the centre, sd and interval, to the precision of a plot. A skewed centre is the median."""
        request = self.request_at(x, noise, scale)._replace(terms=terms)
        skewed = self.is_skewed(scale)
        mixing = self.draws.subsets.plot_mixing(_PLOT_DRAWS, _SAMPLED_PLOT_DRAWS, x.shape[1])
        summary = self.apply(lambda mixture: mixture.summary(prob, skewed), request, mixing)
        if skewed:  # The median, which comes last, takes the place of the mean.
            summary[:, 0] = summary[:, -1]
        return summary[:, : len(SUMMARY_COLUMNS)]

    def is_skewed(self, scale: str) -> bool:
        """Say whether predictions on this scale are described better by their median than by their mean."""
        return self.observation.scale(scale).link in ("log", UNDO_TRANSFORM)

    def log_density(self, x: Floats, y: Floats, per_row: Floats) -> Floats:
        """Return the log predictive density of each observation, in the units of y."""

        def score(points: Ints, outcomes: Outcomes) -> Floats:
            densities = outcomes.log_densities(y[points])
            return logsumexp(densities, axis=0) - np.log(len(densities))

        return self._by_piece(score, Request(x, pd.RangeIndex(len(y)), per_row, True, 0, "identity"))[0]

    @property
    def has_curve(self) -> bool:
        """Whether one curve can stand for the fit. Classes without an order have one each, and no average."""
        return not classes.is_nominal(self.specification.likelihood)

    @cached_property
    def component_names(self) -> list[str]:
        """The names of the additive terms, with the mean unless it is zero."""
        regression = self.specification.regression()
        names = list(regression.covariance.components())
        return names if MEAN in names or regression.mean.known == 0 else [*names, MEAN]

    def components(self, x: Floats, index: pd.Index, prob: float) -> dict[str, pd.DataFrame]:
        """Return a table for each term and for the mean. Their means add up to that of the whole GP."""
        tables = self._component_tables(x, index, prob)
        if likelihood := classes.by_class(self.specification.likelihood, "latent"):
            points = classes.for_each_class(likelihood, x, index, "latent")
            whole = Request(*points, noise=False, gp=0, link=classes.CLASS_GPS)
        else:
            whole = _of_main_gp(x, index)
        # Each term mixes as many draws as it needs, so their sum misses the prediction by a Monte Carlo error.
        # That error is shared out by their variances.
        total = self.apply(lambda mixture: mixture.moments().mean, whole, self.draws.subsets.mixing(None))
        missing = total - sum(table["mean"].to_numpy() for table in tables.values())
        variance = sum(table["sd"].to_numpy() ** 2 for table in tables.values()) + 1e-300
        for table in tables.values():
            table[["mean", "lower", "upper"]] += (missing * table["sd"].to_numpy() ** 2 / variance)[:, None]
        return tables

    def _component_tables(self, x: Floats, index: pd.Index, prob: float) -> dict[str, pd.DataFrame]:
        """Predict each term by itself, and for each class if classes have a GP each."""
        if parts := classes.binary_fits(self.draws):
            by_class = {label: Predictor(part).components(x, index, prob) for label, part in parts.items()}
            return {
                name: pd.concat({label: terms[name] for label, terms in by_class.items()}, names=[classes.CLASS])
                for name in self.component_names
            }
        mixing = self.draws.subsets.mixing(None)
        return {
            name: summary_table(self.mixtures(_of_main_gp(x, index, name), mixing), index, prob, median=False)
            for name in self.component_names
        }

    def weights(self, prob: float) -> pd.DataFrame:
        """Summarise the weights of the terms that have any, for each class if classes have a GP each."""
        tables = {label: weights_table(part, prob) for label, part in classes.binary_fits(self.draws).items()}
        return pd.concat(tables, names=[classes.CLASS]) if tables else weights_table(self.draws, prob)
