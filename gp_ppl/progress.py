"""Signs of life for the steps that nutpie's own progress bar does not cover."""

import itertools
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.markup import escape
from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

from gp_ppl.native.threads import Item, Result, parallel_map
from gp_ppl.policy import SAMPLING

# A pace is trusted after so long and so much of the work, since the first steps of a chain are its slowest.
_LEAST_MEASURED_SECONDS = 3.0
_LEAST_MEASURED_SHARE = 0.005
_REVISED_RATIO = 1.5  # An estimate that changes by this factor is announced again.


def announce(text: str, show: bool) -> None:
    """A sentence that stays on the screen; or with a model's name, a heading for the progress bars that follow."""
    if show:
        console = Console(stderr=True)
        print(text if text.endswith(".") else f"Fitting {text}", file=sys.stdout if console.is_jupyter else sys.stderr)


@contextmanager
def stage(title: str, show: bool, total: int | None = None) -> Iterator[Callable[[int, str], None]]:
    """A line on the terminal while the block runs. The block may report how far it is, with a remark."""
    console = Console(stderr=True)
    columns = (
        SpinnerColumn(),
        TextColumn("{task.description}"),
        *([BarColumn()] if total else []),
        TimeElapsedColumn(),
    )
    if console.is_jupyter:
        with _notebook_line(title, show) as update:
            yield update
        return
    with Progress(*columns, console=console, transient=True, disable=not (show and console.is_terminal)) as bar:
        task = bar.add_task(escape(title), total=total)
        yield lambda done, remark: bar.update(task, completed=done, description=escape(f"{title}: {remark}"))


@contextmanager
def _notebook_line(title: str, show: bool) -> Iterator[Callable[[int, str], None]]:
    """Rich needs ipywidgets to redraw in a notebook; a display handle does not."""
    from IPython.display import Pretty, display

    handle = display(Pretty(f"{title}..."), display_id=True) if show else None

    def write(text: str) -> None:
        if handle is not None:
            handle.update(Pretty(text))

    try:
        yield lambda done, remark: write(f"{title}: {remark}")
    finally:
        write("")


def tracked(title: str, function: Callable[[Item], Result], items: Iterable[Item], show: bool) -> list[Result]:
    """`parallel_map`, with a progress bar."""
    waiting = list(items)
    finished = itertools.count(1)
    wait = Wait(title.lower(), show)
    with stage(title, show, len(waiting)) as report:

        def counted(item: Item) -> Result:
            result = function(item)
            done = next(finished)
            if done % max(len(waiting) // 20, 1) == 0:
                report(done, f"{done:,} of {len(waiting):,}")
                wait.update(done / len(waiting))
            return result

        return parallel_map(counted, waiting)


class Wait:
    """Says how long a stage will take from its pace so far, and again whenever that turns out to be far off."""

    def __init__(self, activity: str, show: bool, quicker: str = "") -> None:
        self._activity = activity
        self._show = show
        self._quicker = f" Quicker: {quicker}." if quicker else ""
        self._began = time.perf_counter()
        self._announced: float | None = None

    def update(self, share: float) -> None:
        """Take note that this share of the work is done."""
        elapsed = time.perf_counter() - self._began
        if elapsed < _LEAST_MEASURED_SECONDS or not _LEAST_MEASURED_SHARE < share < 1:
            return
        expected = elapsed / share
        if self._announced is None:
            is_news = expected - elapsed > SAMPLING.long_wait_seconds
        else:
            is_news = not 1 / _REVISED_RATIO < expected / self._announced < _REVISED_RATIO
        if is_news:
            advice = self._quicker if self._announced is None else ""
            self._announced = expected
            announce(f"At this pace, {self._activity} will take {_in_words(expected - elapsed)}.{advice}", self._show)


def _in_words(seconds: float) -> str:
    if seconds > 90:
        return f"about {seconds / 60:.0f} more minutes"
    return "about one more minute" if seconds > 40 else "under a minute more"
