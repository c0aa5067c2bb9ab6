"""How `fairbed reproduce` words its findings."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial
from typing import get_args

from fairbed.analysis.results.intervals import Outcome
from fairbed.analysis.results.summary import fidelity_label, written, written_ms
from fairbed.studies.experiments.store import CLAIMS
from fairbed.studies.study.findings import Finding
from fairbed.studies.study.verdicts import LEAST_REPEATS, WITH_STEADY_STATES, Verdict
from fairbed.studies.study.writing import Bad, Code, PageSection, StudyOutput, TextTable, Writeup

_METHOD = (
    "A claim holds if its whole interval is in the allowed range, and differs if all of it is "
    "outside. Its control is the same figure without the scheme's mechanism. Unless the control "
    "misses the range, the claim is inconclusive."
)
_SHORTENED = "These runs were shortened with --quick, so do not quote them."
_QUICK_LOOK = (
    f"A quick look rests on fewer than {LEAST_REPEATS} faithful repeats, or fewer than "
    f"{WITH_STEADY_STATES} where flows have several steady states. Do not quote it: use --settle. "
    "With one repeat, its interval is a jackknife over five blocks of the run."
)
ABOUT = {"own": "A paper's own scheme", "rival": "Its rivals", "ours": "Questions of ours"}


def output(quick: bool) -> StudyOutput:
    return StudyOutput(
        name="papers",
        json_file=CLAIMS,
        markdown_file="claims.md",
        quick=quick,
        write_up=partial(_write_up, quick=quick),
    )


def _figure(verdict: Verdict) -> str:
    if verdict.measured is None:
        return verdict.why
    half = verdict.measured.half_width
    return f"{verdict.measured.mean:z.3f}" + (f" ± {half:.3f}" if half >= 0.0005 else "")


def word(verdict: Verdict) -> str:
    text = f"{verdict.outcome} (quick look)" if verdict.quick_look else verdict.outcome
    return Bad(text) if verdict.outcome == "differs" else text


def _claims(found: Sequence[Finding]) -> TextTable:
    rows = []
    for name, verdict in ((each.study.name, x) for each in found for x in each.verdicts):
        claim = verdict.criterion
        stand_in = next(iter(claim.control.values()), "")
        control = f"{stand_in}: {_figure(verdict.control)}" if verdict.control else ""
        asked = Code(name), claim.about, claim.text, claim.published, claim.allowed()
        runs = f"{verdict.in_range()} of {len(verdict.values)}"
        why = f": {verdict.why}" if verdict.why and verdict.measured else ""
        said = f"{word(verdict)}{why}" if why else word(verdict)
        rows.append([*asked, _figure(verdict), control, said, runs])
    header = ["Experiment", "About", "Claim", "Published", "Allowed", "Measured", "Control"]
    return TextTable([*header, "Verdict", "Runs in range"], rows, words=8)


def _tally(verdicts: Sequence[Verdict]) -> TextTable:
    counts: Counter[tuple[str, str]] = Counter(
        (each.criterion.about, each.outcome) for each in verdicts
    )
    rows = [
        [title, *(str(counts[about, outcome]) for outcome in get_args(Outcome))]
        for about, title in ABOUT.items()
        if any(each.criterion.about == about for each in verdicts)
    ]
    return TextTable(["Claims about", *get_args(Outcome)], rows)


def _summaries(found: Sequence[Finding]) -> TextTable:
    rows = []
    for finding in found:
        for name, row in ((name, x) for name, y in finding.results.items() for x in y.summary):
            figures = written(row.jain, 3), written(row.utilization, 3)
            rest = written_ms(row.queue_delay_ms), fidelity_label(row)
            rows.append([finding.study.name, name, row.scheme, str(row.runs), *figures, *rest])
    header = ["Experiment", "Case", "Scheme", "Runs", "Jain", "Utilisation", "Queue p50 ms"]
    return TextTable([*header, "Fidelity"], rows, words=3)


def _judged(verdict: Verdict) -> dict[str, object]:
    return {
        "measured": verdict.measured and verdict.measured.mean,
        "ci95": verdict.measured and verdict.measured.half_width,
        "verdict": verdict.outcome,
        "why": verdict.why,
        "repeats": len(verdict.repeats),
        "in_range": verdict.in_range(),
        "quick_look": verdict.quick_look,
    }


def _record(experiment: str, verdict: Verdict) -> dict[str, object]:
    claim = verdict.criterion
    return {
        "experiment": experiment,
        "about": claim.about,
        "claim": claim.text,
        "published": claim.published,
        "allowed": claim.allowed(),
        **_judged(verdict),
        "control": verdict.control and {"swaps": dict(claim.control), **_judged(verdict.control)},
    }


def _section(finding: Finding) -> PageSection:
    return PageSection(
        f"{finding.study.name}: {finding.study.title}",
        tables=[_claims([finding])],
        alarms=[f"UNFAITHFUL, and not judged: {line}" for line in finding.unfaithful()],
        folded={"Each scheme's figures": _summaries([finding])},
        notes=[finding.study.assumed],
        charts=finding.charts,
    )


def _each_study(found: Sequence[Finding]) -> Iterator[str | TextTable]:
    """What several of a paper's studies assume is said once."""
    said: dict[str, dict[str, str]] = {}  # by paper, the study that first had each sentence
    for each in (each for each in found if each.verdicts):
        name, claims = each.study.name, _claims([each])
        yield f"## {name}: {each.study.title}"
        first = said.setdefault(name.partition("/")[0], {})
        sentences = [x for x in re.split(r"(?<=\.) (?=[A-Z`])", each.study.assumed) if x]
        shared = dict.fromkeys(f"`{first[x]}`" for x in sentences if x in first)
        new = [x for x in sentences if first.setdefault(x, name) == name]
        if text := [f"See also the notes on {' and '.join(shared)}."] * bool(shared) + new:
            yield " ".join(text)
        yield TextTable(claims.header[1:], [row[1:] for row in claims.rows])


def _write_up(found: Sequence[Finding], quick: bool) -> Writeup:
    verdicts = [verdict for each in found for verdict in each.verdicts]
    cautions = [_SHORTENED] if quick else []
    cautions += [_QUICK_LOOK] if any(each.quick_look for each in verdicts) else []
    markdown: list[str | TextTable] = ["# Claims", _METHOD, *cautions]
    markdown += _each_study(found)
    runs = {name: len(result.runs) for each in found for name, result in each.results.items()}
    top = PageSection(
        f"{'Claims' if verdicts else 'Schemes'}, tried on real packets",
        tables=[_tally(verdicts)],
        alarms=cautions,
        notes=[_METHOD] if verdicts else [],
    )
    records = [_record(each.study.name, verdict) for each in found for verdict in each.verdicts]
    tables = [_claims(found), _tally(verdicts)] if verdicts else [_summaries(found)]
    return Writeup(
        document={"format": 1, "quick": quick, "runs": sum(runs.values()), "claims": records},
        markdown=markdown,
        page=[top, *map(_section, found)],
        terminal=[*tables, *cautions],
    )
