"""What `--cc` takes and refuses, for classes in Python, which need no guest to be checked."""

import pytest

import fairbed
from fairbed.builder import document_of
from fairbed.datapath.plugins import load_class
from fairbed.scenario.reading.guards import with_own_controls
from fairbed.scenario.schemes import find_scheme
from fairbed.studies.assessment.subjects import subjects_of
from fairbed.studies.experiments.experiment import Experiment, Request

LAB = fairbed.Scenario(clock="virtual").link("a", "b", rate="5Mbit").flow("x", "a", "b", cc="mine")
CLASSES = """
import dataclasses, fairbed
@dataclasses.dataclass(frozen=True)
class Given:
    every: fairbed.Seconds = 0.1
class Mine(fairbed.CongestionControl):
    Params = Given
    def on_ack(self, ack): pass
class Marked(Mine):
    ecn = True
class Cubic(Mine): pass
"""


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("mine.py", "other.py"):
        (tmp_path / name).write_text(CLASSES)
    (tmp_path / "one.py").write_text(CLASSES.partition("class Marked")[0])


def plans(scenario, cc="mine.py:Mine", **sweep):
    request = Request(with_own_controls(document_of(scenario), cc), ["fifo"], sweep)
    return [task.plan() for task in Experiment(request).tasks]


def test_a_swept_parameter_reaches_each_plan_parsed():
    found = plans(LAB, **{"cc.mine.every": ["5ms", "2s"]})
    assert [plan.controls["mine"].values for plan in found] == [{"every": 0.005}, {"every": 2.0}]


def test_a_file_with_one_class_needs_no_name_for_it():
    assert [*plans(LAB, "one.py")[0].controls] == ["mine"]


def test_one_that_needs_ecn_gets_it():
    assert plans(LAB.set("flow.x.cc", "marked"), "mine.py:Marked")[0].flows[0].ecn


def test_it_is_enough_that_one_point_uses_it():
    found = plans(LAB.set("flow.x.cc", "reno"), **{"flow.x.cc": ["reno", "mine"]})
    assert [plan.flows[0].cc for plan in found] == ["reno", "mine"]


@pytest.mark.parametrize(
    ("changes", "cc", "said"),
    [
        ({"clock": "real"}, "mine.py:Mine", "cannot run on the real clock; add --clock virtual"),
        ({"clock": "real"}, "tcp_mine.c", "never loaded into this machine's kernel"),
        ({}, (), "pass its file with --cc"),
        ({"flow.x.cc": "mien"}, "mine.py:Mine", 'did you mean "mine"'),
        ({"flow.x.cc": "cubic"}, "mine.py:Mine", "no flow uses .* --set flow.x.cc=mine"),
        ({"flow.x.cc": "mine.py:Mine"}, (), "a scenario never loads code"),
        ({}, "bbr", "neither a C file nor a class"),
        ({}, "mine.py", "3 subclasses .* like mine.py:Mine"),
        ({}, "mine.py:Given", "is not a subclass"),
        ({}, "mine.py:Cubic", "rename the class"),
        ({}, "mine.py:Mine,other.py:Mine", 'both called "mine"'),
        ({"cc.mine.evry": 1}, "mine.py:Mine", 'cc.mine.evry: .* did you mean "every"'),
        ({"cc.mine.every": "1Mbit"}, "mine.py:Mine", "cc.mine.every: "),
        ({"cc.cubic.beta": 1}, "mine.py:Mine", '--cc gave no congestion control "cubic"; .* mine'),
        ({"cc": "bbr"}, (), r"move it into a \[\[flow\]\]"),
        ({"flow.x.cc": "marked", "flow.x.ecn": False}, "mine.py:Marked", "marked needs ECN"),
    ],
)
def test_a_mistake_is_named(changes, cc, said):
    scenario = LAB
    with pytest.raises(fairbed.InputError, match=said):
        for key, value in changes.items():
            scenario = scenario.set(key, value)
        plans(scenario, cc)


def test_subjects_keep_their_order_and_get_their_own_parameters():
    subjects = subjects_of(["BBR", "mine.py:Mine", "reno"], None, None, {"cc.mine.every": "1s"})
    assert [(x.name, x.values) for x in subjects] == [
        ("bbr", {}),
        ("mine", {"every": "1s"}),
        ("reno", {}),
    ]


def test_an_assessments_cases_cannot_be_changed():
    with pytest.raises(fairbed.InputError, match="the cases are fixed"):
        subjects_of(["mine.py:Mine"], None, None, {"link.0.rate": "1Mbit"})


@pytest.mark.parametrize(
    ("method", "said"),
    [
        ("def on_loss(self, event): pass", "the hooks are .*on_congestion"),
        ("def on_ack(self, ack): self.pacing_rate = 2e6", "reads only self.pacing_bps"),
        ("async def on_ack(self, ack): pass", "must be a plain method"),
    ],
)
def test_a_method_that_would_have_no_effect_is_refused(tmp_path, method, said):
    code = f"import fairbed\nclass Mine(fairbed.CongestionControl):\n  {method}\n"
    (tmp_path / "mine.py").write_text(code)
    with pytest.raises(fairbed.InputError, match=said):
        plans(LAB)


def test_a_class_is_found_by_its_file():
    assert [*plans(LAB, load_class("one.py:Mine"))[0].controls] == ["mine"]


def test_a_class_with_no_file_of_its_own_is_refused():
    class Mine(fairbed.CongestionControl):
        pass

    with pytest.raises(fairbed.InputError, match="a file of its own"):
        plans(LAB, Mine)


@pytest.mark.parametrize(
    ("name", "said"), [("BBR", "--set flow.0.cc=bbr"), ("mine.py:Mine", "pass it with --cc")]
)
def test_a_congestion_control_is_not_taken_for_a_scheme(name, said):
    with pytest.raises(fairbed.InputError, match=f"is a congestion control.*{said}"):
        find_scheme(name)
