"""Each link direction's conditions over time, from a scenario's keys."""

from dataclasses import replace

from fairbed.datapath.config import Conditions
from fairbed.testbed.defaults import mean_rate_bps
from fairbed.testbed.routing import Schedules
from fairbed.testbed.spec import Link, Spec


def schedules(spec: Spec) -> Schedules:
    """Both directions of every link. What `reverse` sets, the schedule leaves alone."""
    both: Schedules = {}
    for link in spec.link:
        both[link.source, link.to] = _schedule(link, _traced(link.trace))
        reverse = {key: value for key, value in link.reverse or () if value is not None}
        both[link.to, link.source] = _schedule(link, reverse | _traced(reverse.get("trace")))
    return both


def _traced(trace: str | None) -> dict[str, object]:
    return {"rate": mean_rate_bps(trace)} if trace else {}


def _schedule(link: Link, fixed: dict[str, object]) -> tuple[Conditions, ...]:
    own = link.model_copy(update=fixed)
    assert own.rate is not None and own.buffer is not None
    steps = [Conditions(own.rate, own.delay, own.buffer, own.loss, own.jitter, own.up)]
    for step in link.schedule or ():
        now = replace(steps[-1], at_s=step.at)
        if step.rate is not None and "rate" not in fixed:
            now = replace(now, rate_bps=step.rate)
        if step.delay is not None and "delay" not in fixed:
            now = replace(now, delay_s=step.delay)
        if step.up is not None:
            now = replace(now, up=step.up)
        if step.at == steps[-1].at_s:
            steps.pop()
        steps.append(now)
    return tuple(steps)
