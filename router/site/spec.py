"""The format of a site's file, key by key. Rules that span several keys are in `reading`."""

import math
import re
from ipaddress import ip_address, ip_interface, ip_network, summarize_address_range
from typing import Annotated, get_args

from pydantic import Field

from fairbed.datapath import units
from fairbed.datapath.errors import InputError
from fairbed.datapath.family import Network
from fairbed.scenario import values as v
from fairbed.scenario.reading.document import Tables, flattened
from fairbed.scenario.reading.spec import Keys, MemberSpec

DEFAULT_GROUP = "default"
DOWNLOADS, UPLOADS = "downloads", "uploads"
Caps = float | dict[str, float]  # on every interface, or by its name in lower case
Endpoint = tuple[str, int]
_INTERFACE = re.compile(r"[^\s/:\0]+")
_MOST_NAME_BYTES = 15
_RATE: v.Reader = get_args(v.Rate)[1]


def endpoint_of(where: object) -> Endpoint:
    """Read a port on loopback, or ADDRESS:PORT."""
    host, _, port = str(where).strip().rpartition(":")
    if not port.isdecimal() or int(port[:9]) >= 1 << 16:
        raise InputError(f'"{where}": give a port, like 9464, or ADDRESS:PORT')
    return host.strip("[]") or "127.0.0.1", int(port)


def _interface(value: object) -> str:
    name = str(value).strip()
    if not _INTERFACE.fullmatch(name) or len(name.encode()) > _MOST_NAME_BYTES:
        raise InputError(f"{name!r} cannot be an interface's name; `ip link` lists them")
    return name


def _networks_of(word: str) -> list[Network]:
    try:
        if "-" in word:
            first, last = map(ip_address, word.split("-"))
            return list(summarize_address_range(first, last))
        written = ip_interface(word)
    except (ValueError, TypeError) as error:
        raise InputError(
            f"{word[:60]!r} is not an address, network or range, like 192.0.2.7, "
            "2001:db8::/56 or 192.0.2.10-192.0.2.19"
        ) from error
    if word.startswith("255."):
        raise InputError(
            f'"{word}" is a netmask; join it to its network, like 192.0.2.8/255.255.255.248'
        )
    if int(written) != int(written.network.network_address):
        raise InputError(
            f'"{word}" starts inside a network; write {written.network} or {written.ip}'
        )
    return [written.network]


def _networks(value: object) -> list[Network]:
    text = " ".join(map(str, value)) if isinstance(value, list) else str(value)
    words = re.findall(r"[^\s,;]+", re.sub(r"\s*[-\u2013]\s*", "-", text))
    return [network for word in words for network in _networks_of(word)]


def network_around(text: object) -> Network:
    """Read one network, which may be written with any of its addresses."""
    try:
        return ip_network(str(text), strict=False)
    except ValueError as error:
        raise InputError(
            f'"{text}" is not an address or network, like 192.0.2.0/24 or 2001:db8::/32'
        ) from error


def _network_or_port(text: object) -> Network | int:
    port = str(text).removeprefix(":")
    if port.isdecimal() and not 0 < int(port[:9]) < 1 << 16:
        raise InputError("a port is from 1 to 65535")
    return int(port) if port.isdecimal() else network_around(text)


def _caps(value: object) -> Caps:
    if not isinstance(value, dict):
        return float(_RATE.read(value))
    caps = {}
    for name, rate in flattened(value).items():  # TOML takes eth0.7 for a table in a table
        try:
            caps[name.lower()] = _RATE.read(rate)
        except InputError as error:
            raise InputError(f"{name}: {error}") from error
    return caps


class InterfaceSpec(Keys):
    name: Annotated[str, v.Reader(_interface)] = Field(description="What leaves by it is shaped")
    rate: v.Rate = Field(description="A little under the line's own, in IP bits a second")
    buffer: v.Buffer | None = Field(None, description="A size or a time. By default `100ms`.")
    overhead: v.Overhead | None = Field(None, description="Bytes that the line adds to a packet")
    optional: v.Switch = Field(
        False, description="`true` lets the router start while it is not there, as with PPPoE"
    )
    carries: Annotated[str, v.keyword(DOWNLOADS, UPLOADS)] | None = Field(
        None,
        description="`downloads` if it leads to the subscribers, or `uploads` if to the internet. "
        "It places a list's caps, and the rehearsal's flows. Without it, a rehearsal goes by names "
        "like `lan0` and `wan0`, or else takes the fastest interface for the downloads.",
    )


class SubscriberSpec(MemberSpec):
    rate: Annotated[Caps, v.Reader(_caps)] | None = Field(
        None,
        description="A cap on all the flows below it, on each interface; or one for each that is "
        'named, like `{ eth1 = "50Mbit", ppp0 = "10Mbit" }`',
    )
    addresses: Annotated[list[Network], v.Reader(_networks)] = Field(
        [],
        description="Addresses, networks and ranges, in IPv4 and IPv6. A network may lie inside "
        "another only if its group lies inside the other's.",
    )

    def cap_bps(self, interface: str) -> float | None:
        return self.rate.get(interface.lower()) if isinstance(self.rate, dict) else self.rate


class SiteSpec(Keys):
    scheme: v.SchemeName = Field("tuf+", description="By name, or in tc's words")
    parameters: Tables = Field({}, description="The scheme's, as `fairbed list` names them")
    metrics: Annotated[Endpoint, v.Reader(endpoint_of)] | None = Field(
        None,
        description="A port on loopback, or `ADDRESS:PORT`, for `/metrics` and `/json`. The JSON "
        "is also printed on exit. The kernel's own counters of its queues need root or "
        "`CAP_DAC_READ_SEARCH`.",
    )
    subscribers: str | None = Field(
        None,
        description="A CSV file with further groups. Its columns are `name`, one or more of "
        "`addresses`, and perhaps `parent`, `weight` and `rate`. `Rate eth1` has the "
        "caps on one interface, and `Download` and `Upload` those on the interfaces that "
        "carry each. A unit may be in the heading, as in `Rate (Mbit/s)`. "
        "[Numbers](logs.md) are read as in a log, and a warning names what is not used. "
        "In LibreQoS's `ShapedDevices.csv`, each circuit is a group with its maximum "
        "rates as caps, and its `Parent Node` counts if a `[[group]]` has that name.",
    )
    interface: list[InterfaceSpec] = Field([], description="The `[[interface]]` tables")
    group: list[SubscriberSpec] = Field([], description="The `[[group]]` tables")


_Who = Annotated[Network | int, v.Reader(_network_or_port)]


class RoleSpec(Keys):
    """What the flags of `fairbed edge` and `fairbed core` add. A site's file has the defaults."""

    name: str = "router"  # or edge, or core
    driver: str = "netlink"
    delay: v.Delay = 0.0
    max_flows: int = Field(65_536, gt=0)  # on each interface
    idle: Annotated[float, v.bounded(units.parse_time, 1e-9, math.inf, "above zero")] = 60.0
    weight: list[tuple[_Who, v.Weight]] = Field([])
    access: list[tuple[_Who, v.Rate]] = Field([])
    trust: list[Annotated[Network, v.Reader(network_around)]] = Field([])
    each: dict[str, int] = Field({})  # the groups that stand for one a prefix, with its length
