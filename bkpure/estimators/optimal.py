"""The optimal estimator: the B modes of R^T C^-1 m, where C is the covariance of the map m when r = 0.

Its E part is made far brighter in C than on the sky, so the estimator stays pure whatever the true E spectrum is.
docs/method.md has the equations.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import healpy as hp
import numpy as np
import scipy.sparse

from ..arrays import Array, batches, ratio
from ..covariance.bands import band_bounds, observed_bands
from ..covariance.blocks import Covariance
from ..grids.grid import RaDecGrid
from ..io.product import Product
from ..observation.basis import Basis
from ..observation.coverage import Coverage
from ..obsmat.matrix import ObservationMatrix
from ..parallel.comm import Comm, combine, together
from ..parallel.progress import Control
from ..purification.cholesky import Cholesky
from ..sky.harmonics import SkyPatch
from ..sky.realise import random_stream
from ..sky.spectra import to_dl
from .estimator import BandModes, Estimator, Field, on_vectors

E_BOOST = 1000.0
ROWS_PER_PANEL = 512
PROBES = 1024
"""The bound is a trace, which is summed in full up to twice this order. Beyond, so many probes give it to 0.3%."""


def _onto_sky(coverage: Coverage, basis: Basis | None, patch: SkyPatch) -> Any:
    """(n_sky_pixel, order / 2), sparse: from a pulled-back mode, on pixels or splines, to that mode on the sky.

    A pull-back carries each pixel's area, which a basis takes out again. Fourier modes of a flat grid carry none, but
    crowd in l where its pixels are wide.
    """
    grid, (theta, phi) = coverage.grid, hp.pix2ang(patch.nside, patch.pixels)
    beneath = grid.pixels(theta, phi)
    places = np.minimum(np.searchsorted(coverage.pixels, beneath), len(coverage.pixels) - 1)
    inside = (coverage.pixels[places] == beneath) & coverage.polarized[places]
    areas = grid.areas(coverage.pixels)
    power = (basis is not None) - (0.5 if isinstance(grid, RaDecGrid) else 1.0)
    values = (inside * (areas[places] / areas.mean()) ** power)[:, None]
    rows = basis.rows if basis else coverage
    if basis:
        nodes, splines = basis.lattice.splines(theta, phi)
        places = np.minimum(np.searchsorted(rows.pixels, nodes), len(rows.pixels) - 1)
        values = values * splines * (rows.pixels[places] == nodes)
    parts = values.ravel(), places.ravel(), values.shape[1] * np.arange(len(patch) + 1)
    return scipy.sparse.csr_matrix(parts, (len(patch), len(rows.pixels)))[:, rows.polarized]


class Response:
    """Collective to make: R on the skies that its own rows describe, (order, order). The matrix is used up."""

    def __init__(self, matrix: ObservationMatrix, coverage: Coverage, basis: Basis | None) -> None:
        bands, self.comm = observed_bands(matrix, [2]), matrix.comm
        bounds = band_bounds(bands)
        self.order, self._rows = int(bounds[-1]), []
        with together(self.comm):
            onto = _onto_sky(coverage, basis, matrix.tiling.sky)
            matrix.tiles[1].clear()
            for band, start in zip(bands, bounds, strict=False):
                if band.owner != self.comm.rank:
                    continue
                tile = matrix.tiles[2].pop(band.tile)[band.rows]
                band.normalise(tile, columns := np.empty((tile.shape[1], band.size)))
                summed = onto[matrix.columns[2][band.tile]].T @ columns.reshape(-1, 2 * band.size)
                summed = basis.factor(2).solve(summed) if basis else summed
                self._rows.append((slice(start, start + band.size), summed.reshape(self.order, band.size)))

    def columns(self, part: slice) -> Array:
        """Collective: some of its columns, on every rank."""
        out = np.zeros((self.order, part.stop - part.start))
        for rows, transposed in self._rows:
            out[rows] = transposed[part].T
        return combine(self.comm, out)


def panel_rows(order: int) -> list[slice]:
    return list(batches(order, ROWS_PER_PANEL))


def weighting_panels(response: Response, weight: Cholesky, basis: Basis | None) -> Iterator[Array]:
    """Collective: the rows of K = response^T C^-1, a panel at a time on every rank. `weight` is the factor of C."""
    for part in panel_rows(response.order):
        columns = weight.backward(weight.forward(response.columns(part)))
        if basis:
            # C is that of the overlaps, and K is to take coordinates.
            columns = basis.factor(2).transposed_times(columns.reshape(len(columns) // 2, -1)).reshape(columns.shape)
        yield columns.T


@dataclass(frozen=True)
class Weighting:
    """K, of which this rank holds some `panels` of rows. Its products are collective, on vectors (order, k)."""

    panels: list[tuple[slice, Array]]
    comm: Comm

    @classmethod
    def restored(cls, product: Product, comm: Comm) -> "Weighting":
        parts = list(enumerate(panel_rows(int(product.shapes["weighting"][0, 1]))))[comm.rank :: comm.size]
        with together(comm):
            panels = [(part, product.block("weighting", index)) for index, part in parts]
        return cls(panels, comm)

    def times(self, vectors: Array) -> Array:
        out = np.zeros(vectors.shape)
        for part, panel in self.panels:
            out[part] = panel @ vectors
        return combine(self.comm, out)

    def transposed_times(self, vectors: Array) -> Array:
        out = np.zeros(vectors.shape)
        for part, panel in self.panels:
            out += panel.T @ vectors[part]
        return combine(self.comm, out)


def tensor_weights(ell: Array, tensor_bb: Array) -> Array:
    """The factor on the amplitude of a mode at each `ell`, with which a band's power weights its modes best for r."""
    return np.sqrt(ratio(np.interp(ell, np.arange(len(tensor_bb)), tensor_bb), to_dl(ell)))


@dataclass(frozen=True, eq=False)
class Optimal(Estimator):
    """The plain E, and the B of K m with a factor of `scales` (n_mode,) on each mode."""

    kind = "optimal"
    weighting: Weighting
    scales: Array

    def fields(self, modes: BandModes) -> tuple[Field, Field]:
        operators = (on_vectors(modes.coverage, op) for op in (self.weighting.times, self.weighting.transposed_times))
        weighted, scales = modes.field("B").after("", *operators), self.scales[:, None]
        return modes.field("E"), Field(
            "optimal B", lambda maps: scales * weighted.amplitudes(maps), lambda a: weighted.pull_back(scales * a)
        )


def cramer_rao(total: Covariance, inside: Covariance, tensors: Covariance, control: Control | None = None) -> float:
    """Collective: the least sigma(r) of a quadratic estimator that weights the tensors `inside` the bins' range of l.

    With F_ab = tr(C^-1 S_a C^-1 S_b) / 2, it is sqrt(F_inside,inside) / F_inside,tensors. That would be F^-1/2, but
    that a finite map mixes in the tensors beyond the range, as band powers do too.
    """
    factor, order = Cholesky.of(total, 0.0, control, "optimal: Cholesky factor for the bound"), total.order
    exact, rng = order <= 2 * PROBES, random_stream("probes of the bound")
    count, fisher = order if exact else PROBES, np.zeros(2)
    for part in batches(count, ROWS_PER_PANEL):
        width = part.stop - part.start
        probes = np.eye(order, width, -part.start) if exact else rng.choice([-1, 1], (order, width)) / np.sqrt(count)
        vectors = factor.backward(probes)
        first, second = (factor.forward(each.multiply(vectors)) for each in (inside, tensors))
        fisher += np.vdot(first, first) / 2, np.vdot(first, second) / 2
    return float(np.sqrt(fisher[0]) / fisher[1])
