"""The `fastkf` command. Each subcommand is a module that imports its heavy parts only to run."""

import argparse
import atexit
import gc
import importlib
import io
import logging
import re
import signal
import sys
from collections.abc import Sequence

from fastkf._errors import InputError, UnsuitableNumba
from fastkf._io.text.encodings import describe
from fastkf._version import __version__

_COMMANDS = (
    "demo",
    "fit",
    "align",
    "compile",
    "show",
    "simulate",
    "report",
    "display",
    "paper",
    "bench",
)
_INTERRUPTED = 128 + signal.SIGINT  # the shell's convention


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="fastkf",
        description="A Kalman track fitter for charged particles in thick, magnetised material.",
        epilog="Start with `fastkf demo`. `fastkf COMMAND --help` lists a command's options.",
    )
    parser.add_argument("--version", action="version", version=f"fastkf {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name in _COMMANDS:
        module = importlib.import_module(f"{__name__}.{name}")
        description = (module.__doc__ or "").strip()
        command = commands.add_parser(
            name, help=description.partition("\n")[0], description=description
        )
        # Before Python 3.14, argparse takes -2e3 for an option.
        command._negative_number_matcher = re.compile(r"-\.?\d")
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser


def _start_quickly() -> None:
    """Spare the garbage collector the modules, which stay alive, and its last sweep at the exit."""
    gc.disable()
    try:
        importlib.import_module("fastkf._api.fitter")
    finally:
        gc.freeze()
        gc.enable()
    atexit.register(gc.freeze)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    try:
        args = _parser().parse_args(argv)
    except SystemExit as stop:  # argparse has printed the help, the version or the mistake
        return int(stop.code or 0)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a file's name need not be valid text
        sys.stdout.reconfigure(errors="backslashreplace")
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("fastkf: %(message)s"))
    logger = logging.getLogger("fastkf")
    logger.addHandler(handler)
    # Someone who ran the command is told why it pauses. A caller in Python sets up its own logging.
    if argv is None and not getattr(args, "quiet", False):
        logger.getChild("compile").setLevel(logging.INFO)
    try:
        if argv is None:
            _start_quickly()
        return int(args.run(args))
    except (InputError, OSError, MemoryError, UnsuitableNumba) as error:
        print(f"fastkf: error: {describe(error)}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("fastkf: interrupted", file=sys.stderr)
        return _INTERRUPTED
    finally:
        logger.removeHandler(handler)
