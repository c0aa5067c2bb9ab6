"""Runs a ready testbed for the plan's duration and records what happens."""

import contextlib
import logging
import math
import os
import subprocess
import time
from collections.abc import Callable
from functools import partial
from itertools import pairwise

import psutil

from fairbed.datapath.nfqueue.daemon import Halt, TakeCensus
from fairbed.datapath.stats import Census
from fairbed.testbed.bed import Bed
from fairbed.testbed.measurement import Mark, Measurement, ProcessorTime, Role
from fairbed.testbed.planning.plan import Plan
from fairbed.testbed.process.children import ANSWER_S, Worker
from fairbed.testbed.recording import taps
from fairbed.testbed.recording.host_limits import HostLimits, protocol_counts, sent_bytes
from fairbed.testbed.recording.sampler import Sampler

logger = logging.getLogger(__name__)
MOST_SAMPLES = 1200
_MOST_FLOW_SAMPLES = 300_000
_DRAIN_LOOK_S = 0.05


def sample_times(plan: Plan) -> list[float]:
    """At the timing's interval, or less often if that would cost too much; and at each boundary."""
    hosts = len({host for flow in plan.flows for host in flow.hosts})
    least_s = max(
        plan.duration_s / MOST_SAMPLES,
        plan.duration_s * len(plan.flows) / _MOST_FLOW_SAMPLES,
        plan.timing.sample_s * len(plan.flows) / 200,
        plan.timing.sample_s * hosts / 10,
    )
    step_s = math.ceil(round(least_s / plan.timing.sample_s, 9)) * plan.timing.sample_s
    bounds = sorted({0.0, *plan.boundaries()})
    times = [0.0]
    for start, end in pairwise(bounds):
        steps = max(round((end - start) / step_s), 1)
        times += [start + (end - start) * step / steps for step in range(1, steps)] + [end]
    return times


class Recorder:
    def __init__(self, bed: Bed) -> None:
        self.bed = bed
        self.sampler = Sampler(bed.network, bed.flows, live=False)
        self.host_limits = HostLimits(bed.network)
        self.measurement = Measurement(cores=len(os.sched_getaffinity(0)))
        if self.sampler.taps.trails:
            bed.agenda.at(0.0, self._keep_reading_taps)
        bed.wait_until_ready()

    def record(self, on_time: Callable[[float], None] = lambda time_s: None) -> Measurement:
        """`on_time` hears how far the run has come."""
        bed, plan, agenda = self.bed, self.bed.plan, self.bed.agenda
        # Ahead of the sources' own timers, so that a flow is sampled before it is stopped.
        for time_s in sample_times(plan):
            is_mark = time_s in (plan.warmup_s, plan.duration_s)
            agenda.at(time_s, self.mark if is_mark else self.sample)
            agenda.at(time_s, partial(on_time, time_s))
        bed.begin(on_program_end=self.sample)
        self.measurement.started_at = time.time()
        agenda.at(plan.duration_s, partial(self._drain, plan.duration_s + plan.drain_s(), False))
        agenda.run()
        return self.measurement

    def _keep_reading_taps(self) -> None:
        agenda = self.bed.agenda
        self.sampler.taps.read(agenda.now())
        agenda.at(agenda.now() + taps.READ_EVERY_S, self._keep_reading_taps)

    def sample(self) -> None:
        bed, measurement = self.bed, self.measurement
        if len(measurement.marks) < 2:
            measurement.times_s.append(bed.agenda.now())
            self.sampler.taps.read(bed.agenda.now())
            self.sampler.read()
            self.sampler.append_to(measurement.flows)
            measurement.core.append(bed.snapshot(Role.CORE))
            self.host_limits.look()
            if Role.EDGE in bed.daemons and len(measurement.times_s) % 10 == 0:
                bed.snapshot(Role.EDGE)  # finds out if it hangs

    def mark(self) -> None:
        bed = self.bed
        # The links first: reading many flows takes a while, and at the end their sources stop.
        daemons = {role: bed.snapshot(role, is_mark=True) for role in bed.daemons}
        self.sample()
        self.sampler.taps.counts = not self.measurement.marks
        sent = {each.name: sent_bytes(bed.network.nodes[each.name]) for each in bed.plan.routers}
        link_bytes = {link.name: sent[link.ends[0]][link.ends[1]] for link in bed.plan.links}
        memory = {
            role: psutil.Process(daemon.process.pid).memory_info().rss
            for role, daemon in bed.daemons.items()
        }
        mark = Mark(
            bed.agenda.now(), daemons, self._processor_time(), memory, link_bytes, self._ecn()
        )
        self.measurement.marks.append(mark)

    def _ecn(self) -> dict[str, int]:
        plan, nodes = self.bed.plan, self.bed.network.nodes
        if not plan.counts_marks:
            return {}
        counts = [protocol_counts(nodes[host]) for host in {flow.hosts[1] for flow in plan.flows}]
        keys = {"packets": "InReceives", "marked": "InCEPkts"}
        return {name: sum(each[key] for each in counts) for name, key in keys.items()}

    def _processor_time(self) -> ProcessorTime:
        usable = os.sched_getaffinity(0)
        cores = [
            each for index, each in enumerate(psutil.cpu_times(percpu=True)) if index in usable
        ]
        # Work with a lowered priority gives way, so it is not counted.
        machine_s = sum(c.user + c.system + c.irq + c.softirq + c.steal for c in cores)
        idlers_s, workers_s = 0.0, dict[str, float]()
        others_s = {"the supervisor": sum(os.times()[:4])}  # with the children that have ended
        for pid, child in self.bed.children.by_pid.items():
            with contextlib.suppress(psutil.NoSuchProcess):
                used_s = sum(psutil.Process(pid).cpu_times()[:2])
                if child in self.bed.vigil.idlers.values():
                    idlers_s += used_s
                else:
                    (workers_s if isinstance(child, Worker) else others_s)[child.title] = used_s
        return ProcessorTime(machine_s, sum(c.steal for c in cores), idlers_s, workers_s, others_s)

    def _drain(self, until_s: float, was_empty: bool) -> None:
        """Two looks in a row must find nothing held, since an echo may be between the daemons."""
        bed = self.bed
        if bed.agenda.now() >= until_s:
            self.finish()
            return
        stats = (bed.snapshot(role) for role in bed.daemons)
        empty = not any(port.held for each in stats for port in each.ports.values())
        if empty and was_empty:
            self.finish()
        else:
            bed.agenda.at(bed.agenda.now() + _DRAIN_LOOK_S, partial(self._drain, until_s, empty))

    def _census(self) -> list[Census]:
        return [each for daemon in self.bed.daemons.values() for each in daemon.call(TakeCensus())]

    def finish(self) -> None:
        bed, measurement = self.bed, self.measurement
        bed.children.reap()
        for daemon in bed.daemons.values():
            daemon.call(Halt())
        measurement.balances = self.sampler.balances(self._census)
        measurement.untapped_packets = self.sampler.taps.close(measurement.flows)
        measurement.logs, measurement.generators = bed.crew.logs()
        measurement.lost_socket_reports = any(host.overflowed for host in self.sampler.tcp)
        measurement.host_drops = self.host_limits.drops()
        measurement.reroute_lateness_s = bed.reroute_lateness_s
        for daemon in bed.daemons.values():  # lets it write out its captures
            daemon.on_exit = lambda: None
            daemon.channel.sock.close()
        for daemon in bed.daemons.values():
            with contextlib.suppress(subprocess.TimeoutExpired):
                daemon.process.wait(ANSWER_S)
            daemon.require_success()
            for line in daemon.output().splitlines():
                logger.info("%s printed: %s", daemon.title, line)
        bed.agenda.running = False
