"""TUF+'s core: it sheds the tags above a threshold, and serves sparse flows first.

It holds nothing for a flow. The threshold is the fair rate, so a label's octave shows whether the
packet's flow is well below that. Such packets take the lane, and all others share one FIFO. The
lane changes only the order of service: what a flow gets is decided by the threshold alone.

A packet takes the lane if the top of its octave is at most 0.7 of the fair rate. After nine
full-sized packets from the lane, one from the FIFO is sent. A flow that slows down into the lane
can overtake its own packets, but it has few of them in the queue by then. A full buffer sheds from
the longer of the two queues. Unlabelled packets count together as one flow.

The threshold follows the link's measured capacity. Otherwise, when that falls, TCP's rate and tags
fall with it, and the windows sit in the queue. It stands still while a packet is over 7 ms overdue.
Otherwise an outage looks like a huge queue, and every retransmission is dropped.

After an outage it drops the datagrams that have gone stale. TCP's packets are all kept, and so is
the window that any other transfer had in flight: without their ACKs, the sender would wait for a
timer that the outage has made very long.

At a Wi-Fi access point the tags, the threshold and the queue are all reckoned in air time.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, Final, Literal

from fairbed.core.drain_rate import STALL_S, DrainRate
from fairbed.core.lane import Lane
from fairbed.core.tag_queue import TagQueue
from fairbed.core.threshold import Threshold
from fairbed.core.time_tags import WHOLE_AIR_BPS, TimeTags
from fairbed.datapath.discipline import USUAL_AGGREGATE_S, Drop
from fairbed.datapath.labels import (
    MAX_TAG,
    TAG_BITS,
    TUF_PLUS_DSCP,
    decode_tag,
    encode_octave,
    encode_tag,
)
from fairbed.datapath.link.wifi.access_point import StationAware
from fairbed.datapath.link.wifi.peer import Peers, WifiPeer
from fairbed.datapath.packet import TCP, Packet
from fairbed.datapath.params import Seconds, param
from fairbed.datapath.rate_meter import RateMeter

TARGET_S: Final = 0.0035
WIFI_TARGET_AGGREGATES: Final = 3.0  # a packet's own, the one that is on the air, and one of queue
MARK_BAND: Final = 2.0  # tags: 2% is all that a flow gains by ignoring marks
LANE_MARGIN: Final = 32.0  # tags from the top of a sparse flow's octave to the fair rate
# In a longer outage every flow looks sparse. TCP's retransmissions would then overtake the packets
# that they repeat, and it could no longer tell that its timeout was needless.
OUTAGE_S: Final = 0.2
LANE_TURN_PACKETS: Final = 9  # full-sized, that the lane may send for each one of the FIFO's


@dataclass(frozen=True)
class TufPlusParams:
    target: Seconds | None = param(
        None, "mean queue delay: 3.5 ms, from 2 packets to buffer/4; on Wi-Fi 12 ms"
    )
    slack: float = param(96.0, "tags by which a second of idling raises the threshold")
    ecn: bool = param(True, "mark ECN-capable packets that are just above the threshold")
    lane: bool = param(True, "serve sparse flows first; false gives one FIFO, and plain tags")
    shares: Literal["stations", "flows", "bytes"] | None = param(
        None,
        "on Wi-Fi: equal time for stations (the default) or flows, or equal bytes",
    )


class TufPlus(StationAware):
    """Sheds high tags at a delay target, and serves sparse flows first; tags are long-run rates."""

    Params: ClassVar[type] = TufPlusParams
    headers_only: ClassVar[bool] = True
    aggregate_s: ClassVar[float] = USUAL_AGGREGATE_S

    @classmethod
    def honours_groups(cls, params: Any) -> bool:
        return True  # they are in the edge's tags

    def setup(self) -> None:
        params: TufPlusParams = self.params
        self.mark_band = MARK_BAND if params.ecn else 0.0
        self.has_lane = params.lane
        self.lane = Lane()
        self.fifo = TagQueue()
        self.overtaken_bytes = 0  # that the lane has sent while the FIFO's first packet waited
        self.stopped_at = self.resumed_at = 0.0  # the last outage, or any silence as long
        self.unlabelled = RateMeter(0.1)  # all of them count as one flow
        self.drain = DrainRate(self.link.rate_bps)
        self.threshold = Threshold(params.slack, self.drain.in_tags())
        self.air: TimeTags | None = None

    def meet(self, peers: Peers) -> None:
        self.air = TimeTags(peers, self.link, self.params.shares or "stations")
        self.tune()

    def charge(self, peer: WifiPeer, air_s: float, is_downlink: bool, now: float) -> None:
        assert self.air is not None
        if is_downlink:
            self.air.sent(peer, air_s, self.threshold.tag, now)
        else:
            self.air.received(air_s)

    def tune(self) -> None:
        link, threshold = self.link, self.threshold
        if self.air is not None:
            self._tune_for_wifi(self.air)
            return
        packet_s = 8.0 * link.mtu / self.drain.recent_bps
        least_s = max(TARGET_S, threshold.gains.target_packets * packet_s)
        buffer_s = link.buffer.in_packets(link.mtu) * packet_s
        threshold.target_s = self.params.target or min(least_s, buffer_s / 4.0)

    def _tune_for_wifi(self, air: TimeTags) -> None:
        """The controller's gains are for its usual target, so it sees only the top of the queue."""
        link, aggregate_s = self.link, air.peers.all[0].wifi.ampdu_s
        least_s = max(WIFI_TARGET_AGGREGATES * aggregate_s, TARGET_S + aggregate_s)
        buffer_s = 8.0 * link.buffer.in_bytes(link.mtu) / link.rate_bps
        target_s = self.params.target or min(least_s, buffer_s / 4.0 + 2.0 * aggregate_s)
        ahead_s = max(target_s - aggregate_s, target_s / 2.0)  # of a packet's own aggregate
        self.threshold.target_s = min(ahead_s, TARGET_S)
        air.unseen_s = ahead_s - self.threshold.target_s

    def enqueue(self, packet: Packet, now: float) -> None:
        label = packet.label(TUF_PLUS_DSCP)
        if label is None:
            rate_bps = self.unlabelled.add(packet.size, now) / self.link.policy.tag_scale
            label = encode_octave(rate_bps) | encode_tag(rate_bps * self.rng.random())
        tag, octave = label & MAX_TAG, label >> TAG_BITS
        threshold, air, shift = self.threshold, self.air, 0.0
        if air is None:
            waiting_s = 8.0 * (self.bytes - packet.size) / self.drain.recent_bps
            overdue_s = now - self.drain.done_at
        else:
            shift = air.arrival(packet, tag, now)
            tag = max(min(tag + round(shift), MAX_TAG), 0)
            waiting_s = air.waiting_s(has_queue=self.packets > 1)
            overdue_s = air.idle_s(waiting_s, now - threshold.last_s, now)
            waiting_s = max(waiting_s - air.unseen_s, 0.0)
        if waiting_s and overdue_s > STALL_S:
            excess = threshold.hold(float(tag), now)
        else:
            excess = threshold.steer(float(tag), waiting_s, overdue_s, now)
        if excess > 0.0 and not (excess <= self.mark_band and self.mark(packet)):
            self.drop(packet, Drop.OVER_SHARE)
            return
        if air is not None:
            air.joins(packet)
        is_sparse = octave > 0 and 64.0 * octave + shift + LANE_MARGIN <= threshold.fair_tag()
        if is_sparse and self.has_lane and not (waiting_s and overdue_s > OUTAGE_S):
            self.lane.append(packet, octave)
        else:
            self.fifo.append(packet, tag)
        while self.overfull():
            self._shed(self._push_out(), Drop.PUSHED_OUT)

    def _shed(self, packet: Packet, reason: str) -> None:
        if self.air is not None:
            self.air.leaves(packet, is_sent=False)
        self.drop(packet, reason)

    def _push_out(self) -> Packet:
        """From the longer of the two queues."""
        if 2 * self.lane.bytes > self.bytes:
            return self.lane.pop_fastest()
        return self.fifo.pop_highest()

    def dequeue(self, now: float) -> Packet | None:
        if now > self.drain.done_at + OUTAGE_S:
            self.stopped_at, self.resumed_at = self.drain.done_at, now
        while True:
            has_turn = self.overtaken_bytes < LANE_TURN_PACKETS * self.link.mtu
            if self.lane.present and (has_turn or not self.fifo.present):
                packet, was_in_lane = self.lane.pop_slowest(), True
            elif self.fifo.present:
                packet, was_in_lane = self.fifo.pop_oldest(), False
            else:
                return None
            if not (packet.time < self.resumed_at and self._is_stale(packet, was_in_lane, now)):
                break
            self._shed(packet, Drop.STALE)
        if not was_in_lane:
            self.overtaken_bytes = 0
        elif self.fifo.present:
            self.overtaken_bytes += packet.size
        has_moved = self.drain.leaves(packet.size, packet.time < now, now)
        if self.air is not None:  # whose capacity is always one second in each second
            self.air.leaves(packet, is_sent=True)
        elif has_moved:
            self.threshold.follow(self.drain.in_tags(), self.drain.is_steady())
            self.tune()
        return packet

    def _is_stale(self, packet: Packet, was_in_lane: bool, now: float) -> bool:
        """Of a packet that came before the link resumed."""
        may_be_window = not was_in_lane and packet.time < self.stopped_at + OUTAGE_S
        return now - packet.time > OUTAGE_S and packet.protocol != TCP and not may_be_window

    def give_up(self, now: float) -> Packet | None:
        self.drain.bits = 0.0  # these do not cross the link, so they are no measure of it
        packet = self.take(now)
        self.drain.bits = 0.0
        if self.air is not None:
            self.air.look_at_driver()
        return packet

    def gauges(self) -> dict[str, float]:
        """Only while the threshold is near enough to the tags to matter."""
        tag = self.threshold.tag
        if tag > self.threshold.peak + 64.0:
            return {}
        if self.air is not None and self.air.shifts:
            return {"tag_threshold": tag, "fair_airtime": decode_tag(int(tag)) / WHOLE_AIR_BPS}
        fair_bps = decode_tag(int(tag)) * self.link.policy.tag_scale
        return {"tag_threshold": tag, "fair_rate_bps": fair_bps}
