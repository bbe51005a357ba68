"""The interface of an estimator: linear maps from an observed map to the amplitudes of E and B modes."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..arrays import Array, Operator, batches
from ..grids.grid import RaDecGrid
from ..observation.coverage import Coverage
from ..observation.rows import MapRows
from ..parallel.comm import Comm, combine, my_slice, together
from ..parallel.resources import Cost
from ..purification.purifier import Purifier
from ..purification.sources import blinded
from ..settings import Part
from .curved import CurvedTransform
from .flat import FlatTransform

MAPS_AT_ONCE = 64
PIXELS_AT_ONCE = 1 << 24
"""Fewer maps are transformed at a time on a grid so large that they would have more pixels than this."""


def components(field: str) -> int:
    """The number of Stokes parameters from which a field is made: T alone, or Q and U."""
    return 1 if field == "T" else 2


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
        count = maps.shape[2]
        vectors = maps[coverage.polarized].reshape(-1, count)
        out = np.zeros(maps.shape)
        out[coverage.polarized] = operator(vectors).reshape(-1, 2, count)
        return out

    return on_maps


class BandModes:
    """What estimators are built from: the Fourier or harmonic modes of each band, on one coverage.

    It offers `coverage`, `comm`, the `purifier` or None, and `field`. The compact maps that a field takes are a map's
    coordinates in its `map_rows`, and `coverage` lists those. Any `sources` are orthonormal modes in those coordinates.
    """

    def __init__(
        self, map_rows: MapRows, bins: Array, comm: Comm, purifier: Purifier | None, sources: Array | None = None
    ) -> None:
        self.map_rows = map_rows
        self.coverage = map_rows.row_coverage
        self.comm = comm
        self.purifier = purifier
        self._sources = sources
        pixels = map_rows.spectra_coverage
        self._width = min(MAPS_AT_ONCE, 1 + PIXELS_AT_ONCE // pixels.grid.size)
        self.transform: FlatTransform | CurvedTransform
        if isinstance(pixels.grid, RaDecGrid):
            self.transform = FlatTransform(pixels, bins)
        else:
            self.transform = CurvedTransform(pixels, bins)

    def _shared(self, work: Operator, columns: Array, shape: tuple[int, ...]) -> Array:
        """`work` on the last axis of `columns`, each rank taking some. It makes each column into this `shape`."""
        out = np.zeros((*shape, columns.shape[-1]))
        mine = my_slice(self.comm, columns.shape[-1])
        with together(self.comm):
            for part in batches(mine.stop - mine.start, self._width):
                out[..., mine][..., part] = work(columns[..., mine][..., part])
        return combine(self.comm, out)

    def field(self, name: str) -> Field:
        """The plain "T", "E" or "B" of the apodized map, or the pure B of "smith"."""
        to_pixels = self.map_rows.to_spectra

        def apply(coordinates: Array) -> Array:
            return self.transform.apply(name, to_pixels.apply(coordinates))

        def transpose(amplitudes: Array) -> Array:
            return to_pixels.transpose(self.transform.transpose(name, amplitudes))

        mode_shape = (len(self.transform.bands),)
        map_shape = (len(self.coverage.pixels), components(name))
        return Field(
            name, partial(self._shared, apply, shape=mode_shape), partial(self._shared, transpose, shape=map_shape)
        )

    def e_without_sources(self) -> Field:
        """The plain E of the map less its sources, whose power would otherwise spoil the fit of an angle."""
        if self._sources is None or not self._sources.size:
            return self.field("E")
        project = on_vectors(self.coverage, blinded(np.copy, self._sources))
        return self.field("E").after("E without sources", project, project)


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
