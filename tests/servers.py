"""Servers of a folder, which only this machine can reach."""

import base64
import functools
import http.server
import os
import re
import socket
import subprocess
import threading
import time
from contextlib import suppress
from pathlib import Path


class _Handler(http.server.SimpleHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def do_HEAD(self):
        if self._is_admitted() and self.server.owner.head == "true":
            super().do_HEAD()
        elif self._is_admitted():
            self.send_response(200)
            self.send_header("Content-Length", "0")
            self.end_headers()

    def _is_admitted(self):
        login, token = self.server.owner.login, self.server.owner.token
        given = self.headers.get("Authorization", "").removeprefix("Basic ")
        if (login and base64.b64decode(given).decode() != login) or token not in self.path:
            self.send_error(403)
            return False
        return True

    def do_GET(self):
        owner, path = self.server.owner, Path(self.translate_path(self.path))
        span = re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))
        if not self._is_admitted():
            return
        if not path.is_file():
            super().do_GET()
            return
        owner.requests += 1
        data = whole = path.read_bytes()
        self.send_response(206 if span and owner.ranges else 200)
        if span and owner.ranges:
            first = int(span[1])
            data = whole[first : int(span[2]) + 1][: owner.longest_range]
            self.send_header("Content-Range", f"bytes {first}-{first + len(data) - 1}/{len(whole)}")
        if owner.states_length:
            self.send_header("Content-Length", str(len(data)))
        for name, value in owner.headers(path).items():
            self.send_header(name, value)
        self.end_headers()
        with suppress(ConnectionError):
            self.wfile.write(data[: len(data) // 2] if owner.drops(owner.requests) else data)


class WebServer:
    ranges, login, token, requests = True, "", "", 0
    head, longest_range, states_length = "true", None, True

    def headers(self, path):
        return {}

    def __init__(self, folder, tls=None):
        handler = functools.partial(_Handler, directory=folder)
        self._server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler)
        self._server.owner, self.folder, self.drops = self, folder, lambda request: False
        if tls:
            self._server.socket = tls.wrap_socket(self._server.socket, server_side=True)
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self._server.server_port}"
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()

    def stop(self):
        self._server.shutdown()
        self._server.server_close()


class XRootDServer:
    """It listens on every interface, so it starts only where loopback is the only one."""

    def __init__(self, folder):
        up = subprocess.run(["ip", "-o", "link", "show", "up"], capture_output=True, text=True)
        assert re.findall(r"(?m)^\d+: (\w+)", up.stdout) == ["lo"]
        with socket.create_server(("127.0.0.1", 0)) as free:
            self._port = free.getsockname()[1]
        self.folder, self.url = folder, f"root://127.0.0.1:{self._port}/{folder}"
        self._admin = folder.with_name("admin")
        self._admin.mkdir()
        self._admin.chmod(0o777)
        (self._admin / "config").write_text(
            f"all.export {folder} r/o\nall.adminpath {self._admin}\nall.pidpath {self._admin}\n"
            f"xrd.port {self._port}\nxrd.network nodnr\n"
        )
        self.start()

    def start(self):
        user = ["-R", "nobody"] if os.geteuid() == 0 else []  # it refuses to run as root
        with (self._admin / "log").open("w") as log:
            command = ["xrootd", "-I", "v4", "-c", self._admin / "config", *user]
            self._process = subprocess.Popen(command, stdout=log, stderr=log, cwd=self._admin)
        for _ in range(400):
            if (
                "initialization completed"
                in (self._admin / "log").read_text().rpartition("------")[2]
            ):
                return
            if self._process.poll() is not None:
                break
            time.sleep(0.05)
        self.stop()
        raise RuntimeError((self._admin / "log").read_text())

    def stop(self):
        self._process.kill()
        self._process.wait()
