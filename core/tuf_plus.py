"""TUF+'s core: one FIFO that sheds the tags above a threshold, which a delay target steers.

A short queue holds too few packets for its highest tag to be a good victim, so the threshold is
kept by a PI controller, as PIE keeps its probability. Tags are logarithms (64 to an octave), which
makes one set of gains right for any rate and any number of flows.
"""

from dataclasses import dataclass
from typing import ClassVar, Final

from fairbed.core.tag_queue import TagQueue
from fairbed.datapath.discipline import USUAL_AGGREGATE_S, Discipline, Drop
from fairbed.datapath.labels import MAX_TAG, TUF_PLUS_DSCP, decode_tag, encode_tag
from fairbed.datapath.packet import Packet
from fairbed.datapath.params import Seconds, param
from fairbed.datapath.rate_meter import RateMeter

TARGET_S: Final = 0.0042
TARGET_PACKETS: Final = 2.15
SMOOTHING_S: Final = 0.007
TIGHTEN: Final = 0.82  # tags, for each target's worth of excess delay
LOOSEN: Final = 3.7  # the same below the target: a draining queue is about to leave the link idle
INTEGRAL: Final = 1.5  # the same, a second
STANDING_S: Final = 0.9  # a queue that outlasts this is no burst
STANDING_FROM: Final = 1.5  # targets' worth of excess delay
STANDING_GAIN: Final = 2.0  # adds to both TIGHTEN and INTEGRAL, for what stands beyond that
SPARE: Final = 3.2  # tags by which each signal raises the threshold for the other flows
SPARE_MOST: Final = 10.0
SPARE_FADE_S: Final = 0.57
SIGNAL_BAND: Final = 7.0  # tags above the threshold, within which a responsive flow is caught
IDLE_SMOOTHING_S: Final = 0.7
USUAL_IDLE: Final = 0.08  # what bursty TCP leaves of a short queue's link
HASTE: Final = 20.0  # how steeply idling beyond that raises the threshold
HEADROOM: Final = 9.0  # tags above the highest recent one, from which shedding sets out
PEAK_FALL: Final = 64.0  # tags a second at which that highest one is forgotten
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

    def setup(self) -> None:
        params: TufPlusParams = self.params
        self.slack = params.slack
        self.mark_band = MARK_BAND if params.ecn else 0.0
        self.spare = SPARE if params.spare else 0.0
        self.spared = 0.0  # tags, from recent signals
        self.tagged = TagQueue()
        self.unlabelled = RateMeter(0.1)  # all of them count as one flow
        self.level = OPEN  # the controller's integral
        self.threshold = OPEN
        self.peak = 0.0
        self.delay_s = 0.0
        self.standing = 0.0  # the part of the error that has lasted
        self.last_s = 0.0
        self.drained_at = 0.0
        self.idle = 0.0  # the part of recent time
        self.byte_s = self.packet_s = self.target_s = 0.0

    def tune(self) -> None:
        link = self.link
        self.byte_s = 8.0 / link.rate_bps
        packet_s = self.packet_s = link.mtu * self.byte_s
        buffer_s = link.buffer.in_packets(link.mtu) * packet_s
        least_s = TARGET_PACKETS * packet_s
        self.target_s = self.params.target or min(max(TARGET_S, least_s), buffer_s / 4.0)

    def enqueue(self, packet: Packet, now: float) -> None:
        tag = packet.label(TUF_PLUS_DSCP)
        if tag is None:
            tag = encode_tag(self.unlabelled.add(packet.size, now) * self.rng.random())
        elif tag > MAX_TAG:
            tag = MAX_TAG
        excess = self._steer(float(tag), (self.bytes - packet.size) * self.byte_s, now)
        # Flows at their share all graze the threshold, and would halve together. A flood keeps
        # this at its most, which is a constant that the integral takes out.
        if 0.0 < excess < SIGNAL_BAND:
            spared = self.spared + self.spare
            self.spared = spared if spared < SPARE_MOST else SPARE_MOST
        if excess > 0.0 and not (excess <= self.mark_band and self.mark(packet)):
            self.drop(packet, Drop.OVER_SHARE)
            return
        self.tagged.append(packet, tag)
        self.drained_at += packet.size * self.byte_s
        while self.overfull():
            victim = self.tagged.pop_highest()
            self.drained_at -= victim.size * self.byte_s
            self.level -= self.slack * victim.size * self.byte_s
            self.drop(victim, Drop.PUSHED_OUT)

    def _steer(self, tag: float, waiting_s: float, now: float) -> float:
        """Move the threshold, and return by how much the tag is above it."""
        gap_s = now - self.last_s
        self.last_s = now
        self.delay_s += (waiting_s - self.delay_s) * gap_s / (gap_s + SMOOTHING_S)
        error = self.delay_s / self.target_s - 1.0
        urgency = self._urgency(error, gap_s)
        level = self.level - (INTEGRAL * error + urgency) * gap_s
        # An empty queue cannot show how idle the link is, so the idle time itself counts.
        idle_s = now - self.drained_at if self.drained_at < now else 0.0
        self.idle = (self.idle * IDLE_SMOOTHING_S + idle_s) / (IDLE_SMOOTHING_S + gap_s)
        if idle_s:
            unusual = self.idle - USUAL_IDLE if self.idle > USUAL_IDLE else 0.0
            level += self.slack * idle_s * (1.0 + HASTE * unusual)
            self.drained_at = now
        elif self.drained_at > now + waiting_s + self.packet_s:  # the link has become faster
            self.drained_at = now + waiting_s + self.packet_s
        peak = self.peak - PEAK_FALL * gap_s
        peak = self.peak = tag if tag > peak else peak
        ceiling = peak + HEADROOM if error > 0.0 else OPEN
        self.level = ceiling if level > ceiling else level if level > 0.0 else 0.0
        self.spared *= SPARE_FADE_S / (SPARE_FADE_S + gap_s)
        gain = TIGHTEN if error > 0.0 else LOOSEN
        threshold = self.level + self.spared - gain * error - urgency
        self.threshold = threshold if threshold > 0.0 else 0.0
        return tag - self.threshold

    def _urgency(self, error: float, gap_s: float) -> float:
        """Gains that are gentle enough for bursts let a standing queue grow until every flow is
        cut at once. With long round trips the threshold would then swing, to a flood's profit.
        """
        standing = self.standing + (error - self.standing) * gap_s / (gap_s + STANDING_S)
        standing = self.standing = standing if standing < error else error
        return STANDING_GAIN * (standing - STANDING_FROM) if standing > STANDING_FROM else 0.0

    def dequeue(self, now: float) -> Packet | None:
        return self.tagged.pop_oldest() if self.tagged.present else None

    def gauges(self) -> dict[str, float]:
        """Only while the threshold is near enough to the tags to matter."""
        if self.threshold > self.peak + 64.0:
            return {}
        return {"tag_threshold": self.threshold, "fair_rate_bps": decode_tag(int(self.threshold))}
