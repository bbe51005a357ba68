"""From azimuth and elevation to the sky, by ERFA: precession, nutation, aberration and refraction."""

import warnings
from dataclasses import dataclass

import erfa
import numpy as np

from ..arrays import Array, runs

UNIX_EPOCH_JD = 2440587.5
REFRESH_SECONDS = 100.0
"""Apart from the Earth's rotation, what ERFA prepares changes by milliarcseconds in this time."""
NUDGE = 1e-6


@dataclass(frozen=True)
class Site:
    """In degrees and metres. With a pressure of 0 there is no refraction."""

    latitude: float
    longitude: float
    altitude: float
    pressure_hpa: float = 0.0
    celsius: float = 0.0
    humidity: float = 0.2


def equatorial(time: Array, az: Array, elevation: Array | float, roll: Array | float, site: Site) -> Array:
    """The boresight's ICRS RA and Dec, and the COSMO angle of its x axis: (3, n) in degrees, NaN where the input is.

    `time` is Unix time, taken as UT1 as sotodlib does; angles are in degrees. At a roll of 0, x points to the ground.
    """
    az, elevation, roll = np.broadcast_arrays(az, elevation, roll)
    out, known = np.full((3, len(time)), np.nan), np.flatnonzero(np.isfinite(time + az + elevation + roll))
    place = np.radians(site.longitude), np.radians(site.latitude), site.altitude
    weather = site.pressure_hpa, site.celsius, site.humidity, 2000.0
    for _, part in runs((time[known] // REFRESH_SECONDS).astype(np.int64)):
        own = known[part]
        days = time[own] / 86400
        with warnings.catch_warnings(action="ignore", category=erfa.ErfaWarning):
            frame = erfa.aper13(UNIX_EPOCH_JD, days, erfa.apco13(UNIX_EPOCH_JD, days[0], 0, *place, 0, 0, *weather)[0])
        zenith_distance = np.radians(90 - elevation[own]) + np.array([[0], [NUDGE]])
        ra, dec = erfa.aticq(*erfa.atoiq("A", np.radians(az[own]), zenith_distance, frame), frame)
        lower = erfa.s2c(ra[1] - ra[0], dec[1])
        south = lower[:, 0] * np.sin(dec[0]) - lower[:, 2] * np.cos(dec[0])
        out[:, own] = np.degrees([ra[0], dec[0], np.arctan2(lower[:, 1], south) + np.radians(roll[own])])
    return out
