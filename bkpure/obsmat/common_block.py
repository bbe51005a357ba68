"""What the steps that couple a scanset's detectors add to R: for each stream, a product of two thin factors.

In the symbols of `filters.coupled`, with L the binning and A the sampling of the sky, R loses

    M (sum of G A),        where  M = (sum of L S) (W + sum of K)^-1.

The factors meet in the shared amounts. Those are far fewer than the pixels, so it is they that go through the filters.
"""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
import scipy.linalg

from ..arrays import Array, batches, relabel
from ..filters.chain_track import ChainTrack
from ..filters.coupled import CoupledChain
from ..filters.sparse import Modes
from ..observation.common_mode import ScansetTracks
from ..observation.observation import Selection
from ..scans.timeline import Stream
from .block import Update
from .chain_block import binning_matrix, sampling_matrix, stacks

AMOUNTS_AT_ONCE = 256
Binning = Callable[[ChainTrack], tuple[Array, Modes] | None]
"""For a track: the rows of a factor that it adds to, and L on those rows and its cells. None if it is not mapped."""


def unit_amounts(chain: CoupledChain, dtype: type) -> Iterator[tuple[slice, Array]]:
    """The columns of the identity on the shared amounts, a few of one step at a time; and which they are."""
    for span in chain.spans:
        for batch in stacks(span.stop - span.start, len(chain.timeline)):
            part = slice(span.start + batch.start, span.start + batch.stop)
            yield part, np.eye(len(chain.weights), part.stop - part.start, -part.start, dtype)


def places_among(listed: Array, wanted: Array, c: int) -> Array:
    """The rows of some pixels in a factor that has c rows for each of the sorted pixels `listed`."""
    return (c * np.searchsorted(listed, wanted)[:, None] + np.arange(c)).ravel()


def union(parts: Iterable[Array]) -> Array:
    total = np.zeros(0, np.int64)
    for part in parts:
        total = relabel(np.concatenate([total, part.ravel()]))[0]
    return total


def mapped_amounts(tracks: ScansetTracks, stream: Stream, n_row: int, binning: Binning) -> Array:
    """M, as (n_row, n_amount): the map that is lost for each unit of the detectors' summed measures."""
    binned = closure = np.zeros((0, 0))
    for track in tracks.of(stream):
        chain = track.coupled(stream)
        if not len(closure):
            binned = np.zeros((n_row, len(chain.weights)))
            closure = np.zeros((len(chain.weights), len(chain.weights)))
        closure[np.diag_indices_from(closure)] += chain.weights
        mapped = binning(track)
        for part, amounts in unit_amounts(chain, track.precision):
            change, measured = chain.respond(amounts)
            closure[:, part] -= measured
            if mapped:
                rows, matrix = mapped
                binned[rows, part] -= matrix.times(change)

    # An amount that no detector measures is 0.
    unmeasured = np.flatnonzero(np.diag(closure) == 0)
    closure[unmeasured, unmeasured] = 1
    binned[:, unmeasured] = 0
    return scipy.linalg.solve_triangular(closure, binned.T, trans="T", lower=True, overwrite_b=True).T


def _measured_sky(tracks: ScansetTracks, stream: Stream, columns: Array, c: int, n_amount: int) -> Array:
    """The transpose of the sum of G A, as (c n_column, n_amount)."""
    total = np.zeros((c * len(columns), n_amount))
    for track in tracks.of(stream):
        sky_pixels, weights = tracks.observation.sampling(track)
        own, places = relabel(sky_pixels.ravel())
        gains = track.samples.gains_of(stream)
        places = places.reshape(sky_pixels.shape)
        sampling = Modes.of_matrix(sampling_matrix(track, places, len(own), weights, gains, on_cells=True))
        rows = places_among(columns, own, c)
        chain = track.coupled(stream)
        for part, amounts in unit_amounts(chain, track.precision):
            total[rows, part] += sampling.collect(chain.measure_transpose(amounts))
    return total


def coupled_updates(tracks: ScansetTracks, stream: Stream, selection: Selection) -> Iterator[Update]:
    """A stream's term. The amounts come from all the detectors, and only the selected ones are mapped."""
    observation = tracks.observation
    if not observation.filters.couples(stream):
        return
    pixels = union(chosen.pixels for chosen in map(selection.apply, tracks.of(stream)) if chosen)
    if not len(pixels):
        return
    columns = union(observation.sampling(track)[0] for track in tracks.of(stream))
    c = 1 if stream in ("sum", "t") else 2

    def binning(track: ChainTrack) -> tuple[Array, Modes] | None:
        chosen = selection.apply(track)
        if chosen is None:
            return None
        gains = track.weights[stream] * track.binning_gains(stream)
        return places_among(pixels, chosen.pixels, c), Modes.of_matrix(binning_matrix(chosen, gains, on_cells=True))

    left = mapped_amounts(tracks, stream, c * len(pixels), binning)
    right = _measured_sky(tracks, stream, columns, c, left.shape[1])
    for part in batches(left.shape[1], AMOUNTS_AT_ONCE):
        yield Update(pixels, columns, left[:, part].copy(), right[:, part].T.copy(), c)
