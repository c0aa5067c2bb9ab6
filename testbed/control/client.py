"""Finds a live testbed and makes calls on it."""

import contextlib
import os
import pickle
import select
import socket
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any, cast

from fairbed.datapath.errors import FairbedError, InputError, NotUpError, RunError, SetupError
from fairbed.datapath.system import linux
from fairbed.datapath.system.channel import Answer, Call, Channel
from fairbed.testbed.control import address
from fairbed.testbed.control.requests import Describe, Down

if TYPE_CHECKING:
    from fairbed.testbed.control.status import Status

_ANSWER_S = 20.0
_DOWN_MS = 10_000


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
    """Each request has a connection of its own, so threads may share a client."""

    def __init__(self, name: str, owner: int | None = None) -> None:
        self.name = name
        self.owner = find_owner(name) if owner is None else owner
        self.supervisor = address.Peer(0, self.owner, 0)

    @property
    def is_foreign(self) -> bool:
        return self.owner not in (0, os.geteuid())

    def call(self, request: Call[Any, Answer]) -> Answer:
        with socket.socket(socket.AF_UNIX) as sock:
            return cast(Answer, self._ask(sock, request))

    @contextlib.contextmanager
    def holding(
        self, request: Call[Any, AbstractContextManager[None]]
    ) -> Iterator[Callable[[float | None], object]]:
        """The request lasts until the block is left, or until this process dies.

        It gives a way to wait some seconds, which ends early if the testbed does.
        """
        with socket.socket(socket.AF_UNIX) as sock:
            self._ask(sock, request)
            try:
                yield lambda seconds: select.select([sock], [], [], seconds)
            finally:
                with contextlib.suppress(OSError):
                    sock.shutdown(socket.SHUT_WR)
                    sock.recv(1)  # the testbed hangs up too, once it has undone it

    def _ask(self, sock: socket.socket, request: object) -> object:
        channel = Channel(sock, self.is_foreign)
        sock.settimeout(_ANSWER_S)
        try:
            with _acting_as(self.owner):
                sock.connect(address.address(self.owner, self.name))
            self.supervisor = address.peer(sock)
            if self.supervisor.user != self.owner:
                raise SetupError(
                    f'user {self.supervisor.user} is posing as the testbed "{self.name}"'
                )
            with contextlib.suppress(ConnectionError):  # a refusal does not wait to be asked
                channel.send(request)
            answer = channel.receive(_ANSWER_S)
        except TimeoutError as error:
            raise RunError(f'the testbed "{self.name}" does not answer') from error
        except (OSError, EOFError, pickle.UnpicklingError) as error:
            raise NotUpError(f'the testbed "{self.name}" has gone down') from error
        if isinstance(answer, FairbedError):
            raise answer
        return answer

    def status(self) -> "Status":
        """With process IDs as this side of the testbed's PID namespace knows them."""
        import psutil

        status = self.call(Describe())
        status["pid"] = self.supervisor.pid
        outer: dict[int | None, int] = {}
        with contextlib.suppress(psutil.Error, OSError):
            for child in psutil.Process(self.supervisor.pid).children():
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
            supervisor = linux.pidfd_open(self.supervisor.pid)
            poll = select.poll()
            poll.register(supervisor, select.POLLIN)
            poll.poll(_DOWN_MS)
            os.close(supervisor)
