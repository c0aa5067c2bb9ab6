"""Bounds on a result's figures, as `--expect` takes them: `[SCHEME:]KEY>=VALUE`."""

import operator
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import get_args

from fairbed.analysis.loading import run_key
from fairbed.analysis.results.result import FlowResult, GroupResult, LinkResult, Record, Run
from fairbed.analysis.results.summary import groups, point_label
from fairbed.datapath import units
from fairbed.datapath.discipline import Drop
from fairbed.datapath.errors import InputError
from fairbed.datapath.params import suggest
from fairbed.experiments.experiment import Experiment
from fairbed.testbed.reading.spec import Spec

_FORM = re.compile(r"(?:(.+):)??\s*(\w+(?:\..+?)?)\s*(>=|<=|==|>|<)\s*([^<>=]+)")
_COMPARE = {
    ">=": operator.ge,
    "<=": operator.le,
    "==": operator.eq,
    ">": operator.gt,
    "<": operator.lt,
}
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
class _Place:
    """Where a key's figures are: with some flows, a group or a link direction, or else the run."""

    figure: str
    flows: tuple[str, ...] = ()
    link: int | None = None
    group: str | None = None

    def values(self, run: Run) -> list[float | None]:
        found: list[object] = (
            [run.group(self.group)] if self.group else [*map(run.flow, self.flows)]
        )
        found = found or [run if self.link is None else run.links[self.link]]
        for part in self.figure.split("."):
            found = [
                x.get(part, 0) if isinstance(x, dict) else getattr(x, part, None) for x in found
            ]
        return [each if isinstance(each, int | float) else None for each in found]


def _place(key: str, spec: Spec) -> _Place:
    head, _, rest = key.partition(".")
    if key.lower() == "jain":
        return _Place("jain")
    if head.lower() == "link":
        number, _, figure = rest.partition(".")
        names = {link.name: index for index, link in enumerate(spec.link) if link.name}
        if names and not number.isdecimal():
            name, figure = _named(rest, list(names), "link")
            number = str(names[name])
        if not number.isdecimal() or int(number) >= len(spec.link):
            raise InputError(
                f'there is no link "{number}"; they count from 0 to {len(spec.link) - 1}'
            )
        forward = figure.removeprefix("reverse.")
        return _Place(_figure(LinkResult, forward), link=2 * int(number) + (forward != figure))
    if head.lower() == "group":
        name, figure = _named(rest, [group.name for group in spec.group or ()], "group")
        return _Place(_figure(GroupResult, figure), group=name)
    if head.lower() != "flow":
        raise InputError(f'there is no "{key}"; {suggest(head, ("jain", "flow", "group", "link"))}')
    members: dict[str, list[str]] = {}
    for flow in spec.flow:
        ends = [f"@{node}" for node in flow.to] if flow.to and len(flow.to) > 1 else [""]
        for name, end in ((name, end) for name in flow.names() for end in ends):
            for title in {flow.name or "", name, name + end}:
                members.setdefault(title, []).append(name + end)
    name, figure = _named(rest, members, "flow")
    return _Place(_figure(FlowResult, figure), tuple(members[name]))


def _named(text: str, names: Collection[str], what: str) -> tuple[str, str]:
    """The name that the text starts with, which may have dots of its own, and the rest."""
    for name in sorted(names, key=len, reverse=True):
        if text.startswith(f"{name}."):
            return name, text[len(name) + 1 :]
    word = text.partition(".")[0]
    advice = suggest(word, names) if names else f"the scenario has no {what}"
    advice = "add a figure, like .throughput" if word in names else advice
    raise InputError(f'there is no {what}\'s figure "{text}"; {advice}')


def _number(text: str, figure: str) -> float:
    if re.fullmatch(r"[\d.e+-]+%?", text) or not re.search(r"_(bps|ms)\b", figure):
        return units.parse_number(text)
    return units.parse_rate(text) if figure.endswith("_bps") else 1000 * units.parse_time(text)


class Expectation:
    """It is checked against the experiment at once, before any run."""

    def __init__(self, text: str, experiment: Experiment) -> None:
        self.text = text
        try:
            if not (match := _FORM.fullmatch(text.strip())):
                raise InputError('write it like "jain>=0.95" or "tuf:flow.web.throughput>2Mbit"')
            scheme, key, self.sign, bound = match.groups()
            tasks = experiment.first_repeats()
            schemes = {task.scheme.lower(): task.scheme for task in tasks}
            if scheme and scheme.strip().lower() not in schemes:
                raise InputError(f'"{scheme}" is not run; {suggest(scheme, schemes)}')
            self.places = {
                task.key()[:2]: _place(key, task.checked.spec)
                for task in tasks
                if not scheme or task.scheme == schemes[scheme.strip().lower()]
            }
            self.figure = next(iter(self.places.values())).figure
            self.bound = _number(bound.strip(), self.figure)
        except InputError as error:
            raise InputError(f'--expect "{text}": {error}') from error

    def judge(self, runs: list[Run]) -> Iterator[tuple[bool, str]]:
        """For each scheme and point: whether every repeat and flow meets it, and a line."""
        for repeats in groups(runs):
            first = repeats[0]
            if place := self.places.get(run_key(first)[:2]):
                met, measured = self._judge([x for run in repeats for x in place.values(run)])
                if not all(run.fidelity.ok for run in repeats):
                    met, measured = False, f"{measured}, but a run was unfaithful"
                where = ", ".join(filter(None, (first.scheme, point_label(first.point))))
                yield met, f"{'met' if met else 'NOT MET'}: {self.text} ({where}: {measured})"

    def _judge(self, found: list[float | None]) -> tuple[bool, str]:
        values = sorted(value for value in found if value is not None)
        if len(values) < len(found):
            return False, "there is no such figure"
        show = units.rounded_rate if self.figure.endswith("_bps") else "{:.4g}".format
        measured = " to ".join(dict.fromkeys(map(show, (values[0], values[-1]))))
        return all(_COMPARE[self.sign](value, self.bound) for value in values), measured
