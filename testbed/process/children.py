"""The processes that a supervisor starts, and the errors that name why one ended."""

import contextlib
import logging
import os
import select
import shlex
import signal
import socket
import subprocess
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, cast

import psutil

from fairbed.datapath.errors import FairbedError, RunError
from fairbed.datapath.system import linux, logs
from fairbed.datapath.system.channel import Answer, Call, Channel
from fairbed.testbed.process.launcher import module_command

logger = logging.getLogger(__name__)
ANSWER_S = 5.0
START_S = 30.0
_LISTEN_S = 10.0
_PEER_S = 0.1
_PRIORITY = -10  # ahead of other work on the machine, behind the daemons


class Child:
    """Its output goes to `log`, or to memory. Without `on_exit`, its end fails the run."""

    def __init__(
        self,
        title: str,
        argv: Sequence[str],
        network: int | None,
        log: int | None = None,
        own_session: bool = True,
        **options: Any,
    ) -> None:
        """With no `network`, it stays in the caller's."""
        self.title = title
        self.network = network
        self.log = linux.memfd_create("log") if log is None else log
        self.last_output: str | None = None
        self.on_exit: Callable[[], None] | None = None
        with contextlib.nullcontext() if network is None else linux.inside(network):
            try:
                self.process = subprocess.Popen(
                    argv,
                    stdin=subprocess.DEVNULL,
                    stdout=self.log,
                    stderr=self.log,
                    start_new_session=own_session,
                    **options,
                )
            except OSError as error:
                raise RunError(f"cannot start {title}: {error}") from error
        logger.info("started %s: %s", title, shlex.join(argv))

    def require_success(self) -> None:
        if self.process.returncode != 0:
            raise self.failure()

    def output(self, most_bytes: int = 4000) -> str:
        if self.last_output is not None:
            return self.last_output[-most_bytes:]
        size = os.fstat(self.log).st_size
        tail = os.pread(self.log, most_bytes, max(size - most_bytes, 0))
        return tail.decode(errors="replace").strip()

    def close_log(self) -> None:
        self.last_output = self.output()
        os.close(self.log)

    def failure(self) -> RunError:
        with contextlib.suppress(subprocess.TimeoutExpired):
            self.process.wait(1.0)
        code = self.process.returncode
        if code is None:
            ending = "stopped answering"
        elif code < 0:
            ending = f"was killed by {signal.Signals(-code).name}"
        else:
            ending = f"ended with status {code}" if code else "ended early"
        output = self.output()
        return RunError(f"{self.title} {ending}" + (f":\n{output}" if output else ""))

    def kill(self) -> None:
        self.on_exit = lambda: None
        if self.process.returncode is None:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(self.process.pid, signal.SIGKILL)

    def wait_until_listening(self) -> tuple[int, int]:
        """The process that listens, and its descriptor. A probe would count as a client."""
        deadline = time.monotonic() + _LISTEN_S
        assert self.network is not None
        with linux.inside(self.network):
            while (listener := self._listener()) is None:
                if self.process.poll() is not None:
                    raise self.failure()
                if time.monotonic() > deadline:
                    raise RunError(f"{self.title} opened no port within {_LISTEN_S:g} s")
                time.sleep(0.005)
        return listener

    def _listener(self) -> tuple[int, int] | None:
        with contextlib.suppress(psutil.NoSuchProcess):
            parent = psutil.Process(self.process.pid)
            for process in (parent, None):
                for each in [process] if process else parent.children(recursive=True):
                    for connection in each.net_connections("inet"):
                        if connection.status in (psutil.CONN_LISTEN, psutil.CONN_NONE):
                            return each.pid, connection.fd
        return None


class Worker(Child):
    """One of fairbed's own processes: a daemon or a traffic generator."""

    def __init__(
        self,
        title: str,
        module: str,
        network: int | None = None,
        inherited: Sequence[int] = (),
        compiled: bool = False,
    ) -> None:
        ours, theirs = socket.socketpair()
        with theirs:
            fds = theirs.fileno(), logs.line()
            argv = module_command(module, *map(str, fds), compiled=compiled)
            kept = [fd for fd in (*fds, *inherited) if fd >= 0]
            super().__init__(title, argv, network, pass_fds=kept)
        self.channel = Channel(ours)

    def send(self, message: object) -> None:
        try:
            self.channel.sock.settimeout(START_S)
            self.channel.send(message)
        except OSError as error:
            raise self.failure() from error

    def receive(self, timeout_s: float = ANSWER_S) -> Any:
        try:
            answer = self.channel.receive(timeout_s)
        except TimeoutError as error:
            self.process.send_signal(signal.SIGUSR1)  # it prints where it is stuck
            raise self.failure() from error
        except EOFError as error:
            raise self.failure() from error
        if isinstance(answer, FairbedError):
            raise answer
        return answer

    def call(self, call: Call[Any, Answer]) -> Answer:
        self.send(call)
        return cast(Answer, self.receive())


class Children:
    """As the first process of its PID namespace, the supervisor also reaps every orphan."""

    def __init__(self) -> None:
        self.by_pid: dict[int, Child] = {}
        self.first = False
        self.wakeup, writer = os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC)
        signal.set_wakeup_fd(writer, warn_on_full_buffer=False)
        signal.signal(signal.SIGCHLD, lambda number, frame: None)

    def start(self, title: str, argv: Sequence[str], network: int, **options: Any) -> Child:
        self.add(child := Child(title, argv, network, **options))
        return child

    def add(self, child: Child, gives_way: bool = False) -> None:
        self.by_pid[child.process.pid] = child
        if self.first and not gives_way:
            _put_first(child.process.pid)

    def put_first(self) -> None:
        """Raise the priority of the supervisor and of its children, also those still to come."""
        self.first = True
        for pid in (os.getpid(), *self.by_pid):
            _put_first(pid)

    def reap(self) -> None:
        if select.select([self.wakeup], [], [], 0)[0]:
            os.read(self.wakeup, 4096)
        with contextlib.suppress(ChildProcessError):
            while ended := os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOHANG | os.WNOWAIT):
                child = self.by_pid.pop(ended.si_pid, None)
                if child is None:
                    os.waitpid(ended.si_pid, 0)
                    continue
                child.process.wait()
                if child.on_exit is None:
                    raise self._first_cause(child).failure()
                child.on_exit()
                child.close_log()

    def _first_cause(self, ended: Child) -> Child:
        """A process that is killed takes its peer with it, and the peer may be noticed first."""
        time.sleep(_PEER_S)
        needed = (each for each in (ended, *self.by_pid.values()) if each.on_exit is None)
        return next((each for each in needed if (each.process.poll() or 0) < 0), ended)


def _put_first(pid: int) -> None:
    """Where that is allowed. Linux may share a processor among sessions first, and each of these
    processes has a session of its own, in which a nice value alone would count for nothing.
    """
    with contextlib.suppress(OSError):
        os.setpriority(os.PRIO_PROCESS, pid, _PRIORITY)
        Path(f"/proc/{pid}/autogroup").write_text(str(_PRIORITY))
