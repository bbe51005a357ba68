"""The choice of R's rows, and what follows from it before any scan is read: the sky's Nside and the range of l."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from .. import plausibility
from ..grids.grid import Grid
from ..grids.lattice import CUBIC, Lattice
from .basis import FEWEST_PIXELS, MAP_PIXEL, Basis, sufficient_nside
from .coverage import Coverage
from .rows import MapRows, PixelRows

Interpolation = Literal["nearest", "bilinear"]
CARRIED = {3: 0.95, 5: 5 / 6, 7: 0.9}
"""By degree, the share of the lattice's Nyquist multipole to which default bins and suggested spacings go.

Above cubic it is where the last band's window is still centred inside the band (benchmarks/splines.py). For cubic
splines that is at 0.78, but their default bins go as far as any bins may.
"""
FARTHEST = 0.95
"""The share beyond which bins are refused."""
REACH = 1.5
"""Beyond this many times their Nyquist multipole, splines take in next to nothing of the sky."""
FEWEST_NSIDE = 8
"""A coarser sky has too few rings to interpolate across."""


@dataclass(frozen=True)
class RowChoice:
    """Splines of this `degree`, `spacing_deg` apart; or, with no spacing, the map's pixels."""

    spacing_deg: float | None = None
    degree: int = CUBIC

    @classmethod
    def restored(cls, header: Mapping[str, Any]) -> "RowChoice":
        """From the entries that `MapRows.stored` gave."""
        return cls(header.get("basis_deg"), header.get("spline_degree", CUBIC))

    @property
    def lattice(self) -> Lattice | None:
        """What `Observation` takes."""
        return Lattice(self.spacing_deg, self.degree) if self.spacing_deg else None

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
        return round(CARRIED[self.degree] * self.lattice.nyquist, 9)

    def suggested_spacing(self, last_edge: float) -> float:
        """In degrees: the coarsest, to two figures, at which splines of this degree carry bands up to a multipole."""
        largest = CARRIED[self.degree] * 180 / last_edge
        unit = 10 ** (math.floor(math.log10(largest)) - 1)
        return round(math.floor(round(largest / unit, 9)) * unit, 6)

    def require_carried(self, last_edge: float) -> None:
        """Refuse bins that go where the splines see next to nothing."""
        if self.lattice and last_edge > round(FARTHEST * self.lattice.nyquist, 9):
            cause = f"{self.spacing_deg:g} carries l only up to {FARTHEST * self.lattice.nyquist:.0f}"
            advice = f"the bins reach {last_edge:g}, so use {self.suggested_spacing(last_edge):g} or less"
            plausibility.refuse("purifier.basis_deg", f"{cause}, and {advice}", "spectra.check = false")

    def cheaper_key(self, last_edge: float, grid: Grid) -> str:
        """The key to set, if these are pixels and splines that carry the bands would be coarser; or else nothing."""
        spacing = self.suggested_spacing(last_edge)
        if self.lattice or spacing < FEWEST_PIXELS * math.degrees(grid.resolution):
            return ""
        return f"purifier.basis_deg = {spacing:g}"

    def describe(self, n_row: int, last_edge: float, grid: Grid) -> str:
        """Its line in a plan."""
        allowed = f"these bins allow purifier.basis_deg = {self.suggested_spacing(last_edge):g} or less"
        if self.lattice:
            return f"{n_row:,} splines of degree {self.degree}, {self.spacing_deg:g} degrees apart; {allowed}"
        if self.cheaper_key(last_edge, grid):
            return f"none; {allowed}, which would cost far less"
        return f"none; {allowed}, near the pixels' own size"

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
