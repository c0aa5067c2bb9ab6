"""The difference between two schemes in a figure, with its interval."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean

from fairbed.analysis.results import paired
from fairbed.analysis.results.figure_keys import FigurePlace, Names, place_of
from fairbed.analysis.results.result import Point, Run
from fairbed.analysis.results.summary import point_key
from fairbed.datapath.errors import InputError
from fairbed.datapath.params import suggest

CONFIDENCE = 0.95  # for all the differences of one comparison together
HIGHER, LOWER, NOT_SHOWN = "higher", "lower", "no difference shown"
# Queue delays come from bins that are 1% wide, so repeats can agree by rounding alone.
_ROUNDING_OF_DELAYS = 0.01 / math.sqrt(6)


@dataclass(frozen=True)
class Difference:
    """Scheme `a`'s mean less scheme `b`'s, in one figure at one point.

    `verdict` says whether the first is "higher" or "lower", or is "no difference shown". With
    that last one, `repeats_needed` would show a difference of this size four times in five.
    """

    point: Point
    figure: str
    pairs: int
    left_out: int  # pairs with an unfaithful run, or without the figure
    a: float | None = None
    b: float | None = None
    difference: float | None = None
    low: float | None = None
    high: float | None = None
    verdict: str = NOT_SHOWN
    repeats_needed: int | None = None


def _scheme(name: str, runs: Sequence[Run]) -> str:
    schemes = {run.scheme.lower(): run.scheme for run in runs}
    for scheme in list(schemes.values()):  # a plug-in also goes by its class's name
        schemes.setdefault(scheme.rpartition(".py:")[2].lower(), scheme)
    if name.strip().lower() not in schemes:
        raise InputError(f'the result has no scheme "{name}"; {suggest(name, schemes)}')
    return schemes[name.strip().lower()]


def _value(place: FigurePlace, run: Run) -> float | None:
    """A key that stands for several flows gives their mean."""
    values = place.values(run)
    known = [value for value in values if value is not None]
    return fmean(known) if run.fidelity.ok and len(known) == len(values) else None


def _difference(
    key: str, place: FigurePlace, pairs: list[tuple[Run, Run]], confidence: float
) -> Difference:
    found = ((_value(place, a), _value(place, b)) for a, b in pairs)
    values = [(a, b) for a, b in found if a is not None and b is not None]
    which = pairs[0][0].point, key, len(values), len(pairs) - len(values)
    if not values:
        return Difference(*which)
    mean_a, mean_b = (fmean(column) for column in zip(*values, strict=True))
    means = mean_a, mean_b, mean_a - mean_b
    if len(values) == 1:
        return Difference(*which, *means)
    each = [a - b for a, b in values]
    least = _ROUNDING_OF_DELAYS * max(mean_a, mean_b) if "queue_delay" in place.figure else 0.0
    low, high = paired.interval(each, confidence, least)
    if low > 0 or high < 0:
        return Difference(*which, *means, low, high, HIGHER if low > 0 else LOWER)
    needed = paired.repeats_needed(each, confidence, least)
    return Difference(*which, *means, low, high, NOT_SHOWN, needed)


def differences(runs: Sequence[Run], a: str, b: str, figures: Sequence[str]) -> list[Difference]:
    """Runs are paired by seed. The intervals are widened for their number, by Bonferroni's rule."""
    a, b = _scheme(a, runs), _scheme(b, runs)
    if a == b:
        raise InputError("name two different schemes")
    others = {(point_key(run.point), run.seed): run for run in runs if run.scheme == b}
    points: dict[str, list[tuple[Run, Run]]] = {}
    for run in (run for run in runs if run.scheme == a):
        if other := others.get((point_key(run.point), run.seed)):
            points.setdefault(point_key(run.point), []).append((run, other))
    if not points:
        raise InputError(f"{a} and {b} have no runs with the same seed; go on with --resume")
    wanted: list[tuple[str, FigurePlace, list[tuple[Run, Run]]]] = []
    for key in dict.fromkeys(figures):
        errors = []
        for pairs in points.values():
            try:
                wanted.append((key, place_of(key, Names.in_run(pairs[0][0])), pairs))
            except InputError as error:  # a flow may be absent at some points
                errors.append(error)
        if len(errors) == len(points):
            raise errors[-1]
    return [_difference(*each, 1 - (1 - CONFIDENCE) / len(wanted)) for each in wanted]
