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
from gp_ppl.inputs.dataset import OUTPUT, long_numbers, require, row_numbers
from gp_ppl.inputs.frames import Frame, as_frame
from gp_ppl.inputs.labels import censoring_sides, coded_classes
from gp_ppl.kernels.base import ColumnChoice, checked_columns
from gp_ppl.kernels.covariance import MEAN
from gp_ppl.likelihoods.base import LINKS
from gp_ppl.model.structure import population_terms
from gp_ppl.posterior import classes
from gp_ppl.posterior.conditional import ConditionalGP, point_chunks
from gp_ppl.posterior.draws import Draws
from gp_ppl.posterior.mixtures import SUMMARY_COLUMNS, LinkedMixture, Mixture, NormalMixture
from gp_ppl.posterior.transformed import Transformed
from gp_ppl.posterior.weights import weights_table

# Draws that a plot mixes. A sampled GP has all its variance between draws, and so needs more.
_PLOT_DRAWS, _SAMPLED_PLOT_DRAWS = 60, 400

_UNDONE = "transform"  # in the place of a link: the inverse of the transform of y


class Request(NamedTuple):
    """Points to predict at, and what to predict there."""

    x: Floats
    labels: pd.Index
    per_row: Floats
    noise: bool
    gp: int
    link: str
    terms: tuple[int, ...] | None = None  # of the kernel, where some are left out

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
        if "y_error" in given and self.specification.transform is not None:
            raise InputError("y_error is in the units of y, which this model transforms. Drop y_error.")
        given = {name: censoring_sides(values) if name == "censored" else values for name, values in given.items()}
        values = self._numbers(given.get(likelihood.extra, likelihood.default_per_row), likelihood.extra, index)
        require(values, np.arange(len(values)), ~np.isnan(values), likelihood.extra, "Drop the row or fill it")
        likelihood.check_per_row(values, np.arange(len(values)))
        return values

    def is_for_each_output(self, index: pd.Index) -> bool:
        """Whether these labels are of points that stand once for each output."""
        outputs = self.data.inputs.outputs
        if not outputs or index.nlevels < 2 or index.names[0] != OUTPUT:
            return False
        return np.array_equal(index.get_level_values(0), np.repeat(outputs, len(index) // len(outputs)))

    def _numbers(self, values: Table, name: str, index: pd.Index) -> Floats:
        """One for each label. With several outputs there may be a column for each, and gaps."""
        if not self.is_for_each_output(index):
            return row_numbers(values, name, index)
        outputs = self.data.inputs.outputs
        own = index[: len(index) // len(outputs)].droplevel(0)
        points = Frame(pd.DataFrame(index=own), False, not own.equals(pd.RangeIndex(len(own))))
        if name == "y_new" and (np.ndim(values) == 0 or as_frame(values, name).table.shape[1] == 1):
            raise InputError(f"y_new needs a column for each output: {', '.join(outputs)}. NaN marks a gap.")
        return long_numbers(values, name, points, outputs)

    def link(self, scale: str) -> str:
        likelihood = self.specification.likelihood
        links = {"latent": "identity", "response": likelihood.link} | (
            {"noise": "log"} if likelihood.noise_is_latent else {}
        )
        if self.specification.transform is not None:
            links |= {"latent": _UNDONE, "response": _UNDONE, "transformed": "identity"}
        if scale not in links:
            raise unknown_name("scale", scale, links)
        return links[scale]

    def response(self, scale: str) -> Callable[[Floats], Floats]:
        """From the GP's values to those on `scale`."""
        link, transform = self.link(scale), self.specification.transform
        return transform.inverse if transform and link == _UNDONE else LINKS[link].inverse

    def points(self, X_new: Table, population: bool | ColumnChoice) -> tuple[Floats, pd.Index, tuple[int, ...] | None]:
        """New points, their labels, and the terms that are left once those of the levels in `population` are out."""
        inputs, terms = self.data.inputs, self.specification.regressions[0].covariance.terms
        if population is None or (isinstance(population, bool | np.bool_) and not population):
            return *inputs.encode(X_new), None
        named = (
            inputs.grouping if isinstance(population, bool | np.bool_) else checked_columns("population", population)
        )
        columns = {inputs.position(column) for column in named or []}
        for column in columns - set(inputs.grouping):
            raise unknown_name("column of levels", inputs.names[column], [inputs.names[c] for c in inputs.grouping])
        kept = population_terms(terms, inputs, columns)
        needed = {column for t in kept for factor in terms[t].factors for column in factor.columns}
        return *inputs.encode(X_new, optional=set(inputs.grouping) - needed), kept

    def request(
        self,
        X_new: Table,
        noise: bool,
        scale: str,
        per_row: Mapping[str, Table],
        population: bool | ColumnChoice = False,
    ) -> Request:
        x, index, terms = self.points(X_new, population)
        values = self.per_row(per_row, index)
        if per_row and not noise:
            raise InputError(f"{', '.join(per_row)} describes a new observation. Add noise=True.")
        if terms is not None and (noise or scale == "noise"):
            raise InputError(
                "Every observation belongs to some level, so population= predicts the function only. For an "
                "observation of a new level, give that level a new name in X_new."
            )
        if noise and scale == "transformed":
            raise InputError('New observations are predicted in the units of y. Drop scale="transformed".')
        if not noise and (likelihood := classes.by_class(self.specification.likelihood, scale)):
            if terms is not None:
                raise InputError("Class probabilities take no population=. Give a new level's name in X_new instead.")
            link = classes.CLASSES if self.link(scale) == likelihood.link else classes.CLASS_GPS
            return Request(*classes.for_each_class(likelihood, x, index, scale), noise, 0, link)
        return Request(x, index, values, noise, int(scale == "noise"), self.link(scale), terms)

    def with_terms(self, terms: tuple[int, ...] | None, gp: int = 0) -> tuple[ConditionalGP, str | None]:
        """A GP, and its component that consists of `terms` and the mean."""
        whole = self.draws.gps[gp]
        if terms is None:
            return whole, None
        covariance = whole.regression.covariance
        renamed = tuple(replace(term, component=MEAN if t in terms else "") for t, term in enumerate(covariance.terms))
        return replace(whole, regression=replace(whole.regression, covariance=replace(covariance, terms=renamed))), MEAN

    def request_at(self, x: Floats, noise: bool, scale: str) -> Request:
        """For points as the library holds them."""
        index = pd.RangeIndex(x.shape[1])
        if scale == "response" and not noise and classes.by_class(self.specification.likelihood):
            return Request(x, index, np.full(len(index), classes.AVERAGE), noise, 0, classes.CLASSES)
        return Request(x, index, self.per_row({}, index), noise, int(scale == "noise"), self.link(scale))

    def mixture(self, request: Request, used: Ints) -> Mixture:
        if likelihood := classes.by_class(self.specification.likelihood):
            if request.noise:
                positions = self.draws.outcomes(request.x, request.per_row, used)
                return classes.InValues(positions, likelihood.values, len(request.labels))
            if request.link == classes.CLASSES:
                return classes.class_response(likelihood, self.draws, request.x, request.per_row, used)
            if request.link == classes.CLASS_GPS:
                return classes.class_latent(self.draws, request.x, request.per_row, used)
        if request.noise:
            return self.draws.outcomes(request.x, request.per_row, used)
        gp, component = self.with_terms(request.terms, request.gp)
        latent = gp.marginals(request.x, used, component)
        if request.link == _UNDONE and self.specification.transform:
            return Transformed(NormalMixture(latent), self.specification.transform)
        return NormalMixture(latent) if request.link == "identity" else LinkedMixture(latent, request.link)

    def mixtures(self, request: Request, draws: int | None, width: int = 100) -> Iterable[Mixture]:
        """For consecutive chunks of points. `width` is how many values their user will hold for a point."""
        used = self.draws.thinned(draws)
        width = max(width, classes.SAMPLES) if request.link == classes.CLASSES else width
        return (self.mixture(request.within(c), used) for c, _ in point_chunks(request.x, max(len(used), width)))

    def apply(self, rule: Callable[[Mixture], Floats], request: Request, draws: int | None, width: int = 100) -> Floats:
        return np.concatenate([rule(mixture) for mixture in self.mixtures(request, draws, width)] or [np.empty(0)])

    def summary_at(
        self, x: Floats, noise: bool, scale: str, prob: float, terms: tuple[int, ...] | None = None
    ) -> Floats:
        """The centre, the sd and the interval, to the precision of a plot. The centre is the median if it is skewed."""
        request = self.request_at(x, noise, scale)._replace(terms=terms)
        skewed = self.is_skewed(scale)
        draws = _SAMPLED_PLOT_DRAWS if self.draws.follows_latents else self.draws.for_sketch(_PLOT_DRAWS, x.shape[1])
        summary = self.apply(lambda mixture: mixture.summary(prob, skewed), request, draws)
        return summary[:, [4, 1, 2, 3]] if skewed else summary

    def is_skewed(self, scale: str) -> bool:
        return self.link(scale) in ("log", _UNDONE)

    def new_observations(
        self, X_new: Table, y_new: Table, per_row: Mapping[str, Table]
    ) -> tuple[Floats, Floats, Floats, pd.Index]:
        """Their points, y, per-row values and labels, checked."""
        x, index = self.data.inputs.encode(X_new)
        if self.data.classes:
            frame = as_frame(np.full(len(index), y_new) if np.ndim(y_new) == 0 else y_new, "y_new")
            coded = coded_classes(frame, self.data.classes)[0].table
            y_new = coded if frame.indexed else coded.to_numpy()
        y, values = self._numbers(y_new, "y_new", index), self.per_row(per_row, index)
        rows = np.arange(len(y)) % (
            len(y) // len(self.data.inputs.outputs) if self.is_for_each_output(index) else len(y) or 1
        )
        seen = ~np.isnan(y)
        x, y, values, index, rows = take_columns(x, seen), y[seen], values[seen], index[seen], rows[seen]
        for name in self.data.extras.keys() - per_row.keys():
            raise InputError(f"This model was fitted with {name}. Give {name}= for the new observations too.")
        extras = dict.fromkeys(per_row, values)
        if transform := self.specification.transform:
            transform.check(y, rows, "y_new")
        modelled = transform.forward(y) if transform else y
        self.specification.likelihood.check(replace(self.data, y=modelled, extras=extras, rows=rows))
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
        if parts_by_class := classes.binary_fits(self.draws):
            tables = {k: Predictor(part).component(name, x, index, prob) for k, part in parts_by_class.items()}
            return pd.concat(tables, names=[classes.CLASS])
        gp, used = self.draws.gps[0], self.draws.thinned(None)
        parts = (NormalMixture(gp.marginals(points, used, name)) for _, points in point_chunks(x, len(used)))
        return summary_table(parts, index, prob, median=False)

    def weights(self, prob: float) -> pd.DataFrame:
        tables = {label: weights_table(part, prob) for label, part in classes.binary_fits(self.draws).items()}
        return pd.concat(tables, names=[classes.CLASS]) if tables else weights_table(self.draws, prob)
