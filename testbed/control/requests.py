"""All that can be done to a live testbed. Each request is performed in its supervisor.

One that returns a context manager lasts for as long as its caller stays connected. One that is
refused raises InputError or SetupError, and has changed nothing.
"""

import os
import socket
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import TYPE_CHECKING

from fairbed.datapath.errors import InputError
from fairbed.datapath.system.channel import Descriptors
from fairbed.testbed.process.entering import NAMESPACES

if TYPE_CHECKING:  # a client loads this file, and none of these
    from fairbed.testbed.control.server import Server
    from fairbed.testbed.control.status import Status
    from fairbed.testbed.measurement import Measurement
    from fairbed.testbed.planning.plan import Plan
    from fairbed.testbed.reading.document import Tables


class Describe:
    def perform(self, server: "Server") -> "Status":
        from fairbed.testbed.control.status import status_of

        return status_of(server)


class Measure:
    """The run so far: its plan as it turned out, what was observed, and its first scenario."""

    def perform(self, server: "Server") -> "tuple[Plan, Measurement, Tables]":
        return *server.controller.measure(), server.first_scenario


@dataclass(frozen=True)
class Change:
    values: Mapping[str, object]  # by dotted key

    def perform(self, server: "Server") -> list[str]:
        from fairbed.testbed.control.changing import change

        return change(server, self.values)


@dataclass(frozen=True)
class Outage:
    links: Sequence[int | str]  # with none, of all

    def perform(self, server: "Server") -> AbstractContextManager[None]:
        from fairbed.testbed.reading.document import find_item

        tables, planned = server.scenario["link"], server.controller.plan.links
        numbers = set() if self.links else set(range(len(tables)))
        for link in map(str, self.links):
            number, rest = find_item(tables, link, "link")
            if rest:
                raise InputError(f'there is no link "{link}"')
            numbers.add(number)
        directions = [x.ends for n in sorted(numbers) for x in planned[2 * n : 2 * n + 2]]
        which = f" of link {', '.join(map(str, self.links))}" if self.links else ""
        return server.controller.outage(directions, f"outage{which}")


@dataclass(frozen=True)
class Separate:
    """A partition."""

    sides: Sequence[Sequence[str]]

    def perform(self, server: "Server") -> AbstractContextManager[None]:
        names = [[server.node(name).name for name in side] for side in self.sides]
        sides = server.controller.emulation.partitions.hosts_of(names)
        written = " | ".join(", ".join(sorted(side)) for side in sides)
        return server.controller.partition(sides, f"partition {written}")


@dataclass(frozen=True)
class Locate:
    """A node's address; and for the machine's client, the machine's."""

    node: str

    def perform(self, server: "Server") -> tuple[str, str | None]:
        node, machine = server.node(self.node), server.controller.emulation.machine
        return node.address, machine.host.address if machine and node is machine.client else None


@dataclass(frozen=True)
class Enter:
    """The namespaces of a node."""

    node: str

    def perform(self, server: "Server") -> Descriptors:
        network = server.node(self.node).network
        shared = (os.open(f"/proc/self/ns/{kind}", os.O_RDONLY) for kind in list(NAMESPACES)[:-1])
        return Descriptors([*shared, os.dup(network)])


@dataclass(frozen=True)
class OpenSocket:
    node: str
    family: int | None
    kind: int
    protocol: int

    def perform(self, server: "Server") -> Descriptors:
        node = server.node(self.node)
        family = self.family or (socket.AF_INET6 if ":" in node.address else socket.AF_INET)
        try:
            with node.inside():
                return Descriptors([socket.socket(family, self.kind, self.protocol).detach()])
        except (OSError, OverflowError) as error:
            raise InputError(f'cannot open that socket on "{self.node}": {error}') from error


@dataclass(frozen=True)
class Publish:
    """A port on the machine's loopback, whose traffic enters at `via`. It returns that port."""

    node: str
    port: int
    via: str | None = None
    local_port: int = 0  # any

    def perform(self, server: "Server") -> int:
        via = None if self.via is None else server.node(self.via)
        return server.relaying.publish(server.node(self.node), self.port, via, self.local_port)


@dataclass(frozen=True)
class Down:
    lingers: bool = False  # until what the machine's client has written has gone out

    def perform(self, server: "Server") -> None:
        if self.lingers:
            server.relaying.stop_when_sent()
        else:
            server.controller.stop()
