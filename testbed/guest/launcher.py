"""Starts a guest, hands it one job, and names the cause if it ends without an answer.

The guest leaves no file on the machine. It ends with the thread that started it.
"""

import contextlib
import os
import pickle
import re
import select
import shlex
import signal
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Mapping
from typing import IO, Any, Self

from fairbed.datapath import units
from fairbed.datapath.errors import FairbedError, InputError, RunError, SetupError
from fairbed.datapath.system import logs
from fairbed.datapath.system.channel import Channel, Progress
from fairbed.testbed.guest import watchdog
from fairbed.testbed.guest.devices import Device
from fairbed.testbed.guest.kernel import find_kernel
from fairbed.testbed.guest.processors import claim_processor, only_on
from fairbed.testbed.job import Ended, Execute, Reached, TimedRun
from fairbed.testbed.measurement import Measurement
from fairbed.testbed.planning.plan import Plan
from fairbed.testbed.process.invoker import sudo_user
from fairbed.testbed.process.launcher import module_command

MEMORY_SWITCH = "FAIRBED_GUEST_MEMORY"
_LEAST_MEMORY = 64 << 20
_RUN_MEMORY, _COMMAND_MEMORY = 2 << 30, 4 << 30  # the machine gives only what is used
_MEMORY_PER_HELD_BYTE = 4
_MEMORY_PER_FLOW = 1 << 20
_FIRST_INSTANT_NS = 1_767_225_600 * 10**9  # 2026 begins
_LOOK_S = 0.5
# The kernel finds the top of its address space from its last variable, so there must be a short
# one. PATH would not do, since the kernel moves that elsewhere.
_KERNEL_ENVIRONMENT = {"LC_ALL": "C"}
_BOOT = (
    *("rootfstype=hostfs", "rw", "init=/bin/sh", "con=null", "quiet", "panic=-1", "norandmaps"),
    *("time-travel=inf-cpu", f"time-travel-start={_FIRST_INSTANT_NS}", "seccomp=auto"),
    *("uml_dir=/proc", "umid=fairbed"),  # where it cannot make the folder that it would leave
)


def memory_bytes(plan: Plan | None) -> int:
    if text := os.environ.get(MEMORY_SWITCH):
        with contextlib.suppress(InputError):
            amount = units.parse_amount(text)
            if not amount.packets and amount.value >= _LEAST_MEMORY:
                return int(amount.value)
        raise InputError(f'{MEMORY_SWITCH} is "{text}"; write a size from 100MB up, like 8GB')
    if plan is None:
        return _COMMAND_MEMORY
    used = (link for link in plan.links if link.ends in plan.crossing)
    held = sum(
        max(
            step.buffer.in_bytes(plan.mtu) + step.rate_bps * step.delay_s / 8 for step in x.schedule
        )
        for x in used
    )
    return _RUN_MEMORY + int(_MEMORY_PER_HELD_BYTE * held) + _MEMORY_PER_FLOW * len(plan.flows)


def require_guest() -> None:
    """Raises what would stop every guest from starting."""
    find_kernel()
    watchdog.watchdog_limit_s()
    memory_bytes(None)


def _refuse_commands_under_sudo(plan: Plan) -> None:
    if sudo_user() and any(flow.type.programs() for flow in plan.flows):
        raise SetupError(
            "under sudo, a scenario's commands would have root's rights to your files in a guest; "
            "run it without sudo, which the virtual clock does not need"
        )


class Guest:
    """One boot of the guest kernel."""

    def __init__(self) -> None:
        self.kernel = find_kernel()
        self.limit_s = watchdog.watchdog_limit_s()
        self.stack = contextlib.ExitStack()
        ours, self.theirs = map(self.stack.enter_context, socket.socketpair())
        self.channel = Channel(ours)
        self.messages, self.own_output = self._file(b""), self._file(b"")
        self.memory_bytes = 0
        self.has_booted = False

    def measure(self, job: TimedRun, on_time: Callable[[float], None]) -> Measurement:
        _refuse_commands_under_sudo(job.plan)
        self.memory_bytes = memory_bytes(job.plan)
        nothing = self.stack.enter_context(open(os.devnull, "r+b")).fileno()  # noqa: SIM115
        # Python's hashes order sets, and so must not come from outside.
        environment = os.environ | {"PYTHONHASHSEED": "0"}
        kept = [] if job.run_folder is None else [job.run_folder]
        started_at = time.time()
        self._boot(job, job.plan.seed, environment, [nothing] * 3, kept)
        while not isinstance(answer := self._receive(), Measurement):
            on_time(answer.time_s if isinstance(answer, Reached) else 0.0)
        answer.started_at = started_at  # every guest's own date is the same
        return answer

    def execute(self, job: Execute, seed: int) -> int:
        """The command has this process's standard streams. Returns its exit status."""
        self.memory_bytes = memory_bytes(None)
        self._boot(job, seed, os.environ, [0, 1, 2], [])
        ended: Ended = self._receive()
        return ended.status

    def _file(self, content: bytes) -> IO[bytes]:
        file = self.stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        file.write(content)
        file.seek(0)
        return file

    def _script(self, environment: Mapping[str, str], has_listener: bool) -> bytes:
        arguments = self.kernel.sha256, os.getcwd(), "yes" if has_listener else ""
        argv = module_command("fairbed.testbed.guest.init", *arguments)
        settings = (f"{key}={value}" for key, value in environment.items())
        command = shlex.join(["/usr/bin/env", "-i", "--", *settings, *argv])
        return os.fsencode(f"exec {command} >{Device.OWN_OUTPUT.path} 2>&1\n")

    def _boot(
        self,
        job: object,
        seed: int,
        environment: Mapping[str, str],
        streams: list[int],
        kept: list[int],
    ) -> None:
        listener = logs.line()
        has_listener = listener != logs.NOBODY_LISTENS
        copies = [os.dup(fd) for fd in streams]  # the kernel's own streams go elsewhere
        for fd in copies:
            self.stack.callback(os.close, fd)
        files = dict(zip(Device, copies, strict=False)) | {
            Device.SCRIPT: self._file(self._script(environment, has_listener)).fileno(),
            Device.JOB: self._file(pickle.dumps(job)).fileno(),
            Device.ANSWERS: self.theirs.fileno(),
            Device.OWN_OUTPUT: self.own_output.fileno(),
            Device.LOGS: listener if has_listener else self.own_output.fileno(),
        }
        argv = [str(self.kernel.path), *_BOOT, f"mem={self.memory_bytes >> 20}M"]
        argv += [f"fairbed_seed={seed}", "fairbed_files=" + ",".join(str(files[x]) for x in Device)]
        try:
            with only_on(self.stack.enter_context(claim_processor())):
                self.process = subprocess.Popen(
                    [*argv, "--", Device.SCRIPT.path],
                    env=_KERNEL_ENVIRONMENT,
                    stdin=subprocess.DEVNULL,
                    stdout=self.messages,
                    stderr=self.messages,
                    pass_fds=[*files.values(), *kept],
                    start_new_session=True,
                )
        except OSError as error:
            raise SetupError(f"cannot start {self.kernel.path}: {error.strerror}") from error
        self.stack.callback(self._stop)
        self.theirs.close()
        self.watchdog = watchdog.Watchdog(self.process.pid, self.limit_s)
        self.has_booted = self._receive() is Progress.READY

    def _receive(self) -> Any:
        poll = select.poll()
        poll.register(self.channel.fileno(), select.POLLIN)
        while not poll.poll(1000 * _LOOK_S):
            self.watchdog.look()
        try:
            answer = self.channel.receive()
        except EOFError as error:
            raise self._failure() from error
        if isinstance(answer, FairbedError):
            raise answer
        return answer

    def _failure(self) -> FairbedError:
        self._stop()
        messages, own_output = _text(self.messages), _text(self.own_output)
        panic = re.search(r"Kernel panic - not syncing: (.*)", messages)
        cause = panic[1].strip() if panic else ""
        if program := cause.partition("lost the program ")[2]:
            if self.watchdog.has_struck:
                return RunError(
                    f"`{program}` computed for {self.limit_s:g} s without a system call, which "
                    f"stops the virtual clock; if it does end, raise {watchdog.SWITCH}"
                )
            return RunError(
                f"the machine ended `{program}` in the guest, perhaps for lack of memory"
            )
        if "out of memory" in cause.lower() or "deadlocked on memory" in cause:
            return RunError(
                f"the guest ran out of memory; it had {self.memory_bytes / 1e6:,.0f} MB, and "
                f"{MEMORY_SWITCH} sets more"
            )
        if "kill init" in cause:
            kind = RunError if self.has_booted else SetupError
            return kind(f"the guest's first process died\n{own_output}".strip())
        if cause:
            return RunError(f"the guest kernel panicked: {cause}")
        if self.process.returncode < 0 and self.has_booted:
            name = signal.Signals(-self.process.returncode).name
            return RunError(f"the guest kernel was killed by {name}")
        if self.has_booted:
            return RunError("the guest was shut down before its work was done")
        said = "\n".join(messages.splitlines()[-5:])
        return SetupError(f"the guest kernel cannot start on this machine:\n{said}")

    def cut(self) -> None:
        """End the guest. Safe from any thread."""
        with contextlib.suppress(OSError):
            self.channel.sock.shutdown(socket.SHUT_RDWR)

    def _stop(self) -> None:
        if self.process.returncode is None:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(self.process.pid, signal.SIGKILL)
            self.process.wait()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.stack.close()


def _text(file: IO[bytes]) -> str:
    file.seek(0)
    return file.read().decode(errors="replace").strip()
