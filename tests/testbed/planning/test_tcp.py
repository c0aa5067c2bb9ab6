"""How the key `tcp` is read, which end gets which setting, and what is refused."""

from dataclasses import replace

import pytest

from fairbed import InputError, Scenario
from fairbed.builder import document_of
from fairbed.scenario.reading.validation import validate
from fairbed.scenario.tcp import TcpSettings
from fairbed.testbed.network.settings.tcp import most_receive_buffer
from fairbed.testbed.planning.assembly import make_plan
from fairbed.testbed.planning.tcp import at_end, require_settings_hold, whole_hosts

LINK = Scenario(tool="builtin").link("a", "b", rate="10Mbit")
HOSTS = LINK.host("u", "a").host("v", "b").host("w", "a")
COMMAND = {"type": "command", "client": ["true"]}


def planned(scenario):
    return make_plan(validate(document_of(scenario), ["fifo"]), "fifo", 1)


def test_dotted_keys_build_the_table_and_it_is_saved_in_its_usual_form():
    scenario = LINK.flow("f", "a", "b").set("flow.f.tcp.rto_min", "0.01s")
    scenario = scenario.set("flow.f.tcp.initcwnd", "4p").set("tcp.sack", "off")
    saved = scenario.resolved()
    assert saved["flow"][0]["tcp"] == {"rto_min": "10ms", "initcwnd": 4}
    assert saved["tcp"] == {"sack": False}


def test_a_scenario_without_the_key_is_saved_without_it():
    saved = HOSTS.flow("f", "u", "v").resolved()
    assert not any("tcp" in table for table in (saved, *saved["host"], *saved["flow"]))


@pytest.mark.parametrize(
    ("table", "said"),
    [
        ({"rto_min": "200us"}, "below 1ms, the shortest tick"),
        ({"rto_min": "1.5ms"}, "whole milliseconds"),
        ({"rto_min": 10}, "its rto_min"),
        ({"initcwnd": 0}, "from 1 to 1000 packets"),
        ({"initcwnd": 2.5}, "whole number"),
        ({"sack": "sometimes"}, "its sack"),
        ({"rtomin": "1ms"}, 'has no "rtomin".*rto_min'),
        ("1ms", "must be a table"),
        ({"initcwnd": 46}, "45 of this flow's packets"),
        ({"sack": False, "loss_probes": True}, "none without SACK"),
    ],
)
def test_a_wrong_table_is_refused(table, said):
    with pytest.raises(InputError, match=said):
        planned(LINK.flow("f", "a", "b", tcp=table))


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"type": "udp", "rate": "1Mbit", "tcp": {"sack": False}}, 'a "udp" flow has no tcp'),
        ({"cc": "bbr", "tcp": {"pacing": False}}, "BBR always paces"),
        ({"window": "4p", "tcp": {"initcwnd": 5}}, "holds it to 4 packets"),
        ({"window": "4p", "tcp": {"delayed_ack": True}}, "needs its ACKs at once"),
        ({"cc": "prague", "tcp": {"initcwnd": 4}}, "sent over UDP"),
        (COMMAND | {"client_at": "from", "tcp": {"initcwnd": 50}}, "65,535 bytes"),
    ],
)
def test_a_setting_that_the_flow_would_undo_is_refused(keys, said):
    with pytest.raises(InputError, match=said):
        planned(LINK.set("clock", "virtual").flow("f", "a", "b", **keys))


def test_a_flow_overrides_its_host_and_that_the_scenario():
    scenario = HOSTS.set("tcp", {"initcwnd": 2, "rto_min": "9ms", "pacing": True})
    scenario = scenario.set("host.u.tcp", {"initcwnd": 3, "rto_min": "5ms"})
    plan = planned(scenario.flow("f", "u", "v", tcp={"initcwnd": 4}))
    expected = TcpSettings(rto_min=0.005, initcwnd=4, pacing=True)
    assert at_end(plan, "u", "v", plan.flows[0].tcp) == expected


def test_a_host_takes_only_the_least_timeout_from_its_peer():
    scenario = HOSTS.set("host.u.tcp", {"initcwnd": 3, "rto_min": "5ms"}).flow("f", "u", "v")
    assert at_end(planned(scenario), "v", "u") == TcpSettings(rto_min=0.005)


def test_acks_that_would_outlast_the_timeout_must_be_asked_for():
    scenario = HOSTS.set("host.u.tcp.rto_min", "5ms").set("host.v.tcp.rto_min", "200ms")
    with pytest.raises(InputError, match='host "v" would delay its ACKs for longer than 5ms'):
        planned(scenario.flow("f", "u", "v"))
    assert planned(scenario.set("host.v.tcp.delayed_ack", True).flow("f", "u", "v"))


@pytest.mark.parametrize(
    ("key", "keys"),
    [
        ("sack", {"tcp": {"sack": False}}),
        ("loss_probes", {"tcp": {"loss_probes": False}}),
        ("pacing", COMMAND | {"tcp": {"pacing": True}}),
    ],
)
def test_flows_of_one_host_cannot_differ_in_what_holds_for_all_of_it(key, keys):
    with pytest.raises(InputError, match=f'"f" and flow "g" differ in tcp.{key} at host "u"'):
        planned(HOSTS.flow("f", "u", "v", **keys).flow("g", "u", "v"))


def test_flows_at_a_router_that_differ_get_a_host_each():
    scenario = LINK.flow("f", "a", "b").flow("g", "a", "b", tcp={"sack": False})
    plan = planned(scenario.flow("h", "a", "b", tcp={"initcwnd": 2}))
    assert [flow.hosts[0] for flow in plan.flows] == ["a.host", "a.host-2", "a.host"]


def test_a_shared_receiver_keeps_sack_for_the_flows_that_have_it():
    plan = planned(HOSTS.flow("f", "u", "v", tcp={"sack": False}).flow("g", "w", "v"))
    assert {name: x.sack for name, x in whole_hosts(plan).items()} == {
        "u": False,
        "w": True,
        "v": True,
    }


def test_built_in_flows_of_one_host_are_paced_one_by_one():
    plan = planned(HOSTS.flow("f", "u", "v", tcp={"pacing": True}).flow("g", "u", "v"))
    assert [flow.paced_at for flow in plan.flows] == [{"u"}, set()]
    assert not whole_hosts(plan)["u"].pacing


def test_a_flow_cannot_take_sack_from_the_programs_of_a_live_host():
    plan = planned(HOSTS.flow("f", "u", "v", tcp={"sack": False}))
    with pytest.raises(InputError, match=r'what "[uvw]" sends to "[uvw]" differ in tcp\.sack'):
        require_settings_hold(replace(plan, is_live=True))


def test_iperf3_keeps_its_whole_buffer_on_the_benchmarks_path_without_a_link():
    scenario = LINK.host("x", "a").host("y", "b").flow("f", "x", "y", tool="iperf3")
    checked = validate(document_of(scenario), ["fifo"])
    checked.spec.host[1].at = "a"
    assert most_receive_buffer(make_plan(checked, "fifo", 1), "y") == float("inf")
