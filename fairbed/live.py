"""Live testbeds: networks that stay up while you run your own commands on their hosts."""

import re
import secrets
import subprocess
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

from fairbed.datapath.errors import InputError, RunError
from fairbed.datapath.params import suggest
from fairbed.experiments.experiment import refuse_commands
from fairbed.scenario import Scenario, document_of, refuse_virtual_clock
from fairbed.testbed import limits
from fairbed.testbed.job import StayUp
from fairbed.testbed.live import address as live_address
from fairbed.testbed.live.client import LiveClient
from fairbed.testbed.live.messages import Change
from fairbed.testbed.planning.assembly import make_plan
from fairbed.testbed.process.launcher import Supervisor, module_command
from fairbed.testbed.reading.document import Document, from_tables
from fairbed.testbed.reading.netem import netem_keys
from fairbed.testbed.reading.schedules import schedules
from fairbed.testbed.reading.spec import ImpairmentSpec
from fairbed.testbed.reading.validation import validate
from fairbed.testbed.run import build_time_s

_LIVE_KEYS = ("rate", "delay", "buffer", *ImpairmentSpec.model_fields, "up")
_LIVE_KEY = re.compile(rf"link\.(\d+)\.(reverse\.)?({'|'.join(_LIVE_KEYS)})")


def live_job(
    document: Document,
    scheme: str | None,
    name: str,
    *,
    traffic: bool,
    driver: str,
    allow_commands: bool,
    detach: bool,
) -> StayUp:
    live_address.address(0, name)
    checked = validate(document, [scheme] if scheme else [], live=True)
    refuse_virtual_clock(checked, "a live testbed")
    if traffic and not allow_commands:
        refuse_commands(checked)
    scenario = checked.spec.document()
    checked.spec.duration, checked.spec.warmup = limits.DURATION_S, 0.0  # flows go on until `down`
    unknown = "the size of the packets that commands send in a live testbed is not known"
    plan = make_plan(checked, checked.spec.schemes[0], secrets.randbelow(10**6), driver, unknown)
    derived = tuple(
        f"link.{index}.reverse.buffer"
        for index, (link, given) in enumerate(
            zip(scenario["link"], document.tables["link"], strict=True)
        )
        if "buffer" in link.get("reverse", {}) and "buffer" not in (given.get("reverse") or {})
    )
    return StayUp(plan, name, traffic, detach, scenario, derived)


def change_links(client: LiveClient, changes: Mapping[str, object]) -> None:
    status = client.status()
    scenario = status["scenario"]
    changes = {key.lower(): value for key, value in changes.items()}
    for key in [key for key in changes if key.endswith(".netem")]:
        meant = netem_keys(changes.pop(key), scenario["mtu"])
        changes |= {key.removesuffix("netem") + name: value for name, value in meant.items()}
    derived = [key for key in status["derived"] if key not in changes]
    # A way back that was given no buffer of its own follows the link's.
    followed = {key: key.replace(".reverse", "") for key in derived}
    changes |= {key: changes[other] for key, other in followed.items() if other in changes}
    matches = []
    for key in changes:
        if not (match := _LIVE_KEY.fullmatch(key)):
            raise InputError(
                f"{key} cannot change while a testbed is up; only a link's {', '.join(_LIVE_KEYS)} "
                "can, like link.0.rate=5Mbit or link.0.reverse.delay=5ms"
            )
        matches.append(match)
    # Only the links are checked again: the rest cannot change, and may name a plug-in.
    links = [link | {"scheme": "fifo", "schedule": []} for link in scenario["link"]]
    document = from_tables({"mtu": scenario["mtu"], "link": links}, client.name).edit(changes)
    spec = validate(document, live=True).spec
    both = schedules(spec)
    changed: dict[str, dict[str, Any]] = {}
    for match in matches:
        link, key = spec.link[int(match[1])], match[3]
        side = link.reverse if match[2] else link
        if key == "rate" and side and side.trace:
            raise InputError(f"{match[0]}: a trace sets that rate")
        directions = [("-reverse", (link.to, link.source)), ("", (link.source, link.to))]
        for suffix, ends in directions[:1] if match[2] else directions:
            value = both[ends][0].by_key()[key]
            changed.setdefault(f"link{int(match[1])}{suffix}", {})[key] = value
    edited = from_tables(scenario).edit(changes).tables
    client.call(Change(changed, edited, derived))


class Testbed:
    """A live testbed that is up inside a `with` block, and dies with this process.

    With `traffic`, the scenario's own flows run in the background. The calling process never
    enters a namespace, so this is safe in threads and beside an event loop.
    """

    __test__ = False  # not a pytest class, whatever its name suggests

    def __init__(
        self,
        scenario: Scenario | str | Path,
        scheme: str | None = None,
        *,
        name: str | None = None,
        traffic: bool = False,
        driver: str = "auto",
        allow_commands: bool = False,
    ) -> None:
        self.name = name or f"python-{secrets.token_hex(6)}"
        self._job = live_job(
            document_of(scenario),
            scheme,
            self.name,
            traffic=traffic,
            driver=driver,
            allow_commands=allow_commands,
            detach=False,
        )
        self._supervisor: Supervisor | None = None
        self._addresses: dict[str, str] = {}
        self._processes: list[subprocess.Popen[Any]] = []

    def __enter__(self) -> Self:
        supervisor = Supervisor()
        try:
            supervisor.start(self._job, build_time_s(self._job.plan))
            self._supervisor = supervisor
            self._addresses = {node["name"]: node["address"] for node in self.status()["nodes"]}
        except BaseException:
            supervisor.close()
            raise
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        supervisor, self._supervisor = self._supervisor, None
        if supervisor is None:
            return
        failure = supervisor.failure()
        supervisor.close()
        for process in self._processes:
            process.wait()
        if failure is not None and error is None:
            raise failure

    def _client(self) -> LiveClient:
        if self._supervisor is None:
            raise RunError("the testbed is not up; use it in a `with` block")
        if failure := self._supervisor.failure():
            raise failure
        return LiveClient(self.name)

    def address(self, node: str) -> str:
        """A node's address. Inside the testbed, its name resolves too."""
        self._client()
        if node not in self._addresses:
            raise InputError(f'no node is "{node}"; {suggest(node, self._addresses)}')
        return self._addresses[node]

    def _command(self, node: str, argv: Sequence[str | Path]) -> list[str]:
        if isinstance(argv, str) or not argv:
            raise InputError('give the command as a list, like ["ping", "-c", "1", "bob"]')
        self.address(node)
        return module_command("fairbed.testbed.live.enter", self.name, node, *map(str, argv))

    def run(
        self, node: str, argv: Sequence[str | Path], **options: Any
    ) -> "subprocess.CompletedProcess[Any]":
        """Run a command on a node, with `subprocess.run`'s options. It captures text by default."""
        captured = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        defaults = {"text": True} if "capture_output" in options else captured
        return subprocess.run(self._command(node, argv), **defaults | options)

    def popen(
        self, node: str, argv: Sequence[str | Path], **options: Any
    ) -> "subprocess.Popen[Any]":
        """Start a command on a node, with `Popen`'s options. It ends with the testbed."""
        self._processes.append(subprocess.Popen(self._command(node, argv), **options))
        return self._processes[-1]

    def set(self, key: str, value: object) -> None:
        """Change a link, like `set("link.0.rate", "5Mbit")`. Held packets are kept."""
        change_links(self._client(), {key: value})

    def status(self) -> dict[str, Any]:
        """Nodes, daemons and counters, as `fairbed status --json` prints them."""
        return dict(self._client().status())
