"""What a pass over the scans adds up: R's noise-weighted sum S, and the covariance of the noise in that sum."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..arrays import Array
from ..filters.chain_track import ChainTrack
from ..filters.deprojection import merge
from ..filters.track import FitTrack
from ..io.checkpoint import Checkpoint
from ..observation.basis import Basis
from ..observation.footprint import Footprint, Tiling
from ..observation.observation import Observation, UnitTracks
from ..parallel.comm import Comm
from ..scans.instrument import NoiseSpectrum
from ..sky.harmonics import SkyPatch
from .block import Patch, Update, regressed, track_patches
from .chain_block import chain_patches
from .common_block import common_updates
from .matrix import ObservationMatrix
from .noise_block import common_noise, noise_patches, on_both_nodes, symmetric_update
from .on_basis import RowMap, on_nodes
from .reduction import Reducer

ROOMY_NSIDE = 8192
"""It has a pixel number for every pixel of any grid."""


@dataclass(frozen=True)
class Fit:
    """A unit's deprojection, D = I - left right^T, on its sorted `pixels`. Each factor is (n_pixel, 2, rank)."""

    pixels: Array
    left: Array
    right: Array

    def through(self, patch: Patch) -> tuple[Array, Array]:
        """A patch's columns, and its transpose times `right`."""
        return patch.columns, regressed(patch, self.right[np.searchsorted(self.pixels, patch.pixels)])


class Target(ABC):
    """Collective to make: one matrix in the making, for a footprint's part of the scans. `done` marks its units."""

    def __init__(
        self, footprint: Footprint, basis: Basis | None, tiling: Tiling, checkpoint: Checkpoint | None, comm: Comm
    ) -> None:
        self.footprint, self.basis, self.checkpoint = footprint, basis, checkpoint
        saved = checkpoint.restore("obsmat", comm) if checkpoint else None
        if saved:
            self.matrix, self.done = ObservationMatrix.restored(saved, comm), saved.arrays["done"]
        else:
            self.matrix = ObservationMatrix.zeros(basis.rows if basis else footprint.coverage, tiling, comm)
            self.done = np.isnan(footprint.centres)
        self.reducer = Reducer(self.matrix, isinstance(self, NoiseTarget), partial(on_nodes, basis) if basis else None)

    def save(self) -> None:
        """Collective: write the checkpoint."""
        if self.checkpoint:
            self.reducer.finish()
            self.matrix.save(self.checkpoint.path, {"key": self.checkpoint.key}, self.done)

    @abstractmethod
    def add_unit(self, tracks: UnitTracks, fit: Fit | None) -> None:
        """Add one pair's or detector's share over a phase."""

    @abstractmethod
    def add_common_mode(self, observation: Observation, scanset: int) -> None:
        """Add that of a scanset's common mode."""


class MatrixTarget(Target):
    def __init__(self, footprint: Footprint, basis: Basis | None, checkpoint: Checkpoint | None, comm: Comm) -> None:
        super().__init__(footprint, basis, footprint.tiling, checkpoint, comm)

    def _add(self, piece: Patch | Update) -> None:
        """A piece whose rows are map pixels."""
        if self.basis:
            self.reducer.add_on_pixels(piece, self.basis.nodes_of(piece.pixels))
        else:
            self.reducer.add(piece)

    def add_common_mode(self, observation: Observation, scanset: int) -> None:
        for stream in observation.survey.streams:
            for update in common_updates(observation, scanset, stream, self.footprint.selection):
                self._add(update)

    def add_unit(self, tracks: UnitTracks, fit: Fit | None) -> None:
        """D times the sum of P over the phase: every P, less left (right^T sum of P)."""
        fits = []
        for track in tracks.selected(self.footprint.selection):
            sampling = tracks.observation.sampling(track)
            if self.basis and isinstance(track, ChainTrack) and not fit:
                # Here the cost follows the rows, so they go to the basis before the filters and not after.
                for patch in chain_patches(track, *sampling, RowMap(self.basis, track.pixels)):
                    self.reducer.add(patch)
                continue
            assert isinstance(track, ChainTrack | FitTrack)
            for patch in (
                chain_patches(track, *sampling) if isinstance(track, ChainTrack) else track_patches(track, *sampling)
            ):
                self._add(patch)
                if fit and 2 in patch.mix:
                    fits.append(fit.through(patch))
        if fit and fits:
            columns, fitted = merge(fits)
            rank = fit.left.shape[2]
            self._add(Update(fit.pixels, columns, fit.left.reshape(-1, rank), fitted.reshape(-1, rank).T.copy()))


class NoiseTarget(Target):
    """The sums are held as R's are, but their columns are the rows again, and a tile ends at its own diagonal block."""

    def __init__(
        self, footprint: Footprint, basis: Basis | None, spectrum: NoiseSpectrum, checkpoint: Checkpoint | None,
        comm: Comm,
    ) -> None:  # fmt: skip
        bounds, labels = footprint.tiling.bounds, (basis.rows if basis else footprint.coverage).pixels
        lower = [np.arange(end, dtype=np.int32) for end in bounds[1:]]
        tiling = Tiling(bounds, SkyPatch(ROOMY_NSIDE, labels), {1: [own[:0] for own in lower], 2: lower})
        super().__init__(footprint, basis, tiling, checkpoint, comm)
        self.spectrum = spectrum

    def add_common_mode(self, observation: Observation, scanset: int) -> None:
        for stream in observation.survey.streams:
            for update in common_noise(observation, scanset, stream, self.spectrum, self.basis):
                self.reducer.add(update)

    def add_unit(self, tracks: UnitTracks, fit: Fit | None) -> None:
        """D P D^T is P less left Y^T and its transpose, with Y = P right - left (right^T P right) / 2."""
        selected = tracks.selected(self.footprint.selection)
        if fit is None:
            for track in selected:
                for piece in noise_patches(track, self.spectrum, self.basis):
                    self.reducer.add(piece)
            return
        fits = [(fit.pixels, np.zeros(fit.left.shape))]
        for track in selected:
            for patch in noise_patches(track, self.spectrum, None):
                assert isinstance(patch, Patch)
                self.reducer.add(on_both_nodes(self.basis, patch))
                fits.append(fit.through(patch))
        left, right, fitted = (each.reshape(2 * len(each), -1) for each in (fit.left, fit.right, merge(fits)[1]))
        update = symmetric_update(fit.pixels, left, fitted - left @ (right.T @ fitted) / 2)
        self.reducer.add(on_both_nodes(self.basis, update))
