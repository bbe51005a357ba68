"""Taking probes that were pulled back through R to spherical harmonics, and skies made from them back again.

The a_lm of a batch of probes would fill the memory, so they exist for one order m at a time.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Array, batches, runs
from ..estimators.estimator import components
from ..obsmat.band_limited import BandLimitedMatrix
from ..sky.harmonics import SkyPatch
from ..sky.longitudes import Coordinates, PixelCoordinates
from ..sky.spectra import padded
from .components import OnSky
from .harmonic import BatchTransform
from .observer import Observer, Slot

VECTORS_AT_ONCE = 12
"""The probes of a single observer that are transformed together. With several, each has a share of this."""


class Row(NamedTuple):
    """The a_lm of the sky's T, E or B to which one field responds."""

    slot: Slot
    letter: str


class _SharedSky:
    """The sky's coordinates that some observers see between them, so that one table of harmonics serves them all."""

    def __init__(self, coordinates: Coordinates, places: dict[int, Array | slice], lmax: int) -> None:
        self.transform = BatchTransform(coordinates, lmax)
        self.size = len(coordinates.ring)
        self.places = places

    @classmethod
    def of(cls, observers: Sequence[Observer], lmax: int) -> list["_SharedSky"]:
        """One for each Nside."""
        matrices = [observer.require_matrix() for observer in observers]
        if isinstance(matrices[0], BandLimitedMatrix):
            # Its coordinates have an origin of longitude of their own, so it cannot be crossed with others.
            (matrix,) = matrices
            return [cls(matrix.coordinates, {0: slice(None)}, lmax)]  # type: ignore[union-attr]
        patches = [matrix.tiling.sky for matrix in matrices]
        skies = []
        for nside in sorted({patch.nside for patch in patches}):
            members = {number: patch.pixels for number, patch in enumerate(patches) if patch.nside == nside}
            union = np.unique(np.concatenate(list(members.values())))
            places: dict[int, Array | slice] = {n: np.searchsorted(union, pixels) for n, pixels in members.items()}
            skies.append(cls(PixelCoordinates(SkyPatch(nside, union)), places, lmax))
        return skies


class _Analysis:
    """The Fourier transforms along the rings of one shared sky, for its observers' fields in a few probes."""

    def __init__(self, sky: _SharedSky, on_sky: Mapping[Slot, Array], rows: Mapping[Row, int]) -> None:
        self.transform = sky.transform
        own = [slot for slot in on_sky if slot.observer in sky.places]
        scalar = [slot for slot in own if components(slot.field) == 1]
        polarized = [slot for slot in own if components(slot.field) == 2]
        self.rows = {
            letter: [rows[Row(slot, letter)] for slot in (scalar if letter == "T" else polarized)] for letter in "TEB"
        }
        # Side by side: T of the scalar fields, then Q of the polarized ones, then their U.
        planes = [(slot, 0) for slot in (*scalar, *polarized)] + [(slot, 1) for slot in polarized]
        values = np.zeros((sky.size, len(planes), on_sky[own[0]].shape[2]))
        for index, (slot, stokes) in enumerate(planes):
            values[sky.places[slot.observer], index] = on_sky[slot][:, stokes]
        splits = [len(scalar), len(scalar) + len(polarized)]
        self.t, self.q, self.u = np.split(self.transform.fourier(values), splits, axis=3)

    def fill(self, m: int, alm: Array) -> None:
        if m >= self.transform.n_order:
            return
        if self.rows["T"]:
            alm[:, :, self.rows["T"]] = self.transform.analyse_t(m, self.t)
        alm[:, :, self.rows["E"]], alm[:, :, self.rows["B"]] = self.transform.analyse_qu(m, self.q, self.u)


class Push:
    """C times the a_lm of some `sources`, as skies for one `target` observer: the middle of method.md, equation 6.3."""

    def __init__(self, component: OnSky, target: int, sources: Sequence[Slot], sky_pass: "SkyPass") -> None:
        self.component = component
        self.target = target
        self.sources = sources
        self._sky = next(sky for sky in sky_pass.skies if target in sky.places)
        self._n_stokes = 3 if "T" in component.letters else 2
        zeros = len(sky_pass.rows)
        self._rows = {x: [sky_pass.rows.get(Row(slot, x), zeros) for slot in sources] for x in "TEB"}
        spectra = [component.spectra[slot.observer, target] for slot in sources]
        self._power = {
            name: np.column_stack([padded(getattr(each, name), sky_pass.lmax) for each in spectra])[:, None, :, None]
            for name in ("tt", "te", "ee", "bb")
        }

    def begin(self, count: int) -> None:
        name = f"{self.component.name} for {self.target}"
        self._fourier = self._sky.transform.scratch(name, self._n_stokes, len(self.sources), count)

    def add_order(self, m: int, alm: Array) -> None:
        transform = self._sky.transform
        if m >= transform.n_order:
            return
        power = {name: multiplicity(m) * values[m:] for name, values in self._power.items()}
        e, b = (alm[:, :, self._rows[letter]] for letter in "EB")
        pushed_e = power["ee"] * e
        if self._n_stokes == 3:
            t = alm[:, :, self._rows["T"]]
            pushed_e += power["te"] * t
            transform.synthesise_t(m, power["tt"] * t + power["te"] * e, self._fourier[:, :, :, 0])
        transform.synthesise_qu(m, pushed_e, power["bb"] * b, self._fourier[:, :, :, -2], self._fourier[:, :, :, -1])

    def skies(self) -> Array:
        """(n_column, n_stokes, n_source, k), on the target's own sky."""
        out = np.empty((self._sky.size, *self._fourier.shape[3:]))
        self._sky.transform.from_fourier(self._fourier, out)
        return out[self._sky.places[self.target]]

    def empty(self, count: int) -> Array:
        n_column = len(np.arange(self._sky.size)[self._sky.places[self.target]])
        return np.empty((n_column, self._n_stokes, len(self.sources), count))


def multiplicity(m: int) -> int:
    """An order above zero stands for its negative as well."""
    return 2 if m else 1


class SkyPass:
    """The harmonic part of the window engine, for these `slots` of the `observers`. It is not collective."""

    def __init__(self, observers: Sequence[Observer], slots: Sequence[Slot]) -> None:
        self.lmax = max(observer.lmax for observer in observers)
        self.skies = _SharedSky.of(observers, self.lmax)
        self.width = max(1, VECTORS_AT_ONCE // len(observers))
        rows = [Row(slot, letter) for slot in slots for letter in ("T" if components(slot.field) == 1 else "EB")]
        self.rows = {row: index for index, row in enumerate(rows)}

    def run(
        self, on_sky: Mapping[Slot, Array], bands: Array, powers: Array | None, pushes: Sequence[Push]
    ) -> list[Array]:
        """Return each push's skies; and add the cross-power of every two rows to `powers`.

        `on_sky` holds R^T F^T of some probes for each slot, as (n_column, n_stokes, k), and `bands` (k,) their bands.
        `powers` is (n_band, lmax + 1, n_row, n_row).
        """
        count = len(bands)
        pushed = [push.empty(count) for push in pushes]
        for part in batches(count, self.width):
            few = {slot: values[..., part] for slot, values in on_sky.items()}
            of_bands = list(runs(bands[part]))
            analyses = [_Analysis(sky, few, self.rows) for sky in self.skies]
            for push in pushes:
                push.begin(part.stop - part.start)
            for m in range(max(sky.transform.n_order for sky in self.skies)):
                # By l from m, real or imaginary part, row and probe. A last row stays zero, for what a field lacks.
                alm = np.zeros((self.lmax + 1 - m, 2, len(self.rows) + 1, part.stop - part.start))
                for analysis in analyses:
                    analysis.fill(m, alm)
                if powers is not None:
                    for band, span in of_bands:
                        by_row = alm[:, :, :-1, span].swapaxes(1, 2).reshape(len(alm), len(self.rows), -1)
                        powers[band, m:] += multiplicity(m) * (by_row @ by_row.swapaxes(1, 2))
                for push in pushes:
                    push.add_order(m, alm)
            for push, skies in zip(pushes, pushed, strict=True):
                skies[..., part] = push.skies()
        return pushed
