"""The observation matrix: dense tiles of rows, distributed over ranks, behind a PETSc Mat."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from .. import plausibility
from ..arrays import Array, large_zeros
from ..errors import InputError
from ..io.product import Product, ProductWriter, open_product
from ..observation.coverage import SMOOTHING_DEG, STOKES, Coverage
from ..observation.footprint import Tiling
from ..parallel import petsc
from ..parallel.comm import Comm, combine, together
from .tiles import TiledRows

FAMILIES = {1: "t", 2: "qu"}


@dataclass(frozen=True, eq=False)
class ObservationMatrix(TiledRows):
    """R = Z W^-1 S. This rank holds `tiles[c][i]` of the noise-weighted sum S, for its own tiles i.

    The weights W and the apodization Z are in `coverage`, and are applied on the fly, so changing Z copies nothing.
    Methods are collective, and take and return the same arrays on every rank.
    """

    @classmethod
    def zeros(cls, coverage: Coverage, tiling: Tiling, comm: Comm) -> "ObservationMatrix":
        mine = np.flatnonzero(tiling.owners(comm.size) == comm.rank).tolist()
        with together(comm):
            shapes = {c: tiling.shapes(c) for c in FAMILIES}
            tiles = {c: {i: large_zeros(shapes[c][i]) for i in mine} for c in FAMILIES}
        return cls(coverage, tiling, tiles, comm)

    def apodized(self, *masks: Array | str, smoothing_deg: float = SMOOTHING_DEG) -> "ObservationMatrix":
        """The same tiles under the geometric mean of `masks`: maps, or "inverse-variance". None gives Z = 1."""
        return replace(self, coverage=self.coverage.apodized(*masks, smoothing_deg=smoothing_deg))

    @property
    def columns(self) -> dict[int, list[Array]]:
        return self.tiling.columns

    @property
    def n_column(self) -> int:
        return len(self.tiling.sky)

    def apply(self, sky: Array) -> Array:
        """R times T, Q, U on the sky patch (n_sky_pixel, 3, k): compact maps."""
        return np.concatenate([self.forward(c, sky[:, part]) for c, part in STOKES.items()], axis=1)

    @cached_property
    def _own_pixels(self) -> slice:
        first, last = np.searchsorted(self.tiling.owners(self.comm.size), [self.comm.rank, self.comm.rank + 1])
        return slice(int(self.tiling.bounds[first]), int(self.tiling.bounds[last]))

    def petsc(self) -> Any:
        """R as a new PETSc Mat distributed by rows, which shares these tiles; the caller destroys it.

        Row 3 i + s is Stokes s of grid pixel `coverage.pixels[i]`; column 3 j + s is that of `tiling.sky.pixels[j]`.
        """
        columns = np.array_split(self.tiling.sky.pixels, self.comm.size)[self.comm.rank]
        rows = self._own_pixels.stop - self._own_pixels.start
        sizes = petsc.sizes(self.comm, 3 * rows), petsc.sizes(self.comm, 3 * len(columns))
        mat = petsc.libraries()[0].Mat().createPython(sizes, _Shell(self), comm=self.comm)
        mat.setUp()
        return mat

    def observe_patch(self, sky: Array) -> Array:
        """The whole map (3, n_grid_pixel), NaN where unobserved, of T, Q, U (3, n_sky_pixel) on the sky patch."""
        mat = self.petsc()
        x, y = mat.createVecs()
        x.array[:] = sky.T.ravel()[slice(*x.getOwnershipRange())]
        mat.mult(x, y)
        observed = _gathered(self.comm, y)
        for item in (x, y, mat):
            item.destroy()
        return self.coverage.expand(observed)[0]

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
        """Write S, W and Z. `header` is added to the provenance; `done` marks a checkpoint's finished units."""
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
        """Read a saved matrix, on any number of ranks."""
        return cls.restored(open_product(path, "obsmat", comm), comm)


def _gathered(comm: Comm, vector: Any) -> Array:
    whole = np.zeros(vector.getSize())
    whole[slice(*vector.getOwnershipRange())] = vector.array_r
    return combine(comm, whole).reshape(-1, 3, 1)


class _Shell:
    """The operations of the PETSc Mat."""

    def __init__(self, matrix: ObservationMatrix) -> None:
        self.matrix = matrix

    def mult(self, _: Any, x: Any, y: Any) -> None:
        sky = _gathered(self.matrix.comm, x)
        parts = [self.matrix.local_forward(c, sky[:, part]) for c, part in STOKES.items()]
        y.array[:] = np.concatenate(parts, axis=1)[self.matrix._own_pixels].ravel()

    def multTranspose(self, _: Any, x: Any, y: Any) -> None:
        maps = _gathered(self.matrix.comm, x)
        parts = [self.matrix.local_transpose(c, maps[:, part]) for c, part in STOKES.items()]
        y.array[:] = combine(self.matrix.comm, np.concatenate(parts, axis=1)).ravel()[slice(*y.getOwnershipRange())]
