"""The answers of a `Fit` that need whole functions: effects, contrasts, totals and shares of the variance."""

from collections.abc import Mapping, Sequence
from typing import cast

import numpy as np
import pandas as pd
from scipy import sparse

from gp_ppl import limits
from gp_ppl.api.functions import Functions
from gp_ppl.arrays import Floats, Table
from gp_ppl.errors import InputError, probability, warn, whole_number
from gp_ppl.inference.base import Seed, checked_seed
from gp_ppl.inputs.alignment import in_order_of, row_labels
from gp_ppl.inputs.dataset import row_numbers
from gp_ppl.inputs.frames import as_frame, is_one_value
from gp_ppl.kernels.base import ColumnChoice
from gp_ppl.posterior import terms as centred
from gp_ppl.posterior.averages import Averages, Setting, check_settings, for_contrast, grid_of, index_of, settings_of
from gp_ppl.posterior.bands import DEFAULT_DRAWS, draws_table
from gp_ppl.posterior.functions import EXPECTED, Quantity, Sampler, around_data
from gp_ppl.posterior.importance import importance_table
from gp_ppl.posterior.posterior import Posterior
from gp_ppl.posterior.sensitivity import sensitivity_table

_MOST_DRAWS = 100_000


class Effects:
    """The methods of `Fit` that summarise whole functions."""

    _posterior: Posterior

    def _quantity(
        self, scale: str, parameter: str | None, population: bool | ColumnChoice, component: str | None = None
    ) -> Quantity:
        posterior = self._posterior
        terms = posterior.population_terms(population)
        return Quantity.of(posterior.draws, posterior.scale_of(parameter, scale), terms, component)

    def _rng(self, seed: Seed) -> np.random.Generator:
        """Return a generator that gives the same table at every call, unless another seed is asked for."""
        return np.random.default_rng([1, self._posterior.draws.run.seed] if seed is None else checked_seed(seed))

    def functions(
        self,
        draws: int = 100,
        *,
        seed: Seed = None,
        scale: str = "latent",
        population: bool | ColumnChoice = False,
        parameter: str | None = None,
    ) -> Functions:
        """Draw functions from the posterior that can be called anywhere, any number of times.

        Parameters
        ----------
        draws : int
            How many functions.
        seed : int, optional
            Without one, each call gives new functions.
        scale, population, parameter
            As in `effect`.

        Returns
        -------
        Functions
            A callable from X to (draws, points) values. Its `error` is measured, and a large one raises a `FitWarning`.

        Examples
        --------
        >>> nile = gp.example_data("nile")
        >>> f = gp.build(nile["year"], nile["volume"]).optimize(progress=False).functions(50, seed=1)
        >>> f(np.arange(1871, 1971)).max(axis=1).shape
        (50,)
        """
        posterior = self._posterior
        quantity = self._quantity(scale, parameter, population)
        count = whole_number("draws", draws, 1, _MOST_DRAWS)
        rng = np.random.default_rng(checked_seed(seed))
        sampler = Sampler(posterior.draws, quantity, count, around_data(posterior.draws), rng)
        return Functions(posterior, sampler, population)

    def effect(
        self,
        column: str | int,
        at: Table = None,
        by: str | int | None = None,
        *,
        scale: str = "response",
        prob: float = 0.95,
        simultaneous: bool = False,
        population: bool | ColumnChoice = False,
        parameter: str | None = None,
        draws: int = DEFAULT_DRAWS,
        seed: Seed = None,
    ) -> pd.DataFrame:
        """Average the prediction over the data's rows, with a column set to each of some values in turn.

        Parameters
        ----------
        column : str or int
            The column to vary.
        at : list or dict, optional
            Its values. By default they are its levels, or up to 50 over its range. A dict gives values by the name of
            any column, which holds the others at those too. None among levels stands for a new level.
        by : str or int, optional
            A second column to vary, which gives a curve for each of its values.
        scale : {"response", "expected", "latent", "transformed"}
            What is averaged: the inverse link of the GP; the mean of y, which differs from that under a `transform`,
            a skewed likelihood or extra zeros; or the GP itself, as in `predict`.
        prob : float
            The probability of the interval.
        simultaneous : bool
            Whether the interval is a band that holds all the rows of the table at once.
        population : bool, str or list
            Leaves out the terms of all groups, or of those in these columns. By default each row keeps its own level.
        parameter : str, optional
            A parameter of the likelihood that has terms, such as "noise", to average in the place of the response.
        draws : int
            How many functions to summarise.
        seed : int, optional
            By default the fit's own, so that the table is the same at every call.

        Returns
        -------
        DataFrame
            `mean`, `sd`, `lower` and `upper`, indexed by the values. `by`, outputs and classes add outer levels.

        Examples
        --------
        >>> nile = gp.example_data("nile")
        >>> fit = gp.build(nile["year"], nile["volume"]).optimize(progress=False)
        >>> fit.effect("year", at=[1880, 1920, 1960]).shape
        (3, 4)
        """
        posterior = self._posterior
        prob = probability("prob", prob)
        quantity = self._quantity(scale, parameter, population)
        varied = [column] if by is None else [column, by]
        settings = settings_of(posterior.draws, varied, _by_column(at, column))
        check_settings(posterior.draws, quantity, settings, len(varied))
        settings.reverse()
        values = self._averages(quantity, settings, draws, seed).of(lambda averages: averages)
        index = index_of(posterior.draws, quantity, _shown(settings, len(varied)))
        return _table(values, index, prob, simultaneous)

    def contrast(
        self,
        column: str | int,
        values: Sequence[object] | None = None,
        by: str | int | None = None,
        *,
        at: Table = None,
        ratio: bool = False,
        scale: str = "response",
        prob: float = 0.95,
        simultaneous: bool = False,
        population: bool | ColumnChoice = False,
        parameter: str | None = None,
        draws: int = DEFAULT_DRAWS,
        seed: Seed = None,
    ) -> pd.DataFrame:
        """Compare the `effect` of a column at two values: that at the second less, or over, that at the first.

        Parameters
        ----------
        column : str or int
            The column.
        values : pair, optional
            The two values. A column that holds only two needs none.
        by : str or int, optional
            A second column, along which to compare. This gives the difference of two curves.
        at : list or dict, optional
            The values of `by`, or a dict of values by the name of any other column.
        ratio : bool
            Whether to divide, and not subtract.
        scale, prob, simultaneous, population, parameter, draws, seed
            As in `effect`.

        Returns
        -------
        DataFrame
            `mean`, `sd`, `lower`, `upper`, and the `probability` of being above zero, or for a ratio above one.
            It has one row, or one for each value of `by`.

        Examples
        --------
        >>> nile = gp.example_data("nile")
        >>> fit = gp.build(nile["year"], nile["volume"]).optimize(progress=False)
        >>> bool(fit.contrast("year", (1880, 1920))["probability"].item() < 0.05)
        True
        """
        posterior = self._posterior
        prob = probability("prob", prob)
        quantity = self._quantity(scale, parameter, population)
        pair = _pair(Setting.of(posterior.draws, column, ... if values is None else values), values)
        if by is None and not isinstance(at, Mapping | None):
            raise InputError('at= lists values of by=, which is not given. To hold a column, write at={"name": value}.')
        stated = _by_column(at, cast(str, by))
        if pair.position in map(posterior.data.inputs.position, stated):
            raise InputError(f"at= sets {pair.labels.name!r}, whose two values are compared. Leave it out of at=.")
        varied = [column] if by is None else [column, by]
        settings = [pair, *settings_of(posterior.draws, varied, stated)[1:]]
        check_settings(posterior.draws, quantity, settings, len(varied))
        settings.reverse()

        def compared(averages: Floats) -> Floats:
            first = averages[..., 0::2]
            second = averages[..., 1::2]
            if ratio and (averages <= 0).any():
                raise InputError("A ratio needs averages above zero, and these may not be. Drop ratio=True.")
            return second / first if ratio else second - first

        differences = self._averages(for_contrast(quantity, settings, ratio), settings, draws, seed).of(compared)
        name = f"{pair.names[1]} {'/' if ratio else '-'} {pair.names[0]}"
        shown = _shown(settings, len(varied))[:-1] or [pd.Index([name], name=pair.labels.name)]
        table = _table(differences, index_of(posterior.draws, quantity, shown), prob, simultaneous)
        return table.assign(probability=np.mean(differences.reshape(len(differences), -1) > float(ratio), axis=0))

    def _averages(self, quantity: Quantity, settings: Sequence[Setting], draws: int, seed: Seed) -> Averages:
        positions, grid = grid_of(settings)
        count = whole_number("draws", draws, 2, min(limits.most_draws(grid.shape[1]), _MOST_DRAWS))
        return Averages(self._posterior.draws, quantity, positions, grid, count, self._rng(seed))

    def total(
        self,
        X_new: Table,
        weights: Table = 1.0,
        by: Table = None,
        *,
        scale: str = EXPECTED,
        prob: float = 0.95,
        simultaneous: bool = False,
        population: bool | ColumnChoice = False,
        parameter: str | None = None,
        draws: int = DEFAULT_DRAWS,
        seed: Seed = None,
    ) -> pd.DataFrame:
        """Add up the expected y over any number of points, with the uncertainty that they share.

        Parameters
        ----------
        X_new : array, DataFrame or list
            Points in the form of X.
        weights : number, array or str
            Each point's weight, such as its area, exposure or trials, or the column of `X_new` that holds it.
        by : str, list of str or array, optional
            Columns of `X_new`, or a label for each point, which split the points into several totals.
        scale, prob, simultaneous, population, parameter, draws, seed
            As in `effect`. By default it is the mean of y that is added up.

        Returns
        -------
        DataFrame
            `mean`, `sd`, `lower` and `upper`. It has one row, or one for each label of `by`.

        Examples
        --------
        >>> nile = gp.example_data("nile")
        >>> fit = gp.build(nile["year"], nile["volume"]).optimize(progress=False)
        >>> years = np.arange(1900, 1920)
        >>> fit.total(years, by=years // 10 * 10).index.tolist()
        [1900, 1910]
        """
        posterior = self._posterior
        prob = probability("prob", prob)
        quantity = self._quantity("response" if parameter and scale == EXPECTED else scale, parameter, population)
        x, index, _ = posterior.points(X_new, population)
        table = as_frame(X_new, "X_new").table
        if table.empty:
            raise InputError("X_new has no rows. Give the points to add up.")
        groups, labels = _groups(X_new, table, by)
        named = _column(table, weights, "weights") if isinstance(weights, str) else weights
        sizes = row_numbers(in_order_of(row_labels(X_new), named, "weights"), "weights", table.index)
        # Each output has totals of its own, whether the points stand for all outputs or name theirs.
        outputs = max(len(posterior.data.inputs.outputs), 1)
        repeats = len(index) // len(table)
        columns = np.tile(groups, repeats) + (len(labels) * x[-1].astype(int) if outputs > 1 else 0)
        cells = np.arange(len(index)), columns
        matrix = sparse.coo_array((np.tile(sizes, repeats), cells), shape=(len(index), outputs * len(labels)))
        count = whole_number("draws", draws, 2, min(limits.most_draws(matrix.shape[1]), _MOST_DRAWS))
        totals = Sampler(posterior.draws, quantity, count, x, self._rng(seed)).sums(x, matrix)
        index = index_of(posterior.draws, quantity, [pd.MultiIndex.from_frame(labels)])
        result = _table(totals, index, prob, simultaneous)
        return result[np.tile(np.bincount(columns, minlength=matrix.shape[1]) > 0, quantity.width)]

    def terms(
        self, prob: float = 0.95, *, simultaneous: bool = False, parameter: str | None = None
    ) -> dict[str, pd.DataFrame]:
        """Tabulate each additive term over its own columns, on the scale of the GP.

        Terms can trade a constant among themselves, so each is centred on its average over the data, unless it
        differs between groups. A term of more than two columns gets a table for each, with the others at their medians.

        Parameters
        ----------
        prob, simultaneous, parameter
            As in `effect`.

        Returns
        -------
        dict of DataFrame
            `mean`, `sd`, `lower` and `upper` by the name of each term, indexed by the values of its columns.
        """
        posterior = self._posterior
        position = posterior.observation.scale(posterior.scale_of(parameter, "latent")).gp
        return centred.term_tables(posterior.draws, position, probability("prob", prob), simultaneous)

    def importance(
        self,
        ranges: Mapping[str | int, Table] | None = None,
        *,
        scale: str = "latent",
        prob: float = 0.95,
        population: bool | ColumnChoice = False,
        parameter: str | None = None,
        draws: int = 200,
        seed: Seed = None,
    ) -> pd.DataFrame:
        """Share the function's variance out among the inputs, by Sobol's indices.

        The inputs vary independently of each other, each as it does in the data or evenly over a stated range.

        Parameters
        ----------
        ranges : dict, optional
            The lower and upper end of some columns, or their levels, by name.
        scale, prob, population, parameter, draws, seed
            As in `effect`.

        Returns
        -------
        DataFrame
            For each input, the `first_order` share that it explains alone and the `total` share with its
            interactions. Each is a posterior median with its interval, as in `total_lower` and `total_upper`.

        References
        ----------
        Saltelli and others (2010), Variance based sensitivity analysis of model output.
        """
        if not isinstance(ranges, Mapping | None):
            raise InputError('Give ranges by the name of each column, as in ranges={"age": (20, 60)}.')
        quantity = self._quantity(scale, parameter, population)
        count = whole_number("draws", draws, 2, 10_000)
        prob = probability("prob", prob)
        return importance_table(self._posterior.draws, quantity, ranges or {}, count, prob, self._rng(seed))

    def sensitivity(self, X_new: Table = None, *, seed: Seed = None) -> pd.DataFrame:
        """Measure how far each quantity would move if the priors, or the data, counted a little more.

        The priors are those of the hyperparameters and of a formula's coefficients.

        Parameters
        ----------
        X_new : array, DataFrame or list, optional
            Points at which to judge the prediction too.
        seed : int, optional
            As in `effect`.

        Returns
        -------
        DataFrame
            The sensitivity to the `prior` and to the `likelihood` of each coefficient, hyperparameter and prediction.
            Where the first reaches 0.05, the `diagnosis` says whether the data resist the prior or are too weak to.

        References
        ----------
        Kallioinen, Paananen, Bürkner and Vehtari (2023), Detecting and diagnosing prior and likelihood sensitivity
        with power-scaling.
        """
        posterior = self._posterior
        posterior.require_valid("prior")
        x, labels = (posterior.data.x[:, :0], pd.Index([])) if X_new is None else posterior.data.inputs.encode(X_new)
        return sensitivity_table(posterior.draws, x, labels, self._rng(seed))


def _table(values: Floats, index: pd.Index, prob: float, simultaneous: bool) -> pd.DataFrame:
    table = draws_table(values.reshape(len(values), -1), index, prob, simultaneous)
    if not (table["mean"] <= table["upper"] + 1e-9 * table["upper"].abs()).all():
        warn("The mean and the sd are set by a far tail, and describe no likely outcome. Use the interval.")
    return table


def _by_column(at: Table, column: str | int) -> Mapping[str | int, Table]:
    return at if isinstance(at, Mapping) else {} if at is None else {column: at}


def _shown(settings: Sequence[Setting], varied: int) -> list[pd.Index]:
    """Return the labels of the last `varied` settings, and of any other that has several values."""
    return [s.labels for place, s in enumerate(settings) if len(s.codes) > 1 or place >= len(settings) - varied]


def _pair(setting: Setting, given: object) -> Setting:
    name = setting.labels.name
    if len(setting.codes) != 2:
        cause = f"{name!r} holds more or fewer than two values" if given is None else f"{given!r} is not a pair"
        raise InputError(f"A contrast compares two values, but {cause}. Write contrast({name!r}, (a, b)).")
    if setting.codes[0] == setting.codes[1]:
        raise InputError(f"Both values of {name!r} are {setting.names[0]}. Give two different ones.")
    return setting


def _column(table: pd.DataFrame, name: str, role: str) -> pd.Series:
    if name not in table.columns:
        raise InputError(f"{role} names {name!r}, but X_new has only the columns {', '.join(map(str, table.columns))}.")
    return table[name]


def _groups(X_new: Table, table: pd.DataFrame, by: Table) -> tuple[Floats, pd.DataFrame]:
    """Return each point's group, and the labels of the groups in their order."""
    if by is None:
        return np.zeros(len(table), dtype=int), pd.DataFrame({"quantity": ["total"]})
    names = [by] if isinstance(by, str) else by
    are_names = isinstance(names, list | tuple) and all(isinstance(name, str) for name in names) and len(names) > 0
    if are_names and (isinstance(by, str) or len(names) != len(table) or set(names) <= set(table.columns)):
        keys = pd.concat([_column(table, name, "by") for name in dict.fromkeys(names)], axis=1)
    else:
        frame = as_frame([by] if is_one_value(by) else in_order_of(row_labels(X_new), by, "by"), "by")
        keys = frame.table if frame.named else frame.table.add_prefix("by_").rename(columns={"by_0": "by"})
    if len(keys) != len(table) or keys.isna().any(axis=None):
        raise InputError(f"by needs a label for each of the {len(table):,} points, and none may be missing.")
    groups = keys.groupby(list(keys.columns), observed=True).ngroup().to_numpy()
    return groups, keys.iloc[np.unique(groups, return_index=True)[1]]
