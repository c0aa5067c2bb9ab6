"""A series over time, as the mean of the repeats at each sample."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from fairbed.analysis.report.plotting.curves import PlotCurve, Remarks, curve_of, where
from fairbed.analysis.report.plotting.quantities import Quantity, measure_of, series_of
from fairbed.analysis.results.result import Run

_MOST_FLOWS = 8  # above this, a line for each cannot be read


def _table(quantity: Quantity, run: Run, length: int) -> dict[str, list[float | None]]:
    """Return the series by its owners, filled up with nulls if the run was shorter."""
    assert quantity.series
    if not (place := quantity.place(run, quantity.series)):
        return {}
    names = [f"flow.{name}" for name in place.flows or ()] or [quantity.owner]
    found = (series_of(owner).get(quantity.series, []) for owner in place.owners(run))
    return {
        name: [*values, *[None] * length][:length]
        for name, values in zip(names, found, strict=True)
    }


def over_time(
    quantity: Quantity, cells: Sequence[Sequence[Run]], remarks: Remarks
) -> Iterator[PlotCurve]:
    """Each flow has its own line, unless the key stands for very many."""
    assert quantity.series
    measure = measure_of(quantity.series, is_sampled=True)
    is_crowded = any(len(_table(quantity, each[0], 0)) > _MOST_FLOWS for each in cells)
    for repeats in cells:
        times_s = max((run.time_s for run in repeats), key=len)
        tables = [_table(quantity, run, len(times_s)) for run in repeats]
        place, lines = where(repeats[0]), {}
        for name in tables[0] or [quantity.owner]:
            rows = np.array([each.get(name, []) for each in tables], dtype=float) * measure.scale
            if np.isnan(rows).all():
                remarks.warn(f"{name} has no {quantity.series}, and so no line", place)
            else:
                lines[name] = rows
        if is_crowded and lines:
            remarks.note(f"{quantity.key} is the mean of its flows, as they are so many.")
            lines = {quantity.owner: np.mean([*lines.values()], axis=0)}
        for name, rows in lines.items():
            curve = curve_of(repeats, quantity.key, name, measure, times_s, [*rows])
            if any(map(math.isnan, curve.y)):
                remarks.note("A line has a gap where any of its samples is null.")
            yield curve
