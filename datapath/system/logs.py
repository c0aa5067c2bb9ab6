"""Carries log messages from a testbed's processes to the `logging` module of its caller.

All of them share one socket, which exists only if the caller listens. A message that does not fit
is lost, since a daemon must never wait.
"""

import contextlib
import json
import logging
import os
import socket
import threading

NOBODY_LISTENS = -1
_MOST_BYTES = 8000
_line = NOBODY_LISTENS

# Not in the package's `__init__`, which loads before the command can catch Ctrl-C.
logging.getLogger("fairbed").addHandler(logging.NullHandler())


class _Forwarder(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        message = [record.name, record.levelno, self.format(record)[: _MOST_BYTES // 8]]
        with contextlib.suppress(OSError):
            os.write(_line, json.dumps(message).encode())


def send_to(fd: int) -> None:
    """In a process that has inherited the socket. A plug-in's loggers are heard too."""
    global _line
    if fd != NOBODY_LISTENS:
        os.set_inheritable(fd, False)
        _line = fd
        logging.basicConfig(level=logging.INFO, format="%(message)s", handlers=[_Forwarder()])


def line() -> int:
    """The descriptor for a child to inherit."""
    global _line
    if _line == NOBODY_LISTENS and logging.getLogger("fairbed").isEnabledFor(logging.INFO):
        ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        theirs.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 4 << 20)
        theirs.setblocking(False)
        _line = theirs.detach()
        threading.Thread(target=_listen, args=(ours,), daemon=True).start()
    return _line


def _listen(ours: socket.socket) -> None:
    while data := ours.recv(2 * _MOST_BYTES):
        name, level, text = json.loads(data)
        logging.getLogger(f"fairbed.{name.removeprefix('fairbed.')}").log(level, "%s", text)
