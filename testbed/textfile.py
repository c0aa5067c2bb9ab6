"""Reads a text file as people save it: any Unicode encoding or line ending, and perhaps gzip."""

import codecs
import gzip
import io
import os
import re
import stat
import zlib
from pathlib import Path

from fairbed.datapath.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_GZIP = b"\x1f\x8b"
_ARCHIVES = (b"PK\3\4", b"\xfd7zXZ", b"\xd0\xcf\x11\xe0")
_ODD_SPACES = re.compile("[\xa0\u2000-\u200a\u202f\u205f\u3000]")
_INVISIBLE = re.compile("[\ufeff\u200b\u2060\x1a]")
_FENCE = re.compile(r"^[ \t]*(?:```|~~~)[\w-]*[ \t]*$", re.M)
UNDECODED = re.compile("[\udc80-\udcff]")  # stands for each byte that was not UTF-8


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
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:400]:  # UTF-16 without its mark
        encoding = "utf-16-be" if data[:400:2].count(0) > data[1:400:2].count(0) else "utf-16-le"
    try:
        text = data.decode(encoding, "surrogateescape" if encoding == "utf-8" else "strict")
    except UnicodeDecodeError as error:
        raise InputError(f"{path}: this is not a text file; save it as UTF-8") from error
    del data
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if not text.isascii() or "\x1a" in text:
        text = _INVISIBLE.sub("", _ODD_SPACES.sub(" ", text))
    return _FENCE.sub("", text) if "```" in text or "~~~" in text else text
