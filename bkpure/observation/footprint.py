"""A first pass over the scans: it checks every sample, sums the weights, and finds which entries R has."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Array, offsets, relabel
from ..errors import InputError
from ..filters.chain_track import ThinTrack
from ..filters.fits import Polynomial
from ..filters.track import Track
from ..parallel.comm import Comm, balance, collect, combine
from ..parallel.mpi import MPI
from ..parallel.progress import Control, Progress
from ..scans.timeline import STOKES
from ..sky.fine import Region
from ..sky.harmonics import SkyPatch
from .basis import node_coverage, touched_nodes
from .common_mode import scanset_tracks
from .coverage import Coverage
from .inspection import Inspector
from .observation import Observation, Selection

MAX_LISTED_COLUMNS = 200_000_000
"""Over all tiles; every rank holds these lists. The paper's size has 1.6 million."""


@dataclass(frozen=True, eq=False)
class Tiling:
    """The shape of R. Tile i holds the covered pixels bounds[i]:bounds[i + 1].

    In the block of c components (1 for T, 2 for Q, U) it is dense on the pixels columns[c][i] of the `sky` patch.
    """

    bounds: Array
    sky: SkyPatch
    columns: dict[int, list[Array]]

    @classmethod
    def of(cls, coverage: Coverage, nside: int, columns: Mapping[int, Mapping[int, Array]]) -> "Tiling":
        """From the sorted sky pixels of each block and each of the grid's tile labels."""
        labels, counts = np.unique(coverage.grid.tiles(coverage.pixels), return_counts=True)
        none = np.zeros(0, np.int64)
        lists = {c: [columns[c].get(label, none) for label in labels] for c in (1, 2)}
        sky = relabel(np.concatenate(lists[1] + lists[2]))[0]
        indices = {c: [np.searchsorted(sky, own).astype(np.int32) for own in lists[c]] for c in lists}
        return cls(offsets(counts), SkyPatch(nside, sky), indices)

    def __len__(self) -> int:
        return len(self.bounds) - 1

    def rows(self, tile: int) -> slice:
        return slice(int(self.bounds[tile]), int(self.bounds[tile + 1]))

    def shapes(self, c: int) -> Array:
        """(n_tile, 2): rows and columns, with the c components of each pixel adjacent."""
        return c * np.column_stack([np.diff(self.bounds), [len(own) for own in self.columns[c]]]).astype(np.int64)

    @cached_property
    def entries(self) -> Array:
        """Per tile, over both blocks."""
        return self.shapes(1).prod(axis=1) + self.shapes(2).prod(axis=1)

    def owners(self, ranks: int) -> Array:
        """Each tile's rank: contiguous rows, with near-equal numbers of entries."""
        return balance(self.entries, ranks)

    def stored(self) -> tuple[dict[str, Any], dict[str, Array]]:
        arrays = {"tile_bounds": self.bounds, "sky_pixels": self.sky.pixels}
        for c, name in ((1, "t"), (2, "qu")):
            arrays[f"columns_{name}"] = np.concatenate(self.columns[c])
            arrays[f"column_bounds_{name}"] = offsets([len(own) for own in self.columns[c]])
        return {"nside": self.sky.nside}, arrays

    @classmethod
    def restored(cls, header: Mapping[str, Any], arrays: Mapping[str, Array]) -> "Tiling":
        names = {1: "t", 2: "qu"}
        columns = {c: np.split(arrays[f"columns_{n}"], arrays[f"column_bounds_{n}"][1:-1]) for c, n in names.items()}
        return cls(arrays["tile_bounds"], SkyPatch(header["nside"], arrays["sky_pixels"]), columns)


@dataclass(frozen=True, eq=False)
class Footprint:
    """What the first pass learns of a selection of the scans. The rows of `tiling` are nodes, if there is a lattice.

    `centres` is each unit's mean map pixel, NaN if it adds nothing; `scanset_weights` each scanset's total weight in
    the difference; `counts` the blemishes met, and `largest_block` the entries of the largest track's share of R.
    """

    coverage: Coverage
    tiling: Tiling
    region: Region
    centres: Array
    scanset_weights: Array
    counts: dict[str, int]
    largest_block: int
    selection: Selection

    def stored(self) -> tuple[dict[str, Any], dict[str, Array]]:
        (header, arrays), (more_header, more_arrays) = self.coverage.stored(), self.tiling.stored()
        header |= more_header | {"counts": self.counts, "largest_block": self.largest_block}
        arrays |= more_arrays | {"centres": self.centres, "scanset_weights": self.scanset_weights}
        return header | {"theta": [self.region.low, self.region.high]}, arrays | {"sectors": self.region.sectors}

    @classmethod
    def restored(cls, header: Mapping[str, Any], arrays: Mapping[str, Array]) -> "Footprint":
        return cls(
            Coverage.restored(header, arrays), Tiling.restored(header, arrays),
            Region(header["theta"][0], header["theta"][1], arrays["sectors"]),
            arrays["centres"], arrays["scanset_weights"], header["counts"], header["largest_block"], Selection(),
        )  # fmt: skip


def deal_units(observation: Observation, centres: Array, done: Array, comm: Comm) -> list[int]:
    """This rank's share of the units not done: by declination, as rows are, and in equal cost; phase by phase."""
    units = np.flatnonzero(~done)
    units = units[np.argsort(centres[units], kind="stable")]
    mine = units[balance(observation.costs[units], comm.size) == comm.rank]
    return sorted(mine.tolist(), key=observation.phase)


class _Tally:
    """One rank's sums for one selection. The columns of each tile are a bit set over the whole sky."""

    def __init__(self, observation: Observation, selection: Selection) -> None:
        self.observation, self.selection = observation, selection
        # Only the pages that are hit become memory, and `hit` lists the pixels, so a large grid costs nothing.
        self.weights = np.zeros((observation.grid.size, 4))
        self.hit = [np.zeros(0, np.int64)]
        self.bits: dict[tuple[int, int], Array] = {}
        self.region, self.largest = Region(), 0
        self.centres = np.zeros((len(observation.costs), 2))
        self.scanset_weights = np.zeros(len(observation.survey.headers))
        self._phase: list[tuple[Array, Array]] = []

    def _bitset(self, key: tuple[int, int]) -> Array:
        if key not in self.bits:
            self.bits[key] = np.zeros(-(-12 * self.observation.nside**2 // 8), np.uint8)
        return self.bits[key]

    def _mark(self, c: int, tiles: Array, columns: Array) -> None:
        starts = np.flatnonzero(np.diff(columns >> 3, prepend=-1))
        bytes_, masks = columns[starts] >> 3, np.bitwise_or.reduceat(1 << (columns & 7), starts).astype(np.uint8)
        for tile in tiles:
            self._bitset((c, int(tile)))[bytes_] |= masks

    def _rows(self, unit: int, pixels: Array) -> Array:
        """The tiles of R's rows that these map pixels go into. The unit's centre moves towards them."""
        grid, lattice = self.observation.grid, self.observation.lattice
        rows = touched_nodes(lattice, grid, pixels) if lattice else pixels
        self.centres[unit] += rows.mean(), 1
        return np.unique((lattice or grid).tiles(rows))

    def add(self, unit: int, whole: Track) -> None:
        track = self.selection.apply(whole)
        if track is None:
            return
        if len(fresh := track.pixels[~self.weights[track.pixels].any(axis=1)]):
            self.hit.append(fresh)
        self.weights[track.pixels] += track.weight_maps
        self.region.include(track.samples.theta, track.samples.phi)
        self.scanset_weights[track.scanset] += track.weight_qu * track.lengths.sum()
        tiles = self._rows(unit, track.pixels)
        columns = relabel(self.observation.sampling(track)[0].ravel())[0]
        self.largest = max(self.largest, 4 * len(track.pixels) * len(columns))
        if track.weight_t:
            self._mark(1, tiles, columns)
        if track.weight_qu:
            self._phase.append((tiles, columns))
            if not self.observation.filters.deproject:
                self.end_unit()

    def add_common_mode(self, unit: int) -> None:
        """It couples every pixel that the scanset hits to all the sky that any of its detectors sees."""
        observation, none = self.observation, np.zeros(0, np.int64)
        pixels, columns = {1: none, 2: none}, {1: none, 2: none}
        for track in scanset_tracks(observation, observation.common_scanset(unit)):
            self.region.include(track.samples.theta, track.samples.phi)
            chosen = self.selection.apply(track)
            coupled = (stream for stream in track.streams if observation.filters.chains[stream].around_common_mode)
            for c in {1 if STOKES[stream] == "T" else 2 for stream in coupled}:
                columns[c] = np.union1d(columns[c], observation.sampling(track)[0])
                pixels[c] = np.union1d(pixels[c], chosen.pixels if chosen else none)
        for c in (c for c in pixels if len(pixels[c])):
            self._mark(c, self._rows(unit, pixels[c]), columns[c])

    def end_unit(self) -> None:
        """Deprojection couples every pixel that the unit hits to all the sky that it sees."""
        if self._phase:
            self._mark(2, *(relabel(np.concatenate(part))[0] for part in zip(*self._phase, strict=True)))
        self._phase = []

    def footprint(self, counts: dict[str, int], comm: Comm) -> Footprint:
        observation = self.observation
        pixels = np.unique(np.concatenate(collect(comm, np.concatenate(self.hit))))
        weights = combine(comm, self.weights[pixels])
        pixels, weights = pixels[weights.any(axis=1)], weights[weights.any(axis=1)]
        if not len(pixels):
            cause = (
                f"the pointing misses the map altogether; check it against [map], {observation.grid.describe()}"
                if counts.get("samples off the map") else "every sample is flagged or has zero weight"
            )  # fmt: skip
            if not np.diff(observation.survey.open(0).halfscans).any():
                raise InputError(
                    f"{observation.survey.headers[0].name}: halfscans: there are none, so no sample is used"
                )
            raise InputError(f"{observation.survey.name}: ra, dec, flags, weights: {cause}")
        coverage = Coverage(observation.grid, pixels, weights)
        columns: dict[int, dict[int, Array]] = {1: {}, 2: {}}
        listed = 0
        for c, tile in sorted(set().union(*collect(comm, set(self.bits)))):
            bits = combine(comm, self._bitset((c, tile)), MPI.BOR)
            used = np.flatnonzero(bits != 0)
            where, bit = np.nonzero(np.unpackbits(bits[used, None], axis=1, bitorder="little"))
            columns[c][tile] = 8 * used[where] + bit
            del self.bits[c, tile]
            if (listed := listed + len(columns[c][tile])) > MAX_LISTED_COLUMNS:
                raise InputError(
                    f"map, sky.nside: R's tiles would list more than the limit of {MAX_LISTED_COLUMNS:,} sky pixels, "
                    "which is terabytes of matrix; use coarser pixels, or purifier.basis_deg"
                )
        region = Region()
        for part in collect(comm, self.region):
            region |= part
        lattice = observation.lattice
        rows = node_coverage(lattice, touched_nodes(lattice, observation.grid, pixels)) if lattice else coverage
        total, count = combine(comm, self.centres).T
        return Footprint(
            coverage, Tiling.of(rows, observation.nside, columns), region,
            np.where(count > 0, total / np.maximum(count, 1), np.nan), combine(comm, self.scanset_weights),
            counts | {"pixels where Q and U cannot be separated": int((~coverage.separable).sum())},
            comm.allreduce(self.largest, MPI.MAX), self.selection,
        )  # fmt: skip


def _blemishes(observation: Observation, track: Track) -> dict[str, int]:
    if not len(track.rows) or not track.streams:
        return {"dead pair-scansets": 1}
    scanset, lengths = observation.survey.open(track.scanset), track.lengths
    order = max((step.order for step in track.filters.steps if isinstance(step, Polynomial)), default=0)
    return {
        "samples": int(lengths.sum()),
        "flagged samples": int(np.diff(scanset.halfscans).sum() - lengths.sum()),
        "NaN values under a flag": track.samples.hidden,
        "halfscans with every sample flagged": int((lengths == 0).sum()),
        "halfscans too short for the polynomial": int(((lengths > 0) & (lengths <= order)).sum()),
        "samples off the map": int((track.rows[track.good] < 0).sum()),
    }


def find_footprints(
    observation: Observation,
    comm: Comm,
    selections: Sequence[Selection] = (Selection(),),
    control: Control | None = None,
    data: bool = False,
) -> list[Footprint]:
    """Collective: one footprint per selection. With `data`, the timestreams are read and checked too."""
    survey, costs = observation.survey, observation.costs
    tallies = [_Tally(observation, selection) for selection in selections]
    counts: Counter[str] = Counter()
    inspector = Inspector(survey)

    def visit(unit: int) -> float:
        if observation.common_scanset(unit) >= 0:
            for tally in tallies:
                tally.add_common_mode(unit)
            return costs[unit]
        for track in observation.read(unit, data):
            inspector.check_steps(track)
            counts.update(_blemishes(observation, track))
            inspector.add_timestreams(track)
            thin = track.thinned()
            inspector.add_pointing(track, thin)
            if isinstance(thin, ThinTrack):
                counts["cells after thinning"] += len(thin.timeline)
            for tally in tallies:
                tally.add(unit, thin)
        for tally in tallies:
            tally.end_unit()
        return costs[unit]

    progress = Progress(comm, "footprint", costs.sum(), control)
    for work in progress.rounds(np.flatnonzero(balance(costs, comm.size) == comm.rank).tolist(), visit):
        progress.advance(work)
    inspector.check_pointing(observation.filters, comm)
    inspector.check_timestreams(comm)
    total = dict(sum(collect(comm, counts), Counter()))
    return [tally.footprint(total, comm) for tally in tallies]


def require_polarization(coverage: Coverage, source: str) -> None:
    """Refuse a coverage with nothing to purify."""
    if not coverage.separable.any():
        raise InputError(
            f"{source}: psi: the angles cannot separate Q from U in any pixel; each pixel needs two detector angles "
            "that differ by other than a multiple of 90 degrees, with weight_diff above 0, and in degrees, not radians"
        )
    if not coverage.n_observed:
        raise InputError("map.apodization: zero on every pixel that is observed in Q and U")
