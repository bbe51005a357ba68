"""The error in each channel's polarization angle: fitted from EB, and taken out (method.md, equations 8.13 to 8.15).

An error in the angle of all detectors turns the sky's E and B into each other before any filter acts. The B that it
makes is therefore true B, which no purifier removes. But it comes with an EB of first order in the angle.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.optimize

from ..arrays import Array, ratio
from ..errors import InputError
from ..sky.spectra import padded
from ..spectra.band_powers import KINDS, BandPowers, Theory, ordered_spectrum
from .likelihood import whitener
from .model import efficiencies
from .settings import Calibration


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

        def entry(value: float, sigma: float) -> dict[str, Any]:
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


class _Turning:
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
        turned by l, and only what is left is turned by band.
        """
        left = self._powers.values - self._cmb(angles)
        values = self._powers.values.copy()
        for pair, mixing in self._mixings(angles).items():
            present = [index for index, row in enumerate(self._rows[pair]) if row is not None]
            rows = [row for row in self._rows[pair] if row is not None]
            values[rows] = self._unturned_cmb[rows] + mixing[np.ix_(present, present)].T @ left[rows]
        return values


def eb_covariance(powers: BandPowers, rows: Sequence[int], margin: float) -> Array:
    """That of some EB and BE spectra, for the sky that was measured: EB scatters as the root of EE times BB.

    A map's measured power counts where it is above the fiducial sky's by `margin` times its error.
    """
    power = powers.values + powers.noise
    expected = powers.fiducial + powers.noise
    brighter = (power - expected > margin * powers.errors) & (expected > 0)
    excess = np.where(brighter, ratio(power, expected), 1.0)
    factors = np.ones((len(rows), power.shape[1]))
    for factor, row in zip(factors, rows, strict=True):
        i, j, kind = powers.spectra[row]
        for channel, letter in zip((i, j), kind, strict=True):
            factor *= np.sqrt(excess[powers.spectra.index((channel, channel, 2 * letter))])
    return powers.covariance[rows][:, :, rows] * np.multiply.outer(factors, factors)


def fit_angles(powers: BandPowers, theory: Theory, turned: Sequence[int], margin: float = 2.0) -> Angles:
    """The angles of the channels with the numbers `turned` that leave the least EB between maps of the sky.

    `margin` is that of `eb_covariance`.
    """
    turning = _Turning(powers, theory, turned)
    is_odd = powers.of_sky & [kind in ("EB", "BE") for _, _, kind in powers.spectra]
    rows = np.flatnonzero(is_odd).tolist()

    def fitted(start: Array, covariance: Array) -> scipy.optimize.OptimizeResult:
        weights = whitener(covariance)
        return scipy.optimize.least_squares(lambda x: weights @ turning.undone(x)[rows].ravel(), start, method="lm")

    # The errors of EB depend on BB, and a large angle raises that, so they are found once it is roughly taken out.
    rough = fitted(np.zeros(len(turned)), powers.covariance[rows][:, :, rows])
    solution = fitted(rough.x, eb_covariance(replace(powers, values=turning.undone(rough.x)), rows, margin))
    try:
        covariance = np.linalg.inv(solution.jac.T @ solution.jac)
    except np.linalg.LinAlgError:
        raise InputError("calibration.angle_deg: the band powers hold no EE, so EB does not measure it") from None
    return Angles([powers.channels[number].name for number in turned], solution.x, covariance)


def _with_uncertainty(powers: BandPowers, angles: Angles, turned: Sequence[int]) -> BandPowers:
    """Allow in BB for the errors of fitted angles (method.md, equation 8.15).

    The fit takes the part of the B modes that looks like turned E for an angle. Turning back therefore removes a little
    true BB, whose mean is put back here and whose scatter joins the covariance.
    """
    between = np.zeros((len(powers.channels),) * 2)
    between[np.ix_(turned, turned)] = angles.covariance
    first = np.array([i for i, _, _ in powers.spectra])
    second = np.array([j for _, j, _ in powers.spectra])
    ee = np.zeros(powers.values.shape)
    for row, (i, j, kind) in enumerate(powers.spectra):
        if kind == "BB" and between[i, j]:
            ee[row] = powers.values[powers.spectra.index((i, j, "EE"))]
    removed = 4 * between[first, second][:, None] * ee

    # The covariance of two products of Gaussian errors, by Wick's theorem.
    products = between[np.ix_(first, first)] * between[np.ix_(second, second)]
    products += between[np.ix_(first, second)] * between[np.ix_(second, first)]
    scatter = 16 * np.einsum("st,sb,tc->sbtc", products, ee, ee)
    return replace(powers, values=powers.values + removed, covariance=powers.covariance + scatter)


def calibrated(powers: BandPowers, theory: Theory, calibration: Calibration) -> tuple[BandPowers, Angles | None]:
    """The band powers with the angles taken out, and those angles."""
    if calibration.angle_deg is None:
        return powers, None
    turned = calibration.turned(powers.channels)
    if calibration.angle_deg == "fit":
        angles = fit_angles(powers, theory, turned)
    else:
        names = [powers.channels[number].name for number in turned]
        angles = Angles(names, np.full(len(names), np.radians(calibration.angle_deg)), np.zeros((len(names),) * 2))
    undone = replace(powers, values=_Turning(powers, theory, turned).undone(angles.values))
    return _with_uncertainty(undone, angles, turned), angles
