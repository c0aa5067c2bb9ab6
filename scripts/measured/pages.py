"""The places for figures in the manual. Each lies between two comments, and has a name."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from fairbed.studies.study.writing import TextTable

ROOT = Path(__file__).parents[2]
PICTURES = ROOT / "docs" / "pictures"
BLOCK = re.compile(r"(<!-- measured: (?P<name>[\w-]+) -->).*?(<!-- end -->)", re.S)


def pages() -> list[Path]:
    return [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def filled(page: str, name: str, text: str) -> str:
    """Return the page with this text in that block. Text of one line stays inside its sentence."""
    body = f"\n\n{text.strip()}\n\n" if "\n" in text else text
    return BLOCK.sub(lambda x: x[1] + body + x[3] if x["name"] == name else x[0], page)


def fill(name: str, text: str) -> Path:
    """Write a block, and return the one page that has it."""
    (page,) = (each for each in pages() if f"<!-- measured: {name} -->" in each.read_text())
    page.write_text(filled(page.read_text(), name, text))
    return page


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    cells = [[x if isinstance(x, str) else str(x) for x in row] for row in rows]
    return TextTable(header, cells).markdown()
