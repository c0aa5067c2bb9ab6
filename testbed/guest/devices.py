"""The machine's descriptors that a guest gets, each as a device of its own."""

from enum import IntEnum


class Device(IntEnum):
    STDIN = 0
    STDOUT = 1
    STDERR = 2
    SCRIPT = 3  # which starts the first process
    JOB = 4
    ANSWERS = 5
    OWN_OUTPUT = 6  # of the first process, in case it fails
    LOGS = 7

    @property
    def path(self) -> str:
        return f"/dev/machine{self.value}"
