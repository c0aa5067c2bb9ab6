"""TUF+'s core: one FIFO that sheds the tags above a threshold, which a delay target steers.

A short queue holds too few packets for its highest tag to be a good victim, so the threshold is
kept by a PI controller, as PIE keeps its probability. Tags are logarithms (64 to an octave), which
makes one set of gains right for any rate and any number of flows.

The controller alone is too slow for a link that changes. So the threshold also moves in step with
the measured capacity, stands still while the link does, and has other gains while the link changes.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, Final

from fairbed.core.drain_rate import STALL_S, DrainRate
from fairbed.core.tag_queue import TagQueue
from fairbed.core.tuf_plus_gains import CHANGING, STEADY
from fairbed.datapath.discipline import USUAL_AGGREGATE_S, Discipline, Drop
from fairbed.datapath.labels import MAX_TAG, TUF_PLUS_DSCP, decode_tag, encode_tag
from fairbed.datapath.packet import Packet
from fairbed.datapath.params import Seconds, param
from fairbed.datapath.rate_meter import RateMeter

SMOOTHING_S: Final = 0.007
SPARE_MOST: Final = 10.0  # tags
SIGNAL_BAND: Final = 7.0  # tags above the threshold, within which a responsive flow is caught
FLOOD_BAND: Final = 20.0  # tags above the threshold, beyond which only a flood goes on sending
FLOOD_PART: Final = 0.05  # of recent arrivals, which then make a flood
PACKET_PART: Final = 0.01  # of an average over recent arrivals
IDLE_SMOOTHING_S: Final = 0.7
USUAL_IDLE: Final = 0.08  # what bursty TCP leaves of a short queue's link
PEAK_FALL: Final = 64.0  # tags a second at which the highest recent one is forgotten
MARK_BAND: Final = 2.0  # tags: 2% is all that a flow gains by ignoring marks
OPEN: Final = 4096.0  # a level that no tag reaches


@dataclass(frozen=True)
class TufPlusParams:
    target: Seconds | None = param(None, "mean queue delay: 4 ms, within 2 packets and buffer / 4")
    slack: float = param(96.0, "tags by which a second of idling or overflow moves the threshold")
    ecn: bool = param(True, "mark ECN-capable packets that are just above the threshold")
    spare: bool = param(True, "after signalling one flow, briefly spare the others")


class TufPlus(Discipline):
    """FIFO that sheds high tags at a delay target; the edge tags by each flow's long-run rate."""

    Params: ClassVar[type] = TufPlusParams
    headers_only: ClassVar[bool] = True
    aggregate_s: ClassVar[float] = USUAL_AGGREGATE_S

    @classmethod
    def honours_groups(cls, params: Any) -> bool:
        return True  # they are in the edge's tags

    def setup(self) -> None:
        params: TufPlusParams = self.params
        self.slack = params.slack
        self.mark_band = MARK_BAND if params.ecn else 0.0
        self.spares = params.spare
        self.spared = 0.0  # tags, from recent signals
        self.tagged = TagQueue()
        self.unlabelled = RateMeter(0.1)  # all of them count as one flow
        self.drain = DrainRate(self.link.rate_bps)
        self.capacity = self.drain.in_tags()
        self.level = OPEN  # the controller's integral
        self.threshold = OPEN
        self.peak = 0.0
        self.delay_s = 0.0
        self.standing = 0.0  # the part of the error that has lasted
        self.last_s = 0.0
        self.idle = 0.0  # the part of recent time
        self.flood = 0.0  # 1 or more while one is being shed
        self.gains = STEADY
        self.target_s = 0.0

    def tune(self) -> None:
        link, gains = self.link, self.gains
        packet_s = 8.0 * link.mtu / self.drain.recent_bps
        least_s = max(gains.target_s, gains.target_packets * packet_s)
        buffer_s = link.buffer.in_packets(link.mtu) * packet_s
        self.target_s = self.params.target or min(least_s, buffer_s / 4.0)

    def enqueue(self, packet: Packet, now: float) -> None:
        tag = packet.label(TUF_PLUS_DSCP)
        if tag is None:
            tag = encode_tag(self.unlabelled.add(packet.size, now) * self.rng.random())
        elif tag > MAX_TAG:
            tag = MAX_TAG
        waiting = self.bytes - packet.size
        stalled = waiting > 0 and now > self.drain.done_at + STALL_S
        excess = self._steer(float(tag), 8.0 * waiting / self.drain.recent_bps, stalled, now)
        self.flood += (
            (1.0 / FLOOD_PART if excess > FLOOD_BAND else 0.0) - self.flood
        ) * PACKET_PART
        # Flows at their share all graze the threshold, and would halve together. A flood keeps
        # this at its most, which is a constant that the integral takes out.
        if 0.0 < excess < SIGNAL_BAND and self.spares:
            self.spared = min(self.spared + self.gains.spare, SPARE_MOST)
        if excess > 0.0 and not (excess <= self.mark_band and self.mark(packet)):
            self.drop(packet, Drop.OVER_SHARE)
            return
        self.tagged.append(packet, tag)
        while self.overfull():
            victim = self.tagged.pop_highest()
            if not stalled:
                self.level -= self.slack * 8.0 * victim.size / self.drain.recent_bps
            self.drop(victim, Drop.PUSHED_OUT)

    def _steer(self, tag: float, waiting_s: float, stalled: bool, now: float) -> float:
        """Move the threshold, and return by how much the tag is above it."""
        gains, gap_s = self.gains, now - self.last_s
        self.last_s = now
        step_s = 0.0  # a queue that waits out an outage says nothing about the shares after it
        if not stalled:
            step_s = STALL_S if waiting_s and gap_s > STALL_S and gains is CHANGING else gap_s
            self.delay_s += (waiting_s - self.delay_s) * gap_s / (gap_s + SMOOTHING_S)
        error = self.delay_s / self.target_s - 1.0
        urgency = self._urgency(error, step_s)
        flood = self.flood if self.flood < 1.0 else 1.0
        integral = gains.integral + (gains.flood_integral - gains.integral) * flood
        level = self.level - (integral * error + urgency) * step_s
        # An empty queue cannot show how idle the link is, so the idle time itself counts.
        idle_s = 0.0 if waiting_s else max(min(now - self.drain.done_at, gap_s), 0.0)
        self.idle = (self.idle * IDLE_SMOOTHING_S + idle_s) / (IDLE_SMOOTHING_S + gap_s)
        if idle_s:
            haste = 1.0 + gains.haste * max(self.idle - USUAL_IDLE, 0.0)
            level += self.slack * idle_s * haste * (1.0 + (gains.flood_slack - 1.0) * flood)
        peak = self.peak - PEAK_FALL * step_s
        peak = self.peak = tag if tag > peak else peak
        ceiling = peak + gains.headroom if error > 0.0 else OPEN
        self.level = ceiling if level > ceiling else level if level > 0.0 else 0.0
        self.spared *= gains.spare_fade_s / (gains.spare_fade_s + gap_s)
        gain = gains.tighten if error > 0.0 else gains.loosen
        threshold = self.level + self.spared - gain * error - urgency
        self.threshold = threshold if threshold > 0.0 else 0.0
        return tag - self.threshold

    def _urgency(self, error: float, step_s: float) -> float:
        """Gains that are gentle enough for bursts let a standing queue grow until every flow is
        cut at once. With long round trips the threshold would then swing, to a flood's profit.
        """
        gains = self.gains
        standing = self.standing + (error - self.standing) * step_s / (step_s + gains.standing_s)
        standing = self.standing = standing if standing < error else error
        beyond = standing - gains.standing_from
        return gains.standing * beyond if beyond > 0.0 else 0.0

    def dequeue(self, now: float) -> Packet | None:
        if not self.tagged.present:
            return None
        packet = self.tagged.pop_oldest()
        if self.drain.leaves(packet.size, packet.time < now, now):
            self._follow_capacity()
        return packet

    def _follow_capacity(self) -> None:
        capacity = self.drain.in_tags()
        self.level += capacity - self.capacity
        self.peak += capacity - self.capacity
        self.capacity = capacity
        self.gains = STEADY if self.drain.is_steady() else CHANGING
        self.tune()

    def give_up(self, now: float) -> Packet | None:
        self.drain.bits = 0.0  # these do not cross the link, so they are no measure of it
        packet = self.take(now)
        self.drain.bits = 0.0
        return packet

    def gauges(self) -> dict[str, float]:
        """Only while the threshold is near enough to the tags to matter."""
        threshold = self.threshold
        if threshold > self.peak + 64.0:
            return {}
        return {"tag_threshold": threshold, "fair_rate_bps": decode_tag(int(threshold))}
