from types import SimpleNamespace

import pytest

from fairbed.analysis.claims import judge
from fairbed.papers import chablis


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
    runs = {"red": run_at([9] * 5), "chablis": run_at([7, 10, 7, 10, 8.5])}
    result = SimpleNamespace(repeats=1, run=lambda scheme, repeat: runs[scheme])
    (study,) = (each for each in chablis.STUDIES if each.name == "chablis/goodput")
    verdict = judge(study.claims[1], {case.name: result for case in study.cases})
    assert verdict.measured.mean == pytest.approx(-0.45)
    assert verdict.measured.ci95 == pytest.approx(0.9 * 2.776 * 1.5 / 5**0.5, rel=0.01)
    assert verdict.outcome == "inconclusive"
