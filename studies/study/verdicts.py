"""Judges a criterion by a study's runs.

It holds if its figure's whole interval is in the range, differs if all of it is outside, and is
otherwise inconclusive. A repeat in which a run that it needs is missing or unfaithful is left out.
A control that compares a run with itself could not fail, and does not count.

With repeats the interval is Student's over them. With one run it can be a jackknife over five
blocks of time, which shows that run's own noise but not what another seed would do. Under three
repeats a verdict is only a quick look, and so it is under twelve if there are several steady
states. A verdict always rests on all the runs that there are.

Repeats may also be added until a figure is settled. It is then looked at only after the numbers of
repeats in `LOOKS`, and the looks share the 5% of error equally. So the chance that any of its
intervals misses the true mean is still at most 5%, whichever look it stops at. From the second
look on, a figure is given up if it lies so near a border that the last look would not decide it
either. Giving up makes no verdict, and so no error. A claim about a rival asks for no more repeats
than a verdict needs, and has all of the 5%.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from statistics import fmean

from fairbed.analysis.results.intervals import (
    ConfidenceInterval,
    Outcome,
    half_width,
    interval,
    t_quantile,
)
from fairbed.analysis.results.result import SavedResult
from fairbed.studies.study.data import BLOCKS, Data, UnusableError
from fairbed.studies.study.definition import Criterion, Measure

LEAST_REPEATS = 3
WITH_STEADY_STATES = 12
LOOKS = (3, 6, 12, 24)
Results = Mapping[str, SavedResult]  # by case
Samples = dict[tuple[int, int], float]  # by repeat, and by part of that repeat


@dataclass(frozen=True)
class Verdict:
    criterion: Criterion  # with the range that `relative_margin` gave it
    outcome: Outcome = "inconclusive"
    why: str = ""  # a figure is missing, or the control spoils the verdict
    measured: ConfidenceInterval | None = None  # of the figure, less any reference's
    values: Sequence[float] = ()  # the figure in each sample
    reference: str = ""  # the name of the one that counted
    reference_values: Sequence[float] = ()
    repeats: Sequence[int] = ()  # the numbers of those that were used
    quick_look: bool = False
    control: "Verdict | None" = None
    read: set[tuple[str, str]] = field(default_factory=set)  # the cases and schemes asked for

    def is_settled(self) -> bool:
        return self.outcome != "inconclusive" and not self.quick_look

    def in_range(self) -> int:
        """Return how many of the samples lie in the range by themselves."""
        pairs = zip(self.values, self.reference_values, strict=True)
        return sum(self.criterion.low <= own - other <= self.criterion.high for own, other in pairs)


def judge(criterion: Criterion, results: Results, looks: Sequence[int] = ()) -> Verdict:
    """Judge by all the repeats. `looks` are those of `LOOKS` that were reached, if any."""
    verdict = _judge(criterion, Data(results), looks)
    if not criterion.control or verdict.measured is None:
        return verdict
    control = _judge(criterion, swapped := Data(results, swaps=criterion.control), looks)
    if control.measured is not None and swapped.compares_a_run_with_itself():
        control = Verdict(criterion, why="its control compares a run with itself")
    if verdict.outcome == "holds" and control.outcome != "differs":
        why = control.why or "its control does not clearly miss the range"
        return replace(verdict, outcome="inconclusive", why=why, control=control)
    return replace(verdict, control=control)


def unsettled(criterion: Criterion, results: Results, looks: Sequence[int]) -> set[tuple[str, str]]:
    """Return the cases and schemes that need more repeats after these looks.

    Before the first, that is all that it rests on. Later, one that cannot hold needs no control.
    """
    own = _judge(criterion, Data(results), looks)
    control = _judge(criterion, Data(results, swaps=criterion.control), looks)
    if not looks:
        return own.read | control.read
    if criterion.about == "rival":
        return {run for each in (own, control) if each.quick_look for run in each.read}
    wanted = own.read if _is_worth_repeating(own, results) else set()
    may_hold = bool(wanted) or own.outcome == "holds"
    return wanted | control.read if may_hold and _is_worth_repeating(control, results) else wanted


def _confidence_of_a_look(criterion: Criterion) -> float:
    return 1 - (1 - criterion.confidence) / len(LOOKS)


def _is_worth_repeating(verdict: Verdict, results: Results) -> bool:
    if verdict.is_settled() or any(case not in results for case, _ in verdict.read):
        return False
    measured, criterion = verdict.measured, verdict.criterion
    if measured is None or verdict.quick_look or len(verdict.repeats) < LOOKS[1]:
        return True
    if verdict.why:  # more runs would not undo a contradiction
        return False
    confidence = _confidence_of_a_look(criterion)
    deviation = measured.half_width / half_width(1.0, len(verdict.repeats), confidence)
    to_border = min(abs(measured.mean - border) for border in (criterion.low, criterion.high))
    return to_border > half_width(deviation, LOOKS[-1], confidence)


def _judge(criterion: Criterion, data: Data, looks: Sequence[int]) -> Verdict:
    repeats = max((each.repeats for each in data.results.values()), default=1)
    is_shared = looks and criterion.about != "rival"
    confidence = _confidence_of_a_look(criterion) if is_shared else criterion.confidence
    try:
        verdict = _look(criterion, data, min([repeats, *looks[-1:]]), confidence)
    except ZeroDivisionError:
        verdict = Verdict(criterion, why="what it compares with was zero")
    return replace(_uncontradicted(verdict), read=data.read)


def _uncontradicted(verdict: Verdict) -> Verdict:
    """A mean of several steady states describes none of them."""
    inside, count = verdict.in_range(), len(verdict.values)
    if verdict.criterion.has_steady_states and 0 < inside < count:
        why = f"{inside} of {count} runs settle in the range, and the others outside it"
        return replace(verdict, outcome="inconclusive", why=why)
    return verdict


def _look(criterion: Criterion, data: Data, repeats: int, confidence: float) -> Verdict:
    reasons = ["too few runs had the figure"]

    def sample(measure: Measure) -> Samples:
        samples: Samples = {}
        for repeat in range(1, repeats + 1):
            try:
                found = measure(replace(data, repeat=repeat))
            except UnusableError as error:
                reasons.append(str(error))
                continue
            parts = found if isinstance(found, Sequence) else [found]
            samples |= {(repeat, n): value for n, value in enumerate(parts) if value is not None}
        return samples

    own = sample(criterion.measure)
    others = {name: sample(measure) for name, measure in criterion.references.items()}
    name = max(others, key=lambda name: fmean(others[name].values() or [0.0]), default="")
    reference = others.get(name, dict.fromkeys(own, 0.0))
    keys = [key for key in own if key in reference]
    if not keys:
        return Verdict(criterion, why=reasons[-1])
    values, reference_values = [own[key] for key in keys], [reference[key] for key in keys]
    if margin := criterion.relative_margin * abs(fmean(reference_values)):
        low, high = min(criterion.low, -margin), max(criterion.high, margin)
        criterion = replace(criterion, low=low, high=high)
    used = sorted({repeat for repeat, _ in keys})
    verdict = Verdict(
        criterion, values=values, reference=name, reference_values=reference_values, repeats=used
    )
    if len(keys) > 1:
        measured = interval([own[key] - reference[key] for key in keys], confidence)
    elif criterion.judges_one_run and not others:
        measured = ConfidenceInterval(
            values[0], _jackknife(criterion, replace(data, repeat=used[0]))
        )
    else:
        return replace(verdict, why=reasons[-1])
    outcome = measured.against(criterion.low, criterion.high)
    least = WITH_STEADY_STATES if criterion.has_steady_states else LEAST_REPEATS
    quick_look = bool(data.results) and len(used) < least  # without runs there is no noise
    return replace(verdict, outcome=outcome, measured=measured, quick_look=quick_look)


def _jackknife(criterion: Criterion, data: Data) -> float:
    """Return half the width of one run's interval, from its figure without each block of time."""
    found = [criterion.measure(replace(data, left_out=block)) for block in range(BLOCKS)]
    partial = [value for value in found if isinstance(value, float | int)]
    variance = (BLOCKS - 1) * fmean((each - fmean(partial)) ** 2 for each in partial)
    return t_quantile(criterion.confidence, BLOCKS - 1) * math.sqrt(variance)
