"""A log's columns of time and of value are found by the whole words of their headings.

None is ever guessed. A column of jitter or of deviations is used only if the scenario names it, and
a column of durations is refused.
"""

import re
from collections import Counter
from dataclasses import dataclass, replace

from fairbed.datapath.errors import InputError
from fairbed.scenario.traces import cells, dates, headings
from fairbed.scenario.traces.cells import Row
from fairbed.scenario.traces.headings import mentions
from fairbed.scenario.traces.layout import (
    SPACES,
    Start,
    Table,
    is_comment,
    is_units,
    trimmed,
    with_units,
)
from fairbed.scenario.traces.log import TraceOptions
from fairbed.scenario.traces.unused import quoted

_TIME = (
    "time|times|timestamp|timestamps|datetime|date|epoch|elapsed|unixtime|walltime|reltime|simtime|"
    "timems|uptime|runtime|zeit|uhrzeit|zeitstempel|zeitpunkt|datum|tiempo|temps|tempo|"
    "czas|tijd|tid|aika|время|时间|時間|時刻|시간"
)
_RATE = (
    "rate|bitrate|datarate|throughput|goodput|bandwidth|bw|capacity|speed|tput|thpt|thrpt|down|up|"
    "download|upload|downlink|uplink|downstream|upstream|dl|ul|datenrate"
)
ROUND_TRIP = "rtt|rtts|srtt|minrtt|avgrtt|rtd|ping|pings|roundtrip|round trip|two way|twoway|2 way"
ONE_WAY = "one way|oneway|1 way|owd"
_DELAY = f"{ROUND_TRIP}|{ONE_WAY}|delay|delays|latency|latencies|latenz"
_SPREAD = "jitter|std|stdev|stddev|mdev|deviation|variation|variance"  # of a rate or a delay


def is_delay(heading: str) -> bool:
    return mentions(heading, _DELAY)


def is_rate(heading: str) -> bool:
    return mentions(heading, _RATE) or headings.rate_unit(heading) is not None


def _is_time(heading: str) -> bool:
    first = headings.words(heading)[:1]
    is_named = mentions(heading, _TIME) or first in (["t"], ["ts"]) or headings.is_unit(heading)
    return is_named and not is_delay(heading) and headings.rate_unit(heading) is None


def _is_value(cell: str) -> bool:
    return cells.is_number(cell) or dates.is_moment(cell)


def _values_in(row: list[str]) -> tuple[int, ...]:
    return () if is_comment(row) else tuple(n for n, cell in enumerate(row) if _is_value(cell))


def _as_heading(row: list[str], typical: list[str], is_spaced: bool) -> list[str] | None:
    """The names in a row, if it could be the heading of rows like the `typical` one."""
    names = [row[0].lstrip("#% "), *row[1:]]
    if (is_spaced or len(names) > len(typical)) and row[0] and not names[0]:
        del names[0]
    if is_spaced and len(names) != len(typical):  # "date time" may be one name, "time kbps" two
        text = re.sub(
            r"(?i)\b(date) (time)\b|\b(round|one|two) (trip|way)\b",
            _joined,
            "\n".join(names).replace("\n", " "),
        )
        names = re.findall(r"\S+(?: [(\[][^)\]]{0,40}[)\]])?", text)
    if is_spaced and len(names) != len(typical):
        return None
    places = _values_in(typical)
    if any(_is_value(names[n]) for n in places if n < len(names)):
        return None
    named = [
        n
        for n, x in enumerate(names)
        if re.search(r"[^\W\d]", x) and x.lower() not in cells.MISSING
    ]
    return names if len(named) > 1 or (named and not names[0]) or is_units(names) else None


def _joined(found: re.Match[str]) -> str:
    return found[0].replace(" ", "_")


def find_start(rows: list[Row], separator: str) -> Start:
    """The heading is the nearest row of names above the first row that is like most others."""
    shapes = [_values_in(row) for _, row in rows]
    counts = Counter(shape for shape in reversed(shapes) if len(shape) > 1)
    if not counts:
        raise InputError(f"no rows of a time and a number were found in it; {_why_none(rows)}")
    shape = counts.most_common(1)[0][0]
    first = shapes.index(shape)
    found: list[tuple[int, list[str]]] = []  # the nearest first
    for index in reversed(range(first)):
        if names := _as_heading(rows[index][1], rows[first][1], separator == SPACES):
            found.append((index, names))
    if not found:
        while first and (shape[0] in shapes[first - 1] or is_comment(rows[first - 1][1])):
            first -= 1
        return Start([], (), rows[first][0])
    # A comment or a row of words, such as "error,error", may lie between the heading and the rows.
    index, heading = next((x for x in found if any(map(_is_known, x[1]))), found[0])
    lines = [rows[index][0]]
    above = dict(found).get(index - 1)
    if above and is_units(heading) and len(trimmed(above)) >= max(shape) + 1:
        heading = with_units(above, heading)
        lines.append(rows[index - 1][0])
    return Start(heading, lines, rows[index][0] + 1)


def _why_none(rows: list[Row]) -> str:
    """Name a cell that looks like a value, but is in no form that is read."""
    for line, row in rows:
        odd = [cell for cell in row if cell[:1].isdecimal() and not _is_value(cell)]
        if odd and len(_values_in(row)) == 1:
            return (
                f"{quoted(odd[0])} on line {line} is neither a plain number nor a time like "
                "2025-01-31 10:00:00.5"
            )
    return "a trace is a table, a log of iperf3 or ping, or in Mahimahi's format"


def _is_known(name: str) -> bool:
    return _is_time(name) or is_rate(name) or is_delay(name)


@dataclass(frozen=True)
class Columns:
    time: int
    value: int
    date: int | None  # where the times of day have their dates in another column


def _named(name: str, table: Table, key: str) -> int:
    known = [each.casefold() for each in table.heading]
    for names in (known, [re.sub(r"\s*[(\[].*", "", each) for each in known]):
        if names.count(name.casefold()) == 1:
            return names.index(name.casefold())
    if name.isdecimal() and 1 <= int(name[:9]) <= table.width:
        return int(name[:9]) - 1
    raise InputError(f'{key}_columns names "{name}", but {table.shown()}')


def _first_values(table: Table) -> dict[int, str]:
    """By column, for those that have mostly numbers or times in their first rows."""
    found = {}
    for index in range(table.width):
        filled = [row[index] for row in table.sample if row[index].lower() not in cells.MISSING]
        values = [cell for cell in filled[:50] if _is_value(cell)]
        if values and 2 * len(values) >= len(filled[:50]):
            found[index] = values[0]
    return found


def _chosen(table: Table, firsts: dict[int, str], wanted: TraceOptions) -> tuple[int, int]:
    names = table.heading or [""] * table.width
    moments = [n for n, cell in firsts.items() if dates.is_moment(cell)]
    numbers = [n for n in firsts if n not in moments]
    times = [n for n in moments if not dates.is_date(firsts[n])]
    times = times or [n for n in numbers if _is_time(names[n])] or moments
    if not table.heading and len(firsts) == 2:
        times = times or [min(firsts)]
    values = [n for n in numbers if n not in times]
    fits = is_delay if wanted.is_delay else is_rate
    # A column that is named for the value counts, even if its first rows are empty.
    values += [
        n
        for n, name in enumerate(names)
        if n not in firsts and fits(name) and not any(row[n] for row in table.sample)
    ]
    if len(values) > 1:
        values = [n for n in values if fits(names[n])]
    values = [n for n in values if not mentions(names[n], _SPREAD)]
    if len(times) != 1 or len(values) != 1:
        time = (times or [0])[0]
        values.sort(key=lambda n: mentions(names[n], "speed"))  # which may be a vehicle's
        value = next(n for n in (*values, *numbers, 1, 0) if n != time)
        example = ", ".join(table.title(n).removeprefix("column ") for n in (time, value))
        what = "delay" if wanted.is_delay else "rate"
        raise InputError(
            f"{table.shown()}; say which are the time and the {what}, like {wanted.key}_columns "
            f"= [{example}]"
        )
    return times[0], values[0]


def find_columns(table: Table, wanted: TraceOptions) -> Columns:
    if table.width < 2:
        raise InputError(f"{table.shown()}; a table needs a column of times and one of values")
    firsts = _first_values(table)
    if wanted.columns:
        time, value = (_named(name, table, wanted.key) for name in wanted.columns)
        if time == value:
            raise InputError(f"{wanted.key}_columns names one column twice")
    else:
        time, value = _chosen(table, firsts, wanted)
    days = [n for n, cell in firsts.items() if dates.is_date(cell)]
    has_date = len(days) == 1 and dates.is_time_of_day(firsts.get(time, ""))
    return Columns(time, value, days[0] if has_date else None)


def refusing_shifts(table: Table, found: Columns) -> Table:
    """Return the table, set to refuse a short row whose value may be that of the next column.

    An empty cell between spaces cannot be seen, so there any column of numbers may be the one that
    is missing. Between separators the last cells are missing, unless a number stands under words.
    """
    firsts, last = _first_values(table), max(found.time, found.value)
    worded = [n for n in range(last) if n not in firsts and any(row[n] for row in table.sample)]

    def allows(row: list[str]) -> bool:
        if len(row) > table.width:
            return False
        if len(row) <= last or not _is_value(row[found.value]) or cells.is_total(row[0]):
            return True
        if table.separator == SPACES and len(row) in firsts:
            return False
        return not any(_is_value(row[n]) for n in worded)

    return replace(table, allows_uneven=allows)
