import html
import io
import math
import re
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from matplotlib.image import imread
from typer.testing import CliRunner

import fairbed
from fairbed.analysis.report.plotting.latex import escaped
from fairbed.analysis.report.plotting.paper import length_pt, wrapped
from fairbed.analysis.report.plotting.plot import plot
from fairbed.analysis.report.style import Palette
from fairbed.analysis.results.result import Fidelity, Slowdown, Transfers
from fairbed.cli import app
from fairbed.cli.tables import show_differences
from fairbed.datapath.errors import FairbedWarning, InputError
from fairbed.scenario.schemes import BUILT_IN

RELEASED = Path(__file__).parents[2] / "released"
STORED = fairbed.load(RELEASED / "results-1.json")
RUN = STORED.runs[0]
T_OF_THREE = 4.3027  # Student's t at 95%, for two degrees of freedom
NAN = math.nan


def flow(name="f", **keys):
    return RUN.flows[0].model_copy(update={"name": name, "series": {}, **keys})


def run(scheme="fifo", jain=1.0, *flows, ok=True, seed=1, **point):
    keys = {"scheme": scheme, "jain": jain, "point": point, "flows": [*flows] or [flow()]}
    keys |= {"fidelity": Fidelity(ok=ok, reasons=[]), "seed": seed, "repeat": seed}
    return RUN.model_copy(update=keys | {"time_s": [1.0, 2.0, 3.0], "warmup_s": 1.0})


def result(*runs):
    return STORED.model_copy(update={"runs": [*runs], "scenario": {}, "repeats": 0})


def transfers(*rows, **keys):
    """Each row has a size, a start in seconds and a time in ms. The ideal time is 10 ms."""
    sizes, starts_s, times_ms = map(list, zip(*rows, strict=True))
    records = {"bytes": sizes, "start_s": starts_s, "completion_ms": times_ms}
    records |= {"ideal_ms": [10.0] * len(rows)}
    for key in ("from", "to", "port", "retransmits", "timeouts", "path"):
        records[key] = [0] * len(rows)
    keys = {"started": len(rows), "unfinished": 0, "completion_ms": None, **keys}
    return flow(transfers=Transfers(records=records, **keys))


def lines(chart, panel=0):
    """The lines with full-sized markers, which leaves out the caps of bars and lone dots."""
    drawn = chart.figure.axes[panel].lines
    return [x for x in drawn if x.get_marker() not in ("", "_") and 2 < x.get_ms() < 9]


def xy(line):
    return [pytest.approx([*each], nan_ok=True) for each in line.get_data()]


def legend(chart):
    return [text.get_text() for text in chart.figure.legends[0].get_texts()]


SWEEP = result(*(run(x, 0.5, rate=y) for x in ("fifo", "drr") for y in ("1Mbit", "2Mbit")))


def test_a_mark_is_the_mean_with_students_interval():
    chart = plot(result(*(run("fifo", x) for x in (0.4, 0.5, 0.6))), "jain")
    (bar,) = chart.figure.axes[0].collections[0].get_segments()
    half = T_OF_THREE * 0.1 / math.sqrt(3)
    assert bar[:, 1] == pytest.approx([0.5 - half, 0.5 + half], abs=1e-4)
    assert "mean of 3 runs. The bars are 95% confidence intervals" in chart.notes[0]


def test_swept_quantities_are_in_order_and_in_one_unit():
    chart = plot(result(run("a", 0.9, rate="1Gbit"), run("a", 0.1, rate="500kbit")), "jain")
    assert xy(*lines(chart)) == [[0.5, 1000], [0.1, 0.9]]
    assert chart.figure.axes[0].get_xlabel() == "Rate (Mbit/s)"


def test_an_incasts_axis_counts_servers():
    chart = plot(result(*(run(**{"flow.f.fan_in": n}) for n in (1, 2))), "jain")
    assert chart.figure.axes[0].get_xlabel() == "Servers"


def test_names_along_x_are_not_joined_by_a_line():
    chart = plot(result(run(cc="bbr"), run(cc="cubic")), "jain", labels={"bbr": "BBR"})
    assert [x.get_text() for x in chart.figure.axes[0].get_xticklabels()] == ["BBR", "cubic"]
    assert lines(chart)[0].get_linestyle() == "None"


@pytest.mark.parametrize("x", ["rate", "cc"])
def test_each_scheme_and_further_value_differs_in_more_than_colour(x):
    points = [{"rate": a, "cc": b} for a in (1, 2) for b in ("bbr", "cubic")]
    chart = plot(result(*(run(name, **each) for name in "abc" for each in points)), "jain", x)
    assert len({(each.get_marker(), each.get_linestyle()) for each in lines(chart)}) == 3 * 2


def test_an_unfaithful_run_is_left_out_and_named():
    chart = plot(result(run("a", 0.2), run("a", 0.4), run("a", 1.0, ok=False)), "jain")
    assert xy(*lines(chart))[1] == [0.3]
    assert chart.warnings == ("unfaithful runs are left out: 1 of 3 for a",)


def test_a_mark_of_only_unfaithful_runs_is_hollow():
    chart = plot(result(run(n=1), run(n=2, ok=False)), "jain")
    full, hollow = lines(chart)
    assert full.get_markevery() == [0]
    assert (hollow.get_mfc(), [*hollow.get_xdata()]) == ("white", [2])
    assert "unfaithful" in legend(chart)


def test_a_null_in_any_repeat_is_a_gap():
    chart = plot(result(run(n=1), run(n=2), run("fifo", None, n=2), run(n=3)), "jain")
    assert xy(*lines(chart))[1] == [1, NAN, 1]
    assert "fifo, n=2" in chart.warnings[0]


def test_a_zero_on_a_logarithmic_axis_is_marked_at_its_foot():
    chart = plot(result(run("a", 0.0, n=1), run("a", 0.5, n=2)), "jain", logy=True)
    axes, mark = chart.figure.axes[0], lines(chart)[-1]
    ((x, y),) = mark.get_transform().transform(mark.get_xydata())
    assert (x, y) == pytest.approx(axes.transData.transform((1, axes.get_ylim()[0])))
    assert legend(chart) == ["a", "zero"]


def test_a_zero_in_a_series_on_a_logarithmic_axis_is_named_with_its_flow():
    starved = result(run("a", 1, flow(series={"throughput_bps": [1e6, 0, 1e6]})))
    (warning,) = plot(starved, "flow.*.throughput", "time", logy=True).warnings
    assert warning.endswith("cannot show 0 or less: flow.f.throughput, a, at x = 2")


def test_a_name_of_several_flows_gives_their_mean_or_each_of_them():
    two = result(run("a", 1, flow("f-1", throughput_bps=1e6), flow("f-2", throughput_bps=4e6)))
    assert xy(*lines(plot(two, "flow.f.throughput")))[1] == [2.5]
    assert xy(*lines(plot(two, "flow.*.throughput")))[1] == [1, 4]
    assert xy(*lines(plot(two, "flow.f.throughput", "cdf"))) == [[1, 4], [0.5, 1]]


def test_keys_share_an_axis_only_if_they_share_a_unit():
    chart = plot(SWEEP, ["flow.f.throughput", "flow.f.goodput", "jain"])
    assert [x.get_ylabel() for x in chart.figure.axes] == ["Rate (Mbit/s)", "Jain's index"]
    assert legend(chart) == ["fifo", "drr", "throughput", "goodput"]


def test_a_series_is_the_mean_of_its_repeats_with_gaps():
    windows = [10, 20, None], [30, 40, 50]
    runs = (run("a", 1, flow(series={"cwnd_packets": each})) for each in windows)
    assert xy(*lines(plot(result(*runs), "flow.f.cwnd"))) == [[1, 2, 3], [20, 30, NAN]]


def windows_under(*schemes):
    runs = (
        run(scheme, 1, flow(series={"cwnd_packets": [window] * 3}), **{"flow.f.cc": cc})
        for scheme in schemes
        for cc, window in (("mine", 10), ("cubic", 20), ("bbr", 30))
    )
    return plot(result(*runs), "flow.f.cwnd")


def test_congestion_controls_under_one_scheme_share_a_panel():
    chart = windows_under("fifo")
    assert legend(chart)[:3] == ["mine", "cubic", "bbr"]
    assert [line.get_ydata()[0] for line in lines(chart)] == [10, 20, 30]


def test_congestion_controls_under_several_schemes_have_a_panel_each():
    assert len(windows_under("fifo", "drr").figure.axes) == 3


def test_a_cdf_of_samples_leaves_out_the_warm_up():
    one = result(run("a", 1, flow(series={"rtt_ms": [99, 30, 20]})))
    assert xy(*lines(plot(one, "flow.f.rtt", "cdf"))) == [[20, 30], [0.5, 1]]


def test_unfinished_transfers_keep_a_cdf_below_one():
    rows = (1, 0.5, 5.0), (1, 1.5, 40.0), (1, 1.5, 20.0), (1, 2, None), (1, 2, None)
    chart = plot(result(run("a", 1, transfers(*rows))), "flow.f.transfers.slowdown")
    assert xy(*lines(chart)) == [[2, 4], [0.25, 0.5]]
    assert chart.warnings[0].endswith("2 of 4 for a")


def test_a_scheme_that_finished_nothing_lies_along_zero():
    runs = run("a", 1, transfers((1, 2, 20.0))), run("b", 1, transfers((1, 2, None)))
    chart = plot(result(*runs), "flow.f.transfers.completion")
    assert [*chart.figure.axes[0].lines[-1].get_ydata()] == [0, 0]


def test_a_figure_that_unfinished_transfers_leave_open_is_marked_as_a_bound():
    own = transfers((1, 2, None), unfinished=1, bounds_ms={"at_least": {"mean": 1000.0}})
    chart = plot(result(run("a", 1, own)), "flow.f.transfers.mean")
    assert [xy(each)[1] for each in lines(chart)[:2]] == [[NAN], [1000]]
    assert legend(chart) == ["at least"]
    assert "arrow is a lower bound" in chart.figure.get_label()


def test_slowdown_by_size_has_the_median_and_the_tail_of_each_size():
    rows = [(size, 2, 10.0 * n * size / 1000) for size in (1000, 2000) for n in range(1, 21)]
    chart = plot(result(run("a", 1, transfers(*rows))), "flow.f.transfers.slowdown", "size")
    assert [*map(xy, lines(chart))] == [[[1, 2], [10, 20]], [[1, 2], [20, 40]]]


def test_the_caption_says_once_how_many_transfers_a_mark_by_size_has():
    runs = (run("a", 1, transfers(*[(1000, 2, 20.0)] * n), load=n) for n in (25, 30))
    assert plot(result(*runs), "flow.f.transfers.slowdown", "size").notes[1:] == (
        "A mark is of about 25 to 30 transfers of similar size in each run.",
        "Of fewer than 100 transfers, p99 is the slowest.",
    )


def test_only_can_pick_one_repeat():
    chart = plot(result(run("a", 0.2), run("a", 0.6, seed=2)), "jain", only={"repeat": 2})
    assert xy(*lines(chart))[1] == [0.6]


def test_a_wrong_key_names_a_workloads_slowdown():
    workload = result(run("a", None, transfers((1, 2, 20.0), slowdown=Slowdown.model_construct())))
    with pytest.raises(InputError, match=r"like link.*flow.f.transfers.slowdown.p99"):
        plot(workload, "tail")


def test_only_keeps_some_runs_and_each_scheme_keeps_its_look():
    (kept,) = lines(plot(SWEEP, "jain", "rate", only={"scheme": "drr", "rate": ["2mbit"]}))
    assert xy(kept)[0] == [2]
    assert kept.get_marker() == lines(plot(SWEEP, "jain"))[1].get_marker()


@pytest.mark.parametrize(
    ("y", "options", "said"),
    [
        ("flow.f.thruput", {}, 'did you mean "throughput"'),
        ("flow.f.zzz", {}, "figures: .*goodput"),
        ("throughput", {}, "flow.f.throughput"),
        ("jain", {"x": "rat"}, 'did you mean "rate"'),
        ("jain", {"x": "time"}, "cannot be drawn against time"),
        ("jain", {"x": "scheme", "logx": True}, "not numbers"),
        ("flow.f.mos", {}, "nothing to draw"),
        (["jain", "link.0.queue_delay"], {}, "different plots"),
        ("jain", {"labels": {"fiffo": "F"}}, 'did you mean "fifo"'),
        ("jain", {"only": {"rate": "9Mbit"}}, "never"),
        ("jain", {"width": "3.3"}, "needs a unit"),
        ("jain", {"save": "a.jpg"}, "must end in"),
    ],
)
def test_bad_input_is_refused_with_its_cause(y, options, said):
    with pytest.raises(InputError, match=said):
        SWEEP.plot(y, **options)


@pytest.mark.parametrize(
    ("width", "points"), [("3.3in", 237.6), ("12.7cm", 360), ("127mm", 360), ("289.08pt", 288)]
)
def test_a_pdf_is_as_wide_as_asked_whatever_the_users_settings(width, points):
    with matplotlib.rc_context({"savefig.bbox": "tight", "pdf.fonttype": 3}):
        SWEEP.plot("jain", width=width).savefig(data := io.BytesIO(), format="pdf")
    assert float(re.search(rb"MediaBox \[ 0 0 (\S+)", data.getvalue())[1]) == pytest.approx(points)
    assert b"/FontFile2" in data.getvalue()
    assert b"/Type3" not in data.getvalue()


def test_a_png_has_300_dots_an_inch():
    assert imread(io.BytesIO(plot(SWEEP, "jain").image("png"))).shape[1] == 990


@pytest.mark.parametrize("kind", ["pdf", "svg", "png"])
def test_the_same_input_gives_the_same_bytes(kind, tmp_path, monkeypatch):
    SWEEP.plot("jain", save=tmp_path / f"a.{kind}")
    monkeypatch.setenv("SOURCE_DATE_EPOCH", "1")
    SWEEP.plot("jain").savefig(tmp_path / f"b.{kind}")
    assert (tmp_path / f"a.{kind}").read_bytes() == (tmp_path / f"b.{kind}").read_bytes()


def test_labels_are_plain_text():
    labels = {"fifo": "_mine", "drr": "$a_$ 5%", "x": r"$\x$", "y": "$y^$", "1Mbit": "$_$"}
    svg = plot(SWEEP, "jain", labels=labels).image("svg").decode()
    assert [text for text in labels.values() if f">{text}</text>" not in svg] == []


def test_a_label_that_is_changed_in_python_may_have_math():
    figure = SWEEP.plot("jain", labels={"x": "$x$"})
    figure.axes[0].set_ylabel(r"$\lambda$")
    figure.savefig(data := io.BytesIO(), format="svg")
    assert "λ" in html.unescape(data.getvalue().decode())
    assert b">$x$</text>" in data.getvalue()


def test_missing_letters_are_named_in_their_order():
    assert '"完了"' in plot(SWEEP, "jain", labels={"x": "完了"}).warnings[0]


def test_a_unit_does_not_get_a_line_of_its_own():
    room_pt = length_pt("Query time, mean (m", 8)
    assert wrapped("Query time, mean (ms)", room_pt, 8) == "Query time,\nmean (ms)"


def test_long_labels_stay_inside_the_figure():
    figure = SWEEP.plot("jain", labels=dict.fromkeys(("fifo", "x", "y"), "many words " * 6))
    figure.savefig(io.BytesIO(), format="png")
    box = figure.get_tightbbox()
    assert min(box.x0, box.y0, 3.3 - box.x1, figure.get_figheight() - box.y1) > -0.01


def test_python_warns_of_what_is_left_out():
    with pytest.warns(FairbedWarning, match="unfaithful"):
        result(run(), run(ok=False)).plot("jain")


@pytest.mark.parametrize("name", ["format-1", "results-1", "trace-1", "trace-2", "trace-3"])
@pytest.mark.parametrize("x", [None, "time", "cdf"])
def test_the_results_of_earlier_releases_are_drawn(name, x):
    chart = plot(fairbed.load(RELEASED / f"{name}.json"), "flow.*.throughput", x)
    assert np.nanmax(lines(chart)[0].get_ydata()) > 0


def test_the_command_replaces_its_own_file_and_no_other(tmp_path):
    out = tmp_path / "figure.svg"
    words = ["plot", str(RELEASED / "results-1.json"), "--y", "jain", "--out", str(out)]
    assert CliRunner().invoke(app, words).exit_code == 0
    assert CliRunner().invoke(app, [*words, "--label", "y=Fair"]).exit_code == 0
    assert ">Fair<" in out.read_text()
    out.write_text("mine")
    assert "is in the way" in str(CliRunner().invoke(app, words).exception)
    assert out.read_text() == "mine"


def test_a_scheme_of_the_users_is_black_and_on_top():
    palette = Palette([*BUILT_IN, "linux:cake", "mine.py:Mine"])
    assert palette.colour("mine.py:Mine") == "#000000"
    assert palette.look("mine.py:Mine")["zorder"] > palette.look("linux:cake")["zorder"]


def test_a_latex_table_has_means_an_interval_and_counts():
    runs = [run("a_1", x, seed=n, ok=x < 1) for n, x in enumerate((0.8, 0.9, 0.7, 1.0))]
    runs += [run("b", 0.2, seed=n) for n in range(4)]
    table = result(*runs).compare_latex("a_1", "b")
    assert r"Figure & a\_1 & b & Difference & 95\% interval \\" in table
    # 0.6 ± 4.3027 * 0.1 / √3
    assert r"& $0.800$ & $0.200$ & $\mathbf{0.600}$ & $[0.352, 0.848]$ \\" in table
    assert "% Each mean is of 3 of 4 runs" in table


def test_a_latex_table_counts_the_runs_of_each_row_if_they_differ():
    runs = (run(x, 0.5, seed=seed, n=n) for x in "ab" for n in (1, 2) for seed in range(n))
    rows = result(*runs).compare_latex("a", "b").splitlines()[-4:-2]
    assert [row.rpartition("& ")[2] for row in rows] == [r"1 \\", r"2 \\"]


def test_a_sweeps_latex_table_is_narrow_and_takes_labels():
    table = SWEEP.compare_latex("fifo", "drr", labels={"fifo": "Ours_2", "jain": "50%"})
    assert table.splitlines()[4:8] == [
        r"Rate & Ours\_2 & drr & Difference \\",
        r"\midrule",
        r"\multicolumn{4}{@{}l}{50\%} \\",
        r"1Mbit & $0.500$ & $0.500$ & $0.000$ \\",
    ]


def test_a_small_mean_keeps_two_digits_beside_a_large_one():
    runs = (run(x, 1, flow(throughput_bps=y)) for x, y in (("a", 9.6e6), ("b", 336e6)))
    assert "$9.6$ & $336.0$" in result(*runs).compare_latex("a", "b", "flow.f.throughput")


def some_unfinished():
    """`a` wins the repeats in which it finishes, and takes 970 ms or more in the third."""
    done = {x: transfers((1, 2, x), mean_ms=x) for x in (10.0, 20.0)}
    left = transfers((1, 2, None), unfinished=1, bounds_ms={"at_least": {"mean": 970.0}})
    each = {"a": [done[10], done[10], left], "b": [done[20], done[20], done[20]]}
    return result(*(run(x, 1, y, seed=n) for x in each for n, y in enumerate(each[x])))


def test_a_comparison_does_not_drop_the_runs_with_unfinished_transfers():
    (found,) = some_unfinished().compare("a", "b", "flow.f.transfers.mean")
    assert found == fairbed.Difference({}, found.figure, 3, 0, a_at_least=330, b=20)


def test_unfinished_transfers_with_no_bound_also_leave_a_comparison_open():
    runs = some_unfinished()
    runs.runs[2].flows[0].transfers.bounds_ms = None
    (found,) = runs.compare("a", "b", "flow.f.transfers.mean")
    assert (found.difference, found.a_at_least) == (None, pytest.approx(20 / 3))


def test_both_tables_give_a_bound_for_unfinished_transfers(capsys):
    words = "a", "b", "flow.f.transfers.mean"
    assert r"& $\geq 330$ & $20$ & -- \\" in some_unfinished().compare_latex(*words)
    show_differences(some_unfinished().compare(*words), "a", "b")
    assert re.search("transfers are unfinished +330 or more +20 ", capsys.readouterr().out)


@pytest.mark.parametrize(
    ("text", "written"),
    [
        ("a_b & 5% #$ {}", r"a\_b \& 5\% \#\$ \{\}"),
        (r"\x~", r"\textbackslash{}x\textasciitilde{}"),
        ("[1]--é中", r"{[}1{]}-{}-\'{e}(U+4E2D)"),
    ],
)
def test_latex_sets_a_users_text_as_it_is(text, written):
    assert escaped(text) == written
