"""Finding a compact polarized source in a map (method.md, equation 4.9).

The weighted map is smoothed by the beam, and its highest peak is compared with the variance there. That variance is
fitted to the map itself, with the source taken out, so that tensors, dust and unknown noise raise no alarm.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import healpy as hp
import numpy as np
import scipy.sparse
import scipy.special
from scipy.spatial import cKDTree

from ..arrays import Array, Operator, ratio
from ..observation.coverage import Coverage
from ..parallel.comm import share
from ..purification.sources import MODES_PER_SOURCE, SkyObserver
from ..sky.harmonics import degrees
from ..sky.realise import random_stream, white_alm
from .forecast import q_and_u

FALSE_ALARM = 3e-4
MARGIN = 1.5
"""The factor by which the fitted variance may fall short of the true one."""
SHALLOWEST = 0.03
"""The edge, where the apodization is under this share of its peak, is not searched: its noise is known least well."""
SKY_KINDS = ((0, -1.0), (0, 0.5), (1, -1.5), (1, 0.0))
"""The component, E or B, and the slope in l of each kind of sky that is drawn."""
DRAWS = 48
"""Of each kind of sky and of noise, whose variances are the shapes in the fit."""
CLIPPED = 9.0
"""A square counts as no more than this many variances in the fit, so that further sources do not hide the first."""
FIT_STEPS = 100
POSITION_STEPS = 3


@dataclass(frozen=True)
class CompactSource:
    """At `ra` and `dec` in degrees, with a polarized `peak_uk` in the beam, and a `significance` in sigma."""

    ra: float
    dec: float
    peak_uk: float
    significance: float


def _at_spots(values: Array) -> Array:
    """The sum over Q and U at each spot."""
    return values.reshape(-1, 2).sum(axis=1)


def _smoothing(coverage: Coverage, sigma: float) -> tuple[Array, Any]:
    """Spots (n_spot, 3) about `sigma` apart, and the sparse Gaussian smoothing from the pixels to them."""
    theta, phi = coverage.grid.centres(coverage.pixels)
    directions = hp.ang2vec(theta, phi)
    deep = np.flatnonzero(coverage.z[:, 1] > SHALLOWEST * coverage.z[:, 1].max())
    cells = hp.ang2pix(int(np.ceil(1.3 / sigma)), theta[deep], phi[deep])
    spots = directions[deep[np.unique(cells, return_index=True)[1]]]
    pairs = cKDTree(spots).sparse_distance_matrix(cKDTree(directions), 3.5 * sigma, output_type="ndarray")
    kernel = np.exp(-0.5 * (pairs["v"] / sigma) ** 2)
    return spots, scipy.sparse.csr_matrix((kernel, (pairs["i"], pairs["j"])), (len(spots), len(directions)))


class SourceFinder:
    """Looks at maps through `weigh`: the purifier or the optimal weights, on coordinates. All is collective.

    Those take out E, and the sources that are known.
    """

    def __init__(self, observer: SkyObserver, weigh: Operator) -> None:
        self._observer = observer
        self._weigh = weigh
        coverage = observer.rows.spectra_coverage
        sigma = max(observer.shapes.sigma, coverage.grid.resolution / 3)
        self._reach = max(1.5 * sigma, coverage.grid.resolution)
        """How far from a source its peak may lie, in radians."""
        self._spots, self._smoothing = _smoothing(coverage, sigma)
        shapes = np.array([np.mean(self._smoothed(draws) ** 2, axis=1) for draws in self._draws()])
        # Under optimal weights a faint sky's variance goes as the square of the noise's.
        shapes = np.vstack([shapes, np.sqrt(shapes[: len(SKY_KINDS)])])
        self._shapes = ratio(shapes, shapes.mean(axis=1, keepdims=True))

        # The sky has been through the beam twice, and the map has no more independent places than rows.
        area = coverage.grid.areas(coverage.pixels[coverage.polarized]).sum()
        n_place = max(min(area / (4 * np.pi * sigma**2), observer.rows.order / 2), 1)
        # The variance is known only as well as the map's other places and the draws give it.
        freedom = 1 / (1 / max(n_place - MODES_PER_SOURCE, 4) + 1 / DRAWS)
        self._threshold = MARGIN * 2 * scipy.special.fdtri(2, freedom, 1 - FALSE_ALARM / n_place)

    def _sky(self, component: int, slope: float, index: int) -> Array:
        """E (0) or B (1), whose amplitude goes as l to this slope before the beam."""
        shapes = self._observer.shapes
        lmax = len(shapes.beam) - 1
        ell = degrees(lmax)
        alm = np.zeros((2, len(ell)), complex)
        alm[component] = white_alm(random_stream("source finder", index), lmax)
        return shapes.patch.synthesis(alm * shapes.beam[ell] * np.maximum(ell, 20.0) ** slope, 2).T

    def _draws(self) -> list[Array]:
        """Coordinates (order, DRAWS) of each thing that a map may hold: E and B, red and blue, and noise."""
        observer = self._observer
        draws = [observer.of_skies(DRAWS, partial(self._sky, *kind)) for kind in SKY_KINDS]

        coverage = observer.rows.coverage
        rms = np.sqrt(ratio(1, coverage.inverse_variance(0)[:, 1])) * coverage.polarized
        white = random_stream("noise of the source finder").standard_normal((len(rms), 2, DRAWS))
        unfiltered = observer.rows.coordinates(white * (rms * coverage.z[:, 1])[:, None, None])
        draws.append(unfiltered[observer.rows.row_coverage.polarized].reshape(-1, DRAWS))

        # Noise that is put on the sky goes through the filters, nearly as true noise does.
        patch = observer.shapes.patch
        beneath = coverage.grid.pixels(*hp.pix2ang(patch.nside, patch.pixels))
        places = np.minimum(np.searchsorted(coverage.pixels, beneath), len(rms) - 1)
        on_sky = (rms[places] * (coverage.pixels[places] == beneath))[:, None]

        def filtered(index: int) -> Array:
            return on_sky * random_stream("noise of the source finder", index).standard_normal((len(patch), 2))

        return [*draws, observer.of_skies(DRAWS, filtered)]

    def _smoothed(self, coordinates: Array) -> Array:
        """(2 n_spot, k): Q and U at each spot in turn, of the weighted maps under the beam."""
        rows = self._observer.rows
        maps = rows.to_spectra.apply(q_and_u(rows.row_coverage, self._weigh(coordinates)))
        return (self._smoothing @ maps.reshape(len(maps), -1)).reshape(-1, coordinates.shape[1])

    def _variances(self, smoothed: Array) -> Array:
        """The likeliest mixture of the shapes, by multiplicative steps, which keep each amount positive."""
        squares = smoothed**2
        amounts = np.full(len(self._shapes), squares.mean() / len(self._shapes))
        for _ in range(FIT_STEPS):
            inverse = ratio(1, amounts @ self._shapes)
            observed = np.minimum(squares * inverse, CLIPPED)
            amounts = amounts * ratio(self._shapes @ (observed * inverse), self._shapes @ inverse)
        return amounts @ self._shapes

    def _fitted(self, smoothed: Array, variances: Array, spot: int) -> CompactSource:
        """The source that best fits a smoothed map near one of the spots."""
        sigma = self._observer.shapes.sigma
        theta, phi = hp.vec2ang(self._spots[spot])
        for _ in range(POSITION_STEPS):
            modes = self._smoothed(self._observer.of_sources(theta, phi))
            weights = np.sqrt(ratio(1, variances))
            amounts = np.linalg.lstsq(modes * weights[:, None], smoothed * weights, rcond=1e-8)[0]
            variances = self._variances(smoothed - modes @ amounts)
            # The gradients' amounts are the source's own times its offset, in standard deviations of the beam.
            source, *gradients = amounts.reshape(-1, 2)
            south, east = np.clip(ratio(gradients @ source, source @ source), -1, 1)
            phi = phi + east * sigma / np.sin(theta)
            theta = np.clip(theta + south * sigma, sigma / 10, np.pi - sigma / 10)

        near = self._spots @ hp.ang2vec(theta, phi)[0] > np.cos(self._reach)
        chi2 = _at_spots(ratio(smoothed**2, variances))
        significance = np.sqrt(chi2[near].max(initial=0))
        ra = np.degrees(phi[0]) % 360
        return CompactSource(float(ra), float(90 - np.degrees(theta[0])), float(np.hypot(*source)), float(significance))

    def find(self, coordinates: Array) -> CompactSource | None:
        """The most prominent source in the map with these coordinates (order, 1), if it has one."""
        smoothed = self._smoothed(coordinates)[:, 0]
        variances = self._variances(smoothed)
        # The filters spread a bright source to where the variance is low, so the plain peak is tried as well.
        heights = [_at_spots(ratio(smoothed**2, variances)), _at_spots(smoothed**2)]
        peaks = {int(np.argmax(each)) for each in heights}
        comm = self._observer.comm
        found = [self._fitted(smoothed, variances, spot) for spot in share(comm, sorted(peaks))]
        best = max(found, key=lambda source: source.significance)
        return share(comm, best if best.significance**2 > self._threshold else None)
