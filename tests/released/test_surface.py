"""What was released keeps working. The files beside this one were written by a release.

Never regenerate them. A new release adds a file of its own.
"""

import json
import subprocess
import sys
from pathlib import Path

import pytest

HERE = Path(__file__).parent


def losses(old, new, path=""):
    """What `new` lacks or has changed. It may have more, unless a caller would have to give it."""
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        old, new = dict(enumerate(old)), dict(enumerate(new))
    if not (isinstance(old, dict) and isinstance(new, dict)):
        return [] if old == new else [f"{path}: {old!r} became {new!r}"]
    added = (key for key in new.keys() - old.keys() if isinstance(new[key], dict))
    found = [f"{path}/{key} is now required" for key in added if new[key].get("required")]
    for key, value in old.items():
        found += losses(value, new[key], f"{path}/{key}") if key in new else [f"{path}/{key}"]
    return found


@pytest.fixture(scope="module")
def today():
    return json.loads(subprocess.check_output([sys.executable, "-P", HERE / "surface.py"]))


@pytest.mark.parametrize("release", sorted(HERE.glob("surface-*.json")), ids=lambda x: x.stem)
def test_names_signatures_flags_keys_and_fixtures_are_kept(today, release):
    assert losses(json.loads(release.read_text()), today) == []


def test_the_comparison_notices_each_kind_of_break():
    old = {"gone": {}, "run": {"seed": {"default": "None"}}}
    new = {"run": {"seed": {"default": "1"}, "more": {"required": True}}}
    assert len(losses(old, new)) == 3
