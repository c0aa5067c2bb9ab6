"""What the supervisor does once it is isolated: build the testbed, then record it or serve it."""

import errno
import socket
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from pyroute2 import NetlinkError

from fairbed.datapath.channel import Channel
from fairbed.datapath.errors import SetupError
from fairbed.testbed.bed import Bed
from fairbed.testbed.launcher import Job
from fairbed.testbed.probe import may_rewrite
from fairbed.testbed.recorder import Recorder


def supervise(
    channel: Channel, door: socket.socket, owner: int, detach: Callable[[], object]
) -> None:
    job: Job = channel.receive()
    if job.only_try_rewriting:
        with _explained():
            channel.send(may_rewrite(job.plan.driver))
        return
    if job.live_name is None:
        bed = _build(job)
        channel.send("started")
        channel.send(Recorder(bed).record())
        return
    from fairbed.testbed.live_server import LiveServer, claim_name

    claim_name(door, job.live_name, owner)
    server = LiveServer(_build(job), job, door, owner)
    if job.detach:
        detach()
    channel.send("started")
    server.serve()
    channel.send("down")


def _build(job: Job) -> Bed:
    with _explained():
        return Bed(job)


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except (OSError, NetlinkError) as error:
        if errno.EMFILE in error.args:
            raise SetupError(
                "too many hosts for this limit on open files; see ulimit -Hn"
            ) from error
        raise SetupError(
            f"cannot build the network: {error}; `fairbed doctor` may say why"
        ) from error
