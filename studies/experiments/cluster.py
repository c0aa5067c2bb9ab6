"""Runs tasks on the workers of a Dask distributed scheduler.

A task travels as a scenario document with the contents of its trace and plug-in files, and the
worker plans it against its own kernel. The run comes back with what its commands have written.

A worker that cannot run testbeds is named and left out, and a lost worker's run is done again. A
run that a neighbour spoils is not repeated.
"""

import contextlib
import logging
import re
import secrets
import tempfile
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from fairbed.analysis.results.result import Point, Run
from fairbed.datapath.errors import FairbedError, InputError, RunError, SetupError
from fairbed.scenario.own_controls import file_of
from fairbed.scenario.reading.document import Tables, from_tables
from fairbed.scenario.reading.inputs import lay_out
from fairbed.scenario.reading.validation import validate
from fairbed.studies.experiments.experiment import companions_by_source, input_files
from fairbed.studies.experiments.prerequisites import obstacle
from fairbed.studies.experiments.scheduler import Hooks
from fairbed.studies.experiments.sharing import Renaming, logs_in
from fairbed.studies.experiments.task import Task, TaskError
from fairbed.studies.experiments.working import pack, scratch_folder, unpack
from fairbed.version import __version__

_CONNECT_S = 10
_FETCH_S = 60
_WORKERS_S = 30.0
_POLL_S = 0.2
_WORKERS_FOLDER = re.compile(r"/[^\s\"']*/fairbed-\w+/(\d+|code)/")
_ONE_AT_A_TIME = threading.Lock()  # in a worker process, however many clients it serves


def examine_worker(clocks: Sequence[str]) -> tuple[str, str | None]:
    with _ONE_AT_A_TIME:
        return __version__, next(filter(None, map(obstacle, clocks)), None)


@dataclass(frozen=True)
class _Parcel:
    scenario: Tables
    files: dict[str, bytes]
    notes: tuple[str, ...]
    schemes: dict[str, str]  # a built-in one's name, or a plug-in's reference
    scheme: str
    rest: tuple[int, int, Point, str]  # of the task
    needed: dict[str, str]  # the path of each of the scenario's `files`
    cc: list[str]  # each one's path, and any class
    companions: dict[str, dict[str, str]]


def _parcel(task: Task) -> _Parcel:
    spec, known = task.checked.spec, task.checked.schemes
    return _Parcel(
        spec.document() | {"sweep": {}},
        {str(path): path.read_bytes() for path in input_files(task.checked)},
        task.checked.notes,
        {name: known[name].discipline if known[name].file() else name for name in spec.schemes},
        task.scheme,
        (task.repeat, task.seed, task.point, task.driver),
        {name: str(path) for name, path in task.checked.files.items()},
        [f"{x.file}{x.given[len(file_of(x.given)) :]}" for x in task.checked.controls.values()],
        companions_by_source(task.checked),
    )


def perform_parcel(parcel: _Parcel) -> tuple[str, bytes]:
    """On a worker: unpack the files and run. Return the run as JSON, and the files that it left."""
    with _ONE_AT_A_TIME, tempfile.TemporaryDirectory(prefix="fairbed-") as folder:
        moved = {}
        for number, (path, content) in enumerate(parcel.files.items()):
            moved[path] = f"{folder}/{number}/{Path(path).name}"
            Path(moved[path]).parent.mkdir()
            Path(moved[path]).write_bytes(content)
        companions = {
            Path(moved[source]): {name: Path(moved[path]) for name, path in own.items()}
            for source, own in parcel.companions.items()
        }
        for source, own in companions.items():
            if source.suffix == ".py":
                lay_out(own, source.parent)
        for table, key in logs_in(parcel.scenario):
            table[key] = moved.get(table[key], table[key])
        renaming = Renaming(moved)
        local = {name: renaming.scheme(reference) for name, reference in parcel.schemes.items()}
        document = replace(
            from_tables(parcel.scenario),
            copies={f"/{name}": Path(moved[path]) for name, path in parcel.needed.items()},
            cc=tuple(map(renaming.scheme, parcel.cc)),
            companions=companions,
        )
        checked = validate(document, [*local.values()])
        task = Task(replace(checked, notes=parcel.notes), local[parcel.scheme], *parcel.rest)
        with scratch_folder() as run_folder:
            run = task.perform(run_folder if task.leaves_files else None)
            archive, left_behind = pack(run_folder)
    if left_behind:
        run.notes.append(
            f"only files and folders are fetched from a cluster, so not {', '.join(left_behind)}"
        )
    names = {there: here for here, there in local.items()}
    run.scheme = parcel.scheme
    for each in run.links:
        each.scheme = names.get(each.scheme, each.scheme)
    return run.model_dump_json(), archive


_Future = Any  # Dask's, which has no types


class _Pool:
    """The scheduler's workers, each examined once as it appears."""

    def __init__(self, client: Any, clocks: Sequence[str], warn: Callable[[str], None]) -> None:
        self.client = client
        self.clocks = clocks
        self.warn = warn
        self.able: dict[str, bool] = {}
        self.exams: dict[str, _Future] = {}

    def refresh(self) -> list[str]:
        present = self.client.nthreads()
        for worker in present.keys() - self.able.keys() - self.exams.keys():
            self.exams[worker] = self.client.submit(
                _call, "examine_worker", self.clocks, workers=[worker], pure=False
            )
        for worker, exam in list(self.exams.items()):
            if worker in present and not exam.done():
                continue
            del self.exams[worker]
            if worker in present:
                self.able[worker] = self._passed(worker, exam)
        return [worker for worker in present if self.able.get(worker)]

    def _passed(self, worker: str, exam: Any) -> bool:
        try:
            version, reason = exam.result()
        except Exception as error:
            version, reason = __version__, f"{type(error).__name__}: {error}"
        if version != __version__:
            reason = f"it has fairbed {version}, and this is {__version__}"
        if reason:
            self.warn(f"worker {worker} cannot run testbeds and is left out: {reason}")
        return not reason


# A lambda is sent by value, so a worker without fairbed fails this one task, and can be named.
_call = lambda name, *args: getattr(  # noqa: E731
    __import__("importlib").import_module("fairbed.studies.experiments.cluster"), name
)(*args)


def run_on_cluster(tasks: Sequence[Task], address: str, hooks: Hooks) -> None:
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError(
            '--cluster needs Dask; install it with pip install "dask[distributed]"'
        ) from error
    logging.getLogger("distributed").setLevel(logging.ERROR)
    try:
        client = Client(address, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise SetupError(f"cannot reach a Dask scheduler at {address}: {error}") from error
    with client:
        try:
            pool = _Pool(client, sorted({task.clock for task in tasks}), hooks.on_warning)
            _dispatch(client, list(tasks), hooks, pool)
        except OSError as error:
            raise RunError(f"lost the Dask scheduler at {address}: {error}") from error


def _dispatch(client: Any, waiting: list[Task], hooks: Hooks, pool: _Pool) -> None:
    """Each able worker has one run at a time. If it is lost, that run goes back in the queue."""
    busy: dict[str, tuple[Task, Any, float]] = {}
    last_able = time.monotonic()
    while waiting or busy:
        able, now = pool.refresh(), time.monotonic()
        last_able = now if able or pool.exams else last_able
        if now - last_able > (_WORKERS_S if any(pool.able.values()) or not pool.able else 0):
            raise SetupError("the cluster has no worker that can run testbeds")
        for worker, (task, future, _) in list(busy.items()):
            if future.done() and worker in able:
                with contextlib.suppress(TimeoutError):  # its worker has just gone, with the result
                    run, archive = _fetch(future, worker, task)
                    with hooks.run_folder(task) as run_folder:
                        if run_folder is not None:
                            unpack(archive, run_folder)
                    hooks.on_finish(task, run)
                    del busy[worker]
            elif worker not in able:
                pool.warn(f"worker {worker} was lost; its run of {task.title()} will be done again")
                future.cancel()
                waiting.insert(0, busy.pop(worker)[0])
        for worker in able:
            if waiting and worker not in busy:
                task = waiting.pop(0)
                key = f"fairbed-{secrets.token_hex(8)}"
                future = client.submit(
                    _call, "perform_parcel", _parcel(task), workers=[worker], key=key
                )
                busy[worker] = task, future, now
        hooks.on_progress({task: now - since for task, _, since in busy.values()})
        time.sleep(_POLL_S)


def _fetch(future: Any, worker: str, task: Task) -> tuple[Run, bytes]:
    try:
        text, archive = future.result(timeout=_FETCH_S)
    except (FairbedError, CancelledError) as error:
        said = _WORKERS_FOLDER.sub("", str(error))
        raise TaskError(f"on worker {worker}: {said}", task.case) from error
    run = Run.model_validate_json(text)
    run.host.worker = worker
    return run, archive
