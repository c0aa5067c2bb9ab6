"""The verdicts on some studies, as a page and as JSON."""

import contextlib
import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from fairbed.analysis.claims import Data, UnusableError, Verdict, judge
from fairbed.analysis.report.page import fill_template
from fairbed.analysis.report.style import Chart, Palette, styled
from fairbed.analysis.results.result import Result
from fairbed.analysis.results.summary import fidelity_label, written
from fairbed.papers.study import Study
from fairbed.testbed.schemes import BUILT_IN


@dataclass(frozen=True)
class Finding:
    study: Study
    verdicts: list[Verdict]
    charts: list[Chart]
    unfaithful: list[str]
    results: Mapping[str, Result]


def findings(studies: Sequence[Study], results: Mapping[str, Result]) -> list[Finding]:
    palette = Palette([*BUILT_IN, *(run.scheme for each in results.values() for run in each.runs)])
    found = []
    for study in studies:
        own = {case.name: results[case.name] for case in study.cases if case.name in results}
        charts = []
        for draw in study.figures:
            with styled(), contextlib.suppress(UnusableError):
                chart = draw(Data(own), palette)
                charts.append(replace(chart, name=f"{study.name.replace('/', '-')}-{chart.name}"))
        unfaithful = [
            f"{run.scheme} in {name}: {'; '.join(run.fidelity.reasons)}"
            for name, result in own.items()
            for run in result.runs
            if not run.fidelity.ok
        ]
        found.append(
            Finding(study, [judge(claim, own) for claim in study.claims], charts, unfaithful, own)
        )
    return found


def as_html(found: Sequence[Finding], quick: bool) -> str:
    outcomes = [verdict.outcome for finding in found for verdict in finding.verdicts]
    return fill_template("papers.html.j2", findings=found, outcomes=outcomes, quick=quick)


def as_json(found: Sequence[Finding], quick: bool) -> str:
    claims = [
        {
            "experiment": finding.study.name,
            "claim": verdict.claim.text,
            "published": verdict.claim.published,
            "allowed": verdict.claim.allowed(),
            "measured": verdict.measured.mean if verdict.measured else None,
            "ci95": verdict.measured.ci95 if verdict.measured else None,
            "verdict": verdict.outcome,
            "why": verdict.why,
        }
        for finding in found
        for verdict in finding.verdicts
    ]
    return json.dumps({"format": 1, "quick": quick, "claims": claims}, indent=1)


SUMMARY_HEADER = ["section", "case", "scheme", "Jain", "utilisation", "queue p50 ms", "fidelity"]


def summary_rows(found: Sequence[Finding]) -> Iterator[list[str]]:
    """For studies that claim nothing."""
    for finding in found:
        for name, result in finding.results.items():
            for row in result.summary:
                figures = (
                    written(row.jain, 3),
                    written(row.utilization, 3),
                    written(row.queue_delay_ms, 1),
                )
                yield [finding.study.name, name, row.scheme, *figures, fidelity_label(row)]
