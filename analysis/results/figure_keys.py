"""The dotted keys by which `--expect`, `compare` and `plot` name a figure, like `jain`."""

import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import get_args

from fairbed.analysis.results.result import FlowResult, GroupResult, LinkResult, Record, Run
from fairbed.analysis.results.summary import bounds_of
from fairbed.datapath.discipline import Drop
from fairbed.datapath.errors import InputError
from fairbed.datapath.params import suggest

_COUNTS = {"drops": [*Drop], "impaired": ["duplicated", "corrupted", "reordered"]}
# A time or a slowdown. The group that matches is the record that counts its tasks.
_OF_TASKS = re.compile(
    r"(transfers\.slowdown\.(?:small|medium|large))|(transfers|queries|pages)\.(?:slowdown|\w+_ms)"
)


def _figures(model: type[Record]) -> Iterator[str]:
    """The dotted key of each number in it."""
    for name, field in model.model_fields.items():
        kinds = get_args(field.annotation) if type(None) in get_args(field.annotation) else ()
        kind = kinds[0] if kinds else field.annotation
        if kind in (int, float):
            yield name
        elif name in _COUNTS:
            yield from (f"{name}.{each}" for each in _COUNTS[name])
        elif isinstance(kind, type) and issubclass(kind, Record):
            yield from (f"{name}.{each}" for each in _figures(kind))


def spellings(keys: Iterable[str]) -> dict[str, str]:
    """Map each way to write a key to that key. It may leave out its unit, as in `throughput`."""
    whole = {key.lower(): key for key in keys}
    return {re.sub(r"_(bps|ms|packets)\b", "", x): key for x, key in whole.items()} | whole


@cache
def figures_in(model: type[Record]) -> dict[str, str]:
    """Return the spellings of the numbers of a flow, a group, a link or a run."""
    return spellings(["jain"] if model is Run else _figures(model))


@dataclass(frozen=True)
class Names:
    """What a key may name."""

    flows: dict[str, list[str]]  # the flows that each name stands for
    groups: list[str]
    links: list[str | None]

    @classmethod
    def in_run(cls, run: Run) -> "Names":
        flows: dict[str, list[str]] = {}
        own = {flow.name for flow in run.flows}
        for name in (flow.name for flow in run.flows):
            session = name.rpartition("@")[0] or name
            for title in {name} | {session, re.sub(r"-\d+$", "", session)} - own:
                flows.setdefault(title, []).append(name)
        return cls(flows, [x.name for x in run.groups], [x.name for x in run.links[::2]])


@dataclass(frozen=True)
class FigurePlace:
    """Where a key's figures are: with some flows, a group or a link direction, or else the run."""

    figure: str
    flows: tuple[str, ...] | None = None
    link: int | None = None
    group: str | None = None

    def owners(self, run: Run) -> Sequence[Record]:
        if self.group:
            return [run.group(self.group)]
        if self.flows:
            flows = {flow.name: flow for flow in run.flows}
            return [flows[name] for name in self.flows]
        return [run if self.link is None else run.links[self.link]]

    def values(self, run: Run) -> list[float | None]:
        found: Sequence[object] = self.owners(run)
        for part in self.figure.split("."):
            found = [
                x.get(part, 0) if isinstance(x, dict) else getattr(x, part, None) for x in found
            ]
        return [each if isinstance(each, int | float) else None for each in found]

    def least_values(self, run: Run) -> list[float | None]:
        """Return the values, with a lower bound for any that unfinished tasks leave open."""
        values = self.values(run)
        if not (tasks := _OF_TASKS.match(self.figure)):
            return values
        bounds = replace(self, figure=bounds_of(self.figure)[0]).values(run)
        unfinished = replace(self, figure=f"{tasks[1] or tasks[2]}.unfinished").values(run)
        return [
            (bound or 0.0) if value is None and left else value
            for value, bound, left in zip(values, bounds, unfinished, strict=True)
        ]


def place_of(key: str, names: Names) -> FigurePlace:
    model, place = owner_of(key, names)
    known = figures_in(model)
    if place.figure.lower() not in known:
        raise InputError(f'there is no figure "{place.figure}"; {suggest(place.figure, known)}')
    return replace(place, figure=known[place.figure.lower()])


def owner_of(key: str, names: Names) -> tuple[type[Record], FigurePlace]:
    """Return what the start of a key names. The place's figure is the rest, as it was written."""
    head, _, rest = key.partition(".")
    if key.lower() == "jain":
        return Run, FigurePlace("jain")
    if head.lower() == "link":
        number, _, figure = rest.partition(".")
        named = [name for name in names.links if name]
        if named and not number.isdecimal():
            name, figure = _named(rest, named, "link")
            number = str(names.links.index(name))
        if not number.isdecimal() or int(number) >= len(names.links):
            raise InputError(
                f'there is no link "{number}"; they count from 0 to {len(names.links) - 1}'
            )
        forward = figure.removeprefix("reverse.")
        return LinkResult, FigurePlace(forward, link=2 * int(number) + (forward != figure))
    if head.lower() == "group":
        name, figure = _named(rest, names.groups, "group")
        return GroupResult, FigurePlace(figure, group=name)
    if head.lower() != "flow":
        raise InputError(f'there is no "{key}"; {suggest(head, ("jain", "flow", "group", "link"))}')
    name, figure = _named(rest, names.flows, "flow")
    return FlowResult, FigurePlace(figure, tuple(names.flows[name]))


def _named(text: str, names: Collection[str], what: str) -> tuple[str, str]:
    """The name that the text starts with, which may have dots of its own, and the rest."""
    for name in sorted(names, key=len, reverse=True):
        if text.startswith(f"{name}."):
            return name, text[len(name) + 1 :]
    word = text.partition(".")[0]
    advice = suggest(word, names) if names else f"the scenario has no {what}"
    advice = "add a figure, like .throughput" if word in names else advice
    raise InputError(f'there is no {what}\'s figure "{text}"; {advice}')
