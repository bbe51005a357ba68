"""Whether the weights in some scansets are the inverse variances of their timestreams' white noise."""

import math

import numpy as np

from .survey import Survey

ORDER = 4
"""Differences of this order between neighbouring samples leave next to nothing of a sky that the beam has smoothed."""
MEDIAN_SQUARE = 0.4549
"""Of a standard normal variable. The median is used, since glitches and turnarounds would spoil a mean."""
MOST_SCANSETS = 8
MOST_TRACKS = 8


def white_level(survey: Survey) -> float:
    """The variance of the polarized timestreams from sample to sample, times their weights, over a few tracks.

    It is 1 if the weights are inverse variances; and NaN if there is nothing to measure. Not collective.
    """
    squares = []
    for index in np.unique(np.linspace(0, len(survey.headers) - 1, MOST_SCANSETS).astype(int)):
        scanset = survey.open(int(index))
        stream = scanset.streams[-1]
        weights = getattr(scanset, f"weight_{stream}")
        if weights is None or getattr(scanset, stream) is None:
            continue
        for row in np.flatnonzero(np.asarray(weights) > 0)[:MOST_TRACKS]:
            values = scanset.row(stream, row)
            squares += [weights[row] * np.diff(values[start:stop], ORDER) ** 2 for start, stop in scanset.halfscans]
    pooled = np.concatenate([np.zeros(0), *squares])
    if not np.isfinite(pooled).any():
        return math.nan
    return float(np.nanmedian(pooled)) / MEDIAN_SQUARE / math.comb(2 * ORDER, ORDER)
