"""A stored result as tables, as figures, as a sentence, and as a page in a browser."""

import json
import os
import re
import shutil
import subprocess
import sys

import pytest

import fairbed
from fairbed.analysis.report.answer import answers
from fairbed.analysis.report.page import Report
from fairbed.analysis.results.summary import summarise


def test_the_tables_hold_the_figures_of_the_file(stored):
    result, runs = fairbed.load(stored), json.loads(stored.read_text())["runs"]
    flows, links = result.flow_table(), result.link_table()
    assert list(flows.throughput_bps) == [x["throughput_bps"] for r in runs for x in r["flows"]]
    assert list(flows.faithful) == [r["fidelity"]["ok"] for r in runs for _ in r["flows"]]
    saved = [(run["scheme"], link) for run in runs for link in run["links"]]
    assert list(links.scheme) == [scheme for scheme, _ in saved]
    assert list(links.queue_delay_ms_p99) == [x["queue_delay_ms"]["p99"] for _, x in saved]
    assert list(links.filter(like="drops_").sum(axis=1)) == [
        sum(x["drops"].values()) for _, x in saved
    ]
    assert result.group_table().empty


@pytest.mark.parametrize(("of", "names"), [("flows", ["flow"]), ("links", ["from", "to"])])
def test_the_series_have_one_row_for_each_moment(stored, of, names):
    result = fairbed.load(stored)
    table, first = result.series_table(of), result.runs[0]
    assert len(table) == sum(len(run.time_s) * len(getattr(run, of)) for run in result.runs)
    assert not table.duplicated([*first.point, "scheme", "repeat", *names, "time_s"]).any()
    rows = table[: len(first.time_s)]
    assert list(rows.throughput_bps) == getattr(first, of)[0].series["throughput_bps"]
    assert rows[~rows.warmup].time_s.min() > first.warmup_s >= rows[rows.warmup].time_s.max()


def test_a_missing_pandas_and_an_unknown_series_are_named(stored, monkeypatch):
    with pytest.raises(fairbed.InputError, match='did you mean "links"'):
        fairbed.load(stored).series_table("link")
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(fairbed.SetupError, match="extra `data`"):
        fairbed.load(stored).flow_table()


def made_up(stored, flows, **schemes):
    """Each scheme has an index and a delay. All flows are copies of one that was measured."""
    result = fairbed.load(stored)
    model, result.runs, result.repeats = result.runs[0], [], 1
    for scheme, (index, delay_ms) in schemes.items():
        run = model.model_copy(deep=True)
        run.scheme, run.jain, run.point, run.periods = scheme, index or 1, {}, []
        run.fidelity.ok, run.links = index is not None, run.links[:1]
        delay, run.links[0].utilization = run.links[0].queue_delay_ms, 0.97
        delay.p50, delay.p99 = delay_ms, 2 * delay_ms
        run.flows = [run.flows[0].model_copy(update={"name": f"f-{n}"}) for n in range(flows)]
        result.runs.append(run)
    result.summary = summarise(result.runs)
    return result


@pytest.mark.parametrize(
    ("flows", "schemes", "said"),
    [
        (
            4,
            {"fifo": (0.3, 50), "red": (0.4, 9), "tuf": (0.95, 40), "drr": (1, 45)},
            "drr was the fairest, with a Jain's index of 1.000, against 0.950 for tuf and 0.300 "
            "for fifo. Its queue delay had a median of 45.0 ms and a 99th percentile of 90.0 ms, "
            "with the link 97% used.",
        ),
        (
            4,
            {"drr": (1, 45), "cake": (0.998, 5), "pie": (None, 1)},
            "drr and cake were too close to tell apart in single runs, with a Jain's index of "
            "0.998 to 1.000. cake had the shortest queue: a median of 5.0 ms and a 99th "
            "percentile of 10.0 ms, with the link 97% used, against 45.0 ms and 90.0 ms for drr. "
            "Left out as unfaithful: pie.",
        ),
        (1, {"fifo": (1, 90), "codel": (1, 5)}, "codel had the shortest queue: a median of 5.0 ms"),
        (4, {"fifo": (None, 90)}, "No run was faithful"),
    ],
)
def test_the_answer_says_who_won_and_by_how_much(stored, flows, schemes, said):
    assert answers(made_up(stored, flows, **schemes))[0].startswith(said)


def test_a_notebook_gets_a_short_face_and_real_figures(stored):
    result = made_up(stored, 2, fifo=(0.5, 9), drr=(1, 9))
    assert "drr was the fairest" in result._repr_html_()
    assert repr(result).endswith("2 runs under fifo, drr>")
    bars = result.figures()["rates"].axes[0].containers[0]
    assert bars[0].get_height() == result.runs[0].flows[0].throughput_bps / 1e6


@pytest.mark.parametrize(("flows", "name"), [(2, "f"), (12, "a flow with a long name"), (40, "f")])
def test_no_label_leaves_its_picture_or_meets_the_legend(stored, flows, name):
    result = made_up(stored, flows, fifo=(0.5, 9000), **{"my_own_scheme.py:Scheme": (None, 0.01)})
    for run in result.runs:
        for flow in run.flows:
            flow.name = name + flow.name
    result.summary = summarise(result.runs)
    for chart in Report({"made up": result}).charts().values():
        chart.image("svg")
        chart.figure.set_dpi(72)
        drawn, whole = chart.figure.axes[0].get_tightbbox(), chart.figure.bbox.padded(2)
        assert whole.contains(*drawn.min), chart.name
        assert whole.contains(*drawn.max), chart.name
        for legend in chart.figure.legends:
            assert legend.get_window_extent().y1 <= drawn.y0 + 2, chart.name


MEASURE = """<iframe src="report.html" width="390" height="640" onload="
  const page = contentDocument, wide = page.documentElement;
  const broken = [...page.images].filter(each => !each.naturalWidth).length;
  const end = page.querySelector('.answer').getBoundingClientRect().bottom;
  page.querySelectorAll('details').forEach(each => each.open = true);
  const boxes = [wide, ...page.querySelectorAll('.scroll')];
  const overflow = Math.max(...boxes.map(each => each.scrollWidth - each.clientWidth));
  document.body.textContent = [overflow, broken, end].join(' ')
"></iframe>"""


@pytest.mark.parametrize("flows", [1, 1000])
def test_the_report_fits_a_phone_and_a_few_sheets_of_paper(stored, tmp_path, flows):
    def browser(*arguments):
        argv = [shutil.which("chromium"), "--headless", "--disable-gpu", "--no-first-run"]
        argv += ["--no-sandbox"] * (os.geteuid() == 0) + [f"--user-data-dir={tmp_path}/profile"]
        argv += ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
        argv += ["--host-resolver-rules=MAP * ~NOTFOUND"]
        options = {"cwd": tmp_path, "capture_output": True, "text": True, "timeout": 120}
        return subprocess.run([*argv, *arguments], check=True, **options).stdout

    result = made_up(stored, flows, fifo=(0.5, 90), drr=(1, 9))
    (tmp_path / "report.html").write_text(Report({"made up": result}).html())
    (tmp_path / "phone.html").write_text(MEASURE)
    page = browser("--allow-file-access-from-files", "--dump-dom", tmp_path / "phone.html")
    overflow, broken, answer_end = map(float, re.search(r"<body>(.*?)<", page, re.S)[1].split())
    assert (overflow, broken, answer_end < 640) == (0, 0, True)
    browser("--print-to-pdf=report.pdf", tmp_path / "report.html")
    assert 1 <= len(re.findall(rb"/Type /Page\b", (tmp_path / "report.pdf").read_bytes())) <= 6


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ([(1.0, 9.7)], [(0.995, 10.1)]),
        ([(1, 9), (1, 9.7), (1, 10.5)], [(1, 9.7), (1, 10.1), (1, 10.5)]),
    ],
)
def test_no_winner_is_named_within_the_noise(stored, one, other):
    repeats = [made_up(stored, 4, tuf=a, drr=b) for a, b in zip(one, other, strict=True)]
    repeats[0].summary = summarise([run for each in repeats for run in each.runs])
    (said,) = answers(repeats[0])
    assert "fairest" not in said
    assert "shortest" not in said
