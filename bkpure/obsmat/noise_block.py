"""Pieces of the covariance of the filtered noise in Q and U: the sum of L H N_t H^T L^T, with R's own L and H.

N_t is the covariance of one timestream's noise, whose white part has the variance 1 / weight in each sample. The rows
and the columns of a piece are both map pixels, or both nodes of the smooth basis.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse

from ..arrays import Array, batches, ratio
from ..filters.chain_track import ChainTrack, ThinTrack
from ..filters.timestream import filter_timestreams
from ..filters.track import FitTrack, Track
from ..observation.basis import Basis
from ..observation.common_mode import scanset_tracks, shared_times
from ..observation.observation import Observation
from ..scans.instrument import NoiseSpectrum
from ..scans.timeline import STOKES, Stream
from .block import Patch, Update, both_streams, white_noise_patches
from .chain_block import ENTRIES_AT_ONCE, ROWS_AT_ONCE, binning_matrix
from .on_basis import RowMap, on_nodes

_WHOLE = {2: np.ones((1, 1))}


class _Rows:
    """The rows that some sorted map pixels go into: themselves, or the nodes of a basis."""

    def __init__(self, basis: Basis | None, pixels: Array) -> None:
        self._pixels, self.labels, self.isotropic = pixels, pixels, True
        self._matrix = scipy.sparse.identity(2 * len(pixels), format="csc")
        if basis:
            row_map, places = RowMap(basis, pixels), np.arange(len(pixels) + 1)
            normaliser = scipy.sparse.bsr_matrix((row_map.normaliser[2], places[:-1], places))
            self.labels, self.isotropic = row_map.nodes, row_map.isotropic
            self._matrix = (row_map.matrix(2) @ normaliser).tocsc()

    def binning(self, track: Track, stream: Stream) -> Any:
        """L as CSR, without the stream's weight, on the track's samples or, for a chain, on its cells."""
        own = (2 * np.searchsorted(self._pixels, track.pixels)[:, None] + np.arange(2)).ravel()
        on_pixels = binning_matrix(track, track.binning_gains(stream), on_cells=True)
        return (self._matrix[:, own] @ on_pixels).tocsr()

    def stacks(self, length: int) -> Iterator[slice]:
        """Some of the labels at a time, so few that their timestreams of this length are small."""
        return batches(len(self.labels), int(np.clip(ENTRIES_AT_ONCE // length, 8, ROWS_AT_ONCE)) // 2)


def _timestreams(binning: Any, part: slice) -> Array:
    """Q and U of these labels' rows of L, as timestreams (n, k)."""
    return binning[2 * part.start : 2 * part.stop].T.toarray("C")


def _times_noise(track: Track, stream: Stream, spectrum: NoiseSpectrum, data: Array) -> Array:
    """N_t times timestreams, at unit weight."""
    if isinstance(track, ThinTrack):
        return spectrum.thinned_covariance_times(stream, track.timeline, data)
    return spectrum.covariance_times(stream, track.samples.index, data)


def _filtered_noise(track: Track, stream: Stream, spectrum: NoiseSpectrum) -> Callable[[Array], Array]:
    """H N_t H^T, at unit weight."""
    chain = track.filters.chains[stream]
    if isinstance(track, ChainTrack):
        timeline = track.timeline_of(stream)
        return lambda data: chain.apply(
            _times_noise(track, stream, spectrum, chain.transpose(data, timeline)), timeline
        )
    assert isinstance(track, FitTrack)
    both = chain.basis(track.samples)
    ground, polynomial = replace(both, poly=both.poly[:0]), replace(both, counts=both.counts[:0])

    def product(data: Array) -> Array:
        data = filter_timestreams(filter_timestreams(data, ground), polynomial)
        return filter_timestreams(_times_noise(track, stream, spectrum, data), both)

    return product


def _polarized(track: Track) -> list[Stream]:
    return [stream for stream in track.streams if STOKES[stream] != "T"]


def _filtered_alike(track: Track) -> bool:
    """Whether it has both demodulated streams, under the same filters."""
    if _polarized(track) != ["q", "u"]:
        return False
    q, u = (track.filters.chains[stream] for stream in _polarized(track))
    if isinstance(track, ChainTrack):
        return q.signature(track.timeline_of("q")) == u.signature(track.timeline_of("u"))
    return q == u


def on_both_nodes(basis: Basis | None, piece: Patch | Update) -> Patch | Update:
    """A piece on pixels, with its rows and its columns taken to the basis if there is one."""
    if basis is None:
        return piece
    (half,), columns = on_nodes(basis, piece), RowMap(basis, piece.columns)
    if isinstance(half, Patch):
        return Patch(half.pixels, columns.nodes, columns.applied(2, half.values.T, _WHOLE[2]).T.copy(), _WHOLE)
    return Update(half.pixels, columns.nodes, half.left, columns.applied(2, half.right.T, _WHOLE[2]).T.copy())


def noise_patches(track: Track, spectrum: NoiseSpectrum, basis: Basis | None) -> Iterator[Patch | Update]:
    """A track's share. Unless the paper's filters meet white noise, each row takes two passes through the filters."""
    if isinstance(track, FitTrack) and not spectrum.knee_diff_hz:
        yield from (on_both_nodes(basis, patch) for patch in white_noise_patches(track))
        return
    rows, streams = _Rows(basis, track.pixels), _polarized(track)
    shared = rows.isotropic and _filtered_alike(track)
    for stream in streams[:1] if shared else streams:
        binning, product = rows.binning(track, stream), _filtered_noise(track, stream, spectrum)
        for part in rows.stacks(binning.shape[1]):
            values = np.ascontiguousarray((binning @ product(_timestreams(binning, part))).T)
            if shared:
                values = both_streams(values, track.weights["q"], track.weights["u"])
            else:
                values *= track.weights[stream]
            yield Patch(rows.labels[part], rows.labels, values, _WHOLE)


def symmetric_update(labels: Array, first: Array, second: Array) -> Update:
    """Minus first second^T and its transpose, for factors (2 n_label, rank)."""
    return Update(labels, labels, np.hstack([first, second]), np.vstack([second.T, first.T]))


def common_noise(
    observation: Observation, scanset: int, stream: Stream, spectrum: NoiseSpectrum, basis: Basis | None
) -> Iterator[Update]:
    """What a scanset's common mode adds: -M Y^T and its transpose.

    With H1 and H2 the steps before and after it, the map loses M times the sum over detectors of T H1 n, where T sums
    into the shared times and M bins their mean. Y^T is then the sum of T H1 N_t H1^T (H2^T L^T - T^T M^T / 2).
    """
    steps = observation.filters.chains[stream].around_common_mode
    if steps is None or STOKES[stream] == "T":
        return

    def tracks() -> Iterator[ChainTrack]:
        return (track for track in scanset_tracks(observation, scanset) if stream in track.streams)

    pixels = np.zeros(0, np.int64)
    for track in tracks():
        pixels, n_time = np.union1d(pixels, track.pixels), shared_times(track.timeline)[0].width
    if not len(pixels):
        return
    rows, (before, after) = _Rows(basis, pixels), steps
    mean, y = np.zeros((2, n_time, 2 * len(rows.labels)))
    counts = np.zeros((n_time, 1))
    for track in tracks():
        timeline, binning = track.timeline_of(stream), track.weights[stream] * rows.binning(track, stream)
        hold, total = shared_times(timeline)
        counts += total.collect(np.ones((len(timeline), 1)))
        for part in rows.stacks(len(timeline)):
            own = after.transpose(_timestreams(binning, part), timeline)
            mean[:, 2 * part.start : 2 * part.stop] += hold.collect(own)
    mean *= ratio(1, counts)
    for track in tracks():
        timeline, binning = track.timeline_of(stream), track.weights[stream] * rows.binning(track, stream)
        total = shared_times(timeline)[1]
        for part in rows.stacks(len(timeline)):
            span = slice(2 * part.start, 2 * part.stop)
            data = total.spread(-mean[:, span] / 2, after.transpose(_timestreams(binning, part), timeline))
            data = _times_noise(track, stream, spectrum, before.transpose(data, timeline))
            y[:, span] += total.collect(before.apply(data, timeline)) / track.weights[stream]
    for times in batches(n_time, 128):
        yield symmetric_update(rows.labels, mean[times].T, y[times].T)
