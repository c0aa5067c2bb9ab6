"""The studies of others' results, judged by runs that give just what their sources say."""

from types import SimpleNamespace

import pytest

from fairbed.datapath.units import parse_time
from fairbed.scenario.reading.validation import validate
from fairbed.studies.conformance import synthetic_packet
from fairbed.studies.papers import catalogue, periodic_loss
from fairbed.studies.study.verdicts import judge


def test_published_names_the_seven_sources():
    families = dict.fromkeys(map(catalogue.family, catalogue.select(["Published", "mathis"])))
    assert [*families] == ["rfc9438", "mathis", "ware", "anomaly", "bianchi", "dctcp", "hcsfq"]


def outcomes(name, rate_bps):
    """Judge a study by runs whose first flow has the rate that its scenario should give."""

    def result(case):
        series = {"throughput_bps": [rate_bps(validate(case.document()[0], case.schemes).spec)]}
        flow = SimpleNamespace(name="main", series=series)
        fidelity = SimpleNamespace(ok=True)
        run = SimpleNamespace(flows=[flow], time_s=[1], warmup_s=0, fidelity=fidelity)
        return SimpleNamespace(repeats=3, run=lambda scheme, repeat: run)

    (study,) = catalogue.select([name])
    results = {case.name: result(case) for case in study.cases}
    return {claim.text: judge(claim, results).outcome for claim in study.criteria}


def control_of(spec):
    return spec.flow[0].cc.values[0]


def by_the_rfc(spec, c=0.4):
    """The larger of Reno's window and that of the RFC's equation for CUBIC, in each round trip."""
    every, rtt_s = spec.scheme["periodicloss"]["every"], 2 * spec.link[0].delay
    own = (c * 3.7 / 1.2) ** 0.25 * (rtt_s * every) ** 0.75 if control_of(spec) == "cubic" else 0
    return max(1.2 * every**0.5, own) * 12_000 / rtt_s


def test_the_rfcs_equations_meet_every_claim_of_its_tables():
    assert [*outcomes("rfc9438", by_the_rfc).values()] == ["holds"] * 12


def test_a_cubic_that_never_leaves_renos_window_differs_beyond_the_border():
    found = outcomes("rfc9438", lambda spec: by_the_rfc(spec, c=0))
    differing = [text for text, outcome in found.items() if outcome == "differs"]
    assert differing == ["CUBIC's window at 100 ms, with one loss in 10,000"]


def equal_share(spec):
    return 10e6 / sum(len(flow.names()) for flow in spec.flow)


def test_wares_model_meets_every_claim():
    def by_the_model(spec):
        """The paper's equations 9 to 11."""
        if control_of(spec) != "bbr":
            return equal_share(spec)
        queue = 833 * parse_time(str(spec.link[0].buffer))
        others = max(0, 1 / 2 - 1 / (2 * queue / 33.3) - 4 / queue)
        return 10e6 * (1 - others) * (1 - (queue / 833 + 0.2 + 0.04) / 10)

    assert [*outcomes("ware", by_the_model).values()] == ["holds"] * 4


def test_a_bbr_that_shares_equally_meets_no_claim():
    assert "holds" not in outcomes("ware", equal_share).values()


def test_mathis_law_meets_every_claim():
    def by_the_law(spec):
        return 1.31 / spec.link[0].loss ** 0.5 * 120_000 if control_of(spec) == "reno" else 10e6

    assert [*outcomes("mathis", by_the_law).values()] == ["holds"] * 4


@pytest.mark.parametrize("name", ["rfc9438", "mathis"])
def test_the_laws_of_a_window_are_tried_with_an_ack_for_each_packet(name):
    (study,) = catalogue.select([name])
    for case in study.cases:
        assert validate(case.document()[0], case.schemes).spec.flow[0].tcp.delayed_ack is False


def test_periodic_loss_drops_every_nth_packet(virtual):
    link = virtual(f"{periodic_loss.__file__}:PeriodicLoss", every=4)
    for number in range(1, 11):
        link.send(synthetic_packet(0, 100 + number), now=number)
    assert [packet.size - 100 for packet in link.sent] == [1, 2, 3, 5, 6, 7, 9]
