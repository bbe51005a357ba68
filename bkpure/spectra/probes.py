"""The vectors of amplitudes over which windows and covariances are summed (method.md, equation 6.5).

A band's window is a sum over its modes, of something quadratic in each. The modes can be dealt among k probes, each a
sum of its modes with random signs. Terms between two modes of one probe then vanish on average, and the rest is the
exact sum. With a probe for every mode, the method is exact.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, batches, ratio
from ..estimators.estimators import Estimators
from ..parallel.comm import combine, my_slice, together
from ..sky.harmonics import degrees
from ..sky.realise import random_stream
from .observer import Observer
from .reachable import reachable_bases
from .windows import per_dl

REPEATED = 8
"""So many probes of each band are taken again with other signs, to measure the error of probing."""
BANDS_AT_ONCE = 4


def default_probes(flat: bool) -> int:
    """Enough to keep the error of a band power under a tenth of its error bar.

    That ratio is at most k^-1/2, which spherical harmonics nearly reach, since a small map mixes many of them. Fourier
    modes mix only with their neighbours, which go to other probes, so far fewer will do.
    """
    return 40 if flat else 128


def _lattice_step(count: int) -> int:
    """The s for which the points (i, j) with one value of (i + s j) mod `count` lie farthest apart."""
    j = np.arange(1, count + 1)

    def least_distance(step: int) -> float:
        i = step * j % count
        return float(np.hypot(np.minimum(i, count - i), j).min())

    return max(range(count), key=least_distance)


@dataclass(frozen=True, eq=False)
class Dealt:
    """The modes of one band, each with its probe and its sign."""

    probe: Array
    sign: Array

    @classmethod
    def among(cls, count: int | None, places: Array, label: str) -> "Dealt":
        """Deal modes among at most `count` probes, so that those with neighbouring `places` go to different ones."""
        if count is None or count >= len(places):
            return cls(np.arange(len(places)), np.ones(len(places)))
        colours = (places[:, 0] + _lattice_step(count) * places[:, 1]) % count
        signs = random_stream("probes", label).choice([-1.0, 1.0], len(places))
        return cls(np.unique(colours, return_inverse=True)[1], signs)

    @property
    def count(self) -> int:
        return int(self.probe.max()) + 1

    def columns(self, probes: Array) -> Array:
        """These probes, as (n_mode_in_band, k)."""
        return (self.probe[:, None] == probes) * self.sign[:, None]


class Probes:
    """Collective to make: batches of at most `width` probes, which together span every band.

    All the `measures` have the same modes. Each band has `per_band` probes, or with None the method is exact.
    """

    def __init__(self, measures: Sequence[Estimators], per_band: int | None, width: int) -> None:
        self.starts = measures[0].starts
        self._places = measures[0].transform.places
        self._per_band = per_band
        self.bases = reachable_bases(measures) if per_band is None else {}
        self._dealt = [self.dealt(band) for band in range(len(self.starts) - 1)]
        self.parts: list[tuple[int, slice]] = []
        for band, dealt in enumerate(self._dealt):
            count = self.bases[band].shape[1] if band in self.bases else dealt.count
            self.parts += [(band, part) for part in batches(count, width)]
        # A product with R costs little more for a few probes than for one, so bands of few share a batch.
        self._batches = list(batches(len(self.parts), max(1, width // per_band) if per_band else 1))

    def _modes(self, band: int) -> slice:
        return slice(self.starts[band], self.starts[band + 1])

    def dealt(self, band: int, repeat: int = 0) -> Dealt:
        """Another `repeat` has the same modes in each probe, with other signs."""
        return Dealt.among(self._per_band, self._places[self._modes(band)], f"{band} {repeat}")

    def among_all_modes(self, band: int, columns: Array) -> Array:
        out = np.zeros((self.starts[-1], columns.shape[1]))
        out[self._modes(band)] = columns
        return out

    def __len__(self) -> int:
        return len(self._batches)

    def _amplitudes(self, band: int, part: slice) -> Array:
        if band in self.bases:
            return self.among_all_modes(band, self.bases[band][:, part])
        return self.among_all_modes(band, self._dealt[band].columns(np.arange(part.start, part.stop)))

    def __getitem__(self, index: int) -> tuple[Array, Array]:
        """A batch: the band (k,) of each of its probes, and those as amplitudes (n_mode, k)."""
        parts = self.parts[self._batches[index]]
        bands = np.concatenate([np.full(part.stop - part.start, band) for band, part in parts])
        return bands, np.hstack([self._amplitudes(band, part) for band, part in parts])


def _window_sums(observer: Observer, field: str, probes: Array) -> Array:
    """Collective: each probe's share of the sum of its band's BB window."""
    matrix = observer.require_matrix()
    on_sky = matrix.transpose(observer.estimators.transpose(field, probes))
    weights = per_dl(observer.beam, observer.beam)[degrees(observer.lmax)]
    # The a_lm with m > 0 follow those with m = 0, and stand for -m as well.
    weights[observer.lmax + 1 :] *= 2
    sums = np.zeros(probes.shape[1])
    mine = range(len(sums))[my_slice(matrix.comm, len(sums))]
    with together(matrix.comm):
        for column, index in enumerate(mine):
            b_modes = matrix.tiling.sky.adjoint(on_sky[:, :, column].T, 2, observer.lmax)[1]
            sums[index] = weights @ np.abs(b_modes) ** 2
    return combine(matrix.comm, sums)


def probing_errors(observer: Observer, per_band: int) -> dict[str, Array]:
    """Collective: by estimator, the relative standard error (n_band,) of each BB window's sum. R must be on pixels.

    A probe's share changes with its signs only through the terms that should vanish, so repeating some measures those.
    """
    measure = observer.estimators
    probes = Probes([measure], per_band, per_band)
    errors = {name: np.zeros(measure.n_band) for name in measure.fields}
    counts = {}
    repeated = []
    for band in range(measure.n_band):
        first, second = (probes.dealt(band, repeat) for repeat in (0, 1))
        if first.count < len(first.probe):
            chosen = np.unique(np.linspace(0, first.count - 1, REPEATED).round())
            counts[band] = first.count
            repeated.append(probes.among_all_modes(band, np.hstack([first.columns(chosen), second.columns(chosen)])))
    for part in batches(len(repeated), BANDS_AT_ONCE):
        ends = np.cumsum([own.shape[1] for own in repeated[part]])
        for name, fields in measure.fields.items():
            sums = _window_sums(observer, fields["B"], np.hstack(repeated[part]))
            for band, own in zip(list(counts)[part], np.split(sums, ends[:-1]), strict=True):
                shares = own.reshape(2, -1)
                variance_of_one = np.mean((shares[0] - shares[1]) ** 2) / 2
                errors[name][band] = ratio(np.sqrt(variance_of_one / counts[band]), shares.mean())
    return errors
