"""What a pass over the scans adds up: R's noise-weighted sum S, and the covariance of the noise in that sum."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..filters.chain_track import ChainTrack
from ..filters.deprojection import merge
from ..filters.track import FitTrack, Track
from ..io.checkpoint import Checkpoint
from ..observation.common_mode import ScansetTracks
from ..observation.coverage import Block
from ..observation.footprint import Footprint, block_of
from ..observation.observation import Observation, UnitTracks
from ..observation.rows import MapRows, PixelRows
from ..observation.tiling import Tiling
from ..parallel.comm import Comm
from ..scans.instrument import NoiseSpectrum
from ..sky.harmonics import SkyPatch
from .block import Patch, Update, regressed, track_patches
from .chain_block import chain_patches
from .common_block import coupled_updates
from .matrix import ObservationMatrix
from .noise_block import coupled_noise, has_white_kernel, noise_patches, symmetric_update
from .reduction import Reducer
from .row_map import RowMap

ROOMY_NSIDE = 8192
"""It has a pixel number for every pixel of any grid."""


@dataclass(frozen=True)
class Fit:
    """A unit's deprojection, D = I - left right^T, on its sorted `pixels` (method.md, equation 2.5).

    Each factor is (n_pixel, 2, rank).
    """

    pixels: Array
    left: Array
    right: Array

    @property
    def rank(self) -> int:
        return self.left.shape[2]

    def through(self, patch: Patch) -> tuple[Array, Array]:
        """A patch's columns, and its transpose times `right`."""
        return patch.columns, regressed(patch, self.right[np.searchsorted(self.pixels, patch.pixels)])


class Target(ABC):
    """Collective to make: one matrix in the making, for a footprint's part of the scans. `done` marks its units."""

    def __init__(
        self, footprint: Footprint, rows: MapRows, tiling: Tiling, checkpoint: Checkpoint | None, comm: Comm,
        lower: bool = False,
    ) -> None:  # fmt: skip
        self.footprint = footprint
        self.rows = rows
        self.checkpoint = checkpoint
        saved = checkpoint.restore("obsmat", comm) if checkpoint else None
        if saved:
            self.matrix = ObservationMatrix.restored(saved, comm)
            self.done = saved.arrays["done"]
        else:
            self.matrix = ObservationMatrix.zeros(rows.stored_coverage, tiling, comm)
            self.done = np.isnan(footprint.centres)
        self.reducer = Reducer(self.matrix, rows, lower)

    def save(self) -> None:
        """Collective: write the checkpoint."""
        if self.checkpoint:
            self.reducer.finish()
            self.matrix.save(self.checkpoint.path, {"key": self.checkpoint.key}, self.done)

    @abstractmethod
    def add_unit(self, tracks: UnitTracks, fit: Fit | None) -> None:
        """Add one pair's or detector's share over a phase."""

    @abstractmethod
    def add_common_mode(self, tracks: ScansetTracks) -> None:
        """Add that of the steps that couple a scanset's detectors, such as a common mode."""


def _polarized_part(track: Track) -> Track:
    """The same track with no weight in T."""
    weights = {stream: weight if block_of(stream) is Block.QU else 0.0 for stream, weight in track.weights.items()}
    return replace(track, samples=replace(track.samples, weights=dict(weights)))


def _patches_on_pixels(observation: Observation, track: Track) -> Iterable[Patch]:
    """L H A (method.md, equation 2.2)."""
    if isinstance(track, ChainTrack):
        return chain_patches(track, *observation.sampling(track))
    assert isinstance(track, FitTrack)
    return track_patches(track, *observation.sampling(track))


class MatrixTarget(Target):
    """R's sum S (method.md, equation 2.1), in the blocks that the footprint's tiling has."""

    def __init__(self, footprint: Footprint, rows: MapRows, checkpoint: Checkpoint | None, comm: Comm) -> None:
        super().__init__(footprint, rows, footprint.tiling, checkpoint, comm)

    def add_common_mode(self, tracks: ScansetTracks) -> None:
        for stream in tracks.observation.survey.streams:
            if block_of(stream) in self.matrix.tiling.blocks:
                for update in coupled_updates(tracks, stream, self.footprint.selection):
                    self.reducer.add_on_pixels(update)

    def _tracks(self, tracks: UnitTracks) -> Iterable[Track]:
        selected = tracks.selected(self.footprint.selection)
        if self.matrix.tiling.has_t:
            return selected
        return (_polarized_part(track) for track in selected if track.weight_qu)

    def add_unit(self, tracks: UnitTracks, fit: Fit | None) -> None:
        """D times the sum of the tracks' patches P: every P, less left (right^T sum of P)."""
        observation = tracks.observation
        fitted = []
        for track in self._tracks(tracks):
            if isinstance(track, ChainTrack) and fit is None and not self.rows.orthonormal:
                # Here the cost follows the rows, so they go to the splines before the filters and not after.
                for patch in chain_patches(track, *observation.sampling(track), RowMap.of(self.rows, track.pixels)):
                    self.reducer.add(patch)
                continue
            for patch in _patches_on_pixels(observation, track):
                self.reducer.add_on_pixels(patch)
                if fit and Block.QU in patch.mix:
                    fitted.append(fit.through(patch))
        if fit and fitted:
            columns, amounts = merge(fitted)
            left = fit.left.reshape(-1, fit.rank)
            right = amounts.reshape(-1, fit.rank).T.copy()
            self.reducer.add_on_pixels(Update(fit.pixels, columns, left, right))


class NoiseTarget(Target):
    """The covariance of the noise in that sum, for Q and U (method.md, equation 2.10).

    It is held as R is, but its columns are the rows again, and a tile ends at its own diagonal block. With no `rows`,
    it is on the footprint's pixels.
    """

    def __init__(
        self, footprint: Footprint, rows: MapRows | None, spectrum: NoiseSpectrum, checkpoint: Checkpoint | None,
        comm: Comm,
    ) -> None:  # fmt: skip
        rows = rows or PixelRows(footprint.coverage)
        bounds = footprint.tiling.bounds
        up_to_diagonal = [np.arange(end, dtype=np.int32) for end in bounds[1:]]
        labels = SkyPatch(ROOMY_NSIDE, rows.row_coverage.pixels)
        tiling = Tiling(bounds, labels, {Block.QU: up_to_diagonal}).without_t()
        super().__init__(footprint, rows, tiling, checkpoint, comm, lower=True)
        self.spectrum = spectrum

    def add_common_mode(self, tracks: ScansetTracks) -> None:
        for stream in tracks.observation.survey.streams:
            for update in coupled_noise(tracks, stream, self.spectrum, self.rows):
                self.reducer.add(update)

    def add_unit(self, tracks: UnitTracks, fit: Fit | None) -> None:
        on_pixels = PixelRows(self.footprint.coverage)
        fitted = []
        for track in tracks.selected(self.footprint.selection):
            if fit is None and not has_white_kernel(track, self.spectrum):
                for patch in noise_patches(track, self.spectrum, self.rows):
                    self.reducer.add(patch)
                continue
            # A fit is on pixels, so the patches must be too.
            for patch in noise_patches(track, self.spectrum, on_pixels):
                assert isinstance(patch, Patch)
                self.reducer.add_on_pixels(patch)
                if fit:
                    fitted.append(fit.through(patch))
        if fit:
            self._deproject(fit, fitted)

    def _deproject(self, fit: Fit, fitted: list[tuple[Array, Array]]) -> None:
        """D P D^T is P less left Y^T and its transpose, with Y = P right - left (right^T P right) / 2."""
        _, p_right = merge([(fit.pixels, np.zeros(fit.left.shape)), *fitted])
        p_right = p_right.reshape(-1, fit.rank)
        left = fit.left.reshape(-1, fit.rank)
        right = fit.right.reshape(-1, fit.rank)
        y = p_right - left @ (right.T @ p_right) / 2
        self.reducer.add_on_pixels(symmetric_update(fit.pixels, left, y))
