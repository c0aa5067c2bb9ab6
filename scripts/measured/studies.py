"""Words the folders of `fairbed run`, `reproduce`, `crosscheck` and `assess`."""

import json
import re
import shutil
from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any, get_args

import fairbed
from fairbed.analysis.results.intervals import Outcome
from fairbed.studies.papers.writeup import ABOUT
from measured.pages import PICTURES, table

Blocks = dict[str, str]  # by name; "" is the part's own
_TALLY = ["Hold", "Differ", "Inconclusive"]
_PICTURES = {
    "tuf-12a": "tuf-12a-chain-tcp",
    "csfq-one-link": "csfq-one-link-flood-31",
    "sffc-2": "sffc-2-waste",
    "drr-plus-reno": "drr+-reno-reno-4",
    "chablis-1": "chablis-1-chablis-1",
}
_SUITE = {
    "Steady links": lambda study: not study.startswith(("modern/changing", "modern/groups")),
    "Links that change": lambda study: study.startswith("modern/changing"),
    "Groups": lambda study: study.startswith("modern/groups"),
}
_COLUMNS = 8  # of the assessment's cases, in one table


def _read(path: Path) -> Any:
    return json.loads(path.read_text())


def _counts(claims: list[Any]) -> list[int]:
    return [sum(each["verdict"] == outcome for each in claims) for outcome in get_args(Outcome)]


def _number(value: float | None) -> str:
    return "" if value is None else f"{value:z.{3 if abs(value) < 2 else 1}f}"


def demo(folder: Path) -> Blocks:
    result = fairbed.load(folder)
    result.figures()["rates"].savefig(PICTURES / "demo.png", dpi=130, bbox_inches="tight")
    jain = {row.scheme: row.jain.mean for row in result.summary}
    fifo = [run for run in result.runs if run.scheme == "fifo"]
    flood = sum(run.flow("flood").throughput_bps for run in fifo)
    total = sum(flow.throughput_bps for run in fifo for flow in run.flows)
    return {
        "headline": f"A UDP flood takes {flood / total:.0%} of a FIFO from seven CUBIC flows. With "
        f"no state for a flow in the core, TUF raises Jain's index from {jain['fifo']:.2f} to "
        f"{jain['tuf']:.2f}, CSFQ to {jain['csfq']:.2f}, and TUF+ to {jain['tuf+']:.2f} (means of "
        f"{len(fifo)} runs on the virtual clock).\n"
    }


def claims(folder: Path) -> Blocks:
    """Each experiment's settings and verdicts, as the command wrote them."""
    text = (folder / "claims.md").read_text()
    runs = _read(folder / "claims.json")["runs"]
    return {"": f"It made {runs:,} runs.\n\n" + text[text.index("## ") :].strip()}


def papers(folder: Path) -> Blocks:
    for name, figure in _PICTURES.items():
        shutil.copy(folder / "figures" / f"{figure}.svg", PICTURES / f"{name}.svg")
    found = _read(folder / "claims.json")["claims"]
    rows = (
        [title, *_counts([each for each in found if each["about"] == about])]
        for about, title in ABOUT.items()
    )
    return claims(folder) | {"papers-tally": table(["Claims about", *_TALLY], rows)}


def _ranges(targets: list[Any]) -> str:
    """One row for each figure, with the lowest and the highest mean of any case."""
    figures = defaultdict(list)
    for each in targets:
        figures[each["claim"].partition(": ")[2], each["allowed"]].append(each)
    rows = []
    for (figure, allowed), own in figures.items():
        means = [each["measured"] for each in own if each["measured"] is not None]
        span = _number(min(means, default=None)), _number(max(means, default=None))
        rows.append([figure[0].upper() + figure[1:], allowed, *span, *_counts(own)])
    return table(["Figure", "Target", "Lowest", "Highest", *_TALLY], rows)


def _with_intervals(found: list[Any], heading: str) -> str:
    rows = (
        [x["claim"], x["allowed"], _number(x["measured"]), _number(x["ci95"]), x["verdict"]]
        for x in found
    )
    return table([heading, "Target", "Mean", "±", "Verdict"], rows)


def _suite(found: list[Any]) -> Iterator[str]:
    parts = [each for each in found if each["experiment"] == "modern/parts"]
    targets = [each for each in found if each not in parts]
    for title, belongs in _SUITE.items():
        yield f"## {title}"
        for heading, is_unseen in (("Cases used for tuning", False), ("Cases held out", True)):
            own = [x for x in targets if belongs(x["experiment"])]
            own = [x for x in own if x["claim"].startswith("unseen") == is_unseen]
            yield from (f"### {heading}", _ranges(own))
    if missed := [each for each in targets if 2 * each["in_range"] < each["repeats"]]:
        yield from ("## Where most runs miss a target", _with_intervals(missed, "Case and figure"))
    yield from ("## What each part earns", _with_intervals(parts, "Part, case and figure"))


def suite(folder: Path) -> Blocks:
    document = _read(folder / "claims.json")
    return {"": "\n\n".join([f"It made {document['runs']:,} runs.", *_suite(document["claims"])])}


def crosscheck(folder: Path) -> Blocks:
    """The count of each verdict, and every figure that does not agree."""
    found = _read(folder / "crosscheck.json")["comparisons"]
    counts = Counter((each["scheme"], each["verdict"]) for each in found)
    tally = (
        [scheme, *(counts[scheme, x] for x in ("agrees", "differs", "inconclusive"))]
        for scheme in dict.fromkeys(each["scheme"] for each in found)
    )
    blocks = [table(["Scheme", "Figures that agree", "Differ", "Inconclusive"], tally)]
    is_of_lines = any(each["line"] for each in found)
    listed = ("differs",) if is_of_lines else ("differs", "inconclusive")
    rows = [
        [x["line"] or f"{x['scheme']}, {x['case']}", x["figure"], x["verdict"]]
        + [_number(x[key]) for key in ("fairbed", "linux", "ci95", "margin")]
        for verdict in listed
        for x in found
        if x["verdict"] == verdict
    ]
    header = ["Case", "Figure", "Verdict", "fairbed", "Linux", "± of the gap", "Margin"]
    return {"": "\n\n".join(blocks + [table(header, rows)] * bool(rows))}


def assessment(folder: Path) -> Blocks:
    """The command's own table, cut into pieces that fit a page."""
    lines = (folder / "table.md").read_text().splitlines()
    cells = [re.split(r"(?<!\\)\|", line)[1:-1] for line in lines]
    pieces = (
        "\n".join("|".join(["", row[0], *row[first : first + _COLUMNS], ""]) for row in cells)
        for first in range(1, len(cells[0]), _COLUMNS)
    )
    return {"": "\n\n".join(pieces)}
