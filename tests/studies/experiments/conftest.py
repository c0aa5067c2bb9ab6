import os
import shutil
from types import SimpleNamespace

import pytest

import fairbed
from fairbed.analysis.report import page
from fairbed.studies.experiments import batch
from fairbed.version import __version__


@pytest.fixture
def instant(stored, monkeypatch, tmp_path):
    """Makes runs and reports take no time. All else, from the scenario to the disk, is real.

    `instant.meanwhile` is called during each run, and `instant.model` is what each run gives.
    """
    model, hooks_of_test = fairbed.load(stored).runs[0], SimpleNamespace(meanwhile=lambda: None)
    model.host.fairbed, model.host.driver = __version__, "netlink"
    model.flows, model.links, model.periods = model.flows[:2], model.links[:1], []
    model.links[0].buffer = "64kB"
    hooks_of_test.model = model

    def run_locally(tasks, jobs, hooks):
        for task in tasks:
            with hooks.run_folder(task) as folder:
                if folder is not None:
                    os.mkdir(f"/proc/self/fd/{folder}/flow-a")
                    for name in ("events.csv", "flow-a/data"):
                        with open(f"/proc/self/fd/{folder}/{name}", "w") as file:
                            file.write(str(task.point.get("link.0.rate")))
                hooks_of_test.meanwhile()
            which = {"scheme": task.scheme, "point": task.point, "repeat": task.repeat}
            hooks.on_finish(task, model.model_copy(update=which | {"seed": task.seed}))

    class Report:
        def __init__(self, results):
            self.text = "".join(name + each.model_dump_json() for name, each in results.items())

        def html(self):
            return self.text

        def charts(self):
            return {"rates": SimpleNamespace(image=lambda kind: kind + self.text)}

    monkeypatch.setattr(batch, "run_locally", run_locally)
    monkeypatch.setattr(page, "Report", Report)
    monkeypatch.setattr("fairbed.api.require_runnable", lambda *arguments: None)
    monkeypatch.setattr(
        "fairbed.studies.experiments.resuming.choose_driver", lambda *any_: "netlink"
    )
    monkeypatch.setattr(os, "fsync", lambda fd: None)
    monkeypatch.chdir(tmp_path)
    return hooks_of_test


@pytest.fixture
def scenario():
    return fairbed.Scenario(tool="builtin").link("a", "b", rate="1Mbit").flow("tcp", "a", "b")


@pytest.fixture
def released(root, tmp_path):
    """A folder that release 0.1.0 wrote, with events, captures, a trace and a figure."""
    shutil.unpack_archive(root / "tests/released/folder-0.1.0.zip", tmp_path / "old")
    return tmp_path / "old"
