"""Fitting several kernels to the same data."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from gp_ppl.api.build import BUILD_OPTIONS, PER_ROW_OPTIONS, MeanChoice, build, dataset_of, split_options
from gp_ppl.api.fit import Fit, posterior_of
from gp_ppl.api.formula_data import is_additive
from gp_ppl.api.model import Model, fit_of, inference_of
from gp_ppl.arrays import Table
from gp_ppl.errors import InputError, unknown_name, warn
from gp_ppl.inference import nuts
from gp_ppl.inference.base import Seed, checked_seed
from gp_ppl.inference.validation import CrossValidation
from gp_ppl.inputs.dataset import Dataset
from gp_ppl.inputs.folds import Folds
from gp_ppl.kernels.base import Kernel
from gp_ppl.kernels.text import as_kernel
from gp_ppl.likelihoods import as_likelihood
from gp_ppl.likelihoods.base import LikelihoodFamily
from gp_ppl.model.statement import named_levels
from gp_ppl.outputs import PathLike, as_path
from gp_ppl.planning.methods.base import Method
from gp_ppl.priors.hyperparameter import Setting
from gp_ppl.progress import announce, stage
from gp_ppl.selection.comparison import Comparison, Prior, checked_prior, comparison_of, require_comparable
from gp_ppl.selection.formulas import are_formulas, formula_models
from gp_ppl.selection.question import Horizon, Question, question_of
from gp_ppl.selection.ranking import Terms, evidence_of, loo_of, score_problems
from gp_ppl.selection.scoring import answer, reason_of
from gp_ppl.storage import files
from gp_ppl.storage.model_record import model_record, user_functions
from gp_ppl.tasks import Executor, checked_executor, outcomes

Kernels = Sequence[Kernel | str] | Mapping[str, Kernel | str | Mapping[str, Setting]]
_USUAL_KERNELS = ("se", "matern52", "matern32")


def compare(
    X: Table,
    y: Table,
    kernels: Kernels = _USUAL_KERNELS,
    *,
    rank_by: str | Folds = "auto",
    horizon: Horizon = None,
    prior: Prior = None,
    method: Method | str = "auto",
    likelihood: LikelihoodFamily | str = "normal",
    transform: str | float | None = None,
    mean: MeanChoice = "constant",
    noise: Setting = None,
    draws: int = nuts.Settings.draws,
    tune: int = nuts.Settings.tune,
    chains: int = nuts.Settings.chains,
    seed: Seed = None,
    progress: bool = True,
    executor: Executor = None,
    resume: PathLike | None = None,
    **options: Setting,
) -> Comparison:
    """Fit several models to the same data, and rank them.

    Parameters
    ----------
    X, y : array, Series or DataFrame
        As in `gp.fit`. Or a list or a dict of formulas, and their table. Each entry may also be a list of one
        model's formulas, or a dict of its "formula" and other arguments for `gp.build`.
    kernels : list or dict
        Kernels, as text or objects. A dict names them, and its values may be dicts of arguments for `gp.build`.
    rank_by : {"auto", "loo", "evidence", "likelihood"}, KFold or LeaveFutureOut
        "auto" ranks by forecasts where the one input is a date or `horizon` is given. Otherwise it ranks by LOO,
        and turns to blocked folds if the evidence contradicts that by odds above 100.
        "likelihood" is a quick screen with no sampling.
    horizon : number or duration, optional
        How far ahead the forecasts reach, such as "1y", along the first date or else the first input.
        For dates it defaults to a round length of up to an eighth of the record.
    prior : dict or list of float, optional
        The weight of each model before the data, for `probability`.
    method, likelihood, transform, mean, noise
        As in `gp.build`, for every model.
    draws, tune, chains, seed, progress
        As in `Model.sample`.
    executor : Executor or Dask client, optional
        Fits the models side by side.
    resume : str or Path, optional
        A folder that keeps finished fits, for the same call to pick up.
    **options
        Any other argument of `gp.build` or `Model.sample`, such as `noise_by`, `y_error` or `cores`.

    Returns
    -------
    Comparison
        With the `table`, the `verdict`, the `best` fit, and `predict` for their average.

    References
    ----------
    Bürkner, Gabry and Vehtari (2020), Approximate leave-future-out cross-validation for Bayesian time series models.

    Examples
    --------
    >>> nile = gp.example_data("nile")
    >>> comparison = gp.compare(nile["year"], nile["volume"], ["constant", "matern12"], seed=1, progress=False)
    >>> comparison.table.index[0]
    'matern12'
    """
    if are_formulas(X, y) and kernels is not _USUAL_KERNELS:
        raise InputError(
            'Formulas take no kernels=. Write a kernel into each, or give {"formula": ..., "kernel": ...}.'
        )
    for_build, for_sample = split_options(options)
    for_build |= {"method": method, "likelihood": likelihood, "transform": transform, "mean": mean, "noise": noise}
    settings = nuts.Settings(draws, tune, chains, progress=progress, **for_sample)
    models = formula_models(X, y, for_build) if are_formulas(X, y) else _models(X, y, kernels, for_build)
    require_comparable([inference_of(model).specification for model in models.values()])
    question = question_of(rank_by, horizon, inference_of(next(iter(models.values()))).specification.data)
    terms = Terms(prior=checked_prior(prior, list(models)))
    return compare_models(models, question, terms, settings, seed, executor, resume)


def _models(X: Table, y: Table, kernels: Kernels, options: dict[str, Setting]) -> dict[str, Model]:
    if isinstance(kernels, str | Kernel) or not len(kernels):
        raise InputError('kernels must be a list with at least one, such as ["se", "matern32"].')
    pairs = list(kernels.items()) if isinstance(kernels, Mapping) else [(kernel, kernel) for kernel in kernels]
    entries = [options | (dict(entry) if isinstance(entry, Mapping) else {"kernel": entry}) for _, entry in pairs]
    data = shared_dataset(X, y, entries, options)
    models = {}
    for label, entry in pairs:
        own = dict(entry) if isinstance(entry, Mapping) else {"kernel": entry}
        for name in own.keys() - {"kernel", *BUILD_OPTIONS} | own.keys() & set(PER_ROW_OPTIONS):
            raise unknown_name(
                "argument for one model", name, ["kernel", *(o for o in BUILD_OPTIONS if o not in PER_ROW_OPTIONS)]
            )
        if str(label) in models:
            raise InputError(f"{str(label)!r} is listed twice. Drop one, or give kernels as a dict by name.")
        models[str(label)] = build(data, None, **(options | own))
    return models


def shared_dataset(X: Table, y: Table, models: Sequence[Mapping[str, Setting]], options: dict[str, Setting]) -> Dataset:
    """The data, checked once for the arguments of several `models`. What is given by row leaves `options`."""
    likelihoods = [as_likelihood(model.get("likelihood", "normal")) for model in models]
    levels = []
    for model, likelihood in zip(models, likelihoods, strict=True):
        kernel = None if model.get("kernel") is None or is_additive(model["kernel"]) else as_kernel(model["kernel"])
        levels += named_levels(kernel, likelihood, model.get("mean_by"), model.get("noise_by"))
    per_row = {name: options.pop(name, None) for name in PER_ROW_OPTIONS}
    return dataset_of(X, y, any(likelihood.takes_labels for likelihood in likelihoods), levels, **per_row)


def _checkpoint(folder: Path, model: Model, how: object) -> Path:
    """A file name that changes with the data, the model and the way it is fitted."""
    record, arrays = model_record(inference_of(model).specification, inference_of(model).method)
    digest = hashlib.sha256(json.dumps([record, how], sort_keys=True).encode())
    for values in arrays.values():
        digest.update(values.tobytes())
    return folder / f"{digest.hexdigest()[:20]}.nc"


def _resumed(model: Model, path: Path | None) -> Fit | None:
    if path is None or not path.exists():
        return None
    try:
        return fit_of(model, files.read(path, user_functions(inference_of(model).specification))[0][0][0])
    except InputError:
        return None  # a damaged checkpoint is simply fitted again


def _work(
    name: str, model: Model, fit: Fit | None, settings: nuts.Settings, seed: int, question: Question
) -> tuple[Fit, CrossValidation | None]:
    """Everything that takes time for one model, so that a worker can do it."""
    announce(name, settings.progress)
    engine = inference_of(model)
    if fit is None:
        screen = question.score == "likelihood"
        fit = fit_of(
            model,
            engine.optimise("likelihood", None, seed, settings.progress) if screen else engine.sample(settings, seed),
        )
    with stage("Scoring", settings.progress):
        loo_of(posterior_of(fit))
        evidence_of(posterior_of(fit))
    if fit.incomplete and question.folds is not None:
        raise KeyboardInterrupt
    return fit, question.validate(posterior_of(fit).draws, engine.method, settings.progress)


def compare_models(
    models: dict[str, Model],
    question: Question,
    terms: Terms,
    settings: nuts.Settings,
    given_seed: Seed,
    executor: Executor,
    resume: PathLike | None,
) -> Comparison:
    screen = question.score == "likelihood"
    if screen and not all(inference_of(model).specification.conjugate for model in models.values()):
        raise InputError('Only normal noise has a marginal likelihood to maximise. Use rank_by="loo".')
    executor = checked_executor(executor)
    seed = checked_seed(given_seed)
    settings = replace(settings, progress=settings.progress and executor is None)
    paths: dict[str, Path] = {}
    if resume is not None:
        folder = _folder(resume)
        how = [
            settings.draws,
            settings.tune,
            settings.chains,
            settings.target_accept,
            screen,
            *([] if settings.sampler == "auto" else [settings.sampler]),
        ]
        paths = {
            name: _checkpoint(folder, m, [*how, None if given_seed is None else seed]) for name, m in models.items()
        }

    names = list(models)
    fits: dict[str, Fit] = {}
    tasks = [
        (name, model, _resumed(model, paths.get(name)), settings, seed, question) for name, model in models.items()
    ]
    try:
        with closing(outcomes(_work, tasks, executor)) as finished:
            for position, result in finished:
                name = names[position]
                if isinstance(result, BaseException):
                    terms.errors[name] = reason_of(result)
                    continue
                fits[name] = result[0]
                terms.validations |= {} if result[1] is None else {name: result[1]}
                if fits[name].incomplete:
                    raise KeyboardInterrupt
                if name in paths and tasks[position][2] is None:
                    fits[name].save(paths[name])
    except KeyboardInterrupt:
        if not fits:
            raise
        terms.incomplete = True
    if not fits:
        raise InputError(
            "No model could be fitted. " + " ".join(f"{name}: {why}" for name, why in terms.errors.items())
        )
    terms.errors = {name: terms.errors[name] for name in names if name in terms.errors}
    fits = {name: fits[name] for name in names if name in fits}
    answer(question, fits, terms, executor, settings.progress)
    comparison = comparison_of(fits, terms)
    _warn_of_problems(comparison, terms)
    return comparison


def _folder(resume: PathLike) -> Path:
    folder = as_path(resume)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot use {folder} as a folder to resume from: {error.strerror}. Choose another."
        ) from error
    return folder


def _warn_of_problems(comparison: Comparison, terms: Terms) -> None:
    if comparison.incomplete:
        warn(f"The comparison was interrupted, and is incomplete: it holds {len(comparison.fits)} model(s).")
    for name, why in comparison.errors.items():
        warn(f"{name!r} could not be fitted: {why}")
    for name, fit in comparison.fits.items():
        for problem in [*fit.diagnose().problems, *score_problems(name, posterior_of(fit), terms)]:
            warn(f"{name}: {problem}")
