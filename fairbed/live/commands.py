"""Starts a user's command on a node: who it runs as, and with what environment."""

import contextlib
import difflib
import os
import pwd
import shutil
import subprocess
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypedDict

from fairbed.datapath.errors import InputError
from fairbed.datapath.system.invoker import PopenOptions, as_invoker, without_proxies
from fairbed.testbed.control.client import LiveClient
from fairbed.testbed.control.requests import Enter, Locate
from fairbed.testbed.process import entering

_HARMLESS = ("TERM", "COLORTERM", "LANG", "LC_ALL", "TZ")
_USUAL_PATH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"


class RunOptions(TypedDict, total=False):
    """Those of `subprocess.run`, for editors."""

    input: Any
    timeout: Any
    check: Any
    capture_output: Any
    text: Any
    universal_newlines: Any
    encoding: Any
    errors: Any
    env: Any
    cwd: Any
    stdin: Any
    stdout: Any
    stderr: Any
    bufsize: Any
    pipesize: Any
    close_fds: Any
    pass_fds: Any
    preexec_fn: Any
    restore_signals: Any
    start_new_session: Any
    process_group: Any
    user: Any
    group: Any
    extra_groups: Any
    umask: Any


class CommandError(InputError):
    """Its second argument is the status that `env` would give."""

    def __str__(self) -> str:
        return str(self.args[0])


def words_of(argv: Sequence[str | Path], example: str) -> list[str]:
    if isinstance(argv, str) or not argv:
        raise InputError(f"give the command as a list, like {example}")
    return [str(word) for word in argv]


def require_program(name: str, environment: Mapping[str, str], folder: str | Path | None) -> None:
    path = environment.get("PATH", os.defpath)
    places = (
        [os.path.join(folder or "", name)]
        if "/" in name
        else [f"{x or '.'}/{name}" for x in path.split(":")]
    )
    if any(shutil.which(place) for place in places):
        return
    if any(os.path.exists(place) for place in places):
        raise CommandError(f'"{name}" is not executable', entering.CANNOT_RUN)
    message = f'there is no {"file" if "/" in name else "program"} "{name}"'
    known = {each.name for part in path.split(":") for each in Path(part).glob("*")}
    if name.partition("=")[0].isidentifier() and "=" in name:
        message += "; to set a variable, put env before it"
    elif " " in name:
        message += "; give each word apart, or use sh -c"
    elif near := difflib.get_close_matches(name, known, 1, 0.75):
        message += f'; did you mean "{near[0]}"?'
    raise CommandError(message, entering.NOT_FOUND)


def _for_another_user(owner: int) -> dict[str, str]:
    """That user can read all that their processes have, so they get nothing of the caller's."""
    environment = {key: os.environ[key] for key in _HARMLESS if key in os.environ}
    environment |= {"PATH": _USUAL_PATH, "SHELL": "/bin/sh"}
    with contextlib.suppress(KeyError):
        entry = pwd.getpwuid(owner)
        environment |= {"HOME": entry.pw_dir, "USER": entry.pw_name, "LOGNAME": entry.pw_name}
    return environment


def _behind_the_link(given: Mapping[str, str], host: str) -> dict[str, str]:
    environment = {**given, "FAIRBED_HOST": host}
    if any(key.lower().endswith("_proxy") for key in environment):
        for key in ("no_proxy", "NO_PROXY"):
            old = given.get(key) or given.get(key.swapcase())
            environment[key] = old if old == "*" else ",".join(filter(None, (old, host)))
    return environment


def _take_identity(identity: PopenOptions) -> None:
    if "extra_groups" in identity:
        os.setgroups(identity["extra_groups"])
    if "group" in identity:
        os.setgid(identity["group"])
    if "user" in identity:
        os.setuid(identity["user"])


def start(
    client: LiveClient, node: str, argv: list[str], **options: Any
) -> "subprocess.Popen[Any]":
    """The machine's client runs it as the caller; any other node, as the testbed's root."""
    if options.get("shell") or options.get("executable"):
        raise InputError('shell and executable are not taken; give a list like ["sh", "-c", "..."]')
    _, machine = client.call(Locate(node))
    given, own_step = options.pop("env", None), options.pop("preexec_fn", None)
    given = dict(os.environ if given is None else given)
    user, group = client.owner, client.supervisor.group
    steps: list[Callable[[], object]] = []
    if client.is_foreign:
        given, options["close_fds"] = _for_another_user(user), True
    if machine is None:
        environment = without_proxies(given) | {"FAIRBED_NODE": node}
    elif user != 0:
        environment = _behind_the_link(given, machine)
        if not client.is_foreign:
            steps.append(lambda: entering.stop_being_root(user, group))
    else:
        invoker = as_invoker(given)
        environment = _behind_the_link(invoker["env"], machine)
        steps.append(lambda: _take_identity(invoker))
    if own_step is not None:
        steps.append(own_step)
    namespaces = client.call(Enter(node))
    try:
        entrance = entering.Entrance(namespaces, (user, group), environment, steps)
        return entering.NodeProcess(argv, entrance, **options)
    finally:
        for fd in namespaces:
            os.close(fd)


def run_to_its_end(
    launch: Callable[..., "subprocess.Popen[Any]"], **options: Any
) -> "subprocess.CompletedProcess[Any]":
    """As `subprocess.run`, but it captures text by default, and leaves `check` to the caller."""
    given, timeout = options.pop("input", None), options.pop("timeout", None)
    usual: dict[str, object] = {"text": not isinstance(given, bytes)}
    if options.pop("capture_output", True):
        usual |= {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    if given is not None:
        usual["stdin"] = subprocess.PIPE
    with launch(**usual | options) as process:
        try:
            stdout, stderr = process.communicate(given, timeout)
        except BaseException:
            process.kill()
            raise
    return subprocess.CompletedProcess(process.args, process.returncode, stdout, stderr)
