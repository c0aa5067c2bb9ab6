"""The key `tcp` of a scenario, a host or a flow: `{ rto_min = "1ms", initcwnd = 4 }`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Annotated, Any

from fairbed.datapath import units
from fairbed.datapath.errors import InputError, InputErrors
from fairbed.datapath.params import Reader, bounded, param, suggest

_EXAMPLE = '{ rto_min = "1ms", initcwnd = 4 }'


@dataclass(frozen=True)
class TcpSettings:
    """None leaves a setting as it is. The fields are the table's keys."""

    rto_min: float | None = param(
        None,
        "A timeout is the round trip, plus four times its deviation or this time, whichever is "
        "longer. By default it is `200ms`. It must be a multiple of the kernel's tick, which is 1 "
        "ms on the virtual clock and often 4 ms on the real one. A timeout is rounded up to "
        "whole ticks and fires one tick later, so with `1ms` it takes 2 to 3 ms. One of 64 ticks "
        "or more fires up to an eighth late. A host that has no `rto_min` takes its peer's.",
    )
    initcwnd: int | None = param(
        None,
        "The window at the start and after a pause, in packets. By default it is 10. The end that "
        "connects can send only 65,535 bytes before its first ACK, which is 45 full packets. A "
        "larger window needs a sender that is the server, as in a `page`. iperf3's data starts "
        "with one packet more, since a short message goes ahead of it.",
    )
    sack: bool | None = param(
        None,
        "With `false` at either end, TCP recovers as NewReno does, with neither RACK nor loss "
        "probes. The flows of one `[[host]]` must agree on it.",
    )
    delayed_ack: bool | None = param(
        None,
        "`false` answers every packet at once, and `true` every second one. By default Linux "
        "chooses. Even with `true`, the first packets of a connection are answered singly, and "
        "about 16 after a loss. You must set this key if a sender's `rto_min` is 40 ms or less, "
        "and either its receiver's is longer or the kernel is older than 6.7.",
    )
    pacing: bool | None = param(
        None,
        "`true` spreads a window over the round trip, from a connection's eleventh packet on. By "
        "default only BBR does that. Your own programs are paced by the qdisc `fq`, which paces "
        "all the flows of their host.",
    )
    loss_probes: bool | None = param(
        None,
        "`false` turns off the packet that a sender sends after two round trips of silence, which "
        "often saves a timeout. The flows of one `[[host]]` must agree on it.",
    )

    def __bool__(self) -> bool:
        return bool(self.given())

    def __or__(self, other: "TcpSettings") -> "TcpSettings":
        """The other's settings override these, as with dictionaries."""
        return replace(self, **other.given())

    def given(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if value is not None}


UNSET = TcpSettings()


def _timeout(value: object) -> float:
    seconds = units.parse_time(value)
    if seconds < 0.001:
        raise InputError(f'"{value}" is below 1ms, the shortest tick of Linux\'s timers for TCP')
    if abs(1000 * seconds - round(1000 * seconds)) > 1e-6:
        raise InputError(f'"{value}" must be whole milliseconds, since Linux counts it in ticks')
    return seconds


def _packets(value: object) -> int:
    number = units.parse_number(str(value).strip().lower().removesuffix("p"))
    if number != int(number):
        raise InputError(f'"{value}" must be a whole number of packets')
    return int(number)


_SWITCH = Reader(units.parse_switch, schema={"type": "boolean"})
_PARTS = {
    "rto_min": bounded(_timeout, 0.001, 60, "at most 60s", units.format_time),
    "initcwnd": bounded(_packets, 1, 1000, "from 1 to 1000 packets"),
    "sack": _SWITCH,
    "delayed_ack": _SWITCH,
    "pacing": _SWITCH,
    "loss_probes": _SWITCH,
}


def _read(value: object) -> TcpSettings:
    if not isinstance(value, Mapping):
        raise InputError(f"must be a table, like {_EXAMPLE}")
    found, faults = {}, []
    for key, given in value.items():
        if key not in _PARTS:
            faults.append(f'has no "{key}"; {suggest(key, _PARTS)}')
            continue
        try:
            found[key] = _PARTS[key].read(given)
        except InputError as error:
            faults.append(f"its {key}: {error}")
    if faults:
        raise InputErrors(*faults)
    return TcpSettings(**found)


def _write(settings: TcpSettings) -> dict[str, object]:
    return {key: _PARTS[key].write(value) for key, value in settings.given().items()}


_SCHEMA = {
    "type": "object",
    "properties": {key: part.schema for key, part in _PARTS.items()},
    "additionalProperties": False,
}
TcpTable = Annotated[TcpSettings, Reader(_read, _write, _SCHEMA)]
