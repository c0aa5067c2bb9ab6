"""What each edge router has to do. One that has nothing to do is left out, which saves a hop."""

from dataclasses import dataclass

from fairbed.datapath.family import packed
from fairbed.datapath.link.conditions import LineSpec
from fairbed.testbed.planning.plan import Plan
from fairbed.testbed.traffic.flow import Flow, Replies

Lines = dict[bytes, LineSpec]


@dataclass(frozen=True)
class Duties:
    """The access lines of each direction; None if no packet of it need see the daemon."""

    outgoing: Lines | None
    returning: Lines | None
    labels_acks: bool
    serves_sinks: bool  # the daemon must also see packets to odd addresses


def duties(plan: Plan) -> dict[str, Duties]:
    """By core router, for each that gets an edge router."""
    labels_acks = plan.is_live or not _return_paths_are_quiet(plan)
    # Users expect to find them in a testbed whose nodes they named themselves.
    always = (plan.is_live and plan.machine is None) or bool(plan.control_protocols)
    every = {name: _duties(plan, name, labels_acks) for name in {x.router for x in plan.hosts}}
    return {
        router.name: each
        for router in plan.routers
        if (each := every.get(router.name))
        and (always or each.outgoing is not None or each.returning is not None)
    }


def _duties(plan: Plan, router: str, labels_acks: bool) -> Duties:
    sending = [flow for flow in plan.flows if flow.routers[0] == router]
    out = {packed(x.source): _access(x) for x in sending if x.access_bps and not x.access_at_sink}
    receiving = (flow for flow in plan.flows if flow.routers[1] == router)
    down = {packed(flow.sink): _access(flow) for flow in receiving if flow.access_at_sink}
    back = {
        packed(flow.source): LineSpec(delay_s=flow.extra_delay_s)
        for flow in sending
        if flow.extra_delay_s and flow.type.replies is not Replies.NOTHING
    }
    has_senders = bool(sending) or labels_acks
    return Duties(
        out if out or (plan.tagger and has_senders) else None,
        down | back if down or back or (plan.watches_acks and has_senders) else None,
        labels_acks,
        bool(down) or plan.is_live,
    )


def _access(flow: Flow) -> LineSpec:
    assert flow.access_bps is not None
    return LineSpec(rate_bps=flow.access_bps, buffer_bytes=flow.access_buffer_bytes)


def _return_paths_are_quiet(plan: Plan) -> bool:
    """Whether ACKs have their links to themselves, so that no label on them could matter."""
    fastest_bps = max(step.rate_bps for link in plan.links for step in link.schedule)
    returning = {
        ends
        for routers in {flow.routers for flow in plan.flows}
        for routing in plan.routings
        for ends in routing.path(*reversed(routers))
    }
    return not (
        plan.crossing.keys() & returning
        or any(flow.type.replies is Replies.DATA for flow in plan.flows)
        or any(
            link.trace or min(step.rate_bps for step in link.schedule) < fastest_bps / 5
            for link in plan.links
            if link.ends in returning
        )
    )
