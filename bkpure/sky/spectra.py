"""Angular power spectra and beams, and the tables that hold them."""

import re
from dataclasses import dataclass, field, fields
from functools import cache
from pathlib import Path
from typing import Any, Literal

import numpy as np

from ..arrays import Array, ratio
from ..errors import InputError
from ..io.text import Table, read_table

MAX_MULTIPOLE = 100_000
MICROKELVIN = {"K": 1e6, "mK": 1e3, "uK": 1.0}
CMB_MICROKELVIN = 2.7255e6
_COLUMNS = ("l", "tt", "ee", "bb", "te", "pp", "dd", "phiphi")
_ELL_NAMES = ("l", "ell", "multipole")


def padded(values: Any, lmax: int) -> Array:
    """A function of l, cut or extended with zeros to lmax + 1 entries."""
    values = np.asarray(values, float)[: lmax + 1]
    return np.pad(values, (0, lmax + 1 - len(values)))


def to_dl(ell: Any) -> Array:
    """The factor l (l + 1) / 2 pi from C_l to D_l."""
    ell = np.asarray(ell, float)
    return ell * (ell + 1) / (2 * np.pi)


@dataclass(frozen=True)
class Spectra:
    """C_l in uK^2 from l = 0, and that of the lensing potential in `pp`. What is left out is zero."""

    tt: Array = field(default_factory=lambda: np.zeros(1))
    ee: Array = field(default_factory=lambda: np.zeros(1))
    bb: Array = field(default_factory=lambda: np.zeros(1))
    te: Array = field(default_factory=lambda: np.zeros(1))
    pp: Array = field(default_factory=lambda: np.zeros(1))

    def __post_init__(self) -> None:
        lmax = max(2, *(len(getattr(self, item.name)) - 1 for item in fields(self)))
        for item in fields(self):
            values = padded(getattr(self, item.name), lmax)
            if not np.isfinite(values).all() or (item.name != "te" and (values < 0).any()):
                raise InputError(f"spectrum {item.name.upper()}: must be finite and not negative")
            if item.name in ("ee", "bb", "te"):
                values[:2] = 0
            object.__setattr__(self, item.name, values)

    @property
    def lmax(self) -> int:
        return len(self.tt) - 1

    def smoothed(self, beam: Array) -> "Spectra":
        """Times the square of the beam B_l, and cut at the beam's last multipole. `pp` is kept as it is."""
        lmax = len(beam) - 1
        tt, ee, bb, te = (padded(values, lmax) * beam**2 for values in (self.tt, self.ee, self.bb, self.te))
        return Spectra(tt, ee, bb, te, padded(self.pp, lmax))


def _multipoles(path: str | Path, ell: Array) -> Array:
    if (ell != np.round(ell)).any() or ell[0] < 0 or (np.diff(ell) <= 0).any() or ell[-1] > MAX_MULTIPOLE:
        raise InputError(f"{path}: l: the column must hold increasing whole numbers from 0 to {MAX_MULTIPOLE}")
    if ell[0] > 2:
        raise InputError(f"{path}: l: starts at {ell[0]:.0f}, and must start at 0, 1 or 2")
    return ell.astype(int)


def _spectrum_form(path: str | Path, table: Table, columns: dict[str, Array]) -> str:
    """C_l or D_l, from the text above the table. A bare CAMB or CLASS header means D_l, unless the shape denies it."""
    text = table.preamble.lower().replace(" ", "")
    words = table.preamble.lower()
    if re.search(r"\bd_?(l|ell)(\b|_)", words) or re.search(r"l\*?\((l|ell)\+1\)", text):
        return "Dl"
    if re.search(r"\bc_?(l|ell)(\b|_)", words):
        return "Cl"
    # In D_l the CMB's TT is nearly flat from l = 5 to 30 and its EE and BB do not fall a hundredfold by l = 80.
    for name, high, least in (("tt", 30, 0.15), ("ee", 80, 0.3), ("bb", 80, 0.3)):
        if name in columns and columns["l"][-1] >= high:
            low_value, high_value = np.interp([5, high], columns["l"], columns[name])
            if low_value > 0 and high_value > least * low_value and table.names:
                return "Dl"
            if low_value > 0:
                break
    raise InputError(f'{path}: does not say whether it holds C_l or D_l; set form = "Cl" or "Dl"')


def read_spectra(
    path: str | Path,
    columns: list[str] | None = None,
    form: Literal["Cl", "Dl"] | None = None,
    unit: Literal["K", "mK", "uK", "dimensionless"] | None = None,
) -> Spectra:
    """Read a table in CAMB's or CLASS's layout. The arguments settle what its header does not say.

    `columns` names every column, as in ["l", "TT", "EE", "BB", "TE"]; `unit` is that of the map, before squaring.
    """
    table = read_table(path)
    given = columns or table.names or []
    names = [re.sub(r"^[cd]_?(l|ell)?_?\^?(?=[teb]{2}$)", "", name.lower()) for name in given]
    names = ["l" if name in _ELL_NAMES else name for name in names]
    if len(names) != table.width or "l" not in names or not {"tt", "ee", "bb"} & set(names):
        raise InputError(
            f"{path}: no header names its {table.width} columns, and CAMB, CLASS and Planck order them "
            'differently; set columns, as in ["l", "TT", "EE", "BB", "TE"]'
        )
    found = {name: table.numbers(i) for i, name in enumerate(names) if name in _COLUMNS}
    ell = _multipoles(path, found["l"])
    if (np.diff(ell) != 1).any():
        raise InputError(f"{path}: l: skips from {ell[np.argmax(np.diff(ell) != 1)]}; every multipole is needed")
    form = form or _spectrum_form(path, table, found)  # type: ignore[assignment]
    if unit is None and "dimensionless" in table.preamble.lower():
        unit = "dimensionless"
    if unit is None and (stated := re.search(r"(?<![^\W\d_])(m?K)(_?CMB)?(\^|\*\*)?2", table.preamble)):
        unit = stated[1]  # type: ignore[assignment]
    if unit is None and max(found[name].max() for name in ("tt", "ee", "bb") if name in found) < 1e-7:
        raise InputError(f'{path}: the values are too small for uK^2; set unit = "K" or "dimensionless"')
    scale = (CMB_MICROKELVIN if unit == "dimensionless" else MICROKELVIN[unit or "uK"]) ** 2
    divisor = to_dl(ell) if form == "Dl" else np.ones(len(ell))
    values: dict[str, Array] = {
        name: scale * ratio(found[name], divisor) for name in ("tt", "ee", "bb", "te") if name in found
    }
    if "phiphi" in found:
        values["pp"] = ratio(found["phiphi"], divisor)
    for name in {"pp", "dd"} & set(found):
        extra = ell * (ell + 1.0) if form == "Dl" else 1
        values["pp"] = ratio(found[name], divisor * extra)
    try:
        return Spectra(**{name: np.pad(value, (ell[0], 0)) for name, value in values.items()})
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


@cache
def fiducial_spectra(name: Literal["unlensed", "lensed", "tensor"]) -> Spectra:
    """The shipped CAMB spectra for Planck 2018 parameters, to l = 2500. The tensors have r = 1."""
    return read_spectra(Path(__file__).parent / "data" / f"{name}.txt")


def gaussian_beam(fwhm_arcmin: float, lmax: int) -> Array:
    """B_l = exp(-l (l + 1) sigma^2 / 2), for l from 0 to lmax."""
    sigma = np.radians(fwhm_arcmin / 60) / np.sqrt(8 * np.log(2))
    return np.exp(-np.pi * to_dl(np.arange(lmax + 1)) * sigma**2)


def read_beam(path: str | Path) -> Array:
    """B_l from a table of l and B_l, or of B_l alone from l = 0; interpolated, and scaled to 1 at its first row."""
    table = read_table(path)
    names = table.names or [""] * table.width
    column = next((i for i, name in enumerate(names) if name in _ELL_NAMES), 0 if table.width > 1 else None)
    others = [i for i in range(table.width) if i != column and (names[i] or not table.names)]
    if not others:
        raise InputError(f"{path}: B_l: this column is missing")
    beam = table.numbers(next((i for i in others if re.fullmatch(r"b(_?(l|ell))?|beam", names[i])), others[0]))
    ell = np.arange(len(beam)) if column is None else _multipoles(path, table.numbers(column))
    if beam[0] <= 0 or len(ell) < 2:
        raise InputError(f"{path}: B_l: needs at least two rows, and a positive value in the first")
    scale = 1.0 if ell[0] and abs(beam[0] - 1) < 0.01 else beam[0]
    return np.interp(np.arange(ell[-1] + 1), ell, beam / scale)
