"""The smoothing by which R's pixelised sky differs from the continuous one."""

import healpy as hp
import numpy as np

from ..arrays import Array
from ..observation.coverage import Coverage
from ..sky.realise import random_stream

POINTS = 400_000


def sampling_window(coverage: Coverage, nside: int, interpolation: str, lmax: int) -> Array:
    """The factor on B_l that makes R respond to a HEALPix map as the telescope does to the continuous sky.

    A map pixel averages the sky over its own area; in R it averages the centres of the sky pixels that it touches.
    The two kernels differ in their second moment, found here from evenly spread points, and so by a Gaussian in l.
    """
    rng = random_stream("sampling window")
    grid = coverage.grid
    theta, phi = grid.centres(coverage.pixels[rng.integers(len(coverage.pixels), size=POINTS)])
    points = hp.ang2vec(theta, phi) + grid.resolution * rng.standard_normal((POINTS, 3))
    theta, phi = hp.vec2ang(points)
    pixels = grid.pixels(theta, phi)
    on_map = pixels >= 0
    theta = theta[on_map]
    phi = phi[on_map]
    centres = hp.ang2vec(*grid.centres(pixels[on_map]))
    if interpolation == "nearest":
        nodes = hp.ang2pix(nside, theta, phi)[None]
        weights = np.ones((1, 1))
    else:
        nodes, weights = hp.get_interp_weights(nside, theta, phi)
    sampled = (weights * ((np.stack(hp.pix2vec(nside, nodes), axis=-1) - centres) ** 2).sum(axis=-1)).sum(axis=0)
    excess = np.mean(sampled - ((hp.ang2vec(theta, phi) - centres) ** 2).sum(axis=1)) / 2
    # Past the sky pixels' Nyquist multipole the response is aliasing, which no factor corrects.
    ell = np.minimum(np.arange(lmax + 1.0), 2 * nside)
    return np.exp(ell * (ell + 1) * excess / 2)
