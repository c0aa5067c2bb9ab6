import json
import os
import re
import signal
import subprocess
import sys
import warnings
from functools import partial

import jsonschema
import pytest
import typer.main
from scapy.contrib.mpls import MPLS
from scapy.layers.inet import IP, UDP
from scapy.layers.l2 import Dot1Q, Ether
from scapy.layers.ppp import PPP, PPPoE
from scapy.utils import wrpcap

import fairbed
import fairbed.cli
from fairbed.scenario.reading.document import bundled


@pytest.fixture
def cli(tmp_path, monkeypatch, capfd):
    """The command line in this process, which gets its streams and its handlers back."""

    def cli(*arguments, status=0, quiet=True, **variables):
        with monkeypatch.context() as patch, warnings.catch_warnings():
            patch.chdir(tmp_path)
            patch.setattr(sys, "argv", ["fairbed", *map(str, arguments)])
            for name in ("stdout", "stderr", "excepthook"):
                patch.setattr(sys, name, getattr(sys, name))
            for name, value in variables.items():
                patch.setenv(name, value)
            with pytest.raises(SystemExit) as ended:
                fairbed.cli.main()
        said = "".join(capfd.readouterr())
        assert ended.value.code == status, said
        assert not quiet or "Traceback" not in said
        return said

    handlers = {x: signal.getsignal(x) for x in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)}
    monkeypatch.setattr("fairbed.cli.options.ignored_signals", set())
    yield cli
    for number, handler in handlers.items():
        signal.signal(number, handler)


@pytest.fixture
def program(tmp_path):
    """The command line in a process of its own, for what happens as one starts or ends."""

    def program(*arguments, status, **options):
        argv = [sys.executable, "-m", "fairbed", *arguments]
        done = subprocess.run(argv, cwd=tmp_path, capture_output=True, encoding="utf-8", **options)
        assert done.returncode == status, done.stderr
        assert "Traceback" not in done.stderr
        return done.stdout + done.stderr

    return program


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ("run dmeo", 'did you mean "demo"'),
        ("run --set link.0.rate=10", 'demo: link.0.rate: "10" has no unit; write 10Mbit'),
        ("run --sweep link.0.buffer=64kB,1B", "at link.0.buffer=1B"),
        ("run --repeat 100000", "past the limit"),
        ("run --scheme absent.py:X", "No such file"),
        ("run --out /proc/results", "cannot write to /proc/results"),
        ("run curl", "--allow-commands"),
        ('run curl --allow-commands --sweep flow.1.client=["true"],["absent"]', '"absent" to run'),
        ("run --expect jian>1", 'did you mean "jain"'),
        ("under 3gg -- true", 'did you mean "3g"'),
        ("under 3g true", "put -- before"),
        ("under --port 80 --port 80 -- true", "in use"),
        ("under --netem slot -- true", "needs a number"),
        ("under --against cubik -- true", 'did you mean "cubic"'),
        ("under --rtt 40 -- true", "--rtt: "),
        ("new senario a.toml", 'did you mean "scenario"'),
        ("new scheme a.toml", "ends in .py"),
        ("new scheme .", "ends in .py"),
        ("new scheme a,b.py", "comma"),
        ("new scenario /proc/a.toml", "cannot write to /proc"),
        ("reproduce tuf/9c", "did you mean"),
        ("core --scheme tuf --interface absent0 --rate 1Mbit", 'no interface is "absent0"'),
    ],
)
def test_bad_input_exits_2_with_the_cause_before_anything_starts(cli, tmp_path, arguments, said):
    assert said in cli(*arguments.split(), status=2)
    assert list(tmp_path.iterdir()) == []


def test_names_in_any_script_survive_an_ascii_locale(program):
    environment = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    said = program(
        "check", "demo", "--set", "flow.flood.from=\u6771\u4eac", status=2, env=environment
    )
    assert 'no router or host is "\u6771\u4eac"' in said


INTERRUPTED = {
    "plainly": "send()",
    "in a finaliser": "type('Brief', (), {'__del__': send})(); time.sleep(30); exit('not ended')",
    "as another error": "try: send()\nexcept BaseException: raise ImportError from None",
}


def interrupted(how, name):
    send = f"def send(*unused): signal.raise_signal(signal.{name})"
    return f"import signal, time\n{send}\n{INTERRUPTED[how]}\n"


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGHUP"])
def test_a_signal_that_python_discards_still_ends_the_command(tmp_path, name):
    (tmp_path / "mine.py").write_text(interrupted("in a finaliser", name))
    restore = partial(signal.signal, signal.Signals[name], signal.SIG_DFL)
    argv = [sys.executable, "-m", "fairbed", "check", "--scheme", "mine.py:Mine"]
    done = subprocess.run(argv, cwd=tmp_path, capture_output=True, preexec_fn=restore)
    assert done.returncode in (130, -signal.SIGINT)  # a shell shows both as 130
    assert done.stderr.strip() == b""


@pytest.mark.parametrize("how", INTERRUPTED)
def test_ctrl_c_during_start_up_exits_130_quietly(tmp_path, how):
    (tmp_path / "typer.py").write_text(interrupted(how, "SIGINT"))
    restore = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    argv = [sys.executable, "-m", "fairbed", "list"]
    done = subprocess.run(argv, cwd=tmp_path, capture_output=True, preexec_fn=restore)
    assert (done.returncode, done.stderr) == (130, b"")


@pytest.mark.parametrize(
    ("file", "scheme"),
    [
        ("my queue.py", "my queue.py:MyQueue"),
        ("a/2nd", "a/2nd.py:My2nd"),
        ("drop", "drop.py:MyDrop"),
    ],
)
def test_a_new_scheme_conforms_whatever_its_file_is_called(cli, file, scheme):
    assert scheme in cli("new", "scheme", file)
    assert "conforms" in cli("check", "--scheme", scheme)


def test_a_new_scenario_is_valid_with_its_hints_too_and_is_never_overwritten(cli, tmp_path):
    cli("new", "scenario", "mine")
    file = tmp_path / "mine.toml"
    assert fairbed.Scenario.load(file).resolved()["link"][0]["loss"] == 0
    file.write_text(hinted := re.sub(r"^# (\w+ = |\[scheme)", r"\1", file.read_text(), flags=re.M))
    assert fairbed.Scenario.load(file).resolved()["link"][0]["loss"] == 0.01
    assert "already exists" in cli("new", "scenario", "mine.toml", status=2)
    assert file.read_text() == hinted


def test_the_help_gives_each_command_one_whole_line_in_a_group(cli, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    lines = cli("--help").splitlines()
    assert max(map(len, lines)) <= 80
    listed = [line.split(maxsplit=1) for line in lines]
    for name, command in typer.main.get_command(fairbed.cli.app).commands.items():
        summary = command.help.split("\n\n")[0]
        assert listed.count([name, summary]) == 1, f"{name} needs a job, and a summary that fits"


def test_each_command_has_an_example_and_no_option_without_a_group():
    for name, command in typer.main.get_command(fairbed.cli.app).commands.items():
        text = command.get_help(command.make_context(name, [], resilient_parsing=True))
        assert f"fairbed {name}" in text.partition("\nExample")[2]
        assert text.partition("Other options:")[2].partition("\nExample")[0].count(" --") == 1


@pytest.mark.parametrize(
    ("words", "offered"),
    [
        ("run --scheme fifo,tu", ["fifo,tuf", "fifo,tuf+"]),
        ("run floo", ["flood", "flood-31", "floor.toml"]),
        ("under 3", ["3g"]),
        ("up lab --scheme fq", ["fq_codel"]),
        ("crosscheck --scheme n", ["netem"]),
    ],
)
def test_the_shell_completes_schemes_scenarios_and_presets(cli, tmp_path, words, offered):
    (tmp_path / "floor.toml").touch()
    asked = {"_FAIRBED_COMPLETE": "complete_bash", "COMP_WORDS": f"fairbed {words}"}
    said = cli(**asked, COMP_CWORD=str(len(words.split())))
    assert sorted(said.split()) == offered


def test_list_shows_parameters_and_scenarios(cli):
    said = cli("list")
    assert "max_p=0.1" in said
    assert [name for name in bundled() if name not in said] == []


def test_the_shipped_schemas_are_current_and_accept_real_files(cli, root, stored):
    documents = {
        "result": json.loads(stored.read_text()),
        "scenario": fairbed.Scenario.load("two-way").resolved(),
    }
    for which, document in documents.items():
        shipped = json.loads((root / "docs/reference" / f"{which}.schema.json").read_text())
        assert shipped["$defs"].keys() == json.loads(cli("schema", which))["$defs"].keys()
        jsonschema.validate(document, shipped)
        with pytest.raises(jsonschema.ValidationError):
            jsonschema.validate(document | {"format": 2}, shipped)


def test_reports_set_folders_side_by_side_and_export_figures(cli, tmp_path, stored):
    for name in ("before", "after"):
        result = fairbed.load(stored)
        result.runs, result.summary = result.runs[:1], result.summary[:1]
        (tmp_path / name).mkdir()
        (tmp_path / name / "results.json").write_text(result.model_dump_json())
    cli("report", "before", "after", "--out", "both", "--figures", "pdf")
    assert "2 results side by side" in (tmp_path / "both/report.html").read_text()
    assert (tmp_path / "both/figures/folders-jain.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize(
    ("module", "unwanted"),
    [
        (
            "fairbed.edge.daemon, fairbed.core.daemon",
            {"pydantic", "typer", "matplotlib", "scapy", "pyroute2"},
        ),
        ("fairbed.pytest_plugin", {"pydantic", "fairbed.datapath"}),
    ],
)
def test_daemons_and_the_plug_in_load_nothing_heavy(tmp_path, module, unwanted):
    code = f"import sys, {module}; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True
    ).stdout.split()
    assert "fairbed" in loaded
    assert unwanted.isdisjoint(loaded)


def test_the_public_names_all_load():
    assert [name for name in fairbed.__all__ if not hasattr(fairbed, name)] == []


@pytest.mark.parametrize(
    ("holds", "arguments"),
    [
        ("claims.json", "run --overwrite"),
        ("results.json", "reproduce csfq/example --resume"),
        ("case/results.json", "reproduce csfq/example"),
        ("claims.json", "reproduce csfq/example --resume"),
        ("results.json", "report STORED"),
    ],
)
def test_a_folder_never_gets_a_second_experiment(cli, tmp_path, stored, holds, arguments):
    (tmp_path / "out/case").mkdir(parents=True)
    (tmp_path / "out" / holds).write_text('{"quick": true}')
    before = set(tmp_path.rglob("*"))
    cli(*arguments.replace("STORED", str(stored)).split(), "--out", "out", status=2)
    assert set(tmp_path.rglob("*")) == before


def test_a_plug_in_that_cannot_be_set_up_at_one_point_is_refused_before_any_run(cli, tmp_path):
    (tmp_path / "mine.py").write_text(
        "import fairbed\nclass Mine(fairbed.Discipline):\n"
        "  def tune(self): 1 / (self.link.rate_bps - 2e6)\n"
    )
    said = cli(
        "run", "--scheme", "mine.py:Mine", "--sweep", "link.0.rate=1M,2M", status=2, quiet=False
    )
    assert "link.0.rate=2M cannot be set up" in said
    assert "line 3" in said
    assert not (tmp_path / "results").exists()


def test_decode_looks_inside_pppoe_and_mpls_and_says_what_it_left_out(cli, tmp_path):
    labelled = IP(src="198.18.0.1", dst="198.18.0.2", flags="DF", tos=12, id=640) / UDP()
    frame = Ether(src="02:00:00:00:00:01", dst="02:00:00:00:00:02")
    carriers = [frame / PPPoE() / PPP(), frame / Dot1Q() / MPLS()]
    wrpcap(str(tmp_path / "line.pcap"), [*(each / labelled for each in carriers), frame / b"x"])
    said = cli("decode", "line.pcap")
    assert said.count("TUF tag 640") == 2
    assert "1 packets in which no IPv4" in said


def test_an_unknown_command_exits_as_under_env_and_names_at_most_a_near_one(program):
    assert 'did you mean "true"' in program("under", "3g", "--", "ture", status=127)
    assert program("under", "--", "zqzqzqzq", status=127).count(",") == 0


def test_check_says_what_it_understood_of_a_log(cli, tmp_path):
    (tmp_path / "drive.csv").write_text("time,rate\n0,1\n1,3\n")
    assert "trace_unit" in cli("check", "drive.csv", status=2)
    said = cli("check", "drive.csv", "--set", "link.0.trace_unit=Mbit")
    assert "length 2s; mean 2 Mbit/s, least 1 Mbit/s, most 3 Mbit/s; no gaps" in said
