"""The dotted keys by which `--expect` and `compare` name a figure, like `flow.web.throughput`."""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import get_args

from fairbed.analysis.results.result import FlowResult, GroupResult, LinkResult, Record, Run
from fairbed.datapath.discipline import Drop
from fairbed.datapath.errors import InputError
from fairbed.datapath.params import suggest

_COUNTS = {"drops": [*Drop], "impaired": ["duplicated", "corrupted", "reordered"]}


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


def _figure(model: type[Record], written: str) -> str:
    """A key may leave out its unit, as in `throughput`."""
    known = {re.sub(r"_(bps|ms)\b", "", key): key for key in _figures(model)}
    known |= {key: key for key in known.values()}
    if written.lower() not in known:
        raise InputError(f'there is no figure "{written}"; {suggest(written, known)}')
    return known[written.lower()]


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

    def values(self, run: Run) -> list[float | None]:
        found: list[object] = (
            [run.group(self.group)] if self.group else [*map(run.flow, self.flows or ())]
        )
        found = found or [run if self.link is None else run.links[self.link]]
        for part in self.figure.split("."):
            found = [
                x.get(part, 0) if isinstance(x, dict) else getattr(x, part, None) for x in found
            ]
        return [each if isinstance(each, int | float) else None for each in found]


def place_of(key: str, names: Names) -> FigurePlace:
    head, _, rest = key.partition(".")
    if key.lower() == "jain":
        return FigurePlace("jain")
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
        return FigurePlace(_figure(LinkResult, forward), link=2 * int(number) + (forward != figure))
    if head.lower() == "group":
        name, figure = _named(rest, names.groups, "group")
        return FigurePlace(_figure(GroupResult, figure), group=name)
    if head.lower() != "flow":
        raise InputError(f'there is no "{key}"; {suggest(head, ("jain", "flow", "group", "link"))}')
    name, figure = _named(rest, names.flows, "flow")
    return FigurePlace(_figure(FlowResult, figure), tuple(names.flows[name]))


def _named(text: str, names: Collection[str], what: str) -> tuple[str, str]:
    """The name that the text starts with, which may have dots of its own, and the rest."""
    for name in sorted(names, key=len, reverse=True):
        if text.startswith(f"{name}."):
            return name, text[len(name) + 1 :]
    word = text.partition(".")[0]
    advice = suggest(word, names) if names else f"the scenario has no {what}"
    advice = "add a figure, like .throughput" if word in names else advice
    raise InputError(f'there is no {what}\'s figure "{text}"; {advice}')
