"""Commands that need no testbed of yours: `new`, `check`, `list`, `doctor` and `decode`."""

import json
import os
import sys
import tomllib
import traceback
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fairbed.cli import completion, options
from fairbed.cli.helptext import examples
from fairbed.datapath.errors import FairbedError, InputError

if TYPE_CHECKING:
    from fairbed.scenario.reading.document import Document

app = typer.Typer()


@app.command(
    **examples(
        "fairbed new scenario my.toml",
        "fairbed new scheme mine.py",
        "fairbed new cc mine.py",
        "fairbed new cc tcp_mine.c",
    )
)
def new(
    kind: Annotated[
        str,
        typer.Argument(
            metavar="scenario|scheme|cc|router",
            help="What to write.",
            autocompletion=completion.starters,
        ),
    ],
    file: Annotated[Path, typer.Argument(metavar="FILE", help="It must not exist yet.")],
) -> None:
    """Write a commented file to start from.

    It is a scenario, a scheme, a congestion control or a router's file.
    """
    from fairbed.starters import write_starter

    print(f"Edit the new file, and try it with: {write_starter(kind, file)}")


@app.command(**examples("fairbed check my.toml", "fairbed check --scheme mine.py:Mine"))
def check(
    scenario: Annotated[
        str | None,
        typer.Argument(
            metavar="SCENARIO",
            help="A file, a bundled name, or a trace by itself.",
            autocompletion=completion.scenarios,
        ),
    ] = None,
    scheme: options.Schemes = None,
    cc: options.OwnControls = None,
    changes: options.Settings = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the resolved scenario.")] = False,
) -> None:
    """Check a scenario or a scheme for mistakes.

    With only --scheme, it checks that scheme's conformance. It needs no privileges.
    """
    from fairbed.datapath.units import format_time
    from fairbed.scenario.reading.guards import with_own_controls
    from fairbed.scenario.reading.spec import LOG_KEYS
    from fairbed.scenario.reading.transfers.sizes import read_sizes, sizes_file
    from fairbed.scenario.reading.validation import validate
    from fairbed.scenario.traces.formats import described
    from fairbed.studies.experiments.experiment import Experiment, Request

    schemes, own = options.names(scheme), options.names(cc, "--cc")
    if scenario is None:
        if not schemes and not own:
            raise InputError("give a scenario to check, or --scheme or --cc")
        _describe_controls(own)
        raise typer.Exit(0 if all([_conforms(name) for name in schemes]) else 1)  # noqa: C419
    document = with_own_controls(_as_scenario(scenario), own).edit(options.settings(changes))
    checked = validate(document, schemes, needs_flows=False)
    spec, notes = checked.spec, list(checked.notes)
    if spec.flow:
        notes = Experiment(Request(document, schemes, allow_commands=True)).warnings()
    for message in notes:
        print(f"warning: {message}", file=sys.stderr)
    for side in (x for link in spec.link for x in (link, link.reverse) if x):
        for key in LOG_KEYS:
            if log := side.log(key):
                print(
                    f"{getattr(side, key)}: {described(log)}", file=sys.stderr if as_json else None
                )
    for host in spec.host:
        if log := host.log():
            print(f"{host.phy_trace}: {described(log)}", file=sys.stderr if as_json else None)
    for flow in spec.flow:
        if (path := sizes_file(flow)) and (sizes := read_sizes(flow)[0]):
            print(f"{path}: {sizes.described()}", file=sys.stderr if as_json else None)
    if as_json:
        print(json.dumps(spec.document(), indent=2))
        return
    flows = sum(len(flow.names()) for flow in spec.flow)
    counts = {
        "router": len(spec.routers()),
        "link": len(spec.link),
        "host": len(spec.host),
        "flow": flows,
    }
    parts = ", ".join(
        f"{count} {what}{'' if count == 1 else 's'}" for what, count in counts.items() if count
    )
    compared = ", ".join(spec.schemes)
    print(f"{scenario} is valid: {parts}; {format_time(spec.duration)} under {compared}")


def _as_scenario(source: str) -> "Document":
    """A log by itself is checked as the trace of a link."""
    from fairbed.builder import document_of
    from fairbed.scenario.reading.document import from_tables
    from fairbed.scenario.traces.formats import is_json_log, likely_key

    try:
        document = document_of(source)
        if not (source.lower().endswith(".json") and is_json_log(document.tables)):
            return document
    except InputError:
        if source.lower().endswith((".toml", "results.json")) or not os.path.isfile(source):
            raise
    link = {"from": "a", "to": "b", "rate": "100Mbit", likely_key(Path(source)): source}
    return from_tables({"link": link, "schemes": "fifo"}, source)


def _describe_controls(given: list[str]) -> None:
    from fairbed.scenario.own_controls import find_controls

    for name, control in find_controls(given).items():
        print(f"{control.given} loads; a flow takes it by cc = {json.dumps(name)}")
        for key, each in control.parameters().items():
            print(f"  cc.{name}.{key} = {_shown(each.write(each.default))}  {each.doc}".rstrip())


def _shown(default: object) -> str:
    return "auto" if default is None else json.dumps(default).strip('"')


def _conforms(name: str) -> bool:
    from fairbed.studies.conformance import check_scheme

    try:
        problems = check_scheme(name)
    except FairbedError:
        raise
    except Exception:
        problems = [f"it raised an exception:\n{traceback.format_exc()}"]
    for line in problems or ["conforms: conservation, buffer limit, same seed gives same result"]:
        print(f"{name}: {line}")
    return not problems


@app.command("list", **examples("fairbed list", "fairbed list fq_codel"))
def list_(
    scheme: Annotated[
        str | None,
        typer.Argument(
            metavar="SCHEME",
            help="Explain this scheme's parameters.",
            autocompletion=completion.schemes,
        ),
    ] = None,
) -> None:
    """List the schemes, their parameters, the scenarios and presets."""
    from fairbed.cli.tables import table, terminal
    from fairbed.scenario.presets import PRESETS
    from fairbed.scenario.reading.document import bundled
    from fairbed.scenario.schemes import find_scheme, scheme_names

    console = terminal()
    if scheme is not None:
        found = find_scheme(scheme)
        rows = [[p.name, _shown(p.write(p.default)), p.doc] for p in found.parameters().values()]
        print(
            f"{found.name}: {found.summary()}\nSet these under [scheme.{json.dumps(found.key)}].\n"
        )
        console.print(table(["parameter", "default", "meaning"], rows, 3) if rows else "(none)")
        return
    rows = []
    for each in map(find_scheme, scheme_names()):
        known = " ".join(
            f"{p.name}={_shown(p.write(p.default))}" for p in each.parameters().values()
        )
        rows.append([each.name, f"{each.summary()}\n{known}".strip()])
    console.print(
        table(["scheme", "idea and parameters (more with `fairbed list SCHEME`)"], rows, 2), ""
    )
    rows = [
        [name, tomllib.loads(path.read_text())["description"]] for name, path in bundled().items()
    ]
    presets = ([name, x.down, x.up, f"{x.rtt_ms} ms", x.source] for name, x in PRESETS.items())
    console.print(table(["scenario", "what it shows"], rows, 2), "")
    console.print(table(["preset", "down", "up", "RTT", "source"], presets, 5))


@app.command(**examples("fairbed doctor"))
def doctor() -> None:
    """Try each prerequisite, and name the remedy for any that fails."""
    from fairbed.doctor import examine

    healthy = True
    for finding in examine():
        mark = "ok" if finding.ok else "FAIL" if finding.required else "note"
        print(f"{mark:<4}  {finding.subject}: {finding.detail}", flush=True)
        healthy &= finding.ok or not finding.required
    raise typer.Exit(0 if healthy else 1)


@app.command(**examples("fairbed decode out/pcap-1-tuf-1/link0-after.pcap --summary"))
def decode(
    pcap: Annotated[
        Path,
        typer.Argument(
            metavar="PCAP", help="Any pcap or pcapng file. VLAN and PPPoE headers are looked into."
        ),
    ],
    summary: Annotated[bool, typer.Option("--summary", help="Print only the flows.")] = False,
) -> None:
    """Explain the labels in a capture.

    A summary of each flow follows the packets.
    """
    from fairbed.cli.tables import table, terminal
    from fairbed.decode import SUMMARY_HEADER, FlowTally, read_capture

    flows: dict[str, FlowTally] = {}
    for seen in read_capture(pcap, lambda message: print(f"warning: {message}", file=sys.stderr)):
        flows.setdefault(seen.flow, FlowTally()).add(seen)
        if not summary:
            print(seen)
    print()
    terminal().print(table(SUMMARY_HEADER, ([name, *tally.row()] for name, tally in flows.items())))
