"""From raw band powers and windows to corrected band powers, bin positions, degrees of freedom and limits on r."""

import numpy as np

from ..arrays import Array, ratio

ONE_SIGMA = (0.1587, 0.8413)


def window_statistics(windows: Array, ell: Array | None = None) -> Array:
    """(n_band, 3): the low edge, centre and high edge of windows (n_band, n_l) on multipoles `ell`, by default from 0.

    The centre is the mean l. The edges enclose the central 68.3% of the weight.
    """
    ell = np.arange(windows.shape[1]) if ell is None else np.asarray(ell)
    weights = ratio(windows, windows.sum(axis=1, keepdims=True))
    low, high = (ell[np.argmax(np.cumsum(weights, axis=1) >= level, axis=1)] for level in ONE_SIGMA)
    return np.column_stack([low, weights @ ell, high - 1])


def degrees_of_freedom(mean: Array, variance: Array) -> Array:
    """2 mean^2 / variance of each band power."""
    return ratio(2 * mean**2, variance)


def r_limit(signal: Array, variance: Array) -> float:
    """The 95% limit 1.96 (sum of s^2 / v)^-1/2, from each band's mean BB for r = 1 and its variance for r = 0."""
    if not signal.any():
        return np.inf
    return 0.0 if (signal[variance == 0] != 0).any() else float(1.96 / np.sqrt(ratio(signal**2, variance).sum()))


def debias(raw: Array, suppression: Array, noise: Array | float = 0.0, leakage: Array | float = 0.0) -> Array:
    """Band powers (..., 6, n_band) less the mean `noise`, BB less the mean `leakage` (n_band,), over `suppression`."""
    cleaned = raw - noise
    cleaned[..., 2, :] -= leakage
    return ratio(cleaned, suppression)
