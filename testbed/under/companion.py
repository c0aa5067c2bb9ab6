"""The supervisor of `fairbed under`, which records until the caller's command is over."""

import contextlib
import os
import signal
import socket
import time
from functools import partial
from pathlib import Path

from fairbed.datapath.system.channel import Channel, Progress
from fairbed.testbed.bed import Bed
from fairbed.testbed.live.address import NAMESPACES
from fairbed.testbed.measurement import Measurement
from fairbed.testbed.planning.outside import UPLOAD
from fairbed.testbed.recording.recorder import MOST_SAMPLES, Recorder

_LOOK_S = 0.02
_LINGER_S, _LINGER_BITS = 10.0, 5e6  # and as long as the uplink needs for a full socket


class Companion(Recorder):
    def __init__(self, bed: Bed) -> None:
        super().__init__(bed)
        assert bed.plan.outside is not None
        nodes, outside = bed.network.nodes, bed.plan.outside
        self.client, self.far = nodes[outside.client_host].network, nodes[outside.host].network
        self.step_s = 0.1

    def accompany(self, channel: Channel) -> Measurement:
        agenda = self.bed.agenda
        shared = [os.open(f"/proc/self/ns/{kind}", os.O_RDONLY) for kind in NAMESPACES[:-1]]
        channel.send(Progress.READY)
        socket.send_fds(channel.sock, [b"."], [*shared, self.client, self.far])
        channel.receive()  # the relay is there
        self.bed.begin()
        self.measurement.started_at = time.time()
        self.mark()
        channel.send(Progress.READY)
        agenda.at(self.step_s, self._keep_sampling)
        for time_s in self.bed.plan.boundaries()[1:-1]:
            agenda.at(time_s, self.sample)
        agenda.watch(channel.fileno(), partial(self._end, channel))
        agenda.run()
        return self.measurement

    def _keep_sampling(self) -> None:
        measurement = self.measurement
        if len(measurement.times_s) > MOST_SAMPLES:
            self.step_s *= 2
            own = (x for flow in measurement.flows.values() for x in vars(flow).values())
            for samples in (measurement.times_s, measurement.core, *own):
                if isinstance(samples, list):
                    del samples[1::2]
        self.sample()
        self.bed.agenda.at(self.bed.agenda.now() + self.step_s, self._keep_sampling)

    def _end(self, channel: Channel) -> None:
        channel.receive()
        plan, now = self.bed.plan, self.bed.agenda.now()
        self.bed.agenda.forget(channel.fileno())
        self.mark()
        self._end_what_the_command_left()
        upload = self.sampler.totals[UPLOAD].flow
        way = [plan.link[ends].at(now) for ends in plan.path(upload, now)]
        way_s = sum(
            x.delay_range_s()[1] + 8 * x.buffer.in_bytes(plan.mtu) / x.rate_bps for x in way
        )
        latest_s = now + _LINGER_S + _LINGER_BITS / min(x.rate_bps for x in way)
        self._linger(now + way_s + _LOOK_S, latest_s)

    def _end_what_the_command_left(self) -> None:
        """These processes are in the testbed's own PID namespace."""
        for process in Path("/proc").glob("[0-9]*"):
            with contextlib.suppress(OSError):
                if os.path.samestat((process / "ns/net").stat(), os.fstat(self.client)):
                    os.kill(int(process.name), signal.SIGKILL)

    def _linger(self, datagrams_s: float, latest_s: float) -> None:
        """As on a real machine, what the command has written still goes out after its end."""
        self.sampler.read()
        upload, now = self.sampler.totals[UPLOAD], self.bed.agenda.now()
        writing = upload.sender is not None and upload.sender.has_data
        if now < latest_s and (writing or (now < datagrams_s and upload.is_under_way())):
            self.bed.agenda.at(now + _LOOK_S, partial(self._linger, datagrams_s, latest_s))
        else:
            self.finish()
