"""Maps from timestreams: filter, bin and deproject actual samples. Independent of the matrix, which it checks."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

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
from .common_mode import CommonTimestream, scanset_tracks
from .footprint import Footprint, deal_units, find_footprints
from .inspection import Inspector
from .observation import Observation

Source = Callable[[Track, Stream], Array | None]


@dataclass(frozen=True)
class Feed:
    """`count` realisations to be mapped. `t` and `qu` give a stream's fresh timestreams (n, count), or None.

    A `t` of one column serves every realisation. Other `filters` can stand in for the observation's;
    `by_direction` deprojects each scan direction apart. With `signs` (n_scanset, count, n_flip) each realisation is
    mapped n_flip times, with every scanset multiplied by its sign; its maps are then adjacent.
    """

    count: int
    t: Source | None
    qu: Source | None
    filters: Filters | None = None
    by_direction: bool = False
    signs: Array | None = None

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
        modes: dict[tuple[int, Stream], CommonTimestream] = {}
        for track in scanset_tracks(self.observation, scanset, self.data):
            for (index, feed), stream in itertools.product(enumerate(self.feeds), track.streams):
                steps = (feed.filters or track.filters).chains[stream].around_common_mode
                if steps and (timestreams := feed.timestreams(track, stream)) is not None:
                    modes.setdefault((index, stream), CommonTimestream(*steps, stream)).add(track, timestreams)
        for track in scanset_tracks(self.observation, scanset, self.data):
            for (index, stream), mode in modes.items():
                if track.alive and stream in track.streams:
                    self._add(index, track, stream, mode.share(track))

    def add_unit(self, unit: int) -> None:
        fits: dict[tuple[Filters | None, bool, int], Regression] = {}
        pieces: dict[tuple[int, int], list[tuple[Array, Array]]] = {}
        for track in self.observation.read(unit, self.data):
            if not track.alive:
                continue
            self.inspector.add_timestreams(track)
            track = track if self.data else track.thinned()
            by_direction = self.templates and any(feed.by_direction for feed in self.feeds)
            halves = [track.direction(False), track.direction(True)] if by_direction else []
            fitted = set()
            for (index, feed), stream in itertools.product(enumerate(self.feeds), track.streams):
                if (timestreams := feed.timestreams(track, stream)) is None:
                    continue
                timestreams = track.filtered(timestreams, stream, feed.filters)
                if STOKES[stream] == "T" or not (self.templates and feed.deprojected):
                    self._add(index, track, stream, timestreams)
                    continue
                for side, (part, samples) in enumerate(halves if feed.by_direction else [(track, slice(None))]):
                    binned = part.binned(timestreams[samples], stream)
                    pieces.setdefault((index, side), []).append((part.pixels, feed.flipped(binned, track.scanset)))
                    key = feed.filters, feed.by_direction, side
                    if key not in fitted:
                        fits.setdefault(key, Regression(self.templates, feed.filters)).add(part)
                        fitted.add(key)
        solved = {key: fit.solve() for key, fit in fits.items() if fit}
        for (index, side), parts in pieces.items():
            pixels, pairmap = merge(parts)
            key = self.feeds[index].filters, self.feeds[index].by_direction, side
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
    maps = footprint.coverage.normalise(combine(comm, mapper.sums))
    return {name: maps[:, :, columns] for name, columns in zip(feeds, mapper.columns, strict=True)}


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
