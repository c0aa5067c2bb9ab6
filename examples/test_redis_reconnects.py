"""A Redis client in the test's own process loses its network, times out, and reconnects.

It needs Debian's redis-server, and `pip install redis pytest`. It does not need root.
"""

import socket
import subprocess
import time

import pytest
import redis
from redis.backoff import NoBackoff
from redis.retry import Retry


@pytest.fixture
def redis_port(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    argv = ["redis-server", "--bind", "127.0.0.1", "--port", str(port), "--save", ""]
    with subprocess.Popen(argv, cwd=tmp_path, stdout=subprocess.PIPE, text=True) as server:
        next(line for line in server.stdout if "Ready to accept" in line)
        yield port
        server.terminate()


def test_the_client_times_out_in_an_outage_and_then_reconnects(fairbed_testbed, redis_port):
    bed = fairbed_testbed.under("lte")
    host, port = bed.forward(redis_port)
    client = redis.Redis(host, port, socket_timeout=2, retry=Retry(NoBackoff(), 0))
    client.set("answer", 42)
    first_connection = client.client_id()

    bed.set("link.0.preset", "3g")
    began = time.monotonic()
    assert client.get("answer") == b"42"
    assert time.monotonic() - began > 0.29  # 3G's round trip is 300 ms

    with bed.outage(), pytest.raises(redis.TimeoutError):
        client.get("answer")

    assert client.get("answer") == b"42"
    assert client.client_id() != first_connection

    run = bed.result()
    assert [change.what for change in run.changes][1:] == ["outage", "end of outage"]
    assert run.flow("upload").loss > 0
