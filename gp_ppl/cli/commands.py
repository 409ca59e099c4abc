"""What each command does."""

import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import pandas as pd

import gp_ppl as gp
from gp_ppl import outputs
from gp_ppl.api.fit import posterior_of
from gp_ppl.api.formula_data import is_additive
from gp_ppl.arrays import Table
from gp_ppl.cli.effects import show_effects
from gp_ppl.cli.reading import lines_in_errors, read_columns, refuse_reshaping
from gp_ppl.errors import InputError, unknown_name, warn
from gp_ppl.forecasting.forecast import INTERRUPTED
from gp_ppl.inputs.durations import Duration
from gp_ppl.inputs.partitions import is_partitioned, lazy_table
from gp_ppl.kernels.base import Kernel, level_columns
from gp_ppl.kernels.text import as_kernel, parse_setting
from gp_ppl.model.formulas import Formulas

_PER_ROW = ("y_error", "exposure", "trials", "censored", "y_upper", "entry", "weights", "offset")
_SAMPLING = ("draws", "tune", "chains", "cores", "target_accept", "sampler", "seed")


class Outcome(NamedTuple):
    ok: bool = True
    incomplete: bool = False


def _given(arguments: Namespace, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: getattr(arguments, name) for name in names if getattr(arguments, name, None) is not None}


def _data(arguments: Namespace, levels: list[str]) -> tuple[Table, Table, dict[str, Table], pd.Index | None]:
    """X gains any column that the model names as `levels`."""
    per_row = _given(arguments, _PER_ROW)
    targets = list(dict.fromkeys(arguments.y))
    if outputs.as_path(arguments.file).is_dir():
        refuse_reshaping(arguments)
        if len(targets) > 1:
            raise InputError("A folder of Parquet files takes one --y.")
        return _parquet_folder(arguments.file, [*arguments.x, *targets]), targets[0], per_row, None
    names = [*arguments.x, *(name for name in dict.fromkeys(levels) if name not in arguments.x)]
    columns, lines = read_columns(arguments, [*names, *targets, *per_row.values()], may_be_codes=names)
    inputs = columns[: len(names)]
    ys = columns[len(names) :][: len(targets)]
    extras = columns[len(names) + len(targets) :]
    for y in (y for y in ys if y.name in [column.name for column in inputs]):
        raise InputError(f"Column {y.name!r} is both --x and --y. Choose different columns.")
    stated = [column.name for column in inputs[: len(arguments.x)]]
    X = pd.concat([c for place, c in enumerate(inputs) if place < len(stated) or c.name not in stated], axis=1)
    return X, ys[0] if len(ys) == 1 else pd.concat(ys, axis=1), dict(zip(per_row, extras, strict=True)), lines


def _formula_data(
    arguments: Namespace, levels: list[str], kernels: list[Kernel]
) -> tuple[Table, Table, dict[str, Table], pd.Index | None]:
    """Return the formulas, of one model or of each that is compared, in the place of X, and the table in that of y."""
    models = [[text.strip() for text in joined.split(";")] for joined in arguments.formula]
    stated: Table = [text for texts in models for text in texts] if arguments.command == "fit" else models
    per_row = _given(arguments, _PER_ROW)
    if outputs.as_path(arguments.file).is_dir():
        refuse_reshaping(arguments)
        return stated, lazy_table(arguments.file), per_row, None
    parsed = [Formulas.of(texts).stated for texts in ([stated] if arguments.command == "fit" else models)]
    inputs = [name for formulas in parsed for formula in formulas for name in (*formula.columns(), *formula.excluded)]
    inputs += [*levels, *(str(name) for kernel in kernels for leaf in kernel.leaves() for name in leaf.columns or [])]
    wanted = list(dict.fromkeys([*parsed[0][0].response.columns(), *inputs, *per_row.values()]))
    with_others = not inputs or any(formula.has_dot for formulas in parsed for formula in formulas)
    columns, lines = read_columns(arguments, wanted, may_be_codes=inputs, with_others=with_others)
    names = [*wanted, *(column.name for column in columns[len(wanted) :])]
    return stated, pd.concat(columns, axis=1, keys=names), per_row, lines


def _parquet_folder(folder: str, wanted: list[str]) -> Any:
    frame = lazy_table(folder)
    for name in (name for name in wanted if name not in frame.columns):
        raise unknown_name("column", name, frame.columns)
    return frame[wanted]


def _check_outputs(targets: list[str | None], sources: list[str]) -> None:
    taken = [outputs.as_path(source).resolve() for source in sources]
    for target in filter(None, targets):
        if outputs.is_stream(path := outputs.writable(target)):
            continue
        path = path.resolve()
        # A link, or another letter case, can name the same file.
        if path in taken or (path.exists() and any(other.exists() and path.samefile(other) for other in taken)):
            raise InputError(f"Writing {target} would overwrite an input or another output. Choose another name.")
        taken.append(path)


@contextmanager
def _cluster(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError('--scheduler needs Dask: install "gp_ppl[dask]".') from error
    try:
        client = Client(address, timeout=10)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address}. Check --scheduler.") from error
    with client:
        yield client


def _fit(
    arguments: Namespace, X: Table, y: Table, model: dict[str, Any], sampling: dict[str, Any], executor: Any
) -> Any:
    built = gp.build(X, y, *(arguments.kernel or []), **model)
    if arguments.optimize:
        return built.optimize(seed=arguments.seed, progress=sampling["progress"])
    return built.sample(**sampling)


def _ranking(arguments: Namespace) -> dict[str, Any]:
    if arguments.horizon is not None:
        return {"horizon": parse_setting(arguments.horizon)}
    return {"rank_by": arguments.rank_by if arguments.folds is None else gp.KFold(arguments.folds, blocked=True)}


def _compare(
    arguments: Namespace, X: Table, y: Table, model: dict[str, Any], sampling: dict[str, Any], executor: Any
) -> Any:
    kernels = {"kernels": arguments.kernel} if arguments.kernel else {}
    return gp.compare(
        X, y, **kernels, **_ranking(arguments), executor=executor, resume=arguments.resume, **model, **sampling
    )


def _search(
    arguments: Namespace, X: Table, y: Table, model: dict[str, Any], sampling: dict[str, Any], executor: Any
) -> Any:
    limits = {"time_budget": arguments.time_budget, "max_terms": arguments.max_terms}
    return gp.search(X, y, **limits, **_ranking(arguments), executor=executor, **model, **sampling)


def _show(result: "gp.Fit | gp.Comparison", described: bool) -> None:
    print(result)
    if described:
        fit = result.best if isinstance(result, gp.Comparison) else result
        for name, sentence in fit.describe().items():
            print(f"{name}: {sentence}")


def _emit(table: pd.DataFrame, path: str | None) -> None:
    if path:
        outputs.write_csv(table, path, index=False)
        return
    text = outputs.csv_text(table, index=False)
    try:
        text.encode(sys.stdout.encoding or "utf-8")
    except UnicodeEncodeError:  # Escapes would change the names and levels in it.
        sys.stdout.flush()
        sys.stdout.buffer.write(text.encode())
    else:
        sys.stdout.write(text)


def _future_covariates(arguments: Namespace, known: pd.DataFrame, wanted: list[str]) -> pd.DataFrame:
    if arguments.future is None:
        return known
    other = Namespace(**vars(arguments) | {"file": arguments.future, "where": None, "long": False, "across": None})
    as_text = [name for name, kind in zip(wanted, known.dtypes, strict=True) if pd.api.types.is_string_dtype(kind)]
    return pd.concat(read_columns(other, wanted, as_text)[0], axis=1, keys=known.columns)


def _forecast(arguments: Namespace) -> Outcome:
    written = [arguments.save, arguments.out, arguments.totals, arguments.report]
    _check_outputs(written, list(filter(None, [arguments.file, arguments.future, arguments.events])))
    if arguments.per and not arguments.totals:
        raise InputError("--per groups the totals. Name a file for them with --totals.")
    if arguments.at and arguments.horizon:
        raise InputError("--at and --horizon both say what to forecast. Give one of the two.")
    if arguments.save and (arguments.by or len(arguments.y) > 1):
        raise InputError("--save holds the fit of one series. Choose one with --where, or drop --save.")
    if arguments.future and not arguments.covariate:
        raise InputError("--future holds the covariates to come. Name them with --covariate.")
    wanted = [arguments.x, *arguments.covariate, *filter(None, [arguments.by])]
    columns, lines = read_columns(arguments, [*wanted, *arguments.y], may_be_codes=wanted[1:])
    if len({column.name for column in columns}) < len(columns):
        raise InputError("A column is named twice among --x, --y, --by and --covariate. Choose different columns.")
    known = pd.concat(columns[: len(wanted)], axis=1)
    y = pd.concat(columns[len(wanted) :], axis=1)
    options = {"by": known.iloc[:, -1] if arguments.by else None, **_given(arguments, ("likelihood", "prob", "seed"))}
    if arguments.covariate:
        options["covariates"] = known.iloc[:, 1 : 1 + len(arguments.covariate)]
        options["future_covariates"] = _future_covariates(arguments, known, wanted)
    if arguments.season:
        options["seasons"] = [season for season in map(parse_setting, arguments.season) if season is not None]
    horizon = None if arguments.horizon is None else parse_setting(arguments.horizon)
    options["horizon"] = arguments.horizon if isinstance(horizon, Duration) else horizon
    if arguments.at:
        options["horizon"] = (
            arguments.at if known.dtypes.iloc[0].kind == "M" else list(map(parse_setting, arguments.at))
        )
    options["events"] = gp.read_table(arguments.events) if arguments.events else None
    options["holidays"] = arguments.holidays
    options["transform"] = None if arguments.transform == "none" else arguments.transform
    with _cluster(arguments.scheduler) as client, lines_in_errors(None if arguments.by else lines):
        result = gp.forecast(known.iloc[:, 0], y, progress=not arguments.quiet, executor=client, **options)
    if arguments.save and not isinstance(result.fit, dict):  # --save with --by was refused above
        result.fit.save(arguments.save)
        if len(result.weights) > 1:
            print("The saved fit has only part of the forecast's weight. --transform gives one fit.", file=sys.stderr)
    _emit(result.table.reset_index(), arguments.out)
    if arguments.totals:
        _emit(result.total(arguments.per).reset_index(), arguments.totals)
    if arguments.report:
        result.report(arguments.report)
    for path in filter(None, written):
        print(f"Wrote {path}", file=sys.stderr)
    return Outcome(result.ok, INTERRUPTED in result.errors.values())


def _predict(arguments: Namespace) -> Outcome:
    _check_outputs([arguments.out], [arguments.model, arguments.file])
    loaded = gp.load(arguments.model)
    fit = loaded.best if isinstance(loaded, gp.Comparison) else loaded
    for problem in fit.diagnose().problems:
        warn(problem)
    data = posterior_of(fit).data
    absent = data.inputs.grouping if arguments.population is True else []
    names = [column.name for place, column in enumerate(data.inputs.given) if place not in absent]
    unneeded = {"censored", *posterior_of(fit).specification.likelihood.optional_row_data}
    extra = [name for name in data.extras if arguments.noise and name not in unneeded]
    if arguments.x and len(arguments.x) != len(names):
        raise InputError(f"The model has {len(names)} input(s): {', '.join(names)}. Give --x once for each.")
    kinds = {column.name: column.kind for column in data.inputs.given}
    as_text = [given for given, name in zip(arguments.x or names, names, strict=True) if kinds[name] == "text"]
    columns, lines = read_columns(arguments, [*(arguments.x or names), *extra], as_text)
    X = pd.concat(columns[: len(names)], axis=1, keys=names)
    per_row = dict(zip(extra, columns[len(names) :], strict=True))
    with lines_in_errors(lines):
        options = {"scale": arguments.scale, "population": arguments.population, **_given(arguments, ("derivative",))}
        predictions = fit.predict(X.reset_index(drop=True), arguments.noise, arguments.prob, **options, **per_row)
    # Several outputs, and classes, each add an outer index.
    outer = predictions.index.to_frame(index=False).iloc[:, :-1]
    parts = [outer, X.iloc[predictions.index.get_level_values(-1)], predictions]
    _emit(pd.concat([part.reset_index(drop=True) for part in parts], axis=1), arguments.out)
    return Outcome()


def run(arguments: Namespace) -> Outcome:
    if arguments.command == "effects":
        _check_outputs([arguments.out], [arguments.model])
        show_effects(arguments)
        return Outcome()
    if arguments.command in ("predict", "forecast"):
        return (_predict if arguments.command == "predict" else _forecast)(arguments)
    _check_outputs([arguments.report, arguments.save, arguments.table], [arguments.file])
    kernels = [as_kernel(text) for text in getattr(arguments, "kernel", None) or [] if not is_additive(text)]
    if arguments.command == "fit" and len(arguments.kernel or []) > 1:
        raise InputError("fit takes one --kernel. Use gp-ppl compare for several.")
    model = {
        "method": arguments.method,
        "likelihood": arguments.likelihood,
        "mean": parse_setting(arguments.mean),
    }
    model |= _given(arguments, ("transform", "noise_by", "correlated_noise", "mean_by"))
    levels = [*(c for kernel in kernels for c in level_columns(kernel)), *(arguments.mean_by or []), arguments.noise_by]
    model["noise"] = None if arguments.noise is None else parse_setting(arguments.noise)
    sampling = _given(arguments, _SAMPLING) | {"progress": not arguments.quiet}
    command = {"fit": _fit, "compare": _compare, "search": _search}[arguments.command]
    with _cluster(arguments.scheduler) as client:
        named = [name for name in levels if isinstance(name, str)]
        has_formula = getattr(arguments, "formula", None)
        X, y, per_row, lines = _formula_data(arguments, named, kernels) if has_formula else _data(arguments, named)
        # With data on disk the workers are busy with its partitions, so the models take turns here.
        with lines_in_errors(lines):
            result = command(arguments, X, y, model | per_row, sampling, None if is_partitioned(y) else client)
        # The draws first: they cost the most to lose.
        if arguments.save:
            result.save(arguments.save)
        if arguments.table:
            (result.to_json if arguments.table.lower().endswith(".json") else result.to_csv)(arguments.table)
        try:
            _show(result, described=arguments.command != "compare")
        finally:  # The reader of the output may have left.
            if arguments.report:
                result.report(arguments.report)
    for path in filter(None, [arguments.save, arguments.table, arguments.report]):
        print(f"Wrote {path}", file=sys.stderr)
    return Outcome(
        result.diagnose().ok if arguments.command == "fit" else bool(result.table["ok"].all()),
        result.incomplete,
    )
