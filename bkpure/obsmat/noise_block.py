"""Pieces of the covariance of the filtered noise in Q and U: the sum of L H N_t H^T L^T, with R's own L and H.

N_t is the covariance of one timestream's noise, whose white part has the variance 1 / weight in each sample (method.md,
equation 2.10). The rows and the columns of a piece are both R's rows.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..arrays import Array, batches
from ..filters.chain_track import ChainTrack, ThinTrack
from ..filters.sparse import Modes
from ..filters.terms import Expansion, Opaque, transposed
from ..filters.timestream import filter_timestreams
from ..filters.track import FitTrack, Track
from ..observation.common_mode import ScansetTracks
from ..observation.rows import MapRows
from ..scans.instrument import NoiseSpectrum
from ..scans.timeline import STOKES, Stream
from .block import Patch, Update, both_streams, white_noise_patches
from .chain_block import binning_matrix, stacks
from .common_block import AMOUNTS_AT_ONCE, mapped_amounts, places_among, union, unit_amounts
from .row_map import UNMIXED, RowMap, on_both_sides

Columns = Callable[[slice], Array]
"""Gives some columns of L H N_t H^T L^T, for one stream at unit weight."""


def _binning(track: Track, stream: Stream, row_map: RowMap) -> Any:
    """L as CSR, without the stream's weight: from the track's samples or, for a chain, its cells, to R's rows."""
    on_pixels = binning_matrix(track, track.binning_gains(stream), on_cells=True)
    return (row_map.whole_matrix(2) @ on_pixels).tocsr()


def _times_noise(track: Track, stream: Stream, spectrum: NoiseSpectrum, data: Array) -> Array:
    """N_t times timestreams, at unit weight."""
    if isinstance(track, ThinTrack):
        product = spectrum.thinned_covariance_times(stream, track.timeline, data)
    else:
        product = spectrum.covariance_times(stream, track.samples.index, data)
    product *= track.noise_variance(stream)
    return product


def _chain_columns(track: ChainTrack, stream: Stream, spectrum: NoiseSpectrum, binning: Any) -> Columns:
    terms = track.filters.chains[stream].terms(track.timeline_of(stream))
    noise = partial(_times_noise, track, stream, spectrum)
    expansion = Expansion(binning.T, [*transposed(terms), Opaque(noise, noise), *terms])
    sums = expansion.sums(binning.T)
    return lambda part: sums.columns(part, expansion.amounts(part, track.precision), track.precision)


def _fit_columns(track: FitTrack, stream: Stream, spectrum: NoiseSpectrum, binning: Any) -> Columns:
    # The paper's filters are two projections, so their transpose is the same two in the other order.
    both = track.filters.chains[stream].basis(track.samples)
    ground = replace(both, poly=both.poly[:0])
    polynomial = replace(both, counts=both.counts[:0])

    def columns(part: slice) -> Array:
        data = filter_timestreams(filter_timestreams(binning[part].T.toarray("C"), ground), polynomial)
        return binning @ filter_timestreams(_times_noise(track, stream, spectrum, data), both)

    return columns


def _polarized(track: Track) -> list[Stream]:
    return [stream for stream in track.streams if STOKES[stream] != "T"]


def _filtered_alike(track: Track) -> bool:
    """Whether it has both demodulated streams, under the same filters."""
    if _polarized(track) != ["q", "u"]:
        return False
    q_chain = track.filters.chains["q"]
    u_chain = track.filters.chains["u"]
    if isinstance(track, ChainTrack):
        return q_chain.signature(track.timeline_of("q")) == u_chain.signature(track.timeline_of("u"))
    return q_chain == u_chain


def has_white_kernel(track: Track, spectrum: NoiseSpectrum) -> bool:
    """Whether the paper's filters meet white noise. R's own kernel then serves, and works on the map's pixels."""
    return isinstance(track, FitTrack) and not spectrum.knee_diff_hz


def noise_patches(track: Track, spectrum: NoiseSpectrum, rows: MapRows) -> Iterator[Patch | Update]:
    """A track's share. Without the white kernel, each row takes two passes through the filters."""
    if has_white_kernel(track, spectrum):
        assert isinstance(track, FitTrack)
        for patch in white_noise_patches(track):
            yield on_both_sides(rows, patch)
        return
    row_map = RowMap.of(rows, track.pixels)
    labels = row_map.labels
    u_follows_q = row_map.isotropic and _filtered_alike(track)
    streams: list[Stream] = ["q"] if u_follows_q else _polarized(track)
    for stream in streams:
        binning = _binning(track, stream, row_map)
        if isinstance(track, ChainTrack):
            columns = _chain_columns(track, stream, spectrum, binning)
        else:
            assert isinstance(track, FitTrack)
            columns = _fit_columns(track, stream, spectrum, binning)
        for part in stacks(len(labels), binning.shape[1], each=2):
            values = np.ascontiguousarray(columns(slice(2 * part.start, 2 * part.stop)).T, float)
            if u_follows_q:
                values = both_streams(values, track.weights["q"], track.weights["u"])
            else:
                values *= track.weights[stream]
            yield Patch(labels[part], labels, values, {2: UNMIXED})


def symmetric_update(labels: Array, first: Array, second: Array) -> Update:
    """Minus first second^T and its transpose, for factors (2 n_label, rank)."""
    return Update(labels, labels, np.hstack([first, second]), np.vstack([second.T, first.T]))


def coupled_noise(tracks: ScansetTracks, stream: Stream, spectrum: NoiseSpectrum, rows: MapRows) -> Iterator[Update]:
    """What the steps that couple a scanset's detectors add: -M Y^T and its transpose.

    In the symbols of `common_block`, a detector's noise n reaches the map as (L H - M G) n. So

        Y = sum of L H N_t G^T - M (sum of G N_t G^T) / 2.
    """
    if STOKES[stream] == "T" or not tracks.observation.filters.couples(stream):
        return
    pixels = union(track.pixels for track in tracks.of(stream))
    if not len(pixels):
        return
    labels = RowMap.of(rows, pixels).labels

    def binning(track: ChainTrack) -> tuple[Array, Modes] | None:
        if not len(track.pixels):
            return None
        row_map = RowMap.of(rows, track.pixels)
        matrix = Modes.of_matrix(track.weights[stream] * _binning(track, stream, row_map))
        return places_among(labels, row_map.labels, 2), matrix

    mapped = mapped_amounts(tracks, stream, 2 * len(labels), binning)
    n_amount = mapped.shape[1]
    with_map = np.zeros_like(mapped)
    among_amounts = np.zeros((n_amount, n_amount))
    for track in tracks.of(stream):
        chain = track.coupled(stream)
        own = binning(track)
        variance = 1 / track.weights[stream]
        for part, amounts in unit_amounts(chain, track.precision):
            filtered, measured = chain.apply(_times_noise(track, stream, spectrum, chain.measure_transpose(amounts)))
            among_amounts[:, part] += variance * measured.astype(float)
            if own:
                places, matrix = own
                with_map[places, part] += variance * matrix.times(filtered).astype(float)
    with_map -= mapped @ among_amounts / 2
    for part in batches(n_amount, AMOUNTS_AT_ONCE // 2):
        yield symmetric_update(labels, mapped[:, part], with_map[:, part])
