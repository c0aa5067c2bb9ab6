"""The frames between the access point and one station, in one direction, under a block ACK.

Each frame is damaged with the chance `frame_error`, whatever its length. A lost frame is sent again
in a later aggregate, and dropped as `retry_limit` after the last retry. Packets leave in order, so
those behind it wait, and the sender never runs more than 64 frames ahead of it.
"""

import math
from collections import deque
from collections.abc import Mapping
from ipaddress import IPv4Network
from typing import Final

from fairbed.datapath.link.media import airtime
from fairbed.datapath.link.media.airtime import Station, Wifi
from fairbed.datapath.link.waits import MOST_REMEMBERED
from fairbed.datapath.packet import Packet
from fairbed.datapath.stats import StationStats

_BLOCK_ACK_FRAMES: Final[int] = airtime.BLOCK_ACK_FRAMES
_AHEAD_S: Final[float] = airtime.AIFS_S + airtime.MEAN_BACKOFF_S + airtime.PREAMBLE_S


class Frame:
    def __init__(self, packet: Packet, size: int) -> None:
        self.packet: Packet | None = packet  # None once it has been dropped
        self.size = size  # on the air
        self.failures = 0
        self.is_settled = False  # it has arrived or been dropped, but an earlier one has not


class WifiPeer:
    """Holds each frame from when it leaves its discipline until all before it are settled."""

    def __init__(self, index: int, wifi: Wifi) -> None:
        self.index = index
        self.frames: deque[Frame] = deque()
        self.unsent = self.unsent_bytes = self.last_size = 0
        self.wifi = wifi
        self.station: Station = wifi.stations[index]
        self.has_log = False
        self.phy_bps = 0.0  # 0 while it is out of reach
        self.frame_error = self.answer_s = self.most_bytes = 0.0
        self.most_frames = 0
        self.air_s = 0.0
        self.spare_s = 0.0  # of its last transmission: what its frames would save in full ones
        self.aggregates = self.collisions = self.sent_frames = self.retries = self.sent_bytes = 0
        self.configure(wifi, 0.0)

    def configure(self, wifi: Wifi, run_s: float) -> None:
        self.wifi, self.station = wifi, wifi.stations[self.index]
        self.has_log = self.station.log is not None
        self.frame_error, self.most_frames = self.station.frame_error, wifi.ampdu_frames
        self._set_rate(self.station.phy_bps_at(run_s))

    def follow_log(self, run_s: float) -> None:
        if self.has_log:
            self._set_rate(self.station.phy_bps_at(run_s))

    def _set_rate(self, phy_bps: float) -> None:
        self.phy_bps = phy_bps
        self.answer_s, self.most_bytes = airtime.answer_s(phy_bps), self.wifi.most_bytes(phy_bps)

    def add(self, frame: Frame) -> None:
        self.frames.append(frame)
        self.unsent += 1
        self.unsent_bytes += frame.size
        self.last_size = frame.size

    def settle(self, frame: Frame) -> None:
        frame.is_settled = True
        self.unsent -= 1
        self.unsent_bytes -= frame.size

    def is_full(self) -> bool:
        """Whether one more frame like the last would have to wait for a later aggregate."""
        return self.unsent > 0 and (
            self.unsent >= self.most_frames
            or self.unsent_bytes + self.last_size > self.most_bytes
            or len(self.frames) >= _BLOCK_ACK_FRAMES
        )

    def aggregate(self) -> list[Frame]:
        """Return the oldest frames that have not arrived, as many as fit."""
        chosen: list[Frame] = []
        size = place = 0
        for frame in self.frames:
            place += 1
            if frame.is_settled:
                continue
            size += frame.size
            if chosen and (size > self.most_bytes or place > _BLOCK_ACK_FRAMES):
                break
            chosen.append(frame)
            if len(chosen) == self.most_frames:
                break
        return chosen

    def note_length(self, frames: int, size: int) -> None:
        """Note what the aggregate that is about to be sent holds."""
        most_frames = min(self.most_frames, max(int(self.most_bytes * frames / size), 1))
        self.spare_s = (_AHEAD_S + self.answer_s) * max(1.0 - frames / most_frames, 0.0)

    def packets(self) -> list[Packet]:
        return [frame.packet for frame in self.frames if frame.packet is not None]

    def flush(self) -> list[Packet]:
        packets = self.packets()
        self.frames.clear()
        self.unsent = self.unsent_bytes = 0
        return packets

    def stats(self) -> StationStats:
        return StationStats(
            air_s=self.air_s,
            aggregates=self.aggregates,
            collisions=self.collisions,
            frames=self.sent_frames,
            retries=self.retries,
            sent_bytes=self.sent_bytes,
        )


class Peers:
    """One direction's, by the address at the stations' end of each packet."""

    def __init__(self, wifi: Wifi, blocks: Mapping[str, IPv4Network], is_downlink: bool) -> None:
        self.all = [WifiPeer(index, wifi) for index in range(len(wifi.stations))]
        self.blocks = [
            (int(block.network_address), int(block.broadcast_address), peer)
            for peer in self.all
            if (block := blocks.get(peer.station.name))
        ]
        self.is_downlink = is_downlink
        self.by_address: dict[bytes, WifiPeer] = {}
        self.epoch = math.inf  # from which the logs run

    def of(self, packet: Packet) -> WifiPeer:
        address = packet.destination if self.is_downlink else packet.source
        peer = self.by_address.get(address)
        if peer is None:
            if len(self.by_address) >= MOST_REMEMBERED:
                self.by_address.clear()
            peer = self.by_address[address] = self._find(int.from_bytes(address[-4:]))
        return peer

    def _find(self, number: int) -> WifiPeer:
        for first, last, peer in self.blocks:
            if first <= number <= last:
                return peer
        return self.all[0]
