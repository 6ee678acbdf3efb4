"""Reading from HTTP and XRootD servers through fsspec, with retries."""

import base64
import bisect
import functools
import io
import logging
import os
import posixpath
import re
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import IO, TypeVar
from urllib.parse import quote, unquote

import fsspec

from fastkf._errors import InputError
from fastkf._io.storage.urls import Url, redact

RETRY_PAUSES = (0.2, 1.0, 3.0)  # seconds
TIMEOUT = 60  # seconds without an answer
_CONNECTIONS = 8
_SKIPPED_BYTES = 1 << 15  # a gap this small between two wanted ranges is read with them
_REQUEST_BYTES = 1 << 23
_BUSY_STATUSES = (408, 429)
_XROOTD_REFUSAL = re.compile(r"\[30(00|01|10|11|15|16|30)\]|Auth failed")  # no such file, and so on
_URL_MARKS = "!#$%&'()*+,/:;=?@[]~"

logger = logging.getLogger("fastkf.remote")
T = TypeVar("T")


def _without_secrets(record: logging.LogRecord) -> bool:
    record.msg, record.args = redact(record.getMessage()), None
    if record.exc_info and redact(cause := str(record.exc_info[1])) != cause:
        record.exc_info = None
    return True


for _name in "fsspec", "fsspec.http":  # they log every URL when debugging
    logging.getLogger(_name).addFilter(_without_secrets)


def _connect(url: Url) -> tuple[fsspec.AbstractFileSystem, str]:
    """The file system, and the name that it knows the file by."""
    query = f"?{url.query}" if url.query else ""
    try:
        if url.scheme == "root":
            # By itself the client tries for ten minutes to reach a server that has gone.
            os.environ.setdefault("XRD_CONNECTIONRETRY", "1")
            os.environ.setdefault("XRD_CONNECTIONWINDOW", str(TIMEOUT // 4))
            os.environ.setdefault("XRD_STREAMERRORWINDOW", "0")
            os.environ.setdefault("XRD_READRECOVERY", "false")
            host = f"{url.user}@{url.host}" if url.user else url.host
            system = fsspec.filesystem(
                "root", hostid=host, timeout=TIMEOUT, use_listings_cache=False
            )
            return system, "/" + url.path.strip("/") + query
        import aiohttp
    except ImportError:
        extra = "xrootd" if url.scheme == "root" else "http"
        raise InputError(f"{url} needs more packages: pip install 'fastkf[{extra}]'") from None
    configured = fsspec.config.conf.get(url.scheme) or fsspec.config.conf.get("http", {})
    # Sizes and ranges must be those of the file, not of a compressed transfer.
    headers = configured.get("headers", {}) | {"Accept-Encoding": "identity"}
    if url.user:
        name, _, password = map(unquote, url.user.partition(":"))
        token = base64.b64encode(f"{name}:{password}".encode()).decode()
        headers["Authorization"] = f"Basic {token}"
    patience = aiohttp.ClientTimeout(sock_connect=TIMEOUT / 4, sock_read=TIMEOUT)
    client = {"timeout": patience} | configured.get("client_kwargs", {})
    system = fsspec.filesystem(url.scheme, encoded=True, headers=headers, client_kwargs=client)
    return system, quote(f"{url}{query}", safe=_URL_MARKS, errors="surrogateescape")


def _diagnose(error: BaseException) -> tuple[str, bool]:
    """The cause of a failed request, and whether another try could do better."""
    if isinstance(error, FileNotFoundError):  # fsspec says so of every failure to get a size
        return _diagnose(error.__cause__) if error.__cause__ else ("no such file", False)
    if isinstance(status := getattr(error, "status", None), int):
        cause = f"the server answers {status} {getattr(error, 'message', '')}".strip()
        return cause, status >= 500 or status in _BUSY_STATUSES
    cause = " ".join(str(error).split()) or type(error).__name__
    return cause, not _XROOTD_REFUSAL.search(cause) and "CERTIFICATE" not in cause


class Connection:
    """One file or folder on a server."""

    def __init__(self, url: Url) -> None:
        self.url = url
        self._system, self._name = _connect(url)

    def _retrying(self, request: Callable[[], T]) -> T:
        for pause in (*RETRY_PAUSES, None):
            try:
                return request()
            except Exception as error:  # each protocol's library has its own
                cause, may_pass = _diagnose(error)
                cause = self.url.scrub(cause)
            if pause is None or not may_pass:
                break
            logger.info("%s: %s; trying again", self.url, cause)
            self.close()
            time.sleep(pause)
        tries = f" in {len(RETRY_PAUSES) + 1} tries" if may_pass else ""
        raise InputError(f"could not read {self.url}{tries}: {cause}")  # unchained: see `scrub`

    def close(self) -> None:
        if self.url.scheme == "root":
            with suppress(OSError):  # the server may have gone
                self._system.invalidate_cache(self._name)

    @functools.cached_property
    def _info(self) -> dict[str, object]:
        return dict(self._retrying(lambda: self._system.info(self._name)))

    @property
    def size(self) -> int | None:
        size = self._info["size"]
        return size if isinstance(size, int) else None

    def is_folder(self) -> bool:
        if self.url.scheme == "root":
            return self._info["type"] == "directory"
        return self.url.path.endswith("/") or not self.url.path

    def entries(self) -> dict[str, bool]:
        """The names in a folder, and whether each is a folder."""
        if self.url.scheme == "root":
            found = self._retrying(lambda: self._system.ls(self._name, detail=True))
            if [item["name"] for item in found] == [self._name]:  # its answer to a refusal
                raise InputError(f"the server does not list {self.url}")
            return {posixpath.basename(i["name"]): i["type"] == "directory" for i in found}
        folder, mark, query = self._name.partition("?")
        index = folder.rstrip("/") + "/" + mark + query
        links = self._retrying(lambda: self._system.ls(index, detail=False))
        # The links of an index page, apart from those that sort it or lead elsewhere.
        prefixes = f"{index.rstrip('/')}/", f"{folder.rstrip('/')}/"
        tails = [link.removeprefix(prefixes[0]).removeprefix(prefixes[1]) for link in links]
        names = [re.fullmatch(r"(?:\./)?(?!\.\.?/?$)([^/?#]+)(/?)", tail) for tail in tails]
        return {unquote(n[1], errors="surrogateescape"): bool(n[2]) for n in names if n}

    def serves_ranges(self) -> bool:
        """Whether parts of the file can be asked for. A plain web server sends only the whole."""

        def probe() -> bool:
            with self._system.open(self._name, size=self.size, cache_type="none") as file:
                file.seek(1)
                try:
                    return len(file.read(1)) == 1
                except ValueError:
                    return False

        return self.url.scheme == "root" or ((self.size or 0) > 2 and self._retrying(probe))

    def read(self, start: int, stop: int) -> bytes:
        def request() -> bytes:
            data = self._system.cat_file(self._name, start=start, end=stop)
            if len(data) != stop - start:
                raise OSError(f"the server sent {len(data):,} bytes in place of {stop - start:,}")
            return bytes(data)

        return self._retrying(request)

    def download(self, target: IO[bytes]) -> None:
        size = self.size

        def request() -> None:
            target.seek(0)
            target.truncate()
            self._system.get_file(self._name, target, chunk_size=1 << 20)
            if size not in (None, target.tell()):
                raise OSError(f"the server sent {target.tell():,} bytes in place of {size:,}")

        self._retrying(request)


class RemoteFile(io.RawIOBase):
    """A file on a server that serves ranges."""

    def __init__(self, connection: Connection) -> None:
        self._connection, self._size, self._position = connection, connection.size or 0, 0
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
