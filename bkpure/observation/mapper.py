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
from ..sky.templates import LeakageTemplates
from .footprint import Footprint, deal_units, find_footprints
from .inspection import Inspector
from .observation import Observation

Source = Callable[[Track], Array | None]


@dataclass(frozen=True)
class Feed:
    """`count` realisations to be mapped. `sum` and `diff` give a track's fresh timestreams (n, count), or None.

    A `sum` of one column serves every realisation. Other `filters` can stand in for the observation's;
    `by_direction` deprojects each scan direction apart. With `signs` (n_scanset, count, n_flip) each realisation is
    mapped n_flip times, with every scanset multiplied by its sign; its maps are then adjacent.
    """

    count: int
    sum: Source | None
    diff: Source | None
    filters: Filters | None = None
    by_direction: bool = False
    signs: Array | None = None

    @property
    def n_map(self) -> int:
        return self.count * (1 if self.signs is None else self.signs.shape[2])

    def flipped(self, binned: Array, scanset: int) -> Array:
        """One track's sums (n_pixel, c, count) as (n_pixel, c, n_map). Filters are linear, so signs can come last."""
        if self.signs is None:
            return binned
        return (binned[..., None] * self.signs[scanset]).reshape(*binned.shape[:2], self.n_map)

    @property
    def deprojected(self) -> bool:
        return self.filters is None or bool(self.filters.deproject)


def recorded(stream: str) -> Source:
    """The "sum" or "diff" timestreams in the scansets."""

    def source(track: Track) -> Array | None:
        values = getattr(track.samples, stream)
        return None if values is None else values[:, None].copy()

    return source


class _Mapper:
    def __init__(self, observation: Observation, footprint: Footprint, feeds: Sequence[Feed], data: bool) -> None:
        self.observation, self.feeds, self.data = observation, feeds, data
        self.pixels = footprint.coverage.pixels
        self.templates: LeakageTemplates | None = observation.templates(footprint.region)
        bounds = offsets([feed.n_map for feed in feeds])
        self.columns = [slice(*pair) for pair in itertools.pairwise(bounds)]
        self.sums = np.zeros((len(self.pixels), 3, bounds[-1]))
        self.inspector = Inspector(observation.survey)

    def add_unit(self, unit: int) -> float:
        fits: dict[tuple[Filters | None, bool, int], Regression] = {}
        pieces: dict[tuple[int, int], list[tuple[Array, Array]]] = {}
        for track in self.observation.read(unit, self.data):
            if not track.alive:
                continue
            self.inspector.add_timestreams(track)
            halves = [track.direction(False), track.direction(True)] if any(f.by_direction for f in self.feeds) else []
            fitted = set()
            for index, feed in enumerate(self.feeds):
                if feed.sum and track.weight_sum and (streams := feed.sum(track)) is not None:
                    binned = track.bin_sum(track.filtered(streams, "sum", feed.filters))
                    rows = np.searchsorted(self.pixels, track.pixels)
                    self.sums[rows, :1, self.columns[index]] += feed.flipped(binned, track.scanset)
                if not (feed.diff and track.weight_diff) or (streams := feed.diff(track)) is None:
                    continue
                streams = track.filtered(streams, "diff", feed.filters)
                start = 0
                for side, part in enumerate(halves if feed.by_direction else [track]):
                    binned = part.bin_diff(streams[start : start + len(part.rows)])
                    pieces.setdefault((index, side), []).append((part.pixels, feed.flipped(binned, track.scanset)))
                    start += len(part.rows)
                    key = feed.filters, feed.by_direction, side
                    if self.templates and feed.deprojected and key not in fitted:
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
        return self.observation.survey.costs[unit]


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
    """Collective: unapodized compact maps of every feed, in one pass over the scans. `data` reads the timestreams."""
    with together(comm):
        mapper = _Mapper(observation, footprint, list(feeds.values()), data)
    costs = observation.survey.costs
    done = np.isnan(footprint.centres)
    total = costs[~done].sum()
    if checkpoint and (saved := checkpoint.restore("mapsums", comm)):
        done = saved.arrays["done"]
        mapper.sums += saved.arrays["sums"] * (comm.rank == 0)
    mine = np.zeros(len(done), np.int32)

    def visit(unit: int) -> float:
        mine[unit] = 1
        return mapper.add_unit(unit)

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
        raise InputError(f"{name}: sum, diff: missing, and a map needs timestreams")
    feeds = {"data": Feed(1, recorded("sum"), recorded("diff"))}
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
