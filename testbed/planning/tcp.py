"""Works out which of the key `tcp`'s settings each end of a connection gets, or refuses them.

Linux takes the least timeout, the first window and delayed ACKs from a route, so each flow can have
its own. It takes SACK and loss probes from the namespace. A socket can ask for pacing, but a user's
program is paced by a qdisc on its host, which paces all others there too.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import count, permutations, product

from fairbed.datapath.errors import InputError
from fairbed.datapath.packet import TCP
from fairbed.datapath.units import format_rate, format_time
from fairbed.scenario.reading.spec import FlowSpec, Spec
from fairbed.scenario.tcp import UNSET, TcpSettings
from fairbed.testbed.planning.plan import Plan
from fairbed.testbed.traffic import iperf3
from fairbed.testbed.traffic.flow import Flow, Replies

DELAYED_ACK_S = 0.04  # Linux's usual wait
_USUAL_RTO_MIN_S = 0.2
_HANDSHAKE_WINDOW_BYTES = 65_535  # a SYN-ACK's window is never scaled (RFC 7323, 2.2)
_USUAL = TcpSettings(sack=True, loss_probes=True, pacing=False)
_APART = "give them the same, or a host each"


class RouterHosts:
    """Names the host that a flow gets at a router. Flows share one, if their settings can."""

    def __init__(self, spec: Spec) -> None:
        self.usual = _USUAL | (spec.tcp or UNSET)
        self.taken = {*spec.routers(), *(host.name for host in spec.host)}
        self.names: dict[tuple[str, TcpSettings], str] = {}

    def name(self, router: str, flow: FlowSpec) -> str:
        own = self.usual | (flow.tcp or UNSET)
        key = router, TcpSettings(sack=own.sack, loss_probes=own.loss_probes, pacing=own.pacing)
        if key not in self.names:
            names = (f"{router}.host" + f"-{number}" * (number > 1) for number in count(1))
            self.names[key] = next(name for name in names if name not in self.taken)
            self.taken.add(self.names[key])
        return self.names[key]


def at_end(plan: Plan, host: str, peer: str, flow: TcpSettings = UNSET) -> TcpSettings:
    """Return the settings of one end of a connection.

    Linux delays an ACK for less than its own least timeout, and knows nothing of the other end's.
    So a host with no least timeout takes its peer's.
    """
    return plan.tcp | TcpSettings(rto_min=plan.host[peer].tcp.rto_min) | plan.host[host].tcp | flow


def of_flow(plan: Plan, flow: Flow, side: int, host: str) -> TcpSettings:
    """Return the settings of a host that sends a flow (0) or receives it (1).

    Among many hosts, one route serves all peers. A receiver then takes the least timeout of any
    sender, and a sender only one that all the receivers have.
    """
    peers = [end.host for end in (flow.receivers, flow.senders)[side]] or [flow.hosts[1 - side]]
    timeouts_s = {plan.host[peer].tcp.rto_min or math.inf: peer for peer in peers}
    peer = timeouts_s[min(timeouts_s)] if side or len(timeouts_s) == 1 else host
    return at_end(plan, host, peer, flow.tcp)


@dataclass(frozen=True)
class TcpDirection:
    """Data that goes over TCP from one host to another."""

    title: str
    hosts: tuple[str, str]
    sender: TcpSettings
    receiver: TcpSettings
    is_programs: bool  # the sockets are not fairbed's

    @property
    def has_sack(self) -> bool:
        return False not in (self.sender.sack, self.receiver.sack)


def _is_used(plan: Plan) -> bool:
    return bool(plan.tcp) or any(x.tcp for x in plan.hosts) or any(x.tcp for x in plan.flows)


def _of_data(plan: Plan, flow: Flow) -> Iterator[TcpDirection]:
    """Yield one for each pair of the flow's hosts; where all are alike, for enough of the pairs."""
    pairs = [leg.hosts for leg in flow.legs]
    senders, receivers = (
        {pair[side]: of_flow(plan, flow, side, pair[side]) for pair in pairs} for side in (0, 1)
    )
    if len({*senders.values(), *receivers.values()}) > 1:
        pairs = [(one, other) for one, other in product(senders, receivers) if one != other]
    for one, other in pairs:
        ends = senders[one], receivers[other]
        yield TcpDirection(f'flow "{flow.name}"', (one, other), *ends, flow.is_sent_by_user)


def directions(plan: Plan) -> Iterator[TcpDirection]:
    """Yield those of the flows, and those between the declared hosts of a live testbed."""
    for flow in plan.flows if _is_used(plan) else ():
        for each in _of_data(plan, flow) if flow.type.protocol == TCP else ():
            yield each
            if flow.type.replies is Replies.DATA:
                back = each.hosts[1], each.hosts[0]
                yield replace(each, hosts=back, sender=each.receiver, receiver=each.sender)
    names = [host.name for host in plan.hosts if host.declared]
    for one, other in permutations(names, 2) if plan.is_live and _is_used(plan) else ():
        ends = at_end(plan, one, other), at_end(plan, other, one)
        yield TcpDirection(
            f'what "{one}" sends to "{other}"', (one, other), *ends, is_programs=True
        )


def whole_hosts(plan: Plan) -> dict[str, TcpSettings]:
    """Return what each host's namespace sets. There, `pacing` is that of its qdisc."""
    found = {host.name: _USUAL | plan.tcp | host.tcp for host in plan.hosts}
    if not plan.is_live:  # only the flows' own programs run
        found = {host: replace(settings, pacing=False) for host, settings in found.items()}
    every = list(directions(plan))
    sending: dict[str, list[TcpDirection]] = {}
    for each in every:
        sending.setdefault(each.hosts[0], []).append(each)
    for host, own in sending.items():
        is_paced = any(x.is_programs and x.sender.pacing for x in own)
        is_paced |= bool(found[host].pacing) and all(x.sender.pacing for x in own)
        if is_paced:
            _agreed(host, own, "pacing", "a program is paced only with all of its host")
        probes = _agreed(host, own, "loss_probes", "Linux sets that for a whole host")
        found[host] = replace(found[host], pacing=is_paced, loss_probes=probes)
    for host, sack in _sack_by_host(every).items():
        found[host] = replace(found[host], sack=sack)
    return found


def _agreed(host: str, sending: list[TcpDirection], key: str, why: str) -> bool:
    by_value = {bool(getattr(_USUAL | each.sender, key)): each for each in sending}
    if len(by_value) > 1:
        titles = " and ".join(each.title for each in by_value.values())
        raise InputError(f'{titles} differ in tcp.{key} at host "{host}", but {why}; {_APART}')
    return next(iter(by_value))


def _sack_by_host(every: list[TcpDirection]) -> dict[str, bool]:
    """A connection has SACK only if both its ends do, so it is enough that one can do without."""
    needing = {host: each for each in every if each.has_sack for host in each.hosts}
    for each in every:
        if not each.has_sack and all(host in needing for host in each.hosts):
            raise InputError(
                f"{each.title} and {needing[each.hosts[0]].title} differ in tcp.sack at host "
                f'"{each.hosts[0]}", but Linux sets that for a whole host; {_APART}'
            )
    return {host: host in needing for each in every for host in each.hosts}


def _direction_faults(each: TcpDirection) -> Iterator[str]:
    sender, receiver = each.sender, each.receiver
    if sender.loss_probes and not each.has_sack:
        yield "loss_probes: Linux sends none without SACK; remove one of the two"
    own_s, other_s = (end.rto_min or _USUAL_RTO_MIN_S for end in (sender, receiver))
    if own_s < other_s and own_s <= DELAYED_ACK_S and receiver.delayed_ack is None:
        yield (
            f'rto_min: host "{each.hosts[1]}" would delay its ACKs for longer than '
            f"{format_time(own_s)}, which causes needless timeouts; give both hosts the same "
            "rto_min, or set delayed_ack there"
        )


def _flow_faults(plan: Plan, flow: Flow, each: TcpDirection) -> Iterator[str]:
    if flow.type.protocol != TCP:
        yield from (f"{key}: the built-in {flow.cc} is sent over UDP" for key in flow.tcp.given())
        return
    most = _HANDSHAKE_WINDOW_BYTES // flow.family.tcp_payload(flow.size)
    if (each.sender.initcwnd or 0) > most and flow.type.sender_connects():
        yield (
            f"initcwnd: the end that connects may send only 65,535 bytes before its first ACK, "
            f"which is {most} of this flow's packets; use at most that, or a flow whose server "
            'sends, like "page"'
        )
    if flow.window_packets and (flow.tcp.initcwnd or 0) > flow.window_packets:
        yield f"initcwnd: its window holds it to {flow.window_packets} packets; raise that"
    if each.receiver.delayed_ack and (flow.window_packets or flow.emulated_vegas):
        what = "an exact window" if flow.window_packets else "the built-in Vegas"
        yield f"delayed_ack: {what} needs its ACKs at once; set it to false"
    if each.sender.pacing is False and flow.cc == "bbr":
        yield "pacing: BBR always paces; set it to true for this flow"
    if each.sender.pacing and flow.tool == "iperf3":
        fastest_bps = max(x.rate_bps for link in plan.links for x in link.schedule)
        if 2 * fastest_bps > iperf3.MOST_PACED_BPS:  # slow start is paced at twice its rate
            most_rate = format_rate(iperf3.MOST_PACED_BPS / 2)
            yield f'pacing: iperf3 paces on links of at most {most_rate}; use tool = "builtin"'


def require_settings_hold(plan: Plan) -> None:
    """Refuse any setting that would not take effect."""
    for flow in plan.flows if _is_used(plan) else ():
        for each in _of_data(plan, flow):
            for fault in _flow_faults(plan, flow, each):
                raise InputError(f"{each.title}: tcp.{fault}")
    for each in directions(plan):
        for fault in _direction_faults(each):
            raise InputError(f"{each.title}: tcp.{fault}")
    whole_hosts(plan)


def with_tcp(plan: Plan) -> Plan:
    """Mark pacing in the plan's flows, if all of its settings can hold."""
    if not _is_used(plan):
        return plan
    require_settings_hold(plan)
    flows, notes = [], dict.fromkeys(plan.notes)
    for flow in plan.flows:
        senders = {each.hosts[0]: each.sender for each in _of_data(plan, flow)}
        if any(senders.values()) and flow.cc and flow.type.protocol != TCP:
            notes[f"the built-in {flow.cc} is sent over UDP, so the key tcp leaves it alone"] = None
        paced_at = frozenset(host for host, settings in senders.items() if settings.pacing)
        flows.append(replace(flow, paced_at=paced_at))
    return replace(plan, flows=tuple(flows), notes=tuple(notes))
