"""Exact windows of the cross-spectra between maps that each have their own R, beam and estimator."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, batches, ratio
from ..estimators.estimators import Estimators
from ..io.checkpoint import Checkpoint
from ..obsmat.matrix import ObservationMatrix
from ..parallel.comm import my_slice, together
from ..parallel.progress import Control
from ..sky.harmonics import SkyPatch
from ..sky.longitudes import PixelCoordinates
from ..sky.spectra import padded, to_dl
from .bases import ModeBatches
from .harmonic import BatchTransform
from .pairs import partners
from .windows import resumable_sums

MODES_AT_ONCE, VECTORS_AT_ONCE = 128, 48


@dataclass(frozen=True, eq=False)
class Observer:
    """One bundle of one channel: its R, how it is measured, and the B_l with which R is to see the sky."""

    matrix: ObservationMatrix
    measure: Estimators
    estimator: str
    beam: Array

    @property
    def fields(self) -> list[str]:
        return [self.measure.fields[self.estimator][letter] for letter in "EB"]


class _SharedSky:
    """The harmonic transforms of the pixels that the observers with one Nside see between them."""

    def __init__(self, members: dict[int, SkyPatch], lmax: int) -> None:
        patches = list(members.values())
        patch = SkyPatch(patches[0].nside, np.unique(np.concatenate([each.pixels for each in patches])))
        self.transform, self.size = BatchTransform(PixelCoordinates(patch), lmax), len(patch)
        self.members, self._places = list(members), [np.searchsorted(patch.pixels, each.pixels) for each in patches]

    def fourier(self, pulled: Sequence[Array], part: slice) -> Array:
        """Of its members' fields. `pulled` has every observer's (n_sky_pixel, Stokes, field, k)."""
        values = np.zeros((self.size, 2, len(self.members), 2, part.stop - part.start))
        for column, (member, places) in enumerate(zip(self.members, self._places, strict=True)):
            values[places, :, column] = pulled[member][..., part]
        return self.transform.fourier(values)


def cross_windows(
    observers: Sequence[Observer], n_bundle: int, control: Control | None = None, checkpoint: Checkpoint | None = None
) -> Array:
    """Collective: the raw cross-power of every two maps per unit of the sky's D_l, beams included.

    The observers go bundle by bundle within each channel, and map 2 c is E of channel c, and map 2 c + 1 its B. The
    result is (n_map, 2, n_map, 2, n_band, lmax + 1), where each 2 is the sky's E or B in the map before it.
    """
    comm, n_band = observers[0].matrix.comm, observers[0].measure.n_band
    lmax, n_channel = max(len(each.beam) for each in observers) - 1, len(observers) // n_bundle
    beams = np.array([padded(each.beam, lmax) for each in observers]).T
    patches = [each.matrix.tiling.sky for each in observers]
    with together(comm):
        skies = [
            _SharedSky({i: patch for i, patch in enumerate(patches) if patch.nside == nside}, lmax)
            for nside in sorted({patch.nside for patch in patches})
        ]
    modes = ModeBatches([each.measure for each in observers], MODES_AT_ONCE)
    sums = np.zeros((n_band, lmax + 1, 4 * n_channel, 4 * n_channel))

    def add_harmonics(band: int, pulled: Sequence[Array], part: slice) -> None:
        fouriers = [sky.fourier(pulled, part) for sky in skies]
        for m in range(max(sky.transform.n_order for sky in skies)):
            # l, observer, field, the sky's E or B, and then the real and imaginary parts of each mode.
            alm = np.zeros((lmax + 1 - m, len(observers), 2, 2, 2, part.stop - part.start))
            for sky, fourier in zip(skies, fouriers, strict=True):
                if m < sky.transform.n_order:
                    both = sky.transform.analyse_qu(m, fourier[:, :, :, 0], fourier[:, :, :, 1])
                    alm[:, sky.members] = np.array(both).transpose(1, 3, 4, 0, 2, 5)
            alm = (alm.reshape(len(alm), len(observers), -1) * beams[m:, :, None]).reshape(
                -1, n_bundle, 4, alm[0, 0, 0, 0].size
            )
            own, others = (v.swapaxes(1, 2).reshape(lmax + 1 - m, 4 * n_channel, -1) for v in (alm, partners(alm)))
            sums[band, m:] += (2 if m else 1) * own @ others.swapaxes(1, 2)

    def step(index: int) -> None:
        band, amplitudes = modes[index]
        pulled = [
            np.stack([each.matrix.transposed(2, each.measure.pull_back(f, amplitudes)) for f in each.fields], axis=2)
            for each in observers
        ]
        mine = my_slice(comm, amplitudes.shape[1])
        with together(comm):
            for part in batches(mine.stop - mine.start, max(2, VECTORS_AT_ONCE // len(observers))):
                add_harmonics(band, pulled, part)

    total = resumable_sums({"windows": sums}, len(modes), step, comm, control, checkpoint, "cross_spectra")["windows"]
    return ratio(total.transpose(2, 3, 0, 1), to_dl(np.arange(lmax + 1))).reshape(*(2 * n_channel, 2) * 2, n_band, -1)
