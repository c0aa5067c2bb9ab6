"""A log may be a table of time and rate, or of time and delay. A row's time is when it begins.

Its value holds until the next row that has one. If the first rows have none, the first value holds
from the start. Rows with the same time become their mean.

No unit is ever guessed, and a unit in the scenario overrides the heading's. Plain times are
seconds, unless they count from 1970. Their unit must be given if they are more than 20 apart, or if
they could be a spreadsheet's dates, whose unit is `days`.

A heading with "rtt", "ping", "round-trip" or "two-way" means a round trip. One with "delay" or
"one-way" means one way, as does a column with no heading. Any other needs `delay_trace_is`.
"""

import contextlib
import math
import re
from collections.abc import Callable, Iterator
from itertools import islice, pairwise
from statistics import median

from fairbed.datapath import units
from fairbed.datapath.errors import InputError
from fairbed.scenario.traces import cells, columns, dates, headings
from fairbed.scenario.traces.cells import MISSING
from fairbed.scenario.traces.layout import SPACES, is_comment, lines_named, read_table
from fairbed.scenario.traces.log import Log, Rows, TraceOptions
from fairbed.scenario.traces.programs import radios

Reader = Callable[[str], float]
_LONGEST_BARE_STEP = 20  # between two rows; with more, the times may well be milliseconds
_SINCE_1970 = {1e9: 1.0, 1e12: 1e-3, 1e15: 1e-6, 1e18: 1e-9}
_SERIAL_DATES = 32_874, 54_789  # a spreadsheet's numbers for 1990 and 2050
_DAY_S = 86_400
_SAMPLED_TIMES = 50
_WRITTEN_BY_PROGRAMS = ",", "|", SPACES  # semicolons and tabs come from any country's spreadsheets
_SMALL_RATE_BPS, _SMALL_DELAY_S = 1e5, 1e-4  # in smaller units, values often run into thousands
_LENGTH = "duration|length|dauer"
_AMOUNT = "bytes|byte|octets|kb|mb|gb|packets"
_NOT_PLAINLY_ONE_WAY = "bidirectional|both|return|echo|total|response|rt"


def is_of_delay(text: str) -> bool:
    """Whether it is a table with a heading that names a delay, and none that names a rate."""
    try:
        heading = read_table(text, columns.find_start, may_be_spaced=True).heading
    except InputError:
        return False
    rates = [name for name in heading if columns.is_rate(name) and not columns.is_delay(name)]
    return any(map(columns.is_delay, heading)) and not rates


def _given_unit(word: str, is_time: bool, key: str) -> float:
    if is_time and headings.is_unit(word) and (seconds := headings.time_unit(word)):
        return seconds
    with contextlib.suppress(InputError):
        return (units.parse_time if is_time else units.parse_rate)(f"1{word}")
    raise InputError(
        f'{key}_unit: "{word}" is no unit like {"ms or s" if is_time else "kbit, Mbit or MB/s"}'
    )


def _delay_unit(heading: str) -> float | None:
    """Return the unit of a column of delays, in seconds. In `rtt_min`, `min` is no unit."""
    seconds = headings.time_unit(heading)
    if seconds and seconds > 1:
        return headings.time_unit(
            " ".join(x for x in headings.words(heading) if (headings.time_unit(x) or 0) <= 1)
        )
    return seconds


def _is_round_trip(heading: str, wanted: TraceOptions) -> bool:
    if wanted.is_round_trip is not None or not heading:
        return bool(wanted.is_round_trip)
    both_ways = headings.mentions(heading, columns.ROUND_TRIP)
    one_way = headings.mentions(heading, columns.ONE_WAY)
    if both_ways:
        one_way |= headings.mentions(heading, "half") or "/2" in heading.replace(" ", "")
    elif not headings.mentions(heading, _NOT_PLAINLY_ONE_WAY):
        one_way |= headings.mentions(heading, "delay|delays")
    if both_ways == one_way:
        raise InputError(
            f'"{heading}" could be a round trip or a delay one way; add delay_trace_is = '
            '"round-trip" or "one-way"'
        )
    return both_ways


def _is_total(time: str, row: list[str]) -> bool:
    has_time = cells.is_number(time) or dates.is_moment(time)
    return not has_time and any(map(cells.is_total, row))


class _TableLog:
    def __init__(self, text: str, wanted: TraceOptions) -> None:
        self.wanted = wanted
        text = text if wanted.is_delay else radios.with_plain_rates(text)
        table = read_table(text, columns.find_start, may_be_spaced=True)
        if wanted.is_of_station:
            radios.require_one_station(table)
        self.columns = found = columns.find_columns(table, wanted)
        self.table = table = columns.refusing_shifts(table, found)
        self.notes = list(table.notes)
        self.names = table.heading or [""] * table.width
        self.unit_of = _delay_unit if wanted.is_delay else headings.rate_unit
        self.unit = self.unit_of(self.names[found.value])
        if wanted.units:
            self.unit = self._overriding(wanted.units[-1], found.value, self.unit)
        self.numbers = table.numbers((found.time, found.value), self._has_usual_points())
        self.notes += table.unused_columns(used={found.time, found.value, found.date})
        self.is_bare = False  # whether seconds were taken only for want of a unit

    def _overriding(self, word: str, index: int, own: float | None) -> float:
        """Return the unit that the scenario gives a column, whose heading has the unit `own`."""
        key = self.wanted.key
        unit = _given_unit(word, self.wanted.is_delay or index == self.columns.time, key)
        if own and not math.isclose(own, unit):
            self.notes.append(
                f"{self.table.title(index)} is read in {word}, as {key}_unit says, although its "
                "heading has another unit"
            )
        return unit

    def _has_usual_points(self) -> bool:
        """Whether 12.345 has decimals, if no number of the file shows its decimal mark."""
        first = cells.quantity(next(self.table.column(self.columns.value), ""))
        unit = (first and self.unit_of(first[1])) or self.unit or 0.0
        least = _SMALL_DELAY_S if self.wanted.is_delay else _SMALL_RATE_BPS
        return self.table.separator in _WRITTEN_BY_PROGRAMS and unit > least

    def _first(self, index: int) -> str:
        values = (x for x in self.table.column(index) if cells.is_number(x) or dates.is_moment(x))
        if (first := next(values, None)) is None:
            raise InputError(f"{self.table.title(index)} has no number or time in any row")
        return first

    def _scaled(self, scale: float | None, unit_of: Callable[[str], float | None]) -> Reader:
        """Return a reader of cells, for which a cell's own unit overrides the column's `scale`."""
        read_number = self.numbers.read

        def read(cell: str) -> float:
            if scale is not None and "0" <= cell[-1:] <= "9":
                return scale * read_number(cell)
            number, unit = cells.quantity(cell) or (cell, "")
            value = read_number(number)
            if (own := unit_of(unit) if unit else scale) is None:
                if unit:
                    raise InputError(f'"{cell[:40]}" is no number, or has an unknown unit')
                raise InputError(f'"{cell[:40]}" lacks a unit like that of the cells above it')
            return own * value

        return read

    def _time_in(self, row: list[str]) -> str:
        time, date = row[self.columns.time], self.columns.date
        return time if date is None else f"{row[date]} {time}"

    def _moments(self) -> Iterator[str]:
        for _, row in self.table.rows():
            time = row[self.columns.time]
            if not (is_comment(row) or time.lower() in MISSING or time.isalpha()):
                yield self._time_in(row)

    def _time_reader(self) -> Reader:
        index, date, wanted = self.columns.time, self.columns.date, self.wanted
        first, name = self._first(index), self.names[index]
        if dates.is_moment(first):
            heading = name if date is None else f"{self.names[date]} {name}"
            clock = dates.Clock(heading, self._moments, has_date_apart=date is not None)
            self.notes += clock.notes
            return clock.read
        if headings.mentions(name, _LENGTH) and re.search("[1-9]", first):
            raise InputError(
                f'"{name}" looks like the length of each row, but a table needs the time at which '
                'each begins; add such a column, or call this one "time" if it is that'
            )
        scale = headings.time_unit(name)
        if len(wanted.units) == 2:
            scale = self._overriding(wanted.units[0], index, scale)
        if scale is None and first[-1].isdecimal():
            scale = self._bare_unit()
        read = self._scaled(scale, headings.time_unit)
        return (lambda cell: round(read(cell), 3)) if scale == _DAY_S else read

    def _bare_unit(self) -> float:
        """Return the unit of times that have none: seconds, unless they count from 1970."""
        times: list[float] = []
        with contextlib.suppress(InputError):  # reading the rows will name the line
            for cell in islice(
                filter(cells.is_number, self.table.column(self.columns.time)), _SAMPLED_TIMES
            ):
                times.append(self.numbers.read(cell))
        start = times[0] if times else 0.0
        for least, scale in _SINCE_1970.items():
            if 0.9 * least < start < 4 * least:
                return scale
        step = median([b - a for a, b in pairwise(times) if b > a] or [0.0])
        is_dated = headings.mentions(self.names[self.columns.time], "date|datum|day")
        is_serial = _SERIAL_DATES[0] < start < _SERIAL_DATES[1] and (step < 1 or is_dated)
        if is_serial or (0.01 < start < 1 and 0 < step < 1e-3):
            raise InputError(
                f"its times have no unit, and {start:.12g} could be seconds or a spreadsheet's "
                f"serial date, in days; add {self._unit_key('days')} or {self._unit_key('s')}"
            )
        if headings.may_have_unit(name := self.names[self.columns.time]):
            raise InputError(
                f'the unit of "{name}" is not known; give that of the times and then the '
                f"values', like {self._unit_key('ms')}"
            )
        self.is_bare = True
        return 1.0

    def _unit_key(self, time_unit: str) -> str:
        """For a message: the key that gives the times this unit, and keeps that of the values."""
        wanted, name = self.wanted, self.names[self.columns.value]
        if wanted.units:
            unit = wanted.units[-1]
        elif wanted.is_delay:
            unit = units.format_time(_delay_unit(name) or 1e-3)
        else:
            unit = units.format_rate(headings.rate_unit(name) or 1e6)
            unit = unit.replace("bit", "B/s").replace("8", "1") if unit.startswith("8") else unit
        unit = unit[1:] if unit[:1] == "1" and unit[1:2].isalpha() else unit
        return f'{wanted.key}_unit = ["{time_unit}", "{unit}"]'

    def _value_reader(self) -> Reader:
        index, wanted = self.columns.value, self.wanted
        first, name = self._first(index), self.names[index]
        if self.unit is None and first[-1].isdecimal():
            if not wanted.is_delay and columns.is_delay(name):
                raise InputError(f'"{name}" is a delay; use the file as delay_trace')
            if wanted.is_delay and headings.rate_unit(name):
                raise InputError(f'"{name}" is a rate; use the file as trace')
            if not wanted.is_delay and headings.mentions(name, _AMOUNT):
                raise InputError(
                    f'"{name}" looks like an amount, and has no unit of a rate; work out each '
                    'row\'s rate, or if it is one, add its unit, like trace_unit = "MB/s"'
                )
            example = "ms" if wanted.is_delay else "Mbit"
            raise InputError(
                f"{self.table.shown()}; {self.table.title(index)} has no unit, so add one, like "
                f'{wanted.key}_unit = "{example}"'
            )
        read = self._scaled(self.unit, self.unit_of)
        if wanted.is_of_station and any(
            map(radios.DISCONNECTED.fullmatch, self.table.column(index))
        ):
            self.notes.append("a rate of -1 is taken for no connection, as Android means it")
            return lambda cell: 0.0 if radios.DISCONNECTED.fullmatch(cell) else read(cell)
        return read

    def _rows(self, read_time: Reader, read_value: Reader, factor: float) -> Rows:
        """Read all rows. Those with no value count towards the length, also at both ends."""
        rows, totals = Rows(), []
        count = missing = 0
        first_blank_s = last_blank_s = None
        time_index, value_index = self.columns.time, self.columns.value
        for number, row in self.table.rows():
            if is_comment(row):
                continue
            cell, time = row[value_index], row[time_index]
            try:
                if not time[:1].isdecimal() and _is_total(time, row):
                    totals.append(number)
                elif cell.lower() in MISSING:
                    missing += 1
                    if time.lower() not in MISSING:
                        last_blank_s = read_time(self._time_in(row))
                        first_blank_s = last_blank_s if first_blank_s is None else first_blank_s
                elif time.lower() in MISSING:
                    raise InputError("it has a value, but no time")
                else:
                    time_s, value = read_time(self._time_in(row)), factor * read_value(cell)
                    if not count and first_blank_s is not None and first_blank_s < time_s:
                        rows.add(first_blank_s, value)
                        count += 1
                    rows.add(time_s, value)
                    count, last_blank_s = count + 1, None
            except InputError as error:
                raise InputError(f"line {number}: {error}") from error
        if merged := count - len(rows.times_s):
            self.notes.append(
                f"{merged} of its rows have the time of the row above; rows with one time "
                "become their mean"
            )
        if count and last_blank_s is not None and last_blank_s - rows.first_s > rows.times_s[-1]:
            rows.add(last_blank_s, rows.values[-1])
        if missing:
            self.notes.append(
                f"{missing} of its rows have no value, and there the last value holds, or "
                "at the start the first"
            )
        if totals:
            self.notes.append(f"totals are left out: {lines_named(totals)}")
        return rows

    def read(self, last_row_is_end: bool) -> Log:
        table, found = self.table, self.columns
        read_value, read_time = self._value_reader(), self._time_reader()
        halves = self.wanted.is_delay and _is_round_trip(self.names[found.value], self.wanted)
        rows = self._rows(read_time, read_value, 0.5 if halves else 1.0)
        if self.is_bare and (step := rows.usual_interval_s()) > _LONGEST_BARE_STEP:
            raise InputError(
                f"its times have no unit, and are {step:g} apart; give theirs and then the "
                f"values', like {self._unit_key('ms')}"
            )
        time = table.title(found.time) + (" in seconds" if self.is_bare else "")
        if found.date is not None:
            time = f"{table.title(found.date)}, {time}"
        read_as = f"a table of {time} and {table.title(found.value)}"
        if self.wanted.is_delay:
            read_as += ", half for each way" if halves else ", one way"
        if last_row_is_end:
            rows.end_at_last_row()
        return rows.log(is_delay=self.wanted.is_delay, read_as=read_as, notes=self.notes)


def read(text: str, wanted: TraceOptions, *, last_row_is_end: bool = False) -> Log:
    return _TableLog(text, wanted).read(last_row_is_end)
