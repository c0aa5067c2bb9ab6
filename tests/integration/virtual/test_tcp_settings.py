"""Each setting of the key `tcp` is seen in a capture, for each kind of sender and each family."""

import sys
from itertools import pairwise
from types import SimpleNamespace

import pytest
from scapy.layers.inet import IP, TCP
from scapy.layers.inet6 import IPv6
from scapy.utils import RawPcapReader

import fairbed
from fairbed import Scenario

RTT_S = 0.02
CUT_S = 0.14  # from then on, most links lose everything
SERVER = """
import socket, sys
server = socket.create_server((sys.argv[1], 80), family=socket.getaddrinfo(sys.argv[1], 80)[0][0])
server.accept()[0].sendall(bytes(10**8))
"""
CLIENT = """
import socket, sys
client = socket.create_connection((sys.argv[1], 80))
while client.recv(10**6): pass
"""
COMMAND = {
    "type": "command",
    "server": [sys.executable, "-IS", "-c", SERVER, "{server}"],
    "client": [sys.executable, "-IS", "-c", CLIENT, "{server}"],
}
# After an exchange, Linux hopes that the next ACK too can go with an answer.
TALKER = """
import socket, sys, time
client = socket.create_connection((sys.argv[1], 80))
for _ in range(5):
    client.recv(1000), client.send(b"?")
time.sleep(9)
"""
ANSWERER = """
import socket, sys
peer = socket.create_server((sys.argv[1], 80)).accept()[0]
for _ in range(6):
    peer.send(bytes(500)), peer.recv(1)
"""
LONE = {
    "type": "command",
    "server": [sys.executable, "-IS", "-c", ANSWERER, "{server}"],
    "client": [sys.executable, "-IS", "-c", TALKER, "{server}"],
}
SENDERS = {
    "tcp": {},
    "six": {"ip": 6},
    "short": {"type": "short", "transfer": "10MB", "arrivals": 40, "stop": 0.1},
    "page": {"type": "page", "objects": 1, "transfer": "10MB", "every": "0.1s", "stop": 0.1},
    "iperf3": {"tool": "iperf3"},
    "command": COMMAND,
    "command6": COMMAND | {"ip": 6},
}
FINITE = {
    "tcp": {"transfer": 200 * 1448},
    "six": {"transfer": 200 * 1428, "ip": 6},
    "query": {"type": "query", "transfer": 200 * 1448, "queries": 1},
    "page": SENDERS["page"] | {"transfer": 200 * 1448},
}
ALL = {
    "rto_min": "100ms",
    "initcwnd": 3,
    "sack": False,
    "delayed_ack": False,
    "pacing": True,
}


def link(cut_s=CUT_S, **keys):
    usual = {"rate": "100Mbit", "delay": f"{RTT_S / 2}s", "buffer": "200p"}
    return usual | {"schedule": [{"at": cut_s, "loss": 1}]} | keys


def segments(path):
    """The TCP segments of a capture's first connection, but for iperf3's control connection."""
    found = []
    for data, about in RawPcapReader(str(path)):
        ip = IP(data) if data[0] >> 4 == 4 else IPv6(data)
        tcp = ip[TCP]
        size = about.wirelen - (20 if data[0] >> 4 == 4 else 40) - 4 * tcp.dataofs
        ports = {tcp.sport, tcp.dport}
        if (61001 not in ports or min(ports) == 61001) and (not found or ports == found[0].ports):
            time_s = about.sec % 100 - 10 + about.usec / 1e6
            found.append(SimpleNamespace(time_s=time_s, size=size, tcp=tcp, ports=ports))
    return found


def captures(folder, base, cases):
    """Runs each case's link, hosts and flow side by side. Returns what met each link, both ways."""
    for name, (keys, flow, *hosts) in cases.items():
        base = base.link(f"{name}-a", f"{name}-b", **keys)
        ends = [f"{name}-a", f"{name}-b"]
        for side, settings in enumerate(hosts):
            base = base.host(f"{name}-{side}", ends[side], tcp=settings)
            ends[side] = f"{name}-{side}"
        base = base.flow(name, *ends, cc="reno", **flow)
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("SUDO_UID", raising=False)
        options = {"pcap": True, "out": folder / "out", "allow_commands": True}
        (run,) = fairbed.run(base, "fifo", seed=1, clock="virtual", **options).runs
    assert run.fidelity.reasons == []
    saved = folder / "out" / run.captures
    return {
        name: SimpleNamespace(
            data=[x for x in segments(saved / f"link{index}-before.pcap") if x.size > 100],
            forward=segments(saved / f"link{index}-before.pcap"),
            arrived=segments(saved / f"link{index}-after.pcap"),
            back=segments(saved / f"link{index}-reverse-before.pcap"),
        )
        for index, name in enumerate(cases)
    }


@pytest.fixture(scope="module")
def seen(tmp_path_factory, _guest_obstacle):
    near = {"delay": "10us", "buffer": "30p"}
    cases = {name: (link(), keys | {"tcp": ALL}) for name, keys in SENDERS.items()}
    cases |= {
        "usual": (link(), {}),
        "hosts": (link(), {}, ALL, ALL),
        "overridden": (link(), {"tcp": {"initcwnd": 7, "sack": True}}, ALL, ALL),
        "no-probes": (link(), {"window": "8p", "tcp": {"loss_probes": False}}),
        "probes": (link(), {"window": "8p"}),
        "tick": (link(0.01, **near), {"window": "2p", "tcp": {"rto_min": "1ms", "sack": False}}),
        "largest": (link(0.05), {"tcp": {"initcwnd": 45}}),
        "served": (link(0.05), COMMAND | {"tcp": {"initcwnd": 200}}),
        "delayed": (link(0.1, **near), {"tcp": {"delayed_ack": True}}),
        **{
            f"{how}-{name}": (link(0.79, buffer="1MB"), keys | tcp)
            for name, keys in FINITE.items()
            for how, tcp in {"delayed": {"tcp": {"delayed_ack": True}}, "usual": {}}.items()
        },
        **{f"near-{x}": (link(0.79, **near), {"tool": x}) for x in ("iperf3", "builtin")},
        "lone": (link(0.79, **near), LONE, {}, {}),
        "lone-short": (link(0.79, **near), LONE, {"rto_min": "5ms"}, {}),
    }
    base = Scenario(duration=0.8, warmup=0, tool="builtin")
    return None if _guest_obstacle else captures(tmp_path_factory.mktemp("tcp"), base, cases)


def first_window(seen):
    return sum(x.time_s < seen.data[0].time_s + 0.9 * RTT_S for x in seen.data)


def has_sack(seen):
    return all("SAckOK" in dict(way[0].tcp.options) for way in (seen.forward, seen.back))


def resent_s(seen):
    """When the segment that was sent last was sent again."""
    return [x.time_s for x in seen.data if x.tcp.seq == seen.data[-1].tcp.seq][1:]


def acks_for_each_segment(seen):
    arrived = [x for x in seen.arrived if x.size > 100]
    return sum(x.time_s >= arrived[0].time_s for x in seen.back) / len(arrived)


def longest_burst(seen):
    """Of those after the first ten segments, which Linux never paces."""
    times_s = [x.time_s for x in seen.data[11:]]
    return max(sum(0 <= later - each < 20e-6 for later in times_s) for each in times_s)


WITH_ALL = [*SENDERS, "hosts"]


@pytest.mark.parametrize("name", WITH_ALL)
def test_the_first_window_has_initcwnd_packets(seen, name):
    """The ACK of iperf3's cookie has added one before its data begins."""
    assert first_window(seen[name]) == 3 + (name == "iperf3")


@pytest.mark.parametrize(
    ("name", "packets"), [("usual", 10), ("overridden", 7), ("largest", 45), ("served", 200)]
)
def test_no_receiver_holds_a_first_window_back(seen, name, packets):
    assert first_window(seen[name]) == packets


@pytest.mark.parametrize("name", WITH_ALL)
def test_the_handshake_agrees_on_no_sack(seen, name):
    assert not has_sack(seen[name])


@pytest.mark.parametrize("name", ["usual", "overridden"])
def test_other_flows_keep_sack(seen, name):
    assert has_sack(seen[name])


@pytest.mark.parametrize("name", WITH_ALL)
def test_the_second_timeout_is_twice_the_round_trip_and_rto_min(seen, name):
    """Linux's timers of 64 ms and more fire up to 8 ms late."""
    first_s, second_s, *_ = resent_s(seen[name])
    assert 0 <= second_s - first_s - 2 * (RTT_S + 0.1) <= 0.011


def test_timeouts_of_one_tick_double_from_there(seen):
    """The round trip and 1 ms make two ticks. A timer fires in the tick after its last."""
    gaps_ms = [round(1000 * (b - a)) for a, b in pairwise(resent_s(seen["tick"]))]
    assert gaps_ms[:3] == [4 + 1, 8 + 1, 16 + 1]


@pytest.mark.parametrize("name", WITH_ALL)
def test_every_segment_gets_its_ack(seen, name):
    assert acks_for_each_segment(seen[name]) == pytest.approx(1, abs=0.02)


def test_with_delayed_acks_two_segments_share_one(seen):
    """Linux answers the first 16 at once."""
    assert acks_for_each_segment(seen["delayed"]) == pytest.approx(0.55, abs=0.05)


@pytest.mark.parametrize("name", FINITE)
@pytest.mark.parametrize("how", ["delayed", "usual"])
def test_acks_are_delayed_after_the_first_sixteen_also_behind_a_large_buffer(seen, how, name):
    acks = 200 * acks_for_each_segment(seen[f"{how}-{name}"])
    assert acks == pytest.approx(16 + (200 - 16) / 2, abs=5)  # the count includes the closing


def test_iperf3_delays_its_acks_after_a_few_hundred_packets(seen):
    """Both tools answer singly after each loss, so only the difference counts."""
    singly = {
        tool: len(each.arrived) * (2 * acks_for_each_segment(each) - 1)
        for tool in ("iperf3", "builtin")
        for each in [seen[f"near-{tool}"]]
    }
    assert singly["iperf3"] < singly["builtin"] + 500


@pytest.mark.parametrize(("name", "wait_s"), [("lone", 0.04), ("lone-short", 0.004)])
def test_a_receiver_delays_an_ack_for_less_than_the_senders_timeout(seen, name, wait_s):
    """Only the sender's host has a least timeout. A timer may take one tick more."""
    last_s = seen[name].arrived[-1].time_s
    assert wait_s <= seen[name].back[-1].time_s - last_s <= wait_s + 0.001


@pytest.mark.parametrize("name", WITH_ALL)
def test_paced_segments_leave_one_by_one(seen, name):
    assert longest_burst(seen[name]) == 1


def test_in_slow_start_an_ack_for_two_segments_usually_lets_four_go(seen):
    assert longest_burst(seen["usual"]) == 4


def silence_s(seen):
    """Between the last ACK that was let through, and the first segment that no ACK released."""
    last_s = max(x.time_s for x in seen.back if x.time_s < CUT_S) + RTT_S / 2
    return min(x.time_s for x in seen.data if x.time_s > last_s + 0.001) - last_s


def test_without_loss_probes_a_sender_is_silent_until_its_timeout(seen):
    assert silence_s(seen["no-probes"]) > 0.2 + RTT_S


def test_a_loss_probe_comes_after_two_round_trips(seen):
    """Linux adds 2 ms, and rounds up to its ticks."""
    assert 0.002 <= silence_s(seen["probes"]) - 2 * RTT_S <= 0.005


@pytest.mark.parametrize("ip", [4, 6])
def test_flows_among_a_fabrics_hosts_each_have_their_own_first_window(run, ip):
    """Three packets arrive 1.5 round trips after the SYN, or 2.5 if only one may go first."""
    fabric = {"leaves": 1, "spines": 0, "hosts": 3, "rate": "1Gbit", "delay": "2.5ms"}
    short = {"type": "short", "between": "all", "transfer": 4000, "arrivals": 200, "stop": 0.05}
    flows = [short | {"name": "usual"}, short | {"name": "own", "tcp": {"initcwnd": 3}}]
    scenario = Scenario(duration=0.1, warmup=0, ip=ip, fabric=fabric, flow=flows)
    (each,) = run(scenario.set("tcp.initcwnd", 1), "fifo").runs
    usual, own = (flow.transfers.records["completion_ms"] for flow in each.flows)
    assert usual == pytest.approx([25] * len(usual), abs=0.3)
    assert own == pytest.approx([15] * len(own), abs=0.3)


def test_a_lost_syn_waits_a_second_whatever_the_least_timeout(run):
    scenario = Scenario(duration=1.5, warmup=0, tcp={"rto_min": "1ms"})
    scenario = scenario.link("a", "b", **link(loss=1, schedule=[{"at": 0.1, "loss": 0}]))
    (each,) = run(scenario.flow("f", "a", "b", transfer=1000), "fifo").runs
    assert 1030 <= each.flows[0].transfers.mean_ms <= 1030 + 64 + 1
