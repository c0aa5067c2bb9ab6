import json

import pytest

from fairbed import InputError, Scenario
from fairbed.testbed.addresses import POOL
from fairbed.testbed.document import bundled, from_tables, read_document
from fairbed.testbed.planner import make_plan
from fairbed.testbed.tracefile import load_trace
from fairbed.testbed.traffic import iperf3
from fairbed.testbed.validation import validate

CLEAN = """\
duration = "12s"  # caf\xe9
[[link]]
from = "r1"
to = "r2"
rate = "10Mbit"

[[flow]]
name = "web"
from = "r1"
to = "r2"
type = "tcp"
count = 4
ecn = true
rtt = "40ms"
"""


@pytest.fixture
def resolve(tmp_path):
    def resolve(content):
        path = tmp_path / "lab.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return Scenario.load(path).resolved()

    return resolve


def plan_of(scenario, scheme="fifo"):
    return make_plan(validate(from_tables(scenario.resolved()), [scheme], live=True), scheme, 1)


@pytest.mark.parametrize("name", bundled())
def test_a_bundled_scenario_resolves_to_itself(name):
    resolved = Scenario.load(name).resolved()
    assert Scenario(**json.loads(json.dumps(resolved))).resolved() == resolved


@pytest.mark.parametrize(
    "variant",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.encode("cp1252"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(" ", "\xa0"),
        CLEAN.replace('= "', "= \u201c").replace('"', "\u201d"),
        f"\n\n```toml\n{CLEAN}```\n",
        CLEAN.replace("rate", "Rate").replace("[flow]", "[FLOW]").replace("tcp", "TCP"),
        CLEAN.replace("= 4", '= "4"').replace("true", "True"),
        CLEAN.replace("[[link]]", "[link]"),
    ],
    ids=range(12),
)
def test_a_file_as_people_save_it_means_the_same(resolve, variant):
    assert resolve(variant) == resolve(CLEAN)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"10Mbit"', '"10"', r'lab.toml: line 5: link.0.rate: "10" has no unit; write 10Mbit'),
        ('"10Mbit"', "10Mbit", "line 5.*need quotes"),
        ("count", "cuont", 'line 12: flow.0.cuont: unknown key; did you mean "count"'),
        ("count = 4", 'warmup = "1s"', "move it above the first"),
        ("count = 4", "count = 0", "from 1 to"),
        ("count = 4", "weight = nan", "finite"),
        ("count = 4", 'cc = "cubik"', 'no congestion control "cubik"; did you mean "cubic"'),
        ("count = 4", 'rate = "1Mbit"', 'a "tcp" flow has no rate'),
        ("count = 4", 'stop = "1s"', "ends within the warm-up"),
        ('"40ms"', '["40ms", "50ms", "60ms"]', "3 values do not go into a count of 4"),
        ('"tcp"', '"udp"', "needs rate"),
        ('to = "r2"\ntype', 'to = "R2"\ntype', 'did you mean "r2"'),
        ('to = "r2"\ntype', 'to = "r1"\ntype', "no path"),
        ("duration", 'schemes = ["mine.py:X"]\nduration', "never loads code"),
        ("duration", 'schemes = ["tuff"]\nduration', 'did you mean "tuf"'),
        ("duration", "scheme.red.max_pp = 1\nduration", 'did you mean "max_p"'),
        ("duration", 'scheme.red = {min_th = "9p", max_th = "3p"}\nduration', "must be below"),
        ("duration", "x = " + "[" * 2000 + "]" * 2000 + "\nduration", "nested deeper"),
    ],
    ids=lambda value: value[:20],
)
def test_a_mistake_is_named_with_its_remedy(resolve, old, new, message):
    with pytest.raises(InputError, match=message):
        resolve(CLEAN.replace(old, new))


def test_a_legacy_code_page_in_a_name_is_not_guessed(resolve):
    with pytest.raises(InputError, match="line 8: the text is not UTF-8"):
        resolve(CLEAN.replace("web", "w\xe9b").encode("cp1252"))


def test_all_mistakes_are_reported_at_once(resolve):
    text = 'warmup = "20s"\nmtu = "big"\n' + CLEAN.replace('"40ms"', '"1ms"')
    text = text.replace("rate =", 'buffer = "100B"\nrate =') + CLEAN[CLEAN.index("[[flow]]") :]
    with pytest.raises(InputError) as caught:
        resolve(text)
    for said in ("mtu", "nothing to measure", "less than one packet", "below the path's", "twice"):
        assert said in str(caught.value)


def test_a_huge_count_is_refused_before_any_work(resolve):
    with pytest.raises(InputError, match="limit of 10000"):
        resolve(CLEAN.replace("count = 4", "count = 1000000000"))


@pytest.mark.parametrize(
    "text",
    [
        CLEAN + "# padding\n" * 500_000,
        CLEAN + "".join(f'[[link]]\nfrom = "r1"\nto = "n{n}"\nrate = "1M"\n' for n in range(101)),
        CLEAN.replace('"12s"', '"2000min"'),
        CLEAN.replace("rate =", 'buffer = "1000GB"\nrate ='),
    ],
    ids=["size", "routers", "duration", "packets"],
)
def test_past_a_limit_the_limit_is_named(resolve, text):
    with pytest.raises(InputError, match=r"limit|at most"):
        resolve(text)


def test_keys_are_set_by_number_or_by_name():
    changes = {"link.0.rate": "5Mbit", "flow.cubic.count": 2, "scheme.red.max_p": 0.2}
    spec = validate(read_document("demo").edit(changes)).spec
    assert (spec.link[0].rate, spec.flow[1].count, spec.scheme["red"]) == (5e6, 2, {"max_p": 0.2})
    with pytest.raises(InputError, match='did you mean "cubic"'):
        read_document("demo").edit({"flow.cubik.count": 2})


def test_a_range_gives_each_flow_its_own_rtt_with_the_path_included():
    flows = plan_of(Scenario.load("rtt-30")).flows
    assert [flow.rtt_s for flow in flows] == pytest.approx([n / 100 for n in range(2, 32)])
    assert flows[0].extra_delay_s == pytest.approx(0.01)


def test_weights_can_follow_access_and_ecn_follows_the_scheme():
    flows = plan_of(Scenario.load("access"), "chablis").flows
    assert [(flow.weight, flow.ecn) for flow in flows] == [
        (weight, True) for weight in (1, 2, 4, 8)
    ]
    assert not plan_of(Scenario.load("access"), "chardonnay").flows[0].ecn


def test_routes_move_while_a_link_is_down():
    plan = plan_of(Scenario.load("reroute"))
    paths = [plan.path(plan.flows[0], time_s) for time_s in (5, 7, 11)]
    assert paths == [[("r1", "r2")], [("r1", "r3"), ("r3", "r2")], [("r1", "r2")]]
    assert plan.links[0].capacity_bits(5, 11) == 20e6


def test_every_address_is_unique_and_inside_its_blocks():
    plan = plan_of(Scenario.load("parking-lot").set("flow.0.count", 300).host("alice", "r2"))
    hosts = {host.name: host.block for host in plan.hosts}
    routers = {router.name: router.block for router in plan.routers}
    ends = [(a, h) for f in plan.flows for a, h in zip((f.source, f.sink), f.hosts, strict=True)]
    assert len({address for address, _ in ends}) == len(ends)
    assert all(type(POOL)(address).subnet_of(hosts[host]) for address, host in ends)
    assert all(host.block.subnet_of(routers[host.router]) for host in plan.hosts)
    assert all(block.subnet_of(POOL) for block in routers.values())


def test_two_kinds_of_label_cannot_share_a_run():
    with pytest.raises(InputError, match="one label"):
        plan_of(Scenario.load("relabel").set("link.0.scheme", "tuf"), "csfq")


def test_without_iperf3_the_generator_is_used_and_that_is_said(monkeypatch):
    monkeypatch.setenv("PATH", "/nowhere")
    plan = plan_of(Scenario.load("demo"))
    assert {flow.tool for flow in plan.flows} == {"builtin"}
    assert "iperf3 is not installed" in plan.notes[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1\n\n2\nx\n", "line 4"),
        ("5\n3\n", "line 2: 3 comes after 5"),
        ("1.5", "line 1"),
        ("0", "above 0"),
        ("", "above 0"),
    ],
)
def test_a_bad_trace_is_named_by_line(tmp_path, text, message):
    (tmp_path / "t").write_text(text)
    with pytest.raises(InputError, match=message):
        load_trace(tmp_path / "t")


def test_a_trace_is_found_beside_its_scenario_in_any_encoding(resolve, tmp_path):
    (tmp_path / "cell").write_bytes("1\r\n2 \r\n\r\n4\r\n".encode("utf-16"))
    link = resolve(CLEAN.replace('rate = "10Mbit"', 'trace = "cell"'))["link"][0]
    assert (link["rate"], link["trace"]) == ("9Mbit", str(tmp_path / "cell"))


@pytest.mark.parametrize(
    ("keys", "buffers"),
    [
        ({"reverse": {"rate": "1Mbit"}}, [1_250_000, 15_000]),
        ({"reverse": {"rate": "1Mbit"}, "buffer": "1MB"}, [1e6, 1e6]),
        ({"reverse": {"rate": "1Mbit", "buffer": "9kB"}}, [1_250_000, 9000]),
        ({"reverse": {"trace": "12"}}, [1_250_000, 150_000]),
        ({"trace": "12"}, [150_000, 1_250_000]),
    ],
)
def test_each_direction_has_its_own_default_buffer(tmp_path, monkeypatch, keys, buffers):
    (tmp_path / "12").write_text("1")
    monkeypatch.chdir(tmp_path)
    plan = plan_of(Scenario().link("a", "b", rate="100Mbit", **keys))
    assert [link.schedule[0].buffer.value for link in plan.links] == buffers


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"reverse": {"jitter": "1ms"}, "schedule": [{"at": 1, "delay": 0}]}, "jitter"),
        ({"reverse": {"delay": "60s"}}, "limit"),
        ({"schedule": [{"at": 1, "delay": "60s"}]}, "limit"),
    ],
)
def test_the_rules_hold_for_the_way_back_and_for_every_step(keys, message):
    with pytest.raises(InputError, match=message):
        Scenario().link("a", "b", rate="1Gbit", **keys).resolved()


@pytest.mark.parametrize(
    ("version", "udp_tool", "patient"),
    [
        ("3.9", "iperf3", False),
        ("3.12", "iperf3", True),
        ("3.16", "builtin", True),
        ("3.17.1", "builtin", True),
        ("3.18", "iperf3", True),
    ],
)
def test_iperf3_is_asked_only_what_its_version_can_do(
    tmp_path, monkeypatch, version, udp_tool, patient
):
    (tmp_path / "iperf3").write_text(f"#!/bin/sh\necho iperf {version} '(cJSON 1.7)'")
    (tmp_path / "iperf3").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    plan = plan_of(Scenario.load("demo").set("duration", 200))
    flood, tcp = plan.flows[:2]
    assert (flood.tool, tcp.tool, bool(plan.notes)) == (udp_tool, "iperf3", udp_tool == "builtin")
    assert ("--rcv-timeout" in iperf3.server_command(tcp, plan)) == patient
