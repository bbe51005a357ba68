"""The covariance of band powers from the pairs of a few simulations (method.md, equation 7.2).

The power between two different Gaussian realisations, taken both ways round, scatters as that of one with itself does.
So k simulations give k (k - 1) / 2 samples, and for a band of n modes they do the work of about k n / 4.
"""

import itertools
from typing import NamedTuple

import numpy as np

from ..arrays import Array

MOST_PAIRED = 200
"""More simulations than this add little to the covariance, and their pairs take much memory."""


class Factors(NamedTuple):
    """The two sides of a spectrum, each as amplitudes (n_map, n_mode, k). It is their product, summed over maps."""

    left: Array
    right: Array

    def powers(self, starts: Array) -> Array:
        """Raw band powers (k, n_band). The modes of band b run from starts[b] to starts[b + 1]."""
        return np.add.reduceat((self.left * self.right).sum(axis=0), starts[:-1]).T


def pair_powers(factors: Factors, starts: Array) -> Array:
    """(n_band, n_pair): the power between every two realisations, taken both ways round."""
    count = min(factors.left.shape[2], MOST_PAIRED)
    first, second = np.triu_indices(count, 1)
    samples = np.empty((len(starts) - 1, len(first)))
    for band, edges in enumerate(itertools.pairwise(starts)):
        left, right = (side[:, slice(*edges), :count].reshape(-1, count) for side in factors)
        powers = left.T @ right
        samples[band] = (powers[first, second] + powers[second, first]) / np.sqrt(2)
    return samples


def scatter(by_spectrum: Array) -> Array:
    """The covariance (n_spectrum, n_band, n_spectrum, n_band) of the `pair_powers` of some spectra."""
    samples = np.array(by_spectrum)
    n_spectrum, n_band, n_pair = samples.shape
    if n_pair > 1:
        # Whatever all the realisations share, such as a fixed foreground, gives every pair the same power.
        samples -= samples.mean(axis=2, keepdims=True)
    covariance = np.tensordot(samples, samples, (2, 2)) / max(1, n_pair - 1)
    if n_pair < 4 * n_spectrum * n_band:
        # Too few to measure every correlation; those between bands are the small ones.
        covariance *= np.eye(n_band)[:, None, :]
    return covariance
