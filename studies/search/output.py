"""What a search prints. Whatever comes from the command is shown as plain text."""

import os
import shutil
import sys
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import TextIO

from fairbed.datapath.errors import printable
from fairbed.studies.search.code import as_code
from fairbed.studies.search.findings import SeedFinding
from fairbed.studies.search.runs import STDERR, STDOUT, GuestRun
from fairbed.studies.search.shrinking import ShrunkSchedule

_TAIL_LINES, _TAIL_BYTES = 12, 4096
_MOST_NAMED = 20
_CLEAR_LINE = b"\r\x1b[K"


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def _named(items: Sequence[object]) -> str:
    more = f" and {len(items) - _MOST_NAMED} more" if items[_MOST_NAMED:] else ""
    return ", ".join(map(str, items[:_MOST_NAMED])) + more


def _tail(path: Path) -> list[str]:
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - _TAIL_BYTES, 0))
        return file.read().decode(errors="backslashreplace").splitlines()[-_TAIL_LINES:]


def pass_on(run: GuestRun) -> None:
    """Write a run's output as the command's own: byte for byte, except to a terminal."""
    for name, stream in ((STDOUT, sys.stdout), (STDERR, sys.stderr)):
        stream.flush()
        with (run.folder / name).open("rb") as file:
            if stream.isatty():
                stream.writelines(printable(x.decode(errors="backslashreplace")) for x in file)
            else:
                shutil.copyfileobj(file, stream.buffer)
        stream.flush()


class SearchOutput:
    """Findings go to `stream`. Notes and a line of progress go to standard error."""

    def __init__(self, stream: TextIO) -> None:
        self.stream = stream
        self.has_progress = sys.stderr.isatty() and os.environ.get("TERM") != "dumb"
        self.noted: set[str] = set()
        self.has_shown_output = False

    def progress(self, text: str = "") -> None:
        if self.has_progress:
            sys.stderr.buffer.write(_CLEAR_LINE + text.encode())  # as text, it would be spelt out
            sys.stderr.buffer.flush()

    def say(self, text: str) -> None:
        self.progress()
        print(printable(text), file=self.stream, flush=True)

    def note(self, sentence: str, seed: int | None = None) -> None:
        """Each sentence is printed once, however many seeds give it."""
        if sentence not in self.noted:
            self.noted.add(sentence)
            self.progress()
            whose = "" if seed is None else f"seed {seed}: "
            print(printable(f"fairbed: {whose}{sentence}"), file=sys.stderr)

    def finding(self, found: SeedFinding) -> None:
        """The first failure also shows how its output ends."""
        tests = _named([test.name for test in found.run.failed_tests])
        if found.difference:
            self.say(f"Seed {found.seed} does not repeat: {found.difference}")
        else:
            where = f", in {tests}" if tests else ""
            self.say(f"Seed {found.seed} failed with status {found.run.status}{where}")
            if found.folder and not self.has_shown_output:
                self.has_shown_output = True
                for line in (*_tail(found.folder / STDOUT), *_tail(found.folder / STDERR)):
                    self.say(f"  | {line}")
        if found.folder:
            self.say(f"  Its output and files are in {found.folder}. To replay it:")
        self.say(f"  {found.replay}")

    def schedule(self, seed: int, schedule: ShrunkSchedule) -> None:
        who = f"{schedule.test.name} with seed {seed}" if schedule.test else f"Seed {seed}"
        began = _counted(schedule.began, "fault")
        if schedule.repeats is None:
            return
        if not schedule.repeats:
            self.say(f"{who} did not fail again, so its faults were not shrunk; try --verify")
        elif not schedule.left:
            self.say(f"{who} fails with no fault at all, so its {began} did not matter")
        else:
            more = "" if schedule.is_minimal else " (shrinking did not finish)"
            self.say(f"{who} still fails with {schedule.left} of its {began}{more}:")
            self.say(f"\n{as_code(schedule.blocks)}\n")

    def summary(self, findings: Collection[SeedFinding], asked: int, is_verified: bool) -> None:
        failed = sorted(each.seed for each in findings if each.run.status)
        differing = sorted(each.seed for each in findings if each.difference)
        ran = _counted(len(findings), "seed")
        if len(findings) < asked:
            self.say(f"Interrupted after {len(findings)} of {_counted(asked, 'seed')}.")
        if failed:
            self.say(f"{len(failed)} of {ran} failed: {_named(failed)}")
        elif findings and asked == 1:  # `--seeds 200` is easily taken for a count
            (only,) = findings
            hint = f" To try that many, write --seeds 1..{only.seed}." if only.seed > 1 else ""
            self.say(f"Only seed {only.seed} was run, and it passed.{hint}")
        elif findings:
            self.say(f"{ran} passed.")
        if differing:
            self.say(f"{len(differing)} of {ran} did not repeat: {_named(differing)}")
        elif is_verified and findings:
            self.say("Each gave the same output, status and files twice.")
