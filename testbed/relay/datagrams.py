"""Carries UDP, with the DSCP and the ECN bits of each datagram."""

import contextlib
import socket
import struct
import sys
from collections.abc import Callable, Iterator
from typing import Any

from fairbed.datapath.family import IPV4, IPV6, Family
from fairbed.datapath.system import netlink
from fairbed.testbed.process.event_loop import EventLoop
from fairbed.testbed.relay.sockets import LOOPBACKS, Stack, resolved

IDLE_S = 130.0  # longer than Linux goes on sending a SYN
_BUFFER_BYTES = 4 << 20
_AT_A_TIME = 64
_TELL_ERRORS = {IPV4: (socket.IPPROTO_IP, 11), IPV6: (socket.IPPROTO_IPV6, 25)}
_NUMBER = struct.Struct("=i")


def _family(sock: socket.socket) -> Family:
    return IPV4 if sock.family == socket.AF_INET else IPV6


def opened(stack: Stack, like: str) -> socket.socket:
    sock = stack.socket(socket.SOCK_DGRAM, like)
    sock.setsockopt(*_family(sock).tell_tos, 1)
    netlink.enlarge_receive_buffer(sock, _BUFFER_BYTES)
    return sock


def waiting(sock: socket.socket) -> Iterator[tuple[bytes, int, Any]]:
    """Each datagram, its TOS byte and its sender."""
    for _ in range(_AT_A_TIME):
        try:
            data, ancillary, _, sender = sock.recvmsg(1 << 16, 64)
        except OSError:  # there is none, or an ICMP error came first
            return
        yield data, int.from_bytes(ancillary[0][2], sys.byteorder) if ancillary else 0, sender


def send(sock: socket.socket, data: bytes, tos: int, to: Any = None) -> None:
    sock.sendmsg([data], [(*_family(sock).tos_option, _NUMBER.pack(tos))], 0, to)


class Conversation:
    """One client's datagrams to one address. That address may answer from any of its ports."""

    def __init__(
        self,
        loop: EventLoop,
        stack: Stack,
        server: str,
        on_answer: Callable[[bytes, int, int], None],
        on_error: Callable[[int, int], None],
        on_idle: Callable[[], None],
    ) -> None:
        """`on_answer` gets the data, its TOS and its port; `on_error` a number and a port."""
        self.loop, self.on_answer, self.on_error, self.on_idle = loop, on_answer, on_error, on_idle
        self.server = resolved((server, 0))
        self.sock = opened(stack, server)
        try:
            self.sock.setsockopt(*_TELL_ERRORS[_family(self.sock)], 1)
            if server in LOOPBACKS:
                self.sock.bind((server, 0))
        except OSError:
            self.sock.close()
            raise
        self.last_s = loop.now()
        loop.watch(self.sock.fileno(), self._receive)
        loop.at(self.last_s + IDLE_S, self._expire)

    def send(self, data: bytes, tos: int, port: int) -> None:
        self.last_s = self.loop.now()
        for is_last_try in (False, True):  # a send also fails for an error of an earlier one
            try:
                send(self.sock, data, tos, (self.server[0], port, *self.server[2:]))
                return
            except BlockingIOError:
                return
            except OSError as error:
                if is_last_try:
                    self.on_error(error.errno or 0, port)

    def _receive(self) -> None:
        with contextlib.suppress(BlockingIOError):
            _, ancillary, _, asked = self.sock.recvmsg(0, 256, socket.MSG_ERRQUEUE)
            for *option, data in ancillary:
                if asked and tuple(option) == _TELL_ERRORS[_family(self.sock)]:
                    self.on_error(_NUMBER.unpack_from(data)[0], asked[1])
        for data, tos, sender in waiting(self.sock):
            if sender[0].partition("%")[0] == self.server[0].partition("%")[0]:
                self.last_s = self.loop.now()
                with contextlib.suppress(OSError):
                    self.on_answer(data, tos, sender[1])

    def _expire(self) -> None:
        if self.loop.now() < self.last_s + IDLE_S:
            self.loop.at(self.last_s + IDLE_S, self._expire)
            return
        self.loop.forget(self.sock.fileno())
        self.sock.close()
        self.on_idle()
