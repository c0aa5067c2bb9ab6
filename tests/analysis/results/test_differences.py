import json
from pathlib import Path
from random import Random

import pytest
from typer.testing import CliRunner

import fairbed
from fairbed import Difference
from fairbed.analysis.results.differences import differences
from fairbed.analysis.results.intervals import t_quantile
from fairbed.analysis.results.result import Fidelity
from fairbed.cli import app
from fairbed.cli.tables import show_differences

RUN = fairbed.load(Path(__file__).parents[2] / "released/results-1.json").runs[0]
OK = Fidelity(ok=True, reasons=[])


def run(scheme, seed, jain, point=0, fidelity=OK):
    keys = {"scheme": scheme, "seed": seed, "jain": jain, "point": {"x": point}}
    return RUN.model_copy(update=keys | {"fidelity": fidelity})


def pairs(values, point=0):
    return [
        run(x, n, y, point) for n, two in enumerate(values) for x, y in zip("ab", two, strict=True)
    ]


@pytest.mark.parametrize(
    ("confidence", "degrees", "t"),
    [(0.95, 1, 12.706), (0.95, 2, 4.303), (0.99, 5, 4.032), (0.9, 10, 1.812), (0.999, 30, 3.646)],
)
def test_students_t_is_that_of_the_tables(confidence, degrees, t):
    assert t_quantile(confidence, degrees) == pytest.approx(t, abs=0.001)


def test_pairing_takes_out_what_a_seed_does_to_both_schemes():
    (found,) = differences(pairs([(0.11, 0.1), (0.52, 0.5), (0.915, 0.9)]), "a", "b", ["jain"])
    assert (found.difference, found.low, found.high) == pytest.approx(
        (0.015, 0.00258, 0.02742), abs=1e-5
    )
    assert found.verdict == "higher"


@pytest.mark.parametrize("points", [1, 6])
@pytest.mark.parametrize("repeats", [2, 5])
@pytest.mark.parametrize("noise", ["normalvariate", "lognormvariate", "uniform"])
def test_equal_schemes_differ_in_at_most_one_comparison_of_twenty(points, repeats, noise):
    """Of 400, 20 are expected, and more than 33 would come by chance once in 500 times."""
    draw, alarms = getattr(Random(1), noise), 0
    for _ in range(400):
        runs = [
            x
            for n in range(points)
            for x in pairs([(draw(0, 1), draw(0, 1)) for _ in range(repeats)], n)
        ]
        alarms += any(
            x.verdict != "no difference shown" for x in differences(runs, "a", "b", ["jain"])
        )
    assert alarms <= 33


def test_the_repeats_that_it_asks_for_show_such_a_difference_about_four_times_in_five():
    (first,) = differences(pairs([(-0.5, 0), (0.5, 0), (1.5, 0)]), "a", "b", ["jain"])
    assert first.verdict == "no difference shown"
    rng = Random(1)
    tries = (
        pairs([(rng.gauss(0.5, 1), 0) for _ in range(first.repeats_needed)]) for _ in range(200)
    )
    assert (
        145 <= sum(differences(x, "a", "b", ["jain"])[0].verdict == "higher" for x in tries) <= 180
    )


def test_unfaithful_runs_and_null_figures_are_left_out_and_one_pair_shows_nothing():
    runs = [*pairs([(0.9, 0.1), (None, 0.1)]), run("a", 7, 0.9)]
    runs.append(run("b", 7, 0.1, fidelity=Fidelity(ok=False, reasons=["late"])))
    (found,) = differences(runs, "a", "b", ["jain"])
    assert (found.pairs, found.left_out, found.low) == (1, 2, None)
    assert found.verdict == "no difference shown"


def test_an_older_result_has_the_new_figures_as_null():
    (found,) = differences(pairs([(1, 1), (1, 1)]), "a", "b", ["flow.tcp.queue_delay.p50"])
    assert (found.pairs, found.difference) == (0, None)
    assert (RUN.flows[0].marked, RUN.flows[0].addresses) == (None, None)


@pytest.mark.parametrize(
    ("a", "figure", "said"),
    [("c", "jain", "no scheme"), ("b", "jain", "two different"), ("a", "flow.tcp.los", '"loss"')],
)
def test_a_wrong_name_is_refused(a, figure, said):
    with pytest.raises(fairbed.InputError, match=said):
        differences(pairs([(1, 1)]), a, "b", [figure])


def test_a_figure_that_no_pair_has_is_unknown(capsys):
    show_differences([Difference({}, "flow.web.loss", pairs=0, left_out=2)], "a", "b")
    assert "unknown" in capsys.readouterr().out


def swept_over_cc():
    """Under each scheme, bbr's index is lower than cubic's by that scheme's own amount."""
    runs = [
        run(scheme, seed, 0.9 - lower * (cc == "bbr") + seed / 100).model_copy(
            update={"point": {"flow.x.cc": cc}, "repeat": seed}
        )
        for scheme, lower in (("fifo", 0.3), ("drr", 0.1))
        for cc in ("bbr", "cubic")
        for seed in (1, 2)
    ]
    scenario = {"schemes": ["fifo", "drr"], "sweep": {"flow.x.cc": ["bbr", "cubic"]}}
    stored = fairbed.load(Path(__file__).parents[2] / "released/results-1.json")
    return stored.model_copy(update={"scenario": scenario, "runs": runs, "repeats": 2})


def test_two_values_of_a_key_are_compared_under_each_scheme():
    found = swept_over_cc().compare("bbr", "cubic", by="flow.x.cc")
    assert {each.point["scheme"]: each.difference for each in found} == pytest.approx(
        {"fifo": -0.3, "drr": -0.1}
    )


@pytest.mark.parametrize(
    ("a", "by", "said"),
    [("reno", "flow.x.cc", 'flow.x.cc was never "reno"'), ("bbr", "flow.y.cc", 'mean "flow.x.cc"')],
)
def test_a_wrong_key_or_value_is_refused(a, by, said):
    with pytest.raises(fairbed.InputError, match=said):
        swept_over_cc().compare(a, "cubic", by=by)


@pytest.fixture
def compare_three(tmp_path):
    """Over three seeds, mine leads cubic by 0.1, 0.2 and 0.3, and bbr by twice as much."""
    runs = [
        run("fifo", seed, 0.9 - step * seed).model_copy(
            update={"point": {"flow.x.cc": cc, "flow.y.cc": "bbr"}, "repeat": seed}
        )
        for cc, step in (("mine", 0), ("cubic", 0.1), ("bbr", 0.2))
        for seed in (1, 2, 3)
    ]
    sweep = {"flow.x.cc": ["mine", "cubic", "bbr"], "flow.y.cc": ["bbr"]}
    keys = {"scenario": {"schemes": ["fifo"], "sweep": sweep}, "runs": runs, "repeats": 3}
    saved = swept_over_cc().model_copy(update=keys).model_dump_json(by_alias=True)
    (tmp_path / "results.json").write_text(saved)
    return lambda words: CliRunner().invoke(app, ["compare", str(tmp_path), *words.split()])


def test_a_swept_value_needs_no_name_for_its_key(compare_three):
    (found,) = json.loads(compare_three("mine cubic --json").stdout)["points"]
    assert found["difference"] == pytest.approx(0.2)


def test_the_intervals_against_several_others_hold_together(compare_three):
    found = json.loads(compare_three("mine cubic bbr --json").stdout)
    highs = {each["point"]["against"]: each["high"] for each in found["points"]}
    half = 6.2053 * 0.1 / 3**0.5  # Student's t at 97.5%, for two degrees of freedom
    assert highs == pytest.approx({"cubic": 0.2 + half, "bbr": 0.4 + 2 * half}, abs=1e-4)
    assert found["missing"] == []


def test_a_table_has_a_labelled_row_for_each_other(compare_three):
    table = compare_three("mine cubic bbr --latex --label bbr=BBR").stdout
    assert "cubic & BBR & $0.900$ & $0.700$ & $0.200$" in table
    assert "BBR & BBR & $0.900$ & $0.500$ & $0.400$" in table


@pytest.mark.parametrize(
    ("words", "said"),
    [
        ("bbr cubic", "a value of flow.x.cc and flow.y.cc; choose one with --by"),
        ("mine cubic cubic", "only once"),
        ("mine cubic mine", "only once"),
        ("mine cubic reno", 'flow.x.cc was never "reno"'),
    ],
)
def test_an_unclear_comparison_is_refused(compare_three, words, said):
    assert said in str(compare_three(words).exception)


def test_a_studys_folder_points_to_a_result_in_it(tmp_path):
    (tmp_path / "runs/queue-mine").mkdir(parents=True)
    (tmp_path / "runs/queue-mine/results.json").touch()
    with pytest.raises(fairbed.InputError, match=r"holds a study; .* like .*runs/queue-mine$"):
        fairbed.load(tmp_path)
