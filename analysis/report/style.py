"""What every figure shares: its size, its type, and each scheme's colour and marker."""

import io
import warnings
import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure

from fairbed.analysis.report.margins import SIZE_IN, fit, legend_columns

# Okabe and Ito's palette, then some of Paul Tol's: readers of any colour vision tell them apart.
COLOURS = (
    *("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#808080", "#332288"),
    *("#882255", "#999933", "#44AA99", "#997700", "#AA4499", "#117733", "#6699CC", "#661100"),
    *("#000000", "#CC0033", "#7700CC"),  # the strongest are kept for the user's own schemes
)
_MARKERS = "osD^vP*Xph<>d8H.D^s"
_FIRST_OWN = 16
_USUAL = ("tuf", "fifo", "drr", "csfq", "red", "chablis", "fq_codel", "tuf+")
GREY = "#777777"
SETTINGS: Any = {
    "text.parse_math": False,  # a name such as $x_1$ stays text
    "svg.fonttype": "none",
    "svg.hashsalt": "fairbed",
    "pdf.fonttype": 42,
    "font.family": ["DejaVu Sans", "sans-serif"],
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.titlesize": 11,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,  # or it measures every label to find room for the title
    "axes.formatter.limits": (-9, 15),  # a factor or an offset would stand in the title's place
    "axes.formatter.useoffset": False,
    "xtick.bottom": False,
    "ytick.left": False,
    "xtick.major.size": 1,
    "ytick.major.size": 1,
    "grid.color": "#e6e6e6",
    "legend.frameon": False,
    "legend.fontsize": 9,
    "lines.linewidth": 1.4,
}

Look = dict[str, Any]  # matplotlib's keyword arguments


@dataclass(frozen=True)
class Chart:
    name: str  # its file name, when exported
    title: str
    figure: Figure
    _images: dict[str, bytes] = field(default_factory=dict, init=False, repr=False, compare=False)

    def image(self, kind: str) -> bytes:
        """Each kind is drawn once, though the page and an exported file may both need it."""
        if kind not in self._images:
            self._images[kind] = self._draw(kind)
        return self._images[kind]

    def _draw(self, kind: str) -> bytes:
        data = io.BytesIO()
        with styled(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")  # a browser has more fonts
            if kind == "svg":
                fit(self.figure)
                FigureCanvasSVG(self.figure).print_svg(data)  # type: ignore[no-untyped-call]
            else:
                self.figure.savefig(data, format=kind, dpi=160)
        return data.getvalue()


def is_own(scheme: str) -> bool:
    """Say whether it is the user's, like `mine.py:Mine` or `sch_mine.c`."""
    return scheme.endswith(".c") or (":" in scheme and not scheme.startswith("linux:"))


class Palette:
    """A scheme has the same colour in every report, unless another one there has taken it.

    The user's own schemes have the strongest colours, and are drawn over the others.
    """

    def __init__(self, schemes: Iterable[str]) -> None:
        names = list(dict.fromkeys(schemes))
        self.slots = {name: _USUAL.index(name) for name in names if name in _USUAL}
        spare, strong = range(len(_USUAL), _FIRST_OWN), range(_FIRST_OWN, len(COLOURS))
        for name in sorted(set(names) - set(_USUAL)):
            usual = spare[zlib.crc32(name.encode(errors="replace")) % len(spare)]
            choices = *(strong if is_own(name) else ()), usual, *spare, *range(len(_USUAL))
            self.slots[name] = next((x for x in choices if x not in self.slots.values()), usual)

    def colour(self, scheme: str) -> str:
        return COLOURS[self.slots[scheme]]

    def marker(self, scheme: str) -> str:
        return _MARKERS[self.slots[scheme]]

    def look(self, scheme: str) -> Look:
        layer = 2.4 if is_own(scheme) else 2  # matplotlib's lines are at 2, and its axes at 2.5
        return {"color": self.colour(scheme), "marker": self.marker(scheme), "zorder": layer}


def styled() -> Any:
    return matplotlib.rc_context(SETTINGS)


def new_chart(name: str, title: str, x_label: str, y_label: str) -> tuple[Chart, Axes]:
    """Make an empty chart. It must be made, and drawn on, inside `styled()`."""
    figure = Figure(figsize=SIZE_IN, layout="constrained")
    axes = figure.add_subplot(title=short(title, 58), xlabel=x_label, ylabel=y_label)
    return Chart(name, title, figure), axes


def short(text: str, length: int = 22) -> str:
    return text if len(text) <= length else f"{text[: length // 2]}…{text[1 - length // 2 :]}"


def legend(chart: Chart, entries: Sequence[tuple[Any, str]]) -> None:
    if not entries:
        return
    labels = [short(label, 26) for _, label in entries]
    columns = legend_columns(labels)
    handles = [handle for handle, _ in entries]
    made = chart.figure.legend(
        handles, ["x"] * len(labels), loc="outside lower center", ncols=columns, columnspacing=1.2
    )
    for text, label in zip(made.get_texts(), labels, strict=True):
        text.set_text(label)  # matplotlib would drop a label that starts with an underscore
