"""How large a sample of tracks a survey's depth needs (method.md, equations 9.6 and 9.7)."""

import math

import numpy as np

from ..arrays import Array
from ..sky.spectra import Spectra

SKY_DEG2 = 4 * np.pi * np.degrees(1) ** 2
LEAK_PER_DEG2 = 1e-3
"""The r that a sample of one track would leak, for each square degree of the field. It is good to a factor of 3:
polynomials alone leak less, and coupled steps more (benchmarks/sampling.py and season.py)."""
SHARE_OF_SIGMA = 0.1
"""The leak is subtracted, but only roughly known, so it should itself be this small beside sigma(r)."""


def rough_sigma_r(
    tensor: Spectra, lensed: Spectra, beam: Array, depth_uk_arcmin: float, area_deg2: float, bins: Array
) -> float:
    """sigma(r) from counting modes, with no filters and no foregrounds. The true one is larger.

    The spectra are without the `beam` (lmax + 1,), the tensors have r = 1, and the depth is that of Q or of U.
    """
    ell = np.arange(max(int(bins[0]), 2), min(int(bins[-1]), len(beam)))
    noise = np.radians(depth_uk_arcmin / 60) ** 2
    signal_to_noise = tensor.bb[ell] * beam[ell] ** 2 / (lensed.bb[ell] * beam[ell] ** 2 + noise)
    n_mode = (2 * ell + 1) * area_deg2 / SKY_DEG2
    return float(np.sum(n_mode / 2 * signal_to_noise**2) ** -0.5)


def leak_of_one_track(leakage_r: float, tracks: int, of: int) -> float:
    """K in leak = K (1 / tracks - 1 / of), from a run's own sample. Before a run, it is LEAK_PER_DEG2 * area."""
    return leakage_r / (1 / tracks - 1 / of)


def tracks_needed(sigma_r: float, one_track: float, of: int) -> int:
    """The smallest sample, out `of` so many tracks, whose leak is a tenth of `sigma_r`. `one_track` is K."""
    if one_track <= 0:
        return 2
    return min(of, max(2, math.ceil(1 / (SHARE_OF_SIGMA * sigma_r / one_track + 1 / of))))
