"""One way of seeing the sky: a beam, an observation matrix, and the estimators that act on its maps."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..estimators.estimators import Estimators
from ..obsmat.band_limited import BandLimitedMatrix
from ..obsmat.matrix import ObservationMatrix


@dataclass(frozen=True, eq=False)
class Observer:
    """A run has one. A bundle or a channel has its own, since its scans, and so its R and its purifier, differ.

    `beam` is the B_l with which R is to see the sky. R may be left out where no sky has to go through it.
    """

    estimators: Estimators
    beam: Array
    matrix: ObservationMatrix | BandLimitedMatrix | None = None

    @property
    def lmax(self) -> int:
        return len(self.beam) - 1

    def require_matrix(self) -> ObservationMatrix | BandLimitedMatrix:
        assert self.matrix is not None
        return self.matrix

    def pixel_matrix(self) -> ObservationMatrix:
        """R with the sky's pixels as its columns."""
        assert isinstance(self.matrix, ObservationMatrix)
        return self.matrix

    def on_sky(self, alms: Iterable[Array]) -> Array:
        """Q and U (n_sky_pixel, 2, k) of k skies, from the a_lm (2, n_lm) of their E and B."""
        patch = self.pixel_matrix().tiling.sky
        skies = [patch.synthesis(alm, 2).T for alm in alms]
        return np.stack(skies, axis=2) if skies else np.zeros((len(patch), 2, 0))


class Slot(NamedTuple):
    """One field of one observer, such as its "pure B"."""

    observer: int
    field: str
