"""The copies that a result's folder keeps of the files that its runs used."""

import contextlib
import hashlib
import re
from pathlib import Path

INPUTS = "inputs"


def digest_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def copy_name(path: str, digest: str) -> str:
    """Two files may have one name, so a part of the hash goes before it."""
    name = re.sub(r"[^\w.+-]", "_", Path(path).name)[-100:]
    return name if name.startswith(digest[:12]) else f"{digest[:12]}-{name}"


def _has(path: Path, digest: str) -> bool:
    with contextlib.suppress(OSError, ValueError):
        return path.is_file() and digest_of(path) == digest
    return False


def copies_of(inputs: object, folder: Path) -> dict[str, Path]:
    """For each input, a file with the content that the runs had: itself, or else its copy."""
    found = {}
    for path, digest in inputs.items() if isinstance(inputs, dict) else ():
        places = Path(path), folder / INPUTS / copy_name(path, str(digest))
        if place := next((each for each in places if _has(each, digest)), None):
            found[path] = place
    return found
