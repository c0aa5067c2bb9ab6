"""All tables are read in one way, whether they are logs or lists.

Cells may be separated by commas, semicolons, tabs or bars, and in a log by spaces. Empty rows and
lines that begin with `#` are skipped. A warning names all else that is not used, such as a title, a
row of totals or another column.

A row of a log may lack its last cells. Any other gap between spaces needs a word such as `n/a`.
"""

import csv
import re
from collections.abc import Callable, Collection, Container, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice

from fairbed.datapath.errors import InputError
from fairbed.scenario.traces import headings
from fairbed.scenario.traces.cells import MISSING, Numbers, Row
from fairbed.scenario.traces.log import numbered_lines

SPACES = " "  # as a separator: any run of them
_SEPARATORS = ",;\t|"
_SAMPLED_ROWS = 500
_SNIFFED_LINES, _SNIFFED_LENGTH = 200, 50_000
_LONGEST_LINE = 100_000
_MOST_NAMED = 12
_DECLARED = re.compile(rf'\s*"?sep=([{_SEPARATORS}])"?[{_SEPARATORS}]*$', re.I | re.M)  # Excel's
_RULE = "-=+|: \t"  # a line under a heading, as in Markdown
_DECIMAL_COMMA_BY_SPACE = re.compile(r"^\s*\d+,\d+(?= +\d+(?:,\d+)?(?!\S))|(?<=\d) +\d+,\d+(?!\S)")
# Between spaces: a quoted text, a date with its time, or a word with the unit that follows it.
_SPACED_CELL = re.compile(
    r'"[^"]*"|(?:\d{1,4}[-./]\d\d?[-./]\d{1,4} )?\d\d?:\d\d\S*(?: [AaPp][Mm]\b)?|'
    r"\S+(?: [(\[][^)\]]{0,40}[)\]]| (?:[kKMG]?(?:[bB]it|b|B)(?:ps|s?/s(?:ec)?)|ms)\b)?"
)


def is_comment(row: Sequence[str]) -> bool:
    return row[0].startswith("#") and row[0].lower() not in MISSING


def listed(items: Iterable[object]) -> str:
    """Return the first few items and the count of the others, for a message."""
    written = [str(each) for each in items]
    more = f" and {len(written) - _MOST_NAMED} more" if len(written) > _MOST_NAMED else ""
    return ", ".join(written[:_MOST_NAMED]) + more


def lines_named(numbers: Sequence[int]) -> str:
    return f"line{'s' if len(numbers) > 1 else ''} {listed(numbers)}"


def _is_spaced(lines: list[str]) -> bool:
    """Whether columns are aligned with spaces, which is no dialect of CSV.

    `0,5 200` has a decimal comma, unless a heading shows that commas separate cells.
    """
    rows = [line.strip() for line in lines if re.search(r"\d", line)]
    if not any(re.search(r", ?[^\W\d]", line) for line in lines):
        rows = [_DECIMAL_COMMA_BY_SPACE.sub("", row) for row in rows]
    return 2 * sum(any(each in row for each in _SEPARATORS) for row in rows) <= len(rows)


def _outline(lines: list[str]) -> str:
    """The lines with only what may separate cells.

    The library does not know decimal commas or most dates, and would count them as evidence.
    """
    unquoted = re.sub(r'"[^"]*"', "a", "\n".join(lines))[:_SNIFFED_LENGTH].split("\n")
    plain = (re.sub(r"(?<=\d), ?(?=\d)", "", x) if re.search(r"[;\t|]", x) else x for x in unquoted)
    return "".join(re.sub(f"[^{_SEPARATORS}]+", "a", line) + "\n" for line in plain)


def _separator(text: str, may_be_spaced: bool) -> str:
    if declared := _DECLARED.match(text[:100]):
        return declared[1]
    filled = (line[:_LONGEST_LINE] for _, line in numbered_lines(text) if line.strip(" \t,;|"))
    lines = list(islice((x for x in filled if not x.lstrip().startswith("#")), _SNIFFED_LINES))
    if may_be_spaced and _is_spaced(lines):
        return SPACES
    from clevercsv import Detector

    dialect = Detector().detect(_outline(lines), delimiters=list(_SEPARATORS))
    if dialect is None:
        raise InputError('it is not clear what separates its cells; add a first line like "sep=;"')
    return dialect.delimiter or ","


def _quoted_row(line: str, following: Iterator[tuple[int, str]], separator: str) -> list[str]:
    """Split a line that has quotes. A quoted cell may go on over the following lines."""
    is_open = line.count('"') % 2 == 1
    more = (each + "\n" for _, each in following) if is_open else ()
    lines = chain([line + "\n"], more)
    return next(csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=is_open))


def _rows(text: str, separator: str) -> Iterator[Row]:
    """Yield all rows that are not empty. A cell that is in quotes never begins a comment."""
    lines = numbered_lines(text)
    for number, line in lines:
        if len(line) > _LONGEST_LINE:
            raise InputError(f"line {number}: it is past the limit of {_LONGEST_LINE} characters")
        if separator == SPACES:
            row = [cell.strip('"') for cell in _SPACED_CELL.findall(line)]
        elif '"' not in line:
            row = [cell.strip() for cell in line.split(separator)]
        else:
            try:
                following = iter(()) if line.startswith("#") else lines
                row = [cell.strip() for cell in _quoted_row(line, following, separator)]
            except csv.Error as error:
                if not line.startswith("#"):
                    raise InputError(f"line {number}: a quotation mark is not closed") from error
                row = [line]
            if line.lstrip().startswith('"#') and is_comment(row):
                row[0] = f" {row[0]}"
        if any(row) and not (("---" in line or "===" in line) and not line.strip(_RULE)):
            yield number, row


@dataclass(frozen=True)
class Start:
    """Where a table begins, as its user has found among the first rows."""

    heading: list[str]  # empty if it has none
    heading_lines: Collection[int]
    first_line: int  # of its rows


@dataclass(frozen=True)
class Table:
    text: str
    separator: str
    heading: list[str]  # empty if it has none
    first_line: int
    width: int
    sample: list[list[str]]  # the first rows, without comments
    notes: list[str]  # on the lines above the heading
    # Judges a row with too few cells or too many. Without it, only the latter is refused.
    allows_uneven: Callable[[list[str]], bool] | None = None

    def rows(self) -> Iterator[Row]:
        """Yield each row at the table's width. Comments are kept, and a repeated heading is not."""
        width, heading, first_line = self.width, self.heading, self.first_line
        for number, row in _rows(self.text, self.separator):
            if number < first_line:
                continue
            if len(row) != width:
                if not is_comment(row) and (len(row) < width or any(row[width:])):
                    self._check_uneven(number, row)
                row = row[:width] + [""] * (width - len(row))
            if row != heading:
                yield number, row

    def _check_uneven(self, number: int, row: list[str]) -> None:
        is_short = len(row) < self.width
        if self.allows_uneven(row) if self.allows_uneven else is_short:
            return
        if is_short:
            raise InputError(
                f"line {number}: it has fewer cells than the table has columns, and it is not "
                "clear which is missing; write n/a in its place"
            )
        raise InputError(
            f"line {number}: it has more cells than the table has columns; put quotes around a "
            "cell with a comma or another separator in it"
        )

    def column(self, index: int) -> Iterator[str]:
        """Return those of a column's cells that have a value."""
        cells = (row[index] for _, row in self.rows() if not is_comment(row))
        return (cell for cell in cells if cell.lower() not in MISSING)

    def numbers(self, columns: Collection[int], presumes_point: bool = False) -> Numbers:
        return Numbers(
            lambda: (x for x in self.rows() if not is_comment(x[1])), columns, presumes_point
        )

    def title(self, index: int) -> str:
        """Return a column's heading or number, for a message."""
        name = self.heading[index] if self.heading else ""
        return f'"{name[:60]}"' if name.isprintable() and name else f"column {index + 1}"

    def shown(self) -> str:
        """Return a phrase that lists the columns, for a message."""
        if self.heading:
            return "its columns are " + ", ".join(map(self.title, range(min(self.width, 40))))
        return "its columns have no heading, and begin with " + ", ".join(
            f"{number}: {cell[:30]}" for number, cell in enumerate(self.sample[0][:40], 1)
        )

    def unused_columns(self, used: Container[int | None]) -> list[str]:
        """Return a note that names the other columns, if any has a heading or a value."""
        titles = [
            self.title(n)
            for n in range(self.width)
            if n not in used and ((self.heading and self.heading[n]) or next(self.column(n), None))
        ]
        these = "these columns are" if len(titles) > 1 else "this column is"
        return [f"{these} not used: {', '.join(titles)}"] if titles else []


def is_units(row: Sequence[str]) -> bool:
    """Whether a row holds units, as may follow the heading."""
    filled = [cell for cell in row if cell.strip("()[] ").lower() not in MISSING]
    return (
        any(map(headings.is_unit, filled))
        and not any(re.search(r"\d", x) for x in filled)
        and all(headings.is_unit(x) or x[0] in "([" or len(x) <= 3 or ":" in x for x in filled)
    )


def with_units(heading: list[str], row: list[str]) -> list[str]:
    units = chain((cell.strip("()[] ") for cell in row), [""] * len(heading))
    return [
        name if unit.lower() in MISSING else f"{name} ({unit})"
        for name, unit in zip(heading, units, strict=False)
    ]


def trimmed(row: Sequence[str]) -> list[str]:
    return list(row[: max((n + 1 for n, cell in enumerate(row) if cell), default=0)])


def read_table(
    text: str, find_start: Callable[[list[Row], str], Start], may_be_spaced: bool = False
) -> Table:
    """Return the table in a text. `find_start` finds its heading, given the first rows."""
    separator = _separator(text, may_be_spaced)
    first = list(islice(_rows(text, separator), _SAMPLED_ROWS))
    first = first[1:] if _DECLARED.match(text[:100]) else first
    start = find_start(first, separator)
    sample = [row for n, row in first if n >= start.first_line and not is_comment(row)]
    heading = trimmed(start.heading)
    # A last column with no name may hold remarks. Digits there are the rest of a split number.
    unnamed = [cell for row in sample for cell in row[len(heading) : len(start.heading)] if cell]
    if unnamed and not any(cell[0].isdecimal() for cell in unnamed):
        heading = start.heading
    width = len(heading) or max(len(trimmed(row)) for row in sample)
    above = [
        n
        for n, row in first
        if n < start.first_line and n not in start.heading_lines and not is_comment(row)
    ]
    notes = [f"what is above its table is not read: {lines_named(above)}"] if above else []
    sample = [row + [""] * (width - len(row)) for row in sample]
    return Table(text, separator, heading, start.first_line, width, sample, notes)
