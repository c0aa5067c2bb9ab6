"""The go-between of `fairbed under`. It loads while the testbed is built, and then waits."""

import contextlib
import os
import signal
import socket
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from fairbed.datapath.system import linux
from fairbed.datapath.system.channel import Channel
from fairbed.testbed.process.go_between import AWAITED, join, run_as_child
from fairbed.testbed.process.invoker import as_invoker

NAMESPACE_COUNT = 4


@dataclass(frozen=True)
class Launch:
    argv: list[str]
    environment: dict[str, str]
    is_shell: bool


def _become(user: int, group: int) -> None:
    """The user who asked for this, and not the testbed's root."""
    if user != 0:
        linux.unshare(linux.CLONE_NEWUSER)
        Path("/proc/self/uid_map").write_text(f"{user} 0 1")
        Path("/proc/self/gid_map").write_text(f"{group} 0 1")
    elif "user" in (invoker := as_invoker()):
        os.setgroups(invoker["extra_groups"])
        os.setgid(invoker["group"])
        os.setuid(invoker["user"])


def _take_terminal(group: int) -> None:
    with contextlib.suppress(OSError):
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTTOU})
        os.tcsetpgrp(0, group)


def _prepare(user: int, group: int, leads: bool) -> None:
    if leads:  # a shell hands the terminal back to its first group, so it must be able to see that
        os.setpgid(0, 0)
        _take_terminal(os.getpid())
    _become(user, group)


def main() -> None:
    signal.pthread_sigmask(signal.SIG_BLOCK, AWAITED)
    channel = Channel.to_parent()
    _, fds, _, _ = socket.recv_fds(channel.sock, 1, NAMESPACE_COUNT)
    user, group = os.geteuid(), os.getegid()
    with contextlib.suppress(EOFError):
        launch: Launch = channel.receive()
        join(fds, user != 0)
        leads = False
        with contextlib.suppress(OSError):
            leads = launch.is_shell and os.tcgetpgrp(0) == os.getpgrp()
        status = run_as_child(
            launch.argv, launch.environment, partial(_prepare, user, group, leads)
        )
        if leads:
            _take_terminal(os.getpgrp())
        os._exit(status)
