"""Each link direction's conditions over time, from a scenario's keys."""

from dataclasses import replace

from fairbed.datapath.link.conditions import Conditions
from fairbed.testbed.reading.defaults import mean_rate_bps
from fairbed.testbed.reading.routes import Schedules
from fairbed.testbed.reading.spec import ImpairmentSpec, LinkSpec, Spec


def schedules(spec: Spec) -> Schedules:
    """Both directions of every link. What `reverse` sets, the schedule leaves alone."""
    both: Schedules = {}
    for link in spec.link:
        both[link.source, link.to] = _schedule(link, _traced(link.trace))
        reverse = link.reverse.given() if link.reverse else {}
        both[link.to, link.source] = _schedule(link, reverse | _traced(reverse.get("trace")))
    return both


def _traced(trace: str | None) -> dict[str, object]:
    return {"rate": mean_rate_bps(trace)} if trace else {}


def _schedule(link: LinkSpec, fixed: dict[str, object]) -> tuple[Conditions, ...]:
    own = link.model_copy(update=fixed)
    assert own.rate is not None and own.buffer is not None
    impairments = {key: value for key, value in own if key in ImpairmentSpec.model_fields}
    steps = {0.0: (now := Conditions(own.rate, own.delay, own.buffer, impairments, own.up))}
    for step in link.schedule or ():
        changes = {key: new for key, new in step.given().items() if key not in (*fixed, "at")}
        steps[step.at] = now = replace(now.changed(changes), at_s=step.at)
    return tuple(steps.values())
