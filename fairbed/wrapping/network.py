"""From the options of `fairbed under` to a checked scenario."""

import secrets
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from fairbed.datapath import units
from fairbed.datapath.errors import InputError
from fairbed.datapath.params import suggest
from fairbed.experiments.experiment import refuse_commands
from fairbed.scenario import Scenario, document_of
from fairbed.testbed import limits
from fairbed.testbed.planning.assembly import make_plan
from fairbed.testbed.planning.outside import DOWNLOAD, UPLOAD, with_outside
from fairbed.testbed.planning.plan import Plan
from fairbed.testbed.reading.document import Document, bundled, from_tables
from fairbed.testbed.reading.netem import netem_keys
from fairbed.testbed.reading.presets import PRESETS
from fairbed.testbed.reading.schedules import schedules
from fairbed.testbed.reading.validation import Checked, validate
from fairbed.wrapping.rivals import rivals

_USUAL_RATE = "100Mbit"
_DNS_PORT = 53
_SERVER, _CLIENT = "the machine", "the command"


@dataclass(frozen=True)
class Wishes:
    network: Scenario | str | Path | None = None
    rate: str | None = None
    uplink: str | None = None
    rtt: str | None = None
    loss: str | float | None = None
    buffer: str | None = None
    trace: str | Path | None = None
    netem: str | None = None
    scheme: str | None = None
    against: Sequence[str] = ()
    ports: Sequence[int] = ()
    seed: int | None = None
    ip: int | None = None


def _network(wishes: Wishes) -> Document:
    name = wishes.network
    link = {"from": "server", "to": "user"}
    if name is None:
        return from_tables({"link": link, "schemes": "fifo"}, "under")
    if (word := str(name).strip().lower()) in PRESETS:
        return from_tables({"link": link | {"preset": word}, "schemes": "fifo"}, word)
    if isinstance(name, str) and name not in bundled() and not Path(name).exists():
        advice = suggest(name, [*PRESETS, *bundled()])
        raise InputError(f'"{name}" is neither a preset nor a scenario; {advice}')
    return document_of(name)


def _first_link(wishes: Wishes, given: dict[str, object]) -> dict[str, object]:
    """The keys that the options set there."""
    try:
        keys = netem_keys(wishes.netem) if wishes.netem is not None else {}
    except InputError as error:
        raise InputError(f"--netem: {error}") from error
    try:
        delay = None if wishes.rtt is None else units.format_time(units.parse_time(wishes.rtt) / 2)
    except InputError as error:
        raise InputError(f"--rtt: {error}") from error
    trace = None if wishes.trace is None else str(Path(wishes.trace).absolute())
    own = {"rate": wishes.rate, "delay": delay, "loss": wishes.loss, "buffer": wishes.buffer}
    own = {key: x for key, x in (own | {"trace": trace}).items() if x is not None}
    if twice := sorted(keys.keys() & own.keys()):
        raise InputError(f"--netem and another option both set the link's {twice[0]}; keep one")
    keys |= own | ({} if wishes.uplink is None else {"reverse.rate": wishes.uplink})
    if not {"rate", "trace", "preset", "netem"} & {*keys, *given}:
        keys["rate"] = _USUAL_RATE
    if wishes.network is None and "buffer" not in keys:  # as for a preset
        rtt_s = 2 * units.parse_time(keys.get("delay", 0))
        keys["buffer"] = units.format_time(min(max(2 * rtt_s, 0.1), limits.DELAY_S))
    return keys


def checked_scenario(wishes: Wishes, argv: Sequence[str]) -> Checked:
    """The machine is at the first link's `from`, and the command at the last link's `to`."""
    if wishes.scheme and "," in wishes.scheme:
        raise InputError("a command runs under one scheme; run it again for another")
    schemes = [wishes.scheme] if wishes.scheme else []
    document = _network(wishes)
    links = document.tables.get("link")
    if isinstance(links, list) and links and isinstance(links[0], dict):
        document = document.edit(
            {f"link.0.{k}": x for k, x in _first_link(wishes, links[0]).items()}
        )
    document = document.edit({"duration": limits.DURATION_S, "warmup": 0, "tool": "builtin"})
    document = document.edit({} if wishes.ip is None else {"ip": wishes.ip})
    base = validate(document, schemes, live=True)
    refuse_commands(base, "remove it, since `under` runs only its own")
    first, last = base.spec.link[0], base.spec.link[-1]
    both = schedules(base.spec)
    down, up = (
        both[ends][0].rate_bps for ends in ((first.source, first.to), (first.to, first.source))
    )
    text = ",".join(wishes.against)
    others = rivals(text, (first.source, last.to), (down, up)) if wishes.against else []
    command = {"type": "command", "client": list(argv)}
    flows = [
        {"name": DOWNLOAD, "from": _SERVER, "to": _CLIENT, **command},
        {"name": UPLOAD, "from": _CLIENT, "to": _SERVER, **command},
    ]
    hosts = [{"name": _SERVER, "at": first.source}, {"name": _CLIENT, "at": last.to}]
    changes = {
        "host": [*document.tables.get("host", []), *hosts],
        "flow": [*document.tables.get("flow", []), *flows, *others],
        "sweep": {},
    }
    return validate(document.edit(changes), schemes or base.spec.schemes[:1])


def plan_for(checked: Checked, wishes: Wishes) -> Plan:
    for index, port in enumerate(wishes.ports):
        if not 0 < port < 1 << 16:
            raise InputError(f"--port {port}: a port is from 1 to 65535")
        if port in wishes.ports[:index]:
            raise InputError(f"--port {port} is in use already, by an earlier --port")
    seed = secrets.randbelow(10**6) if wishes.seed is None else wishes.seed
    plan = make_plan(checked, checked.spec.schemes[0], seed)
    return with_outside(plan, {*wishes.ports, *[_DNS_PORT] * _resolves_on_loopback()})


def _resolves_on_loopback() -> bool:
    try:
        lines = [line.split() for line in Path("/etc/resolv.conf").read_text().splitlines()]
    except (OSError, UnicodeError):
        return True
    servers = [words[1] for words in lines if words[:1] == ["nameserver"] and words[1:]]
    return not servers or any(server.startswith("127.") for server in servers)
