"""Where a run's R comes from: its scans, TOAST's or CMB.jl's files, or saved matrices to coadd. All is collective."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

from ..exchange.cmbjl import CmbjlMatrix, cmbjl_layout, cmbjl_pixels, read_cmbjl_matrix
from ..exchange.toast_files import toast_shape
from ..exchange.toast_matrix import ToastSource, read_toast_matrix, toast_layout, toast_parts
from ..grids.grid import Grid, HealpixGrid
from ..observation.coverage import Coverage
from ..observation.row_choice import Interpolation, RowChoice
from ..observation.rows import MapRows
from ..observation.tiling import Tiling
from ..obsmat.coadd import coadded_layout, summed_matrices
from ..obsmat.coarse_sky import coarse_tiling
from ..obsmat.matrix import ObservationMatrix
from ..obsmat.on_basis import matrix_on_basis, tiling_on_nodes
from ..parallel.comm import Comm, on_root

Layout = tuple[Coverage, Tiling]
"""The unapodized weights, and the shape of R as its source gives it."""


@dataclass(frozen=True)
class MatrixSource(ABC):
    """What is known of R before it is built or read, for the rows that `choice` gives it."""

    choice: RowChoice

    @property
    @abstractmethod
    def grid(self) -> Grid:
        """The pixels of the maps."""

    @property
    @abstractmethod
    def nside(self) -> int:
        """That of the skies that the user observes."""

    @property
    def sampling(self) -> tuple[int, Interpolation]:
        """The Nside of the source's own R, and how it reads that sky, as far as is known."""
        return self.nside, "nearest"

    @property
    def coarse_nside(self) -> int | None:
        """That of the stored R's sky, if the source's own is taken to coarser pixels."""
        return None

    def within_sky(self, lmax: int) -> int:
        """`lmax`, or on splines no more than the stored R's sky can hold."""
        return self.choice.within_sky(lmax, self.coarse_nside or self.sampling[0])

    @abstractmethod
    def stored_tiling(self, layout: Layout) -> Tiling:
        """The shape of the stored R."""


@dataclass(frozen=True)
class ScanSource(MatrixSource):
    """R is built from scans. Its layout is the footprint's, which is on the chosen rows already."""

    map_grid: Grid
    sky_nside: int
    interpolation: Interpolation

    @property
    def grid(self) -> Grid:
        return self.map_grid

    @property
    def nside(self) -> int:
        return self.sky_nside

    @property
    def sampling(self) -> tuple[int, Interpolation]:
        return self.choice.sampling(self.nside, self.interpolation)

    @property
    def coarse_nside(self) -> int | None:
        return self.choice.coarse_nside(self.sampling[0])

    def stored_tiling(self, layout: Layout) -> Tiling:
        _, tiling = layout
        if self.coarse_nside:
            return coarse_tiling(tiling, self.coarse_nside)
        return tiling


@dataclass(frozen=True)
class ReadySource(MatrixSource):
    """R is read from files, on the map's pixels. It brings its own grid and Nside."""

    comm: Comm

    @abstractmethod
    def _find_pixels(self) -> tuple[Grid, int]:
        """The grid and the Nside, which cost far less to find than the layout."""

    @abstractmethod
    def layout(self) -> Layout:
        """On pixels."""

    @abstractmethod
    def _read(self, layout: Layout) -> ObservationMatrix:
        """On pixels."""

    @cached_property
    def _pixels(self) -> tuple[Grid, int]:
        return self._find_pixels()

    @property
    def grid(self) -> Grid:
        return self._pixels[0]

    @property
    def nside(self) -> int:
        return self._pixels[1]

    def stored_tiling(self, layout: Layout) -> Tiling:
        coverage, tiling = layout
        if self.choice.lattice:
            return tiling_on_nodes(coverage, tiling, self.choice.lattice)
        return tiling

    def read(self, layout: Layout, rows: MapRows) -> ObservationMatrix:
        """R as it is stored."""
        matrix = self._read(layout)
        if rows.orthonormal:
            return matrix
        return matrix_on_basis(matrix, rows, self.stored_tiling(layout))


@dataclass(frozen=True)
class ToastFiles(ReadySource):
    files: ToastSource

    def _find_pixels(self) -> tuple[Grid, int]:
        nside = on_root(self.comm, partial(toast_shape, toast_parts(self.files)))[0]
        return HealpixGrid(nside), nside

    def layout(self) -> Layout:
        return toast_layout(self.files, self.comm)

    def _read(self, layout: Layout) -> ObservationMatrix:
        return read_toast_matrix(self.files, self.comm, layout)


@dataclass(frozen=True)
class CmbjlFile(ReadySource):
    file: CmbjlMatrix

    def _find_pixels(self) -> tuple[Grid, int]:
        return on_root(self.comm, partial(cmbjl_pixels, self.file))

    def layout(self) -> Layout:
        return cmbjl_layout(self.file, self.comm)

    def _read(self, layout: Layout) -> ObservationMatrix:
        return read_cmbjl_matrix(self.file, self.comm, layout)


@dataclass(frozen=True)
class SavedMatrices(ReadySource):
    files: tuple[Path, ...]

    def _find_pixels(self) -> tuple[Grid, int]:
        coverage, tiling = coadded_layout(self.files[:1], self.comm)
        return coverage.grid, tiling.sky.nside

    def layout(self) -> Layout:
        return coadded_layout(self.files, self.comm)

    def _read(self, layout: Layout) -> ObservationMatrix:
        return summed_matrices(self.files, *layout, self.comm)
