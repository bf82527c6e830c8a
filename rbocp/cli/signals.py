"""Ctrl-C and SIGTERM end a command with one line."""

import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from rbocp.cli import ranks
from rbocp.interrupts import handled_by


@contextmanager
def interruptible(give_up: Callable[[int], object]) -> Iterator[list[int]]:
    """Raise on both signals, and list those that came, since a library may turn one error into another.

    Under MPI only rank 0 raises. The others work on, or it could be left waiting inside MPI, where it cannot
    act on a signal. They call `give_up(signal)` if rank 0 does not end them in time.
    """
    received: list[int] = []
    report_unraisable = sys.unraisablehook

    def handle(number: int, frame: object) -> None:
        """Raise on rank 0, and on the others start waiting for it."""
        if ranks.connected() and ranks.rank() > 0:
            return _later(2 * ranks.patience(), give_up, number)
        received.append(number)
        raise KeyboardInterrupt

    def signal_again(lost: Any) -> None:
        """Repeat a signal whose exception Python has dropped, as it does in a destructor or a C callback."""
        if received and issubclass(lost.exc_type, KeyboardInterrupt):
            _later(0.05, signal.raise_signal, received[0])
        else:
            report_unraisable(lost)

    sys.unraisablehook = signal_again
    try:
        with handled_by(handle, also_foreign=True):
            yield received
    finally:
        sys.unraisablehook = report_unraisable


def _later(seconds: float, action: Callable[[int], object], number: int) -> None:
    """Call `action(number)` after this time, unless the process has ended by then."""
    timer = threading.Timer(seconds, action, [number])
    timer.daemon = True
    timer.start()
