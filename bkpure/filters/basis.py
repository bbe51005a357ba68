"""The modes that the timestream filters remove: F = I - V V^T, then G = I - X X^T (method.md, equation 2.3)."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array, kernel, relabel
from ..scans.samples import HalfscanSamples


@kernel
def _scaled(values: Array, period: float, weights: Array, x: Array) -> bool:
    """Unwrap `values` into `x`, and scale those that have weight to [-1, 1]. False if they are all the same."""
    last = np.nan
    for t in range(len(values)):
        if weights[t]:
            last = values[t]
            break
    low = np.inf
    high = -np.inf
    for t in range(len(values)):
        x[t] = values[t]
        if period and abs(x[t] - last) > period / 2:
            x[t] -= period * np.round((x[t] - last) / period)
        if weights[t]:
            last = x[t]
            low = min(low, last)
            high = max(high, last)
    for t in range(len(values)):
        x[t] = (2 * x[t] - low - high) / (high - low) if np.isfinite(x[t]) else 0.0
    return high > low


@kernel
def _overlap(weights: Array, first: Array, second: Array) -> float:
    total = 0.0
    for t in range(len(weights)):
        total += weights[t] * first[t] * second[t]
    return total


@kernel
def polynomials(values: Array, period: float, spans: Array, weights: Array, count: int) -> Array:
    """Polynomials (count, n) on each span, orthonormal under `weights`, by Arnoldi's method. Dependent ones are zero.

    Their variable is `values` (n,), which wraps with `period` unless that is 0.
    """
    basis = np.zeros((count, len(values)))
    scratch = np.empty(len(values))
    for span in range(len(spans) if count else 0):
        start = spans[span, 0]
        stop = spans[span, 1]
        x = scratch[start:stop]
        w = weights[start:stop]
        n_used = 0
        total = 0.0
        for t in range(len(w)):
            n_used += w[t] != 0
            total += w[t]

        # So few samples can take any values, so each is a mode of its own.
        if n_used < count:
            k = 0
            for t in range(len(w)):
                if w[t]:
                    basis[k, start + t] = 1 / np.sqrt(w[t])
                    k += 1
            continue

        for t in range(start, stop):
            basis[0, t] = 1 / np.sqrt(total)
        if not _scaled(values[start:stop], period, w, x):
            continue
        for k in range(1, count):
            new = basis[k, start:stop]
            last = basis[k - 1, start:stop]
            for t in range(len(x)):
                new[t] = x[t] * last[t]
            # Going through the earlier ones twice keeps high orders orthogonal to rounding.
            for j in range(2 * k):
                old = basis[j % k, start:stop]
                overlap = _overlap(w, old, new)
                for t in range(len(x)):
                    new[t] -= overlap * old[t]
            norm = _overlap(w, new, new)
            scale = 1 / np.sqrt(norm) if norm > 1e-20 else 0.0
            for t in range(len(x)):
                new[t] *= scale
    return basis


def azimuth_labels(az: Array, bin_deg: float) -> Array:
    """Labels from 0 up that are equal within a bin, also across a wrap if the bins fit a turn."""
    labels = np.floor(az / bin_deg).astype(np.int64)
    in_turn = 360 / bin_deg
    if abs(in_turn - round(in_turn)) < 1e-9:
        return labels % round(in_turn)
    return np.unique(labels, return_inverse=True)[1]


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
    def of(cls, samples: HalfscanSamples, order: int | None, ground: bool, bin_deg: float | None) -> "FilterBasis":
        """The modes of a polynomial of this `order`, if any, and of the ground filter. They are kept in the memo."""
        key = cls, order, ground, bin_deg
        if key not in samples.memo:
            samples.memo[key] = cls._made(samples, order, ground, bin_deg)
        return samples.memo[key]

    @classmethod
    def _made(cls, samples: HalfscanSamples, order: int | None, ground: bool, bin_deg: float | None) -> "FilterBasis":
        spans = np.column_stack([samples.bounds[:-1], samples.bounds[1:]])
        poly = polynomials(samples.az, 360.0, spans, np.ones(len(samples.az)), 0 if order is None else order + 1)
        if not ground or not len(samples.az):
            return cls(samples.bounds, poly, np.zeros(len(samples.az), np.int64), np.zeros(0, np.int64))
        if bin_deg is None:
            labels = samples.position.copy()
        else:
            labels = azimuth_labels(samples.az, bin_deg)
        # The falling halfscans have bins of their own.
        labels[samples.bounds[samples.rising] :] += labels.max() + 1
        bins = relabel(labels)[1]
        return cls(samples.bounds, poly, bins, np.bincount(bins))
