"""Fitting several kernels to the same data."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

from gp_ppl.api.build import BUILD_OPTIONS, PER_ROW_OPTIONS, build, dataset_of, split_options
from gp_ppl.api.fit import Fit, posterior_of
from gp_ppl.api.model import Model, fit_of, inference_of
from gp_ppl.errors import InputError, unknown_name, warn
from gp_ppl.inference import nuts
from gp_ppl.inference.base import checked_seed
from gp_ppl.inference.validation import CrossValidation, cross_validate
from gp_ppl.inputs.folds import Folds
from gp_ppl.kernels.base import Kernel
from gp_ppl.likelihoods import as_likelihood
from gp_ppl.outputs import PathLike
from gp_ppl.progress import announce, stage
from gp_ppl.selection.comparison import Comparison, Prior, checked_prior, require_comparable
from gp_ppl.selection.ranking import Terms, evidence_of
from gp_ppl.storage import files
from gp_ppl.storage.model_record import model_record, user_functions
from gp_ppl.tasks import checked_executor, outcomes

Kernels = Sequence[Kernel | str] | Mapping[str, Kernel | str | Mapping[str, Any]]


def compare(
    X: Any,
    y: Any,
    kernels: Kernels = ("se", "matern52", "matern32"),
    *,
    rank_by: str | Folds = "loo",
    prior: Prior = None,
    executor: Any = None,
    resume: PathLike | None = None,
    **options: Any,
) -> Comparison:
    """Fit each kernel with the `options` of `gp.fit`, and rank them.

    `kernels` may be a dict by name, whose values may be dicts of arguments for `gp.build`.
    `rank_by` is "loo", "evidence", "likelihood" (a quick screen with no sampling), `gp.KFold(...)` or
    `gp.LeaveFutureOut(...)`. `prior` weighs the kernels for `probability`. `executor` is any
    `concurrent.futures` executor or a Dask client. With `resume`, finished fits are kept in that folder,
    and the same call picks them up.
    """
    for_build, for_sample = split_options(options)
    models = _models(X, y, kernels, for_build)
    return compare_models(models, rank_by, checked_prior(prior, list(models)), for_sample, executor, resume)


def _models(X: Any, y: Any, kernels: Kernels, options: dict[str, Any]) -> dict[str, Model]:
    if isinstance(kernels, str | Kernel) or not len(kernels):
        raise InputError('kernels must be a list with at least one, such as ["se", "matern32"].')
    pairs = list(kernels.items()) if isinstance(kernels, Mapping) else [(kernel, kernel) for kernel in kernels]
    stated = [(options | dict(e) if isinstance(e, Mapping) else options).get("likelihood", "normal") for _, e in pairs]
    data = dataset_of(
        X,
        y,
        any(as_likelihood(each).takes_labels for each in stated),
        **{name: options.pop(name, None) for name in PER_ROW_OPTIONS},
    )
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
    require_comparable([inference_of(model).specification for model in models.values()])
    return models


def _checkpoint(folder: Path, model: Model, how: Any) -> Path:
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
    name: str, model: Model, fit: Fit | None, settings: nuts.Settings, seed: int, rank_by: str | Folds
) -> tuple[Fit, CrossValidation | None]:
    """Everything that takes time for one model, so that a worker can do it."""
    announce(name, settings.progress)
    engine = inference_of(model)
    if fit is None:
        screen = rank_by == "likelihood"
        fit = fit_of(
            model,
            engine.optimise("likelihood", None, seed, settings.progress) if screen else engine.sample(settings, seed),
        )
    with stage("Scoring", settings.progress):
        posterior_of(fit).loo(None)
        evidence_of(posterior_of(fit))
    if not isinstance(rank_by, Folds):
        return fit, None
    if fit.incomplete:
        raise KeyboardInterrupt
    return fit, cross_validate(inference_of(model).specification, engine.method, rank_by, seed, None, settings.progress)


def compare_models(
    models: dict[str, Model],
    rank_by: str | Folds,
    prior: dict[str, float] | None,
    options: dict[str, Any],
    executor: Any,
    resume: PathLike | None,
) -> Comparison:
    if isinstance(rank_by, Folds):
        rank_by.splits(inference_of(next(iter(models.values()))).specification.data)
    elif rank_by not in ("loo", "evidence", "likelihood"):
        raise unknown_name("rank_by", rank_by, ["loo", "evidence", "likelihood", "gp.KFold()", "gp.LeaveFutureOut()"])
    if rank_by == "likelihood" and not all(inference_of(model).specification.conjugate for model in models.values()):
        raise InputError('Only normal noise has a marginal likelihood to maximise. Use rank_by="loo".')
    executor, given_seed = checked_executor(executor), options.pop("seed", None)
    settings, seed = nuts.Settings(**options), checked_seed(given_seed)
    settings = replace(settings, progress=settings.progress and executor is None)
    paths: dict[str, Path] = {}
    if resume is not None:
        folder = _folder(resume)
        how = [
            settings.draws,
            settings.tune,
            settings.chains,
            settings.target_accept,
            rank_by == "likelihood",
        ]
        paths = {
            name: _checkpoint(folder, m, [*how, None if given_seed is None else seed]) for name, m in models.items()
        }

    names, fits = list(models), dict[str, Fit]()
    terms = Terms("folds" if isinstance(rank_by, Folds) else rank_by, prior)
    tasks = [(name, model, _resumed(model, paths.get(name)), settings, seed, rank_by) for name, model in models.items()]
    try:
        with closing(outcomes(_work, tasks, executor)) as finished:
            for position, result in finished:
                name = names[position]
                if isinstance(result, BaseException):
                    terms.errors[name] = (
                        str(result) if isinstance(result, InputError) else f"{type(result).__name__}: {result}"
                    )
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
    comparison = Comparison._of({name: fits[name] for name in names if name in fits}, terms)
    _warn_of_problems(comparison)
    return comparison


def _folder(resume: PathLike) -> Path:
    folder = Path(resume).expanduser()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot use {folder} as a folder to resume from: {error.strerror}. Choose another."
        ) from error
    return folder


def _warn_of_problems(comparison: Comparison) -> None:
    if comparison.incomplete:
        warn(f"The comparison was interrupted, and is incomplete: it holds {len(comparison.fits)} model(s).")
    for name, why in comparison.errors.items():
        warn(f"{name!r} could not be fitted: {why}")
    for name, fit in comparison.fits.items():
        validation = comparison._terms.validations.get(name)
        for problem in [
            *fit.diagnose().problems,
            *posterior_of(fit).loo(None).problems(),
            *(validation.problems if validation else []),
        ]:
            warn(f"{name}: {problem}")
