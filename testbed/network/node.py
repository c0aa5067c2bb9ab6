"""One namespace of a testbed."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from typing import Any

from pyroute2.iproute.linux import IPRoute

from fairbed.datapath.family import Family, packed
from fairbed.datapath.system import linux
from fairbed.testbed.measurement import Role
from fairbed.testbed.network.rules import RuleTable

LOOPBACK = 1


@dataclass
class Node:
    name: str
    role: Role
    address: str  # that its name stands for; it also has the twin in each other family
    families: tuple[Family, ...]
    network: int  # the namespace's descriptor
    interfaces: dict[str, int] = field(default_factory=dict)  # index, by the neighbour's name

    def inside(self) -> AbstractContextManager[None]:
        return linux.inside(self.network)

    def rules(self, name: str = "fairbed") -> RuleTable:
        with self.inside():
            return RuleTable(name, self.families, self.name)

    @contextmanager
    def configuring(self) -> Iterator[Any]:
        with linux.inside(self.network), IPRoute() as route:
            yield route

    def interface_name(self, neighbour: str) -> str:
        return f"eth{list(self.interfaces).index(neighbour)}"

    def hardware_address(self) -> str:
        return "02:00:" + packed(self.address)[-4:].hex(":")

    def as_gateway(self, family: Family) -> str:
        """IPv6 takes a link-local gateway on trust. No interface need have that address."""
        address = family.twin(self.address)
        return address if family.version == 4 else f"fe80::{packed(address)[-4:].hex(':', 2)}"
