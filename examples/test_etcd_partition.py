"""A cluster of three etcd nodes loses its leader to a partition, elects another, and heals.

It needs Debian's etcd-server and etcd-client, and `pip install pytest`. It does not need root.
"""

import json
import subprocess
import time
from pathlib import Path

NODES = ("alice", "bob", "carol")


def start_cluster(bed, folder):
    peers = {node: f"http://{bed.address(node)}:2380" for node in NODES}
    for node in NODES:
        options = {
            "name": node,
            "data-dir": folder / node,
            "listen-peer-urls": peers[node],
            "initial-advertise-peer-urls": peers[node],
            "initial-cluster": ",".join(f"{name}={url}" for name, url in peers.items()),
        }
        argv = ["etcd", *(f"--{key}={value}" for key, value in options.items())]
        bed.popen(node, argv, stderr=subprocess.DEVNULL)


def etcdctl(bed, node, *words):
    """It asks the member on that node's own localhost."""
    return bed.run(node, ["etcdctl", "--command-timeout=2s", "--write-out=json", *words])


def leads(bed, node):
    done = etcdctl(bed, node, "endpoint", "status")
    if done.returncode:
        return False
    status = json.loads(done.stdout)[0]["Status"]
    return status.get("leader") == status["header"]["member_id"]


def wait_for(condition):
    deadline = time.monotonic() + 60
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.2)
    return found


def leader_among(bed, nodes):
    return wait_for(lambda: next((node for node in nodes if leads(bed, node)), None))


def test_the_majority_goes_on_and_the_old_leader_catches_up(fairbed_testbed, tmp_path):
    bed = fairbed_testbed(Path(__file__).with_name("three-sites.toml"))
    start_cluster(bed, tmp_path)
    old = leader_among(bed, NODES)
    others = [node for node in NODES if node != old]

    with bed.partition([old], others):
        new = leader_among(bed, others)
        assert etcdctl(bed, new, "put", "answer", "42").returncode == 0
        assert etcdctl(bed, old, "get", "answer").returncode != 0  # it has no quorum

    wait_for(lambda: '"count":1' in etcdctl(bed, old, "get", "answer").stdout)
    assert bed.result().flow(f"{old} > {new}").loss > 0
