"""Changes to a scenario that must change nothing in its result, or only what they say."""

import copy
import math
from collections.abc import Callable, Iterator
from random import Random

import fairbed
from oracle.case import Case, Table, differs, perform

_PART_COMPARED = 0.25  # of the draws, since a second run doubles the cost
_OTHER = dict(zip("abcd", "dcba", strict=True))


def _with_impairments_of_zero(tables: Table) -> None:
    for link in (link for link in tables["link"] if "netem" not in link):
        for key in ("loss", "jitter", "reorder", "duplicate", "corrupt", "overhead"):
            link.setdefault(key, "0ms" if key == "jitter" else 0)


def _in_one_group(tables: Table) -> None:
    if "group" not in tables:
        tables["group"] = [{"name": "all"}]
        for flow in tables["flow"]:
            flow["group"] = "all"


def _renamed_and_reordered(tables: Table) -> None:
    tables["flow"] = [flow | {"name": "g" + flow["name"]} for flow in reversed(tables["flow"])]


def _mirrored(tables: Table) -> None:
    """A link that is the same both ways is written from its other end, and routers swap names."""
    for link in tables["link"]:
        if not {"reverse", "trace", "preset"} & link.keys():
            link["from"], link["to"] = link["to"], link["from"]
    for table in (*tables["link"], *tables["flow"], *tables.get("host", ())):
        for key in table.keys() & {"from", "to", "at"}:
            names = table[key]
            table[key] = (
                _OTHER.get(names, names)
                if isinstance(names, str)
                else [_OTHER.get(x, x) for x in names]
            )


def _in_ipv6(tables: Table) -> None:
    for flow in tables["flow"]:
        flow["ip"] = 6


def _singly(tables: Table) -> None:
    tables["segments"] = 1


def _the_same(one: Case, other: Case) -> Iterator[str]:
    for name in ("flows", "links"):
        yield "" if getattr(one.run, name) == getattr(other.run, name) else f"the {name} differ"


def _twins(one: Case, other: Case) -> Iterator[tuple[fairbed.FlowResult, fairbed.FlowResult]]:
    """Both runs have a session's receivers in the same order."""
    ordered = (
        sorted(case.run.flows, key=lambda flow: flow.name.partition("@")[0])
        for case in (one, other)
    )
    return zip(*ordered, strict=True)


def _alike(one: Case, other: Case) -> Iterator[str]:
    """Chance falls differently, so this compares what chance does not decide."""
    types = {flow.type for flow in one.run.flows}
    families = [sorted(x.family.version for x in case.plan.flows) for case in (one, other)]
    has_other_sizes = families[0] != families[1] and types & {"tcp", "voice"}
    for before, after in _twins(one, other):
        yield differs(f"{before.name}'s base RTT", after.base_rtt_ms, before.base_rtt_ms, 1e-3)
        if not (has_other_sizes or types & {"onoff", "short", "page", "command"}):
            margin = 0.001 * before.ideal_bps + 1
            yield differs(f"{before.name}'s ideal", after.ideal_bps, before.ideal_bps, margin)


def _same_but_for_chance(one: Case, other: Case) -> Iterator[str]:
    """Of aggregates and single packets."""
    for before, after in zip(one.run.links[:1], other.run.links, strict=False):
        for name in before.impaired.keys() | after.impaired.keys():
            count = after.impaired.get(name, 0)
            if one.run.flows[0].type == "udp":
                yield differs(name, before.impaired.get(name, 0), count, 6 * math.sqrt(count) + 3)
        if (before.bulk_queue_delay_ms is None) != (after.bulk_queue_delay_ms is None):
            yield "only one of them has packets that count as bulk"
    for before, after in _twins(one, other):
        if before.type == "udp":
            margin = 0.2 * after.sent_bps if one.has("loss") else 0.05 * after.sent_bps
            yield differs(f"{before.name}'s goodput", before.goodput_bps, after.goodput_bps, margin)


_Relation = tuple[Callable[[Table], None], Callable[[Case, Case], Iterator[str]]]
_RELATIONS: list[_Relation] = [
    (_with_impairments_of_zero, _the_same),
    (_in_one_group, _alike),
    (_renamed_and_reordered, _alike),
    (_mirrored, _alike),
    (_in_ipv6, _alike),
]


def second_run(case: Case) -> Iterator[str]:
    rng = Random(f"{case.seed} relation")
    change, compare = rng.choice(_RELATIONS)
    if case.run.segments > 1:
        change, compare = _singly, _same_but_for_chance
    elif rng.random() > _PART_COMPARED:
        return
    if change is _in_one_group and case.run.scheme == "fifo" and "group" not in case.tables:
        compare = _flows_get_the_same
    change(tables := copy.deepcopy(case.tables))
    (folder := case.folder / "second").mkdir()
    try:
        other = perform(tables, case.seed, folder)
    except fairbed.InputError:  # not everything is possible in IPv6
        return
    name = change.__name__.strip("_").replace("_", " ")
    yield from (text and f"{name}: {text}" for text in compare(case, other))


def _flows_get_the_same(one: Case, other: Case) -> Iterator[str]:
    yield from _alike(one, other)
    if all(link.scheme == "fifo" for link in one.run.links):
        for before, after in _twins(one, other):
            yield differs(f"{before.name}'s rate", after.throughput_bps, before.throughput_bps, 0)
            yield differs(
                f"{before.name}'s ideal",
                after.ideal_bps,
                before.ideal_bps,
                0.001 * before.ideal_bps + 1,
            )
