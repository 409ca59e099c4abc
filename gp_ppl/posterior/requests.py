"""From the arguments of a prediction, as users give them, to a checked `Request`."""

from collections.abc import Collection, Mapping
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from gp_ppl.arrays import Floats, Ints, Table, take_columns
from gp_ppl.errors import InputError, unknown_name, warn
from gp_ppl.inputs.alignment import in_order_of, row_labels
from gp_ppl.inputs.dataset import OUTPUT, long_numbers, require, row_numbers
from gp_ppl.inputs.frames import Frame, as_frame, is_one_value
from gp_ppl.inputs.labels import censoring_sides, coded_classes
from gp_ppl.kernels.base import ColumnChoice, checked_columns
from gp_ppl.model.structure import population_terms
from gp_ppl.posterior import classes
from gp_ppl.posterior.diagnostics import skew_doubts
from gp_ppl.posterior.draws import Draws


class Request(NamedTuple):
    """Points to predict at, and what to predict there."""

    x: Floats  # (columns, points)
    labels: pd.Index
    per_row: Floats  # the row data of new observations, or in a prediction by class, each point's class
    noise: bool  # whether to predict a new observation, and not the function
    gp: int  # the position of the latent GP
    link: str  # whose inverse is applied to that GP
    terms: tuple[int, ...] | None = None  # the kernel's terms to keep, where some are left out
    class_values: Floats | None = None  # the number that stands for each class in a new observation
    component: str | None = None  # one term of the kernel, in the place of all
    offsets: Floats | None = None  # what is added to the function; a new observation has them in `per_row`

    def within(self, chunk: slice | Ints) -> "Request":
        """Return the same request for some of its points."""
        some = self._replace(x=take_columns(self.x, chunk), labels=self.labels[chunk], per_row=self.per_row[chunk])
        return some if self.offsets is None else some._replace(offsets=self.offsets[chunk])


def _aligned(per_row: Mapping[str, Table], X_new: Table) -> dict[str, Table]:
    """Put labelled row data in the order of the rows of `X_new`."""
    return {name: in_order_of(row_labels(X_new), values, name) for name, values in per_row.items()}


class RequestReader:
    """Checks what the user asks of a fit, and turns it into a `Request`."""

    def __init__(self, draws: Draws) -> None:
        self.draws = draws
        self.specification = draws.specification
        self.observation = draws.specification.observation
        self.data = draws.specification.data

    def row_data(self, given: Mapping[str, Table], index: pd.Index) -> dict[str, Floats]:
        """Return the row data that were given for new observations, with a number for each label."""
        known = list(self.observation.likelihood.row_data)
        if unknown := [name for name in given if name not in known]:
            raise unknown_name("argument", unknown[0], known)
        if "y_error" in given and self.observation.transform is not None:
            raise InputError("y_error is in the units of y, which this model transforms. Drop y_error.")
        columns = {}
        for name, values in given.items():
            columns[name] = self._numbers(censoring_sides(values) if name == "censored" else values, name, index)
            require(columns[name], np.arange(len(index)), ~np.isnan(columns[name]), name, "Drop the row or fill it")
        return columns

    def per_row(self, given: Mapping[str, Table], index: pd.Index) -> Floats:
        """Return the given row data, with defaults for the rest, in the form that the likelihood takes."""
        return self._packed(self.row_data(given, index), len(index))

    def _packed(self, columns: Mapping[str, Floats], rows: int) -> Floats:
        values = self.observation.likelihood.packed(columns, rows)
        self.observation.likelihood.check_per_row(values, np.arange(len(values)))
        return values

    def is_for_each_output(self, index: pd.Index) -> bool:
        """Say whether these labels are of points that stand once for each output."""
        outputs = self.data.inputs.outputs
        if not outputs or index.nlevels < 2 or index.names[0] != OUTPUT:
            return False
        return np.array_equal(index.get_level_values(0), np.repeat(outputs, len(index) // len(outputs)))

    def _numbers(self, values: Table, name: str, index: pd.Index) -> Floats:
        """Return a number for each label. With several outputs there may be a column for each, and gaps."""
        if not self.is_for_each_output(index):
            return row_numbers(values, name, index)
        outputs = self.data.inputs.outputs
        labels = index[: len(index) // len(outputs)].droplevel(0)
        points = Frame(pd.DataFrame(index=labels), False, not labels.equals(pd.RangeIndex(len(labels))))
        if name == "y_new" and (is_one_value(values) or as_frame(values, name).table.shape[1] == 1):
            raise InputError(f"y_new needs a column for each output: {', '.join(outputs)}. NaN marks a gap.")
        return long_numbers(values, name, points, outputs)

    def population_terms(self, population: bool | ColumnChoice) -> tuple[int, ...] | None:
        """Return the terms of the main GP that `population` keeps, or None for all."""
        inputs = self.data.inputs
        is_switch = isinstance(population, bool | np.bool_)
        if population is None or (is_switch and not population):
            return None
        named = inputs.grouping if is_switch else checked_columns("population", cast(ColumnChoice, population))
        columns = {inputs.position(column) for column in named or []}
        if ungrouped := sorted(columns - set(inputs.grouping)):
            grouping = [inputs.names[column] for column in inputs.grouping]
            raise unknown_name("column of levels", inputs.names[ungrouped[0]], grouping)
        return population_terms(self.specification.regression().covariance.terms, inputs, columns)

    def points(self, X_new: Table, population: bool | ColumnChoice) -> tuple[Floats, pd.Index, tuple[int, ...] | None]:
        """Return the encoded points, their labels, and the terms that `population` keeps, or None for all."""
        inputs = self.data.inputs
        terms = self.specification.regression().covariance.terms
        for doubt in skew_doubts(self.draws):
            warn(doubt)
        kept = self.population_terms(population)
        if kept is None:
            return *inputs.encode(X_new), None
        needed = {column for t in kept for factor in terms[t].factors for column in factor.columns}
        return *inputs.encode(X_new, optional=set(inputs.grouping) - needed), kept

    def scale_of(self, parameter: str | None, scale: str, noise: bool = False) -> str:
        """Return the name of what is to be predicted. A parameter's GP, through its link, is a scale of that name."""
        if parameter is None:
            return scale
        known = self.observation.likelihood.parameter_links
        if not known:
            raise InputError("No parameter of this likelihood has a GP of its own. See Fit.summary for its values.")
        if parameter not in known:
            raise unknown_name("parameter", parameter, known)
        if noise or scale not in ("latent", "response", parameter):
            raise InputError("A parameter is predicted on its own scale. Drop noise= and scale=.")
        return parameter

    def request(
        self,
        X_new: Table,
        noise: bool,
        scale: str,
        per_row: Mapping[str, Table],
        population: bool | ColumnChoice = False,
    ) -> Request:
        """Check the arguments of `Fit.predict`, and return them as a request."""
        x, index, terms = self.points(X_new, population)
        per_row = self._with_columns(per_row, X_new, ("exposure", "trials", "offset")) if noise else per_row
        values = self.per_row(_aligned(per_row, X_new), index)
        if noise:
            self._warn_of_defaults(per_row)
        offsets = self.observation.likelihood.offsets(values)
        has_offsets = not noise and offsets.any() and not self.observation.scale(scale).gp
        if not noise and (names := [name for name in per_row if name != "offset"]):
            raise InputError(f"{', '.join(names)} describes a new observation. Add noise=True.")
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
            request = Request(*classes.for_each_class(likelihood, x, index, scale), noise, 0, link)
            return request._replace(offsets=np.resize(offsets, len(request.labels))) if has_offsets else request
        class_values = classes.label_values(self.specification.likelihood) if noise else None
        request = Request(x, index, values, noise, *self.observation.scale(scale), terms, class_values)
        return request._replace(offsets=offsets) if has_offsets else request

    def _with_columns(self, given: Mapping[str, Table], X_new: Table, names: Collection[str]) -> dict[str, Table]:
        """Return the row data, with those of `names` that a formula's fit took from columns that X_new has too."""
        formulas = self.specification.statement.formulas
        columns = {name: column for name, column in (formulas.row_columns if formulas else {}).items() if name in names}
        table = as_frame(X_new, "X_new").table if columns else pd.DataFrame()
        return {name: table[column].to_numpy() for name, column in columns.items() if column in table} | dict(given)

    def _warn_of_defaults(self, given: Mapping[str, Table]) -> None:
        """Warn where new observations take a default that the fitted ones did not have."""
        # A new observation is predicted as it is before any error of measurement or censoring.
        optional = {"y_error", "censored", *self.observation.likelihood.optional_row_data}
        for name in self.data.extras.keys() - given.keys() - optional:
            fitted = self.data.extras[name]
            default = self.observation.likelihood.row_data[name]
            if (fitted != default).any():
                assumed = {"exposure": "an exposure of 1", "trials": "one trial"}.get(name, f"{name} of {default:g}")
                span = " to ".join(dict.fromkeys([f"{fitted.min():g}", f"{fitted.max():g}"]))
                warn(
                    f"These new observations have {assumed}, but the fitted ones had {name} of {span}. "
                    f"Give {name}= for them."
                )

    def request_at(self, x: Floats, noise: bool, scale: str) -> Request:
        """Return a request at encoded points, as for a plot. The response of ordered classes is their average."""
        index = pd.RangeIndex(x.shape[1])
        several = classes.by_class(self.specification.likelihood)
        if scale == "response" and not noise and several:
            average = np.full(len(index), classes.AVERAGE)
            return Request(x, index, average, noise, 0, classes.CLASSES, None, several.values)
        class_values = several.values if several and noise else None
        per_row = self.per_row({}, index)
        return Request(x, index, per_row, noise, *self.observation.scale(scale), None, class_values)

    def new_observations(
        self, X_new: Table, y_new: Table, per_row: Mapping[str, Table]
    ) -> tuple[Floats, Floats, Floats, pd.Index]:
        """Check new observations, and return their points, y, row data and labels. Those without a y are dropped."""
        x, index = self.data.inputs.encode(X_new)
        y_new = in_order_of(row_labels(X_new), y_new, "y_new")
        per_row = _aligned(self._with_columns(per_row, X_new, self.data.extras), X_new)
        y = self._coded_y(y_new, index)
        columns = self.row_data(per_row, index)
        packed = self._packed(columns, len(index))
        if missing := sorted(self.data.extras.keys() - {*per_row, *self.observation.likelihood.optional_row_data}):
            raise InputError(
                f"This model was fitted with {missing[0]}. Give {missing[0]}= for the new observations too."
            )
        outputs = len(self.data.inputs.outputs) if self.is_for_each_output(index) else 1
        user_rows = np.tile(np.arange(len(y) // outputs), outputs)
        seen = ~np.isnan(y)
        self.observation.check(y[seen], {name: column[seen] for name, column in columns.items()}, user_rows[seen])
        return take_columns(x, seen), y[seen], packed[seen], index[seen]

    def _coded_y(self, y_new: Table, index: pd.Index) -> Floats:
        """Return y as numbers, with each class as its position."""
        if self.data.classes:
            frame = as_frame(np.full(len(index), y_new) if is_one_value(y_new) else y_new, "y_new")
            coded = coded_classes(frame, self.data.classes)[0].table
            y_new = coded if frame.indexed else coded.to_numpy()
        return self._numbers(y_new, "y_new", index)
