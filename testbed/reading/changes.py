"""Checks a change to the links of a testbed that is up, and works out what it sets."""

from collections.abc import Mapping
from dataclasses import dataclass

from fairbed.datapath.errors import InputError
from fairbed.datapath.link.impairments import Settings
from fairbed.datapath.params import suggest
from fairbed.testbed.reading.document import Tables, find_item, from_tables
from fairbed.testbed.reading.netem import netem_keys
from fairbed.testbed.reading.presets import PRESETS
from fairbed.testbed.reading.routes import Ends
from fairbed.testbed.reading.schedules import schedules
from fairbed.testbed.reading.spec import ImpairmentSpec
from fairbed.testbed.reading.validation import validate

_LIVE_KEYS = ("rate", "delay", "buffer", *ImpairmentSpec.model_fields, "up")
_SHORTHANDS = ("netem", "preset")


@dataclass(frozen=True)
class _Key:
    link: int
    is_reverse: bool
    name: str

    def __str__(self) -> str:
        return f"link.{self.link}.{'reverse.' if self.is_reverse else ''}{self.name}"


@dataclass(frozen=True)
class Changed:
    scenario: Tables
    derived: tuple[str, ...]
    values: Mapping[Ends, Settings]  # that each direction gets


def checked_change(
    scenario: Tables, derived: tuple[str, ...], changes: Mapping[str, object]
) -> Changed:
    """The `derived` keys are the buffers of ways back that only follow their link's."""
    asked = {_parsed(dotted, scenario): value for dotted, value in changes.items()}
    values: dict[_Key, object] = {}
    for key, value in asked.items():
        if key.name in _SHORTHANDS:
            values |= _written_out(key, value, scenario)
    values |= {key: value for key, value in asked.items() if key.name not in _SHORTHANDS}
    derived = tuple(each for each in derived if each not in map(str, values))
    for key, value in list(values.items()):
        if key.name == "buffer" and str(back := _Key(key.link, True, "buffer")) in derived:
            values[back] = value
    edits = {str(key): value for key, value in values.items()}
    return Changed(from_tables(scenario).edit(edits).tables, derived, _read(scenario, values))


def _parsed(dotted: object, scenario: Tables) -> _Key:
    array, _, rest = str(dotted).strip().partition(".")
    if array.lower() == "link":
        index, rest = find_item(scenario["link"], rest, str(dotted))
        name = rest.lower().removeprefix("reverse.")
        if name in (*_LIVE_KEYS, *_SHORTHANDS):
            return _Key(index, name != rest.lower(), name)
    raise InputError(
        f"{dotted} cannot change while a testbed is up; only a link's "
        f"{', '.join((*_LIVE_KEYS, *_SHORTHANDS))} can, like link.0.rate=5Mbit or "
        "link.0.reverse.delay=5ms"
    )


def _written_out(key: _Key, value: object, scenario: Tables) -> dict[_Key, object]:
    if key.name == "netem":
        meant = netem_keys(value, scenario["mtu"])
        return {_Key(key.link, key.is_reverse, name): each for name, each in meant.items()}
    if key.is_reverse:
        raise InputError(f"{key}: a preset is for both directions")
    if (preset := PRESETS.get(str(value).strip().lower())) is None:
        raise InputError(f'{key}: there is no preset "{value}"; {suggest(value, PRESETS)}')
    own = {_Key(key.link, False, name): x for name, x in preset.keys().items() if name != "reverse"}
    return own | {_Key(key.link, True, "rate"): preset.up}


def _read(scenario: Tables, values: dict[_Key, object]) -> dict[Ends, Settings]:
    """Only the links are checked again. The rest cannot change, and its files may be gone."""
    plain: Tables = {"scheme": "fifo", "schedule": [], "trace": None, "preset": None}
    links = [
        link | plain | {"reverse": link.get("reverse", {}) | {"trace": None}}
        for link in scenario["link"]
    ]
    document = from_tables({"mtu": scenario["mtu"], "link": links}, "")
    spec = validate(document.edit({str(k): x for k, x in values.items()}), live=True).spec
    both = schedules(spec)
    found: dict[Ends, dict[str, object]] = {}
    for key in values:
        link, written = spec.link[key.link], scenario["link"][key.link]
        sides = [((link.to, link.source), written.get("reverse", {}))]
        if not key.is_reverse:
            sides.insert(0, ((link.source, link.to), written))
        if key.name == "rate" and sides[0][1].get("trace"):
            raise InputError(f"{key}: a trace sets that rate")
        for ends, side in sides:
            is_its_own = ends != sides[0][0] and key.name in side
            if not is_its_own and not (key.name == "rate" and side.get("trace")):
                found.setdefault(ends, {})[key.name] = both[ends][0].by_key()[key.name]
    return dict(found)
