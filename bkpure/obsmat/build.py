"""Building R: each rank takes its own units, and their pieces are reduced into the distributed tiles."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..filters.chain_track import ChainTrack
from ..filters.deprojection import Regression, merge
from ..filters.track import FitTrack, Track
from ..io.checkpoint import Checkpoint
from ..observation.basis import Basis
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
from .on_basis import RowMap, on_nodes
from .reduction import Reducer

log = logging.getLogger("bkpure")


@dataclass(frozen=True)
class _Target:
    """One matrix in the making: its part of the scans, its basis if it is on one, and where its pieces go."""

    selection: Selection
    basis: Basis | None
    reducer: Reducer

    def add(self, piece: Patch | Update) -> None:
        """A piece whose rows are map pixels."""
        for each in on_nodes(self.basis, piece) if self.basis else [piece]:
            self.reducer.add(each)


def _patches(track: Track, sky_pixels: Array, weights: Array) -> Iterable[Patch]:
    if isinstance(track, ChainTrack):
        return chain_patches(track, sky_pixels, weights)
    assert isinstance(track, FitTrack)
    return track_patches(track, sky_pixels, weights)


def _add_common_mode(observation: Observation, scanset: int, target: _Target) -> None:
    for stream in observation.survey.streams:
        for update in common_updates(observation, scanset, stream, target.selection):
            target.add(update)


def _add_unit(tracks: UnitTracks, templates: LeakageTemplates | None, target: _Target) -> None:
    """D times the sum of P over the phase: every P, less left (right^T sum of P)."""
    rank = 0
    if templates:
        regression = Regression(templates)
        for track in tracks.selected(target.selection):
            regression.add(track)
        if regression:
            pixels, left, right = regression.solve()
            rank = left.shape[2]
    fits = []
    for track in tracks.selected(target.selection):
        sampling = tracks.observation.sampling(track)
        if target.basis and isinstance(track, ChainTrack) and not rank:
            # Here the cost follows the rows, so they go to the basis before the filters and not after.
            for patch in chain_patches(track, *sampling, RowMap(target.basis, track.pixels)):
                target.reducer.add(patch)
            continue
        for patch in _patches(track, *sampling):
            target.add(patch)
            if rank and 2 in patch.mix:
                fits.append((patch.columns, regressed(patch, right[np.searchsorted(pixels, patch.pixels)])))
    if fits:
        columns, fit = merge(fits)
        target.add(Update(pixels, columns, left.reshape(-1, rank), np.ascontiguousarray(fit.reshape(-1, rank).T)))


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
    bases: Sequence[Basis] = (),
) -> list[ObservationMatrix]:
    """Collective: the unapodized matrix of each footprint's selection, in one pass over the scans.

    With `bases`, each matrix is instead on its basis, and under that basis's apodization.
    """
    costs, centres = observation.costs, np.array([footprint.centres for footprint in footprints])
    done = np.isnan(centres)
    total = costs[~done.all(axis=0)].sum()
    if resumed := _resume(checkpoints, comm):
        matrices, done = resumed
    else:
        rows = [basis.rows for basis in bases] or [footprint.coverage for footprint in footprints]
        matrices = [ObservationMatrix.zeros(own, each.tiling, comm) for own, each in zip(rows, footprints, strict=True)]
    region = Region()
    for footprint in footprints:
        region |= footprint.region
    with together(comm):
        templates = observation.templates(region)
    reducers = [Reducer(matrix) for matrix in matrices]
    targets = [_Target(each.selection, bases[i] if bases else None, reducers[i]) for i, each in enumerate(footprints)]
    mine = np.zeros(len(costs), np.int32)

    def visit(unit: int) -> float:
        scanset = observation.common_scanset(unit)
        tracks = UnitTracks(observation, unit) if scanset < 0 else None
        for index in np.flatnonzero(~done[:, unit]):
            if tracks:
                _add_unit(tracks, templates, targets[index])
            else:
                _add_common_mode(observation, scanset, targets[index])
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
