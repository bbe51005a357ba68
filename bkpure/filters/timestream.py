"""Filtering and binning of actual samples. Timestreams are float64 (n, k): k realisations side by side."""

import numpy as np

from ..arrays import Array, kernel
from .basis import FilterBasis


@kernel
def _filter_many(data: Array, bounds: Array, poly: Array, bins: Array, counts: Array) -> None:
    """Vectorised across the realisations. The ground bins' means are summed as the polynomials come off."""
    width = data.shape[1]
    means = np.zeros((len(counts), width))
    for half in range(len(bounds) - 1):
        amounts = np.zeros((len(poly), width))
        for t in range(bounds[half], bounds[half + 1]):
            for j in range(len(poly)):
                v = poly[j, t]
                for k in range(width):
                    amounts[j, k] += v * data[t, k]
        for t in range(bounds[half], bounds[half + 1]):
            for j in range(len(poly)):
                v = poly[j, t]
                for k in range(width):
                    data[t, k] -= v * amounts[j, k]
            if len(counts):
                b = bins[t]
                share = 1 / counts[b]
                for k in range(width):
                    means[b, k] += share * data[t, k]
    if len(counts):
        for t in range(len(data)):
            b = bins[t]
            for k in range(width):
                data[t, k] -= means[b, k]


@kernel
def _filter_few(data: Array, bounds: Array, poly: Array, bins: Array, counts: Array) -> None:
    """The same, vectorised along time."""
    for k in range(data.shape[1]):
        stream = data[:, k].copy()
        for half in range(len(bounds) - 1):
            part = stream[bounds[half] : bounds[half + 1]]
            for j in range(len(poly)):
                v = poly[j, bounds[half] : bounds[half + 1]]
                amount = 0.0
                for t in range(len(part)):
                    amount += v[t] * part[t]
                for t in range(len(part)):
                    part[t] -= amount * v[t]
        if len(counts):
            means = np.zeros(len(counts))
            for t in range(len(stream)):
                means[bins[t]] += stream[t]
            for b in range(len(counts)):
                means[b] /= counts[b]
            for t in range(len(stream)):
                stream[t] -= means[bins[t]]
        for t in range(len(stream)):
            data[t, k] = stream[t]


def filter_timestreams(data: Array, basis: FilterBasis) -> Array:
    """Replace `data` by G F data (method.md, equation 2.3)."""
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
