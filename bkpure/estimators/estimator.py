"""The interface of an estimator: linear maps from an observed map to the amplitudes of E and B modes."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, batches
from ..grids.grid import RaDecGrid
from ..observation.basis import Basis
from ..observation.coverage import Coverage
from ..parallel.comm import Comm, combine, my_slice, together
from ..parallel.resources import Cost
from ..purification.purifier import Purifier
from ..settings import Part
from .curved import CurvedTransform
from .flat import FlatTransform

MAPS_AT_ONCE = 64
PIXELS_AT_ONCE = 1 << 24
"""Fewer maps are transformed at a time on a grid so large that they would have more pixels than this."""
Operator = Callable[[Array], Array]


@dataclass(frozen=True)
class Field:
    """A linear map from apodized maps to real amplitudes, whose products summed over a band give its D_l in uK^2.

    Parameters
    ----------
    name
        Fields with one name are the same, and are worked out once for all estimators.
    amplitudes
        Collective: from compact maps (n_pixel, 2, k) of Q and U, or (n_pixel, 1, k) of T, to (n_mode, k).
    pull_back
        Its transpose, from which the exact windows and covariances follow.
    """

    name: str
    amplitudes: Operator
    pull_back: Operator

    def after(self, name: str, operator: Operator, transpose: Operator) -> "Field":
        """This field of the maps that a linear `operator` makes of compact maps. It and its `transpose` must copy."""
        return Field(name, lambda maps: self.amplitudes(operator(maps)), lambda a: transpose(self.pull_back(a)))


def on_vectors(coverage: Coverage, operator: Operator) -> Operator:
    """An operator on polarization vectors, as one on compact maps of Q and U."""

    def on_maps(maps: Array) -> Array:
        out, count = np.zeros(maps.shape), maps.shape[2]
        out[coverage.polarized] = operator(maps[coverage.polarized].reshape(-1, count)).reshape(-1, 2, count)
        return out

    return on_maps


class BandModes:
    """What estimators are built from: the Fourier or harmonic modes of each band, on one coverage.

    It offers `coverage`, `comm`, the `purifier` or None, and `field`. On a smooth `basis`, the compact maps that a
    field takes are a map's coordinates in it, and the pixels of `coverage` are its nodes.
    """

    def __init__(
        self, coverage: Coverage, bins: Array, comm: Comm, purifier: Purifier | None, basis: Basis | None
    ) -> None:
        self.coverage, self.comm, self.purifier, self.basis = basis.rows if basis else coverage, comm, purifier, basis
        coverage = basis.coarse[0] if basis else coverage
        self._width = min(MAPS_AT_ONCE, 1 + PIXELS_AT_ONCE // coverage.grid.size)
        flat = isinstance(coverage.grid, RaDecGrid)
        self.transform = FlatTransform(coverage, bins) if flat else CurvedTransform(coverage, bins)

    def _shared(self, work: Callable[[str, Array], Array], name: str, columns: Array, *shape: int) -> Array:
        """`work` on the last axis of `columns`, each rank taking some."""
        out, mine = np.zeros((*shape, columns.shape[-1])), my_slice(self.comm, columns.shape[-1])
        with together(self.comm):
            for part in batches(mine.stop - mine.start, self._width):
                out[..., mine][..., part] = work(name, columns[..., mine][..., part])
        return combine(self.comm, out)

    def _amplitudes(self, name: str, maps: Array) -> Array:
        if self.basis:
            amounts = self.basis.whitened(maps, transposed=True).reshape(len(maps), -1)
            maps = (self.basis.coarse[1][maps.shape[1]] @ amounts).reshape(-1, *maps.shape[1:])
        return self.transform.amplitudes(name, maps)

    def _pull_back(self, name: str, amplitudes: Array) -> Array:
        maps = self.transform.pull_back(name, amplitudes)
        if self.basis is None:
            return maps
        overlaps = self.basis.coarse[1][maps.shape[1]].T @ maps.reshape(len(maps), -1)
        return self.basis.whitened(overlaps.reshape(-1, *maps.shape[1:]))

    def field(self, name: str) -> Field:
        """The plain "T", "E" or "B" of the apodized map, or the pure B of "smith"."""
        transform, shape = self.transform, (len(self.coverage.pixels), 1 if name == "T" else 2)
        return Field(
            name,
            lambda maps: self._shared(self._amplitudes, name, maps, len(transform.bands)),
            lambda amplitudes: self._shared(self._pull_back, name, amplitudes, *shape),
        )


class Estimator(Part):
    """A way to measure E and B, such as the three of the paper's section 7.2. All estimators share the plain T.

    Derive a frozen dataclass whose fields are its keys, give it a `kind`, and `register` it. `spectra.estimators` can
    then name it, and it gets band powers, windows, errors and limits under that name.
    """

    @abstractmethod
    def fields(self, modes: BandModes) -> tuple[Field, Field]:
        """Collective: its E and its B, most simply made by `modes.field(name).after(...)`."""

    def cost(self, n_pixel: int, ranks: int) -> Cost:
        """The memory that its fields hold, and their work for one map, beyond that of the plain E and B."""
        return Cost(np.zeros(ranks))
