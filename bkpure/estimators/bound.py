"""The Cramer-Rao bound on sigma(r), from the covariances of the map (method.md, equations 5.4 to 5.6)."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array, batches
from ..covariance.blocks import Covariance
from ..purification.cholesky import Cholesky
from ..sky.realise import random_stream

PROBES = 1024
"""The bound is a trace, which is summed in full up to twice this order. Beyond, so many probes give it to 0.3%."""
PROBES_AT_ONCE = 512


@dataclass(frozen=True)
class Bounds:
    """The least sigma(r) at r = 0 from the tensors `within_bins`, and that from the tensors at `all_multipoles`."""

    within_bins: float
    all_multipoles: float


def cramer_rao(total: Cholesky, inside: Covariance, tensors: Covariance, sources: Array) -> Bounds:
    """Collective: the bounds, from the Fisher matrix F_ab = tr(C^-1 S_a C^-1 S_b) / 2.

    Parameters
    ----------
    total
        The factor L of the map's covariance C at r = 0.
    inside, tensors
        The covariances S of tensors with r = 1: of those within the bins' range of l, and of all.
    sources : ndarray, shape (order, n_mode)
        Modes on R's rows that carry no information.
    """
    order = tensors.order
    lost = np.linalg.qr(total.forward(sources))[0] if sources.size else sources

    def without_sources(whitened: Array) -> Array:
        return whitened - lost @ (lost.T @ whitened)

    exact = order <= 2 * PROBES
    count = order if exact else PROBES
    rng = random_stream("probes of the bound")
    fisher = np.zeros((2, 2))
    for part in batches(count, PROBES_AT_ONCE):
        shape = (order, part.stop - part.start)
        if exact:
            probes = np.eye(*shape, -part.start)
        else:
            probes = rng.choice([-1, 1], shape) / np.sqrt(count)
        vectors = total.backward(without_sources(probes))
        # L^-1 S L^-T is symmetric, so the trace of a product of two is the mean overlap of what they make of a probe.
        images = [without_sources(total.forward(signal.multiply(vectors))) for signal in (inside, tensors)]
        fisher += [[np.vdot(first, second) / 2 for second in images] for first in images]
    (inside_inside, inside_all), (_, all_all) = fisher
    return Bounds(float(np.sqrt(inside_inside) / inside_all), float(all_all**-0.5))
