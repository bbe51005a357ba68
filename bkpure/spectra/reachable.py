"""The combinations of a band's modes that a map can have.

A map on a small part of the sphere reaches few combinations of the a_lm. A sum over an orthonormal basis of those gives
what the sum over all of the band's modes does, for less work.
"""

from collections.abc import Sequence

import numpy as np

from ..arrays import Array, ratio
from ..estimators.curved import CurvedTransform
from ..estimators.estimators import Estimators
from ..sky.realise import random_stream

LOST_POWER = 1e-5
MAPS_AT_ONCE = 32
FEW_MODES = 1500
"""With fewer modes than this, finding the bases would cost more than it saves."""
USEFUL_SHARE = 0.7
"""A basis with more than this share of its band's modes is dropped."""
BLUR = 16
"""A field that is theta radians across moves each edge of a band outwards by about BLUR / theta in l, as measured."""


def basis_bytes(bins: Array, area: float) -> float:
    """The most that each rank holds for the bases of a field of `area` steradians, with a copy of one as it grows."""
    sizes = np.diff(bins**2)
    blur = BLUR / np.sqrt(area)
    reached = area / (4 * np.pi) * ((bins[1:] + blur) ** 2 - np.maximum(bins[:-1] - blur, 0) ** 2)
    entries = sizes * np.minimum(reached, USEFUL_SHARE * sizes)
    return 8.0 * float(entries.sum() + entries.max())


def _new_directions(basis: Array, samples: Sequence[Array]) -> Array:
    """Orthonormal columns for what the `samples` hold outside the `basis`; none if that is under LOST_POWER."""
    rest: Array = np.hstack([values * ratio(1, np.linalg.norm(values)) for values in samples])
    # Twice, since one projection leaves rounding errors as large as what is sought.
    for _ in range(2):
        rest -= basis @ (basis.T @ rest)
    directions, singular, _ = np.linalg.svd(rest, full_matrices=False)
    if np.sum(singular**2) < LOST_POWER:
        return directions[:, :0]
    power_from_here = np.cumsum(singular[::-1] ** 2)[::-1]
    return directions[:, power_from_here > LOST_POWER / 10]


def reachable_bases(measures: Sequence[Estimators]) -> dict[int, Array]:
    """Collective: by band, a basis (n_mode_in_band, k) of what any of these estimators gives, where that saves work.

    Each grows from random maps, until a new batch of them has next to nothing outside it.
    """
    starts = measures[0].starts
    sizes = np.diff(starts)
    if not isinstance(measures[0].transform, CurvedTransform) or sizes.sum() <= FEW_MODES:
        return {}
    bases = {band: np.zeros((size, 0)) for band, size in enumerate(sizes)}
    unfinished = set(bases)
    rng = random_stream("reachable modes")
    while unfinished:
        samples: list[Array] = []
        for measure in measures:
            maps = measure.rows.apodize(rng.standard_normal((len(measure.rows.pixels), 3, MAPS_AT_ONCE)))
            samples += measure.analyse_rows(maps).values()
        for band in sorted(unfinished):
            new = _new_directions(bases[band], [values[starts[band] : starts[band + 1]] for values in samples])
            bases[band] = np.hstack([bases[band], new])
            if bases[band].shape[1] > USEFUL_SHARE * sizes[band]:
                del bases[band]
            if band not in bases or not new.size:
                unfinished.remove(band)
    return bases
