"""Sends verdicts from a second thread, so that a busy daemon uses a second processor.

The kernel carries a packet on to its receiver inside the call that accepts it, which is most of a
busy daemon's work. Python lets other threads run meanwhile.
"""

import socket
import threading
from queue import SimpleQueue

from fairbed.datapath.system import linux


class VerdictThread:
    """It has one batch at a time, so verdicts keep their order and are never far behind."""

    def __init__(self, sock: socket.socket) -> None:
        self.sock = sock
        self.batches: SimpleQueue[bytes] = SimpleQueue()
        self.outcomes: SimpleQueue[OSError | None] = SimpleQueue()
        self.busy = False
        threading.Thread(target=self._work, daemon=True).start()

    def _work(self) -> None:
        linux.prefer_punctuality()
        while True:
            try:
                self.sock.send(self.batches.get())
                self.outcomes.put(None)
            except OSError as error:
                self.outcomes.put(error)

    def send(self, batch: bytes) -> None:
        self.wait()
        self.busy = True
        self.batches.put(batch)

    def wait(self) -> None:
        if self.busy:
            self.busy = False
            if error := self.outcomes.get():
                raise error
