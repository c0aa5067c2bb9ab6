"""`fairbed kernel` and `fairbed virtual`."""

import os
import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fairbed.cli import options
from fairbed.cli.helptext import examples
from fairbed.datapath.errors import InputError

if TYPE_CHECKING:
    from fairbed.testbed.job import Execute

app = typer.Typer()


@app.command(
    **examples(
        "fairbed kernel",
        "fairbed kernel --source linux-7.2.tar.xz",
        "fairbed kernel --source bbr --config more.config --out bbr3.guest",
    )
)
def kernel(
    source: Annotated[
        Path | None,
        typer.Option(
            metavar="PATH",
            help="The source of Linux 6.12 or later, as a folder or an archive, for a kernel "
            "beside the stock one. That is built from the distribution's package, or else "
            "kernel.org's.",
        ),
    ] = None,
    config: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Options to add, as lines like CONFIG_TCP_MD5SIG=y; m means y. Of a machine's "
            "whole .config only the options for TCP and tc are taken, and of User-Mode "
            "Linux's all that suit a guest.",
        ),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Where to put the kernel. Only a guest kernel is replaced. Default: in the cache.",
        ),
    ] = None,
) -> None:
    """Build the virtual clock's guest kernel, and print its path.

    It is built only once.
    """
    from fairbed.cli.progress import stages
    from fairbed.kernel.build import build_kernel, kept_tree

    def say(sentence: str) -> None:
        print(sentence, file=sys.stderr)

    with stages("The guest kernel") as on_progress:
        path = build_kernel(source, on_progress, config=config, out=out, on_note=say)
    print(path)
    if source or config:
        say(_what_it_offers(path))
    if (source or config) and kept_tree(source).exists():
        say(f"{kept_tree(source)} makes the next build quick, and may be removed.")
    if source or config or out:
        say("To use this kernel, set FAIRBED_KERNEL to its path.")


def _what_it_offers(kernel: Path) -> str:
    from fairbed.datapath.errors import SetupError
    from fairbed.kernel.finding import examine
    from fairbed.kernel.offers import offers_of

    try:
        offers = offers_of(examine(kernel))
    except SetupError as error:  # it may be meant for another machine
        return f"The kernel is built, but does not run here: {error}"
    return (
        f"Congestion controls: {', '.join(offers.congestion_controls)}\n"
        f"Qdiscs: {', '.join(offers.qdiscs)}"
    )


@app.command(
    context_settings={"allow_interspersed_args": False},
    **examples(
        "fairbed virtual -- pytest",
        "fairbed virtual -- fairbed under lte -- ./client",
        "fairbed virtual --seeds 1..200 -- pytest",
        "fairbed virtual --verify -- ./my-test",
    ),
)
def virtual(
    command: Annotated[list[str], typer.Argument(metavar="-- COMMAND", help="What to run.")],
    seed: Annotated[
        int | None,
        typer.Option(
            metavar="N", min=0, max=2**63, help="Of all the guest's random numbers. Default: 0."
        ),
    ] = None,
    seeds: Annotated[
        str | None,
        typer.Option(
            metavar="A..B",
            help="Run it with each of these seeds, like 1..200 or 3,8,20..30, and with private "
            "writes. Each run gets all of a piped input, up to 1 GiB, but no terminal. Exit with 1 "
            "if a seed fails. Ctrl-C keeps what was found.",
        ),
    ] = None,
    verify: Annotated[
        bool,
        typer.Option(
            "--verify",
            help="Run it twice, with private writes. Exit with 3 if the output, status or files "
            "differ. With --seeds, check each seed.",
        ),
    ] = False,
    date: Annotated[
        str | None,
        typer.Option(
            "--date",
            metavar="DATE",
            help="When the guest's clock starts, in UTC: 2026-03-01, 2026-03-01T12:00:00 or now. "
            "Default: the coming midnight.",
        ),
    ] = None,
    private: Annotated[
        bool, typer.Option("--private", help="Discard all that the command writes to files.")
    ] = False,
    cc: Annotated[
        list[str] | None,
        typer.Option(metavar="FILE,FILE", help="Modules of your own to load, like tcp_mine.c."),
    ] = None,
    jobs: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, help="Seeds at once. Default: one for each processor."),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR",
            help="For seeds.json, and each failed seed's output and files. Later seeds can read "
            "it, so keep it out of what the command looks through. Default: a temporary "
            "folder.",
        ),
    ] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace an earlier search in --out.")
    ] = False,
    as_json: Annotated[
        bool,
        typer.Option(
            "--json",
            help="Print only seeds.json. Its `complete` is false after Ctrl-C. Each of its "
            "`seeds` has its seed, status, replay line, folder, failed_tests, shrunk "
            "schedules, the difference that --verify found, the guest's notes, and "
            "can_repeat.",
        ),
    ] = False,
) -> None:
    """Run a command on the virtual clock, where it can be replayed.

    The command runs as root in a guest, and fairbed exits with its status.
    """
    from fairbed.kernel.finding import require_suitable_machine
    from fairbed.testbed.guest.date import default_date, format_date, parse_date
    from fairbed.testbed.guest.launcher import Guest
    from fairbed.testbed.job import Execute
    from fairbed.testbed.process.foreground import end_as, own_descriptors, own_environment

    is_search = seeds is not None or verify
    if seeds is not None and seed is not None:
        raise InputError("give --seed for one run or --seeds for a search, but not both")
    of_a_search = {"--jobs": jobs, "--out": out, "--overwrite": overwrite, "--json": as_json}
    if not is_search and (given := [name for name, value in of_a_search.items() if value]):
        raise InputError(f"{given[0]} needs --seeds or --verify")
    require_suitable_machine()
    job = Execute(
        command,
        own_environment(),
        seed=seed or 0,
        date=default_date() if date is None else parse_date(date),
        descriptors=own_descriptors(),
        ignored_signals=frozenset(options.ignored_signals),
    )
    if files := options.names(cc, "--cc"):
        job = _with_modules(job, files)
    if is_search:
        from fairbed.live.commands import require_program
        from fairbed.studies.search.ranges import parse_seeds
        from fairbed.studies.search.search import SearchRequest, search

        require_program(command[0], job.environment, None)
        request = SearchRequest(
            job,
            seeds=None if seeds is None else parse_seeds(seeds),
            verify=verify,
            jobs=jobs,
            out=out,
            overwrite=overwrite,
            as_json=as_json,
        )
        raise typer.Exit(search(request))
    if private:
        from fairbed.studies.search.runs import as_in_a_search

        job = as_in_a_search(job)
    with Guest(on_note=_say) as guest:
        returncode = guest.execute_in_foreground(job).returncode
    if returncode > 0 and os.isatty(2):
        _say(f"this guest had --seed {job.seed} --date {format_date(job.date)}")
    end_as(returncode)


def _with_modules(job: "Execute", files: list[str]) -> "Execute":
    from fairbed.kernel.modules import ModuleRecipe
    from fairbed.studies.search.replay import MODULES_SWITCH

    for name in (each for each in files if not each.endswith(".c")):
        raise InputError(
            f"--cc {name}: a command's guest takes only C files; for a class in Python, make the "
            "command a flow of a scenario, and use `fairbed run`"
        )
    recipes = tuple(ModuleRecipe(os.path.abspath(name)) for name in dict.fromkeys(files))
    for recipe in recipes:
        recipe.module()  # so that a search does not take a compiler's error for a seed's
    environment = {**job.environment, MODULES_SWITCH: ",".join(files)}
    return replace(job, modules=recipes, environment=environment)


def _say(sentence: str) -> None:
    print(f"fairbed: {sentence}", file=sys.stderr)
