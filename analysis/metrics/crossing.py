"""A link as the fluid model sees it: one or more limits that flows share, some with a bucket.

A link's rate is known by the link's ends, and each other limit by the ends and its name. Rates and
tokens are in the IP bits of full-sized packets, and a bit of any other packet has a cost.

Each limit is shared like a link of its own. A link's `overhead`, and the copies that `duplicate`
makes, use up capacity.

The bucket of a `burst`, a `peak` or a policer is full at the start. The shares spend its tokens as
soon as flows ask for more than the rate, and it fills again while they ask for less. Bulk TCP
therefore empties it at once.
"""

from collections.abc import Hashable, Iterable, Iterator, Mapping
from functools import cache, partial

from fairbed.analysis.metrics.shares import Contender
from fairbed.datapath.link.conditions import Conditions
from fairbed.datapath.link.trace import FULL_PACKET
from fairbed.scenario.reading.routes import Ends
from fairbed.testbed.planning.capacity import Position, limits, passage
from fairbed.testbed.planning.plan import LinkPlan

_EMPTY_BITS = 1.0


class Crossing:
    """One link direction, in one step of its schedule."""

    def __init__(self, link: LinkPlan, step: Conditions, given_up: float = 0.0) -> None:
        """`given_up` is the part of the packets that Wi-Fi drops after all its retries."""
        self.link, self.step, self.given_up = link, step, given_up
        self.passage = cache(partial(passage, step, given_up=given_up))
        self.losing = cache(partial(Crossing, link, step))
        self.limits = {(link.ends, each.name): each for each in limits(link, step)}
        self.keys: list[Hashable] = [link.ends, *self.limits]
        self.limits_bps = {key: each.rate_bps(FULL_PACKET) for key, each in self.limits.items()}
        self.own_part = FULL_PACKET / link.line_bytes(FULL_PACKET, step)
        depths: dict[Hashable, float] = {link.ends: 8 * step.credit_bytes() * self.own_part}
        for key, each in self.limits.items():
            depths[key] = each.burst_s * self.limits_bps[key]
        self.depths_bits = {key: bits for key, bits in depths.items() if bits}  # of its buckets

    def between(self, hosts: tuple[str, str]) -> "Crossing":
        """Return it as the packets from one of these hosts to the other meet it."""
        if not (self.link.wifi and (wifi := self.step.wifi)):
            return self
        station = wifi.station(hosts[self.link.wifi.is_downlink])
        return self.losing(station.frame_error ** (wifi.retries + 1))

    def rates(self, start_s: float, end_s: float) -> Iterator[tuple[Hashable, float]]:
        yield self.link.ends, self.link.capacity_bits(start_s, end_s) / (end_s - start_s)
        for key, rate_bps in self.limits_bps.items():
            yield key, rate_bps if self.step.up else 0.0

    def terms(self, size: float, is_ecn_capable: bool) -> Iterator[tuple[Hashable, float, float]]:
        """For each limit, the cost of a bit, and the bits that reach it for each that enters."""
        met = self.passage(is_ecn_capable)
        own, full = (self.link.line_bytes(n, self.step) / n for n in (size, FULL_PACKET))
        yield self.link.ends, met.sent / (met.queued or 1.0) * own / full, met.queued
        for key, each in self.limits.items():
            yield key, self.limits_bps[key] / each.rate_bps(size), met.reaching(each.position)


class Buckets:
    """The tokens of all links."""

    def __init__(self) -> None:
        self.tokens: dict[Hashable, float] = {}
        self.depths_bits: dict[Hashable, float] = {}
        self.policers: dict[Hashable, Ends] = {}
        self.policing: set[Ends] = set()  # the links whose policer ran out in the last slice

    def follow(self, crossings: Iterable[Crossing], is_start: bool) -> None:
        """A policer is full when it is set up. A shaper's bucket that is added later is empty."""
        self.depths_bits, self.policers = {}, {}
        for each in crossings:
            self.depths_bits |= each.depths_bits
            first = (key for key, x in each.limits.items() if x.position is Position.ENTRANCE)
            self.policers |= dict.fromkeys(first, each.link.ends)
        self.tokens = {
            key: min(self.tokens.get(key, bits if is_start or key in self.policers else 0.0), bits)
            for key, bits in self.depths_bits.items()
        }

    def added_to(self, rates_bps: dict[Hashable, float], span_s: float) -> dict[Hashable, float]:
        """Return what each limit can pass in a slice. A link that is down keeps its tokens."""
        usable = (key for key in self.tokens if rates_bps[key])
        return rates_bps | {key: rates_bps[key] + self.tokens[key] / span_s for key in usable}

    def spend(
        self,
        capacity: Mapping[Hashable, float],
        claims: Iterable[tuple[Contender, float]],
        span_s: float,
    ) -> None:
        """Keep what the claims, at these rates, have left of the capacity that had the tokens."""
        used_bps: dict[Hashable, dict[Hashable, float]] = {key: {} for key in self.tokens}
        for index, (claim, rate_bps) in enumerate(claims if self.tokens else ()):
            for key in (key for key in claim.path if key in used_bps):
                own_bps = rate_bps * claim.gain.get(key, 1.0) * claim.cost.get(key, 1.0)
                session = index if claim.session is None else claim.session
                used_bps[key][session] = max(used_bps[key].get(session, 0.0), own_bps)
        for key, sessions in used_bps.items():
            if capacity[key]:
                left_bits = (capacity[key] - sum(sessions.values())) * span_s
                self.tokens[key] = min(max(left_bits, 0.0), self.depths_bits[key])
        self.policing = {x for key, x in self.policers.items() if self.tokens[key] < _EMPTY_BITS}
