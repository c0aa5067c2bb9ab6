"""Each link direction's conditions over time, from a scenario's keys."""

from dataclasses import replace

from fairbed.datapath.link.conditions import Conditions
from fairbed.testbed.reading.defaults import mean_rate_bps
from fairbed.testbed.reading.routes import Schedules
from fairbed.testbed.reading.spec import ImpairmentSpec, LinkSpec, Spec
from fairbed.testbed.values import BufferTime


def schedules(spec: Spec) -> Schedules:
    """Both directions of every link. What `reverse` sets, the schedule leaves alone."""
    both: Schedules = {}
    for link in spec.link:
        both[link.source, link.to] = _schedule(link, _traced(link.trace), spec.mtu)
        reverse = link.reverse.given() if link.reverse else {}
        both[link.to, link.source] = _schedule(
            link, reverse | _traced(reverse.get("trace")), spec.mtu
        )
    return both


def _traced(trace: str | None) -> dict[str, object]:
    return {"rate": mean_rate_bps(trace)} if trace else {}


def _schedule(link: LinkSpec, fixed: dict[str, object], mtu: int) -> tuple[Conditions, ...]:
    own = link.model_copy(update=fixed)
    assert own.rate is not None and own.buffer is not None
    impairments = {key: value for key, value in own if key in ImpairmentSpec.model_fields}
    buffer = own.buffer.at(own.rate, mtu) if isinstance(own.buffer, BufferTime) else own.buffer
    steps = {0.0: (now := Conditions(own.rate, own.delay, buffer, impairments, own.up))}
    for step in link.schedule or ():
        changes = {key: new for key, new in step.given().items() if key not in (*fixed, "at")}
        if isinstance(time := changes.get("buffer"), BufferTime):
            changes["buffer"] = time.at(changes.get("rate", now.rate_bps), mtu)
        steps[step.at] = now = replace(now.changed(changes), at_s=step.at)
    return tuple(steps.values())
