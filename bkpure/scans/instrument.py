"""Simulated detector faults: noise and beam mismatch."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.fft

from ..arrays import Array
from ..sky.realise import random_stream


@dataclass(frozen=True)
class NoiseSpectrum:
    """White noise times 1 + (f_knee / f)^slope, with separate knees for the pair's sum and difference."""

    knee_sum_hz: float = 0.0
    knee_diff_hz: float = 0.0
    slope: float = 1.0
    sample_rate_hz: float = 20.0

    def draw(self, stream: str, length: int, generators: Sequence[np.random.Generator]) -> Array:
        """float32 (n_generator, length) for the "sum" or "diff" stream, with a white level of unit variance."""
        knee = self.knee_sum_hz if stream == "sum" else self.knee_diff_hz
        size = scipy.fft.next_fast_len(length // 2 + 1, real=True) * 2 if knee else length
        draws = np.empty((len(generators), size + 2 if knee else size), np.float32)
        for row, generator in zip(draws, generators, strict=True):
            generator.standard_normal(out=row, dtype=np.float32)
        if not knee:
            return draws
        frequency = np.fft.rfftfreq(size, 1 / self.sample_rate_hz)
        frequency[0] = frequency[1]
        modes = draws.view(np.complex64)
        modes *= np.sqrt(size / 2 * (1 + (knee / frequency) ** self.slope)).astype(np.float32)
        modes[:, [0, -1]] *= np.sqrt(2)
        return scipy.fft.irfft(modes, size, overwrite_x=True)[:, :length]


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
