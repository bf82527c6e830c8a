"""Tell the user of a long compilation while it is going on.

A problem with many terms compiles many small forms, so the time is summed over a stretch: a row of
compilations with only short pauses between them. A stretch gets each notice once.
"""

import logging
import math
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

logger = logging.getLogger("rbocp")

# The seconds of compiling, in one stretch, after which the notice of each level is due.
NOTICE_AFTER = {logging.INFO: 3.0, logging.WARNING: 30.0}
# A pause of more seconds than this ends a stretch.
LONGEST_PAUSE = 10.0

_NOTICES = {
    logging.INFO: "compiling forms has taken %.0f s so far (form %d); they are cached for later runs",
    logging.WARNING: (
        "still compiling forms after %.0f s (form %d); they are cached for later runs. To compile faster, "
        "choose a lower quadrature degree, as in dx(degree=4), or write the problem with fewer terms"
    ),
}


@dataclass
class Stretch:
    """The compilations of a stretch so far, and the levels of the notices that it has had."""

    seconds: float = 0.0
    forms: int = 0
    last_end: float = -math.inf
    noticed: set[int] = field(default_factory=set)


_stretch = Stretch()


def new_stretch() -> None:
    """Start counting anew, so that many small problems in a row do not add up to a warning."""
    global _stretch
    _stretch = Stretch()


@contextmanager
def logged_compilation() -> Iterator[None]:
    """Count the block as one compilation, and log the notices that fall due while it runs."""
    start = time.monotonic()
    if start - _stretch.last_end > LONGEST_PAUSE:
        new_stretch()
    stretch = _stretch
    stretch.forms += 1
    finished = threading.Event()
    watcher = threading.Thread(
        target=_watch, args=(stretch, start, finished, _detached_logger()), daemon=True
    )
    try:
        watcher.start()
        yield
    finally:
        finished.set()
        stretch.last_end = time.monotonic()
        if watcher.is_alive():
            watcher.join()
        seconds = stretch.last_end - start
        stretch.seconds += seconds
    if seconds > NOTICE_AFTER[logging.INFO]:
        logger.info("compiled a form in %.0f s", seconds)


def _watch(stretch: Stretch, start: float, finished: threading.Event, outlet: logging.Logger) -> None:
    """Log each notice that the stretch has not had when it is due, until the compilation is finished."""
    origin = start - stretch.seconds
    for level, seconds in NOTICE_AFTER.items():
        if level in stretch.noticed:
            continue
        if finished.wait(origin + seconds - time.monotonic()):
            return
        stretch.noticed.add(level)
        outlet.log(level, _NOTICES[level], time.monotonic() - origin, stretch.forms)


def _detached_logger() -> logging.Logger:
    """Return a logger that does what `rbocp` does now, whatever happens to the root logger.

    While the C compiler runs, FFCx replaces the handlers of the root logger, and they would miss the notices.
    """
    detached = logging.Logger(logger.name, logger.getEffectiveLevel())
    detached.disabled = logger.disabled
    detached.filters = list(logger.filters)
    detached.handlers = list(logger.handlers)
    if logger.propagate:
        detached.handlers += logging.getLogger().handlers
    return detached
