"""The one reader of other people's tables: plain text, CSV, FITS, and the text formats that describe themselves."""

import io
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, raise_if_exhausted
from .columns import Column, Table
from .fits import is_fits, open_fits
from .text import read_text
from .text_table import text_table

_SIGNATURES = {
    "ascii.ecsv": r"\A\s*# %ECSV",
    "ascii.ipac": r"\A(\s*\\.*\n)*\s*\|.*\|\s*\n\|\s*(d|double|r|real|f|float|i|int|l|long|c|char|date)\s*\|",
    "ascii.cds": r"(?m)^Byte-by-byte Description",
    "ascii.sextractor": r"\A#\s+1 [A-Z][A-Z_\d]+\s.*\n#\s+\d+ [A-Z][A-Z_\d]+\s",
    "votable": r"\A\s*(<\?xml[^>]*>\s*)?(<!--(?s:.*?)-->\s*)*<VOTABLE",
}
"""How each format that astropy reads for us begins."""


def _astropy_column(path: str | Path, column: Any) -> Column:
    cells = np.ma.asarray(column)
    if cells.dtype.kind in "fiu":
        cells = cells.astype(float).filled(np.nan)
    else:
        cells = cells.astype(str).filled("")
    return Column(path, np.ravel(np.asarray(cells)), column.name, str(column.unit or ""), column.description or "")


def _astropy_table(path: str | Path, text: str, form: str) -> Table:
    # astropy's tables take a third of a second to import, and most files do not need them.
    import astropy.table

    source = io.BytesIO(text.encode()) if form == "votable" else text.strip("\n").split("\n")
    try:
        with warnings.catch_warnings(action="ignore"):
            table = astropy.table.Table.read(source, format=form)
            columns = [_astropy_column(path, column) for column in table.itercols() if hasattr(column, "description")]
    except Exception as error:  # Its parsers raise errors of many kinds.
        raise_if_exhausted(error)
        kind = form.removeprefix("ascii.").upper()
        raise InputError(f"{path}: begins as a table in {kind} does, and is not one ({error})") from None
    return Table(path, columns, "\n".join(table.meta.get("comments", [])), table.meta)


def _fits_table(path: str | Path, hdu: Any) -> Table:
    """A cell may hold a whole vector, as in Planck's beams, so each column is flattened."""
    columns = []
    for index, column in enumerate(hdu.columns):
        cells = np.ravel(np.asarray(hdu.data.field(index)))
        if cells.dtype.kind == "S":
            cells = np.char.decode(cells, "latin-1")
        columns.append(Column(path, cells, column.name or "", (column.unit or "").strip()))
    return Table(path, columns, "\n".join(hdu.header.get("COMMENT", [])), dict(hdu.header))


def _chosen_fits_table(path: str | Path, names: str, hdu: int | str | None) -> Table:
    with open_fits(path, "table") as hdus:
        labels = {index: one.name or str(index) for index, one in enumerate(hdus) if hasattr(one, "columns")}
        if not labels:
            raise InputError(f"{path}: is a FITS file with no table in it")
        wanted = [index for index, label in labels.items() if hdu in (None, index) or str(hdu).upper() == label.upper()]
        if not wanted:
            raise InputError(f"{path}: hdu: {hdu!r} is none of its tables, {', '.join(labels.values())}")
        tables = {index: _fits_table(path, hdus[index]) for index in wanted}
    best = max(tables.values(), key=lambda table: len(table.matching(names)))

    def known_names(table: Table) -> list[str]:
        return [column.name for column in table.matching(names)]

    alike = [labels[index] for index, table in tables.items() if known_names(table) == known_names(best)]
    if len(alike) > 1 and known_names(best):
        raise InputError(f"{path}: holds several such tables; set hdu to one of {', '.join(alike)}")
    return best


def read_table(path: str | Path, names: str = "", words: bool = False, hdu: int | str | None = None) -> Table:
    """Read a table in any format, which is told from the file's content and not from its name.

    Parameters
    ----------
    path
        Text in columns below any titles and comments, CSV, FITS, ECSV, IPAC, CDS, SExtractor's text or a VOTable.
    names
        A pattern, in lower case, of the columns' names that the caller knows. They tell a header from a title.
    words
        Whether the rows may hold no numbers at all. There may then be no rows, and a row may lack its last cells.
    hdu
        The name of a FITS file's table, or its number from 0. By default, the one with the most known names.
    """
    if is_fits(path):
        table = _chosen_fits_table(path, names, hdu)
    else:
        text = read_text(path, legacy=True)
        form = next((form for form, start in _SIGNATURES.items() if re.search(start, text[:100_000])), None)
        if form:
            table = _astropy_table(path, text, form)
        else:
            table = text_table(path, text, names, words)
    if not words and not any(len(column.cells) for column in table.columns):
        raise InputError(f"{path}: holds no rows of numbers")
    return table
