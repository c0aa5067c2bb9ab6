"""Messages between fairbed's own processes, over a socket pair that only they hold."""

import faulthandler
import os
import pickle
import signal
import socket
import struct
import sys
from enum import Enum, auto
from typing import Any, Protocol, TypeVar

from fairbed.datapath.system import logs

_LENGTH = struct.Struct("=Q")
Subject = TypeVar("Subject", contravariant=True)
Answer = TypeVar("Answer", covariant=True)


class Progress(Enum):
    READY = auto()
    DOWN = auto()


class Call(Protocol[Subject, Answer]):
    """A message that the process which receives it performs, and answers."""

    def perform(self, subject: Subject, /) -> Answer: ...


def encoded(message: object) -> bytes:
    data = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
    return _LENGTH.pack(len(data)) + data


class Channel:
    def __init__(self, sock: socket.socket) -> None:
        self.sock = sock

    @staticmethod
    def to_parent() -> "Channel":
        """The channel named on the command line. SIGUSR1 then prints where this process is."""
        faulthandler.register(signal.SIGUSR1, all_threads=False)
        os.set_inheritable(int(sys.argv[1]), False)
        logs.send_to(int(sys.argv[2]))
        return Channel(socket.socket(fileno=int(sys.argv[1])))

    def fileno(self) -> int:
        return self.sock.fileno()

    def send(self, message: object) -> None:
        self.sock.sendall(encoded(message))

    def receive(self, timeout_s: float | None = None) -> Any:
        """The next message. Raises EOFError if the other end is gone, TimeoutError if silent."""
        self.sock.settimeout(timeout_s)
        (length,) = _LENGTH.unpack(self._exactly(_LENGTH.size))
        return pickle.loads(self._exactly(length))

    def _exactly(self, length: int) -> bytearray:
        data = bytearray()
        while len(data) < length:
            try:
                chunk = self.sock.recv(min(length - len(data), 1 << 20))
            except ConnectionError:
                chunk = b""
            if not chunk:
                raise EOFError
            data += chunk
        return data
