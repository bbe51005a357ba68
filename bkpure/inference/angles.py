"""The error in each channel's polarization angle: fitted from EB, and taken out (method.md, equations 8.13 to 8.15).

An error in the angle of all detectors turns the sky's E and B into each other before any filter acts. The B that it
makes is therefore true B, which no purifier removes. But it comes with an EB of first order in the angle.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.optimize

from ..arrays import Array
from ..errors import InputError
from ..sky.foregrounds import Foregrounds
from ..sky.spectra import padded
from ..spectra.band_powers import KINDS, BandPowers, Theory, ordered_spectrum
from .likelihood import whitener
from .model import efficiencies
from .settings import Calibration

STEP = 1e-4
"""That of the finite differences, in radians."""
LEAST_EE = 0.25
"""The errors of EB are for at least this share of the fiducial sky's EE."""


@dataclass(frozen=True, eq=False)
class Angles:
    """Those of the channels with these `names`, in radians. Their `covariance` is zero if they were given."""

    names: Sequence[str]
    values: Array
    covariance: Array

    @property
    def errors(self) -> Array:
        return np.sqrt(np.diag(self.covariance))

    def summary(self) -> dict[str, Any]:
        """In degrees: each channel's, and the one angle that best fits them all."""
        weights = np.ones(len(self.names))
        if self.covariance.any():
            weights = np.linalg.solve(self.covariance, weights)
        weights /= weights.sum()

        def entry(value: Array | float, sigma: Array | float) -> dict[str, Any]:
            return {"value": float(np.degrees(value)), "sigma": float(np.degrees(sigma))}

        common = entry(weights @ self.values, np.sqrt(weights @ self.covariance @ weights))
        return common | {"channels": dict(zip(self.names, map(entry, self.values, self.errors), strict=True))}


def _row(powers: BandPowers, i: int, j: int, kind: str) -> int | None:
    spectrum = ordered_spectrum(i, j, kind)
    return powers.spectra.index(spectrum) if spectrum in powers.spectra else None


def _rotation(angle: float) -> Array:
    """What becomes of (E, B) when Q + iU is multiplied by exp(2i angle) (method.md, equation 8.13)."""
    cosine = np.cos(2 * angle)
    sine = np.sin(2 * angle)
    return np.array([[cosine, -sine], [sine, cosine]])


class Turning:
    """Band powers as they would be without an error in the angles of the channels with the numbers `turned`."""

    def __init__(self, powers: BandPowers, theory: Theory, turned: Sequence[int]) -> None:
        self._powers = powers
        self._turned = list(turned)
        # A pair of channels has the four KINDS, which turn as the outer product of the two channels' (E, B).
        pairs = dict.fromkeys((i, j) for i, j, _ in powers.spectra if i in turned or j in turned)
        self._rows = {(i, j): [_row(powers, i, j, kind) for kind in KINDS] for i, j in pairs}
        for (i, j), rows in self._rows.items():
            for kind, row in zip(KINDS, rows, strict=True):
                no_such_map = any(
                    powers.channels[n].is_template and x == "E" for n, x in zip((i, j), kind, strict=True)
                )
                if row is None and not no_such_map:
                    names = f"{powers.channels[i].name} x {powers.channels[j].name}"
                    raise InputError(f"calibration.angle_deg: needs the {kind} of {names}, which the band powers lack")

        # The CMB's EE and BB, each through the windows of every spectrum.
        lmax = powers.windows.shape[2] - 1
        lensing = theory.lensing_amplitude * efficiencies(powers) * padded(theory.lensed.bb, lmax)
        self._cmb_ee = powers.of_sky[:, None] * powers.binned(theory.lensed.ee)
        self._cmb_bb = powers.binned(lensing)
        self._unturned_cmb = self._cmb(np.zeros(len(turned)))
        dust = powers.binned(Foregrounds().template("dust", lmax))
        self._dust_shape = np.where(dust > 0, dust, 1.0)

    def _mixings(self, angles: Array) -> dict[tuple[int, int], Array]:
        """For each pair of channels, the matrix from the sky's four KINDS to those that are seen."""
        by_channel = np.zeros(len(self._powers.channels))
        by_channel[self._turned] = angles
        rotations = [_rotation(angle) for angle in by_channel]
        return {(i, j): np.einsum("ac,bd->abcd", rotations[i], rotations[j]).reshape(4, 4) for i, j in self._rows}

    def _cmb(self, angles: Array) -> Array:
        """The mean band powers of the CMB alone, seen with these errors."""
        seen = np.zeros(self._powers.values.shape)
        for pair, mixing in self._mixings(angles).items():
            for row, (from_ee, _, _, from_bb) in zip(self._rows[pair], mixing, strict=True):
                if row is not None:
                    seen[row] = from_ee * self._cmb_ee[row] + from_bb * self._cmb_bb[row]
        return seen

    def undone(self, angles: Array) -> Array:
        """The band powers (n_spectrum, n_band), turned back (method.md, equation 8.14).

        Turning back the measured spectra takes the sky's own EE out of BB, with its foregrounds and its cosmic
        variance. But EE, EB and BB have different windows, which matters for the CMB's steep EE. So the CMB's mean is
        turned by l. What is left is turned by band, as if it had the dust's slope in l.
        """
        left = (self._powers.values - self._cmb(angles)) / self._dust_shape
        values = self._powers.values.copy()
        for pair, mixing in self._mixings(angles).items():
            present = [index for index, row in enumerate(self._rows[pair]) if row is not None]
            rows = [row for row in self._rows[pair] if row is not None]
            turned_back = mixing[np.ix_(present, present)].T @ left[rows]
            values[rows] = self._unturned_cmb[rows] + self._dust_shape[rows] * turned_back
        return values


def _power_ratio(powers: BandPowers, kind: str) -> tuple[Array, Array]:
    """In each band, the maps' mean EE or BB with noise over the fiducial sky's; and the error of one map's."""
    is_own = powers.of_sky & [i == j and own == kind for i, j, own in powers.spectra]
    expected = (powers.fiducial + powers.noise)[is_own]
    if powers.gaussian or not (expected > 0).all():
        return np.ones(expected.shape[1]), np.zeros(expected.shape[1])
    measured = (powers.values + powers.noise)[is_own]
    return (measured / expected).mean(axis=0), (powers.errors[is_own] / expected).mean(axis=0)


def eb_covariance(powers: BandPowers, rows: Sequence[int], margin: float) -> Array:
    """That of some EB and BE spectra, for the sky that was measured: EB scatters as the root of EE times BB.

    The E modes are given, so the measured EE counts as it is. EB is itself a part of the B modes, so the measured BB
    counts only where it is above the fiducial sky's by `margin` times its error.
    """
    ee, _ = _power_ratio(powers, "EE")
    bb, bb_error = _power_ratio(powers, "BB")
    # A cross-spectrum of bundles can be near zero, though neither map is.
    factors = np.sqrt(np.maximum(ee, LEAST_EE) * np.where(bb - 1 > margin * bb_error, bb, 1.0))
    return powers.covariance[rows][:, :, rows] * factors[:, None, None] * factors


def _curvature(function: Callable[[Array], float], point: Array) -> Array:
    """The matrix of second derivatives, by central differences."""
    steps = STEP * np.eye(len(point))
    curvature = np.empty(steps.shape)
    for i, j in itertools.combinations_with_replacement(range(len(point)), 2):
        along = function(point + steps[i] + steps[j]) + function(point - steps[i] - steps[j])
        across = function(point + steps[i] - steps[j]) + function(point - steps[i] + steps[j])
        curvature[i, j] = curvature[j, i] = (along - across) / (4 * STEP**2)
    return curvature


def fit_angles(powers: BandPowers, theory: Theory, turned: Sequence[int]) -> Angles:
    """The angles of the channels with the numbers `turned` that leave the least EB between maps of the sky."""
    turning = Turning(powers, theory, turned)
    is_odd = powers.of_sky & [kind in ("EB", "BE") for _, _, kind in powers.spectra]
    rows = np.flatnonzero(is_odd).tolist()

    def residuals(angles: Array, weights: Array) -> Array:
        return weights @ turning.undone(angles)[rows].ravel()

    # The errors of EB depend on BB, and a large angle raises that, so they are found once it is roughly taken out.
    weights = whitener(powers.covariance[rows][:, :, rows])
    rough = scipy.optimize.least_squares(residuals, np.zeros(len(turned)), args=(weights,)).x
    weights = whitener(eb_covariance(replace(powers, values=turning.undone(rough)), rows, margin=2))
    angles = scipy.optimize.least_squares(residuals, rough, args=(weights,)).x

    # The first derivatives alone would count the noise in EE - BB as information, and give too small an error.
    information = _curvature(lambda x: np.sum(residuals(x, weights) ** 2) / 2, angles)
    if np.linalg.eigvalsh(information).min() <= 0:
        raise InputError(
            "calibration.angle_deg: EB does not measure every angle; choose some with calibration.channels"
        )
    return Angles([powers.channels[number].name for number in turned], angles, np.linalg.inv(information))


def _with_uncertainty(powers: BandPowers, angles: Angles, turned: Sequence[int]) -> BandPowers:
    """Allow in BB for the errors of fitted angles (method.md, equation 8.15).

    The fit takes the part of the B modes that looks like turned E for an angle. Turning back therefore removes a little
    true BB, whose mean is put back here and whose scatter joins the covariance.
    """
    between = np.zeros((len(powers.channels),) * 2)
    between[np.ix_(turned, turned)] = angles.covariance
    first = np.array([i for i, _, _ in powers.spectra])
    second = np.array([j for _, j, _ in powers.spectra])
    e_excess = np.zeros(powers.values.shape)
    for row, (i, j, kind) in enumerate(powers.spectra):
        if kind == "BB" and between[i, j]:
            e_excess[row] = powers.values[powers.spectra.index((i, j, "EE"))] - powers.values[row]
    removed = 4 * between[first, second][:, None] * e_excess

    # The covariance of two products of Gaussian errors, by Wick's theorem.
    products = between[np.ix_(first, first)] * between[np.ix_(second, second)]
    products += between[np.ix_(first, second)] * between[np.ix_(second, first)]
    scatter = 16 * np.einsum("st,sb,tc->sbtc", products, e_excess, e_excess)
    return replace(powers, values=powers.values + removed, covariance=powers.covariance + scatter)


def calibrated(
    powers: BandPowers, theory: Theory, calibration: Calibration, r: float = 0.0
) -> tuple[BandPowers, Angles | None]:
    """The band powers with the angles taken out, and those angles, whose errors are for a sky with this `r`."""
    if calibration.angle_deg is None:
        return powers, None
    turned = calibration.turned(powers.channels)
    if calibration.angle_deg == "fit":
        angles = fit_angles(powers.with_tensors(r, theory.tensor) if r else powers, theory, turned)
    else:
        names = [powers.channels[number].name for number in turned]
        angles = Angles(names, np.full(len(names), np.radians(calibration.angle_deg)), np.zeros((len(names),) * 2))
    undone = replace(powers, values=Turning(powers, theory, turned).undone(angles.values))
    return _with_uncertainty(undone, angles, turned), angles
