"""Installing as users do, away from the checkout and with no compiler."""

import json
import os
import shutil
import subprocess
import sys
import sysconfig


def test_a_wheel_runs_with_nothing_of_the_checkout(tmp_path, root):
    def do(*argv, **options):
        done = subprocess.run(argv, cwd=tmp_path, capture_output=True, text=True, **options)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    skip = shutil.ignore_patterns(".*", "_native", "build", "*.egg-info", "__pycache__")
    shutil.copytree(root, tmp_path / "source", ignore=skip)
    do(sys.executable, "-m", "build", "--wheel", "source", "--outdir", ".")
    shutil.rmtree(tmp_path / "source")
    (wheel,) = tmp_path.glob("*-py3-none-any.whl")
    do(sys.executable, "-m", "venv", "--without-pip", "env")
    do(sys.executable, "-m", "pip", "--python", "env/bin/python", "install", "--no-deps", wheel)
    # The dependencies are borrowed. A path does not bring the checkout's editable hook with it.
    (packages,) = tmp_path.glob("env/lib/*/site-packages")
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    for name in ("fairbed.c", "kernel.config"):
        assert (packages / "fairbed/testbed/guest" / name).exists()
    arguments = ["--scheme", "tuf", "--set", "duration=2", "--set", "warmup=1", "--json"]
    said = do("env/bin/fairbed", "run", "trace", *arguments, env=os.environ | {"PATH": "/nowhere"})
    (run,) = json.loads(said)["runs"]
    assert (run["host"]["compiled"], run["host"]["tool"]) == (False, "builtin")
    assert abs(run["flows"][0]["throughput_bps"] - 6e6) < 2e5


def test_the_oldest_dependencies_that_are_allowed_work(cli, root):
    subprocess.run([root / "scripts/lowest"], check=True)
    old = type(cli)(cli.folder, [root / ".venv/lowest/bin/fairbed"])
    assert "reproduce" in old("--help").stdout
    assert "--scheme" in old("run", "--help").stdout
    server = [sys.executable, "-m", "http.server", "-b", "{server}"]
    client = ["sh", "-c", "curl -s telnet://{server}:8000 -m 1; true"]
    flows = [{}, {"type": "command", "server": server, "client": client, "cc": "cubic"}]
    link = {"from": "a", "to": "b", "rate": "5Mbit"}
    (cli.folder / "s.json").write_text(json.dumps({"duration": 1, "link": link, "flow": flows}))
    options = ["--scheme", "tuf", "--allow-commands", "--pcap", "--json", "--out", "out"]
    (run,) = json.loads(old("run", "s.json", *options).stdout)["runs"]
    assert [(f["tool"], f["cc"]) for f in run["flows"]] == [
        ("iperf3", "cubic"),
        ("command", "cubic"),
    ]
    assert "TUF tag" in old("decode", "out/pcap-1-tuf-1/link0-after.pcap").stdout
