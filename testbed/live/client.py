"""Finds a live testbed and makes calls on it."""

import contextlib
import os
import select
import socket
from collections.abc import Iterator

from fairbed.datapath.errors import InputError, RunError, SetupError
from fairbed.datapath.system import linux
from fairbed.testbed.live import address
from fairbed.testbed.live.messages import Describe, Down, Reply, Request, Status

_ANSWER_S = 20.0
_DOWN_MS = 10_000


class NotUpError(RunError):
    pass


def find_owner(name: str) -> int:
    """One's own testbed of that name comes first; root may also mean another user's."""
    me = os.geteuid()
    address.address(me, name)
    everything = address.listed()
    owners = [owner for owner, each in everything if each == name]
    if me in owners:
        return me
    if not owners:
        mine = [each for owner, each in everything if me in (owner, 0)]
        advice = f"these are: {', '.join(mine)}" if mine else "start one with `fairbed up`"
        raise NotUpError(f'no testbed named "{name}" is up; {advice}')
    if me == 0 and len(owners) > 1:
        raise InputError(f'users {owners} each have a testbed named "{name}"; act as one of them')
    return owners[0]


@contextlib.contextmanager
def _acting_as(owner: int) -> Iterator[None]:
    """An unprivileged testbed knows no user but its owner, so root calls under that identity."""
    if os.geteuid() != 0 or owner == 0:
        yield
        return
    os.seteuid(owner)
    try:
        yield
    finally:
        os.seteuid(0)


class LiveClient:
    def __init__(self, name: str) -> None:
        self.name = name
        self.owner = find_owner(name)
        self.supervisor_pid = 0

    def call(self, request: Request) -> tuple[Reply, list[int]]:
        with socket.socket(socket.AF_UNIX) as sock:
            sock.settimeout(_ANSWER_S)
            try:
                with _acting_as(self.owner):
                    sock.connect(address.address(self.owner, self.name))
                self.supervisor_pid, user = address.peer(sock)
                if user != self.owner:
                    raise SetupError(f'user {user} is posing as the testbed "{self.name}"')
                with contextlib.suppress(ConnectionError):  # a refusal does not wait to be asked
                    address.send(sock, request)
                answer, fds = address.receive(sock)
                assert isinstance(answer, Reply)
            except TimeoutError as error:
                raise RunError(f'the testbed "{self.name}" does not answer') from error
            except (OSError, ValueError, KeyError) as error:
                raise NotUpError(f'the testbed "{self.name}" has gone down') from error
        if answer.refused:
            who = "root; use sudo" if self.owner == 0 else f"user {self.owner}"
            raise SetupError(f'permission denied: the testbed "{self.name}" belongs to {who}')
        if answer.error:
            raise InputError(answer.error)
        return answer, fds

    def status(self) -> Status:
        """With process IDs as this side of the testbed's PID namespace knows them."""
        import psutil

        status = self.call(Describe())[0].status
        assert status is not None
        status["pid"] = self.supervisor_pid
        outer: dict[int | None, int] = {}
        with contextlib.suppress(psutil.Error, OSError):
            for child in psutil.Process(self.supervisor_pid).children():
                with open(f"/proc/{child.pid}/status") as lines:
                    inner = next(line for line in lines if line.startswith("NSpid")).split()[-1]
                outer[int(inner)] = child.pid
        for daemon in status["daemons"]:
            daemon["pid"] = outer.get(daemon["pid"])
        return status

    def down(self) -> None:
        """Returns when every process of the testbed has ended."""
        self.call(Down())
        with contextlib.suppress(ProcessLookupError):
            supervisor = linux.pidfd_open(self.supervisor_pid)
            poll = select.poll()
            poll.register(supervisor, select.POLLIN)
            poll.poll(_DOWN_MS)
            os.close(supervisor)
