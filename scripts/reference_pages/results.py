"""The page of a result's keys and columns."""

from collections.abc import Iterator

from fairbed.analysis.results import result
from reference_pages.markdown import code, prose, table


def result_keys() -> Iterator[str]:
    yield "# Keys of results.json"
    yield (
        "These are the keys of [a result](results.md) whose names do not say it all. "
        "[result.schema.json](result.schema.json) has every one."
    )
    places: dict[str, type[result.Record]] = {
        "Top level": result.SavedResult,
        "host": result.Machine,
        "summary[]": result.Summary,
        "runs[]": result.Run,
        "runs[].flows[]": result.FlowResult,
        "runs[].groups[]": result.GroupResult,
        "runs[].links[]": result.LinkResult,
        "runs[].links[].wifi": result.AirResult,
        "runs[].fidelity": result.Fidelity,
    }
    for place, model in places.items():
        yield from filter(None, (f"## {place}", prose(model.__doc__)))
        fields = model.model_fields.items()
        rows = ([code(name), field.description] for name, field in fields if field.description)
        yield table(["Key", "Meaning"], rows)
