"""Beams: a Gaussian, or a table in text or FITS."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .. import plausibility
from ..arrays import Array
from ..errors import InputError
from ..io.fits import is_fits, open_fits
from ..io.text import read_table
from ..settings import added, unkeyed
from .spectra import padded, to_dl
from .tables import ELL_NAMES, multipoles, without_markup

_BEAM_NAME = r"(b(_?(l|ell))?|beam|t|temp(erature)?|b_?t)"
_SQUARED_NAME = r"(b(_?(l|ell))?|beam)(\^|\*\*|_)?(2|sq|squared)"


@dataclass(frozen=True)
class BeamFile:
    """A table of B_l, with the arguments of `read_beam`."""

    file: Path
    column: int | str | None = added(None)
    check: bool = unkeyed(True)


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


def _fits_columns(path: str | Path) -> tuple[list[str], list[Array]]:
    """HEALPix keeps B_l of T, E and B as the columns of a table or as the rows of an image."""
    with open_fits(path, "beam") as hdus:
        hdu = next((hdu for hdu in hdus if hdu.data is not None), None)
        if hdu is None or "PIXTYPE" in hdu.header or hdu.data.ndim > 2:
            raise InputError(f"{path}: is a FITS file with no table of B_l; give the beam in l, and not as a map")
        if not hdu.is_image:
            names = [name for name in hdu.columns.names if hdu.data[name].dtype.kind in "fiu"]
            return [name.lower() for name in names], [np.ravel(hdu.data[name]).astype(float) for name in names]
        rows = np.atleast_2d(np.array(hdu.data, float))
    rows = rows.T if rows.shape[0] > rows.shape[1] else rows
    if len(rows) > 8:
        raise InputError(f"{path}: is a FITS image of shape {rows.shape}; give the beam in l, and not as a map")
    return [""] * len(rows), list(rows)


def _chosen_column(path: str | Path, names: list[str], others: list[int], column: int | str | None) -> int:
    if column is None:
        if not others:
            raise InputError(f"{path}: B_l: this column is missing")
        named = (i for pattern in (_BEAM_NAME, _SQUARED_NAME) for i in others if re.fullmatch(pattern, names[i]))
        return next(named, others[0])
    if isinstance(column, str) and column.lower() in names:
        return names.index(column.lower())
    if isinstance(column, int) and 1 <= column <= len(names):
        return column - 1
    raise InputError(f"{path}: column: {column!r} is neither a number from 1 to {len(names)} nor one of {names}")


def read_beam(path: str | Path, column: int | str | None = None, check: bool = True) -> Array:
    """Read a beam from a text or FITS table: l and B_l, or B_l alone from l = 0.

    Parameters
    ----------
    path
        The table.
    column
        The name of the column of B_l, or its number from 1. By default the one named so, or the first after l.
    check
        Whether to refuse values that no beam has.

    Returns
    -------
    ndarray, shape (lmax + 1,)
        B_l from l = 0 to the table's end, interpolated, and scaled to 1 at its first row.
    """
    if is_fits(path):
        names, columns = _fits_columns(path)
        numbers = columns.__getitem__
        counts_up = len(columns) > 1 and bool((np.diff(columns[0]) >= 1).all())
        others = list(range(len(names)))
    else:
        table = read_table(path)
        names = [without_markup(name) for name in table.names or [""] * table.width]
        numbers = table.numbers  # type: ignore[assignment]
        counts_up = table.width > 1
        others = [i for i in range(table.width) if names[i] or not table.names]
    ell_column = next((i for i, name in enumerate(names) if name in ELL_NAMES), 0 if counts_up else None)
    chosen = _chosen_column(path, names, [i for i in others if i != ell_column], column)
    beam = numbers(chosen)
    ell = np.arange(len(beam)) if ell_column is None else multipoles(path, numbers(ell_column))
    # Beams of polarization, and many from simulations, are zero at l = 0 and 1.
    used = (beam != 0) | (ell >= 2)
    ell, beam = ell[used], beam[used]
    if len(ell) < 2 or not beam[0] > 0 or not np.isfinite(beam).all():
        raise InputError(f"{path}: B_l: needs at least two rows, all finite, and a positive value in the first")
    if re.fullmatch(_SQUARED_NAME, names[chosen]):
        beam = np.sqrt(np.abs(beam))
    scale = 1.0 if ell[0] and abs(beam[0] - 1) < 0.01 else beam[0]
    beam = np.interp(np.arange(ell[-1] + 1), ell, beam / scale)
    if check:
        plausibility.check_beam(path, beam)
    return beam
