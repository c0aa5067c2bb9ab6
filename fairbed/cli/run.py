"""`fairbed run`."""

import contextlib
import sys
import time
from pathlib import Path
from typing import Annotated

import typer

from fairbed.cli import options
from fairbed.cli.helptext import examples
from fairbed.datapath.errors import InputError

UNFAITHFUL, UNMET = 3, 4
app = typer.Typer()


@app.command(
    **examples(
        "fairbed run flood --scheme fifo,drr,tuf+",
        "fairbed run demo --clock virtual --seed 1",
        "fairbed run my.toml --sweep link.0.rate=5Mbit,20Mbit --repeat 3",
        "fairbed run my.toml --cc tcp_mine.c --clock virtual",
        'fairbed run flood --scheme drr --expect "jain>=0.95"',
    )
)
def run(
    scenario: options.ScenarioName = "demo",
    scheme: options.Schemes = None,
    cc: options.OwnControls = None,
    changes: options.Settings = None,
    sweep: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=V1,V2",
            help="Run each value of a key. Several make a grid. A flow's count may begin at 0. If "
            "the key is one scheme's parameter, the other schemes run only once.",
        ),
    ] = None,
    repeat: options.Repeat = 1,
    seed: options.Seed = None,
    clock: options.Clock = None,
    jobs: options.Jobs = None,
    cluster: options.Cluster = None,
    resume: options.Resume = False,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace the results in --out.")
    ] = False,
    pcap: Annotated[
        bool,
        typer.Option(
            "--pcap",
            help="Capture 128 bytes of each packet before and after each link, with the link's "
            "own times.",
        ),
    ] = False,
    events: Annotated[
        bool, typer.Option("--events", help="Save each packet's arrival, departure, drop and mark.")
    ] = False,
    no_report: Annotated[
        bool, typer.Option("--no-report", help="Leave report.html to a later `fairbed report`.")
    ] = False,
    driver: options.Driver = "auto",
    out: options.Out = None,
    as_json: options.AsJson = False,
    strict: options.Strict = False,
    allow_commands: options.AllowCommands = False,
    expect: Annotated[
        list[str] | None,
        typer.Option(
            metavar="BOUND",
            help='Exit with 4 unless it is met, like "jain>=0.95" or "drr:flow.web.loss<1%". It '
            "names jain, flow.NAME.KEY, group.NAME.KEY, link.N.KEY or link.N.reverse.KEY, "
            "where N may be a name. The signs are >=, <=, >, < and ==. A value with no unit "
            "is in the key's own.",
        ),
    ] = None,
) -> None:
    """Compare schemes on a scenario."""
    from fairbed.datapath.system.clock import VIRTUAL
    from fairbed.testbed.process.launcher import Supervisor

    if resume and out is None:
        raise InputError("--resume needs --out, the folder to go on with")
    document = options.document(scenario, changes, cc)
    is_virtual = (clock or document.tables.get("clock")) == VIRTUAL
    with contextlib.nullcontext() if is_virtual else Supervisor.spare():
        from fairbed.cli import progress
        from fairbed.scenario.reading.guards import on_clock
        from fairbed.studies.experiments.batch import Execution, carry_out
        from fairbed.studies.experiments.expectations import Expectation
        from fairbed.studies.experiments.experiment import Experiment, Request
        from fairbed.studies.experiments.preflight import require_runnable
        from fairbed.studies.experiments.saving.folder import Folder
        from fairbed.studies.experiments.store import FLOWS, REPORT, Store, earlier_result

        document = on_clock(document, clock)
        swept, schemes = options.sweeps(sweep), options.names(scheme)
        request = Request(
            document, schemes, swept, repeat, seed, driver, allow_commands, pcap, events
        )
        execution = Execution(jobs, cluster, pcap or events)
        out = out or new_folder(Path(scenario).stem)
        experiment = Experiment(request, earlier_result(out, resume, overwrite))
        bounds = [Expectation(text, experiment) for text in expect or ()]
        require_runnable([experiment], cluster)
        with Folder(out) as folder, contextlib.ExitStack() as stack:
            store = Store(folder, experiment, with_report=not no_report)
            if no_report and REPORT in folder.names():
                folder.reserve([REPORT])  # one that the user has edited could not be removed
            watcher = stack.enter_context(progress.watching(experiment.missing()))
            for message in experiment.warnings():
                watcher.on_warning(message)
            try:
                carry_out([(experiment, store)], execution, watcher)
            except BaseException:
                if experiment.runs:
                    watcher.on_warning(f"finished runs are kept: go on with --resume --out {out}")
                raise
            if no_report:
                folder.remove([REPORT])  # results can grow without a new run, by an equal scheme
    result = experiment.result()
    if as_json:
        print(result.model_dump_json())
    else:
        from fairbed.cli import tables

        tables.show(result)
    saved = ["results.json", FLOWS] if no_report else ["results.json", FLOWS, REPORT]
    print(f"Saved in {out}: {', '.join(saved)}", file=sys.stderr)
    verdicts = [verdict for bound in bounds for verdict in bound.judge(result.runs)]
    for _, line in verdicts:
        print(line, file=sys.stderr if as_json else sys.stdout)
    if not all(met for met, _ in verdicts):
        raise typer.Exit(UNMET)
    if strict and not all(each.fidelity.ok for each in result.runs):
        raise typer.Exit(UNFAITHFUL)


def new_folder(name: str) -> Path:
    stem = f"{name}-{time.strftime('%Y%m%d-%H%M%S')}"
    candidates = (Path("results", stem + (f"-{n}" if n > 1 else "")) for n in range(1, 1000))
    return next(path for path in candidates if not path.exists())
