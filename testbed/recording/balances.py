"""Finds where each flow's packets are: arrived, dropped, or held by a daemon.

Packets are counted without being stopped. A flow at rest must add up exactly. For one that moves,
fewer packets than passed during the count, plus two, go unnoticed; and behind a `linux:` scheme,
fewer than the qdiscs have dropped or hold. A packet whose hop limit runs out counts as dropped.
"""

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace

from fairbed.datapath.family import packed
from fairbed.datapath.nfqueue.daemon import Halt, TakeCensus
from fairbed.datapath.stats import Census
from fairbed.testbed.emulation import Emulation
from fairbed.testbed.measurement import Balance, Role
from fairbed.testbed.network.partitions import CUT_OFF
from fairbed.testbed.planning.plan import Plan
from fairbed.testbed.recording import counters
from fairbed.testbed.recording.sampler import Sampler
from fairbed.testbed.recording.totals import Totals
from fairbed.testbed.traffic.flow import Flow


def _census(emulation: Emulation, *roles: Role) -> Census:
    dropped, held = Counter[bytes](), Counter[bytes]()
    for daemon in (emulation.daemons[role] for role in roles if role in emulation.daemons):
        for each in daemon.call(TakeCensus()):
            dropped.update(each.dropped)
            held.update(each.held)
    return Census(dropped, held)


def _sum(keys: Iterable[bytes], *counts: dict[bytes, int]) -> int:
    return sum(each.get(key, 0) for key in keys for each in counts)


def _awaiting_pacer(emulation: Emulation, flow: Flow) -> int:
    """Return the most of a flow's packets that count as sent, but have not left their host."""
    return sum(map(emulation.network.awaiting_pacer, {leg.hosts[0] for leg in flow.legs}))


def dropped_so_far(emulation: Emulation) -> dict[bytes, int]:
    """Return the packets that a live testbed's daemons have dropped, by key."""
    return _census(emulation, *emulation.daemons).dropped


def final_balances(emulation: Emulation, sampler: Sampler) -> dict[str, Balance]:
    """Halt the daemons for good, so that every packet stays where it is, and count."""
    for daemon in emulation.daemons.values():
        daemon.call(Halt())
    sampler.read_counters()
    before = {
        name: max(each.queued(counters.SENT) - _awaiting_pacer(emulation, each.flow), 0)
        for name, each in sampler.totals.items()
    }
    census = _census(emulation, *emulation.daemons)
    sampler.read_counters()
    balances = {}
    for name, each in sampler.totals.items():
        arrived, held = each.queued(each.arrivals()), _sum(each.keys, census.held)
        dropped = _sum(each.keys, census.dropped)
        if emulation.plan.meets_qdisc(each.flow, or_on_way_back=True):
            # A qdisc counts nothing by flow. What is missing once it has drained was dropped.
            dropped = max(dropped, before[name] - arrived - held)
        balances[name] = Balance(
            sent_before=before[name],
            arrived=arrived,
            dropped=dropped,
            held=held,
            sent_after=each.queued(counters.SENT),
            echoes_held=_sum([packed(each.flow.source)], census.held),
        )
    return balances


def live_balances(emulation: Emulation, sampler: Sampler, plan: Plan) -> dict[str, Balance]:
    """Count while the packets go on, since a pause would delay them.

    Places are counted in the order in which a packet passes them: the senders, the edges, the
    core, the edges again, and the receivers. So a packet may be found twice, but is never missed.
    """
    sampler.read_counters()
    before = {name: replace(each) for name, each in sampler.totals.items()}
    unsent = {name: _awaiting_pacer(emulation, each.flow) for name, each in before.items()}
    qdiscs_sent, _ = emulation.qdiscs.sent_and_kept()
    entering, core, leaving = (_census(emulation, x) for x in (Role.EDGE, Role.CORE, Role.EDGE))
    sent, kept = emulation.qdiscs.sent_and_kept()
    in_qdiscs = kept + sent - qdiscs_sent
    sampler.read_counters()
    sampler.settle_keys()
    echoes = sampler.under_way_by_destination()
    balances = {}
    for name, each in sampler.totals.items():
        earlier, keys = before.get(name, Totals(each.flow)), each.keys
        sent_after, arrived = each.queued(counters.SENT), each.queued(each.arrivals())
        dropped = each.queued(CUT_OFF) + _sum(keys, core.dropped, leaving.dropped)
        rest = max(sent_after - arrived - dropped, 0)
        held = min(_sum(keys, entering.held, core.held, leaving.held), rest)
        if plan.meets_qdisc(each.flow):  # which counts nothing by flow
            dropped += min(in_qdiscs, rest - held)
        gone_before = earlier.queued(earlier.arrivals()) + earlier.queued(CUT_OFF)
        source = packed(each.flow.source)
        may_be_spoilt = None if plan.meets(each.flow, "duplicate") else dropped + held
        balances[name] = Balance(
            sent_before=min(earlier.queued(counters.SENT) - unsent.get(name, 0), sent_after),
            arrived=arrived,
            dropped=dropped,
            held=held,
            sent_after=sent_after,
            echoes_held=max(echoes[source] - _sum([source], core.dropped, leaving.dropped), 0),
            least_found=gone_before + _sum(keys, entering.dropped, core.dropped, core.held),
            undelivered=_undelivered(earlier, each, may_be_spoilt),
        )
    return balances


def _undelivered(earlier: Totals, later: Totals, missing: int | None) -> int:
    """Return how many datagrams had reached the host, and were not handed to its protocols.

    Each packet that is `missing` may keep one fragmented datagram from becoming whole.
    """
    begun = later.queued(counters.FIRST_FRAGMENTS)
    incomplete = begun if missing is None else min(begun, missing)
    datagrams = earlier.queued(counters.ARRIVED) - later.queued(counters.LATER_FRAGMENTS)
    return max(datagrams - incomplete - later.queued(counters.RECEIVED), 0)
