"""Writes the manual's reference pages from the code. `zensical serve` then shows the site.

Usage: .venv/bin/python scripts/manual.py
"""

from pathlib import Path

from fairbed.cli.publish import schema_of
from reference_pages.catalogues import bundle, cases, checks, departures, parameters
from reference_pages.command_line import commands
from reference_pages.files import keys, site
from reference_pages.python import api
from reference_pages.readers import formats, tc_words
from reference_pages.results import result_keys

REFERENCE = Path(__file__).parents[1] / "docs" / "reference"
NOTICE = "<!-- scripts/manual.py writes this page from the code. -->"
WRITERS = (
    *(commands, keys, site, formats, tc_words, bundle, parameters, departures),
    *(result_keys, checks, cases, api),
)


def pages() -> dict[str, str]:
    written = {
        f"{each.__name__.replace('_', '-')}.md": "\n\n".join([*each(), NOTICE]) for each in WRITERS
    }
    return written | {f"{which}.schema.json": schema_of(which) for which in ("result", "scenario")}


if __name__ == "__main__":
    for file, text in pages().items():
        (REFERENCE / file).write_text(text + "\n")
