"""Finite flows, queries and workloads, beside all the other keys."""

import json
import math
from collections.abc import Iterator
from random import Random

from fairbed import FlowResult
from fairbed.testbed.planning.plan import LinkPlan
from fairbed.testbed.traffic.flow import Flow
from oracle.capture import captured, in_order
from oracle.case import DEVIATIONS, PROGRAMS, STAMP_S, Case, Table, differs, outside

_FILE = {"sizes": str(PROGRAMS / "sizes.csv"), "sizes_unit": "kB", "sizes_columns": ["b", "c"]}
_MEAN_BYTES = {"lines": 400 + 2750 + 10_350, "steps": 400 + 4500 + 18_000}  # of that file
_KEPT = "name", "count", "ip", "weight", "group", "dscp", "start", "stop"


def with_transfers(tables: Table) -> Table:
    """Put one of them in the place of the first flow."""
    rng, old = Random(json.dumps(tables["flow"])), tables["flow"][0]
    routers = sorted({link[end] for link in tables["link"] for end in ("from", "to")})
    last, *others = rng.sample(routers, len(routers))
    flow: Table = {key: old[key] for key in _KEPT if key in old}
    flow |= {"cc": rng.choice(["reno", "cubic", "bbr", "dctcp"]), "from": others, "to": last}
    kind = rng.choice(["tcp", "query", "short", "short"])
    if kind == "tcp":
        flow |= {key: old[key] for key in ("rtt", "access", "access_at", "active") if key in old}
        flow |= {"transfer": rng.choice([1, 5000, 150_000]), "count": rng.choice([1, 3, 12])}
    elif kind == "query":
        flow |= rng.choice([{"transfer": 3000}, {"total": 40_000}, {"fan_in": 1}])
        flow |= rng.choice([{"queries": 3}, {"pause": "50ms"}])
    else:
        joined = _FILE | {"sizes_joined_by": rng.choice([*_MEAN_BYTES])}
        flow |= rng.choice([{"sizes": "storage"}, joined, joined, {"transfer": 9000}])
        flow |= rng.choice([{"load": 0.3}, {"load": "70%"}, {"arrivals": 20}])
        if rng.random() < 0.6:
            del flow["from"], flow["to"]
            flow["between"] = "all" if "host" in tables and rng.random() < 0.5 else routers
    return tables | {"flow": [flow | {"type": kind}, *tables["flow"][1:]]}


def _each(case: Case) -> Iterator[tuple[Flow, FlowResult, list[Table]]]:
    for flow, result in case.flows:
        if result.transfers:
            columns = result.transfers.records
            rows = zip(*columns.values(), strict=True)
            yield flow, result, [dict(zip(columns, row, strict=True)) for row in rows]


def _leg(flow: Flow, row: Table) -> Flow:
    if not flow.senders:
        return flow
    sender = next(x for x in flow.senders if x.host == row["from"])
    return flow.leg(sender, next(x for x in flow.receivers if x.host == row["to"]))


def _through(links: list[LinkPlan], sizes: list[int], start_s: float) -> float:
    """Return when the last of the packets arrives, by following each of them over each link."""
    times_s = [start_s] * len(sizes)
    for step in (link.schedule[0] for link in links):
        free_s = 0.0
        for index, size in enumerate(sizes):
            free_s = max(free_s, times_s[index]) + 8 * (size + step.overhead_bytes) / step.rate_bps
            times_s[index] = free_s + step.delay_s
    return times_s[-1]


def ideal_times(case: Case) -> Iterator[str]:
    plan = case.plan
    if not case.is_steady() or case.has_netem() or case.has_qdiscs():
        return
    if case.has("burst", "police", "jitter", "reorder", "delay_trace", "wifi"):
        return
    for flow, _, rows in _each(case) if not any(x.framing for x in plan.links) else ():
        header = 52 if flow.family.version == 4 else 72
        for row in rows if not flow.access_bps else ():
            leg, (full, rest) = _leg(flow, row), divmod(row["bytes"], flow.size - header)
            there, back = (
                [plan.link[ends] for ends in way(leg, 0, row["port"])]
                for way in (plan.path, plan.way_back)
            )
            packets = [flow.size] * full + [rest + header] * bool(rest)
            if flow.type.name == "query":
                right_s = _through(there, packets, _through(back, [100 + header], 0))
                right_s += flow.extra_delay_s
            else:
                right_s = _through(
                    there, [header, *packets], _through(there + back, [header + 8], 0)
                )
                right_s += 1.5 * flow.extra_delay_s
            yield differs(f"{flow.name}'s ideal time", row["ideal_ms"], 1000 * right_s, 1e-5)


def completions(case: Case) -> Iterator[str]:
    """A transfer ends when the last link has delivered each of its bytes, and no sooner."""
    plan = case.plan
    if not case.is_captured or len(plan.routings) > 1 or case.has("corrupt", "duplicate"):
        return
    for flow, _, rows in _each(case):
        if flow.extra_delay_s or flow.access_at_sink:
            continue
        asked: dict[tuple[str, int], int] = {}  # so far, on each connection
        for row in rows:
            leg = _leg(flow, row)
            key, last = (leg.source, row["port"]), plan.link[plan.path(leg, 0, row["port"])[-1]]
            asked[key] = asked.get(key, 0) + row["bytes"]
            ended_s = _delivered_s(case, last, (*key, leg.sink), asked[key])
            what = f"the end of {flow.name}'s transfer from port {row['port']}"
            if row["completion_ms"] is not None:
                yield differs(what, row["start_s"] + row["completion_ms"] / 1000, ended_s, STAMP_S)
            elif flow.type.name != "tcp":  # which its stop may cut off
                yield outside(what, ended_s, plan.duration_s - STAMP_S, math.inf)


def _delivered_s(case: Case, link: LinkPlan, ends: tuple[str, int, str], count: int) -> float:
    own = [
        each
        for each in captured(case, link.name, "after")
        if each.protocol == 6
        and (each.source, int.from_bytes(each.transport[:2]), each.destination) == ends
    ]
    for time_s, more in in_order(own):
        if (count := count - more) <= 0:
            return time_s
    return math.inf


def slowdowns(case: Case) -> Iterator[str]:
    """The figures are those of the records, and no unfinished transfer is left out."""
    for flow, result, rows in _each(case):
        rows = [row for row in rows if row["start_s"] >= case.plan.warmup_s]
        ranked = sorted((x["completion_ms"] or math.inf) / x["ideal_ms"] for x in rows)
        figures = result.transfers
        yield differs(f"{flow.name}'s unfinished", figures.unfinished, ranked.count(math.inf), 0)
        yield outside(f"{flow.name}'s least slowdown", min(ranked, default=1), 1, math.inf)
        ages = (1000 * (case.plan.duration_s - x["start_s"]) for x in rows)
        soonest = sorted(
            max((x["completion_ms"] or age) / x["ideal_ms"], 1)
            for x, age in zip(rows, ages, strict=True)
        )
        for part in (50, 90, 99) if rows else ():
            index, key, got = -(-part * len(rows) // 100) - 1, f"p{part}", figures.slowdown
            least, most = got.at_least[key], got.at_most[key] or math.inf
            for end, right in ((least, soonest[index]), (most, ranked[index])):
                yield "" if math.isclose(end, right, rel_tol=1e-3) else f"{key}: {end}, not {right}"
            if getattr(got, key) != (least if least == most else None):
                yield f"{key} is {getattr(got, key)}, though it is from {least} to {most}"


def loads(case: Case) -> Iterator[str]:
    """On one link, transfers come as often as their load asks. Among two, half go each way."""
    table, (flow, result) = case.tables["flow"][0], case.flows[0]
    mean_bytes = table.get("transfer") or _MEAN_BYTES.get(table.get("sizes_joined_by"))
    if "load" in table and mean_bytes and len(case.plan.links) == 2 and case.is_steady():
        rates_bps = [case.plan.link[x].schedule[0].rate_bps for (x,) in case.plan.paths(flow)]
        load = 0.7 if table["load"] == "70%" else table["load"]
        count = load * len(rates_bps) * min(rates_bps) * case.active_s(flow) / (8 * mean_bytes)
        margin = DEVIATIONS * math.sqrt(count) + 1
        yield differs("the count of transfers", result.transfers.started, count, margin)


def finite_rates(case: Case) -> Iterator[str]:
    for flow, result, rows in _each(case):
        if result.type == "tcp" and not result.transfers.unfinished and result.goodput_bps:
            sent_bytes = result.goodput_bps * sum(x["completion_ms"] for x in rows) / 8000
            right = sum(x["bytes"] for x in rows)
            yield differs(f"{flow.name}'s bytes", sent_bytes, right, len(rows) + 1 + right / 1e4)


JUDGES = ideal_times, completions, slowdowns, loads, finite_rates
