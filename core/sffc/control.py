"""Carries an SF-FC manager's control packets, on a raw socket in its router's namespace."""

import contextlib
import fcntl
import os
import socket
import struct
from typing import Final

from fairbed.core.sffc.discipline import Sffc
from fairbed.core.sffc.manager import Datagram, Manager
from fairbed.core.sffc.messages import PROTOCOL
from fairbed.core.signalling import Signalling
from fairbed.datapath.stats import ControlStats
from fairbed.datapath.system import clock

IP_ROUTER_ALERT: Final = 5
IP_PKTINFO: Final = 8
_ALERT_OPTION: Final = b"\x94\x04\x00\x00"  # RFC 2113
_POLLS_PER_INTERVAL: Final = 4
_SIOCGIFNAME: Final = 0x8910
_INTERFACE_REQUEST: Final = struct.Struct("=16si20x")


class ControlSocket(Signalling):
    """The kernel hands it passing packets that have the Router Alert option, and keeps them."""

    def __init__(self, links: list[Sffc], router_interfaces: frozenset[str]) -> None:
        self.manager = Manager(links)
        self.router_interfaces = router_interfaces  # by name, since an index can change
        self.sock = socket.socket(socket.AF_INET, socket.SOCK_RAW, PROTOCOL)
        for option in (IP_ROUTER_ALERT, IP_PKTINFO, socket.IP_HDRINCL):
            self.sock.setsockopt(socket.IPPROTO_IP, option, 1)
        self.sock.setblocking(False)

    def fileno(self) -> int:
        return self.sock.fileno()

    def count_forged(self, packets: int) -> None:
        self.manager.from_host_side += packets

    def stats(self) -> ControlStats:
        return self.manager.stats()

    def _name_of(self, index: int) -> str:
        """Asked through the socket, which is in the router's namespace."""
        answer = fcntl.ioctl(self.sock, _SIOCGIFNAME, _INTERFACE_REQUEST.pack(b"", index))
        return os.fsdecode(answer.partition(b"\0")[0])

    def on_readable(self) -> None:
        with contextlib.suppress(OSError):  # empty, or an ICMP error about an earlier packet
            for _ in range(64):
                data, ancillary, _, _ = self.sock.recvmsg(1 << 16, 64)
                (interface,) = struct.unpack_from("=i", ancillary[0][2])
                payload = data[(data[0] & 0x0F) * 4 :]
                trusted = self._name_of(interface) in self.router_interfaces
                self._send(self.manager.receive(data[12:16], payload, trusted, clock.now()))

    def on_time(self, now: float) -> float:
        self._send(self.manager.tick(now))
        interval_s: float = self.manager.links[0].params.interval
        return now + interval_s / _POLLS_PER_INTERVAL

    def _send(self, datagrams: list[Datagram]) -> None:
        for datagram in datagrams:
            options = _ALERT_OPTION if datagram.alert else b""
            # The kernel fills in the length, ID, checksum and an empty source.
            header = struct.pack(
                "!B7xBB2x4s4s",
                0x45 + len(options) // 4,
                64,
                PROTOCOL,
                datagram.source or bytes(4),
                datagram.destination,
            )
            with contextlib.suppress(OSError):  # no route, or dropped: soft state heals it
                address = (socket.inet_ntoa(datagram.destination), 0)
                self.sock.sendto(header + options + datagram.payload, address)
