"""SF-FC's manager (Tamura, Tobe and Tokuda, 3.2): one router's dealings with its neighbours.

It does no I/O: it is handed the control packets that arrive and returns those to send. All of
its state is soft. Neighbours are looked up again every few seconds, and a limit that no report
renews rises until it is gone.
"""

from dataclasses import dataclass
from typing import Final

from fairbed.core.sffc import messages
from fairbed.core.sffc.discipline import Sffc
from fairbed.core.sffc.messages import FlowState, Kind
from fairbed.datapath.stats import ControlStats

REDISCOVER_S: Final = 1.0
NEIGHBOUR_LIFE_S: Final = 3.5


@dataclass(frozen=True)
class Datagram:
    destination: bytes
    payload: bytes
    alert: bool = False  # carries the Router Alert option, so that routers on the way look at it
    source: bytes | None = None  # another router's, when its discovery is passed on


class Manager:
    def __init__(self, links: list[Sffc]) -> None:
        self.links = links
        self.neighbours: dict[bytes, tuple[bytes, float]] = {}  # by flow source: who, and when
        self.asked: dict[bytes, float] = {}
        self.reports_sent = self.reports_received = self.malformed = self.from_host_side = 0

    def stats(self) -> ControlStats:
        reports = self.reports_sent, self.reports_received
        return ControlStats(*reports, self.malformed, self.from_host_side)

    def tick(self, now: float) -> list[Datagram]:
        """Report the flows that lost packets here in the last interval."""
        self.neighbours = {
            source: known for source, known in self.neighbours.items()
            if now - known[1] < NEIGHBOUR_LIFE_S
        }  # fmt: skip
        self.asked = {source: at for source, at in self.asked.items() if now - at < REDISCOVER_S}
        outgoing = []
        reports: dict[tuple[bytes, bool], list[FlowState]] = {}
        for link in self.links:
            link.estimate(now)
            states, link.states = link.states, []
            for state in states:
                if not (source := messages.way_to(state.flow)):
                    continue
                if source not in self.asked:
                    self.asked[source] = now
                    discovery = messages.encode(Kind.DISCOVERY, [FlowState(state.flow)])
                    outgoing.append(Datagram(source, discovery, alert=True))
                if source in self.neighbours:
                    reports.setdefault(
                        (self.neighbours[source][0], len(state.flow) > 32), []
                    ).append(state)
        for (neighbour, _), states in reports.items():
            for start in range(0, len(states), messages.MAX_ENTRIES):
                part = states[start : start + messages.MAX_ENTRIES]
                outgoing.append(Datagram(neighbour, messages.encode(Kind.REPORT, part)))
                self.reports_sent += 1
        return outgoing

    def receive(
        self, sender: bytes, payload: bytes, from_router: bool, now: float
    ) -> list[Datagram]:
        if not from_router:
            self.from_host_side += 1
            return []
        message = messages.decode(payload)
        if message is None:
            self.malformed += 1
            return []
        kind, states = message
        flow = states[0].flow
        source = messages.way_to(flow)
        if kind is Kind.DISCOVERY and source:
            if any(flow in link.flows for link in self.links):
                return [Datagram(sender, messages.encode(Kind.OFFER, states))]
            return [Datagram(source, payload, alert=True, source=sender)]
        if kind is Kind.OFFER:
            if source in self.asked:
                self.neighbours[source] = (sender, now)
        elif kind is Kind.REPORT:
            self.reports_received += 1
            for link in self.links:
                for state in states:
                    link.hear(state)
        return []
