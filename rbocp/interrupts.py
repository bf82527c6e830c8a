"""Handle Ctrl-C and SIGTERM within a block."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def handled_by(handler: Callable[[int, object], None], also_foreign: bool = False) -> Iterator[None]:
    """Give both signals to `handler`. Outside the main thread, which alone may set handlers, do nothing.

    A handler that was installed from C cannot be put back, so it stays, unless `also_foreign` is set.
    """
    numbers = [signal.SIGINT, signal.SIGTERM] if threading.current_thread() is threading.main_thread() else []
    before = {
        n: signal.signal(n, handler) for n in numbers if also_foreign or signal.getsignal(n) is not None
    }
    try:
        yield
    finally:
        for number, old in before.items():
            signal.signal(number, signal.SIG_DFL if old is None else old)


@contextmanager
def undisguised() -> Iterator[None]:
    """Raise Ctrl-C as KeyboardInterrupt. One that comes while a kernel returns becomes a SystemError."""
    try:
        yield
    except SystemError as error:
        cause: BaseException | None = error
        while isinstance(cause, SystemError):
            cause = cause.__cause__
        if isinstance(cause, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        raise


@contextmanager
def deferred() -> Iterator[None]:
    """Hold back both signals until the block is done, so that a finished iteration reaches the disk."""
    caught: set[int] = set()
    try:
        with handled_by(lambda number, frame: caught.add(number)):
            yield
    finally:
        # SIGTERM goes first, or the exception that Ctrl-C raises would swallow it.
        for number in sorted(caught, reverse=True):
            signal.raise_signal(number)
