"""The page of the public names in Python."""

import dataclasses
import inspect
import textwrap
from collections.abc import Iterator
from enum import Enum
from typing import Any

import fairbed
from fairbed import learning, pytest_plugin
from fairbed.learning.environment import TcpEnv
from reference_pages.attributes import attribute_docs
from reference_pages.markdown import code, described, prose, table

# These classes have further methods, which only fairbed itself calls.
METHODS = {
    "Agent": ["observe", "decide", "act", "reward"],
    "Amount": [],
    "Discipline": ["setup", "tune", "enqueue", "dequeue", "gauges", "overfull", "drop", "mark"],
    "Packet": ["flow", "label", "set_label"],
}
PARAMETER_TYPES = {"Bps": "10Mbit", "Fraction": "0.1", "Seconds": "5ms"}


def _call(name: str, function: Any) -> str:
    """Without annotations, which an editor shows better."""
    given = inspect.signature(function).parameters.values()
    bare = [x.replace(annotation=x.empty) for x in given if x.name != "self"]
    return name + str(inspect.Signature(bare)).replace("'", '"')


def _members(name: str, kind: type) -> Iterator[list[str]]:
    ours = [each for each in kind.__mro__ if each.__module__.startswith("fairbed")]
    yield from ([code(key), text] for key, text in attribute_docs(kind).items())
    found = [key for each in ours for key in vars(each) if not key.startswith(("_", "model_"))]
    for key in METHODS.get(name, found):
        member = inspect.getattr_static(kind, key)
        member = getattr(member, "__func__", member)
        if isinstance(member, property):
            yield [code(key), prose(member.__doc__)]
        elif inspect.isfunction(member) and member.__doc__:
            yield [code(_call(key, member).replace("cls, ", "")), " ".join(member.__doc__.split())]


def api() -> Iterator[str]:
    yield "# Python API"
    yield "These names of the module `fairbed` are public, and keep working in later releases."
    for name in sorted(fairbed.__all__, key=lambda each: (each[0].isupper(), each)):
        thing = getattr(fairbed, name)
        yield f"## {name}"
        if name in PARAMETER_TYPES:
            yield f"The type of a parameter that is written like `{PARAMETER_TYPES[name]}`."
            continue
        if inspect.isfunction(thing) or name in ("LayeredSender", "Scenario", "Testbed"):
            yield "\n".join(
                f"    {line}"
                for line in textwrap.wrap(_call(name, thing), 80, subsequent_indent="    ")
            )
        yield prose(thing.__doc__)
        if inspect.isclass(thing) and issubclass(thing, Enum):
            yield ", ".join(code(each.name) for each in thing)
        elif inspect.isclass(thing):
            if fields := getattr(thing, "model_fields", None):
                yield f"It has [these keys](result-keys.md): {', '.join(map(code, fields))}."
            if rows := list(_members(name, thing)):
                yield described(["Member", "Meaning"], rows)
    yield from _learning()
    yield from _fixtures()


def _learning() -> Iterator[str]:
    yield from ("## fairbed.learning", "This module needs the extra `gym`.", "### The environment")
    yield prose(TcpEnv.__doc__)
    for name in learning.__all__:
        thing = getattr(learning, name)
        yield from (f"### {name}", prose(thing.__doc__))
        if dataclasses.is_dataclass(thing):
            yield f"Its fields are {', '.join(code(x.name) for x in dataclasses.fields(thing))}."
        else:
            yield described(["Member", "Meaning"], _members(name, thing))


def _fixtures() -> Iterator[str]:
    yield "## Fixtures for pytest"
    own = {name: x for name, x in vars(pytest_plugin).items() if name.startswith("fairbed_")}
    yield table(["Fixture", "Meaning"], ([code(name), prose(x.__doc__)] for name, x in own.items()))
