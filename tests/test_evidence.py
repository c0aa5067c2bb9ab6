"""Measured figures are written into the manual by scripts/evidence.py, and stand once."""

import importlib
import json
import re
from pathlib import Path

import pytest

SCRIPTS = Path(__file__).parents[1] / "scripts"


@pytest.fixture
def measured(monkeypatch):
    monkeypatch.syspath_prepend(SCRIPTS)
    return lambda name: importlib.import_module(f"measured.{name}")


def test_each_part_has_one_block_which_shows_its_present_command(measured):
    pages = measured("pages")
    blocks = [x for page in pages.pages() for x in pages.BLOCK.finditer(page.read_text())]
    by_name = {block["name"]: block[0] for block in blocks}
    assert len(by_name) == len(blocks)
    parts = (part for part in measured("parts").PARTS.values() if part.name != "demo")
    assert [x.name for x in parts if f"\n{x.command}\n" not in by_name[x.name]] == []


def test_filling_a_block_changes_nothing_else(measured):
    page = "a <!-- measured: x -->1<!-- end --> b <!-- measured: y -->2<!-- end --> c"
    assert measured("pages").filled(page, "y", r"\1") == page.replace("2", r"\1")


def test_the_suites_table_has_the_range_of_the_cases_and_counts_their_verdicts(measured, tmp_path):
    claims = [
        {"experiment": "modern/flood", "claim": f"{case}: utilisation", "allowed": "at least 0.95"}
        | {"measured": mean, "ci95": 0.001, "verdict": verdict, "in_range": inside, "repeats": 3}
        for case, mean, verdict, inside in [
            ("a", 0.99, "holds", 3),
            ("b", 0.9, "differs", 0),
            ("unseen-c", 0.95, "inconclusive", 2),
        ]
    ]
    (tmp_path / "claims.json").write_text(json.dumps({"runs": 9, "claims": claims}))
    text = measured("studies").suite(tmp_path)[""]
    assert re.findall(r"\| Utilisation .*", text) == [
        "| Utilisation | at least 0.95 | 0.900 | 0.990 | 1 | 1 | 0 |",
        "| Utilisation | at least 0.95 | 0.950 | 0.950 | 0 | 0 | 1 |",
    ]
    assert "| b: utilisation | at least 0.95 | 0.900 | 0.001 |" in text
