"""The daemons on routers that were made with plain `ip netns`, offloads on and jumbo frames."""

import json
import os
import subprocess
import sys
from itertools import pairwise

import pytest

NODES = [f"fairbed-test-{os.getpid()}-{node}" for node in ("a", "edge", "core", "b")]
A, EDGE, CORE, B = NODES
SINK, SINK6 = "198.18.2.2", "fd00:2::2"


def inside(node, *argv, **options):
    argv = ["ip", "netns", "exec", node, *map(str, argv)]
    return subprocess.Popen(
        argv, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options
    )


def output(node, *argv):
    process = inside(node, *argv)
    out, err = process.communicate(timeout=30)
    assert process.returncode == 0, out + err
    return out


@pytest.fixture
def start():
    """Builds a - edge - core - b, and starts processes there that end with the test."""
    started = []

    def ip(node, *commands):
        subprocess.run(
            ["ip", "-n", node, "-batch", "-"], input="\n".join(commands), text=True, check=True
        )

    def start(node, *argv):
        started.append(inside(node, *argv))
        return started[-1]

    try:
        for node in NODES:
            subprocess.run(["ip", "netns", "add", node], check=True)
            settings = (
                "ipv4/ip_forward=1",
                "ipv6/conf/all/forwarding=1",
                "ipv6/conf/default/accept_dad=0",
            )
            output(
                node,
                "sh",
                "-c",
                ";".join("echo {1} >/proc/sys/net/{0}".format(*s.split("=")) for s in settings),
            )
            ip(node, "link set lo up")
        for n, (left, right) in enumerate(pairwise(NODES)):
            ip(left, f"link add right index {10 + n} type veth peer name left netns {right}")
            for node, name, end in ((left, "right", 1), (right, "left", 2)):
                addresses = f"198.18.{n}.{end}/24", f"fd00:{n}::{end}/64"
                ip(
                    node,
                    f"link set {name} up mtu 9000",
                    *(f"addr add {a} dev {name}" for a in addresses),
                )
        for node, far, n, end in ((A, 2, 0, 2), (EDGE, 2, 1, 2), (CORE, 0, 1, 1), (B, 0, 2, 1)):
            ip(
                node,
                f"route add 198.18.{far}.0/24 via 198.18.{n}.{end}",
                f"route add fd00:{far}::/64 via fd00:{n}::{end}",
            )
        yield start
    finally:
        for process in started:
            process.kill()
            process.communicate()
        for node in NODES:
            subprocess.run(["ip", "netns", "del", node], check=False)


def daemon(start, node, role, *options):
    arguments = ["--scheme", "tuf", "--interface", "right", *options]
    process = start(node, sys.executable, "-m", "fairbed", role, *arguments)
    assert "is running" in (line := process.stderr.readline()), line + process.stderr.read()
    return process


def iperf3(start, port, *options, to=SINK):
    start(B, "iperf3", "-s", "-1", "-p", port, "--forceflush").stdout.readline()
    return start(A, "iperf3", "-c", to, "-p", port, "-t", 3, "-J", *options)


def carried(client):
    return json.loads(client.communicate(timeout=30)[0])["end"]["sum_received"]["bits_per_second"]


def test_they_share_by_weight_shape_ipv6_count_and_tidy_up(start):
    output(CORE, "nft", "add", "table", "inet", "theirs")
    edge = daemon(start, EDGE, "edge", "--weight", ":5202=3", "--metrics", "9464")
    core = daemon(start, CORE, "core", "--rate", "20Mbit", "--buffer", "100kB", "--metrics", "9464")
    floods = [iperf3(start, port, "-u", "-b", "20M", "-l", 1400) for port in (5201, 5202)]
    assert [carried(each) for each in floods] == pytest.approx([4.9e6, 14.7e6], rel=0.15)
    assert carried(iperf3(start, 5203, "-t", 2, "-C", "cubic")) == pytest.approx(19e6, rel=0.1)
    assert carried(iperf3(start, 5204, "-t", 2, "-C", "cubic", to=SINK6)) == pytest.approx(
        19e6, rel=0.1
    )

    metrics = output(CORE, "curl", "-s", "--noproxy", "*", "http://127.0.0.1:9464/metrics")
    assert 'fairbed_drops_total{queue="right",reason="pushed_out"}' in metrics
    counters = json.loads(
        output(EDGE, "curl", "-s", "--noproxy", "*", "http://127.0.0.1:9464/json")
    )
    assert counters["queues"]["right out"]["labelled"] > 5000
    assert "127.0.0.1:9464" in output(CORE, "ss", "-ltn")
    for process in (edge, core):
        process.terminate()
        assert json.loads(process.communicate(timeout=5)[0])["scheme"] == "tuf"
    assert [output(node, "nft", "list", "tables") for node in (EDGE, CORE)] == [
        "",
        "table inet theirs\n",
    ]


def test_a_transfer_completes_when_a_daemon_is_killed_and_the_next_one_starts(start):
    core = daemon(start, CORE, "core", "--rate", "1Mbit")
    second = start(
        CORE,
        sys.executable,
        "-m",
        "fairbed",
        "core",
        "--scheme",
        "fifo",
        "--interface",
        "right",
        "--rate",
        "1Mbit",
    )
    client = iperf3(start, 5201)
    assert "taken by another program" in second.communicate(timeout=10)[1]
    core.kill()
    assert carried(client) > 10e6
    daemon(start, CORE, "core", "--rate", "1Mbit")
    assert output(CORE, "nft", "list", "ruleset").count("oif") == 2
