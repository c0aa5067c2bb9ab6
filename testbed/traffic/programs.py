"""Flows that other programs send: iperf3, and users' own commands."""

import contextlib
import os
import pwd
import socket
from collections.abc import Callable
from functools import partial
from typing import Any

from fairbed.datapath import linux
from fairbed.datapath.errors import RunError
from fairbed.testbed import limits
from fairbed.testbed.agenda import Agenda
from fairbed.testbed.children import Child, Children
from fairbed.testbed.invoker import sudo_user, without_proxies
from fairbed.testbed.network import Network
from fairbed.testbed.plan import FlowPlan
from fairbed.testbed.traffic import iperf3


class Program:
    """A server that is up before each period, and a client that runs during it."""

    def __init__(
        self, flow: FlowPlan, network: Network, agenda: Agenda, children: Children
    ) -> None:
        self.flow = flow
        self.plan = network.plan
        self.agenda = agenda
        self.children = children
        self.sender, self.receiver = (network.nodes[host].network for host in flow.hosts)
        self.client: Child | None = None
        self.server = self.start_server()

    def start_server(self) -> Child | None:
        raise NotImplementedError

    def start_client(self, period: int) -> Child:
        raise NotImplementedError

    def await_server(self) -> None:
        if self.server is not None:
            self.server.wait_until_listening()

    def spawn(self, title: str, argv: list[str], network: int, **options: Any) -> Child:
        child = Child(f'{title} of flow "{self.flow.name}"', argv, network, **options)
        self.children.add(child)
        return child

    def begin(self) -> None:
        for index, (start, stop) in enumerate(self.flow.periods):
            self.agenda.at(start, partial(self._start, index))
            self.agenda.at(stop, partial(self._stop, index))

    def _start(self, period: int) -> None:
        if period:
            self.await_server()
        self.client = self.start_client(period)

    def _stop(self, period: int) -> None:
        self.children.reap()
        # The receiver then resets the connection, so that the sender's buffer does not drain.
        for child in (self.client, self.server):
            if child is not None:
                child.kill()
        if period + 1 < len(self.flow.periods) and self.server:
            self.server.process.wait()
            self.server = self.start_server()


class Iperf3(Program):
    def start_server(self) -> Child:
        argv = iperf3.server_command(self.flow, self.plan)
        return self.spawn("the iperf3 server", argv, self.receiver)

    def await_server(self) -> None:
        """An impatient server must not be handed a connection before its first bytes are there."""
        assert self.server is not None
        pid, fd = self.server.wait_until_listening()
        if self.flow.is_tcp and self.plan.iperf3_version >= iperf3.IMPATIENT_FROM:
            with contextlib.suppress(OSError), socket.socket(fileno=linux.copy_fd(pid, fd)) as sock:
                sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_DEFER_ACCEPT, int(limits.DURATION_S))

    def start_client(self, period: int) -> Child:
        argv = iperf3.client_command(self.flow, period, self.plan.mtu)
        return self.spawn("the iperf3 client", argv, self.sender)


class Command(Program):
    on_end: Callable[[], None]
    ended_s: float | None = None
    output = ""

    def _spawn(self, role: str) -> Child:
        flow = self.flow
        downloads = flow.options["client_at"] == "to"
        server, client = (flow.source, flow.sink) if downloads else (flow.sink, flow.source)
        argv = [
            word.replace("{server}", server).replace("{client}", client)
            for word in flow.options[role]
        ]
        network = self.sender if downloads == (role == "server") else self.receiver
        return self.spawn(f"the {role}", argv, network, **_as_invoker())

    def start_server(self) -> Child | None:
        if not self.flow.options["server"]:
            return None
        server = self._spawn("server")
        server.on_exit = partial(_require_success, server)
        return server

    def start_client(self, period: int) -> Child:
        client = self._spawn("client")
        client.on_exit = partial(self._ended, client)
        return client

    def _ended(self, client: Child) -> None:
        _require_success(client)
        self.ended_s, self.output = self.agenda.now(), client.output(2000)
        if self.ended_s <= self.plan.warmup_s:
            raise RunError(f"{client.title} ended within the warm-up; start it later")
        self.on_end()

    def report(self) -> dict[str, Any]:
        return {"ended_s": self.ended_s, "output": self.output}


def _require_success(child: Child) -> None:
    if child.process.returncode != 0:
        raise child.failure()


def _as_invoker() -> dict[str, Any]:
    """Under sudo, a user's command runs with that user's rights and not root's."""
    environment = without_proxies()
    invoker = sudo_user()
    if invoker is None:
        return {"env": environment}
    user, group = invoker
    try:
        entry = pwd.getpwuid(user)
    except KeyError:
        groups = []
    else:
        groups = os.getgrouplist(entry.pw_name, group)
        environment |= {"HOME": entry.pw_dir, "USER": entry.pw_name, "LOGNAME": entry.pw_name}
    return {"env": environment, "user": user, "group": group, "extra_groups": groups}
