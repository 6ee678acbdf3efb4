"""Files and folders on a web server. fsspec lends its session, and with it the user's settings."""

import base64
import functools
import hashlib
import io
import re
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import IO, NamedTuple, TypeVar
from urllib.parse import quote, unquote

import aiohttp
import fsspec
from aiohttp import ClientResponse
from fsspec.asyn import sync

from fastkf._errors import InputError
from fastkf._io.storage.connection import TIMEOUT, Connection, Refusal, replaced
from fastkf._io.storage.index_page import linked_entries
from fastkf._io.storage.urls import Url

_PARTIAL, _BEYOND_THE_END = 206, 416
_BUSY = (408, 429)
_URL_MARKS = "!#$%&'()*+,/:;=?@[]~"
_CONTENT_RANGE = re.compile(r"bytes[ =](\d+)-\d+/(\d+)")
_BLOCK = 1 << 20  # bytes

T = TypeVar("T")


class _Version(NamedTuple):
    """What an answer says of the whole file. Any part may be left out."""

    size: int | None
    etag: str | None
    modified: str | None

    @classmethod
    def of(cls, answer: ClientResponse) -> "_Version":
        span, headers = (
            _CONTENT_RANGE.match(answer.headers.get("Content-Range", "")),
            answer.headers,
        )
        size = answer.content_length if answer.status != _PARTIAL else span and int(span[2])
        etag = headers.get("ETag", "").removeprefix("W/") or None
        return cls(None if _is_encoded(answer) else size, etag, headers.get("Last-Modified"))

    def contradicts(self, other: "_Version") -> bool:
        # Mirrors may give one file several dates, so an ETag outranks the date.
        compared = 2 if self.etag and other.etag else 3
        pairs = zip(self[:compared], other[:compared], strict=True)
        return any(None not in pair and pair[0] != pair[1] for pair in pairs)


class _Copy(NamedTuple):
    is_whole: bool  # for certain, as the server marked its end
    size: int
    digest: bytes
    url: str  # after redirections
    charset: str | None


def _is_encoded(answer: ClientResponse) -> bool:
    return answer.headers.get("Content-Encoding", "identity") not in ("identity", "")


def _check_status(answer: ClientResponse) -> None:
    if answer.status == 404:
        raise Refusal("no such file")
    if answer.status >= 400:
        kind = OSError if answer.status >= 500 or answer.status in _BUSY else Refusal
        raise kind(f"the server answers {answer.status} {answer.reason or ''}")


async def _copy(target: IO[bytes], answer: ClientResponse) -> _Copy:
    _check_status(answer)
    target.seek(0)
    target.truncate()
    digest = hashlib.sha256()
    async for block in answer.content.iter_chunked(_BLOCK):
        target.write(block)
        digest.update(block)
    if answer.status == _PARTIAL and _Version.of(answer).size != target.tell():
        raise OSError("the server sent a part of the file in place of the whole")
    # aiohttp raises an error if it gets less than either of these promised.
    is_chunked = "chunked" in answer.headers.get("Transfer-Encoding", "").lower()
    is_whole = is_chunked or answer.content_length is not None
    return _Copy(is_whole, target.tell(), digest.digest(), str(answer.url), answer.charset)


class WebConnection(Connection):
    def __init__(self, url: Url) -> None:
        super().__init__(url)
        configured = fsspec.config.conf.get(url.scheme) or fsspec.config.conf.get("http", {})
        patience = aiohttp.ClientTimeout(sock_connect=TIMEOUT / 4, sock_read=TIMEOUT)
        client = {"timeout": patience} | configured.get("client_kwargs", {})
        self._system = fsspec.filesystem(url.scheme, encoded=True, client_kwargs=client)
        # Sizes and ranges must be those of the file, not of a compressed transfer.
        self._headers = configured.get("headers", {}) | {"Accept-Encoding": "identity"}
        if url.user:
            name, _, password = map(unquote, url.user.partition(":"))
            token = base64.b64encode(f"{name}:{password}".encode()).decode()
            self._headers["Authorization"] = f"Basic {token}"
        query = f"?{url.query}" if url.query else ""
        self._target = quote(f"{url}{query}", safe=_URL_MARKS, errors="surrogateescape")

    def _request(
        self, take: Callable[[ClientResponse], Awaitable[T]], method: str = "GET", **headers: str
    ) -> T:
        async def exchange() -> T:
            session, target = (
                await self._system.set_session(),
                self._system.encode_url(self._target),
            )
            options = self._system.kwargs | {"headers": self._headers | headers}
            async with session.request(method, target, **options) as answer:
                return await take(answer)

        try:
            return sync(self._system.loop, exchange)
        except InputError:  # which is a ValueError too
            raise
        except (aiohttp.ClientConnectorCertificateError, ValueError) as error:
            raise Refusal(str(error)) from None
        except (aiohttp.ClientError, fsspec.FSTimeoutError) as error:
            raise OSError(str(error) or type(error).__name__) from None

    def is_folder(self) -> bool:
        return self.url.path.endswith("/") or not self.url.path

    def entries(self, on_other_link: Callable[[str], object]) -> dict[str, bool]:
        if not self.is_folder():
            return WebConnection(self.url / "").entries(on_other_link)
        page = io.BytesIO()
        copy = self._whole_copy(page, "list")
        try:
            text = page.getvalue().decode(copy.charset or "utf-8", "surrogateescape")
        except (LookupError, UnicodeError):
            text = page.getvalue().decode("utf-8", "surrogateescape")
        return linked_entries(text, (self._target, copy.url), on_other_link)

    @functools.cached_property
    def _version(self) -> _Version | None:
        """That of the first answer, if the server serves ranges. HEAD is often answered wrongly."""

        async def take(answer: ClientResponse) -> _Version | None:
            if answer.status != _BEYOND_THE_END:  # which an empty file gives
                _check_status(answer)
            return _Version.of(answer) if answer.status == _PARTIAL else None

        return self._retrying(lambda: self._request(take, Range="bytes=0-0"))

    def ranged_size(self) -> int | None:
        return self._version.size if self._version else None

    def stamp(self) -> object:
        return self._version and (self._version.etag or self._version.modified)

    def _read_some(self, start: int, stop: int) -> bytes:
        version = self._version
        assert version

        async def take(answer: ClientResponse) -> bytes:
            if answer.status == _BEYOND_THE_END:
                raise replaced(self.url)
            _check_status(answer)
            if version.contradicts(_Version.of(answer)):
                raise replaced(self.url)
            span = _CONTENT_RANGE.match(answer.headers.get("Content-Range", ""))
            first = int(span[1]) if span else 0 if answer.status != _PARTIAL else start
            if first > start or not (data := (await answer.read())[start - first : stop - first]):
                raise OSError("the server sent another range than was asked for")
            return data

        return self._request(take, Range=f"bytes={start}-{stop - 1}")

    def _size_by_head(self) -> int | None:
        async def take(answer: ClientResponse) -> int | None:
            return _Version.of(answer).size if answer.ok else None

        with suppress(OSError):
            return self._request(take, "HEAD") or None
        return None

    def _whole_copy(self, target: IO[bytes], verb: str = "read") -> _Copy:
        """Without a mark at the end, the length must be HEAD's, or two downloads must agree."""

        def attempt() -> _Copy:
            copy = self._request(functools.partial(_copy, target))
            if copy.is_whole or (stated := self._size_by_head()) == copy.size:
                return copy._replace(is_whole=True)
            if stated:
                raise OSError(f"the server sent {copy.size:,} bytes in place of {stated:,}")
            again = self._request(functools.partial(_copy, target))
            # An index page may show the time.
            if again.size != copy.size or (again.digest != copy.digest and not self.is_folder()):
                raise OSError("the server states no length, and its downloads differ")
            return again

        return self._retrying(attempt, verb)

    def download(self, target: IO[bytes]) -> str | None:
        if self._whole_copy(target).is_whole:
            return None
        return "the server states no length, so the file's end is unchecked; two downloads agreed"
