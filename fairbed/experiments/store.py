"""Keeps an experiment's runs on disk as they finish."""

import contextlib
import hashlib
import json
import re
from collections.abc import Mapping
from pathlib import Path

from fairbed.analysis.loading import JOURNAL, RESULTS, load
from fairbed.analysis.results.flows_csv import flows_csv
from fairbed.analysis.results.result import Run
from fairbed.analysis.views import Result
from fairbed.datapath.errors import InputError
from fairbed.experiments.experiment import Experiment
from fairbed.experiments.folder import Folder
from fairbed.experiments.task import Task
from fairbed.testbed.reading.inputs import INPUTS, copy_name

# While results.json is small it is rewritten after each run. After that, runs go to files of
# their own until the end, so that the writing grows no faster than the experiment.
_SMALL_BYTES = 4 << 20
CLAIMS = "claims.json"
FIGURES = "figures"
# What fairbed itself leaves beside a result. Anything else there is the user's, and stays.
_RUN_FOLDERS = re.compile(r"(pcap|files)-\d+-[\w+]+-\d+")
EXPORTED = re.compile(
    r"(\d+-)?(point\d+-)?(topology|rates|tradeoff|queue-delay|drops|latency|ellipses"
    r"|(throughput|cwnd|queue|layers|rrul)-\d+|[\w-]+-over-time"
    r"|(sweep\d+|heat\d+|folders)-(jain|utilisation|delay))\.(svg|pdf|png)"
)


def earlier_result(out: Path, resume: bool, overwrite: bool) -> Result | None:
    if resume and overwrite:
        raise InputError("choose one of --resume and --overwrite")
    file = out / RESULTS
    try:
        if (out / CLAIMS).exists():
            raise InputError(f"{out} holds the results of `fairbed reproduce`; pass another --out")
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


def require_own_folder(out: Path, resume: bool, quick: bool) -> None:
    """For `reproduce`, whose folder has one subfolder for each case, and the verdicts."""
    try:
        if (out / RESULTS).exists():
            raise InputError(f"{out} holds the results of `fairbed run`; pass another --out")
        if not resume and ((out / CLAIMS).exists() or any(out.glob(f"*/{RESULTS}"))):
            raise InputError(f"{out} already holds results; pass --resume or another --out")
        if (out / CLAIMS).exists() and json.loads((out / CLAIMS).read_bytes())["quick"] != quick:
            raise InputError(
                f"{out} was made {'without' if quick else 'with'} --quick; do the same"
            )
    except OSError as error:
        raise InputError(f"cannot write to {out}: {error.strerror}") from error
    except (json.JSONDecodeError, UnicodeError, KeyError, TypeError) as error:
        raise InputError(f"{out / CLAIMS} is damaged; remove it, and it is made again") from error


def keep_inputs(inputs: Mapping[str, str], folder: Folder) -> None:
    """Copy these files into the folder, unless one has changed since it was read."""
    wanted = {copy_name(path, digest): path for path, digest in inputs.items()}
    if not wanted:
        return
    with Folder(folder.path / INPUTS) as copies:
        for name, path in wanted.items():
            with contextlib.suppress(OSError):
                data = Path(path).read_bytes()
                if hashlib.sha256(data).hexdigest() == inputs[path]:
                    copies.write(name, data)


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

    def folder_name(self, task: Task) -> str:
        return f"{'pcap' if task.pcap else 'files'}-{self._stem(task)}"

    def save(self, task: Task, run: Run) -> None:
        """Call it after the experiment has taken the run."""
        if not self.size:
            self._clear()
            keep_inputs(self.experiment.inputs, self.folder)
        if run.folder:
            self.folder.publish(run.folder)
        if self.size < _SMALL_BYTES:
            self._write_results(self.experiment.result())
        else:
            self.folder.write(JOURNAL.replace("*", self._stem(task)), run.model_dump_json())

    def _clear(self) -> None:
        """Remove what the first new run puts out of date. Until then all of it is kept."""
        folder = self.folder
        if folder.names(RESULTS) or folder.names("report.html"):
            folder.remove_matching(EXPORTED, FIGURES)
        folder.remove("flows.csv")
        folder.remove("report.html")
        if not self.experiment.resumed:
            folder.remove_matching(_RUN_FOLDERS)
            folder.remove(JOURNAL)

    def _write_results(self, result: Result) -> None:
        text = result.model_dump_json()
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
            from fairbed.analysis.report.page import Report

            self.folder.write("report.html", Report({result.name: result}).html())
