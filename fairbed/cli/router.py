"""Commands for a real router: `router`, `edge` and `core`."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from fairbed.cli import completion, options
from fairbed.cli.helptext import examples
from fairbed.cli.live import ROUTER_NAME

app = typer.Typer()
Scheme = Annotated[
    str,
    typer.Option(
        metavar="A", help="By name, or as path/to/file.py:Name.", autocompletion=completion.schemes
    ),
]
Interfaces = Annotated[
    list[str],
    typer.Option("--interface", metavar="IF", help="Handle what leaves by this one. Repeatable."),
]
Parameters = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help="Set a parameter of the scheme."),
]
Weights = Annotated[
    list[str] | None,
    typer.Option(
        "--weight",
        metavar="WHO=N",
        help="WHO is an address, a network or :PORT, at either end. The first that fits wins.",
    ),
]
Groups = Annotated[
    list[str] | None,
    typer.Option(
        "--group",
        metavar="NETWORK=NAME",
        help="Its flows share as one. NAME may be each or each/LENGTH, for a group an address or "
        "prefix. Add ,weight=N ,rate=R or ,parent=NAME. Networks may share a name. Either end of a "
        "packet may match: the narrowest network wins, and then the source. The edge and hcsfq "
        "remember the 16,384 groups that sent last.",
    ),
]
Metrics = Annotated[
    str | None,
    typer.Option(
        metavar="[ADDRESS:]PORT", help="Serve /metrics and /json; on loopback by default."
    ),
]


def _pairs(texts: list[str] | None, example: str) -> list[tuple[str, str]]:
    return [options.pair(text, example) for text in texts or ()]


def _serve(
    role: dict[str, Any],
    weights: list[str] | None,
    groups: list[str] | None,
    values: list[str] | None,
    **flags: Any,
) -> None:
    """Run an edge or a core as a site. `flags` are the other keywords of `flag_document`."""
    from fairbed.router import interfaces
    from fairbed.router.service import Service
    from fairbed.router.site.flags import flag_document
    from fairbed.router.site.reading import check_site

    document = flag_document(
        role | {"weight": _pairs(weights, "--weight 192.0.2.0/24=2 or --weight :443=4")},
        groups=_pairs(groups, "--group 192.0.2.0/24=each,rate=20Mbit"),
        parameters=options.settings(values, "--set target=5ms"),
        **flags,
    )
    Service(check_site(document, interfaces.mtus())).run()


@app.command(**examples("fairbed router site.toml --check", "sudo fairbed router site.toml"))
def router(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="`fairbed new router` writes one.")],
    check: Annotated[
        bool,
        typer.Option(
            "--check",
            help="Only look for mistakes, such as overlapping addresses or unknown interfaces. It "
            "passes what a reload would take, and needs no privileges.",
        ),
    ] = False,
    name: Annotated[
        str, typer.Option("--name", metavar="NAME", help="For status and watch.")
    ] = ROUTER_NAME,
) -> None:
    """Share this router's lines between a site's subscribers.

    SIGHUP reads the file again.
    """
    from fairbed.testbed.process.launcher import require_linux

    require_linux()
    from fairbed.router.service import Service
    from fairbed.router.shaping import read_site, warnings_of

    site = read_site(file)
    if not check:
        Service(site, path=file, name=name).run()
        return
    for note in warnings_of(site):
        print(f"warning: {note}", file=sys.stderr)
    print(f"{file} is valid: {site.summary()}")


@app.command(**examples("sudo fairbed edge --scheme tuf+ --interface eth1 --weight :443=4"))
def edge(
    scheme: Scheme,
    interfaces: Interfaces,
    weights: Weights = None,
    groups: Groups = None,
    trust: Annotated[
        list[str] | None,
        typer.Option(metavar="NETWORK", help="Keep the labels that these senders write."),
    ] = None,
    max_flows: Annotated[int, typer.Option(metavar="N", help="Size of the flow table.")] = 16_384,
    idle: Annotated[
        str, typer.Option(metavar="TIME", help="Forget a flow that is silent for this long.")
    ] = "60s",
    values: Parameters = None,
    metrics: Metrics = None,
    driver: options.Driver = "auto",
) -> None:
    """Label the packets that this router sends towards the core."""
    role = {"name": "edge", "driver": driver, "max_flows": max_flows, "idle": idle}
    role["trust"] = trust or []
    _serve(role, weights, groups, values, scheme=scheme, interfaces=interfaces, metrics=metrics)


@app.command(**examples("sudo fairbed core --scheme tuf+ --interface eth1 --rate 50Mbit"))
def core(
    scheme: Scheme,
    interfaces: Interfaces,
    rate: Annotated[
        str, typer.Option("--rate", metavar="RATE", help="The link's rate in IP bits, like 10Mbit.")
    ],
    buffer: Annotated[
        str | None, typer.Option(metavar="SIZE", help="Like 64kB or 64p. Default: 100 ms.")
    ] = None,
    delay: Annotated[str, typer.Option(metavar="TIME", help="Extra one-way delay.")] = "0ms",
    weights: Weights = None,
    groups: Groups = None,
    access: Annotated[
        list[str] | None,
        typer.Option(
            metavar="WHO=RATE",
            help="Access capacities, for ered and drr+. The first that fits wins.",
        ),
    ] = None,
    values: Parameters = None,
    metrics: Metrics = None,
    driver: options.Driver = "auto",
) -> None:
    """Shape and queue the packets that leave this router."""
    capacities = _pairs(access, "--access 192.0.2.7=2Mbit")
    role = {"name": "core", "driver": driver, "delay": delay, "access": capacities}
    flags = {"interfaces": interfaces, "rate": rate, "buffer": buffer, "metrics": metrics}
    _serve(role, weights, groups, values, scheme=scheme, **flags)
