import base64
import io
import json
import re
from dataclasses import replace

import pandas
import pytest

import fairbed
from fairbed.analysis.report.page import Report
from fairbed.analysis.results.flows_csv import flows_csv
from fairbed.analysis.results.summary import summarise
from fairbed.cli import tables
from fairbed.scenario.reading.validation import validate
from fairbed.studies.papers import catalogue
from fairbed.studies.papers.claims import between
from fairbed.studies.study.definition import cases_of
from fairbed.studies.study.running import StudyOptions, request_for
from fairbed.studies.study.verdicts import judge


def test_a_format_1_file_opens_whole(stored):
    def within(old, new):
        if isinstance(old, dict):
            return all(key in new and within(value, new[key]) for key, value in old.items())
        if isinstance(old, list):
            return len(old) == len(new) and all(map(within, old, new))
        return old == new

    assert within(
        json.loads(stored.read_text()), json.loads(fairbed.load(stored).model_dump_json())
    )
    assert fairbed.Scenario.load(stored).resolved()["link"][0]["rate"] == "10Mbit"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"format": 2}', "upgrade fairbed"),
        ('{"format": 1}', "damaged at"),
        ("[]", "not a fairbed result"),
        ("{", "not JSON"),
    ],
)
def test_a_newer_or_damaged_file_is_refused(tmp_path, text, message):
    (tmp_path / "results.json").write_text(text)
    with pytest.raises(fairbed.InputError, match=message):
        fairbed.load(tmp_path)


def test_an_unfaithful_run_is_neither_averaged_in_nor_hidden(stored):
    good, bad = (fairbed.load(stored).runs[0] for _ in range(2))
    bad.repeat, bad.jain, bad.fidelity.ok = 2, 0.0, False
    (mixed,), (alone,) = summarise([good, bad]), summarise([bad])
    assert (mixed.jain.mean, mixed.jain.ci95, mixed.runs, mixed.unfaithful) == (
        good.jain,
        None,
        1,
        1,
    )
    assert (alone.jain.mean, alone.faithful) == (0, False)


def test_odd_names_stay_text_everywhere(stored, capsys):
    names = ["<script>", "=1+1", "$x_1$", "[red]a", "_b"]
    result = fairbed.load(stored)
    result.name, result.runs = "<script>", result.runs[:1]
    result.runs[0].flows = result.runs[0].flows[:5]
    for flow, name in zip(result.runs[0].flows, names, strict=True):
        flow.name = name
    result.summary = summarise(result.runs)
    page = Report({result.name: result}).html()
    images = [base64.b64decode(each).decode() for each in re.findall(r'base64,([^"]+)"', page)]
    assert all("<script" not in each for each in (page, *images))
    assert sum(">$x_1$<" in each and ">_b<" in each for each in images) >= 2
    assert not re.search(r'(src|href)="(?!data:)', page)
    assert list(pandas.read_csv(io.StringIO(flows_csv(result))).flow) == [
        "<script>",
        "'=1+1",
        *names[2:],
    ]
    tables.show(result)
    printed = capsys.readouterr().out
    assert all(name in printed for name in names)


def test_the_judge_says_differs_when_given_a_wrong_schemes_results(stored):
    (study,) = catalogue.select(["tuf/9b"])
    claim, fifos = (
        next(c for c in study.criteria if c.text.startswith(s)) for s in ("tuf", "fifo")
    )
    result = fairbed.load(stored)
    assert judge(fifos, {"flood-31": result}).outcome == "inconclusive"  # its control never ran
    fifos = replace(fifos, control={"fifo": "tuf"})
    assert judge(fifos, {"flood-31": result}).outcome == "holds"
    for run in result.runs:
        run.scheme = {"tuf": "fifo", "fifo": "tuf"}[run.scheme]
    assert {judge(each, {"flood-31": result}).outcome for each in (claim, fifos)} == {"differs"}
    result.run("tuf").fidelity.ok = False
    assert judge(claim, {"flood-31": result}).outcome == "inconclusive"


def test_a_claim_whose_limit_is_inside_the_interval_is_inconclusive(stored):
    def measure(data):
        return data.rates("case", "tuf")[1]

    results = {"case": fairbed.load(stored)}
    value = judge(between(0, 99, "", "", measure), results).measured
    assert value.mean == pytest.approx(
        results["case"].run("tuf").flows[1].throughput_bps / 1e6, rel=0.02
    )
    assert (
        judge(between(value.mean - value.half_width / 2, 99, "", "", measure), results).outcome
        == "inconclusive"
    )


@pytest.mark.parametrize(
    ("leads", "outcome"),
    [
        ([0.001, -0.001, 0.0], "holds"),
        ([0.1, -0.2, -0.05], "inconclusive"),
        ([-0.05, -0.06, -0.05], "differs"),
    ],
)
def test_no_worse_than_has_a_margin_and_noise_does_not_help_it(stored, leads, outcome):
    (study,) = catalogue.select(["modern/flood"])
    claim = next(each for each in study.criteria if "less tuf" in each.text)
    claim = replace(claim, measure=lambda data: leads[data.repeat - 1])
    result = fairbed.load(stored).model_copy(update={"repeats": 3})
    assert (claim.allowed(), judge(claim, {"": result}).outcome) == ("at least -0.01", outcome)


@pytest.mark.parametrize("quick", [False, True])
def test_every_experiment_is_a_valid_scenario(quick):
    cases = cases_of(catalogue.everything())
    assert len({case.name for case in cases}) > 90
    for case in cases:
        document = replace(case, is_shortened=quick).document()[0]
        spec = validate(document, list(case.schemes)).spec
        longest_s = 1000 if spec.clock == "virtual" else 150  # nobody waits for virtual seconds
        assert spec.duration <= (20 if quick else longest_s)


def test_a_ratio_to_nothing_is_inconclusive():
    assert judge(between(0, 1, "", "", lambda data: 1 / 0), {}).outcome == "inconclusive"


@pytest.mark.parametrize(("quick", "seconds"), [(False, 21), (True, 8.4)])
def test_a_cases_trace_is_always_the_same_and_is_shortened_with_it(tmp_path, quick, seconds):
    (case,) = (x for x in cases_of(catalogue.everything()) if x.name == "lte")
    texts = set()
    for out in (tmp_path / "one", tmp_path / "other"):
        out.mkdir()
        request_for(replace(case, is_shortened=quick), StudyOptions(), out)
        texts.add((out / "lte.link.0.trace").read_text())
    (text,) = texts
    times_ms = [int(line) for line in text.split()]
    assert times_ms[-1] == pytest.approx(1000 * seconds, abs=100)
    assert len(times_ms) * 12e6 / times_ms[-1] == pytest.approx(10e6, rel=0.01)
