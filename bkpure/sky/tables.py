"""Reading the tables that hold power spectra."""

import re
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Literal

import numpy as np

from .. import plausibility
from ..arrays import Array, ratio
from ..errors import InputError, warn
from ..io.columns import Column, Table
from ..io.table import read_table
from ..io.units import without_markup
from ..plausibility import MICROKELVIN
from ..settings import added, unkeyed
from .spectra import Spectra, to_dl

MAX_MULTIPOLE = 100_000
CMB_MICROKELVIN = 2.7255e6
RAGGED_FROM = 2000
"""Past this multipole a Boltzmann code's table may skip rows, or dip below zero."""
ELL_NAMES = "\\$?(l|\\\\?ell|\N{SCRIPT SMALL L})\\$?|ells|multipoles?"
_SPECTRA = ("tt", "ee", "bb", "te")
_POTENTIALS = ("pp", "dd", "phiphi")
_SPECTRUM_NAMES = r"(\W*[cd][\W_]*(l|ell)?[\W_]*)?([teb]{2}|pp|dd|phiphi)\W*"
_HEALPIX_NAMES = {"temperature": "tt", "gradient": "ee", "curl": "bb", "g-t": "te"}
"""HEALPix's FITS tables hold C_l from l = 0 under these names, with no column of l."""
_SCALES = {unit: scale**2 for unit, scale in (MICROKELVIN | {"dimensionless": CMB_MICROKELVIN}).items()}
Role = Literal["unlensed", "lensed", "tensor"]


@dataclass(frozen=True)
class SpectraFile:
    """A table of spectra, with the arguments of `read_spectra`. `r` is that of a table of tensors."""

    file: Path
    columns: tuple[str, ...] | None = None
    form: Literal["Cl", "Dl"] | None = None
    unit: Literal["K", "mK", "uK", "dimensionless"] | None = None
    r: float | None = added(None)
    check: bool = unkeyed(True)

    def __post_init__(self) -> None:
        if self.r is not None and self.r <= 0:
            raise InputError(f"sky.tensor.r: {self.r} must be above 0")


def multipoles(path: str | Path, ell: Array) -> Array:
    """A table's column of l, as integers."""
    if (ell != np.round(ell)).any() or ell[0] < 0 or (np.diff(ell) <= 0).any() or ell[-1] > MAX_MULTIPOLE:
        raise InputError(f"{path}: l: the column must hold increasing whole numbers from 0 to {MAX_MULTIPOLE}")
    if ell[0] > 2:
        raise InputError(f"{path}: l: starts at {ell[0]:.0f}, and must start at 0, 1 or 2")
    return ell.astype(int)


def _stated_form(header: str) -> str | None:
    words = header.lower()
    if re.search(r"\bd_?(l|ell)(\b|_)", words) or re.search(r"l\*?\((l|ell)\+1\)", words.replace(" ", "")):
        return "Dl"
    return "Cl" if re.search(r"\bc_?(l|ell)(\b|_)", words) else None


def _stated_unit(header: str) -> str | None:
    """The last that the text names, since that is nearest to the numbers."""
    squared = r"(?<![^\W\d_])([um]?K)(?:_?(?i:cmb))?[)\]]?\s*(?:\^|\*\*)?2(?!\d)"
    units = re.findall(squared, header) or re.findall(r"[(\[]([um]?K)(?:_?(?i:cmb))?[)\]]", header)
    if units:
        return units[-1]
    return "dimensionless" if "dimensionless" in header.lower() else None


def _heading_and_unit(column: Column) -> str:
    return f"{column.heading} [{column.unit}]"


def _spectrum_name(heading: str) -> str:
    """Our name for a column: tt for D_l^TT and for TT_uK2, and l for the multipole."""
    name = without_markup(heading).lower()
    if re.fullmatch(ELL_NAMES, name):
        return "l"
    name = re.sub(r"^[cd]_?(l|ell)?_?\^?(?=[teb]{2}(?![a-z]))", "", name)
    name = re.sub(r"(?<=^[teb]{2})_?[um]?k\^?2$", "", name)
    return _HEALPIX_NAMES.get(name, name)


def _named_columns(table: Table, given: list[str] | None) -> dict[str, Column]:
    """Those that we use, by our names for them."""
    columns = table.columns
    names = [_spectrum_name(heading) for heading in given or [column.heading for column in columns]]
    if "l" not in names and table.matching("|".join(_HEALPIX_NAMES)):
        names = ["l", *names]
        columns = [Column(table.path, np.arange(len(columns[0].cells))), *columns]
    if len(names) != len(columns) or "l" not in names or not {"tt", "ee", "bb"} & set(names):
        raise InputError(
            f"{table.path}: no header names its {len(table.columns)} columns, and CAMB, CLASS and Planck order them "
            'differently; set columns, as in ["l", "TT", "EE", "BB", "TE"]'
        )
    used = ("l", *_SPECTRA, *_POTENTIALS)
    for name in used:
        if names.count(name) > 1:
            raise InputError(f"{table.path}: several columns are called {name.upper()}; set columns to choose")
    return {name: column for name, column in zip(names, columns, strict=True) if name in used}


def _check_one_unit(path: str | Path, columns: dict[str, Column]) -> None:
    stated = {_stated_unit(without_markup(_heading_and_unit(columns[name]))) for name in _SPECTRA if name in columns}
    units = sorted(filter(None, stated))
    if len(units) > 1:
        raise InputError(f"{path}: has spectra both in {units[0]}^2 and in {units[1]}^2; convert them to one unit")


def _every_multipole(path: str | Path, columns: dict[str, Array]) -> tuple[Array, dict[str, Array]]:
    """The multipoles and the other columns, with the ragged tail of a very long table filled in or cut off."""
    listed = multipoles(path, columns.pop("l"))
    skips = listed[:-1][np.diff(listed) != 1]
    if len(skips) and skips[0] < RAGGED_FROM:
        raise InputError(f"{path}: l: skips from {skips[0]}; every multipole is needed")
    ell = np.arange(listed[0], listed[-1] + 1)
    columns = {name: np.interp(ell, listed, values) for name, values in columns.items()}
    for name, values in columns.items():
        negative = np.flatnonzero((values < 0) & (ell >= RAGGED_FROM))
        if name == "te" or not len(negative):
            continue
        values[negative[0] :] = 0
        # TE cannot outlast the TT and EE that bound it.
        if name in ("tt", "ee") and "te" in columns:
            columns["te"][negative[0] :] = 0
    return ell, columns


def _form_and_unit(
    table: Table, ell: Array, columns: dict[str, Array], form: str | None, unit: str | None, check: bool
) -> tuple[str, str]:
    """What the arguments say; else what the header says, provided that the numbers agree."""
    path = table.path
    header = without_markup(" ".join([table.preamble, *map(_heading_and_unit, table.columns)]))
    shape = plausibility.spectrum_form(ell, columns)
    chosen_unit = unit or _stated_unit(header) or "uK"
    chosen_form = form or _stated_form(header)
    if chosen_form is None and table.matching("|".join(_HEALPIX_NAMES)):
        chosen_form = "Cl"

    def level_fault(as_form: str) -> str | None:
        factor = _SCALES[chosen_unit] * (1 if as_form == "Dl" else to_dl(ell))
        return plausibility.level_fault(ell, {name: factor * values for name, values in columns.items()})

    advice = 'set form = "Cl" or "Dl"'
    if chosen_form is None:
        # A bare CAMB or CLASS header means D_l.
        if shape != "Dl" or not table.named:
            raise InputError(f"{path}: does not say whether it holds C_l or D_l; {advice}")
        chosen_form = "Dl"
    elif check and not form and shape not in (None, chosen_form):
        # Titles often speak loosely of C_l, and never loosely of D_l.
        if shape != "Dl" or level_fault("Dl"):
            raise InputError(f"{path}: its text speaks of {chosen_form}, and its shape is that of {shape}; {advice}")
        warn(
            "spectra-form",
            f"{path}: speaks of C_l, but has the CMB's shape and size as D_l, and is read so; set form to settle it",
        )
        chosen_form = "Dl"
    fault = level_fault(chosen_form) if check and not unit else None
    if fault:
        raise InputError(
            f'{path}: as {chosen_form} in {chosen_unit}^2, {fault}; set unit = "K", "mK", "uK" or "dimensionless", '
            "and form if that is what is wrong"
        )
    return chosen_form, chosen_unit


def _potential(path: str | Path, ell: Array, name: str, values: Array, form: str, check: bool) -> Array:
    """C_l of the lensing potential. Under one name CAMB writes it in two ways, which only the numbers tell apart."""
    deflection = to_dl(ell) * ell * (ell + 1.0)
    if form == "Cl":
        usual = np.ones(len(ell))
    elif name == "phiphi":
        usual = to_dl(ell)
    else:
        usual = deflection
    if not check or not values.any():
        return ratio(values, usual)
    for factor in (usual, ell**4.0 * CMB_MICROKELVIN**2, deflection, to_dl(ell), ell * (ell + 1.0), ell**4.0, 1.0):
        power = ratio(values, factor)
        size = plausibility.ratio_to_model(np.pad(power, (ell[0], 0)), fiducial_spectra("unlensed").pp)
        if 1 / 4 < size < 4:
            return power
    warn(
        "lensing-potential",
        f"{path}: {name.upper()} is no lensing potential in any usual form, and is left out; check = false keeps it",
    )
    return np.zeros(len(ell))


def read_spectra(
    path: str | Path,
    columns: list[str] | None = None,
    form: Literal["Cl", "Dl"] | None = None,
    unit: Literal["K", "mK", "uK", "dimensionless"] | None = None,
    check: bool = True,
) -> Spectra:
    """Read a table of CMB spectra, in the layout of CAMB, CLASS, Planck or HEALPix.

    Parameters
    ----------
    path
        The table.
    columns
        The name of every column, as in ["l", "TT", "EE", "BB", "TE"]. By default the header gives them.
    form
        "Cl", or "Dl" for l (l + 1) C_l / 2 pi. By default the header and the shape of the spectra decide.
    unit
        The unit of the map, before squaring. By default the header's, or else uK.
    check
        Whether to compare what the header says with what CMB spectra can be.

    Returns
    -------
    Spectra
        C_l in uK^2.
    """
    table = read_table(path, "|".join([ELL_NAMES, _SPECTRUM_NAMES, *_HEALPIX_NAMES]))
    named = _named_columns(table, columns)
    if not unit:
        _check_one_unit(path, named)
    ell, found = _every_multipole(path, {name: column.numbers() for name, column in named.items()})
    chosen_form, chosen_unit = _form_and_unit(table, ell, found, form, unit, check)
    divisor = (to_dl(ell) if chosen_form == "Dl" else 1.0) / _SCALES[chosen_unit]
    power: dict[str, Array] = {name: ratio(found[name], divisor) for name in _SPECTRA if name in found}
    for name in _POTENTIALS:
        if name in found:
            power["pp"] = _potential(path, ell, name, found[name], chosen_form, check)
    try:
        return Spectra(**{name: np.pad(values, (ell[0], 0)) for name, values in power.items()})
    except InputError as error:
        raise InputError(
            f"{path}: {error}; are the columns named in their true order? The key columns sets it"
        ) from None


@cache
def fiducial_spectra(name: Literal["unlensed", "lensed", "tensor"]) -> Spectra:
    """The shipped spectra: CAMB's for the Planck 2018 parameters, to l = 2500.

    Parameters
    ----------
    name
        Scalars without or with lensing, or tensors with r = 1.

    Returns
    -------
    Spectra
        C_l in uK^2.
    """
    return read_spectra(Path(__file__).parent / "data" / f"{name}.txt", form="Dl", unit="uK", check=False)


def needed_spectra(role: Role) -> tuple[str, ...]:
    """Those without which a table cannot serve in this role."""
    return ("ee",) if role == "unlensed" else ("bb",)


def load_spectra(source: SpectraFile | None, role: Role) -> Spectra:
    """The spectra for one of their three roles: from a table, checked against the shipped ones, or else those."""
    model = fiducial_spectra(role)
    if source is None:
        return model
    spectra = read_spectra(source.file, list(source.columns or ()), source.form, source.unit, source.check)
    for name in needed_spectra(role):
        if not getattr(spectra, name).any():
            raise InputError(f"{source.file}: {name.upper()}: missing or zero, and sky.{role} needs it")
    if role == "tensor":
        if source.check and source.r is None:
            size = plausibility.ratio_to_model(spectra.bb, model.bb)
            plausibility.check_like_model(
                source.file, "BB", size, 3, "sky.tensor needs r = 1, or its own r in the key r"
            )
        return Spectra(*(values / (source.r or 1) for values in (spectra.tt, spectra.ee, spectra.bb, spectra.te)))
    if source.r is not None:
        raise InputError(f"sky.{role}.r: applies only to sky.tensor")
    for name in ("tt", "ee") if source.check else ():
        if getattr(spectra, name).any():
            size = plausibility.ratio_to_model(getattr(spectra, name), getattr(model, name))
            advice = f"check its unit, form and columns, and that it is the table for sky.{role}"
            plausibility.check_like_model(source.file, name.upper(), size, 5, advice)
    if source.check and role == "lensed":
        size = plausibility.ratio_to_model(spectra.bb, model.bb)
        if not 0.6 < size < 1.6:
            warn(
                "spectra-level",
                f"{source.file}: BB is {size:.2g} times the shipped lensing, and the errors follow it; "
                "check its r and unit",
            )
    return spectra
