"""Text files as people save them: decoding, and tables of numbers."""

import codecs
import csv
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..arrays import Array
from ..errors import InputError

MAX_TEXT_BYTES = 64 << 20
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eEdD][+-]?\d{1,3})?", re.ASCII)


def read_text(path: str | Path, legacy: bool = False) -> str:
    """Decode UTF-8, or UTF-16 or -32 by its mark, with any line ending.

    With `legacy` other bytes are read as Latin-1, which suits files whose meaning is all in ASCII.
    """
    try:
        if Path(path).stat().st_size > MAX_TEXT_BYTES:
            raise InputError(f"{path}: larger than the limit of {MAX_TEXT_BYTES >> 20} MB for a text file")
        data = Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if not legacy:
            line = data.count(b"\n", 0, error.start) + 1
            raise InputError(f"{path}: line {line}: not UTF-8 text; save the file as UTF-8") from None
        text = data.decode("latin-1")
    return re.sub(r"\r+\n?", "\n", text).rstrip("\x1a")


@dataclass(frozen=True)
class Table:
    """`rows` of cells by line number, lower-case column `names` if a header gives them, and the text above the rows."""

    path: str | Path
    rows: dict[int, list[str]]
    names: list[str] | None
    preamble: str

    @property
    def width(self) -> int:
        return len(next(iter(self.rows.values())))

    def numbers(self, column: int) -> Array:
        """One column. Those that nobody asks for may hold anything."""
        for line, cells in self.rows.items():
            if not _NUMBER.fullmatch(cells[column]):
                raise InputError(f"{self.path}: line {line}: {cells[column]!r} is not a finite number")
        return np.array([float(cells[column].lower().replace("d", "e")) for cells in self.rows.values()])


def _cells(line: str) -> list[str]:
    line = line.replace("\N{MINUS SIGN}", "-").replace("\N{NO-BREAK SPACE}", " ").strip()
    delimiter = next((mark for mark in ";\t,|" if mark in line), None)
    if delimiter is None or (delimiter == "\t" and "," not in line and all(map(_NUMBER.fullmatch, line.split()))):
        return [cell.strip("\"'") for cell in line.split()]
    cells = [cell.strip(" \t\"'") for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    while cells and not cells[-1]:
        cells.pop()
    # Beside another delimiter, a comma can only be a decimal comma.
    return [re.sub(r"^([+-]?\d+),(\d)", r"\1.\2", cell) for cell in cells] if delimiter != "," else cells


def _names(lines: list[str], count: int) -> list[str] | None:
    for line in reversed(lines):
        cells = _cells(re.sub(r"\s*(\[[^\]]*\]|\([^)]*\))", "", line.lstrip("#%! \t")))
        if len(cells) == count:
            return [re.sub(r"^\d+:", "", cell).lower() for cell in cells]
    return None


def _is_title(cells: list[str], labelled: bool) -> bool:
    """Whether a line above the first row is text, as against a row with a mistake in it."""
    words = [not _NUMBER.fullmatch(cell) for cell in cells if cell]
    return len(words) <= 2 * labelled or (words[0] and (not labelled or 2 * sum(words) > len(words)))


def read_table(path: str | Path, labelled: bool = False) -> Table:
    """Read columns split by spaces, tabs, commas or semicolons, below any titles. `labelled` rows have a name."""
    above: list[str] = []
    rows: dict[int, list[str]] = {}
    width = 0
    for number, line in enumerate(read_text(path, legacy=True).split("\n"), 1):
        cells = [] if line.lstrip(' \t"').startswith(("#", "%", "!")) else _cells(re.split(r"\s#", line)[0])
        if not rows and _is_title(cells, labelled):
            above += [line] if line.strip() else []
        elif any(cells):
            width = width or max(len(cells), len(_cells(above[-1])) if above and re.search("[,;]", line) else 0)
            if len(cells) > width or (len(cells) < width and not re.search("[,;\t]", line)):
                raise InputError(f"{path}: line {number}: {len(cells)} columns, where earlier rows have {width}")
            rows[number] = cells + [""] * (width - len(cells))
    if not rows:
        raise InputError(f"{path}: holds no rows of numbers")
    return Table(path, rows, _names(above, width), "\n".join(above))
