"""An edge or core daemon on an ordinary Linux router, with no testbed around it.

Its rules let packets pass whenever no daemon is bound, so a daemon that is killed costs only the
packets that it held. The kernel cuts offloaded packets to wire size before it queues them.
"""

import contextlib
import fcntl
import secrets
import signal
import socket
import struct
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from pyroute2 import NetlinkError

from fairbed.core import daemon as core
from fairbed.datapath import params, units
from fairbed.datapath.errors import InputError, SetupError
from fairbed.datapath.family import IPV4
from fairbed.datapath.link.conditions import Conditions
from fairbed.datapath.nfqueue import daemon
from fairbed.datapath.nfqueue.choice import choose_driver
from fairbed.datapath.nfqueue.loop import Loop
from fairbed.datapath.nfqueue.spec import HEADER_BYTES, WHOLE_PACKET, QueueSpec, Waking, real_waking
from fairbed.datapath.packet import TCP
from fairbed.datapath.plugins import Recipe
from fairbed.datapath.system.clock import IN_GUEST
from fairbed.edge import daemon as edge
from fairbed.router.exporter import Exporter
from fairbed.router.policy import policy_of
from fairbed.testbed.network import rules
from fairbed.testbed.schemes import find_scheme

_SIOCGIFMTU = 0x8921
_FIRST_QUEUE = 20_000
_EDGE_TICK_S = 0.00025
# After a firewall's filters (0), so that what it drops uses no share; the edge before the core.
_PRIORITIES = {"edge": 10, "core": 20}


@dataclass(frozen=True)
class Settings:
    scheme: str
    interfaces: Sequence[str]
    values: Mapping[str, object]
    weights: Sequence[tuple[str, str]]
    driver: str
    metrics: str | None
    groups: Sequence[tuple[str, str]] = ()


def _recipes(settings: Settings) -> tuple[Recipe, Recipe | None]:
    scheme = find_scheme(settings.scheme)
    known = scheme.parameters()
    values = {
        key.removeprefix(f"scheme.{scheme.key}."): value for key, value in settings.values.items()
    }
    for name, value in values.items():
        if name not in known:
            raise InputError(
                f"{scheme.name} has no parameter {name}; {params.suggest(name, known)}"
            )
        known[name].parse(value)
    return scheme.recipes(values)


def _require_groups_at(role: str, settings: Settings) -> None:
    discipline, tagger = _recipes(settings)
    kind, values = discipline.load()
    if settings.groups and not kind.honours_groups(values):
        raise InputError(f"{settings.scheme} ignores groups; use tuf+, hcsfq, drr or aifo")
    right = "edge" if tagger and tagger.load()[0].group_marker else "core"
    if settings.groups and role != right:
        raise InputError(f"under {settings.scheme} only the {right} knows groups; give it --group")


def _interfaces(settings: Settings) -> tuple[dict[str, int], int]:
    """Each interface's index, and the largest MTU among them."""
    known = {name: index for index, name in socket.if_nameindex()}
    for name in settings.interfaces:
        if name not in known:
            raise InputError(f'no interface is "{name}"; {params.suggest(name, known)}')
    return {name: known[name] for name in settings.interfaces}, max(map(_mtu, settings.interfaces))


def _mtu(interface: str) -> int:
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        answer = fcntl.ioctl(sock, _SIOCGIFMTU, struct.pack("16s24x", interface.encode()))
    return int(struct.unpack_from("16xi", answer)[0])


def _queue_numbers(role: str, index: int) -> tuple[int, int]:
    """Fixed by role and interface, so that a second such daemon is refused by the kernel."""
    first = _FIRST_QUEUE + 4 * (index % 10_000) + (2 if role == "core" else 0)
    return first, first + 1


def _waking(real: Waking) -> Waking:
    """In a guest a daemon is never late, so it need not wake early."""
    return Waking(real.tick_s, step_s=0.0, spin_s=0.0) if IN_GUEST else real


def run_edge(settings: Settings, trusted: Sequence[str], max_flows: int, idle: str) -> None:
    tagger = _recipes(settings)[1]
    if tagger is None:
        raise InputError(f"{settings.scheme} uses no labels, so it needs no edge: run only a core")
    _require_groups_at("edge", settings)
    if max_flows < 1 or not (idle_s := units.parse_time(idle)):
        raise InputError("--max-flows and --idle must be above zero")
    indexes, mtu = _interfaces(settings)
    watches = tagger.load()[0].watches_acks
    routers, queues = [], []
    for name, index in indexes.items():
        out, back = _queue_numbers("edge", index)
        returning = edge.Direction(QueueSpec(back)) if watches else None
        routers.append(
            edge.EdgeRouter(
                name, None, edge.Direction(QueueSpec(out, WHOLE_PACKET, mtu=_mtu(name))), returning
            )
        )
        queues += [(hook, out, rules.leaves_on(name)) for hook in ("forward", "output")]
        if watches:
            returns = rules.arrives_on(name) + rules.protocol(TCP)
            queues += [(hook, back, returns) for hook in ("forward", "input")]
    config = edge.EdgeConfig(
        tuple(routers),
        tagger,
        policy_of(settings.weights, settings.groups, trusted=trusted),
        choose_driver(settings.driver, mtu),
        _waking(Waking(_EDGE_TICK_S)),
        secrets.randbits(32),
        max_flows=max_flows,
        idle_s=idle_s,
    )
    _serve("edge", settings, edge.build(config), queues)


def run_core(
    settings: Settings, rate: str, buffer: str | None, delay: str, access: Sequence[tuple[str, str]]
) -> None:
    _require_groups_at("core", settings)
    discipline = _recipes(settings)[0]
    kind, values = discipline.load()
    indexes, mtu = _interfaces(settings)
    if (rate_bps := units.parse_rate(rate)) < 1:
        raise InputError("the rate must be above zero")
    held = units.parse_amount(buffer) if buffer else units.default_buffer(rate_bps, mtu)
    if held.in_bytes(mtu) < mtu:
        raise InputError(f"a buffer of {held} is less than one packet of {mtu} bytes")
    schedule = (Conditions(rate_bps, units.parse_time(delay), held),)
    copy_bytes = WHOLE_PACKET if kind.rewrites(values) else HEADER_BYTES
    policy = policy_of(settings.weights, settings.groups, access)
    links, queues = [], []
    for name, index in indexes.items():
        queue = QueueSpec(_queue_numbers("core", index)[0], copy_bytes, mtu=_mtu(name))
        links.append(core.OutputLink(name, name, queue, discipline, schedule, policy))
        queues += [(hook, queue.number, rules.leaves_on(name)) for hook in ("forward", "output")]
    router = core.CoreRouter("router", None, tuple(links))
    driver = choose_driver(settings.driver, mtu)
    config = core.CoreConfig(
        (router,), mtu, driver, _waking(real_waking(rate_bps)), secrets.randbits(32)
    )
    _serve("core", settings, core.build(config), queues)


@contextlib.contextmanager
def _claimed(role: str, interfaces: Sequence[str]) -> Iterator[None]:
    """A daemon's queues outlast its interface's index, so the name is what it holds."""
    with contextlib.ExitStack() as stack:
        for name in interfaces:
            try:
                stack.enter_context(socket.socket(socket.AF_UNIX)).bind(f"\0fairbed-{role}/{name}")
            except OSError as error:
                raise SetupError(f"{name} is taken by another program: a fairbed {role}") from error
        yield


@contextlib.contextmanager
def _table(role: str, interface: str) -> Iterator[rules.RuleTable]:
    name = f"fairbed_{role}_{interface}"
    for families in ([], [IPV4]):  # what a killed daemon left; an older edge's was for IPv4
        with rules.RuleTable(name, families) as stale:
            stale.delete()
    with rules.RuleTable(name) as table:
        try:
            yield table
        finally:
            with contextlib.suppress(NetlinkError):  # someone has flushed the ruleset
                table.delete()


def _serve(
    role: str,
    settings: Settings,
    loop: Loop,
    queues: list[tuple[str, int, rules.Expressions]],
) -> None:
    exporter = Exporter(loop, role, settings.scheme, settings.metrics)

    def stop(number: int, frame: object) -> None:
        loop.running = False

    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, stop)
    with (
        _claimed(role, settings.interfaces),
        _table(role, min(settings.interfaces)) as table,
    ):
        for hook, queue, match in queues:
            table.queue(hook, queue, match, bypass=True, priority=_PRIORITIES[role])
        exporter.announce(settings.interfaces)
        daemon.run(loop, on_stop=exporter.print_counters)
