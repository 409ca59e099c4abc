"""From the user's data and arguments to a model."""

import functools
import inspect
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import Any, ParamSpec, TypeAlias, TypeVar

from numpy.typing import ArrayLike

from gp_ppl.api.fit import Fit
from gp_ppl.api.formula_data import (
    FormulaData,
    additive_formulas,
    formula_data,
    is_additive,
    is_formula,
    response_and_transform,
)
from gp_ppl.api.model import Model
from gp_ppl.arrays import Floats, Table
from gp_ppl.errors import InputError, unknown_name
from gp_ppl.inference import nuts
from gp_ppl.inference.additive.selection import with_choices
from gp_ppl.inference.base import Seed
from gp_ppl.inputs.dataset import Dataset, make_dataset
from gp_ppl.inputs.partitions import is_partitioned, partitioned_dataset, require_no_row_data
from gp_ppl.kernels.base import ColumnChoice, Kernel
from gp_ppl.kernels.text import as_kernel
from gp_ppl.likelihoods import as_likelihood
from gp_ppl.likelihoods.base import LikelihoodFamily
from gp_ppl.model.formulas import Formulas
from gp_ppl.model.mean import Mean
from gp_ppl.model.named_priors import checked_priors
from gp_ppl.model.specification import Specification
from gp_ppl.model.statement import Statement, named_levels
from gp_ppl.planning.methods.auto import as_method
from gp_ppl.planning.methods.base import Method
from gp_ppl.planning.smoothness import with_suitable_smoothness
from gp_ppl.priors.hyperparameter import Setting
from gp_ppl.refusals import Feature, refuse
from gp_ppl.tasks import Executor

SAMPLE_OPTIONS = ("draws", "tune", "chains", "seed", "progress", "cores", "target_accept", "sampler", "executor")
PER_ROW_OPTIONS = ("y_error", "exposure", "trials", "censored", "y_upper", "entry", "weights", "offset", "row_data")
BUILD_OPTIONS = (
    "method",
    "likelihood",
    "transform",
    "mean",
    "mean_by",
    "noise",
    "noise_variance",
    "noise_by",
    "correlated_noise",
    "priors",
    *PER_ROW_OPTIONS,
)

MeanChoice: TypeAlias = str | float | Mean | Callable[[Floats], ArrayLike]
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def _suggesting_names(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Wrap a function so that its error for a mistyped argument suggests the nearest name."""
    known = list(inspect.signature(function).parameters)

    @functools.wraps(function)
    def checked(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        if unknown := [name for name in options if name not in known]:
            raise unknown_name("argument", unknown[0], known[2:])
        return function(*arguments, **options)

    return checked


@_suggesting_names
def build(
    X: Table,
    y: Table = None,
    kernel: Kernel | str | None = None,
    *,
    method: Method | str = "auto",
    likelihood: LikelihoodFamily | str = "normal",
    transform: str | float | None = None,
    mean: MeanChoice = "constant",
    mean_by: ColumnChoice = None,
    noise: Setting = None,
    noise_variance: Setting = None,
    noise_by: str | int | None = None,
    correlated_noise: bool = False,
    y_error: Table = None,
    exposure: Table = None,
    trials: Table = None,
    censored: Table = None,
    y_upper: Table = None,
    entry: Table = None,
    weights: Table = None,
    offset: Table = None,
    row_data: Mapping[str, Table] | None = None,
    priors: Mapping[str, Setting] | None = None,
    data: Table = None,
) -> Model:
    """Build a GP model of y on X. Nothing is sampled, and everything is in the units of X and y.

    Parameters
    ----------
    X : formula, array, DataFrame or list
        A formula such as "y ~ s(age) + sex + (1 | site)", or a list of one for y and one for each further parameter.
        Then y is the table, and the arguments by row may name its columns. Or else:
        A row for each observation: numbers, dates, or levels such as a subject or a site. Text and pandas
        categoricals are levels. It may also be a Dask DataFrame, or a folder of Parquet files.
    y : array, Series or DataFrame
        The response. Several columns are correlated outputs, in which NaN is unobserved.
    kernel : Kernel or str, optional
        By default "matern52", plus an offset and a curve for each level of any column of levels. With over 2,500
        rows of two or three numeric inputs it is "matern32" or "matern12" if the data are plainly that rough.
        "additive" stands for the formula "y ~ .". Beside a formula, a kernel adds to its terms.
    method : str or a method such as gp.HSGP()
        How to solve the GP. "auto" takes the cheapest way that passes its check.
    likelihood : str or a likelihood such as gp.StudentT()
        The distribution of y around the function: "normal", "student_t", "heteroscedastic", "poisson",
        "negative_binomial", their "zero_inflated_" forms, "bernoulli", "binomial", "ordinal", "categorical",
        "gamma", "lognormal", "beta", "beta_binomial", "tweedie", "sinh_arcsinh", "weibull", "loglogistic", or "hurdle_"
        before "poisson", "negative_binomial", "gamma" or "lognormal".
    transform : {"log", "sqrt", "boxcox"} or float, optional
        The GP, its mean and its noise are then of the transformed y. Predictions and scores stay in your units.
        "boxcox" finds its power from the data, and a number from 0 to 2 gives it.
    mean : {"constant", "linear"}, float, callable or Mean
        Estimated, or known. A function takes an array (rows, columns).
    mean_by : str, int or list, optional
        Columns of levels whose fixed effects join an estimated mean.
    noise : float, Prior or None
        The sd of the noise. None takes the default prior, and a number fixes it.
    noise_variance : float, Prior or None
        The square of the noise, in its place.
    noise_by : str or int, optional
        A column whose levels each have their own noise.
    correlated_noise : bool
        With several outputs, learn how their noises are correlated within a row.
    y_error : number or array, optional
        Known sds of the measurements, which add to the noise.
    exposure, trials : number or array, optional
        For each row: what a count is out of, or the trials of a binomial.
    censored : array, optional
        True, "left" or -1 where the true value lies below y, as at a detection limit; "right" or 1 where above;
        "interval" where it lies between y and `y_upper`.
    y_upper : array, optional
        The upper end of each interval. Other rows may lack it.
    entry : number or array, optional
        For late entry: a row is in the data only because its value exceeds this.
    weights : number or array, optional
        Each multiplies the log likelihood of its row, so a weight of 2 counts the row twice.
    offset : number or array, optional
        It is added to the GP, before any link.
    row_data : dict, optional
        For a likelihood class of your own: a value for each row under each name that it declares.
    priors : dict, optional
        A `Prior`, or a fixed number, for any coefficient or hyperparameter, by the name that the summary shows.
    data : DataFrame, optional
        With a formula: its table, in the place of y.

    Returns
    -------
    Model
        Ready for `sample` or `optimize`.

    Examples
    --------
    >>> nile = gp.example_data("nile")
    >>> gp.build(nile["year"], nile["volume"], "matern32", transform="log").kernel
    matern32
    """
    given = locals()
    y = table_of(X, y, data)
    family = as_likelihood(likelihood)
    stated_method = as_method(method)
    stated_kernel = None if kernel is None or is_additive(kernel) else as_kernel(kernel)
    statement = Statement(stated_kernel, family, mean, noise, noise_variance, noise_by, mean_by, transform)
    statement = replace(statement, named_priors=checked_priors(priors), correlated_noise=correlated_noise)
    per_row = {name: given[name] for name in PER_ROW_OPTIONS}
    levels = named_levels(stated_kernel, family, mean_by, noise_by)
    if is_formula(X, y) or is_additive(kernel):
        specification = with_choices(_of_formulas(X, y, statement, levels, per_row, is_additive(kernel)))
    else:
        dataset = dataset_of(X, y, family.takes_labels, levels, **per_row)

        def specify(kernel: Kernel | None) -> Specification:
            return Specification(dataset, replace(statement, kernel=kernel))

        specification = specify(stated_kernel) if stated_kernel else with_suitable_smoothness(specify, stated_method)
    specification.require_known_priors()
    specification.warn_of_doubts()
    return Model(specification, stated_method)


def table_of(X: Table, y: Table, data: Table) -> Table:
    """Return the second argument, which a formula may also get as `data`."""
    if data is not None and (y is not None or not is_formula(X, data)):
        raise InputError("data is the table of a formula. Give a formula and data, or X and y.")
    return y if data is None else data


def _of_formulas(
    X: Table, y: Table, statement: Statement, levels: list[str | int], per_row: dict[str, Table], additive: bool
) -> Specification:
    """Return the model of a formula and its table, or if it is `additive`, that of "y ~ ." on X and y."""
    labelled = statement.likelihood.takes_labels
    if not (isinstance(statement.mean, str) and statement.mean == "constant") or statement.mean_by is not None:
        raise InputError("A formula states the mean itself, by its terms and by offset(...). Drop mean= and mean_by=.")
    if additive and is_formula(X, y):
        raise InputError('kernel="additive" is for X and y. In a formula, write a dot: "y ~ .".')
    if additive:
        dataset = dataset_of(X, y, labelled, levels, **per_row)
        return Specification(dataset, replace(statement, formulas=additive_formulas(dataset)))
    formulas = Formulas.of(X, statement.kernel)
    shared = y if isinstance(y, FormulaData) else formula_data([formulas], y, labelled, levels, per_row)
    _, transform = response_and_transform(formulas.stated[0], statement.transform)
    formulas = replace(formulas, row_columns=shared.row_columns)
    return Specification(shared.data, replace(statement, formulas=formulas, transform=transform))


@_suggesting_names
def fit(
    X: Table,
    y: Table = None,
    kernel: Kernel | str | None = None,
    *,
    method: Method | str = "auto",
    likelihood: LikelihoodFamily | str = "normal",
    transform: str | float | None = None,
    mean: MeanChoice = "constant",
    mean_by: ColumnChoice = None,
    noise: Setting = None,
    noise_variance: Setting = None,
    noise_by: str | int | None = None,
    correlated_noise: bool = False,
    y_error: Table = None,
    exposure: Table = None,
    trials: Table = None,
    censored: Table = None,
    y_upper: Table = None,
    entry: Table = None,
    weights: Table = None,
    offset: Table = None,
    row_data: Mapping[str, Table] | None = None,
    priors: Mapping[str, Setting] | None = None,
    data: Table = None,
    draws: int = 1000,
    tune: int = nuts.DEFAULT_TUNE,
    chains: int = 4,
    seed: Seed = None,
    progress: bool = True,
    cores: int | None = None,
    target_accept: float | None = None,
    sampler: str = "auto",
    executor: Executor = None,
) -> Fit:
    """Fit a GP to y on X: `build`, then `Model.sample`. Each failed check raises a `FitWarning`.

    With every hyperparameter fixed it only conditions on the data.

    Parameters
    ----------
    X : formula, array, DataFrame or list
        A formula such as "y ~ s(age) + sex + (1 | site)", or a list of one for y and one for each further parameter.
        Then y is the table, and the arguments by row may name its columns. Or else:
        A row for each observation: numbers, dates, or levels such as a subject or a site.
    y : array, Series or DataFrame
        The response. Several columns are correlated outputs, in which NaN is unobserved.
    kernel : Kernel or str, optional
        By default "matern52", plus an offset and a curve for each level of any column of levels. With over 2,500
        rows of two or three numeric inputs it is "matern32" or "matern12" if the data are plainly that rough.
        "additive" stands for the formula "y ~ .". Beside a formula, a kernel adds to its terms.
    method : str or a method such as gp.HSGP()
        How to solve the GP. "auto" takes the cheapest way that passes its check.
    likelihood : str or a likelihood such as gp.StudentT()
        The distribution of y around the function.
    transform : {"log", "sqrt", "boxcox"} or float, optional
        The GP is then of the transformed y. Predictions and scores stay in your units.
    mean : {"constant", "linear"}, float, callable or Mean
        What the function varies around: estimated, or known.
    mean_by : str, int or list, optional
        Columns of levels that get fixed effects.
    noise, noise_variance : float, Prior or None
        The noise as an sd or as a variance. A number fixes it.
    noise_by : str or int, optional
        A column whose levels differ in their noise.
    correlated_noise : bool
        Whether the outputs of a row have correlated noises.
    y_error : number or array, optional
        Known error bars, as sds.
    exposure, trials : number or array, optional
        What each count is out of.
    censored : array, optional
        Which values are only bounds, such as detection limits. `build` gives the codes.
    y_upper, entry : array, optional
        The upper ends of intervals, and the times of late entry.
    weights, offset : number or array, optional
        How many times each row counts, and what is added to the GP there.
    row_data : dict, optional
        For a likelihood class of your own: a value for each row under each name that it declares.
    priors : dict, optional
        A `Prior`, or a fixed number, for any coefficient or hyperparameter, by the name that the summary shows.
    data : DataFrame, optional
        With a formula: its table, in the place of y.
    draws : int
        Draws to keep in each chain.
    tune : int
        Draws to warm up with in each chain.
    chains : int
        The number of chains.
    seed : int, optional
        The same seed gives the same draws on any number of cores.
    progress : bool
        Whether to show progress.
    cores : int, optional
        How many chains run at once.
    target_accept : float, optional
        NUTS's target acceptance rate. By default it is raised if draws diverge.
    sampler : {"auto", "emulator", "nuts", "pymc", "numpyro"}
        "auto" takes checked shortcuts, and "nuts" samples the exact density. See `Model.sample`.
    executor : Executor or dask.distributed.Client, optional
        Where exact likelihoods are computed, in place of this machine's cores.

    Returns
    -------
    Fit
        The posterior, with predictions, scores and plots.

    Examples
    --------
    >>> nile = gp.example_data("nile")
    >>> fit = gp.fit(nile["year"], nile["volume"], "matern32", seed=1, progress=False)
    >>> fit.predict([1971, 1980]).shape
    (2, 4)
    """
    given = locals()
    model = build(X, y, kernel, data=data, **{name: given[name] for name in BUILD_OPTIONS})
    return model.sample(**{name: given[name] for name in SAMPLE_OPTIONS})


def dataset_of(
    X: Table, y: Table, labelled: bool = False, levels: Collection[str | int] = (), **extras: Table
) -> Dataset:
    """Check the user's data, in memory or on disk. `labelled` says that y may name classes."""
    if isinstance(X, Dataset):  # A comparison checks its data once for all models.
        return X
    extras |= _checked_row_data(extras.pop("row_data", None), extras)
    if not is_partitioned(X):
        return make_dataset(X, y, labelled, levels, **extras)
    require_no_row_data(extras)
    if levels:
        refuse({Feature.ON_DISK, Feature.LEVELS_WITHOUT_FORMULA})
    return partitioned_dataset(X, y)


def _checked_row_data(row_data: Mapping[str, Table] | None, named: Mapping[str, Table]) -> dict[str, Table]:
    """Return `row_data` as a dict, which must not repeat any of the `named` arguments."""
    if row_data is None:
        return {}
    if not hasattr(row_data, "keys") or not all(isinstance(name, str) for name in row_data.keys()):  # noqa: SIM118
        raise InputError("row_data takes a dict or a DataFrame, with a value for each row under each name.")
    if repeated := [name for name, values in named.items() if values is not None and name in row_data]:
        raise InputError(f"{repeated[0]} is given by itself and in row_data. Drop one.")
    return dict(row_data)


def split_options(options: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Split options into those of `build` and those of `Model.sample`."""
    known = BUILD_OPTIONS + SAMPLE_OPTIONS
    if unknown := [name for name in options if name not in known]:
        raise unknown_name("argument", unknown[0], known)
    for_build = {name: value for name, value in options.items() if name in BUILD_OPTIONS}
    for_sample = {name: value for name, value in options.items() if name in SAMPLE_OPTIONS}
    return for_build, for_sample
