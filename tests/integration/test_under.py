"""`fairbed under`, against servers that these tests start on loopback."""

import os
import pty
import re
import select
import signal
import socket
import socketserver
import struct
import subprocess
import sys
import threading
import time

import psutil
import pytest

import fairbed

PRELUDE = """
import os, socket, sys, time
HOST, PORT = os.environ["FAIRBED_HOST"], int(sys.argv[1])
def ask(word, host=HOST):
    sock = socket.create_connection((host, PORT)); sock.sendall(word); return sock
def drain(sock):
    return sum(map(len, iter(lambda: sock.recv(1 << 20), b"")))
"""


class Handler(socketserver.StreamRequestHandler):
    def handle(self):
        word, _, size = self.rfile.readline().partition(b" ")
        if word == b"send":
            self.wfile.write(bytes(int(size)))
        elif word == b"count":
            self.server.counts.append(len(self.rfile.read()))
            self.wfile.write(b"%d" % self.server.counts[-1])
        elif word == b"reset":
            self.request.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            self.rfile.close()
            self.request.close()


class Server(socketserver.ThreadingTCPServer):
    daemon_threads, request_queue_size = True, 256


@pytest.fixture
def server():
    with Server(("127.0.0.1", 0), Handler) as server:
        server.counts, server.port = [], server.server_address[1]
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture
def under(server, faithful):
    def under(code, network=None, port=server.port, **options):
        argv = [sys.executable, "-c", PRELUDE + code, port]
        outcome = fairbed.under(network, argv, seed=1, timeout=60, **options)
        assert outcome.returncode == 0, outcome.stderr
        faithful(outcome.result)
        return outcome

    return under


@pytest.mark.in_guest
def test_a_download_takes_what_arithmetic_says(under):
    code = 't = time.monotonic(); print(drain(ask(b"send 2000000\\n")), time.monotonic() - t)'
    outcome = under(code, "3g")
    size, seconds = map(float, outcome.stdout.split())
    assert size == 2e6 == outcome.download.data_bytes - 1  # the FIN
    assert seconds == pytest.approx(2 * 0.3 + 2e6 * 8 * 1500 / 1448 / 1.6e6, rel=0.1)


@pytest.mark.in_guest
def test_connecting_and_being_refused_each_take_one_round_trip(under, server):
    code = """
for host, port in [(HOST, PORT), ("localhost", PORT), (HOST, 1)]:
    times = []
    for _ in range(5):
        sock, t = socket.socket(), time.monotonic()
        error = sock.connect_ex((host, port)); times.append(1000 * (time.monotonic() - t))
    print(error, min(times))  # a busy machine can only add to them
"""
    rows = [
        line.split() for line in under(code, rtt="40ms", ports=[server.port]).stdout.splitlines()
    ]
    assert [int(error) for error, _ in rows] == [0, 0, 111]
    assert [float(ms) for _, ms in rows] == pytest.approx([40] * 3, abs=2)


def test_a_fast_link_is_filled(under):
    outcome = under('drain(ask(b"send 60000000\\n"))', rate="200Mbit", rtt="10ms")
    rates = sorted(outcome.download.series["throughput_bps"])
    assert rates[len(rates) // 2] == pytest.approx(200e6, rel=0.03)


def test_half_closes_resets_and_100_connections_look_as_on_a_real_path(under):
    code = """
sock = ask(b"count \\n" + bytes(50_000)); sock.shutdown(socket.SHUT_WR)
print(sock.recv(9).decode())
try: ask(b"reset \\n").recv(1)
except ConnectionResetError: print("reset")
socks = [socket.socket() for _ in range(100)]
for sock in socks: sock.setblocking(False); sock.connect_ex((HOST, PORT))
for sock in socks: sock.setblocking(True); sock.sendall(b"send 20000\\n")
print(sum(map(drain, socks)))
"""
    assert under(code, "fios").stdout.split() == ["50000", "reset", "2000000"]


def test_what_a_command_wrote_arrives_after_its_end(under, server, until):
    under('ask(b"count \\n" + bytes(100_000))', "cable")
    assert until(lambda: server.counts, 2) == [100_000]


def test_datagrams_come_back_and_a_closed_port_is_reported(under):
    code = """
for host, port in [(HOST, PORT), ("127.0.0.1", PORT), (HOST, 1)]:
    sock = socket.socket(type=socket.SOCK_DGRAM); sock.connect((host, port)); sock.send(bytes(4000))
    try: print(len(sock.recv(9999)))
    except ConnectionRefusedError: print("refused")
"""
    with socket.socket(type=socket.SOCK_DGRAM) as echo:
        echo.bind(("127.0.0.1", 0))
        port = echo.getsockname()[1]
        work = lambda: [echo.sendto(*echo.recvfrom(9999)) for _ in range(2)]  # noqa: E731
        threading.Thread(target=work, daemon=True).start()
        assert under(code, "lte", port, ports=[port]).stdout.split() == ["4000", "4000", "refused"]


@pytest.mark.in_guest
@pytest.mark.parametrize("scheme", ["fq_codel", "tuf"])
def test_a_command_gets_its_share_against_rivals(under, scheme, tmp_path):
    options = {"rate": "20Mbit", "rtt": "20ms", "against": "2 cubic, flood", "out": tmp_path}
    outcome = under('drain(ask(b"send 2500000\\n"))', scheme=scheme, **options)
    assert outcome.download.ideal_bps == pytest.approx(5e6, rel=0.001)
    assert outcome.download.throughput_bps > 2.5e6  # a FIFO would leave it next to nothing
    assert fairbed.load(tmp_path).runs == outcome.result.runs


MACHINE = """
ip link set lo up; ip address add 192.0.2.7/32 dev lo
echo nameserver 127.0.0.53 >resolv.conf; mount --bind resolv.conf /etc/resolv.conf
echo hello >page; "$1" -m http.server 80 -b 192.0.2.7 >/dev/null 2>&1 &
"$1" -c '
import socket
sock = socket.socket(type=socket.SOCK_DGRAM); sock.bind(("127.0.0.53", 53))
while True:
    query, peer = sock.recvfrom(512)
    answer = bytes.fromhex("c00c00010001000000090004c0000207")
    sock.sendto(query[:2] + bytes.fromhex("81800001000100000000") + query[12:] + answer, peer)
' &
export no_proxy="*"
"$1" -m fairbed under lte -- sh -c 'curl -4s site.test/page; curl -s 192.0.2.8; echo $?'
"""


def test_names_and_other_addresses_are_reached_as_the_machine_would(cli):
    """The machine is a namespace here, with a resolver on its loopback."""
    script = ["unshare", "--net", "--mount", "--pid", "--fork", "--mount-proc", "sh", "-c", MACHINE]
    done = type(cli)(cli.folder, [*script, "-"])(sys.executable)
    assert (done.stdout.split(), "fidelity  ok" in done.stderr) == (["hello", "7"], True)


def test_status_input_environment_and_folder_pass_through(cli, machine_state):
    before, environment = machine_state(), os.environ | {"WORD": "kept", "SUDO_UID": "65534"}
    environment["SUDO_GID"] = "65534"
    script = "cat; echo $WORD $(id -u); pwd; exit 7"
    argv = [*cli.argv, "under", "3g", "--", "sh", "-c", script]
    done = subprocess.run(
        argv, input="in\n", cwd="/usr", env=environment, capture_output=True, text=True
    )
    assert (done.returncode, done.stdout) == (7, "in\nkept 65534\n/usr\n")
    assert ("fidelity  ok" in done.stderr, machine_state()) == (True, before)


def test_it_works_without_root_and_keeps_the_users_identity(nobody, server):
    code = PRELUDE + 'print(os.getuid(), drain(ask(b"send 9000\\n", "localhost")))'
    options = ["--port", server.port, "--scheme", "drr", "--netem", "delay 5ms duplicate 20%"]
    done = nobody("under", *options, "--", nobody.argv[0], "-c", code, server.port)
    assert done.stdout == "65534 9000\n"


@pytest.mark.parametrize(("number", "status"), [(signal.SIGTERM, 9), (signal.SIGKILL, -9)])
def test_signals_reach_the_command_and_nothing_is_left(cli, number, status):
    script = "trap 'exit 9' TERM; echo; sleep 99 >/dev/null 2>&1 & wait"
    command = cli.start("under", "dsl", "--against", "flood", "--", "sh", "-c", script)
    command.stdout.readline()
    everyone = command.children(recursive=True)
    command.send_signal(number)
    assert command.wait(15) == status
    left = psutil.wait_procs(everyone, 3)[1]
    assert [each for each in left if each.status() != psutil.STATUS_ZOMBIE] == []


@pytest.mark.parametrize("shell", ["/bin/bash", "/bin/sh"])
def test_with_no_command_it_gives_a_shell_whose_prompt_says_so(cli, shell):
    keyboard, terminal = pty.openpty()
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), terminal)
    own = type(cli)(cli.folder, ["setsid", "--ctty", *cli.argv])
    command = own.start("under", "lte", env=os.environ | {"SHELL": shell}, **streams)
    seen, deadline = b"", time.monotonic() + 20
    os.write(keyboard, b"ping -c 1 $FAIRBED_HOST; exit 5\n")
    while b"fidelity" not in seen and time.monotonic() < deadline:
        seen += os.read(keyboard, 4096) if select.select([keyboard], [], [], 1)[0] else b""
    assert (command.wait(5), b"[fairbed lte]" in seen) == (5, True), seen
    assert 70 <= float(re.search(rb"time=([\d.]+)", seen)[1]) < 100


def test_over_ipv6_the_host_and_a_local_port_both_answer(under, server):
    code = 'print(":" in HOST, *(drain(ask(b"send 50000\\n", x)) for x in (HOST, "localhost")))\n'
    code += "print(socket.socket(socket.AF_INET6).connect_ex((HOST, 1)))"
    outcome = under(code, "fios", ip=6, ports=[server.port], scheme="tuf")
    assert outcome.stdout.split() == ["True", "50000", "50000", "111"]
    assert outcome.download.data_bytes == pytest.approx(100_000, abs=2)
