"""Opens saved results, including those of an experiment that was cut short."""

import contextlib
import json
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from fairbed.analysis.ownership import RECORD, entries_in
from fairbed.analysis.results.result import FORMAT, Run
from fairbed.analysis.results.summary import point_key, summarise
from fairbed.analysis.views import Result
from fairbed.datapath.errors import InputError

RESULTS = "results.json"
JOURNAL = "run-*.json"  # finished runs that are not yet in results.json


def run_key(run: Run) -> tuple[str, str, int]:
    return point_key(run.point), run.scheme, run.repeat


def _read(path: Path) -> Any:
    try:
        return json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: this is not JSON ({error})") from error


def journal_of(folder: Path) -> list[str]:
    """Return the names of the runs beside `results.json`, without a user's files so named."""
    files = [path for path in sorted(folder.glob(JOURNAL)) if path.is_file()]
    recorded = set()
    with contextlib.suppress(OSError):
        if files and (folder / RECORD).is_file():
            recorded = {each.name for each in entries_in((folder / RECORD).read_bytes())}
    if RESULTS in recorded:
        return [path.name for path in files if path.name in recorded]
    return [path.name for path in files if _is_run(path)]


def _is_run(path: Path) -> bool:
    try:
        Run.model_validate(_read(path))
    except (InputError, ValidationError):
        return False
    return True


def load(path: str | Path) -> Result:
    """Open a results folder, or its `results.json`."""
    file = Path(path, RESULTS) if Path(path).is_dir() else Path(path)
    if not file.exists() and (inner := sorted(Path(path).glob(f"runs/*/{RESULTS}"))):
        raise InputError(f"{path} holds a study; name one of its results, like {inner[0].parent}")
    document = _read(file)
    version = document.get("format") if isinstance(document, dict) else None
    if not isinstance(version, int):
        raise InputError(f"{file}: this is not a fairbed result")
    if version > FORMAT:
        raise InputError(
            f"{file}: it has format {version}, and this reads up to {FORMAT}; upgrade fairbed"
        )
    try:
        result = Result.model_validate(document)
        journal = [] if result.complete else journal_of(file.parent)
        later = [Run.model_validate(_read(file.parent / each)) for each in journal]
    except ValidationError as failure:
        first = failure.errors()[0]
        key = ".".join(str(part) for part in first["loc"])
        raise InputError(f"{file}: damaged at {key}: {first['msg']}") from failure
    if later:
        result.runs = list({run_key(run): run for run in (*result.runs, *later)}.values())
        result.summary = summarise(result.runs)
    return result
