"""Summing patches on the map's pixels, before they are spread over splines.

Spreading costs 16 to 64 operations for each entry of a patch, and summing costs one. Where many tracks cover nearly the
same pixels and sky, as they do at the Pole, their sum is spread once for them all.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from .block import UNMIXED, Patch
from .scatter import scatter, stretches

WAITING_BYTES = 384 << 20
MOST_SUMS = 32
LARGEST_GROWTH = 6
"""A patch joins a sum only if that then has at most so many times the patch's own pixels times columns."""


def _area(patch: Patch) -> int:
    return len(patch.pixels) * len(patch.columns)


@dataclass(eq=False)
class _Sum:
    """Patches of the block of `c` components, and the sorted `pixels` and `columns` that they have between them."""

    c: int
    pixels: Array
    columns: Array
    parts: list[Patch]

    @property
    def area(self) -> int:
        return len(self.pixels) * len(self.columns)

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in self.parts)

    def take(self, patch: Patch) -> bool:
        """Add a patch, if it lies near enough."""
        if self.c not in patch.mix or patch.pixels[len(patch.pixels) // 2] not in self.pixels:
            return False
        pixels = np.union1d(self.pixels, patch.pixels)
        columns = np.union1d(self.columns, patch.columns)
        if len(pixels) * len(columns) > LARGEST_GROWTH * _area(patch):
            return False
        self.pixels = pixels
        self.columns = columns
        self.parts.append(patch)
        # The parts wait until they are larger than their sum, which by then has nearly stopped growing.
        if self.nbytes > 1.5 * 8 * self.c**2 * self.area:
            self.parts = [self._merged()]
        return True

    def _merged(self) -> Patch:
        values = np.zeros((self.c * len(self.pixels), self.c * len(self.columns)))
        for part in self.parts:
            rows = np.searchsorted(self.pixels, part.pixels)
            spans = stretches(np.searchsorted(self.columns, part.columns))
            scatter(values, rows, spans, part.values, part.mix[self.c])
        return Patch(self.pixels, self.columns, values, {self.c: UNMIXED})

    def cheapest(self) -> list[Patch]:
        """The sum; or its parts, if they have fewer entries between them."""
        return [self._merged()] if sum(map(_area, self.parts)) > self.area else self.parts


class Merger:
    """Holds patches back, and gives out others with the same sum. Nothing here is collective."""

    def __init__(self) -> None:
        self._sums: list[_Sum] = []
        """The one that was added to last comes last."""

    def add(self, patch: Patch) -> list[Patch]:
        """Take a patch, and return any that there is no more room for."""
        for c, mix in patch.mix.items():
            own = Patch(patch.pixels, patch.columns, patch.values, {c: mix})
            near = next((each for each in reversed(self._sums) if each.take(own)), None)
            if near:
                self._sums.remove(near)
            self._sums.append(near or _Sum(c, own.pixels, own.columns, [own]))
        oldest = []
        while len(self._sums) > MOST_SUMS or sum(each.nbytes for each in self._sums) > WAITING_BYTES:
            oldest += self._sums.pop(0).cheapest()
        return oldest

    def emptied(self) -> Iterator[Patch]:
        """All that it still holds."""
        while self._sums:
            yield from self._sums.pop().cheapest()
