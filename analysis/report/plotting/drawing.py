"""Draws curves on panels, under one legend."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter, NullLocator

from fairbed.analysis.report.plotting.curves import PlotCurve
from fairbed.analysis.report.plotting.paper import PaperFigure, in_print, length_pt, wrapped
from fairbed.analysis.report.style import GREY, Look

_WARM_UP = "#eeeeee"
_ZERO: Look = {"marker": "v", "ms": 6, "ls": ""}
_MARKERS_ON_A_LINE = 6
_MOST_TICKS = 8
# In multiples of the text's size:
_LEAST_PANEL, _BESIDE_PANEL, _HANDLE, _HANDLE_GAP, _COLUMN_GAP, _ROW = 20, 5, 2.4, 0.4, 1.0, 1.3


@dataclass
class Panel:
    tag: str  # what tells it from the others
    x_label: str = ""
    y_label: str = ""
    quantity: str = ""  # panels that agree in it have one scale
    curves: list[tuple[PlotCurve, Look]] = field(default_factory=list)
    warmup_s: float = 0.0


@dataclass(frozen=True)
class PlotFrame:
    """What all the panels of a plot share."""

    style: Literal["marks", "series", "steps"]
    names: Sequence[str] = ()  # along x, if that has no numbers
    ticks: Mapping[float, str] = field(default_factory=dict)  # swept numbers, with any labels
    are_joined: bool = True
    logx: bool = False
    logy: bool = False


def _changed(look: Look, **changes: object) -> Look:
    return look | changes


def _marks(axes: Axes, curve: PlotCurve, look: Look, shift: float, frame: PlotFrame) -> None:
    x, colour, layer = curve.x + shift, look["color"], look.get("zorder", 2)
    if not np.isnan(curve.error).all():
        bars: Look = {"fmt": "none", "elinewidth": 0.7, "capsize": 1.5, "zorder": layer - 0.15}
        axes.errorbar(x, curve.y, curve.error, color=colour, **bars)
    line = look if frame.are_joined else look | {"ls": ""}
    axes.plot(x, curve.y, markevery=[*np.flatnonzero(~curve.unfaithful)], **line)
    if (hollow := curve.unfaithful).any():
        axes.plot(x[hollow], curve.y[hollow], **_changed(look, ls="", mfc="white", zorder=2.45))
    if (is_open := ~np.isnan(curve.at_least)).any():
        x, y = x[is_open], curve.at_least[is_open]
        for each, face in ((~hollow[is_open], colour), (hollow[is_open], "white")):
            axes.plot(x[each], y[each], **_changed(look, ls="", mfc=face))
        axes.plot(x, y, color=colour, zorder=layer, **_arrow())
    if curve.zeros:
        foot: Look = {"transform": axes.get_xaxis_transform(), "clip_on": False, "zorder": 2.6}
        at = np.array(curve.zeros) + shift
        axes.plot(at, np.zeros(len(at)), color=colour, **_ZERO, **foot)


def _arrow(is_centred: bool = False) -> Look:
    """Return a marker that points up from its place, or through it."""
    corners = [(0, 0), (0, 1), (-0.25, 0.62), (0, 1), (0.25, 0.62), (0, 1), (0, 0)]
    outline = [(x, y - 0.5 * is_centred) for x, y in corners]
    return {"marker": outline, "ms": 8 if is_centred else 16, "ls": "", "mfc": "none"}


def _line(axes: Axes, curve: PlotCurve, look: Look, phase: float, frame: PlotFrame) -> None:
    """`phase`, from 0 to 1, keeps the markers of several lines apart."""
    x, y, error = curve.x, curve.y, curve.error
    known = np.flatnonzero(~np.isnan(y))
    if not len(known):
        return
    parts = (np.arange(_MARKERS_ON_A_LINE) + phase) / _MARKERS_ON_A_LINE
    marked = known[(parts * len(known)).astype(int)]
    low, high, step = y - error, y + error, None
    if frame.style == "steps":
        marked = known[np.searchsorted(y[known], parts * y[known[-1]])]
        low, high, step = low.clip(0, 1), high.clip(0, 1), "post"
        if known[0] == 0:
            axes.plot(x[[0, 0]], [0, y[0]], **_changed(look, marker=""))
    if not np.isnan(error).all():
        band: Look = {"color": look["color"], "alpha": 0.12, "lw": 0, "step": step}
        axes.fill_between(x, low, high, **band)
    face = "white" if curve.unfaithful.any() else look["color"]
    style = "steps-post" if step else "default"
    axes.plot(x, y, markevery=sorted({*marked}), mfc=face, drawstyle=style, **look)
    lone = np.setdiff1d(known, np.append(known - 1, known + 1))  # which no line reaches
    if len(lone):
        axes.plot(x[lone], y[lone], **_changed(look, ls="", ms=1.5, mfc=face))


def _draw(axes: Axes, panel: Panel, frame: PlotFrame) -> None:
    def places(curve: PlotCurve) -> set[float]:
        return {*curve.x[~(np.isnan(curve.y) & np.isnan(curve.at_least))], *curve.zeros}

    taken = [places(curve) for curve, _ in panel.curves]
    for number, (curve, look) in enumerate(panel.curves):
        if frame.style != "marks":
            _line(axes, curve, look, (number + 0.5) / len(taken), frame)
            continue
        beside = [n for n, other in enumerate(taken) if n == number or other & taken[number]]
        shift = (beside.index(number) - (len(beside) - 1) / 2) * min(0.7 / len(beside), 0.2)
        _marks(axes, curve, look, shift if frame.names else 0.0, frame)
    if panel.warmup_s:
        axes.axvspan(0, panel.warmup_s, color=_WARM_UP, lw=0, zorder=0)


def _level_off(axes: Axes, panel: Panel) -> None:
    """Carry each CDF that never reaches 1 on to the edge, so that the shortfall shows."""
    left, right = axes.get_xlim()
    for curve, look in panel.curves:
        x, y = (curve.x[-1], curve.y[-1]) if len(curve.x) else (left, 0.0)
        if y < 1:
            axes.plot([x, right], [y, y], **_changed(look, marker=""), clip_on=bool(y))


def _plain(value: float, _: object = None) -> str:
    if value and not 1e-4 <= abs(value) < 1e6:
        return f"{value:.0e}".replace("e+0", "e").replace("e-0", "e-")
    return f"{value:g}"


def _logarithmic(axis: Axis, low: float, high: float) -> None:
    decades = math.log10(high / low)
    if decades < 0.8:
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        axis.set_minor_locator(NullLocator())
    else:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if decades < 2.2 else (1,), numticks=8))
    axis.set_major_formatter(FuncFormatter(_plain))
    axis.set_minor_formatter(NullFormatter())


def _scale_y(axes: Axes, curves: Sequence[PlotCurve], frame: PlotFrame) -> None:
    values = np.concatenate([each for x in curves for each in (x.y, x.at_least)])
    tops = np.concatenate([values, *(x.y + x.error for x in curves)])
    bottoms = np.concatenate([values, *(x.y - x.error for x in curves)])
    if np.isnan(values).all():
        values = tops = bottoms = np.ones(1)
    room = 0.05 if all(np.isnan(x.at_least).all() for x in curves) else 0.12
    top = 1.0 if frame.style == "steps" else np.nanmax(tops)
    if frame.style == "series" and np.nanmax(values) > 0:
        top = min(top, 2 * np.nanmax(values))  # a spike in a band must not flatten the lines
    if frame.logy:
        bottom = max(bottoms[bottoms > 0].min(), np.nanmin(values) / 3)
        span = max(top / bottom, 2)
        axes.set_ylim(bottom / span**0.05, top * span**room)
        _logarithmic(axes.yaxis, *axes.get_ylim())
        return
    bottom = 0.0 if np.nanmin(values) >= 0 else np.nanmin(bottoms)
    span = top - bottom or 1.0
    is_on_the_edge = frame.style == "marks" and np.nanmin(values) < bottom + 0.03 * span
    axes.set_ylim(bottom - 0.04 * span * is_on_the_edge, bottom + (1 + room) * span)
    axes.yaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 2.5, 5, 10], min_n_ticks=3))


def _scale_x(
    axes: Axes, curves: Sequence[PlotCurve], frame: PlotFrame, room_pt: float, pt: float
) -> None:
    if frame.names:
        each_pt = room_pt / len(frame.names)
        names = [wrapped(name, max(each_pt, 9 * pt), pt) for name in frame.names]
        is_tight = max(length_pt(name, pt) for name in names) > 0.95 * each_pt
        slant: Look = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"} if is_tight else {}
        axes.set_xticks(range(len(names)), names, **slant)
        axes.set_xlim(-0.5, len(names) - 0.5)
        axes.grid(axis="x", visible=False)
        return
    xs = np.concatenate([curve.x for curve in curves])
    if frame.logx:
        low, high = (np.nanmin(xs), np.nanmax(xs)) if np.isfinite(xs).any() else (1, 1)
        margin = max(high / low, 2) ** 0.04
        axes.set_xlim(low / margin, high * margin)
        _logarithmic(axes.xaxis, *axes.get_xlim())
    elif frame.style == "series":
        axes.set_xlim(0, xs.max())
    elif frame.style == "steps" and (xs >= 0).all():
        top = xs.max(initial=0) or 1
        axes.set_xlim(-0.02 * top, 1.03 * top)
    elif (xs == xs.round()).all():
        axes.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
    ticks = sorted({x for x in frame.ticks if x > 0 or not frame.logx})
    texts, is_labelled = [frame.ticks[x] or _plain(x) for x in ticks], any(frame.ticks.values())
    if 0 < len(ticks) <= _MOST_TICKS or is_labelled:
        spots = np.log(ticks) if frame.logx else np.array(ticks)
        needed_pt = max(length_pt(text, pt) for text in texts) + pt / 2
        if is_labelled or (np.diff(spots) * 0.9 * room_pt >= needed_pt * np.ptp(spots)).all():
            axes.set_xticks(ticks, texts)
            axes.xaxis.set_minor_locator(NullLocator())


def _explanations(panels: Sequence[Panel]) -> list[tuple[Any, str]]:
    curves, entries = [curve for panel in panels for curve, _ in panel.curves], list[Any]()
    if any((x.unfaithful & ~(np.isnan(x.y) & np.isnan(x.at_least))).any() for x in curves):
        entries.append((Line2D([], [], color=GREY, marker="o", mfc="white", ls=""), "unfaithful"))
    if not all(np.isnan(x.at_least).all() for x in curves):
        entries.append((Line2D([], [], color=GREY, **_arrow(is_centred=True)), "at least"))
    if any(x.zeros for x in curves):
        entries.append((Line2D([], [], color=GREY, **_ZERO), "zero"))
    if any(panel.warmup_s for panel in panels):
        entries.append((Patch(color=_WARM_UP), "warm-up"))
    return entries


def _legend(figure: PaperFigure, entries: Sequence[tuple[Any, str]], width_pt: float) -> float:
    """Set it in as few rows as fit, and return its height in points."""
    pt = figure.text_pt
    handle_pt = (_HANDLE + _HANDLE_GAP) * pt
    labels = [wrapped(label, width_pt - handle_pt - pt, pt) for _, label in entries]
    lengths = [length_pt(label, pt) + handle_pt + _COLUMN_GAP * pt for label in labels]
    for rows in range(1, len(labels) + 1):
        columns = math.ceil(len(labels) / rows)
        if sum(map(max, np.array_split(lengths, columns))) <= width_pt:
            break
    made = figure.legend(
        [handle for handle, _ in entries],
        ["x"] * len(labels),
        loc="outside upper center",
        ncols=columns,
        handlelength=_HANDLE,
        handletextpad=_HANDLE_GAP,
        columnspacing=_COLUMN_GAP,
        labelspacing=0.25,
        borderpad=0.1,
        borderaxespad=0.1,
    )
    for text, label in zip(made.get_texts(), labels, strict=True):
        text.set_text(label)  # matplotlib would drop a label that starts with an underscore
    return (rows + sum(label.count("\n") for label in labels)) * _ROW * pt


def figure_of(
    panels: Sequence[Panel],
    frame: PlotFrame,
    legend: Sequence[tuple[Look, str]],
    width_in: float,
    pt: float,
) -> PaperFigure:
    """Panels stand side by side as far as the width allows."""
    width_pt = 72 * width_in
    rows = math.ceil(len(panels) / max(width_pt // (_LEAST_PANEL * pt), 1))
    columns = math.ceil(len(panels) / rows)
    room_pt = width_pt / columns - _BESIDE_PANEL * pt
    tall_pt = min(max(0.62 * room_pt, 10 * pt), 18 * pt) if rows == 1 else 10 * pt
    every = [curve for panel in panels for curve, _ in panel.curves]
    with in_print(pt):
        figure = PaperFigure(figsize=(width_in, 1), layout="constrained")
        figure.text_pt = pt
        height_pt = rows * (tall_pt + pt * (1 + _ROW * any(panel.tag for panel in panels)))
        for number, panel in enumerate(panels):
            axes = figure.add_subplot(rows, columns, number + 1)
            axes.set(xscale="log" if frame.logx else "linear")
            axes.set(yscale="log" if frame.logy else "linear")
            _draw(axes, panel, frame)
            kin = [x for each in panels if each.quantity == panel.quantity for x, _ in each.curves]
            _scale_x(axes, kin if frame.style == "steps" else every, frame, room_pt, pt)
            _scale_y(axes, kin, frame)
            if frame.style == "steps":
                _level_off(axes, panel)
            axes.set_title(wrapped(panel.tag, room_pt, pt))
            axes.set_ylabel(wrapped(panel.y_label, tall_pt + pt, pt))
            below = panels[number + columns :: columns]
            if below and below[0].x_label == panel.x_label:
                axes.tick_params(labelbottom=False)
                continue
            axes.set_xlabel(wrapped(panel.x_label, room_pt, pt))
            if number % columns == 0:
                is_slanted = frame.names and axes.get_xticklabels()[0].get_rotation()
                height_pt += pt * (_ROW * (1 + bool(panel.x_label)) + 3 * bool(is_slanted))
        dashes: Look = {} if frame.are_joined else {"ls": ""}
        entries = [(Line2D([], [], **look | dashes), label) for look, label in legend]
        if entries := entries + _explanations(panels):
            height_pt += _legend(figure, entries, width_pt)
        figure.set_figheight(round(height_pt) / 72)
    return figure
