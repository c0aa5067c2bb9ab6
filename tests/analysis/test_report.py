"""What report.html shows, in which order, and what it folds away."""

import base64
import re
from html.parser import HTMLParser
from itertools import product

import pytest

import fairbed
from fairbed.analysis.report.answer import answers, headline
from fairbed.analysis.report.heat_maps import heat_maps
from fairbed.analysis.report.page import Report, fill_template
from fairbed.analysis.report.style import new_chart, styled
from fairbed.analysis.report.topology import topology
from fairbed.analysis.results.result import Estimate, FlowResult
from fairbed.analysis.results.summary import summarise
from fairbed.studies.study.writing import Bad, PageSection, TextTable

PHONE_PX = 374  # of a picture, on a screen of 390


class Outline(HTMLParser):
    """The answers, alarms, pictures and rows of a page in their order, open or folded away."""

    def __init__(self, page):
        super().__init__()
        self.shown, self.folded, self.pictures, self.closed = [], [], [], []
        self.feed(page)

    def handle_starttag(self, tag, attributes):
        given = dict(attributes)
        kind = given.get("class") if tag == "div" else tag
        if tag == "details":
            self.closed.append("open" not in given)
        if kind in ("answer", "alarm", "img", "tr"):
            (self.folded if any(self.closed) else self.shown).append(kind)
        if tag == "img":
            self.pictures.append(given["alt"])

    def handle_endtag(self, tag):
        if tag == "details":
            self.closed.pop()


@pytest.fixture
def made_up(stored):
    """Make a result from copies of one run. `change` may edit each, and sees its point."""

    def made_up(flows=2, schemes=("fifo", "drr"), points=({},), change=lambda run: None):
        result = fairbed.load(stored)
        model, result.runs, result.repeats = result.runs[0], [], 1
        model.links, model.periods, model.fidelity.ok = model.links[:2], [], True
        model.flows = [model.flows[0].model_copy(update={"name": f"f-{n}"}) for n in range(flows)]
        for flow in model.flows:
            flow.throughput_bps = flow.ideal_bps
        for point, scheme in product(points, schemes):
            run = model.model_copy(deep=True, update={"scheme": scheme, "point": point})
            change(run)
            result.runs.append(run)
        result.summary = summarise(result.runs)
        return result

    return made_up


@pytest.fixture
def undetailed(monkeypatch):
    """Leaves out a sweep's sections on single points, which take most of the time."""
    monkeypatch.setattr("fairbed.analysis.report.sections._points_in_detail", lambda *_: ())


def page_of(result):
    return Report({"made up": result}).html()


def rates(*mbps):
    return [{"link.0.rate": f"{each}Mbit"} for each in mbps]


def spoil_fifo(run):
    run.fidelity.ok = run.scheme != "fifo"


def test_the_main_plots_stand_between_the_answer_and_the_first_table(made_up):
    outline = Outline(page_of(made_up()))
    assert outline.shown[:6] == ["answer", *["img"] * 4, "tr"]
    assert outline.pictures[0] == "Each flow's rate against its ideal"


def test_a_warning_comes_before_all_else(made_up):
    assert Outline(page_of(made_up(change=spoil_fifo))).shown[:3] == ["alarm", "answer", "img"]


def test_results_side_by_side_begin_with_the_warnings_of_any(made_up):
    results = {"good": made_up(schemes=["drr"]), "bad": made_up(2, ["fifo"], change=spoil_fifo)}
    assert Outline(Report(results).html()).shown[:3] == ["alarm", "answer", "img"]


@pytest.mark.parametrize(("flows", "shown"), [(6, 3 + 13), (7, 3)])
def test_a_table_of_over_twelve_rows_is_folded(made_up, flows, shown):
    """The schemes' table has a header and two rows, and the flows' has two for each flow."""
    outline = Outline(page_of(made_up(flows)))
    assert outline.shown.count("tr") == shown
    assert (outline.shown + outline.folded).count("tr") == 3 + (1 + 2 * flows) + 3


def test_a_long_sweep_has_one_answer_and_no_open_table(made_up, undetailed):
    outline = Outline(page_of(made_up(points=rates(*range(1, 8)))))
    assert outline.shown[:2] == ["answer", "img"]
    assert set(outline.shown[1:]) == {"img"}


def test_a_sweeps_answer_gives_each_schemes_range_and_leaves_out_the_unfaithful(made_up):
    def change(run):
        mbps = int(run.point["link.0.rate"][0])
        run.jain = 0.9 if run.scheme == "drr" else mbps / 10
        run.fidelity.ok = (run.scheme, mbps) != ("fifo", 8)

    result = made_up(points=rates(2, 4, 8), change=change)
    assert headline(result, answers(result)) == (
        "Over the 3 points, Jain's index was 0.900 for drr and 0.200 to 0.400 for fifo "
        "(faithful at 2 of them)."
    )


def test_a_sweeps_answer_names_a_flawed_scheme(made_up):
    def starve(run):
        run.flows[0].throughput_bps *= run.scheme == "drr" or run.point != rates(2)[0]

    result = made_up(8, points=rates(1, 2), change=starve)
    assert headline(result, answers(result)).count("Some runs of fifo had a flaw") == 1


def times(value):
    return {"p50": value, "p90": value, "p99": value}


def ended(value, **rest):
    return {"started": 9, "unfinished": 0, "completion_ms": times(value), "mean_ms": value, **rest}


def slowed(value):
    sized = times(value) | {"mean": value, "mean_ms": 1, "started": 3, "unfinished": 0}
    return ended(1, slowdown=sized | dict.fromkeys(("small", "medium", "large"), sized))


@pytest.mark.parametrize(
    ("name", "figures"),
    [
        ("completion-p50", lambda x: {"type": "short", "transfers": ended(x)}),
        ("slowdown-p99", lambda x: {"type": "short", "transfers": slowed(x)}),
        ("completion", lambda x: {"type": "tcp", "transfers": ended(x)}),
        ("query-p99", lambda x: {"type": "query", "queries": ended(x, timed_out=0)}),
        ("page-p50", lambda x: {"type": "page", "pages": ended(1, load_ms=times(x))}),
        ("mos", lambda x: {"type": "voice", "mos": x}),
        ("rtt-p50", lambda x: {"type": "probe", "rtt_percentiles_ms": times(x)}),
        ("airtime", lambda x: {"airtime": x / 100}),
    ],
)
def test_a_sweep_leads_with_what_its_scenario_measures(made_up, undetailed, name, figures):
    def change(run):
        own = figures(int(run.point["link.0.rate"][0]) + 1) | {"name": "mine"}
        run.flows[0] = FlowResult(**run.flows[0].model_dump() | own)

    (part,) = Report({"made up": made_up(2, ["fifo"], rates(1, 3), change)}).parts
    chart = next(x for x in part.sections[0].charts if x.name == f"sweep1-{name}-1")
    assert chart.figure.axes[0].lines[0].get_xydata().tolist() == [[1, 2], [3, 4]]


def test_a_sweep_plots_the_link_that_is_busiest_at_each_point(made_up, undetailed):
    def change(run):
        busiest = run.point == rates(2)[0]
        run.links[busiest].utilization, run.links[not busiest].utilization = 0.8, 0.1

    figure = made_up(2, ["fifo"], rates(1, 2), change).figures()["sweep1-utilisation"]
    assert [*figure.axes[0].lines[0].get_ydata()] == [80, 80]


def test_settings_that_would_crowd_a_plot_get_their_own(made_up, undetailed):
    keys = "flow.f.cc", "link.0.rate", "link.0.ecn"
    grid = product(["reno", "bbr", "cubic"], ["1Mbit", "2Mbit"], [True, False])
    figures = made_up(points=[dict(zip(keys, x, strict=True)) for x in grid]).figures()
    axes = figures["sweep6-jain"].axes[0]
    assert axes.get_title("left").endswith("at flow.f.cc=cubic, link.0.ecn=False")
    assert axes.get_xlabel() == "Link rate (Mbit/s)"


def test_many_schemes_over_names_are_still_plotted(made_up, undetailed):
    points = [{"flow.f.cc": "reno"}, {"flow.f.cc": "bbr"}]
    figure = made_up(2, [*"abcdefghijkl"], points).figures()["sweep1-jain"]
    assert [x.get_text() for x in figure.axes[0].get_xticklabels()] == [*"abcdefghijkl"]


def test_what_was_not_measured_gets_no_empty_plot(made_up):
    def change(run):
        run.time_s = run.time_s[-2:]
        for each in (*run.links, *run.flows):
            each.series = {key: values[-2:] for key, values in each.series.items()}
        for link in run.links:
            link.queue_delay_ms, link.drops, link.marks = None, {}, 0

    assert set(made_up(change=change).figures()) == {"rates", "topology"}


def least_text_px(svg):
    width_pt = float(re.search(r'<svg [^>]*width="([\d.]+)pt"', svg)[1])
    return min(map(float, re.findall(r"font(?:-size)?: ([\d.]+)px", svg))) * PHONE_PX / width_pt


def test_no_text_of_a_plot_is_under_ten_pixels_on_a_phone(made_up):
    points = [x | {"link.0.delay": y} for x in rates(1, 2) for y in ("1ms", "2ms")]
    pictures = re.findall(r'base64,([^"]+)"', page_of(made_up(2, ["fifo"], points)))
    assert min(least_text_px(base64.b64decode(each).decode()) for each in pictures) >= 10


@pytest.mark.parametrize("leaves", [0, 2, 6, 9, 36])
def test_the_labels_of_a_fabric_or_a_chain_are_readable_and_apart(leaves):
    scenario = fairbed.Scenario.load("leaf-spine" if leaves else "parking-lot")
    if leaves:
        scenario = scenario.set("fabric.leaves", leaves)
    with styled():
        chart = topology({"sweep": {}, "link": [], "host": []} | scenario.resolved())
    assert least_text_px(chart.image("svg").decode()) >= 10
    chart.figure.set_dpi(72)
    boxes = [x.get_window_extent() for x in chart.figure.axes[0].texts if x.get_text()]
    assert [box.count_overlaps(boxes) for box in boxes] == [1] * len(boxes)


def test_a_studys_page_has_its_plots_first_and_folds_all_of_a_long_table_but_its_failures():
    with styled():
        chart, _ = new_chart("a", "A", "x", "y")
    table = TextTable(["case", "verdict"], [["a", "holds"]] * 12 + [["b", Bad("differs")]])
    section = PageSection("Study", "12 of 13 hold.", [table], charts=[chart])
    outline = Outline(fill_template("study.html.j2", sections=[section]))
    assert outline.shown == ["answer", "tr", "tr", "img"]
    assert outline.folded == ["tr"] * 14


def test_a_studys_page_begins_by_naming_the_sections_that_have_warnings():
    sections = [PageSection("All", "Fine."), PageSection("<Late>", alarms=["UNFAITHFUL"])]
    page = fill_template("study.html.j2", sections=sections)
    assert Outline(page).shown == ["alarm", "answer", "alarm"]
    assert "under &lt;Late&gt;." in page


def test_the_contents_of_a_long_study_lead_to_its_sections():
    page = fill_template("study.html.j2", sections=[*map(PageSection, "ABCDE")])
    links = re.findall(r'href="#(\w+)">(\w)<', page)
    assert links == re.findall(r'<h2 id="(\w+)">(\w)<', page)
    assert [title for _, title in links] == [*"BCDE"]


def test_a_result_without_flows_has_no_table_of_them(stored):
    result = fairbed.load(stored)
    result.runs = [result.runs[0].model_copy(update={"flows": [], "periods": [], "jain": None})]
    result.summary = summarise(result.runs)
    assert "Each flow<" not in page_of(result)


def test_a_grid_of_incasts_has_heat_maps_of_the_queries_time(made_up):
    result = made_up(schemes=["fifo"], points=[{"a": a, "b": 1} for a in (1, 2)])
    for each, time_ms in zip(result.summary, (8.5, 1207.0), strict=True):
        each.transfers = {"ask": {"queries.mean_ms": Estimate(mean=time_ms, ci95=None)}}
    with styled():
        first = next(heat_maps(result.summary))
    assert first.title == 'fifo: Mean query time of "ask" (ms)'
    assert [text.get_text() for text in first.figure.axes[0].texts] == ["8.5", "1207"]


def test_a_result_without_jains_index_has_no_column_for_it(made_up):
    result = made_up(change=lambda run: setattr(run, "jain", None))
    assert "<th>Jain" not in Report({"r": result}).html()
    assert "<th>Jain" in Report({"r": made_up()}).html()


def test_a_unit_stays_with_the_word_before_it():
    with styled():
        chart, axes = new_chart("a", "A title", "x", "Query completion time, p99 (ms)")
    chart.figure.set_figheight(3)
    chart.image("svg")
    assert axes.get_ylabel() == "Query completion time,\np99 (ms)"
