"""The share of lensing's BB that a lensing template holds, by multipole."""

from pathlib import Path

import numpy as np

from ..arrays import Array
from ..errors import InputError, warn
from ..io.columns import Column, Table
from ..io.table import read_table
from ..io.units import RATIOS
from .tables import ELL_NAMES

_ELL = rf"{ELL_NAMES}|(l|ell)_?(eff|mid|mean|cent(er|re))"
_SHARE = r".*(efficiency|share)|eff|eps(ilon)?|frac(tion)?|rho(_?l)?(\^|\*\*|_)?(2|sq|squared)"
_CORRELATION = r"rho(_?l)?|corr(elation)?"
"""The template's correlation with the true B modes, whose square is the share."""
_RESIDUAL = r"a_?(l|lens)|resid.*"
"""The share that delensing leaves."""
_SCATTER = 0.05
"""How far beyond 0 and 1 a share that was measured on simulations may stray."""


def _shares(table: Table, others: list[Column]) -> Array:
    if column := table.find(_SHARE):
        return table.values(column, RATIOS)
    if column := table.find(_CORRELATION):
        return table.values(column, RATIOS) ** 2
    if column := table.find(_RESIDUAL):
        return 1 - table.values(column, RATIOS)
    if len(others) != 1:
        raise InputError(f"{table.path}: needs two columns, l and share, or a header that names those two")
    return table.values(others[0], RATIOS)


def read_efficiency(path: str | Path, lmax: int, bins: Array) -> Array:
    """Read a table of l and share, and interpolate it to (lmax + 1,) from l = 0. Past its ends the share is held.

    `bins` are the edges of the bands. The table should reach into the first band and into the last.
    """
    table = read_table(path, "|".join([_ELL, _SHARE, _CORRELATION, _RESIDUAL]))
    ell_column = table.find(_ELL) or table.columns[0]
    shares = _shares(table, [column for column in table.columns if column is not ell_column])
    ell = ell_column.numbers()
    if ell.min() < 0 or ell.max() < 2 or len(np.unique(ell)) < len(ell):
        raise InputError(f"{path}: l: the first column must hold multipoles, each listed once")
    for row in np.flatnonzero((shares < -_SCATTER) | (shares > 1 + _SCATTER)):
        raise InputError(
            f"{ell_column.place(row)}: a share of {shares[row]:g} must be from 0 to 1; "
            "if it is in per cent, call its column share[%]"
        )
    if ell.min() > bins[1] or ell.max() < bins[-2]:
        warn(
            "efficiency-range",
            f"{path}: runs from l = {ell.min():g} to {ell.max():g}, and the bands from {bins[0]:g} to {bins[-1]:g}, "
            "so its end values are used beyond it; extend the table",
        )
    order = np.argsort(ell)
    return np.interp(np.arange(lmax + 1), ell[order], np.clip(shares[order], 0, 1))
