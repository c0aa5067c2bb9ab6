"""The pages of the keys that a user's files may have."""

import dataclasses
from collections.abc import Iterator
from typing import Any

from pydantic import TypeAdapter

from fairbed.router.site import spec as site_spec
from fairbed.scenario.flow_keys import FlowKeys
from fairbed.scenario.reading import spec
from fairbed.scenario.tcp import TcpSettings
from reference_pages.markdown import code, described, prose


def _written(annotation: Any, default: object) -> str:
    """As a file would have it. An empty or absent default is left blank."""
    if default in (None, (), [], {}):
        return ""
    return code(TypeAdapter(annotation).dump_python(default, mode="json"))


def _keys(model: Any, *without: Any) -> str:
    fields = sorted(model.model_fields.items(), key=lambda each: not each[1].is_required())
    rows = [
        [
            code(field.alias or name),
            "required"
            if field.is_required()
            else _written(field.rebuild_annotation(), field.default),
            field.description,
        ]
        for name, field in fields
        if field.description and not any(name in each.model_fields for each in without)
    ]
    return described(["Key", "Default", "Meaning"], rows)


def _flow_type(kind: type[FlowKeys]) -> Iterator[str]:
    yield from (f"### {kind.name}", prose(kind.__doc__))
    rows = [
        [
            code(x.name),
            "required" if x.name in kind.required else _written(x.type, x.default),
            x.metadata["doc"],
        ]
        for x in dataclasses.fields(kind)
    ]
    if rows:
        yield described(["Key", "Default", "Meaning"], rows)
    if shared := ", ".join(map(code, kind.shared_keys)):
        yield f"It {'also ' * bool(rows)}takes {shared}."


def keys() -> Iterator[str]:
    yield "# Scenario keys"
    yield "[Scenario files](scenarios.md) explains values, and the larger features."
    yield from ("## Top level", _keys(spec.Spec))
    yield from ("## Link", "A `[[link]]` carries traffic both ways.")
    yield _keys(spec.LinkSpec, spec.ImpairmentSpec, spec.AccessPointSpec)
    yield "A step of a `schedule` has `at`, and `rate`, `delay`, `buffer`, `up` or impairments."
    yield "## Impairment keys"
    yield "These work on a link, in its `reverse`, in its `schedule` and with `fairbed set`."
    yield _keys(spec.ImpairmentSpec)
    yield from ("## Flow", _keys(spec.FlowSpec))
    yield "## Flow types"
    yield "The last six keys above work only with the types that list them here."
    for kind in spec.FLOW_TYPES.values():
        yield from _flow_type(kind)
    yield from ("## TCP", "These are the keys of `tcp`, at the top level, in a host or in a flow.")
    settings = ([code(x.name), x.metadata["doc"]] for x in dataclasses.fields(TcpSettings))
    yield described(["Key", "Meaning"], settings)
    yield from (
        "## Host",
        "Traffic between two hosts of one router is shaped only by any lines of their own.",
    )
    yield _keys(spec.HostSpec, spec.StationSpec)
    yield from ("## Fabric", "These are the keys of `fabric`.", _keys(spec.FabricSpec))
    yield from ("## Wi-Fi", "These are keys of a link.", _keys(spec.AccessPointSpec))
    yield from ("And these are keys of a host at that link's `to`.", _keys(spec.StationSpec))
    yield from ("## Group", _keys(spec.GroupSpec))


def site() -> Iterator[str]:
    yield "# A site's file"
    yield "These are the keys of the file that [`fairbed router`](../how-to/router.md) reads."
    yield from ("## Top level", _keys(site_spec.SiteSpec))
    yield from ("## Interface", _keys(site_spec.InterfaceSpec))
    yield from ("## Group", _keys(site_spec.SubscriberSpec))
