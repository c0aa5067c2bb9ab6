"""A table's cells: numbers with either decimal mark, times and dates, and units in headings."""

import contextlib
import math
import re
from datetime import UTC, datetime

from fairbed.datapath import units
from fairbed.datapath.errors import InputError

MISSING = {"", "-", "--", "na", "n/a", "#n/a", "nan", "null", "none", "timeout", "lost", "*"}
_NUMBER = re.compile(r"([-+]?[0-9.,]*[0-9][.,]?(?:[eE][-+]?[0-9]{1,3})?) ?([A-Za-z\xb5/]{0,12})")
_CLOCK = r"(\d\d?)[:.](\d\d)[:.](\d\d(?:[.,]\d{1,9})?)"
_YEAR_FIRST = re.compile(rf"(\d{{4}})[-./](\d\d?)[-./](\d\d?)[ T_]{_CLOCK}", re.ASCII)
_TIME_OF_DAY = re.compile(
    r"(?:(\d\d?[-./]\d\d?[-./]\d{2,4}),? )?"
    r"(\d\d?):(\d\d):(\d\d(?:[.,]\d{1,9})?) ?([AaPp][Mm])?",
    re.ASCII,
)
_RATE_UNIT = re.compile(
    r"(?<![A-Za-z])([kKmMgG]?i?(?:[bB]its?|[bB]ytes?|[bB])(?:ps|/s(?:ec)?|[_ ]per[_ ]sec(?:ond)?)|"
    r"[kKmMgG]i?[bB]its?)(?![A-Za-z])"
)
_TIME_UNIT = re.compile(
    r"(?<![a-z/])(?<!per[_ ])(ns|[u\xb5]s|ms|s|[num]?secs?|(?:nano|micro|milli)?seconds?|min|"
    r"minutes?|h|hours?)(?![a-z])"
)
_DAY_S = 86_400


def rate_unit(heading: str) -> float | None:
    if not (found := _RATE_UNIT.search(heading)):
        return None
    with contextlib.suppress(InputError):
        return units.parse_rate("1" + re.sub(r"[_ ]per[_ ]sec\w*", "/s", found[1]))
    return None


def time_unit(heading: str) -> float | None:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading).lower()
    if not (found := _TIME_UNIT.search(spaced)):
        return None
    word = found[1]
    for starts, scale in (
        ("n", 1e-9),
        (("u", "\xb5", "micro"), 1e-6),
        (("ms", "milli"), 1e-3),
        ("min", 60.0),
        ("h", 3600.0),
    ):
        if word.startswith(starts):
            return scale
    return 1.0


def is_number(cell: str) -> bool:
    found = _NUMBER.fullmatch(cell)
    return found is not None and not (
        found[2] and rate_unit(found[2]) is None and time_unit(found[2]) is None
    )


def is_clock(cell: str) -> bool:
    return bool(_YEAR_FIRST.match(cell) or _TIME_OF_DAY.fullmatch(cell))


def unit_in(cell: str) -> str:
    found = _NUMBER.fullmatch(cell)
    return found[2] if found else ""


class Numbers:
    """Reads one column, whose decimal mark some of its cells have shown."""

    def __init__(self, samples: list[str], prefers_comma: bool) -> None:
        digits = [found[1] for found in map(_NUMBER.fullmatch, samples) if found]
        commas = [each for each in digits if "," in each]
        grouped = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?")
        self.has_decimal_comma = bool(commas) or (
            prefers_comma and not any("." in x for x in digits)
        )
        if commas and all(map(grouped.fullmatch, commas)):
            if any("." in each or each.count(",") > 1 for each in digits):
                self.has_decimal_comma = False
            elif not prefers_comma:
                raise InputError(
                    f'the comma in "{commas[0]}" could mark decimals or thousands; write the '
                    "column with a point, or with no mark"
                )
        mark, decimal = (".", ",") if self.has_decimal_comma else (",", ".")
        self.mark = mark
        self.whole = re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+(\{decimal}\d*)?")

    def read(self, cell: str) -> float:
        text = cell
        if self.mark in text:
            if not self.whole.fullmatch(text):
                raise InputError(
                    f'"{cell[:40]}" has another decimal mark than the rest of its column'
                )
            text = text.replace(self.mark, "")
        try:
            number = float(text.replace(",", "."))
        except ValueError:
            number = math.nan
        if not 0 <= number < 1e20:
            raise InputError(f'"{cell[:40]}" is not a number from zero up')
        return number


class Clock:
    """Reads dates and times of day, as seconds. Only their differences matter."""

    def __init__(self) -> None:
        self.days = 0
        self.last = "", 0.0

    def read(self, cell: str) -> float:
        try:
            if found := _YEAR_FIRST.match(cell):
                year, month, day, hour, minute = map(int, found.groups()[:5])
                zone = datetime.fromisoformat(
                    f"2000-01-01T00:00{cell[found.end() :].strip().removesuffix('UTC')}"
                )
                moment = datetime(year, month, day, hour, minute, tzinfo=zone.tzinfo or UTC)
                return moment.timestamp() + float(found[6].replace(",", "."))
        except (ValueError, OverflowError) as error:
            raise InputError(f'"{cell[:40]}" is no date and time') from error
        if not (found := _TIME_OF_DAY.fullmatch(cell)):
            raise InputError(f'"{cell[:40]}" is not a time like those above it')
        hour = (
            int(found[2]) % 12 + (12 if found[5].lower() == "pm" else 0)
            if found[5]
            else int(found[2])
        )
        time_s = 3600 * hour + 60 * int(found[3]) + float(found[4].replace(",", "."))
        # Such a date may have the day or the month first, so all that is taken from it is a change.
        date, (last_date, last_s) = found[1] or "", self.last
        if (last_date and date != last_date) or (not date and time_s < last_s - _DAY_S / 2):
            self.days += 1
        self.last = date, time_s
        return self.days * _DAY_S + time_s
