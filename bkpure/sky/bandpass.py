"""A channel's response by frequency, and the table that gives it."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.constants

from ..arrays import Array
from ..errors import InputError
from ..io.text import Table, read_table

KELVIN_PER_GHZ = 1e9 * scipy.constants.h / scipy.constants.k
CMB_KELVIN = 2.7255
USUAL_GHZ = (18.0, 900.0)
"""Where a CMB channel's centre may lie. Below, it could as well be a channel's wavenumber or wavelength."""
_OTHER_UNITS = re.compile(
    r"(?<![a-z])([kmt]?hz|cm\s*(\^|\*\*)?\W?-\s*1|1\s*/\s*cm|icm|invcm|wave\s?numbers?|wavelengths?|[mu]m|microns?)(?![a-z])"
)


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

    def in_cmb_units(self, radiance: Callable[[Array], Array]) -> float:
        """The CMB temperature that a source appears to have, up to a factor that is the same in every channel."""
        x, weights = KELVIN_PER_GHZ * self.ghz / CMB_KELVIN, self.response * np.gradient(self.ghz)
        return float(weights @ radiance(self.ghz) / (weights @ (self.ghz**4 * np.exp(-x) / np.expm1(-x) ** 2)))


def check_frequency(source: object, ghz: float) -> None:
    if not USUAL_GHZ[0] <= ghz <= USUAL_GHZ[1]:
        guesses = {1e-9: "Hz", 1e-3: "MHz", 1e3: "THz", 29.9792458: "wavenumbers in 1/cm, or wavelengths in mm"}
        guess = next((name for factor, name in guesses.items() if USUAL_GHZ[0] <= factor * ghz <= USUAL_GHZ[1]), None)
        raise InputError(
            f"{source}: is centred on {ghz:.4g}, where a channel lies from {USUAL_GHZ[0]:g} to {USUAL_GHZ[1]:g} GHz"
            + (f", so it looks like {guess}" if guess else "")
            + "; give the frequencies in GHz"
        )


def _columns(table: Table) -> tuple[int, int]:
    """Those of the frequency and of the response: the first two, unless the header names them."""
    names = [f"{name} {unit.lower()}" for name, unit in zip(table.names or [], table.units, strict=False)]
    frequency = next((i for i, name in enumerate(names) if re.search(r"freq|ghz|\bnu\b", name)), 0)
    others = [i for i in range(table.width) if i != frequency]
    named = [i for i in others if names and re.search("resp|trans|band|weight", names[i]) and "err" not in names[i]]
    if not others or (len(others) > 1 and len(named) != 1):
        raise InputError(
            f"{table.path}: has {table.width} column(s); give two, GHz and response, or name those two in a header"
        )
    return frequency, (named or others)[0]


def read_bandpass(path: str | Path) -> Bandpass:
    """Read a text table of frequency and response. Other units than GHz, and a response in dB, are refused.

    Parameters
    ----------
    path
        Two columns, or more under a header that names those two. The rows may come in any order.
    """
    table = read_table(path)
    if any(re.fullmatch(r"[-+.,\de]*\d", name) for name in table.names or ()):
        raise InputError(f"{path}: the row {' '.join(table.names or ())!r} is neither a header nor all numbers")
    first, second = _columns(table)
    stated = f"{table.names[first] if table.names else ''} {table.units[first]}".lower()
    stated = stated if "ghz" in stated or _OTHER_UNITS.search(stated) else table.preamble.lower()
    if "ghz" not in stated and (unit := _OTHER_UNITS.search(stated)):
        raise InputError(f"{path}: its header speaks of {unit[0]!r}; give the frequencies in GHz")
    ghz, response = np.unique(np.column_stack([table.numbers(first), table.numbers(second)]), axis=0).T
    if len(ghz) > 1 and not np.diff(ghz).all():
        raise InputError(f"{path}: {ghz[np.argmin(np.diff(ghz))]:g} GHz is listed twice, with different responses")
    if not response.max() > 0 or response.min() < -0.2 * response.max():
        raise InputError(f"{path}: the response reaches {response.min():.3g}; give it as a power ratio, and not in dB")
    if ghz[0] < 0 or (ghz > 0).sum() == 2 or not ghz[-1]:
        raise InputError(f"{path}: needs one positive frequency, or three or more")
    ghz, response = ghz[ghz > 0], response[ghz > 0]
    bandpass = Bandpass(ghz, response / response.max()) if len(ghz) > 1 else Bandpass.at(ghz[0])
    check_frequency(path, bandpass.centre)
    return bandpass
