"""The cells of one line of a text table, and the numbers in them."""

import csv
import re
import unicodedata
from contextlib import suppress

import numpy as np

from ..arrays import Array

SPACES = " "
GAPS = "  "
"""The delimiter of aligned columns whose cells hold single spaces: two or more spaces, or a tab."""
ANGLES = "   "
"""Spaces, except those within a position such as 13 25 27.6 -43 01 09."""
MARKS = ";|\t,"
"""The other delimiters, starting with those that a cell is least likely to hold."""

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eEdD][+-]?\d{1,3})?", re.ASCII)
_SEXAGESIMAL = re.compile(
    r"(?P<sign>[+-]?)(?P<whole>\d{1,3})(?P<mark>\s*[:hd\N{DEGREE SIGN}]\s*|\s+(?=\d\d\s+\d\d))"
    r"(?P<minutes>\d\d?(?:\.\d*)?)(?:\s*[:m'\N{PRIME}\s]\s*(?P<seconds>\d\d?(?:\.\d*)?))?[ms'\"\N{PRIME}]*",
    re.ASCII,
)
_ANGLE_OR_WORD = re.compile(r'"[^"]*"|\d\d? \d\d \d\d\S*(?= +[+-]\d\d? \d\d \d\d)|[+-]\d\d? \d\d \d\d\S*|\S+')
_PLAIN_NUMBERS = re.compile(r"[-+.\deE ]*", re.ASCII)
_RUN_OF_NUMBERS = re.compile(r"[-+.,\deE]*\d[\s,;]+[-+.,;\deE\s]*\d")


def _plain(cell: str) -> str:
    """A cell without typography. A comma that is left inside a number can only be a decimal comma."""
    return re.sub("[\N{MINUS SIGN}\N{EN DASH}]", "-", unicodedata.normalize("NFKC", cell)).replace(",", ".")


def number(cell: str) -> float | None:
    """The number in a cell, however it is spelled; None if there is none."""
    if not _NUMBER.fullmatch(cell):
        cell = _plain(cell).removesuffix("\N{DEGREE SIGN}")
        if not _NUMBER.fullmatch(cell):
            return None
    return float(cell.lower().replace("d", "e"))


def numbers(cells: list[str]) -> Array:
    """The number in each cell, or NaN."""
    if _PLAIN_NUMBERS.fullmatch(" ".join(cells)):
        # NumPy reads the usual spelling many times faster.
        with suppress(ValueError):
            return np.array(cells, float)
    return np.array([number(cell) for cell in cells], float)


def sexagesimal(cell: str) -> tuple[float, str] | None:
    """The value of a cell such as -43:01:09 or 13h25m27.6s, and the mark after its first part; None for other cells."""
    found = _SEXAGESIMAL.fullmatch(_plain(cell))
    if not found:
        return None
    minutes = float(found["minutes"])
    seconds = float(found["seconds"] or 0)
    if minutes >= 60 or seconds > 60:
        return None
    size = int(found["whole"]) + minutes / 60 + seconds / 3600
    if found["sign"] == "-":
        size = -size
    return size, found["mark"].strip()


def is_value(cell: str) -> bool:
    """Whether a cell holds a number or a sexagesimal angle."""
    return number(cell) is not None or sexagesimal(cell) is not None


def split(line: str, delimiter: str) -> list[str]:
    """A line's cells, without their quotes, and without the empty ones at its end."""
    if delimiter == SPACES and '"' not in line and "'" not in line:
        return line.split()
    if delimiter == ANGLES:
        cells = _ANGLE_OR_WORD.findall(line)
    elif delimiter == SPACES:
        cells = re.findall(r'"[^"]*"|\S+', line)
    elif delimiter == GAPS:
        cells = re.split(r"\s{2,}|\t", line.strip())
    elif '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    else:
        cells = line.split(delimiter)
    cells = [cell.strip(" \t\"'") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def delimiter_of(line: str) -> str:
    """What parts a row that holds numbers: the first mark that sets one free and leaves none stuck together."""
    for mark in MARKS:
        if mark not in line:
            continue
        cells = split(line, mark)
        stuck = any(_RUN_OF_NUMBERS.fullmatch(cell) and not is_value(cell) for cell in cells)
        if any(map(is_value, cells)) and not stuck:
            return mark
    return SPACES
