"""Null tests: whether the difference between the maps of two halves of the data holds only what simulations predict."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import scipy.stats

from ..arrays import Array, ratio
from ..observation.coverage import Coverage

NULL_SPECTRA = ("EE", "BB", "EB")


def half_difference(first: Coverage, second: Coverage) -> Array:
    """(n_pixel, 1, 1): the factor on the difference of two halves' maps that gives it the noise of their coadd.

    It is 1/2 where their weights are equal, and 0 where either is unobserved.
    """
    a, b = (coverage.inverse_variance(0)[:, 1] for coverage in (first, second))
    return ratio(np.sqrt(a * b), a + b)[:, None, None]


@dataclass(frozen=True, eq=False)
class NullTest:
    """One spectrum of the difference map of one split.

    Parameters
    ----------
    split, spectrum
        Such as "deck" and "BB".
    deviations : ndarray, shape (n_band,)
        How far each band power is from the simulations', as a standard normal variable.
    """

    split: str
    spectrum: str
    deviations: Array

    @property
    def chi2(self) -> float:
        """The sum of the squared deviations. It has a degree of freedom for each band."""
        return float(np.sum(self.deviations**2))

    @property
    def probability(self) -> float:
        """That of a larger chi-square, if the halves differ by no more than the simulations' do."""
        return float(scipy.stats.chi2.sf(self.chi2, len(self.deviations)))


def deviations(data: Array, simulated: Array, positive: bool) -> Array:
    """Of band powers (n_band,) from simulated ones (k, n_band).

    The cube root of a `positive` power is close to Gaussian. Student's t allows for the simulations being few.
    """
    if positive:
        data, simulated = np.cbrt(data), np.cbrt(simulated)
    count = len(simulated)
    t = ratio(data - simulated.mean(axis=0), simulated.std(axis=0, ddof=1) * np.sqrt(1 + 1 / count))
    return np.sign(t) * scipy.stats.norm.isf(np.maximum(scipy.stats.t.sf(np.abs(t), count - 1), 1e-300))


def null_tests(arrays: Mapping[str, Array]) -> list[NullTest]:
    """From the raw band powers `<split>/data` (1, 3, n_band) and `<split>/simulated` (k, 3, n_band)."""
    return [
        NullTest(
            split, name, deviations(arrays[f"{split}/data"][0, i], arrays[f"{split}/simulated"][:, i], name != "EB")
        )
        for split in (path.removesuffix("/data") for path in arrays if path.endswith("/data"))
        for i, name in enumerate(NULL_SPECTRA)
    ]
