"""All of a run's traffic, as the supervisor sees it."""

import os
import resource
from collections.abc import Callable
from functools import partial
from typing import Any

from fairbed.testbed.agenda import Agenda
from fairbed.testbed.children import START_S, Children, Worker
from fairbed.testbed.network import Network
from fairbed.testbed.plan import FlowPlan, Session
from fairbed.testbed.traffic.division import divide
from fairbed.testbed.traffic.programs import Command, Iperf3, Program
from fairbed.testbed.traffic.source import GeneratorConfig

_FILES_PER_FLOW = 4


class Sources:
    def __init__(
        self,
        network: Network,
        flows: tuple[FlowPlan, ...],
        agenda: Agenda,
        children: Children,
        tick_s: float,
    ) -> None:
        self.flows = flows
        self.agenda = agenda
        self.on_command_end: Callable[[], None] = lambda: None
        self.generators: list[Worker] = []
        built_in = [flow for flow in flows if flow.tool == "builtin"]
        most = max(resource.getrlimit(resource.RLIMIT_NOFILE)[0] // _FILES_PER_FLOW - 32, 1)
        for sessions in divide(built_in, len(os.sched_getaffinity(0)), most):
            self._start_generator(network, sessions, children, tick_s)
        kinds = {"iperf3": Iperf3, "command": Command}
        self.programs: list[Program] = [
            kinds[flow.tool](flow, network, agenda, children)
            # TCP first, so that its handshakes do not meet a flood that starts with it.
            for flow in sorted(flows, key=lambda flow: not flow.is_tcp)
            if flow.tool in kinds
        ]

    def _start_generator(
        self, network: Network, sessions: list[Session], children: Children, tick_s: float
    ) -> None:
        plan = network.plan
        names = {host for session in sessions for flow in session for host in flow.hosts}
        if any(len(session) > 1 for session in sessions):
            names |= {router.name for router in plan.routers}
        networks = {name: network.nodes[name].network for name in names}
        number = f" {len(self.generators) + 1}" if self.generators else ""
        module, fds = "fairbed.testbed.traffic.generator", list(networks.values())
        generator = Worker(f"the traffic generator{number}", module, fds[0], fds)
        children.add(generator)
        self.generators.append(generator)
        routers = {router.name: router.address for router in plan.routers}
        generator.send(
            GeneratorConfig(
                sessions, networks, routers, plan.routings[0], plan.mtu, plan.seed, plan.warmup_s,
                plan.duration_s, tick_s,
            )
        )  # fmt: skip

    def wait_until_ready(self) -> None:
        for generator in self.generators:
            generator.receive(START_S)
        for program in self.programs:
            program.await_server()

    def begin(self) -> None:
        # A reset socket hides its counts, so the generators stop TCP on our word, after the sample.
        stops = {stop_s for flow in self.flows if flow.kind == "tcp" for _, stop_s in flow.periods}
        for generator in self.generators:
            generator.send(self.agenda.epoch)
            for stop_s in stops:
                self.agenda.at(stop_s, partial(generator.send, ("stop", stop_s)))
        for program in self.programs:
            if isinstance(program, Command):
                program.on_end = self.on_command_end
            program.begin()

    def reports(self) -> tuple[dict[str, dict[str, Any]], list[dict[str, float]]]:
        """What each flow's source has to add, and how punctual each generator was."""
        reports = {p.flow.name: p.report() for p in self.programs if isinstance(p, Command)}
        lateness = []
        for generator in self.generators:
            own, late = generator.call("report")
            reports |= own
            lateness.append(late)
        return reports, lateness
