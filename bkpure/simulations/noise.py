"""Noise realisations: modelled timestreams, and sign flips of the recorded ones."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..arrays import Array, ratio
from ..filters.chain_track import ThinTrack
from ..filters.track import Track
from ..observation.coverage import SMOOTHING_DEG, Coverage
from ..observation.mapper import Feed, recorded
from ..scans.instrument import NoiseSpectrum, noise_keys
from ..scans.timeline import Stream
from ..sky.realise import random_stream

SAMPLED_FLIPS = 8
MAX_EXACT_FLIPS = 16
"""A simulation is mapped under so many of the data's flips; or, if this few stand for all, under those."""


def white_depth(coverage: Coverage) -> float:
    """The depth in nK deg of Q and U where the map is deepest, if the weights are inverse variances in 1 / uK^2."""
    grid = coverage.grid
    pixels = coverage.pixels
    sigma = np.radians(SMOOTHING_DEG)
    density = coverage.inverse_variance(0)[:, 1] / (grid.areas(pixels) * np.degrees(1) ** 2)
    smooth = ratio(grid.smooth(pixels, density, sigma), grid.smooth(pixels, np.ones(len(pixels)), sigma).max())
    return float(1e3 / np.sqrt(smooth.max()))


def noise_feed(
    spectrum: NoiseSpectrum, scale: float, seed: int, indices: Sequence[int], by_direction: bool = True
) -> Feed:
    """Independent noise in each pair and scanset, with a white level of `scale` / sqrt(weight) a sample."""

    def draw(track: Track, stream: Stream) -> Array:
        keys = noise_keys(indices, seed, "noise", track.scanset, track.pair, stream)
        rms = scale * np.sqrt(track.noise_variance(stream) / track.weights[stream])
        if isinstance(track, ThinTrack):
            return spectrum.draw_thinned(stream, track.samples.index, track.counts, track.timeline.blocks, keys, rms)
        return spectrum.draw(stream, track.samples.index, keys, rms)

    return Feed(len(indices), draw, draw, by_direction=by_direction)


def flip_signs(scanset_weights: Array, seed: int, index: int) -> Array:
    """A random sign for each scanset, such that the two signs carry as nearly equal weight as a shuffle allows."""
    order = random_stream(seed, "sign flip", index).permutation(len(scanset_weights))
    shuffled = scanset_weights[order]
    signs = np.empty(len(order))
    signs[order] = np.where(np.cumsum(shuffled) - shuffled / 2 < shuffled.sum() / 2 * (1 - 1e-9), 1, -1)
    return signs


def all_flip_signs(scanset_weights: Array, seed: int, indices: Sequence[int]) -> Array:
    """Those of several flips, as (n_scanset, n_flip)."""
    return np.column_stack([flip_signs(scanset_weights, seed, index) for index in indices])


def signflip_feed(scanset_weights: Array, seed: int, indices: Sequence[int]) -> Feed:
    """The recorded timestreams with whole scansets flipped, which cancels most sky and keeps correlated noise."""
    return Feed(1, recorded, recorded, signs=all_flip_signs(scanset_weights, seed, indices)[:, None, :])


def flips_per_sky(n_scanset: int, count: int) -> tuple[int, bool]:
    """How many flips a simulation gets, and whether their mean power is exactly that of the data's `count` flips."""
    rank = min(n_scanset, count)
    return (rank, True) if rank <= MAX_EXACT_FLIPS else (SAMPLED_FLIPS, False)


def flipped_feed(feed: Feed, scanset_weights: Array, seed: int, indices: Sequence[int], count: int) -> Feed:
    """Each of a feed's realisations `indices` as it is, and then under flips like the `count` that the data get."""
    n_flip, exact = flips_per_sky(len(scanset_weights), count)
    flips = all_flip_signs(scanset_weights, seed, range(count))
    signs = np.ones((len(scanset_weights), len(indices), 1 + n_flip))
    if exact:
        # The mean power depends on the flips only through flips @ flips.T, which its factors reproduce.
        vectors, values, _ = np.linalg.svd(flips, full_matrices=False)
        signs[:, :, 1:] = (vectors * values * np.sqrt(n_flip / count))[:, None]
    else:
        signs[:, :, 1:] = flips[:, (np.array(indices)[:, None] * n_flip + np.arange(n_flip)) % count]
    return replace(feed, signs=signs)
