"""Serves a standalone daemon's counters over HTTP.

Requests are handled on other threads, which only read a snapshot that the event loop takes. A
slow or hostile client can therefore never hold up a packet.
"""

import json
import sys
import threading
from collections.abc import Sequence
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from socketserver import TCPServer
from typing import Any

from fairbed.datapath.errors import InputError, SetupError
from fairbed.datapath.nfqueue.loop import Loop
from fairbed.datapath.stats import PortStats
from fairbed.router.prometheus import prometheus

_SNAPSHOT_S = 0.25


class Exporter:
    def __init__(self, loop: Loop, role: str, scheme: str, where: str | None) -> None:
        """`where` is a port on loopback, or ADDRESS:PORT."""
        self.loop = loop
        self.about = {"role": role, "scheme": scheme}
        self.queues: dict[str, PortStats] = {}
        self.url = ""
        if where is not None:
            self._listen(where)
            loop.add_timer(self._snapshot)

    def _listen(self, where: str) -> None:
        host, _, port = where.rpartition(":")
        if not port.isdecimal() or int(port) >= 1 << 16:
            raise InputError(f'--metrics "{where}": give a port, like 9464, or ADDRESS:PORT')
        exporter = self

        class Handler(BaseHTTPRequestHandler):
            timeout = 5

            def do_GET(self) -> None:
                if self.path == "/metrics":
                    kind, body = "text/plain; version=0.0.4", prometheus(exporter.queues)
                elif self.path in ("/", "/json"):
                    kind, body = "application/json", exporter.document()
                else:
                    self.send_error(HTTPStatus.NOT_FOUND, "try /metrics or /json")
                    return
                self.send_response(HTTPStatus.OK)
                self.send_header("Content-Type", kind)
                self.end_headers()
                self.wfile.write(body.encode())

            def log_message(self, format: str, *arguments: Any) -> None:
                pass

        class Server(ThreadingHTTPServer):
            def server_bind(self) -> None:  # the base class would look its own name up in the DNS
                TCPServer.server_bind(self)

        try:
            server = Server((host or "127.0.0.1", int(port)), Handler)
        except OSError as error:
            raise SetupError(f"cannot serve counters on {where}: {error.strerror}") from error
        self.url = "http://{}:{}".format(*server.socket.getsockname())
        threading.Thread(target=server.serve_forever, daemon=True).start()

    def _snapshot(self, now: float) -> float:
        self.queues = self.loop.stats(detailed=True).ports
        return now + _SNAPSHOT_S

    def document(self) -> str:
        queues = {name: port.public() for name, port in self.queues.items()}
        return json.dumps(self.about | {"queues": queues})

    def announce(self, interfaces: Sequence[str]) -> None:
        counters = f"; counters at {self.url}/metrics and /json" if self.url else ""
        role, scheme = self.about.values()
        print(f"{role} is running {scheme} on {', '.join(interfaces)}{counters}", file=sys.stderr)

    def print_counters(self) -> None:
        self._snapshot(0.0)
        print(self.document(), flush=True)
