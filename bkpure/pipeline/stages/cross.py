"""The stage that measures the cross-spectra between bundles and between channels, each of which is a run of its own."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...arrays import Array, batches, ratio
from ...errors import InputError
from ...estimators.estimators import SPECTRA
from ...io.product import Product, save_arrays
from ...parallel.comm import my_slice, together
from ...runner.stage import Given, Job, Reads, Stage
from ...settings import unkeyed
from ...simulations.channels import ChannelSkies
from ...sky.harmonics import degrees, resized
from ...sky.spectra import Spectra, padded, to_dl
from ...spectra import debiasing
from ...spectra.band_powers import BandPowers, Channel, all_spectra
from ...spectra.cross_windows import Observer, cross_windows
from ...spectra.debiasing import MapNoise
from ...spectra.pairs import cross_powers, paired_covariance, paired_growth
from ..observed import ObservedMap
from .analysis import Analyser, Recorded
from .ensembles import MAPS_AT_ONCE
from .matrices import ApodizedMatrix
from .windows import Measurement


@dataclass(frozen=True, kw_only=True)
class PartReads(Reads):
    """What is read of one bundle of one channel. Its data are its timestreams, or else the first of `maps`."""

    measurement: Measurement
    recorded: Recorded
    maps: Given[tuple[ObservedMap, ...]]
    noise_maps: Given[list[ObservedMap]]
    lmax: int
    sky: str
    matrix: ApodizedMatrix = unkeyed()
    window: Callable[[int], Array] = unkeyed()

    def observer(self, job: Job, estimator: str) -> Observer:
        beam = self.measurement.purifier.covariance.beam.value(self.lmax) * self.window(self.lmax)
        matrix = self.matrix.read(job)
        matrix.tiles[1].clear()
        return Observer(matrix, self.measurement.read(job), estimator, beam)

    def data_and_noise(self, analyse: Analyser, count: int, label: str) -> tuple[debiasing.Amplitudes | None, MapNoise]:
        if not self.maps.value:
            return self.recorded.data(analyse), self.recorded.configured_noise(analyse)
        source, measure = self.maps.value[0], analyse.measure
        if self.noise_maps.value:
            noise = debiasing.simulated_noise(measure, analyse.files(self.noise_maps.value), count, label)
        else:
            noise = (
                self.recorded.configured_noise(analyse) if source.noise == "configured" else debiasing.no_noise(measure)
            )
        return analyse.files([source]), noise


def _observed_skies(observer: Observer, draw: Callable[[int], Array], count: int) -> Array:
    """Collective: the amplitudes (2, n_mode, count) of simulations through one R. `draw` gives each one's a_lm."""
    matrix, lmax, found = observer.matrix, len(observer.beam) - 1, []
    for part in batches(count, MAPS_AT_ONCE):
        mine = range(count)[part][my_slice(matrix.comm, part.stop - part.start)]
        values = np.zeros((matrix.n_column, 2, len(mine)))
        with together(matrix.comm):
            for column, index in enumerate(mine):
                alm = resized(draw(index), lmax) * observer.beam[degrees(lmax)]
                values[:, :, column] = matrix.tiling.sky.synthesis(alm, 2).T
        maps = matrix.forward(2, values)
        found.append([observer.measure.amplitudes(field, maps) for field in observer.fields])
    return np.concatenate(found, axis=2)


@dataclass(frozen=True, kw_only=True)
class CrossStage(Stage):
    """`parts` are the channels' bundles in turn, each with the job that reads its own run's products.

    The key of `skies` covers the `tensor` spectra too.
    """

    name = "cross_spectra"
    parts: Given[list[tuple[PartReads, Job]]]
    n_bundle: int
    estimator: str
    skies: Given[ChannelSkies]
    count: int
    tensor: Given[Spectra] = unkeyed()

    def _by_map(self, amplitudes: Sequence[Array]) -> Array:
        """From each part's (2, n_mode, k) to (n_map, n_bundle, n_mode, k)."""
        shape = np.shape(amplitudes[0])[1:]
        return np.reshape(amplitudes, (-1, self.n_bundle, 2, *shape)).swapaxes(1, 2).reshape(-1, self.n_bundle, *shape)

    def _amplitudes(self, observers: Sequence[Observer]) -> tuple[Array, Array, Array | None, list[MapNoise]]:
        """Those of the simulated skies, of their noise and of the data; and each part's noise in full."""
        parts = self.parts.value
        found = [
            reads.data_and_noise(Analyser(job, observer.measure), self.count, str(index))
            for index, ((reads, job), observer) in enumerate(zip(parts, observers, strict=True))
        ]
        count = int(min(self.count, *(noise.n_independent for _, noise in found)))
        skies, noises, data = [], [], []
        for index, (observer, (own, noise)) in enumerate(zip(observers, found, strict=True)):
            skies.append(_observed_skies(observer, partial(self.skies.value.draw, index // self.n_bundle), count))
            noises.append(noise.independent(observer.fields, count) + 0 * skies[-1])
            data += [np.array([own[field] for field in observer.fields])] if own else []
        return self._by_map(skies), self._by_map(noises), self._by_map(data) if data else None, [n for _, n in found]

    def _tensors(self, observers: Sequence[Observer], count: int) -> Array:
        """The amplitudes of skies with r = 1 and nothing else."""
        skies = ChannelSkies(self.tensor.value, self.skies.value.lmax, self.skies.value.seed)

        def draw(index: int) -> Array:
            return skies.draw(0, f"tensor {index}")

        return self._by_map([_observed_skies(observer, draw, count) for observer in observers])

    def _windows(
        self, job: Job, observers: Sequence[Observer], pairs: Sequence[tuple[int, int]]
    ) -> tuple[Array, Array]:
        """Each spectrum's own raw window, and the mean raw power that leaks into it between E and B."""
        windows, own, leaked = cross_windows(observers, self.n_bundle, job.control, job.checkpoint()), [], []
        ell = np.arange(windows.shape[-1])
        for a, b in pairs:
            block, (x, y) = windows[a, :, b], (a % 2, b % 2)
            own.append(block[x, y] + (block[y, x] if x != y else 0))
            powers = [padded(cl, ell[-1]) * to_dl(ell) for cl in self.skies.value.spectra(a // 2, b // 2)]
            leaked.append(sum(block[z, z] @ powers[z] for z in (0, 1) if (z, z) != (x, y)))
        return np.array(own), np.array(leaked)

    def make(self, job: Job) -> None:
        observers = [reads.observer(own, self.estimator) for reads, own in self.parts.value]
        spectra, starts = all_spectra(len(observers) // self.n_bundle), observers[0].measure.starts
        pairs = [(2 * i + "EB".index(kind[0]), 2 * j + "EB".index(kind[1])) for i, j, kind in spectra]
        skies, noises, data, known = self._amplitudes(observers)
        growth = paired_growth(skies + noises, self._tensors(observers, skies.shape[-1]), pairs, starts)
        windows, leaked = self._windows(job, observers, pairs)
        suppression = windows.sum(axis=2)
        for (i, j, kind), own in zip(spectra, suppression, strict=True):
            if kind == "BB" and not (own > 0).all():
                raise InputError(f"channels {i + 1} and {j + 1}, or their bundles, see no sky in common in some bin")
        covariance, noise = paired_covariance(skies + noises, pairs, starts), np.zeros(suppression.shape)
        for channel in range(len(observers) // self.n_bundle):
            rows = [row for row, (i, j, _) in enumerate(spectra) if i == j == channel]
            autos = [pairs[row] for row in rows]
            if self.n_bundle > 1:
                noise[rows] = cross_powers(noises.mean(axis=1, keepdims=True), autos, starts).mean(axis=0)
                continue
            noise[rows] = known[channel].mean[self.estimator][0, [SPECTRA.index(spectra[row][2]) for row in rows]]
            block = np.ix_(rows, range(len(starts) - 1), rows, range(len(starts) - 1))
            covariance[block] += paired_covariance(noises, autos, starts) / known[channel].count
        total = cross_powers((skies + noises)[..., :1] if data is None else data, pairs, starts)[0]
        values, scale = total - leaked - noise * (self.n_bundle == 1), ratio(1, suppression)
        fiducial = cross_powers(skies, pairs, starts).mean(axis=0) - leaked
        arrays = {"values": values * scale, "noise": noise * scale, "fiducial": fiducial * scale}
        arrays |= {"covariance": covariance * np.multiply.outer(scale, scale), "windows": windows * scale[:, :, None]}
        arrays["growth"] = growth * np.multiply.outer(scale, scale)
        facts = {"spectra": spectra, "estimator": self.estimator, "bundles": self.n_bundle, "data": data is not None}
        save_arrays(job.path, self.name, job.comm, job.header | facts | {"n_simulations": skies.shape[-1]}, arrays)
        job.checkpoint().discard(job.comm)


def stored_band_powers(product: Product, channels: Sequence[Channel]) -> BandPowers:
    header = product.header
    source = "the data" if header["data"] else "simulated sky 0, with r = 0"
    source += f", crossed between {header['bundles']} bundles" if header["bundles"] > 1 else ""
    spectra, arrays = [(i, j, kind) for i, j, kind in header["spectra"]], product.arrays
    return BandPowers(
        channels, spectra, arrays["values"], arrays["noise"], arrays["fiducial"], arrays["covariance"],
        arrays["windows"], header["estimator"], source, simulated=not header["data"], growth=arrays["growth"],
    )  # fmt: skip
