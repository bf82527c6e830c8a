"""The command `rbocp`: run one command, and turn whatever ends it into a message and a status."""

import argparse
import importlib
import os
import signal
import sys
import traceback
from collections.abc import Sequence
from contextlib import suppress

from rbocp.cli import console, parser, ranks, signals
from rbocp.errors import RbocpError

# A shell reports 128 plus the number of the signal that ended a process. SIGPIPE is 13.
BROKEN_PIPE = 128 + 13


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command in `arguments`, by default those of the process, and return its exit status."""
    ranks.use_one_thread()
    with console.prepared():
        try:
            options = parser.parse(sys.argv[1:] if arguments is None else arguments)
        except SystemExit as stop:
            return int(stop.code or 0)
        with signals.interruptible(lambda number: _interrupted(options, number)) as received:
            try:
                return importlib.import_module(f"rbocp.cli.{options.command}").run(options) or 0
            except (Exception, KeyboardInterrupt) as error:
                if received or isinstance(error, KeyboardInterrupt):
                    return _interrupted(options, received[0] if received else signal.SIGINT)
                return _failed(error)


def _failed(error: Exception) -> int:
    """Report an error once, whichever ranks have it, and return the exit status."""
    _drop_unwritable_output()
    if isinstance(error, BrokenPipeError):
        return ranks.end_all(BROKEN_PIPE)
    if ranks.all_failed():
        console.say(f"rbocp: error: {_message(error)}")
        return 1
    console.say(f"rbocp: error on rank {ranks.rank()}: {_message(error)}", any_rank=True)
    return ranks.end_all(1)


def _message(error: Exception) -> str:
    """Return what the user is told of an error. Only a bug gets a traceback."""
    if isinstance(error, RbocpError | OSError):
        return str(error)
    if isinstance(error, MemoryError):
        return "out of memory; use a coarser mesh or fewer parameter values"
    return "this is a bug in rbocp; please report it\n" + "".join(traceback.format_exception(error)).rstrip()


def _interrupted(options: argparse.Namespace, number: int) -> int:
    """Report that the signal `number` has ended the command, and return the exit status."""
    word = "interrupted" if number == signal.SIGINT else "terminated"
    kept = _what_reduce_has_kept(options) if options.command == "reduce" else ""
    _drop_unwritable_output()
    console.say(f"rbocp: {word}{kept}", any_rank=ranks.connected())
    return ranks.end_all(128 + number)


def _what_reduce_has_kept(options: argparse.Namespace) -> str:
    """Return the end of the message for an interrupted build, which says how to go on."""
    if options.method == "pod":
        return "; POD saves only at its end, so the same command starts again"
    if not os.path.exists(options.output):
        return " before the first iteration was saved; the same command starts again"
    return f"; every finished iteration is kept in {options.output}, and the same command resumes"


def _drop_unwritable_output() -> None:
    """Discard results that cannot be written, since Python would try once more at exit, and complain."""
    try:
        sys.stdout.flush()
    except OSError:
        with suppress(OSError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
