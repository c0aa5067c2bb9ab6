"""Carries what reaches the far end of the link on to the machine's network, by ordinary sockets.

A SYN is held while the real connection is tried, so the command learns of a refusal as it would on
a real path. Across the link, both ends are then sockets of the kernel. This process stays in the
machine's network namespace; one of its threads makes the sockets of the testbed's side.
"""

import asyncio
import contextlib
import errno
import os
import resource
import socket
import struct
import time
from collections.abc import Callable, Coroutine
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import TypeVar

from fairbed.datapath.crafting import send_raw
from fairbed.datapath.errors import FairbedError
from fairbed.datapath.family import IPV4, Family, family_of, unpacked
from fairbed.datapath.nfqueue.choice import open_driver
from fairbed.datapath.nfqueue.spec import QueueSpec
from fairbed.datapath.packet import TCP, Packet
from fairbed.datapath.system import linux, netlink
from fairbed.datapath.system.channel import Channel, Progress
from fairbed.testbed.process.invoker import sudo_user
from fairbed.testbed.under.refusals import refusal

T = TypeVar("T")
Address = tuple[str, int]
Ends = tuple[Address, Address]  # the command's, and the one that it asked for
_CHUNK_BYTES = 1 << 17
_IDLE_S = 130.0  # longer than Linux goes on sending a SYN
_LAST_WORDS_S = 0.02
_PRIORITY = -10
_RESET_ON_CLOSE = struct.pack("ii", 1, 0)


def _ends(packet: Packet) -> Ends:
    ports = struct.unpack_from("!HH", packet.data, packet.transport_at)
    return (unpacked(packet.source), ports[0]), (
        unpacked(packet.destination),
        ports[1],
    )


def _socket(kind: int, like: str, protocol: int = 0) -> socket.socket:
    return socket.socket(family_of(like).socket_family, kind | socket.SOCK_NONBLOCK, protocol)


class Relay:
    def __init__(self, network: int, machine: str) -> None:
        """The address `machine` stands for its loopback."""
        self.machine = {machine, IPV4.twin(machine)}
        self.loop = asyncio.get_running_loop()
        self.inner = ThreadPoolExecutor(1, initializer=linux.setns, initargs=(network,))
        self.driver = self._inside(lambda: open_driver("netlink", QueueSpec(0)))
        self.raw = {
            family_of(like): self._inside(
                partial(_socket, socket.SOCK_RAW, like, socket.IPPROTO_RAW)
            )
            for like in self.machine
        }
        self.listeners: dict[tuple[Family, int], socket.socket] = {}
        self.trying: set[Ends] = set()
        self.handshakes: dict[Ends, asyncio.Future[socket.socket]] = {}  # until the connection ends
        self.last_datagram_s: dict[Ends, float] = {}
        self.tasks: set[asyncio.Task[None]] = set()
        self.loop.add_reader(self.driver.fileno(), self._on_packets)

    def _inside(self, make: Callable[[], T]) -> T:
        return self.inner.submit(make).result()

    def _start(self, work: Coroutine[None, None, None]) -> None:
        self.tasks.add(task := self.loop.create_task(work))
        task.add_done_callback(self.tasks.discard)

    def _on_packets(self) -> None:
        passed, dropped = list[Packet](), list[Packet]()
        for packet in self.driver.read(0.0):
            if len(packet.data) < packet.transport_at + 8:
                dropped.append(packet)
            elif packet.protocol != TCP:
                (passed if self._expect_datagram(packet) else dropped).append(packet)
            elif (ends := _ends(packet)) in self.trying:
                dropped.append(packet)
            elif ends in self.handshakes:
                passed.append(packet)
            else:
                self.trying.add(ends)
                self._start(self._carry_connection(packet, ends))
        self.driver.decide(passed, dropped)

    def _refuse(self, packet: Packet, error: OSError) -> None:
        if error.errno != errno.ETIMEDOUT:
            with contextlib.suppress(OSError):
                send_raw(self.raw[family_of(packet.source)], refusal(packet, error.errno or 0))

    async def _connect(self, address: str, port: int) -> socket.socket:
        if address in self.machine:
            return await self._connect("127.0.0.1", port)
        sock = _socket(socket.SOCK_STREAM, address)
        try:
            await self.loop.sock_connect(sock, (address, port))
        except OSError:
            sock.close()
            if address == "127.0.0.1":  # a server for "localhost" may have taken only this
                with contextlib.suppress(OSError):
                    return await self._connect("::1", port)
            raise
        return sock

    async def _carry_connection(self, syn: Packet, ends: Ends) -> None:
        try:
            outer = await self._connect(*ends[1])
            self._listen(*ends[1])
        except OSError as error:
            self._refuse(syn, error)
            self.driver.decide([], [syn])
            return
        finally:
            self.trying.discard(ends)
        handshake = self.handshakes[ends] = self.loop.create_future()
        self.driver.decide([syn], [])
        pair = [outer]
        try:
            pair.append(inner := await asyncio.wait_for(handshake, _IDLE_S))
            async with asyncio.TaskGroup() as both:
                both.create_task(self._pour(inner, outer))
                both.create_task(self._pour(outer, inner))
        except* OSError:  # a reset, or no handshake: the other side gets a reset too
            for sock in pair:
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET_ON_CLOSE)
        finally:
            del self.handshakes[ends]
            for sock in pair:
                sock.close()

    async def _pour(self, source: socket.socket, sink: socket.socket) -> None:
        sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # its writer has chosen already
        while data := await self.loop.sock_recv(source, _CHUNK_BYTES):
            await self.loop.sock_sendall(sink, data)
            await asyncio.sleep(0)  # neither call yields while it can go on
        sink.shutdown(socket.SHUT_WR)

    def _listen(self, like: str, port: int) -> None:
        if (family := family_of(like), port) not in self.listeners:
            listener = self._inside(lambda: _socket(socket.SOCK_STREAM, like))
            if family != IPV4:
                listener.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
            listener.bind(("", port))
            listener.listen(4096)
            self.listeners[family, port] = listener
            self.loop.add_reader(listener, self._accept, listener)

    def _accept(self, listener: socket.socket) -> None:
        with contextlib.suppress(OSError):
            inner, peer = listener.accept()
            inner.setblocking(False)
            handshake = self.handshakes.get((peer[:2], inner.getsockname()[:2]))
            inner.close() if handshake is None or handshake.done() else handshake.set_result(inner)

    def _expect_datagram(self, packet: Packet) -> bool:
        """Have a socket ready for it. The kernel still checks it and joins its fragments."""
        client, (address, port) = ends = _ends(packet)
        if ends not in self.last_datagram_s:
            try:
                real = "127.0.0.1" if address in self.machine else address
                outer = _socket(socket.SOCK_DGRAM, real)
                outer.connect((real, port))
                inner = self._inside(lambda: _socket(socket.SOCK_DGRAM, address))
                inner.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
                inner.bind((address, port))
                inner.connect(client)
            except OSError as error:
                self._refuse(packet, error)
                return False
            for source, sink in ((inner, outer), (outer, inner)):
                netlink.enlarge_receive_buffer(source, 4 << 20)
                self.loop.add_reader(source, self._pass_datagrams, source, sink, packet, ends)
            self.loop.call_later(_IDLE_S, self._expire, ends, inner, outer)
        self.last_datagram_s[ends] = time.monotonic()
        return True

    def _pass_datagrams(
        self, source: socket.socket, sink: socket.socket, first: Packet, ends: Ends
    ) -> None:
        self.last_datagram_s[ends] = time.monotonic()
        try:
            for _ in range(64):
                sink.send(source.recv(1 << 16))
        except BlockingIOError:
            pass
        except OSError as error:
            self._refuse(first, error)

    def _expire(self, ends: Ends, *pair: socket.socket) -> None:
        if time.monotonic() - self.last_datagram_s[ends] < _IDLE_S:
            self.loop.call_later(_IDLE_S, self._expire, ends, *pair)
            return
        del self.last_datagram_s[ends]
        for sock in pair:
            self.loop.remove_reader(sock)
            sock.close()


async def _serve(channel: Channel, network: int, machine: str) -> None:
    try:
        relay = Relay(network, machine)
    except FairbedError as error:
        channel.send(error)
        return
    if invoker := sudo_user():  # this thread's sockets are then that user's, also to a firewall
        linux.libc.setfsuid(invoker[0])
    caller_is_done = asyncio.Event()
    relay.loop.add_reader(channel.fileno(), caller_is_done.set)
    channel.send(Progress.READY)
    await caller_is_done.wait()
    relay.loop.remove_reader(channel.fileno())
    await asyncio.sleep(_LAST_WORDS_S)
    os._exit(0)


def main() -> None:
    channel = Channel.to_parent()
    _, fds, _, _ = socket.recv_fds(channel.sock, 1, 2)
    if not fds:  # no testbed came about
        return
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    with contextlib.suppress(OSError):
        os.setpriority(os.PRIO_PROCESS, 0, _PRIORITY)
    if os.geteuid() != 0:
        linux.setns(fds[0])
    asyncio.run(_serve(channel, fds[1], channel.receive()))
