import contextlib
from dataclasses import replace
from random import Random
from types import SimpleNamespace

import pytest

from fairbed.scenario.reading.validation import validate
from fairbed.studies.papers import catalogue, chablis
from fairbed.studies.papers.claims import between, in_any_state, own
from fairbed.studies.papers.modern.targets import jain_of_others
from fairbed.studies.papers.writeup import word
from fairbed.studies.study.data import Data
from fairbed.studies.study.definition import cases_of
from fairbed.studies.study.verdicts import LOOKS, judge, unsettled


def run_at(rates_mbps):
    """One flow, whose goodput is nine tenths of its throughput, sampled each second."""
    series = [1e6 * rate for rate in rates_mbps]
    mean = sum(series) / len(series)
    flow = SimpleNamespace(
        name="f", throughput_bps=mean, goodput_bps=0.9 * mean, series={"throughput_bps": series}
    )
    return SimpleNamespace(
        flows=[flow], time_s=[1, 2, 3, 4, 5], warmup_s=0, fidelity=SimpleNamespace(ok=True)
    )


def test_a_noisy_goodput_from_one_run_is_inconclusive():
    runs = {"red": run_at([9] * 5), "chablis": run_at([7, 10, 7, 10, 8.5]), "csfq": run_at([1] * 5)}
    result = SimpleNamespace(repeats=1, run=lambda scheme, repeat: runs[scheme])
    (study,) = (each for each in chablis.STUDIES if each.name == "chablis/goodput")
    verdict = judge(study.criteria[1], {case.name: result for case in study.cases})
    assert verdict.measured.mean == pytest.approx(-0.45)
    assert verdict.measured.half_width == pytest.approx(0.9 * 2.776 * 1.5 / 5**0.5, rel=0.01)
    assert word(verdict) == "inconclusive (quick look)"


@pytest.mark.parametrize(
    ("ours", "control", "said"),
    [
        ([5, 5.1, 4.9], [1, 1, 1], "holds"),
        ([5, 5.1], [1, 1], "inconclusive (quick look)"),  # 5.05 ± 0.64
        ([5, 5], [1, 1], "holds (quick look)"),
        ([5, 5.1, 4.9], [5, 5, 5], "inconclusive"),
        ([5, 5.1, 4.9], [1, 4, 4], "inconclusive"),
        ([2, 2.1, 1.9], [5, 5, 5], "differs"),
    ],
)
def test_a_claim_holds_only_over_three_repeats_and_if_its_control_misses(ours, control, said):
    rates = {"tuf": ours, "fifo": control}
    result = SimpleNamespace(repeats=len(ours), run=lambda s, n: run_at([rates[s][n - 1]] * 5))
    claim = own("tuf", between(4.5, 5.5, "", "", lambda d: d.rates("c", "tuf")[0]), "fifo")
    assert word(judge(claim, {"c": result})) == said


def even_result(case):
    """The case's own schemes and flows, with every figure at a million."""
    ones = {key: [1e6] * 50 for key in ("throughput_bps", "retransmits", "drops")}
    figures = dict.fromkeys(("throughput_bps", "goodput_bps", "ideal_bps"), 1e6)
    run = run_at([1])
    run.time_s, run.periods, run.links = range(1, 51), [], [SimpleNamespace(series=ones)] * 6
    flows = validate(replace(case, is_shortened=True).document()[0]).spec.flow
    run.flows = [SimpleNamespace(name=n, series=ones, **figures) for x in flows for n in x.names()]
    run.flow = {x.name: x for x in run.flows}.get
    return SimpleNamespace(run=lambda scheme, _: dict.fromkeys(case.schemes, run)[scheme])


@pytest.mark.parametrize(
    "study", [x for x in catalogue.select([]) if x.cases], ids=lambda x: x.name
)
def test_every_claim_of_the_papers_has_a_control_that_its_study_runs(study):
    results = {case.name: even_result(case) for case in study.cases}
    for claim in study.criteria:
        assert claim.control, claim.text
        plain, control = Data(results), Data(results, swaps=claim.control)
        for data in (plain, control):
            with contextlib.suppress(ZeroDivisionError):  # of figures that are even
                claim.measure(data)
        assert not control.compares_a_run_with_itself(), claim.text


def test_a_control_that_compares_a_run_with_itself_does_not_count():
    result = SimpleNamespace(repeats=3, run=lambda s, n: run_at([{"tuf": 5, "red": 1}[s]] * 5))

    def lead(data):
        return data.rates("c", "tuf")[0] - data.rates("c", "red")[0]

    verdict = judge(own("tuf", between(1, 9, "", "", lead), "red"), {"c": result})
    assert verdict.outcome == "inconclusive"
    assert "with itself" in verdict.why


def with_rates(**rates):
    """A claim that tuf's rate is at least 5, with fifo as its control, and results for it."""
    result = SimpleNamespace(repeats=LOOKS[-1], run=lambda s, n: rates[s][n - 1])
    claim = own("tuf", between(5, 99, "", "", lambda d: d.results["c"].run(*seen(d))), "fifo")

    def seen(data):
        data.read.add(("c", data.actual("tuf")))
        return data.actual("tuf"), data.repeat

    return claim, {"c": result}


def test_settling_stops_at_the_first_look_that_decides():
    claim, results = with_rates(tuf=[6, 7, 8] * 2 + [0] * 18, fifo=[1] * 24)
    assert unsettled(claim, results, LOOKS[:1]) == {("c", "tuf")}
    assert unsettled(claim, results, LOOKS[:2]) == set()
    verdict = judge(claim, results, LOOKS[:2])
    assert verdict.outcome == "holds"
    assert len(verdict.repeats) == 6
    # Student's t for 98.75% and 5 degrees of freedom is 3.81.
    assert verdict.measured.half_width == pytest.approx(3.81 * (0.8 / 6) ** 0.5, rel=0.002)


def test_runs_that_were_made_after_a_deciding_look_count_too():
    verdict = judge(*with_rates(tuf=[7] * 3 + [0] * 21, fifo=[1] * 24), LOOKS)
    assert verdict.outcome == "differs"
    assert len(verdict.repeats) == 24
    assert verdict.in_range() == 3


@pytest.mark.parametrize("about", ["own", "rival"])
def test_a_claim_about_steady_states_needs_twelve_runs(about):
    claim, results = with_rates(tuf=[7] * 24, fifo=[1] * 24)
    claim = replace(in_any_state(claim), about=about)
    assert word(judge(claim, results, LOOKS[:2])) == "holds (quick look)"
    assert unsettled(claim, results, LOOKS[:2]) == {("c", "tuf"), ("c", "fifo")}
    assert word(judge(claim, results, LOOKS[:3])) == "holds"
    assert unsettled(claim, results, LOOKS[:3]) == set()


def test_one_run_in_another_steady_state_contradicts_a_claim_whose_mean_holds():
    claim, results = with_rates(tuf=[9] * 11 + [4] * 13, fifo=[1] * 24)
    assert judge(claim, results, LOOKS[:3]).outcome == "holds"
    verdict = judge(in_any_state(claim), results, LOOKS[:3])
    assert verdict.outcome == "inconclusive"
    assert verdict.why.startswith("11 of 12 runs")
    assert unsettled(in_any_state(claim), results, LOOKS[:3]) == set()


def test_only_a_claim_that_can_still_hold_has_its_control_repeated():
    noisy = [1, 5, 9] * 8
    assert unsettled(*with_rates(tuf=[7] * 24, fifo=noisy), LOOKS[:1]) == {("c", "fifo")}
    assert unsettled(*with_rates(tuf=[2] * 24, fifo=noisy), LOOKS[:1]) == set()


def test_a_claim_rests_on_its_own_runs_and_on_its_controls():
    assert unsettled(*with_rates(tuf=[7] * 24, fifo=[1] * 24), ()) == {("c", "tuf"), ("c", "fifo")}


def test_a_figure_that_the_last_look_could_not_decide_is_given_up_at_the_second():
    # With a deviation of 0.89, 24 repeats give an interval of 2.71 * 0.89 / 24 ** 0.5 = 0.49.
    near = with_rates(tuf=[4.4, 5.4, 6.4] * 8, fifo=[1, 5, 9] * 8)
    further = with_rates(tuf=[4.6, 5.6, 6.6] * 8, fifo=[1] * 24)
    assert ("c", "tuf") in unsettled(*near, LOOKS[:1])
    assert unsettled(*near, LOOKS[:2]) == set()
    assert unsettled(*further, LOOKS[:2]) == {("c", "tuf")}


def test_a_claim_about_a_rival_is_judged_once_by_three_repeats_at_95_percent():
    claim, results = with_rates(tuf=[5, 6, 7] + [6] * 21, fifo=[1] * 24)
    claim = replace(claim, about="rival")
    verdict = judge(claim, results, LOOKS[:1])
    assert unsettled(claim, results, LOOKS[:1]) == set()
    assert verdict.outcome == "inconclusive"
    assert verdict.measured.half_width == pytest.approx(4.303 / 3**0.5, rel=0.002)


def test_settling_decides_a_figure_on_the_very_border_at_most_one_time_in_twenty():
    rng = Random(1)
    decided = 0
    for _ in range(600):
        claim, results = with_rates(tuf=[rng.gauss(5, 1) for _ in range(24)], fifo=[1] * 24)
        decided += any(judge(claim, results, LOOKS[:n]).is_settled() for n in (1, 2, 3, 4))
    assert 10 <= decided <= 36  # 5% is 30, and a sample of 600 scatters by 5


def test_a_flow_that_is_on_for_part_of_a_run_is_judged_by_that_part():
    run = run_at([2] * 5)
    late = {"throughput_bps": [0, 0, 0, 2e6, 2e6]}
    run.flows.append(SimpleNamespace(name="late", throughput_bps=2e6, series=late))
    run.flows.append(SimpleNamespace(name="probe", throughput_bps=1.0))
    for flow in run.flows:
        flow.ideal_bps = 2e6
    data = Data({"c": SimpleNamespace(run=lambda scheme, repeat: run)})
    assert jain_of_others(SimpleNamespace(name="c"), "tuf+")(data) == pytest.approx(1)


@pytest.mark.parametrize("is_quick", [False, True])
def test_every_case_of_the_datacentre_is_a_scenario_on_the_virtual_clock(is_quick):
    studies = catalogue.adapted(catalogue.select(["dctcp", "hcsfq", "fabric"]), (), is_quick)
    specs = [validate(x.document()[0], x.schemes).spec for x in cases_of(studies)]
    assert {spec.clock for spec in specs} == {"virtual"}
