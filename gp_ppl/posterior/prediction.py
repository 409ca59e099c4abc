"""Predictive distributions at new points."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from gp_ppl.arrays import Floats, Ints, Table, take_columns
from gp_ppl.errors import InputError, unknown_name, warn
from gp_ppl.inputs.dataset import row_numbers
from gp_ppl.inputs.frames import as_frame
from gp_ppl.inputs.labels import coded_classes
from gp_ppl.kernels.covariance import MEAN
from gp_ppl.kernels.factors import DotProduct
from gp_ppl.native.threads import parallel_map
from gp_ppl.posterior.conditional import point_chunks
from gp_ppl.posterior.draws import Draws
from gp_ppl.posterior.mixtures import SUMMARY_COLUMNS, LinkedMixture, Mixture, NormalMixture
from gp_ppl.solvers.base import Moments

# Draws that a plot mixes. A sampled GP has all its variance between draws, and so needs more.
_PLOT_DRAWS, _SAMPLED_PLOT_DRAWS = 60, 400


class Request(NamedTuple):
    """Points to predict at, and what to predict there."""

    x: Floats
    labels: pd.Index
    per_row: Floats
    noise: bool
    gp: int
    link: str

    def within(self, chunk: slice) -> "Request":
        return self._replace(x=take_columns(self.x, chunk), labels=self.labels[chunk], per_row=self.per_row[chunk])


def summary_table(mixtures: Iterable[Mixture], labels: pd.Index, prob: float, median: bool) -> pd.DataFrame:
    """One table from the mixtures for consecutive chunks of points."""
    columns = [*SUMMARY_COLUMNS, *["median"] * median]
    parts, far_tailed = [np.empty((0, len(columns)))], 0
    for mixture in mixtures:
        parts.append(mixture.summary(prob, median))
        far_tailed += int(mixture.far_tailed().sum())
    if far_tailed:
        warn(
            f"At {far_tailed:,} of {len(labels):,} points the mean and the sd are set by the far tail of a very skewed "
            "prediction, and describe no likely outcome. Use the interval, and the median (median=True)."
        )
    return pd.DataFrame(np.vstack(parts), labels, columns)


class Predictor:
    def __init__(self, draws: Draws) -> None:
        self.draws, self.specification, self.data = draws, draws.specification, draws.specification.data

    def per_row(self, given: Mapping[str, Table], index: pd.Index) -> Floats:
        likelihood = self.specification.likelihood
        for name in given.keys() - {likelihood.extra}:
            raise unknown_name("argument", name, [likelihood.extra] if likelihood.extra else [])
        values = row_numbers(given.get(likelihood.extra, likelihood.default_per_row), likelihood.extra, index)
        likelihood.check_per_row(values, np.arange(len(values)))
        return values

    def link(self, scale: str) -> str:
        likelihood = self.specification.likelihood
        links = {"latent": "identity", "response": likelihood.link} | (
            {"noise": "log"} if likelihood.noise_is_latent else {}
        )
        if scale not in links:
            raise unknown_name("scale", scale, links)
        return links[scale]

    def request(self, X_new: Table, noise: bool, scale: str, per_row: Mapping[str, Table]) -> Request:
        x, index = self.data.inputs.encode(X_new)
        values = self.per_row(per_row, index)
        if per_row and not noise:
            raise InputError(f"{', '.join(per_row)} describes a new observation. Add noise=True.")
        return Request(x, index, values, noise, int(scale == "noise"), self.link(scale))

    def request_at(self, x: Floats, noise: bool, scale: str) -> Request:
        """For points as the library holds them."""
        index = pd.RangeIndex(x.shape[1])
        return Request(x, index, self.per_row({}, index), noise, int(scale == "noise"), self.link(scale))

    def mixture(self, request: Request, used: Ints) -> Mixture:
        if request.noise:
            return self.draws.outcomes(request.x, request.per_row, used)
        latent = self.draws.gps[request.gp].marginals(request.x, used)
        return NormalMixture(latent) if request.link == "identity" else LinkedMixture(latent, request.link)

    def mixtures(self, request: Request, draws: int | None, width: int = 100) -> Iterable[Mixture]:
        """For consecutive chunks of points. `width` is how many values their user will hold for a point."""
        used = self.draws.thinned(draws)
        return (self.mixture(request.within(c), used) for c, _ in point_chunks(request.x, max(len(used), width)))

    def apply(self, rule: Callable[[Mixture], Floats], request: Request, draws: int | None, width: int = 100) -> Floats:
        return np.concatenate([rule(mixture) for mixture in self.mixtures(request, draws, width)] or [np.empty(0)])

    def summary_at(self, x: Floats, noise: bool, scale: str, prob: float) -> Floats:
        """The centre, the sd and the interval, to the precision of a plot. The centre is the median if it is skewed."""
        request = self.request_at(x, noise, scale)
        skewed = self.is_skewed(scale)
        draws = _SAMPLED_PLOT_DRAWS if self.draws.latents and not self.draws.sites else _PLOT_DRAWS
        summary = self.apply(lambda mixture: mixture.summary(prob, skewed), request, draws)
        return summary[:, [4, 1, 2, 3]] if skewed else summary

    def is_skewed(self, scale: str) -> bool:
        return self.link(scale) == "log"

    def new_observations(
        self, X_new: Table, y_new: Table, per_row: Mapping[str, Table]
    ) -> tuple[Floats, Floats, Floats, pd.Index]:
        """Their points, y, per-row values and labels, checked."""
        x, index = self.data.inputs.encode(X_new)
        if self.data.classes:
            frame = as_frame(np.full(len(index), y_new) if np.ndim(y_new) == 0 else y_new, "y_new")
            coded = coded_classes(frame, self.data.classes)[0].table
            y_new = coded if frame.indexed else coded.to_numpy()
        y, values = row_numbers(y_new, "y_new", index), self.per_row(per_row, index)
        for name in self.data.extras.keys() - per_row.keys():
            raise InputError(f"This model was fitted with {name}. Give {name}= for the new observations too.")
        extras = dict.fromkeys(per_row, values)
        self.specification.likelihood.check(replace(self.data, y=y, extras=extras, rows=np.arange(len(y))))
        return x, y, values, index

    def log_density(self, x: Floats, y: Floats, per_row: Floats) -> Floats:
        used, scores = self.draws.thinned(None), np.empty(len(y))
        for chunk, points in point_chunks(x, max(len(used), 100)):
            densities = self.draws.outcomes(points, per_row[chunk], used).log_densities(y[chunk])
            scores[chunk] = logsumexp(densities, axis=0) - np.log(len(used))
        return scores

    @cached_property
    def component_names(self) -> list[str]:
        regression = self.specification.regressions[0]
        names = list(regression.covariance.components())
        return names if MEAN in names or regression.mean.known == 0 else [*names, MEAN]

    def component(self, name: str, x: Floats, index: pd.Index, prob: float) -> pd.DataFrame:
        gp, used = self.draws.gps[0], self.draws.thinned(None)
        parts = (NormalMixture(gp.marginals(points, used, name)) for _, points in point_chunks(x, len(used)))
        return summary_table(parts, index, prob, median=False)

    def weights(self, prob: float) -> pd.DataFrame:
        regression, rows = self.specification.regressions[0], dict[str, Floats]()
        for name, terms in regression.covariance.components().items():
            factors = regression.covariance.terms[terms[0]].factors
            if len(factors) <= 1 and all(isinstance(factor, DotProduct) for factor in factors):
                table = np.vstack([self._weights_of(term).summary(prob) for term in terms])
                if name == MEAN:
                    table[0, [0, 2, 3]] += regression.mean.known
                rows |= {f"{name}[{i}]" if len(table) > 1 else name: row for i, row in enumerate(table)}
        return pd.DataFrame.from_dict(rows, orient="index", columns=SUMMARY_COLUMNS)

    def _weights_of(self, term: int) -> Mixture:
        gp = self.draws.gps[0]

        def at(draw: int) -> Moments:
            return gp.conditioned(gp.solver, draw).feature_weights(gp.thetas[draw], term)

        return NormalMixture(Moments(*np.swapaxes(parallel_map(at, self.draws.thinned(None)), 0, 1)))
