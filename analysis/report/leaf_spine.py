"""Draws a fabric in its three tiers, with whatever the scenario has changed or put beside it."""

from itertools import product

from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from fairbed.analysis.report.style import GREY, short
from fairbed.analysis.results.result import SavedTable

Place = tuple[float, float]
ROUTER_BOX = {"boxstyle": "round,pad=0.35", "facecolor": "#e8eef5", "edgecolor": "#33475b"}
_CHANGED = "#D55E00"
_NAMED_SWITCHES, _NAMED_HOSTS = 6, 12  # in one row; more go by their numbers, or by their range
_NUMBERED_SWITCHES, _RANGED_LEAVES = 14, 8
TEXT_POINTS = 9
_HOSTS_AT, _LEAVES_AT, _SPINES_AT, _OTHERS_AT = 0.0, 0.6, 1.8, 2.5


def routers_by_host(scenario: SavedTable) -> dict[str, str]:
    fabric = scenario.get("fabric") or {"leaves": 0, "hosts": 0}
    numbers = range(fabric["leaves"] * fabric["hosts"])
    found = {f"h{number}": f"leaf{number // fabric['hosts']}" for number in numbers}
    return found | {host["name"]: host["at"] for host in scenario["host"] if "at" in host}


def _row(names: list[str], height: float) -> dict[str, Place]:
    return {name: ((index + 0.5) / len(names), height) for index, name in enumerate(names)}


def _draw_switches(axes: Axes, row: dict[str, Place], kind: str) -> None:
    is_crowded = len(row) > _NAMED_SWITCHES
    for name, place in row.items():
        text = name.removeprefix(kind) if is_crowded else short(name, 12)
        if len(row) > _NUMBERED_SWITCHES:
            axes.plot(*place, "s", ms=3, color=ROUTER_BOX["edgecolor"])
        else:
            axes.annotate(text, place, ha="center", va="center", size=TEXT_POINTS, bbox=ROUTER_BOX)


def _draw_hosts(axes: Axes, scenario: SavedTable, routers: dict[str, Place]) -> None:
    at, own = routers_by_host(scenario), {host["name"] for host in scenario["host"]}
    leaves = scenario["fabric"]["leaves"]
    for router, (x, y) in routers.items():
        names = [name for name in at if at[name] == router]
        height = _HOSTS_AT if y == _LEAVES_AT else y + 0.35
        places = [(x + 0.85 * (part - 0.5) / leaves, height) for part, _ in _row(names, 0).values()]
        colours = [_CHANGED if name in own else GREY for name in names]
        axes.add_collection(LineCollection([((x, y), to) for to in places], colors=colours, lw=0.7))
        axes.scatter(
            [x for x, _ in places], [height] * len(names), 14 if len(at) < 64 else 3, colours
        )
        names = [short(name, 12) for name in names]
        labels = dict(zip(places, names, strict=True)) if len(at) <= _NAMED_HOSTS else {}
        if names and not labels and leaves <= _RANGED_LEAVES:
            labels = {(x, height): "\nto ".join(dict.fromkeys((names[0], names[-1])))}
        for place, text in labels.items():
            offset = 0, -5 if y == _LEAVES_AT else 18
            axes.annotate(
                text,
                place,
                offset,
                textcoords="offset points",
                ha="center",
                va="top",
                size=TEXT_POINTS,
            )


def draw_leaf_spine(axes: Axes, scenario: SavedTable) -> None:
    fabric, own = scenario["fabric"], scenario["link"]
    leaves = _row([f"leaf{number}" for number in range(fabric["leaves"])], _LEAVES_AT)
    spines = _row([f"spine{number}" for number in range(fabric["spines"])], _SPINES_AT)
    ends = (link[end] for link in own for end in ("from", "to") if end in link)
    others = _row([x for x in dict.fromkeys(ends) if x not in leaves | spines], _OTHERS_AT)
    places = leaves | spines | others
    changed = [(x["from"], x["to"]) if "to" in x else tuple(x["name"].split("-")) for x in own]
    usual = [x for x in product(leaves, spines) if x not in changed and x[::-1] not in changed]
    width = 1.2 if len(usual) < 40 else 0.4
    for pairs, look in ((usual, (GREY, width, "-")), (changed, (_CHANGED, 1.5, "--"))):
        lines = [[places[end] for end in pair] for pair in pairs]
        axes.add_collection(LineCollection(lines, colors=look[0], lw=look[1], linestyles=look[2]))
    for row, kind in ((leaves, "leaf"), (spines, "spine"), (others, "")):
        _draw_switches(axes, row, kind)
    _draw_hosts(axes, scenario, places)
    said = [
        f"Leaves: {len(leaves)}. Hosts at each: {fabric['hosts']}. Spines: {len(spines)}.",
        f"Hosts' lines: {fabric.get('host_rate', fabric['rate'])}/s."
        + (f" Between switches: {fabric['rate']}/s." if spines else ""),
        f"Each has a delay of {fabric['delay']}.",
    ]
    if own or scenario["host"]:
        said.append("In orange: what the scenario changes or adds.")
    axes.text(0.5, -0.55, "\n".join(said), ha="center", va="top", size=TEXT_POINTS)
    axes.set(xlim=(0, 1), ylim=(-1.5, max(y for _, y in places.values()) + 0.5))
    axes.set_axis_off()
