"""Options that several commands share, and their parsing."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fairbed.cli import completion
from fairbed.datapath.errors import InputError

if TYPE_CHECKING:
    from fairbed.scenario.reading.document import Document

ignored_signals: set[int] = set()  # by whoever started fairbed, so also by a command that it runs

ScenarioName = Annotated[
    str,
    typer.Argument(
        metavar="SCENARIO",
        help="A TOML file, a bundled scenario's name, or a results.json.",
        autocompletion=completion.scenarios,
    ),
]
Schemes = Annotated[
    list[str] | None,
    typer.Option(
        "--scheme",
        metavar="A,B",
        help="Schemes by name, in tc's words, or as file.py:Name or sch_mine.c.",
        autocompletion=completion.schemes,
    ),
]
OwnControls = Annotated[
    list[str] | None,
    typer.Option(
        "--cc",
        metavar="FILE,FILE",
        help="Congestion controls of your own, like tcp_mine.c or mine.py:Mine.",
    ),
]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a key, like link.0.rate=5Mbit."),
]
Driver = Annotated[
    str, typer.Option(metavar="auto|netfilterqueue|netlink", help="How daemons talk to NFQUEUE.")
]
Clock = Annotated[
    str | None,
    typer.Option(
        metavar="real|virtual",
        help="On the virtual clock a seed always gives the same result. Default: real.",
    ),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON, and nothing else.")]
AllowCommands = Annotated[
    bool, typer.Option("--allow-commands", help="Let the scenario's command flows run programs.")
]
Jobs = Annotated[
    int | None,
    typer.Option(metavar="N", help="Runs at once. Default: as the processors allow."),
]
Cluster = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Send the runs to this Dask scheduler.")
]
Repeat = Annotated[int, typer.Option(metavar="N", help="Runs of each scheme and point.")]
Seed = Annotated[
    int | None,
    typer.Option(
        metavar="N",
        help="The first repeat's seed; the next has N + 1. All schemes share them. Default: "
        "random.",
    ),
]
Resume = Annotated[bool, typer.Option("--resume", help="Do only what --out lacks.")]
Out = Annotated[
    Path | None, typer.Option(metavar="DIR", help="Default: a new folder under results/.")
]
Strict = Annotated[bool, typer.Option("--strict", help="Exit with 3 if a run is unfaithful.")]


def names(lists: list[str] | None, option: str = "--scheme") -> list[str]:
    found = [name.strip() for each in lists or () for name in each.split(",")]
    if not all(found):
        raise InputError(f"{option} has an empty name; write it like {option} A,B")
    return found


def pair(text: str, example: str) -> tuple[str, str]:
    # Under an ASCII locale, arguments arrive undecoded.
    key, equals, value = os.fsencode(text).decode(errors="replace").partition("=")
    if not (key.strip() and equals and value.strip()):
        raise InputError(f'"{text}" needs a key and a value, like {example}')
    return key.strip(), value


def settings(texts: list[str] | None, example: str = "link.0.rate=5Mbit") -> dict[str, object]:
    from fairbed.scenario.reading.document import parse_value

    pairs = (pair(text, example) for text in texts or ())
    return {key: parse_value(value) for key, value in pairs}


def sweeps(texts: list[str] | None) -> dict[str, list[Any]]:
    from fairbed.scenario.reading.document import parse_value

    swept = {}
    for key, values in (pair(text, "link.0.rate=5Mbit,10Mbit") for text in texts or ()):
        if key in swept:
            raise InputError(f"{key} is swept twice; give all its values in one --sweep")
        whole = parse_value(f"[{values}]")  # keeps the commas inside lists and quotes
        parts = [parse_value(part) for part in values.split(",")]
        swept[key] = whole if isinstance(whole, list) else parts
    return swept


def document(scenario: str, changes: list[str] | None, cc: list[str] | None = None) -> "Document":
    from fairbed.builder import document_of
    from fairbed.scenario.reading.guards import with_own_controls

    return with_own_controls(document_of(scenario), names(cc, "--cc")).edit(settings(changes))
