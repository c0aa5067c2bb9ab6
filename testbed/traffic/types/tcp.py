"""`tcp`: a bulk transfer on kernel sockets."""

import errno
import fcntl
import mmap
import select
import socket
import struct
import termios
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import ClassVar

from fairbed.datapath.errors import RunError
from fairbed.datapath.params import param
from fairbed.datapath.system import netlink
from fairbed.scenario.values import Bytes
from fairbed.testbed.measurement import SenderLog
from fairbed.testbed.traffic.flow import Figures, Flow, FlowType, Kind
from fairbed.testbed.traffic.loop import READ_BYTES, WRITE_BYTES
from fairbed.testbed.traffic.observation import Observation
from fairbed.testbed.traffic.sender import PORT, Sender
from fairbed.testbed.traffic.types.over_tcp import TCP_KEYS, OverTcp
from fairbed.testbed.traffic.types.prague import PragueOverUdp
from fairbed.testbed.traffic.vegas import Vegas

_DATA = memoryview(bytes(WRITE_BYTES))
_SCRATCH = mmap.mmap(-1, READ_BYTES)  # never written: MSG_TRUNC discards
_RESET_ON_CLOSE = struct.pack("ii", 1, 0)
_VEGAS_POLL_S = 0.001


@dataclass(frozen=True)
class Tcp(OverTcp):
    """A bulk transfer over TCP, which by default always has something to send."""

    transfer: Bytes | None = param(
        None,
        "Ends the flow once this many bytes have arrived. Its rates are then of the time from its "
        "SYN to its last byte. With `active` it makes one transfer in each period, and `stop` "
        "cuts it off. If all flows are finite, there is no warm-up.",
    )

    name = "tcp"
    is_steady = True
    shared_keys = TCP_KEYS | {"window": None}
    tools: ClassVar[tuple[str, ...]] = ("builtin", "iperf3")

    def longest_pause_s(self, flow: Flow) -> float:
        return 0.0

    def stand_in(self, cc: str) -> FlowType | None:
        return PragueOverUdp() if cc == "prague" else None

    def sender(self, flow: Flow) -> type:
        return _EmulatedVegas if flow.emulated_vegas else Bulk

    def figures(self, flow: Flow, seen: Observation) -> Figures:
        if isinstance(seen.log, _Windows):
            return Figures({"cc": "vegas (emulated)"}, {"cwnd_packets": seen.steps(seen.log.sizes)})
        return Figures()


@dataclass(frozen=True)
class _Windows(SenderLog):
    sizes: Sequence[tuple[float, int]] = ()


class Bulk(Sender[Kind]):
    def setup(self) -> None:
        self.listen(self.flow.hosts[1], self.flow.sink)
        self.senders: dict[float, socket.socket] = {}  # by the end of their period

    def listen(self, host: str, address: str) -> None:
        listener = self.open(host, socket.SOCK_STREAM, (address, PORT))
        self.choose_control(listener)  # DCTCP falls back to Reno unless both ends have it
        self.clamp(listener)
        listener.listen(4096)
        self.loop.watch(listener.fileno(), partial(self._accept_all, listener))

    def schedule(self, start_s: float, stop_s: float) -> None:
        super().schedule(self.flow.delayed(start_s, stop_s), stop_s)

    def choose_control(self, sock: socket.socket) -> None:
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, self.flow.kernel_cc.encode())

    @cached_property
    def window_bytes(self) -> int:
        """Half a segment more than the flow's, since a window is advertised in coarse steps."""
        packets = self.flow.window_packets
        return int((packets + 0.5) * self.flow.family.tcp_payload(self.flow.size)) if packets else 0

    def clamp(self, receiver: socket.socket) -> None:
        """Hold the advertised window. Autotuning moves it, so each read repeats this."""
        if self.window_bytes:
            receiver.setsockopt(socket.IPPROTO_TCP, socket.TCP_WINDOW_CLAMP, self.window_bytes)
            # A receiver whose window is not growing would otherwise hold its ACKs back.
            receiver.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)

    @cached_property
    def growing(self) -> set[socket.socket]:
        """The receivers that have had no data yet, and no `window`."""
        return set()

    def note_receiver(self, receiver: socket.socket) -> None:
        if not self.window_bytes:
            self.growing.add(receiver)

    def _end_growth(self, receiver: socket.socket) -> None:
        """Keep the window at half the buffer, which is where it starts.

        The first packet raises its bound, and Linux would answer each until it had grown to that.
        """
        self.growing.remove(receiver)
        buffer = receiver.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF)
        receiver.setsockopt(socket.IPPROTO_TCP, socket.TCP_WINDOW_CLAMP, buffer // 2)

    def keep_discarding(self, receiver: socket.socket, **limit: int) -> None:
        """Leave the next reads to the loop, unless `read` must see the first."""
        if receiver not in self.growing:
            self.loop.keep_discarding(receiver, self.window_bytes, **limit)

    def start(self, start_s: float, stop_s: float) -> None:
        sender = self.senders[stop_s] = self.connect()
        self.loop.watch(sender.fileno(), partial(self.write, sender), select.EPOLLOUT)
        self.loop.keep_filling(sender)

    def connect(self) -> socket.socket:
        sender = self.open_sender(self.flow.hosts[0], (self.flow.source, 0))
        sender.connect_ex((self.flow.sink, PORT))
        return sender

    def open_sender(self, host: str, address: tuple[str, int] | None) -> socket.socket:
        flow = self.flow
        try:
            sender = self.open(host, socket.SOCK_STREAM, address)
        except OSError as error:
            limit = "; see ulimit -Hn" if error.errno == errno.EMFILE else ""
            raise RunError(f'flow "{flow.name}" cannot open a socket: {error}{limit}') from error
        self.choose_control(sender)
        return sender

    def write(self, sender: socket.socket) -> None:
        self.send(sender, len(_DATA))

    def send(self, sender: socket.socket, count: int) -> int:
        try:
            return sender.send(_DATA[:count])
        except BlockingIOError:
            return 0
        except OSError as error:
            raise RunError(f'flow "{self.flow.name}" lost its connection: {error}') from error

    def stop(self, stop_s: float) -> None:
        if sender := self.senders.pop(stop_s, None):
            self.reset(sender)

    def reset(self, sender: socket.socket) -> None:
        """End the connection, without sending what is still in the buffer."""
        sender.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET_ON_CLOSE)
        self.close(sender)

    def close(self, sock: socket.socket) -> None:
        self.loop.forget(sock.fileno())
        self.growing.discard(sock)
        sock.close()

    def _accept_all(self, listener: socket.socket) -> None:
        while True:
            try:
                receiver, (address, port, *_) = listener.accept()
            except (BlockingIOError, ConnectionError):
                return
            receiver.setblocking(False)
            self.note_receiver(receiver)
            self.loop.watch(receiver.fileno(), partial(self.receive, receiver, (address, port)))
            self.receive(receiver, (address, port))

    def receive(self, receiver: socket.socket, peer: tuple[str, int]) -> None:
        """Deal with a connection that is new or readable."""
        self.keep_discarding(receiver)
        self.read(receiver)

    def read(self, receiver: socket.socket) -> int:
        """Return the bytes that have come since the last call, and close what has ended."""
        earlier = self.loop.take_discarded(receiver)
        try:
            count = receiver.recv_into(_SCRATCH, 0, socket.MSG_TRUNC)
        except BlockingIOError:
            return earlier
        except OSError:
            count = 0
        if count and receiver in self.growing:
            self._end_growth(receiver)
        elif count:
            self.clamp(receiver)
        else:
            self.close(receiver)
        return earlier + count


class _EmulatedVegas(Bulk[Tcp]):
    """Writes only as much as keeps the bytes in flight within the Vegas window."""

    def setup(self) -> None:
        super().setup()
        self.windows: list[tuple[float, int]] = []

    def start(self, start_s: float, stop_s: float) -> None:
        sender = self.senders[stop_s] = self.connect()
        sender.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.loop.at(start_s, partial(self._poll, sender, Vegas()))

    def _poll(self, sender: socket.socket, vegas: Vegas) -> None:
        if sender not in self.senders.values():
            return
        now = self.loop.now()
        info = sender.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, netlink.TCP_INFO.size)
        mss, rtt_us, _, retransmits, *_, min_rtt_us, _, _ = netlink.TCP_INFO.unpack(info)
        if rtt_us:
            window = vegas.update(now, rtt_us / 1e6, min_rtt_us / 1e6, retransmits)
            if not self.windows or self.windows[-1][1] != window:
                self.windows.append((now, window))
            (in_flight,) = struct.unpack("i", fcntl.ioctl(sender, termios.TIOCOUTQ, bytes(4)))
            if (room := window - -(-in_flight // mss)) > 0:
                self.send(sender, min(room, len(_DATA) // mss) * mss)
        self.loop.at(now + _VEGAS_POLL_S, partial(self._poll, sender, vegas))

    def receive(self, receiver: socket.socket, peer: tuple[str, int]) -> None:
        # A delayed ACK would look like a queue.
        receiver.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
        self.read(receiver)

    def log(self, name: str) -> SenderLog:
        return _Windows(sizes=self.windows)
