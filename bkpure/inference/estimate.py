"""From band powers to an estimate of r: the one way that runs, joint analyses and `bkpure fit` all take."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.stats

from ..arrays import Array
from ..errors import InputError
from ..sky.foregrounds import Foregrounds
from ..sky.spectra import Spectra
from ..spectra.band_powers import KINDS, BandPowers, Theory, shipped_theory
from . import checks
from .angles import Angles, calibrated
from .parameters import FreeModel, free_model
from .posterior import Posterior
from .profile import Profile, upper_limit
from .sampler import sample
from .settings import Calibration, FitSettings

DETECTED = 2.0
"""Tensors that a first fit finds at this many times the forecast error become part of the fiducial sky."""
SAMPLES_FOR_LIMIT = 6000
"""So many independent samples give the 95% limit to about 1%."""
SAMPLES_FOR_FIGURE = 1500


@dataclass(frozen=True, eq=False)
class REstimate:
    """What the band powers say of r.

    Parameters
    ----------
    value
        Where the likelihood peaks. It may be negative, which keeps it unbiased.
    low, high
        The ends of the 68% interval, where -2 ln L is 1 above its least, with the other parameters fitted anew.
    upper_95
        The 95% upper limit, for a flat prior on r from 0 up. It comes from the curve if the model is linear in its free
        parameters, and else from samples of the posterior.
    sigma
        The forecast error at r = 0.
    foregrounds
        The best values of the other free parameters, in the units of `Foregrounds`.
    chi2, dof
        The least -2 ln L, which is a chi-square, and its degrees of freedom. Both count any Gaussian priors.
    r, likelihood : ndarray, shape (n,)
        The curve, with a peak of 1.
    fiducial_r
        That of the sky whose covariance was used: 0, unless a first fit found r above twice `sigma`.
    errors
        The standard deviation of each of the `foregrounds`.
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
    errors: dict[str, float] = field(default_factory=dict)

    @property
    def probability(self) -> float | None:
        """That of a larger chi-square, if the model is right. It is None without a degree of freedom."""
        return float(scipy.stats.chi2.sf(self.chi2, self.dof)) if self.dof > 0 else None


class Solution:
    """The fit of a model to BB band powers."""

    def __init__(self, powers: BandPowers, model: FreeModel, theory: Theory, sigma: float, seed: int) -> None:
        self.model = model
        self._sigma = sigma
        self._seed = seed
        self._posterior = Posterior(powers, model)
        peak = self._posterior.peak()
        self.fiducial_r = 0.0
        if powers.growth is not None and peak[0] > DETECTED * sigma:
            # The likelihood scales the fiducial sky's covariance to each model. But tensors lie in fewer modes than
            # the noise does, so bright ones scatter more than that.
            self.fiducial_r = float(peak[0])
            powers = powers.with_tensors(self.fiducial_r, theory.tensor)
            self._posterior = Posterior(powers, model)
            peak = self._posterior.peak(near=peak)
        self.powers = powers
        self._profile = Profile(self._posterior, peak)
        self.best = self._profile.best
        self.r, self.rise = self._profile.curve()

    @property
    def best_band_powers(self) -> Array:
        return self.model(self.best[None])[0]

    @cached_property
    def samples(self) -> Array:
        """Of the posterior with r from 0 up, (n, n_free). A linear model needs them only for its figure."""
        centre = self._profile.point(max(self.best[0], 0.0))
        count = SAMPLES_FOR_FIGURE if self.model.is_linear else SAMPLES_FOR_LIMIT
        return sample(self._posterior, centre, self._seed, count)

    def estimate(self) -> REstimate:
        if self.model.is_linear:
            upper_95 = upper_limit(self.r, self.rise)
            errors = self._posterior.errors(self.best)
        else:
            upper_95 = float(np.quantile(self.samples[:, 0], 0.95))
            errors = self.samples.std(axis=0)
        others = self.model.names[1:]
        return REstimate(
            value=self._profile.value,
            low=self._profile.low,
            high=self._profile.high,
            upper_95=upper_95,
            sigma=self._sigma,
            foregrounds=dict(zip(others, self.best[1:].tolist(), strict=True)),
            chi2=self._profile.least,
            dof=self._posterior.dof,
            r=self.r,
            likelihood=np.exp(-self.rise / 2),
            fiducial_r=self.fiducial_r,
            errors=dict(zip(others, errors[1:].tolist(), strict=True)),
        )


@dataclass(frozen=True, eq=False)
class Fit:
    """All that a fit of r found.

    Parameters
    ----------
    powers
        Every spectrum, band and channel, with any error in the angles taken out.
    settings
        The table [fit].
    estimate
        None if the fit is blind.
    sigma
        The forecast error on r at r = 0, which a blind fit has too.
    angles, solution
        For the report. Use `summary` and `samples`.
    """

    powers: BandPowers
    settings: FitSettings
    estimate: REstimate | None = None
    sigma: float | None = None
    angles: Angles | None = None
    solution: Solution | None = None

    def required_estimate(self) -> REstimate:
        """The `estimate`, or an error that says why there is none."""
        if self.estimate is None:
            raise InputError("fit.blind: is true, so r is not estimated; set it to false to unblind")
        return self.estimate

    def samples(self) -> dict[str, Array]:
        """Samples of the posterior with r from 0 up, by the names of the free parameters."""
        self.required_estimate()
        assert self.solution is not None
        return dict(zip(self.solution.model.names, self.solution.samples.T, strict=True))

    def exported(self) -> BandPowers:
        """The `powers` with the fiducial sky and the covariance that the fit used, for another program's likelihood."""
        if self.settings.blind:
            raise InputError("fit.blind: is true, and exported band powers would show BB; set it to false to unblind")
        theory = self.powers.theory or shipped_theory()
        return self.powers.with_tensors(self.estimate.fiducial_r if self.estimate else 0.0, theory.tensor)

    def summary(self) -> dict[str, Any]:
        """Its entries in summary.json (docs/fitting.md)."""
        entries: dict[str, Any] = {"r_estimate": None, "blind": self.settings.blind}
        if self.estimate and self.solution:
            numbers = {name: value for name, value in vars(self.estimate).items() if name not in ("r", "likelihood")}
            entries["r_estimate"] = numbers | {
                "probability": self.estimate.probability,
                "fixed": self.solution.model.fixed,
                "estimator": self.powers.estimator,
                "source": self.powers.source,
                "stand_in": self.powers.simulated,
            }
        if self.angles:
            entries["angle_deg"] = self.angles.summary()
        return entries


def fit_band_powers(
    powers: BandPowers,
    foregrounds: Foregrounds | None = None,
    settings: FitSettings | None = None,
    calibration: Calibration | None = None,
) -> Fit:
    """Fit r to the BB band powers, and warn if the result cannot be trusted. Not collective.

    Parameters
    ----------
    powers
        Of one or more channels. They are fitted with their own `theory`.
    foregrounds
        Their spectra. With several frequencies, the amplitudes that those constrain are fitted, and the others keep
        their values here. Without this, or at one frequency, any foreground that `settings` leaves out counts as r.
    settings, calibration
        The tables [fit] and [calibration].
    """
    settings = settings or FitSettings()
    n_band = powers.values.shape[1]
    settings.check(powers.channels, n_band)
    theory = powers.theory or shipped_theory()
    calibration = calibration or Calibration()
    first, last = settings.bands or (1, n_band)

    def prepared(r: float) -> tuple[BandPowers, Angles | None, BandPowers]:
        """All the band powers with the angles taken out, those angles, and the band powers that are to be fitted."""
        undone, angles = calibrated(powers, theory, calibration, r)
        return undone, angles, undone.select(KINDS, slice(first - 1, last), settings.channels)

    undone, angles, chosen = prepared(0.0)
    bb = chosen.select()
    if not bb.spectra:
        raise InputError("band powers: hold no BB, so r cannot be fitted")
    model = free_model(bb, theory, foregrounds, settings.parameters)
    if calibration.angle_deg == "fit" and bb.growth is not None:
        # Where other channels cancel the foregrounds and the lensing, it is the tensors that make EB scatter.
        rough_r = float(Posterior(bb, model).peak()[0])
        if rough_r > DETECTED * model.forecast(bb.covariance):
            undone, angles, chosen = prepared(rough_r)
            bb = chosen.select()
    sigma = model.forecast(bb.covariance)
    checks.warn_of_windows(bb, first)
    checks.warn_of_few_modes(bb)
    checks.warn_of_eb(chosen, theory)
    if settings.blind:
        return Fit(undone, settings, sigma=sigma, angles=angles)

    solution = Solution(bb, model, theory, sigma, settings.seed)
    estimate = solution.estimate()
    checks.warn_of_poor_fit(solution.powers, estimate.chi2, estimate.dof)
    checks.warn_of_r(estimate.value, solution.r, solution.rise, theory, fits_dust="dust" in model.names)
    return Fit(undone, settings, estimate, sigma, angles, solution)


def estimate_r(
    powers: BandPowers,
    foregrounds: Foregrounds | None = None,
    lensed: Spectra | None = None,
    tensor: Spectra | None = None,
) -> REstimate:
    """The estimate of `fit_band_powers`, with its default settings. Not collective.

    Parameters
    ----------
    powers
        Of one or more channels.
    foregrounds
        Their spectra. With several frequencies, the amplitudes that those constrain are fitted. Without this, or at
        one frequency, any foreground counts as r.
    lensed, tensor
        The spectra of a sky with r = 0, and of tensors with r = 1. By default those for which the band powers were
        made, with any delensing.
    """
    theory = powers.theory or shipped_theory()
    if lensed is not None:
        theory = replace(theory, lensed=lensed, lensing_amplitude=1.0)
    if tensor is not None:
        theory = replace(theory, tensor=tensor)
    return fit_band_powers(replace(powers, theory=theory), foregrounds).required_estimate()
