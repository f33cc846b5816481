"""The page's HTTP server. It answers GET alone, with a fixed set of files and the follower's view as JSON."""

from __future__ import annotations

import logging
import socket
import socketserver
import sys
import threading
from contextlib import suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from typing import Any, Self
from urllib.parse import parse_qsl, urlsplit

import orjson
from plotly.offline import get_plotlyjs

from p2d_bms import flags
from p2d_bms.daemon.security import is_loopback
from p2d_bms.errors import InputError
from p2d_bms.web.follower import Follower
from p2d_bms.web.history import SPANS_S

log = logging.getLogger(__name__)

_TIMEOUT_S = 20.0  # a browser that sends or takes nothing for this long loses its connection
_MOST_CONNECTIONS = 128  # a further one takes the place of the oldest
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_HEADERS = {
    # The page loads nothing from elsewhere, and runs no script but our files. Plotly sets styles inline.
    "Content-Security-Policy": "default-src 'self'; style-src 'self' 'unsafe-inline'; base-uri 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


def _files() -> dict[str, tuple[str, bytes]]:
    """Return the type and the content of each path that never changes."""
    own = (x for x in Path(__file__).with_name("static").iterdir() if x.suffix in _TYPES)
    files = {f"/{x.name}": (_TYPES[x.suffix], x.read_bytes()) for x in own}
    terms = {"meanings": flags.MEANINGS, "distrust": flags.names(flags.UNTRUSTED), "spans_s": SPANS_S}
    return files | {
        "/": files["/index.html"],
        "/plotly.js": (_TYPES[".js"], get_plotlyjs().encode()),
        "/terms.js": (_TYPES[".js"], b"export default " + orjson.dumps(terms)),
    }


class _Handler(BaseHTTPRequestHandler):
    server: PageServer
    timeout = _TIMEOUT_S

    def do_GET(self) -> None:
        try:
            url, host = urlsplit(self.path), urlsplit("//" + self.headers.get("Host", "localhost")).hostname or ""
            query = dict(parse_qsl(url.query))
            cell, span_s = int(query["cell"]) if "cell" in query else None, int(query.get("span", SPANS_S[0]))
            if span_s not in SPANS_S or not 0 <= (cell or 0) < 2**16:
                raise ValueError
        except ValueError:
            self.send_error(HTTPStatus.BAD_REQUEST)
            return
        # Another site could otherwise read the page, by having its own name resolve to this host.
        if self.server.is_private and not (is_loopback(host) or host.endswith(".localhost")):
            self.send_error(HTTPStatus.FORBIDDEN, explain="This page is served on loopback, so open it as localhost")
        elif url.path == "/state":
            view = self.server.follower.view(query.get("id"), cell, span_s)
            self._send("application/json", orjson.dumps(view, option=orjson.OPT_SERIALIZE_NUMPY))
        elif url.path in self.server.files:
            self._send(*self.server.files[url.path])
        else:
            self.send_error(HTTPStatus.NOT_FOUND)

    def _send(self, kind: str, content: bytes) -> None:
        self.send_response(HTTPStatus.OK)
        own = {"Content-Type": f"{kind}; charset=utf-8", "Content-Length": str(len(content))}
        for name, value in (_HEADERS | own).items():
            self.send_header(name, value)
        self.end_headers()
        content_view, piece = memoryview(content), 1 << 16  # the timeout holds for each piece, as a slow link needs
        for start in range(0, len(content), piece):
            self.wfile.write(content_view[start : start + piece])

    def log_message(self, format: str, *args: Any) -> None:
        """A line for each request would fill the terminal."""


class PageServer(socketserver.ThreadingTCPServer):
    """Serves in a thread of its own, within a `with` block."""

    allow_reuse_address = daemon_threads = True
    request_queue_size = 64

    def __init__(self, host: str, port: int, follower: Follower) -> None:
        self.follower, self.files, self.is_private = follower, _files(), is_loopback(host)
        self._connections: list[Any] = []
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            super().__init__((host.strip("[]"), port), _Handler)
        except (OSError, UnicodeError) as error:
            cause = getattr(error, "strerror", None) or "it is no host name"
            raise InputError(f"cannot serve the page on {host}:{port}: {cause}. Give --web another address") from None
        port = self.server_address[1]
        if not self.is_private:
            log.warning("the page has no password, so whoever can reach port %d of this host can read it", port)
        shown = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host.strip("[]"), host.strip("[]"))
        self.url = f"http://{f'[{shown}]' if ':' in shown else shown}:{port}/"

    def __enter__(self) -> Self:
        threading.Thread(target=self.serve_forever, args=[0.1], daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self.shutdown()
        self.server_close()

    def process_request(self, request: Any, client_address: Any) -> None:
        self._connections = [x for x in self._connections if x.fileno() >= 0] + [request]
        if len(self._connections) > _MOST_CONNECTIONS:
            with suppress(OSError):
                self._connections.pop(0).shutdown(socket.SHUT_RDWR)
        super().process_request(request, client_address)

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), OSError):  # a browser that has gone away is no fault
            super().handle_error(request, client_address)
