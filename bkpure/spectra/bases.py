"""Orthonormal combinations of each band's modes, over which exact windows are summed."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Array, batches, ratio
from ..estimators.curved import CurvedTransform
from ..estimators.estimators import Estimators
from ..sky.realise import random_stream

LOST_POWER = 1e-5
PROBES = 32
FEW_MODES = 1500
USEFUL_SHARE = 0.7
"""A basis with more than this share of its band's modes is dropped."""
BLUR = 16
"""A field that is theta radians across moves each edge of a band outwards by about BLUR / theta in l, as measured."""


def basis_bytes(bins: Array, area: float) -> float:
    """The most that each rank holds for the bases of a field of `area` steradians, with a copy of one as it grows."""
    sizes, blur = np.diff(bins**2), BLUR / np.sqrt(area)
    reached = area / (4 * np.pi) * ((bins[1:] + blur) ** 2 - np.maximum(bins[:-1] - blur, 0) ** 2)
    entries = sizes * np.minimum(reached, USEFUL_SHARE * sizes)
    return 8.0 * float(entries.sum() + entries.max())


def _reachable(measures: Sequence[Estimators]) -> list[Array | None]:
    """For each band, a basis of the amplitudes that maps can have, or None where that saves little.

    A map on a small part of the sphere reaches few combinations of the a_lm. They are found from random maps,
    until a new batch has under LOST_POWER of its power outside them.
    """
    starts = measures[0].starts
    sizes = np.diff(starts)
    bases: list[Array | None] = [np.zeros((size, 0)) for size in sizes]
    unfinished, rng = set(range(len(sizes))), random_stream("reachable modes")
    while unfinished:
        probes: list[Array] = []
        for measure in measures:
            maps = measure.rows.apodize(rng.standard_normal((len(measure.rows.pixels), 3, PROBES)))
            probes += measure.analyse_rows(maps).values()
        for band in sorted(unfinished):
            basis, span = bases[band], slice(*starts[band : band + 2])
            assert basis is not None
            rest = np.hstack([values[span] * ratio(1, np.linalg.norm(values[span])) for values in probes])
            for _ in range(2):
                rest -= basis @ (basis.T @ rest)
            u, singular, _ = np.linalg.svd(rest, full_matrices=False)
            if np.sum(singular**2) < LOST_POWER:
                unfinished.remove(band)
                continue
            needed = np.cumsum(singular[::-1] ** 2)[::-1] > LOST_POWER / 10
            bases[band] = grown = np.hstack([basis, u[:, needed]])
            if grown.shape[1] > USEFUL_SHARE * sizes[band]:
                bases[band] = None
                unfinished.remove(band)
    return bases


class ModeBatches:
    """Collective to make. Yields (band, amplitudes (n_mode, k)), which together span every band.

    All the `measures` have the same modes.
    """

    def __init__(self, measures: Sequence[Estimators], width: int) -> None:
        estimators = measures[0]
        self.starts, sizes = estimators.starts, np.diff(estimators.starts)
        compress = isinstance(estimators.transform, CurvedTransform) and sizes.sum() > FEW_MODES
        self.bases = _reachable(measures) if compress else [None] * len(sizes)
        counts = [size if basis is None else basis.shape[1] for size, basis in zip(sizes, self.bases, strict=True)]
        self.parts = [(band, part) for band, count in enumerate(counts) for part in batches(count, width)]

    def __len__(self) -> int:
        return len(self.parts)

    def __getitem__(self, index: int) -> tuple[int, Array]:
        band, part = self.parts[index]
        out, basis = np.zeros((self.starts[-1], part.stop - part.start)), self.bases[band]
        own = out[self.starts[band] : self.starts[band + 1]]
        if basis is None:
            own[part] = np.eye(out.shape[1])
        else:
            own[:] = basis[:, part]
        return band, out
