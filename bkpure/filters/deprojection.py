"""The regression of one pair's map over one phase against its leakage templates."""

from collections.abc import Iterable

import numpy as np

from ..arrays import Array, ratio
from ..sky.templates import LeakageTemplates
from .settings import Filters
from .track import Track

RANK_TOLERANCE = 1e-7
"""A combination of templates is left out of the fit if the filters leave less than this fraction of it."""


def merge(pieces: Iterable[tuple[Array, Array]]) -> tuple[Array, Array]:
    """Add maps (n_pixel, ...) that each cover their own distinct pixels; return the union and the sum."""
    pieces = list(pieces)
    pixels = np.unique(np.concatenate([own for own, _ in pieces]))
    total = np.zeros((len(pixels), *pieces[0][1].shape[1:]))
    for own, values in pieces:
        total[np.searchsorted(pixels, own)] += values
    return pixels, total


class Regression:
    """Gathers a unit's templates track by track; `solve` then gives D = I - left right^T.

    The templates pass through the tracks' own filters, unless other `filters` are given.
    """

    def __init__(self, templates: LeakageTemplates, filters: Filters | None = None) -> None:
        self.templates, self.filters = templates, filters
        self._pieces: list[tuple[Array, Array]] = []
        self._power = np.zeros(len(templates.modes))

    def __bool__(self) -> bool:
        return bool(self._pieces)

    def add(self, track: Track) -> None:
        if not track.weight_qu or not len(track.pixels):
            return
        samples = track.samples
        streams = self.templates.timestreams(samples.theta, samples.phi, samples.axis)
        # The floor keeps the derivatives of a constant map, which are rounding noise, out of the fit.
        floor = len(streams) * (1e-3 * self.templates.rms) ** 2
        each = 1 if track.counts is None else track.counts.mean()
        self._power += track.weight_qu * each * (np.einsum("tk,tk->k", streams, streams) + floor)
        binned = track.binned(track.filtered(streams, "diff", self.filters), "diff")
        self._pieces.append((track.pixels, np.concatenate([track.weight_maps[:, 1::2, None], binned], axis=2)))

    def solve(self) -> tuple[Array, Array, Array]:
        """The unit's pixels, and `left` and `right`, each (n_pixel, 2, rank)."""
        pixels, sums = merge(self._pieces)
        weights = sums[:, :, :1]
        # At psi = 0 or 45 degrees one of alpha and beta is pure rounding, and must not be weighted up to count.
        root = np.sqrt(np.where(weights > 1e-24 * weights.sum(axis=1, keepdims=True), weights, 0))
        scaled = sums[:, :, 1:] * ratio(1, np.sqrt(self._power))
        inverse = ratio(1, root)
        u, singular, vt = np.linalg.svd((scaled * inverse).reshape(2 * len(pixels), -1), full_matrices=False)
        rank = int(np.sum(singular > RANK_TOLERANCE))
        return pixels, scaled @ (vt[:rank].T / singular[:rank]), u[:, :rank].reshape(len(pixels), 2, rank) * inverse
