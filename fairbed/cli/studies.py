"""Commands that end in verdicts: `reproduce`, `compare`, `assess` and `crosscheck`."""

import json
import sys
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fairbed.cli import completion, options
from fairbed.cli.helptext import examples
from fairbed.cli.run import UNFAITHFUL
from fairbed.cli.study_runner import Cases, Settle, run_studies, study_options

if TYPE_CHECKING:
    from fairbed.studies.study.definition import Study
from fairbed.datapath.errors import InputError

app = typer.Typer()


@app.command(**examples("fairbed reproduce --list", "fairbed reproduce tuf/9b --repeat 3"))
def reproduce(
    names: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="EXPERIMENT",
            help="Like tuf, tuf/9a, published, modern or rfc7928. Default: the five papers.",
        ),
    ] = None,
    quick: Annotated[bool, typer.Option("--quick", help="Shorten every run.")] = False,
    listing: Annotated[
        bool, typer.Option("--list", help="Name the experiments, with times.")
    ] = False,
    case: Cases = None,
    scheme: options.Schemes = None,
    repeat: Annotated[
        int, typer.Option(metavar="N", help="Verdicts need 3. Fewer give a quick look.")
    ] = 1,
    settle: Settle = False,
    seed: options.Seed = None,
    clock: options.Clock = None,
    jobs: options.Jobs = None,
    cluster: options.Cluster = None,
    resume: options.Resume = False,
    out: options.Out = None,
    as_json: options.AsJson = False,
    strict: options.Strict = False,
) -> None:
    """Run the papers' experiments, and say which claims hold.

    `modern` is TUF+'s suite.
    """
    from fairbed.studies.papers import catalogue, writeup

    schemes = options.names(scheme)
    if listing:
        _list(names or [], schemes)
        return
    studies = catalogue.adapted(catalogue.select(names or []), schemes, quick)
    chosen = study_options(locals())
    found = run_studies(studies, writeup.output(quick), chosen, case=case, out=out, as_json=as_json)
    if strict and any(each.unfaithful() for each in found):
        raise typer.Exit(UNFAITHFUL)


def _list(names: list[str], schemes: list[str]) -> None:
    from fairbed.cli.progress import clock
    from fairbed.cli.tables import table, terminal
    from fairbed.studies.papers.catalogue import (
        PAPERS,
        adapted,
        everything,
        family,
        select,
        testbed_time_s,
    )

    def times(some: "list[Study]") -> list[str]:
        return [clock(testbed_time_s(adapted(some, schemes, quick))) for quick in (False, True)]

    others = dict.fromkeys(family(x) for x in everything() if family(x) not in PAPERS and not names)
    rows = []
    for studies in (select(names), *(select([name]) for name in others)):
        rows += [[study.name, study.title, *times([study])] for study in studies]
        rows.append(["all", "Of the above; runs that they share are counted once", *times(studies)])
    terminal().print(table(["experiment", "what", "time", "--quick"], rows, left=2))
    print("Times are for one repeat, one run after another; parallel jobs shorten them.")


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
    case: Cases = None,
    repeat: options.Repeat = 3,
    settle: Settle = False,
    seed: Annotated[int, typer.Option(metavar="N", help="That of the first repeat.")] = 1,
    clock: options.Clock = None,
    jobs: options.Jobs = None,
    cluster: options.Cluster = None,
    resume: options.Resume = False,
    out: options.Out = None,
    as_json: options.AsJson = False,
) -> None:
    """Compare fairbed's schemes with the kernel's own qdiscs.

    The same traffic is sent through both.
    """
    from fairbed.studies.crosscheck import comparison, pairs, writeup
    from fairbed.testbed.process.launcher import require_linux

    asked = pairs.pairs_of(options.names(scheme), netem or [], drawn)
    require_linux()
    chosen = study_options(locals())
    studies = [*comparison.studies_of(asked, clock, is_local=not cluster)]
    run_studies(studies, writeup.OUTPUT, chosen, case=case, out=out, as_json=as_json)


@app.command(
    **examples(
        "fairbed compare results/demo tuf+ fq_codel",
        "fairbed compare results/demo tuf+ fifo --figure link.0.queue_delay.p99",
        "fairbed compare results/my mine cubic bbr --figure flow.x.throughput --latex",
    )
)
def compare(
    folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="A saved result.")],
    a: Annotated[str, typer.Argument(metavar="A", help="A scheme, or a value of a swept key.")],
    others: Annotated[
        list[str],
        typer.Argument(metavar="B", help="What to subtract from it. There may be several."),
    ],
    by: Annotated[
        str | None,
        typer.Option(metavar="KEY", help="The swept key of A and B, where that is unclear."),
    ] = None,
    figure: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY", help="As in --expect. May be repeated. Default: jain."),
    ] = None,
    latex: Annotated[bool, typer.Option("--latex", help="Print a table for LaTeX.")] = False,
    headings: Annotated[
        list[str] | None,
        typer.Option(
            "--label",
            metavar="NAME=TEXT",
            help="In that table, your text for a scheme, a figure, a swept key or its value.",
        ),
    ] = None,
    as_json: options.AsJson = False,
) -> None:
    """Say how much schemes, or the values of a key, differ.

    Each difference comes with its confidence interval.
    """
    from fairbed.analysis.loading import load
    from fairbed.analysis.results.differences import CONFIDENCE, missing_runs
    from fairbed.analysis.results.pivot import OTHER, against_each, pivoted, swept_key_of
    from fairbed.cli.tables import show_differences

    if latex and as_json:
        raise InputError("give --latex or --json, not both")
    if headings and not latex:
        raise InputError("--label is for the table of --latex")
    result, b = load(folder), others[0]
    by = swept_key_of(result, a) if by is None else by
    if by is not None:
        result = pivoted(result, by, a, *others)
    if len(others) > 1:
        result, b = against_each(result, a, others), OTHER
    if latex:
        labels = dict(options.pair(text, "fifo=Drop-tail") for text in headings or ())
        print(result.compare_latex(a, b, figure or ["jain"], labels=labels), end="")
        return
    found = result.compare(a, b, figure or ["jain"])
    if as_json:
        points = [asdict(each) for each in found]
        missing = [asdict(each) for each in missing_runs(result, a, b)]
        document = {"a": a, "b": b, "confidence": CONFIDENCE, "points": points, "missing": missing}
        print(json.dumps(document, indent=1))
    else:
        show_differences(found, a, b)


@app.command(
    **examples(
        "fairbed assess --cc bbr,vegas --quick",
        "fairbed assess --cc tcp_mine.c,mine.py:Aimd --case queue",
        'fairbed assess --server "iperf3 -s" --client "iperf3 -c {server} -t 99"',
    )
)
def assess(
    cc: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME,NAME",
            help="The kernel's congestion controls, or your own, like tcp_mine.c or mine.py:Mine.",
        ),
    ] = None,
    changes: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="A parameter, like cc.mine.beta=0.7."),
    ] = None,
    server: Annotated[
        str | None, typer.Option(metavar="COMMAND", help="Or a server of your own.")
    ] = None,
    client: Annotated[
        str | None,
        typer.Option(metavar="COMMAND", help="And its client, which finds it at {server}."),
    ] = None,
    quick: Annotated[
        bool,
        typer.Option(
            "--quick",
            help="Fewer cases, with three runs of 20 s in place of five of 60 s. Cases whose link "
            "changes keep their own length.",
        ),
    ] = False,
    case: Cases = None,
    settle: Settle = False,
    clock: Annotated[
        str | None,
        typer.Option(metavar="real|virtual", help="Default: virtual, if the guest is built."),
    ] = None,
    jobs: options.Jobs = None,
    cluster: options.Cluster = None,
    out: options.Out = None,
    resume: options.Resume = False,
    as_json: options.AsJson = False,
) -> None:
    """Report how a congestion control does in the cases of RFC 9743."""
    from fairbed.datapath.system.clock import in_force
    from fairbed.studies.assessment import criteria, subjects, writeup
    from fairbed.testbed.process.launcher import require_linux

    values = options.settings(changes, "cc.mine.beta=0.7")
    given = subjects.subjects_of(options.names(cc, "--cc"), server, client, values)
    asked = criteria.questions_for(given, quick, options.names(case, "--case"))
    require_linux()
    if clock is None:
        clock = subjects.best_clock(given)
        print(f"Assessing on the {clock} clock.", file=sys.stderr)
    output = writeup.output(quick, in_force(clock))
    chosen = study_options(locals() | {"repeat": output.usual_repeat, "seed": subjects.SEED})
    ready = [subjects.ready(each, clock, chosen.execution) for each in given]
    studies = [criteria.study_of(each, ready, quick, clock) for each in asked]
    run_studies(studies, output, chosen, case=case, out=out, as_json=as_json)
