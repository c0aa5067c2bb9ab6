"""Runs a command on a node of a live testbed, in place of the calling process.

Only a child can join a PID namespace, and joining is what lets `down` end the command. So this
process stays as a go-between that passes on signals and ends as its child does.
"""

import contextlib
import os
import signal
import sys
from typing import NoReturn

from fairbed.datapath.errors import FairbedError, SetupError
from fairbed.datapath.system import linux
from fairbed.testbed.live.address import NAMESPACES
from fairbed.testbed.live.client import LiveClient
from fairbed.testbed.live.messages import Enter
from fairbed.testbed.process.invoker import without_proxies

_PASSED_ON = {
    *(signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT),
    *(signal.SIGUSR1, signal.SIGUSR2, signal.SIGALRM),
}
_FROM_KERNEL = 0x80  # a terminal's signals reach the child without help
_CANNOT_RUN, _NOT_FOUND = 126, 127


def enter(name: str, node: str, argv: list[str]) -> NoReturn:
    client = LiveClient(name)
    _, fds = client.call(Enter(node))
    folder = os.getcwd()
    try:
        for kind, fd in zip(NAMESPACES, fds, strict=True):
            if kind != "user":
                linux.setns(fd)
            elif client.owner != 0:
                _become_owner(fd)
            os.close(fd)
    except OSError as error:
        raise SetupError(f'cannot enter the testbed "{name}": {error}') from error
    with contextlib.suppress(OSError):
        os.chdir(folder)
    signal.pthread_sigmask(signal.SIG_BLOCK, {*_PASSED_ON, signal.SIGCHLD})
    child = os.fork()
    if not child:
        _execute(node, argv)
    while True:
        info = signal.sigwaitinfo({*_PASSED_ON, signal.SIGCHLD})
        if info.si_signo != signal.SIGCHLD:
            if info.si_code != _FROM_KERNEL:
                os.kill(child, info.si_signo)
        elif (ended := os.waitpid(child, os.WNOHANG))[0]:
            code = os.waitstatus_to_exitcode(ended[1])
            os._exit(code if code >= 0 else 128 - code)


def _become_owner(user_namespace: int) -> None:
    """Root gives up its own identity, or the testbed's owner could borrow it."""
    if os.geteuid() == 0:
        os.setgroups([])
    linux.setns(user_namespace)
    os.setresgid(0, 0, 0)
    os.setresuid(0, 0, 0)


def _execute(node: str, argv: list[str]) -> NoReturn:
    linux.die_with_parent()
    for number in (signal.SIGPIPE, signal.SIGXFSZ, *_PASSED_ON):
        signal.signal(number, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_SETMASK, ())
    environment = without_proxies() | {"FAIRBED_NODE": node}
    argv = argv or [os.environ.get("SHELL", "/bin/sh")]
    try:
        os.execvpe(argv[0], argv, environment)
    except OSError as error:
        print(f"fairbed: cannot run {argv[0]}: {error.strerror}", file=sys.stderr, flush=True)
        os._exit(_NOT_FOUND if isinstance(error, FileNotFoundError) else _CANNOT_RUN)


def main() -> None:
    try:
        enter(sys.argv[1], sys.argv[2], sys.argv[3:])
    except FairbedError as error:
        sys.exit(f"fairbed: {error}")
