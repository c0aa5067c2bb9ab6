"""Swept values, like "5Mbit", as numbers."""

import re
from collections.abc import Callable, Sequence
from typing import Any

from fairbed.analysis.results.result import Run
from fairbed.datapath import units
from fairbed.datapath.errors import InputError

_READERS: dict[str, Callable[[Any], float]] = {
    "value": units.parse_number,
    "ms": lambda value: round(units.parse_time(value) * 1e3, 9),
    "bps": units.parse_rate,
    "bytes": units.parse_bytes,
    "packets": lambda value: units.parse_number(re.sub("p$", "", str(value))),
}


def as_numbers(values: Sequence[Any]) -> tuple[list[float], str] | None:
    """With their unit, if they are all quantities of one kind."""
    for unit, read in _READERS.items():
        try:
            return [read(value) for value in values], unit
        except InputError:
            continue
    return None


def numeric_columns(runs: Sequence[Run]) -> list[dict[str, float]]:
    """For each run. A key whose values are text gets a column with the unit in its name."""
    rows: list[dict[str, float]] = [{} for _ in runs]
    for key in runs[0].point if runs else ():
        values = [run.point.get(key) for run in runs]
        if any(isinstance(value, str) for value in values) and (found := as_numbers(values)):
            for row, number in zip(rows, found[0], strict=True):
                row[f"{key}_{found[1]}"] = number
    return rows
