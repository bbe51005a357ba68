"""The names and the encodings in a scanset file (docs/formats.md), which its reader and its writer share."""

from dataclasses import replace

import numpy as np

from ..arrays import Array
from .scanset import PER_SAMPLE, WEIGHTS, Scanset

FORMAT = "bkpure-scanset"
VERSION = 3
"""Version 2 adds demodulated detectors. Version 3 adds flags as ranges, packed tracks, the sweeps' directions and
statistics in azimuth, with checksums on everything. A file has the oldest version that serves."""

NUMERIC = ("az", "halfscans", *PER_SAMPLE, "boresight", "focal_plane", *WEIGHTS, "time", "sweeps")
"""The datasets that hold a Scanset's field of the same name, in any version."""
DIRECTIONS = "sweep_directions"
FLAG_RANGES = "flag_ranges"
PACKED = "packed"
AZIMUTH_STATS = "azimuth_stats"
RESERVED_NAMES = ("pairs", "detectors", *NUMERIC)
RESERVED_IN_VERSION_3 = (*RESERVED_NAMES, DIRECTIONS, FLAG_RANGES, PACKED, AZIMUTH_STATS)
RESERVED_ATTRIBUTES = ("format", "version", "phase", "polconv", "deck", "frame")

TRACKS = ("az", "boresight", "time")
"""What all the detectors share, and what fills a file that has no timestreams."""
QUANTUM = 2.0**-14
"""The step of a packed track: 0.22 arcsec, or 61 microseconds. As a power of two, its multiples are exact."""
_MISSING = -(2**60)
"""Stands for NaN among the multiples of the quantum."""
_ROUNDED_ABOVE_HZ = 20.5
"""Slower tracks take under 3 MB an hour as they are."""
_EXACT_TIMES_ABOVE_HZ = 500.0
"""Faster samples would no longer look evenly spaced if their times were rounded."""
_STATS_BITS = 11


def pack(track: Array) -> Array | None:
    """A track (..., n_t) as uint64 that compress well, or None if that would lose anything.

    A telescope moves smoothly, so the second differences of its track are small. Their signs go into the lowest bit,
    which leaves the upper bytes at zero.
    """
    known = ~np.isnan(track)
    steps = np.where(known, track, 0) / QUANTUM
    if not ((np.abs(steps) < 2.0**53).all() and (steps == np.round(steps)).all()):
        return None
    counts = np.where(known, steps.astype(np.int64), _MISSING)
    bends = np.diff(np.diff(counts, prepend=0), prepend=0)
    return ((bends << 1) ^ (bends >> 63)).view(np.uint64)


def unpack(packed: Array) -> Array:
    """The inverse of `pack`."""
    signs = (packed & 1).view(np.int64)
    bends = (packed >> 1).view(np.int64) ^ -signs
    counts = bends.cumsum(axis=-1).cumsum(axis=-1)
    return np.where(counts == _MISSING, np.nan, counts * QUANTUM)


def _with_fewer_bits(values: Array) -> Array:
    mantissa, exponent = np.frexp(values)
    return np.ldexp(np.round(mantissa * 2**_STATS_BITS), exponent - _STATS_BITS)


def rounded(scanset: Scanset) -> Scanset:
    """A scanset without the digits that are only noise to R, and that would take most of a file without timestreams.

    Fast tracks move by up to half a quantum, and statistics in azimuth by up to 0.05%.
    """
    stats = {
        key: replace(own, means=_with_fewer_bits(own.means), sigmas=_with_fewer_bits(own.sigmas))
        for key, own in scanset.azimuth_stats.items()
    }
    rate_hz = scanset.rate_hz or 0.0
    tracks = {}
    if scanset.boresight is not None and rate_hz > _ROUNDED_ABOVE_HZ:
        tracks = {name: np.round(getattr(scanset, name) / QUANTUM) * QUANTUM for name in TRACKS}
        if rate_hz > _EXACT_TIMES_ABOVE_HZ:
            del tracks["time"]
    return replace(scanset, azimuth_stats=stats, **tracks)
