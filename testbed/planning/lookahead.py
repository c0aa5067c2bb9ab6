"""How far ahead the edges may work on the virtual clock. A link finds that from its own delay.

An edge has no delay of its own, so it borrows that of the link behind it. It labels packets late,
and they join the link's queue with the times at which they should have.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

from fairbed.datapath.family import packed
from fairbed.datapath.link.conditions import LineSpec, lookahead_s
from fairbed.datapath.nfqueue.spec import Waking
from fairbed.testbed.planning.plan import Plan


def waking(plan: Plan) -> Waking:
    """The netfilterqueue library gives its verdicts itself, so it must wake for each of them."""
    own = plan.timing.waking
    return replace(own, looks_ahead=False) if plan.driver == "netfilterqueue" else own


def by_address(plan: Plan, lines: Mapping[bytes, LineSpec]) -> dict[bytes, float]:
    """Return the delay of each line to a host that has only a delay, and counts no waits."""
    if not waking(plan).looks_ahead:
        return {}
    counted = {packed(flow.sink) for flow in plan.flows if flow.is_multicast}
    return {
        address: line.delay_s
        for address, line in lines.items()
        if line.rate_bps == math.inf and address not in counted
    }


def borrowed_s(plan: Plan, router: str) -> float:
    """Return how late that router's edge may pass packets to it.

    That is only safe if each goes straight into a link, whenever it comes. It might instead meet
    a change of routes, a partition, a relay or a router that answers it, or go from a host's
    line to a neighbour that has none.
    """
    goes_straight = plan.has_plain_traffic() and len(plan.routings) == 1
    goes_straight &= len({x.name in plan.lines for x in plan.hosts if x.router == router}) < 2
    if not (waking(plan).looks_ahead and goes_straight):
        return 0.0
    links = [link for link in plan.links if link.ends[0] == router]
    links += [plan.link[link.ends[1], router] for link in links if link.wifi]  # it shares the air
    return min(lookahead_s([link.qdisc.ahead] if link.qdisc else link.schedule) for link in links)
