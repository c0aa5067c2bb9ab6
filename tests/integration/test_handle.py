"""The handle on a running network: changes, outages, partitions, ports and results."""

import asyncio
import gc
import json
import os
import signal
import socket
import socketserver
import subprocess
import sys
import threading
import time

import psutil
import pytest

import fairbed
from fairbed import Scenario

SITES = (
    Scenario(schemes="drr")
    .link("west", "east", rate="10Mbit", delay="10ms", name="wan")
    .host("alice", "west")
    .host("bob", "east")
    .host("carol", "east")
)
DETOUR = SITES.link("west", "north", rate="10Mbit", delay="15ms").link(
    "north", "east", rate="10Mbit", delay="15ms"
)


class Echo(socketserver.BaseRequestHandler):
    def handle(self):
        while data := self.request.recv(1 << 16):
            self.request.sendall(data)


@pytest.fixture
def echo():
    """A port of this machine's loopback, for TCP and UDP."""
    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Echo) as server:
        server.daemon_threads = True
        with socket.socket(type=socket.SOCK_DGRAM) as udp:
            udp.bind(server.server_address)

            def answer():
                while (got := udp.recvfrom(1 << 16))[0]:
                    udp.sendto(*got)

            threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
            thread = threading.Thread(target=answer, daemon=True)
            thread.start()
            yield server.server_address[1]
            udp.sendto(b"", server.server_address)
            thread.join()
        server.shutdown()


def rtt_ms(sock):
    began = time.monotonic()
    sock.send(b"?")
    assert sock.recv(9) == b"?"
    return 1000 * (time.monotonic() - began)


def hears(bed, sender, receiver):
    with (
        bed.socket(sender, type=socket.SOCK_DGRAM) as one,
        bed.socket(receiver, type=socket.SOCK_DGRAM) as other,
    ):
        other.bind(("", 0))
        other.settimeout(0.5)
        one.sendto(b"?", (bed.address(receiver), other.getsockname()[1]))
        try:
            return other.recv(9) == b"?"
        except TimeoutError:
            return False


def ping_ms(bed):
    said = bed.run("alice", ["ping", "-c", "1", "bob"], check=True).stdout
    return float(said.partition("time=")[2].split()[0])


@pytest.mark.in_guest
def test_a_forwarded_port_crosses_the_link_as_it_changes(fairbed_testbed, echo):
    bed = fairbed_testbed.under("lte")
    host, port = bed.forward(echo)
    assert host == "127.0.0.1"
    with socket.socket() as tcp, socket.socket(type=socket.SOCK_DGRAM) as udp:
        for sock in (tcp, udp):
            sock.connect((host, port))
            rtt_ms(sock)
        assert [rtt_ms(tcp), rtt_ms(udp)] == pytest.approx([70, 70], abs=2)
        bed.set("link.0.preset", "3g")
        assert [rtt_ms(tcp), rtt_ms(udp)] == pytest.approx([300, 300], abs=3)


@pytest.mark.in_guest
def test_ideal_shares_follow_changes_outages_and_partitions():
    scenario = SITES.flow("flood", "alice", "bob", type="udp", rate="12Mbit", tool="builtin")
    with fairbed.Testbed(scenario, traffic=True) as bed:
        time.sleep(2)
        bed.set({"link.wan.rate": "2Mbit", "link.wan.buffer": "10p"})
        time.sleep(2)
        for block in (bed.outage("wan"), bed.partition(["alice"], ["bob", "carol"])):
            with block:
                time.sleep(2)
            time.sleep(2)
        run = bed.result()
    assert run.fidelity.reasons == []
    assert [change.time_s for change in run.changes] == pytest.approx([2, 4, 6, 8, 10], abs=0.2)
    assert run.changes[0].what == "link.wan.rate=2Mbit link.wan.buffer=10p"
    shares = [period.flows[0] for period in run.periods]
    # Nothing can arrive in the first 10 ms of the first 2 s.
    assert shares[0].ideal_bps == pytest.approx(10e6 * 0.995, rel=1e-4)
    assert [share.ideal_bps for share in shares[1:]] == [2e6, 0, 2e6, 0, 2e6]
    for share in shares:  # what was in flight at a change arrives after it
        assert share.throughput_bps == pytest.approx(share.ideal_bps, abs=0.12e6)
    assert run.flow("flood").loss == pytest.approx(1 - 16 / 6 / 12, abs=0.01)
    assert run.links[0].name == "wan"


@pytest.mark.parametrize("ip", [4, 6])
def test_traffic_between_hosts_is_a_flow_of_the_result(fairbed_testbed, ip):
    bed = fairbed_testbed(SITES.set("ip", ip))
    with bed.socket("bob") as server, bed.socket("alice") as client:
        server.bind(("", 7000))
        server.listen()
        client.connect((bed.address("bob"), 7000))
        client.sendall(bytes(30_000))
        with server.accept()[0] as accepted:
            assert len(accepted.recv(30_000, socket.MSG_WAITALL)) == 30_000
            run = bed.result()
    assert {flow.name: flow.data_bytes for flow in run.flows} == {
        "alice > bob": 30_000,
        "bob > alice": 0,
    }
    assert run.flow("alice > bob").loss == 0


def test_a_policer_can_be_set_as_a_table(fairbed_testbed):
    """Its bucket holds three of the five pings, and takes 8 s to fill with another."""
    link = fairbed.Scenario().link("a", "b", rate="5Mbit").host("x", "a").host("y", "b")
    bed = fairbed_testbed(link.set("schemes", "fifo"))
    bed.set("link.0.police", {"rate": "1kbit", "burst": "3.5kB"})
    ping = ["ping", "-q", "-c5", "-i0.2", "-W1", "-s972", bed.address("y")]
    assert "3 received" in bed.run("x", ping).stdout


def test_an_idle_testbed_has_a_result_and_a_report(tmp_path):
    with fairbed.Testbed(SITES, out=tmp_path) as bed:
        assert bed.result().flows == []
        bed.set("link.0.loss", "1%")
    assert [x.what for x in fairbed.load(tmp_path).runs[0].changes] == ["link.0.loss=1%"]
    assert "link.0.loss=1%" in (tmp_path / "report.html").read_text()
    assert len(bed.result().changes) == 1


@pytest.mark.parametrize("ip", [4, 6])
def test_a_partition_cuts_only_between_its_sides_and_heals_after_an_exception(fairbed_testbed, ip):
    bed = fairbed_testbed(SITES.set("ip", ip))
    with pytest.raises(ZeroDivisionError), bed.partition("carol"):
        assert not hears(bed, "carol", "bob")  # although they share a router
        assert not hears(bed, "alice", "carol")
        assert hears(bed, "alice", "bob")
        raise ZeroDivisionError
    assert hears(bed, "alice", "carol")


def test_a_partition_keeps_the_client_from_the_machines_own_ports(fairbed_testbed, echo):
    bed = fairbed_testbed.under("fios", ports=[echo])
    with bed.socket("client", type=socket.SOCK_DGRAM) as sock:
        sock.settimeout(0.5)
        sock.connect(("127.0.0.1", echo))
        with bed.partition("client"), pytest.raises(TimeoutError):
            rtt_ms(sock)
        assert rtt_ms(sock) > 3


def test_outages_may_overlap_and_leave_what_was_set_meanwhile(fairbed_testbed):
    bed = fairbed_testbed(SITES)
    first, second = bed.outage(), bed.outage(0)
    first.__enter__()
    with second:
        first.__exit__(None, None, None)
        bed.set("link.0.up", True)
        assert not hears(bed, "alice", "bob")
    assert hears(bed, "alice", "bob")
    with bed.outage():
        bed.set("link.0.up", False)
    assert not hears(bed, "alice", "bob")


@pytest.mark.in_guest
def test_routes_go_round_an_outage_and_a_schedule_goes_on_beneath_it():
    scenario = DETOUR.set("link.wan.schedule", [{"at": "5s", "delay": "20ms"}])
    with fairbed.Testbed(scenario) as bed:
        with bed.outage("wan"):
            time.sleep(6)
            assert ping_ms(bed) == pytest.approx(60, abs=1.5)
        assert ping_ms(bed) == pytest.approx(40, abs=1.5)


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda bed: bed.set({"link.0.rate": "1Mbit", "link.0.loss": "200%"}), "link.0.loss"),
        (lambda bed: bed.set({"link.0.rate": "1Mbit", "mtu": 9000}), "cannot change"),
        (lambda bed: bed.set({"link.0.rate": "1Mbit", "link.0.jitter": "9ms"}), "from 1000s on"),
        (lambda bed: bed.set("link.lan.rate", "1Mbit"), 'did you mean "wan"'),
        (lambda bed: bed.set("loss", "5%"), "write link.0.loss"),
        (lambda bed: bed.set("link.0.rtt", "50ms"), "set its delay"),
        (lambda bed: bed.set("link.0.rate"), "a key and a value"),
        (lambda bed: bed.outage(0, 1).__enter__(), 'no "1"'),
        (lambda bed: bed.partition(["bob"], ["east"]).__enter__(), "two sides"),
        (lambda bed: bed.partition(["bob"], []).__enter__(), "a host on each"),
        (lambda bed: bed.publish("bob", 80), "say with via"),
        (lambda bed: bed.publish("bob", 70_000, "alice"), "is no port"),
        (lambda bed: bed.forward(80), "use publish"),
        (lambda bed: bed.socket("dave"), 'no node is "dave"'),
    ],
)
def test_a_refused_request_changes_nothing(scheduled, act, message):
    before = scheduled.status()["scenario"]
    with pytest.raises(fairbed.InputError, match=message):
        act(scheduled)
    assert scheduled.status()["scenario"] == before
    assert scheduled.status()["links"][0]["rate_bps"] == 10e6
    assert scheduled.result().changes == []


@pytest.fixture(scope="module")
def scheduled(fairbed_available):
    with fairbed.Testbed(SITES.set("link.0.schedule", [{"at": 1000, "delay": "5ms"}])) as bed:
        yield bed


@pytest.mark.parametrize(("bound", "peer"), [("0.0.0.0", "alice"), ("127.0.0.1", None)])
def test_a_published_port_reaches_a_nodes_server(fairbed_testbed, bound, peer):
    bed = fairbed_testbed(SITES)
    address = bed.publish("bob", 8000, via="alice")
    with bed.socket("bob") as server:
        server.bind((bound, 8000))
        server.listen()
        with socket.create_connection(address) as client:
            client.sendall(b"hello")
            accepted, (seen, _) = server.accept()
            assert accepted.recv(9) == b"hello"
            accepted.close()
    assert seen == (bed.address(peer) if peer else "127.0.0.1")
    assert bed.result().flow("alice > bob").data_bytes >= 5
    relay = next(x for x in psutil.Process().children(True) if "relay" in " ".join(x.cmdline()))
    assert {each.laddr.ip for each in relay.net_connections() if not each.raddr} == {"127.0.0.1"}


def test_it_works_from_asyncio_code(echo):
    async def main():
        async with fairbed.Testbed.under("fios") as bed:
            reader, writer = await asyncio.open_connection(*bed.forward(echo))
            async with bed.outage():
                writer.write(b"!")
                with pytest.raises(TimeoutError):
                    await asyncio.wait_for(reader.read(1), 0.3)
            answer = await reader.read(1)
            writer.close()
            return answer

    assert asyncio.run(main()) == b"!"


def test_a_started_process_is_the_program_itself(fairbed_testbed, until):
    bed = fairbed_testbed(SITES)
    reader, writer = os.pipe()
    script = f"echo kept >/dev/fd/{writer}; exec sleep 60"
    process = bed.popen("bob", ["sh", "-c", script], pass_fds=[writer], start_new_session=True)
    assert os.read(reader, 9) == b"kept\n"
    until(lambda: psutil.Process(process.pid).name() == "sleep")
    process.send_signal(signal.SIGSTOP)
    until(lambda: psutil.Process(process.pid).status() == psutil.STATUS_STOPPED)
    os.killpg(process.pid, signal.SIGKILL)
    assert process.wait() == -signal.SIGKILL
    assert bed.run("bob", ["no-such-program"]).returncode == 127


def test_a_thousand_connections_and_changes_leak_nothing(fairbed_testbed, echo, until, monkeypatch):
    monkeypatch.setenv("FAIRBED_AWAKE", "off")  # a loop that starts midway takes a descriptor
    bed = fairbed_testbed.under(rtt="0.2ms")
    address = bed.forward(echo)

    def work(count):
        for number in range(count):
            with socket.create_connection(address) as sock:
                rtt_ms(sock)
            bed.set("link.0.rate", f"{90 + number % 10}Mbit")
        with bed.outage(), bed.partition("client"):
            bed.run("client", ["true"])
        gc.collect()

    def used():
        own = [psutil.Process(), *psutil.Process().children(recursive=True)]
        daemons_threads = sum(x.num_threads() for x in own if "core.daemon" not in str(x.cmdline()))
        return sum(x.num_fds() for x in own), daemons_threads, sum(x.memory_info().rss for x in own)

    work(20)
    before = used()
    work(1000)
    until(lambda: all(now <= then for now, then in zip(used()[:2], before, strict=False)), 5)
    assert used()[2] - before[2] < 20e6  # the record of the changes, and a sample at each


def test_a_named_command_can_be_changed_watched_and_cut(cli, until):
    name = "--name", f"under-{os.getpid()}"
    script = "echo; read word; ping -c 1 $FAIRBED_HOST"
    options = "--set", "link.0.name=radio", "--out", "out"
    command = cli.start("under", "fios", *name, *options, "--", "sh", "-c", script, stdin=-1)
    command.stdout.readline()
    cli("set", "link.radio.delay=100ms", *name)
    cli("outage", "radio", "--for", "10ms", *name)
    killed = cli.start("partition", "client", "machine", *name)
    killed.stderr.readline()
    killed.kill()
    killed.wait()
    assert json.loads(cli("status", "--json", *name).stdout)["links"][0]["name"] == "radio"
    out, _ = command.communicate("\n", 20)
    assert float(out.partition("time=")[2].split()[0]) >= 199
    assert [each.what for each in fairbed.load(cli.folder / "out").runs[0].changes] == [
        "link.radio.delay=100ms",
        "outage of link radio",
        "end of outage of link radio",
        "partition client | machine",
        "end of partition client | machine",
    ]


def test_down_can_save_the_result(cli):
    name = "--name", f"saved-{os.getpid()}"
    cli("up", "lab", *name)
    try:
        cli("exec", *name, "alice", "--", "ping", "-c", "1", "bob")
    finally:
        cli("down", *name, "--out", "out")
    flows = fairbed.load(cli.folder / "out").runs[0].flows
    assert {flow.name for flow in flows} == {"alice > bob", "bob > alice"}


WITHOUT_ROOT = """
import os, socket
def test_runs(fairbed_testbed):
    bed = fairbed_testbed.under("fios")
    with socket.create_server(("127.0.0.1", 0)) as server:
        with socket.create_connection(bed.forward(server.getsockname()[1])):
            server.accept()
    with bed.outage(), bed.partition("client"), bed.socket("client"):
        assert bed.run("client", ["id", "-u"]).stdout == f"{os.getuid()}\\n"
    assert len(bed.result().changes) == 4
"""


def test_the_fixtures_and_the_handle_work_without_root(nobody):
    (nobody.folder / "test_mine.py").write_text(WITHOUT_ROOT)
    argv = [nobody.argv[0], "-m", "pytest", "-q", "-p", "no:cacheprovider", "test_mine.py"]
    options = nobody.options | {"cwd": nobody.folder, "capture_output": True, "text": True}
    assert "1 passed" in subprocess.run(argv, **options).stdout


def test_root_hands_another_users_process_none_of_its_environment(cli, nobody):
    name = "--name", f"theirs-{os.getpid()}"
    nobody("up", "lab", *name)
    try:
        done = cli("exec", *name, "alice", "--", "env", env=os.environ | {"SECRET": "word"})
    finally:
        cli("down", *name)
    assert "SECRET" not in done.stdout
    assert "user 65534" in done.stderr


def test_an_error_that_follows_the_supervisors_death_names_the_cause():
    with pytest.raises(AssertionError) as raised, fairbed.Testbed(SITES) as bed:
        command = bed.popen("alice", ["sleep", "60"])
        os.kill(bed.status()["pid"], signal.SIGKILL)
        assert command.wait() == 0
    assert "supervisor was killed by SIGKILL" in raised.value.__notes__[0]


def test_a_killed_caller_leaves_nothing(cli):
    code = """
import fairbed, time
with fairbed.Testbed.under("lte", against="cubic") as bed, bed.partition("client"):
    print(bed.forward(9)[1], bed.popen("client", ["sleep", "99"]).pid, flush=True); time.sleep(99)
"""
    caller = type(cli)(cli.folder, [sys.executable, "-c"]).start(code)
    port = int(caller.stdout.readline().split()[0])
    everyone = caller.children(recursive=True)
    caller.kill()
    caller.wait()
    left = psutil.wait_procs(everyone, 3)[1]
    assert [each for each in left if each.status() != psutil.STATUS_ZOMBIE] == []
    with socket.socket() as sock:
        assert sock.connect_ex(("127.0.0.1", port)) != 0


def test_faults_that_lack_their_with_are_an_error():
    said = r"faults\(\) at .*test_handle\.py:\d+ did nothing"
    with pytest.raises(fairbed.RunError, match=said), fairbed.Testbed(SITES) as bed:
        bed.faults()


def test_a_partition_that_lacks_its_with_is_named():
    with pytest.warns(UserWarning, match="did nothing") as said, fairbed.Testbed(SITES) as bed:
        bed.partition("alice")
        with bed.outage():
            pass
    assert [str(each.message).split()[0] for each in said] == ["partition()"]
