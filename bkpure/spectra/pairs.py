"""Band powers between maps that come in bundles, and their covariance from the pairs of a few simulations.

Amplitudes are (n_map, n_bundle, n_mode, k), for k realisations. A spectrum is a pair of maps. With several bundles it
is the mean over the pairs of different bundles, which has no noise bias.
"""

from collections.abc import Sequence

import numpy as np

from ..arrays import Array

MOST_PAIRED = 200
"""More simulations than this add little to the covariance, and their pairs take much memory."""
Pairs = Sequence[tuple[int, int]]


def partners(amplitudes: Array) -> Array:
    """What each bundle is multiplied by, such that the products sum over bundles (axis 1) to a mean cross-power."""
    count = amplitudes.shape[1]
    if count == 1:
        return amplitudes
    return (amplitudes.sum(axis=1, keepdims=True) - amplitudes) / (count * (count - 1))


def cross_powers(amplitudes: Array, spectra: Pairs, starts: Array) -> Array:
    """Raw band powers (k, n_spectrum, n_band). The modes of band b run from starts[b] to starts[b + 1]."""
    others = partners(amplitudes)
    products = [np.add.reduceat((amplitudes[a] * others[b]).sum(axis=0), starts[:-1]) for a, b in spectra]
    return np.array(products).transpose(2, 0, 1)


def _pair_powers(left: Array, right: Array, spectra: Pairs, starts: Array) -> Array:
    """(n_spectrum, n_band, n_pair): between each realisation of `left` and every other of `right`, both ways round."""
    left, others = left[..., :MOST_PAIRED], partners(right[..., :MOST_PAIRED])
    count = left.shape[-1]
    first, second = np.triu_indices(count, 1)
    samples = np.empty((len(spectra), len(starts) - 1, len(first)))
    for band in range(len(starts) - 1):
        modes = slice(starts[band], starts[band + 1])
        for index, (a, b) in enumerate(spectra):
            powers = left[a, :, modes].reshape(-1, count).T @ others[b, :, modes].reshape(-1, count)
            samples[index, band] = (powers[first, second] + powers[second, first]) / np.sqrt(2)
    return samples


def _scatter(samples: Array) -> Array:
    n_spectrum, n_band, n_pair = samples.shape
    # Whatever all the realisations share, such as a fixed foreground, gives every pair the same power.
    samples = samples - samples.mean(axis=2, keepdims=True) * (n_pair > 1)
    covariance = np.tensordot(samples, samples, (2, 2)) / max(1, n_pair - 1)
    if n_pair < 4 * n_spectrum * n_band:
        # Too few to measure every correlation; those between bands are the small ones.
        covariance *= np.eye(n_band)[:, None, :]
    return covariance


def paired_covariance(amplitudes: Array, spectra: Pairs, starts: Array) -> Array:
    """The covariance (n_spectrum, n_band, n_spectrum, n_band) of the band powers of Gaussian maps like these.

    The power between two different realisations, taken both ways round, scatters as that of one with itself does. So
    k simulations give k (k - 1) / 2 samples, and for a band of n modes they do the work of about k n / 4.
    """
    return _scatter(_pair_powers(amplitudes, amplitudes, spectra, starts))


def paired_growth(amplitudes: Array, signal: Array, spectra: Pairs, starts: Array) -> Array:
    """What that covariance gains from r times the power of an independent `signal`: the terms in r and in r^2."""
    mixed = _pair_powers(amplitudes, signal, spectra, starts) + _pair_powers(signal, amplitudes, spectra, starts)
    return np.array([_scatter(mixed), paired_covariance(signal, spectra, starts)])
