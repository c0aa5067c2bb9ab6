"""A testbed as its supervisor holds it: the network, the daemons and the traffic, all ready."""

import contextlib
import math
from collections.abc import Callable
from functools import partial
from pathlib import Path

from fairbed.core.daemon import CoreConfig
from fairbed.datapath.nfqueue.daemon import Begin, TakeSnapshot
from fairbed.datapath.stats import Snapshot
from fairbed.datapath.system import clock, linux
from fairbed.edge.daemon import EdgeConfig
from fairbed.testbed.measurement import Role, daemon_title
from fairbed.testbed.network.namespaces import Namespaces
from fairbed.testbed.network.qdiscs import attach_qdiscs
from fairbed.testbed.network.rewriting import may_rewrite
from fairbed.testbed.network.wiring import Wiring
from fairbed.testbed.planning.plan import Plan
from fairbed.testbed.process.agenda import Agenda
from fairbed.testbed.process.awake import Vigil
from fairbed.testbed.process.children import START_S, Children, Worker
from fairbed.testbed.reading.routes import Routing
from fairbed.testbed.rights import refusal
from fairbed.testbed.traffic.crew import Crew
from fairbed.testbed.traffic.sender import Site


class Bed:
    """Its processes are still loading when it is made: call `wait_until_ready`, then `begin`."""

    def __init__(
        self,
        plan: Plan,
        live: bool = False,
        traffic: bool = True,
        captures_folder: int | None = None,
    ) -> None:
        self.plan = plan
        if plan.timing.all_real_time:
            linux.prefer_punctuality()
        self.agenda = Agenda()
        self.reroute_lateness_s = 0.0
        self.children = Children()
        self.agenda.watch(self.children.wakeup, self.children.reap)
        self.vigil = Vigil(self.agenda, self.children)
        if plan.rewrites() and not may_rewrite(plan.driver):
            raise refusal([plan])
        self.network = Namespaces(plan, live)
        attach_qdiscs(self.network)
        self.flows = plan.flows if traffic else ()
        self.daemons: dict[Role, Worker] = {}
        wiring = Wiring(self.network, captures_folder)
        if plan.outside:
            wiring.relay()
        else:
            _name_nodes(self.network)
        core = wiring.core()
        captures = [
            fd for each in core.routers for link in each.links for fd in link.captures or ()
        ]
        self._start_daemon(Role.CORE, core, captures)
        if edge := wiring.edge():
            self._start_daemon(Role.EDGE, edge, [])
        site = Site(
            networks={name: node.network for name, node in self.network.nodes.items()},
            routers={router.name: router.address for router in plan.routers},
            next_hop=plan.routings[0].next_hop,
            mtu=plan.mtu,
            seed=plan.seed,
            warmup_s=plan.warmup_s,
            duration_s=plan.duration_s,
            tick_s=plan.timing.sender_tick_s,
            real_time=plan.timing.all_real_time,
            iperf3_version=plan.iperf3_version,
        )
        self.crew = Crew(self.flows, site, self.agenda, self.children)

    def wait_until_ready(self) -> None:
        for daemon in self.daemons.values():
            daemon.receive(START_S)
        self.crew.wait_until_ready()

    def _start_daemon(self, role: Role, config: CoreConfig | EdgeConfig, files: list[int]) -> None:
        networks = [each.network for each in config.routers if each.network is not None]
        module = f"fairbed.{role}.daemon"
        daemon = Worker(
            daemon_title(role), module, networks[0], networks + files, self.plan.compiled
        )
        self.children.add(daemon)
        self.daemons[role] = daemon
        daemon.send(config)

    def begin(self, on_program_end: Callable[[], None] = lambda: None) -> None:
        # Only now, so that building this testbed cannot disturb one that is running.
        self.children.put_first()
        if self.plan.timing.computing_takes_time:
            self.vigil.begin()
        if grid_s := self.plan.timing.start_grid_s:
            now_s = clock.monotonic()
            self.agenda.poller.sleep(grid_s * math.ceil(now_s / grid_s) - now_s)
        self.agenda.epoch = clock.monotonic()
        for daemon in self.daemons.values():
            daemon.call(Begin(self.agenda.epoch))
        self.crew.begin(on_program_end)
        for routing in self.plan.routings[1:]:
            self.agenda.at(routing.at_s, partial(self._reroute, routing))

    def _reroute(self, routing: Routing) -> None:
        self.network.reroute(routing)
        if routing.at_s < self.plan.duration_s:
            self.reroute_lateness_s = max(self.reroute_lateness_s, self.agenda.now() - routing.at_s)

    def snapshot(self, role: Role, detailed: bool = False, is_mark: bool = False) -> Snapshot:
        return self.daemons[role].call(TakeSnapshot(self.agenda.epoch, detailed, is_mark))


def _name_nodes(network: Namespaces) -> None:
    """Give the testbed its own /etc/hosts, in its own mount namespace."""
    lines = ["127.0.0.1 localhost"]
    lines += [
        f"{node.address} {node.name}"
        for node in network.nodes.values()
        if len(node.name.split()) == 1 and "#" not in node.name
    ]
    with contextlib.suppress(OSError):  # without the file, programs still work by address
        linux.mount("tmpfs", "/tmp", "tmpfs")
        try:
            hosts = Path("/tmp/hosts")
            hosts.write_text("\n".join(lines) + "\n", encoding="utf-8")
            hosts.chmod(0o644)
            linux.mount(str(hosts), "/etc/hosts", None, linux.MS_BIND)
        finally:
            linux.unmount("/tmp")
