"""Starts a supervisor, and holds the lifeline whose closing ends its whole testbed."""

import contextlib
import select
import socket
import subprocess
import sys
from collections.abc import Iterator, Sequence
from typing import Any, Self

from fairbed.datapath.errors import FairbedError, RunError, SetupError, SilenceError
from fairbed.datapath.system import linux, logs
from fairbed.datapath.system.channel import Channel


def require_linux() -> None:
    if sys.platform != "linux":
        raise SetupError("testbeds need Linux; on macOS or Windows use a Linux virtual machine")


def module_command(module: str, *arguments: str, compiled: bool = False) -> list[str]:
    """Runs a module's `main`. Nothing in the working folder can stand in for a module."""
    code = f"from {module} import main; main()"
    if compiled:
        code = f"from fairbed.datapath.system.native import activate; activate(); {code}"
    return [sys.executable, "-P", "-c", code, *arguments]


class Supervisor:
    """A handle on the supervisor process. The caller itself never changes namespace."""

    def __init__(self, inherited: Sequence[int] = ()) -> None:
        require_linux()
        ours, theirs = socket.socketpair()
        self.log = open(linux.memfd_create("log"), "w+b")  # noqa: SIM115
        with theirs:
            fds = theirs.fileno(), logs.line()
            self.process = subprocess.Popen(
                module_command("fairbed.testbed.isolation", *map(str, fds)),
                stdin=subprocess.DEVNULL,
                stdout=self.log,
                stderr=self.log,
                pass_fds=[fd for fd in (*fds, *inherited) if fd >= 0],
                start_new_session=True,
            )
        self.channel = Channel(ours)
        self.detached = False
        self._ended = False
        self._failure: FairbedError | None = None

    @staticmethod
    @contextlib.contextmanager
    def spare() -> Iterator[None]:
        """Start one now for the first `obtain`, so that it loads while the caller does."""
        _spares.append(Supervisor())
        try:
            yield
        finally:
            while _spares:
                _spares.pop().close()

    @staticmethod
    def obtain(inherited: Sequence[int] = ()) -> "Supervisor":
        with contextlib.suppress(IndexError):
            if not inherited:
                return _spares.pop()
        return Supervisor(inherited)

    def send(self, job: object) -> None:
        with contextlib.suppress(ConnectionError):  # it has failed already, and `receive` says why
            self.channel.send(job)

    def start(self, job: object, timeout_s: float) -> Any:
        self.send(job)
        return self.receive(timeout_s)

    def receive(self, timeout_s: float) -> Any:
        try:
            answer = self.channel.receive(timeout_s)
        except TimeoutError as error:
            raise SilenceError(f"the testbed's supervisor hung for {timeout_s:.0f} s") from error
        except EOFError as error:
            self.log.seek(0)
            output = self.log.read().decode(errors="replace").strip()
            raise RunError(f"the testbed's supervisor died\n{output}".strip()) from error
        if isinstance(answer, FairbedError):
            raise answer
        return answer

    def failure(self, wait_s: float = 0.0) -> FairbedError | None:
        """Why a live testbed has ended by itself, if it has."""
        poll = select.poll()
        poll.register(self.channel, select.POLLIN)
        if not self._ended and poll.poll(1000 * wait_s):
            self._ended = True
            try:
                self.receive(1.0)
            except FairbedError as error:
                self._failure = error
        return self._failure

    def cut(self) -> None:
        """End the testbed. Safe from any thread."""
        with contextlib.suppress(OSError):
            self.channel.sock.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        """Returns when nothing of the testbed is left, unless it has detached."""
        self.cut()
        if not self.detached:
            try:
                self.process.wait(10)
            except subprocess.TimeoutExpired:
                self.process.kill()
                self.process.wait()
        self.channel.sock.close()
        self.log.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


_spares: list[Supervisor] = []
