"""Files and folders on an XRootD server."""

import os
import threading
from collections.abc import Callable
from typing import Any

from XRootD import client

from fastkf._io.storage.connection import TIMEOUT, Connection, Refusal, replaced
from fastkf._io.storage.urls import Url

# From XProtocol.hh: a bad or missing argument, no permission, no such file, not a file, a folder,
# and a failed login.
_REFUSALS = (3000, 3001, 3010, 3011, 3015, 3016, 3030)
_LOGIN_FAILED = 204  # the client's own errAuthFailed
# By itself the client tries for ten minutes to reach a server that has gone.
_SETTINGS = {"ConnectionRetry": 1, "ConnectionWindow": TIMEOUT // 4, "StreamErrorWindow": 0}

for _name, _value in _SETTINGS.items():
    client.EnvPutInt(_name, _value)  # it yields to the user's XRD_* variables
os.environ.setdefault("XRD_READRECOVERY", "false")


def _answer(request: Callable[..., tuple[Any, Any]], *arguments: object) -> Any:
    status, answer = request(*arguments, timeout=TIMEOUT)
    if not status.ok:
        is_final = status.errno in _REFUSALS or status.code == _LOGIN_FAILED
        raise (Refusal if is_final else OSError)(status.message)
    return answer


def _is_folder(info: Any) -> bool:
    return bool(info.flags & client.flags.StatInfoFlags.IS_DIR)


class XRootDConnection(Connection):
    def __init__(self, url: Url) -> None:
        super().__init__(url)
        self._server = f"root://{url.user}@{url.host}" if url.user else f"root://{url.host}"
        self._path = "/" + url.path.strip("/") + (f"?{url.query}" if url.query else "")
        self._system = client.FileSystem(self._server)
        self._file: Any = None
        self._opening = threading.Lock()

    def _stat(self) -> Any:
        return self._retrying(lambda: _answer(self._system.stat, self._path))

    def is_folder(self) -> bool:
        return _is_folder(self._stat())

    def entries(self, on_other_link: Callable[[str], object]) -> dict[str, bool]:
        with_stat = client.flags.DirListFlags.STAT
        found = self._retrying(lambda: _answer(self._system.dirlist, self._path, with_stat), "list")
        return {item.name: bool(item.statinfo) and _is_folder(item.statinfo) for item in found}

    def ranged_size(self) -> int:
        return int(self._stat().size)

    def stamp(self) -> object:
        info = self._stat()
        return info.size, info.modtime

    def _read_some(self, start: int, stop: int) -> bytes:
        with self._opening:
            if (file := self._file) is None:
                _answer((file := client.File()).open, f"{self._server}/{self._path}")
                self._file = file
        if not (data := _answer(file.read, start, stop - start)):
            raise replaced(self.url)
        return bytes(data)

    def close(self) -> None:
        self._file = None  # it closes once no thread reads from it
