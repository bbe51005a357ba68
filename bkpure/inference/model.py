"""The mean BB band powers of a sky with tensors, lensing, dust and synchrotron (method.md, equations 8.1 to 8.4)."""

from collections.abc import Callable, Mapping

import numpy as np

from ..arrays import Array
from ..sky.bandpass import Bandpass
from ..sky.foregrounds import dust_scaling, power_law, sync_scaling
from ..sky.spectra import padded
from ..spectra.band_powers import BandPowers, Theory

DECORRELATED_GHZ = (217.0, 353.0)
"""The parameter dust_decorrelation is the correlation of the dust between these."""
Values = Mapping[str, Array]
"""Every parameter by name, for k skies at once: of shape (k,), or (1,) where they all share a value."""


def efficiencies(powers: BandPowers) -> Array:
    """The share (n_spectrum, lmax + 1) of the lensing's BB that each spectrum holds: 1, unless it has a template."""
    lmax = powers.windows.shape[2] - 1
    shares = np.ones((len(powers.spectra), lmax + 1))
    for row, (i, j, _) in enumerate(powers.spectra):
        for channel in (powers.channels[i], powers.channels[j]):
            if channel.is_template:
                shares[row] = padded(channel.efficiency, lmax)
    return shares


class BBModel:
    """The model of some BB band powers. Call it with the parameters of k skies for (k, n_spectrum, n_band), in uK^2."""

    def __init__(self, powers: BandPowers, theory: Theory) -> None:
        self._windows = powers.windows
        self._channels = powers.channels
        self._first = np.array([i for i, _, _ in powers.spectra])
        self._second = np.array([j for _, j, _ in powers.spectra])
        self._tensors = powers.of_sky[:, None] * powers.binned(theory.tensor.bb)

        # A template's own power is the lensing that it has found, plus noise that fills it up to its efficiency.
        shares = efficiencies(powers)
        is_auto = (self._first == self._second)[:, None]
        found = np.where(is_auto, shares**2, shares)
        lensing = padded(theory.lensed.bb, shares.shape[1] - 1)
        self._lensing = powers.binned(found * lensing)
        self._template_noise = theory.lensing_amplitude * powers.binned((shares - found) * lensing)

        ghz = np.array([channel.bandpass.centre if channel.bandpass else 1.0 for channel in powers.channels])
        low, high = DECORRELATED_GHZ
        self._distances = (np.log(ghz[self._first] / ghz[self._second]) / np.log(low / high)) ** 2

    def __call__(self, values: Values) -> Array:
        """The sum of all the components (method.md, equation 8.1)."""
        total = _times(values["r"], self._tensors) + _times(values["lensing_amplitude"], self._lensing)
        total = total + self._template_noise
        first, second = self._first, self._second
        has_dust = values["dust"].any()
        has_sync = values["sync"].any()
        if has_dust:
            dust = self._scalings(lambda each: dust_scaling(each, values["dust_beta"], values["dust_kelvin"]))
            factors = dust[:, first] * dust[:, second] * self._dust_correlations(values["dust_decorrelation"])
            total = total + self._foreground(values["dust"], factors, values["dust_alpha"])
        if has_sync:
            sync = self._scalings(lambda each: sync_scaling(each, values["sync_beta"]))
            total = total + self._foreground(values["sync"], sync[:, first] * sync[:, second], values["sync_alpha"])
        if has_dust and has_sync and values["dust_sync_correlation"].any():
            amplitude = values["dust_sync_correlation"] * np.sqrt(values["dust"] * values["sync"])
            factors = dust[:, first] * sync[:, second] + sync[:, first] * dust[:, second]
            total = total + self._foreground(amplitude, factors, (values["dust_alpha"] + values["sync_alpha"]) / 2)
        return total

    def _scalings(self, scaling: Callable[[Bandpass], Array]) -> Array:
        """A foreground's map in each channel, (k, n_channel). A lensing template has none."""
        columns = [scaling(each.bandpass) if each.bandpass and not each.is_template else 0.0 for each in self._channels]
        return np.stack(np.broadcast_arrays(*columns), axis=-1)

    def _dust_correlations(self, at_pivots: Array) -> Array:
        """Between the channels of each spectrum, (k, n_spectrum) (method.md, equation 8.3)."""
        # Values above 1 mirror those below. They let a fit of a sky without decorrelation scatter to both sides.
        below = (1 - np.abs(1 - at_pivots[:, None])) ** self._distances
        return np.where(at_pivots[:, None] > 1, 2 - below, below)

    def _foreground(self, amplitude: Array, factors: Array, slope: Array) -> Array:
        """A power law in l through the windows, times its `factors` (k, n_spectrum) for the frequencies."""
        shapes = np.tensordot(power_law(slope, self._windows.shape[2] - 1), self._windows, (1, 2))
        return (amplitude[:, None] * factors)[:, :, None] * shapes


def _times(amplitudes: Array, band_powers: Array) -> Array:
    return amplitudes[:, None, None] * band_powers
