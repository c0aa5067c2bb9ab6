"""The access point, or one station: its discipline, its driver's queue and its backoff.

    discipline ── driver's queue, for each station ── aggregate ── air

A discipline gives packets in its own order, but an aggregate is for one station. So a driver must
take packets ahead of time and sort them. Ours takes them as late and as few as it can: when it has
won the air, until one station has a full aggregate or all together have the time of two. It then
serves the stations in turn. A `StationScheduler` needs no such queue.

Each failure doubles the range of the backoff. Packets for a station that is out of reach are
dropped as `link_down`, and take no time. All of a packet's stay is queue delay, except for one
preamble and its own frame.

A scheme that needs the link's rate, such as CSFQ or RED, is told what the sender has sent in the
last 0.1 s in which it had a backlog.
"""

import math
from collections import deque
from collections.abc import Callable
from random import Random
from typing import Final

from fairbed.datapath.discipline import Discipline, Drop
from fairbed.datapath.link.chain import LinkLedger, LinkStage
from fairbed.datapath.link.conditions import Conditions
from fairbed.datapath.link.media import airtime
from fairbed.datapath.link.noise import SPREAD_PACKETS, Noise
from fairbed.datapath.link.waits import MOST_REMEMBERED
from fairbed.datapath.link.wifi.access_point import StationScheduler
from fairbed.datapath.link.wifi.peer import Frame, Peers, WifiPeer
from fairbed.datapath.packet import Packet

_PREAMBLE_S: Final[float] = airtime.PREAMBLE_S
_LEAST_WINDOW: Final[int] = airtime.LEAST_WINDOW
_MOST_WINDOW: Final[int] = airtime.MOST_WINDOW
DRIVER_AGGREGATES: Final = 2
_RATE_MEMORY_S: Final = 0.1  # of time in which the sender had something to send
_TELL_EVERY_S: Final = 0.025  # of such time
_LEAST_RATE_BPS: Final = 12_000.0


class FlowTime:
    def __init__(self) -> None:
        self.air_s = 0.0


class Outlet:
    """What the senders of one direction share: its settings, its books and its next stage."""

    def __init__(self, ledger: LinkLedger, following: LinkStage, peers: Peers) -> None:
        self.ledger = ledger
        self.next = following
        self.peers = peers
        self.overhead_bytes = self.retries = 0
        self.driver_s = 0.0
        self.frame_sizes: dict[int, int] = {}
        self.sent_bytes = self.line_bytes = 0
        self.found_empty = 0  # times that a sender began to contend
        self.booked_as: Callable[[bytes, bytes], bytes] | None = None
        self.by_flow: dict[bytes, FlowTime] = {}
        self.by_addresses: dict[bytes, FlowTime] = {}

    def frame_of(self, packet: Packet) -> Frame:
        size = packet.size + self.overhead_bytes
        on_air = self.frame_sizes.get(size)
        if on_air is None:
            on_air = self.frame_sizes[size] = airtime.frame_bytes(size)
        return Frame(packet, on_air)

    def flow_of(self, packet: Packet) -> FlowTime:
        addresses = packet.data[12:20] if packet.ipv4 else packet.data[8:40]
        found = self.by_addresses.get(addresses)
        if found is None:
            if len(self.by_addresses) >= MOST_REMEMBERED:
                self.by_addresses.clear()
            key = self.booked_as(packet.source, packet.destination) if self.booked_as else b""
            found = self.by_addresses[addresses] = self.by_flow.setdefault(key, FlowTime())
        return found

    def deliver(self, peer: WifiPeer, now: float) -> None:
        """Pass on, in order, the frames that no longer wait for an earlier one."""
        frames = peer.frames
        while frames and frames[0].is_settled:
            packet = frames.popleft().packet
            if packet is not None:
                peer.sent_bytes += packet.size
                self.sent_bytes += packet.size
                self.line_bytes += packet.size + self.overhead_bytes
                self.ledger.depart(packet, now)
                packet.time = now
                self.next.accept(packet)

    def lose(self, packets: list[Packet]) -> None:
        for packet in packets:
            self.ledger.lose(packet, Drop.LINK_DOWN)


class WifiSender:
    """It has a generator of its own, so what happens at one instant may happen in any order."""

    def __init__(
        self, discipline: Discipline, outlet: Outlet, rng: Random, rate_bps: float
    ) -> None:
        self.discipline = discipline
        self.scheduler: StationScheduler | None = None
        self.outlet = outlet
        self.rng = rng
        self.noise: Noise | None = None
        self.turns: deque[WifiPeer] = deque()  # for which the driver has frames
        self.rank = 0  # on its air
        self.is_contending = False
        self.window = _LEAST_WINDOW
        self.due_slot = 0  # the air's count of idle slots at which its backoff ends
        # Of its last transmission:
        self.peer = outlet.peers.all[0]
        self.sending: list[Frame] = []
        self.sending_bytes = self.arrived_bytes = 0
        self.data_s = 0.0
        # What it gets through while it has something to send, which is its discipline's rate.
        self.rate_bps = rate_bps
        self.busy_from = self.untold_s = 0.0

    def configure(self, conditions: Conditions, now: float) -> None:
        self.offer_held(math.inf, now)
        self.discipline.link.follow(self.rate_bps, conditions.buffer)
        self.discipline.link_changed()

    def draw_backoff(self, slot: int) -> None:
        self.due_slot = slot + int(self.rng.random() * self.window)

    def accept(self, packet: Packet) -> None:
        """An arrival at a backlog meets it a little late, as on a wire, but misses no turn."""
        noise, now = self.noise, packet.time
        if noise is not None and self.is_contending and self.discipline.packets:
            self.offer_held(now, now)
            noise.hold(packet, SPREAD_PACKETS * 8.0 * self.discipline.link.mtu / self.rate_bps)
        else:
            self.offer_held(math.inf, now)
            self.discipline.offer(packet, now)

    def offer_held(self, until: float, now: float) -> None:
        """Offer the packets that the noise holds until then, but none later than `now`."""
        noise, ledger = self.noise, self.outlet.ledger
        while noise is not None and noise.packets and (at := noise.next_at) <= until:
            at = min(at, now)
            ledger.at(at)
            self.discipline.offer(noise.pop(), at)
        ledger.at(now)

    def has_packets(self) -> bool:
        noisy = 0 if self.noise is None else self.noise.packets
        return bool(self.discipline.packets or noisy or self.turns)

    def fill_driver(self, now: float) -> None:
        if self.scheduler is not None:
            return
        outlet, peers = self.outlet, self.outlet.peers
        held_s, is_full = 0.0, False
        for peer in list(self.turns):
            if self._reaches(peer, now):
                held_s += 8.0 * peer.unsent_bytes / peer.phy_bps
                is_full = is_full or peer.is_full()
        while not is_full and held_s < outlet.driver_s:
            packet = self.discipline.take(now)
            if packet is None:
                return
            peer = peers.of(packet)
            if not peer.frames:
                if not self._reaches(peer, now):
                    outlet.lose([packet])
                    continue
                self.turns.append(peer)
            peer.add(outlet.frame_of(packet))
            held_s += 8.0 * peer.last_size / peer.phy_bps
            is_full = peer.is_full()

    def _reaches(self, peer: WifiPeer, now: float) -> bool:
        """Bring a station's rate up to date. One that is out of reach loses its frames."""
        peer.follow_log(now - self.outlet.peers.epoch)
        if not peer.phy_bps and peer.frames:
            self.turns.remove(peer)
            self.outlet.lose(peer.flush())
        return peer.phy_bps > 0.0

    def _scheduled(self, scheduler: StationScheduler, now: float) -> WifiPeer | None:
        while (peer := scheduler.next_peer()) is not None:
            is_in_reach = self._reaches(peer, now)
            while not peer.is_full() and (packet := scheduler.take(now)) is not None:
                if not is_in_reach:
                    self.outlet.lose([packet])
                    continue
                if not peer.frames:
                    self.turns.append(peer)
                peer.add(self.outlet.frame_of(packet))
            if peer.frames:
                return peer
        return None

    def start(self, now: float) -> bool:
        """Begin a transmission, unless it turns out to have nothing that it may send."""
        self.offer_held(math.inf, now)
        if self.scheduler is not None:
            peer = self._scheduled(self.scheduler, now)
        else:
            self.fill_driver(now)
            peer = self.turns[0] if self.turns else None
        if peer is None:
            return False
        self.peer, self.sending, self.sending_bytes = peer, peer.aggregate(), 0
        for frame in self.sending:
            self.sending_bytes += frame.size
        peer.note_length(len(self.sending), self.sending_bytes)
        self.data_s = _PREAMBLE_S + 8.0 * self.sending_bytes / peer.phy_bps
        return True

    def finish(self, now: float, air_s: float, has_collided: bool) -> None:
        """End the transmission, which has taken that much of the air's time."""
        peer, outlet, self.arrived_bytes = self.peer, self.outlet, 0
        if not self.sending:  # the link has gone down
            return
        outlet.ledger.at(now)
        peer.air_s += air_s
        peer.aggregates += 1
        peer.collisions += has_collided
        peer.sent_frames += len(self.sending)
        error, has_dropped = peer.frame_error, False
        byte_s = air_s / self.sending_bytes
        own_byte_s = (self.data_s - _PREAMBLE_S) / self.sending_bytes
        for frame in self.sending:
            packet = frame.packet
            assert packet is not None
            outlet.flow_of(packet).air_s += frame.size * byte_s
            peer.retries += frame.failures > 0
            if not (has_collided or (error and self.rng.random() < error)):
                peer.settle(frame)
                self.arrived_bytes += packet.size
                packet.waits_from += _PREAMBLE_S + frame.size * own_byte_s  # which is no waiting
            elif frame.failures < outlet.retries:
                frame.failures += 1
            else:
                peer.settle(frame)
                frame.packet, has_dropped = None, True
                outlet.ledger.lose(packet, Drop.RETRY_LIMIT)
        self.sending = []
        # Only a transmission of which nothing has arrived gets no block ACK.
        is_anew = self.arrived_bytes > 0 or has_dropped
        self.window = _LEAST_WINDOW if is_anew else min(2 * self.window, _MOST_WINDOW)
        outlet.deliver(peer, now)
        self.turns.remove(peer)
        if peer.frames:
            self.turns.append(peer)

    def measure_rate(self, until: float) -> None:
        """Count the time since its last transmission, or since it began to contend."""
        took_s, self.busy_from = until - self.busy_from, until
        bits = self.rate_bps * _RATE_MEMORY_S + 8.0 * self.arrived_bytes
        self.rate_bps = max(bits / (_RATE_MEMORY_S + took_s), _LEAST_RATE_BPS)
        self.untold_s += took_s
        if self.untold_s >= _TELL_EVERY_S:
            self.untold_s = 0.0
            self.discipline.link.follow(self.rate_bps, self.discipline.link.buffer)
            self.discipline.link_changed()

    def rest(self, now: float) -> None:
        """Let the discipline find itself empty, as it does on a wire."""
        if self.scheduler is not None:
            self.scheduler.next_peer()
        else:
            self.discipline.take(now)

    def beyond_discipline(self) -> list[Packet]:
        """Return the packets that the driver has."""
        return [packet for peer in self.turns for packet in peer.packets()]

    def flush(self, now: float) -> list[Packet]:
        packets = [packet for peer in self.turns for packet in peer.flush()]
        self.turns.clear()
        self.sending = []
        while (packet := self.discipline.give_up(now)) is not None:
            packets.append(packet)
        return packets + (self.noise.flush() if self.noise else [])
