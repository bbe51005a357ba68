"""A first pass over the scans: it checks every sample, sums the weights, and finds which entries R has."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array, ratio, relabel
from ..errors import InputError
from ..filters.chain_track import ThinTrack
from ..filters.fits import Polynomial
from ..filters.track import Track
from ..parallel.comm import Comm, balance, collect, combine
from ..parallel.mpi import MPI
from ..parallel.progress import Control, Progress
from ..scans.timeline import STOKES, Stream
from ..sky.fine import Region
from .basis import node_coverage, touched_nodes
from .common_mode import scanset_tracks
from .coverage import Block, Coverage
from .inspection import Inspector
from .observation import Observation, Selection
from .tiling import SkyPixels, Tiling

MAX_LISTED_COLUMNS = 200_000_000
"""Over all tiles; every rank holds these lists. The paper's size has 1.6 million."""


@dataclass(frozen=True, eq=False)
class Footprint:
    """What the first pass learns of a selection of the scans. The rows of `tiling` are nodes, if there is a lattice."""

    coverage: Coverage
    tiling: Tiling
    region: Region
    """The part of the sphere that the samples see."""
    centres: Array
    """For each unit of work, the mean label of the rows that it adds to; NaN if it adds nothing."""
    scanset_weights: Array
    """Each scanset's total weight in Q and U."""
    counts: dict[str, int]
    """The samples, and the blemishes met."""
    largest_block: int
    """The entries of the largest track's share of R."""
    selection: Selection

    def stored(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """Its entries in a product's header and arrays."""
        header = {
            "counts": self.counts,
            "largest_block": self.largest_block,
            "theta": [self.region.low, self.region.high],
        }
        arrays = {"centres": self.centres, "scanset_weights": self.scanset_weights, "sectors": self.region.sectors}
        for more_header, more_arrays in (self.coverage.stored(), self.tiling.stored()):
            header |= more_header
            arrays |= more_arrays
        return header, arrays

    @classmethod
    def restored(cls, header: Mapping[str, Any], arrays: Mapping[str, Array]) -> "Footprint":
        low, high = header["theta"]
        return cls(
            coverage=Coverage.restored(header, arrays),
            tiling=Tiling.restored(header, arrays),
            region=Region(low, high, arrays["sectors"]),
            centres=arrays["centres"],
            scanset_weights=arrays["scanset_weights"],
            counts=header["counts"],
            largest_block=header["largest_block"],
            selection=Selection(),
        )


def block_of(stream: Stream) -> Block:
    """The block of R that a stream adds to."""
    return Block.T if STOKES[stream] == "T" else Block.QU


def deal_units(observation: Observation, centres: Array, done: Array, comm: Comm) -> list[int]:
    """This rank's share of the units not done.

    They are dealt by declination, as rows are, so that most pieces stay on the rank that makes them; and in equal
    cost. A rank takes its own phase by phase, so that it opens each scanset once.
    """
    units = np.flatnonzero(~done)
    units = units[np.argsort(centres[units], kind="stable")]
    mine = units[balance(observation.costs[units], comm.size) == comm.rank]
    return sorted(mine.tolist(), key=observation.phase)


class _Marks:
    """One rank's record of the sky pixels that each tile acts on: a bit set over the whole sky for each."""

    def __init__(self, nside: int) -> None:
        self._n_byte = -(-12 * nside**2 // 8)
        self._bits: dict[tuple[int, int], Array] = {}

    def _of(self, block: int, label: int) -> Array:
        if (block, label) not in self._bits:
            self._bits[block, label] = np.zeros(self._n_byte, np.uint8)
        return self._bits[block, label]

    def mark(self, block: Block, labels: Array, sky_pixels: Array) -> None:
        """Each of these tiles acts on all these sorted sky pixels."""
        places, bits = np.divmod(sky_pixels, 8)
        firsts = np.flatnonzero(np.diff(places, prepend=-1))
        masks = np.bitwise_or.reduceat(1 << bits, firsts).astype(np.uint8)
        places = places[firsts]
        for label in labels:
            self._of(block, int(label))[places] |= masks

    def sky_pixels(self, comm: Comm) -> SkyPixels:
        """Collective: the marks of all ranks, which are used up."""
        found: SkyPixels = {block: {} for block in Block}
        listed = 0
        for block, label in sorted(set().union(*collect(comm, set(self._bits)))):
            marks = combine(comm, self._of(block, label), MPI.BOR)
            del self._bits[block, label]
            used = np.flatnonzero(marks != 0)
            places, bits = np.nonzero(np.unpackbits(marks[used, None], axis=1, bitorder="little"))
            found[block][label] = 8 * used[places] + bits
            listed += len(bits)
            if listed > MAX_LISTED_COLUMNS:
                raise InputError(
                    f"map, sky.nside: R's tiles would list more than the limit of {MAX_LISTED_COLUMNS:,} sky pixels, "
                    "which is terabytes of matrix; use coarser pixels, or purifier.basis_deg"
                )
        return found


class _Tally:
    """One rank's sums for one selection."""

    def __init__(self, observation: Observation, selection: Selection) -> None:
        self.observation = observation
        self.selection = selection
        # Only the pages that are hit become memory, and `hit` lists the pixels, so a large grid costs nothing.
        self.weights = np.zeros((observation.grid.size, 4))
        self.hit = [np.zeros(0, np.int64)]
        self.marks = _Marks(observation.nside)
        self.region = Region()
        self.largest_block = 0
        self.centre_totals = np.zeros(len(observation.costs))
        self.centre_counts = np.zeros(len(observation.costs))
        self.scanset_weights = np.zeros(len(observation.survey.headers))
        self._coupled: list[tuple[Array, Array]] = []

    def _tiles(self, unit: int, pixels: Array) -> Array:
        """The labels of the tiles that these map pixels go into. The unit's centre moves towards them."""
        grid = self.observation.grid
        lattice = self.observation.lattice
        rows = touched_nodes(lattice, grid, pixels) if lattice else pixels
        self.centre_totals[unit] += rows.mean()
        self.centre_counts[unit] += 1
        return np.unique((lattice or grid).tiles(rows))

    def add(self, unit: int, whole: Track) -> None:
        track = self.selection.apply(whole)
        if track is None:
            return
        fresh = track.pixels[~self.weights[track.pixels].any(axis=1)]
        if len(fresh):
            self.hit.append(fresh)
        self.weights[track.pixels] += track.weight_maps
        self.region.include(track.samples.theta, track.samples.phi)
        self.scanset_weights[track.scanset] += track.weight_qu * track.lengths.sum()

        tiles = self._tiles(unit, track.pixels)
        sampled, _ = self.observation.sampling(track)
        sky_pixels, _ = relabel(sampled.ravel())
        self.largest_block = max(self.largest_block, 4 * len(track.pixels) * len(sky_pixels))
        if track.weight_t:
            self.marks.mark(Block.T, tiles, sky_pixels)
        if track.weight_qu and self.observation.filters.deproject:
            self._coupled.append((tiles, sky_pixels))
        elif track.weight_qu:
            self.marks.mark(Block.QU, tiles, sky_pixels)

    def end_unit(self) -> None:
        """Deprojection couples every pixel that the unit hits to all the sky that it sees."""
        if self._coupled:
            tiles, _ = relabel(np.concatenate([tiles for tiles, _ in self._coupled]))
            sky_pixels, _ = relabel(np.concatenate([sky_pixels for _, sky_pixels in self._coupled]))
            self.marks.mark(Block.QU, tiles, sky_pixels)
        self._coupled = []

    def add_common_mode(self, unit: int) -> None:
        """It couples every pixel that the scanset hits to all the sky that any of its detectors sees."""
        observation = self.observation
        pixels = dict.fromkeys(Block, np.zeros(0, np.int64))
        sky_pixels = dict.fromkeys(Block, np.zeros(0, np.int64))
        for track in scanset_tracks(observation, observation.common_scanset(unit)):
            self.region.include(track.samples.theta, track.samples.phi)
            chosen = self.selection.apply(track)
            coupled = [stream for stream in track.streams if observation.filters.couples(stream)]
            for block in set(map(block_of, coupled)):
                sampled, _ = observation.sampling(track)
                sky_pixels[block] = np.union1d(sky_pixels[block], sampled)
                if chosen:
                    pixels[block] = np.union1d(pixels[block], chosen.pixels)
        for block in Block:
            if len(pixels[block]):
                self.marks.mark(block, self._tiles(unit, pixels[block]), sky_pixels[block])

    def _refuse_empty(self, counts: dict[str, int]) -> None:
        survey = self.observation.survey
        if not np.diff(survey.open(0).halfscans).any():
            raise InputError(f"{survey.headers[0].name}: halfscans: there are none, so no sample is used")
        cause = "every sample is flagged or has zero weight"
        if counts.get("samples off the map"):
            grid = self.observation.grid.describe()
            cause = f"the pointing misses the map altogether; check it against [map], {grid}"
        raise InputError(f"{survey.name}: ra, dec, flags, weights: {cause}")

    def footprint(self, counts: dict[str, int], comm: Comm) -> Footprint:
        """Collective: from the sums of all ranks."""
        observation = self.observation
        pixels = np.unique(np.concatenate(collect(comm, np.concatenate(self.hit))))
        weights = combine(comm, self.weights[pixels])
        weighted = weights.any(axis=1)
        if not weighted.any():
            self._refuse_empty(counts)
        coverage = Coverage(observation.grid, pixels[weighted], weights[weighted])
        rows = coverage
        if observation.lattice:
            rows = node_coverage(
                observation.lattice, touched_nodes(observation.lattice, coverage.grid, coverage.pixels)
            )
        n_track = combine(comm, self.centre_counts)
        centres = np.where(n_track > 0, ratio(combine(comm, self.centre_totals), n_track), np.nan)
        region = Region()
        for part in collect(comm, self.region):
            region |= part
        return Footprint(
            coverage=coverage,
            tiling=Tiling.of(rows, observation.nside, self.marks.sky_pixels(comm)),
            region=region,
            centres=centres,
            scanset_weights=combine(comm, self.scanset_weights),
            counts=counts | {"pixels where Q and U cannot be separated": int((~coverage.separable).sum())},
            largest_block=comm.allreduce(self.largest_block, MPI.MAX),
            selection=self.selection,
        )


def _blemishes(observation: Observation, track: Track) -> dict[str, int]:
    if not len(track.rows) or not track.streams:
        return {"dead pair-scansets": 1}
    scanset = observation.survey.open(track.scanset)
    lengths = track.lengths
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
    costs = observation.costs
    tallies = [_Tally(observation, selection) for selection in selections]
    counts: Counter[str] = Counter()
    inspector = Inspector(observation.survey)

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
    mine = np.flatnonzero(balance(costs, comm.size) == comm.rank)
    for work in progress.rounds(mine.tolist(), visit):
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
