"""The page of a result's keys and columns."""

from collections.abc import Iterator

from fairbed.analysis.results import result
from fairbed.analysis.results.transfer_rows import COLUMNS, TransferRow
from reference_pages.attributes import attribute_docs
from reference_pages.markdown import code, described, prose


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
        "runs[].flows[].transfers": result.Transfers,
        "runs[].flows[].transfers.slowdown": result.Slowdown,
        "runs[].flows[].queries": result.Queries,
        "runs[].groups[]": result.GroupResult,
        "runs[].links[]": result.LinkResult,
        "runs[].links[].wifi": result.AirResult,
        "runs[].fidelity": result.Fidelity,
    }
    for place, model in places.items():
        yield from filter(None, (f"## {place}", prose(model.__doc__)))
        fields = model.model_fields.items()
        texts = {name: field.description for name, field in fields if field.description}
        rows = ([code(name), text[0].upper() + text[1:]] for name, text in texts.items())
        yield described(["Key", "Meaning"], rows)
    yield from ("## transfers.csv", "This file has a row for each transfer of a run.")
    columns = zip(COLUMNS, attribute_docs(TransferRow).values(), strict=True)
    yield described(["Column", "Meaning"], ([code(name), text] for name, text in columns))
