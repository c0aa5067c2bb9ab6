"""Places a figure's axes by the sizes of its labels, in points.

matplotlib's own layout finds those sizes by drawing, which doubles the time that a figure takes.
"""

import math
import re
import textwrap
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from matplotlib.axis import Axis, YAxis
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.text import Text
from matplotlib.textpath import text_to_path
from matplotlib.ticker import AutoLocator

# The page shows a figure 374 pixels wide on a phone, where text of 9 points gets 10 pixels.
SIZE_IN = 4.6, 3.3
_EDGE, _TITLE, _LINE, _GAP, _COLOUR_BAR = 4, 22, 13.5, 8, 58
_TITLE_POINTS, _LEGEND_POINTS = 11, 9
_HANDLE = 36  # a legend's sample, with the gaps beside it
_MOST_STEPS = 6  # between the numbers on an axis
_LEAST_HEIGHT = 130  # of a figure's axes together


def legend_columns(labels: Sequence[str]) -> int:
    """Return the fewest columns that give the fewest rows in which the entries fit."""
    lengths = [_HANDLE + _length(label, _LEGEND_POINTS) for label in labels]
    for rows in range(1, len(labels)):
        columns = math.ceil(len(labels) / rows)
        if sum(map(max, np.array_split(lengths, columns))) <= 72 * SIZE_IN[0]:
            return columns
    return 1


@lru_cache(maxsize=1024)
def _length(text: str, size: float | str) -> float:
    font = FontProperties(size=size)
    return text_to_path.get_text_width_height_descent(text, font, ismath=False)[0]


def _longest_tick(axis: Axis) -> tuple[float, Text]:
    """Return the length of the axis's longest number or name, and the first of its labels."""
    texts = axis.get_major_formatter().format_ticks([*axis.get_majorticklocs()])
    first = axis.majorTicks[0].label1
    return max((_length(text, first.get_fontsize()) for text in texts), default=0.0), first


def _wrapped(text: str, size: float | str, room: float) -> str:
    """Break a text into lines that fit the room."""
    lines = []
    for line in text.splitlines():
        length = _length(line, size)
        fits = len(line) if length <= room else int(0.95 * len(line) * room / length)
        tied = re.sub(r" (?=\(\S+\)$)", "\0", line)  # a unit stays with the word before it
        lines += textwrap.wrap(tied, max(fits, 1))
    return "\n".join(lines).replace("\0", " ")


def fit(figure: Figure) -> None:
    """Fix the places of a figure's axes, which are stacked above any legend."""
    figure.set_layout_engine("none")
    width, height = 72 * figure.get_size_inches()
    lowest = figure.axes[-1]
    for axis in (each for axes in figure.axes for each in (axes.xaxis, axes.yaxis)):
        if isinstance(locator := axis.get_major_locator(), AutoLocator):
            is_stacked = len(figure.axes) > 1 and isinstance(axis, YAxis)
            locator.set_params(nbins=_MOST_STEPS // 2 if is_stacked else _MOST_STEPS)
    title = _wrapped(figure.axes[0].get_title("left"), _TITLE_POINTS, width - 2 * _EDGE)
    top = _TITLE + _LINE * title.count("\n") if title else _GAP
    x_label = _wrapped(lowest.get_xlabel(), "medium", width - 2 * _EDGE)
    lowest.set_xlabel(x_label)
    left = right = bottom = float(_EDGE)
    for legend in figure.legends:
        labels = [text.get_text() for text in legend.texts]
        bottom += _GAP + _LINE * math.ceil(len(labels) / legend_columns(labels))
    longest, first = _longest_tick(lowest.xaxis)
    angle = math.radians(first.get_rotation())
    below = _GAP + _LINE + longest * math.sin(angle)
    if lowest.axison:
        bottom += below + _LINE * len(x_label.splitlines())
        height = max(height, top + _LEAST_HEIGHT + bottom)
        figure.set_figheight(height / 72)
    step = (height - top - bottom + _LINE) / len(figure.axes)
    tall = step - _LINE
    y_label = _wrapped(lowest.get_ylabel(), "medium", tall)
    lowest.set_ylabel(y_label)
    beside = _LINE * len(y_label.splitlines())
    if lowest.axison:
        for axes in figure.axes:  # its size may decide how many ticks it has
            axes.set_position((0, 0, 0.8, tall / height))
        left += beside + _GAP + max(_longest_tick(axes.yaxis)[0] for axes in figure.axes)
        left = max(left, longest * math.cos(angle) - _GAP if angle else 0)
        right = _COLOUR_BAR if lowest.child_axes else _GAP + (_LINE if angle else longest) / 2
    across = width - left - right
    half = max((_length(line, "medium") for line in x_label.splitlines()), default=0) / 2
    middle = min(0.5, (width - _EDGE - left - half) / across)
    for number, axes in enumerate(reversed(figure.axes)):
        foot = bottom + number * step
        axes.set_position((left / width, foot / height, across / width, tall / height))
        axes.xaxis.set_label_coords(middle, -below / tall)
        axes.yaxis.set_label_coords((_EDGE / 2 + beside - left) / across, 0.5)
    figure.axes[0].set_title(title, loc="left", pad=_GAP, x=(_EDGE - left) / across)
