"""A time may be a date, a time of day, or both, in one column or in two.

It may lack seconds, and may have AM or PM, or a zone's offset. Months may have their English names,
and a date may be written like `2025年1月2日`. `10:30` is hours and minutes, unless the heading says
`mm:ss`. If such times begin in hour 0, the heading must say `hh:mm` or `mm:ss`.

One order of day and month holds in a whole file. Dates with points have the day first. For
`01/02/2025`, the order is the one that fits all the dates, or in which the log goes on over
midnight without a gap. If both fit, the heading must say which is right, as in `time (dd/mm/yyyy)`.
"""

import re
from collections.abc import Callable, Iterable
from datetime import datetime
from functools import lru_cache

from fairbed.datapath.errors import InputError

_DAY_S = 86_400
_MONTH = "(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}"
_DATE = re.compile(
    r"(?:[A-Za-z]{3,9},? )?(?:\d{4}([-./])\d\d?\1\d\d?|\d\d?([-./])\d\d?\2(?:\d{4}|\d\d)"
    rf"|\d\d?\.?[-/ ]{_MONTH}\.?[-/ ,]+\d{{2,4}}|{_MONTH}\.? +\d\d?,? \d{{4}})"
)
_SHORT_DATE = re.compile(r"(?<![\d:./-])(\d\d?)([-./])(\d\d?)\2(\d{4}|\d\d)(?![\d:])")
_CLOCK = re.compile(r"(?<![\d.])(\d{1,3}):([0-5]\d)(?::([0-6]\d))?([.,]\d{1,9})?(?![\d:])")
# As in file names: 2019.12.14_10.16.30 and 20191214T101630.
_ODD_CLOCK = re.compile(
    r"(?:(?<=\d[ T_])|(?<=^\d{8})(?=\d{6}$))(\d\d?)[-.]?([0-5]\d)[-.]?([0-6]\d)([.,]\d{1,9})?(?!\d)"
)
_COMPACT = re.compile(r"(?:19|20)\d\d[01]\d[0-3]\d(?:[ T_]\d{6}.*|[0-2]\d{5})")
_SPACED_DATE = re.compile(r"^(\d{1,4})[.年년] ?(\d\d?)[.月월] ?(\d{1,4})(?:[日일] ?|\.? |\.?$)")
_HALF_OF_DAY = re.compile(r"(?:(上午|午前|오전)|下午|午後|오후) ?([\d:.]+)")  # before the time
_ORDERS = {"dmy": "dd/mm/yyyy", "mdy": "mm/dd/yyyy", "ymd": "yy/mm/dd"}
_ORDER_IN_HEADING = re.compile(r"(?i)(?<![a-z])([dmy])\1*[-./]([dmy])\2*[-./]([dmy])\3*(?![a-z])")
_UNBROKEN_S = 3600  # the longest step, over midnight, of a log that has just gone on
_NEARLY_A_YEAR_S = 300 * _DAY_S


def _plain(cell: str) -> str:
    """Rewrite dates like `2. 1. 2025` and `2025年1月2日`, and East Asia's AM and PM."""
    if cell[4:5] == "-" and cell[10:11] == "." and cell[13:14] == ":":  # 2025-01-02.10:00:00
        return f"{cell[:10]} {cell[11:]}"
    if cell.isascii() and ". " not in cell:
        return cell
    cell = _SPACED_DATE.sub(r"\1.\2.\3 ", cell)
    return _HALF_OF_DAY.sub(lambda x: f"{x[2]} {'AM' if x[1] else 'PM'}", cell).rstrip()


def is_date(cell: str) -> bool:
    """Whether it is a date with no time of day."""
    return bool(_DATE.fullmatch(_plain(cell)))


def is_time_of_day(cell: str) -> bool:
    """Whether it is a time with no date."""
    return is_moment(cell) and bool(_CLOCK.match(_plain(cell)))


def is_moment(cell: str) -> bool:
    """Whether it is a date, a time of day, or both."""
    if len(cell) > 80:
        return False
    cell = _plain(cell)
    if date := _DATE.match(cell):
        return date.end() == len(cell) or bool(_CLOCK.search(cell) or _ODD_CLOCK.search(cell))
    if not (clock := _CLOCK.search(cell)):
        return bool(_COMPACT.fullmatch(cell))
    before, after = cell[: clock.start()], cell[clock.end() :]
    if before:
        return bool(re.fullmatch(rf"(?:[A-Za-z]{{3}},? )?{_MONTH} +\d\d? ", before))
    return bool(re.fullmatch(r" ?(?:[AaPp]\.?[Mm]\.?)? ?[A-Z]{0,4}(?:[-+][\d:]{2,5})?", after))


@lru_cache(maxsize=64)
def _parsed(text: str, order: str) -> tuple[float, str]:
    """Seconds since 1970, and the name of its zone if the offset of that is unknown."""
    from dateutil import parser

    zones = [""]

    def offset_s(name: str | None, known_s: int | None) -> int:
        zones.append((name or "") if known_s is None else "")
        return known_s or 0

    short = _SHORT_DATE.search(text)
    moment = parser.parse(
        re.sub(r"(?:GMT|UTC)(?=[-+])", "", text),  # else the offset is taken as POSIX's, reversed
        default=datetime(2001, 1, 1),
        dayfirst=bool(short) and order == "dmy",
        yearfirst=bool(short) and order == "ymd",
        tzinfos=offset_s,
    )
    if short:  # the library swaps a day and a month that do not fit
        written = dict(zip(order, map(int, short.group(1, 3, 4)), strict=True))
        if (written["d"], written["m"]) != (moment.day, moment.month):
            raise ValueError(text)
    return moment.timestamp(), zones[-1]


class Clock:
    """Reads a column of dates or times of day, as seconds. Only their differences matter."""

    def __init__(
        self, heading: str, column: Callable[[], Iterable[str]], has_date_apart: bool = False
    ) -> None:
        """With `has_date_apart`, the date is from another column, and may be that of the start."""
        self.heading, self.has_date_apart = heading, has_date_apart
        self.notes: list[str] = []
        self.zone: str | None = None
        self.last_date, self.last_s, self.days = "", 0.0, 0
        first = _plain(next(iter(column()), ""))
        self.counts_minutes = self._counts_minutes(first)
        self.order = self._order(first, map(_plain, column()))

    def read(self, cell: str) -> float:
        date, time_s, zone = self._read(_plain(cell), self.order)
        if self.zone not in (None, zone):
            raise InputError(
                f'the zone of "{cell[:40]}" differs from that above it, by an unknown time; write '
                "zones as offsets, like +01:00"
            )
        if date != self.last_date:
            if self.zone is not None and not (date and self.last_date):
                raise InputError(f'"{cell[:40]}" is not a time like those above it')
            self.days = 0
        elif time_s < self.last_s - _DAY_S / 2 and (self.has_date_apart or not date):
            self.days += 1
        self.zone, self.last_date, self.last_s = zone, date, time_s
        return self.days * _DAY_S + time_s

    def _read(self, cell: str, order: str) -> tuple[str, float, str]:
        """Its date as written, its time, and its zone.

        The library is slow, so it gets the time without minutes, and is asked once for each hour.
        """
        clock = _CLOCK.search(cell) or _ODD_CLOCK.search(cell)
        if len(cell) > 80 or not (clock or is_date(cell)):
            raise InputError(f'"{cell[:40]}" is not a time like those above it')
        date, text, within_s = cell, cell, 0.0
        if clock:
            hour, minute, second, part = clock.groups()
            date, rest = cell[: clock.start()].rstrip(" T_,"), cell[clock.end() :]
            part_s = float("." + part[1:]) if part else 0.0
            if second is None and self.counts_minutes:
                return date, 60 * int(hour) + int(minute) + part_s, ""
            within_s = 60 * int(minute) + (int(second) + part_s if second else 60 * part_s)
            if not date and not rest:  # a stopwatch goes on past 24 hours
                return date, 3600 * int(hour) + within_s, ""
            text = f"{date} {hour}:00:00{rest}"
        try:
            start_s, zone = _parsed(text, order)
        except (ValueError, ArithmeticError) as error:
            form = f", as {_ORDERS[order]}" if _SHORT_DATE.search(cell) else ""
            raise InputError(f'"{cell[:40]}" is no date and time{form}') from error
        return date, start_s + within_s, zone

    def _counts_minutes(self, first: str) -> bool:
        """Whether a time like 10:30 is minutes and seconds, and not hours and minutes."""
        clock = _CLOCK.fullmatch(first)
        if not clock or clock[3] or re.search(r"(?i)h:m", self.heading):
            return False
        if clock[4] or re.search(r"(?i)m(?:in)?:s", self.heading):
            return True
        if not 0 < int(clock[1]) < 24:
            raise InputError(
                f'"{first}" could be hours and minutes, or minutes and seconds; say which in the '
                'heading, like "time (hh:mm)" or "time (mm:ss)"'
            )
        self.notes.append(
            f'times like "{first}" are read as hours and minutes, unless the heading says mm:ss'
        )
        return False

    def _order(self, first: str, column: Iterable[str]) -> str:
        """Of day, month and year. It matters only where the date changes."""
        if not (short := _SHORT_DATE.search(first)):
            return "mdy"
        said = _ORDER_IN_HEADING.search(self.heading)
        if said and (order := "".join(said.groups()).lower()) in _ORDERS:
            return order
        changes = _changes_of_date(first, column)
        orders = [x for x in _ORDERS if x != "mdy" or short[2] != "."]
        orders = [x for x in orders if x != "ymd" or len(short[4]) == 2]
        steps = {x: found for x in orders if (found := self._steps_s(changes, x)) is not None}
        steps = {x: each for x, each in steps.items() if min(each) >= 0} or steps
        steps = {x: each for x, each in steps.items() if max(each) < _NEARLY_A_YEAR_S} or steps
        if not steps:  # reading it will name the line
            return next((x for x in orders if self._steps_s(changes[:1], x)), orders[0])
        if len(set(steps.values())) == 1:
            return next(iter(steps))
        unbroken = [x for x, each in steps.items() if max(map(abs, each)) <= _UNBROKEN_S]
        if len(unbroken) == 1:
            self.notes.append(f"its dates are read as {_ORDERS[unbroken[0]]}, which leaves no gap")
            return unbroken[0]
        forms = " or ".join(f'"time ({_ORDERS[x]})"' for x in steps)
        raise InputError(
            f'"{changes[1][0]}" and "{changes[1][1]}" could have the day or the month first, and '
            f"no other date shows which; say so in the heading, like {forms}"
        )

    def _steps_s(self, changes: list[tuple[str, str]], order: str) -> tuple[float, ...] | None:
        """The time between each pair. None if a date does not fit the order."""
        try:
            return tuple(self._read(b, order)[1] - self._read(a, order)[1] for a, b in changes)
        except InputError:
            return None


def _changes_of_date(first: str, column: Iterable[str]) -> list[tuple[str, str]]:
    """The first cell twice, and then the cells before and after each change."""
    changes, last, date = [(first, first)], first, ""
    for cell in column:
        if date and cell.startswith(date):
            last = cell
        elif short := _SHORT_DATE.search(cell):
            if cell != last:
                changes.append((last, cell))
            last, date = cell, cell[: short.end() + 1]
    return changes
