"""Building R: each rank takes its own units, and their pieces are reduced into the distributed tiles."""

import logging
from collections.abc import Sequence
from functools import cache

import numpy as np

from ..filters.deprojection import Regression
from ..io.checkpoint import Checkpoint
from ..observation.basis import Basis
from ..observation.footprint import Footprint, deal_units, find_footprints
from ..observation.observation import Observation, Selection, UnitTracks
from ..parallel.comm import Comm, combine, private, together
from ..parallel.progress import Control, Progress
from ..sky.fine import Region
from ..sky.templates import LeakageTemplates
from .matrix import ObservationMatrix
from .targets import Fit, MatrixTarget, Target

log = logging.getLogger("bkpure")


def _fit(tracks: UnitTracks, selection: Selection, templates: LeakageTemplates | None) -> Fit | None:
    if templates is None:
        return None
    regression = Regression(templates)
    for track in tracks.selected(selection):
        regression.add(track)
    fit = Fit(*regression.solve()) if regression else None
    return fit if fit and fit.left.shape[2] else None


def fill_targets(
    observation: Observation, targets: Sequence[Target], comm: Comm, control: Control | None, label: str = "obsmat"
) -> None:
    """Collective: add the units that each target still lacks, in one pass over the scans."""
    costs, done = observation.costs, np.all([target.done for target in targets], axis=0)
    centres = np.array([target.footprint.centres for target in targets])
    total = costs[~np.isnan(centres).all(axis=0)].sum()
    progress = Progress(comm, label, total, control, total - costs[~done].sum())
    if done.all():
        return
    region = Region()
    for target in targets:
        region |= target.footprint.region
    with together(comm):
        templates = observation.templates(region)
    mine = np.zeros(len(costs), np.int32)

    def visit(unit: int) -> float:
        lacking = [target for target in targets if not target.done[unit]]
        if (scanset := observation.common_scanset(unit)) >= 0:
            for target in lacking:
                target.add_common_mode(observation, scanset)
        else:
            tracks = UnitTracks(observation, unit)
            fit = cache(lambda selection: _fit(tracks, selection, templates))
            for target in lacking:
                target.add_unit(tracks, fit(target.footprint.selection))
        mine[unit] = 1
        return costs[unit]

    def note_done() -> None:
        visited = combine(comm, mine.copy()) > 0
        for target in targets:
            target.reducer.finish()
            target.done = target.done | visited

    def save() -> None:
        note_done()
        for target in targets:
            target.save()

    units = deal_units(observation, np.nan_to_num(centres).max(axis=0), done, comm)
    for work in progress.rounds(units, visit, lambda: any(target.reducer.full() for target in targets)):
        for target in targets:
            target.reducer.deliver()
        progress.advance(work, save if any(target.checkpoint for target in targets) else None)
    note_done()
    sent = comm.allreduce(sum(target.reducer.bytes_sent for target in targets))
    log.info("%s: %d bytes went between ranks", label, sent, extra={"bytes_sent": sent})


def build_matrices(
    observation: Observation,
    footprints: Sequence[Footprint],
    comm: Comm,
    control: Control | None = None,
    checkpoints: Sequence[Checkpoint] = (),
    bases: Sequence[Basis] = (),
    beside: Sequence[Target] = (),
) -> list[ObservationMatrix]:
    """Collective: the unapodized matrix of each footprint's selection, in one pass over the scans.

    With `bases`, each matrix is instead on its basis, and under that basis's apodization. The same pass fills the
    targets `beside`.
    """
    targets = [
        MatrixTarget(footprint, bases[i] if bases else None, checkpoints[i] if checkpoints else None, comm)
        for i, footprint in enumerate(footprints)
    ]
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
