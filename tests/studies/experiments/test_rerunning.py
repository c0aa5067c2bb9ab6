"""A saved result is enough to run again: at each point it gives the scenario that was run."""

import json

import pytest

import fairbed
from fairbed.scenario.reading.document import from_tables, read_document
from fairbed.studies.experiments.experiment import Experiment, Request

LINK = {"from": "a", "to": "b", "netem": "rate 10mbit delay 10ms"}


def specs(experiment):
    return [task.checked.spec.document() | {"sweep": {}} for task in experiment.tasks]


@pytest.mark.parametrize(
    ("flow", "edits", "sweep"),
    [
        ({}, {"link.0.delay": "5ms"}, {"flow.0.rtt": ["50ms", "60ms"]}),
        ({}, {"link.0.delay": "5ms"}, {"link.0.netem": ["rate 1mbit delay 9ms", "rate 2mbit"]}),
        ({}, {}, {"flow.0.type": ["tcp", "voice", "page"]}),
        ({"type": "probe"}, {}, {"flow.0.type": ["probe", "page"]}),
        ({"type": "layered", "layers": ["1M"], "rlm": True}, {}, {"flow.0.rlm": [True, False]}),
        ({}, {}, {"link.0.to": ["b", "c"]}),
    ],
)
def test_a_sweeps_result_gives_the_same_points_again(stored, tmp_path, flow, edits, sweep):
    document = from_tables({"link": [LINK], "flow": [flow]}).edit(edits)
    first = Experiment(Request(document, ["fifo"], sweep))
    first.runs[first.tasks[0].key()] = fairbed.load(stored).runs[0]
    (tmp_path / "results.json").write_text(first.result().model_dump_json())
    assert specs(Experiment(Request(read_document(tmp_path / "results.json")))) == specs(first)


def test_an_older_results_own_keys_override_its_line(tmp_path):
    scenario = {"link": [LINK | {"delay": "5ms"}], "flow": [{}]}
    (tmp_path / "results.json").write_text(json.dumps({"scenario": scenario}))
    assert fairbed.Scenario.load(tmp_path / "results.json").resolved()["link"][0]["delay"] == "5ms"


def test_a_folder_resumes_with_one_more_scheme(stored):
    def experiment(schemes, earlier=None):
        return Experiment(Request(from_tables({"link": [LINK], "flow": [{}]}), schemes), earlier)

    first = experiment(["fifo"])
    run = next(each for each in fairbed.load(stored).runs if each.scheme == "fifo")
    run.host.fairbed = fairbed.__version__
    first.add(run.model_copy(update={"point": {}, "repeat": 1}))
    assert [task.scheme for task in experiment(["fifo", "red"], first.result()).missing()] == [
        "red"
    ]
    with pytest.raises(fairbed.InputError, match="differs in scheme"):
        experiment(["red"], first.result())
