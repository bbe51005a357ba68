"""What is measured: maps, the sets that they come in, and the spectra between sets.

A run's map is a set of one. Its bundles are a set of several, and so are the halves of another experiment's data. A
joint analysis has a set for each channel.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array
from ..estimators.estimators import Amplitudes
from .noise import MapNoise


@dataclass(frozen=True, eq=False)
class Map:
    """One map: the number of the `observer` that saw it, its amplitudes, and its noise.

    Without `data`, it is measured as the mean of the sky that the errors describe. Two maps of one `epoch` were taken
    at the same time, and may share noise from the atmosphere.
    """

    observer: int
    data: Amplitudes | None
    noise: MapNoise
    epoch: str = ""


@dataclass(frozen=True, eq=False)
class MapSet:
    """Maps of one `channel`'s sky, whose noise is independent."""

    channel: int
    maps: Sequence[Map]


@dataclass(frozen=True, eq=False)
class Crossing:
    """A spectrum between two sets, or of a set with itself. In a `kind` such as "EB" the first set comes first."""

    first: MapSet
    second: MapSet
    kind: str

    @cached_property
    def weights(self) -> Array:
        """(n_first, n_second): the spectrum is the mean over pairs of maps, leaving out those of one epoch if it can.

        It then has no noise bias (method.md, equation 7.1).
        """
        used = np.array([[a.epoch != b.epoch for b in self.second.maps] for a in self.first.maps], float)
        if not used.any():
            used[:] = 1
        return used / used.sum()

    @property
    def terms(self) -> list[tuple[float, Map, Map]]:
        """Each pair of maps that counts, after its weight."""
        rows, columns = np.nonzero(self.weights)
        return [
            (self.weights[i, j], self.first.maps[i], self.second.maps[j]) for i, j in zip(rows, columns, strict=True)
        ]

    @property
    def maps(self) -> list[Map]:
        return list(dict.fromkeys([*self.first.maps, *self.second.maps]))

    @property
    def own_map(self) -> Map | None:
        """The map, if this is the spectrum of a single one with itself, and so holds its noise."""
        return self.maps[0] if len(self.maps) == 1 else None


def maps_of(crossings: Sequence[Crossing]) -> list[Map]:
    return list(dict.fromkeys(each for crossing in crossings for each in crossing.maps))
