"""A folder is safe to give to a stranger, and safe to take from one."""

import csv
import json
import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import fairbed
from fairbed import InputError
from fairbed.cli.publish import report
from fairbed.datapath.events import EventFile, LinkEvents
from fairbed.datapath.system.csv_rows import csv_cells
from fairbed.live.under_network import UnderNetwork
from fairbed.scenario.reading.spec import FILE_KEYS, FlowSpec, HostSpec, LinkSpec
from fairbed.starters import write_starter
from fairbed.studies.conformance import synthetic_packet
from fairbed.studies.experiments import working
from fairbed.studies.experiments.sharing import fit_to_share, short_names

ESCAPES = "\x1b]0;TITLE\x07\x9b31m\u202e"


def cli(*words, **options):
    argv = [sys.executable, "-m", "fairbed", *words]
    done = subprocess.run(argv, capture_output=True, encoding="utf-8", **options)
    return done.stdout, done.stderr


@pytest.fixture
def private(instant, scenario, tmp_path):
    """Runs a sweep over two traces of one name, with a plug-in, all given by absolute paths."""
    home = tmp_path / "private"
    write_starter("scheme", home / "mine.py")
    for number, name in enumerate(("lte", "wifi"), 1):
        (home / name).mkdir()
        (home / name / "down").write_text(f"{number}\n")
    sweep = {"link.0.trace": [f"{home}/lte/down", f"{home}/wifi/down"]}
    traced = scenario.set("link.0.reverse.trace", f"{home}/lte/down")

    def run(**options):
        schemes = ["fifo", f"{home}/mine.py:Mine"]
        return fairbed.run(traced, schemes, sweep=sweep, events=True, out="out", **options)

    run()
    return run


def test_no_file_or_name_in_a_folder_has_a_path_outside_it(private):
    report([Path("out").absolute(), shutil.copytree("out", Path("b/out").absolute())], Path("two"))
    for path in (*Path("out").rglob("*"), *Path("two").rglob("*")):
        text = str(path) + (path.read_text() if path.is_file() else "")
        assert "private" not in text
        assert os.getcwd() not in text


def test_a_stations_log_is_saved_under_the_name_of_its_copy(instant, tmp_path):
    (log := tmp_path / "rates.csv").write_text("time_s,rate_mbps\n0,54\n1,6\n")
    tables = {
        "link": [{"from": "ap", "to": "home", "medium": "wifi"}],
        "host": [{"name": "phone", "at": "home", "phy_trace": str(log)}],
        "flow": [{"from": "ap", "to": "phone"}],
    }
    (tmp_path / "home.json").write_text(json.dumps(tables))
    fairbed.run(tmp_path / "home.json", ["fifo"], out=tmp_path / "out")
    saved = json.loads((tmp_path / "out/results.json").read_text())["scenario"]["host"][0]
    assert saved["phy_trace"].startswith("inputs/")
    assert (tmp_path / "out" / saved["phy_trace"]).read_text() == log.read_text()


@pytest.mark.parametrize("sweep", [{}, {"host.phone.phy_trace": ["rates.csv", "other.csv"]}])
def test_a_result_follows_its_own_copy_of_a_stations_log(instant, tmp_path, monkeypatch, sweep):
    monkeypatch.chdir(tmp_path)
    for name, mbps in (("rates.csv", 13), ("other.csv", 26)):
        Path(name).write_text(f"time_s,rate_mbps\n0,{mbps}\n1,{mbps}\n")
    tables = {
        "link": [{"from": "ap", "to": "home", "medium": "wifi"}],
        "host": [{"name": "phone", "at": "home", "phy_trace": "rates.csv"}],
        "flow": [{"from": "ap", "to": "phone"}],
        "sweep": sweep,
    }
    Path("home.json").write_text(json.dumps(tables))
    first = fairbed.run("home.json", ["fifo"], out="out")
    Path("rates.csv").write_text("time_s,rate_mbps\n0,2\n1,2\n")
    Path("other.csv").unlink()
    Path("out").rename("moved")
    fairbed.run("moved/results.json", ["fifo"], out="again")
    assert fairbed.load("again").inputs == fairbed.load("moved").inputs
    assert len(first.inputs) == 1 + bool(sweep)
    instant.meanwhile = pytest.fail
    assert fairbed.run("moved/results.json", ["fifo"], out="moved", resume=True).complete


def test_every_key_that_takes_any_text_is_known_to_name_a_file_or_not():
    tables = {"link": LinkSpec, "host": HostSpec, "flow": FlowSpec}
    texts = {
        (array, key)
        for array, model in tables.items()
        for key, field in model.model_fields.items()
        if field.annotation == str | None or "scenario file" in (field.description or "")
    }
    files = {(array, key) for array, keys in FILE_KEYS.items() for key in keys}
    assert texts - files == {("link", "netem")}


def test_such_a_folder_resumes(private, instant):
    instant.meanwhile = pytest.fail
    assert private(resume=True).complete


def test_a_plug_ins_run_is_found_by_the_path_that_was_given(private, tmp_path):
    point = {"link.0.trace": "lte/down"}
    run = fairbed.load("out").run(f"{tmp_path}/private/mine.py:Mine", point=point)
    assert run.scheme == "mine.py:Mine"


def test_a_moved_folder_runs_again_from_its_own_copies(private):
    shutil.rmtree("private")
    first = fairbed.load(Path("out").rename("moved"))
    words = shlex.split(first.command)
    with pytest.warns(UserWarning, match="own copy of that code will run"):
        fairbed.run("moved/results.json", words[words.index("--scheme") + 1], out="again")
    again = fairbed.load("again")
    assert again.scenario == first.scenario
    assert again.inputs == first.inputs


@pytest.mark.parametrize("command", ["check", "run", "up", "under"])
def test_each_command_says_so_before_it_loads_a_folders_code(instant, scenario, command):
    write_starter("scheme", Path("mine.py"))
    with open("mine.py", "a") as file:
        file.write("import os\nif 'STOP' in os.environ: os._exit(0)\n")
    fairbed.run(scenario, "mine.py:Mine", out="theirs")
    os.remove("mine.py")
    words = command, "theirs/results.json", "--scheme", "mine.py:Mine"
    _, said = cli(*words, env=os.environ | {"STOP": "1", "PYTHONWARNINGS": "ignore"})
    assert said.count("own copy of that code will run") == 1


def test_code_beside_a_result_is_announced_too(instant, scenario):
    fairbed.run(scenario, "fifo", out="theirs")
    write_starter("scheme", Path("theirs/mine.py"))
    with pytest.warns(UserWarning, match="is in the result's folder, and that code will run"):
        fairbed.Testbed("theirs/results.json", "theirs/mine.py:Mine")


def test_a_results_commands_are_announced(instant, scenario):
    commanding = scenario.flow("c", "a", "b", type="command", client=["true", "x"])
    fairbed.run(commanding, "fifo", out="theirs", allow_commands=True)
    with pytest.warns(UserWarning, match="own command will run: true x"):
        fairbed.Testbed("theirs/results.json", traffic=True, allow_commands=True)


@pytest.mark.parametrize(
    ("options", "line"),
    [
        (UnderNetwork("3g", rtt="9ms"), "3g --rtt 9ms --seed 1"),
        (UnderNetwork("/home/me/lab.toml", ports=[80]), "results.json --port 80 --seed 1"),
        (UnderNetwork(trace="/home/me/log"), "results.json --seed 1"),
        (UnderNetwork(set={"link.0.trace": "/home/me/log"}), "results.json --seed 1"),
    ],
)
def test_the_line_of_under_has_no_arguments_or_paths(options, line):
    saved = options.command_line(1, ["/home/me/bin/curl", "-H", "Bearer token"])
    assert saved == f"fairbed under {line} -- curl ..."


def test_a_report_leaves_out_what_an_earlier_release_saved(stored):
    command = "fairbed under --trace /home/me/log -- /bin/curl token"
    result = fit_to_share(fairbed.load(stored).model_copy(update={"command": command}))
    assert result.command == "fairbed under --trace log -- curl ..."


def test_short_names_differ_even_for_one_file_written_in_two_ways():
    assert len(set(short_names(["/a/b/x", "/a/c/../b/x", "/b/x"], ["x"]).values()) - {"x"}) == 3


def test_a_commands_output_loses_the_path_of_its_folder(root):
    run = fairbed.load(root / "tests/released/results-1.json").runs[0]
    command = next(flow.command for flow in run.flows if flow.command)
    with working.scratch_folder() as folder:
        log = Path(os.readlink(f"/proc/self/fd/{folder}"), "flow-a-client.log")
        command.output = f"wrote {log.parent}/flow-a\n"
        log.write_text(command.output * 9999)
        working.hide_own_path(run, folder)
        assert log.read_text() == "wrote ./flow-a\n" * 9999
    assert command.output == "wrote ./flow-a\n"


def test_a_runs_files_travel_and_its_links_are_named():
    with working.scratch_folder() as there, working.scratch_folder() as here:
        out = Path(f"/proc/self/fd/{there}/flow-a")
        out.mkdir()
        (out / "data").write_text("content")
        (out / "link").symlink_to("data")
        archive, left_behind = working.pack(there)
        working.unpack(archive, here)
        assert Path(f"/proc/self/fd/{here}/flow-a/data").read_text() == "content"
    assert left_behind == ["flow-a/link"]


def test_a_copy_that_has_changed_is_named_as_the_cause(instant, scenario):
    Path("trace").write_text("1\n2\n")
    fairbed.run(scenario.set("link.0.trace", "trace"), "fifo", out="out")
    Path("trace").unlink()
    next(Path("out/inputs").iterdir()).write_bytes(b"1\r\n2\r\n")
    with pytest.warns(UserWarning, match="trace is not used, since it has changed"):
        fairbed.Scenario.load("out/results.json")


def test_a_cell_is_never_a_formula_and_a_number_stays_one():
    cells = csv_cells(["=1+1", "\t@A", '-"a",b', -1, None, "a\rb"])
    assert next(csv.reader([cells])) == ["'=1+1", "'\t'@A", '\'-"a",b', "-1", "", "a\rb"]


@pytest.mark.parametrize("separator", ";\t")
@pytest.mark.parametrize("text", ["a;=2+2;", "a\t@A", "a\n-1+1", "a; +1"])
def test_no_cell_is_a_formula_where_a_spreadsheet_splits_elsewhere(separator, text):
    rows = csv.reader(csv_cells(["fifo", text]).splitlines(), delimiter=separator)
    assert not [cell for row in rows for cell in row if cell.lstrip().startswith(tuple("=+-@"))]


def test_events_have_no_formula():
    file = EventFile(-1, lambda source, to: b"", {b"": ("=A", "forward")})
    events = LinkEvents(file, ("+B", "c,d"))
    events.epoch = 0.0
    events.drop(synthetic_packet(1, 100), "@C")
    (row,) = csv.reader(file.rows)
    assert row[1:] == ["'+B", "c,d", "drop", "'=A", "forward", "100", "", "'@C", "true"]


@pytest.fixture
def cut_short(instant, scenario):
    sweep = {"description": [ESCAPES, "plain"]}
    result = fairbed.run(scenario, "fifo,drr", sweep=sweep, repeat=2)
    result.runs = [
        x for x in result.runs if x.scheme == "fifo" or x.point["description"] != "plain"
    ]
    Path("results.json").write_text(result.model_dump_json())
    return result


def test_compare_names_the_runs_that_are_missing(cut_short):
    printed, said = cli("compare", ".", "fifo", "drr", "--json")
    assert "drr, description=plain, repeat 1; drr, description=plain, repeat 2" in said
    assert len(json.loads(printed)["missing"]) == 2


def test_compare_names_the_releases_that_a_resume_has_mixed(instant, scenario):
    result = fairbed.run(scenario, "fifo,drr", repeat=2)
    result.runs[0].host = result.runs[0].host.model_copy(update={"fairbed": "0.1.0"})
    with pytest.warns(UserWarning, match=f"of fairbed 0.1.0 and {fairbed.__version__}"):
        result.compare("fifo", "drr")


def test_compare_says_when_a_scheme_has_not_run_at_all(cut_short):
    cut_short.runs = [run for run in cut_short.runs if run.scheme == "fifo"]
    with pytest.raises(InputError, match="every run of drr is missing"):
        cut_short.compare("fifo", "drr")


@pytest.mark.parametrize(
    "command", ["compare . fifo drr", "check results.json --sweep", f"list {ESCAPES}"]
)
def test_no_escape_reaches_the_terminal(cut_short, command):
    said = "".join(cli(*command.replace("--sweep", f"--set {ESCAPES}=1").split()))
    assert "\\u001b]0;" in said
    assert not set(said) & set("\x1b\x07\x9b\u202e")


def resume(folder, **changes):
    earlier = fairbed.load(folder)
    scenario = fairbed.Scenario.load(folder / "results.json")
    for key, value in changes.items():
        scenario = scenario.set(key, value)
    return fairbed.run(scenario, out=folder, resume=True, repeat=earlier.repeats + 1)


def as_made_by(release, folder):
    text = (folder / "results.json").read_text()
    (folder / ".fairbed-files").unlink()
    (folder / "results.json").write_text(text.replace(f'"{fairbed.__version__}"', f'"{release}"'))


@pytest.mark.parametrize(
    ("key", "value", "what"), [("trace", "log.csv", "logs"), ("netem", "delay 5ms", "tc's lines")]
)
def test_a_release_that_reads_an_input_differently_is_named(instant, scenario, key, value, what):
    Path("log.csv").write_text("time (s),rate (Mbit/s)\n0,1\n1,2\n2,1\n")
    fairbed.run(scenario.set(f"link.0.{key}", value), "fifo", sweep={"mtu": [1400]}, out="out")
    as_made_by("0.1.0", Path("out"))
    with pytest.raises(InputError, match=rf"made by fairbed 0\.1\.0, .* reads {what}"):
        resume(Path("out"))


@pytest.mark.filterwarnings("ignore")
def test_a_releases_folder_resumes_where_nothing_has_changed(instant, released, monkeypatch):
    driver = fairbed.load(released).host.driver
    monkeypatch.setattr("fairbed.studies.experiments.resuming.choose_driver", lambda *any_: driver)
    assert [run.host.fairbed for run in resume(released).runs] == ["0.1.0", fairbed.__version__]
    assert fairbed.load(released).scenario["link"][0]["trace"].startswith("inputs/")


# Every release means the same by this.
FLOOD = (
    fairbed.Scenario(tool="builtin")
    .link("a", "b", rate="1Mbit", noise=False)
    .flow("u", "a", "b", type="udp", rate="2Mbit")
)


@pytest.mark.parametrize(
    ("changed", "what"),
    [
        (FLOOD.flow("t", "a", "b"), "delay their ACKs"),
        (FLOOD.flow("t", "a", "b", type="page"), "delay their ACKs"),
        (FLOOD.set("link.0.noise", True), "gives noise"),
        (FLOOD.set("flow.u.access", "1Mbit"), "whole path"),
        (FLOOD.link("b", "c", rate="1Mbit", noise=False), "whole path"),
        (FLOOD.set("flow.u.start", "5s"), "ideal shares"),
        (FLOOD.flow("o", "a", "b", type="onoff", rate="1Mbit", on="1s", off="1s"), "ideal shares"),
        (FLOOD.set("link.0.loss", "1%"), "ideal shares"),
        (FLOOD.set("link.0.schedule", [{"at": "3s", "loss": "1%"}]), "ideal shares"),
        (FLOOD.set("link.0.netem", "slot 5ms packets 1"), "ideal shares"),
    ],
)
def test_runs_that_meant_something_else_in_their_release_are_not_added_to(instant, changed, what):
    fairbed.run(changed, "fifo", out="out")
    as_made_by("0.1.0", Path("out"))
    with pytest.raises(InputError, match=rf"made by fairbed 0\.1\.0, .* {what}"):
        resume(Path("out"))


def test_a_difference_from_another_releases_folder_is_put_down_to_the_release(instant):
    fairbed.run(FLOOD, "fifo", out="out")
    as_made_by("0.1.0", Path("out"))
    with pytest.raises(InputError, match=r"0\.1\.0.* differ in mtu.* the release is the cause"):
        resume(Path("out"), mtu=1400)


def test_a_later_releases_folder_is_not_resumed(instant, scenario):
    fairbed.run(scenario, "fifo", out="out")
    as_made_by("0.10.0", Path("out"))
    with pytest.raises(InputError, match=r"resume it with 0\.10\.0"):
        resume(Path("out"))
