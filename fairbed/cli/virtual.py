"""`fairbed kernel` and `fairbed virtual`."""

from pathlib import Path
from typing import Annotated

import typer

from fairbed.cli.helptext import examples

app = typer.Typer()


@app.command(**examples("fairbed kernel", "fairbed kernel --source linux-7.2.tar.xz"))
def kernel(
    source: Annotated[
        Path | None,
        typer.Option(
            metavar="PATH",
            help="Linux's source, as a folder or an archive. Default: the distribution's "
            "package, or else kernel.org's.",
        ),
    ] = None,
) -> None:
    """Build the guest kernel for the virtual clock, once, and print its path."""
    from fairbed.cli.progress import stages
    from fairbed.testbed.guest.build import build_kernel

    with stages("The guest kernel") as on_progress:
        path = build_kernel(source, on_progress)
    print(path)


@app.command(
    context_settings={"allow_interspersed_args": False},
    **examples("fairbed virtual -- pytest", "fairbed virtual -- fairbed under lte -- ./client"),
)
def virtual(
    command: Annotated[list[str], typer.Argument(metavar="-- COMMAND", help="What to run.")],
    seed: Annotated[
        int, typer.Option(metavar="N", min=0, max=2**63, help="Of all the guest's random numbers.")
    ] = 0,
) -> None:
    """Run a command as root in a guest on the virtual clock, and exit with its status."""
    from fairbed.testbed.guest.launcher import Guest
    from fairbed.testbed.job import Execute

    with Guest() as guest:
        status = guest.execute(Execute(command), seed)
    raise typer.Exit(status)
