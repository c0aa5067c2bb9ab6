"""Samples every flow at its two ends.

Packets are counted by nftables, and TCP's own figures come from its sockets. The traffic tool's
output plays no part, so every tool is measured alike, over the same window. What a flow sends is
counted at its edge router, since its own host's rules would see it before it is cut to wire size.
"""

from collections import Counter
from collections.abc import Callable, Iterable

from fairbed.datapath.family import packed
from fairbed.datapath.packet import TCP, UDP
from fairbed.datapath.policy import Group
from fairbed.datapath.stats import Census
from fairbed.datapath.system import linux
from fairbed.testbed.measurement import Balance, FlowSamples, Role
from fairbed.testbed.network import rules
from fairbed.testbed.network.namespaces import Namespaces
from fairbed.testbed.network.rules import End
from fairbed.testbed.network.wiring import spare_iperf3_control
from fairbed.testbed.recording import counters
from fairbed.testbed.recording.counters import PacketCounters, TcpSocket, TcpSockets
from fairbed.testbed.recording.taps import Taps
from fairbed.testbed.recording.totals import Totals
from fairbed.testbed.traffic import iperf3
from fairbed.testbed.traffic.flow import Flow

_PROTOCOL_NAMES = {1: "icmp", 58: "icmp", TCP: "tcp", UDP: "udp"}


class Sampler:
    def __init__(self, network: Namespaces, flows: tuple[Flow, ...], live: bool) -> None:
        """If `live`, what arrives at each declared host is counted too, by sender."""
        self.network = network
        plan = network.plan
        self.watched = plan.watched()
        self.declared = {host.name for host in plan.hosts if host.declared and live}
        self.names = {
            packed(x.twin(node.address)): node.name
            for node in network.nodes.values()
            for x in plan.families
        }
        self.group_of = {host.name: host.group for host in plan.hosts}
        self.heard_in: dict[str, Group] = {}  # of the traffic that is no declared flow's
        self.taps = Taps(network, () if live else flows, self._booked_as)
        self.totals = {flow.name: Totals(flow, self.taps.trails.get(flow.name)) for flow in flows}
        self.by_sink = {packed(each.flow.sink): each for each in self.totals.values()}
        self.by_source: dict[bytes, list[Totals]] = {}
        for each in self.totals.values():
            self.by_source.setdefault(packed(each.flow.source), []).append(each)
        self.sockets: dict[bytes, TcpSocket] = {}  # as last seen, by cookie
        self.counters: dict[str, PacketCounters] = {}
        self.edges = {network.gateway(flow.routers[0]) for flow in flows}
        for edge in self.edges:
            neighbours = network.nodes[edge].interfaces.items()
            routers = [i for name, i in neighbours if network.nodes[name].role is not Role.HOST]
            self._count(edge, "prerouting", counters.SENT, End.SOURCE, but_from=routers)
        self.at_receivers: list[tuple[str, str]] = []
        for host in {flow.hosts[1] for flow in flows}:
            self._count_arriving(host, "input", counters.RECEIVED)
        for host in {flow.hosts[1] for flow in flows if flow.fragments(plan.mtu)}:
            self._count_arriving(host, "prerouting", counters.ARRIVED)
            self._count_arriving(host, "prerouting", counters.LATER_FRAGMENTS, rules.later_fragment)
        for host in self.declared:
            self._count(host, "prerouting", counters.HEARD, End.SOURCE)
        commanded = {host for flow in flows if flow.type.is_program for host in flow.hosts}
        self.tcp: list[TcpSockets] = []
        for host in {host for flow in flows if flow.type.is_tcp for host in flow.hosts}:
            with linux.inside(network.nodes[host].network):
                self.tcp.append(TcpSockets(dual_stack=host in commanded or len(plan.families) > 1))

    def _count(
        self,
        node: str,
        hook: str,
        name: str,
        end: End,
        *match: rules.Match,
        but_from: Iterable[int] = (),
    ) -> None:
        with self.network.nodes[node].rules() as table:
            for interface in but_from:
                table.add(hook, rules.arrives_on(interface), rules.accept())
            spare_iperf3_control(table, hook, self.network.plan)
            table.count(hook, name, end, *match)
            if node not in self.counters:
                self.counters[node] = PacketCounters(self.network.plan.families)

    def _count_arriving(self, host: str, hook: str, name: str, *match: rules.Match) -> None:
        self._count(host, hook, name, End.DESTINATION, *match)
        self.at_receivers.append((host, name))

    def _read_receivers(self) -> None:
        for host, name in self.at_receivers:
            for address, protocol, size, packets in self.counters[host].packets(name):
                totals = self.by_sink.get(self._booked_as(address))
                if totals and totals.flow.hosts[1] == host:
                    totals.counts.setdefault(name, {})[address, protocol] = size, packets

    def _read_senders(self) -> None:
        for edge in self.edges:
            for address, protocol, size, packets in self.counters[edge].packets(counters.SENT):
                for totals in self.by_source.get(self._booked_as(address), ()):
                    totals.counts.setdefault(counters.SENT, {})[address, protocol] = size, packets

    def read(self) -> None:
        self._read_receivers()  # first, so that they are nearest to the sample's time
        self._read_senders()
        for totals in self.totals.values():
            totals.sender = None
        for host in self.tcp:
            for sock in host.open_sockets():
                self._see(sock, is_open=True)
            for sock in host.closed_sockets():
                self._see(sock, is_open=False)
        for totals in self.totals.values():
            totals.settle()

    def balances(self, take_census: Callable[[], list[Census]]) -> dict[str, Balance]:
        """Call it once the daemons are halted."""
        self._read_senders()
        before = {name: each.queued(counters.SENT) for name, each in self.totals.items()}
        dropped, held = Counter[bytes](), Counter[bytes]()
        for census in take_census():
            dropped.update(census.dropped)
            held.update(census.held)
        self._read_receivers()
        self._read_senders()
        return {
            name: Balance(
                sent_before=before[name],
                arrived=each.queued(each.arrivals()),
                dropped=dropped[packed(each.flow.sink)],
                held=held[packed(each.flow.sink)],
                sent_after=each.queued(counters.SENT),
                echoes_held=held[packed(each.flow.source)],
            )
            for name, each in self.totals.items()
        }

    def _see(self, sock: TcpSocket, is_open: bool) -> None:
        before = self.sockets.pop(sock.cookie, None)
        own, peer = self._booked_as(sock.own), self._booked_as(sock.peer)
        sending, receiving = self.by_sink.get(peer), self.by_source.get(peer, [None])[0]
        totals = sending or receiving
        if totals is None or own == peer:
            return
        if totals.flow.tool == "iperf3" and iperf3.is_control(sock.ports):
            return
        if is_open:
            self.sockets[sock.cookie] = sock
        if sending:
            sending.see_sender(sock, before, is_open)
        if receiving:
            receiving.see_receiver(sock, before)

    def _booked_as(self, address: bytes) -> bytes:
        return (self.watched.outside and self.watched.booked_as(address)) or address

    def arrivals(self) -> dict[str, int]:
        """Bytes received so far: by each declared flow, and between hosts for all other traffic."""
        self.read()
        found = {name: round(totals.received_bytes) for name, totals in self.totals.items()}
        for host in sorted(self.declared):
            for address, protocol, size, _ in self.counters[host].packets(counters.HEARD):
                if address in self.names:
                    kind = _PROTOCOL_NAMES.get(protocol, f"protocol {protocol}")
                    name = f"{self.names[address]} > {host} {kind}"
                    found[name] = found.get(name, 0) + size
                    if group := self.group_of.get(self.names[address]) or self.group_of.get(host):
                        self.heard_in[name] = group
        return found

    def by_group(self, arrivals: dict[str, int]) -> dict[str, int]:
        """A multicast session counts once, as its best receiver."""
        plan = self.network.plan
        sessions: dict[tuple[str, Group], int] = {}
        for flow in (each.flow for each in self.totals.values()):
            if flow.group:
                key = flow.session, flow.group
                sessions[key] = max(sessions.get(key, 0), arrivals[flow.name])
        sessions |= {(name, group): arrivals.get(name, 0) for name, group in self.heard_in.items()}
        found = {group.name: 0 for group in plan.groups}
        for (_, own), size in sessions.items():
            for group in own.lineage():
                found[group.name] += size
        return found

    def append_to(self, samples: dict[str, FlowSamples]) -> None:
        for name, totals in self.totals.items():
            totals.append_to(samples.get(name) or samples.setdefault(name, FlowSamples()))
