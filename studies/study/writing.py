"""Writes a study's findings as JSON, as Markdown, as a page and as figures."""

import html
import json
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from tabulate import DataRow, TableFormat, tabulate

from fairbed.analysis.loading import RESULTS
from fairbed.analysis.report.page import fill_template
from fairbed.analysis.report.style import Chart
from fairbed.datapath.errors import InputError, printable
from fairbed.studies.experiments.saving.folder import Folder
from fairbed.studies.experiments.store import FIGURES, REPORT, exported, require_no_results
from fairbed.studies.study.definition import Study, cases_of
from fairbed.studies.study.findings import Finding, file_stem

_MARKUP = re.compile(r"[\\`*\[\]|~]|(?<![^\W_])_|_(?![^\W_])")  # `_` is text inside a word
RUNS = "runs"
_ROW = DataRow("| ", " | ", " |")
_UNPADDED = TableFormat(
    lineabove=None,
    linebelowheader=lambda widths, aligns: "|" + " --- |" * len(widths),
    linebetweenrows=None,
    linebelow=None,
    headerrow=_ROW,
    datarow=_ROW,
    padding=0,
    with_header_hide=None,
)


class Bad(str):
    """A cell or a title that must stand out, such as a failure."""

    is_bad = True


class Code(str):
    """A cell that holds a name of fairbed's own, to be typed as it stands."""


@dataclass(frozen=True)
class TextTable:
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    words: int = 1  # so many of the first columns hold words, and the rest figures

    @property
    def bad_rows(self) -> list[Sequence[str]]:
        return [row for row in self.rows if any(isinstance(cell, Bad) for cell in row)]

    def markdown(self) -> str:
        header, *rows = ([_as_markdown(x) for x in row] for row in (self.header, *self.rows))
        return tabulate(rows, header, _UNPADDED, stralign=None, disable_numparse=True)


def _as_markdown(cell: str) -> str:
    if isinstance(cell, Code):
        return f"`{cell}`"
    text = printable(" ".join(cell.split()))
    text = html.escape(_MARKUP.sub(r"\\\g<0>", text), quote=False)
    return f"**{text}**" if isinstance(cell, Bad) else text


@dataclass(frozen=True)
class PageSection:
    """A part of report.html. Its alarms and its answer come first, and then its charts."""

    title: str
    answer: str = ""
    tables: Sequence[TextTable] = ()
    alarms: Sequence[str] = ()
    folded: Mapping[str, TextTable] | None = None  # by title: tables that open on a click
    notes: Sequence[str] = ()
    charts: Sequence[Chart] = ()
    command: str = ""
    cards: Sequence["PageSection"] = ()  # smaller sections, side by side


@dataclass(frozen=True)
class Writeup:
    document: Mapping[str, object]  # for the JSON file
    markdown: Sequence[str | TextTable]  # a string is Markdown already, so it holds no user's text
    page: Sequence[PageSection]  # the first has the page's title
    terminal: Sequence[str | TextTable]

    def as_json(self) -> str:
        return json.dumps(self.document, indent=1)


@dataclass(frozen=True, kw_only=True)
class StudyOutput:
    """The files of one command, and how it words its findings."""

    name: str  # with which a new folder's name begins
    json_file: str
    markdown_file: str
    cases_folder: str = ""  # the subfolder in which each case has its own
    usual_repeat: int = 1  # the command's default, which --settle replaces
    quick: bool = False  # as the JSON file says, which a resumed folder must agree with
    write_up: Callable[[Sequence[Finding]], Writeup]

    def saved_cases(self, out: Path, studies: Sequence[Study], resume: bool) -> set[str]:
        """Return the cases that the folder has runs of. All must be these studies', and resumed."""
        require_no_results(out, but=[self.json_file])
        saved = out / self.json_file
        try:
            found = (out.glob(f"./{each}/*/{RESULTS}") for each in (self.cases_folder, RUNS))
            folders = {file.parent for files in found for file in files}
            if not resume and (folders or saved.exists()):
                raise InputError(f"{out} already holds results; pass --resume or another --out")
            if saved.exists() and json.loads(saved.read_bytes()).get("quick", False) != self.quick:
                made = "without" if self.quick else "with"
                raise InputError(f"{out} was made {made} --quick; do the same")
        except OSError as error:
            raise InputError(f"cannot write to {out}: {error.strerror}") from error
        except (json.JSONDecodeError, UnicodeError, AttributeError) as error:
            raise InputError(f"{saved} is damaged; remove it, and it is made again") from error
        if others := folders - {out / self.cases_folder / case.name for case in cases_of(studies)}:
            raise InputError(
                f"this command does not cover the runs in {min(others)}, so its tables would lack "
                "them; ask for those too, move them away, or pass another --out"
            )
        return {each.name for each in folders}

    def reserve(self, studies: Sequence[Study], folder: Folder) -> None:
        """Reserve the files to be written. Of the charts, only the beginnings are known yet."""
        stems = [f"{FIGURES}/{file_stem(study)}" for study in studies if study.plots]
        beginnings = tuple(stem + end for stem in stems for end in ("-", ".svg"))
        present = (x for x in folder.listing(FIGURES) if x.startswith(beginnings))
        charts = [*beginnings, *(name for name in present if name.endswith(".svg"))]
        folder.reserve([self.json_file, self.markdown_file, REPORT, *charts])

    def save(self, found: Sequence[Finding], folder: Folder) -> Writeup:
        writeup = self.write_up(found)
        blocks = (x if isinstance(x, str) else x.markdown() for x in writeup.markdown)
        folder.write(self.json_file, writeup.as_json() + "\n")
        folder.write(self.markdown_file, "\n\n".join(blocks) + "\n")
        folder.write(REPORT, fill_template("study.html.j2", sections=writeup.page))
        charts = {f"{FIGURES}/{x.name}.svg": x for finding in found for x in finding.charts}
        folder.remove(name for name in exported(folder) if name not in charts)
        for name, chart in charts.items():
            folder.write(name, chart.image("svg"))
        return writeup
