"""Checks a change to the links or stations of a testbed that is up, and works out what it sets."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from fairbed.datapath.errors import InputError
from fairbed.datapath.link.conditions import NO_NETEM, Conditions
from fairbed.datapath.link.feature import Settings
from fairbed.datapath.params import PROBABILITY, suggest
from fairbed.datapath.units import format_rate
from fairbed.scenario.presets import PRESETS
from fairbed.scenario.reading.document import Tables, find_item, from_tables
from fairbed.scenario.reading.routes import Ends
from fairbed.scenario.reading.schedules import schedules
from fairbed.scenario.reading.shorthand import meant_by
from fairbed.scenario.reading.spec import FEATURE_KEYS, LOG_KEYS, DirectionSpec
from fairbed.scenario.reading.validation import validate
from fairbed.scenario.tc.saved import write_lines
from fairbed.scenario.tc.tree import link_setup
from fairbed.scenario.values import read_phy_rate

_LIVE_KEYS = ("rate", "delay", "buffer", *FEATURE_KEYS, "up")
_SHORTHANDS = ("netem", "preset")
_TABLES = ("police", "peak")
_STATION_KEYS = {"phy_rate": "phy_bps", "frame_error": "frame_error"}  # with a `Station`'s fields


@dataclass(frozen=True)
class _Key:
    link: int
    is_reverse: bool
    name: str

    def __str__(self) -> str:
        return f"link.{self.link}.{'reverse.' if self.is_reverse else ''}{self.name}"

    def ends(self, scenario: Tables) -> Ends:
        link = scenario["link"][self.link]
        return (link["to"], link["from"]) if self.is_reverse else (link["from"], link["to"])


@dataclass(frozen=True)
class Changed:
    scenario: Tables
    derived: tuple[str, ...]
    values: Mapping[Ends, Settings]  # that each direction gets
    notes: list[str]


def checked_change(
    scenario: Tables,
    derived: tuple[str, ...],
    changes: Mapping[str, object],
    now: Mapping[Ends, Conditions],
) -> Changed:
    """The `derived` keys are the buffers of ways back that only follow their link's."""
    asked: dict[_Key, object] = {}
    of_stations = {key: x for key, x in changes.items() if _is_of_a_station(key)}
    edits, stations = _station_changes(scenario, of_stations, now)
    for dotted, value in (x for x in changes.items() if x[0] not in of_stations):
        key, part = _parsed(dotted, scenario)
        if part:  # the rest of that table stays as it is now
            present = now[key.ends(scenario)].unshaped().by_key().get(key.name)
            table = asked.get(key, present.table() if present else {})
            value = (table if isinstance(table, dict) else {}) | {part: value}
        asked[key] = value
    values: dict[_Key, object] = {}
    notes: list[str] = []
    for key, value in asked.items():
        if key.name == "preset":
            values |= _preset(key, value)
        elif key.name == "netem":
            link = scenario["link"][key.link]
            had = now[key.ends(scenario)].unshaped()
            earlier = had.netem or NO_NETEM
            notes += (setup := link_setup(value, earlier, scenario["mtu"], had.impairments)).notes
            for name, each in meant_by(setup, earlier, {}).items():
                values[_Key(key.link, key.is_reverse, name)] = each
                if name == "rate" and "preset" in link:  # whose way back has a rate of its own
                    values[_Key(key.link, True, name)] = each
    values |= {key: value for key, value in asked.items() if key.name not in _SHORTHANDS}
    derived = tuple(each for each in derived if each not in map(str, values))
    for key, value in list(values.items()):
        if key.name == "buffer" and str(back := _Key(key.link, True, "buffer")) in derived:
            values[back] = value
    tables = from_tables(scenario).edit({str(key): x for key, x in values.items()} | edits).tables
    for link in tables["link"]:
        write_lines(link)
    read = _read(scenario, values, now)
    read |= {ends: {**read.get(ends, {}), "stations": each} for ends, each in stations.items()}
    return Changed(tables, derived, values=read, notes=notes)


def _is_of_a_station(dotted: object) -> bool:
    array, _, rest = str(dotted).strip().lower().partition(".")
    return array in ("host", "link") and rest.rpartition(".")[2] in _STATION_KEYS


def _station_changes(
    scenario: Tables, changes: Mapping[str, object], now: Mapping[Ends, Conditions]
) -> tuple[dict[str, object], dict[Ends, dict[str, Any]]]:
    """Return the scenario's edits, and for each direction the new fields of each station."""
    edits: dict[str, object] = {}
    found: dict[Ends, dict[str, Any]] = {}
    for dotted in sorted(changes, key=lambda x: x.strip().lower().startswith("host")):
        array, _, rest = dotted.strip().partition(".")
        index, key = find_item(scenario[array := array.lower()], rest, dotted)
        if (key := key.lower()) not in _STATION_KEYS:
            raise InputError(f"{dotted}: a station has the same rate and errors both ways")
        try:
            value = (read_phy_rate if key == "phy_rate" else PROBABILITY.read)(changes[dotted])
            ends, names = (_of_host if array == "host" else _of_link)(scenario, index, key, now)
        except InputError as error:
            raise InputError(f"{dotted}: {error}") from error
        edits[f"{array}.{index}.{key}"] = changes[dotted]
        for each in (ends, (ends[1], ends[0])):
            for name in names:
                found.setdefault(each, {}).setdefault(name, {})[_STATION_KEYS[key]] = value
    return edits, found


def _of_host(
    scenario: Tables, index: int, key: str, now: Mapping[Ends, Conditions]
) -> tuple[Ends, list[str]]:
    host = scenario["host"][index]
    if key == "phy_rate" and host.get("phy_trace"):
        raise InputError("phy_trace sets this host's rate")
    for link in scenario["link"]:
        if link["to"] == host["at"] and now[link["from"], link["to"]].wifi:
            return (link["from"], link["to"]), [host["name"]]
    raise InputError(f'"{host["name"]}" is no station: no link to "{host["at"]}" is Wi-Fi')


def _of_link(
    scenario: Tables, index: int, key: str, now: Mapping[Ends, Conditions]
) -> tuple[Ends, list[str]]:
    """The link's key is that of the stations that have none of their own."""
    link = scenario["link"][index]
    if not now[link["from"], link["to"]].wifi:
        raise InputError('only a link that has medium = "wifi" from the start has stations')
    own = (key, "phy_trace") if key == "phy_rate" else (key,)
    hosts = (x for x in scenario["host"] if x["at"] == link["to"])
    names = [x["name"] for x in hosts if all(x.get(each) is None for each in own)]
    return (link["from"], link["to"]), [link["to"], *names]


def _parsed(dotted: object, scenario: Tables) -> tuple[_Key, str]:
    """Return the key, and the part of its table that is meant, as in `police.rate`."""
    array, _, rest = str(dotted).strip().partition(".")
    if array.lower() == "link":
        index, rest = find_item(scenario["link"], rest, str(dotted))
        name, _, part = rest.lower().removeprefix("reverse.").partition(".")
        if name in (_TABLES if part else (*_LIVE_KEYS, *_SHORTHANDS)):
            return _Key(index, rest.lower().startswith("reverse."), name), part
        if name in LOG_KEYS:
            raise InputError(f"{dotted}: a log runs from the start, so give it to a new testbed")
        if name == "rtt":
            raise InputError(f"{dotted}: a link has no rtt; set its delay, which is one way")
    elif array.lower() in (*_LIVE_KEYS, *_SHORTHANDS):
        raise InputError(f"{dotted} is a key of a link, so write link.0.{str(dotted).strip()}")
    raise InputError(
        f"{dotted} cannot change while a testbed is up; only a link's "
        f"{', '.join((*_LIVE_KEYS, *_SHORTHANDS))} can, like link.0.rate=5Mbit or "
        "link.0.reverse.delay=5ms, and a station's phy_rate and frame_error"
    )


def _preset(key: _Key, value: object) -> dict[_Key, object]:
    if key.is_reverse:
        raise InputError(f"{key}: a preset is for both directions")
    if (preset := PRESETS.get(str(value).strip().lower())) is None:
        raise InputError(f'{key}: there is no preset "{value}"; {suggest(value, PRESETS)}')
    own = {_Key(key.link, False, name): x for name, x in preset.keys().items() if name != "reverse"}
    return own | {_Key(key.link, True, "rate"): preset.up}


def _read(
    scenario: Tables, values: dict[_Key, object], now: Mapping[Ends, Conditions]
) -> dict[Ends, Settings]:
    """Only the links are checked again. The rest cannot change, and its files may be gone."""
    no_logs = dict.fromkeys(key for key in DirectionSpec.model_fields if "trace" in key)
    plain: Tables = no_logs | {"scheme": "fifo", "schedule": [], "preset": None}
    links = [
        link | plain | {"reverse": link.get("reverse", {}) | no_logs | {"scheme": None}}
        for link in scenario["link"]
    ]
    for link in links:  # a buffer's time is at the fastest station's rate
        if (step := now[link["from"], link["to"]]).wifi:
            link["phy_rate"] = format_rate(step.rate_bps)
    document = from_tables({"mtu": scenario["mtu"], "link": links}, "")
    spec = validate(document.edit({str(k): x for k, x in values.items()}), live=True).spec
    both = schedules(spec)
    found: dict[Ends, dict[str, object]] = {}
    for key in values:
        link, written = spec.link[key.link], scenario["link"][key.link]
        sides = [((link.to, link.source), written.get("reverse", {}))]
        if not key.is_reverse:
            sides.insert(0, ((link.source, link.to), written))
        log = {"rate": "trace", "delay": "delay_trace"}.get(key.name, "")
        if sides[0][1].get(log) or (log == "delay_trace" and written.get(log)):
            raise InputError(f"{key}: a trace sets that {key.name}")
        for ends, side in sides:
            is_its_own = ends != sides[0][0] and key.name in side
            if not is_its_own and not side.get(log):
                found.setdefault(ends, {})[key.name] = both[ends][0].by_key()[key.name]
    return dict(found)
