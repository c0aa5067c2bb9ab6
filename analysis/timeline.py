"""Reads cumulative samples at any time, and knows when each flow counts."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from itertools import pairwise

from fairbed.analysis.result import Percentiles
from fairbed.testbed.measurement import Measurement
from fairbed.testbed.plan import FlowPlan, Period, Plan


class Timeline:
    def __init__(self, plan: Plan, measurement: Measurement) -> None:
        self.plan = plan
        self.measurement = measurement
        self.times_s = measurement.times_s
        self.changes = plan.changes()
        self.windows: dict[str, list[Period]] = {}  # active, and after the warm-up
        bounds = set(plan.boundaries())
        for flow in plan.flows:
            ended_s = measurement.reports.get(flow.name, {}).get("ended_s")
            last_s = plan.duration_s
            if ended_s is not None and ended_s < last_s:  # it was sampled at that moment
                last_s = min(
                    self.times_s[bisect_left(self.times_s, ended_s, hi=len(self.times_s) - 1)],
                    last_s,
                )
                bounds.add(last_s)
            spans = ((max(start, plan.warmup_s), min(stop, last_s)) for start, stop in flow.periods)
            self.windows[flow.name] = [(start, stop) for start, stop in spans if stop > start]
        self.periods: list[Period] = list(pairwise(sorted(bounds)))

    def at(self, counts: Sequence[float], time_s: float) -> float:
        times = self.times_s
        after = bisect_right(times, time_s)
        if after == 0 or after == len(times):
            return counts[min(after, len(times) - 1)]
        part = (time_s - times[after - 1]) / (times[after] - times[after - 1])
        return counts[after - 1] + part * (counts[after] - counts[after - 1])

    def growth(self, counts: Sequence[float], windows: Sequence[Period]) -> float:
        return sum(self.at(counts, stop) - self.at(counts, start) for start, stop in windows)

    def rate_bps(self, byte_counts: Sequence[float], windows: Sequence[Period]) -> float:
        return 8 * self.growth(byte_counts, windows) / seconds(windows)

    def inside(self, windows: Sequence[Period]) -> list[int]:
        """The indexes of the samples taken within the windows."""
        return [
            index
            for start, stop in windows
            for index in range(bisect_right(self.times_s, start), bisect_left(self.times_s, stop))
        ]

    def is_active(self, name: str, period: Period) -> bool:
        return any(start <= period[0] and period[1] <= stop for start, stop in self.windows[name])

    def base_rtt_s(self, flow: FlowPlan) -> float:
        """The mean over the time in which the flow counts."""
        total = 0.0
        for start_s, stop_s in self.windows[flow.name]:
            inner = self.changes[
                bisect_right(self.changes, start_s) : bisect_left(self.changes, stop_s)
            ]
            for low_s, high_s in pairwise((start_s, *inner, stop_s)):
                total += self.plan.round_trip_s(flow, low_s) * (high_s - low_s)
        return total / seconds(self.windows[flow.name])

    def rate_series(self, byte_counts: Sequence[float]) -> list[float | None]:
        steps = zip(pairwise(byte_counts), pairwise(self.times_s), strict=True)
        return [round(8 * (b - a) / (end - start)) for (a, b), (start, end) in steps]


def seconds(windows: Sequence[Period]) -> float:
    return sum(stop - start for start, stop in windows)


def percentiles_ms(samples_s: Sequence[float]) -> Percentiles | None:
    ordered = sorted(samples_s)
    if not ordered:
        return None
    p50, p90, p99 = (1000 * ordered[round(part * (len(ordered) - 1))] for part in (0.5, 0.9, 0.99))
    return Percentiles(p50=round(p50, 3), p90=round(p90, 3), p99=round(p99, 3))
