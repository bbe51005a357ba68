"""Purifiers: the paper's projection on extreme eigenvectors, and the resolvent."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..io.product import Product, ProductWriter, open_product
from ..observation.coverage import Coverage
from ..parallel.comm import Comm, together
from .cholesky import Cholesky, panel_owners
from .modes import Modes, mode_blocks

Mode = Literal["B", "E"]
MODES: tuple[Mode, ...] = ("E", "B")


class Purifier:
    """The symmetric operators Pi_E and Pi_B on the apodized maps of one coverage. Methods are collective.

    `info` says how it was made: method, solver, sigma2 and the largest residual.
    """

    def __init__(
        self, coverage: Coverage, parts: Mapping[Mode, Modes | Cholesky], info: Mapping[str, Any], comm: Comm
    ) -> None:
        self.coverage, self.parts, self.info, self.comm = coverage, dict(parts), dict(info), comm

    def project(self, vectors: Array, mode: Mode = "B") -> Array:
        """Pi times polarization vectors (n_observed, k)."""
        if mode not in self.parts:
            raise InputError(f"mode: {mode!r} is not one of this purifier's {list(self.parts)}")
        part = self.parts[mode]
        if isinstance(part, Modes):
            return part.project(vectors)
        return self.info["sigma2"] * part.backward(part.forward(vectors))

    def apply(self, maps: Array, mode: Mode = "B") -> Array:
        """The same on compact maps. T passes unchanged."""
        return self.coverage.with_vectors(maps, self.project(self.coverage.vectors(maps), mode))

    def purify(self, maps: Array, mode: Mode = "B") -> Array:
        """Purify apodized observed maps, (3, n_grid_pixel) or (k, 3, n_grid_pixel). T passes unchanged."""
        self.coverage.require_complete(maps)
        pure = self.coverage.expand(self.apply(self.coverage.compact(maps), mode)).reshape(np.shape(maps))
        pure[..., 0, :] = np.asarray(maps)[..., 0, :]
        return pure

    def save(self, path: str | Path, header: Mapping[str, Any] | None = None) -> None:
        """Write the eigenvectors or the factors; the n x n projectors are never formed."""
        own, arrays = self.coverage.stored()
        families: dict[str, Array] = {}
        for mode, part in self.parts.items():
            if isinstance(part, Modes):
                arrays[f"purity_{mode}"] = part.purity
                families[mode] = np.array([(s.stop - s.start, part.order) for s in mode_blocks(len(part.purity))])
            else:
                arrays["bounds"] = part.bounds
                families[mode] = np.column_stack([np.diff(part.bounds), part.bounds[1:]])
        full = {**(header or {}), **own, "purifier": self.info}
        writer = ProductWriter(path, "purifier", self.comm, full, arrays, families)
        with together(self.comm):
            for mode, part in self.parts.items():
                for index, block in (part.blocks if isinstance(part, Modes) else part.panels).items():
                    writer.put(mode, index, block)
        writer.commit()

    @classmethod
    def restored(cls, product: Product, comm: Comm, modes: tuple[Mode, ...] = MODES) -> "Purifier":
        coverage, info = Coverage.restored(product.header, product.arrays), product.header["purifier"]
        parts: dict[Mode, Modes | Cholesky] = {}
        with together(comm):
            for mode in (mode for mode in modes if mode in product.shapes):
                count, eigen = len(product.shapes[mode]), info["method"] == "eigen"
                owners = np.arange(count) % comm.size if eigen else panel_owners(count, comm.size)
                blocks = {i: product.block(mode, i) for i in np.flatnonzero(owners == comm.rank).tolist()}
                if eigen:
                    parts[mode] = Modes(product.arrays[f"purity_{mode}"], coverage.n_observed, blocks, comm)
                else:
                    parts[mode] = Cholesky(product.arrays["bounds"], blocks, comm)
        return cls(coverage, parts, info, comm)

    @classmethod
    def load(cls, path: str | Path, comm: Comm, modes: tuple[Mode, ...] = MODES) -> "Purifier":
        """Read a saved purifier on any number of ranks; reading one of the `modes` halves the memory."""
        return cls.restored(open_product(path, "purifier", comm), comm, modes)
