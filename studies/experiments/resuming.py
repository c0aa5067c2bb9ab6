"""Decides whether the runs in a folder may be mixed with an experiment's new ones."""

import copy
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from fairbed.analysis.loading import run_key
from fairbed.analysis.views import Result
from fairbed.datapath.errors import InputError
from fairbed.datapath.nfqueue.choice import choose_driver
from fairbed.scenario import limits
from fairbed.scenario.reading.document import Document, Tables, from_tables
from fairbed.scenario.reading.migrations import migrated
from fairbed.scenario.tc.saved import is_saved
from fairbed.scenario.tc.tree import is_for_tc
from fairbed.scenario.textfile import read_text
from fairbed.scenario.traces import mahimahi
from fairbed.studies.experiments.sharing import SavedNames, copy_of, logs_in
from fairbed.studies.experiments.sweeps import leave_flows_open
from fairbed.studies.experiments.task import Task
from fairbed.testbed.traffic.types.over_tcp import OverTcp
from fairbed.version import __version__


def _uses_a_log(scenario: Tables, task: Task) -> bool:
    """A trace in Mahimahi's format has always been read alike."""
    paths = (Path(table[key]) for table, key in logs_in(task.checked.spec.document()))
    return not all(mahimahi.fits(read_text(path, limits.TRACE_BYTES)) for path in paths)


def _uses_tc(scenario: Tables, task: Task) -> bool:
    """Only a sweep saves a user's line. Otherwise its keys are saved, and those are compared."""
    is_swept = any(key.lower().endswith(".netem") for key in task.point)
    has_line = is_swept or _has_line([scenario["link"], task.point])
    return has_line or any(map(is_for_tc, task.checked.schemes))


def _has_line(value: object) -> bool:
    if isinstance(value, dict):
        is_users = "netem" in value and not is_saved(value["netem"])
        return is_users or _has_line([*value.values()])
    return isinstance(value, list) and any(map(_has_line, value))


def _has_groups(scenario: Tables, task: Task) -> bool:
    return bool(task.checked.spec.group)


def _times_one_way(scenario: Tables, task: Task) -> bool:
    return any(x.rtt and x.type in ("short", "page", "voice") for x in task.checked.spec.flow)


def _uses_tcp(scenario: Tables, task: Task) -> bool:
    return any(isinstance(x.kind(), OverTcp) for x in task.checked.spec.flow)


def _has_noise(scenario: Tables, task: Task) -> bool:
    return any(link.noise for link in task.checked.spec.link)


def _has_several_queues(scenario: Tables, task: Task) -> bool:
    spec = task.checked.spec
    return len(spec.link) > 1 or any(flow.access for flow in spec.flow)


def _has_uneven_shares(scenario: Tables, task: Task) -> bool:
    """Return whether a flow pauses or starts late, or a link has loss or slots."""
    spec = task.checked.spec
    is_unsteady = any(x.type in ("onoff", "command") or x.start or x.active for x in spec.flow)
    return is_unsteady or _has_loss_or_slots(spec.document()["link"])


def _has_loss_or_slots(value: object) -> bool:
    if isinstance(value, dict):
        has_loss = any(value.get(key) for key in ("loss", "gemodel", "corrupt"))
        has_slots = "slot" in str(value.get("netem"))
        return has_loss or has_slots or _has_loss_or_slots([*value.values()])
    return isinstance(value, list) and any(map(_has_loss_or_slots, value))


# What each release made mean something else, though the resolved scenario may look the same.
_CHANGES: tuple[tuple[str, str, Callable[[Tables, Task], bool]], ...] = (
    ("0.2.0", "reads logs and tables differently", _uses_a_log),
    ("0.2.0", "reads tc's lines differently", _uses_tc),
    ("0.2.0", "shares between groups differently", _has_groups),
    ("0.2.0", "puts half of a flow's extra delay each way", _times_one_way),
    ("0.2.0", "lets TCP's receivers delay their ACKs", _uses_tcp),
    ("0.2.0", "gives noise to a link that lacks noise = false", _has_noise),
    ("0.2.0", "adds up a flow's queue delay over its whole path", _has_several_queues),
    ("0.2.0", "works out ideal shares differently", _has_uneven_shares),
)


def _numbers(release: str) -> list[int]:
    return [int(part) for part in re.findall(r"\d{1,9}", release)[:3]]


def other_releases(earlier: Result) -> list[str]:
    """Return the releases that made its runs, apart from this one, and the oldest first."""
    return sorted({run.host.fairbed for run in earlier.runs} - {__version__}, key=_numbers)


def require_same_meaning(
    earlier: Result,
    *,
    scenario: Tables,
    document: Document,
    tasks: Sequence[Task],
    inputs: Mapping[str, str],
    names: SavedNames,
) -> None:
    """`earlier` has the user's own names again, and `tasks` are the first repeats."""
    chosen = _choices_that_differ(earlier, tasks, names)
    resolved = _keys_that_differ(earlier, scenario, document, tasks, inputs)
    if releases := other_releases(earlier):
        made = f"the folder was made by fairbed {' and '.join(releases)}, and this is {__version__}"
        advice = f"resume it with {releases[-1]}, or start again in another folder"
        if _numbers(releases[-1]) > _numbers(__version__):
            raise InputError(f"{made}; {advice}")
        changes = [
            what
            for release, what, applies in _CHANGES
            if _numbers(releases[0]) < _numbers(release)
            and any(applies(scenario, x) for x in tasks)
        ]
        if changes:
            raise InputError(f"{made}, which {', and '.join(changes)}; {advice}")
        if resolved and not chosen:
            raise InputError(
                f"{made}. The runs would differ in {', '.join(resolved)}. Unless you have changed "
                f"that yourself, the release is the cause: {advice}"
            )
    if differences := list(dict.fromkeys([*resolved, *chosen])):
        raise InputError(
            f"the folder was made from another scenario (it differs in {', '.join(differences)})"
            + (f", and by fairbed {' and '.join(releases)}" if releases else "")
            + "; resume with the same one, or choose another folder"
        )


def _choices_that_differ(earlier: Result, tasks: Sequence[Task], names: SavedNames) -> list[str]:
    """Return the differences that no release can cause."""
    differences = []
    if set(earlier.inputs.values()) != set(names.inputs.values()) or any(
        names.inputs.get(name, digest) != digest for name, digest in earlier.inputs.items()
    ):
        differences.append("a trace, a file of sizes or a plug-in file, or one of its files")
    if not set(earlier.scenario["schemes"]) <= {task.scheme for task in tasks}:
        differences.append("schemes")
    if earlier.seed != tasks[0].seed:
        differences.append("the seed")
    clocks = {task.key()[:2]: task.clock for task in tasks}
    if any(clocks.get(run_key(run)[:2], run.clock) != run.clock for run in earlier.runs):
        differences.append("clock")
    driver = choose_driver(tasks[0].driver, 0)
    if any(run.host.driver != driver for run in earlier.runs):
        differences.append("the driver")
    return differences


def _keys_that_differ(
    earlier: Result,
    scenario: Tables,
    document: Document,
    tasks: Sequence[Task],
    inputs: Mapping[str, str],
) -> list[str]:
    before = _with_digests(migrated(earlier.scenario), earlier.inputs)
    now = _with_digests(scenario, inputs)
    leave_flows_open(before, document)
    if set(before["schemes"]) < set(now["schemes"]):  # their runs are simply missing
        before["schemes"] = now["schemes"]
        before["scheme"] = now["scheme"] | before.get("scheme", {})
    differences = [
        key
        for key in sorted(before.keys() | now.keys())
        if before.get(key) != now.get(key) and key != "segments"
    ]
    used = {run_key(run)[:2]: run.segments for run in earlier.runs}
    planned = {task.key()[:2]: task.outline.segments for task in tasks}
    if any(planned.get(key, count) != count for key, count in used.items()):
        differences.append("segments")
    if not differences and not _same_buffers(earlier, scenario, tasks):
        differences.append("the default buffer of a link's way back")
    return differences


def _with_digests(scenario: Tables, inputs: Mapping[str, str]) -> Tables:
    """Return a copy in which each log goes by its content, wherever the file was."""
    digests = {copy_of(name, digest): digest for name, digest in inputs.items()} | dict(inputs)
    scenario = copy.deepcopy(scenario)
    for table, key in logs_in(scenario):
        table[key] = digests.get(table[key], table[key])
    return scenario


def _same_buffers(earlier: Result, scenario: Tables, tasks: Sequence[Task]) -> bool:
    """A run that records no buffers had the forward default on the way back too.

    Only a sweep leaves that default out of its scenario.
    """
    if all(run.links[0].buffer for run in earlier.runs):
        return True
    return all(
        link.reverse is None or link.reverse.buffer is None or "buffer" in given.get("reverse", {})
        for task in tasks
        for link, given in zip(
            task.checked.spec.link,
            from_tables(scenario).edit(task.point).tables["link"],
            strict=True,
        )
    )
