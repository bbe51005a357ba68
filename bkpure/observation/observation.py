"""Everything that defines R: scans, filters, the output grid and the sampling of the sky."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..filters.settings import Filters
from ..filters.track import Track
from ..grids.grid import Grid, HealpixGrid, check_nside
from ..plausibility import MAX_MICROKELVIN
from ..scans.survey import Survey
from ..sky.fine import Region
from ..sky.harmonics import MAX_NSIDE
from ..sky.pixels import bilinear_pixels, nearest_pixels
from ..sky.templates import LeakageTemplates

HELD_SAMPLES = 2_000_000
"""A unit with more samples is read again for each pass over it, so that memory does not grow with a phase."""


@dataclass(frozen=True)
class Selection:
    """Part of a survey: some scansets by index, some pairs by name, one scan direction. None keeps all."""

    scansets: frozenset[int] | None = None
    pairs: frozenset[str] | None = None
    falling: bool | None = None

    def apply(self, track: Track) -> Track | None:
        if self.scansets is not None and track.scanset not in self.scansets:
            return None
        if self.pairs is not None and track.pair not in self.pairs:
            return None
        track = track if self.falling is None else track.direction(self.falling)
        return track if track.alive else None


@dataclass(frozen=True, eq=False)
class Observation:
    """Everything that defines R: a survey, filtered and binned on a grid (paper, section 4).

    Parameters
    ----------
    survey
        The scans.
    grid
        The pixels of observed maps.
    filters
        The timestream filters and the deprojection.
    nside
        Of the HEALPix skies that R takes (section 4.1).
    interpolation
        How a sample reads such a sky (section 4.4).
    template : complex ndarray, shape (n_lm,), optional
        The a_lm in uK, in healpy's order, of the beam-smoothed temperature sky that deprojection fits.
    """

    survey: Survey
    grid: Grid
    filters: Filters = field(default_factory=Filters)
    nside: int = 512
    interpolation: Literal["nearest", "bilinear"] = "nearest"
    template: Array | None = None

    def __post_init__(self) -> None:
        check_nside("sky.nside", self.nside, MAX_NSIDE)
        if self.interpolation not in ("nearest", "bilinear"):
            raise InputError(f"sky.interpolation: {self.interpolation!r} is neither nearest nor bilinear")
        if self.filters.deproject and self.template is None:
            raise InputError("filters.template: missing, and filters.deproject needs a temperature map")
        if self.template is not None and not (np.abs(self.template) < MAX_MICROKELVIN).all():
            raise InputError("template: its a_lm are not finite, or come from a map with UNSEEN pixels")

    def templates(self, region: Region) -> LeakageTemplates | None:
        if self.template is None or not self.filters.deproject:
            return None
        return LeakageTemplates(self.template, self.filters.deproject, region)

    def sampling(self, track: Track) -> tuple[Array, Array]:
        """The matrix A: for each sample its sky pixels and their weights, each (n, 1) or (n, 4)."""
        theta, phi = track.samples.theta, track.samples.phi
        if self.interpolation == "nearest":
            same = isinstance(self.grid, HealpixGrid) and self.grid.nside == self.nside
            nearest = track.pixels[track.rows] if same else nearest_pixels(self.nside, theta, phi)
            return nearest[:, None], np.ones((len(theta), 1))
        return bilinear_pixels(self.nside, theta, phi)

    def read(self, unit: int, data: bool = False) -> Iterator[Track]:
        """A unit's tracks, dead ones too."""
        for index, row in self.survey.members(unit):
            samples = self.survey.open(index).samples(row, data)
            yield Track.of(index, self.survey.units[unit][1], samples, self.filters, self.grid)


class UnitTracks:
    """A unit's tracks, for several passes and selections."""

    def __init__(self, observation: Observation, unit: int) -> None:
        self.observation, self.unit = observation, unit
        self._held = list(observation.read(unit)) if observation.survey.costs[unit] <= HELD_SAMPLES else None

    def selected(self, selection: Selection) -> Iterator[Track]:
        tracks = self.observation.read(self.unit) if self._held is None else self._held
        return (part for part in map(selection.apply, tracks) if part is not None)
