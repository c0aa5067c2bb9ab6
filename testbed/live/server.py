"""The supervisor of a live testbed: answers `status`, `set`, `exec` and `down`."""

import contextlib
import os
import socket

from fairbed.datapath.errors import InputError
from fairbed.datapath.link.impairments import Need, needs
from fairbed.datapath.nfqueue.daemon import ChangeLinks
from fairbed.datapath.params import suggest
from fairbed.datapath.units import Amount
from fairbed.testbed.bed import Bed
from fairbed.testbed.job import StayUp
from fairbed.testbed.live import address
from fairbed.testbed.live.messages import Change, Describe, Down, Enter, Reply, Status
from fairbed.testbed.measurement import Role
from fairbed.testbed.network.rewriting import may_rewrite
from fairbed.testbed.reading.routes import Schedules, routings
from fairbed.testbed.recording.sampler import Sampler
from fairbed.testbed.rights import CANNOT_CORRUPT

_CALLER_S = 2.0
_HEALTH_S = 1.0


class LiveServer:
    def __init__(self, job: StayUp, door: socket.socket, owner: int) -> None:
        try:
            door.bind(address.address(owner, job.name))
        except OSError as error:
            raise InputError(
                f'a testbed named "{job.name}" is already up; '
                "take it down, or choose another --name"
            ) from error
        door.listen(64)
        self.name, self.door, self.owner = job.name, door, owner
        self.last_change = Change({}, job.scenario, job.derived)
        self.bed = bed = Bed(job.plan, live=True, traffic=job.traffic)
        self.sampler = Sampler(bed.network, bed.flows, live=True)
        self.namespaces = [
            os.open(f"/proc/self/ns/{kind}", os.O_RDONLY) for kind in address.NAMESPACES[:-1]
        ]
        bed.wait_until_ready()

    def serve(self) -> None:
        agenda = self.bed.agenda
        agenda.watch(self.door.fileno(), self._answer)
        self.bed.begin()
        self._check_health()
        agenda.run()

    def _check_health(self) -> None:
        """A daemon that hangs takes the testbed down, as one that dies does."""
        for role in self.bed.daemons:
            self.bed.snapshot(role)
        self.bed.agenda.at(self.bed.agenda.now() + _HEALTH_S, self._check_health)

    def _answer(self) -> None:
        caller, _ = self.door.accept()
        nodes = self.bed.network.nodes
        with caller, contextlib.suppress(OSError, ValueError, KeyError, TypeError):
            caller.settimeout(_CALLER_S)
            if address.peer(caller)[1] != 0:  # the owner, who is root in here
                address.send(caller, Reply(refused=True))
                return
            request, fds = address.receive(caller)
            for fd in fds:
                os.close(fd)
            reply, fds = Reply(), []
            match request:
                case Describe():
                    reply = Reply(self._status())
                case Change() if self._is_barred(request):
                    reply = Reply(error=CANNOT_CORRUPT)
                case Change():
                    self._change(request)
                case Enter(node) if node in nodes:
                    fds = [*self.namespaces, nodes[node].network]
                case Enter(node):
                    reply = Reply(error=f'no node is "{node}"; {suggest(node, nodes)}')
                case Down():
                    self.bed.agenda.running = False
            address.send(caller, reply, fds)

    def _status(self) -> Status:
        bed, plan = self.bed, self.bed.plan
        ports = {
            role: {name: port.public() for name, port in bed.snapshot(role, True).ports.items()}
            for role in bed.daemons
        }
        arrivals = self.sampler.arrivals()
        groups = self.sampler.by_group(arrivals)
        return Status(
            name=self.name,
            owner=self.owner,
            pid=os.getpid(),
            scheme=plan.scheme,
            uptime_s=bed.agenda.now(),
            nodes=[
                {"name": node.name, "role": node.role, "address": node.address}
                for node in bed.network.nodes.values()
            ],
            links=[
                {"from": link.ends[0], "to": link.ends[1], "scheme": link.scheme}
                | ports[Role.CORE].pop(link.name)
                for link in plan.links
            ],
            daemons=[
                {"role": role, "pid": daemon.process.pid, "queues": ports[role]}
                for role, daemon in bed.daemons.items()
            ],
            flows=[{"name": k, "received_bytes": n} for k, n in arrivals.items()],
            groups=[{"name": k, "received_bytes": n} for k, n in groups.items()],
            scenario=self.last_change.scenario,
            derived=self.last_change.derived,
        )

    def _is_barred(self, change: Change) -> bool:
        rewrites = any(Need.REWRITING in needs(each).values() for each in change.links.values())
        return rewrites and not may_rewrite(self.bed.plan.driver)

    def _change(self, change: Change) -> None:
        """Each changed link keeps the rest of its present state, and the rest of its schedule."""
        bed = self.bed
        values = {
            name: {key: Amount(**new) if key == "buffer" else new for key, new in each.items()}
            for name, each in change.links.items()
        }
        now = bed.daemons[Role.CORE].call(ChangeLinks(values))
        if any("up" in each for each in values.values()):
            links: Schedules = {link.ends: (now[link.name],) for link in bed.plan.links}
            bed.network.reroute(routings(links)[0])
        self.last_change = change
