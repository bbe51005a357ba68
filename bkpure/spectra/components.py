"""The Gaussian parts of a map, whose covariances give those of its band powers."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..covariance.blocks import Covariance
from ..observation.coverage import Coverage
from ..sky.spectra import Spectra


@dataclass(frozen=True, eq=False)
class OnSky:
    """A part that reaches the maps through R, and so is known by its `spectra` between every two observers.

    They include both beams. Observers that are not listed together see independent skies, or none. The part counts
    only in the fields that have its `letters`.
    """

    name: str
    letters: str
    spectra: Mapping[tuple[int, int], Spectra]

    @property
    def pairs(self) -> list[tuple[int, int]]:
        return list(self.spectra)


@dataclass(frozen=True, eq=False)
class OnRows:
    """A part that is known by its covariance on R's rows, for each of some observers, and is independent between them.

    Noise is such a part. So is the sky of a single observer, where R C R^T is at hand and smaller than R.
    """

    name: str
    letters: str
    covariances: Mapping[int, Covariance]

    @property
    def pairs(self) -> list[tuple[int, int]]:
        return [(observer, observer) for observer in self.covariances]


Component = OnSky | OnRows


def times_maps(covariance: Covariance, rows: Coverage, maps: Array) -> dict[int, Array]:
    """Collective: a covariance of Q and U, or of T too, times compact maps (n, c, k) of T or of Q and U.

    Returns the compact maps of the product, by their number of components.
    """
    _, given, count = maps.shape
    n_t = covariance.order - rows.n_observed
    spans = {1: slice(n_t), 2: slice(n_t, None)}
    observed = {c: rows.z[:, c - 1] > 0 for c in spans}
    vectors = np.zeros((covariance.order, count))
    vectors[spans[given]] = maps[observed[given]].reshape(-1, count)
    product = covariance.multiply(vectors)
    out = {}
    for c in (1, 2) if n_t else (2,):
        out[c] = np.zeros((len(maps), c, count))
        out[c][observed[c]] = product[spans[c]].reshape(-1, c, count)
    return out
