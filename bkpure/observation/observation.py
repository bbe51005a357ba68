"""Everything that defines R: scans, filters, the output grid and the sampling of the sky."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, TypeVar

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..filters.chain_track import TrackReader, cell_arcmin
from ..filters.settings import Filters
from ..filters.track import Track
from ..grids.grid import Grid, HealpixGrid, check_nside
from ..grids.lattice import Lattice
from ..plausibility import MAX_MICROKELVIN
from ..scans.survey import Survey
from ..sky.fine import Region
from ..sky.harmonics import MAX_NSIDE
from ..sky.pixels import bilinear_pixels, nearest_pixels
from ..sky.templates import LeakageTemplates

SomeTrack = TypeVar("SomeTrack", bound=Track)
HELD_SAMPLES = 2_000_000
"""A unit with more samples is read again for each pass over it, so that memory does not grow with a phase."""


@dataclass(frozen=True)
class Selection:
    """Part of a survey: some scansets by index, some pairs by name, one scan direction. None keeps all.

    `tracks` lists single tracks, each as its scanset's index and its pair's name.
    """

    scansets: frozenset[int] | None = None
    pairs: frozenset[str] | None = None
    falling: bool | None = None
    tracks: frozenset[tuple[int, str]] | None = None

    def takes(self, track: Track) -> bool:
        """Whether it has this track's scanset and pair."""
        return self.has(track.scanset, track.pair)

    def has(self, scanset: int, pair: str) -> bool:
        """The same, by the scanset's index and the pair's name."""
        has_scanset = self.scansets is None or scanset in self.scansets
        has_pair = self.pairs is None or pair in self.pairs
        has_track = self.tracks is None or (scanset, pair) in self.tracks
        return has_scanset and has_pair and has_track

    def apply(self, track: SomeTrack) -> SomeTrack | None:
        """The selected part of a track, or None if that adds nothing to the map."""
        if not self.takes(track):
            return None
        if self.falling is not None:
            track, _ = track.direction(self.falling)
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
    temperature
        Whether R has its T block. BB needs only that of Q and U, and under a chain of filters T's can cost the most.
    """

    survey: Survey
    grid: Grid
    filters: Filters = field(default_factory=Filters)
    nside: int = 512
    interpolation: Literal["nearest", "bilinear"] = "nearest"
    template: Array | None = None
    lattice: Lattice | None = None
    """Internal: that of the smooth basis, if R's rows are to be on it."""
    temperature: bool = field(default=True, kw_only=True)

    def __post_init__(self) -> None:
        check_nside("sky.nside", self.nside, MAX_NSIDE)
        if self.interpolation not in ("nearest", "bilinear"):
            raise InputError(f"sky.interpolation: {self.interpolation!r} is neither nearest nor bilinear")
        self.filters.check_for(self.survey.demodulated)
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
        theta = track.samples.theta
        phi = track.samples.phi
        if self.interpolation == "bilinear":
            return bilinear_pixels(self.nside, theta, phi)
        if isinstance(self.grid, HealpixGrid) and self.grid.nside == self.nside and track.rows.min() >= 0:
            # The map's pixels are the sky's, and the track has found them already.
            nearest = track.pixels[track.rows]
        else:
            nearest = nearest_pixels(self.nside, theta, phi)
        return nearest[:, None], np.ones((len(theta), 1))

    @cached_property
    def costs(self) -> Array:
        """Of each unit of work: the survey's, and then, with a common mode, one for each scanset."""
        headers = self.survey.headers if self.filters.couples_detectors else ()
        return np.concatenate([self.survey.costs, [2.0 * header.n_samples * len(header.pairs) for header in headers]])

    def common_scanset(self, unit: int) -> int:
        """The scanset whose common mode a unit is; negative for the survey's own units."""
        return unit - len(self.survey.units)

    def phase(self, unit: int) -> str:
        scanset = self.common_scanset(unit)
        if scanset >= 0:
            return self.survey.headers[scanset].phase
        phase, _ = self.survey.units[unit]
        return phase

    def adds_up(self, bundles: Sequence[Sequence[int]]) -> bool:
        """Whether R's sum S is that of these bundles of scansets, each observed apart (method.md, equation 2.6).

        It is not if a deprojected phase is cut, since each bundle then fits the templates to its own piece of it.
        """
        headers = self.survey.headers
        if sorted(index for bundle in bundles for index in bundle) != list(range(len(headers))):
            return False
        phases = [{headers[index].phase for index in bundle} for bundle in bundles]
        whole_phases = sum(map(len, phases)) == len(set().union(*phases))
        return whole_phases or not self.filters.deproject

    @cached_property
    def _reader(self) -> TrackReader:
        arcmin = self.filters.thin_arcmin
        if arcmin is None:
            arcmin = cell_arcmin(3 * self.nside)
        return TrackReader(self.filters, self.grid, np.radians(arcmin / 60))

    def track(self, scanset: int, row: int, data: bool = False) -> Track:
        """One detector or pair of a scanset, by their indices. `data` reads its timestreams too."""
        return self._reader.read(self.survey.open(scanset), scanset, row, data)

    def read(self, unit: int, data: bool = False) -> Iterator[Track]:
        """The tracks of one of the survey's units, dead ones too."""
        return (self.track(index, row, data) for index, row in self.survey.members(unit))


class UnitTracks:
    """A unit's thinned tracks, for several passes and selections."""

    def __init__(self, observation: Observation, unit: int) -> None:
        self.observation = observation
        self.unit = unit
        self._held: list[Track] | None = None
        if observation.survey.costs[unit] <= HELD_SAMPLES:
            self._held = list(self._read())

    def _read(self) -> Iterator[Track]:
        return (track.thinned() for track in self.observation.read(self.unit))

    def selected(self, selection: Selection) -> Iterator[Track]:
        tracks = self._read() if self._held is None else self._held
        return (part for part in map(selection.apply, tracks) if part is not None)
