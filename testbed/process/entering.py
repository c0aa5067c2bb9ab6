"""Starts a command on a node, as the caller's own child.

Only a new process can join a PID namespace, and joining is what lets the testbed's end also end the
command. So the caller's child joins the others, makes a sibling, and ends. Signals, descriptors and
the exit status then pass between the caller and the command with nothing in between.
"""

import contextlib
import errno
import os
import shutil
import signal
import subprocess
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn

from fairbed.datapath.errors import SetupError
from fairbed.datapath.system import linux

NAMESPACES = {
    "user": linux.CLONE_NEWUSER,
    "mnt": linux.CLONE_NEWNS,
    "pid": linux.CLONE_NEWPID,
    "net": linux.CLONE_NEWNET,
}
CANNOT_RUN, NOT_FOUND = 126, 127


@dataclass(frozen=True)
class Entrance:
    namespaces: Sequence[int]  # descriptors, in the order of `NAMESPACES`
    owner: tuple[int, int]  # the testbed's user and group
    environment: Mapping[str, str]
    steps: Sequence[Callable[[], object]]  # in the command's process, just before it starts


def inheritable_descriptors() -> list[int]:
    """Those of this process that a program would get, beside the standard three."""
    found = []
    for fd in map(int, os.listdir("/proc/self/fd")):
        with contextlib.suppress(OSError):  # the listing's own is closed by now
            if fd > 2 and os.get_inheritable(fd):
                found.append(fd)
    return found


class NodeProcess(subprocess.Popen[Any]):
    def __init__(self, argv: list[str], entrance: Entrance, **options: Any) -> None:
        kept = set(options.get("pass_fds", ()))
        if not options.get("close_fds", True):
            kept.update(inheritable_descriptors())
        reader, writer = os.pipe()
        with open(reader, "rb") as answers:
            try:
                enter = lambda: _enter(argv, entrance, kept, writer)  # noqa: E731
                super().__init__(argv, preexec_fn=enter, **options)
            finally:
                os.close(writer)
            os.waitpid(self.pid, 0)
            answer = answers.readline().decode().strip()
        if not answer.isdecimal():
            self.returncode = CANNOT_RUN
            raise SetupError(f"cannot enter the testbed: {answer}")
        self.pid = int(answer)


def _enter(argv: list[str], entrance: Entrance, kept: Collection[int], answers: int) -> NoReturn:
    try:
        for fd in inheritable_descriptors():
            os.set_inheritable(fd, fd in kept)
        _join(entrance)
        leads_session, leads_group = os.getsid(0) == os.getpid(), os.getpgrp() == os.getpid()
        if command := linux.fork_sibling():
            os.write(answers, b"%d\n" % command)
            os._exit(0)
    except OSError as error:
        os.write(answers, f"{error}\n".encode())
        os._exit(1)

    def prepare() -> None:
        if leads_session:
            os.setsid()
        elif leads_group:
            os.setpgid(0, 0)
        for step in entrance.steps:
            step()

    become(argv, entrance.environment, prepare)


def _join(entrance: Entrance) -> None:
    folder, (user, group) = os.getcwd(), entrance.owner
    if user != os.geteuid():  # root gives up its own identity, or the owner could borrow it
        os.setgroups([])
        os.setresgid(group, group, group)
        os.setresuid(user, user, user)
    for fd, kind in zip(entrance.namespaces, NAMESPACES.values(), strict=True):
        if kind != linux.CLONE_NEWUSER or user != 0:
            linux.setns(fd, kind)
    with contextlib.suppress(OSError):
        os.chdir(folder)


def stop_being_root(user: int, group: int) -> None:
    """In a testbed of that user's own, in which every process is root."""
    linux.unshare(linux.CLONE_NEWUSER)
    Path("/proc/self/uid_map").write_text(f"{user} 0 1")
    Path("/proc/self/gid_map").write_text(f"{group} 0 1")


def become(
    argv: Sequence[str], environment: Mapping[str, str], prepare: Callable[[], None] = lambda: None
) -> NoReturn:
    """In a child that was just forked. If the command cannot run, it ends as under `env`."""
    try:
        prepare()
        for number in (signal.SIGPIPE, signal.SIGXFSZ):  # which Python ignores
            linux.set_signal(number, signal.SIG_DFL)
        _execute(argv, environment)
    except OSError as error:
        os.write(2, os.fsencode(f"fairbed: cannot run {argv[0]}: {error.strerror}\n"))
        os._exit(NOT_FOUND if isinstance(error, FileNotFoundError) else CANNOT_RUN)


def _execute(argv: Sequence[str], environment: Mapping[str, str]) -> NoReturn:
    try:
        os.execvpe(argv[0], list(argv), environment)
    except OSError as error:
        script = shutil.which(argv[0], path=environment.get("PATH", os.defpath))
        if error.errno != errno.ENOEXEC or script is None:
            raise
        os.execve("/bin/sh", ["sh", script, *argv[1:]], environment)
