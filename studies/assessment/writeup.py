"""How `fairbed assess` words its findings."""

import shlex
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from statistics import fmean

from fairbed.analysis.loading import RESULTS
from fairbed.analysis.report.run_figures import flows_over_time
from fairbed.analysis.report.style import Palette, styled
from fairbed.analysis.results.result import FlowResult
from fairbed.studies.assessment import figures
from fairbed.studies.assessment.cases import INCUMBENTS, QUESTIONS
from fairbed.studies.assessment.effort import breakdown, untested
from fairbed.studies.assessment.subjects import case_name
from fairbed.studies.study.findings import Finding
from fairbed.studies.study.verdicts import Verdict
from fairbed.studies.study.writing import RUNS, Bad, PageSection, StudyOutput, TextTable, Writeup

PASS, FAIL, INCONCLUSIVE = "pass", "fail", "inconclusive"
_WORDS = {"holds": PASS, "differs": FAIL, "inconclusive": INCONCLUSIVE}
_NOTE = (
    "The link has 10 Mbit/s and a round trip of 40 ms, unless a case says otherwise. A harm of 0 "
    "is none, and 1 is ruin. The settings and the verdicts are fairbed's, and not the IETF's."
)


@dataclass(frozen=True, kw_only=True)
class Judgement:
    """One subject in one case, as assessment.json has it."""

    name: str
    subject: str
    incumbent: str | None  # the congestion control that it met
    scenario: str  # a saved result, which `fairbed run` repeats
    verdict: str = INCONCLUSIVE
    reason: str = ""
    harm: float | None = None
    value: float | None = None  # the case's figure, which may be that harm
    threshold: float | None = None
    share: float | None = None  # its own rate over its fair one, beside that incumbent


def output(quick: bool, clock: str) -> StudyOutput:
    return StudyOutput(
        name="assessment",
        json_file="assessment.json",
        markdown_file="table.md",
        cases_folder=RUNS,
        usual_repeat=3 if quick else 5,
        quick=quick,
        write_up=partial(_write_up, quick=quick, clock=clock),
    )


def judgement(finding: Finding, verdict: Verdict) -> Judgement:
    """Put a verdict into the assessment's words, by which an incumbent that sets the bar passes."""
    question, subject = QUESTIONS[finding.study.name], verdict.criterion.text
    case = case_name(question.setting, subject)
    saved = f"{RUNS}/{case}/{RESULTS}"
    blank = Judgement(
        name=question.name, subject=subject, incumbent=question.victim, scenario=saved
    )
    if cause := breakdown(question, subject, finding):
        return replace(blank, verdict=FAIL, reason=f"No figure counts: {cause.rstrip('.')}.")
    if case in finding.failures or verdict.measured is None:
        why = "; ".join([f"Not judged: {verdict.why}", *finding.unfaithful()[:1]])
        return replace(blank, reason=finding.failures.get(case, f"{why}."))
    value, word = fmean(verdict.values), _WORDS[verdict.outcome]
    threshold = fmean(verdict.reference_values) + verdict.criterion.high
    bar = f"{verdict.reference}'s and a margin of {question.margin:g}"
    reason = f"{question.what}: {value:.3g}"
    if verdict.reference and subject in INCUMBENTS:
        word, reason = PASS, f"{reason}; it is an incumbent, and sets the bar"
    else:
        reason += f", against {threshold:.3g} ({bar if verdict.reference else 'the limit'})"
    if word == INCONCLUSIVE:
        reason += f"; {len(verdict.repeats)} runs scatter too much to say"
    elif word == PASS and (why := untested(question, subject, finding)):
        word, reason = INCONCLUSIVE, f"{reason}; but {why}"
    if question.victim and question.setting.subjects:
        used = (run for run in finding.results[case].runs if run.repeat in verdict.repeats)
        share = fmean(map(figures.share, used))
        blank = replace(blank, share=round(share, 4))
        reason += f". It got {share:.0%} of its own share"
    return replace(
        blank,
        verdict=word,
        reason=f"{reason}.",
        harm=round(value, 4) if question.is_harm else None,
        value=round(value, 4),
        threshold=round(threshold, 4),
    )


def _cell(judged: Judgement | None) -> str:
    """A figure that fails is bold, and an inconclusive one has a `?`."""
    if judged is None:
        return ""
    if judged.value is None:
        return Bad(FAIL) if judged.verdict == FAIL else "-?"
    value = f"{judged.value:.{0 if judged.value > 5 else 2}f}"
    return {FAIL: Bad(value), INCONCLUSIVE: f"{value}?"}.get(judged.verdict, value)


def _label(flow: FlowResult) -> str:
    return f"{flow.name} ({flow.cc})" if flow.cc else flow.name


def _card(judged: Judgement, finding: Finding) -> PageSection:
    question, title = QUESTIONS[judged.name], f"{judged.name}: {judged.verdict}"
    title = Bad(title) if judged.verdict == FAIL else title
    asked = f"{question.question} (RFC 9743, {question.section})"
    card = PageSection(title, answer=f"{asked}\n{judged.reason}")
    if not (result := finding.results.get(case_name(question.setting, judged.subject))):
        return card
    with styled():
        palette = Palette([question.setting.scheme])
        run = result.runs[0]
        flows = [x.model_copy(update={"name": _label(x)}) for x in run.flows]
        shown = [run.model_copy(update={"flows": flows})]
        chart = next(flows_over_time(shown, palette, question.plotted), None)
    command = result.command.replace(RESULTS, shlex.quote(judged.scenario), 1)
    return replace(card, charts=[chart] if chart else [], command=command)


def _answer(subject: str, judged: Sequence[Judgement]) -> str:
    answer = f"{subject} passes {sum(x.verdict == PASS for x in judged)} of {len(judged)} cases."
    for word, title in ((FAIL, "It fails"), (INCONCLUSIVE, "Inconclusive")):
        if names := [each.name for each in judged if each.verdict == word]:
            answer += f" {title}: {', '.join(names)}."
    return answer


def _write_up(found: Sequence[Finding], quick: bool, clock: str) -> Writeup:
    judged = {finding.study.name: finding for finding in found if finding.verdicts}
    subjects: dict[str, dict[str, Judgement]] = {}  # each one's, by question
    for name, finding in judged.items():
        for verdict in finding.verdicts:
            subjects.setdefault(verdict.criterion.text, {})[name] = judgement(finding, verdict)
    every = [each for own in subjects.values() for each in own.values()]
    counts = sorted({x.repeats for finding in found for x in finding.results.values()} or {0})
    runs = f"{'up to ' if len(counts) > 1 else ''}{counts[-1]} runs of each case"
    method = f"On the {clock} clock, with {runs}{', quick' if quick else ''}."
    left_out = {each.study.name: each.study.obstacle for each in found if each.study.obstacle}
    notes = [f"{method} {_NOTE}", *(f"{x} is left out: {why}." for x, why in left_out.items())]
    answer = "\n".join(_answer(subject, [*own.values()]) for subject, own in subjects.items())
    page = [PageSection("The cases of RFC 9743", answer, notes=notes)]
    for subject, own in subjects.items():
        cards = [_card(each, judged[name]) for name, each in own.items()]
        page.append(PageSection(subject, cards=cards))
    grid = [[name, *(_cell(own.get(x)) for x in judged)] for name, own in subjects.items()]
    rows = [[each.subject, each.name, each.verdict, each.reason] for each in every]
    how = {"clock": clock, "quick": quick, "repeats": counts[-1]}
    return Writeup(
        document=how | {"cases": [asdict(each) for each in every], "left_out": left_out},
        markdown=[TextTable(["", *judged], grid)],
        page=page,
        terminal=[TextTable(["subject", "case", "verdict", "reason"], rows, words=4), method],
    )
