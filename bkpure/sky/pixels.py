"""From directions to HEALPix RING pixels, several times faster than the libraries, which settle the awkward samples.

Angles are in radians, with theta in [0, pi] and phi in [0, 2 pi].
"""

import math
from functools import lru_cache
from typing import Any

import ducc0
import healpy as hp
import numpy as np

from ..arrays import Array, kernel

EDGE = 1e-9
"""A direction this near a pixel's edge, in pixels, is left to ducc0, so that rounding falls as it does there."""
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in reversed(range(9)))


@lru_cache(4)
def _base(nside: int) -> Any:
    return ducc0.healpix.Healpix_Base(nside, "RING")


@kernel
def _nearest(nside: int, theta: Array, phi: Array) -> Array:
    """Gorski et al. 2005, section 4, in floats and without branches so that it vectorises; -1 near an edge."""
    pixels = np.empty(len(theta), np.int64)
    n = float(nside)
    for t in range(len(theta)):
        south = theta[t] > np.pi / 2
        half = 0.5 * (np.pi - theta[t] if south else theta[t])
        # A polynomial vectorises, where a call of sin does not.
        sine = 0.0
        for coefficient in _SINE:
            sine = sine * half * half + coefficient
        sine *= half
        z = 1 - 2 * sine * sine
        cap = z > 2 / 3
        height = 0.75 * n * (-z if south else z)
        quarters = phi[t] * (2 / np.pi)
        inside = quarters - np.floor(quarters)
        # The two families of pixel edges lie at whole values of `up` and `down`.
        up = n * np.sqrt(6.0) * sine * inside if cap else n * (0.5 + quarters) - height
        down = n * np.sqrt(6.0) * sine * (1 - inside) if cap else n * (0.5 + quarters) + height
        a = np.floor(up)
        b = np.floor(down)
        ring = a + b + 1 if cap else n + 1 + a - b
        along = quarters * ring if cap else 0.5 * (a + b - n + 2 - (ring - 2 * np.floor(0.5 * ring))) + 0.25
        place = np.floor(along)
        in_cap = 12 * n * n - 2 * ring * (ring + 1) if south else 2 * ring * (ring - 1)
        in_belt = 2 * n * (n - 1) + 4 * n * (ring - 1) - (4 * n if place >= 4 * n else 0.0)
        margin = max(abs(up - a - 0.5), abs(down - b - 0.5), abs(along - place - 0.5))
        clear = (margin < 0.5 - EDGE) & (n * abs(z - 2 / 3) > EDGE)
        pixels[t] = np.int64((in_cap if cap else in_belt) + place if clear else -1.0)
    return pixels


def nearest_pixels(nside: int, theta: Array, phi: Array) -> Array:
    """The pixel that holds each direction."""
    pixels = _nearest(nside, theta, phi)
    if len(pixels) and pixels.min() < 0:
        edge = np.flatnonzero(pixels < 0)
        pixels[edge] = _base(nside).ang2pix(np.column_stack([theta[edge], phi[edge]]))
    return pixels


@lru_cache(4)
def ring_table(nside: int) -> tuple[Array, Array, Array]:
    """Each ring's colatitude; its first pixel, and then the number of all pixels; its first longitude in pixels."""
    info = _base(nside).sht_info()
    return info["theta"], np.append(info["ringstart"].astype(np.int64), 12 * nside**2), 0.5 * (info["phi0"] > 0)


@kernel
def _bilinear(rings: Array, starts: Array, shifts: Array, theta: Array, phi: Array) -> tuple[Array, Array]:
    """Samples between a pole and its nearest ring get pixels of -1."""
    pixels = np.empty((len(theta), 4), np.int64)
    weights = np.empty((len(theta), 4))
    above = 0
    for t in range(len(theta)):
        if not rings[0] <= theta[t] < rings[-1]:
            pixels[t] = -1
            continue
        # Successive samples mostly lie between the same two rings.
        if not rings[above] <= theta[t] < rings[above + 1]:
            above = np.searchsorted(rings, theta[t], "right") - 1
        below = (theta[t] - rings[above]) / (rings[above + 1] - rings[above])
        for side in range(2):
            share = below if side else 1 - below
            start = starts[above + side]
            length = starts[above + side + 1] - start
            along = phi[t] * length * (0.5 / np.pi) - shifts[above + side]
            left = math.floor(along)
            for step in range(2):
                place = left + step
                pixels[t, 2 * side + step] = start + place + length * ((place < 0) - (place >= length))
                weights[t, 2 * side + step] = share * (along - left if step else 1 - along + left)
    return pixels, weights


def bilinear_pixels(nside: int, theta: Array, phi: Array) -> tuple[Array, Array]:
    """The four pixels around each direction and their weights, each (n, 4), as healpy interpolates."""
    pixels, weights = _bilinear(*ring_table(nside), theta, phi)
    polar = np.flatnonzero(pixels[:, 0] < 0)
    if len(polar):
        polar_pixels, polar_weights = hp.get_interp_weights(nside, theta[polar], phi[polar])
        pixels[polar] = polar_pixels.T
        weights[polar] = polar_weights.T
    return pixels, weights
