"""Tables, code and paragraphs in Markdown."""

import inspect
import json
import re
from collections.abc import Iterable, Sequence

_LONGEST_CELL = 200  # characters
_SENTENCE_END = re.compile(r"(?<=\.)(?<!et al\.) (?=[A-Z`]|iperf3|fairbed)")


def table(header: Iterable[str], rows: Iterable[Iterable[object]]) -> str:
    lines = [[*header], ["---"] * len([*header]), *rows]
    return "\n".join(
        "| " + " | ".join(str(x).replace("|", "/") for x in row) + " |" for row in lines
    )


def code(value: object) -> str:
    return "" if value is None else f"`{value if isinstance(value, str) else json.dumps(value)}`"


def described(header: Iterable[str], rows: Iterable[Sequence[str]]) -> str:
    """A table of names and their meanings. What is too long for a cell goes on in a list below."""
    short, notes = [], []
    for name, *middle, meaning in rows:
        text = " ".join(meaning.split())
        sentences = _SENTENCE_END.split(text)
        kept = 2 if len(" ".join(sentences[:2])) <= _LONGEST_CELL else 1
        if len(text) > _LONGEST_CELL and sentences[kept:]:
            notes.append(f"- **{re.sub(r'[(].*[)]', '()', name)}:** {' '.join(sentences[kept:])}")
            text = " ".join(sentences[:kept]) + " (More below.)"
        short.append([name, *middle, text])
    return "\n\n".join(filter(None, [table(header, short), "\n".join(notes)]))


def prose(text: str | None) -> str:
    """A docstring, with each paragraph and each item of a list on one line."""
    parts = inspect.cleandoc(text or "").replace("Departures:\n", "Departures:\n\n").split("\n\n")
    return "\n\n".join(
        part if part.startswith("    ") else re.sub(r"\n(?!- ) *", " ", part) for part in parts
    )
