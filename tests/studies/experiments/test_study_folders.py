"""A study's folder, when a command goes on with it."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

import fairbed
from fairbed.cli.studies import assess, crosscheck, reproduce
from fairbed.studies.experiments.saving.folder import Folder

OUT = Path("out")


@pytest.fixture(autouse=True)
def runnable(instant, monkeypatch):
    monkeypatch.setattr("fairbed.studies.study.running.require_runnable", lambda *any_: None)
    monkeypatch.setattr("fairbed.studies.crosscheck.comparison.require_qdiscs", lambda plan: None)


def until_six_repeats(criterion, results, looks):
    return {(case, "fifo") for case in results if len(looks) < 2}


@pytest.fixture
def assessed(monkeypatch):
    """Assesses in one case, and returns the cases of the table."""
    monkeypatch.setattr("fairbed.studies.assessment.criteria._figure", lambda *any_: 0.0)
    monkeypatch.setattr("fairbed.studies.assessment.writeup.flows_over_time", lambda *_: iter(()))
    monkeypatch.setattr("fairbed.studies.study.running.unsettled", until_six_repeats)

    def assessed(case, cc="reno", **options):
        assess([cc], quick=True, case=[case], clock="real", out=OUT, resume=True, **options)
        return [each["name"] for each in json.loads((OUT / "assessment.json").read_text())["cases"]]

    return assessed


def test_a_second_case_joins_the_first_in_the_table(assessed):
    assessed("heavy-loss")
    assert assessed("no-feedback") == ["heavy-loss", "no-feedback"]


def test_a_case_that_was_not_named_gets_no_more_runs(assessed):
    assessed("heavy-loss")
    assessed("no-feedback", settle=True)
    assert [len(fairbed.load(x).runs) for x in sorted(OUT.glob("runs/*"))] == [3, 6]


def test_a_subject_is_never_dropped_from_the_table(assessed):
    assessed("heavy-loss")
    with pytest.raises(fairbed.InputError, match="runs in out/runs/heavy-loss-reno"):
        assessed("heavy-loss", cc="cubic")


def test_a_figure_that_the_report_no_longer_has_is_removed(assessed):
    with Folder(OUT) as folder:
        folder.write("figures/old.svg", "")
    assessed("heavy-loss")
    assert not (OUT / "figures/old.svg").exists()


def test_the_progress_names_each_runs_case(assessed, capsys):
    assessed("heavy-loss")
    assert "fifo in heavy-loss-reno, repeat 2: Jain" in capsys.readouterr().err


def test_the_progress_of_a_run_without_jains_index_says_done(assessed, instant, capsys):
    instant.model.jain = None
    assessed("heavy-loss")
    assert "repeat 2: done" in capsys.readouterr().err


def test_a_folder_with_more_repeats_asks_for_settle(assessed):
    assessed("heavy-loss", settle=True)
    with pytest.raises(fairbed.InputError, match="6 repeats; pass --settle"):
        assessed("heavy-loss")


@pytest.mark.parametrize("resume", [False, True])
@pytest.mark.parametrize("command", [reproduce, crosscheck])
def test_another_commands_unfinished_folder_is_refused(command, resume):
    (OUT / "runs/queue-bbr").mkdir(parents=True)
    (OUT / "runs/queue-bbr/results.json").write_text("{}")
    with pytest.raises(fairbed.InputError, match="another --out"):
        command(["fifo" if command is crosscheck else "csfq/example"], out=OUT, resume=resume)


def test_scipy_is_loaded_before_the_first_of_several_repeats():
    code = (
        "import sys, fairbed; from fairbed.studies.experiments import batch\n"
        "batch.run_locally = lambda *any_: sys.exit(str('scipy.special' in sys.modules))\n"
        "x = fairbed.Scenario(tool='builtin').link('a', 'b', rate='1Mbit').flow('tcp', 'a', 'b')\n"
        "fairbed.run(x, 'fifo', repeat=2)"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True).stderr == b"True\n"


@pytest.mark.parametrize(
    ("clock", "saves", "loaded"),
    [("virtual", True, True), ("virtual", False, False), ("real", True, False)],
)
def test_matplotlib_loads_during_a_run_only_for_a_report_of_guests(tmp_path, clock, saves, loaded):
    code = (
        "import sys, fairbed.api; from fairbed.studies.experiments import batch\n"
        "def wait(tasks, jobs, hooks):\n"
        "    for _ in range(3): hooks.on_progress({})\n"
        "    sys.exit(str('matplotlib' in sys.modules))\n"
        "batch.run_locally, fairbed.api.require_runnable = wait, lambda *any_: None\n"
        f"x = fairbed.Scenario(tool='builtin', clock={clock!r}).link('a', 'b', rate='1Mbit')\n"
        f"fairbed.run(x.flow('tcp', 'a', 'b'), 'fifo', out={str(tmp_path) if saves else None!r})"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stderr == f"{loaded}\n"
