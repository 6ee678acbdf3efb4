"""Reading from HTTP and XRootD servers."""

import bisect
import io
import os
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor

from fastkf._errors import InputError
from fastkf._io.storage.connection import Connection
from fastkf._io.storage.urls import Url

_CONNECTIONS = 8
_SKIPPED_BYTES = 1 << 15  # a gap this small between two wanted ranges is read with them
_REQUEST_BYTES = 1 << 23


def connect(url: Url) -> Connection:
    try:
        if url.scheme == "root":
            from fastkf._io.storage.xrootd import XRootDConnection

            return XRootDConnection(url)
        from fastkf._io.storage.web import WebConnection

        return WebConnection(url)
    except ImportError:
        extra = "xrootd" if url.scheme == "root" else "http"
        raise InputError(f"{url} needs more packages: pip install 'fastkf[{extra}]'") from None


class RemoteFile(io.RawIOBase):
    """A file on a server that serves ranges."""

    def __init__(self, connection: Connection, size: int) -> None:
        self._connection, self._size, self._position = connection, size, 0
        self._starts: list[int] = []
        self._fetched: list[bytes] = []

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def prefetch(self, ranges: Iterable[tuple[int, int]]) -> None:
        """Fetch what is about to be read in few requests at once, as each costs a round trip."""
        joined: list[list[int]] = []
        for start, stop in sorted(ranges):
            if not 0 <= start < stop <= self._size:
                continue
            near = joined and start - joined[-1][1] < _SKIPPED_BYTES
            if near and stop - joined[-1][0] < _REQUEST_BYTES:
                joined[-1][1] = max(stop, joined[-1][1])
            else:
                joined.append([start, stop])
        self._starts, self._fetched = [], []
        with ThreadPoolExecutor(_CONNECTIONS, "fastkf-fetch") as pool:
            self._fetched = list(pool.map(lambda span: self._connection.read(*span), joined))
        self._starts = [start for start, _ in joined]

    def read(self, size: int | None = -1) -> bytes:
        start = self._position
        stop = self._size if size is None or size < 0 else min(start + size, self._size)
        if stop <= start:
            return b""
        self._position = stop
        if (index := bisect.bisect_right(self._starts, start) - 1) >= 0:
            first, data = self._starts[index], self._fetched[index]
            if stop - first <= len(data):
                return data[start - first : stop - first]
        return self._connection.read(start, stop)

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        data = self.read(len(buffer))
        buffer[: len(data)] = data
        return len(data)
