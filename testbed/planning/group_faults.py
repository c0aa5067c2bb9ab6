"""Finds the traffic whose groups a scheme would give the wrong share or cap.

Under TUF+ and AIFO only the edges know the groups, and each knows only what passes it. That is
enough while a group's flows enter at one edge and meet the same bottlenecks. Other traffic is at
fault only if it can reach a cap or fill a link, going by the most that each flow can send.

A live testbed is refused if that is so between its hosts that have a group and those that have
none. If its programs send between two groups' hosts in such a way, the run is unfaithful.
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

from fairbed.datapath.errors import InputError
from fairbed.datapath.policy import Group
from fairbed.scenario.reading.routes import Ends
from fairbed.testbed.planning.plan import Plan
from fairbed.testbed.traffic.flow import Flow, Replies

_ALLOWED = 0.05  # of a share or a cap, by which a group may miss it
_REMEDY = "use drr or hcsfq, which know the groups at each link"


@dataclass(frozen=True)
class _Stream:
    """One direction of a flow's data."""

    flow: Flow
    key: Hashable  # the same for all the receivers of a multicast session
    edge: str  # the router at which it enters; empty if it has no group yet there
    path: list[Ends]
    grouped_on: list[Ends]  # the links on which it counts towards its group
    most_bps: float


_Streams = list[_Stream]


def group_notes(plan: Plan) -> Iterator[str]:
    """A scheme that ignores groups is a baseline, and no fault."""
    links = (link for link in plan.links if plan.groups and not link.leaves_host)
    ignoring = []
    for link in (link for link in links if not link.honours_groups):
        if not link.wifi or link.wifi.is_downlink:
            ignoring.append(link.scheme)
        elif any(flow.group for flow in plan.crossing.get(link.ends, ())):
            ignoring.append(f"the {link.scheme} in which a Wi-Fi station's uploads wait")
    for scheme in dict.fromkeys(ignoring):
        yield f"{scheme} ignores groups and their caps; the ideal shares follow them"


def require_groups_hold(plan: Plan, flows: Sequence[Flow]) -> None:
    if fault := group_fault(plan, flows):
        raise InputError(fault)


def group_fault(plan: Plan, flows: Sequence[Flow]) -> str:
    """Return why the plan's scheme cannot keep the groups of these flows, and what to do."""
    if not plan.groups or not any(link.honours_groups for link in plan.links):
        return ""
    times_s = [*(routing.at_s for routing in plan.routings), math.inf]
    for start_s, end_s in pairwise(times_s):
        legs = (leg for flow in flows for leg in flow.legs)
        streams = [each for leg in legs for each in _streams(plan, leg, start_s)]
        if end_s <= plan.warmup_s or not _Moment(plan, streams, start_s, end_s).fault():
            continue
        # Flows that never send together do each other no harm.
        starts_s = {max(x, start_s, plan.warmup_s) for flow in flows for x, _ in flow.periods}
        for at_s in sorted(each for each in starts_s if each < end_s):
            active = [x for x in streams if any(a <= at_s < b for a, b in x.flow.periods)]
            if fault := _Moment(plan, active, start_s, end_s).fault():
                return fault
    return ""


def _streams(plan: Plan, flow: Flow, time_s: float) -> Iterator[_Stream]:
    if not flow.type.contends:
        return
    path, most_bps = plan.path(flow, time_s), flow.rate_bps or math.inf
    window_bps = flow.window_bits / flow.rtt_s if flow.rtt_s else math.inf
    forward_bps = min(most_bps, window_bps, flow.access_bps or math.inf)
    if flow.is_grouped_alone:
        own = path[len(plan.shared_links(flow, time_s)) :]
        yield _Stream(flow, flow.session, "", path, own, forward_bps)
        return
    yield _Stream(flow, flow.session, flow.routers[0], path, path, forward_bps)
    if flow.type.replies is Replies.DATA and not flow.is_between_hosts:
        back = plan.way_back(flow, time_s)
        yield _Stream(flow, (flow.session, "back"), flow.routers[1], back, back, most_bps)


class _Moment:
    """Streams that send at once, while the routes stay the same."""

    def __init__(self, plan: Plan, streams: _Streams, start_s: float, end_s: float) -> None:
        self.plan = plan
        self.streams = streams
        self.least_bps: dict[Ends, float] = {}
        self.most_bps: dict[Ends, float] = {}
        for link in plan.links:
            rates = [link.shaped(x).rate_bps for x in link.between(start_s, end_s) if x.up]
            self.least_bps[link.ends] = min(rates, default=math.inf)
            self.most_bps[link.ends] = max(rates, default=0.0)
        self.on_link: dict[Ends, _Streams] = defaultdict(list)
        self.at_edge: dict[tuple[Group, str], _Streams] = defaultdict(list)
        for stream in streams:
            for ends in stream.path:
                self.on_link[ends].append(stream)
            for group in stream.flow.groups if stream.edge and stream.path else ():
                self.at_edge[group, stream.edge].append(stream)

    def fault(self) -> str:
        return next(self._faults(), "")

    def _faults(self) -> Iterator[str]:
        yield from self._caps_with_no_link()
        if self.plan.tagger is None or not self.plan.tagger.load()[0].group_marker:
            return
        for ends in self.on_link:
            if self.plan.link[ends].labelled:
                yield from self._link_faults(ends)
        for (group, edge), streams in self.at_edge.items():
            by_first_link: dict[Ends, set[Hashable]] = defaultdict(set)
            for stream in streams:
                after_edge = (x for x in stream.path if not self.plan.link[x].leaves_host)
                by_first_link[next(after_edge, stream.path[0])].add(stream.key)
            is_parted = max(map(len, by_first_link.values())) < len({x.key for x in streams})
            if is_parted and _passes(self._load(streams), group.rate_bps):
                yield (
                    f'group "{group.name}" leaves {edge} by several links, and the edge there '
                    "would hold them to one cap together, where each should have its own; "
                    f"{_REMEDY}, or give the flows of each link a group of their own"
                )

    def _caps_with_no_link(self) -> Iterator[str]:
        for stream in (x for x in self.streams if x.path and not x.grouped_on):
            for group in stream.flow.groups:
                if _passes(self._load([stream]), group.rate_bps):
                    yield (
                        f'one copy of "{stream.flow.session}" serves several groups on every link '
                        f'to {stream.flow.hosts[1]}, so nothing can hold "{group.name}" to its '
                        "cap; put that host behind a link of its own and use drr or hcsfq, or give "
                        "the flow a group"
                    )

    def _link_faults(self, ends: Ends) -> Iterator[str]:
        members: dict[Group, _Streams] = defaultdict(list)
        weights: dict[Group | None, dict[Hashable, float]] = defaultdict(dict)  # of the children
        for stream in self.on_link[ends]:
            groups = stream.flow.groups if ends in stream.grouped_on else []
            weights[groups[0] if groups else None][stream.key] = stream.flow.weight
            for group in groups:
                members[group].append(stream)
                weights[group.parent][group] = group.weight
        totals = {group: sum(each.values()) for group, each in weights.items()}
        can_fill = self._load(self.on_link[ends], ends) > self.least_bps[ends]
        for group, streams in members.items():
            part = math.prod(x.weight / totals[x.parent] for x in group.lineage())
            yield from self._group_faults(group, streams, ends, part if can_fill else math.inf)

    def _group_faults(
        self, group: Group, streams: _Streams, ends: Ends, part: float
    ) -> Iterator[str]:
        """`part` is the least of the link that is due to the group; infinite if it never fills."""
        by_edge: dict[str, _Streams] = defaultdict(list)
        for stream in streams:
            by_edge[stream.edge].append(stream)
        keys = {stream.key for stream in streams}
        edges = sorted(edge for edge in by_edge if edge)
        elsewhere = [x for edge in edges for x in self.at_edge[group, edge] if x.key not in keys]
        share_bps, link = part * self.least_bps[ends], f"the link from {ends[0]} to {ends[1]}"
        wanted_bps = min(self._load(streams + elsewhere, ends), group.rate_bps or math.inf)
        is_held_back = _passes(wanted_bps, share_bps)
        passes_cap = _passes(min(self._load(streams, ends), self.most_bps[ends]), group.rate_bps)
        if "" in by_edge:
            flow = by_edge[""][0].flow
            stands_for_it = len(keys) == 1 and flow.weight == group.lineage()[-1].weight
            if passes_cap or (is_held_back and not stands_for_it):
                yield (
                    f'one copy of "{flow.session}" serves several groups at the edge, so it would '
                    f'escape the share and the cap of "{group.name}" on {link}; {_REMEDY}, or give '
                    "the flow a group"
                )
        if len(edges) > 1:
            strays_bps = sum(sorted(self._load(by_edge[edge], ends) for edge in edges)[:-1])
            # With no rival, it is no harm if each flow stands for the whole group.
            terms = {(x.flow.group, x.flow.weight) for x in streams}
            is_even = part == 1.0 and len(keys) == len(edges) and len(terms) == 1
            if passes_cap or (is_held_back and strays_bps > _ALLOWED * share_bps and not is_even):
                yield (
                    f'group "{group.name}" reaches {link} from the edges at {edges[0]} and '
                    f"{edges[1]}, and each would give it a whole share and cap; {_REMEDY}, or give "
                    "the flows of each edge a group of their own"
                )
        if is_held_back and part < 1.0 and self._load(elsewhere) > _ALLOWED * share_bps:
            yield (
                f'"{elsewhere[0].flow.session}" does not cross {link}, but the edge at '
                f'{elsewhere[0].edge} would count it towards the share of "{group.name}" there; '
                f"{_REMEDY}, or give the flows of each path a group of their own"
            )

    def _load(self, streams: Iterable[_Stream], ends: Ends | None = None) -> float:
        """Return the most that these streams can bring to a link; with none, that they can send.

        Those that have the same narrowest limit have no more than that between them.
        """
        sharing: dict[tuple[float, Hashable], dict[Hashable, float]] = defaultdict(dict)
        for stream in streams:
            narrowest = min(self._limits(stream, ends), key=lambda limit: limit[0])
            sharing[narrowest][stream.key] = stream.most_bps
        return sum(min(rate_bps, sum(each.values())) for (rate_bps, _), each in sharing.items())

    def _limits(self, stream: _Stream, ends: Ends | None) -> Iterator[tuple[float, Hashable]]:
        """Yield each rate that bounds a stream, and whose it is."""
        yield math.inf, None
        if ends is None or ends not in stream.path:
            yield from ((self.most_bps[each], each) for each in stream.path)
            return
        for group in stream.flow.groups if stream.edge else ():
            yield group.rate_bps or math.inf, (group, stream.edge)
        index = stream.path.index(ends)
        yield from ((self.most_bps[each], each) for each in stream.path[:index])
        # A flow with no rate of its own also slows down for a narrower link further on.
        for each in () if stream.flow.rate_bps else stream.path[index + 1 :]:
            if self.most_bps[each] < self.least_bps[ends]:
                yield self.most_bps[each], each


def _passes(rate_bps: float, limit_bps: float | None) -> bool:
    return limit_bps is not None and rate_bps > (1.0 + _ALLOWED) * limit_bps
