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
        self.templates = templates
        self.filters = filters
        self._weights: list[tuple[Array, Array]] = []
        self._maps: list[tuple[Array, Array]] = []
        self._power = np.zeros(len(templates.modes))

    def __bool__(self) -> bool:
        return bool(self._maps)

    def add(self, track: Track) -> None:
        if not track.weight_qu or not len(track.pixels):
            return
        samples = track.samples
        streams = self.templates.timestreams(samples.theta, samples.phi, samples.axis)
        # The floor keeps the derivatives of a constant map, which are rounding noise, out of the fit.
        floor = len(streams) * (1e-3 * self.templates.rms) ** 2
        each = 1 if track.counts is None else track.counts.mean()
        self._power += track.weight_qu * each * (np.einsum("tk,tk->k", streams, streams) + floor)
        self._maps.append((track.pixels, track.binned(track.filtered(streams, "diff", self.filters), "diff")))
        self._weights.append((track.pixels, track.weight_maps[:, 1::2, None]))

    def solve(self) -> tuple[Array, Array, Array]:
        """The unit's pixels, and `left` and `right`, each (n_pixel, 2, rank) (method.md, equation 2.5)."""
        pixels, maps = merge(self._maps)
        weights = merge(self._weights)[1]
        # At psi = 0 or 45 degrees one of alpha and beta is pure rounding, and must not be weighted up to count.
        counted = weights > 1e-24 * weights.sum(axis=1, keepdims=True)
        root_omega = ratio(1, np.sqrt(np.where(counted, weights, 0)))

        # Each template is scaled by its size before the filters, so a singular value is the share that they leave.
        templates = maps * ratio(1, np.sqrt(self._power))
        u, singular, vt = np.linalg.svd((templates * root_omega).reshape(2 * len(pixels), -1), full_matrices=False)
        rank = int(np.sum(singular > RANK_TOLERANCE))
        left = templates @ (vt[:rank].T / singular[:rank])
        right = u[:, :rank].reshape(len(pixels), 2, rank) * root_omega
        return pixels, left, right
