"""JSON may hold a table as a list of rows, like `[{"time_s": 0, "rate_Mbps": 4}]`.

It may also have a row on each line, or a list for each column, or be what pandas' `to_json` writes.
Its keys are the table's headings, and are read as any table's are. A key such as `duration_ms` may
give each row's length in place of its time.
"""

import csv
import io
import json
import re
from dataclasses import replace
from itertools import accumulate
from typing import Any

from fairbed.datapath.errors import InputError
from fairbed.scenario.traces import table
from fairbed.scenario.traces.json_values import has_json, json_values
from fairbed.scenario.traces.log import Log, TraceOptions
from fairbed.scenario.traces.unused import UnusedLines, quoted

_DURATION = re.compile(r"duration(?![a-z])", re.I)
_TIME = re.compile(r"time|date|start", re.I)
_MOST_KEYS = 200
_NO_TABLE = (
    "this JSON is neither iperf3's nor irtt's, nor a list of times and values like "
    '[{"time_s": 0, "rate_Mbps": 4}, ...]'
)

Record = dict[str, Any]


def fits(text: str) -> bool:
    return has_json(text) or text.lstrip().startswith("{")


def read(text: str, wanted: TraceOptions) -> Log:
    unused, notes = UnusedLines(), list[str]()
    values = list(json_values(text, unused))
    items = _items(values[0], notes) if len(values) == 1 else values
    records = {n: each for n, item in enumerate(items, 1) if (each := _record(item))}
    if not records:
        raise InputError(_NO_TABLE)
    if skipped := [n for n in range(1, len(items) + 1) if n not in records]:
        notes.append(f"items with no number are not used: {len(skipped)}, from item {skipped[0]}")
    keys = list(dict.fromkeys(key for each in records.values() for key in each))
    if len(keys) > _MOST_KEYS:
        raise InputError(_NO_TABLE)
    durations = [key for key in keys if _DURATION.match(key)]
    if durations and (durations[0] in wanted.columns or not any(map(_TIME.search, keys))):
        log = _read_with_durations(records, keys, durations[0], wanted)
    else:
        log = _read_as_table(records, keys, wanted)
    notes = log.notes + notes + unused.notes()
    return replace(log, read_as=f"JSON with {log.read_as}", notes=notes)


def _items(value: object, notes: list[str]) -> list[Any]:
    """Return the rows, which an object may hold under one key, or as a list for each column."""
    if isinstance(value, list):
        return value
    if not isinstance(value, dict):
        raise InputError(_NO_TABLE)
    if _has_indexed_columns(value):
        index = next(iter(value.values()))
        return [{key: each[row] for key, each in value.items()} for row in index]
    lists = {key: each for key, each in value.items() if isinstance(each, list) and each}
    if others := [key for key in value if key not in lists]:
        notes.append(f"these of its keys are not used: {quoted(', '.join(others), 80)}")
    if len(lists) == 1:
        return next(iter(lists.values()))
    if len({len(each) for each in lists.values()}) != 1:
        raise InputError(_NO_TABLE)
    return [dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True)]


def _has_indexed_columns(value: dict[str, Any]) -> bool:
    """Whether it is like {"time_s": {"0": 0, "1": 5}, ...}, which pandas writes by default."""
    if len(value) < 2 or not all(isinstance(each, dict) for each in value.values()):
        return False
    first, *others = (each.keys() for each in value.values())
    return all(map(str.isdecimal, first)) and all(each == first for each in others)


def _record(item: object) -> Record | None:
    """Return a row's cells by their keys. The cells of a plain list get numbers for keys."""
    if isinstance(item, list):
        item = {str(n): each for n, each in enumerate(item, 1)}
    if not isinstance(item, dict):
        return None
    cells = {key: each for key, each in item.items() if not isinstance(each, dict | list)}
    has_number = any(re.match(r"-?\d", str(each)) for each in cells.values())
    return cells if has_number else None


def _cell(value: object) -> str:
    """Return a value as a cell. A fraction gets an exponent, or 1.234 could mean thousands."""
    if isinstance(value, float):
        return f"{value:.17e}"
    text = "" if value is None else " ".join(str(value).split())
    return text.encode(errors="replace").decode()  # JSON can escape half of a character


def _read_as_table(
    records: dict[int, Record],
    keys: list[str],
    wanted: TraceOptions,
    *,
    last_row_is_end: bool = False,
) -> Log:
    has_heading = not all(key.isdigit() for key in keys)
    written = io.StringIO()
    writer = csv.writer(written, lineterminator="\n")
    if has_heading:
        writer.writerow(map(_cell, keys))
    writer.writerows([_cell(each.get(key)) for key in keys] for each in records.values())
    try:
        return table.read(written.getvalue(), wanted, last_row_is_end=last_row_is_end)
    except InputError as error:
        numbers = dict(enumerate(records, 1 + has_heading))
        said = re.sub(r"^line (\d+)", lambda x: f"item {numbers.get(int(x[1]), 1)}", str(error))
        raise InputError(said) from error


def _read_with_durations(
    records: dict[int, Record], keys: list[str], duration: str, wanted: TraceOptions
) -> Log:
    lengths = []
    for number, each in records.items():
        length = each.pop(duration, None)
        if not isinstance(length, int | float) or not 0 < length < 1e15:
            said = quoted(json.dumps(length))
            raise InputError(f"item {number}: its {quoted(duration)} is {said}, which is no length")
        lengths.append(length)
    # One more row marks the end, since a table's last row would hold for the usual interval.
    records[max(records) + 1] = dict(records[max(records)])
    time = _DURATION.sub("time", duration)
    for each, start in zip(records.values(), accumulate(lengths, initial=0), strict=True):
        each[time] = start
    columns = tuple(time if each == duration else each for each in wanted.columns)
    keys = [time if each == duration else each for each in keys]
    log = _read_as_table(records, keys, replace(wanted, columns=columns), last_row_is_end=True)
    return replace(log, read_as=log.read_as.replace(f'"{time}"', f'"{duration}"'))
