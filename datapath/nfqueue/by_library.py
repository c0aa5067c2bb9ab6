"""NFQUEUE through the `netfilterqueue` package: one system call for each packet and verdict."""

import contextlib
import errno
import os
import warnings
from dataclasses import replace
from typing import Any

from netfilterqueue import NetfilterQueue

from fairbed.datapath.nfqueue.driver import READ_BUDGET, Driver, rewritten
from fairbed.datapath.nfqueue.spec import LIBRARY_MTU, QueueSpec
from fairbed.datapath.packet import Packet
from fairbed.datapath.system import clock


class _BudgetSpentError(Exception):
    """The only way out of the library's loop, which otherwise reads until the socket is empty."""


class LibraryDriver(Driver):
    def __init__(self, spec: QueueSpec) -> None:
        self.queue: Any = None
        self.waiting: dict[int, Any] = {}
        self.batch: list[Packet] = []
        self.wall_offset_s = 0.0
        super().__init__(replace(spec, copy_bytes=min(spec.copy_bytes, LIBRARY_MTU + 1)))

    def bind(self) -> None:
        spec = self.spec
        with warnings.catch_warnings():  # a smaller socket buffer than asked for is no error
            warnings.simplefilter("ignore", RuntimeWarning)
            try:
                self.queue = NetfilterQueue()  # this already needs the rights
                self.queue.bind(
                    spec.number,
                    self._take,
                    max_len=spec.capacity,
                    range=spec.copy_bytes,
                    sock_len=spec.socket_bytes,
                )
            except OSError as error:  # the library keeps the reason to itself
                raise OSError(errno.EBUSY, str(error)) from error

    def fileno(self) -> int:
        return int(self.queue.get_fd())

    def _take(self, queued: Any) -> None:
        data = queued.get_payload()
        size = len(data)
        if size >= self.spec.copy_bytes:  # perhaps cut short, and the library does not say
            is_ipv6 = data[0] >> 4 == 6
            size = int.from_bytes(data[4:6]) + 40 if is_ipv6 else int.from_bytes(data[2:4])
        stamp, now = queued.get_timestamp(), clock.now()
        time = min(stamp - self.wall_offset_s, now) if stamp else now
        self.waiting[queued.id] = queued
        self.batch.append(Packet(data, size, time, queued.id))
        if len(self.batch) >= READ_BUDGET:
            raise _BudgetSpentError

    def read(self, wall_offset_s: float) -> list[Packet]:
        self.wall_offset_s, self.batch = wall_offset_s, []
        with contextlib.suppress(_BudgetSpentError):
            self.queue.run(block=False)
        return self.batch

    def decide(self, accepted: list[Packet], dropped: list[Packet]) -> None:
        for packet in dropped:
            self.waiting.pop(packet.handle).drop()
        for packet in accepted:
            queued = self.waiting.pop(packet.handle)
            if packet.changed:
                queued.set_payload(rewritten(packet))
            queued.accept()

    def close(self) -> None:
        # Unbinding waits for an acknowledgement, which a full socket would never get.
        os.set_blocking(self.fileno(), False)
        self.queue.unbind()
        super().close()
