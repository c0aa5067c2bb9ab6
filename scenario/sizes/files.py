"""A distribution of sizes is a table, in one of the forms that people share.

    10000 15        HPCC's: bytes, and the part of the transfers that is no larger
    6 1 0.15        pFabric's: packets of 1,460 bytes, a 1, and that part
    1622.94         Homa's: the mean, on a line ahead of two columns like HPCC's
    size_kB,cdf     any table with a heading, which names the columns and the unit

The last part is 1 or 100, and straight lines join the points. In Homa's form, only the listed sizes
occur if the mean shows that.

The second column may also hold each size's own share. The shares then add up to 1 or 100, or are
headed `count`, and only the listed sizes occur. A single column is a sample of sizes.

What is ambiguous is refused, with the key that settles it. Two columns need `sizes_unit` if their
median is under 100, and pFabric's form needs it if its median is not.
"""

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from pathlib import Path

from fairbed.datapath.errors import InputError
from fairbed.datapath.units import parse_bytes
from fairbed.scenario.sizes.distribution import PACKET_BYTES, Sizes
from fairbed.scenario.textfile import load_data
from fairbed.scenario.traces import cells, headings
from fairbed.scenario.traces.cells import Row
from fairbed.scenario.traces.layout import Start, is_comment, read_table, trimmed, with_units

_UNITS = {
    **dict.fromkeys(("b", "byte", "bytes", "octets"), 1),
    **dict.fromkeys(("p", "packet", "packets", "pkt", "pkts", "mss", "segments"), PACKET_BYTES),
    **dict.fromkeys(("kb", "kbyte", "kbytes", "kilobytes"), 10**3),
    **dict.fromkeys(("mb", "mbyte", "mbytes", "megabytes"), 10**6),
    "gb": 10**9,
    "kib": 2**10,
    "mib": 2**20,
    "gib": 2**30,
}
_SIZE = "size|sizes|length|flowsize|" + "|".join(x for x in _UNITS if len(x) > 1)
_CUMULATIVE = "cdf|ecdf|cumulative|cum|percentile|quantile"
_OWN_SHARE = "pdf|pmf|count|frequency|weight"
_PART = f"{_CUMULATIVE}|{_OWN_SHARE}|probability|prob|fraction|percent|percentage|share"
_BITS = re.compile(r"(?i:bits?\b)|[KMG]b\b")
_FEW = 100  # a median below this is likely to count packets, and one above it bytes
_ROUNDING = 0.001
_LARGEST_BYTES = 1e12


@dataclass(frozen=True)
class SizeOptions:
    """The keys `sizes_unit`, `sizes_columns` and `sizes_joined_by`."""

    unit: str | None = None
    columns: tuple[str, ...] | None = None
    joined_by: str | None = None


def load_sizes(path: Path, options: SizeOptions) -> tuple[Sizes, list[str]]:
    """Return the distribution, and notes on how it was read."""
    return load_data(path, parse_sizes, options)


def parse_sizes(text: str, options: SizeOptions) -> tuple[Sizes, list[str]]:
    if not text.strip():
        raise InputError("the file is empty")
    table = _SizeTable(text, options)
    return table.distribution(), table.notes


def _quantity(cell: str) -> tuple[str, str] | None:
    """Return a cell's number, and its unit: one of sizes, a percent sign, or nothing."""
    found = cells.quantity(cell.removesuffix("%").rstrip())
    if found is None or (found[1] and found[1].lower() not in _UNITS):
        return None
    return found[0], "%" if cell.endswith("%") else found[1].lower()


def _is_numeric(row: Sequence[str]) -> bool:
    return 2 * sum(_quantity(cell) is not None for cell in row) >= len([*filter(None, row)])


def _is_units(row: Sequence[str]) -> bool:
    words = [cell.strip("()[] ").lower() for cell in row]
    return all(word in _UNITS or word in ("%", "", "-") for word in words)


def _unit_in(heading: str) -> float | None:
    """Return the bytes in the unit that a heading names. `Kb` may mean bits, so it is none."""
    words = headings.words(re.sub("[kKMG]i?B(?:ytes?)?", lambda x: f" {x[0].lower()}", heading))
    if _BITS.search(heading):
        return None
    return next((_UNITS[word] for word in reversed(words) if word in _UNITS), None)


class _SizeTable:
    def __init__(self, text: str, options: SizeOptions) -> None:
        self.options = options
        self.mean: str | None = None  # from a line of its own
        self.table = table = read_table(text, self._find_start, may_be_spaced=True)
        self.notes = list(table.notes)
        self.rows = [row for row in table.rows() if not is_comment(row[1])]
        self.numbers = table.numbers(range(table.width), presumes_point=True)
        self.names = table.heading or [""] * table.width
        self.is_pfabrics = (
            not table.heading and table.width == 3 and all(x[1] == "1" for _, x in self.rows)
        )
        self.size_at, self.part_at = self._columns()
        self.notes += table.unused_columns({self.size_at, self.part_at, self.is_pfabrics or None})

    def _find_start(self, first: list[Row], separator: str) -> Start:
        rows = [(n, trimmed(row)) for n, row in first]
        numeric = [(n, row) for n, row in rows if not is_comment(row) and _is_numeric(row)]
        if not numeric:
            raise InputError("it has no rows of numbers; each needs a size, and its CDF's value")
        is_first = all(is_comment(row) or len(row) == 1 for n, row in rows if n < numeric[0][0])
        if is_first and len(numeric[0][1]) == 1 and numeric[1:] and len(numeric[1][1]) > 1:
            (mean_line, (self.mean,)), first_line = numeric[0], numeric[1][0]
            above = Start([], [mean_line], first_line)
        else:
            above = Start([], [], first_line := numeric[0][0])
        width = len(next(row for n, row in numeric if n == first_line))
        before = [(n, row) for n, row in rows if n < first_line and n not in above.heading_lines]
        units = before.pop() if len(before) > 1 and _is_units(before[-1][1]) else None
        if before and is_comment(before[-1][1]):  # which may hide a heading
            line, row = before[-1]
            row = [*filter(None, (row[0].lstrip("# "), *row[1:]))]
            before[-1] = (
                line,
                row if len(row) == width and headings.mentions(" ".join(row), _SIZE) else [],
            )
        if not before or len(before[-1][1]) < width:
            return above
        line, heading = before[-1]
        lines = [*above.heading_lines, line, *(units[:1] if units else ())]
        return Start(with_units(heading, units[1]) if units else heading, lines, first_line)

    def _named(self, name: str) -> int:
        names = [each.lower() for each in self.names]
        if name.lower() in names:
            return names.index(name.lower())
        if name.isdecimal() and 0 < int(name) <= self.table.width:
            return int(name) - 1
        raise InputError(f'sizes_columns: it has no column "{name}"; {self.table.shown()}')

    def _columns(self) -> tuple[int, int | None]:
        """Return the column of the sizes, and that of their parts if there is one."""
        if self.options.columns:
            size_at, part_at = map(self._named, self.options.columns)
            if size_at == part_at:
                raise InputError("sizes_columns: name two different columns")
            return size_at, part_at
        if self.is_pfabrics:
            return 0, 2
        filled = [n for n in range(self.table.width) if any(row[n] for _, row in self.rows)]
        parts = [n for n in filled if headings.mentions(self.names[n], _CUMULATIVE)]
        parts = parts or [n for n in filled if headings.mentions(self.names[n], _PART)]
        sizes = [n for n in filled if n not in parts and headings.mentions(self.names[n], _SIZE)]
        if len(filled) == 1 and not any(headings.mentions(name, _PART) for name in self.names):
            return filled[0], None
        if len(filled) == 2 and not parts:
            whole = [n for n in filled if n not in sizes and _whole(self._values(n)[-1])]
            parts = [n for n in filled if n not in sizes] if sizes else whole[-1:] or filled[1:]
        if len(filled) == 2 and len(parts) == 1:
            sizes = [n for n in filled if n not in parts]
        if len(sizes) == len(parts) == 1:
            return sizes[0], parts[0]
        raise InputError(
            f"it is not clear which columns hold the size and the CDF; {self.table.shown()}; "
            "name the two, like sizes_columns = [1, 2]"
        )

    def _cells(self, index: int) -> list[tuple[float, str]]:
        found = []
        for line, row in self.rows:
            try:
                if (quantity := _quantity(row[index])) is None:
                    raise InputError(f'"{row[index][:40]}" is no number')
                found.append((self.numbers.read(quantity[0]), quantity[1]))
            except InputError as error:
                raise InputError(f"line {line}, {self.table.title(index)}: {error}") from error
        return found

    def _values(self, index: int) -> list[float]:
        return [value for value, _ in self._cells(index)]

    def _sizes(self) -> tuple[list[float], bool]:
        """Return the sizes, and whether the cells have units of their own, and so gave bytes."""
        found = self._cells(self.size_at)
        bare = [
            line
            for (line, _), (value, unit) in zip(self.rows, found, strict=True)
            if value and unit not in _UNITS
        ]
        if not any(unit for _, unit in found):
            return [value for value, _ in found], False
        if bare:
            raise InputError(f"line {bare[0]}: its size has no unit like B or kB, and others have")
        return [value * _UNITS.get(unit, 1) for value, unit in found], True

    def _points(self, sizes: list[float]) -> tuple[list[tuple[float, float]], bool]:
        """Return the CDF's points, and whether the file gives only single sizes' own shares."""
        if self.part_at is None:
            self.notes.append(f"it is read as a sample of {len(sizes)} sizes")
            return _accumulated(sorted(Counter(sizes).items())), True
        name, parts = self.names[self.part_at], self._values(self.part_at)
        if headings.mentions(name, "ccdf|complementary|survival"):
            raise InputError(f'"{name}" counts the larger transfers; give a CDF, of the smaller')
        if headings.mentions(name, _CUMULATIVE) and headings.mentions(name, "byte|bytes|traffic"):
            raise InputError(f'"{name}" seems to be a part of the bytes; give one of the transfers')
        rows = [
            (line, size, part)
            for (line, _), size, part in zip(self.rows, sizes, parts, strict=True)
        ]
        if sizes[0] > sizes[-1]:
            rows.reverse()
        is_cdf = headings.mentions(name, _CUMULATIVE) or _whole(rows[-1][2])
        if not headings.mentions(name, _CUMULATIVE) and (
            headings.mentions(name, _OWN_SHARE) or (not is_cdf and _whole(sum(parts)))
        ):
            if not any(parts):
                raise InputError(f"{self.table.title(self.part_at)} has only zeros")
            self.notes.append(f"{self.table.title(self.part_at)} is read as each size's own share")
            return _accumulated(sorted(zip(sizes, parts, strict=True))), True
        for (_, *before), (line, *after) in pairwise(rows):
            for what, old, new in zip(("size", "CDF"), before, after, strict=True):
                if new < old:
                    raise InputError(f"line {line}: the {what} falls from {old:g} to {new:g}")
        line, _, last = rows[-1]
        is_percent = "%" in name or self.rows[-1][1][self.part_at].endswith("%")
        if not _whole(last) or (is_percent and last < 2):
            raise InputError(
                f"line {line}: the CDF ends at {last:g}{'%' * is_percent}; it must reach 1, or 100%"
            )
        return [(size, part / last) for _, size, part in rows], False

    def _in_steps(self, points: list[tuple[float, float]], are_shares: bool) -> bool:
        """The mean on a line of its own shows what lies between the points."""
        if self.options.joined_by == "lines" and are_shares:
            raise InputError("sizes_joined_by: only the points of a CDF can be joined by lines")
        if are_shares or self.options.joined_by or self.mean is None:
            return are_shares or self.options.joined_by == "steps"
        stated = self.numbers.read((_quantity(self.mean) or "0")[0])
        steps, lines = (Sizes.through(points, x).mean for x in (True, False))
        if min(abs(steps - stated), abs(lines - stated)) > 0.01 * stated:
            raise InputError(
                f"its first line gives a mean of {stated:g}, but its points give {steps:g} as "
                f"steps and {lines:g} if lines join them; add sizes_joined_by = "
                '"steps" or "lines"'
            )
        return abs(steps - stated) <= abs(lines - stated)

    def _unit(self, median: float) -> float:
        own = _unit_in(name := self.names[self.size_at])
        if word := self.options.unit:
            unit = _given_unit(word)
            if own and own != unit:
                self.notes.append(f'"{name}" is read in {word}, as sizes_unit says')
            return unit
        is_unknown = headings.may_have_unit(name) or bool(_BITS.search(name))
        if own is None and (is_unknown or (median < _FEW) != self.is_pfabrics):
            raise InputError(
                f"it is not clear what its sizes count, with a median of {median:.4g}; add "
                'sizes_unit = "B", "kB" or "packets"'
            )
        return own or (PACKET_BYTES if self.is_pfabrics else 1)

    def distribution(self) -> Sizes:
        sizes, are_bytes = self._sizes()
        if are_bytes and self.options.unit:
            raise InputError("sizes_unit: its sizes have their own units; remove the key")
        points, are_shares = self._points(sizes)
        in_steps = self._in_steps(points, are_shares)
        unit = 1 if are_bytes else self._unit(Sizes.through(points, in_steps).at(0.5))
        found = Sizes.through(((size * unit, part) for size, part in points), in_steps)
        if found.mean < 1 or found.sizes[-1] > _LARGEST_BYTES:
            raise InputError("its sizes must have a mean of at least 1B, and be at most 1000GB")
        return found


def _whole(part: float) -> bool:
    return any(math.isclose(part, whole, rel_tol=_ROUNDING) for whole in (1, 100))


def _accumulated(shares: Sequence[tuple[float, float]]) -> list[tuple[float, float]]:
    sums = [*accumulate(share for _, share in shares)]
    return [(size, each / sums[-1]) for (size, _), each in zip(shares, sums, strict=True)]


def _given_unit(word: str) -> float:
    try:
        return _UNITS.get(word.lower()) or parse_bytes(word)
    except InputError as error:
        raise InputError(f'sizes_unit: "{word}" is no unit like B, kB, packets or 1000B') from error
