"""Commands for a live testbed: from `up` to `down`."""

import json
import os
import signal
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fairbed.cli import completion, options
from fairbed.cli.helptext import examples
from fairbed.datapath.errors import NotUpError

if TYPE_CHECKING:
    from fairbed.testbed.control.client import LiveClient
    from fairbed.testbed.control.requests import Outage, PartitionHosts

app = typer.Typer()
Name = Annotated[str, typer.Option("--name", metavar="NAME", help="The testbed's name.")]
Length = Annotated[
    str | None, typer.Option("--for", metavar="TIME", help="Like 10s. Default: until Ctrl-C.")
]
DEFAULT_NAME = "default"
ROUTER_NAME = "router"


@app.command(**examples("fairbed up lab --scheme fq_codel"))
def up(
    scenario: options.ScenarioName,
    scheme: Annotated[
        str | None,
        typer.Option(
            metavar="A", help="Default: the scenario's first.", autocompletion=completion.schemes
        ),
    ] = None,
    name: Name = DEFAULT_NAME,
    traffic: Annotated[
        bool, typer.Option("--traffic", help="Also run the scenario's flows, for up to a day.")
    ] = False,
    changes: options.Settings = None,
    driver: options.Driver = "auto",
    allow_commands: options.AllowCommands = False,
) -> None:
    """Start a testbed that stays up, and print its nodes."""
    from fairbed.testbed.process.launcher import Supervisor

    with Supervisor.spare():
        from fairbed.cli.dashboard import nodes_table
        from fairbed.cli.tables import terminal
        from fairbed.live.jobs import launch, live_jobs

        document = options.document(scenario, changes)
        jobs = live_jobs(
            document,
            scheme=scheme,
            name=name,
            traffic=traffic,
            driver=driver,
            allow_commands=allow_commands,
        )
        supervisor, job = launch([replace(each, detach=True) for each in jobs])
        supervisor.close()
    for note in job.plan.notes:
        _warn(note)
    print(f'Testbed "{name}" is up under {job.plan.scheme}.\n')
    terminal().print(nodes_table(_client(name).status()))


@app.command(
    "exec",
    context_settings={"allow_interspersed_args": False},
    **examples("fairbed exec alice -- ping -c 3 bob"),
)
def exec_(
    node: Annotated[str, typer.Argument(metavar="NODE", help="A host or a router.")],
    command: Annotated[
        list[str] | None,
        typer.Argument(metavar="COMMAND", help="Put -- before it. Default: a shell."),
    ] = None,
    name: Name = DEFAULT_NAME,
) -> None:
    """Run a command on a node, and exit with its status."""
    from fairbed.live.commands import start
    from fairbed.testbed.process import foreground

    argv = command or []
    if argv[:1] == ["--name"] and len(argv) > 1:  # written after the node
        name, argv = argv[1], argv[2:]
    argv = argv[1:] if argv[:1] == ["--"] else argv
    client = _client(name)
    if client.is_foreign and os.geteuid() == 0:
        _warn(
            f"the command runs as the testbed's owner, user {client.owner}, without your variables"
        )
    shell = [os.environ.get("SHELL", "/bin/sh")]
    launch = partial(start, client, node, argv or shell, env=foreground.own_environment())
    status = foreground.run(launch, options.ignored_signals, is_shell=not argv).returncode
    if status == -signal.SIGKILL:  # as it is when the testbed ends
        try:
            client.status()
        except NotUpError as error:
            print(f"fairbed: {error}", file=sys.stderr)
    raise typer.Exit(status if status >= 0 else 128 - status)


@app.command(**examples("fairbed status --json"))
def status(name: Name = DEFAULT_NAME, as_json: options.AsJson = False) -> None:
    """Show the nodes, daemons and counters of a testbed or a router."""
    state = _testbed_or_router(name).status()
    if as_json:
        print(json.dumps(state, indent=2))
    else:
        from fairbed.cli.dashboard import status_view
        from fairbed.cli.tables import terminal

        terminal().print(status_view(state))


@app.command(**examples("fairbed watch"))
def watch(name: Name = DEFAULT_NAME) -> None:
    """Show rates, queues and drops as they change.

    It watches a live testbed or a router. Ctrl-C leaves.
    """
    from fairbed.cli.dashboard import watch_until_down

    watch_until_down(_testbed_or_router(name))


@app.command("set", **examples("fairbed set link.0.rate=5Mbit link.0.loss=1%"))
def set_(
    changes: Annotated[
        list[str],
        typer.Argument(
            metavar="KEY=VALUE",
            help="Like link.0.rate=5Mbit. All change at one instant, and each holds until the "
            "link's schedule changes it. link.0.phy_rate changes the stations that have no "
            "rate of their own.",
        ),
    ],
    name: Name = DEFAULT_NAME,
) -> None:
    """Change a link or a Wi-Fi station of a live testbed.

    Of a link, it changes the rate, delay, buffer, impairments, netem, preset or up.
    """
    from fairbed.testbed.control.requests import Change

    values = options.settings(changes)
    for note in _client(name).call(Change(values)):
        _warn(note)


@app.command(**examples("fairbed outage --for 10s", "fairbed outage wan"))
def outage(
    links: Annotated[
        list[str] | None, typer.Argument(metavar="LINK", help="Numbers or names. Default: all.")
    ] = None,
    seconds: Length = None,
    name: Name = DEFAULT_NAME,
) -> None:
    """Take a live testbed's links down for a while."""
    from fairbed.testbed.control.requests import Outage

    _hold(name, Outage(links or []), seconds)


@app.command(**examples("fairbed partition alice bob,carol --for 10s"))
def partition(
    sides: Annotated[
        list[str], typer.Argument(metavar="SIDE", help="Hosts or routers, with commas between.")
    ],
    seconds: Length = None,
    name: Name = DEFAULT_NAME,
) -> None:
    """Keep a live testbed's hosts from hearing each other for a while."""
    from fairbed.testbed.control.requests import PartitionHosts

    _hold(name, PartitionHosts([side.split(",") for side in sides]), seconds)


def _hold(name: str, request: "Outage | PartitionHosts", length: str | None) -> None:
    from fairbed.datapath.units import parse_time

    seconds = None if length is None else parse_time(length)
    with _client(name).holding(request) as wait:
        if seconds is None:
            print("Ctrl-C ends it.", file=sys.stderr)
        wait(seconds)


@app.command(**examples("fairbed down", "fairbed down --out results/lab"))
def down(
    name: Name = DEFAULT_NAME,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="First save a result and a report.")
    ] = None,
) -> None:
    """End a live testbed, with everything that exec started in it."""
    if out is not None:
        _save(name, out)
    try:
        _client(name).down()
    except NotUpError:
        print(f'No testbed named "{name}" is up.', file=sys.stderr)


def _save(name: str, out: Path) -> None:
    from fairbed.live.results import Recording, new_folder, save
    from fairbed.testbed.control.requests import Measure

    recording = Recording(*_client(name).call(Measure()), title=name)
    with new_folder(out, recording.plan, recording.scenario) as folder:
        assert folder is not None
        save(recording.result, recording.plan, folder)


def _client(name: str) -> "LiveClient":
    from fairbed.testbed.control.client import LiveClient

    return LiveClient(name)


def _testbed_or_router(name: str) -> "LiveClient":
    """With no name, and no testbed of the usual one, it is this machine's router."""
    from fairbed.testbed.control.address import listed

    names = {each for _, each in listed()}
    is_router = name == DEFAULT_NAME and name not in names and ROUTER_NAME in names
    return _client(ROUTER_NAME if is_router else name)


def _warn(message: str) -> None:
    print(f"warning: {message}", file=sys.stderr)
