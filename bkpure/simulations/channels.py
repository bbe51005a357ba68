"""The skies of several channels: one CMB, foregrounds that scale with each bandpass, and templates of the lensing."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..arrays import Array
from ..sky.bandpass import Bandpass
from ..sky.foregrounds import PIVOT_GHZ, Foregrounds
from ..sky.harmonics import degrees, resized
from ..sky.realise import random_stream, white_alm
from ..sky.spectra import Spectra, padded


@dataclass(frozen=True, eq=False)
class ChannelSkies:
    """Gaussian E and B up to `lmax`, without beams.

    Parameters
    ----------
    cmb
        Its spectra.
    bandpasses, foregrounds
        With both, each channel has Gaussian foregrounds too.
    maps
        By channel, the a_lm (2, n_lm) of a fixed foreground, which takes the place of the Gaussian ones in `draw`.
    efficiencies
        By channel, for the lensing templates: the share of the CMB's BB that each holds, by l.
    """

    cmb: Spectra
    lmax: int
    seed: int
    bandpasses: Sequence[Bandpass | None] = ()
    foregrounds: Foregrounds | None = None
    maps: dict[int, Array] = field(default_factory=dict)
    efficiencies: dict[int, Array] = field(default_factory=dict)

    def _amplitudes(self, channel: int, gaussian_foregrounds: bool) -> dict[str, Array]:
        """By name, the factor (2, lmax + 1) on the E and B of each independent white sky that this channel holds."""
        cmb = np.sqrt([padded(power, self.lmax) for power in (self.cmb.ee, self.cmb.bb)])
        if channel in self.efficiencies:
            # Wiener filtering leaves this share of the sky, and noise that brings the power up to the same share.
            share = padded(self.efficiencies[channel], self.lmax)
            b_alone = cmb * [[0], [1]]
            return {"cmb": b_alone * share, f"template {channel}": b_alone * np.sqrt(share * (1 - share))}
        found = {"cmb": cmb}
        bandpass = self.bandpasses[channel] if self.bandpasses else None
        if self.foregrounds and bandpass and gaussian_foregrounds:
            for name in PIVOT_GHZ:
                bb = getattr(self.foregrounds, name) * self.foregrounds.template(name, self.lmax)
                scaling = self.foregrounds.scaling(name, bandpass)
                found[name] = scaling * np.sqrt([self.foregrounds.ee_over_bb * bb, bb])
        return found

    def draw(self, channel: int, label: int | str) -> Array:
        """The a_lm (2, n_lm) of E and B of the sky with this `label`."""
        ell = degrees(self.lmax)
        alm = np.zeros((2, len(ell)), complex)
        for name, amplitudes in self._amplitudes(channel, not self.maps).items():
            rng = random_stream(self.seed, "channels", name, label)
            alm += [white_alm(rng, self.lmax) * amplitude[ell] for amplitude in amplitudes]
        if channel in self.maps:
            alm += resized(self.maps[channel], self.lmax)
        return alm

    def spectra(self, first: int, second: int) -> Spectra:
        """EE and BB between two channels, of all but the maps."""
        one, other = (self._amplitudes(channel, not self.maps) for channel in (first, second))
        ee, bb = np.sum([one[name] * other[name] for name in one if name in other], axis=0)
        return Spectra(ee=ee, bb=bb)

    def gaussian(self) -> "ChannelSkies":
        """With the Gaussian foregrounds in the maps' place."""
        return replace(self, maps={})

    def of_tensors(self, tensor: Spectra) -> "ChannelSkies":
        """Skies with these spectra and nothing else. A lensing template holds none of them."""
        empty = {channel: np.zeros(1) for channel in self.efficiencies}
        return ChannelSkies(tensor, self.lmax, self.seed, efficiencies=empty)
