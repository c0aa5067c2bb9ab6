"""Each flow's ideal share: weighted max-min within any groups, on a fluid model of the run.

Each flow's type says what it asks of each direction. The model is cut where something happens that
bears on the shares, and traces and transfers on a fixed grid. The run's periods are then read off
it, so how they fall makes no difference.

Where capacity flickers, as a trace's does, or demand comes in bursts, a buffer evens that out.
There a flow with a rate of its own keeps what it could not send, as far as the buffer goes, and
sends it when it can. A bucket of tokens adds what it holds to the capacity of the next slice.

The grid is 10 ms, or coarser in a very large run. Capacity also counts as flickering where a
scheduled rate lasts at most half a second.

Groups share each link first, as `hierarchy.py` describes. A cap is on a group's mean rate, so the
group may make up for a gap in a trace. A multicast session uses each link of the present routes
once. Where its receivers are in different groups, each group counts from the link on which its
receiver has a copy of its own.

`streams.py` says what each flow asks for and loses, `programs.py` what a user's program asks for,
and `crossing.py` what a link can pass.
"""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Container, Hashable, Iterable, Iterator
from dataclasses import replace
from itertools import pairwise

from fairbed.analysis.metrics.air.sharing import Airs
from fairbed.analysis.metrics.crossing import Buckets, Crossing
from fairbed.analysis.metrics.hierarchy import hierarchical_max_min
from fairbed.analysis.metrics.programs import ProgramDemands
from fairbed.analysis.metrics.shares import Contender, max_min, max_min_of_many
from fairbed.analysis.metrics.strands import Strands
from fairbed.analysis.metrics.streams import NOTHING_BITS, Stream
from fairbed.analysis.metrics.timeline import Timeline
from fairbed.datapath.policy import Group
from fairbed.scenario.reading.routes import Ends
from fairbed.testbed.measurement import Span
from fairbed.testbed.planning.plan import LinkPlan

_FINEST_SLICE_S = 0.01
_FEWEST_SLICES, _MOST_SLICES = 200, 6000
_MOST_FLOW_SLICES = 100_000
_MOST_FLOW_BENDS = 20_000
_WORK_ON_AIR = 6  # for a stream in a slice, beside that on a wire
_ROUNDS_OF_ANSWERS = 4  # ACKs follow their data's rate, and bear a little on it in turn
_ROUNDS_ON_AIR = 12  # in a long slice, since the air's prices follow the rates too
_ROUNDS_AMONG_MANY = 2
_FLICKER_S = 0.5  # a scheduled rate that lasts no longer is a dip, and not a new state of the link


def ideal_shares(timeline: Timeline) -> dict[Span, dict[str, float]]:
    """For each period, the mean share of each flow that is active in it."""
    periods, flows = timeline.periods, timeline.plan.flows
    ends_s = [end_s for _, end_s in periods]
    shares = {
        period: {flow.name: 0.0 for flow in flows if timeline.is_active(flow.name, period)}
        for period in periods
    }
    for low_s, high_s, rates in _Fluid(timeline).slices() if flows else ():
        for index in range(bisect_right(ends_s, low_s), len(periods)):
            start_s, end_s = periods[index]
            if start_s >= high_s:
                break
            part = (min(end_s, high_s) - max(start_s, low_s)) / (end_s - start_s)
            means = shares[start_s, end_s]
            for name in means:
                means[name] += part * rates[name]
    return shares


def _capacity_changes(link: LinkPlan) -> list[float]:
    return [
        after.at_s
        for before, after in pairwise(link.schedule)
        if len({(x.rate_bps, x.up, x.overhead_bytes, x.wifi) for x in (before, after)}) > 1
    ]


def _streams(timeline: Timeline, but: Container[str]) -> Iterator[Stream]:
    """Answers are left out where they meet only other answers, and so take from no flow."""
    plan, answering = timeline.plan, []
    for flow in (flow for flow in plan.flows if flow.name not in but):
        if flow.is_sent_by_user:
            program = ProgramDemands(flow, timeline)
            demand, back = program.forward(), program.back()
        else:
            seen = timeline.observation(flow)
            demand, back = flow.type.demand(flow, seen), flow.type.demand_back(flow, seen)
        yield (forward := Stream(flow, demand, timeline))
        if back:
            answering.append(Stream(flow, back, timeline, forward))
    for stream in answering:
        if any(plan.contested & {*stream.path(routing.at_s)} for routing in plan.routings):
            yield stream


class _Fluid:
    def __init__(self, timeline: Timeline) -> None:
        self.timeline = timeline
        self.plan = plan = timeline.plan
        self.strands = Strands(timeline)
        self.whole = list(_streams(timeline, but=self.strands.flows))
        self.streams = self.whole  # and in each slice, the strands that are under way
        is_even = not any(flow.group or flow.is_multicast for flow in plan.flows)
        # Many connections, for which the simplest sharing is right.
        self.is_crowd = self.strands.flows and is_even and not any(x.wifi for x in plan.links)
        self.stream_count = len(self.whole) + 2 * len(self.strands.flows)
        self.changes = {link.ends: [0.0, *_capacity_changes(link), math.inf] for link in plan.links}
        self.unused_bits: dict[Hashable, dict[str, float]] = {}  # of caps, by link and group
        work = self.stream_count * (_WORK_ON_AIR if any(x.wifi for x in plan.links) else 1)
        count = min(max(_MOST_FLOW_SLICES // work, _FEWEST_SLICES), _MOST_SLICES)
        self.slice_s = max(
            plan.duration_s / count, min(_FINEST_SLICE_S, plan.duration_s / _FEWEST_SLICES)
        )
        self.crossings: dict[Ends, Crossing] = {}
        self.buckets = Buckets()
        self.downlinks = [x for x in plan.links if x.wifi and x.wifi.is_downlink]
        self.uncapped: dict[Hashable, dict[str, float]] = {}  # caps hold at a link's queue alone
        self.no_caps = {group.name: math.inf for group in plan.groups}
        self.bends_s = self._bends()
        spans = (span for each in self.streams for span in each.demand.spans or ())
        self.turns_s = sorted({time_s for span in spans for time_s in span})  # of finite flows
        self.last_question: object = None  # to which the streams' rates are the answer

    def _bends(self) -> list[float]:
        """The times at which a flow changes the rate that it sends; fewer, if there are many."""
        curves = (each.demand.sent for each in self.streams if each.demand.sent)
        times_s = sorted({time_s for curve in curves for time_s in curve.times_s})
        most = max(_MOST_FLOW_BENDS // self.stream_count, len(self.timeline.times_s))
        return times_s[:: len(times_s) // (most + 1) + 1]

    def _events(self) -> list[float]:
        plan = self.plan
        times = {0.0, plan.warmup_s, plan.duration_s}
        for flow in plan.flows:
            times.update(*flow.periods, *self.timeline.windows[flow.name])
        times.update(*self.changes.values(), *((x.start_s, x.end_s) for x in plan.partitions))
        times.update(
            after.at_s
            for link in plan.links
            for before, after in pairwise(link.schedule)
            if after.netem or before.netem or before.impairments != after.impairments
        )
        windows_bits = [each.demand.window_bits for each in self.whole]
        if min(windows_bits + [x.window_bits for x in self.strands.flows.values()]) < math.inf:
            times.update(plan.changes())
        return sorted(time_s for time_s in times if time_s <= plan.duration_s)

    def _flickers(self, link: LinkPlan, time_s: float) -> bool:
        changes = self.changes[link.ends]
        index = bisect_right(changes, time_s)
        return link.follows_a_log or changes[index] - changes[index - 1] < _FLICKER_S + 1e-9

    def _evened_s(self, time_s: float) -> float:
        """The time over which the other links of a path buffer a trace's bursts."""
        plan, times_s = self.plan, []
        for links in {tuple(each.links) for each in self.streams if len(each.links) > 1}:
            if any(plan.link[ends].follows_a_log for ends in links):
                steps = (plan.link[ends].at(time_s) for ends in links)
                times_s += [8 * x.buffer.in_bytes(plan.mtu) / x.rate_bps for x in steps]
        return min(_FLICKER_S / 2, *times_s) if times_s else 0.0

    def _cuts(self, span: Span, links: list[LinkPlan]) -> Iterator[float]:
        """Within a span between two events."""
        cuts: Iterable[float] = ()
        if (
            self.strands.flows
            or any(x.follows_a_log for x in links)
            or any(x.backlog for x in self.streams)
        ):
            step_s = max(self.slice_s, self._evened_s(span[0]))
            grid = range(math.floor(span[0] / step_s), math.ceil(span[1] / step_s))
            cuts = (n * step_s for n in grid)
        else:
            cuts = self.bends_s[slice(*(bisect_left(self.bends_s, time_s) for time_s in span))]
            if self.buckets.tokens:  # they are spent soon after a change, or else slowly
                doublings = range(math.ceil(math.log2((span[1] - span[0]) / self.slice_s)))
                cuts = sorted({*cuts, *(span[0] + self.slice_s * 2**n for n in doublings)})
        if turns_s := self.turns_s[slice(*(bisect_left(self.turns_s, time_s) for time_s in span))]:
            cuts = sorted({round(time_s, 9) for time_s in (*cuts, *turns_s)})
        return (time_s for time_s in cuts if span[0] + 1e-6 < time_s < span[1] - 1e-6)

    def _enter(self, span: Span) -> list[Crossing]:
        """Begin a span between two events. Return the links that are in use or have a bucket."""
        for link in self.plan.links:
            if link.ends not in self.crossings or self.crossings[link.ends].step is not link.at(
                span[0]
            ):
                self.crossings[link.ends] = Crossing(link, link.at(span[0]))
        for stream in self.streams:
            stream.enter(span, self.crossings)
        self.buckets.follow(self.crossings.values(), is_start=span[0] == 0)
        self.last_question = None
        used = {ends for each in self.streams for ends in each.links} | self.strands.links
        crossings = [x for ends, x in self.crossings.items() if ends in used or x.depths_bits]
        self.uncapped = {key: self.no_caps for each in crossings for key in each.limits}
        self.uncapped |= {x.link.ends: self.no_caps for x in crossings if x.link.leaves_host}
        return crossings

    def slices(self) -> Iterator[tuple[float, float, dict[str, float]]]:
        """Spans of time, each with the rate at which every flow arrives."""
        for span in pairwise(self._events()):
            crossings = self._enter(span)
            links = [each.link for each in crossings]
            flickering = {link.ends for link in links if self._flickers(link, span[0])}
            bursty = {ends for x in self.streams if x.varies and x.is_sending for ends in x.links}
            bursty |= self.strands.links
            for low_s, high_s in pairwise((span[0], *self._cuts(span, links), span[1])):
                if self.strands.flows:
                    self.streams = self.whole + self.strands.during(
                        (low_s, high_s), span, self.crossings
                    )
                    self.last_question = None
                capacity = {key: x for each in crossings for key, x in each.rates(low_s, high_s)}
                with_tokens = self.buckets.added_to(capacity, high_s - low_s)
                asked_bps = self._share((low_s, high_s), with_tokens)
                claims = ((each.terms, each.rate_bps) for each in self.streams)
                self.buckets.spend(with_tokens, claims, high_s - low_s)
                self._carry_caps_over(asked_bps, flickering, (low_s, high_s))
                self._keep_waiting({*flickering, *bursty}, capacity, (low_s, high_s))
                rates = dict.fromkeys(self.strands.flows, 0.0)
                for each in (each for each in self.streams if not each.answers):
                    rates[each.flow.name] = rates.get(each.flow.name, 0.0) + each.arriving_bps
                yield low_s, high_s, rates

    def _share(self, span: Span, capacity: dict[Hashable, float]) -> list[float]:
        """Sets each stream's rate, and returns what each had asked for."""
        credit = {
            link: {name: bits / (span[1] - span[0]) for name, bits in each.items()}
            for link, each in self.unused_bits.items()
        }
        credit |= self.uncapped
        airs = Airs(self.downlinks, self.streams, span)
        is_afresh = airs.airs and span[1] - span[0] > 2 * self.slice_s
        rounds = _ROUNDS_AMONG_MANY if self.is_crowd else _ROUNDS_OF_ANSWERS
        for _ in range(_ROUNDS_ON_AIR if is_afresh else rounds):
            asked, air = [stream.ask(span) for stream in self.streams], airs.prices()
            question = asked, [round(bps, 3) for bps in capacity.values()], credit, air
            if question == self.last_question:
                break
            claims = [
                replace(air.terms.get(x, x.terms), demand=rate_bps, weight=x.terms.weight * shares)
                for x, (rate_bps, shares) in zip(self.streams, asked, strict=True)
                if rate_bps
            ]
            claims += air.further_turns
            uncapped = dict.fromkeys(air.capacity, self.no_caps)
            rates = iter(
                max_min_of_many(claims, capacity)
                if self.is_crowd and not any(claim.gain for claim in claims)
                else hierarchical_max_min(claims, capacity | air.capacity, credit | uncapped)
            )
            for stream, (rate_bps, _) in zip(self.streams, asked, strict=True):
                stream.rate_bps = next(rates) if rate_bps else 0.0
            self.last_question = question
        return [rate_bps for rate_bps, _ in asked]

    def _carry_caps_over(self, asked_bps: list[float], flickering: set[Ends], span: Span) -> None:
        """A cap is on a group's mean. What a gap kept it from using, it may use later."""
        used_bps: dict[tuple[Ends, Group], dict[Hashable, float]] = {}  # by session
        wanting = set()
        for stream, rate_bps in zip(self.streams, asked_bps, strict=True):
            terms = stream.terms
            for ends in (x for x in stream.links if x in flickering and x not in terms.ungrouped):
                for group in (group for group in stream.flow.groups if group.rate_bps):
                    sessions, key = used_bps.setdefault((ends, group), {}), terms.session or stream
                    sessions[key] = max(
                        sessions.get(key, 0.0), stream.rate_bps * terms.gain.get(ends, 1.0)
                    )
                    if rate_bps > stream.rate_bps + NOTHING_BITS:
                        wanting.add((ends, group))
        before, self.unused_bits = self.unused_bits, {}
        for ends, group in (each for each in used_bps if each in wanting):
            cap_bps = group.rate_bps or 0.0
            bits = before.get(ends, {}).get(group.name, 0.0)
            bits += (cap_bps - sum(used_bps[ends, group].values())) * (span[1] - span[0])
            buffer_bits = 8 * self.plan.link[ends].at(span[0]).buffer.in_bytes(self.plan.mtu)
            most_bits = max(buffer_bits, cap_bps * _FLICKER_S)
            self.unused_bits.setdefault(ends, {})[group.name] = min(max(bits, 0.0), most_bits)

    def _keep_waiting(
        self,
        uneven: set[Hashable],
        capacity: dict[Hashable, float],
        span: Span,
    ) -> None:
        """What was not sent waits at its path's slowest uneven link, whose buffer is shared."""
        plan, span_s = self.plan, span[1] - span[0]
        waiting, claims = [], []
        room: dict[Hashable, float] = {}
        for stream in self.streams:
            if stream.backlog is not None:  # that waits at its sender
                stream.backlog.serve(stream.rate_bps * stream.survival * span_s)
                continue
            bits = (stream.offered_bps - stream.rate_bps) * span_s
            before, stream.waiting_bits = stream.waiting_bits, 0.0
            if not NOTHING_BITS < bits < math.inf:
                continue
            if stream.demand.is_reliable:  # and so does this
                stream.waiting_bits = bits
                continue
            links = [plan.link[ends] for ends in stream.links]
            if not all(link.at(span[0]).up for link in links):
                continue
            link = min(
                (x for x in links if x.ends in uneven), key=lambda x: capacity[x.ends], default=None
            )
            if link is None or not self.buckets.policing.isdisjoint(stream.links):
                stream.waiting_bits = min(bits, before)
                continue
            buffer = link.at(span[0]).buffer
            room[link.ends] = buffer.value
            cost = 1 / (8 * stream.demand.packet_bytes) if buffer.packets else 1 / 8
            cost *= stream.terms.gain.get(link.ends, 1.0)
            most = min(bits, stream.demand.window_bits)
            waiting.append(stream)
            claims.append(
                Contender(
                    [link.ends], stream.terms.weight, most, stream.terms.session, {link.ends: cost}
                )
            )
        for stream, bits in zip(waiting, max_min(claims, room), strict=True):
            stream.waiting_bits = bits
