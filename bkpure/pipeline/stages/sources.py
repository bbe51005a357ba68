"""The stage that finds the modes of the sources and of the masked sky, which the weights then project out."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import healpy as hp
import numpy as np

from ...arrays import Array
from ...errors import InputError, warn
from ...io.product import save_arrays
from ...observation.rows import MapRows
from ...parallel.comm import on_root
from ...parallel.resources import Cost, Machine
from ...purification.sources import SkyObserver, SourceModes
from ...runner.stage import Given, Job, Reads
from ...settings import unkeyed
from ...sky.beams import Beam
from ...sky.catalogues import read_catalogue
from ...sky.harmonics import MAX_NSIDE, SkyPatch
from ...sky.map_files import MapFile
from ...sky.masks import mask_zeros
from .matrices import ApodizedMatrix
from .sizes import PlannedStage, Sizes

log = logging.getLogger("bkpure")
FINER = 4
"""A mask is read on pixels this many times finer than those of R's sky, so that small holes keep their places."""
MOST_MODES = 0.9
"""The share of the map's modes that may be projected out."""


@dataclass(frozen=True)
class SourcesTable:
    """The table [sources]: a `catalogue` of positions, and a `mask` that is 0 on sky which is not to be used."""

    catalogue: Path | None = None
    mask: MapFile | None = None

    def __bool__(self) -> bool:
        return bool(self.catalogue or self.mask)


def _masked_region(mask: MapFile, patch: SkyPatch) -> SkyPatch:
    nside = min(FINER * patch.nside, max(MAX_NSIDE, patch.nside))
    within = (nside // patch.nside) ** 2
    nested = within * hp.ring2nest(patch.nside, patch.pixels)[:, None] + np.arange(within)
    pixels = np.sort(hp.nest2ring(nside, nested.ravel()))
    return SkyPatch(nside, pixels[mask_zeros(mask, *hp.pix2ang(nside, pixels))])


@dataclass(frozen=True, kw_only=True)
class SourceView(Reads):
    """How the map sees a source. `lmax` is where the beam fades or R's sky ends, and `sky` names the `window`."""

    matrix: ApodizedMatrix
    beam: Given[Beam]
    lmax: int
    sky: str
    window: Callable[[int], Array] = unkeyed()

    def observer(self, job: Job) -> SkyObserver:
        matrix = self.matrix.read(job, temperature=False)
        # Finer detail would only be aliased by the sky's pixels.
        lmax = min(self.lmax, 4 * matrix.tiling.sky.nside)
        return SkyObserver(matrix, self.matrix.rows.value, self.beam.value(lmax) * self.window(lmax))


@dataclass(frozen=True, kw_only=True)
class SourcesStage(SourceView, PlannedStage):
    """Orthonormal modes, as coordinates, and the positions in degrees of the sources that reach the map."""

    name = "sources"
    table: SourcesTable

    def cost(self, sizes: Sizes, machine: Machine) -> Cost:
        """The number of modes is known only once they are found, so this allows for a tenth of the map's."""
        modes = 0.1 * sizes.order
        memory = sizes.own_bytes(machine) + 3 * 8 * modes * sizes.order
        return Cost(memory, 8 * modes * sizes.order, 2 * modes * sizes.tiling.entries.sum() / machine.ranks)

    def make(self, job: Job) -> None:
        observer = self.observer(job)
        rows = observer.rows
        found = SourceModes(observer)

        positions = np.zeros((0, 2))
        if path := self.table.catalogue:
            catalogue = on_root(job.comm, lambda: read_catalogue(path))
            seen = found.add_sources(np.radians(90 - catalogue.dec), np.radians(catalogue.ra))
            positions = np.column_stack([catalogue.ra, catalogue.dec])[seen]
            if not seen.any():
                warn("sources-outside", f"{path}: none of its {len(catalogue)} sources lies in the scanned field")
        of_catalogue = found.modes.shape[1]
        if mask := self.table.mask:
            region = on_root(job.comm, lambda: _masked_region(mask, observer.shapes.patch))
            if len(region):
                found.add_region(region)
            else:
                warn("sources-outside", f"{mask.file}: is nowhere 0 in the scanned field, so it masks nothing")

        count = found.modes.shape[1]
        if count > MOST_MODES * rows.order:
            raise InputError(
                f"sources: they take {count} of the map's {rows.order} modes ({of_catalogue} for the catalogue's "
                f"{len(positions)} sources, and the rest where the mask is 0), which leaves too few to measure r"
            )
        log.info("sources: %d in the field; %d of the map's %d modes are removed", len(positions), count, rows.order)
        facts = {"in_field": len(positions), "modes": count, "mask_modes": count - of_catalogue, "of": rows.order}
        arrays = {"modes": found.modes, "ra_dec": positions}
        save_arrays(job.path, self.name, job.comm, job.header | {"sources": facts}, arrays)


def source_modes(stage: SourcesStage | None, rows: MapRows, job: Job) -> Array:
    """The coordinates (order, n_mode) of the modes to project out: none, if there is no such stage."""
    if stage is None:
        return np.zeros((rows.order, 0))
    return job.product(stage).arrays["modes"]
