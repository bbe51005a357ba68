"""Simulated skies observed in two ways: through R, and through timestreams (the paper's standard pipeline)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..filters.track import Track
from ..observation.mapper import Feed
from ..obsmat.matrix import ObservationMatrix
from ..parallel.comm import Comm, broadcast, my_slice, together
from ..scans.instrument import BeamMismatch
from ..scans.timeline import Stream
from ..sky.fine import FineGrid, Region
from ..sky.harmonics import alm_lmax
from ..sky.templates import MODES, LeakageTemplates
from .skies import SkyKind, SkyModel


def through_matrix(matrix: ObservationMatrix, model: SkyModel, kind: SkyKind, indices: Sequence[int]) -> Array:
    """Collective: compact maps of these skies, sampled at the centres of R's HEALPix pixels."""
    comm = matrix.comm
    patch = matrix.tiling.sky
    mine = indices[my_slice(comm, len(indices))]
    skies = np.zeros((len(patch), 3, len(mine)))
    with together(comm):
        for column, index in enumerate(mine):
            skies[:, :, column] = patch.tqu(model.draw(kind, index)).T
    if matrix.tiling.has_t:
        return matrix.apply(skies)
    polarized = matrix.apply(skies[:, 1:])
    return np.concatenate([np.zeros_like(polarized[:, :1]), polarized], axis=1)


def _fine_skies(
    grid: FineGrid, draw: Callable[[int], Array], indices: Sequence[int], with_t: bool, comm: Comm
) -> list[Array]:
    """Q, U and, if asked, T of each sky, as float32 (n_theta, n_phi, n_component, k). Ranks take turns to draw."""
    with together(comm):
        stacks = [np.empty((*grid.shape, c, len(indices)), np.float32) for c in ((2, 1) if with_t else (2,))]
    for first in range(0, len(indices), comm.size):
        with together(comm):
            if first + comm.rank < len(indices):
                alm = draw(indices[first + comm.rank])
                own = [grid.synthesis(alm[-2:], 2), *([grid.synthesis(alm[:1], 0)] if with_t else [])]
        for rank in range(min(comm.size, len(indices) - first)):
            for part, stack in enumerate(stacks):
                values = np.empty(stack.shape[:3], np.float32)
                if rank == comm.rank:
                    values[:] = own[part]
                stack[..., first + rank] = broadcast(comm, values, rank)
    return stacks


def _polarized_source(grid: FineGrid, qu: Array) -> Callable[[Track, Stream], Array]:
    return lambda track, stream: grid.sample(qu, track.samples.theta, track.samples.phi, track.samples.gains_of(stream))


def polarized_feed(alms: Sequence[Array], region: Region, comm: Comm) -> Feed:
    """Collective: timestreams of given skies, from the a_lm (2, n_lm) of their E and B, which have the beam."""
    grid = FineGrid(region, alm_lmax(alms[0]))
    (qu,) = _fine_skies(grid, alms.__getitem__, range(len(alms)), False, comm)
    return Feed(len(alms), None, _polarized_source(grid, qu))


@dataclass(frozen=True, eq=False)
class Mismatch:
    """Each pair's beam mismatch, drawn from `rms` with a `seed`, and the a_lm of the `temperature` that it leaks."""

    rms: BeamMismatch
    seed: int
    fwhm_arcmin: float
    temperature: Array


class Leak:
    """The timestream that a pair's beam mismatch makes of the temperature sky."""

    def __init__(self, mismatch: Mismatch, region: Region) -> None:
        self.mismatch = mismatch
        self.templates = LeakageTemplates(mismatch.temperature, MODES, region)

    def __call__(self, track: Track) -> Array:
        samples = track.samples
        mismatch = self.mismatch
        coefficients = mismatch.rms.coefficients(mismatch.seed, track.pair, mismatch.fwhm_arcmin)
        return self.templates.timestreams(samples.theta, samples.phi, samples.axis) @ coefficients


def sky_feed(
    model: SkyModel,
    kind: SkyKind,
    indices: Sequence[int],
    region: Region,
    comm: Comm,
    by_direction: bool = True,
    leak: Leak | None = None,
    with_t: bool = True,
) -> Feed:
    """Collective: timestreams of these skies, Taylor-interpolated from a fine grid.

    A `leak` is added to skies that have a temperature. T is mapped only `with_t`, and just once if all share it.
    """
    grid = FineGrid(region, len(model.beam) - 1)
    has_t = kind not in ("tensor", "lensing")
    with_t = with_t and has_t
    shared = model.temperature is not None and kind != "gaussian"
    qu, *t = _fine_skies(grid, lambda index: model.draw(kind, index), indices, with_t and not shared, comm)
    if with_t and shared:
        t = [np.ascontiguousarray(grid.synthesis(model.draw("scalar", 0)[:1], 0)[..., None], np.float32)]

    polarized = _polarized_source(grid, qu)

    def difference(track: Track, stream: Stream) -> Array:
        streams = polarized(track, stream)
        if leak and has_t:
            streams += leak(track)[:, None]
        return streams

    def total(track: Track, _: Stream) -> Array:
        return grid.sample(t[0], track.samples.theta, track.samples.phi)

    return Feed(len(indices), total if with_t else None, difference, by_direction=by_direction)
