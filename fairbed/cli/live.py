"""Commands for a live testbed: `up`, `exec`, `status`, `watch`, `set` and `down`."""

import json
import sys
from typing import Annotated

import typer

from fairbed.cli import completion, options
from fairbed.cli.helptext import examples
from fairbed.datapath.errors import InputError

app = typer.Typer()
Name = Annotated[str, typer.Option("--name", metavar="NAME", help="The testbed's name.")]
DEFAULT_NAME = "default"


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
        bool, typer.Option("--traffic", help="Also run the scenario's flows, until down.")
    ] = False,
    changes: options.Settings = None,
    driver: options.Driver = "auto",
    allow_commands: options.AllowCommands = False,
) -> None:
    """Start a testbed that stays up, and print its nodes."""
    from fairbed.testbed.process.launcher import Supervisor

    with Supervisor() as supervisor:
        from fairbed.cli.dashboard import nodes_table
        from fairbed.cli.tables import terminal
        from fairbed.live import live_job
        from fairbed.testbed.live.client import LiveClient
        from fairbed.testbed.run import build_time_s

        if scheme and "," in scheme:
            raise InputError("a live testbed runs one scheme; start another under another --name")
        job = live_job(
            options.document(scenario, changes),
            scheme,
            name,
            traffic=traffic,
            driver=driver,
            allow_commands=allow_commands,
            detach=True,
        )
        supervisor.start(job, build_time_s(job.plan), detach=True)
    for note in job.plan.notes:
        print(f"warning: {note}", file=sys.stderr)
    print(f'Testbed "{name}" is up under {job.plan.scheme}.\n')
    terminal().print(nodes_table(LiveClient(name).status()))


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
    from fairbed.testbed.live.enter import enter

    argv = command or []
    if argv[:1] == ["--name"] and len(argv) > 1:  # written after the node
        name, argv = argv[1], argv[2:]
    enter(name, node, argv[1:] if argv[:1] == ["--"] else argv)


@app.command(**examples("fairbed status --json"))
def status(name: Name = DEFAULT_NAME, as_json: options.AsJson = False) -> None:
    """Show a live testbed's nodes, daemons and counters."""
    from fairbed.testbed.live.client import LiveClient

    state = LiveClient(name).status()
    if as_json:
        print(json.dumps(state, indent=2))
    else:
        from fairbed.cli.dashboard import status_view
        from fairbed.cli.tables import terminal

        terminal().print(status_view(state))


@app.command(**examples("fairbed watch"))
def watch(name: Name = DEFAULT_NAME) -> None:
    """Show a live testbed's rates, queues and drops as they change. Ctrl-C leaves."""
    from fairbed.cli.dashboard import watch_until_down
    from fairbed.testbed.live.client import LiveClient

    watch_until_down(LiveClient(name))


@app.command("set", **examples("fairbed set link.0.rate=5Mbit link.0.loss=1%"))
def set_(
    changes: Annotated[
        list[str], typer.Argument(metavar="KEY=VALUE", help="Like link.0.rate=5Mbit.")
    ],
    name: Name = DEFAULT_NAME,
) -> None:
    """Change a live link's rate, delay, buffer, impairments, netem or up."""
    from fairbed.live import change_links
    from fairbed.testbed.live.client import LiveClient

    change_links(LiveClient(name), options.settings(changes))


@app.command(**examples("fairbed down"))
def down(name: Name = DEFAULT_NAME) -> None:
    """End a live testbed, with everything that exec started in it."""
    from fairbed.testbed.live.client import LiveClient, NotUpError

    try:
        LiveClient(name).down()
    except NotUpError:
        print(f'No testbed named "{name}" is up.', file=sys.stderr)
