"""The user's own observed maps, and their noise maps."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

from .. import plausibility
from ..arrays import Array
from ..errors import InputError
from ..grids.fits import read_map
from ..observation.coverage import Coverage
from ..parallel.comm import Comm, on_root
from ..scans.files import find_files
from ..settings import unkeyed
from ..sky.map_files import MapFile


@dataclass(frozen=True)
class ObservedMap(MapFile):
    """A map in spectra.maps. Its `noise` is the run's own, none, or that of the maps that match some glob patterns.

    The noise counts apart in the key of the one stage that reads it.
    """

    noise: Literal["configured", "none"] | Path | tuple[Path, ...] | None = unkeyed(None)

    def noise_maps(self) -> list["ObservedMap"]:
        """Not collective. They are read with this map's settings."""
        if self.noise is None or isinstance(self.noise, str):
            return []
        files = [Path(name) for name in find_files(self.noise, "spectra.maps.noise")]
        if self.file in files:
            raise InputError(f"spectra.maps.noise: matches {self.file} itself, whose sky would be taken for noise")
        return [replace(self, file=file, noise=None) for file in files]


class BundleMap(ObservedMap):
    """A bundle's map, from the user's own map-maker. It is not apodized unless it says so."""


def read_observed(source: MapFile, coverage: Coverage, comm: Comm, with_t: bool = False) -> tuple[Array, Array]:
    """Collective: a map file as an apodized compact map, apodizing it only if it says that it is not; and its whole T.

    Holes in Q and U are refused, and `with_t` those in T too.
    """

    def read() -> tuple[Array, Array]:
        whole, apodized = read_map(source, coverage.grid, apodized=not isinstance(source, BundleMap))
        coverage.require_complete(whole, source.file, with_t)
        maps = coverage.compact(whole)
        t = whole[0]
        if source.check:
            plausibility.check_not_zero_filled(source.file, whole[1:], maps[coverage.polarized, 1:, 0].T)
        if not apodized and coverage.apodization is not None:
            maps = coverage.apodize(maps)
            t[coverage.pixels] *= coverage.z[:, 0]
        return maps, t

    return on_root(comm, read)
