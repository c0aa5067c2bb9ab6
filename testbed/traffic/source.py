"""The base of the built-in generator's sources."""

import socket
from dataclasses import dataclass
from functools import partial
from random import Random
from typing import Any

from fairbed.datapath import linux
from fairbed.testbed.agenda import Agenda
from fairbed.testbed.plan import Routing, Session

PORT = 5001


@dataclass(frozen=True)
class GeneratorConfig:
    sessions: list[Session]
    networks: dict[str, int]  # namespaces' descriptors, by node
    routers: dict[str, str]  # addresses
    routing: Routing
    mtu: int
    seed: int
    warmup_s: float
    duration_s: float
    tick_s: float


class Source:
    """Both ends of one flow."""

    def __init__(self, session: Session, config: GeneratorConfig, agenda: Agenda) -> None:
        self.session = session
        self.flow = session[0]
        self.config = config
        self.agenda = agenda
        self.rng = Random(f"{config.seed} traffic {self.flow.session}")
        self.setup()
        for start_s, stop_s in self.flow.periods:
            agenda.at(start_s, partial(self.start, start_s, stop_s))

    def setup(self) -> None:
        """Open what must be there before the run begins."""

    def start(self, start_s: float, stop_s: float) -> None:
        """Begin one active period."""
        raise NotImplementedError

    def stop(self, stop_s: float) -> None:
        """Close what the period that ends then has left open. It has been sampled by now."""

    def report(self) -> dict[str, dict[str, Any]]:
        """What the kernel's counters cannot tell, by flow."""
        return {}

    def open(
        self, node: str, kind: int, address: tuple[str, int] | None, protocol: int = 0
    ) -> socket.socket:
        with linux.inside(self.config.networks[node]):
            sock = socket.socket(socket.AF_INET, kind, protocol)
        sock.setblocking(False)
        if address is not None:
            sock.bind(address)
        return sock
