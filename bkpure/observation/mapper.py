"""Maps from timestreams: filter, bin and deproject actual samples. Independent of the matrix, which it checks."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from ..arrays import Array, offsets
from ..errors import InputError
from ..filters.deprojection import Regression, merge
from ..filters.settings import Filters
from ..filters.track import Track
from ..io.checkpoint import Checkpoint
from ..io.product import save_arrays
from ..parallel.comm import Comm, combine, private, together
from ..parallel.progress import Control, Progress
from ..scans.timeline import Stream
from ..sky.templates import LeakageTemplates
from .common_mode import ScansetTracks, SharedAmounts, solve_amounts
from .coverage import Block
from .footprint import Footprint, block_of, deal_units, find_footprints
from .inspection import Inspector
from .observation import Observation, Selection

Source = Callable[[Track, Stream], Array | None]


class FitKey(NamedTuple):
    """Feeds with the same filters, selection and scan direction share their fit of the templates."""

    filters: Filters | None
    selection: Selection
    falling: bool | None


@dataclass(frozen=True)
class Feed:
    """`count` realisations to be mapped. `t` and `qu` give a stream's fresh timestreams (n, count), or None.

    A `t` of one column serves every realisation. Other `filters` can stand in for the observation's;
    `by_direction` deprojects each scan direction apart. With `signs` (n_scanset, count, n_flip) each realisation is
    mapped n_flip times, with every scanset multiplied by its sign; its maps are then adjacent. With a `part`, the
    map is that of its selection of the samples, under its own weights.
    """

    count: int
    t: Source | None
    qu: Source | None
    filters: Filters | None = None
    by_direction: bool = False
    signs: Array | None = None
    part: Footprint | None = None

    @property
    def selection(self) -> Selection:
        return self.part.selection if self.part else Selection()

    def sides(self, deprojected: bool) -> list[bool | None]:
        """The scan directions that are binned apart, as falling or not. None stands for both together."""
        if self.selection.falling is None and deprojected and self.by_direction:
            return [False, True]
        return [self.selection.falling]

    @property
    def n_map(self) -> int:
        return self.count * (1 if self.signs is None else self.signs.shape[2])

    def timestreams(self, track: Track, stream: Stream) -> Array | None:
        source = self.t if block_of(stream) is Block.T else self.qu
        return source(track, stream) if source else None

    def binned(self, track: Track, stream: Stream, timestreams: Array) -> Array:
        """One track's sums (n_pixel, c, n_map) of filtered timestreams. Filters are linear, so signs can come last."""
        binned = track.binned(timestreams, stream)
        if self.signs is None:
            return binned
        return (binned[..., None] * self.signs[track.scanset]).reshape(*binned.shape[:2], self.n_map)

    @property
    def deprojected(self) -> bool:
        return self.filters is None or bool(self.filters.deproject)


def recorded(track: Track, stream: Stream) -> Array | None:
    """The timestream in the scanset."""
    values = track.samples.values[stream]
    return None if values is None else values[:, None].copy()


class _Deprojection:
    """One unit's maps of Q and U, which wait for the fit of the templates (method.md, equation 2.5)."""

    def __init__(self, templates: LeakageTemplates) -> None:
        self.templates = templates
        self._fits: dict[FitKey, Regression] = {}
        self._fitted: set[tuple[FitKey, int]] = set()
        self._pieces: dict[tuple[int, FitKey], list[tuple[Array, Array]]] = {}

    def add(self, index: int, key: FitKey, track: Track, sums: Array) -> None:
        """One track's sums for feed number `index`."""
        self._pieces.setdefault((index, key), []).append((track.pixels, sums))
        if (key, track.scanset) not in self._fitted:
            self._fitted.add((key, track.scanset))
            self._fits.setdefault(key, Regression(self.templates, key.filters)).add(track)

    def deprojected(self) -> Iterator[tuple[int, Array, Array]]:
        """Each feed's number, with some pixels and its sums on them."""
        solved = {key: fit.solve() for key, fit in self._fits.items() if fit}
        for (index, key), pieces in self._pieces.items():
            pixels, sums = merge(pieces)
            if key in solved:
                fit_pixels, left, right = solved[key]
                pixels, sums = merge([(pixels, sums), (fit_pixels, np.zeros((1, *sums.shape[1:])))])
                amounts = np.tensordot(right, sums, axes=([0, 1], [0, 1]))
                sums -= np.tensordot(left, amounts, axes=1)
            yield index, pixels, sums


class _Mapper:
    """One rank's noise-weighted `sums` (n_pixel, 3, n_map), with the feeds' maps side by side."""

    def __init__(self, observation: Observation, footprint: Footprint, feeds: Sequence[Feed], data: bool) -> None:
        self.observation = observation
        self.feeds = feeds
        self.data = data
        self.pixels = footprint.coverage.pixels
        self.templates: LeakageTemplates | None = observation.templates(footprint.region)
        bounds = offsets([feed.n_map for feed in feeds])
        self.columns = [slice(*pair) for pair in itertools.pairwise(bounds)]
        self.sums = np.zeros((len(self.pixels), 3, bounds[-1]))
        self.inspector = Inspector(observation.survey)

    def _add_sums(self, index: int, pixels: Array, block: Block, sums: Array) -> None:
        self.sums[np.searchsorted(self.pixels, pixels), block.stokes, self.columns[index]] += sums

    def _add(self, index: int, track: Track, stream: Stream, timestreams: Array) -> None:
        """Bin one feed's filtered timestreams straight into the maps."""
        self._add_sums(index, track.pixels, block_of(stream), self.feeds[index].binned(track, stream, timestreams))

    def add_common_mode(self, scanset: int) -> None:
        """Add what the steps that couple a scanset's detectors take from them all."""
        tracks = ScansetTracks(self.observation, scanset, self.data)
        pairs = self.observation.survey.headers[scanset].pairs
        mapping = [
            (index, feed)
            for index, feed in enumerate(self.feeds)
            if any(feed.selection.has(scanset, pair) for pair in pairs)
        ]
        shared: dict[tuple[int, Stream], SharedAmounts] = {}
        for track in tracks:
            for (index, feed), stream in itertools.product(mapping, track.streams):
                filters = feed.filters or track.filters
                if filters.couples(stream) and (timestreams := feed.timestreams(track, stream)) is not None:
                    shared.setdefault((index, stream), SharedAmounts(filters, stream)).add(track, timestreams)
        solve_amounts(shared.values(), tracks)
        for track in tracks:
            for (index, stream), amounts in shared.items():
                if stream in track.streams and (part := self.feeds[index].selection.apply(track)):
                    self._add(index, part, stream, amounts.change(track))

    def _add_track(self, track: Track, deprojection: _Deprojection | None) -> None:
        direction = cache(track.direction)
        for (index, feed), stream in itertools.product(enumerate(self.feeds), track.streams):
            if not feed.selection.takes(track) or (timestreams := feed.timestreams(track, stream)) is None:
                continue
            timestreams = track.filtered(timestreams, stream, feed.filters)
            waiting = deprojection if block_of(stream) is Block.QU and feed.deprojected else None
            for side in feed.sides(waiting is not None):
                part, samples = (track, slice(None)) if side is None else direction(side)
                if waiting is None:
                    self._add(index, part, stream, timestreams[samples])
                else:
                    key = FitKey(feed.filters, feed.selection, side)
                    waiting.add(index, key, part, feed.binned(part, stream, timestreams[samples]))

    def add_unit(self, unit: int) -> None:
        """Add one pair's or detector's share over a phase."""
        deprojection = None if self.templates is None else _Deprojection(self.templates)
        for track in self.observation.read(unit, self.data):
            if track.alive:
                self.inspector.add_timestreams(track)
                self._add_track(track if self.data else track.thinned(), deprojection)
        if deprojection:
            for index, pixels, sums in deprojection.deprojected():
                self._add_sums(index, pixels, Block.QU, sums)


def map_timestreams(
    observation: Observation,
    footprint: Footprint,
    feeds: Mapping[str, Feed],
    comm: Comm,
    *,
    data: bool = False,
    label: str = "map",
    control: Control | None = None,
    checkpoint: Checkpoint | None = None,
) -> dict[str, Array]:
    """Collective: unapodized compact maps of every feed, in one pass over the scans.

    `data` reads the timestreams, and maps them at their full rate. Simulations are mapped on thinned tracks.
    """
    with together(comm):
        mapper = _Mapper(observation, footprint, list(feeds.values()), data)
    costs = observation.costs
    done = np.isnan(footprint.centres)
    total = costs[~done].sum()
    if checkpoint and (saved := checkpoint.restore("mapsums", comm)):
        done = saved.arrays["done"]
        if comm.rank == 0:
            mapper.sums += saved.arrays["sums"]
    mine = np.zeros(len(done), np.int32)

    def visit(unit: int) -> float:
        mine[unit] = 1
        if (scanset := observation.common_scanset(unit)) < 0:
            mapper.add_unit(unit)
        else:
            mapper.add_common_mode(scanset)
        return costs[unit]

    def save() -> None:
        if checkpoint:
            state = {"done": done | (combine(comm, mine.copy()) > 0), "sums": combine(comm, mapper.sums.copy())}
            save_arrays(checkpoint.path, "mapsums", comm, {"key": checkpoint.key}, state)

    progress = Progress(comm, label, total, control, total - costs[~done].sum())
    for work in progress.rounds(deal_units(observation, footprint.centres, done, comm), visit):
        progress.advance(work, save if checkpoint else None)
    mapper.inspector.check_timestreams(comm)
    sums = combine(comm, mapper.sums)
    return {
        name: (feed.part or footprint).coverage.on_pixels(mapper.pixels).normalise(sums[:, :, columns])
        for (name, feed), columns in zip(feeds.items(), mapper.columns, strict=True)
    }


def map_recorded(
    observation: Observation, footprint: Footprint, comm: Comm, control: Control | None = None,
    checkpoint: Checkpoint | None = None,
) -> Array:  # fmt: skip
    """Collective: the unapodized compact map of the timestreams in the scansets."""
    survey = observation.survey
    if not survey.has_data:
        name = next((header.name for header in survey.headers if not header.streams), survey.name)
        raise InputError(f"{name}: {', '.join(survey.streams)}: missing, and a map needs timestreams")
    feeds = {"data": Feed(1, recorded, recorded)}
    maps = map_timestreams(observation, footprint, feeds, comm, data=True, control=control, checkpoint=checkpoint)
    return maps["data"]


def make_map(observation: Observation, comm: Comm) -> Array:
    """Collective: filter, bin and deproject a survey's own timestreams (paper, section 4.15).

    Parameters
    ----------
    observation
        The scans, which must hold timestreams, with the filters and the grid.
    comm
        The MPI communicator.

    Returns
    -------
    ndarray, shape (3, n_grid_pixel)
        Unapodized T, Q and U in uK and COSMO, NaN where unobserved.
    """
    comm = private(comm)
    (footprint,) = find_footprints(observation, comm)
    return footprint.coverage.expand(map_recorded(observation, footprint, comm))[0]
