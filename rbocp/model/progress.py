"""Show how far a long sweep is: in the log, and as a line that is redrawn in a terminal or a notebook."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

logger = logging.getLogger(__name__)

# Seconds before anything is shown, between two drawings of the line, and between two records in the log.
SILENCE = 2.0
LINE_PAUSE = 0.5
LOG_PAUSE = 5.0


def _is_watched() -> bool:
    """Tell whether standard error is a terminal or a notebook's cell."""
    with suppress(AttributeError, ValueError):
        return sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel")
    return False


def _draw(text: str) -> None:
    """Replace the line. A terminal that has gone away must not end the work."""
    with suppress(OSError):
        sys.stderr.write(f"\r{text:<70}\r")
        sys.stderr.flush()


@contextmanager
def progress() -> Iterator[Callable[[int, int], None]]:
    """Provide `advance(done, total)`, to be called with numbers of rows."""
    started = time.monotonic()
    next_line = next_record = started + SILENCE
    drawn = False

    def advance(done: int, total: int) -> None:
        nonlocal next_line, next_record, drawn
        now = time.monotonic()
        if now < next_line:
            return
        next_line = now + LINE_PAUSE
        text = f"sweep: {done:,} of {total:,} rows, about {(now - started) * (total / done - 1):.0f} s to go"
        if now >= next_record:
            next_record = now + LOG_PAUSE
            logger.info("%s", text)
        if _is_watched():
            drawn = True
            _draw(text)

    try:
        yield advance
    finally:
        if drawn:
            _draw("")
