"""The folder in which a live testbed's result is saved. Most are never saved, so all loads late."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from fairbed.datapath.errors import InputError
from fairbed.testbed.reading.inputs import digest_of
from fairbed.testbed.reading.spec import LOG_KEYS

if TYPE_CHECKING:
    from fairbed.analysis.views import Result
    from fairbed.experiments.folder import Folder


@contextmanager
def new_folder(out: str | Path | None) -> Iterator["Folder | None"]:
    """It is opened beforehand, so that no run is lost to a folder that cannot be written."""
    if out is None:
        yield None
        return
    from fairbed.analysis.loading import RESULTS
    from fairbed.experiments.folder import Folder
    from fairbed.experiments.store import CLAIMS

    if any(os.path.lexists(Path(out, name)) for name in (RESULTS, CLAIMS)):
        raise InputError(f"{out} already holds results; pass another --out")
    with Folder(Path(out)) as folder:
        yield folder


def save(result: "Result", folder: "Folder") -> None:
    from fairbed.analysis.loading import RESULTS
    from fairbed.analysis.report.page import Report
    from fairbed.analysis.results.flows_csv import flows_csv
    from fairbed.experiments.store import keep_inputs

    sides = [x for link in result.scenario["link"] for x in (link, link.get("reverse", {}))]
    for path in (side[key] for side in sides for key in LOG_KEYS if key in side):
        with suppress(OSError):
            result.inputs[path] = digest_of(Path(path))
    keep_inputs(result.inputs, folder)
    folder.write(RESULTS, result.model_dump_json() + "\n")
    folder.write("flows.csv", flows_csv(result))
    folder.write("report.html", Report({result.name: result}).html())
