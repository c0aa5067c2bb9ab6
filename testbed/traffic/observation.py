"""What a run observed of one flow, for its type to make figures of."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass

from fairbed.testbed.measurement import Balance, FlowSamples, SenderLog, Span

Series = list[float | None]


@dataclass(frozen=True)
class Observation:
    samples: FlowSamples
    log: SenderLog
    balance: Balance
    times_s: list[float]  # of the samples
    windows: list[Span]  # in which the flow was active, after the warm-up
    warmup_s: float

    def steps(self, changes: Sequence[tuple[float, int]]) -> Series:
        """A value that changes now and then, at each sample time."""
        times = [time_s for time_s, _ in changes]
        found = (bisect_right(times, time_s) for time_s in self.times_s[1:])
        return [changes[index - 1][1] if index else None for index in found]

    def missing(self, sent: int, came: int) -> float:
        """The part that never came. Those that the network still held in the end are not lost."""
        settled = sent - self.balance.held - self.balance.echoes_held
        return round(max(1 - came / settled, 0.0), 6) if settled > 0 else 0.0


def percentiles_ms(samples_s: Sequence[float]) -> dict[str, float] | None:
    ordered, last = sorted(samples_s), len(samples_s) - 1
    parts = (50, 90, 99) if ordered else ()
    return {f"p{n}": round(1000 * ordered[round(n / 100 * last)], 3) for n in parts} or None
