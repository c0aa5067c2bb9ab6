"""Chooses the kind of plot from its keys, and lays its curves out in panels."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from matplotlib.font_manager import FontProperties, findfont, get_font
from matplotlib.text import Text

from fairbed.analysis.report.plotting import distributions, marks
from fairbed.analysis.report.plotting.curves import PlotCurve, Remarks, setting_of
from fairbed.analysis.report.plotting.drawing import Panel, PlotFrame, figure_of
from fairbed.analysis.report.plotting.looks import Line, looks_of
from fairbed.analysis.report.plotting.paper import PaperChart, PaperFigure, inches
from fairbed.analysis.report.plotting.quantities import (
    COMPLETION_TIMES,
    EVERY_FLOW,
    SLOWDOWNS,
    Quantity,
    quantity_of,
)
from fairbed.analysis.report.plotting.selection import cells_of, chosen, say_runs
from fairbed.analysis.report.plotting.series import over_time
from fairbed.analysis.report.plotting.wording import Wording
from fairbed.analysis.report.style import Look, Palette
from fairbed.analysis.results.pivot import SCHEME
from fairbed.analysis.results.result import Run, SavedResult
from fairbed.analysis.results.swept import as_numbers
from fairbed.datapath.errors import InputError
from fairbed.datapath.params import suggest

TIME, CDF, SIZE, FLOW = "time", "cdf", "size", "flow"
_SWEPT_UNITS = {
    "value": ("", 1.0),
    "ms": ("ms", 1.0),
    "bps": ("Mbit/s", 1e6),
    "bytes": ("kB", 1e3),
    "packets": ("packets", 1.0),
}
_MOST_PANELS, _MOST_NAMED_FLOWS = 9, 10
_Cells = Sequence[Sequence[Run]]


def _values(runs: Sequence[Run], key: str) -> list[str]:
    return [*dict.fromkeys(run.scheme if key == SCHEME else str(run.point[key]) for run in runs)]


def _choices(quantity: Quantity, runs: Sequence[Run]) -> list[str]:
    """Return what it can be drawn against, with the most likely first."""
    found = []
    if quantity.number:
        varied = [key for key in runs[0].point if len(_values(runs, key)) > 1]
        found += sorted(varied, key=lambda key: not as_numbers(_values(runs, key)))
        found += [FLOW] * quantity.is_every_flow + [SCHEME, *runs[0].point]
        found += [FLOW] * quantity.owner.lower().startswith("flow.")
    found += [CDF] * bool(quantity.distribution) + [TIME] * bool(quantity.series) + [CDF]
    is_whole = quantity.distribution in (SLOWDOWNS, COMPLETION_TIMES)
    found += [SIZE] * (is_whole or quantity.number in distributions.BY_SIZE)
    return [*dict.fromkeys(found)]


def _x_of(written: str | None, quantities: Sequence[Quantity], runs: Sequence[Run]) -> str:
    choices = {each.key: _choices(each, runs) for each in quantities}
    if written is None:
        firsts = [each[0] for each in choices.values()]
        shared = (x for x in (*firsts, TIME) if all(x in each for each in choices.values()))
        x = next((x for x in shared if x != CDF or set(firsts) == {CDF}), None)
        if x is None:
            wants = ", ".join(f"{key} against {each[0]}" for key, each in choices.items())
            raise InputError(f"these keys make different plots ({wants}); draw them one by one")
        return x
    known = {key.lower(): key for key in (*runs[0].point, SCHEME, FLOW, TIME, CDF, SIZE)}
    if not (x := known.get(written.strip().lower())):
        advice = suggest(written, known.values())
        advice += f" It may be {', '.join(known.values())}" if advice.endswith("?") else ""
        raise InputError(f'the result has no swept key "{written}" for x; {advice}')
    for each in (each for each in quantities if x not in choices[each.key]):
        is_whole = each.distribution or each.series == "queue_delay_ms"
        hint = f", or name one figure, like {each.key}.p99" if is_whole and x != TIME else ""
        others = " or ".join(choices[each.key])
        raise InputError(f"{each.key} cannot be drawn against {x}; let x be {others}{hint}")
    return x


def _curves(
    x: str, quantities: Sequence[Quantity], cells: _Cells, wording: Wording, remarks: Remarks
) -> tuple[list[PlotCurve], PlotFrame, str]:
    """Return the curves, their frame, and the label of the axis that has no quantity."""
    whole = {
        TIME: (over_time, PlotFrame("series"), "Time (s)"),
        CDF: (distributions.cdfs, PlotFrame("steps"), "CDF"),
        SIZE: (distributions.by_size, PlotFrame("marks", logx=True), "Transfer size (kB)"),
    }
    if x in whole:
        read, frame, label = whole[x]
        return [curve for each in quantities for curve in read(each, cells, remarks)], frame, label
    if x == FLOW:
        flows = marks.flows_of(quantities, cells)
        if is_many := len(flows) > _MOST_NAMED_FLOWS:
            remarks.note(f"The flows are numbered from {flows[0]} to {flows[-1]}.")
        places = {name: float(n + is_many) for n, name in enumerate(flows)}
        names = [] if is_many else [wording.owner(f"flow.{name}") for name in flows]
        found = (marks.against_flows(each, cells, places, remarks) for each in quantities)
        frame = PlotFrame("marks", names, are_joined=is_many)
        return [curve for each in found for curve in each], frame, "Flow"
    values = _values([repeats[0] for repeats in cells], x)
    if x != SCHEME and (numbers := as_numbers(values)) and all(map(math.isfinite, numbers[0])):
        unit, size = _SWEPT_UNITS[numbers[1]]
        places = {value: n / size for value, n in zip(values, numbers[0], strict=True)}
        frame = PlotFrame("marks", ticks={n: wording.of(value, "") for value, n in places.items()})
    else:
        unit, places = "", {value: float(n) for n, value in enumerate(values)}
        frame = PlotFrame("marks", [*map(wording.of, values)], are_joined=False)
    curves = [y for each in quantities for y in marks.against_key(each, cells, x, places, remarks)]
    return curves, frame, "" if x == SCHEME else wording.swept_axis(x, unit)


def _fit_for_logarithms(curve: PlotCurve, frame: PlotFrame, remarks: Remarks) -> None:
    """Make a gap of each value that a logarithmic axis has no place for, and mark or name it."""
    key = curve.key.replace(f"flow.{EVERY_FLOW}", curve.owner, 1)
    name = ", ".join((key, curve.scheme, *(f"{k}={value}" for k, value in curve.setting)))
    for axis, is_log, values in (("x", frame.logx, curve.x), ("y", frame.logy, curve.y)):
        if not is_log or not (lost := (values <= 0) & ~np.isnan(curve.y)).any():
            continue
        if axis == "y" and frame.style == "marks" and (values[lost] == 0).all():
            curve.zeros, curve.y[lost] = [*curve.x[lost]], math.nan
            remarks.note("A triangle at the foot of the logarithmic axis stands for 0.")
            continue
        if frame.style == "steps":
            which = f"{100 * curve.y[lost].max():.3g}% of the values"
        else:
            which = f"at x = {curve.x[lost][0]:g}" + f" and {lost.sum() - 1} more" * int(
                lost.sum() > 1
            )
        remarks.warn(f"a logarithmic {axis} axis cannot show 0 or less", f"{name}, {which}")
        curve.y[lost] = math.nan
    if frame.logx:
        curve.x[curve.x <= 0] = math.nan
    if frame.logy and frame.style != "steps" and (curve.y - curve.error <= 0).any():
        remarks.note("An interval that reaches 0 runs off the foot of the logarithmic axis.")


def _panels(
    x: str, curves: Sequence[PlotCurve], label: str, wording: Wording
) -> tuple[list[Panel], list[tuple[Panel, PlotCurve, Line]]]:
    """Each unit has a panel. So has each point of a sweep, unless x is a swept key or `scheme`.

    Congestion controls share a panel if each has only one line on it.
    """
    by_axis: dict[str, list[PlotCurve]] = {}
    for curve in curves:
        by_axis.setdefault(curve.measure.axis, []).append(curve)
    own_axis, other_axis = "xy" if x == CDF else "yx"
    if len(by_axis) > 1 and own_axis in wording.axes:
        raise InputError(
            f"there are several {own_axis} axes; label each by its key, like {curves[0].key}=TEXT"
        )
    varied = {
        key for key, value in curves[0].setting for y in curves if (key, value) not in y.setting
    }
    has_schemes = len({curve.scheme for curve in curves}) > 1
    panels: dict[tuple[object, ...], Panel] = {}
    placed = []
    for axis, peers in by_axis.items():
        kinds = [*{(each.key, each.owner, each.measure): each for each in peers}.values()]
        names = {own_axis: wording.quantity_axis(kinds), other_axis: label} | wording.axes
        is_split = x == TIME and has_schemes and len(kinds) > 1
        has_room = not has_schemes and len(kinds) == 1
        on_lines = {key for key in varied if has_room and key.endswith(".cc")}
        on_panels = varied - on_lines if x in (TIME, CDF, SIZE, FLOW) else set()
        for curve in peers:
            apart = tuple(pair for pair in curve.setting if pair[0] in on_panels)
            setting = tuple(pair for pair in curve.setting if pair[0] in varied - on_panels)
            tags = wording.of(curve.scheme) if is_split else "", wording.setting(apart)
            new = Panel(", ".join(filter(None, tags)), names["x"], names["y"], axis)
            panel = panels.setdefault((axis, is_split and curve.scheme, apart), new)
            parts = wording.setting(setting), wording.quantity(curve, kinds)
            line = "" if is_split else curve.scheme, ", ".join(filter(None, parts))
            placed.append((panel, curve, line))
    if len(panels) > _MOST_PANELS:
        example = "=".join(curves[0].setting[0]) if varied else f"scheme={curves[0].scheme}"
        raise InputError(
            f"that takes {len(panels)} panels, and {_MOST_PANELS} fit; choose some runs, like "
            f"--only {example}"
        )
    return [*panels.values()], placed


def _dress(
    x: str,
    placed: Sequence[tuple[Panel, PlotCurve, Line]],
    frame: PlotFrame,
    schemes: Sequence[str],
    palette: Palette,
) -> dict[Line, Look]:
    """Put each curve on its panel with its look, and return the legend's entries."""
    if x != SCHEME:
        lines = [*dict.fromkeys(line for _, _, line in placed)]
        looks, entries = looks_of(lines, schemes, palette, frame.are_joined)
        for panel, curve, line in placed:
            panel.curves.append((curve, looks[line]))
        return entries
    lines = [*dict.fromkeys(("", variant) for _, _, (_, variant) in placed)]
    looks, entries = looks_of(lines, schemes, palette, frame.are_joined)
    for panel, curve, (scheme, variant) in placed:  # the axis names the schemes
        colour = {"color": palette.colour(scheme)} if len(lines) == 1 else {}
        panel.curves.append((curve, looks["", variant] | colour))
    return entries


def _say_missing_letters(figure: PaperFigure, remarks: Remarks) -> None:
    font = get_font(findfont(FontProperties(family="DejaVu Sans")))
    letters = dict.fromkeys(
        x for text in figure.findobj(Text) for x in text.get_text() if x != "\n"
    )
    if missing := "".join(x for x in letters if not font.get_char_index(ord(x))):
        remarks.warn(f'the font lacks "{missing}", so PDF and PNG show boxes; give another label')


def plot(
    result: SavedResult,
    y: str | Sequence[str],
    x: str | None = None,
    *,
    logx: bool = False,
    logy: bool = False,
    width: str = "3.3in",
    labels: Mapping[str, str] | None = None,
    only: Mapping[str, object] | None = None,
    text_pt: float = 8.0,
    palette: Palette | None = None,
    name: str = "plot",
    title: str = "",
) -> PaperChart:
    """Draw what `Result.plot` describes. `name` and `title` are the chart's, and are not drawn."""
    width_in, keys = inches(width), [*dict.fromkeys([y] if isinstance(y, str) else y)]
    if not keys:
        raise InputError("name a key for y, like jain")
    if x and CDF in map(str.lower, keys):
        raise InputError(f"for a CDF, write --y {x} --x cdf")
    if not result.runs:
        raise InputError("the result has no runs; go on with --resume")
    runs, remarks = chosen(result.runs, only or {}), Remarks()
    cells = cells_of(result, runs, remarks)
    firsts = [repeats[0] for repeats in cells]
    quantities = [quantity_of(key, runs) for key in keys]
    x = _x_of(x, quantities, firsts)
    wording = Wording(labels or {}, result.runs, keys)
    curves, frame, label = _curves(x, quantities, cells, wording, remarks)
    if logx and frame.names:
        raise InputError(f"x cannot be logarithmic, since the values of {x} are not numbers")
    frame = replace(frame, logx=logx or frame.logx, logy=logy)
    for curve in curves:
        _fit_for_logarithms(curve, frame, remarks)
    for key in keys:
        own = [each for curve in curves if curve.key == key for each in (curve.y, curve.at_least)]
        if all(np.isnan(each).all() for each in own):
            if any(curve.zeros for curve in curves if curve.key == key):
                raise InputError(f"{key} is always 0, which a logarithmic axis cannot show")
            raise InputError("\n".join((f"there is nothing to draw of {key}", *remarks.warnings())))
    if not all(np.isnan(curve.at_least).all() for curve in curves):
        remarks.note("A mark with an arrow is a lower bound, since some transfers are unfinished.")
    panels, placed = _panels(x, curves, label, wording)
    if x == TIME:
        for panel, curve, _ in placed:
            alike = (run for run in firsts if setting_of(run) == curve.setting)
            panel.warmup_s = next(alike).warmup_s
    schemes = _values(result.runs, SCHEME)
    entries = _dress(x, placed, frame, schemes, palette or Palette(schemes))
    legend = [
        (look, ", ".join(filter(None, (scheme and wording.of(scheme), variant))))
        for (scheme, variant), look in entries.items()
    ]
    figure = figure_of(panels, frame, [each for each in legend if each[1]], width_in, text_pt)
    _say_missing_letters(figure, remarks)
    if wording.unused:
        remarks.warn(f"this plot has no place for the label of {', '.join(wording.unused)}")
    words = ("mark", "bar") if frame.style == "marks" else ("line", "band")
    notes = say_runs(cells, *words), *remarks.notes
    figure.set_label(" ".join(notes))
    return PaperChart(name, title, figure, notes, tuple(remarks.warnings()))
