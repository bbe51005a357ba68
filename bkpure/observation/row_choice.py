"""The choice of R's rows, and what follows from it before any scan is read: the sky's Nside and the range of l."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from ..grids.lattice import Lattice
from .basis import CARRIED, MAP_PIXEL, Basis, sufficient_nside
from .coverage import Coverage
from .rows import MapRows, PixelRows

Interpolation = Literal["nearest", "bilinear"]
REACH = 1.5
"""Beyond this many times their Nyquist multipole, splines take in next to nothing of the sky."""
FEWEST_NSIDE = 8
"""A coarser sky has too few rings to interpolate across."""


@dataclass(frozen=True)
class RowChoice:
    """Splines of this `degree`, `spacing_deg` apart; or, with no spacing, the map's pixels."""

    spacing_deg: float | None = None
    degree: int = 3

    @classmethod
    def restored(cls, header: Mapping[str, Any]) -> "RowChoice":
        """From the entries that `MapRows.stored` gave."""
        return cls(header.get("basis_deg"), header.get("basis_degree", 3))

    @property
    def lattice(self) -> Lattice | None:
        """What `Observation` takes."""
        return Lattice(self.spacing_deg) if self.spacing_deg else None

    def on(self, coverage: Coverage) -> MapRows:
        """The rows for the maps of an apodized coverage."""
        if self.lattice is None:
            return PixelRows(coverage)
        return Basis(coverage, self.lattice)

    @property
    def holds_apodization(self) -> bool:
        """Whether a stored R depends on the apodization. On pixels that is applied as R is used."""
        return self.lattice is not None

    @property
    def highest_edge(self) -> float:
        """The multipole up to which the rows carry a band. Pixels set no limit beyond their grid's own."""
        if self.lattice is None:
            return math.inf
        return CARRIED * self.lattice.nyquist

    def window_lmax(self, lmax: int, last_edge: int) -> int:
        """`lmax`, or less if the rows see nothing of the sky there."""
        if self.lattice is None:
            return lmax
        return min(lmax, max(last_edge, round(REACH * self.lattice.nyquist)))

    def sampling(self, nside: int, interpolation: Interpolation) -> tuple[int, Interpolation]:
        """How scans read a sky of this Nside. Splines need no finer pixels than they can see, and interpolate those."""
        if self.lattice is not None and sufficient_nside(self.lattice) < nside:
            return sufficient_nside(self.lattice), "bilinear"
        return nside, interpolation

    def coarse_nside(self, nside: int) -> int | None:
        """That of the sky that R takes once it is built from scans at `nside`; None if that is no coarser."""
        if self.lattice is None:
            return None
        coarse = max(sufficient_nside(self.lattice, MAP_PIXEL), FEWEST_NSIDE)
        return coarse if coarse < nside else None

    def within_sky(self, lmax: int, nside: int) -> int:
        """`lmax`, or on splines no more than R's own sky, of this Nside, can hold."""
        if self.lattice is None:
            return lmax
        return min(lmax, 3 * nside - 1)
