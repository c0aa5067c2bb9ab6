"""The value types of a scenario: how each is read, bounded, and written back."""

import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import BeforeValidator, PlainSerializer, PlainValidator, WithJsonSchema

from fairbed.datapath import units
from fairbed.datapath.errors import InputError
from fairbed.datapath.params import suggest
from fairbed.testbed import limits

_SCALAR = {"type": ["string", "number"]}
_SCALARS = {"anyOf": [_SCALAR, {"type": "array", "items": _SCALAR}]}


@dataclass(frozen=True)
class Spread:
    """One value for each flow of a `count`: a list that repeats, or a range in even steps."""

    values: tuple[Any, ...]
    is_range: bool = False

    def at(self, index: int, count: int) -> Any:
        if not self.is_range:
            return self.values[index % len(self.values)]
        low, high = self.values
        return float(f"{low + (high - low) * index / max(count - 1, 1):.12g}")


def _bounded(
    parse: Callable[[object], float], low: float, high: float, wanted: str
) -> Callable[[object], Any]:
    def read(value: object) -> float:
        number = parse(value)
        if not low <= number <= high:
            raise InputError(f'"{value}" must be {wanted}')
        return number

    return read


def _whole(value: object) -> int:
    number = units.parse_number(value)
    if number != int(number):
        raise InputError(f'"{value}" must be a whole number')
    return int(number)


def _name(value: object) -> str:
    if not isinstance(value, str | int) or isinstance(value, bool):
        raise InputError(f"{value!r} is not a name; put it in quotes")
    text = unicodedata.normalize("NFC", str(value).strip())
    if not 0 < len(text) <= limits.NAME_LENGTH:
        raise InputError(f"a name needs 1 to {limits.NAME_LENGTH} characters")
    if any(unicodedata.category(char) in ("Cc", "Cs") for char in text):
        raise InputError(f"{text!r} has a control character")
    return text


def _amount(value: object) -> units.Amount:
    amount = units.parse_amount(value)
    if amount.value < 1:
        raise InputError(f'"{value}" must be at least one packet')
    return amount


def _spread(read: Callable[[object], Any], ranges: bool = True) -> Callable[[object], Spread]:
    def read_all(value: object) -> Spread:
        if ranges and isinstance(value, str) and value.count("..") == 1:
            return Spread(tuple(read(end) for end in value.split("..")), is_range=True)
        values = value if isinstance(value, list | tuple) else [value]
        if not values:
            raise InputError("the list is empty")
        return Spread(tuple(read(each) for each in values))

    return read_all


def _write_spread(write: Callable[[Any], Any]) -> Callable[[Spread], Any]:
    def write_all(spread: Spread) -> Any:
        values = [write(value) for value in spread.values]
        if spread.is_range:
            return f"{values[0]}..{values[1]}"
        return values if len(values) > 1 else values[0]

    return write_all


def _same(value: Any) -> Any:
    return value


def keyword(*words: str) -> BeforeValidator:
    def read(value: object) -> str:
        word = str(value).strip().lower()
        if word not in words:
            raise InputError(f'"{value}" is unknown; {suggest(word, words)}')
        return word

    return BeforeValidator(read)


def listed(value: object) -> object:
    return value if isinstance(value, list | tuple) else [value]


def _arguments(value: object) -> list[str]:
    if not isinstance(value, list | tuple) or not value:
        raise InputError('give the command as a list, like ["curl", "http://{server}/"]')
    if any(not isinstance(word, str | int) or "\0" in str(word) for word in value):
        raise InputError("each argument must be text")
    return [str(word) for word in value]


_rate = _bounded(units.parse_rate, 1, limits.RATE_BPS, "from 1bit to 1000Gbit")
_delay = _bounded(units.parse_time, 0, limits.DELAY_S, "at most 60s")
_span = _bounded(units.parse_time, 1e-4, limits.DURATION_S, "from 0.1ms to 24h")
_moment = _bounded(
    lambda value: units.parse_time(value, bare_seconds=True), 0, limits.DURATION_S, "at most 24h"
)
_weight = _bounded(units.parse_number, 0.001, 1e6, "from 0.001 to 1000000")
_count = _bounded(_whole, 1, limits.FLOWS, f"from 1 to the limit of {limits.FLOWS}")
_mtu = _bounded(units.parse_bytes, 576, 9000, "from 576 to 9000")
_size = _bounded(units.parse_bytes, 64, 65535, "from 64 to 65535 bytes")
_transfer = _bounded(units.parse_bytes, 1, 1e12, "from 1B to 1000GB")
_loss = _bounded(units.parse_number, 0, 1, "a fraction such as 0.01, or a percentage such as 1%")
_arrivals = _bounded(units.parse_number, 0.001, 10_000, "from 0.001 to 10000 a second")
_shape = _bounded(units.parse_number, 1.001, 100, "above 1, or the mean is infinite")
_scalar, _scalars = WithJsonSchema(_SCALAR), WithJsonSchema(_SCALARS)
_as_rate, _as_time = PlainSerializer(units.format_rate), PlainSerializer(units.format_time)

Name = Annotated[str, BeforeValidator(_name)]
Switch = Annotated[bool, BeforeValidator(units.parse_switch)]
Rate = Annotated[float, PlainValidator(_rate), _as_rate, _scalar]
Delay = Annotated[float, PlainValidator(_delay), _as_time, _scalar]
Span = Annotated[float, PlainValidator(_span), _as_time, _scalar]
Moment = Annotated[float, PlainValidator(_moment), _as_time, _scalar]
Amount = Annotated[units.Amount, PlainValidator(_amount), PlainSerializer(str), _scalar]
Count = Annotated[int, PlainValidator(_count), _scalar]
Mtu = Annotated[int, PlainValidator(_mtu), _scalar]
Size = Annotated[int, PlainValidator(_size), _scalar]
Transfer = Annotated[int, PlainValidator(_transfer), _scalar]
Loss = Annotated[float, PlainValidator(_loss), _scalar]
Weight = Annotated[float, PlainValidator(_weight), _scalar]
Arrivals = Annotated[float, PlainValidator(_arrivals), _scalar]
Shape = Annotated[float, PlainValidator(_shape), _scalar]
Arguments = Annotated[list[str], BeforeValidator(_arguments)]
Rates = Annotated[
    Spread,
    PlainValidator(_spread(_rate)),
    PlainSerializer(_write_spread(units.format_rate)),
    _scalars,
]
Delays = Annotated[
    Spread,
    PlainValidator(_spread(_delay)),
    PlainSerializer(_write_spread(units.format_time)),
    _scalars,
]
Weights = Annotated[
    Spread, PlainValidator(_spread(_weight)), PlainSerializer(_write_spread(_same)), _scalars
]
Words = Annotated[
    Spread,
    PlainValidator(_spread(lambda value: _name(value).lower(), ranges=False)),
    PlainSerializer(_write_spread(_same)),
    _scalars,
]
Names = Annotated[
    list[Name],
    BeforeValidator(listed),
    PlainSerializer(lambda names: names if len(names) > 1 else names[0]),
    _scalars,
]
