"""Installing as users do, away from the checkout and with no compiler."""

import json
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tomllib

import pytest

import fairbed


@pytest.mark.release
def test_a_wheel_runs_with_nothing_of_the_checkout(tmp_path, root, faithful):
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
    for name in ("linux/boot.c", "linux/config", "linux/Makefile", "linux/stub_start.S"):
        assert (packages / "fairbed/kernel" / name).exists()
    arguments = ["--scheme", "tuf", "--set", "duration=2", "--set", "warmup=1", "--json"]
    said = do("env/bin/fairbed", "run", "trace", *arguments, env=os.environ | {"PATH": "/nowhere"})
    faithful(fairbed.Result.model_validate_json(said))
    (run,) = json.loads(said)["runs"]
    assert (run["host"]["compiled"], run["host"]["tool"]) == (False, "builtin")
    assert abs(run["flows"][0]["throughput_bps"] - 6e6) < 2e5


@pytest.mark.release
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
    tables = "import fairbed, distributed; print(fairbed.load('out').series_table('links').shape)"
    python = type(cli)(cli.folder, [root / ".venv/lowest/bin/python"])
    assert python("-c", tables).stdout.startswith("(")
    env = "gymnasium.make('fairbed:Tcp-v0', scenario='bufferbloat', flow='cubic')"
    assert python("-c", f"import gymnasium; print({env}.reset()[0].shape)").stdout == "(4, 31)\n"


@pytest.mark.release
def test_the_oldest_mypy_that_is_allowed_translates_the_packet_path(cli, root):
    """It stops before the C compiler, which would take a minute."""
    subprocess.run([root / "scripts/lowest"], check=True)
    code = """
from fairbed.datapath.system import native
from fairbed import compiler
native.HOME = native.Path("native").absolute()
compiler._BUILD = compiler._BUILD.partition("setup(name")[0] + "__import__('os').mkdir('out')"
print(compiler.compile_packet_path())
"""
    assert "native" in type(cli)(cli.folder, [root / ".venv/lowest/bin/python"])("-c", code).stdout


@pytest.mark.report
@pytest.mark.long
def test_the_demo_needs_only_the_packages_that_are_installed_before_it(cli, root):
    project = tomllib.loads((root / "pyproject.toml").read_text())["project"]
    missing = {each.partition(">")[0] for each in project["dependencies"]}
    stages = dict(re.findall(r"^for_(\w+)='(.*)'$", (root / "scripts/setup").read_text(), re.M))
    bare = type(cli)(cli.folder, env=os.environ | {"PYTHONPATH": str(cli.folder)})

    def install(stage):
        missing.difference_update(stages[stage].split("|"))
        modules = [name.removeprefix("python-").replace("-", "_") for name in missing]
        hiding = f"import sys; sys.modules.update(dict.fromkeys({modules}))"
        (cli.folder / "sitecustomize.py").write_text(hiding)

    demo = "run", "demo", "--set", "tool=builtin", "--set", "duration=0.4", "--set", "warmup=0"
    install("runs")
    bare("doctor")
    bare(*demo, "--scheme", "tuf+", "--no-report", "--out", "trial")
    install("report")
    bare(*demo, "--jobs", "1", "--out", "out")
    assert "data:image/svg" in (cli.folder / "out/report.html").read_text()


# What CPython leaves out when it is built against an old C library, as conda-forge's is.
LACKING = """
import os, signal
for name in "pidfd_open P_PIDFD memfd_create eventfd splice copy_file_range getrandom".split():
    vars(os).pop(name, None)
del signal.pidfd_send_signal
"""


def test_a_python_without_optional_calls_runs_every_kind_of_testbed(cli):
    (cli.folder / "sitecustomize.py").write_text(LACKING)
    poor = type(cli)(cli.folder, env=os.environ | {"PYTHONPATH": str(cli.folder)})
    name = "--name", f"poor-{os.getpid()}"
    poor("run", "weights", "--scheme", "tuf", "--set", "duration=0.3", "--set", "warmup=0")
    assert poor("under", "lte", "--", "echo", "hello").stdout == "hello\n"
    poor("up", "lab", *name)
    try:
        poor("exec", "alice", *name, "--", "ping", "-c", "1", "bob")
    finally:
        poor("down", *name)


def test_doctor_names_a_fault_of_the_python_and_does_not_blame_the_kernel(cli):
    (cli.folder / "sitecustomize.py").write_text("import os; del os.pipe2")
    said = cli("doctor", status=1, env=os.environ | {"PYTHONPATH": str(cli.folder)}).stdout
    assert "has no attribute 'pipe2'" in " ".join(said.split())
    assert "modprobe" not in said
