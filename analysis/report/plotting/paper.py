"""A figure for print: its width, its type, and files that are the same every time."""

import contextlib
import io
import re
import secrets
import warnings
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path, PurePath
from typing import Any

import matplotlib
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

from fairbed.analysis.report.style import SETTINGS, Chart
from fairbed.datapath.errors import InputError

# `pt` is TeX's point, in which LaTeX gives a column's width. `bp` is that of PDF.
_IN_AN_INCH = {"in": 1.0, "cm": 2.54, "mm": 25.4, "pt": 72.27, "bp": 72.0}
_LEAST_IN, _MOST_IN = 1.5, 20
_UNDATED: dict[str, Any] = {"pdf": {"CreationDate": None}, "svg": {"Date": None}, "png": {}}
_DOTS_AN_INCH = 300


def inches(width: str) -> float:
    found = re.fullmatch(r"(\d+\.?\d*|\.\d+) *(in|cm|mm|pt|bp)", str(width).strip().lower())
    if not found:
        raise InputError(f'the width "{width}" needs a unit; write 3.3in, 8.4cm, 84mm or 240pt')
    width_in = float(found[1]) / _IN_AN_INCH[found[2]]
    if not _LEAST_IN <= width_in <= _MOST_IN:
        raise InputError(f'the width "{width}" must be from {_LEAST_IN}in to {_MOST_IN}in')
    return width_in


def kind_of(path: PurePath) -> str:
    kind = path.suffix.lower().removeprefix(".")
    if kind not in _UNDATED:
        raise InputError(f"{path}: a figure's name must end in .pdf, .svg or .png")
    return kind


def in_print(text_pt: float) -> Any:
    """Return a context with our settings, and none from the user's `matplotlibrc`."""
    usual = {key: x for key, x in matplotlib.rcParamsDefault.items() if key != "backend"}
    own = {
        "font.size": text_pt,
        "axes.titlesize": text_pt,
        "legend.fontsize": text_pt,
        "axes.titlepad": 3,
        "axes.labelpad": 2.5,
        "axes.linewidth": 0.6,
        "grid.linewidth": 0.5,
        "lines.linewidth": text_pt / 8,
        "lines.markersize": text_pt / 2,
        "lines.markeredgewidth": 0.7,
        "figure.constrained_layout.h_pad": 0.025,
        "figure.constrained_layout.w_pad": 0.025,
        "ps.fonttype": 42,
        "xtick.bottom": True,
        "ytick.left": True,
    }
    for axis in "xy":
        ticks = {"major.size": 2.5, "major.width": 0.6, "major.pad": 2, "minor.size": 1.3}
        own |= {f"{axis}tick.{name}": value for name, value in ticks.items()}
    return matplotlib.rc_context(usual | SETTINGS | own)


@lru_cache(maxsize=1024)
def length_pt(text: str, text_pt: float) -> float:
    font = FontProperties(family="DejaVu Sans", size=text_pt)
    with warnings.catch_warnings(action="ignore"):  # missing letters are named once, elsewhere
        sizes = [
            text_to_path.get_text_width_height_descent(x, font, False) for x in text.split("\n")
        ]
    return max(size[0] for size in sizes)


def wrapped(text: str, room_pt: float, text_pt: float) -> str:
    """Break it into lines that fit, between words if that is possible."""
    lines = []
    for line in text.split("\n"):
        while len(line) > 1 and length_pt(line, text_pt) > room_pt:
            fits = max(int(len(line) * room_pt / length_pt(line, text_pt)), 1)
            cut = line.rfind(" ", 1, fits + 1)
            if cut > 0 and line[cut + 1 :].startswith("("):  # a unit does not stand alone
                cut = max(line.rfind(" ", 1, cut), 0) or cut
            lines.append(line[: cut if cut > 0 else fits])
            line = line[len(lines[-1]) :].lstrip(" ")
        lines.append(line)
    return "\n".join(lines)


class PaperFigure(Figure):
    """matplotlib reads its settings as it saves, so this one's `savefig` brings ours along."""

    text_pt = 8.0

    def allow_math(self) -> None:
        """Let a label that is changed later have `$x_1$` in it, as in any other figure."""
        labels = [each for axes in self.axes for each in (axes.xaxis.label, axes.yaxis.label)]
        for text in (*labels, *(each for legend in self.legends for each in legend.texts)):
            text.set_parse_math("$" not in text.get_text())

    def savefig(self, fname: Any, **options: Any) -> None:
        kind = options.get("format") or PurePath(str(fname)).suffix.lower().removeprefix(".")
        width_in = self.get_figwidth()
        usual: dict[str, Any] = {
            "dpi": (round(width_in * _DOTS_AN_INCH) + 1e-6) / width_in
        }  # whole dots
        usual |= {"metadata": _UNDATED[kind]} if kind in _UNDATED else {}
        with in_print(self.text_pt):
            super().savefig(fname, **usual | options)


@dataclass(frozen=True)
class PaperChart(Chart):
    """`notes` say what its marks are, and `warnings` what is missing from it or doubtful."""

    figure: PaperFigure
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def save(self, path: Path) -> None:
        """Replace the file at once, so that it is never seen half written."""
        image = self.image(kind_of(path))
        part = path.with_name(f".fairbed-part-{secrets.token_hex(8)}")
        try:
            part.write_bytes(image)
            part.replace(path)
        except OSError as error:
            with contextlib.suppress(OSError):
                part.unlink()
            raise InputError(f"cannot write {path}: {error.strerror}") from error

    def _draw(self, kind: str) -> bytes:
        data = io.BytesIO()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")  # it is among our warnings
            self.figure.savefig(data, format=kind)
        return data.getvalue()
