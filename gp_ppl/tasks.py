"""Independent tasks, here or on the user's executor. Each carries its own seed, so workers change nothing."""

from collections.abc import Callable, Generator, Sequence
from concurrent.futures import as_completed
from typing import Any, TypeAlias

from gp_ppl.errors import InputError

Executor: TypeAlias = Any  # a `concurrent.futures` executor, a Dask client, or None


def checked_executor(executor: Executor) -> Executor:
    if hasattr(executor, "get_executor"):  # a Dask client
        return executor.get_executor(pure=False)
    if executor is not None and not hasattr(executor, "submit"):
        raise InputError(f"executor is {executor!r}. Give a concurrent.futures executor, or a Dask client.")
    return executor


def outcomes(
    function: Callable[..., Any], tasks: Sequence[tuple[Any, ...]], executor: Executor
) -> Generator[tuple[int, Any], None, None]:
    """Each task's position with its result, or the exception that it raised, as they finish."""
    executor = checked_executor(executor)
    if executor is None:
        for position, task in enumerate(tasks):
            try:
                result = function(*task)
            except Exception as error:
                result = error
            yield position, result
        return
    futures = {executor.submit(function, *task): position for position, task in enumerate(tasks)}
    try:
        for future in as_completed(futures):
            yield futures[future], future.exception() or future.result()
    finally:
        for future in futures:
            future.cancel()
