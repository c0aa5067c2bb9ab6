"""The files that runs use, and the copies that a result's folder keeps of them."""

import atexit
import contextlib
import hashlib
import itertools
import os
import re
import shutil
import tempfile
import warnings
from collections.abc import Callable, Iterable, Mapping
from functools import cache
from pathlib import Path

from fairbed.datapath.errors import FairbedWarning, InputError
from fairbed.scenario import limits
from fairbed.scenario.reading.migrations import bundled_name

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


def copies_of(inputs: object, *, folder: Path, bundled: Path) -> dict[str, Path]:
    """Return for each of a result's inputs a file with the content that its runs had.

    That is the file itself, or its copy in the result's folder, or a bundled file that has moved.
    """
    found = {}
    for path, digest in inputs.items() if isinstance(inputs, dict) else ():
        places = [Path(path).absolute(), folder / INPUTS / copy_name(path, str(digest))]
        if name := bundled_name(path):
            places.append(bundled / name)
        if place := next((each for each in places if _has(each, digest)), None):
            found[path] = place
        elif os.path.isfile(places[1]):
            warnings.warn(
                f"{places[1]} is not used, since it has changed after the runs; "
                "git changes line ends unless core.autocrlf is false",
                FairbedWarning,
                stacklevel=2,
            )
    return found


def copied_companions(stored: object, copies: Mapping[str, Path]) -> dict[Path, dict[str, Path]]:
    """Return where the companions are of each copy of code in a result, by the names it uses."""
    sources = stored.items() if isinstance(stored, dict) else ()
    return {
        copies[source]: {name: copies[x] for name, x in own.items() if str(x) in copies}
        for source, own in sources
        if source in copies and copies[source].parent.name == INPUTS and isinstance(own, dict)
    }


def laid_out(source: Path, name: str, companions: Mapping[str, Path]) -> Path:
    """Return a copy of a Python file with its companions beside it, for as long as we run."""
    files = {**companions, Path(name).name: source}
    for odd in (x for x in map(Path, files) if x.is_absolute() or ".." in x.parts):
        raise InputError(f'{name} cannot need "{odd}", which is not below its own folder')
    return _folder_with(tuple(files.items())) / Path(name).name


@cache
def _folder_with(files: tuple[tuple[str, Path], ...]) -> Path:
    top = tempfile.mkdtemp(prefix="fairbed-")
    atexit.register(shutil.rmtree, top, ignore_errors=True)
    folder = Path(top, "code")
    lay_out(dict(files), folder)
    return folder


def lay_out(files: Mapping[str, Path], folder: Path) -> None:
    """Copy each file to its name below the folder."""
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content.read_bytes())


def find_files(written: Iterable[str], find: Callable[[str], Path]) -> dict[str, Path]:
    """A scenario's `files`, with each folder replaced by what is in it."""
    files: dict[str, Path] = {}
    for name in map(Path, written):
        if name.is_absolute() or not name.parts or name.parts[0] == "~" or ".." in name.parts:
            raise InputError(f'"{name}" must be a file or a folder below the scenario file\'s own')
        path = find(str(name))
        if os.path.isdir(path):
            inside = itertools.islice(filter(Path.is_file, path.rglob("*")), limits.FILES + 1)
            files |= {str(name / each.relative_to(path)): each for each in sorted(inside)}
        else:
            files[str(name)] = path
    if len(files) > limits.FILES:
        raise InputError(f"they are past the limit of {limits.FILES} files; pack them into one")
    for path in files.values():
        if not os.path.isfile(path) or not os.access(path, os.R_OK):
            raise InputError(f"{path} is not a file that can be read")
    return files
