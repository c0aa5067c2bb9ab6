"""A testbed as its supervisor holds it: the network, the daemons and the traffic, all ready."""

import contextlib
import time
from functools import partial
from pathlib import Path
from typing import Any

from fairbed.datapath import linux
from fairbed.testbed.agenda import Agenda
from fairbed.testbed.awake import Vigil
from fairbed.testbed.children import START_S, Children, Worker
from fairbed.testbed.launcher import Job
from fairbed.testbed.network import Network
from fairbed.testbed.plan import Routing
from fairbed.testbed.probe import may_rewrite
from fairbed.testbed.rewriting import refusal
from fairbed.testbed.sampler import Sampler
from fairbed.testbed.traffic.sources import Sources
from fairbed.testbed.wiring import Wiring


class Bed:
    def __init__(self, job: Job) -> None:
        self.plan = plan = job.plan
        self.agenda = Agenda()
        self.reroute_lateness_s = 0.0
        self.children = Children()
        self.agenda.watch(self.children.wakeup, self.children.reap)
        self.vigil = Vigil(self.agenda, self.children)
        if plan.rewrites() and not may_rewrite(plan.driver):
            raise refusal([plan])
        self.network = Network(plan)
        _name_nodes(self.network)
        flows = plan.flows if job.traffic else ()
        self.daemons: dict[str, Worker] = {}
        wiring = Wiring(self.network, job.live_name is not None, job.captures_folder)
        core = wiring.core()
        captures = [
            fd for each in core.routers for link in each.links for fd in link.captures or ()
        ]
        self._start_daemon("core", core, captures)
        if edge := wiring.edge():
            self._start_daemon("edge", edge, [])
        self.sources = Sources(self.network, flows, self.agenda, self.children, wiring.tick_s)
        self.sampler = Sampler(self.network, flows, job.live_name is not None)
        for daemon in self.daemons.values():
            daemon.receive(START_S)
        self.sources.wait_until_ready()

    def _start_daemon(self, role: str, config: Any, files: list[int]) -> None:
        networks = [router.network for router in config.routers]
        module = f"fairbed.{role}.daemon"
        daemon = Worker(
            f"the {role} daemon", module, networks[0], networks + files, self.plan.compiled
        )
        self.children.add(daemon)
        self.daemons[role] = daemon
        daemon.send(config)

    def begin(self) -> None:
        # Only now, so that building this testbed cannot disturb one that is running.
        self.children.put_first()
        self.vigil.begin()
        self.agenda.epoch = time.monotonic()
        for daemon in self.daemons.values():
            daemon.call("begin", self.agenda.epoch)
        self.sources.begin()
        for routing in self.plan.routings[1:]:
            self.agenda.at(routing.at_s, partial(self._reroute, routing))

    def _reroute(self, routing: Routing) -> None:
        self.network.reroute(routing)
        if routing.at_s < self.plan.duration_s:
            self.reroute_lateness_s = max(self.reroute_lateness_s, self.agenda.now() - routing.at_s)

    def daemon_stats(self, role: str, detailed: bool) -> dict[str, Any]:
        stats: dict[str, Any] = self.daemons[role].call("stats", detailed)
        stats["time"] -= self.agenda.epoch
        return stats


def _name_nodes(network: Network) -> None:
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
