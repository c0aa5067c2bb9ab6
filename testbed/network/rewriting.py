"""Tries, with one packet, that a daemon can rewrite packets here.

Newer kernels turn a rewriting verdict into a silent drop inside a user namespace, and no version
number tells which do.
"""

import select
import socket
from contextlib import closing
from functools import cache

from pyroute2.iproute.linux import IPRoute

from fairbed.datapath.errors import PrerequisiteError
from fairbed.datapath.family import IPV4
from fairbed.datapath.labels import TUF_DSCP
from fairbed.datapath.nfqueue.choice import open_driver
from fairbed.datapath.nfqueue.spec import QueueSpec
from fairbed.datapath.packet import UDP, Packet
from fairbed.testbed.network import rules

_LABEL = 1234
_WAIT_S = 1.0


@cache
def may_rewrite(driver_name: str) -> bool:
    """Call it in a namespace of its own: it leaves a rule there."""
    with IPRoute() as route:
        route.link("set", index=1, state="up")
    with rules.RuleTable(families=[IPV4], node="the supervisor") as table:
        table.queue("output", 0, rules.protocol(UDP))
    with (
        closing(open_driver(driver_name, QueueSpec(0, 1500))) as driver,
        socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock,
        socket.socket(socket.AF_INET, socket.SOCK_RAW, UDP) as tap,
    ):
        sock.bind(("127.0.0.1", 0))
        sock.sendto(b"probe", sock.getsockname())
        if not _readable(driver.fileno()):
            raise PrerequisiteError("a packet sent to NFQUEUE never came")
        packets = driver.read(0.0)
        for packet in packets:
            packet.set_label(TUF_DSCP, _LABEL)
        driver.decide(packets, [])
        data = tap.recv(1500) if _readable(tap.fileno()) else b""
    return Packet(data, len(data)).label(TUF_DSCP) == _LABEL


def _readable(fd: int) -> bool:
    poll = select.poll()
    poll.register(fd, select.POLLIN)
    return bool(poll.poll(1000 * _WAIT_S))
