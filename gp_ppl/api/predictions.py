"""What a `Fit` predicts."""

import numpy as np
import pandas as pd

from gp_ppl import limits
from gp_ppl.arrays import Floats, Ints, Table
from gp_ppl.errors import InputError, probability, unknown_name, whole_number
from gp_ppl.kernels.base import ColumnChoice
from gp_ppl.posterior import classes, decisions
from gp_ppl.posterior.bands import DEFAULT_DRAWS, simultaneous_band
from gp_ppl.posterior.derivatives import draw_slopes, slope_table
from gp_ppl.posterior.functions import Quantity, Sampler
from gp_ppl.posterior.interpolation import interpolated_table
from gp_ppl.posterior.latent import in_blocks
from gp_ppl.posterior.posterior import Posterior
from gp_ppl.posterior.prediction import summary_table
from gp_ppl.posterior.requests import Request
from gp_ppl.posterior.resolution import warn_if_unresolved
from gp_ppl.solvers.base import TooManyPoints


class Predictions:
    """The methods of `Fit` that predict at new points."""

    _posterior: Posterior

    def predict(
        self,
        X_new: Table,
        noise: bool = False,
        prob: float = 0.95,
        *,
        scale: str = "latent",
        draws: int | None = None,
        median: bool | None = None,
        population: bool | ColumnChoice = False,
        derivative: str | int | None = None,
        parameter: str | None = None,
        simultaneous: bool = False,
        **per_row: Table,
    ) -> pd.DataFrame:
        """Predict at new points, with the uncertainty of the hyperparameters mixed in.

        Parameters
        ----------
        X_new : array, DataFrame or list
            Points in the form of X.
        noise : bool
            Whether to predict a new observation. By default it is the function that is predicted.
        prob : float
            The probability of the central interval.
        scale : {"latent", "response", "noise", "transformed"}
            The GP itself; the inverse link of it, such as a rate or a probability; or the sd of heteroscedastic noise.
            Under a `transform` the first two are in the units of y, and "transformed" is the GP itself.
        draws : int, optional
            How many posterior draws to mix. By default each point takes as many as keep its Monte Carlo error under
            0.05 sd in the mean and 5% in the sd.
        median : bool, optional
            Whether to add the median, which describes a skewed prediction better than the mean. By default it is
            added under a `transform`.
        population : bool, str or list
            Leaves out the terms of all groups, or of those in these columns, to give the curve that they share.
            X_new then needs no such column.
        derivative : str or int, optional
            A column. The result is then the slope along it, per unit of that column; for dates, per day.
        parameter : str, optional
            A parameter of the likelihood that has a GP of its own, such as "noise". It is predicted on its own scale.
        simultaneous : bool
            Whether the interval is a band that holds the function at all these points at once.
        **per_row : number or array
            `y_error`, `exposure`, `trials` or other row data of the new observations. An `offset` also adds to the
            function itself.

        Returns
        -------
        DataFrame
            `mean`, `sd`, `lower` and `upper` for each point. Several outputs add an outer index. So do the
            classes of an ordinal or categorical likelihood, whose probabilities scale="response" gives.

        Examples
        --------
        >>> nile = gp.example_data("nile")
        >>> fit = gp.build(nile["year"], nile["volume"]).optimize(progress=False)
        >>> list(fit.predict([1971, 1980], noise=True))
        ['mean', 'sd', 'lower', 'upper']
        """
        posterior = self._posterior
        prob = probability("prob", prob)
        scale = posterior.scale_of(parameter, scale, noise)
        request = posterior.request(X_new, noise, scale, per_row, population)
        median = posterior.observation.transform is not None if median is None else median
        count = None if draws is None else whole_number("draws", draws, 1)
        if simultaneous and (noise or derivative is not None):
            raise InputError("A simultaneous band is for the function itself. Drop noise= and derivative=.")
        if derivative is not None:
            self._require_slopes(scale)
            if request.offsets is not None:
                raise InputError("A slope is predicted at an offset of 0. Drop offset=.")
            return slope_table(posterior, request, derivative, scale, prob, count, median)
        mixing = posterior.draws.subsets.mixing(count)

        def table_of(part: Request) -> pd.DataFrame:
            return summary_table(posterior.mixtures(part, mixing), part.labels, prob, median)

        table = interpolated_table(posterior.draws, request, table_of) if count is None else table_of(request)
        if simultaneous and len(table) > 1:
            lower, upper = self._band(request, scale, prob)
            table = table.assign(lower=np.minimum(table["lower"], lower), upper=np.maximum(table["upper"], upper))
        return table

    def _band(self, request: Request, scale: str, prob: float) -> Floats:
        """Return the (2, points) ends of a band that holds the whole function."""
        posterior = self._posterior
        quantity = Quantity.of(posterior.draws, scale, request.terms)
        x = request.x[:, : request.x.shape[1] // quantity.width]
        if limits.most_draws(len(request.labels)) < DEFAULT_DRAWS:
            raise InputError(f"A simultaneous band at {len(request.labels):,} points is too large. Give fewer points.")
        values = Sampler(posterior.draws, quantity, DEFAULT_DRAWS, x, np.random.default_rng(0)).sums(x)
        return simultaneous_band(values.reshape(len(values), -1), prob)

    def _require_slopes(self, scale: str) -> None:
        if classes.by_class(self._posterior.specification.likelihood, scale):
            raise InputError("Predictions for each class take no derivative=. Predict at two nearby points instead.")

    def decide(
        self,
        X_new: Table,
        loss: decisions.Loss = "squared",
        *,
        quantile: float | None = None,
        noise: bool = True,
        **per_row: Table,
    ) -> pd.Series:
        """Choose the prediction of least expected loss.

        Parameters
        ----------
        X_new : array, DataFrame or list
            Points in the form of X.
        loss : {"squared", "absolute", "quantile"} or callable
            A function is called as `loss(outcome, prediction)`, on arrays.
        quantile : float, optional
            The level for `loss="quantile"`.
        noise : bool
            Whether the outcome is a new observation, or else the response without its noise.
        **per_row : number or array
            As in `predict`.

        Returns
        -------
        Series
            One decision for each point.
        """
        rule = decisions.rule_for(loss, quantile)
        request = self._posterior.request(X_new, noise, "response", per_row)
        best = self._posterior.apply(rule, request, self._posterior.draws.subsets.mixing(None), decisions.SAMPLES)
        return pd.Series(best, request.labels, name="decision")

    def log_density(self, X_new: Table, y_new: Table, **per_row: Table) -> pd.Series:
        """Score observations that the model has not seen.

        Parameters
        ----------
        X_new, y_new : array, DataFrame or list
            The observations, in the form of X and y.
        **per_row : number or array
            As in `predict`.

        Returns
        -------
        Series
            The log predictive density of each.
        """
        x, y, values, index = self._posterior.new_observations(X_new, y_new, per_row)
        return pd.Series(self._posterior.log_density(x, y, values), index, name="log_density")

    def draw(
        self,
        X_new: Table,
        draws: int = 100,
        *,
        seed: int | None = None,
        scale: str = "latent",
        component: str | None = None,
        population: bool | ColumnChoice = False,
        derivative: str | int | None = None,
        parameter: str | None = None,
    ) -> Floats:
        """Draw whole functions from the posterior.

        Parameters
        ----------
        X_new : array, DataFrame or list
            Points in the form of X.
        draws : int
            How many functions.
        seed : int, optional
            Without one, each call gives new draws.
        scale : {"latent", "response", "noise"}
            As in `predict`.
        component : str, optional
            One additive term, in place of the whole function. Under a `transform` it stays transformed.
        population, derivative, parameter
            As in `predict`.

        Returns
        -------
        ndarray
            Of shape (draws, points), or (draws, outputs, points), or (draws, classes, points).
        """
        posterior = self._posterior
        scale = posterior.scale_of(parameter, scale)
        is_part = component is not None and posterior.observation.transform is not None
        response = posterior.observation.response("transformed" if is_part and scale == "latent" else scale)
        if component is not None and component not in posterior.component_names:
            raise unknown_name("component", component, posterior.component_names)
        x, index, terms = posterior.points(X_new, population)
        rng = np.random.default_rng(seed)
        position = posterior.observation.scale(scale).gp
        if terms is not None and (component is not None or position):
            raise InputError("population= chooses the terms of the main GP itself. Drop component= and parameter=.")
        likelihood = classes.by_class(posterior.specification.likelihood, scale)
        width = x.shape[1] * (len(likelihood.classes) if likelihood else 1)
        count = whole_number("draws", draws, 1, limits.most_draws(width))
        chosen = posterior.draws.subsets.for_functions(count, rng)
        if derivative is not None:
            self._require_slopes(scale)
        if likelihood and terms is not None:
            raise InputError("Class probabilities take no population=. Give a new level's name in X_new instead.")
        gp, part = posterior.with_terms(terms, position)

        def functions_of(used: Ints) -> Floats:
            if likelihood:
                return classes.class_functions(likelihood, posterior.draws, x, used, rng, scale, component)
            if derivative is None:
                return response(gp.sample(x, used, rng, part or component))
            return draw_slopes(gp, x, derivative, used, rng, part or component, response)

        try:
            functions = in_blocks(functions_of, chosen, width)
        except TooManyPoints:
            if derivative is not None:
                raise
            quantity = Quantity.of(
                posterior.draws, "transformed" if is_part and scale == "latent" else scale, terms, component
            )
            functions = Sampler(posterior.draws, quantity, count, x, rng).values(x)
            functions = functions if likelihood else functions[:, 0]
        if likelihood:
            return functions
        if derivative is None:
            warn_if_unresolved(gp, x)
        if not posterior.is_for_each_output(index):
            return functions
        outputs = len(posterior.data.inputs.outputs)
        return functions.reshape(count, outputs, len(index) // outputs)

    def components(self, X_new: Table, prob: float = 0.95) -> dict[str, pd.DataFrame]:
        """Predict each additive term, and the mean, by itself. Their means add up to the prediction.

        They are on the scale of the GP: before any link, and after any `transform`.

        Parameters
        ----------
        X_new : array, DataFrame or list
            Points in the form of X.
        prob : float
            The probability of the central interval.

        Returns
        -------
        dict of DataFrame
            A table like that of `predict`, by the name of each term.
        """
        posterior = self._posterior
        x, index = self._posterior.data.inputs.encode(X_new)
        return posterior.components(x, index, probability("prob", prob))

    def weights(self, prob: float = 0.95) -> pd.DataFrame:
        """Summarise the weights of `Features`, `Linear`, `Constant` and `Categorical` terms, and of the mean.

        Parameters
        ----------
        prob : float
            The probability of the central interval.

        Returns
        -------
        DataFrame
            `mean`, `sd`, `lower` and `upper` for each weight.
        """
        return self._posterior.weights(probability("prob", prob))
