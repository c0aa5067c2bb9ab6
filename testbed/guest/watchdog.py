"""Notices, from outside, that a guest will never end.

Each program of a guest is a process of the machine, and takes turns with the guest's kernel at
every system call. So if one of them uses processor time while all the others use none, it is
stuck. Counting processor time means that a busy machine is not mistaken for a stuck guest.
"""

import contextlib
import os
import time

import psutil

from fairbed.datapath.errors import InputError, RunError

SWITCH = "FAIRBED_WATCHDOG"
_USUAL_S = 20.0
_SCHEDULER_CLOCK = 2  # as in the numbers that clock_getcpuclockid gives


def watchdog_limit_s() -> float:
    text = os.environ.get(SWITCH, "").strip()
    with contextlib.suppress(ValueError):
        if (seconds := float(text.removesuffix("s") or _USUAL_S)) > 0:
            return seconds
    raise InputError(f'{SWITCH} is "{text}"; write a number of seconds, like 60')


def _processor_ns(pid: int) -> int:
    """To the nanosecond, so that even one system call shows. Zero if the process has gone."""
    try:
        return time.clock_gettime_ns(~pid << 3 | _SCHEDULER_CLOCK)
    except OSError:
        return 0


class Watchdog:
    def __init__(self, kernel: int, limit_s: float) -> None:
        self.kernel = psutil.Process(kernel)
        self.limit_s = limit_s
        self.used_ns: dict[int, int] = {}  # by process, when more than one had last run
        self.has_struck = False

    def look(self) -> None:
        """Kills a program that spins, which makes the kernel name it and stop."""
        try:
            processes = {each.pid: each for each in (self.kernel, *self.kernel.children())}
        except psutil.NoSuchProcess:
            return
        used_ns = {pid: _processor_ns(pid) for pid in processes}
        ran = [pid for pid in processes if used_ns[pid] != self.used_ns.get(pid)]
        if len(ran) != 1 or ran[0] not in self.used_ns:
            self.used_ns = used_ns
        elif used_ns[ran[0]] - self.used_ns[ran[0]] > 1e9 * self.limit_s:
            if ran[0] == self.kernel.pid:
                raise RunError(
                    f"all programs in the guest have waited for {self.limit_s:g} s of the "
                    f"machine's time, for something that does not come; {SWITCH} sets that limit"
                )
            self.has_struck = True
            processes[ran[0]].kill()
