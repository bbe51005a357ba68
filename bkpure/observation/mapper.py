"""Maps from timestreams: filter, bin and deproject actual samples. Independent of the matrix, which it checks."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache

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
from ..scans.timeline import STOKES, Stream
from ..sky.templates import LeakageTemplates
from .common_mode import ScansetTracks, SharedAmounts, solve_amounts
from .footprint import Footprint, deal_units, find_footprints
from .inspection import Inspector
from .observation import Observation, Selection

Source = Callable[[Track, Stream], Array | None]
FitKey = tuple[Filters | None, Selection, bool | None]
"""Feeds with the same filters, selection and scan direction share their fit of the templates."""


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
        source = self.t if STOKES[stream] == "T" else self.qu
        return source(track, stream) if source else None

    def flipped(self, binned: Array, scanset: int) -> Array:
        """One track's sums (n_pixel, c, count) as (n_pixel, c, n_map). Filters are linear, so signs can come last."""
        if self.signs is None:
            return binned
        return (binned[..., None] * self.signs[scanset]).reshape(*binned.shape[:2], self.n_map)

    @property
    def deprojected(self) -> bool:
        return self.filters is None or bool(self.filters.deproject)


def recorded(track: Track, stream: Stream) -> Array | None:
    """The timestream in the scanset."""
    values = track.samples.values[stream]
    return None if values is None else values[:, None].copy()


class _Mapper:
    def __init__(self, observation: Observation, footprint: Footprint, feeds: Sequence[Feed], data: bool) -> None:
        self.observation, self.feeds, self.data = observation, feeds, data
        self.pixels = footprint.coverage.pixels
        self.templates: LeakageTemplates | None = observation.templates(footprint.region)
        bounds = offsets([feed.n_map for feed in feeds])
        self.columns = [slice(*pair) for pair in itertools.pairwise(bounds)]
        self.sums = np.zeros((len(self.pixels), 3, bounds[-1]))
        self.inspector = Inspector(observation.survey)

    def _add(self, index: int, track: Track, stream: Stream, timestreams: Array) -> None:
        """Bin one feed's filtered timestreams straight into the maps."""
        binned = self.feeds[index].flipped(track.binned(timestreams, stream), track.scanset)
        stokes = slice(1) if STOKES[stream] == "T" else slice(1, 3)
        self.sums[np.searchsorted(self.pixels, track.pixels), stokes, self.columns[index]] += binned

    def add_common_mode(self, scanset: int) -> None:
        """Add what the steps that couple a scanset's detectors take from them all."""
        tracks = ScansetTracks(self.observation, scanset, self.data)
        shared: dict[tuple[int, Stream], SharedAmounts] = {}
        for track in tracks:
            for (index, feed), stream in itertools.product(enumerate(self.feeds), track.streams):
                filters = feed.filters or track.filters
                if filters.couples(stream) and (timestreams := feed.timestreams(track, stream)) is not None:
                    shared.setdefault((index, stream), SharedAmounts(filters, stream)).add(track, timestreams)
        solve_amounts(shared.values(), tracks)
        for track in tracks:
            for (index, stream), amounts in shared.items():
                if stream in track.streams and (part := self.feeds[index].selection.apply(track)):
                    self._add(index, part, stream, amounts.change(track))

    def add_unit(self, unit: int) -> None:
        fits: dict[FitKey, Regression] = {}
        pieces: dict[tuple[int, FitKey], list[tuple[Array, Array]]] = {}
        for track in self.observation.read(unit, self.data):
            if not track.alive:
                continue
            self.inspector.add_timestreams(track)
            track = track if self.data else track.thinned()
            direction, fitted = cache(track.direction), set()
            for (index, feed), stream in itertools.product(enumerate(self.feeds), track.streams):
                if not feed.selection.takes(track) or (timestreams := feed.timestreams(track, stream)) is None:
                    continue
                timestreams = track.filtered(timestreams, stream, feed.filters)
                templates = self.templates if STOKES[stream] != "T" and feed.deprojected else None
                for side in feed.sides(templates is not None):
                    part, samples = (track, slice(None)) if side is None else direction(side)
                    if templates is None:
                        self._add(index, part, stream, timestreams[samples])
                        continue
                    key, binned = (feed.filters, feed.selection, side), part.binned(timestreams[samples], stream)
                    pieces.setdefault((index, key), []).append((part.pixels, feed.flipped(binned, track.scanset)))
                    if key not in fitted:
                        fits.setdefault(key, Regression(templates, feed.filters)).add(part)
                        fitted.add(key)
        solved = {key: fit.solve() for key, fit in fits.items() if fit}
        for (index, key), parts in pieces.items():
            pixels, pairmap = merge(parts)
            if key in solved:
                fit_pixels, left, right = solved[key]
                pixels, pairmap = merge([(pixels, pairmap), (fit_pixels, np.zeros((1, *pairmap.shape[1:])))])
                pairmap -= np.tensordot(left, np.tensordot(right, pairmap, axes=([0, 1], [0, 1])), axes=1)
            self.sums[np.searchsorted(self.pixels, pixels), 1:, self.columns[index]] += pairmap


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
        mapper.sums += saved.arrays["sums"] * (comm.rank == 0)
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
    return map_timestreams(observation, footprint, feeds, comm, data=True, control=control, checkpoint=checkpoint)[
        "data"
    ]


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
