"""What the user sees: results on standard output, all else on standard error, from rank 0 alone."""

import io
import logging
import os
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress

from rbocp.cli import ranks

# Seconds between two plain lines that say only how far the work is, and between two drawings of a bar.
_LINE_PAUSE = 5.0
_BAR_PAUSE = 0.1
_CLEAR_LINE = "\r\x1b[K"


def result(text: str) -> None:
    """Print a result on standard output."""
    if ranks.rank() == 0:
        print(text, flush=True)


def say(text: str, any_rank: bool = False) -> None:
    """Print a line on standard error, in place of a progress bar if there is one."""
    if any_rank or ranks.rank() == 0:
        _to_stderr((_CLEAR_LINE if _is_terminal() else "") + text + "\n")


def warn(text: object) -> None:
    """Print a warning on standard error."""
    say(f"rbocp: warning: {text}")


def aligned(rows: Sequence[Iterable[str]], align: str = ">") -> str:
    """Return rows of cells as the lines of a table, flush right for ">" and flush left for "<"."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(f"{cell:{align}{width}}" for cell, width in zip(row, widths, strict=True)).rstrip()
        for row in rows
    )


def _is_terminal() -> bool:
    """Tell whether standard error can redraw a line."""
    return sys.stderr is not None and sys.stderr.isatty() and os.environ.get("TERM") != "dumb"


def _to_stderr(text: str) -> None:
    """Write to standard error if possible. A terminal that has gone away must not end a long build."""
    with suppress(OSError, AttributeError):
        sys.stderr.write(text)
        sys.stderr.flush()


class _WarningHandler(logging.Handler):
    """Shows what the library logs as the command's own warnings."""

    def emit(self, record: logging.LogRecord) -> None:
        warn(record.getMessage())


@contextmanager
def prepared() -> Iterator[None]:
    """Write results as UTF-8 in any locale, and show the block's warnings as one line each."""
    if sys.stdout is None:  # It was closed before the start.
        sys.stdout = open(os.devnull, "w")  # noqa: SIM115
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    handler = _WarningHandler(logging.WARNING)
    logging.getLogger("rbocp").addHandler(handler)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: warn(message)
            yield
    finally:
        logging.getLogger("rbocp").removeHandler(handler)


@contextmanager
def progress(label: str, total: int, silent: bool = False) -> Iterator[Callable[..., None]]:
    """Provide `advance(done, line="")`, which shows a bar on a terminal and elsewhere a line now and then."""
    has_bar = ranks.rank() == 0 and _is_terminal() and not silent
    started = last_shown = time.monotonic()

    def draw(done: int) -> None:
        """Redraw the bar, if there is one."""
        if has_bar:
            filled = "#" * min(24 * done // total, 24)
            _to_stderr(f"{_CLEAR_LINE}{label} [{filled:.<24}] {done}/{total} {last_shown - started:.0f} s")

    def advance(done: int, line: str = "") -> None:
        """Show that `done` steps are finished. A `line` stays on the screen, above the bar."""
        nonlocal last_shown
        now = time.monotonic()
        if line:
            say(line)
        elif silent or now - last_shown < (_BAR_PAUSE if has_bar else _LINE_PAUSE):
            return
        elif not has_bar:
            say(f"{label}: {done} of {total}, {now - started:.0f} s")
        last_shown = now
        draw(done)

    draw(0)
    try:
        yield advance
    finally:
        if has_bar:
            _to_stderr(_CLEAR_LINE)
