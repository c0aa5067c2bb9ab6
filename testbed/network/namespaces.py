"""Builds a plan's namespaces, links and routes with pyroute2.

    host ── edge router ── core router ══ core router ── edge router ── host

Links have no subnets: each node has one address, and every route names the neighbour at the
other end of a veth pair, whose hardware address is entered by hand. A namespace lives as long
as a descriptor or a process refers to it, and no longer.
"""

import logging
import os
import socket
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from ipaddress import ip_network
from pathlib import Path
from typing import Any

from pyroute2 import IPRoute

from fairbed.datapath.family import packed
from fairbed.datapath.system import linux
from fairbed.testbed.measurement import Role
from fairbed.testbed.network import sysctls
from fairbed.testbed.network.edges import duties
from fairbed.testbed.network.rules import RuleTable, rule_table
from fairbed.testbed.planning.addresses import POOL
from fairbed.testbed.planning.plan import HostPlan, Outside, Plan
from fairbed.testbed.reading.routes import Routing
from fairbed.testbed.traffic.flow import Flow

_LOOPBACK = 1
_FIRST_INDEX = 10_000
_PORTS_TABLE, _MAIN_TABLE, _LOCAL_TABLE = 100, 254, 255
_EVERYWHERE = "0.0.0.0/0"
_SCOPE_HOST = 254
_ONLINK = 4
_FEATURE_ECN = 1
_PERMANENT = 0x80

logger = logging.getLogger(__name__)


@dataclass
class Node:
    name: str
    role: Role
    address: str
    network: int  # the namespace's descriptor
    interfaces: dict[str, int] = field(default_factory=dict)  # index, by the neighbour's name

    def rules(self) -> AbstractContextManager[RuleTable]:
        return rule_table(self.network, self.name)

    def interface_name(self, neighbour: str) -> str:
        return f"eth{list(self.interfaces).index(neighbour)}"


def edge_name(router: str) -> str:
    return f"{router}.edge"


def _hardware_address(node: Node) -> str:
    return "02:00:" + packed(node.address)[-4:].hex(":")


def _new_namespace(settings: dict[str, str]) -> int:
    home = linux.current_network()
    try:
        linux.unshare(linux.CLONE_NEWNET)
        for key, value in (sysctls.EVERY_NODE | settings).items():
            path = Path("/proc/sys/net", key)
            if not key.startswith("ipv6") or path.exists():
                path.write_text(value)
        return linux.current_network()
    finally:
        linux.setns(home)
        os.close(home)


@contextmanager
def _configuring(node: Node) -> Iterator[Any]:
    with linux.inside(node.network), IPRoute() as route:
        yield route


class Network:
    def __init__(self, plan: Plan, live: bool) -> None:
        self.plan = plan
        self.live = live
        self.edges = duties(plan, live)
        self.segments = {
            x.hosts[0]: x.segments for x in sorted(plan.flows, key=lambda x: x.segments)
        }
        self.nodes: dict[str, Node] = {}
        self.blocks = {router.name: router.block for router in plan.routers}
        self.routes: dict[tuple[str, str], str] = {}
        self.last_index = _FIRST_INDEX
        self.pairs: dict[str, list[tuple[Node, Node]]] = {}
        for router in plan.routers:
            self._add(router.name, Role.CORE, router.address)
            if router.name in self.edges:
                self._add(edge_name(router.name), Role.EDGE, router.edge_address)
                self._pair(router.name, edge_name(router.name))
        for link in plan.links[::2]:
            self._pair(*link.ends)
        for host in plan.hosts:
            self._add(host.name, Role.HOST, host.address)
            self._pair(self.gateway(host.router), host.name)
        for name, pairs in self.pairs.items():
            with _configuring(self.nodes[name]) as route:
                for near, far in pairs:
                    self._create_veth(route, near, far)
        hosts = {host.name: host for host in plan.hosts}
        self.last_router = hosts[plan.outside.host].router if plan.outside else ""
        for node in self.nodes.values():
            with _configuring(node) as route:
                self._bring_up(route, node)
                if node.role is Role.HOST:
                    self._route_host(route, node, hosts[node.name])
                else:
                    self._route_router(route, node, hosts)
                if plan.outside:
                    self._route_outwards(route, node, plan.outside)
        self.reroute(plan.routings[0])

    def gateway(self, router: str) -> str:
        """The node that a router's hosts are joined to."""
        return edge_name(router) if router in self.edges else router

    def _add(self, name: str, role: Role, address: str) -> None:
        settings = (
            sysctls.of_host(self.plan, name) if role is Role.HOST else sysctls.of_router(self.plan)
        )
        self.nodes[name] = Node(name, role, address, _new_namespace(settings))
        logger.info("made the namespace of %s %s, at %s", role, name, address)

    def _pair(self, one: str, other: str) -> None:
        # Ends with equal indexes would have their carrier come up only a second later.
        self.last_index += 1
        self.nodes[one].interfaces[other] = self.last_index
        self.nodes[other].interfaces[one] = 0  # the kernel chooses this end's
        self.pairs.setdefault(one, []).append((self.nodes[one], self.nodes[other]))

    def _create_veth(self, route: Any, near: Node, far: Node) -> None:
        def end(node: Node, neighbour: Node) -> dict[str, Any]:
            return {
                "ifname": node.interface_name(neighbour.name),
                "address": _hardware_address(node),
                "mtu": self.plan.mtu,
            }

        peer = end(far, near) | {"net_ns_fd": far.network}
        route.link("add", kind="veth", peer=peer, index=near.interfaces[far.name], **end(near, far))
        logger.info("joined %s and %s", near.name, far.name)

    def _bring_up(self, route: Any, node: Node) -> None:
        for name in node.interfaces:
            node.interfaces[name] = socket.if_nametoindex(node.interface_name(name))
        route.link("set", index=_LOOPBACK, state="up")
        own = next(iter(node.interfaces.values())) if node.role is Role.HOST else _LOOPBACK
        route.addr("add", index=own, address=node.address, prefixlen=8 * len(packed(node.address)))
        # With one segment, TCP sends what a wire would carry. A veth does no GRO unless asked to.
        segments = self.segments.get(node.name, 1) if node.role is Role.HOST else self.plan.segments
        for name, index in node.interfaces.items():
            route.link("set", index=index, state="up", gso_max_segs=segments)
            neighbour = self.nodes[name]
            lladdr = _hardware_address(neighbour)
            route.neigh(
                "add", ifindex=index, dst=neighbour.address, lladdr=lladdr, state=_PERMANENT
            )

    def _route(self, route: Any, node: Node, to: object, via: str, **extra: Any) -> None:
        gateway, index = self.nodes[via].address, node.interfaces[via]
        route.route("replace", dst=str(to), gateway=gateway, oif=index, flags=_ONLINK, **extra)

    def _route_router(self, route: Any, node: Node, hosts: dict[str, HostPlan]) -> None:
        for number, name in enumerate(node.interfaces, 1):
            role = self.nodes[name].role
            if role is Role.HOST:
                self._route(route, node, hosts[name].block, name)
            elif role is Role.EDGE:
                self._route(route, node, self.blocks[node.name], name)
            elif node.role is Role.EDGE:
                self._route(route, node, POOL, name)
                route.route("add", dst=str(self.blocks[name]), type="unreachable")
                self._route(route, node, ip_network(self.nodes[name].address), name)
            else:
                # When the last route by a neighbour goes, the kernel silently discards the packets
                # that the link to it holds. So each has one that leads nowhere and stays.
                self._route(route, node, ip_network(number), name)

    def _route_host(self, route: Any, node: Node, host: HostPlan) -> None:
        edge = self.gateway(host.router)
        route.route(
            "add", dst=str(host.block), type="local", oif=_LOOPBACK, table=_LOCAL_TABLE,
            scope=_SCOPE_HOST,
        )  # fmt: skip
        ecn = {"metrics": {"features": _FEATURE_ECN}} if self.plan.ecn else {}
        self._route(route, node, POOL, edge, prefsrc=host.address, **ecn)
        for flow in self.plan.flows:
            if host.name in flow.hosts and (metrics := self._metrics(flow)) is not None:
                own, peer = flow.source, flow.sink
                if host.name != flow.hosts[0]:
                    own, peer = peer, own
                self._route(route, node, ip_network(peer), edge, prefsrc=own, metrics=metrics)

    def _route_outwards(self, route: Any, node: Node, outside: Outside) -> None:
        """Every address beyond the testbed leads to one host, which takes them all as its own."""
        way_out = (self.last_router, self.gateway(self.last_router), outside.host)
        if node.role is not Role.HOST:
            route.addr("del", index=_LOOPBACK, address="127.0.0.1", prefixlen=8)
            if node.name in way_out:
                after = next(
                    name for name in way_out[way_out.index(node.name) :] if name != node.name
                )
                self._route(route, node, _EVERYWHERE, after)
            elif node.role is Role.EDGE:
                self._route(route, node, _EVERYWHERE, next(iter(node.interfaces)))
            return
        (gateway,) = node.interfaces
        metrics = {"cc_algo": "cubic", "features": _FEATURE_ECN * self.plan.ecn}
        if node.name == outside.host:
            self._route(route, node, POOL, gateway, table=_LOCAL_TABLE, metrics=metrics)
            route.route(
                "add", dst=_EVERYWHERE, type="local", oif=_LOOPBACK, table=_LOCAL_TABLE,
                scope=_SCOPE_HOST,
            )  # fmt: skip
        elif node.name == outside.client_host:
            for table in (_MAIN_TABLE, _PORTS_TABLE):
                own = {"prefsrc": outside.client_address, "metrics": metrics}
                self._route(route, node, _EVERYWHERE, gateway, table=table, **own)
            route.route("add", dst="224.0.0.0/3", type="unreachable")
            if outside.ports:  # these go ahead of the rule that would keep loopback at home
                route.rule("add", table=_LOCAL_TABLE, priority=2)
                route.rule("del", table=_LOCAL_TABLE, priority=0)
            for port in outside.ports:
                to = {"dst": "127.0.0.0", "dst_len": 8, "dport_range": f"{port}:{port}"}
                route.rule("add", table=_PORTS_TABLE, priority=1, **to)

    def _metrics(self, flow: Flow) -> dict[str, Any] | None:
        """A TCP flow's own settings, if any, as route metrics: they hold for any program."""
        usual = flow.size == self.plan.mtu and flow.ecn == self.plan.ecn
        if not flow.type.is_tcp or (usual and not flow.type.is_program):
            return None
        metrics: dict[str, Any] = {"mtu": flow.size, "features": _FEATURE_ECN if flow.ecn else 0}
        return metrics | ({"cc_algo": flow.cc} if flow.type.is_program else {})

    def reroute(self, routing: Routing) -> None:
        changes: dict[str, list[tuple[str, str]]] = {}
        for (router, target), via in routing.next_hop.items():
            if self.routes.get((router, target)) != via:
                changes.setdefault(router, []).append((target, via))
        for router, entries in changes.items():
            with _configuring(self.nodes[router]) as route:
                for target, via in entries:
                    self._route(route, self.nodes[router], self.blocks[target], via)
                    if target == self.last_router:
                        self._route(route, self.nodes[router], _EVERYWHERE, via)
        self.routes = dict(routing.next_hop)
