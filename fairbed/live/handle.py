"""The handle on a live testbed: run commands in it, change it, cut it and reach into it."""

import contextlib
import inspect
import itertools
import os
import socket
import subprocess
import sys
import warnings
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, Self, TypeVar, Unpack

from fairbed.builder import Scenario, document_of
from fairbed.datapath.errors import FairbedError, FairbedWarning, InputError, NotUpError, RunError
from fairbed.datapath.system.channel import Answer, Call
from fairbed.live import commands, faults
from fairbed.live.jobs import launch, live_jobs, under_job
from fairbed.live.results import Recording, new_folder, save
from fairbed.live.under_network import UnderNetwork
from fairbed.live.under_options import UnderOptions, listing_options
from fairbed.testbed import seeds
from fairbed.testbed.control import requests
from fairbed.testbed.control.client import LiveClient
from fairbed.testbed.control.faults import FaultTable
from fairbed.testbed.job import StayUp
from fairbed.testbed.planning.live import CLIENT, MACHINE
from fairbed.testbed.process.launcher import Supervisor, require_linux

if TYPE_CHECKING:  # most testbeds are never asked for a result, and the analysis is slow to load
    from fairbed.analysis.results.result import Run
    from fairbed.studies.experiments.saving.folder import Folder

_Given = TypeVar("_Given")
_LOOPBACK = "127.0.0.1"
_NO_VALUE: Any = inspect.Parameter.empty


async def _in_a_thread(function: Callable[..., _Given], *arguments: Any) -> _Given:
    import asyncio  # slow to load, and whoever awaits this has done that

    return await asyncio.to_thread(function, *arguments)


def _place_of_caller(depth: int) -> str:
    """Return the file and line that are so many calls above the function that asks."""
    frame = sys._getframe(depth + 1)
    return f"{frame.f_code.co_filename}:{frame.f_lineno}"


class _Block(Generic[_Given]):
    """Makes a context manager work with `async with` too, without holding up the event loop."""

    def __init__(
        self, block: AbstractContextManager[_Given], on_enter: Callable[[], object]
    ) -> None:
        self._block, self._on_enter = block, on_enter

    def __enter__(self) -> _Given:
        self._on_enter()
        return self._block.__enter__()

    def __exit__(self, *exception: Any) -> None:
        self._block.__exit__(*exception)

    async def __aenter__(self) -> _Given:
        return await _in_a_thread(self.__enter__)

    async def __aexit__(self, *exception: Any) -> None:
        await _in_a_thread(self.__exit__, *exception)


class Testbed:
    """A live testbed that is up inside a `with` or `async with` block, and dies with this process.

    With `traffic`, the scenario's own flows run in the background. With `out`, a result and a
    report are saved there at the end. `seed` decides the links' random losses and the draws of
    `faults`; by default it is random, or in a guest follows from the guest's. The calling process
    never enters a namespace, so this is safe in threads and beside an event loop.

    Outages and partitions may overlap, and what is `set` meanwhile stays afterwards. Their blocks
    also work with `async with`.

    You may run `nft`, `tc` and `ip` in any node. If your rules then drop, copy or hold packets
    after they have left their sender, the check `conservation` fails, and that flow's loss, drops
    and goodput are null. It also fails if two flows get the same pair of addresses, if a link drops
    or holds packets of a tunnel between routers, and after `nft flush ruleset`. A tunnel between
    hosts counts as its outer packets. A flow through a NAT has no queue delay or marks.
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
        out: str | Path | None = None,
        seed: int | None = None,
    ) -> None:
        document = document_of(scenario)
        jobs = live_jobs(
            document,
            scheme=scheme,
            name=name or None,
            traffic=traffic,
            driver=driver,
            allow_commands=allow_commands,
            seed=seed,
        )
        self._prepare(jobs, out=out, title=Path(document.name).stem)

    @classmethod
    @listing_options()
    def under(
        cls, network: Scenario | str | Path | None = None, **options: Unpack[UnderOptions]
    ) -> Self:
        """The network of `fairbed.under`. It has the nodes "client" and "machine"."""
        bed = cls.__new__(cls)
        bed._prepare_under(UnderNetwork(network, **options))
        return bed

    def _prepare(self, jobs: list[StayUp], *, out: str | Path | None, title: str) -> None:
        self.name = jobs[0].name
        self._jobs, self._out, self._title = jobs, out, title
        self._command: str | None = None
        self._published: Sequence[int] = ()
        self._supervisor: Supervisor | None = None
        self._final: Recording | None = None  # as the testbed ended
        self._fault_blocks = itertools.count()
        self._unentered: dict[str, str] = {}  # the place of each method's call, or "" once entered
        self._processes: list[subprocess.Popen[Any]] = []
        self._sockets = weakref.WeakSet[socket.socket]()

    def _prepare_under(self, network: UnderNetwork) -> None:
        job = under_job(network, network.options.get("name") or None)
        self._prepare([job], out=network.options.get("out") or None, title=network.title)
        self._command, self._published = network.command_line(self.seed, ()), network.published

    def _come_up(self, meanwhile: Callable[[], object] = lambda: None) -> None:
        """Start the testbed. Closing `_stack` ends it, and then saves any `_final` recording."""
        require_linux()
        if self._supervisor is not None:
            raise RunError("the testbed is up already")
        with ExitStack() as stack:
            job, self._final = self._jobs[0], None
            if folder := stack.enter_context(new_folder(self._out, job.plan, job.scenario)):
                stack.callback(self._save, folder)
            self._supervisor, _ = launch(self._jobs, meanwhile)
            stack.callback(self._close, self._supervisor)
            for port in self._published:
                self._call(requests.Publish(CLIENT, port, local_port=port))
            self._stack = stack.pop_all()

    def __enter__(self) -> Self:
        self._come_up()
        seeds.restart_kernel()
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        if (supervisor := self._supervisor) is None:
            return
        with self._stack:
            with contextlib.suppress(FairbedError):
                self._final = self._measure()
            if self._final is None and (failure := supervisor.why_down()):
                if error is None:
                    raise failure
                if error is not failure:  # such as an assertion that failed for that reason
                    error.add_note(f"fairbed: the testbed had gone down: {failure}")
        if error is None:
            self._require_blocks_entered()

    def _block(self, method: str, block: AbstractContextManager[_Given]) -> _Block[_Given]:
        self._unentered.setdefault(method, _place_of_caller(2))
        return _Block(block, partial(self._unentered.update, {method: ""}))

    def _require_blocks_entered(self) -> None:
        """A test that forgets `with` would pass on a healthy network. A program may choose among
        several outages and partitions, so those only warn.
        """
        unentered, self._unentered = self._unentered, {}
        for method, place in unentered.items():
            sentence = f"{method}() at {place} did nothing; write `with bed.{method}(...):`"
            if place and method == "faults":
                raise RunError(sentence)
            if place:
                warnings.warn(sentence, FairbedWarning, stacklevel=3)

    async def __aenter__(self) -> Self:
        return await _in_a_thread(self.__enter__)

    async def __aexit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        await _in_a_thread(self.__exit__, kind, error, trace)

    def _close(self, supervisor: Supervisor) -> None:
        self._supervisor = None
        supervisor.cut()
        for sock in list(self._sockets):  # each would keep its node's namespace alive
            sock.close()
        while self._processes:  # a PID namespace ends only once they have been waited for
            self._processes.pop().wait()
        supervisor.close()

    def _save(self, folder: "Folder") -> None:
        if self._final is not None:
            save(self._final.result, self._final.plan, folder)

    def _up(self) -> Supervisor:
        if self._supervisor is None:
            raise RunError("the testbed is not up; use it in a `with` block")
        return self._supervisor

    @contextlib.contextmanager
    def _client(self) -> Iterator[LiveClient]:
        supervisor = self._up()
        try:
            yield LiveClient(self.name, os.geteuid())
        except NotUpError as error:
            for process in self._processes:
                process.poll()
            raise supervisor.why_down(wait_s=1.0) or error from None

    def _call(self, request: Call[Any, Answer]) -> Answer:
        with self._client() as client:
            return client.call(request)

    @contextlib.contextmanager
    def _holding(self, request: Call[Any, AbstractContextManager[None]]) -> Iterator[None]:
        with ExitStack() as stack:
            with self._client() as client:
                stack.enter_context(client.holding(request))
            yield

    @contextlib.contextmanager
    def _injecting(
        self, schedule: faults.Schedule, key: int, place: str
    ) -> Iterator[list[FaultTable]]:
        with self._client() as client, faults.injecting(client, schedule, key, place) as begun:
            yield begun

    def _measure(self) -> Recording:
        return Recording(*self._call(requests.Measure()), title=self._title, command=self._command)

    @property
    def seed(self) -> int:
        """The seed that was given or drawn."""
        return self._jobs[0].plan.seed

    def address(self, node: str) -> str:
        """A node's address. In a testbed of a scenario, its name resolves too."""
        return self._call(requests.Locate(node))[0]

    def run(
        self, node: str, argv: Sequence[str | Path], **options: Any
    ) -> "subprocess.CompletedProcess[Any]":
        """Run a command on a node, with `subprocess.run`'s options. It captures text by default."""
        check = options.pop("check", False)
        done = commands.run_to_its_end(partial(self.popen, node, argv), **options)
        if check:
            done.check_returncode()
        return done

    def popen(
        self, node: str, argv: Sequence[str | Path], **options: Any
    ) -> "subprocess.Popen[Any]":
        """Start a command on a node, with `Popen`'s options. It ends with the testbed."""
        words = commands.words_of(argv, '["ping", "-c", "1", "bob"]')
        with self._client() as client:
            process = commands.start(client, node, words, **options)
        self._processes.append(process)
        for each in [each for each in self._processes if each.returncode is not None]:
            with contextlib.suppress(ValueError):  # another thread has done it
                self._processes.remove(each)
        return process

    def set(self, key: str | Mapping[str, object], value: object = _NO_VALUE) -> None:
        """Change a link or a station, like `set("link.0.rate", "5Mbit")`, or give a dictionary of
        such keys to change them all at one instant. Held packets are kept. A change that is refused
        changes nothing. A flow's loss is null if `duplicate` or `corrupt` is first switched on
        while it has fragments on their way.
        """
        if isinstance(key, Mapping) != (value is _NO_VALUE):
            raise InputError('give a key and a value, or one dictionary like {"link.0.loss": "2%"}')
        values = key if isinstance(key, Mapping) else {key: value}
        request = requests.Change({str(name): _plain(each) for name, each in values.items()})
        for note in self._call(request) if values else ():
            warnings.warn(note, FairbedWarning, stacklevel=2)

    def outage(self, *links: int | str) -> _Block[None]:
        """Inside the block these links, by number or name, carry nothing. By default, all."""
        return self._block("outage", self._holding(requests.Outage([str(link) for link in links])))

    def partition(self, *sides: str | Sequence[str]) -> _Block[None]:
        """Inside the block, hosts on different sides cannot hear each other. A router stands for
        its hosts, and a single side is cut off from all other hosts.
        """
        names = [[side] if isinstance(side, str) else [*map(str, side)] for side in sides]
        return self._block("partition", self._holding(requests.PartitionHosts(names)))

    def faults(
        self,
        schedule: Sequence[Mapping[str, object]] | None = None,
        *,
        duration: str | None = None,
        every: str | None = None,
        kinds: Sequence[str] | None = None,
        hosts: Sequence[str] | None = None,
        links: Sequence[int | str] | None = None,
        max_delay: str | None = None,
        max_loss: str | float | None = None,
    ) -> _Block[list[FaultTable]]:
        """Inside the block, partitions, outages, delays and loss come and go. They are drawn from
        the testbed's seed, unless `schedule` lists them. The block gives a list, which at its end
        holds the faults that began. It raises RunError if one failed, and warns if one was late.

        A drawn fault begins about `every` 500 ms, and lasts from a tenth of that to twice that. All
        end within `duration`, which lets you test recovery. `kinds` chooses among "partition",
        "outage", "delay" and "loss", and `hosts` and `links` say where they strike. Extra delay and
        loss go up to `max_delay` (500 ms) and `max_loss` (50%), from a tenth of those.

        A written fault is like `{"at": "0s", "for": "1s", "loss": "20%", "link": "north"}`, where
        `at` counts from the block's beginning and no `link` means all. It may instead have a
        `delay`, the link of an `outage`, or the sides of a `partition`. Faults may overlap, act in
        both directions, and add to a link's own delay and loss.
        """
        options: dict[str, object] = {"duration": duration, "every": every, "kinds": kinds}
        options |= {"hosts": hosts, "links": links, "max_delay": max_delay, "max_loss": max_loss}
        given = {name: value for name, value in options.items() if value is not None}
        key = next(self._fault_blocks)
        checked: faults.Schedule
        if schedule is None:
            checked = faults.drawn_schedule(f"{self.seed} faults {key}", given)
        else:
            checked = faults.written_schedule(schedule)
            if given:
                raise InputError(
                    f"{min(given)} is for drawing faults; leave it or the schedule out"
                )
        return self._block("faults", self._injecting(checked, key, _place_of_caller(1)))

    def forward(self, port: int) -> tuple[str, int]:
        """An address on this machine's loopback, for TCP and UDP, that crosses the link and
        reaches the machine's own `port`. It needs a testbed from `Testbed.under`.
        """
        if self._jobs[0].plan.machine is None:
            raise InputError(
                "only Testbed.under leads to the machine; to reach a node, use publish"
            )
        return self.publish(MACHINE, port, via=CLIENT)

    def publish(self, node: str, port: int, via: str | None = None) -> tuple[str, int]:
        """An address on this machine's loopback, for TCP and UDP, that enters the testbed at `via`
        and reaches that port of `node`. With two hosts, `via` is by default the other.

        Any user of this machine can connect there. A connection is accepted at once, and reset if
        the far end refuses. A server on its node's loopback sees its clients come from there.
        """
        return _LOOPBACK, self._call(requests.Publish(node, _plain(port), via))

    def socket(
        self, node: str, family: int | None = None, type: int = socket.SOCK_STREAM, proto: int = 0
    ) -> socket.socket:
        """A real socket on a node, by default of the node's family. It closes with the testbed."""
        family = None if family is None else int(family)
        (fd,) = self._call(requests.OpenSocket(node, family, int(type), int(proto)))
        sock = socket.socket(fileno=fd)
        self._sockets.add(sock)
        return sock

    def status(self) -> dict[str, Any]:
        """Nodes, daemons and counters, as `fairbed status --json` prints them."""
        with self._client() as client:
            return dict(client.status())

    def result(self) -> "Run":
        """Flows, links, changes and fidelity so far. After the block, those of its whole time."""
        return (self._final or self._measure()).result.runs[0]


def _plain(value: Any) -> Any:
    """The supervisor has none of the caller's own classes."""
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    if isinstance(value, Mapping):
        return {str(key): _plain(each) for key, each in value.items()}
    for kind in (bool, int, float):
        if isinstance(value, kind):
            return kind(value)
    return None if value is None else str(value)
