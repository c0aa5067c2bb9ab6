import json
import os
import signal
import subprocess
import sys
from functools import partial

import jsonschema
import pytest

import fairbed
from fairbed.testbed.document import bundled


@pytest.fixture
def cli(tmp_path):
    def cli(*arguments, status=0, **options):
        argv = [sys.executable, "-m", "fairbed", *map(str, arguments)]
        done = subprocess.run(argv, cwd=tmp_path, capture_output=True, encoding="utf-8", **options)
        assert (done.returncode, "Traceback" in done.stderr) == (status, False), done.stderr
        return done.stdout + done.stderr

    return cli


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
        ("reproduce tuf/9c", "did you mean"),
        ("core --scheme tuf --interface absent0 --rate 1Mbit", 'no interface is "absent0"'),
    ],
)
def test_bad_input_exits_2_with_the_cause_before_anything_starts(cli, tmp_path, arguments, said):
    assert said in cli(*arguments.split(), status=2)
    assert list(tmp_path.iterdir()) == []


def test_names_in_any_script_survive_an_ascii_locale(cli):
    environment = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    said = cli("check", "demo", "--set", "flow.flood.from=\u6771\u4eac", status=2, env=environment)
    assert 'no router or host is "\u6771\u4eac"' in said


def test_ctrl_c_during_start_up_exits_130_quietly(tmp_path):
    (tmp_path / "typer.py").write_text("import signal; signal.raise_signal(signal.SIGINT)")
    restore = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    argv = [sys.executable, "-m", "fairbed", "list"]
    done = subprocess.run(argv, cwd=tmp_path, capture_output=True, preexec_fn=restore)
    assert (done.returncode, done.stderr) == (130, b"")


def test_list_shows_parameters_and_scenarios(cli):
    said = cli("list")
    assert ("max_p=0.1" in said, all(name in said for name in bundled())) == (True, True)


def test_the_shipped_schemas_are_current_and_accept_real_files(cli, root, stored):
    documents = {
        "result": json.loads(stored.read_text()),
        "scenario": fairbed.Scenario.load("two-way").resolved(),
    }
    for which, document in documents.items():
        shipped = json.loads((root / "docs" / f"{which}.schema.json").read_text())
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
