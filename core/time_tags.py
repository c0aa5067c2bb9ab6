"""TUF+ at an access point, where what is scarce is time: it shifts each tag by its station's cost.

A tag is the logarithm of a rate, so adding to it multiplies that rate. The first factor is the air
time of one of the station's bits, which turns a flow's rate into its part of the time. The second
is how many flows the station seems to have: the time that it has used, over what one flow would
have used at the highest tag that passed. With both, one threshold gives the stations equal time,
and each station's flows equal rates. Nothing here is kept for a flow.

With groups, the edge has already said who shares with whom, so the second factor is left out.
`shares = "flows"` leaves it out too, and `"bytes"` leaves out both. A station has the weight of its
heaviest flow, so with weights the access point must know them. A station is not charged for what
it sends.
"""

import math
from typing import Final

from fairbed.core.threshold import PEAK_FALL
from fairbed.datapath.labels import decode_tag
from fairbed.datapath.link.wifi.peer import Peers, WifiPeer
from fairbed.datapath.packet import Packet
from fairbed.datapath.policy import LinkInfo

WHOLE_AIR_BPS: Final = 1e8  # the rate whose tag stands for all of the air's time
CROWD_MEMORY_S: Final = 2.0  # longer than TCP's usual sawtooth
LONGEST_GAP_S: Final = 0.2  # between a station's transmissions, beyond which it was silent
WEIGHT_MEMORY_S: Final = 1.0
STRETCH_MEMORY_S: Final = 0.3
SPARE_MEMORY_S: Final = 0.02  # of the air's time


class StationTags:
    def __init__(self, peer: WifiPeer) -> None:
        self.peer = peer
        self.phy_bps = self.frame_error = 0.0  # that `byte_s` is for
        self.byte_s = 8.0 / WHOLE_AIR_BPS
        self.queued_bytes = 0  # in the discipline
        self.shift = 0.0
        self.top = 0.0  # its highest recent tag, as it came
        self.used_bits = self.one_flows_bits = 0.0  # which fade alike
        self.counted_at = 0.0
        self.crowd = 1.0
        self.weight, self.weight_at = 1.0, -math.inf  # of its heaviest recent flow


class TimeTags:
    """It also knows how long the access point's backlog will take, with that of its driver."""

    def __init__(self, peers: Peers, link: LinkInfo, shares: str) -> None:
        self.peers = peers
        self.link = link
        self.shifts = shares != "bytes"
        self.counts_flows = shares == "stations" and not link.policy.has_groups()
        self.has_weights = any(terms.weight != 1.0 for terms in link.policy.configured())
        self.stations = [StationTags(peer) for peer in peers.all]
        self.in_driver: dict[int, StationTags] = {}
        self.queued_s = self.driver_s = 0.0
        self.own_s = self.all_s = STRETCH_MEMORY_S  # of the air, while there was a backlog
        self.idle_from = 0.0
        self.spare = 0.0  # the part of recent transmissions' time that full aggregates would save
        self.unseen_s = 0.0  # of the backlog, which aggregates need and the controller leaves alone

    def arrival(self, packet: Packet, tag: int, now: float) -> float:
        """Return what to add to the packet's tag."""
        station = self.stations[self.peers.of(packet).index]
        peer = station.peer
        if peer.phy_bps != station.phy_bps or peer.frame_error != station.frame_error:
            self._price(station)
        if tag > station.top:
            station.top = float(tag)
        if self.has_weights:
            weight = self.link.policy.terms(packet.flow).weight
            if weight >= station.weight or now > station.weight_at + WEIGHT_MEMORY_S:
                station.weight, station.weight_at = weight, now
        return station.shift

    def _price(self, station: StationTags) -> None:
        peer, mtu = station.peer, self.link.mtu
        station.phy_bps, station.frame_error = peer.phy_bps, peer.frame_error
        byte_s = peer.wifi.packet_s(mtu, peer.phy_bps, peer.frame_error) / mtu
        if byte_s < math.inf:  # or else it gets nothing anyway
            self.queued_s += station.queued_bytes * (byte_s - station.byte_s)
            station.byte_s = byte_s
            self._set_shift(station)

    def _set_shift(self, station: StationTags) -> None:
        if self.shifts:
            station.shift = 64.0 * math.log2(station.crowd * station.byte_s * WHOLE_AIR_BPS / 8.0)

    def joins(self, packet: Packet) -> None:
        station = self.stations[self.peers.of(packet).index]
        station.queued_bytes += packet.size
        self.queued_s += packet.size * station.byte_s

    def leaves(self, packet: Packet, is_sent: bool) -> None:
        station = self.stations[self.peers.of(packet).index]
        station.queued_bytes -= packet.size
        self.queued_s -= packet.size * station.byte_s
        if is_sent:
            self.driver_s += packet.size * station.byte_s
            self.in_driver[station.peer.index] = station

    def waiting_s(self, has_queue: bool) -> float:
        """Return how long the backlog will take, while the stations keep their part of the air."""
        if not has_queue:
            self.queued_s = 0.0  # of its rounding
        return (self.queued_s + self.driver_s) * self.all_s / self.own_s

    def idle_s(self, waiting_s: float, gap_s: float, now: float) -> float:
        """Return for how long the air has had room, given the gap since the last arrival.

        Short aggregates fill the air with half of what it could carry. So while the backlog is too
        short for full ones, the time that those would save counts as idle.
        """
        if not waiting_s:
            return now - self.idle_from
        return self.spare * gap_s if waiting_s <= self.unseen_s else 0.0

    def sent(self, peer: WifiPeer, air_s: float, threshold: float, now: float) -> None:
        """Note a transmission of the access point's."""
        self._count_air(air_s, air_s)
        self.idle_from = now
        self.spare = (self.spare * SPARE_MEMORY_S + peer.spare_s) / (SPARE_MEMORY_S + air_s)
        self.look_at_driver()
        if self.counts_flows:
            self._count_flows(self.stations[peer.index], air_s, threshold, now)

    def received(self, air_s: float) -> None:
        if self.queued_s + self.driver_s > 0.0:
            self._count_air(0.0, air_s)

    def _count_air(self, own_s: float, all_s: float) -> None:
        keep = STRETCH_MEMORY_S / (STRETCH_MEMORY_S + all_s)
        self.own_s, self.all_s = self.own_s * keep + own_s, self.all_s * keep + all_s

    def look_at_driver(self) -> None:
        self.in_driver = {n: each for n, each in self.in_driver.items() if each.peer.unsent}
        self.driver_s = sum([x.peer.unsent_bytes * x.byte_s for x in self.in_driver.values()], 0.0)

    def _count_flows(
        self, station: StationTags, air_s: float, threshold: float, now: float
    ) -> None:
        gap_s, station.counted_at = now - station.counted_at, now
        keep = math.exp(-gap_s / CROWD_MEMORY_S)
        passed_bps = decode_tag(int(max(min(threshold - station.shift, station.top), 0.0)))
        station.used_bits = station.used_bits * keep + 8.0 * air_s / station.byte_s
        station.one_flows_bits = station.one_flows_bits * keep + passed_bps * min(
            gap_s, LONGEST_GAP_S
        )
        station.top = max(station.top - PEAK_FALL * gap_s, 0.0)
        station.crowd = max(station.used_bits / station.one_flows_bits / station.weight, 1.0)
        self._set_shift(station)
