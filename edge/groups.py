"""TUF+ for groups: the edge re-tags a group's packets so that together they look like one flow's.

A packet's own tag stands for a level x. Let U be the rate of all the group's packets whose levels
are below x. U becomes the packet's level among the group's siblings, and so on to the top. The
packets with U below any threshold then add up to that threshold, and are the right ones, so the
core needs to know nothing of groups. The octave in the label is that of the flow's highest level,
lifted in the same way, so a group of many small flows does not look sparse.

A group's cap may drop a packet or make it wait. The group above sees it only once it has passed.
Packets that keep a trusted host's own labels, or can carry none, count towards the cap but not
towards the share.

The idea is the hierarchical marking of Per Packet Value (Nadas, Laki, Gombos et al.), after Rainbow
Fair Queueing (Cao, Wang and Zegura 2000). Here U is the group's own measured rate, times the part
of its traffic that is really tagged below x.
"""

import math
from collections import OrderedDict, deque
from heapq import heappop, heappush
from typing import Final

from fairbed.datapath.packet import Packet
from fairbed.datapath.policy import Group
from fairbed.datapath.tagger import GroupMarker, Tagger
from fairbed.edge.cap import Cap
from fairbed.edge.group_levels import GroupLevels
from fairbed.edge.long_run import LongRun
from fairbed.edge.tuf_plus import WINDOW_BURSTS, LongRunParams, LongRunTagger

MOST_GROUPS: Final = 16_384  # a router may make one for each address
SPARSE_PART: Final = 0.7  # of its group's highest level, below which a flow skips a cap's queue
_ON_TIME_S: Final = 1e-6


class _Climb:
    """A packet on its way up the tree, with its levels among the members of its next group."""

    def __init__(self, packet: Packet, tagger: LongRunTagger, group: Group, now: float) -> None:
        self.packet = packet
        self.tagger = tagger
        self.group: Group | None = group
        self.meter = tagger.meter  # of the member from which it comes
        self.level_bps = tagger.next_level(packet, now)
        self.top_bps = tagger.rate_bps / tagger.weight  # that member's highest level
        self.flow_top_bps = self.top_bps


class _Marker:
    """One group's state."""

    def __init__(self, meter: LongRun) -> None:
        self.meter = meter
        self.levels = GroupLevels(meter.k_s)
        self.cap: Cap | None = None
        self.queue: deque[_Climb] = deque()  # at the cap


class GroupMarkers(GroupMarker):
    """Those of one edge router."""

    def __init__(self, params: LongRunParams) -> None:
        super().__init__()
        self.params = params
        self.markers: OrderedDict[str, _Marker] = OrderedDict()  # least recently used first
        self.waiting: list[tuple[float, int, _Marker]] = []  # with a queue, by its earliest time
        self.order = 0

    def label(self, tagger: Tagger, group: Group, packet: Packet, now: float) -> int | None:
        assert isinstance(tagger, LongRunTagger)
        return self._climb(_Climb(packet, tagger, group, now), now)

    def _climb(self, climb: _Climb, now: float) -> int | None:
        size = climb.packet.size
        while climb.group is not None:
            group = climb.group
            marker = self._marker(group, now)
            member = marker.levels.add(climb.meter, 8.0 * size, climb.top_bps, now)
            total_bps = marker.meter.add(size, now)
            used_bps = total_bps * marker.levels.part_below(climb.level_bps, member)
            flow_used_bps = total_bps * marker.levels.part_below(climb.flow_top_bps, member)
            most_bps = min(total_bps, group.rate_bps or math.inf)
            climb.group, climb.meter = group.parent, marker.meter
            climb.level_bps = min(used_bps, most_bps) / group.weight
            climb.flow_top_bps = min(flow_used_bps, most_bps) / group.weight
            climb.top_bps = most_bps / group.weight
            if group.rate_bps and not self._passes(climb, marker, group.rate_bps, used_bps, now):
                return None
        return climb.tagger.encode(climb.level_bps, climb.flow_top_bps)

    def _marker(self, group: Group, now: float) -> _Marker:
        marker = self.markers.get(group.name)
        if marker is None:
            meter = self.params.meter(WINDOW_BURSTS * self.params.k, now)
            meter.follows_steps = meter.meets_groups = True
            marker = self.markers[group.name] = _Marker(meter)
            if len(self.markers) > MOST_GROUPS:
                self.markers.popitem(last=False)
        self.markers.move_to_end(group.name)
        return marker

    def _passes(
        self, climb: _Climb, marker: _Marker, cap_bps: float, used_bps: float, now: float
    ) -> bool:
        """Return whether a cap lets the packet go on at once. Otherwise drop it, or queue it."""
        if marker.cap is None:
            marker.cap = Cap(cap_bps, now)
        cap, tagger, bits = marker.cap, climb.tagger, 8.0 * climb.packet.size
        cap.rate_bps = cap_bps  # a router's reload may have changed it
        if not cap.admits(bits, used_bps, marker.meter.recent_bps, now):
            self.refused.append(climb.packet)
            return False
        # No packet overtakes one of its own flow.
        is_sparse = not tagger.queued and climb.flow_top_bps < SPARSE_PART * climb.top_bps
        if cap.passes(bits, is_sparse):
            return True
        if not marker.queue:
            self._wake(marker, cap.ready_at())
        marker.queue.append(climb)
        tagger.queued += 1
        return False

    def _wake(self, marker: _Marker, at: float) -> None:
        self.order += 1
        heappush(self.waiting, (at, self.order, marker))

    def release(self, until: float) -> list[tuple[Packet, int]]:
        released: list[tuple[Packet, int]] = []
        while self.waiting and self.waiting[0][0] <= until:
            now, _, marker = heappop(self.waiting)
            cap = marker.cap
            assert cap is not None
            if cap.ready_at() <= now + _ON_TIME_S:  # a sparse flow may have borrowed since
                climb = self._take(marker, cap, now)
                climb.packet.time = now
                label = self._climb(climb, now)
                if label is not None:
                    released.append((climb.packet, label))
            if marker.queue:
                self._wake(marker, cap.ready_at())
        return released

    def _take(self, marker: _Marker, cap: Cap, now: float) -> _Climb:
        climb = marker.queue.popleft()
        climb.tagger.queued -= 1
        cap.leaves(8.0 * climb.packet.size, now)
        return climb

    def next_due(self) -> float:
        return self.waiting[0][0] if self.waiting else math.inf

    def flush(self) -> list[Packet]:
        packets: list[Packet] = []
        for now, _, marker in self.waiting:
            assert marker.cap is not None
            while marker.queue:
                packets.append(self._take(marker, marker.cap, now).packet)
        self.waiting = []
        return packets

    def held(self) -> int:
        return sum([x.packet.segments for _, _, marker in self.waiting for x in marker.queue])
