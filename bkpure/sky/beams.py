"""Beams: a Gaussian, or a table in text or FITS."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .. import plausibility
from ..arrays import Array
from ..errors import InputError, warn
from ..io.columns import Column, Table
from ..io.fits import is_fits, open_fits
from ..io.table import read_table
from ..io.units import without_markup
from ..settings import added, unkeyed
from .spectra import padded, to_dl
from .tables import ELL_NAMES, multipoles

_AMPLITUDE = r"(b(_?(l|ell))?|beam)"
_SQUARE = rf"{_AMPLITUDE}(\^|\*\*|_| )?(2|sq|squared)|w_?(l|ell)"
_BEAM_NAMES = rf"{_AMPLITUDE}|t|temp(erature)?|b_?t"
_SQUARED_NAMES = rf"({_SQUARE})(_?(tt|ee|bb))?|(tt|ee|bb|te)_2_[teb]{{2}}"
"""Planck's TT_2_TT is the window that takes the sky's TT to the map's."""
_ANGLE_NAMES = r"theta|r|radius|angle|offset"


class BeamTable(NamedTuple):
    """B_l from l = 0, and whether its file held the square of that."""

    values: Array
    squared: bool


@dataclass(frozen=True)
class BeamFile:
    """A table of B_l, with the arguments of `read_beam`."""

    file: Path
    column: int | str | None = added(None)
    check: bool = unkeyed(True)
    squared: bool | None = added(None)
    hdu: int | str | None = added(None)

    def read(self) -> Array:
        """B_l from l = 0."""
        return self.table().values

    def table(self) -> BeamTable:
        return _beam_in(self.file, self.column, self.check, self.squared, self.hdu)


def gaussian_beam(fwhm_arcmin: float, lmax: int) -> Array:
    """A Gaussian beam, B_l = exp(-l (l + 1) sigma^2 / 2).

    Parameters
    ----------
    fwhm_arcmin
        Its full width at half maximum.
    lmax
        The last multipole.

    Returns
    -------
    ndarray, shape (lmax + 1,)
        B_l from l = 0.
    """
    sigma = np.radians(fwhm_arcmin / 60) / np.sqrt(8 * np.log(2))
    return np.exp(-np.pi * to_dl(np.arange(lmax + 1)) * sigma**2)


@dataclass(frozen=True, eq=False)
class Beam:
    """A Gaussian beam, unless a `table` of B_l from l = 0 is given. That counts as zero past its end."""

    fwhm_arcmin: float
    table: Array | None = None

    def __call__(self, lmax: int) -> Array:
        return gaussian_beam(self.fwhm_arcmin, lmax) if self.table is None else padded(self.table, lmax)


def _image_table(path: str | Path) -> Table | None:
    """HEALPix keeps B_l of T, E and B as the rows of an image, or as the columns of a table; None for a table."""
    with open_fits(path, "beam") as hdus:
        hdu = next((hdu for hdu in hdus if hdu.header.get("NAXIS")), None)
        if hdu is None or "PIXTYPE" in hdu.header or hdu.header["NAXIS"] > 2:
            raise InputError(f"{path}: is a FITS file with no table of B_l; give the beam in l, and not as a map")
        if not hdu.is_image:
            return None
        rows = np.atleast_2d(np.array(hdu.data, float))
    if rows.shape[0] > rows.shape[1]:
        rows = rows.T
    if len(rows) > 8:
        raise InputError(f"{path}: is a FITS image of shape {rows.shape}; give the beam in l, and not as a map")
    return Table(path, [Column(path, row) for row in rows])


def _plain_name(column: Column) -> str:
    return without_markup(column.heading).lower()


def _ell_column(table: Table, in_fits: bool) -> Column | None:
    """That which is named so, or else the first of several. HEALPix's FITS files have none."""
    named = table.find(ELL_NAMES)
    first = table.columns[0]
    if named or len(table.columns) == 1:
        return named
    if first in table.matching(_ANGLE_NAMES):
        raise InputError(f"{table.path}: {first.heading}: is a profile in angle; give the beam's transform in l")
    if in_fits and not (np.diff(first.numbers()) >= 1).all():
        return None
    return first


def _beam_column(table: Table, ell: Column | None) -> Column:
    """The first that is named as B_l, or else as its square, or else the first after l."""
    others = [column for column in table.columns if column is not ell and (column.heading or not table.named)]
    if not others:
        raise InputError(f"{table.path}: B_l: this column is missing")
    for names in (_BEAM_NAMES, _SQUARED_NAMES):
        for column in others:
            if re.fullmatch(names, _plain_name(column)):
                return column
    return others[0]


def _is_squared(table: Table, column: Column) -> bool:
    """Whether a column holds the window W_l = B_l^2. Its name decides; words about it are often loose."""
    name = _plain_name(column)
    if re.fullmatch(_SQUARED_NAMES, name):
        return True
    if re.fullmatch(_BEAM_NAMES, name):
        return False
    text = without_markup(column.note or f"{name} {table.preamble}").lower()
    rest, squares = re.subn(rf"(?<![a-z])({_SQUARE}|square of( the)? {_AMPLITUDE})(?![a-z\d])", "", text)
    names_amplitude = re.search(r"(?<![a-z])b_?(l|ell)(?![a-z])", rest)
    squared = bool(squares) and not names_amplitude
    hints = squares or "window" in name or re.match(r"w_?l(?![a-z])", Path(table.path).name.lower())
    if hints and not (squared and column.note):
        taken = "the window W_l = B_l^2" if squared else "B_l, and not as the window W_l = B_l^2"
        warn("beam-squared", f"{table.path}: is read as {taken}; set squared to true or false to settle it")
    return squared


def read_beam(
    path: str | Path,
    column: int | str | None = None,
    check: bool = True,
    squared: bool | None = None,
    hdu: int | str | None = None,
) -> Array:
    """Read a beam from a text or FITS table: l and B_l, or B_l alone from l = 0.

    Parameters
    ----------
    path
        The table.
    column
        The name of the column of B_l, or its number from 1. By default the one named so, or the first after l.
    check
        Whether to refuse values that no beam has.
    squared
        Whether the table holds the window W_l = B_l^2. By default the column's name and the comments decide.
    hdu
        The name or the number of the extension, where a FITS file holds several beams.

    Returns
    -------
    ndarray, shape (lmax + 1,)
        B_l from l = 0 to the table's end, interpolated, and scaled to 1 at its first row.
    """
    return _beam_in(path, column, check, squared, hdu).values


def _beam_in(
    path: str | Path, column: int | str | None, check: bool, squared: bool | None, hdu: int | str | None
) -> BeamTable:
    in_fits = is_fits(path)
    table = _image_table(path) if in_fits and hdu is None else None
    if table is None:
        wanted = re.escape(column.lower()) if isinstance(column, str) else f"{_BEAM_NAMES}|{_SQUARED_NAMES}|nominal"
        table = read_table(path, f"{ELL_NAMES}|{wanted}", hdu=hdu)
    ell_column = _ell_column(table, in_fits)
    chosen = _beam_column(table, ell_column) if column is None else table.chosen(column)
    beam = chosen.numbers()
    ell = multipoles(path, ell_column.numbers()) if ell_column else np.arange(len(beam))

    # Beams of polarization, and many from simulations, are zero at l = 0 and 1.
    used = (beam != 0) | (ell >= 2)
    ell = ell[used]
    beam = beam[used]
    if len(ell) < 2 or not beam[0] > 0:
        raise InputError(f"{path}: B_l: needs at least two rows, and a positive value in the first")
    if squared is None:
        squared = _is_squared(table, chosen)
    if squared:
        beam = np.sqrt(np.abs(beam))

    # A table that starts near 1 at l = 1 or 2 is already scaled to 1 at l = 0.
    if ell[0] == 0 or abs(beam[0] - 1) >= 0.01:
        beam = beam / beam[0]
    beam = np.interp(np.arange(ell[-1] + 1), ell, beam)
    if check:
        plausibility.check_beam(path, beam)
    return BeamTable(beam, squared)
