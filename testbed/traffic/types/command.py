"""`command`: the user's own server and client."""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any
from urllib.parse import quote

from fairbed.datapath.errors import InputError, RunError
from fairbed.datapath.params import param
from fairbed.datapath.system.invoker import as_invoker, sudo_user
from fairbed.scenario.flow_keys import CommonKeys
from fairbed.scenario.values import End, Reader
from fairbed.testbed.measurement import SenderLog
from fairbed.testbed.traffic.demand import Demand
from fairbed.testbed.traffic.flow import Figures, Flow
from fairbed.testbed.traffic.observation import Observation
from fairbed.testbed.traffic.program import Program
from fairbed.testbed.traffic.sender import WORK
from fairbed.testbed.traffic.types.over_tcp import UserTraffic

if TYPE_CHECKING:
    from fairbed.testbed.process.child import Child

_PLACEHOLDER = re.compile(r"\{(server|client|seed|out)\}")
_OUTPUT_BYTES = 2000
_FEW_BYTES = 10_000


def _arguments(value: object) -> list[str]:
    if not isinstance(value, list | tuple) or not value:
        raise InputError('give the command as a list, like ["curl", "http://{server}/"]')
    if any(not isinstance(word, str | int) or "\0" in str(word) for word in value):
        raise InputError("each argument must be text")
    return [str(word) for word in value]


_Argv = Annotated[list[str], Reader(_arguments, schema={"type": "array"})]


@dataclass(frozen=True)
class Command(UserTraffic):
    """Your own server and client.

    In their arguments, `{server}` and `{client}` stand for the two addresses. Write an IPv6 address
    in a URL as `[{server}]`.

    `{seed}` is the run's seed, and `{out}` is a folder that is kept with the results. Those two are
    also in the environment, as `FAIRBED_SEED` and `FAIRBED_OUT`. A live testbed has no such folder,
    and a cluster does not send back any symbolic links in it.
    """

    server: _Argv | None = param(None, "The server's program and arguments, as a list")
    client: _Argv | None = param(None, "The client's program and arguments, as a list")
    client_at: End = param(
        "to", "By default the client is at `to`, and downloads. With `from`, it uploads."
    )

    name = "command"
    required = {"client": '["curl", "http://{server}/"]'}
    tools = ("command",)

    def problems(self, keys: CommonKeys) -> Iterator[tuple[str, str]]:
        yield from super().problems(keys)
        if keys.periods > 1:
            yield "active", "a command runs once; give start and stop"
        if keys.sets_dscp:
            yield "dscp", "a command's sockets are its own; have the program set it"

    def earliest_start_s(self, warmup_s: float) -> float:
        """It may be over in a moment, and would then go unmeasured."""
        return warmup_s

    def why_singly(self) -> str:
        return "the size of a command's packets is not known"

    def sender_connects(self) -> bool:
        return self.client_at == "from"

    def programs(self) -> list[list[str]]:
        return [argv for argv in (self.client, self.server) if argv]

    def sender(self, flow: Flow) -> type:
        return _Pair

    def demand_back(self, flow: Flow, seen: Observation) -> Demand | None:
        return super().demand_back(flow, seen) if seen.samples.ran_tcp else None

    def figures(self, flow: Flow, seen: Observation) -> Figures:
        assert isinstance(seen.log, _Output)
        notes = []
        if _mostly_returns(seen):
            other = "from" if self.client_at == "to" else "to"
            notes.append(
                f'the data of flow "{flow.name}" went from its "to" to its "from", so it is in '
                f'reverse_throughput_bps; to turn it round, set client_at = "{other}"'
            )
        span_s = sum(stop - start for start, stop in seen.windows)
        back_bps = round(8 * seen.growth(seen.samples.returned_bytes) / span_s)
        outputs = {"output": seen.log.client, "server_output": seen.log.server}
        outcome = {"finished": seen.log.ended_s is not None, **outputs}
        return Figures({"command": outcome, "reverse_throughput_bps": back_bps}, notes=notes)


def _mostly_returns(seen: Observation) -> bool:
    samples = seen.samples
    return samples.returned_bytes[-1] > 10 * max(samples.sent_bytes[-1], _FEW_BYTES)


@dataclass(frozen=True)
class _Output(SenderLog):
    client: str = ""
    server: str | None = None


def _users_folder(path: str) -> str:
    os.makedirs(path, exist_ok=True)
    if owner := sudo_user():
        os.chown(path, *owner, follow_symlinks=False)
    return path


class _Pair(Program[Command]):
    ended_s: float | None = None

    def _spawn(self, words: list[str], is_server: bool) -> "Child":
        flow = self.flow
        downloads = flow.type.client_at == "to"
        server, client = (flow.source, flow.sink) if downloads else (flow.sink, flow.source)
        values = {"server": server, "client": client, "seed": str(self.context.seed)}
        options: dict[str, Any] = {**as_invoker()}
        role = "server" if is_server else "client"
        if self.context.run_folder is not None:
            stem = os.path.join(self.context.run_folder, f"flow-{quote(flow.name, safe='')}")
            options["log"] = os.open(
                f"{stem}-{role}.log", os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o666
            )
            options["env"]["FAIRBED_OUT"] = values["out"] = _users_folder(stem)
            if self.context.has_files:
                options["cwd"] = os.path.join(self.context.run_folder, WORK)
        elif self.context.has_files or any("{out}" in word for word in words):
            raise InputError(
                f'flow "{flow.name}": a live testbed has no folder for files or {{out}}'
            )
        options["env"]["FAIRBED_SEED"] = values["seed"]
        argv = [_PLACEHOLDER.sub(lambda found: values[found[1]], word) for word in words]
        network = self.sender if downloads == is_server else self.receiver
        return self.spawn(f"the {role}", argv, network, **options)

    def start_server(self) -> "Child | None":
        if not self.flow.type.server:
            return None
        server = self._spawn(self.flow.type.server, is_server=True)
        server.on_exit = server.require_success
        return server

    def start_client(self, period: int) -> "Child":
        client = self._spawn(self.flow.type.client or [], is_server=False)
        client.on_exit = partial(self._ended, client)
        return client

    def _ended(self, client: "Child") -> None:
        client.require_success()
        if (now := self.loop.now()) <= self.context.warmup_s:
            raise RunError(f"{client.title} ended within the warm-up; start it later")
        self.ended_s = now
        self.on_end()

    def log(self) -> SenderLog:
        client = self.client.output(_OUTPUT_BYTES) if self.client else ""
        server = self.server.output(_OUTPUT_BYTES) if self.server else None
        return _Output(ended_s=self.ended_s, client=client, server=server)
