"""One decimal mark holds for all the numbers in a file.

Thousands may be set off by the other mark, by spaces or by apostrophes. `1.200` could be 1.2 or
1200, so the file's other numbers decide. If none does, the file is refused.

There is one exception, for the logs that programs write. Between commas, bars or spaces, `12.345`
has decimals if its unit is at least Mbit/s or ms, and its column does not mix numbers like `1.200`
and `950`.
"""

import math
import re
from collections.abc import Callable, Collection, Iterable

from fairbed.datapath.errors import InputError
from fairbed.scenario.traces import headings

Row = tuple[int, list[str]]  # its line, and its cells
EMPTY = {"", "-", "n/a"}
# A log has no value in these cells either. In a list they may be a name, or a mistake to refuse.
MISSING = EMPTY | {"--", "\u2013", "\u2014", "*", "na", "n.a.", "nan", "null", "none", "timeout"}
MISSING |= {"lost", "#n/a", "#nv", "#div/0!", "#value!", "#ref!", "#num!", "#name?"}
_QUANTITY = re.compile(
    r"([-+]?(?:\d{1,3}(?:[ '\u2019]\d{3})+(?:[.,]\d*)?|[\d.,]*\d[.,]?)(?:[eE][-+]?\d{1,3})?)"
    r" ?([A-Za-z\xb5\u03bc/]{0,12})"
)
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}  # as typed in East Asia
_SPACING = re.compile("[ '\u2019]")
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_ADDRESS = re.compile(r"\d+(?:\.\d+){3}")
_OTHER = {".": ",", ",": "."}
_NAMES = {".": "point", ",": "comma"}
_WRITTEN = {  # by the decimal mark
    mark: re.compile(
        rf"[-+]?(?:[1-9]\d{{0,2}}(?:\{other}\d{{3}})+|\d{{1,3}}(?:[ '\u2019]\d{{3}})+|\d*)"
        rf"(?:\{mark}\d*)?(?:[eE][-+]?\d+)?"
    )
    for mark, other in _OTHER.items()
}


def is_total(cell: str) -> bool:
    """Whether a cell labels a row that a spreadsheet has worked out from the others."""
    labels = "total|totals|subtotal|sum|summe|gesamt|totale|totaal|average|avg|mean|median"
    labels += "|mittelwert|durchschnitt|moyenne|promedio|итого|合计|合計|平均|합계"
    return headings.mentions(cell, labels)


def quantity(cell: str) -> tuple[str, str] | None:
    """Return a cell's number and its unit, which may be empty, or None if it has no number."""
    found = _QUANTITY.fullmatch(cell.translate(_FULL_WIDTH)) if len(cell) < 100 else None
    return (found[1], found[2]) if found else None


def is_number(cell: str) -> bool:
    found = quantity(cell)
    return found is not None and (not found[1] or headings.is_unit(found[1]))


def _mark_shown(number: str) -> str | None:
    """The decimal mark, if the number can be read with only one of them."""
    fitting = [mark for mark, written in _WRITTEN.items() if written.fullmatch(number)]
    return fitting[0] if len(fitting) == 1 and not _ADDRESS.fullmatch(number) else None


class Numbers:
    """Reads the numbers of some columns.

    `1.200` may be 1.2 or 1200. It is read by the mark that other numbers show: those of these
    columns, or else those of all the others. If none does, it is refused, unless `presumes_point`.
    """

    def __init__(
        self,
        rows: Callable[[], Iterable[Row]],
        columns: Collection[int],
        presumes_point: bool = False,
    ) -> None:
        self.rows, self.columns, self.presumes_point = rows, columns, presumes_point
        self.mark = ""
        self.shown_by = ""  # the number that has settled the mark

    def read(self, number: str) -> float:
        is_plain = number.replace(self.mark, "", 1).isdecimal()
        value = float(number.replace(",", ".")) if is_plain else self._read_marked(number)
        if not 0 <= value < 1e20:
            raise InputError(f'"{number[:40]}" is not a number from zero up')
        return value

    def _read_marked(self, number: str) -> float:
        if not self.mark and _EITHER.fullmatch(number):
            self._settle(number)
        elif shown := _mark_shown(number):
            if self.mark == _OTHER[shown]:
                raise InputError(
                    f'"{number}" needs a decimal {_NAMES[shown]}, but "{self.shown_by}" has set a '
                    f"decimal {_NAMES[self.mark]} for this file; write all its numbers in one way"
                )
            self.mark, self.shown_by = shown, self.shown_by or number
        mark = self.mark or "."
        if not _WRITTEN[mark].fullmatch(number) or not any(map(str.isdecimal, number)):
            return math.nan
        try:
            return float(_SPACING.sub("", number).replace(_OTHER[mark], "").replace(",", "."))
        except ValueError:
            return math.nan

    def _settle(self, number: str) -> None:
        elsewhere: dict[str, str] = {}
        whole, padded = set(), set()  # columns with a number like 950, and with one like 1.200
        for _, row in self.rows():
            for index, cell in enumerate(row):
                if cell.isdecimal():
                    whole.add(index)
                elif found := quantity(cell):
                    if _EITHER.fullmatch(found[0]):
                        if found[0].endswith("0"):
                            padded.add(index)
                    elif found[0].isdecimal():
                        whole.add(index)
                    elif shown := _mark_shown(found[0]):
                        if index in self.columns:
                            self.mark, self.shown_by = shown, found[0]
                            return
                        elsewhere.setdefault(shown, found[0])
        # Whatever writes 1.2 as 1.200 does not write 950 with no decimals.
        looks_grouped = bool(whole & padded & {*self.columns})
        mark = number[-4]
        if len(elsewhere) == 1 and not (looks_grouped and mark in elsewhere):
            ((self.mark, self.shown_by),) = elsewhere.items()
        elif mark == "." and self.presumes_point and not elsewhere and not looks_grouped:
            self.mark, self.shown_by = mark, number
        else:
            raise InputError(
                f'the {_NAMES[mark]} in "{number}" could mark decimals or thousands, and no other '
                f'number shows which; write this one as "{number}0" for decimals, or as '
                f'"{number}{_OTHER[mark]}0" for thousands'
            )
