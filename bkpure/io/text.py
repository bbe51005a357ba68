"""Decoding text files as people save them."""

import codecs
import gzip
import re
import zlib
from pathlib import Path

from ..errors import InputError, raise_if_exhausted

MAX_TEXT_BYTES = 64 << 20
_GZIP_MARK = b"\x1f\x8b"
_ZIP_MARK = b"PK\x03\x04"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WINDOWS_1252 = {code: bytes([code]).decode("cp1252", "ignore") or chr(code) for code in range(0x80, 0xA0)}


def read_text(path: str | Path, legacy: bool = False) -> str:
    """Decode UTF-8, or UTF-16 or -32 by its mark, with any line ending.

    With `legacy` other bytes are read as Windows-1252 or Latin-1, which suits files whose meaning is all in ASCII.
    """
    try:
        with open(path, "rb") as file:
            data = file.read(MAX_TEXT_BYTES + 1)
        if data.startswith(_GZIP_MARK):
            with gzip.open(path) as zipped:
                data = zipped.read(MAX_TEXT_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise_if_exhausted(error)
        raise InputError(f"{path}: {getattr(error, 'strerror', None) or error}") from None
    if len(data) > MAX_TEXT_BYTES:
        raise InputError(f"{path}: larger than the limit of {MAX_TEXT_BYTES >> 20} MB for a text file")
    if data.startswith(_ZIP_MARK):
        raise InputError(f"{path}: is a workbook or a zip archive, and not text; save the table as CSV")
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if not legacy:
            line = data.count(b"\n", 0, error.start) + 1
            raise InputError(f"{path}: line {line}: not UTF-8 text; save the file as UTF-8") from None
        text = data.decode("latin-1").translate(_WINDOWS_1252)
    return re.sub(r"\r+\n?", "\n", text).rstrip("\x1a")


def is_unicode(path: str | Path) -> bool:
    """Whether a readable file can be decoded without guessing its code page."""
    try:
        read_text(path)
    except InputError:
        return False
    return True
