"""A table of someone else's, whatever its format: columns with the names and units that the file gives them."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import InputError
from .cells import numbers
from .units import NO_UNIT, Unit, Units, looks_like_unit, unit_called, units_in

_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
_ABOUT_ALL = re.compile(r"\W*((all|units?|values?|columns?|everything|are|is|given|in)\W+)*")


def bare_name(heading: str) -> str:
    """A heading in lower case, without a unit at its end: freq for Freq_mHz and for freq/GHz."""
    name = heading.lower().strip()
    found = re.fullmatch(r"(.+?)(?: in |_in_|[_/ ])(.+)", name)
    while found and not looks_like_unit(found[2]):
        found = re.fullmatch(rf"({re.escape(found[1])}.+?)(?: in |_in_|[_/ ])(.+)", name)
    return found[1].strip(" ,") if found else name


def is_called(heading: str, pattern: str) -> bool:
    """Whether a heading, with or without its unit, is a whole match of a lower-case pattern."""
    return bool(heading) and any(re.fullmatch(pattern, name) for name in (heading.lower(), bare_name(heading)))


@dataclass(frozen=True, eq=False)
class Column:
    """One column. Those that nobody asks for may hold anything.

    `heading` and `unit` are as the file writes them, and `note` is what its comments say of this column; each may be
    empty. `lines` holds each cell's line in a text file. `decimal_marks` are those that the table clearly uses.
    """

    path: str | Path
    cells: Sequence[str] | Array
    heading: str = ""
    unit: str = ""
    note: str = ""
    lines: Sequence[int] | None = None
    decimal_marks: str = ""

    @property
    def name(self) -> str:
        """The heading in lower case, without its unit."""
        return bare_name(self.heading)

    def place(self, row: int) -> str:
        """Where a cell is, to open a message with."""
        if self.lines is None:
            return f"{self.path}: {self.heading or 'table'}, row {row + 1}"
        return f"{self.path}: line {self.lines[row]}"

    def texts(self) -> list[str]:
        """The cells as text."""
        return [str(cell).strip() for cell in self.cells]

    def numbers(self) -> Array:
        """The cells as finite numbers (n_row,), in the file's own unit."""
        if isinstance(self.cells, np.ndarray) and self.cells.dtype.kind in "fiu":
            values = self.cells.astype(float)
        else:
            values = numbers(self.texts())
        for row in np.flatnonzero(~np.isfinite(values)):
            raise InputError(f"{self.place(row)}: {self.texts()[row]!r} is not a finite number")
        if self.decimal_marks:
            self._check_decimal_marks()
        return values

    def _check_decimal_marks(self) -> None:
        for row, cell in enumerate(self.cells):
            found = _THOUSANDS.fullmatch(cell)
            if found and self.decimal_marks != found[1]:
                raise InputError(f"{self.place(row)}: {cell!r} may hold a mark for thousands; write it without one")


@dataclass(frozen=True, eq=False)
class Table:
    """`preamble` is the text above the rows, but for the header and the row of units.

    `meta` holds a FITS header's cards, or an ECSV or IPAC table's keys.
    """

    path: str | Path
    columns: list[Column]
    preamble: str = ""
    meta: Mapping[str, Any] = field(default_factory=dict)

    @property
    def named(self) -> bool:
        """Whether a header names the columns."""
        return any(column.heading for column in self.columns)

    def matching(self, pattern: str) -> list[Column]:
        """The columns whose name is a whole match of a lower-case pattern."""
        return [column for column in self.columns if is_called(column.heading, pattern)]

    def find(self, *patterns: str) -> Column | None:
        """The column whose name matches the first of the patterns that any name does. Two such are refused."""
        for pattern in patterns:
            found = self.matching(pattern)
            if len(found) > 1:
                raise InputError(f"{self.path}: has both the columns {found[0].heading} and {found[1].heading}")
            if found:
                return found[0]
        return None

    def chosen(self, column: int | str) -> Column:
        """The column that a user gives by name, or by its number from 1."""
        if isinstance(column, str):
            found = self.find(re.escape(column.lower()))
            if found:
                return found
        elif 1 <= column <= len(self.columns):
            return self.columns[column - 1]
        headings = [column.heading for column in self.columns if column.heading]
        raise InputError(
            f"{self.path}: column: {column!r} is neither a number from 1 to {len(self.columns)} nor one of {headings}"
        )

    def stated_units(self, column: Column, units: Units, about: str = "") -> list[Unit]:
        """Those of `units` that the file gives for a column, in the nearest place where it gives any.

        The places are the column's own unit, its heading, its note, and the text above the table. That counts where
        it speaks of all columns, of this one by name, or of something that the lower-case pattern `about` matches.
        """
        if not NO_UNIT.fullmatch(column.unit):
            unit = unit_called(column.unit, units)
            if unit is None:
                raise InputError(
                    f"{self.path}: {column.heading or 'a column'}: its unit {column.unit!r} is not one of "
                    + ", ".join(unit.name for unit in units)
                )
            return [unit]
        for text in (column.heading, column.note):
            found = [unit for _, unit in units_in(text, units)]
            if found:
                return list(dict.fromkeys(found))
        subject = "|".join(filter(None, [re.escape(column.name), about])) or "(?!)"
        mentions = list(units_in(self.preamble, units))
        found = [unit for lead, unit in mentions if re.search(rf"(?<![a-z])({subject})s?(?![a-z])", lead)]
        found = found or [unit for lead, unit in mentions if _ABOUT_ALL.fullmatch(lead)]
        return list(dict.fromkeys(found))

    def values(self, column: Column, units: Units, about: str = "") -> Array:
        """A column's numbers (n_row,) in the first of `units`, which they are taken to have unless the file says."""
        stated = self.stated_units(column, units, about) or units[:1]
        if len(stated) > 1:
            raise InputError(
                f"{self.path}: its text gives {column.heading or 'a column'} both in {stated[0].name} and in "
                f"{stated[1].name}; put the true unit in brackets after the column's name"
            )
        if np.isnan(stated[0].size):
            raise InputError(
                f"{self.path}: {column.heading or 'a column'}: give it as {units[0].name}, and not in {stated[0].name}"
            )
        return stated[0].size * column.numbers()
