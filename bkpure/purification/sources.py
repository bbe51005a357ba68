"""Projecting out sources and masked sky.

Filters spread a source along its scans, so no hole in the map contains it. Its own modes, R times its shape, do. An
operator that gives those modes no weight is blind to the source, however bright it is (method.md, section 4).
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import healpy as hp
import numpy as np
import scipy.spatial

from ..arrays import Array, Operator, batches
from ..observation.rows import MapRows
from ..obsmat.matrix import ObservationMatrix
from ..parallel.comm import broadcast, my_slice, share, together
from ..sky.harmonics import RingPatch, SkyPatch, degrees
from ..sky.realise import random_stream

MODES_PER_SOURCE = 6
"""For each of Q and U: the beam's shape, and the two gradients that take up an error in the position."""
SKIES_AT_ONCE = 64
REACH = 5.0
"""In standard deviations of the beam. A source that is farther from R's sky does not reach the map."""
FAINTEST_SOURCE = 1e-5
FAINTEST_MASKED = 1e-4
"""A mode is dropped if a sky of unit brightness gives less of it than this share of a source in the field's middle."""
STEP = 1e-3
"""Of the differences that give a source's gradients, in standard deviations of the beam."""
SINGULAR = 1e-12


def blind_spots(operator: Operator, modes: Array) -> Array:
    """Collective: W, such that P - W W^T gives the `modes` no weight (method.md, equation 4.8).

    Parameters
    ----------
    operator
        P, which is symmetric and has no negative eigenvalue, on vectors (order, k).
    modes : ndarray, shape (order, n_mode)

    Returns
    -------
    ndarray, shape (order, n)
        There are fewer columns than modes if P is blind to some of them already.
    """
    if not modes.size:
        return modes
    weighted = np.hstack([operator(modes[:, part]) for part in batches(modes.shape[1], 512)])
    weights, combinations = np.linalg.eigh(modes.T @ weighted)
    seen = weights > SINGULAR * weights[-1]
    return weighted @ (combinations[:, seen] / np.sqrt(weights[seen]))


def blinded(operator: Operator, spots: Array) -> Operator:
    """P - W W^T, for the W of `blind_spots`."""
    if not spots.size:
        return operator
    return lambda vectors: operator(vectors) - spots @ (spots.T @ vectors)


def beam_sigma(beam: Array) -> float:
    """In radians: the standard deviation of the Gaussian that has the same solid angle as this B_l."""
    return float(np.sqrt(2 / np.sum((2 * np.arange(len(beam)) + 1) * beam)))


@dataclass(frozen=True, eq=False)
class BeamShapes:
    """Skies of Q and U, (n_sky_pixel, 2), on a `patch`: those of points under the `beam` B_l."""

    patch: SkyPatch
    beam: Array

    @cached_property
    def sigma(self) -> float:
        return beam_sigma(self.beam)

    def _smoothed(self, points: RingPatch, values: Array) -> Array:
        """The a_lm of E and B of points with these Q and U, (2, n_point), each of which peaks at its value."""
        lmax = len(self.beam) - 1
        solid_angle = 2 * np.pi * self.sigma**2
        return solid_angle * self.beam[degrees(lmax)] * points.adjoint(values, 2, lmax)

    def _point(self, theta: float, phi: float) -> Array:
        """The a_lm of one source in Q."""
        first = np.zeros(1, int)
        point = RingPatch(np.array([theta]), np.array([phi]), np.ones(1, int), first, first)
        return self._smoothed(point, np.array([[1.0], [0.0]]))

    def of_source(self, theta: float, phi: float) -> Array:
        """(n_sky_pixel, 2, MODES_PER_SOURCE): a source of unit peak, and its gradients (method.md, equation 4.7)."""
        step = STEP * self.sigma
        theta = float(np.clip(theta, 30 * step, np.pi - 30 * step))
        eastward = step / np.sin(theta)
        centre = self._point(theta, phi)
        south = (self._point(theta + step, phi) - self._point(theta - step, phi)) / (2 * STEP)
        east = (self._point(theta, phi + eastward) - self._point(theta, phi - eastward)) / (2 * STEP)
        skies = []
        for alm in (centre, south, east):
            q, u = self.patch.synthesis(alm, 2)
            # A source in U is one in Q, with the polarization turned by 45 degrees everywhere.
            skies += [np.column_stack([q, u]), np.column_stack([-u, q])]
        return np.stack(skies, axis=2)

    def of_region(self, region: SkyPatch, *key: int) -> Array:
        """(n_sky_pixel, 2): a random sky of about unit rms from a `region` on pixels as fine or finer.

        One part is confined to the region, and the other is spread beyond it by the beam.
        """
        rng = random_stream("masked sky", *key)
        pixels_in_beam = np.pi * self.sigma**2 / hp.nside2pixarea(region.nside)
        values = rng.standard_normal((2, len(region))) / np.sqrt(max(pixels_in_beam, 1))
        spread = self.patch.synthesis(self._smoothed(region, values), 2)
        beneath = hp.ang2pix(region.nside, *hp.pix2ang(self.patch.nside, self.patch.pixels))
        confined = rng.standard_normal(spread.shape) * np.isin(beneath, region.pixels)
        return (spread + confined).T

    def within_reach(self, theta: Array, phi: Array) -> Array:
        """Which sources at these directions show on the patch."""
        pixels = np.column_stack(hp.pix2vec(self.patch.nside, self.patch.pixels))
        distances = scipy.spatial.cKDTree(pixels).query(hp.ang2vec(theta, phi).reshape(-1, 3))[0]
        return distances < REACH * self.sigma + hp.max_pixrad(self.patch.nside)


class SkyObserver:
    """Takes skies of Q and U through R to coordinates. Its methods are collective.

    `beam` is the B_l with which R responds as the telescope does.
    """

    def __init__(self, matrix: ObservationMatrix, rows: MapRows, beam: Array) -> None:
        self._matrix = matrix
        self.comm = matrix.comm
        self.rows = rows
        self.shapes = BeamShapes(matrix.tiling.sky, beam)

    def of_skies(self, count: int, skies_of: Callable[[int], Array]) -> Array:
        """(order, k): R times skies_of(0), ..., skies_of(count - 1), which the ranks share the making of."""
        with together(self.comm):
            none = np.zeros((self._matrix.n_column, 2, 0))
            skies = np.dstack([none, *map(skies_of, range(count)[my_slice(self.comm, count)])])
        maps = self._matrix.apply(skies)
        vectors = maps[self.rows.row_coverage.polarized].reshape(self.rows.order, -1)
        return self.rows.vector_whitening.apply(vectors)

    def of_sources(self, theta: Array, phi: Array) -> Array:
        """(order, MODES_PER_SOURCE n_source): the modes of each source in turn."""
        return self.of_skies(len(theta), lambda index: self.shapes.of_source(theta[index], phi[index]))


class SourceModes:
    """Gathers orthonormal `modes` (order, n), as coordinates, that span what R makes of sources and masked sky.

    Making it and its methods are collective.
    """

    def __init__(self, observer: SkyObserver) -> None:
        self._observer = observer
        self.modes = np.zeros((observer.rows.order, 0))
        coverage = observer.rows.coverage
        deepest = np.argmax(coverage.z[:, 1] * coverage.inverse_variance(0)[:, 1])
        in_middle = observer.of_sources(*coverage.grid.centres(coverage.pixels[[deepest]]))
        self._unit = float(np.linalg.norm(in_middle[:, 0]))

    def _add(self, vectors: Array, faintest: float) -> int:
        """Add what is new in these vectors, and return the number of new modes."""
        # One pass leaves rounding errors of the old modes, which are large beside the faintest new ones.
        for _ in range(2):
            vectors = vectors - self.modes @ (self.modes.T @ vectors)
        directions, amounts, _ = np.linalg.svd(vectors, full_matrices=False)
        count = share(self._observer.comm, int(np.sum(amounts > faintest * self._unit)))
        new = broadcast(self._observer.comm, np.ascontiguousarray(directions[:, :count]), 0)
        self.modes = np.hstack([self.modes, new])
        return count

    def add_sources(self, theta: Array, phi: Array) -> Array:
        """Add sources at these equatorial directions, in radians. Return which of them reach the map."""
        seen = self._observer.shapes.within_reach(theta, phi)
        near = np.flatnonzero(seen)
        for part in batches(len(near), SKIES_AT_ONCE // MODES_PER_SOURCE):
            vectors = self._observer.of_sources(theta[near[part]], phi[near[part]])
            self._add(vectors, FAINTEST_SOURCE)
            responses = np.linalg.norm(vectors[:, ::MODES_PER_SOURCE], axis=0)
            seen[near[part]] = responses > FAINTEST_SOURCE * self._unit
        return seen

    def add_region(self, region: SkyPatch) -> None:
        """Add any sky in a region: random skies there are observed until they show nothing new."""
        for batch in itertools.count():
            skies_of = partial(self._observer.shapes.of_region, region, batch)
            vectors = self._observer.of_skies(SKIES_AT_ONCE, skies_of)
            if not self._add(vectors / np.sqrt(SKIES_AT_ONCE), FAINTEST_MASKED):
                return
