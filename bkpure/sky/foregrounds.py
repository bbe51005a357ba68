"""Polarized dust and synchrotron: power laws in l, with the frequency spectra of the BICEP/Keck likelihood."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, ratio
from ..errors import InputError
from .bandpass import KELVIN_PER_GHZ, Bandpass
from .spectra import to_dl

PIVOT_ELL = 80.0
PIVOT_GHZ = {"dust": 353.0, "sync": 23.0}
_PIVOTS = {component: Bandpass.at(ghz) for component, ghz in PIVOT_GHZ.items()}
LIMITS: dict[str, tuple[float, float]] = {
    "dust": (0, 1_000_000),
    "sync": (0, 1_000_000),
    "dust_beta": (0, 4),
    "dust_kelvin": (3, 100),
    "sync_beta": (-6, -1),
    "dust_alpha": (-2, 2),
    "sync_alpha": (-2, 2),
    "ee_over_bb": (0, 1_000_000),
}


@dataclass(frozen=True)
class Foregrounds:
    """Gaussian dust and synchrotron, which are independent and have the same pattern at every frequency.

    Parameters
    ----------
    dust, sync
        D_l of BB at l = 80, in uK^2 of the CMB's temperature at 353 GHz and at 23 GHz.
    dust_beta, dust_kelvin
        The index and the temperature of the dust's greybody.
    sync_beta
        The index of the synchrotron's brightness temperature.
    dust_alpha, sync_alpha
        The slopes of D_l in l.
    ee_over_bb
        For both.
    """

    dust: float = 4.0
    sync: float = 1.0
    dust_beta: float = 1.59
    dust_kelvin: float = 19.6
    sync_beta: float = -3.1
    dust_alpha: float = -0.42
    sync_alpha: float = -0.6
    ee_over_bb: float = 2.0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            low, high = LIMITS[name]
            if not low <= value <= high:
                raise InputError(f"foregrounds.{name}: {value} must be from {low} to {high}")

    def scaling(self, component: str, bandpass: Bandpass) -> float:
        """The map of "dust" or of "sync" in a channel, over that at its pivot frequency."""
        if component == "sync":
            return float(sync_scaling(bandpass, self.sync_beta))
        return float(dust_scaling(bandpass, self.dust_beta, self.dust_kelvin))

    def template(self, component: str, lmax: int) -> Array:
        """C_l of BB at the pivot frequency, for an amplitude of 1."""
        slope = getattr(self, f"{component}_alpha")
        return ratio(power_law(slope, lmax), to_dl(np.arange(lmax + 1)))


def power_law(slope: Array | float, lmax: int) -> Array:
    """D_l (..., lmax + 1) that is 1 at the pivot, for each of the slopes (...)."""
    ell = np.arange(lmax + 1)
    return (ell >= 2) * (np.maximum(ell, 1) / PIVOT_ELL) ** np.expand_dims(slope, -1)


def _over_pivot(radiance: Callable[[Array], Array], bandpass: Bandpass, component: str) -> Array:
    """A source's CMB temperature in a channel over that at the pivot (method.md, equation 8.2)."""
    pivot = _PIVOTS[component]
    return (radiance(bandpass.ghz) @ bandpass.cmb_weights) / (radiance(pivot.ghz) @ pivot.cmb_weights)


def dust_scaling(bandpass: Bandpass, beta: Array | float, kelvin: Array | float) -> Array:
    """The dust's map in a channel over that at 353 GHz, for each of the indices and temperatures."""

    def greybody(ghz: Array) -> Array:
        x = KELVIN_PER_GHZ * ghz / np.expand_dims(kelvin, -1)
        return ghz ** (3 + np.expand_dims(beta, -1)) * np.exp(-x) / -np.expm1(-x)

    return _over_pivot(greybody, bandpass, "dust")


def sync_scaling(bandpass: Bandpass, beta: Array | float) -> Array:
    """The synchrotron's map in a channel over that at 23 GHz, for each of the indices."""
    return _over_pivot(lambda ghz: ghz ** (2 + np.expand_dims(beta, -1)), bandpass, "sync")
