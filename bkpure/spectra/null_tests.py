"""Null tests: whether the difference between the maps of two halves of the data holds only what simulations predict."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import scipy.special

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
    overlap
        The mean over bands of their summed squared correlations with all bands: 1 if they are independent.
    """

    split: str
    spectrum: str
    deviations: Array
    overlap: float = 1.0

    @property
    def chi2(self) -> float:
        """The sum of the squared deviations. It has a degree of freedom for each band."""
        return float(np.sum(self.deviations**2))

    @property
    def probability(self) -> float:
        """That of a larger chi-square, if the halves differ by no more than the simulations' do."""
        return float(scipy.special.chdtrc(len(self.deviations) / self.overlap, self.chi2 / self.overlap))


def as_normal(t: Array, dof: Array | float) -> Array:
    """The standard normal variable with the same tail as Student's `t`."""
    tail = np.maximum(scipy.special.stdtr(dof, -np.abs(t)), 1e-300)
    return -np.sign(t) * scipy.special.ndtri(tail)


def _nearly_gaussian(powers: Array) -> Array:
    """From EE, BB and EB (k, 3, n_band): the cube roots of the powers, and Fisher's z of their correlation."""
    correlation = ratio(powers[:, 2], np.sqrt(powers[:, 0] * powers[:, 1]))
    return np.stack([np.cbrt(powers[:, 0]), np.cbrt(powers[:, 1]), np.arctanh(np.clip(correlation, -0.999, 0.999))])


def _test(split: str, spectrum: str, data: Array, simulated: Array) -> NullTest:
    """Of nearly Gaussian values (n_band,) against (k, n_band). Student's t allows for the simulations being few."""
    count = len(simulated)
    mean = simulated.mean(axis=0)
    spread = simulated.std(axis=0, ddof=1)
    t = ratio(data - mean, spread * np.sqrt(1 + 1 / count))
    deviations = as_normal(t, count - 1)
    # The squared correlations between bands, less what so few simulations would show by chance.
    scaled = ratio(simulated - mean, spread)
    squares = (scaled.T @ scaled / (count - 1)) ** 2
    by_chance = (1 - squares) / max(count - 2, 1)
    return NullTest(split, spectrum, deviations, max(1.0, float(np.sum(squares - by_chance)) / len(data)))


def null_tests(arrays: Mapping[str, Array]) -> list[NullTest]:
    """From the raw band powers `<split>/data` (1, 3, n_band) and `<split>/simulated` (k, 3, n_band)."""
    tests = []
    for split in (path.removesuffix("/data") for path in arrays if path.endswith("/data")):
        data, simulated = (_nearly_gaussian(arrays[f"{split}/{name}"]) for name in ("data", "simulated"))
        tests += [_test(split, name, data[i, 0], simulated[i]) for i, name in enumerate(NULL_SPECTRA)]
    return tests
