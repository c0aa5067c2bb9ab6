"""The result of a live testbed so far, and the folder that it is saved in."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from fairbed.analysis.analyse import analyse
from fairbed.analysis.loading import RESULTS
from fairbed.analysis.results.flows_csv import flows_csv
from fairbed.analysis.results.result import Run
from fairbed.analysis.results.summary import summarise
from fairbed.analysis.views import Result
from fairbed.datapath.errors import InputError
from fairbed.datapath.units import format_time
from fairbed.experiments.folder import Folder
from fairbed.experiments.store import CLAIMS
from fairbed.experiments.task import describe_host
from fairbed.testbed.measurement import Measurement
from fairbed.testbed.planning.plan import Plan
from fairbed.testbed.reading.document import Tables


@dataclass(frozen=True)
class Recording:
    plan: Plan
    measurement: Measurement
    scenario: Tables

    def run(self) -> Run:
        return analyse(self.plan, self.measurement, 1, {}, describe_host(self.plan))

    def result(self, name: str, command: str) -> Result:
        run, duration = self.run(), format_time(round(self.plan.duration_s, 3))
        return Result(
            name=name,
            scenario=self.scenario | {"duration": duration, "warmup": format_time(0)},
            host=run.host,
            seed=self.plan.seed,
            repeats=1,
            complete=True,
            command=command,
            summary=summarise([run]),
            runs=[run],
        )


@contextmanager
def new_folder(out: str | Path | None) -> Iterator[Folder | None]:
    """It is opened beforehand, so that no run is lost to a folder that cannot be written."""
    if out is None:
        yield None
        return
    if any(os.path.lexists(Path(out, name)) for name in (RESULTS, CLAIMS)):
        raise InputError(f"{out} already holds results; pass another --out")
    with Folder(Path(out)) as folder:
        yield folder


def save(result: Result, folder: Folder) -> None:
    from fairbed.analysis.report.page import Report

    folder.write(RESULTS, result.model_dump_json() + "\n")
    folder.write("flows.csv", flows_csv(result))
    folder.write("report.html", Report({result.name: result}).html())
