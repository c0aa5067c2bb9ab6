"""The routes of one node in one address family."""

from collections.abc import Mapping
from ipaddress import ip_network
from itertools import count
from typing import Any

from fairbed.datapath.family import IPV4, Family, Network
from fairbed.testbed.measurement import Role
from fairbed.testbed.network.node import LOOPBACK, Node
from fairbed.testbed.planning.addresses import POOL
from fairbed.testbed.planning.plan import HostPlan, Outside, Plan

_PORTS_TABLE, _MAIN_TABLE, _LOCAL_TABLE = 100, 254, 255
_SCOPE_HOST = 254
_ONLINK = 4
_FEATURE_ECN = 1
_PERMANENT = 0x80
_NO_DAD = 2
_BARE_TCP_BYTES = 20
# When the last route by a neighbour goes, the kernel silently discards the packets that the link to
# it holds. In IPv4 each neighbour therefore has a route that leads nowhere and stays. In IPv6 it
# happens with any route, so there a new one only outranks the old.
_ranks = count(1 << 30, -1)


class RouteTable:
    def __init__(self, route: Any, node: Node, nodes: Mapping[str, Node], family: Family) -> None:
        self.route, self.node, self.nodes, self.family = route, node, nodes, family
        self.everywhere = "0.0.0.0/0" if family == IPV4 else "::/0"

    def _written(self, to: Network | None) -> str:
        return self.everywhere if to is None else str(self.family.twin_network(to))

    def add(self, to: Network | None, via: str, **extra: Any) -> None:
        """None stands for everywhere."""
        extra |= {"flags": _ONLINK} if self.family == IPV4 else {"priority": next(_ranks)}
        gateway, index = self.nodes[via].as_gateway(self.family), self.node.interfaces[via]
        command = "replace" if self.family == IPV4 else "add"
        self.route.route(command, dst=self._written(to), gateway=gateway, oif=index, **extra)

    def _add_local(self, to: Network | None) -> None:
        self.route.route(
            "add", dst=self._written(to), type="local", oif=LOOPBACK, table=_LOCAL_TABLE,
            scope=_SCOPE_HOST, family=self.family.socket_family,
        )  # fmt: skip

    def _add_address(self, address: str, index: int = LOOPBACK) -> None:
        bits = 8 * self.family.address_bytes
        flags = {} if self.family == IPV4 else {"flags": _NO_DAD}
        self.route.addr("replace", index=index, address=address, prefixlen=bits, **flags)

    def introduce(self) -> None:
        """The node's own address, and its neighbours'."""
        node, family = self.node, self.family
        on_link = node.role is Role.HOST and family == IPV4
        index = next(iter(node.interfaces.values())) if on_link else LOOPBACK
        self._add_address(family.twin(node.address), index)
        for name, index in node.interfaces.items():
            other = self.nodes[name]
            known = {"dst": other.as_gateway(family), "lladdr": other.hardware_address()}
            self.route.neigh(
                "add", ifindex=index, state=_PERMANENT, family=family.socket_family, **known
            )

    def of_router(self, blocks: Mapping[str, Network]) -> None:
        """`blocks` are those of hosts and core routers."""
        node = self.node
        for number, name in enumerate(node.interfaces, 1):
            role = self.nodes[name].role
            if role is not Role.CORE:
                self.add(blocks[name if role is Role.HOST else node.name], name)
            elif node.role is Role.EDGE:
                self.add(POOL, name)
                self.route.route("add", dst=self._written(blocks[name]), type="unreachable")
                self.add(ip_network(self.nodes[name].address), name)
            elif self.family == IPV4:
                self.add(ip_network(number), name)

    def of_host(self, plan: Plan, host: HostPlan) -> None:
        """A TCP flow's own settings are metrics of its route, and so hold for any program."""
        (gateway,) = self.node.interfaces
        self._add_local(host.block)
        ecn = {"metrics": {"features": _FEATURE_ECN}} if plan.ecn else {}
        self.add(POOL, gateway, prefsrc=self.family.twin(host.address), **ecn)
        for flow in plan.flows:
            is_own = host.name in flow.hosts and flow.family == self.family and flow.type.is_tcp
            if is_own and (flow.type.is_program or (flow.size, flow.ecn) != (plan.mtu, plan.ecn)):
                own, peer = (flow.source, flow.sink)[:: 1 if host.name == flow.hosts[0] else -1]
                metrics: dict[str, object] = {"features": _FEATURE_ECN * flow.ecn}
                if flow.size >= self.family.least_mtu:
                    metrics["mtu"] = flow.size
                else:  # no path may be that narrow, but TCP may ask for such segments
                    metrics["advmss"] = flow.size - self.family.header_bytes - _BARE_TCP_BYTES
                metrics |= {"cc_algo": flow.cc} if flow.type.is_program else {}
                self.add(ip_network(peer), gateway, prefsrc=self._usable(own), metrics=metrics)

    def _usable(self, address: str) -> str:
        """IPv6 prefers only a source that an interface has."""
        if self.family != IPV4:
            self._add_address(self.family.twin(address))
        return self.family.twin(address)

    def outwards(self, outside: Outside, way_out: list[str], ecn: bool) -> None:
        """Every address beyond the testbed leads to one host, which takes them all as its own."""
        node, route = self.node, self.route
        first = next(iter(node.interfaces))
        metrics = {"cc_algo": "cubic", "features": _FEATURE_ECN * ecn}
        if node.role is not Role.HOST:
            if self.family == IPV4:
                route.addr("del", index=LOOPBACK, address="127.0.0.1", prefixlen=8)
            if node.name in way_out or node.role is Role.EDGE:
                self.add(
                    None, way_out[way_out.index(node.name) + 1] if node.name in way_out else first
                )
        elif node.name == outside.host:
            self.add(POOL, first, table=_LOCAL_TABLE, metrics=metrics)
            self._add_local(None)
        elif node.name == outside.client_host:
            own = self._usable(outside.client_address)
            for table in (_MAIN_TABLE, _PORTS_TABLE):
                self.add(None, first, table=table, prefsrc=own, metrics=metrics)
            if self.family == IPV4:
                self._let_loopback_out(outside.ports)

    def _let_loopback_out(self, ports: tuple[int, ...]) -> None:
        route = self.route
        route.route("add", dst="224.0.0.0/3", type="unreachable")
        if ports:  # their rules go ahead of the one that would keep loopback at home
            route.rule("add", table=_LOCAL_TABLE, priority=2)
            route.rule("del", table=_LOCAL_TABLE, priority=0)
        for port in ports:
            to = {"dst": "127.0.0.0", "dst_len": 8, "dport_range": f"{port}:{port}"}
            route.rule("add", table=_PORTS_TABLE, priority=1, **to)
