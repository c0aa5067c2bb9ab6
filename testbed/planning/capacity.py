"""What a link direction passes in the long run: the limits beside its rate, its losses and copies.

    policer ── netem's losses and copies ── netem's limit and slots ── rate ── own losses and copies

Besides its rate, four things can limit a link:

- `police` passes its rate, in IP bytes and its own or the link's `overhead`.
- `peak` passes its rate, while the link spends its `burst`.
- netem's `slot` passes one slot's `packets` or `bytes` in the mean time between two slots. The
  packet that uses up the bytes still passes.
- netem's `limit` passes that many packets in the time for which netem holds each. That is its mean
  delay, or the mean time between two slots if that is longer. A packet that `reorder` picks is not
  held. Under `fifo` with netem's `rate`, a packet is also held while it is sent.

A link's capacity is the least of these and its rate, before its own loss. With netem's `ecn`, a
flow that uses ECN loses nothing. `corrupt` changes no share: a damaged packet still crosses every
link and counts in `throughput_bps`, and is missing only from `goodput_bps`.
"""

import math
from bisect import bisect_left
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import Enum, auto
from functools import cache, partial
from statistics import fmean

from fairbed.datapath.link.catalogue import IMPAIRMENTS
from fairbed.datapath.link.conditions import NO_NETEM, Conditions, NetemStages
from fairbed.datapath.link.impairments.draws import Correlated
from fairbed.datapath.link.impairments.jitter import DISTRIBUTIONS
from fairbed.scenario.tc.words import ETHERNET_BYTES
from fairbed.testbed.measurement import Span
from fairbed.testbed.planning.plan import LinkPlan

_QUANTILES, _DRAWS = 1000, 50_000
_CORRELATED = ("delay", "loss", "duplicate", "reorder")  # in the order of netem's correlations


class Position(Enum):
    """Where on a link a limit acts."""

    ENTRANCE = auto()  # ahead of all losses and copies; nothing waits there
    NETEM = auto()
    LINE = auto()


@dataclass(frozen=True)
class Limit:
    """Something besides its rate that bounds what a link passes."""

    name: str
    rate_bps: Callable[[float], float]  # in IP bits, of packets of that size
    position: Position
    burst_s: float = 0.0  # in which its bucket fills


@dataclass(frozen=True)
class MeanFate:
    """What a link's impairments make of each packet that enters, on average."""

    queued: float  # packets that reach its queue
    sent: float  # that take their time on the line
    arriving: float
    survival: float  # the chance that the packet itself is not lost
    copied: float  # the chance that it then has a copy

    def reaching(self, position: Position) -> float:
        return {Position.ENTRANCE: 1.0, Position.NETEM: self.queued, Position.LINE: self.sent}[
            position
        ]


def passage(
    step: Conditions, is_ecn_capable: bool = False, in_a_row: int = 1, given_up: float = 0.0
) -> MeanFate:
    """`in_a_row` is how many packets, such as a datagram's fragments, must survive together.

    `given_up` is the part that its medium loses.
    """
    settings, netem = dict(step.settings()), step.netem or NO_NETEM
    for key in ("loss", "duplicate"):
        settings[key] = _chance(step, key)
    early, late = 1.0, 1 - given_up
    for each in (each for each in IMPAIRMENTS if settings.get(each.key)):
        survival = each.survival(settings, in_a_row) ** (1 / in_a_row)
        if each.key in step.impairments and each.key not in netem.keys:
            late *= survival
        elif not (netem.ecn and is_ecn_capable):
            early *= survival
    copied = settings["duplicate"]
    if "duplicate" not in netem.keys:
        arriving = early * late * (1 + copied)
        return MeanFate(early, early * (1 + late * copied), arriving, early * late, copied)
    # A packet that is both lost and copied goes out once. Any other copy may be lost by itself.
    once, twice = early + copied * (1 - early), copied * early * early
    queued = once + twice
    return MeanFate(queued, queued, queued * late, once * late, twice / once if once else 0.0)


def limits(link: LinkPlan, step: Conditions) -> Iterator[Limit]:
    if police := step.police:
        yield Limit(
            "police",
            lambda size: police.rate_bps * size / (size + step.policed_overhead_bytes),
            Position.ENTRANCE,
            burst_s=8 * police.burst_bytes / police.rate_bps,
        )
    if step.credit_bytes() and (peak := step.impairments.get("peak")):
        yield Limit(
            "peak",
            lambda size: peak.rate_bps * size / link.line_bytes(size, step),
            Position.LINE,
            burst_s=8 * peak.burst_bytes / peak.rate_bps,
        )
    netem = step.netem or NO_NETEM
    if (netem.slot_packets or netem.slot_bytes) and _slot_gap_s(netem):
        yield Limit("slot", partial(_through_slots_bps, netem), Position.NETEM)
    if netem.limit and (_slot_gap_s(netem) or _netems_delay_s(link, step)):
        yield Limit("limit", partial(_through_limit_bps, link, step), Position.NETEM)


def most_bits(
    link: LinkPlan, span: Span, size: float, own_part: float | None = None
) -> tuple[float, float]:
    """Return the IP bits that a link can send in packets of that mean size, and with full buckets.

    `own_part` is the part of the line's bits that are the packets' own, if that was measured.
    """
    total_bits = spare_bits = 0.0
    for step, low_s, high_s in link.spans(*span):
        part = own_part or size / link.line_bytes(size, step)
        bounds = [(part * link.line_bits(low_s, high_s), 8 * part * step.credit_bytes())]
        for limit in limits(link, step):
            # Where netem marks, more of what the policer has passed may be sent.
            met = passage(step, is_ecn_capable=True)
            rate_bps = limit.rate_bps(size) * met.sent / (met.reaching(limit.position) or 1.0)
            bounds.append((rate_bps * (high_s - low_s), rate_bps * limit.burst_s))
        least_bits = min(bits for bits, _ in bounds)
        total_bits += least_bits
        spare_bits = max(spare_bits, min(map(sum, bounds)) - least_bits)
    return total_bits, total_bits + spare_bits


def _through_slots_bps(netem: NetemStages, size: float) -> float:
    by_bytes = math.ceil(netem.slot_bytes / (size + ETHERNET_BYTES))
    return 8 * size * min(n for n in (netem.slot_packets, by_bytes) if n) / _slot_gap_s(netem)


def _through_limit_bps(link: LinkPlan, step: Conditions, size: float) -> float:
    """By Little's law, from the time for which netem holds each packet."""
    netem = step.netem or NO_NETEM
    held_s = max(_netems_delay_s(link, step), _slot_gap_s(netem))
    if "reorder" in netem.keys and (chance := _chance(step, "reorder")):
        held_s *= 1 - 1 / (max(netem.gap - 1, 0) + 1 / chance)
    shares_limit = netem.holds_queue and step.buffer == netem.buffer and not netem.slot
    if shares_limit and link.discipline.load()[0].is_drop_tail:
        held_s += 8 * link.line_bytes(size, step) / step.rate_bps
    return 8 * size * netem.limit / max(held_s, 1e-9)


def _netems_delay_s(link: LinkPlan, step: Conditions) -> float:
    if "delay" not in step.keys_ahead:
        return 0.0
    is_kernels = link.qdisc and link.qdisc.has_netem  # its step also has the link's own delay
    delay_s = step.delay_s - (link.qdisc.ahead.delay_s if link.qdisc and is_kernels else 0.0)
    jitter_s = step.impairments.get("jitter") if "jitter" in step.keys_ahead else None
    if not jitter_s:
        return delay_s
    return _mean_s(delay_s, jitter_s, step.impairments.get("distribution") or "uniform")


def _slot_gap_s(netem: NetemStages) -> float:
    if netem.slot and netem.slot_distribution:
        return _mean_s(*netem.slot, netem.slot_distribution)
    return sum(netem.slot) / 2


@cache
def _mean_s(middle_s: float, scale_s: float, distribution: str) -> float:
    """Return the mean of a random time, which cannot be below zero."""
    draws = (DISTRIBUTIONS[distribution]((n + 0.5) / _QUANTILES) for n in range(_QUANTILES))
    return fmean(max(middle_s + scale_s * draw, 0.0) for draw in draws)


def _chance(step: Conditions, key: str) -> float:
    """Return the part of the packets that an impairment strikes, under netem's correlation."""
    chance = step.impairments.get(key) or 0.0
    if step.netem and key in step.netem.keys:
        correlation = step.netem.correlation[_CORRELATED.index(key)]
        if correlation and 0 < chance < 1:
            return bisect_left(_correlated_draws(correlation), chance) / _DRAWS
    return chance


@cache
def _correlated_draws(correlation: float) -> list[float]:
    """Return a sorted sample, since their distribution has no formula."""
    source = Correlated(0)
    source.part = correlation
    return sorted(source.random() for _ in range(_DRAWS))
