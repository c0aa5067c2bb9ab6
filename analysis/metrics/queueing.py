"""What one flow's packets met in the links' queues."""

from itertools import pairwise

from fairbed.analysis.metrics.links import growth_of, percentiles_of
from fairbed.analysis.metrics.timeline import Timeline
from fairbed.analysis.results.result import Percentiles, Series
from fairbed.datapath.stats import FlowQueueStats, Snapshot
from fairbed.testbed.measurement import Role
from fairbed.testbed.traffic.flow import Flow

_NOTHING = FlowQueueStats()


class Queueing:
    """Percentiles of several queues cannot be added, so delays are of the longest wait's link."""

    def __init__(self, flow: Flow, timeline: Timeline) -> None:
        self.key = flow.key
        self.snapshots = timeline.measurement.core
        self.early, self.late = (mark.daemons[Role.CORE] for mark in timeline.measurement.marks)
        names = (link.name for link in timeline.plan.links)
        self.links = [
            x for x in names if self._met(self.late, x).sent or self._dropped(self.late, x)
        ]
        self.longest = max(self.links, key=self._waited_s, default=None)

    def _met(self, snapshot: Snapshot, link: str) -> FlowQueueStats:
        return snapshot.link(link).flows_queued.get(self.key, _NOTHING)

    def _dropped(self, snapshot: Snapshot, link: str) -> int:
        counters = snapshot.ports[link].by_flow.get(self.key)
        return counters.dropped if counters else 0

    def _waited_s(self, link: str) -> float:
        return self._met(self.late, link).delay_sum_s - self._met(self.early, link).delay_sum_s

    def _marks(self, before: Snapshot, after: Snapshot) -> int:
        return sum(self._met(after, x).marks - self._met(before, x).marks for x in self.links)

    def marks(self) -> int:
        return self._marks(self.early, self.late)

    def delay_ms(self) -> Percentiles | None:
        if self.longest is None:
            return None
        old, new = (self._met(x, self.longest).delay_bins or {} for x in (self.early, self.late))
        return percentiles_of(growth_of(old, new))

    def _mean_delay_ms(self, before: Snapshot, after: Snapshot) -> float | None:
        if self.longest is None:
            return None
        old, new = self._met(before, self.longest), self._met(after, self.longest)
        sent = new.sent - old.sent
        return round(1000 * (new.delay_sum_s - old.delay_sum_s) / sent, 3) if sent else None

    def series(self) -> Series:
        steps = list(pairwise(self.snapshots))
        return {
            "queue_delay_ms": [self._mean_delay_ms(*step) for step in steps],
            "drops": [
                sum(self._dropped(after, x) - self._dropped(before, x) for x in self.links)
                for before, after in steps
            ],
            "marks": [self._marks(*step) for step in steps],
        }
