"""A result as its users hold it: with tables, figures and a face for notebooks.

pandas and matplotlib load only when they are asked for.
"""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from fairbed.analysis.results import frames
from fairbed.analysis.results.differences import (
    Difference,
    differences,
    missing_runs,
    say_missing,
    say_releases,
)
from fairbed.analysis.results.pivot import pivoted
from fairbed.analysis.results.result import SavedResult
from fairbed.datapath.errors import FairbedWarning, printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


class Result(SavedResult):
    """The runs of one experiment, and their means."""

    def flow_table(self) -> "DataFrame":
        """A pandas table with a row for each run and flow.

        Every table starts with the swept keys, `scheme`, `repeat`, `seed` and `faithful`. A swept
        quantity is also there as a number, like `link.0.rate_bps`. The other columns are the
        result's keys, with nested ones joined as in `queue_delay_ms_p50`. A figure that no row has
        gets no column.
        """
        return frames.figures_of(self, "flows")

    def link_table(self) -> "DataFrame":
        """A pandas table with a row for each run and each direction of a link.

        The link's own scheme is in `link_scheme`.
        """
        return frames.figures_of(self, "links")

    def group_table(self) -> "DataFrame":
        """A pandas table with a row for each run and group."""
        return frames.figures_of(self, "groups")

    def transfer_table(self) -> "DataFrame":
        """A pandas table with a row for each run and transfer, as in `transfers.csv`."""
        return frames.transfers_of(self)

    def series_table(self, of: Literal["flows", "links"] = "flows") -> "DataFrame":
        """A pandas table with a row for each run, flow or link, and moment."""
        return frames.series_of(self, of)

    def compare(
        self, a: object, b: object, figure: str | Sequence[str] = "jain", *, by: str | None = None
    ) -> list[Difference]:
        """Scheme `a` less scheme `b` at each point, as `fairbed compare` gives it.

        With `by`, a swept key, they are two of its values, and each scheme is part of a point.
        A warning names any runs that are missing, and the releases if there are several.
        """
        a, b = str(a), str(b)
        if by is not None:
            return pivoted(self, by, a, b).compare(a, b, figure)
        missing = missing_runs(self, a, b)
        found = differences(self.runs, a, b, [figure] if isinstance(figure, str) else figure)
        if missing:
            warnings.warn(say_missing(missing), FairbedWarning, stacklevel=2)
        if mixed := say_releases(self, a, b):
            warnings.warn(mixed, FairbedWarning, stacklevel=2)
        return found

    def compare_latex(
        self,
        a: object,
        b: object,
        figure: str | Sequence[str] = "jain",
        *,
        by: str | None = None,
        labels: Mapping[str, str] | None = None,
    ) -> str:
        """The same comparison as a LaTeX table, which needs the package booktabs.

        `labels` has your text for a scheme, a figure, a swept key or one of its values.
        """
        from fairbed.analysis.report.plotting.latex import latex_table

        a, b = str(a), str(b)
        result = self if by is None else pivoted(self, by, a, b)
        return latex_table(result.compare(a, b, figure), a, b, result.runs, labels or {})

    def plot(
        self,
        y: str | Sequence[str],
        x: str | None = None,
        *,
        only: Mapping[str, object] | None = None,
        logx: bool = False,
        logy: bool = False,
        width: str = "3.3in",
        labels: Mapping[str, str] | None = None,
        save: str | Path | None = None,
    ) -> "Figure":
        """A matplotlib figure for a paper, as `fairbed plot` draws it.

        `y` names figures, series or distributions. `x` is a swept key, or "scheme", "flow", "time",
        "size" or "cdf". `only` keeps some runs, like `{"scheme": ["fifo", "drr"]}`. Warnings name
        what is left out, and the figure's `get_label()` says what its marks and bars are.

        `save` writes a PDF, SVG or PNG, whole or not at all. It replaces any file of that name, as
        does the figure's own `savefig`, which also keeps the width and the fonts.
        """
        from fairbed.analysis.report.plotting.plot import plot

        chart = plot(self, y, x, only=only, logx=logx, logy=logy, width=width, labels=labels)
        for message in chart.warnings:
            warnings.warn(message, FairbedWarning, stacklevel=2)
        if save is not None:
            chart.save(Path(save))
        chart.figure.allow_math()
        return chart.figure

    def figures(self) -> "dict[str, Figure]":
        """The report's pictures as matplotlib figures, by name. Each call draws them anew."""
        from fairbed.analysis.report.page import Report

        return {name: chart.figure for name, chart in Report({self.name: self}).charts().items()}

    def __repr__(self) -> str:
        schemes = ", ".join(dict.fromkeys(run.scheme for run in self.runs))
        return printable(f"<fairbed.Result of {self.name}: {len(self.runs)} runs under {schemes}>")

    def _repr_html_(self) -> str:
        from fairbed.analysis.report.page import glance

        return glance(self)
