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
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)([eEdD][+-]?\d+)?|nan|inf)", re.IGNORECASE)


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
    """Numbers (n_row, n_column), lower-case column names if a header gives them, row labels, and the text above."""

    values: Array
    names: list[str] | None
    labels: list[str] | None
    preamble: str


def _cells(line: str) -> list[str]:
    line = line.replace("\N{MINUS SIGN}", "-").replace("\N{NO-BREAK SPACE}", " ").strip()
    delimiter = next((mark for mark in ";\t,|" if mark in line), None)
    if delimiter is None or (delimiter == "\t" and "," not in line and all(map(_NUMBER.fullmatch, line.split()))):
        return [cell.strip("\"'") for cell in line.split()]
    cells = [cell.strip(" \t\"'") for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    while cells and not cells[-1]:
        cells.pop()
    while cells and not cells[0]:
        cells.pop(0)
    # Beside another delimiter, a comma can only be a decimal comma.
    return [re.sub(r"^([+-]?\d+),(\d)", r"\1.\2", cell) for cell in cells] if delimiter != "," else cells


def _names(lines: list[str], count: int) -> list[str] | None:
    for line in reversed(lines):
        cells = _cells(re.sub(r"\s*(\[[^\]]*\]|\([^)]*\))", "", line.lstrip("#%! \t")))
        if len(cells) == count:
            return [re.sub(r"^\d+:", "", cell).lower() for cell in cells]
    return None


def read_table(path: str | Path, labelled: bool = False) -> Table:
    """Read columns split by spaces, tabs, commas or semicolons, below any titles and comments.

    With `labelled` the first column holds the rows' names, and is left out of `values` and `names`.
    """
    above: list[str] = []
    rows: list[list[float]] = []
    labels = []
    for number, line in enumerate(read_text(path, legacy=True).split("\n"), 1):
        cells = [] if line.lstrip(" \t\"").startswith(("#", "%", "!")) else _cells(line.split("#")[0])
        numbers = cells[labelled:]
        wrong = [cell for cell in numbers if not _NUMBER.fullmatch(cell)]
        if not rows and (not numbers or (wrong and (len(wrong) == len(numbers) or wrong[0] == numbers[0] or labelled))):
            if labelled and 0 < 2 * len(wrong) < len(numbers) and not line[:1].isalpha():
                raise InputError(f"{path}: line {number}: {wrong[0]!r} is not a number")
            above += [line] if line.strip() else []
        elif wrong:
            raise InputError(f"{path}: line {number}: {wrong[0]!r} is not a number")
        elif cells:
            row = [float(cell.lower().replace("d", "e")) for cell in numbers]
            if rows and len(row) != len(rows[0]):
                raise InputError(f"{path}: line {number}: {len(row)} numbers, where earlier rows have {len(rows[0])}")
            if not np.isfinite(row).all():
                raise InputError(f"{path}: line {number}: holds NaN or infinity")
            rows.append(row)
            labels.append(cells[0])
    if not rows:
        raise InputError(f"{path}: holds no rows of numbers")
    names = _names(above, len(rows[0]) + labelled)
    return Table(np.array(rows), names and names[labelled:], labels if labelled else None, "\n".join(above))
