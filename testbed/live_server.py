"""The supervisor of a live testbed: answers `status`, `set`, `exec` and `down`."""

import contextlib
import os
import socket
from collections.abc import Callable
from typing import Any

from fairbed.datapath.errors import InputError
from fairbed.datapath.metrics import public_counters
from fairbed.datapath.params import suggest
from fairbed.datapath.units import Amount
from fairbed.testbed import live_address, routing
from fairbed.testbed.bed import Bed
from fairbed.testbed.launcher import Job

_CALLER_S = 2.0
_HEALTH_S = 1.0
Answer = tuple[dict[str, Any], list[int]]


def claim_name(door: socket.socket, name: str, owner: int) -> None:
    try:
        door.bind(live_address.address(owner, name))
    except OSError as error:
        raise InputError(
            f'a testbed named "{name}" is already up; take it down, or choose another --name'
        ) from error
    door.listen(64)


class LiveServer:
    def __init__(self, bed: Bed, job: Job, door: socket.socket, owner: int) -> None:
        self.bed = bed
        self.job = job
        self.door = door
        self.owner = owner
        self.scenario = job.scenario
        self.derived = job.derived
        self.namespaces = [
            os.open(f"/proc/self/ns/{kind}", os.O_RDONLY) for kind in live_address.NAMESPACES[:-1]
        ]
        self.calls: dict[str, Callable[[dict[str, Any]], Answer]] = {
            "status": self._status,
            "set": self._set,
            "enter": self._enter,
            "down": self._down,
        }

    def serve(self) -> None:
        agenda = self.bed.agenda
        agenda.watch(self.door.fileno(), self._answer)
        self.bed.begin()
        self._check_health()
        agenda.run()

    def _check_health(self) -> None:
        """A daemon that hangs takes the testbed down, as one that dies does."""
        for role in self.bed.daemons:
            self.bed.daemon_stats(role, detailed=False)
        self.bed.agenda.at(self.bed.agenda.now() + _HEALTH_S, self._check_health)

    def _answer(self) -> None:
        caller, _ = self.door.accept()
        with caller, contextlib.suppress(OSError, ValueError, KeyError, TypeError):
            caller.settimeout(_CALLER_S)
            if live_address.peer(caller)[1] != 0:  # the owner, who is root in here
                live_address.send(caller, {"refused": True})
                return
            request, fds = live_address.receive(caller)
            for fd in fds:
                os.close(fd)
            live_address.send(caller, *self.calls[request["call"]](request))

    def _status(self, request: dict[str, Any]) -> Answer:
        bed, plan = self.bed, self.bed.plan
        ports = {role: bed.daemon_stats(role, detailed=True)["ports"] for role in bed.daemons}
        return {
            "name": self.job.live_name,
            "owner": self.owner,
            "scheme": plan.scheme,
            "uptime_s": bed.agenda.now(),
            "nodes": [
                {"name": node.name, "role": node.role, "address": node.address}
                for node in bed.network.nodes.values()
            ],
            "links": [
                {"from": link.ends[0], "to": link.ends[1], "scheme": link.scheme}
                | public_counters(ports["core"].pop(link.name))
                for link in plan.links
            ],
            "daemons": [
                {
                    "role": role,
                    "pid": daemon.process.pid,
                    "queues": {name: public_counters(port) for name, port in ports[role].items()},
                }
                for role, daemon in bed.daemons.items()
            ],
            "flows": bed.sampler.arrivals(),
            "scenario": self.scenario,
            "derived": self.derived,
        }, []

    def _set(self, request: dict[str, Any]) -> Answer:
        """Each changed link keeps the rest of its present state, and the rest of its schedule."""
        bed = self.bed
        changes = request["links"]
        now = bed.daemons["core"].call("change", {name: _revived(c) for name, c in changes.items()})
        if any("up" in change for change in changes.values()):
            links: routing.Schedules = {link.ends: (now[link.name],) for link in bed.plan.links}
            bed.network.reroute(routing.routings(links)[0])
        self.scenario, self.derived = request["scenario"], request["derived"]
        return {}, []

    def _enter(self, request: dict[str, Any]) -> Answer:
        nodes = self.bed.network.nodes
        if request["node"] not in nodes:
            return {
                "error": f'no node is "{request["node"]}"; {suggest(request["node"], nodes)}'
            }, []
        return {}, [*self.namespaces, nodes[request["node"]].network]

    def _down(self, request: dict[str, Any]) -> Answer:
        self.bed.agenda.running = False
        return {}, []


def _revived(change: dict[str, Any]) -> dict[str, Any]:
    return change | ({"buffer": Amount(**change["buffer"])} if "buffer" in change else {})
