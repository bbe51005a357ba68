"""The observation matrix: dense tiles of rows, distributed over ranks."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from .. import plausibility
from ..arrays import Array, large_zeros
from ..errors import InputError
from ..grids.lattice import Lattice
from ..io.product import Product, ProductWriter, open_product
from ..observation.coverage import SMOOTHING_DEG, Block, Coverage
from ..observation.tiling import Tiling
from ..parallel.comm import Comm, private, together
from .aij import as_petsc
from .tiles import TiledRows, Tiles


def _check_sky(sky: Array, inside: Array) -> None:
    """Refuse a sky that looks NESTED, or lacks some of the pixels `inside` the scanned field."""
    brightest = sky[np.argmax(np.abs(inside).sum(axis=1))]
    brightest = np.where(plausibility.missing_values(brightest, 1.0, guess=False), np.nan, brightest)
    if plausibility.looks_misordered(brightest, nested=False):
        plausibility.refuse("sky", "far smoother as NESTED than as RING; reorder it", "check = False")
    if plausibility.missing_values(inside, 1.0).any():
        plausibility.refuse("sky", "holds a mark for missing pixels inside the scanned field", "check = False")
    plausibility.check_not_zero_filled("sky", sky, inside)


@dataclass(frozen=True, eq=False)
class ObservationMatrix(TiledRows):
    """The observation matrix R = Z W^-1 S (paper, section 4). `build_matrix` makes one.

    This rank holds `tiles[c][i]` of the noise-weighted sum S, for its own tiles i. The weights W and the apodization Z
    are in `coverage`, and are applied on the fly, so changing Z copies nothing. Methods are collective.
    """

    @classmethod
    def zeros(cls, coverage: Coverage, tiling: Tiling, comm: Comm) -> "ObservationMatrix":
        tiles: Tiles = {}
        with together(comm):
            for block in Block:
                shapes = tiling.shapes(block)
                tiles[block] = {tile: large_zeros(shapes[tile]) for tile in tiling.owned(comm)}
        return cls(coverage, tiling, tiles, comm)

    def apodized(self, *masks: Array | str, smoothing_deg: float = SMOOTHING_DEG) -> "ObservationMatrix":
        """The same tiles under another apodization Z (paper, section 4).

        Parameters
        ----------
        *masks
            Maps of shape (n_grid_pixel,), or "inverse-variance". Z is their geometric mean, or 1 without any.
        smoothing_deg
            The sigma of the Gaussian that smooths the inverse variance.
        """
        if masks:
            self.require_pixels("apodized")
        return replace(self, coverage=self.coverage.apodized(*masks, smoothing_deg=smoothing_deg))

    def require_pixels(self, purpose: str) -> None:
        if isinstance(self.coverage.grid, Lattice):
            raise InputError(
                f"{purpose}: needs R on the map's pixels, and this is on the smooth basis; see Pipeline.load_matrix"
            )

    @property
    def columns(self) -> dict[int, list[Array]]:
        return self.tiling.columns

    @property
    def n_column(self) -> int:
        return len(self.tiling.sky)

    def petsc(self, use_up: bool = False) -> Any:
        """A copy of R as a PETSc AIJ matrix, distributed by rows, on which all of PETSc's methods work.

        It takes 1.5 times the memory of the tiles, and its products are several times slower than theirs.

        Parameters
        ----------
        use_up
            Free each tile once it is copied. This matrix is then empty.

        Returns
        -------
        petsc4py.PETSc.Mat
            Row 3 i + s is Stokes s of grid pixel `coverage.pixels[i]`; column 3 j + s is that of the RING pixel
            `tiling.sky.pixels[j]`. The caller destroys it.
        """
        return as_petsc(self, use_up)

    def observe_patch(self, sky: Array | None) -> Array:
        """The whole map (3, n_grid_pixel), NaN where unobserved, of rank 0's T, Q, U (3, n_sky_pixel) on the patch."""
        own = np.zeros((self.n_column, 3, 0))
        if sky is not None and self.comm.rank == 0:
            own = sky.T[:, :, None]
        if self.tiling.has_t or self.comm.bcast(own[:, 0].any()):
            maps = self.apply(own)
        else:
            # A sky with no T needs no T block.
            maps = np.pad(self.apply(own[:, Block.QU.stokes]), [(0, 0), (1, 0), (0, 0)])
        return self.coverage.expand(maps)[0]

    def observe(self, sky: Array, check: bool = True) -> Array:
        """Observe a sky (paper, section 4).

        Parameters
        ----------
        sky : ndarray, shape (3, 12 nside^2)
            Beam-smoothed T, Q and U in uK: RING, equatorial and COSMO.
        check
            Whether to refuse a sky that looks NESTED, or whose missing pixels were filled with zeros.

        Returns
        -------
        ndarray, shape (3, n_grid_pixel)
            The observed map, NaN where unobserved.
        """
        self.require_pixels("observe")
        patch = self.tiling.sky
        if np.shape(sky) != (3, 12 * patch.nside**2):
            raise InputError(
                f"sky: shape {np.shape(sky)} should be (3, {12 * patch.nside**2}), for Nside {patch.nside}"
            )
        sky = np.ma.filled(np.ma.asarray(sky, float), np.nan)
        inside = sky[:, patch.pixels]
        plausibility.check_complete("sky", "T, Q, U", inside)
        if check:
            _check_sky(sky, inside)
        return self.observe_patch(inside)

    def save(self, path: str | Path, header: Mapping[str, Any] | None = None, done: Array | None = None) -> None:
        """Write the matrix, with its weights and apodization, as a product (docs/formats.md).

        Parameters
        ----------
        path
            The HDF5 file, which appears whole or not at all.
        header
            Entries to add to its record of provenance.
        """
        header = dict(header or {})
        arrays = {} if done is None else {"done": done}
        for more_header, more_arrays in (self.coverage.stored(), self.tiling.stored()):
            header |= more_header
            arrays |= more_arrays
        families = {block.family: self.tiling.shapes(block) for block in self.tiling.blocks}
        writer = ProductWriter(path, "obsmat", self.comm, header, arrays, families)
        with together(self.comm):
            for block in self.tiling.blocks:
                for tile, values in self.tiles[block].items():
                    writer.put(block.family, tile, values)
        writer.commit()

    @classmethod
    def restored(cls, product: Product, comm: Comm, temperature: bool = True) -> "ObservationMatrix":
        """From an open product. Unless `temperature`, a stored T block is left on the disk."""
        tiling = Tiling.restored(product.header, product.arrays)
        if not temperature:
            tiling = tiling.without_t()
        tiles: Tiles = {}
        with together(comm):
            for block in Block:
                if block in tiling.blocks:
                    tiles[block] = {tile: product.block(block.family, tile) for tile in tiling.owned(comm)}
                else:
                    shapes = tiling.shapes(block)
                    tiles[block] = {tile: np.zeros(shapes[tile]) for tile in tiling.owned(comm)}
        return cls(Coverage.restored(product.header, product.arrays), tiling, tiles, comm)

    @classmethod
    def load(cls, path: str | Path, comm: Comm) -> "ObservationMatrix":
        """Read a saved matrix, on any number of ranks.

        Parameters
        ----------
        path
            A file that `save` wrote, or a run's obsmat.h5, which holds R without its apodization.
        comm
            The MPI communicator.
        """
        comm = private(comm)
        return cls.restored(open_product(path, "obsmat", comm), comm)
