"""Building R: each rank takes its own units, and their pieces are reduced into the distributed tiles."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from ..filters.deprojection import Regression
from ..io.checkpoint import Checkpoint
from ..observation.common_mode import ScansetTracks
from ..observation.footprint import Footprint, deal_units, find_footprints
from ..observation.observation import Observation, Selection, UnitTracks
from ..observation.rows import MapRows, PixelRows
from ..parallel.comm import Comm, combine, private, together
from ..parallel.progress import Control, Progress
from ..sky.fine import Region
from ..sky.templates import LeakageTemplates
from .matrix import ObservationMatrix
from .targets import Fit, MatrixTarget, Target

log = logging.getLogger("bkpure")


def _fit(tracks: UnitTracks, selection: Selection, templates: LeakageTemplates | None) -> Fit | None:
    """The deprojection of the selected part of a unit; None if it removes nothing."""
    if templates is None:
        return None
    regression = Regression(templates)
    for track in tracks.selected(selection):
        regression.add(track)
    if not regression:
        return None
    fit = Fit(*regression.solve())
    return fit if fit.rank else None


def _add_unit(
    observation: Observation, unit: int, targets: Sequence[Target], templates: LeakageTemplates | None
) -> None:
    scanset = observation.common_scanset(unit)
    if scanset >= 0:
        coupled = ScansetTracks(observation, scanset)
        for target in targets:
            target.add_common_mode(coupled)
        return
    tracks = UnitTracks(observation, unit)
    # R and N of one selection share their fit.
    fit_of = cache(lambda selection: _fit(tracks, selection, templates))
    for target in targets:
        target.add_unit(tracks, fit_of(target.footprint.selection))


def fill_targets(
    observation: Observation, targets: Sequence[Target], comm: Comm, control: Control | None, label: str = "obsmat"
) -> None:
    """Collective: add the units that each target still lacks, in one pass over the scans."""
    costs = observation.costs
    done = np.all([target.done for target in targets], axis=0)
    centres = np.array([target.footprint.centres for target in targets])
    total = costs[np.isfinite(centres).any(axis=0)].sum()
    progress = Progress(comm, label, total, control, total - costs[~done].sum())
    if done.all():
        return
    region = Region()
    for target in targets:
        region |= target.footprint.region
    with together(comm):
        templates = observation.templates(region)
    visited_here = np.zeros(len(costs), np.int32)

    def visit(unit: int) -> float:
        _add_unit(observation, unit, [target for target in targets if not target.done[unit]], templates)
        visited_here[unit] = 1
        return costs[unit]

    def outbox_full() -> bool:
        return any(target.reducer.full() for target in targets)

    def note_done() -> None:
        visited = combine(comm, visited_here.copy()) > 0
        for target in targets:
            target.reducer.finish()
            target.done = target.done | visited

    def save() -> None:
        note_done()
        for target in targets:
            target.save()

    resumable = any(target.checkpoint for target in targets)
    units = deal_units(observation, np.nan_to_num(centres).max(axis=0), done, comm)
    for work in progress.rounds(units, visit, outbox_full):
        for target in targets:
            target.reducer.deliver()
        progress.advance(work, save if resumable else None)
    note_done()
    sent = comm.allreduce(sum(target.reducer.bytes_sent for target in targets))
    log.info("%s: %d bytes went between ranks", label, sent, extra={"bytes_sent": sent})


def build_matrices(
    observation: Observation,
    footprints: Sequence[Footprint],
    comm: Comm,
    control: Control | None = None,
    checkpoints: Sequence[Checkpoint] = (),
    rows: Sequence[MapRows] = (),
    beside: Sequence[Target] = (),
) -> list[ObservationMatrix]:
    """Collective: the matrix of each footprint's selection, in one pass over the scans (method.md, equation 2.1).

    Parameters
    ----------
    checkpoints
        If given, where each matrix keeps its unfinished sums.
    rows
        If given, what each matrix's rows are; by default its footprint's pixels. A matrix on pixels is unapodized.
    beside
        Further targets for the same pass to fill, such as N.
    """
    targets = []
    for index, footprint in enumerate(footprints):
        if not observation.temperature:
            footprint = replace(footprint, tiling=footprint.tiling.without_t())
        own_rows = rows[index] if rows else PixelRows(footprint.coverage)
        checkpoint = checkpoints[index] if checkpoints else None
        targets.append(MatrixTarget(footprint, own_rows, checkpoint, comm))
    fill_targets(observation, [*targets, *beside], comm, control)
    return [target.matrix for target in targets]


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
