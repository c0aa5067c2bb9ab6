"""A figure of each run, against a swept key, the schemes or the flows."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from statistics import fmean

import numpy as np

from fairbed.analysis.report.plotting.curves import (
    Numbers,
    PlotCurve,
    Remarks,
    curve_of,
    over_repeats,
    setting_of,
    where,
)
from fairbed.analysis.report.plotting.quantities import Quantity, measure_of
from fairbed.analysis.results.figure_keys import FigurePlace
from fairbed.analysis.results.pivot import SCHEME
from fairbed.analysis.results.result import Run

OPEN = "depends on unfinished transfers, so an arrow shows the least that it can be"


def _values(place: FigurePlace, run: Run) -> Numbers:
    """Return the value of each owner, and the least that it can be."""
    values, least = np.array([place.values(run), place.least_values(run)], dtype=float)
    return np.array([values, np.where(least == 0, values, least)])  # a bound of 0 says nothing


def _say_what_lacks(key: str, y: float, least: float, place: str, remarks: Remarks) -> None:
    if math.isnan(least):
        remarks.warn(f"{key} is null in a run, which leaves a gap", place)
    elif math.isnan(y):
        remarks.warn(f"{key} {OPEN}", place)


def against_key(
    quantity: Quantity,
    cells: Sequence[Sequence[Run]],
    x_key: str,
    places: dict[str, float],
    remarks: Remarks,
) -> list[PlotCurve]:
    """`places` has the position of each value of the key. Several flows give their mean."""
    assert quantity.number
    measure, curves = measure_of(quantity.number), {}
    order = sorted(places, key=places.__getitem__)
    for repeats in cells:
        first = repeats[0]
        setting = setting_of(first, without=x_key)
        if (first.scheme, setting) not in curves:
            xs, unknown = [places[x] for x in order], [[math.nan] * len(order)]
            empty = curve_of(repeats, quantity.key, quantity.owner, measure, xs, unknown)
            curves[first.scheme, setting] = replace(empty, setting=setting)
        if not (place := quantity.place(first, quantity.number)):
            remarks.warn(f"there is no {quantity.owner}, which leaves a gap", where(first))
            continue
        if len(place.flows or ()) > 1:
            remarks.note(f"{quantity.key} is the mean of its flows.")
        rows = [[fmean(each) * measure.scale for each in _values(place, run)] for run in repeats]
        (y, least), (error, _) = over_repeats(rows)
        _say_what_lacks(quantity.key, y, least, where(first), remarks)
        curve = curves[first.scheme, setting]
        at = order.index(first.scheme if x_key == SCHEME else str(first.point[x_key]))
        curve.y[at], curve.error[at], curve.unfaithful[at] = y, error, not first.fidelity.ok
        curve.at_least[at] = least if math.isnan(y) else math.nan
    return [*curves.values()]


def flows_of(quantities: Sequence[Quantity], cells: Sequence[Sequence[Run]]) -> list[str]:
    places = (each.place(repeats[0], "") for each in quantities for repeats in cells)
    return [*dict.fromkeys(name for place in places if place for name in place.flows or ())]


def against_flows(
    quantity: Quantity, cells: Sequence[Sequence[Run]], places: dict[str, float], remarks: Remarks
) -> Iterator[PlotCurve]:
    assert quantity.number
    measure = measure_of(quantity.number)
    for repeats in cells:
        if not (place := quantity.place(repeats[0], quantity.number)) or not place.flows:
            remarks.warn(f"there is no {quantity.owner}, which leaves a gap", where(repeats[0]))
            continue
        table = np.array([_values(place, run) for run in repeats]) * measure.scale
        xs = [places[name] for name in place.flows]
        curve = curve_of(repeats, quantity.key, quantity.owner, measure, xs, [*table[:, 0]])
        bounds = table[:, 1].mean(axis=0)
        for name, y, least in zip(place.flows, curve.y, bounds, strict=True):
            _say_what_lacks(quantity.key, y, least, f"{name} under {where(repeats[0])}", remarks)
        yield replace(curve, at_least=np.where(np.isnan(curve.y), bounds, math.nan))
