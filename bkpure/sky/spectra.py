"""Angular power spectra."""

from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import InputError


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
    """Angular power spectra, as C_l from l = 0 (paper, section 2.1). All are padded with zeros to one length.

    Parameters
    ----------
    tt, ee, bb, te : ndarray, shape (lmax + 1,)
        In uK^2. What is left out is zero.
    pp : ndarray, shape (lmax + 1,)
        That of the lensing potential, which has no unit.
    """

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
        """The spectra of the sky under a beam. `pp` is kept as it is.

        Parameters
        ----------
        beam : ndarray, shape (lmax + 1,)
            B_l. The result ends where it does.
        """
        lmax = len(beam) - 1
        tt, ee, bb, te = (padded(values, lmax) * beam**2 for values in (self.tt, self.ee, self.bb, self.te))
        return Spectra(tt, ee, bb, te, padded(self.pp, lmax))


def with_lensing(spectra: dict[str, Spectra], amplitude: float) -> dict[str, Spectra]:
    """The spectra by role, with this share left of the power of lensing's B modes and of its potential."""
    lensed = spectra["lensed"]
    unlensed = spectra["unlensed"]
    # A potential of exactly zero would read as a table that has none.
    potential = max(amplitude, 1e-12) * unlensed.pp
    return spectra | {"lensed": replace(lensed, bb=amplitude * lensed.bb), "unlensed": replace(unlensed, pp=potential)}
