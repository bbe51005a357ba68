"""Simulated skies at several frequencies: one CMB, and foregrounds that scale with each channel's bandpass."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..sky.bandpass import Bandpass
from ..sky.foregrounds import PIVOT_GHZ, Foregrounds
from ..sky.harmonics import degrees, resized
from ..sky.realise import random_stream, white_alm
from ..sky.spectra import Spectra, padded


@dataclass(frozen=True, eq=False)
class ChannelSkies:
    """Gaussian E and B with the spectra of the `cmb`, up to `lmax`.

    To those are added the a_lm of each channel's own `maps`, or else Gaussian `foregrounds` if there are `bandpasses`.
    """

    cmb: Spectra
    lmax: int
    seed: int
    bandpasses: Sequence[Bandpass] = ()
    foregrounds: Foregrounds | None = None
    maps: Sequence[Array] = ()

    def _components(self, channel: int) -> dict[str, tuple[float, Array]]:
        """Each one's factor in this channel, and its C_l of EE and BB."""
        found = {"cmb": (1.0, np.array([padded(power, self.lmax) for power in (self.cmb.ee, self.cmb.bb)]))}
        for name in PIVOT_GHZ if self.foregrounds and not self.maps else ():
            assert self.foregrounds is not None
            bb = getattr(self.foregrounds, name) * self.foregrounds.template(name, self.lmax)
            factor = self.foregrounds.scaling(name, self.bandpasses[channel])
            found[name] = factor, np.array([self.foregrounds.ee_over_bb * bb, bb])
        return found

    def draw(self, channel: int, label: int | str) -> Array:
        """The a_lm (2, n_lm) of E and B, without a beam, of the sky with this `label`."""
        alm = np.zeros((2, len(degrees(self.lmax))), complex)
        for name, (factor, powers) in self._components(channel).items():
            rng = random_stream(self.seed, "channels", name, label)
            alm += [factor * white_alm(rng, self.lmax) * np.sqrt(power)[degrees(self.lmax)] for power in powers]
        return alm + resized(self.maps[channel], self.lmax) if self.maps else alm

    def spectra(self, first: int, second: int) -> Array:
        """The C_l (2, lmax + 1) of EE and BB between two channels, of all but the maps."""
        both = zip(self._components(first).values(), self._components(second).values(), strict=True)
        return np.sum([one * other * powers for (one, powers), (other, _) in both], axis=0)
