"""`fairbed under`."""

import sys
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from fairbed.cli import completion, options
from fairbed.cli.helptext import Explained, examples
from fairbed.cli.run import UNFAITHFUL
from fairbed.datapath.errors import InputError

app = typer.Typer()


class _WithCommand(Explained):
    """Keeps what follows `--` apart, since the network before it may be left out."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        at = args.index("--") if "--" in args else len(args)
        ctx.meta["command"] = args[at + 1 :]
        return super().parse_args(ctx, args[:at])

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        return [*super().collect_usage_pieces(ctx), "[-- COMMAND...]"]


def _text(name: str, metavar: str, meaning: str) -> Any:
    return typer.Option(name, metavar=metavar, help=meaning)


@app.command(
    context_settings={"allow_extra_args": True},
    **examples(
        "fairbed under 3g -- sh -c 'curl http://$FAIRBED_HOST:8000/'",
        'fairbed under --rate 20Mbit --rtt 40ms --against "4 cubic" --port 8000 -- ./client',
        kind=_WithCommand,
    ),
)
def under(
    context: typer.Context,
    network: Annotated[
        str | None,
        typer.Argument(
            metavar="[NETWORK]",
            help="A preset, like 3g, or a scenario.",
            autocompletion=completion.networks,
        ),
    ] = None,
    rate: Annotated[
        str | None, _text("--rate", "RATE", "Towards the command, like 20Mbit.")
    ] = None,
    uplink: Annotated[
        str | None, _text("--uplink", "RATE", "Away from it. Default: the same.")
    ] = None,
    rtt: Annotated[str | None, _text("--rtt", "TIME", "The whole round trip.")] = None,
    loss: Annotated[str | None, _text("--loss", "PART", "In each direction, like 1%.")] = None,
    buffer: Annotated[str | None, _text("--buffer", "SIZE", "Like 500ms, 64kB or 64p.")] = None,
    trace: Annotated[str | None, _text("--trace", "FILE", "A log of the downlink's rate.")] = None,
    delay_trace: Annotated[
        str | None, _text("--delay-trace", "FILE", "A log of the delay, such as ping's output.")
    ] = None,
    netem: Annotated[
        str | None, _text("--netem", "WORDS", "A tc line, for each direction.")
    ] = None,
    scheme: Annotated[
        str | None,
        typer.Option(metavar="A", help="Default: fifo.", autocompletion=completion.schemes),
    ] = None,
    against: Annotated[
        list[str] | None, _text("--against", "TRAFFIC", 'Rivals, like "4 cubic" or flood.')
    ] = None,
    port: Annotated[
        list[int] | None, _text("--port", "N", "Make localhost:N cross the link to the machine's.")
    ] = None,
    publish: Annotated[
        list[int] | None,
        _text("--publish", "N", "Make the machine's localhost:N cross the link to the command's."),
    ] = None,
    changes: options.Settings = None,
    name: Annotated[
        str | None, _text("--name", "NAME", "So that set, status and watch can find it.")
    ] = None,
    ip: Annotated[int | None, _text("--ip", "4|6", "The family of $FAIRBED_HOST.")] = None,
    seed: Annotated[int | None, _text("--seed", "N", "Default: random.")] = None,
    out: Annotated[Path | None, _text("--out", "DIR", "Save a result and a report.")] = None,
    strict: options.Strict = False,
) -> None:
    """Run a command, or a shell, under a network, and exit with its status.

    Inside, $FAIRBED_HOST is this machine's loopback, on the far side of the link.
    """
    if context.args:
        raise InputError("put -- before the command, like: fairbed under 3g -- curl example.org")
    from fairbed.live.commands import CommandError
    from fairbed.live.under import run_under
    from fairbed.live.under_options import UnderOptions
    from fairbed.testbed.process import foreground

    link = rate, uplink, rtt, loss, buffer, trace, netem
    more = (
        against or [],
        port or [],
        seed,
        ip,
        publish or [],
        options.settings(changes),
        delay_trace,
    )
    wanted = UnderOptions(network, *link, scheme, *more)
    argv, environment = context.meta["command"], foreground.own_environment()
    if is_shell := not argv:
        argv = [environment.get("SHELL") or "/bin/sh"]
        environment |= _prompting(f"[fairbed {wanted.title()}] ")
    run = partial(foreground.run, ignored=options.ignored_signals, is_shell=is_shell)
    try:
        outcome, plan = run_under(wanted, argv, run, name, out, environment)
    except CommandError as error:
        print(f"fairbed: {error}", file=sys.stderr)
        raise typer.Exit(error.args[1]) from error
    from fairbed.live.outcome import summary

    print(*summary(outcome, plan), sep="\n", file=sys.stderr)
    if out:
        print(f"  saved in  {out}", file=sys.stderr)
    if strict and not outcome.returncode and not outcome.run.fidelity.ok:
        raise typer.Exit(UNFAITHFUL)
    foreground.end_as(outcome.returncode)


def _prompting(prompt: str) -> dict[str, str]:
    """bash's start-up files set PS1 anew, but leave PROMPT_COMMAND."""
    restore = 'PS1=$FAIRBED_PROMPT${PS1#"$FAIRBED_PROMPT"}'
    return {"FAIRBED_PROMPT": prompt, "PS1": f"{prompt}$ ", "PROMPT_COMMAND": restore}
