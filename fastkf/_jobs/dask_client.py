"""The connection to a Dask scheduler."""

import logging
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from types import ModuleType
from typing import Any

from fastkf._errors import InputError, Unreachable

_CONNECT_SECONDS = 10
_CLIENT_LOGS = "distributed", "distributed.client"  # they give a traceback for a lost scheduler


def distributed() -> ModuleType:
    try:
        import distributed
    except ImportError as error:
        raise InputError("a cluster needs Dask: pip install 'fastkf[dask]'") from error
    return distributed


def check_client(client: Any) -> None:
    if not isinstance(client, distributed().Client):
        raise InputError(f"client must be a Dask Client, not {client!r}")


@contextmanager
def connect(address: str) -> Iterator[Any]:
    """A client of the scheduler at `address`, for a command: Dask's own log is kept quiet."""
    new_client = distributed().Client
    try:
        client = new_client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address}: {error}") from error
    with ExitStack() as stack:
        for log in map(logging.getLogger, _CLIENT_LOGS):
            stack.callback(log.setLevel, log.level)
            log.setLevel(logging.CRITICAL + 1)
        try:
            yield client
        finally:
            with suppress(OSError):
                client.close()


def is_lost(client: Any, error: Exception) -> bool:
    """Whether an error comes from the loss of the scheduler, and not from one task."""
    is_cut_off = isinstance(error, CancelledError | distributed().comm.CommClosedError)
    return is_cut_off or client.status != "running"


@contextmanager
def reporting_loss(client: Any) -> Iterator[None]:
    """Dask tells of a lost scheduler in many ways. This makes one error of them."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        if not is_lost(client, error):
            raise
        raise Unreachable(
            "the Dask scheduler was lost, or it cancelled the job; finished outputs stay"
        ) from None


def cancel(client: Any, futures: list[Any]) -> None:
    if futures and client.status == "running":
        with suppress(OSError):  # the scheduler has just gone, and its tasks with it
            client.cancel(futures)
