"""What the protocols share: a file or folder on a server, and requests that are tried again."""

import functools
import logging
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import IO, TypeVar

from fastkf._errors import InputError, Unreachable
from fastkf._io.storage.urls import Url

RETRY_PAUSES = (0.2, 1.0, 3.0)  # seconds
TIMEOUT = 60  # seconds without an answer

logger = logging.getLogger("fastkf.remote")
T = TypeVar("T")


class Refusal(OSError):
    """A failed request that another try would not mend, such as one for a missing file."""


def replaced(file: object) -> Unreachable:
    return Unreachable(f"{file} changed while it was being read; run the job again")


class Connection(ABC):
    """One file or folder on a server. A request fails with an OSError."""

    def __init__(self, url: Url) -> None:
        self.url = url

    def _retrying(self, request: Callable[[], T], verb: str = "read") -> T:
        for pause in (*RETRY_PAUSES, None):
            try:
                return request()
            except OSError as error:
                cause = self.url.scrub(" ".join(str(error).split()) or type(error).__name__)
                is_final = isinstance(error, Refusal)
            # The errors below are not chained, as a library's message may hold credentials.
            if is_final:
                raise InputError(f"could not {verb} {self.url}: {cause}")
            if pause is not None:
                logger.info("%s: %s; trying again", self.url, cause)
                self.close()
                time.sleep(pause)
        raise Unreachable(f"could not {verb} {self.url} in {len(RETRY_PAUSES) + 1} tries: {cause}")

    def read(self, start: int, stop: int) -> bytes:
        parts = []
        while start < stop:  # a server may cap the size of a range
            parts.append(self._retrying(functools.partial(self._read_some, start, stop)))
            start += len(parts[-1])
        return b"".join(parts)

    @abstractmethod
    def _read_some(self, start: int, stop: int) -> bytes:
        """At least the first byte of this range."""

    @abstractmethod
    def is_folder(self) -> bool: ...

    @abstractmethod
    def entries(self, on_other_link: Callable[[str], object]) -> dict[str, bool]:
        """The names in a folder, and whether each is a folder."""

    @abstractmethod
    def ranged_size(self) -> int | None:
        """The file's size, if parts of it can be asked for."""

    @abstractmethod
    def stamp(self) -> object:
        """What the server says of the file's version, such as its date."""

    def download(self, target: IO[bytes]) -> str | None:
        """Copy a file that has no `ranged_size`. Returns any doubt about its being whole."""
        raise NotImplementedError

    def close(self) -> None:  # noqa: B027
        """Let go of the file. A later request opens it again."""
