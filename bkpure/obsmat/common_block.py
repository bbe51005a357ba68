"""The common mode's share of R: for each scanset and stream, a product of two factors that meet in time."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..arrays import Array, batches, ratio
from ..filters.sparse import Modes
from ..observation.common_mode import scanset_tracks, shared_times
from ..observation.observation import Observation, Selection
from ..scans.timeline import Stream, Timeline
from .block import Update
from .chain_block import binning_matrix, sampling_matrix, stack_width

TIMES_AT_ONCE = 256


def _filtered_sums(
    matrix: Any, operator: Callable[[Array, Timeline], Array], timeline: Timeline, sums: Modes
) -> Iterator[tuple[slice, Array]]:
    """Some rows of a sparse matrix at a time, passed through an operator and summed into the shared times."""
    for part in batches(matrix.shape[0], stack_width(timeline)):
        yield part, sums.collect(operator(matrix[part].T.toarray("C"), timeline)).T


def _with_components(listed: Array, wanted: Array, c: int) -> Array:
    return (c * np.searchsorted(listed, wanted)[:, None] + np.arange(c)).ravel()


def common_updates(observation: Observation, scanset: int, stream: Stream, selection: Selection) -> Iterator[Update]:
    """-(sum of L H2) times (the mean of H1 A). The mean is over all detectors, and the sum over the selected ones."""
    steps = observation.filters.chains[stream].around_common_mode
    pixels = columns = np.zeros(0, np.int64)
    for track in scanset_tracks(observation, scanset) if steps else ():
        if stream in track.streams:
            columns, n_time = np.union1d(columns, observation.sampling(track)[0]), shared_times(track.timeline)[0].width
            pixels = np.union1d(pixels, chosen.pixels) if (chosen := selection.apply(track)) else pixels
    if steps is None or not len(pixels):
        return
    c = 1 if stream in ("sum", "t") else 2
    left, right, counts = (np.zeros((length, n_time)) for length in (c * len(pixels), c * len(columns), 1))
    for track in scanset_tracks(observation, scanset):
        if stream not in track.streams:
            continue
        timeline, (sky_pixels, weights) = track.timeline_of(stream), observation.sampling(track)
        hold, total = shared_times(timeline)
        counts += total.collect(np.ones((len(timeline), 1))).T
        own, places = np.unique(sky_pixels, return_inverse=True)
        gains = track.samples.gains_of(stream)
        sampling = sampling_matrix(track, places.reshape(sky_pixels.shape), len(own), weights, gains, True).T.tocsr()
        for part, values in _filtered_sums(sampling, steps[0].apply, timeline, total):
            right[_with_components(columns, own, c)[part]] += values
        if chosen := selection.apply(track):
            binning = binning_matrix(chosen, track.weights[stream] * track.binning_gains(stream), True)
            for part, values in _filtered_sums(binning, steps[1].transpose, timeline, hold):
                left[_with_components(pixels, chosen.pixels, c)[part]] += values
    left *= ratio(1, counts)
    for part in batches(n_time, TIMES_AT_ONCE):
        yield Update(pixels, columns, left[:, part].copy(), right[:, part].T.copy(), c)
