"""The pages of the keys that a user's files may have."""

import dataclasses
from collections.abc import Iterator
from typing import Any

from pydantic import TypeAdapter

from fairbed.router.site import spec as site_spec
from fairbed.scenario.reading import spec
from reference_pages.markdown import code, prose, table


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
    return table(["Key", "Default", "Meaning"], rows)


def keys() -> Iterator[str]:
    yield "# Scenario keys"
    yield "[Scenario files](scenarios.md) explains values, and the larger features."
    yield from ("## Top level", _keys(spec.Spec))
    yield from ("## Link", "A `[[link]]` carries traffic both ways.")
    yield _keys(spec.LinkSpec, spec.ImpairmentSpec, spec.AccessPointSpec)
    yield "A step of a `schedule` has `at`, and `rate`, `delay`, `buffer`, `up` or impairments."
    yield from ("## Impairment keys", _keys(spec.ImpairmentSpec))
    yield from ("## Flow", _keys(spec.FlowSpec))
    yield "## Flow types"
    yield "The last six keys above work only with the types that list them here."
    rows = []
    for name, kind in spec.FLOW_TYPES.items():
        own = [(x.name, _written(x.type, x.default)) for x in dataclasses.fields(kind)]
        listed = [code(key) + f" ({default})" * bool(default) for key, default in own]
        rows.append(
            [code(name), ", ".join([*listed, *map(code, kind.shared_keys)]), prose(kind.__doc__)]
        )
    yield table(["Type", "Keys, with defaults", "What it sends"], rows)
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
