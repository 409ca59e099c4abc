"""Ctrl-C around compiled code.

Numba runs a little Python to hand a result back, and does not expect that to raise. A KeyboardInterrupt there ends
the process with a segmentation fault. So the signal waits until the call returns. Compiling can take a minute, and
lets the signal through between two passes.
"""

import _signal  # type: ignore[import-not-found]  # `signal` wraps it in enum conversions that cost more than a call
import threading
from collections.abc import Callable
from types import FrameType
from typing import Any, TypeVar

from numba.core import event

Result = TypeVar("Result")

_waiting: list[tuple[int, FrameType | None]] = []
_displaced: list[Callable[[int, FrameType | None], object]] = []  # the handler, while a call holds signals back


def _hold_back(number: int, frame: FrameType | None) -> None:
    _waiting.append((number, frame))


def _deliver(handler: Callable[[int, FrameType | None], object]) -> None:
    if _waiting:
        number, frame = _waiting.pop()
        _waiting.clear()
        handler(number, frame)


def _on_main_thread() -> bool:
    """Return whether this is the one thread on which Python handles signals."""
    return threading.current_thread() is threading.main_thread()


def uninterrupted(function: Callable[..., Result], *arguments: Any, **options: Any) -> Result:
    """Call `function`, and only then handle any Ctrl-C that arrived meanwhile."""
    handler = _signal.getsignal(_signal.SIGINT)
    if handler is _hold_back or not callable(handler) or not _on_main_thread():
        return function(*arguments, **options)
    _displaced[:] = [handler]
    try:
        _signal.signal(_signal.SIGINT, _hold_back)
        return function(*arguments, **options)
    finally:
        _displaced.clear()
        _signal.signal(_signal.SIGINT, handler)
        _deliver(handler)


class _BetweenPasses(event.Listener):
    def on_start(self, started: event.Event) -> None:
        if _displaced and _on_main_thread():
            _deliver(_displaced[0])

    def on_end(self, ended: event.Event) -> None:
        """Do nothing: the next pass starts at once."""


event.register("numba:run_pass", _BetweenPasses())
