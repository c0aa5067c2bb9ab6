"""The report: one HTML page that needs nothing else, and that opens with the answer."""

import base64
import contextlib
import gc
import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jinja2

from fairbed.analysis.report import summary_figures
from fairbed.analysis.report.answer import answers, headline
from fairbed.analysis.report.sections import Section, sections_of
from fairbed.analysis.report.style import Chart, Palette, styled
from fairbed.analysis.results.result import SavedResult
from fairbed.analysis.results.summary import fidelity_label, point_label, written, written_ms


@dataclass
class Part:
    """All that the page says about one result."""

    name: str
    result: SavedResult
    answer: str
    answers: list[str]  # at each point of a sweep
    sections: list[Section]  # the first has the main plots


def _part(name: str, result: SavedResult, palette: Palette) -> Part:
    each = answers(result)
    return Part(name, result, headline(result, each), each, sections_of(result, palette))


@contextlib.contextmanager
def _without_collecting() -> Iterator[None]:
    """Pause the garbage collector, which would go through the figures' objects again and again."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def _data_url(chart: Chart) -> str:
    return "data:image/svg+xml;base64," + base64.b64encode(chart.image("svg")).decode()


@_without_collecting()
def fill_template(template: str, **values: Any) -> str:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        optimized=False,  # that takes longer than it saves on one page
        trim_blocks=True,
        lstrip_blocks=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters |= {
        "data_url": _data_url,
        "written": written,
        "written_ms": written_ms,
        "point_label": point_label,
        "fidelity_label": fidelity_label,
        "pretty": lambda value: json.dumps(value, indent=2, ensure_ascii=False),
    }
    return environment.get_template(template).render(**values)


def glance(result: SavedResult) -> str:
    """Return HTML for a notebook, with the answer, the first point's rates and the table."""
    palette = Palette(run.scheme for run in result.runs)
    first = [each for each in result.summary if each.point == result.summary[0].point]
    with styled():
        charts = [summary_figures.flow_rates(first, palette)] if first else []
    each = answers(result)
    said = {"answer": headline(result, each), "answers": each}
    return fill_template("glance.html.j2", result=result, charts=charts, palette=palette, **said)


class Report:
    def __init__(self, results: Mapping[str, SavedResult]) -> None:
        """Draw the charts of the results, whose keys are their names on the page."""
        self.palette = Palette(run.scheme for result in results.values() for run in result.runs)
        with styled(), _without_collecting():
            self.parts = [_part(name, result, self.palette) for name, result in results.items()]
            self.overview: list[Chart] = []
            if len(results) > 1:
                self.overview += summary_figures.folders_side_by_side(results, self.palette)

    def html(self) -> str:
        return fill_template(
            "report.html.j2", parts=self.parts, overview=self.overview, palette=self.palette
        )

    def charts(self) -> dict[str, Chart]:
        """Return every figure, by a name that is safe for a file."""
        charts = {chart.name: chart for chart in self.overview}
        for number, part in enumerate(self.parts, 1):
            prefix = f"{number}-" if self.overview else ""
            charts |= {prefix + c.name: c for section in part.sections for c in section.charts}
        return charts
