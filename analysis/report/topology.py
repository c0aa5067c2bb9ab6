"""Draws a scenario's routers, links and where its flows start and end."""

from collections import Counter
from collections.abc import Iterable

from matplotlib.axes import Axes

from fairbed.analysis.report.leaf_spine import (
    ROUTER_BOX,
    TEXT_POINTS,
    Place,
    draw_leaf_spine,
    routers_by_host,
)
from fairbed.analysis.report.style import GREY, Chart, Look, new_chart, short
from fairbed.analysis.results.result import SavedTable

_LABELLED_LINKS = 5
_SIDES = {  # a label's offset in points, and its alignment
    "above": ((0, 11), "center", "bottom"),
    "below": ((0, -14), "center", "top"),
    "left": ((-14, 0), "right", "center"),
    "right": ((42, 0), "left", "center"),
    "on": ((0, 0), "center", "center"),
}


def _places(links: list[SavedTable]) -> dict[str, tuple[float, float]]:
    """Columns by distance from the first router; routers in one column are stacked."""
    depth: dict[str, int] = {}
    for first in (link["from"] for link in links):
        frontier = [] if first in depth else [first]
        depth.setdefault(first, 0)
        for router in frontier:
            for link in links:
                for near, far in ((link["from"], link["to"]), (link["to"], link["from"])):
                    if near == router and far not in depth:
                        depth[far] = depth[router] + 1
                        frontier.append(far)
    sizes, seen = Counter(depth.values()), Counter[int]()
    places = {}
    for router, column in depth.items():
        places[router] = (float(column), (sizes[column] - 1) / 2 - seen[column])
        seen[column] += 1
    return places


def _link_text(link: SavedTable, brief: bool) -> str:
    rate = "trace" if "trace" in link else str(link.get("rate", "")) + "/s"
    rate = "Wi-Fi" if link.get("medium") == "wifi" else rate
    if "schedule" in link:
        rate += ", changing"
    details = ", ".join(str(link[key]) for key in ("delay", "buffer", "scheme") if key in link)
    if isinstance(police := link.get("police"), dict) and "rate" in police:
        rate += f", policed to {police['rate']}/s"
    if back := (link.get("reverse") or {}).get("scheme"):
        details += f"\n{short(back, 24)} on the way back"
    return rate if brief else f"{rate}\n{details}"


def _count(flow: SavedTable) -> int:
    """A sweep's scenario leaves out a count that follows from a list."""
    lists = (flow.get(key) for key in ("rtt", "rate", "weight", "access", "cc", "dscp"))
    count: int = flow.get("count", max(len(x) if isinstance(x, list) else 1 for x in lists))
    return count


def _routers_of(flow: SavedTable, router_of: dict[str, str]) -> tuple[list[str], list[str]]:
    """Return the router at which each of a table's flows begins, and that at which each ends."""
    between = [*router_of] if flow.get("between") == "all" else flow.get("between")
    named = (between or flow[key] for key in ("from", "to"))
    first, last = ([router_of.get(x, x) for x in ([y] if isinstance(y, str) else y)] for y in named)
    if flow.get("type") in ("short", "query"):  # one flow, however many hosts it has
        return [*dict.fromkeys(first)] * _count(flow), [*dict.fromkeys(last)] * _count(flow)
    count = flow.get("count", max(_count(flow), len(first)))
    return [first[n % len(first)] for n in range(count)], last * count


def _stations(scenario: SavedTable, router: str) -> Counter[str]:
    """Count a router's Wi-Fi stations by what is said of their rates."""
    airs = (x for x in scenario["link"] if x.get("medium") == "wifi" and x["to"] == router)
    return Counter(
        "following a log" if "phy_trace" in host else f"at {(link | host)['phy_rate']}/s"
        for link in airs
        for host in scenario["host"]
        if host["at"] == router
    )


def _router_texts(scenario: SavedTable, routers: Iterable[str]) -> dict[str, list[str]]:
    """Return the lines that say which flows and hosts each router has."""
    router_of = routers_by_host(scenario)
    ends = {"out": Counter[str](), "in": Counter[str]()}
    for flow in scenario["flow"]:
        for way, found in zip(ends, _routers_of(flow, router_of), strict=True):
            ends[way].update(found)
    texts = {}
    for router in routers:
        counts = {way: n[router] for way, n in ends.items() if n[router]}
        said = [f"{n} flow{'s' * (n > 1)} {way}" for way, n in counts.items()]
        rates = Counter(x["rate"] for x in scenario["host"] if "rate" in x and x["at"] == router)
        for rate, count in rates.most_common(_LABELLED_LINKS):
            said.append(f"{count} host{'s' * (count > 1)} at {rate}/s")
        for rate, count in _stations(scenario, router).most_common(_LABELLED_LINKS):
            said.append(f"{count} {rate}")
        texts[router] = said
    return texts


def _write(axes: Axes, text: str, place: Place, side: str) -> None:
    offset, across, down = _SIDES[side]
    backing = {"facecolor": "white", "edgecolor": "none", "pad": 1}
    look: Look = {"ha": across, "va": down, "size": TEXT_POINTS, "bbox": backing}
    axes.annotate(text, place, offset, textcoords="offset points", **look)


def topology(scenario: SavedTable) -> Chart:
    """Draw it from left to right. A longer chain goes downwards, where its labels have room."""
    title = "Topology, before the sweep's changes" if scenario["sweep"] else "Topology"
    chart, axes = new_chart("topology", title, "", "")
    if "fabric" in scenario:
        draw_leaf_spine(axes, scenario)
        return chart
    links, routers = scenario["link"], dict.fromkeys(routers_by_host(scenario).values())
    places = _places(links) or {x: (n, 0) for n, x in enumerate(routers)}
    heights = [y for _, y in places.values()]
    is_upright = len(links) > 2 and not any(heights)
    if is_upright:
        places = {router: (0, -x) for router, (x, _) in places.items()}
    is_brief = not is_upright and len(links) > _LABELLED_LINKS
    for link in links:
        (x0, y0), (x1, y1) = places[link["from"]], places[link["to"]]
        axes.plot([x0, x1], [y0, y1], color=GREY, lw=2.5, zorder=1)
        if is_upright or len(links) <= 4 * _LABELLED_LINKS:
            side = "left" if is_upright else "above" if y0 == y1 else "on"
            _write(axes, _link_text(link, is_brief), ((x0 + x1) / 2, (y0 + y1) / 2), side)
    for router, said in _router_texts(scenario, places).items():
        look: Look = {"ha": "center", "va": "center", "size": TEXT_POINTS, "bbox": ROUTER_BOX}
        axes.annotate(short(router, 12), places[router], **look)
        _write(axes, "\n".join(said), places[router], "right" if is_upright else "below")
    if is_upright:
        axes.set(xlim=(-1, 1), ylim=(0.6 - len(places), 0.4))
        chart.figure.set_figheight(0.5 * len(places) + 0.4)
    else:
        axes.set_ylim(min(heights) - 0.6, max(heights) + 0.4)
        chart.figure.set_figheight(1.2 + 0.8 * (max(heights) - min(heights) + 1))
        axes.margins(x=0.25)
    if not links:
        axes.set_xlim(-1, len(places))
    axes.set_axis_off()
    return chart
