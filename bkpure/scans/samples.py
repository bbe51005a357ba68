"""The checked samples of one detector, or pair, in one scanset."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..arrays import Array
from .timeline import Stream


@dataclass(frozen=True)
class Samples:
    """n samples, whose numbers in the scanset are `index`. `az` is in degrees as given; `theta`, `phi` are in radians.

    `axis` is exp(i angle) of the focal plane's x axis. The first polarized stream is gains[:, 0] Q + gains[:, 1] U, in
    COSMO; a demodulated detector's second is the same turned by 45 degrees, in the sense `handedness`. `weights` and
    `values` are by stream, None where not given or not read. `hidden` counts the NaN that were read and left out.
    `weight_factor` multiplies the default weight of a stream that has none.
    """

    index: Array
    az: Array
    theta: Array
    phi: Array
    axis: Array
    gains: Array
    handedness: int
    weights: dict[Stream, float | None]
    values: dict[Stream, Array | None]
    hidden: int
    weight_factor: float

    def gains_of(self, stream: Stream) -> Array:
        """(n, 1) for a stream of T, and (n, 2) for one of Q and U."""
        if stream in ("sum", "t"):
            return np.ones((len(self.index), 1))
        if stream == "u":
            return self.gains[:, ::-1] * [-self.handedness, self.handedness]
        return self.gains

    def taken(self, part: Array | slice, **changes: Any) -> Self:
        cut = {name: getattr(self, name)[part] for name in ("index", "az", "theta", "phi", "axis", "gains")}
        values = {stream: None if own is None else own[part] for stream, own in self.values.items()}
        return replace(self, **cut, values=values, **changes)


@dataclass(frozen=True)
class HalfscanSamples(Samples):
    """Just the unflagged samples, halfscan by halfscan, those of rising azimuth first.

    Halfscan h holds samples bounds[h]:bounds[h + 1], and the first `rising` halfscans have rising azimuth. `position`
    counts from the halfscan's start. Pairs with the same `index` may share one `memo`, for what is worked out from the
    azimuths alone.
    """

    bounds: Array
    rising: int
    position: Array
    memo: dict[Any, Any]
