"""Warnings that an estimate of r cannot be trusted, each with its likely cause."""

import numpy as np
import scipy.stats

from ..arrays import Array, ratio
from ..errors import InputError, warn
from ..spectra.band_powers import KINDS, BandPowers, Theory
from .angles import STEP, Turning, eb_covariance, fit_angles
from .likelihood import whitener

UNLIKELY = 1e-3
"""The chance that clean Gaussian band powers fail one of the five tests of the data. Few modes raise it somewhat."""
PUBLISHED_LIMIT = 0.036
"""At 95%, by BICEP/Keck (2021, arXiv:2110.00483)."""
FEWEST_MODES = 9.5
FAR_ABOVE = 2.0
"""An r is suspect only if it is this many times that limit."""


def warn_of_windows(powers: BandPowers, first_band: int) -> None:
    """Mention the first BB band that has over half of its window on one side of it. `first_band` is counted from 1."""
    if powers.edges is None:
        return
    for (i, j, kind), windows in zip(powers.spectra, powers.windows, strict=True):
        if i != j or kind != "BB":
            continue
        summed = np.cumsum(windows, axis=1)
        medians = np.argmax(summed >= summed[:, -1:] / 2, axis=1)
        for band, median in enumerate(medians):
            low, high = powers.edges[band : band + 2]
            if not np.floor(low) <= median <= np.ceil(high):
                warn(
                    "band-outside",
                    f"r: band {first_band + band} of {powers.channels[i].name}, from l = {low:g} to {high:g}, measures "
                    f"the sky around l = {median}; the filters, the beam or the map's resolution leave little of its "
                    "own multipoles, so leave it out with fit.bands, or change spectra.bins",
                )
                return


def _eb_complaint(powers: BandPowers, theory: Theory, least: float) -> str | None:
    """What is wrong with the EB of one channel, if a test of it has a probability below `least`."""
    name = powers.channels[0].name
    turning = Turning(powers, theory, [0])
    rows = [powers.spectra.index((0, 0, "EB"))]
    # With few modes a large EB comes with a large EE or BB, so allowing for any excess in those tames its long tails.
    weights = whitener(eb_covariance(powers, rows, margin=0))
    deviations = weights @ powers.values[rows].ravel()

    # An angle gives EB one shape, and the test along that shape is the more sensitive to it.
    shape = weights @ (turning.undone(np.array([STEP])) - powers.values)[rows].ravel()
    along = ratio(shape @ deviations, np.linalg.norm(shape))
    if 2 * scipy.stats.norm.sf(abs(along)) < least:
        angles = fit_angles(powers, theory, [0]).summary()
        return (
            f"EB: that of {name} is as if its polarization angles were off by {angles['value']:.2g} +- "
            f"{angles['sigma']:.1g} degrees, which turns E into B and raises r; check the angles, or set "
            'calibration.angle_deg = "fit"'
        )
    chi2 = deviations @ deviations
    if scipy.stats.chi2.sf(chi2, len(deviations)) < least:
        return (
            f"EB: that of {name} is not zero, with a chi-square of {chi2:.0f} for {len(deviations)} bands, and no "
            "angle explains it; look for a bright source, for leakage from T, or for errors that are too small"
        )
    return None


def warn_of_eb(powers: BandPowers, theory: Theory) -> None:
    """Mention the first channel whose EB is significant."""
    names = [channel.name for channel in powers.channels if not channel.is_template]
    for name in names:
        try:
            complaint = _eb_complaint(powers.select(KINDS, channels=[name]), theory, UNLIKELY / len(names))
        except InputError:
            # Many published files have no EE or EB, and there is then nothing to test.
            continue
        if complaint:
            warn("significant-eb", complaint)
            return


def _mode_count(powers: BandPowers) -> float:
    """Of one channel's BB in all the bands: a power that is measured on n modes has a relative variance of 2 / n."""
    is_auto = [i == j for i, j, _ in powers.spectra]
    modes = 2 * ((powers.fiducial + powers.noise) / powers.errors)[is_auto] ** 2
    return float(modes.mean(axis=0).sum())


def warn_of_few_modes(powers: BandPowers) -> None:
    if not powers.gaussian and (count := _mode_count(powers)) < FEWEST_MODES:
        warn(
            "few-modes",
            f"r: the fitted BB holds only about {count:.1g} modes, so the interval may be far too narrow; go by the "
            "forecast sigma(r), or use a larger field or more bands",
        )


def _largest_chi2(powers: BandPowers, dof: int) -> float:
    """The chi-square that clean BB band powers exceed with a chance of about UNLIKELY."""
    if len(powers.channels) == 1 or powers.gaussian:
        return scipy.stats.chi2.isf(UNLIKELY, dof)
    # Where bright dust cancels between channels with unlike beams, the errors depend on the dust that the modes happen
    # to have. The chi-square then has the longer tail of one whose errors were estimated from about half of the modes.
    return dof * scipy.stats.f.isf(UNLIKELY, dof, _mode_count(powers) / 2)


def warn_of_poor_fit(powers: BandPowers, chi2: float, dof: int) -> None:
    if dof > 0 and chi2 > _largest_chi2(powers, dof):
        warn(
            "poor-fit",
            f"r: the model fits badly, with a chi-square of {chi2:.0f} for {dof} degrees of freedom, so do not trust "
            "the estimate; check the noise, the units, the beam and the foregrounds, and look for a bright source",
        )


def warn_of_r(value: float, r: Array, rise: Array, theory: Theory, fits_dust: bool) -> None:
    """Mention an r that no sky can have. `rise` is the chi-square above its least, at each `r`."""
    excluded = scipy.stats.norm.isf(UNLIKELY) ** 2
    rise = np.minimum(rise, 100 * excluded)
    limit = PUBLISHED_LIMIT + theory.simulated_r
    if value > FAR_ABOVE * limit and np.interp(limit, r, rise) > excluded:
        foreground = "foregrounds unlike the model's" if fits_dust else "dust, which this fit counts as r"
        warn(
            "r-too-high",
            f"r: {value:.2g} is far above the published limit of {PUBLISHED_LIMIT}, so the B modes are probably not "
            f"primordial; look for {foreground}, for a bright source, for noise that was not subtracted, and for a "
            "map that was filtered otherwise than R",
        )
    if value < 0 and np.interp(0, r, rise) > excluded:
        warn(
            "r-below-zero",
            f"r: {value:.2g} is far below zero, so the model has more BB than the data; check that the noise is not "
            "overestimated, that the beam and the units are right, and the lensing amplitude of a delensed map",
        )
