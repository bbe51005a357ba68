"""The modes that the timestream filters remove: F = I - V V^T, then G = I - X X^T."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array, kernel, relabel
from ..scans.scanset import Samples


@kernel
def _polynomials(az: Array, bounds: Array, count: int) -> Array:
    """Orthonormal polynomials (count, n) in azimuth on each halfscan, by Arnoldi's method; dependent ones are zero."""
    basis = np.zeros((count, len(az)))
    scratch = np.empty(len(az))
    for half in range(len(bounds) - 1 if count else 0):
        start, stop = bounds[half], bounds[half + 1]
        n = stop - start
        if n < count:
            for k in range(n):
                basis[k, start + k] = 1
            continue
        x, turns, low, high = scratch[start:stop], 0.0, 0.0, 0.0
        x[0] = 0
        for t in range(1, n):
            step = az[start + t] - az[start + t - 1]
            if abs(step) > 180:
                turns += 360 * np.round(step / 360)
            x[t] = az[start + t] - turns - az[start]
            low, high = min(low, x[t]), max(high, x[t])
        basis[0, start:stop] = 1 / np.sqrt(n)
        if high == low:
            continue
        for t in range(n):
            x[t] = (2 * x[t] - low - high) / (high - low)
        for k in range(1, count):
            new, last = basis[k, start:stop], basis[k - 1, start:stop]
            for t in range(n):
                new[t] = x[t] * last[t]
            for j in range(2 * k):
                old, overlap = basis[j % k, start:stop], 0.0
                for t in range(n):
                    overlap += old[t] * new[t]
                for t in range(n):
                    new[t] -= overlap * old[t]
            norm = 0.0
            for t in range(n):
                norm += new[t] * new[t]
            scale = 1 / np.sqrt(norm) if norm > 1e-20 else 0.0
            for t in range(n):
                new[t] *= scale
    return basis


@dataclass(frozen=True)
class FilterBasis:
    """`poly` (n_coefficient, n) holds V, halfscan by halfscan between `bounds`.

    `bins` (n,) holds each sample's ground bin and `counts` each bin's samples, empty if that filter is off.
    """

    bounds: Array
    poly: Array
    bins: Array
    counts: Array

    @classmethod
    def of(cls, samples: Samples, order: int | None, ground: bool, bin_deg: float | None) -> "FilterBasis":
        """The modes of a polynomial of this `order`, if any, and of the ground filter. They are kept in the memo."""
        key = cls, order, ground, bin_deg
        if key not in samples.memo:
            samples.memo[key] = cls._made(samples, order, ground, bin_deg)
        return samples.memo[key]

    @classmethod
    def _made(cls, samples: Samples, order: int | None, ground: bool, bin_deg: float | None) -> "FilterBasis":
        poly = _polynomials(samples.az, samples.bounds, 0 if order is None else order + 1)
        if not ground or not len(samples.az):
            return cls(samples.bounds, poly, np.zeros(len(samples.az), np.int64), np.zeros(0, np.int64))
        if bin_deg is None:
            labels = samples.position.copy()
        else:
            labels = np.floor(samples.az / bin_deg).astype(np.int64)
            turn = 360 / bin_deg
            labels = (
                labels % round(turn) if abs(turn - round(turn)) < 1e-9 else np.unique(labels, return_inverse=True)[1]
            )
        labels[samples.bounds[samples.rising] :] += labels.max() + 1
        bins = relabel(labels)[1]
        return cls(samples.bounds, poly, bins, np.bincount(bins))
