"""Text files as people save them: decoding, and tables of numbers."""

import codecs
import csv
import gzip
import itertools
import re
import unicodedata
import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..arrays import Array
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
_BRACKETS = re.compile(r"\s*(?:\[[^\]]*\]|\([^)]*\))")
_UNIT = re.compile(r"|-|units?|none|text|deg(rees?)?|\N{DEGREE SIGN}|rad(ians?)?|arc(min|sec)|.?K.?2", re.IGNORECASE)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eEdD][+-]?\d{1,3})?", re.ASCII)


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


@dataclass(frozen=True)
class Table:
    """`rows` of cells by line number, and the text above them.

    If a header gives them, `names` holds the columns' names in lower case. `units` holds theirs, or "".
    """

    path: str | Path
    rows: dict[int, list[str]]
    names: list[str] | None
    units: list[str]
    preamble: str

    @property
    def width(self) -> int:
        return len(next(iter(self.rows.values())))

    def numbers(self, column: int) -> Array:
        """One column. Those that nobody asks for may hold anything."""
        values = []
        for line, cells in self.rows.items():
            text = as_number(cells[column])
            if not _NUMBER.fullmatch(text):
                raise InputError(f"{self.path}: line {line}: {cells[column]!r} is not a finite number")
            values.append(float(text.lower().replace("d", "e")))
        return np.array(values)


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        cells = [cell.strip("\"'") for cell in re.findall(r'"[^"]*"|\S+', line)]
    else:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        cells = [cell.strip(" \t\"'") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def as_number(cell: str) -> str:
    """A cell in Python's spelling, if it is a number. A comma that is left inside one can only be a decimal comma."""
    if _NUMBER.fullmatch(cell):
        return cell
    plain = (
        re.sub("[\N{MINUS SIGN}\N{EN DASH}]", "-", unicodedata.normalize("NFKC", cell))
        .replace(",", ".")
        .removesuffix("\N{DEGREE SIGN}")
    )
    return plain if _NUMBER.fullmatch(plain) else cell


def _splits(line: str) -> list[list[str]]:
    """The line's cells for each delimiter that it holds, the likeliest first."""
    line = line.replace("\N{NO-BREAK SPACE}", " ").strip()
    return [_split(line, mark) for mark in ";\t,| " if mark in line or mark == " "]


def split_cells(line: str) -> list[str]:
    """A row's cells, by the delimiter that finds the most numbers in it: a name may hold any of the others."""
    splits = _splits(line)
    if len(splits) == 1:
        return splits[0]
    scores = [sum(bool(_NUMBER.fullmatch(as_number(cell))) for cell in cells) for cells in splits]
    # Spaces also part the words of a name, so they count only if they leave a single cell that is no number.
    if len(splits[-1]) - scores[-1] > 1:
        scores[-1] = 0
    return splits[scores.index(max(scores))]


def _header(lines: list[str], count: int) -> tuple[list[str] | None, list[str]]:
    """The columns' names, from the last line that has one for each; and their units, in brackets or in a row below."""
    units = [""] * count
    for line in reversed(lines):
        line = line.lstrip("#%! \t").replace("@", "")
        # A unit may hold any delimiter, so each is swapped for its number while the line is split.
        bracketed = [text.strip(" []()") for text in _BRACKETS.findall(line)]
        numbers = itertools.count()
        marked = _BRACKETS.sub(lambda _, numbers=numbers: f"@{next(numbers)}", line)  # type: ignore[misc]
        for cells in _splits(marked):
            names = [re.sub(r"^\d+:|@\d+", "", cell).strip() for cell in cells]
            found = [bracketed[int(mark[1])] if (mark := re.search(r"@(\d+)$", cell)) else "" for cell in cells]
            if len(cells) <= count and any(cells) and all(map(_UNIT.fullmatch, names)):
                units = [unit or name for unit, name in zip(found, names, strict=True)] + [""] * (count - len(cells))
                break
            if len(cells) == count:
                return [name.lower() for name in names], [a or b for a, b in zip(found, units, strict=True)]
    return None, units


def _is_title(cells: list[str], labelled: bool) -> bool:
    """Whether a line above the first row is text, as against a row with a mistake in it."""
    words = [not _NUMBER.fullmatch(as_number(cell)) for cell in cells if cell]
    return len(words) <= 2 * labelled or (words[0] and (not labelled or 2 * sum(words) > len(words)))


def read_table(path: str | Path, labelled: bool = False) -> Table:
    """Read columns split by spaces, tabs, commas or semicolons, below any titles. `labelled` rows have a name."""
    above: list[str] = []
    rows: dict[int, list[str]] = {}
    width = 0
    for number, line in enumerate(read_text(path, legacy=True).split("\n"), 1):
        cells = [] if line.lstrip(' \t"').startswith(("#", "%", "!")) else split_cells(re.split(r"\s#", line)[0])
        if not rows and _is_title(cells, labelled):
            above += [line] if line.strip() else []
        elif any(cells):
            width = width or max(len(cells), len(split_cells(above[-1])) if above and re.search("[,;]", line) else 0)
            if len(cells) > width or (len(cells) < width and not re.search("[,;\t]", line)):
                raise InputError(f"{path}: line {number}: {len(cells)} columns, where earlier rows have {width}")
            rows[number] = cells + [""] * (width - len(cells))
    if not rows:
        raise InputError(f"{path}: holds no rows of numbers")
    names, units = _header(above, width)
    # Spreadsheets keep columns that are empty and have no name.
    used = [i for i in range(width) if (names and names[i]) or any(cells[i] for cells in rows.values())]
    rows = {number: [cells[i] for i in used] for number, cells in rows.items()}
    return Table(path, rows, names and [names[i] for i in used], [units[i] for i in used], "\n".join(above))
