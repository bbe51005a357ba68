"""A channel's response by frequency, and the table that gives it."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import scipy.constants

from ..arrays import Array
from ..errors import InputError, warn
from ..io.cells import numbers
from ..io.columns import Column, Table
from ..io.table import read_table
from ..io.units import RATIOS, Unit, units_in
from ..settings import added

KELVIN_PER_GHZ = 1e9 * scipy.constants.h / scipy.constants.k
CMB_KELVIN = 2.7255
USUAL_GHZ = (18.0, 900.0)
"""Where a CMB channel's centre may lie. Below, it could as well be a channel's wavenumber or wavelength."""
_LIGHT_MM_GHZ = 1e-6 * scipy.constants.c
FREQUENCIES = (
    Unit("GHz", "ghz|giga-?hertz", 1.0),
    Unit("Hz", "hz|hertz", 1e-9),
    Unit("kHz", "khz", 1e-6),
    Unit("MHz", "mhz|mega-?hertz", 1e-3),
    Unit("THz", "thz|tera-?hertz", 1e3),
)
_WAVENUMBERS = (Unit("1/cm", r"cm ?-1|1 ?/ ?cm|icm|inv(erse)?[ _]?(cm|centimet\w+)|per cm", _LIGHT_MM_GHZ / 10),)
_WAVELENGTHS = (
    Unit("mm", "mm|millimet(er|re)s?", 1.0),
    Unit("microns", "um|microns?|micromet(er|re)s?", 1e-3),
    Unit("cm", "cm|centimet(er|re)s?", 10.0),
    Unit("m", r"(?<=[\[(_/])m|(?<=in )m|^m$|met(er|re)s?", 1e3),
    Unit("nm", "nm|nanomet(er|re)s?", 1e-6),
    Unit("angstroms", "angstroms?", 1e-7),
)
_AXIS_UNITS = (*FREQUENCIES, *_WAVENUMBERS, *_WAVELENGTHS)
_AXIS_NAMES = r".*(freq|wave ?_?(number|length)).*|nu|f|lambda|wave|wn|[kmgt]?hz|cm\^?-1|1/cm|icm|microns?|um"
_AXIS_WORDS = (
    r"frequenc\w+|freq|nu|wave ?(number|length)|lambda|x[ _-]?(unit|axis)|abscissa|(pass)?band|bandpass"
    r"|tabulated|against|versus|vs|function of"
)
_RESPONSE_NAMES = r".*(resp|trans|band|weight|throughput|efficiency|spectrum).*|t|tau|gain"
_ERROR_WORDS = r"err|sigma|uncert|std|rms|noise|flag|index"
_RAYLEIGH_JEANS = re.compile(r"rayleigh|(?<![a-z])r-?j(?![a-z])", re.IGNORECASE)
_UNDONE = re.compile(r"divided|correct|remov|\bnot\b", re.IGNORECASE)


@dataclass(frozen=True)
class BandpassFile:
    """A table of a bandpass, with the arguments of `read_bandpass`."""

    file: Path
    column: int | str | None = added(None)
    hdu: int | str | None = added(None)

    def read(self) -> "Bandpass":
        """The bandpass that it holds."""
        return read_bandpass(self.file, self.column, self.hdu)


@dataclass(frozen=True, eq=False)
class Bandpass:
    """A channel's response to a source's spectral radiance, as BBPower and Cobaya's BICEP/Keck likelihood take it.

    Parameters
    ----------
    ghz : ndarray, shape (n,)
        Rising frequencies, three or more.
    response : ndarray, shape (n,)
        In any unit.
    """

    ghz: Array
    response: Array

    @classmethod
    def at(cls, ghz: float) -> "Bandpass":
        """That of a single frequency.

        Parameters
        ----------
        ghz
            The frequency in GHz.
        """
        return cls(ghz + np.array([-0.01, 0, 0.01]), np.array([0.0, 1, 0]))

    @property
    def centre(self) -> float:
        """The mean frequency in GHz, weighted by the response."""
        return float(np.average(self.ghz, weights=self.response * np.gradient(self.ghz)))

    @cached_property
    def cmb_weights(self) -> Array:
        """Times a source's radiance at `ghz`, these sum to its `in_cmb_units`."""
        weights = self.response * np.gradient(self.ghz)
        x = KELVIN_PER_GHZ * self.ghz / CMB_KELVIN
        # The derivative of Planck's law by the temperature, written so that it cannot overflow.
        cmb = self.ghz**4 * np.exp(-x) / np.expm1(-x) ** 2
        return weights / (weights @ cmb)

    def in_cmb_units(self, radiance: Callable[[Array], Array]) -> float:
        """The CMB temperature that a source appears to have, up to a factor that is the same in every channel.

        Parameters
        ----------
        radiance
            The source's spectral radiance at frequencies in GHz.
        """
        return float(self.cmb_weights @ radiance(self.ghz))


def _is_usual(ghz: float) -> bool:
    return USUAL_GHZ[0] <= ghz <= USUAL_GHZ[1]


def check_frequency(source: object, ghz: float, advice: str = "give the frequencies in GHz") -> None:
    """Refuse a centre that no CMB channel has, and say what unit it seems to be in."""
    if _is_usual(ghz):
        return
    cause = f"is centred on {ghz:.4g}, where a channel lies from {USUAL_GHZ[0]:g} to {USUAL_GHZ[1]:g} GHz"
    guesses = [unit.name for unit in FREQUENCIES if _is_usual(unit.size * ghz)]
    guesses += [f"wavenumbers in {unit.name}" for unit in _WAVENUMBERS if _is_usual(unit.size * ghz)]
    guesses += [f"wavelengths in {u.name}" for u in _WAVELENGTHS[:2] if ghz and _is_usual(_LIGHT_MM_GHZ / u.size / ghz)]
    if guesses:
        cause += f", so it looks like {', or '.join(guesses)}"
    raise InputError(f"{source}: {cause}; {advice}")


def _label(column: Column) -> str:
    return f"{column.heading} {column.note}".lower()


def _is_in_order(column: Column) -> bool:
    steps = np.diff(numbers(column.texts()))
    return bool((steps >= 0).all() or (steps <= 0).all())


def _axis_column(table: Table) -> Column:
    """That of the frequency, the wavenumber or the wavelength: the first, unless the file names another."""
    # A spreadsheet's or a data frame's index has no heading.
    columns = [column for column in table.columns if column.heading or not table.named]
    named = [column for column in table.matching(_AXIS_NAMES) if "resp" not in column.name]
    noted = [column for column in columns if re.search("freq|wave", column.note.lower())]
    axis = (named or noted or columns)[0]
    # A title of two words, such as "Relative frequency", can pass for a header.
    may_be_title = len(columns) == 2 and axis.heading.lower() in ("frequency", "freq", "ghz") and not axis.unit
    if may_be_title and not _is_in_order(axis) and _is_in_order(columns[0]):
        return columns[0]
    return axis


def _response_column(table: Table, axis: Column) -> Column:
    others = [column for column in table.columns if column is not axis and (column.heading or not table.named)]
    others = [column for column in others if not re.search(_ERROR_WORDS, _label(column))] or others
    named = [column for column in others if column in table.matching(_RESPONSE_NAMES) or "resp" in _label(column)]
    if len(named or others) == 1:
        return (named or others)[0]
    if len(others) == 2 and not any(_label(column).strip() for column in others):
        response, third = (column.numbers() for column in others)
        if third.min() >= 0 and third.max() < 0.3 * response.max():
            warn(
                "bandpass-columns",
                f"{table.path}: has no header, so its second column is taken as the response and its third as that "
                "one's error; set column to settle it",
            )
            return others[0]
    raise InputError(
        f"{table.path}: has {len(table.columns)} column(s); give two, the frequency and the response, "
        "or name those two in a header, or choose the response with the key column"
    )


def _units_of_quantity(text: str) -> list[Unit]:
    """The usual units of a wavelength or a wavenumber, if the text names one and no frequency."""
    if "freq" in text:
        return []
    if re.search("wave ?_?length|lambda", text):
        return list(_WAVELENGTHS[:2])
    if re.search("wave ?_?number", text):
        # Planck's LFI calls its frequencies in GHz wavenumbers too.
        return [*_WAVENUMBERS, FREQUENCIES[0]]
    return []


def _possible_units(table: Table, axis: Column) -> list[Unit]:
    """Those that the file states for its axis, or else those of the quantity that it names; none if it says nothing."""
    stated = table.stated_units(axis, _AXIS_UNITS, _AXIS_WORDS)
    if stated:
        return stated
    if units := _units_of_quantity(_label(axis)):
        return units
    # Words that are not clearly about the axis leave GHz possible. A single wavelength is only the band's name.
    text = re.sub(r"wavelength\W*(of )?\d", "", table.preamble.lower())
    if "freq" not in _label(axis):
        units = _units_of_quantity(text)
    units = units or [unit for _, unit in units_in(text, (*FREQUENCIES, *_WAVENUMBERS))]
    return list(dict.fromkeys([*units, FREQUENCIES[0]])) if units else []


def _power_ratios(table: Table, column: Column) -> Array:
    response = column.numbers()
    if any(unit.name == "dB" for _, unit in units_in(f"{column.unit}\n{_label(column)}", RATIOS)):
        return 10 ** (response / 10)
    if not response.max() > 0 or (response.min() < -3 and np.median(response) < -response.max()):
        raise InputError(
            f"{table.path}: the response reaches {response.min():.3g}; give it as a power ratio, and not in dB, "
            "or write [dB] after its column's name"
        )
    if response.min() < -0.2 * response.max():
        raise InputError(
            f"{table.path}: the response runs from {response.min():.3g} to {response.max():.3g}, where a power ratio "
            "is not negative; if that is a spectrometer's noise, leave out the rows outside the band"
        )
    return response


def _is_for_rayleigh_jeans(table: Table, column: Column) -> bool:
    """Whether the response is to a source of constant brightness temperature, as a spectrometer's hot load is."""
    if _RAYLEIGH_JEANS.search(_label(column)):
        return not _UNDONE.search(column.note)
    mentions = [line for line in table.preamble.split("\n") if _RAYLEIGH_JEANS.search(line)]
    if any(not _UNDONE.search(line) for line in mentions):
        warn(
            "bandpass-source",
            f"{table.path}: its text speaks of Rayleigh-Jeans, but the response is taken as that to a constant "
            "spectral radiance; if it is that to a Rayleigh-Jeans source, call its column response_RJ",
        )
    return False


def _bandpass(path: str | Path, axis: Array, unit: Unit, response: Array) -> Bandpass:
    """From a table's rows, in any order. A row at a frequency of 0 holds no power, and is left out."""
    positive = axis > 0
    ghz = unit.size * axis[positive]
    if unit in _WAVELENGTHS:
        ghz = _LIGHT_MM_GHZ / ghz
    ghz, first, place = np.unique(ghz, return_index=True, return_inverse=True)
    response = response[positive]
    if axis.min() < 0 or len(ghz) in (0, 2) or not response.max() > 0:
        raise InputError(f"{path}: needs one positive frequency, or three or more")
    # Frequencies that were printed with few digits may coincide in a band's far tails.
    differs = np.abs(response - response[first][place]) > 1e-3 * response.max()
    if differs.any():
        raise InputError(f"{path}: {axis[positive][differs][0]:g} is listed twice, with different responses")
    if len(ghz) == 1:
        return Bandpass.at(ghz[0])
    return Bandpass(ghz, response[first] / response[first].max())


def _in_true_unit(path: str | Path, axis: Array, units: list[Unit], response: Array) -> Bandpass:
    """The bandpass in that one of the possible `units` which makes it a CMB channel's."""
    # With no word of a unit, only Hz cannot be mistaken for anything but itself.
    readings = {unit: _bandpass(path, axis, unit, response) for unit in units or FREQUENCIES[:2]}
    usual = [unit for unit, bandpass in readings.items() if _is_usual(bandpass.centre)]
    advice = 'write the true unit after the column\'s name, or in a comment such as "# Column 1 is in GHz"'
    if len(usual) > 1:
        raise InputError(f"{path}: its first column may be in {usual[0].name} or in {usual[1].name}; {advice}")
    if usual:
        return readings[usual[0]]
    if not units:
        check_frequency(path, readings[FREQUENCIES[0]].centre, advice)
    raise InputError(
        f"{path}: in {units[0].name}, as its text has it, the band is centred on {readings[units[0]].centre:.4g} GHz, "
        f"where a channel lies from {USUAL_GHZ[0]:g} to {USUAL_GHZ[1]:g} GHz; {advice}"
    )


def _check_title(table: Table, bandpass: Bandpass) -> None:
    """Of a table with no unit, only the frequency in its title can show that it is not in GHz."""
    titled = [float(ghz) for ghz in re.findall(r"(\d+\.?\d*) ?ghz", table.preamble.lower()) if _is_usual(float(ghz))]
    if titled and not any(0.6 < ghz / bandpass.centre < 1.6 for ghz in titled):
        warn(
            "bandpass-unit",
            f"{table.path}: its text speaks of {titled[0]:g} GHz, but it states no unit and is read as a band at "
            f"{bandpass.centre:.4g} GHz; write the true unit after the column's name",
        )


def read_bandpass(path: str | Path, column: int | str | None = None, hdu: int | str | None = None) -> Bandpass:
    """Read a table of a channel's response by frequency, wavenumber or wavelength. The rows may come in any order.

    Parameters
    ----------
    path
        The table, in text or FITS. Its first column is in GHz, unless its header or its comments say otherwise.
    column
        The name of the response's column, or its number from 1, where the table holds several bands.
    hdu
        The name or the number of the extension, where a FITS file holds several bands, as Planck's do.
    """
    table = read_table(path, f"{_AXIS_NAMES}|{_RESPONSE_NAMES}", hdu=hdu)
    axis = _axis_column(table)
    chosen = _response_column(table, axis) if column is None else table.chosen(column)
    if chosen is axis:
        raise InputError(f"{path}: column: {column!r} holds the frequency, and not the response")
    units = _possible_units(table, axis)
    bandpass = _in_true_unit(path, axis.numbers(), units, _power_ratios(table, chosen))
    if not units:
        _check_title(table, bandpass)
    if _is_for_rayleigh_jeans(table, chosen):
        # Such a source's radiance rises as the square of the frequency.
        response = bandpass.response / bandpass.ghz**2
        return Bandpass(bandpass.ghz, response / response.max())
    return bandpass
