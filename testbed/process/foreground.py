"""Waits for a command as if this process were not there: whatever signal it gets goes on."""

import contextlib
import os
import resource
import signal
import subprocess
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

from fairbed.datapath.system import linux
from fairbed.testbed.process.entering import inheritable_descriptors

_FROM_KERNEL = 0x80  # a terminal's signals reach the command without help
_AWAITED = signal.valid_signals() - {signal.SIGKILL, signal.SIGSTOP}


def _take_terminal(group: int) -> None:
    with contextlib.suppress(OSError):
        os.tcsetpgrp(0, group)


def own_environment() -> dict[str, str]:
    """As this process got it. Python adds LC_CTYPE where it finds no locale."""
    environment = dict(os.environ)
    if b"\0LC_CTYPE=" not in b"\0" + Path("/proc/self/environ").read_bytes():
        environment.pop("LC_CTYPE", None)
    return environment


def run(
    start: Callable[..., "subprocess.Popen[Any]"], ignored: set[int], is_shell: bool
) -> "subprocess.CompletedProcess[Any]":
    """`start` takes `Popen`'s options. The command ignores those signals, as our caller wanted."""
    leads = False
    with contextlib.suppress(OSError):
        leads = is_shell and os.tcgetpgrp(0) == os.getpgrp()
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, _AWAITED)

    def prepare() -> None:
        if (
            leads
        ):  # a shell hands the terminal back to its first group, which it must be able to see
            os.setpgid(0, 0)
            _take_terminal(os.getpid())
        for number in ignored:
            linux.set_signal(number, signal.SIG_IGN)
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)

    try:
        command = start(close_fds=False, preexec_fn=prepare)
        for fd in inheritable_descriptors():  # so that a reader sees when the command closes one
            os.close(fd)
        _pass_signals_on(command.pid)
        if leads:
            _take_terminal(os.getpgrp())
        while signal.sigtimedwait(_AWAITED, 0):  # they were meant for the command
            pass
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
    return subprocess.CompletedProcess(command.args, command.wait())


def _pass_signals_on(command: int) -> None:
    """Until it has ended. While it is stopped this process is too, so that a shell sees that."""
    while not os.waitid(os.P_PID, command, os.WEXITED | os.WNOHANG | os.WNOWAIT):
        info = signal.sigtimedwait(_AWAITED, 1.0)
        if info is None:
            continue
        if info.si_signo != signal.SIGCHLD:
            if info.si_code != _FROM_KERNEL:
                os.kill(command, info.si_signo)
        elif _is_stopped(command) and os.isatty(0):
            os.kill(os.getpid(), signal.SIGSTOP)


def _is_stopped(command: int) -> bool:
    try:
        return os.waitid(os.P_PID, command, os.WSTOPPED | os.WNOHANG) is not None
    except ChildProcessError:  # it has ended
        return False


def end_as(returncode: int) -> NoReturn:
    """With a command's status, or by the signal that ended it."""
    if returncode < 0:
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        linux.set_signal(-returncode, signal.SIG_DFL)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, {-returncode})
        os.kill(os.getpid(), -returncode)
    raise SystemExit(returncode if returncode >= 0 else 128 - returncode)
