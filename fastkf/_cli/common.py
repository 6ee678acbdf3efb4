"""What the commands share."""

import argparse
import logging
import signal
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any


def given_options(args: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    """The options that the user set, so that the defaults stay the library's."""
    return {name: value for name in names if (value := getattr(args, name, None)) is not None}


def add_page_arguments(parser: argparse.ArgumentParser, page: str) -> None:
    add = parser.add_argument
    add("-o", "--output", required=True, metavar="DIR", help="the folder to write into")
    add("--overwrite", action="store_true", help=f"replace an earlier {page}")


def protect_settings(args: argparse.Namespace) -> None:
    """Refuse an output that is the detector's file or the field map."""
    from fastkf._io.storage.locations import Address
    from fastkf._io.storage.paths import output_path, protect

    files = [Address.parse(name).file for name in (args.field_map, args.detector) if name]
    protect(files, [output_path(args.output)])


@contextmanager
def stop_cleanly_on_sigterm() -> Iterator[None]:
    """Batch systems send SIGTERM first. Taken as Ctrl-C, it leaves no partial file."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)


@contextmanager
def progress_bar() -> Iterator[Callable[[float, int], None]]:
    """A bar on a terminal, and nothing in a log file."""
    from tqdm import tqdm
    from tqdm.contrib.logging import logging_redirect_tqdm

    style = "{percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"
    bar = tqdm(total=1.0, bar_format=style, file=sys.stderr, disable=None, leave=False)

    def show(done: float, tracks: int) -> None:
        bar.set_postfix_str(f"{tracks:,} tracks", refresh=False)
        bar.update(done - bar.n)

    with bar, logging_redirect_tqdm([logging.getLogger("fastkf")]):
        yield show
