"""Predictive distributions at new points."""

from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from gp_ppl.arrays import Floats, Ints, Table, take_columns
from gp_ppl.errors import InputError, unknown_name, warn
from gp_ppl.inputs.alignment import in_order_of, row_labels
from gp_ppl.inputs.dataset import OUTPUT, long_numbers, require, row_numbers
from gp_ppl.inputs.frames import Frame, as_frame, is_one_value
from gp_ppl.inputs.labels import censoring_sides, coded_classes
from gp_ppl.kernels.base import ColumnChoice, checked_columns
from gp_ppl.kernels.covariance import MEAN
from gp_ppl.likelihoods.classes import Classes
from gp_ppl.model.observation import UNDO_TRANSFORM
from gp_ppl.model.structure import population_terms
from gp_ppl.posterior import classes
from gp_ppl.posterior.diagnostics import skew_doubts
from gp_ppl.posterior.draws import Draws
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
from gp_ppl.posterior.transformed import Transformed
from gp_ppl.posterior.weights import weights_table
from gp_ppl.solvers.base import Moments

# A plot starts from so many draws. A sampled GP has all its variance between draws, and so needs more.
_PLOT_DRAWS = 60
_SAMPLED_PLOT_DRAWS = 400


class Request(NamedTuple):
    """Points to predict at, and what to predict there."""

    x: Floats
    labels: pd.Index
    per_row: Floats
    noise: bool
    gp: int
    link: str
    terms: tuple[int, ...] | None = None  # of the kernel, where some are left out
    class_values: Floats | None = None  # the number that stands for each class in a new observation
    component: str | None = None  # one term of the kernel, in the place of all

    def within(self, chunk: slice | Ints) -> "Request":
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


def _aligned(per_row: Mapping[str, Table], X_new: Table) -> dict[str, Table]:
    return {name: in_order_of(row_labels(X_new), values, name) for name, values in per_row.items()}


class Predictor:
    """Turns what the user asks for into a `Request`, and a request into mixtures over the draws."""

    def __init__(self, draws: Draws) -> None:
        self.draws = draws
        self.specification = draws.specification
        self.observation = draws.specification.observation
        self.data = draws.specification.data

    def row_data(self, given: Mapping[str, Table], index: pd.Index) -> dict[str, Floats]:
        """Return the row data that were given for new observations, with a number for each label."""
        for name in given.keys() - self.observation.likelihood.row_data.keys():
            raise unknown_name("argument", name, list(self.observation.likelihood.row_data))
        if "y_error" in given and self.observation.transform is not None:
            raise InputError("y_error is in the units of y, which this model transforms. Drop y_error.")
        columns = {}
        for name, values in given.items():
            columns[name] = self._numbers(censoring_sides(values) if name == "censored" else values, name, index)
            require(columns[name], np.arange(len(index)), ~np.isnan(columns[name]), name, "Drop the row or fill it")
        return columns

    def per_row(self, given: Mapping[str, Table], index: pd.Index) -> Floats:
        """Return the same with defaults for the rest, in the form that the likelihood takes."""
        return self._packed(self.row_data(given, index), len(index))

    def _packed(self, columns: Mapping[str, Floats], rows: int) -> Floats:
        values = self.observation.likelihood.packed(columns, rows)
        self.observation.likelihood.check_per_row(values, np.arange(len(values)))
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
        if name == "y_new" and (is_one_value(values) or as_frame(values, name).table.shape[1] == 1):
            raise InputError(f"y_new needs a column for each output: {', '.join(outputs)}. NaN marks a gap.")
        return long_numbers(values, name, points, outputs)

    def points(self, X_new: Table, population: bool | ColumnChoice) -> tuple[Floats, pd.Index, tuple[int, ...] | None]:
        """New points, their labels, and the terms that are left once those of the levels in `population` are out."""
        inputs, terms = self.data.inputs, self.specification.regression().covariance.terms
        for doubt in skew_doubts(self.draws):
            warn(doubt)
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
        values = self.per_row(_aligned(per_row, X_new), index)
        if noise:
            self._warn_of_defaults(per_row)
        if per_row and not noise:
            raise InputError(f"{', '.join(per_row)} describes a new observation. Add noise=True.")
        if terms is not None and (noise or self.observation.scale(scale).gp):
            raise InputError(
                "Every observation belongs to some level, so population= predicts the function only. For an "
                "observation of a new level, give that level a new name in X_new."
            )
        if noise and scale == "transformed":
            raise InputError('New observations are predicted in the units of y. Drop scale="transformed".')
        if not noise and (likelihood := classes.by_class(self.specification.likelihood, scale)):
            if terms is not None:
                raise InputError("Class probabilities take no population=. Give a new level's name in X_new instead.")
            link = classes.CLASSES if self.observation.scale(scale).link == likelihood.link else classes.CLASS_GPS
            return Request(*classes.for_each_class(likelihood, x, index, scale), noise, 0, link)
        class_values = classes.label_values(self.specification.likelihood) if noise else None
        return Request(x, index, values, noise, *self.observation.scale(scale), terms, class_values)

    def _warn_of_defaults(self, given: Mapping[str, Table]) -> None:
        """Warn where new observations take a default that the fitted ones did not have."""
        # A new observation is predicted as it is before any error of measurement or censoring.
        for name in self.data.extras.keys() - given.keys() - {"y_error", "censored"}:
            fitted = self.data.extras[name]
            default = self.observation.likelihood.row_data[name]
            if (fitted != default).any():
                assumed = {"exposure": "an exposure of 1", "trials": "one trial"}.get(name, f"{name} of {default:g}")
                warn(
                    f"These new observations have {assumed}, but the fitted ones had {name} of "
                    f"{' to '.join(dict.fromkeys([f'{fitted.min():g}', f'{fitted.max():g}']))}. Give {name}= for them."
                )

    def with_terms(self, terms: tuple[int, ...] | None, gp: int = 0) -> tuple[LatentPosterior, str | None]:
        """Return a GP, and its component that consists of `terms` and the mean."""
        whole = self.draws.gps[gp]
        return (whole, None) if terms is None else (whole.with_mean_of(terms), MEAN)

    def request_at(self, x: Floats, noise: bool, scale: str) -> Request:
        """For points as the library holds them."""
        index = pd.RangeIndex(x.shape[1])
        several = classes.by_class(self.specification.likelihood)
        if scale == "response" and not noise and several:
            average = np.full(len(index), classes.AVERAGE)
            return Request(x, index, average, noise, 0, classes.CLASSES, None, several.values)
        class_values = several.values if several and noise else None
        per_row = self.per_row({}, index)
        return Request(x, index, per_row, noise, *self.observation.scale(scale), None, class_values)

    def _moments(self, request: Request, used: Ints) -> list[Moments]:
        """Return the normal distributions from which a prediction follows. Each draw costs a factorisation here."""
        if request.noise:
            return self.draws.predictive.parts(request.x, request.per_row, used)
        if request.link == classes.CLASSES:
            return classes.class_latents(self.draws, request.x, used)
        if request.link == classes.CLASS_GPS:
            return [classes.class_latent(self.draws, request.x, request.per_row, used)]
        gp, component = self.with_terms(request.terms, request.gp)
        return [gp.marginals(request.x, used, request.component or component)]

    def _mixture_from(self, request: Request, used: Ints, moments: list[Moments]) -> Mixture:
        thetas, transform = self.draws.predictive.parameters(used), self.observation.transform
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
        return Stitched.of(self._pieces(request, mixing))

    def mixtures(self, request: Request, mixing: Mixing, width: int = 100) -> Iterable[Mixture]:
        """Return mixtures for consecutive chunks of points. `width` is how many values their user holds for a point."""
        width = max(width, classes.SAMPLES) if request.link == classes.CLASSES else width
        parts = point_chunks(request.x, max(mixing.width, width))
        return (self.mixture(request.within(chunk), mixing) for chunk, _ in parts)

    def apply(self, rule: Callable[[Mixture], Floats], request: Request, mixing: Mixing, width: int = 100) -> Floats:
        return np.concatenate([rule(mixture) for mixture in self.mixtures(request, mixing, width)] or [np.empty(0)])

    def _by_piece(self, ask: Callable[[Ints, Any], Floats], request: Request, count: int = 1) -> Floats:
        """Return (count, points) values, from a function of some points' positions and their own mixture."""
        values, mixing = np.empty((count, len(request.labels))), self.draws.subsets.mixing(None)
        for chunk, _ in point_chunks(request.x, max(mixing.width, 100)):
            for points, mixture in self._pieces(request.within(chunk), mixing):
                values[:, chunk.start + points] = ask(chunk.start + points, mixture)
        return values

    def expected(self, X_new: Table) -> Moments:
        """Return the posterior mean and variance of the mean of y, at an exposure of 1 or for one trial."""
        x, index = self.data.inputs.encode(X_new)
        likelihood = self.specification.likelihood
        if isinstance(likelihood, Classes):
            values = classes.label_values(likelihood)
            request = Request(x, index, np.full(len(index), classes.AVERAGE), False, 0, classes.CLASSES, None, values)
        else:
            request = Request(x, index, self.per_row({}, index), not self.specification.conjugate, 0, "identity")

        def moments(points: Ints, mixture: Mixture) -> Floats:
            return np.array(mixture.without_noise() if isinstance(mixture, LikelihoodMixture) else mixture.moments())

        return Moments(*self._by_piece(moments, request, 2))

    def summary_at(
        self, x: Floats, noise: bool, scale: str, prob: float, terms: tuple[int, ...] | None = None
    ) -> Floats:
        """The centre, the sd and the interval, to the precision of a plot. The centre is the median if it is skewed."""
        request = self.request_at(x, noise, scale)._replace(terms=terms)
        skewed = self.is_skewed(scale)
        mixing = self.draws.subsets.plot_mixing(_PLOT_DRAWS, _SAMPLED_PLOT_DRAWS, x.shape[1])
        summary = self.apply(lambda mixture: mixture.summary(prob, skewed), request, mixing)
        return summary[:, [4, 1, 2, 3]] if skewed else summary

    def is_skewed(self, scale: str) -> bool:
        return self.observation.scale(scale).link in ("log", UNDO_TRANSFORM)

    def new_observations(
        self, X_new: Table, y_new: Table, per_row: Mapping[str, Table]
    ) -> tuple[Floats, Floats, Floats, pd.Index]:
        """Their points, y, per-row values and labels, checked."""
        x, index = self.data.inputs.encode(X_new)
        y_new = in_order_of(row_labels(X_new), y_new, "y_new")
        per_row = _aligned(per_row, X_new)
        if self.data.classes:
            frame = as_frame(np.full(len(index), y_new) if is_one_value(y_new) else y_new, "y_new")
            coded = coded_classes(frame, self.data.classes)[0].table
            y_new = coded if frame.indexed else coded.to_numpy()
        y = self._numbers(y_new, "y_new", index)
        columns = self.row_data(per_row, index)
        values = self._packed(columns, len(index))
        rows = np.arange(len(y)) % (
            len(y) // len(self.data.inputs.outputs) if self.is_for_each_output(index) else len(y) or 1
        )
        seen = ~np.isnan(y)
        x, y, values, index, rows = take_columns(x, seen), y[seen], values[seen], index[seen], rows[seen]
        for name in self.data.extras.keys() - per_row.keys():
            raise InputError(f"This model was fitted with {name}. Give {name}= for the new observations too.")
        self.observation.check(y, {name: column[seen] for name, column in columns.items()}, rows)
        return x, y, values, index

    def log_density(self, x: Floats, y: Floats, per_row: Floats) -> Floats:
        def score(points: Ints, outcomes: Outcomes) -> Floats:
            densities = outcomes.log_densities(y[points])
            return logsumexp(densities, axis=0) - np.log(len(densities))

        return self._by_piece(score, Request(x, pd.RangeIndex(len(y)), per_row, True, 0, "identity"))[0]

    @cached_property
    def component_names(self) -> list[str]:
        regression = self.specification.regression()
        names = list(regression.covariance.components())
        return names if MEAN in names or regression.mean.known == 0 else [*names, MEAN]

    def components(self, x: Floats, index: pd.Index, prob: float) -> dict[str, pd.DataFrame]:
        """Return a table for each term and for the mean. Their means add up to that of the whole GP."""
        if parts_by_class := classes.binary_fits(self.draws):
            by_class = {k: Predictor(part).components(x, index, prob) for k, part in parts_by_class.items()}
            return {
                name: pd.concat({k: own[name] for k, own in by_class.items()}, names=[classes.CLASS])
                for name in self.component_names
            }
        whole, mixing = Request(x, index, np.zeros(len(index)), False, 0, "identity"), self.draws.subsets.mixing(None)
        tables = {
            name: summary_table(self.mixtures(whole._replace(component=name), mixing), index, prob, median=False)
            for name in self.component_names
        }
        # Each may have mixed other draws. Their Monte Carlo errors are shared out by their variances.
        total = self.apply(lambda mixture: mixture.moments().mean, whole, mixing)
        missing = total - sum(table["mean"].to_numpy() for table in tables.values())
        variance = sum(table["sd"].to_numpy() ** 2 for table in tables.values()) + 1e-300
        for table in tables.values():
            table[["mean", "lower", "upper"]] += (missing * table["sd"].to_numpy() ** 2 / variance)[:, None]
        return tables

    def weights(self, prob: float) -> pd.DataFrame:
        tables = {label: weights_table(part, prob) for label, part in classes.binary_fits(self.draws).items()}
        return pd.concat(tables, names=[classes.CLASS]) if tables else weights_table(self.draws, prob)
