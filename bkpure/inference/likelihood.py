"""The likelihood of BB band powers, as residuals whose squares sum to -2 ln L (method.md, section 8).

A band power of few modes is far from Gaussian. Hamimeche and Lewis (2008, arXiv:0801.0554) transform each band's matrix
of powers between the channels so that it is nearly so, and the covariance of one fiducial sky then serves every model.
All functions here take many models at once, since the samplers and the solvers spend their time in Python otherwise.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from ..arrays import Array
from ..errors import InputError
from ..spectra.band_powers import BandPowers

LEAST_POWER = 0.02
"""A cross-spectrum can be negative even with noise added. It is raised to this share of the noise and lensing."""
FAR = 1e4
"""The residuals of a model that has no positive power."""
MOST_PROBES = 200
"""The mean of the residuals is exact for up to this many band powers, and is estimated from as many probes beyond."""


def whitener(covariance: Array) -> Array:
    """L^-1, for a covariance L L^T of shape (n_spectrum, n_band) twice."""
    size = covariance.shape[0] * covariance.shape[1]
    try:
        factor = scipy.linalg.cholesky(covariance.reshape(size, size), lower=True)
    except np.linalg.LinAlgError:
        raise InputError(
            "the covariance of the band powers is singular; raise simulations.count, or give the channels noise"
        ) from None
    return scipy.linalg.lapack.dtrtri(factor, lower=True)[0]


def forecast(templates: Array, covariance: Array, prior_errors: Array | None = None) -> float:
    """The error on the amplitude of the first of `templates` (n, n_spectrum, n_band), when all are fitted.

    `prior_errors` (n,) say how well each amplitude is known without the data (method.md, equation 8.10).
    """
    design = whitener(covariance) @ templates.reshape(len(templates), -1).T
    if prior_errors is not None:
        design = np.vstack([design, np.diag(1 / prior_errors)])
    norms = np.linalg.norm(design, axis=0)
    if not norms.all() or np.linalg.cond(design / norms) > 1e7:
        raise InputError("the band powers cannot tell r from the foregrounds, or hold none of the tensors' power")
    return float(np.linalg.norm(np.linalg.pinv(design / norms)[0]) / norms[0])


def _g(ratios: Array) -> Array:
    """The function that makes a ratio of powers nearly Gaussian (method.md, equation 8.5)."""
    excess = np.maximum(ratios - 1, -1 + 1e-15)
    return np.sign(excess) * np.sqrt(2 * np.maximum(excess - np.log1p(excess), 0))


def _rebuilt(values: Array, vectors: Array) -> Array:
    """The symmetric matrices with these eigenvalues (..., n) and eigenvectors (..., n, n)."""
    return (vectors * values[..., None, :]) @ vectors.swapaxes(-1, -2)


def _applied(function: Callable[[Array], Array], matrices: Array) -> Array:
    values, vectors = np.linalg.eigh(matrices)
    return _rebuilt(function(values), vectors)


class GaussianLikelihood:
    """For band powers that come without their noise and fiducial sky. It suits bands of many modes."""

    def __init__(self, powers: BandPowers) -> None:
        self._values = powers.values
        self._whitener = whitener(powers.covariance)

    def residuals(self, models: Array) -> Array:
        """From band powers (k, n_spectrum, n_band) to (k, n_spectrum n_band)."""
        return (self._values - models).reshape(len(models), -1) @ self._whitener.T


class HamimecheLewis:
    """Their likelihood, for the BB of every pair of channels.

    Parameters
    ----------
    powers
        BB alone.
    lensing : ndarray, shape (n_spectrum, n_band)
        The band powers of a sky with nothing else.
    templates : ndarray, shape (n, n_spectrum, n_band)
        Those whose amplitudes are to be fitted, and so must be unbiased.
    """

    def __init__(self, powers: BandPowers, lensing: Array, templates: Array) -> None:
        self._n_channel = len(powers.channels)
        if len(powers.spectra) != self._n_channel * (self._n_channel + 1) // 2:
            raise InputError("band powers: the likelihood needs the BB of every pair of channels")
        self._rows = np.array([i for i, _, _ in powers.spectra])
        self._columns = np.array([j for _, j, _ in powers.spectra])
        self._whitener = whitener(powers.covariance)
        self._noise = powers.noise + self._mismatch(powers)
        self._data = self._raised(self._matrices(powers.values + self._noise), self._matrices(lensing + self._noise))
        self._fiducial = self._matrices(powers.fiducial + self._noise)
        self._fiducial_root = _applied(lambda values: np.sqrt(np.abs(values)), self._fiducial)
        self._offset = self._bias(templates)

    def residuals(self, models: Array) -> Array:
        """From band powers (k, n_spectrum, n_band), without noise, to (k, n_spectrum n_band)."""
        residuals = self._transformed(self._data, self._matrices(models + self._noise)) - self._offset
        return np.where(np.isnan(residuals), FAR, residuals)

    def _matrices(self, band_powers: Array) -> Array:
        """From (..., n_spectrum, n_band) to symmetric matrices (..., n_band, n_channel, n_channel)."""
        by_band = band_powers.swapaxes(-1, -2)
        matrices = np.empty((*by_band.shape[:-1], self._n_channel, self._n_channel))
        matrices[..., self._rows, self._columns] = by_band
        matrices[..., self._columns, self._rows] = by_band
        return matrices

    def _transformed(self, data: Array, model: Array) -> Array:
        """L^-1 X (method.md, equations 8.5 and 8.6), from matrices with noise; NaN where a model is not positive."""
        values, vectors = np.linalg.eigh(model)
        positive = values > 0
        inverse_root = _rebuilt(np.where(positive, values, 1) ** -0.5, vectors)
        x = self._fiducial_root @ _applied(_g, inverse_root @ data @ inverse_root) @ self._fiducial_root
        by_spectrum = x[..., self._rows, self._columns].swapaxes(-1, -2)
        whitened = by_spectrum.reshape(*x.shape[:-3], -1) @ self._whitener.T
        return np.where(positive.all(axis=(-1, -2))[..., None], whitened, np.nan)

    @staticmethod
    def _raised(data: Array, floor: Array) -> Array:
        """The measured matrices, with at least LEAST_POWER of the `floor` in every combination of the channels."""
        if np.linalg.eigvalsh(floor).min() <= 0:
            return data
        root = _applied(np.sqrt, floor)
        inverse_root = np.linalg.inv(root)
        relative = _applied(lambda values: np.maximum(values, LEAST_POWER), inverse_root @ data @ inverse_root)
        return root @ relative @ root

    def _mismatch(self, powers: BandPowers) -> Array:
        """Power (n_spectrum, n_band) to count as noise, where the channels' differences scatter more than their power.

        The likelihood takes each band for a covariance measured on the same modes in all channels. But channels that
        differ in beam or filters weight a band's modes differently. The combination in which a bright foreground
        cancels then scatters by more than its own power, and may be negative. So each combination is given at least
        the power that explains its scatter, for as many modes as the brightest has (method.md, equation 8.7).
        """
        power, combinations = np.linalg.eigh(self._matrices(powers.fiducial + powers.noise))
        # The indices are b for the band, s and t for spectra, and i for the combination.
        products = combinations[:, self._rows] * combinations[:, self._columns]
        weights = products * np.where(self._rows == self._columns, 1, 2)[:, None]
        scatter = np.sqrt(np.einsum("bsi,sbtb,bti->bi", weights, powers.covariance, weights))
        needed = scatter * power[:, -1:] / scatter[:, -1:]
        return np.einsum("bsi,bi->sb", products, np.maximum(needed - power, 0))

    def _bias(self, templates: Array) -> Array:
        """What to take off the residuals so that their mean pull on the amplitudes is zero, for the fiducial sky.

        The mean of g is not zero. That cancels within a band, but not between correlated bands of few modes, where it
        would raise r by a tenth of its error or more. The pull is of second order in the scatter of the band powers,
        so its mean is a sum of second differences along the axes of their covariance (method.md, equation 8.8).
        """
        step = 0.02
        errors = 1 / np.linalg.norm(templates.reshape(len(templates), -1) @ self._whitener.T, axis=1)
        moves = self._matrices(step * errors[:, None, None] * templates)

        def slopes(data: Array) -> Array:
            return self._transformed(data, self._fiducial + moves) - self._transformed(data, self._fiducial - moves)

        shifts = self._matrices(step * self._axes().reshape(-1, *templates.shape[1:]))
        pull = np.zeros(len(templates))
        for data in (self._fiducial + shifts, self._fiducial - shifts):
            residuals = self._transformed(data, self._fiducial)
            pull += np.einsum("pns,ps->n", slopes(data[:, None]), residuals) / (2 * step**2)
        if not np.isfinite(pull).all():
            # The fiducial sky has a combination of channels with next to no power, so there is no expanding about it.
            return np.zeros(len(self._whitener))
        return np.linalg.pinv(slopes(self._fiducial)) @ pull

    def _axes(self) -> Array:
        """Vectors (n_probe, size) whose outer products sum to the covariance: exactly, or else on average."""
        axes = scipy.linalg.lapack.dtrtri(self._whitener, lower=True)[0].T
        if len(axes) <= MOST_PROBES:
            return axes
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (MOST_PROBES, len(axes)))
        return signs @ axes / np.sqrt(MOST_PROBES)
