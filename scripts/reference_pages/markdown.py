"""Tables, code and paragraphs in Markdown."""

import inspect
import json
from collections.abc import Iterable


def table(header: Iterable[str], rows: Iterable[Iterable[object]]) -> str:
    lines = [[*header], ["---"] * len([*header]), *rows]
    return "\n".join(
        "| " + " | ".join(str(x).replace("|", "/") for x in row) + " |" for row in lines
    )


def code(value: object) -> str:
    return "" if value is None else f"`{value if isinstance(value, str) else json.dumps(value)}`"


def prose(text: str | None) -> str:
    return "\n\n".join(
        " ".join(part.split()) for part in inspect.cleandoc(text or "").split("\n\n")
    )
