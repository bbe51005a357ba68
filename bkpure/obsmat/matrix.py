"""The observation matrix: dense tiles of rows, distributed over ranks."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from .. import plausibility
from ..arrays import Array, large_zeros
from ..errors import InputError
from ..io.product import Product, ProductWriter, open_product
from ..observation.coverage import SMOOTHING_DEG, STOKES, Coverage
from ..observation.footprint import Tiling
from ..parallel.comm import Comm, private, together
from .aij import as_petsc
from .tiles import TiledRows

FAMILIES = {1: "t", 2: "qu"}


@dataclass(frozen=True, eq=False)
class ObservationMatrix(TiledRows):
    """The observation matrix R = Z W^-1 S (paper, section 4). `build_matrix` makes one.

    This rank holds `tiles[c][i]` of the noise-weighted sum S, for its own tiles i. The weights W and the apodization Z
    are in `coverage`, and are applied on the fly, so changing Z copies nothing. Methods are collective.
    """

    @classmethod
    def zeros(cls, coverage: Coverage, tiling: Tiling, comm: Comm) -> "ObservationMatrix":
        mine = np.flatnonzero(tiling.owners(comm.size) == comm.rank).tolist()
        with together(comm):
            shapes = {c: tiling.shapes(c) for c in FAMILIES}
            tiles = {c: {i: large_zeros(shapes[c][i]) for i in mine} for c in FAMILIES}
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
        if self.coverage.grid.describe()["grid"] == "basis":
            raise InputError(
                f"{purpose}: needs R on the map's pixels, and this is on the smooth basis; see Pipeline.load_matrix"
            )

    @property
    def columns(self) -> dict[int, list[Array]]:
        return self.tiling.columns

    @property
    def n_column(self) -> int:
        return len(self.tiling.sky)

    def apply(self, skies: Array) -> Array:
        """R times each rank's own skies (n_sky_pixel, 3, k_rank) on the sky patch: the compact maps of all, on all."""
        return np.concatenate([self.forward(c, skies[:, part]) for c, part in STOKES.items()], axis=1)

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
        own = sky.T[:, :, None] if sky is not None and self.comm.rank == 0 else np.zeros((self.n_column, 3, 0))
        return self.coverage.expand(self.apply(own))[0]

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
            brightest = sky[np.argmax(np.abs(inside).sum(axis=1))]
            brightest = np.where(plausibility.missing_values(brightest, 1.0, guess=False), np.nan, brightest)
            if plausibility.looks_misordered(brightest, nested=False):
                plausibility.refuse("sky", "far smoother as NESTED than as RING; reorder it", "check = False")
            if plausibility.missing_values(inside, 1.0).any():
                plausibility.refuse("sky", "holds a mark for missing pixels inside the scanned field", "check = False")
            plausibility.check_not_zero_filled("sky", sky, inside)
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
        (first, arrays), (second, more) = self.coverage.stored(), self.tiling.stored()
        arrays |= more | ({} if done is None else {"done": done})
        families = {name: self.tiling.shapes(c) for c, name in FAMILIES.items()}
        writer = ProductWriter(path, "obsmat", self.comm, {**(header or {}), **first, **second}, arrays, families)
        with together(self.comm):
            for c, name in FAMILIES.items():
                for tile, values in self.tiles[c].items():
                    writer.put(name, tile, values)
        writer.commit()

    @classmethod
    def restored(cls, product: Product, comm: Comm) -> "ObservationMatrix":
        tiling = Tiling.restored(product.header, product.arrays)
        mine = np.flatnonzero(tiling.owners(comm.size) == comm.rank).tolist()
        with together(comm):
            tiles = {c: {i: product.block(name, i) for i in mine} for c, name in FAMILIES.items()}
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
