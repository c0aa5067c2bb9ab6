"""Judges a paper's claim against measurements.

A claim is a figure and the range that the paper's text allows it. It holds if the whole 95%
interval is in that range, differs if all of it is outside, and is otherwise inconclusive, as it
is when a run that it needs is missing or unfaithful.

With repeats the interval is Student's over them. With one run it is a jackknife over five blocks
of time, which shows that run's own noise but not what another seed would do.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from statistics import fmean
from typing import Literal

from fairbed.analysis.metrics.shares import jain
from fairbed.analysis.results.result import Estimate, FlowResult, Result, Run
from fairbed.analysis.results.summary import estimate, student_t
from fairbed.testbed.measurement import Span

BLOCKS = 5


class UnusableError(Exception):
    pass


@dataclass(frozen=True)
class Data:
    """One repeat of each case's runs, perhaps less one block of time. Rates are Mbit/s."""

    results: Mapping[str, Result]
    repeat: int = 1
    left_out: int | None = None
    faithful_only: bool = True

    def run(self, case: str, scheme: str) -> Run:
        try:
            run = self.results[case].run(scheme, self.repeat)
        except KeyError as error:
            raise UnusableError(f"{case} has no run of {scheme}") from error
        if self.faithful_only and not run.fidelity.ok:
            raise UnusableError(f"the run of {scheme} in {case} was unfaithful")
        return run

    def mean(self, run: Run, series: list[float | None], span: Span | None = None) -> float:
        """Of a series over a span, by default all the time after the warm-up."""
        start_s, end_s = span or (run.warmup_s, math.inf)
        steps = [
            (value or 0.0, until - since)
            for value, since, until in zip(series, [0.0, *run.time_s], run.time_s, strict=False)
            if start_s <= (since + until) / 2 < end_s
        ]
        kept = [x for i, x in enumerate(steps) if i * BLOCKS // len(steps) != self.left_out]
        return fmean([value for value, _ in kept], [length for _, length in kept])

    def flows(self, case: str, scheme: str, prefix: str = "") -> list[FlowResult]:
        return [flow for flow in self.run(case, scheme).flows if flow.name.startswith(prefix)]

    def rates(
        self, case: str, scheme: str, prefix: str = "", span: Span | None = None
    ) -> list[float]:
        run = self.run(case, scheme)
        flows = self.flows(case, scheme, prefix)
        return [self.mean(run, flow.series["throughput_bps"], span) / 1e6 for flow in flows]

    def shares(self, case: str, scheme: str, prefix: str = "") -> list[float]:
        """Each flow's rate over its ideal."""
        pairs = zip(self.rates(case, scheme, prefix), self.flows(case, scheme, prefix), strict=True)
        return [1e6 * rate / flow.ideal_bps for rate, flow in pairs]

    def jain(self, case: str, scheme: str) -> float:
        return jain(self.shares(case, scheme))


@dataclass(frozen=True)
class Claim:
    text: str
    published: str
    low: float
    high: float
    measure: Callable[[Data], float]

    def allowed(self) -> str:
        if self.high == math.inf:
            return f"at least {self.low:.3g}"
        return (
            f"at most {self.high:.3g}"
            if self.low == -math.inf
            else f"{self.low:.3g} to {self.high:.3g}"
        )


@dataclass(frozen=True)
class Verdict:
    claim: Claim
    outcome: Literal["holds", "differs", "inconclusive"]
    measured: Estimate | None = None
    why: str = ""

    def figure(self) -> str:
        if self.measured is None:
            return self.why
        interval = f" ± {self.measured.ci95:.2g}" if (self.measured.ci95 or 0) > 1e-9 else ""
        return f"{self.measured.mean:.3g}{interval}"


def judge(claim: Claim, results: Mapping[str, Result]) -> Verdict:
    try:
        return _judge(claim, results)
    except ZeroDivisionError:
        return Verdict(claim, "inconclusive", why="what it compares with was zero")


def _judge(claim: Claim, results: Mapping[str, Result]) -> Verdict:
    values, usable, why = [], 1, ""
    for repeat in range(1, max((each.repeats for each in results.values()), default=1) + 1):
        try:
            values.append(claim.measure(Data(results, repeat)))
            usable = repeat
        except UnusableError as error:
            why = str(error)
    if not values:
        return Verdict(claim, "inconclusive", why=why)
    measured = estimate(values)
    if measured.ci95 is None:
        partial = [claim.measure(Data(results, usable, block)) for block in range(BLOCKS)]
        variance = (BLOCKS - 1) * fmean((each - fmean(partial)) ** 2 for each in partial)
        measured.ci95 = student_t(BLOCKS - 1) * math.sqrt(variance)
    low, high = measured.mean - measured.ci95, measured.mean + measured.ci95
    if high < claim.low or low > claim.high:
        return Verdict(claim, "differs", measured)
    inside = claim.low <= low and high <= claim.high
    return Verdict(claim, "holds" if inside else "inconclusive", measured)
