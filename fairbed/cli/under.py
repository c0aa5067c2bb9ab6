"""`fairbed under`."""

import sys
from functools import partial
from typing import Annotated, Any

import typer

from fairbed.cli import completion, options
from fairbed.cli.helptext import Explained, examples
from fairbed.cli.run import UNFAITHFUL
from fairbed.datapath.errors import InputError
from fairbed.live.under_options import FLAGS, Flag, listing_options

app = typer.Typer()


class _WithCommand(Explained):
    """Keeps what follows `--` apart, since the network before it may be left out."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        at = args.index("--") if "--" in args else len(args)
        ctx.meta["command"] = args[at + 1 :]
        return super().parse_args(ctx, args[:at])

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        return [*super().collect_usage_pieces(ctx), "[-- COMMAND...]"]


def _as_option(flag: Flag) -> object:
    complete = completion.schemes if flag.name == "--scheme" else None
    option = typer.Option(flag.name, metavar=flag.metavar, help=flag.help, autocompletion=complete)
    return Annotated[flag.kind | None, option]


@app.command(
    context_settings={"allow_extra_args": True},
    **examples(
        "fairbed under 3g -- sh -c 'curl http://$FAIRBED_HOST:8000/'",
        'fairbed under --rate 20Mbit --rtt 40ms --against "4 cubic" --port 8000 -- ./client',
        kind=_WithCommand,
    ),
)
@listing_options({key: _as_option(flag) for key, flag in FLAGS.items()})
def under(
    context: typer.Context,
    network: Annotated[
        str | None,
        typer.Argument(
            metavar="[NETWORK]",
            help="A preset, like 3g, or a scenario, whose flows run as rivals. The machine is at "
            "its first link's `from`, and the command at its last link's `to`. Options "
            "change the first link.",
            autocompletion=completion.networks,
        ),
    ] = None,
    *,
    strict: options.Strict = False,
    **given: Any,
) -> None:
    """Run a command, or a shell, behind a slow or busy link.

    It exits with the command's status. Inside, $FAIRBED_HOST is this machine's loopback, on the far
    side of the link.

    It is added to no_proxy where a proxy is set, but a proxy on localhost needs --port. The testbed
    hides a few addresses at the end of 198.18.0.0/15.
    """
    if context.args:
        raise InputError("put -- before the command, like: fairbed under 3g -- curl example.org")
    from fairbed.live.commands import CommandError
    from fairbed.live.under import CommandTestbed
    from fairbed.live.under_network import UnderNetwork
    from fairbed.testbed.process import foreground

    given["set"] = options.settings(given["set"])
    wanted = UnderNetwork(network, **{key: x for key, x in given.items() if x is not None})
    argv, environment = context.meta["command"], foreground.own_environment()
    if is_shell := not argv:
        argv = [environment.get("SHELL") or "/bin/sh"]
        environment |= _prompting(f"[fairbed {wanted.title}] ")
    run = partial(foreground.run, ignored=options.ignored_signals, is_shell=is_shell)
    try:
        outcome = CommandTestbed(wanted, argv, environment).run_command(run)
    except CommandError as error:
        print(f"fairbed: {error}", file=sys.stderr)
        raise typer.Exit(error.args[1]) from error
    from fairbed.live.outcome import summary

    print(*summary(outcome), sep="\n", file=sys.stderr)
    if out := given["out"]:
        print(f"  saved in  {out}", file=sys.stderr)
    if strict and not outcome.returncode and not outcome.run.fidelity.ok:
        raise typer.Exit(UNFAITHFUL)
    foreground.end_as(outcome.returncode)


def _prompting(prompt: str) -> dict[str, str]:
    """bash's start-up files set PS1 anew, but leave PROMPT_COMMAND."""
    restore = 'PS1=$FAIRBED_PROMPT${PS1#"$FAIRBED_PROMPT"}'
    return {"FAIRBED_PROMPT": prompt, "PS1": f"{prompt}$ ", "PROMPT_COMMAND": restore}
