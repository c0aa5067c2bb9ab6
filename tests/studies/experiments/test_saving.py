import pytest

import fairbed
from fairbed import InputError, RunError
from fairbed.builder import document_of
from fairbed.scenario.reading.document import read_document
from fairbed.studies.experiments import store
from fairbed.studies.experiments.experiment import Experiment, Request
from fairbed.studies.experiments.saving.folder import Folder


def test_a_planted_link_is_never_written_through(tmp_path):
    victim = tmp_path / "victim"
    victim.write_text("precious")
    (tmp_path / "out").mkdir()
    (tmp_path / "out/flows.csv").symlink_to(victim)
    with pytest.raises(RunError, match=r"new-flows\.csv"), Folder(tmp_path / "out") as folder:
        folder.write("flows.csv", "new")
    assert victim.read_text() == "precious"


def test_two_writers_cannot_share_a_folder(tmp_path):
    with Folder(tmp_path), pytest.raises(InputError, match="another fairbed is using it"):
        Folder(tmp_path)


def test_a_sweep_is_a_grid_in_an_order_that_its_seed_shuffles():
    sweep = {"link.0.rate": ["1Mbit", "2Mbit"], "mtu": [1000, 1200, 1500]}
    first, again = (
        Experiment(Request(read_document("demo"), ["fifo", "tuf"], sweep, 2, 7)) for _ in range(2)
    )
    order = [task.key() for task in first.missing()]
    assert order == [task.key() for task in again.missing()] != [task.key() for task in first.tasks]
    assert len(set(order)) == 24
    assert {(task.repeat, task.seed) for task in first.tasks} == {(1, 7), (2, 8)}


def test_a_default_that_follows_a_swept_key_still_follows_it_when_repeated():
    first = Experiment(
        Request(read_document("short"), ["fifo"], {"link.0.rate": ["8Mbit", "80Mbit"]})
    )
    again = Experiment(Request(document_of(fairbed.Scenario(**first.scenario))))
    assert [task.checked.spec.link[0].buffer.value for task in again.tasks] == [1e5, 1e6]


def test_runs_saved_beside_a_large_result_are_found_after_a_crash(tmp_path, stored, monkeypatch):
    monkeypatch.setattr(store, "_SMALL_BYTES", 1)
    experiment = Experiment(Request(read_document("demo"), ["fifo"], repeat=4))
    with Folder(tmp_path) as folder:
        saver = store.Store(folder, experiment)
        for task in experiment.tasks[:3]:
            run = (
                fairbed.load(stored)
                .runs[0]
                .model_copy(update={"scheme": "fifo", "point": {}, "repeat": task.repeat})
            )
            run.host.fairbed = fairbed.__version__
            saver.save(task, run)
    assert len(list(tmp_path.glob("run-*.json"))) == 2
    (tmp_path / "run-config.json").write_text("mine")
    resumed = Experiment(experiment.request, fairbed.load(tmp_path))
    assert [task.repeat for task in resumed.missing()] == [4]


def test_each_directions_default_follows_a_sweep_and_an_old_sweep_is_not_mixed_with_it(stored):
    scenario = fairbed.Scenario().link("a", "b", rate="80Mbit", reverse={"rate": "8Mbit"})
    flood = scenario.set("link.0.noise", False).flow("u", "a", "b", type="udp", rate="1Mbit")
    document = document_of(flood)
    first = Experiment(Request(document, ["fifo"], {"link.0.reverse.rate": ["8Mbit", "16Mbit"]}))
    again = Request(document_of(fairbed.Scenario(**first.scenario)))
    links = [task.checked.spec.link[0] for task in Experiment(again).tasks]
    assert [link.reverse.buffer.value for link in links] == [1e5, 2e5]
    earlier = fairbed.load(stored).model_copy(update={"scenario": first.scenario, "inputs": {}})
    with pytest.raises(InputError, match="default buffer of a link's way back"):
        Experiment(again, earlier)
