"""What the supervisor does once it is isolated: build the testbed, then record it or serve it."""

import errno
import socket
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from pyroute2 import NetlinkError

from fairbed.datapath.errors import PrerequisiteError, SetupError
from fairbed.datapath.system.channel import Channel, Progress
from fairbed.testbed.bed import Bed
from fairbed.testbed.job import Accompany, Measure, Reached, StayUp, TryRewriting
from fairbed.testbed.measurement import Measurement
from fairbed.testbed.network.rewriting import may_rewrite
from fairbed.testbed.recording.recorder import Recorder


def supervise(
    channel: Channel, door: socket.socket, owner: int, detach: Callable[[], object]
) -> None:
    match job := channel.receive():
        case TryRewriting():
            with _explained():
                channel.send(may_rewrite(job.driver))
        case Measure():
            channel.send(record(job, channel.send))
        case Accompany():
            from fairbed.testbed.under.companion import Companion

            with _explained():
                companion = Companion(Bed(job.plan))
            channel.send(companion.accompany(channel))
        case StayUp():
            from fairbed.testbed.live.server import LiveServer

            with _explained():
                server = LiveServer(job, door, owner)
            if job.detach:
                detach()
            channel.send(Progress.READY)
            server.serve()
            channel.send(Progress.DOWN)


def record(job: Measure, send: Callable[[object], None]) -> Measurement:
    with _explained():
        recorder = Recorder(Bed(job.plan, captures_folder=job.captures_folder))
    send(Progress.READY)
    return recorder.record(lambda time_s: send(Reached(time_s)))


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except (OSError, NetlinkError) as error:
        if errno.EMFILE in error.args:
            too_many = "too many hosts for this limit on open files; see ulimit -Hn"
            raise SetupError(too_many) from error
        raise PrerequisiteError(f"cannot build the network: {error}") from error
