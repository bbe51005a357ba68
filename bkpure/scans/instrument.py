"""Simulated detector faults: noise and beam mismatch."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import ducc0
import numpy as np
import scipy.fft
import scipy.sparse
import scipy.special

from ..arrays import Array, kernel
from ..sky.realise import random_stream
from .timeline import Timeline

_QUANTILES = scipy.special.ndtri((np.arange(1 << 13) + 0.5) / (1 << 13))
_QUANTILES = (_QUANTILES / _QUANTILES.std()).astype(np.float32)


def noise_keys(indices: Sequence[int], *stream: int | str) -> Array:
    """A uint64 key for each realisation of the noise that `stream` names."""
    return random_stream(*stream).integers(1 << 64, size=max(indices) + 1, dtype=np.uint64)[list(indices)]


@kernel
def _white(index: Array, keys: Array, quantiles: Array, scale: float) -> Array:
    """Draws that depend only on their key and sample number: the SplitMix64 hash picks one of 8,192 normal quantiles.

    That is several times faster than NumPy's generator, and a map pixel, which averages many samples, cannot tell.
    """
    out = np.empty((len(index), len(keys)))
    for i, t in enumerate(index):
        offset = np.uint64(t + 1) * np.uint64(0x9E3779B97F4A7C15)
        for k in range(len(keys)):
            z = keys[k] + offset
            z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
            z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
            out[i, k] = scale * quantiles[z >> np.uint64(51)]
    return out


@dataclass(frozen=True)
class NoiseSpectrum:
    """White noise times 1 + (f_knee / f)^slope, with one knee for T and one for Q and U."""

    knee_sum_hz: float = 0.0
    knee_diff_hz: float = 0.0
    slope: float = 1.0
    sample_rate_hz: float = 20.0

    def _knee(self, stream: str) -> float:
        return self.knee_sum_hz if stream in ("sum", "t") else self.knee_diff_hz

    def _power(self, knee: float, white: float, rate_hz: float, index: Array) -> tuple[int, Array]:
        """The period of noise that holds the samples `index`, and `white` + (knee / f)^slope at its frequencies."""
        size = 2 * scipy.fft.next_fast_len(int(index.max()) // 2 + 1, real=True)
        frequency = np.fft.rfftfreq(size, 1 / rate_hz)
        # The mean would have infinite power, and takes that of the lowest frequency.
        frequency[0] = frequency[1]
        return size, white + (knee / frequency) ** self.slope

    def _convolved(self, knee: float, white: float, rate_hz: float, index: Array, data: Array) -> Array:
        """The covariance of `_coloured` times `data` (n, k). A sample may be in `index` several times."""
        size, power = self._power(knee, white, rate_hz, index)
        ones = np.ones(len(index), data.dtype)
        whole = scipy.sparse.csc_matrix((ones, index, np.arange(len(index) + 1)), (size, len(index))) @ data
        return ducc0.fft.convolve_axis(whole, whole, 0, scipy.fft.irfft(power, size).astype(data.dtype))[index]

    def _coloured(self, knee: float, white: float, rate_hz: float, index: Array, keys: Array, scale: float) -> Array:
        """(n, k): the samples `index` of noise with the spectrum of `_power`, for each of the `keys`."""
        size, power = self._power(knee, white, rate_hz, index)
        amplitude = np.sqrt(size / 2 * power)
        # The first and the last frequency lose their imaginary parts.
        amplitude[[0, -1]] *= np.sqrt(2)
        # A key gives the real parts, and its complement the imaginary ones.
        both = np.column_stack([keys, ~keys]).ravel()
        modes = _white(np.arange(len(power)), both, _QUANTILES, scale).view(complex) * amplitude[:, None]
        return scipy.fft.irfft(modes, size, axis=0, overwrite_x=True)[index]

    def draw(self, stream: str, index: Array, keys: Array, scale: float = 1.0) -> Array:
        """Samples `index` (n,) of a stream for `keys` (k,): (n, k), with white rms `scale`."""
        if not self._knee(stream):
            return _white(index, keys, _QUANTILES, scale)
        return self._coloured(self._knee(stream), 1, self.sample_rate_hz, index, keys, scale)

    def draw_thinned(self, stream: str, index: Array, sizes: Array, blocks: Any, keys: Array, scale: float) -> Array:
        """The same for points that each stand for `sizes` samples. The 1/f part is steady over each of the `blocks`."""
        noise = _white(blocks[-1] + np.arange(len(index)), keys, _QUANTILES, scale) / np.sqrt(sizes)[:, None]
        if self._knee(stream):
            width = blocks[-1] / (len(blocks) - 1)
            block = np.searchsorted(blocks, index, "right") - 1
            noise += self._coloured(self._knee(stream), 0, self.sample_rate_hz / width, block, keys, scale / width**0.5)
        return noise

    def covariance_times(self, stream: str, index: Array, data: Array) -> Array:
        """The covariance of `draw`, at a scale of 1, times timestreams (n, k)."""
        if not self._knee(stream):
            return data
        return self._convolved(self._knee(stream), 1, self.sample_rate_hz, index, data)

    def thinned_covariance_times(self, stream: str, timeline: Timeline, data: Array) -> Array:
        """The same for the means of `draw_thinned` over a thinned timeline's cells."""
        product = data / timeline.count[:, None].astype(data.dtype)
        if self._knee(stream) and timeline.blocks is not None:
            width = timeline.blocks[-1] / (len(timeline.blocks) - 1)
            block = timeline.in_blocks()[0]
            product += self._convolved(self._knee(stream), 0, self.sample_rate_hz / width, block, data) / width
        return product


@dataclass(frozen=True)
class BeamMismatch:
    """The rms over pairs of detector A less detector B, in each of the six modes.

    `gain` and `width` are fractions; `x_arcmin` and `y_arcmin` are pointing; `plus` and `cross` are ellipticities,
    (a^2 - b^2) / (a^2 + b^2) for a beam with axes a and b.
    """

    gain: float = 0.0
    x_arcmin: float = 0.0
    y_arcmin: float = 0.0
    width: float = 0.0
    plus: float = 0.0
    cross: float = 0.0

    def __bool__(self) -> bool:
        return any(vars(self).values())

    def coefficients(self, seed: int, pair: str, fwhm_arcmin: float) -> Array:
        """What multiplies each of the six leakage templates in this pair's (A - B) / 2."""
        variance = np.radians(fwhm_arcmin / 60) ** 2 / (8 * np.log(2))
        pointing = np.radians([self.x_arcmin, self.y_arcmin]) / 60
        rms = [self.gain, *pointing, variance * self.width, variance * self.plus / 2, variance * self.cross / 2]
        return np.array(rms) / 2 * random_stream(seed, "mismatch", pair).standard_normal(6)
