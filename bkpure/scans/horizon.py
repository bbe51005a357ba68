"""From azimuth and elevation to the sky and back, by ERFA: precession, nutation, aberration and refraction."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import erfa
import numpy as np
from scipy.spatial.transform import Rotation

from ..arrays import Array, runs

UNIX_EPOCH_JD = 2440587.5
REFRESH_SECONDS = 100.0
"""Apart from the Earth's rotation, what ERFA prepares changes by milliarcseconds in this time."""
NUDGE = 1e-6
"""In radians: a step towards the ground, whose image on the sky gives the boresight's angle."""
WAVELENGTH_MICRONS = 2000.0


@dataclass(frozen=True)
class Site:
    """In degrees and metres. With a pressure of 0 there is no refraction."""

    latitude: float
    longitude: float
    altitude: float
    pressure_hpa: float = 0.0
    celsius: float = 0.0
    humidity: float = 0.2


def _stretches(time: Array, known: Array, site: Site) -> Iterator[tuple[Array, Array]]:
    """Each short stretch of the samples that are `known`: their indices, and ERFA's parameters at each of them."""
    index = np.flatnonzero(known)
    place = (np.radians(site.longitude), np.radians(site.latitude), site.altitude)
    weather = (site.pressure_hpa, site.celsius, site.humidity, WAVELENGTH_MICRONS)
    for _, part in runs((time[index] // REFRESH_SECONDS).astype(np.int64)):
        days = time[index[part]] / 86400
        with warnings.catch_warnings(action="ignore", category=erfa.ErfaWarning):
            at_start = erfa.apco13(UNIX_EPOCH_JD, days[0], 0, *place, 0, 0, *weather)[0]
            parameters = erfa.aper13(UNIX_EPOCH_JD, days, at_start)
        yield index[part], parameters


def equatorial(time: Array, az: Array, elevation: Array | float, roll: Array | float, site: Site) -> Array:
    """The boresight's ICRS RA and Dec, and the COSMO angle of its x axis: (3, n) in degrees, NaN where the input is.

    `time` is Unix time, taken as UT1 as sotodlib does; angles are in degrees. At a roll of 0, x points to the ground.
    """
    az, elevation, roll = np.broadcast_arrays(az, elevation, roll)
    out = np.full((3, len(time)), np.nan)
    for own, parameters in _stretches(time, np.isfinite(time + az + elevation + roll), site):
        # Row 0 is the boresight, and row 1 a point just below it.
        zenith_distance = np.radians(90 - elevation[own]) + np.array([[0], [NUDGE]])
        ra, dec = erfa.aticq(*erfa.atoiq("A", np.radians(az[own]), zenith_distance, parameters), parameters)
        lower = erfa.s2c(ra[1] - ra[0], dec[1])
        south = lower[:, 0] * np.sin(dec[0]) - lower[:, 2] * np.cos(dec[0])
        out[:, own] = np.degrees([ra[0], dec[0], np.arctan2(lower[:, 1], south) + np.radians(roll[own])])
    return out


def azimuth_of(time: Array, ra: Array, dec: Array, site: Site) -> Array:
    """(n,): the azimuth of an ICRS RA and Dec at each Unix time. Angles are in degrees, and NaN where the input is."""
    az = np.full(len(time), np.nan)
    for own, parameters in _stretches(time, np.isfinite(time + ra + dec), site):
        apparent = erfa.atciqz(np.radians(ra[own]), np.radians(dec[own]), parameters)
        az[own] = np.degrees(erfa.atioq(*apparent, parameters)[0])
    return az


def euler_angles(frames: Rotation) -> Array:
    """(3, n) in degrees: the longitude and latitude of each frame's z axis, and the COSMO angle of its x axis."""
    axes = frames.as_matrix()
    x, y, z = axes[:, :, 2].T
    along = axes[:, :, 0].T
    angle = np.arctan2(along[1] * x - along[0] * y, -along[2])
    return np.degrees([np.arctan2(y, x) % (2 * np.pi), np.arctan2(z, np.hypot(x, y)), angle])


def frames_of(angles: Array) -> tuple[Rotation, Array]:
    """The inverse of `euler_angles`; and a bool (n,) of where an angle is NaN, so that the frame means nothing."""
    lost = np.isnan(angles).any(axis=0)
    longitude, latitude, angle = np.where(lost, 0, angles)
    return Rotation.from_euler("ZYZ", np.column_stack([longitude, 90 - latitude, angle]), degrees=True), lost


def usual_angle(degrees: Array) -> float | None:
    """The median of the known angles, to 0.1 degree. They may wrap, and it is on the same turn as the first."""
    known = degrees[np.isfinite(degrees)]
    if not len(known):
        return None
    return round(float(np.median(np.unwrap(known, period=360))), 1) + 0.0
