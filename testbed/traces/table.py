"""A table of time and rate, or of time and delay. No column and no unit is ever guessed."""

import contextlib
import re
from collections.abc import Callable

from fairbed.datapath import units
from fairbed.datapath.errors import InputError
from fairbed.testbed.traces import cells
from fairbed.testbed.traces.layout import Layout, find_layout, split
from fairbed.testbed.traces.log import Log, Rows, Wanted, numbered_lines
from fairbed.testbed.traces.steps import delay_log, rate_log

_TIME = re.compile(r"time|date|epoch|elapsed|zeit|^\W*(t|ts|s|ms|secs?|seconds?)\b|^t_", re.I)
RATE = re.compile(
    r"rate|throughput|goodput|bandwidth|capacity|speed|tput|thr?pt|down|up|\b[du]l\b", re.I
)
_ROUND_TRIP = re.compile(r"rtt|ping|round", re.I)
_ONE_WAY = re.compile(r"one.?way|owd|delay", re.I)
DELAY = re.compile(f"{_ROUND_TRIP.pattern}|{_ONE_WAY.pattern}|latenc", re.I)
_LONGEST_BARE_STEP = 20  # between two rows; with more, the times may well be milliseconds
_SINCE_1970 = {1e9: 1.0, 1e12: 1e-3, 1e15: 1e-6, 1e18: 1e-9}


def fits(text: str) -> bool:
    return True


def _named(name: str, layout: Layout, key: str) -> int:
    headings = [each.casefold() for each in layout.heading]
    for names in (headings, [re.sub(r"\s*[(\[].*", "", each) for each in headings]):
        if names.count(name.casefold()) == 1:
            return names.index(name.casefold())
    if name.isdecimal() and 1 <= int(name[:9]) <= layout.width:
        return int(name[:9]) - 1
    raise InputError(f'{key}_columns names "{name}", but {layout.shown()}')


def _columns(layout: Layout, wanted: Wanted) -> tuple[int, int]:
    if wanted.columns:
        time, value = (_named(name, layout, wanted.key) for name in wanted.columns)
        if time == value:
            raise InputError(f"{wanted.key}_columns names one column twice")
        return time, value
    filled = {
        n: name for n, name in enumerate(layout.heading or [""] * layout.width) if layout.column(n)
    }
    times = [n for n in filled if cells.is_clock(layout.column(n)[0])]
    numbers = {n: name for n, name in filled.items() if cells.is_number(layout.column(n)[0])}
    times = times or [
        n
        for n, name in numbers.items()
        if _TIME.search(name) and not DELAY.search(name) and not cells.rate_unit(name)
    ]
    if not layout.heading and len(filled) == 2:
        times = times or [min(filled)]
    values = [n for n in numbers if n not in times]
    if len(values) > 1 and wanted.is_delay:
        values = [n for n in values if DELAY.search(numbers[n])]
    elif len(values) > 1:
        values = [n for n in values if RATE.search(numbers[n]) or cells.rate_unit(numbers[n])]
    if len(times) != 1 or len(values) != 1:
        picks = [(each or [n])[0] for n, each in enumerate((times, values))]
        example = ", ".join(
            f'"{layout.heading[n]}"' if n < len(layout.heading) else str(n + 1) for n in picks
        )
        what = "delay" if wanted.is_delay else "rate"
        raise InputError(
            f"{layout.shown()}; say which are the time and the {what}, like {wanted.key}_columns "
            f"= [{example}]"
        )
    return times[0], values[0]


def _given_unit(word: str, is_time: bool, key: str) -> float:
    with contextlib.suppress(InputError):
        return (
            1e-9
            if is_time and word == "ns"
            else (units.parse_time if is_time else units.parse_rate)(f"1{word}")
        )
    raise InputError(
        f'{key}_unit: "{word}" is no unit like {"ms or s" if is_time else "kbit, Mbit or MB/s"}'
    )


def _scaled(
    layout: Layout, index: int, scale: float | None, unit_of: Callable[[str], float | None]
) -> Callable[[str], float]:
    """With no `scale`, each cell has its own unit."""
    numbers = cells.Numbers(layout.column(index), prefers_comma=layout.separator == ";")
    if scale is not None and not cells.unit_in(layout.column(index)[0]):
        return lambda cell: scale * numbers.read(cell)

    def read(cell: str) -> float:
        unit = cells.unit_in(cell)
        if (own := unit_of(unit)) is None:
            raise InputError(f'"{cell[:40]}" lacks a unit like that of the cells above it')
        return own * numbers.read(cell.removesuffix(unit).strip())

    return read


def _time_reader(
    layout: Layout, index: int, heading: str, wanted: Wanted
) -> tuple[Callable[[str], float], bool]:
    """And whether seconds were taken only for want of a unit."""
    first = layout.column(index)[0]
    if cells.is_clock(first):
        return cells.Clock().read, False
    scale = (
        _given_unit(wanted.units[0], True, wanted.key)
        if len(wanted.units) == 2
        else cells.time_unit(heading)
    )
    if scale is None and not cells.unit_in(first):
        start = _scaled(layout, index, 1.0, cells.time_unit)(first)
        scale = next(
            (x for least, x in _SINCE_1970.items() if 0.9 * least < start < 4 * least), None
        )
        return _scaled(layout, index, scale or 1.0, cells.time_unit), scale is None
    return _scaled(layout, index, scale, cells.time_unit), False


def _value_reader(
    layout: Layout, index: int, heading: str, wanted: Wanted
) -> Callable[[str], float]:
    unit_of = cells.time_unit if wanted.is_delay else cells.rate_unit
    scale = (
        _given_unit(wanted.units[-1], wanted.is_delay, wanted.key)
        if wanted.units
        else unit_of(heading)
    )
    if scale is None and not cells.unit_in(layout.column(index)[0]):
        if not wanted.is_delay and DELAY.search(heading):
            raise InputError(f'"{heading}" is a delay; use the file as delay_trace')
        column = f'"{heading}"' if heading else f"column {index + 1}"
        example = "ms" if wanted.is_delay else "Mbit"
        raise InputError(
            f"{layout.shown()}; {column} has no unit, so add one, like {wanted.key}_unit = "
            f'"{example}"'
        )
    return _scaled(layout, index, scale, unit_of)


def _is_round_trip(heading: str, wanted: Wanted) -> bool:
    if wanted.is_round_trip is not None:
        return wanted.is_round_trip
    if heading and not _ROUND_TRIP.search(heading) and not _ONE_WAY.search(heading):
        raise InputError(
            f'"{heading}" could be a round trip or a delay one way; add delay_trace_is = '
            '"round-trip" or "one-way"'
        )
    return bool(_ROUND_TRIP.search(heading))


def read(text: str, wanted: Wanted) -> Log:
    layout = find_layout(text)
    columns = _columns(layout, wanted)
    names = [layout.heading[n] if layout.heading else "" for n in columns]
    for index in columns:
        if not layout.column(index):
            raise InputError(f"column {index + 1} is empty in its first {len(layout.rows)} rows")
    read_time, is_bare = _time_reader(layout, columns[0], names[0], wanted)
    read_value = _value_reader(layout, columns[1], names[1], wanted)
    halves = wanted.is_delay and _is_round_trip(names[1], wanted)
    rows, missing = Rows(), 0
    for number, line in numbered_lines(text):
        if number < layout.first_line or not line.strip(" \t,;|") or line.lstrip().startswith("#"):
            continue
        row = split(line, layout.separator)
        try:
            if any(row[layout.width :]):
                raise InputError(
                    "it has more cells than the table has columns; is a comma in a number?"
                )
            time, value = (row[n] if n < len(row) else "" for n in columns)
            if value.lower() in cells.MISSING:
                missing += 1
            elif time != names[0] or not time:  # the heading may come again
                rows.add(read_time(time), read_value(value) / (2 if halves else 1))
        except InputError as error:
            raise InputError(f"line {number}: {error}") from error
    if is_bare and (step := rows.usual_interval_s()) > _LONGEST_BARE_STEP:
        unit = wanted.units[-1] if wanted.units else "ms" if wanted.is_delay else "Mbit"
        raise InputError(
            f"its times have no unit, and are {step:g} apart; give theirs and then the values', "
            f'like {wanted.key}_unit = ["ms", "{unit}"]'
        )
    time_name, value_name = (
        f'"{name}"' if name else f"column {n + 1}" for name, n in zip(names, columns, strict=True)
    )
    read_as = f"a table of {time_name}{' in seconds' if is_bare else ''} and {value_name}"
    notes = (
        [f"{missing} of its rows have no value, and there the last value holds"] if missing else []
    )
    if wanted.is_delay:
        return delay_log(rows, f"{read_as}, {'half for each way' if halves else 'one way'}", notes)
    log = rate_log(rows, read_as)
    log.notes.extend(notes)
    return log
