"""Running a scenario from Python."""

import contextlib
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from fairbed.analysis.results.result import Result
from fairbed.datapath.errors import InputError
from fairbed.experiments.batch import Execution, Watcher, carry_out
from fairbed.experiments.experiment import Experiment, Request
from fairbed.experiments.folder import Folder
from fairbed.experiments.preflight import require_runnable
from fairbed.experiments.store import Store, earlier_result
from fairbed.scenario import Scenario, document_of
from fairbed.testbed.process.launcher import require_linux


def run(
    scenario: Scenario | str | Path = "demo",
    schemes: str | Sequence[str] = (),
    *,
    sweep: Mapping[str, Sequence[Any]] | None = None,
    repeat: int = 1,
    seed: int | None = None,
    jobs: int | None = None,
    cluster: str | None = None,
    driver: str = "auto",
    out: str | Path | None = None,
    resume: bool = False,
    overwrite: bool = False,
    pcap: bool = False,
    allow_commands: bool = False,
) -> Result:
    """Run each scheme on a scenario, as `fairbed run` does. Nothing is saved without `out`.

    Raises InputError for a bad scenario or option, SetupError if this machine cannot run
    testbeds, and RunError if a run fails. An unfaithful run is returned, with a warning.
    """
    require_linux()
    if out is None and (resume or pcap):
        raise InputError("resume and pcap need a folder: pass out")
    names = schemes.split(",") if isinstance(schemes, str) else schemes
    request = Request(
        document_of(scenario), names, sweep or {}, repeat, seed, driver, allow_commands, pcap
    )
    execution = Execution(jobs, cluster, pcap)
    earlier = None if out is None else earlier_result(Path(out), resume, overwrite)
    experiment = Experiment(request, earlier)
    require_runnable([experiment], cluster)
    for message in experiment.warnings():
        warnings.warn(message, stacklevel=2)
    with contextlib.nullcontext() if out is None else Folder(Path(out)) as folder:
        store = Store(folder, experiment) if folder else None
        carry_out([(experiment, store)], execution, Watcher(on_warning=warnings.warn))
    result = experiment.result()
    for each in result.runs:
        if not each.fidelity.ok:
            reasons = "; ".join(each.fidelity.reasons)
            warnings.warn(f"a run of {each.scheme} is unfaithful: {reasons}", stacklevel=2)
    return result
