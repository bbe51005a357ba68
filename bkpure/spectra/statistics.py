"""From band powers and windows to bin positions, degrees of freedom and limits on r."""

import numpy as np
import scipy.linalg

from ..arrays import Array, ratio

ONE_SIGMA = (0.1587, 0.8413)


def window_statistics(windows: Array, ell: Array | None = None) -> Array:
    """Where bands lie, from their windows (paper, section 7.3.1).

    Parameters
    ----------
    windows : ndarray, shape (n_band, n_l)
        In any unit.
    ell : ndarray, shape (n_l,), optional
        Their multipoles, by default from 0.

    Returns
    -------
    ndarray, shape (n_band, 3)
        The low edge, the mean l and the high edge. The edges enclose the central 68.3% of the weight.
    """
    ell = np.arange(windows.shape[1]) if ell is None else np.asarray(ell)
    weights = ratio(windows, windows.sum(axis=1, keepdims=True))
    low, high = (ell[np.argmax(np.cumsum(weights, axis=1) >= level, axis=1)] for level in ONE_SIGMA)
    return np.column_stack([low, weights @ ell, high - 1])


def degrees_of_freedom(mean: Array, variance: Array) -> Array:
    """2 mean^2 / variance of each band power."""
    return ratio(2 * mean**2, variance)


def r_limit(signal: Array, variance: Array) -> float:
    """The 95% limit on r, 1.96 (sum over bands of signal^2 / variance)^-1/2 (paper, section 7.2).

    Parameters
    ----------
    signal : ndarray, shape (n_band,)
        The mean BB for r = 1, in uK^2.
    variance : ndarray, shape (n_band,)
        The variance of BB for r = 0, in uK^4.
    """
    if not signal.any():
        return np.inf
    return 0.0 if (signal[variance == 0] != 0).any() else float(1.96 / np.sqrt(ratio(signal**2, variance).sum()))


def amplitude_weights(signal: Array, covariance: Array) -> Array:
    """The weights on band powers that best give the amplitude of a `signal` (n_band,); or NaN if none can."""
    try:
        weights = scipy.linalg.cho_solve(scipy.linalg.cho_factor(covariance), signal)
    except np.linalg.LinAlgError:
        return np.full(len(signal), np.nan)
    information = weights @ signal
    return weights / information if information > 0 else np.full(len(signal), np.nan)
