"""The optimal estimator: the B modes of K m = R^T C^-1 m, where C is the covariance of the map m when r = 0.

E is made brighter in C than it is on the sky, so that the estimator depends little on the true E spectrum
(method.md, section 5).
"""

from dataclasses import dataclass

import healpy as hp
import numpy as np

from ..arrays import Array, Operator, batches, ratio
from ..covariance.strips import observed_strips, strip_bounds
from ..io.product import Product
from ..observation.coverage import Block
from ..observation.rows import LinearMap, MapRows
from ..obsmat.matrix import ObservationMatrix
from ..parallel.comm import Comm, combine, together
from ..parallel.progress import Control, Progress
from ..sky.spectra import to_dl
from .estimator import BandModes, Estimator, Field, on_vectors

ROWS_PER_PANEL = 512
FAINTEST_WEIGHT = 1e-6
"""No mode's factor is less than this share of the largest, so that a band beyond the tensors still measures BB."""


def panel_rows(order: int) -> list[slice]:
    return list(batches(order, ROWS_PER_PANEL))


@dataclass(frozen=True)
class RowPanels:
    """A square matrix, of which this rank holds some `panels` of rows. Products are collective, on (order, k)."""

    panels: list[tuple[slice, Array]]
    order: int
    comm: Comm

    @classmethod
    def restored(cls, product: Product, family: str, comm: Comm) -> "RowPanels":
        """From blocks that hold the `panel_rows`."""
        order = int(product.shapes[family][0, 1])
        mine = list(enumerate(panel_rows(order)))[comm.rank :: comm.size]
        with together(comm):
            panels = [(rows, product.block(family, index)) for index, rows in mine]
        return cls(panels, order, comm)

    def apply(self, vectors: Array) -> Array:
        out = np.zeros(vectors.shape)
        for rows, panel in self.panels:
            out[rows] = panel @ vectors
        return combine(self.comm, out)

    def transpose(self, vectors: Array) -> Array:
        out = np.zeros(vectors.shape)
        for rows, panel in self.panels:
            out += panel.T @ vectors[rows]
        return combine(self.comm, out)

    def columns(self, part: slice) -> Array:
        """Collective: some of its columns, on every rank."""
        out = np.zeros((self.order, part.stop - part.start))
        for rows, panel in self.panels:
            out[rows] = panel[:, part]
        return combine(self.comm, out)


def square_response(matrix: ObservationMatrix, rows: MapRows) -> RowPanels:
    """Collective: R on the skies that its own rows describe, from their coordinates. The matrix is used up."""
    comm = matrix.comm
    strips = observed_strips(matrix, [Block.QU])
    starts = strip_bounds(strips)
    panels = []
    with together(comm):
        sky = matrix.tiling.sky
        onto_sky = rows.onto_sky(*hp.pix2ang(sky.nside, sky.pixels))
        matrix.tiles.get(Block.T, {}).clear()
        for strip, start in zip(strips, starts, strict=False):
            if strip.owner != comm.rank:
                continue
            # This strip's rows of R, transposed: Q and U of each sky pixel lead.
            transposed = strip.normalised(matrix.tiles[Block.QU].pop(strip.tile)[strip.rows])
            on_rows = onto_sky[matrix.columns[Block.QU][strip.tile]].T @ transposed.reshape(-1, 2 * strip.size)
            on_coordinates = rows.vector_whitening.apply(on_rows.reshape(rows.order, strip.size))
            panels.append((slice(start, start + strip.size), on_coordinates.T))
    return RowPanels(panels, rows.order, comm)


def weighting_map(response: RowPanels, inverse: Operator) -> LinearMap:
    """R^T C^-1, from vectors on R's rows to coordinates, without forming it. `inverse` applies C^-1."""
    return LinearMap(
        lambda vectors: response.transpose(inverse(vectors)), lambda coordinates: inverse(response.apply(coordinates))
    )


def weighting_matrix(response: RowPanels, inverse: Operator, rows: MapRows, control: Control | None) -> RowPanels:
    """Collective: K = R^T C^-1, on coordinates (method.md, equation 5.2). The ranks take its panels in turn."""
    comm = response.comm
    parts = panel_rows(response.order)
    progress = Progress(comm, "optimal", len(parts), control)
    panels = []
    for index, part in enumerate(parts):
        # C is the covariance on the rows, and K is to take coordinates.
        transposed = rows.vector_colouring.transpose(inverse(response.columns(part)))
        if index % comm.size == comm.rank:
            panels.append((part, np.ascontiguousarray(transposed.T)))
        progress.advance(1 / comm.size)
    return RowPanels(panels, response.order, comm)


def tensor_weights(ell: Array, tensor_bb: Array) -> Array:
    """The factor on the amplitude of a mode at each `ell`, with which a band's power weights its modes best for r.

    A band power weights by l (l + 1) / 2 pi, and the tensors' C_l must take its place (method.md, equation 5.3).
    """
    spectrum = np.interp(ell, np.arange(len(tensor_bb)), tensor_bb)
    weights = np.sqrt(ratio(spectrum, to_dl(ell)))
    return np.maximum(weights, FAINTEST_WEIGHT * weights.max())


@dataclass(frozen=True, eq=False)
class Optimal(Estimator):
    """The plain E, and the B of K m with a factor of `scales` (n_mode,) on each mode."""

    kind = "optimal"
    weighting: RowPanels | LinearMap
    scales: Array

    def fields(self, modes: BandModes) -> tuple[Field, Field]:
        apply = on_vectors(modes.coverage, self.weighting.apply)
        transpose = on_vectors(modes.coverage, self.weighting.transpose)
        weighted = modes.field("B").after("weighted B", apply, transpose)
        scales = self.scales[:, None]
        optimal = Field(
            "optimal B",
            lambda maps: scales * weighted.amplitudes(maps),
            lambda amplitudes: weighted.pull_back(scales * amplitudes),
        )
        return modes.e_without_sources(), optimal
