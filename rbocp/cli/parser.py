"""The commands and their options.

A new command needs an entry in `_COMMANDS`, one in `help_texts`, and a module of its name with a `run`.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from rbocp import __version__
from rbocp.certificates.registry import BOUNDS
from rbocp.cli import petsc, ranks
from rbocp.cli.help_texts import HELP
from rbocp.cli.option_values import component, count, counts, keyword, named_tolerance, scale, seed, tolerance

# What `rbocp plot` draws. Each is the name of a function in rbocp.plotting.
FIELDS = ("state", "adjoint", "control", "active_set")
CHARTS = ("convergence", "parameters")
_PROBLEM = "a bundled problem's name, or a .py file that defines problem(...)"
# The arguments that several commands have.
_SHARED: dict[str, dict[str, Any]] = {
    "problem": {"metavar": "PROBLEM", "help": _PROBLEM},
    "source": {"metavar": "MODEL|PROBLEM", "help": f"a saved model, {_PROBLEM}"},
    "-o --output": {"default": "results", "metavar": "FOLDER", "help": "(default: results)"},
    "--max-iterations": {"type": count, "default": 30, "metavar": "COUNT", "help": "(default: 30)"},
    "--json": {"action": "store_true", "help": "write JSON; an infinite bound is null"},
    "--extrapolate": {"action": "store_true", "help": "accept values outside their range"},
    "--mu": {
        "action": "extend",
        "nargs": "+",
        "metavar": "NAME=VALUE",
        "help": "the value of each parameter, as in --mu peclet=11 length=1.15",
    },
    "--decimal": {"choices": [".", ","], "metavar": "MARK", "help": "the table's decimal mark, . or ,"},
    "--encoding": {"metavar": "NAME", "help": "the table's encoding, as in cp1251"},
    "--set": {
        "action": "append",
        "default": [],
        "type": keyword,
        "metavar": "KEY=VALUE",
        "help": "pass a keyword to problem(...), as in n=200; may be repeated",
    },
    "--petsc": {
        "action": "append",
        "default": [],
        "metavar": "OPTIONS",
        "help": 'PETSc options in quotes, as in "-ksp_type cg -pc_type gamg"; '
        "or put them last, with no quotes",
    },
}


class _Parser(argparse.ArgumentParser):
    """A parser whose errors take one line, and that prints on rank 0 alone."""

    def __init__(self, **keywords: Any) -> None:
        # An abbreviation that works today would break when an option is added.
        super().__init__(formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False, **keywords)

    def error(self, message: str) -> NoReturn:
        """End with the status 2, and point to the help instead of printing the usage."""
        self.exit(2, f"rbocp: error: {message}; see `{self.prog} --help`\n")

    def _print_message(self, message: str, file: Any = None) -> None:
        if ranks.rank() == 0:
            super()._print_message(message, file)


def parse(arguments: Sequence[str]) -> argparse.Namespace:
    """Return the options, with the command's name as `command`. Help and mistakes raise SystemExit."""
    parser = _Parser(prog="rbocp", **_around_the_options(HELP["rbocp"]))
    parser.add_argument("--version", action="version", version=f"rbocp {__version__}")
    commands = parser.add_subparsers(title="commands", dest="command", metavar="COMMAND", required=True)
    for name, declare in _COMMANDS.items():
        command = commands.add_parser(
            name, help=HELP[name].splitlines()[0], **_around_the_options(HELP[name])
        )
        declare(command)
        _add_shared(command.add_argument_group("building the problem"), "--set", "--petsc")
    own, for_petsc = petsc.split(arguments)
    options = parser.parse_args(own or ["--help"])
    options.petsc = [*options.petsc, *for_petsc]
    if options.command == "reduce" and options.output is None:
        options.output = f"{Path(options.problem).stem}.npz"
    return options


def _around_the_options(text: str) -> dict[str, Any]:
    """Split a help text into what argparse shows above the options, and the examples below them."""
    description, examples = text.split("\n\nexamples:")
    return {"description": description, "epilog": f"examples:{examples.rstrip()}"}


def _declare_reproduce(parser: _Parser) -> None:
    """Add the arguments of `rbocp reproduce`."""
    parser.add_argument("experiment", choices=["thermal_block", "graetz_flow"])
    _add_shared(parser, "-o --output", "--max-iterations")


def _declare_reduce(parser: _Parser) -> None:
    """Add the arguments of `rbocp reduce`."""
    _add_shared(parser, "problem")
    parser.add_argument("-o", "--output", metavar="MODEL", help="the model file (default: PROBLEM.npz)")
    parser.add_argument(
        "--tol",
        type=tolerance,
        default=1e-6,
        help="for the relative control error on the training set (default: 1e-6)",
    )
    parser.add_argument(
        "--tolerances",
        action="extend",
        nargs="+",
        default=[],
        type=named_tolerance,
        metavar="NAME=VALUE",
        help="for the relative errors of state, adjoint, cost or outputs, as in --tolerances state=1e-4",
    )
    parser.add_argument(
        "--max-iterations", type=count, metavar="COUNT", help="(default: 30, or 200 with --adaptive)"
    )
    parser.add_argument(
        "--bound",
        choices=BOUNDS,
        default="tight",
        help="the certificate that must reach --tol (default: tight)",
    )
    parser.add_argument("--method", choices=["greedy", "pod"], default="greedy", help="(default: greedy)")
    choice = _add_sample_set(parser, "training set", "the file's TRAINING, or else 100 to 2,000 values", 0)
    choice.add_argument(
        "--adaptive",
        action="store_true",
        help="none: stop when, with 99%% confidence, --tol holds on 99%% of the parameter box",
    )


def _declare_solve(parser: _Parser) -> None:
    """Add the arguments of `rbocp solve`."""
    _add_shared(parser, "source")
    values = parser.add_argument_group("parameter values")
    choice = values.add_mutually_exclusive_group()
    _add_shared(choice, "--mu")
    _add_sample_options(values, choice, 0)
    _add_shared(values, "--extrapolate")
    accuracy = parser.add_argument_group("accuracy of a model's answer")
    accuracy.add_argument(
        "--bound",
        choices=(*BOUNDS, "none"),
        help="the certificate (default: residual); sketch fails with probability at most 1e-12",
    )
    accuracy.add_argument(
        "--tol", type=tolerance, help="refine until the relative control error is this small"
    )
    output = parser.add_argument_group("output")
    _add_shared(output, "--json")
    output.add_argument("--gradient", action="store_true", help="add the cost's derivatives, uncertified")
    output.add_argument("-o", "--output", metavar="FILE", help="write CSV, or JSON, to this file")
    output.add_argument("--vtu", metavar="FILE", help="write the fields for ParaView; rows are numbered")


def _declare_validate(parser: _Parser) -> None:
    """Add the arguments of `rbocp validate`."""
    _add_shared(parser, "problem")
    parser.add_argument("model", metavar="MODEL", help="a saved model of that problem")
    parser.add_argument(
        "--bound", choices=BOUNDS, default="residual", help="the certificate (default: residual)"
    )
    parser.add_argument(
        "--iterations",
        type=counts,
        metavar="LIST",
        help="test the model after these, as in 4,8 (default: all)",
    )
    parser.add_argument("-o", "--output", metavar="FOLDER", help="write the table and two figures there")
    _add_sample_set(parser, "test set", "the file's TEST, or else 20 random values", 1)


def _declare_info(parser: _Parser) -> None:
    """Add the arguments of `rbocp info`."""
    _add_shared(parser, "source", "--json")


def _declare_plot(parser: _Parser) -> None:
    """Add the arguments of `rbocp plot`."""
    pictures = (*FIELDS, "domain", *CHARTS, "response")
    _add_shared(parser, "source")
    parser.add_argument(
        "--only", action="extend", nargs="+", choices=pictures, metavar="PICTURE", help=", ".join(pictures)
    )
    _add_shared(parser, "--mu", "--extrapolate", "-o --output")
    vectors = parser.add_argument_group("the pictures state and adjoint", "These options are for vectors.")
    vectors.add_argument(
        "--component", type=component, metavar="INDEX", help="counted from 0 (default: the magnitude)"
    )
    vectors.add_argument(
        "--deform",
        nargs="?",
        const=True,
        type=scale,
        metavar="SCALE",
        help="move the domain by SCALE times the field; without SCALE, by enough to see it well",
    )
    response = parser.add_argument_group("the picture response", "It is drawn only where --only names it.")
    response.add_argument("--quantity", default="cost", metavar="NAME", help="cost (default), or an output")
    response.add_argument("--over", nargs="+", metavar="NAME", help="the one or two parameters that vary")
    response.add_argument("--bound", choices=BOUNDS, default="residual", help="(default: residual)")


_COMMANDS = {
    "reproduce": _declare_reproduce,
    "reduce": _declare_reduce,
    "solve": _declare_solve,
    "validate": _declare_validate,
    "info": _declare_info,
    "plot": _declare_plot,
}


def _add_shared(group: Any, *names: str) -> None:
    """Add these arguments of `_SHARED` to a parser, or to one of its groups."""
    for name in names:
        group.add_argument(*name.split(), **_SHARED[name])


def _add_sample_set(parser: _Parser, title: str, default: str, default_seed: int) -> Any:
    """Add the options that choose a training or test set, and return their exclusive group.

    `default` says in words what is taken without.
    """
    group = parser.add_argument_group(title, f"By default {default}.")
    choice = group.add_mutually_exclusive_group()
    _add_sample_options(group, choice, default_seed)
    return choice


def _add_sample_options(group: Any, choice: Any, default_seed: int) -> None:
    """Add the options for a set of values to a group, and those that exclude each other to its `choice`."""
    choice.add_argument(
        "--grid", type=counts, metavar="COUNTS", help="a grid: 30 per parameter, or one each as 30x20"
    )
    choice.add_argument("--random", type=count, metavar="COUNT", help="this many random values")
    choice.add_argument("--table", metavar="FILE", help="the rows of a table; - is standard input")
    group.add_argument(
        "--seed", type=seed, default=default_seed, help=f"of random values (default: {default_seed})"
    )
    _add_shared(group, "--decimal", "--encoding")
