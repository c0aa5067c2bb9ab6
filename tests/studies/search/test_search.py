"""The parts of a search over seeds that need no guest."""

import io
import os
import subprocess
from random import Random
from types import SimpleNamespace

import pytest

from fairbed import InputError
from fairbed.live.commands import require_program
from fairbed.live.pytest_seeds import name_of
from fairbed.studies.search import stdin
from fairbed.studies.search.code import as_code
from fairbed.studies.search.difference import first_difference
from fairbed.studies.search.output import SearchOutput
from fairbed.studies.search.ranges import parse_seeds
from fairbed.studies.search.replay import quoted
from fairbed.studies.search.runs import GuestRun
from fairbed.studies.search.shrinking import reductions
from fairbed.testbed.control.faults import read_fault
from fairbed.testbed.control.journal import FailedTest, FaultBlock, FaultTrial, Journal
from fairbed.testbed.guest.private import copy_with_holes

FAULT = {"at": "1s", "for": "2s", "outage": 0}
WORDS = ["", "a b", "it's", "$HOME `id`", "é\n\nx\n", "\x1b[2J\r", "a\u202e-]^\\\t", "\udcff%s"]


@pytest.mark.parametrize(
    ("text", "seeds"),
    [("1..3", [1, 2, 3]), ("17", [17]), ("8, 0 .. 1,1", [8, 0, 1]), ("5..5", [5])],
)
def test_seeds_are_numbers_and_ranges(text, seeds):
    assert parse_seeds(text) == seeds


@pytest.mark.parametrize(
    ("text", "message"),
    [
        *(
            (text, "write 1..200")
            for text in ("", "1-200", "1..", "-1", "1,,2", "1...5", "9" * 5000)
        ),
        ("9..2", "write 2..9"),
        (f"0..{2**62}", "up to 1,000,000"),
        (f"{2**64}", "from 0 to"),
    ],
    ids=lambda value: value[:20],
)
def test_wrong_seeds_are_refused_with_the_cause(text, message):
    with pytest.raises(InputError, match=message):
        parse_seeds(text)


@pytest.mark.parametrize("word", WORDS, ids=ascii)
def test_a_shell_reads_a_quoted_word_as_it_was(word):
    assert subprocess.check_output(["sh", "-c", f"printf %s {quoted(word)}"]) == os.fsencode(word)


@pytest.mark.parametrize("word", WORDS, ids=ascii)
def test_a_quoted_word_has_nothing_that_a_terminal_obeys(word):
    assert quoted(word).replace("\n", "").isprintable()


def test_a_tests_name_does_not_depend_on_where_pytest_started():
    assert name_of("tests/net/test_a.py::test_b[x/y]") == "test_a.py::test_b[x/y]"


def shrunk(count, fails):
    """Return what is left, and how many trials that took."""
    tried = []

    def first_failing(candidates):
        return next((each for each in candidates if tried.append(each) or fails(each)), None)

    items = tuple(range(count))
    return [items, *reductions(items, first_failing)][-1], len(set(tried))


@pytest.mark.parametrize("seed", range(30))
def test_shrinking_leaves_exactly_the_faults_that_the_failure_needs(seed):
    rng = Random(seed)
    count = rng.randint(4, 60)
    needed = set(rng.sample(range(count), rng.randint(0, 4)))
    assert set(shrunk(count, needed.issubset)[0]) == needed


@pytest.mark.parametrize("seed", range(30))
def test_no_single_fault_can_go_even_if_failures_are_erratic(seed):
    def fails(kept):
        return len(kept) == 20 or Random(f"{seed} {kept}").random() < 0.3

    left, _ = shrunk(20, fails)
    assert [x for x in left if fails(tuple(y for y in left if y != x))] == []


def test_one_fault_in_a_thousand_takes_about_two_trials_for_each_halving():
    assert shrunk(1000, lambda kept: 637 in kept)[1] <= 25


@pytest.fixture
def differs(tmp_path):
    def run(name, stdout=b"", stderr=b"", status=0, files=()):
        (folder := tmp_path / name).joinpath("files").mkdir(parents=True)
        (folder / "stdout").write_bytes(stdout)
        (folder / "stderr").write_bytes(stderr)
        for path, content in dict(files).items():
            (file := folder / "files" / path).parent.mkdir(exist_ok=True)
            file.symlink_to(content) if isinstance(content, str) else file.write_bytes(content)
        return GuestRun(folder, status, (), True, False, 0.0, [], [])

    return lambda first, second: first_difference(run("one", **first), run("two", **second))


def test_equal_runs_have_no_difference(differs):
    run = {"stdout": b"x" * (1 << 17), "files": {"a/b": b"\xff", "link": "/nowhere"}}
    assert differs(run, run) is None


@pytest.mark.parametrize(
    ("first", "second", "said"),
    [
        (
            {"stdout": b"a\n" * 40_000 + b"is 1\nz\n"},
            {"stdout": b"a\n" * 40_000 + b"is 2\n", "status": 1},
            ("standard output differs in line 40001, at byte 80004", r"'is 1\n'", r"'is 2\n'"),
        ),
        (
            {"stderr": b"a\n"},
            {"stderr": b"a\n\x1b"},
            ("standard error differs in line 2, at byte 3", "its end", r"'\x1b'"),
        ),
        ({}, {"status": 2}, ("the status differs", "0", "2")),
        (
            {"files": {"a/b": b"1"}},
            {"files": {"a/b": b"2"}},
            ("/a/b differs in line 1, at byte 1", "'1'", "'2'"),
        ),
        ({}, {"files": {"a": "/etc"}}, ("/a differs", "not written", "a link to '/etc'")),
    ],
)
def test_the_first_difference_is_shown(differs, first, second, said):
    assert differs(first, second) == "{}\n  first run:  {}\n  second run: {}".format(*said)


def test_a_journal_numbers_the_blocks_of_each_test_and_keeps_their_faults(tmp_path):
    journal = Journal(tmp_path / "journal")
    blocks = [journal.add_block(test, "t.py:1") for test in ("a", None, "a")]
    journal.add_fault(blocks[2], read_fault(FAULT))
    assert journal.blocks() == [*blocks[:2], FaultBlock("a", 1, "t.py:1", [FAULT])]


@pytest.mark.parametrize(
    ("test", "number", "schedule"), [("a", 0, [FAULT]), ("a", 1, []), ("b", 0, None)]
)
def test_a_trial_replaces_only_its_own_tests_schedules(test, number, schedule):
    trial = FaultTrial("a", False, [FaultBlock("a", 0, "", [FAULT])])
    assert trial.schedule_for(FaultBlock(test, number, "")) == schedule


def test_a_test_that_never_ended_has_failed(tmp_path):
    journal = Journal(tmp_path / "journal")
    journal.add_start("passes")
    journal.add_end("passes")
    journal.add_start("hangs")
    assert journal.failures() == [FailedTest("hangs", "")]


@pytest.mark.parametrize("seed", range(20))
def test_pasted_code_gives_each_block_its_own_schedule_however_often_its_line_runs(seed):
    rng = Random(seed)
    places = rng.choices(["a.py:1", "a.py:7", "b.py:1"], k=rng.randint(1, 6))
    blocks = [FaultBlock("t", n, x, [FAULT] * rng.randint(0, 2)) for n, x in enumerate(places)]
    names, lines = {"bed": SimpleNamespace(faults=list)}, {}
    for part in as_code(blocks).split("\n\n"):
        if part.startswith("# at the top of"):
            exec(part, names)
        else:
            lines[part.split()[2]] = part
    assert [eval(lines[place], names) for place in places] == [x.faults for x in blocks]


@pytest.mark.parametrize("seed", range(10))
def test_a_copy_with_holes_has_the_same_content(tmp_path, seed):
    rng = Random(seed)
    with (tmp_path / "old").open("wb") as file:
        for _ in range(seed % 4):
            file.seek(rng.randrange(1 << 20))
            file.write(rng.randbytes(rng.randrange(9000)))
        file.truncate(rng.choice([0, 1 << 19, 1 << 21]))
    copy_with_holes(tmp_path / "old", tmp_path / "new")
    assert (tmp_path / "new").read_bytes() == (tmp_path / "old").read_bytes()


def test_an_endless_input_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(stdin, "MOST_BYTES", 1 << 20)
    with subprocess.Popen(["yes"], stdout=subprocess.PIPE) as yes:
        shared = stdin.SharedInput(yes.stdout.fileno(), tmp_path / "copy")
        shared.has_ended.wait()
        with pytest.raises(InputError, match="over 1 GiB"), shared.opened(print):
            pass


def test_a_lone_seed_that_passes_is_not_taken_for_a_count():
    passed = SimpleNamespace(seed=200, run=SimpleNamespace(status=0), difference=None)
    SearchOutput(said := io.StringIO()).summary([passed], 1, is_verified=False)
    assert "Only seed 200 was run" in said.getvalue()
    assert "--seeds 1..200" in said.getvalue()


def test_a_variable_in_place_of_the_program_is_explained():
    with pytest.raises(InputError, match="put env before it"):
        require_program("DEBUG=1", os.environ, None)
