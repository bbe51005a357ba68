"""Filtering and binning of actual samples. Timestreams are float64 (n, k): k realisations side by side."""

import numpy as np

from ..arrays import Array, kernel
from .basis import FilterBasis


@kernel
def _filter_many(data: Array, bounds: Array, poly: Array, bins: Array, counts: Array) -> None:
    width = data.shape[1]
    fit, means = np.empty((len(poly), width)), np.zeros((len(counts), width))
    for half in range(len(bounds) - 1):
        fit[:] = 0
        for t in range(bounds[half], bounds[half + 1]):
            for j in range(len(poly)):
                v = poly[j, t]
                for k in range(width):
                    fit[j, k] += v * data[t, k]
        for t in range(bounds[half], bounds[half + 1]):
            for j in range(len(poly)):
                v = poly[j, t]
                for k in range(width):
                    data[t, k] -= v * fit[j, k]
            if len(counts):
                b, share = bins[t], 1 / counts[bins[t]]
                for k in range(width):
                    means[b, k] += share * data[t, k]
    for t in range(len(data) if len(counts) else 0):
        b = bins[t]
        for k in range(width):
            data[t, k] -= means[b, k]


@kernel
def _filter_few(data: Array, bounds: Array, poly: Array, bins: Array, counts: Array) -> None:
    """The same, vectorised along time."""
    for k in range(data.shape[1]):
        stream, sums = data[:, k].copy(), np.zeros(len(counts))
        for half in range(len(bounds) - 1):
            part = stream[bounds[half] : bounds[half + 1]]
            for j in range(len(poly)):
                v, fit = poly[j, bounds[half] : bounds[half + 1]], 0.0
                for t in range(len(part)):
                    fit += v[t] * part[t]
                for t in range(len(part)):
                    part[t] -= fit * v[t]
        for t in range(len(stream) if len(counts) else 0):
            sums[bins[t]] += stream[t]
        sums /= counts
        for t in range(len(stream)):
            data[t, k] = stream[t] - (sums[bins[t]] if len(counts) else 0.0)


def filter_timestreams(data: Array, basis: FilterBasis) -> Array:
    """Replace `data` by G F data."""
    apply = _filter_many if data.shape[1] > 8 else _filter_few
    apply(data, basis.bounds, basis.poly, basis.bins, basis.counts)
    return data


@kernel
def bin_timestreams(data: Array, rows: Array, n_row: int, gains: Array, weight: float) -> Array:
    """Sum weight * gains[t, c] * data[t, k] into (n_row, n_component, k), leaving out samples of row -1."""
    out = np.zeros((n_row, gains.shape[1], data.shape[1]))
    for t, row in enumerate(rows):
        if row >= 0:
            for c in range(gains.shape[1]):
                gain = weight * gains[t, c]
                for k in range(data.shape[1]):
                    out[row, c, k] += gain * data[t, k]
    return out
