"""Keeps an experiment's runs on disk as they finish."""

import re
from pathlib import Path

from fairbed.analysis.flows_csv import flows_csv
from fairbed.analysis.loading import JOURNAL, RESULTS, load
from fairbed.analysis.result import Result, Run
from fairbed.datapath.errors import InputError
from fairbed.experiment import Experiment
from fairbed.folder import Folder
from fairbed.task import Task

# While results.json is small it is rewritten after each run. After that, runs go to files of
# their own until the end, so that the writing grows no faster than the experiment.
_SMALL_BYTES = 4 << 20


def earlier_result(out: Path, resume: bool, overwrite: bool) -> Result | None:
    if resume and overwrite:
        raise InputError("choose one of --resume and --overwrite")
    file = out / RESULTS
    try:
        if overwrite or not (file.is_symlink() or file.exists()):
            return None
    except OSError as error:
        raise InputError(f"cannot write to {out}: {error.strerror}") from error
    if not resume:
        raise InputError(
            f"{out} already holds results; pass --resume, --overwrite or another --out"
        )
    if any(each.is_symlink() for each in (file, *out.glob(JOURNAL))):
        raise InputError(f"{out} has a link in place of a result; resume from the real folder")
    return load(file)


class Store:
    def __init__(self, folder: Folder, experiment: Experiment, with_report: bool = True) -> None:
        self.folder = folder
        self.with_report = with_report
        self.experiment = experiment
        self.size = 0
        self.numbers = {task.key(): number for number, task in enumerate(experiment.tasks, 1)}

    def _stem(self, task: Task) -> str:
        """A name that stays the same when more repeats are added."""
        place = (self.numbers[task.key()] - 1) // self.experiment.repeats + 1
        return f"{place}-{re.sub('[^A-Za-z0-9+_]', '_', task.scheme[-30:])}-{task.repeat}"

    def captures_name(self, task: Task) -> str:
        return f"pcap-{self._stem(task)}"

    def save(self, task: Task, run: Run) -> None:
        """Call it after the experiment has taken the run."""
        if self.size < _SMALL_BYTES:
            self._write_results(self.experiment.result())
        else:
            self.folder.write(JOURNAL.replace("*", self._stem(task)), run.model_dump_json())

    def _write_results(self, result: Result) -> None:
        text = result.model_dump_json()
        if not self.size:  # the rest of an experiment that is being overwritten
            self.folder.remove("flows.csv")
            self.folder.remove("report.html")
        self.folder.write(RESULTS, text + "\n")
        self.folder.remove(JOURNAL)
        self.size = len(text)

    def finish(self, interrupted: bool = False) -> None:
        if not self.experiment.runs:
            return
        result = self.experiment.result()
        self._write_results(result)
        self.folder.write("flows.csv", flows_csv(result))
        if self.with_report and not interrupted:
            from fairbed.analysis.report import Report

            self.folder.write("report.html", Report({result.name: result}).html())
