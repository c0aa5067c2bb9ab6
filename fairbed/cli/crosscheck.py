"""`fairbed crosscheck`."""

import os
import sys
from collections import Counter
from typing import Annotated

import typer

from fairbed.cli import completion, options
from fairbed.cli.helptext import examples
from fairbed.cli.run import new_folder
from fairbed.datapath.errors import InputError, SetupError

app = typer.Typer()


@app.command(
    **examples("fairbed crosscheck --clock virtual", "sudo fairbed crosscheck --scheme fifo,codel")
)
def crosscheck(
    scheme: Annotated[
        list[str] | None,
        typer.Option(
            metavar="A,B",
            help="Schemes that Linux has too, or netem. Default: all.",
            autocompletion=completion.qdiscs,
        ),
    ] = None,
    netem: Annotated[
        list[str] | None,
        typer.Option(
            "--netem", metavar="WORDS", help="A line of your own for tc, to give to both."
        ),
    ] = None,
    drawn: Annotated[
        int, typer.Option(metavar="N", help="Also so many lines, drawn from netem's grammar.")
    ] = 0,
    repeat: options.Repeat = 3,
    clock: options.Clock = None,
    jobs: options.Jobs = None,
    out: options.Out = None,
    as_json: options.AsJson = False,
) -> None:
    """Send the same traffic through fairbed's schemes and the kernel's own qdiscs, and compare."""
    from fairbed.cli import progress
    from fairbed.cli.tables import table, terminal
    from fairbed.crosscheck import output
    from fairbed.crosscheck.pairs import pairs_of
    from fairbed.crosscheck.trial import Trial
    from fairbed.experiments.batch import Execution
    from fairbed.experiments.folder import Folder
    from fairbed.testbed.process.launcher import require_linux

    pairs, execution = pairs_of(options.names(scheme), netem or [], drawn), Execution(jobs)
    require_linux()
    if out and os.path.isdir(out) and any(out.glob("*.json")):
        raise InputError(f"{out} already holds results; pass another --out")
    trial = Trial(pairs, repeat, clock)
    for name, why in trial.missing.items():
        print(f"{name} cannot be compared on this kernel ({why})", file=sys.stderr)
    if trial.tasks:
        out = out or new_folder("crosscheck")
        with Folder(out) as folder, progress.watching(trial.tasks) as watcher:
            try:
                trial.carry_out(execution.jobs, watcher)
            finally:
                if trial.runs:
                    output.save(trial, folder, out)
    if as_json:
        print(output.as_json(trial))
    elif trial.tasks:
        terminal().print(table(output.HEADER, output.rows(trial), left=3))
        for line in trial.unfaithful():
            print(f"UNFAITHFUL, and left out: {line}")
        counts = Counter(each.verdict for each in output.comparisons(trial))
        print(", ".join(f"{verdict}: {count}" for verdict, count in sorted(counts.items())))
    if not trial.tasks:
        raise SetupError("nothing was compared; the guest kernel of --clock virtual has them all")
    print(f"Saved in {out}: {output.SAVED}, table.md, figures/", file=sys.stderr)
