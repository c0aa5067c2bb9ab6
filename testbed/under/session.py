"""The caller's side of `fairbed under`: starts the three processes, and then the command."""

import contextlib
import os
import signal
import socket
import subprocess
import threading
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self

from fairbed.datapath.errors import FairbedError, RunError
from fairbed.datapath.system import logs
from fairbed.datapath.system.channel import Channel, Progress
from fairbed.testbed.process.launcher import Supervisor, module_command
from fairbed.testbed.under.inside import NAMESPACE_COUNT, Launch

if TYPE_CHECKING:
    from fairbed.testbed.measurement import Measurement
    from fairbed.testbed.planning.plan import Plan

_ANSWER_S = 60.0
_LINGER_S = 3600.0


class Session:
    """Its processes load while the caller plans. `options` are `Popen`'s, for the command."""

    def __init__(self, **options: Any) -> None:
        with contextlib.ExitStack() as stack:
            self.supervisor = stack.enter_context(Supervisor())
            quiet = {"stdin": subprocess.DEVNULL, "stdout": subprocess.DEVNULL}
            self.relay, self.to_relay = _start(stack, "relay", start_new_session=True, **quiet)
            self.command, self.to_command = _start(stack, "inside", **options)
            stack.callback(
                self.supervisor.cut
            )  # first, so that the command is no longer waited for
            self.stack = stack.pop_all()
        # The thread inherits this mask, and so takes no signal that is meant for the command.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
        threading.Thread(target=self._end_with_the_relay, daemon=True).start()
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)

    def _end_with_the_relay(self) -> None:
        """Without it the command would go on with no network, for as long as it likes."""
        self.relay.wait()
        self.supervisor.cut()

    def run(self, plan: "Plan", launch: Launch, wait: Callable[[], object]) -> "Measurement":
        """`wait` returns when `self.command` has ended."""
        try:
            return self._run(plan, launch, wait)
        except (RunError, ConnectionError) as error:
            if self.relay.returncode:
                raise RunError("the relay died, and so the command lost its network") from error
            if isinstance(error, RunError):
                raise
            raise RunError("the command's go-between died before it could start it") from error

    def _run(self, plan: "Plan", launch: Launch, wait: Callable[[], object]) -> "Measurement":
        from fairbed.testbed.job import Accompany

        assert plan.outside is not None
        supervisor = self.supervisor
        supervisor.start(Accompany(plan), _ANSWER_S)
        _, fds, _, _ = socket.recv_fds(supervisor.channel.sock, 1, NAMESPACE_COUNT + 1)
        try:
            socket.send_fds(self.to_command.sock, [b"."], fds[:-1])
            socket.send_fds(self.to_relay.sock, [b"."], [fds[0], fds[-1]])
            self.to_relay.send(plan.outside.address)
            if isinstance(answer := self.to_relay.receive(_ANSWER_S), FairbedError):
                raise answer
        except (OSError, EOFError) as error:
            raise RunError(
                f"the relay or the command's go-between did not start: {error}"
            ) from error
        finally:
            for fd in fds:
                os.close(fd)
        supervisor.start(Progress.READY, _ANSWER_S)
        self.to_command.send(launch)
        wait()
        if self.relay.returncode is not None:
            raise RunError("the relay ended before the command did, which so lost its network")
        measurement: Measurement = supervisor.start(Progress.DOWN, _LINGER_S)
        return measurement

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.stack.close()


def _start(
    stack: contextlib.ExitStack, module: str, **options: Any
) -> "tuple[subprocess.Popen[Any], Channel]":
    ours, theirs = socket.socketpair()
    with theirs:
        argv = module_command(
            f"{__package__}.{module}", str(theirs.fileno()), str(logs.NOBODY_LISTENS)
        )
        process = stack.enter_context(subprocess.Popen(argv, pass_fds=[theirs.fileno()], **options))
    return process, Channel(stack.enter_context(ours))
