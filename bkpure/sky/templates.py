"""The temperature sky and its covariant derivatives: what a mismatch between two beams leaks into their difference."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Array
from .fine import FineGrid, Region
from .harmonics import alm_lmax, degrees

MODES = ("gain", "x", "y", "width", "plus", "cross")
"""T, Tx, Ty, Txx + Tyy, Txx - Tyy and 2 Txy along the focal plane's axes, per radian."""


class LeakageTemplates:
    """The chosen `modes` of a beam-smoothed temperature sky with coefficients `alm`, over a region."""

    def __init__(self, alm: Array, modes: Sequence[str], region: Region) -> None:
        self.modes = tuple(modes)
        lmax = alm_lmax(alm)
        # Surveys of different extent get the same template values, so that their matrices coadd exactly.
        self.grid = FineGrid(region, lmax, thin=False)
        self.rms = float(np.sqrt(np.sum(np.abs(alm) ** 2) / (2 * np.pi)))
        laplace = degrees(lmax) * (degrees(lmax) + 1.0)
        zero = np.zeros_like(alm)
        # By the modes that it gives: the spin of each derivative of T, and its a_lm.
        fields = {
            ("gain",): (0, [alm]),
            ("x", "y"): (1, [alm * np.sqrt(laplace), zero]),
            ("width",): (0, [-alm * laplace]),
            ("plus", "cross"): (2, [-alm * np.sqrt(np.abs(laplace * (laplace - 2))), zero]),
        }
        self._groups = [(names, spin) for names, (spin, _) in fields.items() if set(names) & set(modes)]
        maps = [self.grid.synthesis(np.array(fields[names][1]), spin) for names, spin in self._groups]
        self._values = np.ascontiguousarray(np.concatenate(maps, axis=-1)[:, :, None, :])

    def timestreams(self, theta: Array, phi: Array, axis: Array) -> Array:
        """(n, n_mode) at n directions; `axis` is exp(i angle) of the focal plane's x axis, from south through east."""
        samples = iter(self.grid.sample(self._values, theta, phi).T)
        found = {}
        for names, spin in self._groups:
            if spin == 0:
                found[names[0]] = next(samples)
            else:
                # A field of spin s turns by s times the angle, from the sky's axes to the focal plane's.
                turn = axis if spin == 1 else axis * axis
                turned = (next(samples) + 1j * next(samples)) * turn.conj()
                found[names[0]] = turned.real
                found[names[1]] = turned.imag
        return np.stack([found[mode] for mode in self.modes], axis=1)
