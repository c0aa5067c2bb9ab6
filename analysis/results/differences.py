"""The difference between two schemes in a figure, with its interval."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from statistics import fmean

from fairbed.analysis.results.figure_keys import FigurePlace, Names, place_of
from fairbed.analysis.results.intervals import interval, repeats_needed
from fairbed.analysis.results.result import Point, Run, SavedResult
from fairbed.analysis.results.summary import point_key, point_label
from fairbed.datapath.errors import InputError
from fairbed.datapath.params import suggest

_MOST_MISSING = 100_000
_MOST_NAMED = 10
CONFIDENCE = 0.95  # for all the differences of one comparison together
HIGHER, LOWER, NOT_SHOWN = "higher", "lower", "no difference shown"
# Queue delays come from bins that are 1% wide, so repeats can agree by rounding alone.
_ROUNDING_OF_DELAYS = 0.01 / math.sqrt(6)


@dataclass(frozen=True)
class Difference:
    """Scheme `a`'s mean less scheme `b`'s, in one figure at one point.

    `verdict` says whether the first is "higher" or "lower", or is "no difference shown". With
    that last one, `repeats_needed` would show a difference of this size four times in five.

    If unfinished transfers leave the figure open in any run, no difference is given. That
    scheme's mean is then None, and `a_at_least` or `b_at_least` is the least that it can be.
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
    a_at_least: float | None = None
    b_at_least: float | None = None

    @property
    def is_open(self) -> bool:
        """Whether unfinished transfers leave either mean open."""
        return self.a_at_least is not None or self.b_at_least is not None


@dataclass(frozen=True)
class MissingRun:
    scheme: str
    point: Point
    repeat: int

    def __str__(self) -> str:
        return ", ".join(
            filter(None, [self.scheme, point_label(self.point), f"repeat {self.repeat}"])
        )


def scheme_named(name: str, known: Sequence[str]) -> str:
    schemes = {scheme.lower(): scheme for scheme in known}
    for scheme in list(schemes.values()):  # a plug-in also goes by its class's name
        schemes.setdefault(scheme.rpartition(".py:")[2].lower(), scheme)
    wanted = name.strip().lower()
    ends = [each for each in schemes if f"/{wanted}".endswith(f"/{each}")]  # of a plug-in's path
    if not ends:
        raise InputError(f'the result has no scheme "{name}"; {suggest(name, schemes)}')
    return schemes[max(ends, key=len)]


def missing_runs(result: SavedResult, a: str, b: str) -> list[MissingRun]:
    """Return the runs of the two schemes that the experiment asked for, and does not have."""
    ran = [run.scheme for run in result.runs]
    schemes = [scheme_named(name, [*result.scenario.get("schemes", ()), *ran]) for name in (a, b)]
    for scheme in (each for each in schemes if each not in ran):
        raise InputError(f"every run of {scheme} is missing; go on with --resume")
    done = {(run.scheme, point_key(run.point), run.repeat) for run in result.runs}
    sweep = result.scenario.get("sweep") or {}

    def missing() -> Iterator[MissingRun]:
        for values in itertools.product(*sweep.values()):
            point = dict(zip(sweep, values, strict=True))
            for repeat in range(1, result.repeats + 1):
                absent = (x for x in schemes if (x, point_key(point), repeat) not in done)
                yield from (MissingRun(scheme, point, repeat) for scheme in absent)

    return list(itertools.islice(missing(), _MOST_MISSING))


def say_missing(missing: Sequence[MissingRun]) -> str:
    named = [*map(str, missing[:_MOST_NAMED])]
    if len(missing) > _MOST_NAMED:
        named.append(f"and {len(missing) - _MOST_NAMED} more")
    count = "1 run is" if len(missing) == 1 else f"{len(missing)} runs are"
    return f"{count} missing, so the comparison is partial ({'; '.join(named)}); --resume adds them"


def say_releases(result: SavedResult, a: str, b: str) -> str | None:
    """Return a warning if `--resume` has mixed runs of several releases in the two schemes."""
    schemes = {scheme_named(name, [run.scheme for run in result.runs]) for name in (a, b)}
    releases = sorted({run.host.fairbed for run in result.runs if run.scheme in schemes})
    if len(releases) < 2:
        return None
    return f"the runs are of fairbed {' and '.join(releases)}, which may itself make a difference"


def _value(place: FigurePlace, run: Run) -> float | None:
    """Return the figure, or the least that it can be. Several flows give their mean."""
    values = place.least_values(run)
    known = [value for value in values if value is not None]
    return fmean(known) if run.fidelity.ok and len(known) == len(values) else None


def _difference(
    key: str, place: FigurePlace, pairs: list[tuple[Run, Run]], confidence: float
) -> Difference:
    found = [(_value(place, a), _value(place, b)) for a, b in pairs]
    values = [(a, b) for a, b in found if a is not None and b is not None]
    result = Difference(
        pairs[0][0].point, key, pairs=len(values), left_out=len(pairs) - len(values)
    )
    if not values:
        return result
    mean_a, mean_b = (fmean(column) for column in zip(*values, strict=True))
    # To leave out the runs with unfinished transfers would be to leave out the worst ones.
    kept = [pair for pair, each in zip(pairs, found, strict=True) if None not in each]
    is_open = [any(None in place.values(pair[side]) for pair in kept) for side in (0, 1)]
    if any(is_open):
        result = replace(result, a_at_least=mean_a) if is_open[0] else replace(result, a=mean_a)
        return replace(result, b_at_least=mean_b) if is_open[1] else replace(result, b=mean_b)
    result = replace(result, a=mean_a, b=mean_b, difference=mean_a - mean_b)
    if len(values) == 1:
        return result
    each = [a - b for a, b in values]
    least = _ROUNDING_OF_DELAYS * max(mean_a, mean_b) if "queue_delay" in place.figure else 0.0
    measured = interval(each, confidence, least)
    result = replace(result, low=measured.low, high=measured.high)
    if measured.against(0.0, 0.0) == "differs":
        return replace(result, verdict=HIGHER if measured.mean > 0 else LOWER)
    return replace(result, repeats_needed=repeats_needed(each, confidence, least))


def differences(runs: Sequence[Run], a: str, b: str, figures: Sequence[str]) -> list[Difference]:
    """Runs are paired by seed. The intervals are widened for their number, by Bonferroni's rule."""
    a, b = (scheme_named(name, [run.scheme for run in runs]) for name in (a, b))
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
