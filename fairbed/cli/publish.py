"""Commands about figures to publish: `report`, `plot`, `schema`, `bench` and `compile`."""

import json
import sys
import time
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fairbed.cli import options
from fairbed.cli.helptext import examples
from fairbed.datapath.errors import FairbedWarning, InputError
from fairbed.datapath.params import suggest

if TYPE_CHECKING:
    from fairbed.studies.experiments.saving.folder import Folder

app = typer.Typer()
_PATIENCE_S = 3.0
_KINDS = ("svg", "pdf", "png")


@app.command(**examples("fairbed report before after --out both --figures pdf"))
def report(
    folders: Annotated[list[Path], typer.Argument(metavar="DIR", help="Saved results.")],
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Default: the one DIR; for several, a new folder."),
    ] = None,
    figures: Annotated[
        str | None, typer.Option(metavar="svg,pdf,png", help="Also export each figure.")
    ] = None,
) -> None:
    """Rebuild report.html from saved results.

    Several folders are set side by side.
    """
    from fairbed.analysis.loading import load
    from fairbed.analysis.report.page import Report
    from fairbed.cli.run import new_folder
    from fairbed.studies.experiments.saving.folder import Folder
    from fairbed.studies.experiments.sharing import fit_to_share, short_names
    from fairbed.studies.experiments.store import FIGURES, REPORT, exported, require_no_results

    kinds = [kind.strip().lower() for kind in figures.split(",")] if figures else []
    for kind in kinds:
        if kind not in _KINDS:
            raise InputError(f'figures cannot be "{kind}"; {suggest(kind, _KINDS)}')
    homes = [path if path.is_dir() else path.parent for path in folders]
    results = [fit_to_share(load(path)) for path in folders]
    names = [home.absolute().name for home in homes] if len(homes) > 1 else [results[0].name]
    if len(set(names)) < len(names):
        paths = homes if len(set(homes)) == len(homes) else folders
        short = short_names([str(path) for path in paths])
        names = [short[str(path)] for path in paths]
    made = Report(dict(zip(names, results, strict=True)))
    out = out or (homes[0] if len(homes) == 1 else new_folder("comparison"))
    at_home = len(homes) == 1 and out.exists() and out.samefile(homes[0])
    if not at_home:
        require_no_results(out)
    images = {
        f"{FIGURES}/{name}.{kind}": (chart, kind)
        for name, chart in made.charts().items()
        for kind in kinds
    }
    with Folder(out) as folder:
        folder.reserve([REPORT, *images])
        if not at_home:
            folder.remove(exported(folder))
        folder.write(REPORT, made.html())
        for name, (chart, kind) in images.items():
            folder.write(name, chart.image(kind))
    print(out / REPORT)
    if kinds:
        print(out / FIGURES)


@app.command(
    **examples(
        "fairbed plot results/my --y jain --x link.0.rate --logx --out fairness.pdf",
        "fairbed plot results/my --y flow.web.cwnd --label mine.py:Mine=Ours --out window.svg",
        "fairbed plot results/my --y flow.web.transfers.slowdown --x size --logy --out size.pdf",
    )
)
def plot(
    folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="A saved result.")],
    y: Annotated[
        list[str],
        typer.Option(
            "--y",
            metavar="KEY",
            help="A figure as in --expect; a series, like flow.web.cwnd; or a distribution, like "
            "link.0.queue_delay. flow.* is every flow. May be repeated.",
        ),
    ],
    out: Annotated[Path, typer.Option(metavar="FILE", help="It ends in .pdf, .svg or .png.")],
    x: Annotated[
        str | None,
        typer.Option(
            "--x",
            metavar="KEY",
            help="A swept key, or scheme, flow, time, size or cdf. Default: what suits --y.",
        ),
    ] = None,
    only: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=A,B", help="Draw just these values of a swept key, `scheme` or `repeat`."
        ),
    ] = None,
    logx: Annotated[bool, typer.Option("--logx", help="A logarithmic x axis.")] = False,
    logy: Annotated[bool, typer.Option("--logy", help="A logarithmic y axis.")] = False,
    width: Annotated[
        str,
        typer.Option(metavar="LENGTH", help="In in, cm, mm, TeX's pt (72.27 an inch) or bp (72)."),
    ] = "3.3in",
    label: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=TEXT",
            help="Your text for a scheme, a flow, a key, a swept value, or the axis x or y. "
            "It is set as it is, and not as TeX.",
        ),
    ] = None,
) -> None:
    """Draw a figure for a paper from a saved result."""
    from fairbed.analysis.loading import load
    from fairbed.analysis.report.plotting.paper import kind_of
    from fairbed.analysis.report.plotting.plot import plot as draw

    kind = kind_of(out)
    labels = dict(options.pair(text, "fifo=Drop-tail") for text in label or ())
    kept = _kept(only)
    chart = draw(load(folder), y, x, logx=logx, logy=logy, width=width, labels=labels, only=kept)
    image = chart.image(kind)
    with _opened(out.parent) as home:
        home.reserve([out.name])
        home.write(out.name, image)
    for message in chart.warnings:
        warnings.warn(message, FairbedWarning, stacklevel=1)
    print(*chart.notes, out, sep="\n")


def _kept(texts: list[str] | None) -> dict[str, list[object]]:
    """Read the values as `--sweep` does. A key may come several times."""
    kept: dict[str, list[object]] = {}
    for text in texts or ():
        for key, values in options.sweeps([text]).items():
            kept.setdefault(key, []).extend(values)
    return kept


def _opened(path: Path) -> "Folder":
    """Wait for other plots that are being written there, as under `make -j`."""
    from fairbed.studies.experiments.saving.folder import Folder

    end_s = time.monotonic() + _PATIENCE_S
    while True:
        try:
            return Folder(path)
        except InputError as error:
            if not isinstance(error.__cause__, BlockingIOError) or time.monotonic() > end_s:
                raise
        time.sleep(0.02)


@app.command(**examples("fairbed schema scenario"))
def schema(
    which: Annotated[str, typer.Argument(metavar="result|scenario", help="Whose schema.")],
) -> None:
    """Print the JSON Schema of results.json or of a scenario."""
    print(schema_of(which))


def schema_of(which: str) -> str:
    from fairbed.analysis.views import Result
    from fairbed.scenario.reading.spec import Spec

    models = {"result": Result.model_json_schema, "scenario": Spec.model_json_schema}
    if which not in models:
        raise InputError(f'there is no schema of "{which}"; {suggest(which, models)}')
    dialect = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
    return json.dumps(dialect | models[which](), indent=1)


@app.command(**examples("sudo fairbed bench rtt startup", "fairbed bench ns3 scaling short"))
def bench(
    only: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="PART",
            help="throughput, limit, singles, rtt, load, wifi, cost, startup, under, memory; "
            "and on the virtual clock, without root, ns3, scaling, short, edit, python, gym, "
            "fabric. Default: all but memory and fabric.",
        ),
    ] = None,
    rounds: Annotated[int, typer.Option(metavar="N", help="Rounds of each measure.")] = 3,
    as_json: options.AsJson = False,
) -> None:
    """Measure fairbed's speed against plain forwarding and ns-3.

    Run nothing else meanwhile.
    """
    from fairbed.cli.tables import table, terminal
    from fairbed.studies.bench.parts import measure_all

    rows = []
    for row in measure_all(only or [], rounds):
        print(f"{row.measure}: {row.cells()[1]}", *row.reasons, sep="\n  ", file=sys.stderr)
        rows.append(row)
    if as_json:
        print(json.dumps([row.document() for row in rows], indent=1))
    else:
        header = ["measure", "median", "range", "of baseline", "target", "met"]
        terminal().print(table(header, (row.cells() for row in rows)))


@app.command("compile", **examples("fairbed compile"))
def compile_() -> None:
    """Compile the daemons' packet path, for speed.

    It needs mypy and a C compiler.
    """
    from fairbed.compiler import compile_packet_path

    print(f"The daemons now use {compile_packet_path()}", file=sys.stderr)
