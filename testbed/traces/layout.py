"""Finds a table in a text: its separator, its heading, and where its rows begin."""

import csv
import re
from dataclasses import dataclass
from itertools import islice

from fairbed.datapath.errors import InputError
from fairbed.testbed.traces import cells
from fairbed.testbed.traces.log import numbered_lines

_SEPARATORS = ("\t", ";", "|", ",", " ")
_SAMPLED_LINES = 500
_LONGEST_LINE = 20_000
# Between spaces: a quoted text, a date with its time, or a word with the unit that follows it.
_SPACED_CELL = re.compile(
    r'"[^"]*"|\d{1,4}[-./]\d\d?[-./]\d{1,4} \d\d?:\S+(?: [AP]M)?|\S+(?: [(\[][^)\]]*[)\]]|'
    r" (?:[kKMG]?(?:bit|b|B)(?:ps|s?/s(?:ec)?)|ms)\b)?"
)


def split(line: str, separator: str) -> list[str]:
    if separator == " ":
        return [cell.strip('"') for cell in _SPACED_CELL.findall(line[:_LONGEST_LINE])]
    if '"' in line:
        quoted = csv.reader(
            [line[:_LONGEST_LINE].replace("\r", " ")], delimiter=separator, skipinitialspace=True
        )
        return [cell.strip() for cell in next(quoted)]
    return [cell.strip() for cell in line.split(separator)]


def _is_row(row: list[str]) -> bool:
    if any(re.fullmatch(r"\d+ +\d+", cell) for cell in row):  # decimal commas, between spaces
        return False
    found = sum(cells.is_number(cell) or cells.is_clock(cell) for cell in row)
    return found >= 2 and not row[0].startswith("#")


@dataclass(frozen=True)
class Layout:
    separator: str
    heading: list[str]  # empty if it has none
    first_line: int
    rows: list[list[str]]  # the first few

    @property
    def width(self) -> int:
        return len(self.heading or self.rows[0])

    def column(self, index: int) -> list[str]:
        return [
            row[index]
            for row in self.rows
            if len(row) > index and row[index].lower() not in cells.MISSING
        ]

    def shown(self) -> str:
        """For a message."""
        if self.heading:
            return "its columns are " + ", ".join(f'"{name[:30]}"' for name in self.heading[:40])
        return "its columns have no heading, and begin with " + ", ".join(
            f"{number}: {cell[:30]}" for number, cell in enumerate(self.rows[0][:40], 1)
        )


def _trimmed(row: list[str]) -> list[str]:
    while row and not row[-1]:
        row.pop()
    return row


def _heading(above: list[str], separator: str, width: int) -> list[str]:
    """A title has fewer cells than the rows. A line of units may follow the names."""
    found = []
    for line in above:
        text = line.lstrip("#% ")
        ways = [
            split(text, separator),
            *([re.split(r"\s{2,}", text.strip())] if separator == " " else []),
        ]
        for row in map(_trimmed, ways):
            is_whole = len(row) == width if separator == " " else len(row) >= min(width, 2)
            if (
                is_whole
                and sum(bool(re.search(r"[^\W\d]", x)) and not cells.is_clock(x) for x in row) >= 2
            ):
                found.append(row)
                break
    if len(found) > 1 and len(found[-2]) == len(found[-1]):
        only_units = (
            re.fullmatch(r"\W*[\w/]*\W*", x)
            and (cells.rate_unit(x) or cells.time_unit(x))
            and "_" not in x
            for x in found[-1]
            if x
        )
        if all(only_units):
            return [f"{name} ({unit})" for name, unit in zip(*found[-2:], strict=True)]
    return found[-1] if found else []


def find_layout(text: str) -> Layout:
    filled = (each for each in numbered_lines(text) if each[1].strip(" \t,;|"))
    lines = list(islice(filled, _SAMPLED_LINES))
    found: list[Layout] = []
    for separator in _SEPARATORS:
        rows = {n: split(line, separator) for n, line in lines}
        data = [n for n, row in rows.items() if _is_row(row)]
        # A title may have numbers too, but seldom as many cells as the rows have.
        widths = [len(rows[n]) for n in data]
        data = (
            data[widths.index(max(set(widths), key=widths.count)) :]
            if separator == " " and data
            else data
        )
        if data:
            samples = [_trimmed(rows[n]) for n in data]
            heading = _heading(
                [line for n, line in lines if n < data[0]], separator, len(samples[0])
            )
            found.append(Layout(separator, heading, data[0], samples))
    if not found:
        raise InputError(
            "no rows of a time and a number were found in it; a trace is a table, iperf3's JSON, "
            "ping's output or in Mahimahi's format"
        )
    return max(found, key=lambda each: len(each.rows))
