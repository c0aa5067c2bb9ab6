"""Reads a Mahimahi link trace: one whole number of milliseconds a line, never decreasing."""

from array import array
from functools import lru_cache
from pathlib import Path

from fairbed.datapath.errors import InputError
from fairbed.datapath.link.trace import Trace
from fairbed.testbed import limits
from fairbed.testbed.reading.textfile import read_text

_LATEST_MS = 2**32 - 1


def load_trace(path: Path) -> Trace:
    try:
        info = path.stat()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    return _load(path, info.st_mtime_ns, info.st_size)


@lru_cache(maxsize=8)
def _load(path: Path, modified_ns: int, size: int) -> Trace:
    return parse_trace(read_text(path, limits.TRACE_BYTES), str(path))


def parse_trace(text: str, name: str) -> Trace:
    times_ms = array("I")
    last = number = start = 0
    while start < len(text):  # in pieces, so that a long trace is never a list of strings
        end = text.find("\n", start + (1 << 20))
        end = len(text) if end < 0 else end
        for line in text[start:end].split("\n"):
            number += 1
            word = line if line.isdigit() else line.partition("#")[0].strip().strip('"')
            if not word:
                continue
            if not (word.isascii() and word.isdigit()) or len(word) > 10 or int(word) > _LATEST_MS:
                raise InputError(
                    f"{name}: line {number}: {line.strip()[:40]!r} is not a time; "
                    "write one whole number of milliseconds on each line"
                )
            time_ms = int(word)
            if time_ms < last:
                raise InputError(
                    f"{name}: line {number}: {time_ms} comes after {last}; times must not decrease"
                )
            times_ms.append(time_ms)
            last = time_ms
        start = end + 1
    if not last:
        raise InputError(f"{name}: a trace needs a last time above 0, which is its period")
    return Trace(times_ms)
