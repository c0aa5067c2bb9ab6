"""The options that `fairbed under`, `fairbed.under` and `Testbed.under` share."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, NamedTuple, TypedDict, TypeVar

_Function = TypeVar("_Function", bound=Callable[..., Any])


class Flag(NamedTuple):
    """An option as the command line has it."""

    name: str
    metavar: str
    help: str
    kind: Any = str


class UnderOptions(TypedDict, total=False):
    rate: Annotated[
        str | None,
        Flag(
            "--rate",
            "RATE",
            "Towards the command, like 20Mbit. Default: the network's, or 100Mbit.",
        ),
    ]
    uplink: Annotated[str | None, Flag("--uplink", "RATE", "Away from it. Default: the same.")]
    rtt: Annotated[str | None, Flag("--rtt", "TIME", "The whole round trip.")]
    loss: Annotated[str | float | None, Flag("--loss", "PART", "In each direction, like 1%.")]
    buffer: Annotated[
        str | None,
        Flag(
            "--buffer",
            "SIZE",
            "Like 500ms, 64kB or 64p. Default: two round trips, and at least 100ms.",
        ),
    ]
    trace: Annotated[str | Path | None, Flag("--trace", "FILE", "A log of the downlink's rate.")]
    delay_trace: Annotated[
        str | Path | None,
        Flag("--delay-trace", "FILE", "A log of the delay, such as ping's output."),
    ]
    netem: Annotated[str | None, Flag("--netem", "WORDS", "A tc line, for each direction.")]
    scheme: Annotated[str | None, Flag("--scheme", "A", "Default: fifo.")]
    against: Annotated[
        str | list[str] | None,
        Flag(
            "--against",
            "TRAFFIC",
            'Rivals, like "4 cubic, flood up, 2 bbr 100ms". Each has an optional count, a '
            'kind, and perhaps a rate, a round trip or "up". A kind is a congestion control, '
            "flood, udp, onoff, short or probe. On Wi-Fi they share one further station.",
            list[str],
        ),
    ]
    phy_rate: Annotated[
        str | None,
        Flag(
            "--phy-rate",
            "RATE",
            "Put the command on Wi-Fi, at this rate. With a network other than wifi, or with "
            "--rate, --uplink, --trace or --netem, the access point comes behind that link. "
            "If a scenario's last link is Wi-Fi, the command joins it.",
        ),
    ]
    neighbour: Annotated[
        str | list[str] | None,
        Flag(
            "--neighbour",
            "STATION",
            'Another station on its Wi-Fi, like "6Mbit flood": a rate, and then traffic as '
            "in --against, by default one CUBIC download. The command's own station has "
            "144.4Mbit, or --phy-rate. Repeatable.",
            list[str],
        ),
    ]
    ports: Annotated[
        Sequence[int],
        Flag("--port", "N", "Make localhost:N cross the link to the machine's.", list[int]),
    ]
    publish: Annotated[
        Sequence[int],
        Flag(
            "--publish",
            "N",
            "Make the machine's localhost:N cross the link to the command's.",
            list[int],
        ),
    ]
    set: Annotated[
        Mapping[str, object] | None,
        Flag("--set", "KEY=VALUE", "Change a key, like link.0.rate=5Mbit.", list[str]),
    ]
    name: Annotated[
        str | None, Flag("--name", "NAME", "So that set, status and watch can find it.")
    ]
    ip: Annotated[
        int | None,
        Flag(
            "--ip",
            "4|6",
            "The family of $FAIRBED_HOST. With 6, write [$FAIRBED_HOST] in a URL.",
            int,
        ),
    ]
    seed: Annotated[int | None, Flag("--seed", "N", "Default: random.", int)]
    out: Annotated[
        str | Path | None,
        Flag(
            "--out",
            "DIR",
            "Save a result and a report. The command is the flows download and upload.",
            Path,
        ),
    ]


_TYPES = {key: hint.__origin__ for key, hint in UnderOptions.__annotations__.items()}
FLAGS: dict[str, Flag] = {key: x.__metadata__[0] for key, x in UnderOptions.__annotations__.items()}


def listing_options(
    hints: Mapping[str, object] = _TYPES, takes_more: bool = False
) -> Callable[[_Function], _Function]:
    """Put the options into a function's signature, where `help`, the manual and typer look.

    They replace its last parameter, which gathers them, unless that `takes_more`.
    """

    def decorate(function: Any) -> Any:
        signature = inspect.signature(function)
        *own, gathering = signature.parameters.values()
        listed = [
            inspect.Parameter(
                key,
                inspect.Parameter.KEYWORD_ONLY,
                default=() if kind == Sequence[int] else None,
                annotation=hints[key],
            )
            for key, kind in _TYPES.items()
        ]
        every = [*listed, *own, *([gathering.replace(annotation=Any)] if takes_more else [])]
        function.__signature__ = signature.replace(parameters=sorted(every, key=lambda x: x.kind))
        return function

    return decorate
