"""Runs a command inside a testbed, with this process's terminal, signals and exit status.

Only a child can join a PID namespace, and joining is what lets the testbed's end also end the
command. So this process stays as a go-between.
"""

import contextlib
import os
import signal
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import NoReturn

from fairbed.datapath.system import linux

_PASSED_ON = {
    *(signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT),
    *(signal.SIGUSR1, signal.SIGUSR2, signal.SIGALRM),
}
AWAITED = {*_PASSED_ON, signal.SIGCHLD}
_FROM_KERNEL = 0x80  # a terminal's signals reach the child without help
_CANNOT_RUN, _NOT_FOUND = 126, 127


def join(fds: Sequence[int], is_unprivileged: bool) -> None:
    """`fds` are a testbed's user namespace, and then its others."""
    folder = os.getcwd()
    if is_unprivileged:
        if os.geteuid() == 0:  # root gives up its own identity, or the owner could borrow it
            os.setgroups([])
        linux.setns(fds[0])
        os.setresgid(0, 0, 0)
        os.setresuid(0, 0, 0)
    for fd in fds[1:]:
        linux.setns(fd)
    for fd in fds:
        os.close(fd)
    with contextlib.suppress(OSError):
        os.chdir(folder)


def pass_signals_on(child: int) -> None:
    """Until it has ended. `AWAITED` must have been blocked since before it could."""
    while not os.waitid(os.P_PID, child, os.WEXITED | os.WNOHANG | os.WNOWAIT):
        info = signal.sigtimedwait(AWAITED, 1.0)
        if info and info.si_signo != signal.SIGCHLD and info.si_code != _FROM_KERNEL:
            os.kill(child, info.si_signo)


def run_as_child(
    argv: Sequence[str], environment: Mapping[str, str], prepare: Callable[[], None] = lambda: None
) -> int:
    """Its status, as a shell would give it."""
    signal.pthread_sigmask(signal.SIG_BLOCK, AWAITED)
    if child := os.fork():
        pass_signals_on(child)
        code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        return code if code >= 0 else 128 - code
    return become(argv, environment, prepare)


def become(
    argv: Sequence[str], environment: Mapping[str, str], prepare: Callable[[], None] = lambda: None
) -> NoReturn:
    """In a child that was just forked. If the command cannot run, it ends as a shell's would."""
    try:
        prepare()
        linux.die_with_parent()
        for number in (signal.SIGPIPE, signal.SIGXFSZ, *_PASSED_ON):
            signal.signal(number, signal.SIG_DFL)
        signal.pthread_sigmask(signal.SIG_SETMASK, ())
        os.execvpe(argv[0], list(argv), environment)
    except OSError as error:
        print(f"fairbed: cannot run {argv[0]}: {error.strerror}", file=sys.stderr, flush=True)
        os._exit(_NOT_FOUND if isinstance(error, FileNotFoundError) else _CANNOT_RUN)
