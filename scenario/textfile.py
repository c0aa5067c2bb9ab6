"""Reads a text file as people save it: in Unicode or Windows-1252, and perhaps with gzip."""

import gzip
import io
import math
import os
import re
import stat
import zlib
from collections.abc import Callable, Hashable
from functools import lru_cache
from pathlib import Path
from typing import Any, TypeVar, cast

from fairbed.datapath.errors import InputError
from fairbed.scenario import limits

_Options = TypeVar("_Options", bound=Hashable)
_Parsed = TypeVar("_Parsed")

_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252", "latin_1"]
_GZIP = b"\x1f\x8b"
_ARCHIVES = (b"PK\3\4", b"\xfd7zXZ", b"\xd0\xcf\x11\xe0")
_ODD_SPACES = re.compile("[\xa0\u2000-\u200a\u202f\u205f\u3000]")
_INVISIBLE = re.compile("[\ufeff\u200b\u2060\x1a]|(?<!\0)\0(?!\0)")  # a run of NULs is damage
_FENCE = re.compile(r"^[ \t]*(?:```|~~~)[\w-]*[ \t]*$", re.M)


def _decoded(data: bytes) -> str:
    """The text in the first of the encodings that fits all of it.

    The library's statistics get one character to judge by. With more, they take some valid UTF-8
    for another encoding, since a table is not prose.
    """
    if data.isascii() and b"\0" not in data:  # which spares loading the library
        return data.decode()
    from charset_normalizer import from_bytes

    matches = from_bytes(
        data,
        steps=1,
        chunk_size=1,
        threshold=math.inf,
        cp_isolation=_ENCODINGS,
        preemptive_behaviour=False,
    )
    return str(matches.best())


def read_text(path: Path, most_bytes: int) -> str:
    """The text, with every line where it was, so that line numbers hold."""
    try:
        with path.open("rb", buffering=0) as file:
            regular = stat.S_ISREG(os.fstat(file.fileno()).st_mode)
            data = file.read(most_bytes + 1)
            while not regular and len(data) <= most_bytes and (more := file.read(1 << 20)):
                data += more
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    if data.startswith(_GZIP) and len(data) <= most_bytes:
        try:
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(most_bytes + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"{path}: its gzip data is damaged or cut off") from error
    if data.startswith(_ARCHIVES):
        raise InputError(
            f"{path}: this is an archive or a spreadsheet; unpack it, or save it as CSV"
        )
    if len(data) > most_bytes:
        raise InputError(f"{path}: the file is larger than the limit of {most_bytes >> 20} MiB")
    text = _decoded(data)
    del data
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if not text.isascii() or "\x1a" in text or "\0" in text:
        text = _INVISIBLE.sub("", _ODD_SPACES.sub(" ", text))
    return _FENCE.sub("", text) if "```" in text or "~~~" in text else text


def load_data(path: Path, parse: Callable[[str, _Options], _Parsed], options: _Options) -> _Parsed:
    """Parse a log or a table, or recall it if the file has not changed. An error names the file."""
    try:
        info = path.stat()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    return cast(_Parsed, _load(path, parse, options, info.st_mtime_ns, info.st_size))


@lru_cache(maxsize=16)
def _load(
    path: Path, parse: Callable[[str, Any], object], options: Hashable, modified_ns: int, size: int
) -> object:
    text = read_text(path, limits.TRACE_BYTES)
    try:
        return parse(text, options)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
