"""Decides which packets go to which daemon: the nftables rules, and the daemons' matching setup."""

import os
from itertools import permutations

from fairbed.core.daemon import CoreConfig, CoreRouter, OutputLink
from fairbed.core.sffc import messages as sffc_messages
from fairbed.datapath.family import packed
from fairbed.datapath.link.conditions import LineSpec
from fairbed.datapath.nfqueue.loop import tick_for
from fairbed.datapath.nfqueue.spec import HEADER_BYTES, QueueSpec
from fairbed.datapath.packet import TCP, UDP
from fairbed.edge.daemon import Direction, EdgeConfig, EdgeRouter
from fairbed.testbed import limits
from fairbed.testbed.network import rules
from fairbed.testbed.network.namespaces import Network, Node, edge_name
from fairbed.testbed.planning.plan import LinkPlan, Plan
from fairbed.testbed.traffic import iperf3
from fairbed.testbed.traffic.flow import Flow

_OUTGOING, _RETURNING = 0, 1
_GUARD = 0


def spare_iperf3_control(table: rules.RuleTable, hook: str, plan: Plan) -> None:
    """iperf3's control connection and UDP handshake cannot stand loss, so they skip the chain."""
    kinds = [flow.type for flow in plan.flows if flow.tool == "iperf3"]
    for server, client in permutations((rules.SOURCE_PORT, rules.DESTINATION_PORT)):
        at_server = rules.transport_word(server, iperf3.SERVER_PORT)
        if kinds:
            control = rules.transport_word(client, iperf3.SERVER_PORT, rules.BELOW)
            table.add(hook, at_server, rules.protocol(TCP), control, rules.accept())
        if not all(kind.is_tcp for kind in kinds):
            handshake = rules.transport_word(rules.UDP_LENGTH, iperf3.HANDSHAKE_BYTES)
            table.add(hook, at_server, rules.protocol(UDP), handshake, rules.accept())


class Wiring:
    def __init__(self, network: Network, live: bool, captures_folder: int | None) -> None:
        self.network = network
        self.plan = plan = network.plan
        self.captures_folder = captures_folder
        echoed = (flow.source for flow in plan.flows if flow.type.is_echoed)
        self.watched = frozenset(map(packed, (*echoed, *(flow.sink for flow in plan.flows))))
        self.tick_s = tick_for(max(step.rate_bps for link in plan.links for step in link.schedule))
        self.quiet_return = not live and self._return_paths_are_quiet()

    def _return_paths_are_quiet(self) -> bool:
        """Whether ACKs have their links to themselves, so that no label on them could matter."""
        plan = self.plan
        loaded = plan.crossing.keys()
        fastest_bps = max(step.rate_bps for link in plan.links for step in link.schedule)
        returning = {
            ends
            for routers in {flow.routers for flow in plan.flows}
            for routing in plan.routings
            for ends in routing.path(*reversed(routers))
        }
        return not (
            loaded & returning
            or any(flow.type.is_program for flow in plan.flows)
            or any(
                link.trace or min(step.rate_bps for step in link.schedule) < fastest_bps / 5
                for link in plan.links
                if link.ends in returning
            )
        )

    def _queue(self, number: int, whole: bool) -> QueueSpec:
        copy_bytes = self.plan.mtu + 1 if whole else HEADER_BYTES
        return QueueSpec(number, copy_bytes, 2 * limits.PACKETS_IN_FLIGHT)

    def edge(self) -> EdgeConfig | None:
        """None if no edge router has anything to do."""
        plan = self.plan
        nodes = (self.network.nodes.get(edge_name(router.name)) for router in plan.routers)
        routers = [
            self._edge_router(node, router.name)
            for node, router in zip(nodes, plan.routers, strict=True)
            if node is not None
        ]
        busy = tuple(router for router in routers if router.outgoing or router.returning)
        policy = plan.policy()
        config = EdgeConfig(
            busy, plan.tagger, policy, plan.driver, self.tick_s, plan.seed, self.watched
        )
        return config if busy else None

    def _edge_router(self, node: Node, router: str) -> EdgeRouter:
        plan = self.plan
        sending = [flow for flow in plan.flows if flow.routers[0] == router]
        out = {
            packed(f.source): _access(f) for f in sending if f.access_bps and not f.access_at_sink
        }
        down = {
            packed(flow.sink): _access(flow)
            for flow in plan.flows
            if flow.routers[1] == router and flow.access_at_sink
        }
        back = {
            packed(flow.source): LineSpec(delay_s=flow.extra_delay_s)
            for flow in sending
            if flow.extra_delay_s and (flow.type.is_tcp or flow.type.is_echoed)
        }
        has_senders = bool(sending) or not self.quiet_return
        outgoing = returning = None
        core = node.interfaces[router]
        with node.rules() as table:
            spare_iperf3_control(table, "forward", plan)
            if any(link.signals for link in plan.links):  # a discovery that found no router
                unanswered = rules.protocol(sffc_messages.PROTOCOL), rules.arrives_on(core)
                table.add("forward", *unanswered, rules.drop())
            if out or (plan.tagger and has_senders):
                only = rules.even_address(rules.End.SOURCE) if self.quiet_return else []
                table.queue("forward", _OUTGOING, rules.leaves_on(core), only)
                outgoing = Direction(self._queue(_OUTGOING, plan.tagger is not None), out)
            if down or back or (plan.watches_acks and has_senders):
                only = [] if down else rules.even_address(rules.End.DESTINATION)
                table.queue("forward", _RETURNING, rules.arrives_on(core), only)
                returning = Direction(self._queue(_RETURNING, False), down | back)
        return EdgeRouter(node.name, node.network, outgoing, returning)

    def core(self) -> CoreConfig:
        plan = self.plan
        routers = tuple(self._core_router(self.network.nodes[each.name]) for each in plan.routers)
        return CoreConfig(routers, plan.mtu, plan.driver, self.tick_s, plan.seed, self.watched)

    def _core_router(self, node: Node) -> CoreRouter:
        plan = self.plan
        links = []
        guard = None
        with node.rules() as table:
            spare_iperf3_control(table, "forward", plan)
            own = [link for link in plan.links if link.ends[0] == node.name]
            for number, link in enumerate(own, _GUARD + 1):
                interface = node.interfaces[link.ends[1]]
                for hook in ("forward", "output"):
                    table.queue(hook, number, rules.leaves_on(interface))
                queue = self._queue(number, link.rewrites)
                policy, captures = plan.policy(link), self._captures(link)
                name = node.interface_name(link.ends[1])
                links.append(
                    OutputLink(
                        link.name, name, queue, link.discipline, link.schedule, policy,
                        link.trace, captures,
                    )
                )  # fmt: skip
            hosts_side = node.interfaces.get(edge_name(node.name))
            if hosts_side and any(link.signals for link in plan.links):
                forged = rules.protocol(sffc_messages.PROTOCOL), rules.arrives_on(hosts_side)
                table.queue("prerouting", _GUARD, *forged)
                guard = self._queue(_GUARD, False)
        return CoreRouter(node.name, node.network, tuple(links), guard)

    def _captures(self, link: LinkPlan) -> tuple[int, int] | None:
        if self.captures_folder is None:
            return None
        flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL
        before, after = (
            os.open(f"{link.name}-{side}.pcap", flags, 0o666, dir_fd=self.captures_folder)
            for side in ("before", "after")
        )
        return before, after


def _access(flow: Flow) -> LineSpec:
    assert flow.access_bps is not None
    return LineSpec(rate_bps=flow.access_bps, buffer_bytes=flow.access_buffer_bytes)
