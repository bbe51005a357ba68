"""What the windows predict of spectra between sets of maps, for a sky of known power."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..estimators.estimators import SPECTRA
from ..sky.spectra import Spectra, padded, to_dl
from .map_sets import Crossing
from .windows import WindowTable

LEAKS_INTO = {"EE": ("BB",), "BB": ("EE",), "EB": ("EE", "BB")}
"""The sky's spectra that leak into each polarized spectrum."""


def crossing_window(table: WindowTable, crossing: Crossing, estimator: str, sky: str | None = None) -> Array:
    """A spectrum's raw response (n_band, lmax + 1) to the D_l of one of the `sky`'s spectra, by default its own."""
    # BE between two maps is EB between them in the other order.
    mirrored = crossing.kind not in SPECTRA
    kind = crossing.kind[::-1] if mirrored else crossing.kind
    windows = []
    for weight, first, second in crossing.terms:
        pair = (second.observer, first.observer) if mirrored else (first.observer, second.observer)
        windows.append(weight * table[pair].window(estimator, f"{sky or kind}>{kind}"))
    return np.sum(windows, axis=0)


@dataclass(frozen=True, eq=False)
class ExpectedSky:
    """The `spectra` between any two channels, without beams, and the `windows` through which the maps see them."""

    windows: WindowTable
    spectra: Callable[[int, int], Spectra]

    def _power(self, crossing: Crossing, estimator: str, sky: str) -> Array:
        window = crossing_window(self.windows, crossing, estimator, sky)
        ell = np.arange(window.shape[1])
        power = getattr(self.spectra(crossing.first.channel, crossing.second.channel), sky.lower())
        return window @ (padded(power, ell[-1]) * to_dl(ell))

    def own_power(self, crossing: Crossing, estimator: str) -> Array:
        """The mean raw power (n_band,) that a polarized spectrum gets from the same spectrum of the sky."""
        if crossing.kind in ("EE", "BB"):
            return self._power(crossing, estimator, crossing.kind)
        return np.zeros(len(self.windows[0, 0].bins) - 1)

    def leakage(self, crossing: Crossing, estimator: str) -> Array:
        """That which it gets from the others."""
        skies = LEAKS_INTO.get(crossing.kind, LEAKS_INTO["EB"])
        return np.sum([self._power(crossing, estimator, sky) for sky in skies], axis=0)

    def power(self, crossing: Crossing, estimator: str) -> Array:
        return self.own_power(crossing, estimator) + self.leakage(crossing, estimator)
