"""What R's rows are: the map's own pixels, or its overlaps with smooth splines (method.md, section 2).

An apodized map m is held in three ways, each as a stack of shape (n, c, k). The c components are T (1), Q and U (2),
or all three.

* On its **pixels**, which `coverage` lists.
* On R's **rows**, U^T a m, which `row_coverage` lists. R, N and R C R^T are all on these.
* As **coordinates** L^-1 U^T a m in an orthonormal basis, one for each row. Purifiers and estimators act on these.

The pixels are the identity basis, in which the three are the same. So code that takes a `MapRows` serves both.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import scipy.sparse

from ..arrays import Array
from ..grids.grid import RaDecGrid
from .coverage import Coverage


@dataclass(frozen=True)
class LinearMap:
    """A linear map and its transpose. Either may return the very array that it was given."""

    apply: Callable[[Array], Array]
    transpose: Callable[[Array], Array]


IDENTITY = LinearMap(lambda values: values, lambda values: values)


class MapRows(ABC):
    """The rows of R for the maps of one apodized coverage. Nothing here is collective."""

    orthonormal: ClassVar[bool]
    """Whether the rows are their own coordinates, so that whitening a large matrix can be skipped."""

    coverage: Coverage
    """The map's pixels, with their weights and apodization."""
    row_coverage: Coverage
    """The rows, listed as pixels are. It is also the coverage under which a stored R or N gives apodized maps."""

    @property
    @abstractmethod
    def from_map(self) -> LinearMap:
        """From apodized maps on the pixels to the rows: U^T a."""

    @property
    @abstractmethod
    def whitening(self) -> LinearMap:
        """From the rows to coordinates: L^-1."""

    @property
    @abstractmethod
    def synthesis(self) -> LinearMap:
        """From coordinates to apodized maps on the pixels: U L^-T."""

    @property
    @abstractmethod
    def vector_whitening(self) -> LinearMap:
        """L^-1 on polarization vectors, of shape (order, k)."""

    @property
    @abstractmethod
    def vector_colouring(self) -> LinearMap:
        """L on polarization vectors: from coordinates back to the rows."""

    @property
    def order(self) -> int:
        """The length of a polarization vector on the rows, and the order of the covariances."""
        return self.row_coverage.n_observed

    @property
    def stored_coverage(self) -> Coverage:
        """That of a stored R or N. On pixels it leaves out the apodization, so that one matrix serves any."""
        return replace(self.row_coverage, apodization=None)

    def coordinates(self, maps: Array) -> Array:
        """The coordinates of apodized maps on the pixels."""
        return self.whitening.apply(self.from_map.apply(maps))

    @property
    def to_map(self) -> LinearMap:
        """From the rows to the apodized maps on the pixels that the basis can hold."""
        return LinearMap(
            lambda values: self.synthesis.apply(self.whitening.apply(values)),
            lambda maps: self.whitening.transpose(self.synthesis.transpose(maps)),
        )

    @property
    @abstractmethod
    def spectra_coverage(self) -> Coverage:
        """The pixels on which band powers are taken: no finer than the rows need."""

    @property
    @abstractmethod
    def to_spectra(self) -> LinearMap:
        """From the coordinates of T, or of Q and U, to apodized maps on `spectra_coverage`."""

    @abstractmethod
    def of_part(self, part: Coverage) -> "MapRows":
        """The rows for part of the survey, such as half of a split, that is normalised by its own weights."""

    @abstractmethod
    def stored(self) -> dict[str, Any]:
        """Entries for a product's header, from which `RowChoice.restored` makes these rows again."""

    @abstractmethod
    def _overlap_matrix(self) -> Any:
        """U^T a: sparse, (n_row, n_pixel)."""

    @abstractmethod
    def _functions_at(self, theta: Array, phi: Array, beneath: Array) -> tuple[Array, Array]:
        """The rows (n, m) that reach n directions, and their values there, times the area that `from_map` adds.

        `beneath` is the place in `coverage` of each direction's pixel. The area is in units of the mean pixel.
        """

    def independent_noise(self, variances: Array) -> Any:
        """The covariance on the rows, sparse and (order, order), of noise that is independent between pixels.

        Parameters
        ----------
        variances : ndarray, shape (n_pixel, 2, 2)
            Of Q and U in the apodized map, in uK^2.
        """
        places = np.arange(len(variances) + 1)
        blocks = variances * self.coverage.polarized[:, None, None]
        on_pixels = scipy.sparse.bsr_matrix((blocks, places[:-1], places)).tocsr()
        overlaps = scipy.sparse.kron(self._overlap_matrix(), scipy.sparse.identity(2), "csr")
        overlaps = overlaps[np.repeat(self.row_coverage.polarized, 2)]
        return overlaps @ on_pixels @ overlaps.T

    def onto_sky(self, theta: Array, phi: Array) -> Any:
        """From a band's mode, pulled back to the polarized rows, to that mode at n directions: sparse, (n, order / 2).

        On splines it takes their amounts, which are `whitening.transpose` of the pulled-back coordinates.
        """
        coverage = self.coverage
        pixels = coverage.grid.pixels(theta, phi)
        beneath = np.minimum(np.searchsorted(coverage.pixels, pixels), len(coverage.pixels) - 1)
        inside = (coverage.pixels[beneath] == pixels) & coverage.polarized[beneath]
        # A pull-back carries each pixel's area, which must come out again. The Fourier modes of a flat grid carry
        # none, but crowd in l where its pixels are wide.
        power = -0.5 if isinstance(coverage.grid, RaDecGrid) else -1.0
        areas = coverage.grid.areas(coverage.pixels)
        scales = inside * (areas[beneath] / areas.mean()) ** power
        rows, values = self._functions_at(theta, phi, beneath)
        starts = rows.shape[1] * np.arange(len(theta) + 1)
        shape = (len(theta), len(self.row_coverage.pixels))
        matrix = scipy.sparse.csr_matrix(((scales[:, None] * values).ravel(), rows.ravel(), starts), shape)
        return matrix[:, self.row_coverage.polarized]


class PixelRows(MapRows):
    """The identity basis: R has a row for each of the map's pixels."""

    orthonormal = True
    from_map = whitening = synthesis = vector_whitening = vector_colouring = to_spectra = IDENTITY

    def __init__(self, coverage: Coverage) -> None:
        self.coverage = coverage
        self.row_coverage = coverage

    @property
    def spectra_coverage(self) -> Coverage:
        return self.coverage

    def of_part(self, part: Coverage) -> "PixelRows":
        return PixelRows(part)

    def stored(self) -> dict[str, Any]:
        return {}

    def _overlap_matrix(self) -> Any:
        return scipy.sparse.identity(len(self.coverage.pixels), format="csr")

    def _functions_at(self, theta: Array, phi: Array, beneath: Array) -> tuple[Array, Array]:
        return beneath[:, None], np.ones((len(beneath), 1))


def as_rows(rows: MapRows | Coverage) -> MapRows:
    """A coverage stands for the rows on its own pixels."""
    return PixelRows(rows) if isinstance(rows, Coverage) else rows
