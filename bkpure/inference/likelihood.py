"""An estimate of r from BB band powers, by the likelihood of Hamimeche and Lewis (2008, arXiv:0801.0554).

It fits r and the amplitudes of foregrounds of a fixed shape. Anything more is for a sampler, on the exported files.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy.integrate
import scipy.linalg
import scipy.optimize

from ..arrays import Array
from ..errors import InputError
from ..sky.foregrounds import Foregrounds
from ..sky.spectra import Spectra
from ..sky.tables import fiducial_spectra
from ..spectra.band_powers import BandPowers

LEAST_POWER = 0.02
"""A cross-spectrum can be negative even with noise added. It is raised to this share of the noise and lensing."""
FAR = 1e4
"""The residual of a model that has no positive power."""
DETECTED = 2.0
"""Tensors that a first fit finds at this many times the forecast error become part of the fiducial sky."""
CURVE_POINTS, CURVE_CHI2 = 101, 20.0


@dataclass(frozen=True, eq=False)
class REstimate:
    """What the band powers say of r.

    Parameters
    ----------
    value
        Where the likelihood peaks. It may be negative, which keeps it unbiased.
    low, high
        The ends of the 68% interval, where -2 ln L is 1 above its least, with the foregrounds fitted anew.
    upper_95
        The 95% upper limit, for a flat prior on r from 0 up.
    sigma
        The forecast error at r = 0.
    foregrounds
        The fitted amplitudes, in the units of `Foregrounds`.
    chi2, dof
        The least -2 ln L, which is a chi-square, and its degrees of freedom.
    r, likelihood : ndarray, shape (n,)
        The curve, with a peak of 1.
    fiducial_r
        That of the sky whose covariance was used: 0, unless a first fit found r above twice `sigma`.
    """

    value: float
    low: float
    high: float
    upper_95: float
    sigma: float
    foregrounds: dict[str, float]
    chi2: float
    dof: int
    r: Array
    likelihood: Array
    fiducial_r: float = 0.0


def _g(ratios: Array) -> Array:
    """Their function g, which makes a ratio of powers nearly Gaussian."""
    x = np.maximum(ratios, 1e-300)
    return np.sign(x - 1) * np.sqrt(2 * np.maximum(x - np.log(x) - 1, 0))


def _applied(function: Callable[[Array], Array], matrices: Array) -> Array:
    values, vectors = np.linalg.eigh(matrices)
    return vectors * function(values)[:, None] @ vectors.transpose(0, 2, 1)


def _whitener(covariance: Array) -> Array:
    """L^-1, for a covariance L L^T of shape (n_spectrum, n_band) twice."""
    size = covariance.shape[0] * covariance.shape[1]
    try:
        return scipy.linalg.inv(scipy.linalg.cholesky(covariance.reshape(size, size), lower=True))
    except np.linalg.LinAlgError:
        raise InputError(
            "the covariance of the BB band powers is singular; raise simulations.count, or give the channels noise"
        ) from None


def forecast(templates: Array, covariance: Array) -> float:
    """The error on the amplitude of the first of `templates` (n, n_spectrum, n_band), when all are fitted."""
    design = _whitener(covariance) @ templates.reshape(len(templates), -1).T
    norms = np.linalg.norm(design, axis=0)
    if not norms.all() or np.linalg.cond(design / norms) > 1e7:
        raise InputError("the band powers cannot tell r from the foregrounds, or hold none of the tensors' power")
    return float(np.linalg.norm(np.linalg.pinv(design / norms)[0]) / norms[0])


class _Likelihood:
    """The model is `lensing` plus amplitudes times `templates`, of which the first is the tensors."""

    def __init__(self, powers: BandPowers, lensing: Array, templates: Array) -> None:
        self._rows, self._columns = np.array([spectrum[:2] for spectrum in powers.spectra]).T
        noise = powers.noise + self._mismatch(powers)
        self._base, self._templates = lensing + noise, templates
        self._data, self._whitener = self._matrices(powers.values + noise), _whitener(powers.covariance)
        fiducial = powers.fiducial + noise
        self._root = _applied(lambda values: np.sqrt(np.abs(values)), self._matrices(fiducial))
        base = self._matrices(self._base)
        if np.linalg.eigvalsh(base).min() > 0:
            root = _applied(np.sqrt, base)
            inverse_root = np.linalg.inv(root)
            raised = _applied(lambda values: np.maximum(values, LEAST_POWER), inverse_root @ self._data @ inverse_root)
            self._data = root @ raised @ root
        # Amplitudes are fitted in units of their own errors, which differ by orders of magnitude.
        self.units = 1 / np.linalg.norm(templates.reshape(len(templates), -1) @ self._whitener.T, axis=1)
        self._offset = self._bias(fiducial)

    def _matrices(self, values: Array) -> Array:
        out = np.zeros((values.shape[1], self._columns.max() + 1, self._columns.max() + 1))
        out[:, self._rows, self._columns] = out[:, self._columns, self._rows] = values.T
        return out

    def _mismatch(self, powers: BandPowers) -> Array:
        """Power (n_spectrum, n_band) to count as noise, where the channels' differences scatter more than their power.

        The likelihood takes each band for a covariance measured on the same modes in all channels. But channels that
        differ in beam or filters weight a band's modes differently. The combination in which a bright foreground
        cancels then scatters by more than its own power, and may be negative. So each combination is given at least
        the power that explains its scatter, for as many modes as the brightest has.
        """
        values, vectors = np.linalg.eigh(self._matrices(powers.fiducial + powers.noise))
        products = vectors[:, self._rows] * vectors[:, self._columns]
        weights = products * np.where(self._rows == self._columns, 1, 2)[:, None]
        scatter = np.sqrt(np.einsum("bsi,sbtb,bti->bi", weights, powers.covariance, weights))
        missing = np.maximum(scatter / scatter[:, -1:] * values[:, -1:] - values, 0)
        return np.einsum("bsi,bi->sb", products, missing)

    def _residuals(self, data: Array, model: Array) -> Array:
        """From matrices (n_band, n_channel, n_channel) of total power. Their squares sum to -2 ln L."""
        if np.linalg.eigvalsh(model).min() <= 0:
            return np.full(len(self._whitener), FAR)
        inverse_root = _applied(lambda values: values**-0.5, model)
        x = self._root @ _applied(_g, inverse_root @ data @ inverse_root) @ self._root
        return self._whitener @ x[:, self._rows, self._columns].T.ravel()

    def _bias(self, fiducial: Array) -> Array:
        """What to take off the residuals so that their mean pull on the amplitudes is zero, for the fiducial sky.

        The mean of g is not zero. That cancels within a band, but not between correlated bands of few modes, where it
        would raise r by a tenth of its error or more. The pull is of second order in the scatter of the band powers,
        so its mean is a sum of second differences along the axes of their covariance.
        """
        centre, step = self._matrices(fiducial), 0.02
        moves = [self._matrices(step * unit * each) for unit, each in zip(self.units, self._templates, strict=True)]

        def slopes(data: Array) -> Array:
            return np.array(
                [self._residuals(data, centre + move) - self._residuals(data, centre - move) for move in moves]
            )

        pull = np.zeros(len(moves))
        for axis in np.linalg.inv(self._whitener).T:
            shift = self._matrices(step * axis.reshape(fiducial.shape))
            for data in (centre + shift, centre - shift):
                pull += slopes(data) @ self._residuals(data, centre) / (2 * step**2)
        return np.linalg.pinv(slopes(centre)) @ pull

    def residuals(self, amplitudes: Array) -> Array:
        model = self._matrices(self._base + np.tensordot(amplitudes, self._templates, 1))
        residuals = self._residuals(self._data, model)
        return residuals if residuals[0] == FAR else residuals - self._offset

    def fit(self, start: Array, fixed: int = 0) -> tuple[float, Array]:
        """The least -2 ln L and its amplitudes, with the first `fixed` of them kept as in `start`."""

        def moved(steps: Array) -> Array:
            return start + self.units * np.r_[np.zeros(fixed), steps]

        steps = np.zeros(len(start) - fixed)
        if len(steps):
            # Shifted from zero, since the solver sizes its first step and its differences by the start.
            steps = (
                scipy.optimize.least_squares(lambda x: self.residuals(moved(x - 1)), steps + 1, diff_step=1e-4).x - 1
            )
        return float(np.sum(self.residuals(moved(steps)) ** 2)), moved(steps)


def _templates(powers: BandPowers, tensor: Spectra, foregrounds: Foregrounds | None) -> dict[str, Array]:
    """The tensors; the dust too, if two frequencies can tell it from those; and with three the synchrotron."""
    found, bandpasses = {"r": powers.binned(tensor.bb)}, [channel.bandpass for channel in powers.channels]
    distinct = len({round(np.log(each.centre) / 0.05) for each in bandpasses if each})
    for name in ("dust", "sync")[: distinct - 1] if foregrounds and all(bandpasses) else ():
        assert foregrounds is not None
        scalings = [foregrounds.scaling(name, each) for each in bandpasses if each]
        factors = np.array([scalings[i] * scalings[j] for i, j, _ in powers.spectra])
        found[name] = factors[:, None] * powers.binned(foregrounds.template(name, powers.windows.shape[2]))
    return found


def _best_fit(powers: BandPowers, lensing: Array, templates: Array) -> tuple[_Likelihood, float, Array]:
    """The likelihood, its least -2 ln L and the amplitudes there."""
    likelihood = _Likelihood(powers, lensing, templates)
    least, best = likelihood.fit(likelihood.units * 1.0)
    if least >= FAR**2:
        raise InputError("band powers: their noise and the lensing are not positive, so no model fits them")
    return likelihood, least, best


def _crossing(excess: Callable[[float], float], start: float, step: float) -> float:
    """Going from `start`, where it is negative, in the direction of `step`: where `excess` reaches zero."""
    for _ in range(60):
        if excess(start + step) > 0:
            return float(scipy.optimize.brentq(excess, start, start + step, xtol=1e-4 * abs(step)))
        start, step = start + step, 1.6 * step
    raise InputError("the band powers put no limit on r")


def estimate_r(
    powers: BandPowers,
    foregrounds: Foregrounds | None = None,
    lensed: Spectra | None = None,
    tensor: Spectra | None = None,
) -> REstimate:
    """Fit r to the BB band powers. Not collective.

    Parameters
    ----------
    powers
        Of one or more channels.
    foregrounds
        Their shapes. With two frequencies the dust's amplitude is fitted, and with three the synchrotron's too.
        Without this, or at one frequency, any foreground counts as r.
    lensed, tensor
        The spectra of a sky with r = 0, and of tensors with r = 1. By default, those that come with bkpure.
    """
    powers = powers.select()
    if len(powers.spectra) != len(powers.channels) * (len(powers.channels) + 1) // 2:
        raise InputError("band powers: the likelihood needs the BB of every pair of channels")
    tensor = tensor or fiducial_spectra("tensor")
    named = _templates(powers, tensor, foregrounds)
    lensing, templates = powers.binned((lensed or fiducial_spectra("lensed")).bb), np.array(list(named.values()))
    sigma = forecast(templates, powers.covariance)
    likelihood, least, best = _best_fit(powers, lensing, templates)
    # The likelihood scales the fiducial sky's covariance to each model. But tensors lie in fewer modes than the noise
    # does, so bright ones scatter more than that.
    fiducial_r = float(best[0]) if powers.growth is not None and best[0] > DETECTED * sigma else 0.0
    if fiducial_r:
        likelihood, least, best = _best_fit(powers.with_tensors(fiducial_r, tensor), lensing, templates)
    # The foregrounds follow r along the likelihood's ridge, which keeps the start of each fit positive.
    ridge = {float(best[0]): best}

    @cache
    def chi2(r: float) -> float:
        nearest = ridge[min(ridge, key=lambda known: abs(known - r))]
        found, amplitudes = likelihood.fit(np.r_[r, nearest[1:]], fixed=1)
        if found < FAR**2:
            ridge[r] = amplitudes
        return found - least

    value, positive = float(best[0]), max(float(best[0]), 0.0)
    low, high = (_crossing(lambda r: chi2(r) - 1, value, step) for step in (-sigma / 2, sigma / 2))
    first = _crossing(lambda r: chi2(r) - CURVE_CHI2, value, low - value)
    last = _crossing(lambda r: chi2(r) - chi2(positive) - CURVE_CHI2, positive, high - value)
    # With few modes the curve has a long tail, so its points spread out away from the peak.
    ends = np.arcsinh((np.array([first, last]) - positive) / (high - low))
    r = np.union1d(positive + (high - low) * np.sinh(np.linspace(*ends, CURVE_POINTS)), [0.0, value])  # type: ignore[call-overload]
    for point in sorted(r, key=lambda point: abs(point - value)):
        chi2(float(point))
    curve = np.array([chi2(float(point)) for point in r])
    mass = scipy.integrate.cumulative_trapezoid(np.exp((chi2(positive) - curve[r >= 0]) / 2), r[r >= 0], initial=0)
    amplitudes = dict(zip(list(named)[1:], best[1:].tolist(), strict=True))
    upper, dof = float(np.interp(0.95 * mass[-1], mass, r[r >= 0])), powers.values.size - len(best)
    return REstimate(value, low, high, upper, sigma, amplitudes, least, dof, r, np.exp(-curve / 2), fiducial_r)
