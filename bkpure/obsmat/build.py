"""Building R: each rank takes its own units, and their pieces are reduced into the distributed tiles."""

import logging
from collections.abc import Iterable, Sequence

import numpy as np

from ..arrays import Array
from ..filters.chain_track import ChainTrack
from ..filters.deprojection import Regression, merge
from ..filters.track import FitTrack, Track
from ..io.checkpoint import Checkpoint
from ..observation.footprint import Footprint, deal_units, find_footprints
from ..observation.observation import Observation, Selection, UnitTracks
from ..parallel.comm import Comm, combine, private, together
from ..parallel.progress import Control, Progress
from ..sky.fine import Region
from ..sky.templates import LeakageTemplates
from .block import Patch, Update, regressed, track_patches
from .chain_block import chain_patches
from .common_block import common_updates
from .matrix import ObservationMatrix
from .reduction import Reducer

log = logging.getLogger("bkpure")


def _patches(track: Track, sky_pixels: Array, weights: Array) -> Iterable[Patch]:
    if isinstance(track, ChainTrack):
        return chain_patches(track, sky_pixels, weights)
    assert isinstance(track, FitTrack)
    return track_patches(track, sky_pixels, weights)


def _add_common_mode(observation: Observation, scanset: int, selection: Selection, reducer: Reducer) -> None:
    for stream in observation.survey.streams:
        for update in common_updates(observation, scanset, stream, selection):
            reducer.add(update)


def _add_unit(tracks: UnitTracks, selection: Selection, templates: LeakageTemplates | None, reducer: Reducer) -> None:
    """D times the sum of P over the phase: every P, less left (right^T sum of P)."""
    rank = 0
    if templates:
        regression = Regression(templates)
        for track in tracks.selected(selection):
            regression.add(track)
        if regression:
            pixels, left, right = regression.solve()
            rank = left.shape[2]
    fits = []
    for track in tracks.selected(selection):
        for patch in _patches(track, *tracks.observation.sampling(track)):
            reducer.add(patch)
            if rank and 2 in patch.mix:
                fits.append((patch.columns, regressed(patch, right[np.searchsorted(pixels, patch.pixels)])))
    if fits:
        columns, fit = merge(fits)
        reducer.add(Update(pixels, columns, left.reshape(-1, rank), np.ascontiguousarray(fit.reshape(-1, rank).T)))


def _resume(checkpoints: Sequence[Checkpoint], comm: Comm) -> tuple[list[ObservationMatrix], Array] | None:
    saved = [product for checkpoint in checkpoints if (product := checkpoint.restore("obsmat", comm))]
    if not saved or len(saved) < len(checkpoints):
        return None
    done = np.array([product.arrays["done"] for product in saved])
    return [ObservationMatrix.restored(product, comm) for product in saved], done


def build_matrices(
    observation: Observation,
    footprints: Sequence[Footprint],
    comm: Comm,
    control: Control | None = None,
    checkpoints: Sequence[Checkpoint] = (),
) -> list[ObservationMatrix]:
    """Collective: the unapodized matrix of each footprint's selection, in one pass over the scans."""
    costs, centres = observation.costs, np.array([footprint.centres for footprint in footprints])
    done = np.isnan(centres)
    total = costs[~done.all(axis=0)].sum()
    if resumed := _resume(checkpoints, comm):
        matrices, done = resumed
    else:
        matrices = [ObservationMatrix.zeros(footprint.coverage, footprint.tiling, comm) for footprint in footprints]
    region = Region()
    for footprint in footprints:
        region |= footprint.region
    with together(comm):
        templates = observation.templates(region)
    reducers = [Reducer(matrix) for matrix in matrices]
    mine = np.zeros(len(costs), np.int32)

    def visit(unit: int) -> float:
        scanset = observation.common_scanset(unit)
        tracks = UnitTracks(observation, unit) if scanset < 0 else None
        for index in np.flatnonzero(~done[:, unit]):
            if tracks:
                _add_unit(tracks, footprints[index].selection, templates, reducers[index])
            else:
                _add_common_mode(observation, scanset, footprints[index].selection, reducers[index])
        mine[unit] = 1
        return costs[unit]

    def save() -> None:
        finished = done | (combine(comm, mine.copy()) > 0)
        for reducer, checkpoint, units in zip(reducers, checkpoints, finished, strict=True):
            reducer.finish()
            reducer.matrix.save(checkpoint.path, {"key": checkpoint.key}, units)

    progress = Progress(comm, "obsmat", total, control, total - costs[~done.all(axis=0)].sum())
    units = deal_units(observation, np.nan_to_num(centres).max(axis=0), done.all(axis=0), comm)
    for work in progress.rounds(units, visit, lambda: any(reducer.full() for reducer in reducers)):
        for reducer in reducers:
            reducer.deliver()
        progress.advance(work, save if checkpoints else None)
    for reducer in reducers:
        reducer.finish()
    sent = comm.allreduce(sum(reducer.bytes_sent for reducer in reducers))
    log.info("obsmat: %d bytes went between ranks", sent, extra={"bytes_sent": sent})
    return matrices


def build_matrix(observation: Observation, comm: Comm) -> ObservationMatrix:
    """Collective: build the observation matrix (paper, section 4).

    Parameters
    ----------
    observation
        The scans, filters, grid and sampling of the sky.
    comm
        The MPI communicator. Its ranks share the scans, and then the matrix's rows.

    Returns
    -------
    ObservationMatrix
        Unapodized (section 4.12).
    """
    comm = private(comm)
    return build_matrices(observation, find_footprints(observation, comm), comm)[0]
