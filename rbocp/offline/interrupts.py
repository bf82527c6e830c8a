"""Ctrl-C and SIGTERM during a build."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType


@contextmanager
def deferred() -> Iterator[None]:
    """Hold back both signals until the block is done, so that a finished iteration reaches the disk."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    caught: list[int] = []

    def note(number: int, frame: FrameType | None) -> None:
        caught.append(number)

    # A handler that was installed from C cannot be put back, so it stays.
    numbers = [number for number in (signal.SIGINT, signal.SIGTERM) if signal.getsignal(number) is not None]
    handlers = {number: signal.signal(number, note) for number in numbers}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        # SIGTERM goes first, or the exception that Ctrl-C raises would swallow it.
        for received in sorted(set(caught), reverse=True):
            signal.raise_signal(received)
