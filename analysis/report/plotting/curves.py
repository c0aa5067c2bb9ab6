"""The numbers of a plot, before anything is drawn. What is not known is NaN, and leaves a gap."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fairbed.analysis.report.plotting.quantities import PlotMeasure
from fairbed.analysis.results.intervals import half_width
from fairbed.analysis.results.result import Run
from fairbed.analysis.results.summary import point_label

Numbers = NDArray[np.float64]
Setting = tuple[tuple[str, str], ...]  # some swept keys, with their values
CONFIDENCE = 0.95
_MOST_NAMED = 4


@dataclass
class PlotCurve:
    """One line, or one row of marks."""

    scheme: str
    setting: Setting
    key: str
    owner: str  # like "flow.web"
    measure: PlotMeasure
    x: Numbers
    y: Numbers
    error: Numbers  # half of each interval's width
    unfaithful: NDArray[np.bool_]
    at_least: Numbers  # the least that y can be, where unfinished transfers leave it open
    zeros: list[float] = field(default_factory=list)  # each x whose mark is off a logarithmic axis


@dataclass
class Remarks:
    """What the user is told. Each warning gathers the places of which it is true."""

    notes: list[str] = field(default_factory=list)
    _places: dict[str, list[str]] = field(default_factory=dict)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def warn(self, text: str, *places: str) -> None:
        self._places.setdefault(text, []).extend(places)

    def warnings(self) -> list[str]:
        found = []
        for text, places in self._places.items():
            named = [*dict.fromkeys(places)]
            if len(named) > _MOST_NAMED + 1:
                named[_MOST_NAMED:] = [f"and {len(named) - _MOST_NAMED} more"]
            found.append(f"{text}: {'; '.join(named)}" if named else text)
        return found


def where(run: Run) -> str:
    return ", ".join(filter(None, (run.scheme, point_label(run.point))))


def setting_of(run: Run, without: str = "") -> Setting:
    return tuple((key, str(value)) for key, value in run.point.items() if key != without)


def over_repeats(rows: Sequence[Any]) -> tuple[Numbers, Numbers]:
    """Return each column's mean and half its interval. A null in any row makes both NaN."""
    table = np.array(rows, dtype=float)
    if len(table) == 1:
        return table[0], np.full_like(table[0], math.nan)
    return table.mean(axis=0), table.std(axis=0, ddof=1) * half_width(1.0, len(table), CONFIDENCE)


def curve_of(
    repeats: Sequence[Run], key: str, owner: str, measure: PlotMeasure, x: Any, rows: Sequence[Any]
) -> PlotCurve:
    """Return the curve of one scheme at one point, from a row of values for each repeat."""
    y, error = over_repeats(rows)
    return PlotCurve(
        scheme=repeats[0].scheme,
        setting=setting_of(repeats[0]),
        key=key,
        owner=owner,
        measure=measure,
        x=np.array(x, dtype=float),
        y=y,
        error=error,
        unfaithful=np.full(len(y), not repeats[0].fidelity.ok),
        at_least=np.full(len(y), math.nan),
    )
