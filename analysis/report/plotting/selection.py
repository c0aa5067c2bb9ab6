"""Which runs stand behind a plot, and what the user is told about them."""

from collections.abc import Mapping, Sequence

from fairbed.analysis.report.plotting.curves import CONFIDENCE, Remarks, where
from fairbed.analysis.results.differences import scheme_named
from fairbed.analysis.results.pivot import SCHEME
from fairbed.analysis.results.result import Run, SavedResult
from fairbed.analysis.results.summary import groups, usable
from fairbed.datapath.errors import InputError
from fairbed.datapath.params import suggest

_REPEAT = "repeat"


def _value(run: Run, key: str) -> str:
    return str(run.repeat if key == _REPEAT else run.point[key])


def chosen(runs: Sequence[Run], only: Mapping[str, object]) -> list[Run]:
    """Return the runs that have one of the wanted values of each key. Schemes take that order."""
    kept, keys = [*runs], {key.lower(): key for key in (SCHEME, _REPEAT, *runs[0].point)}
    for written, wanted in only.items():
        if not (key := keys.get(written.lower())):
            raise InputError(f'the result has no swept key "{written}"; {suggest(written, keys)}')
        values = [*map(str, wanted if isinstance(wanted, list | tuple) else [wanted])]
        if key == SCHEME:
            schemes = [scheme_named(name, [run.scheme for run in runs]) for name in values]
            kept = [run for name in dict.fromkeys(schemes) for run in kept if run.scheme == name]
            continue
        known = {_value(run, key).lower(): _value(run, key) for run in runs}
        for value in (x for x in values if x.lower() not in known):
            raise InputError(f'{key} was never "{value}"; {suggest(value, known.values())}')
        kept = [run for run in kept if _value(run, key).lower() in map(str.lower, values)]
    if not kept:
        raise InputError("the result has no run with all those values")
    return kept


def cells_of(result: SavedResult, runs: Sequence[Run], remarks: Remarks) -> list[list[Run]]:
    """Return the repeats of each scheme at each point: the faithful ones, if there are any."""
    if not result.complete:
        remarks.warn("runs are missing, so the plot is partial; --resume adds them")
    if len(releases := sorted({run.host.fairbed for run in runs})) > 1:
        remarks.warn(f"the runs are of fairbed {' and '.join(releases)}, which may differ")
    cells = []
    for repeats in groups(runs):
        cells.append(kept := usable(repeats))
        if not kept[0].fidelity.ok:
            remarks.warn("hollow marks are of unfaithful runs, having no others", where(kept[0]))
        elif left_out := len(repeats) - len(kept):
            place = f"{left_out} of {len(repeats)} for {where(kept[0])}"
            remarks.warn("unfaithful runs are left out", place)
    return cells


def say_runs(cells: Sequence[Sequence[Run]], mark: str, bar: str) -> str:
    least, most = min(map(len, cells)), max(map(len, cells))
    if most == 1:
        return f"Each {mark} is of 1 run, so there are no intervals."
    count = f"{least}" if least == most else f"{least} to {most}"
    single = f" A {mark} of 1 run has none." if least == 1 else ""
    return (
        f"Each {mark} is the mean of {count} runs. The {bar}s are {CONFIDENCE:.0%} confidence "
        f"intervals of the mean (Student's t).{single}"
    )
