"""What each command does."""

import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

import gp_ppl as gp
from gp_ppl import outputs
from gp_ppl.api.fit import posterior_of
from gp_ppl.cli.reading import lines_in_errors, read_columns, refuse_reshaping
from gp_ppl.errors import InputError, unknown_name, warn
from gp_ppl.kernels.text import as_kernel, parse_setting

_PER_ROW = ("y_error", "exposure", "trials", "censored")
_SAMPLING = ("draws", "tune", "chains", "cores", "target_accept", "sampler", "seed")


class Outcome(NamedTuple):
    ok: bool = True
    incomplete: bool = False


def _given(arguments: Namespace, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: getattr(arguments, name) for name in names if getattr(arguments, name, None) is not None}


def _data(arguments: Namespace) -> tuple[Any, Any, dict[str, Any], pd.Index | None]:
    per_row = _given(arguments, _PER_ROW)
    if Path(arguments.file).is_dir():
        refuse_reshaping(arguments)
        return _parquet_folder(arguments.file, [*arguments.x, arguments.y]), arguments.y, per_row, None
    columns, lines = read_columns(arguments, [*arguments.x, arguments.y, *per_row.values()])
    inputs, (y, *extras) = columns[: len(arguments.x)], columns[len(arguments.x) :]
    if y.name in [column.name for column in inputs]:
        raise InputError(f"Column {y.name!r} is both --x and --y. Choose different columns.")
    return pd.concat(inputs, axis=1), y, dict(zip(per_row, extras, strict=True)), lines


def _parquet_folder(folder: str, wanted: list[str]) -> Any:
    from gp_ppl.inputs.partitions import read_folder

    frame = read_folder(folder)
    for name in (name for name in wanted if name not in frame.columns):
        raise unknown_name("column", name, frame.columns)
    return frame[wanted]


def _check_outputs(targets: list[str | None], sources: list[str]) -> None:
    taken = [Path(source).resolve() for source in sources]
    for target in filter(None, targets):
        path = outputs.writable(target).resolve()
        if path in taken and (path.is_file() or not path.exists()):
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


def _fit(arguments: Namespace, X: Any, y: Any, model: dict[str, Any], sampling: dict[str, Any], executor: Any) -> Any:
    built = gp.build(X, y, *(arguments.kernel or []), **model)
    fit = (
        built.optimize(seed=arguments.seed, progress=sampling["progress"])
        if arguments.optimize
        else built.sample(**sampling)
    )
    print(fit, *(f"{name}: {sentence}" for name, sentence in fit.describe().items()), sep="\n")
    return fit


def _ranking(arguments: Namespace) -> dict[str, Any]:
    if arguments.horizon is not None:
        return {"horizon": parse_setting(arguments.horizon)}
    return {"rank_by": arguments.rank_by if arguments.folds is None else gp.KFold(arguments.folds, blocked=True)}


def _compare(
    arguments: Namespace, X: Any, y: Any, model: dict[str, Any], sampling: dict[str, Any], executor: Any
) -> Any:
    kernels = {"kernels": arguments.kernel} if arguments.kernel else {}
    comparison = gp.compare(
        X, y, **kernels, **_ranking(arguments), executor=executor, resume=arguments.resume, **model, **sampling
    )
    print(comparison)
    return comparison


def _search(
    arguments: Namespace, X: Any, y: Any, model: dict[str, Any], sampling: dict[str, Any], executor: Any
) -> Any:
    limits = {"time_budget": arguments.time_budget, "max_terms": arguments.max_terms}
    comparison = gp.search(X, y, **limits, **_ranking(arguments), executor=executor, **model, **sampling)
    sentences = comparison.best.describe()
    print(comparison, *(f"{name}: {sentence}" for name, sentence in sentences.items()), sep="\n")
    return comparison


def _predict(arguments: Namespace) -> Outcome:
    _check_outputs([arguments.out], [arguments.model, arguments.file])
    loaded = gp.load(arguments.model)
    fit = loaded.best if isinstance(loaded, gp.Comparison) else loaded
    for problem in fit.diagnose().problems:
        warn(problem)
    names, extra = (
        posterior_of(fit).data.inputs.names,
        [e for e in posterior_of(fit).data.extras if arguments.noise and e != "censored"],
    )
    if arguments.x and len(arguments.x) != len(names):
        raise InputError(f"The model has {len(names)} input(s): {', '.join(names)}. Give --x once for each.")
    columns, lines = read_columns(arguments, [*(arguments.x or names), *extra])
    X = pd.concat(columns[: len(names)], axis=1, keys=names)
    per_row = dict(zip(extra, columns[len(names) :], strict=True))
    with lines_in_errors(lines):
        predictions = fit.predict(X, arguments.noise, arguments.prob, scale=arguments.scale, **per_row)
    table = pd.concat([X, predictions], axis=1)
    if arguments.out:
        outputs.write_csv(table, arguments.out, index=False)
    else:
        sys.stdout.write(outputs.csv_text(table, index=False))
    return Outcome()


def run(arguments: Namespace) -> Outcome:
    if arguments.command == "predict":
        return _predict(arguments)
    _check_outputs([arguments.report, arguments.save, arguments.table], [arguments.file])
    kernels = [as_kernel(text) for text in getattr(arguments, "kernel", None) or []]
    if arguments.command == "fit" and len(kernels) > 1:
        raise InputError("fit takes one --kernel. Use gp-ppl compare for several.")
    model = {
        "method": arguments.method,
        "likelihood": arguments.likelihood,
        "mean": parse_setting(arguments.mean),
    }
    model["noise"] = None if arguments.noise is None else parse_setting(arguments.noise)
    sampling = _given(arguments, _SAMPLING) | {"progress": not arguments.quiet}
    command = {"fit": _fit, "compare": _compare, "search": _search}[arguments.command]
    with _cluster(arguments.scheduler) as client:
        X, y, per_row, lines = _data(arguments)
        # With data on disk the workers are busy with its partitions, so the models take turns here.
        with lines_in_errors(lines):
            result = command(arguments, X, y, model | per_row, sampling, None if isinstance(y, str) else client)
        # The draws first: they cost the most to lose.
        if arguments.save:
            result.save(arguments.save)
        if arguments.table:
            (result.to_json if arguments.table.lower().endswith(".json") else result.to_csv)(arguments.table)
        if arguments.report:
            result.report(arguments.report)
    for path in filter(None, [arguments.save, arguments.table, arguments.report]):
        print(f"Wrote {path}", file=sys.stderr)
    return Outcome(
        result.diagnose().ok if arguments.command == "fit" else bool(result.table["ok"].all()),
        result.incomplete,
    )
