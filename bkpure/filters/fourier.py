"""Filter steps that multiply a scanset's Fourier transform by a response. Conventions are sotodlib's."""

from abc import abstractmethod
from dataclasses import dataclass, field
from functools import lru_cache

import ducc0
import numpy as np

from ..arrays import Array
from ..scans.timeline import Timeline
from ..settings import register, unkeyed
from .fits import NO_BREAKS
from .sparse import Modes
from .step import FilterStep


@lru_cache
def padded_length(count: int) -> int:
    """The first length from `count` on with no prime factor above 13."""
    while True:
        rest = count
        for prime in (2, 3, 5, 7, 11, 13):
            while rest % prime == 0:
                rest //= prime
        if rest == 1:
            return count
        count += 1


def _convolve(data: Array, impulse: Array) -> Array:
    """In place, circularly along axis 0."""
    return ducc0.fft.convolve_axis(data, data, 0, impulse.astype(data.dtype))


@dataclass(frozen=True)
class FourierStep(FilterStep):
    """With `pad`, zeros are added up to a length that is quick to transform. `check` refuses uneven sampling."""

    pad: bool = field(default=True, kw_only=True)
    check: bool = field(default=True, kw_only=True, metadata=unkeyed().metadata)

    @abstractmethod
    def response(self, frequency: Array, timeline: Timeline) -> Array:
        """At frequencies in Hz; it may be complex."""

    def period(self, timeline: Timeline) -> int:
        """Of the transform, in samples."""
        return padded_length(timeline.n_sample) if self.pad else timeline.n_sample

    def breaks(self, timeline: Timeline) -> Array:
        return NO_BREAKS

    def signature(self, timeline: Timeline) -> tuple[float, ...]:
        return tuple(timeline.parameter(value) for value in vars(self).values() if isinstance(value, str))

    def seconds(self, n_sample: int) -> float:
        return 6e-9 * n_sample

    def _prepared(self, timeline: Timeline) -> tuple[Array, Modes | None, Modes | None]:
        """The response to an impulse. If thinned: that less the impulse, and the matrices from and to the blocks."""
        if self.check and timeline.clock.unevenness:
            timeline.refuse(
                f"time: the sampling is uneven ({timeline.clock.unevenness}), and the filter {self.kind} is a Fourier "
                "transform; resample, or cut the scanset at the gap. To go on regardless, give the step check = false"
            )
        period, blocks = self.period(timeline), timeline.blocks
        if blocks is None:
            response = self.response(np.fft.rfftfreq(period, 1 / timeline.rate_hz), timeline)
            return np.fft.irfft(response, period), None, None
        block, x, square = timeline.in_blocks()
        count = max(round(period * (len(blocks) - 1) / blocks[-1]), block[-1] + 1)
        cycles = np.arange(count // 2 + 1)
        # The blocks' means smooth once by their width, and the quadratic spline through the results three times.
        change = (self.response(cycles * timeline.rate_hz / period, timeline) - 1) / np.sinc(cycles / count) ** 4
        spline = np.column_stack([square - x + 0.25, 1.5 - 2 * square, square + x + 0.25]) / 2
        means = Modes.of(block, timeline.count / np.diff(blocks)[block], count)
        return np.fft.irfft(change, count), means, Modes.of((block[:, None] + [-1, 0, 1]) % count, spline, count)

    def _filtered(self, data: Array, timeline: Timeline, transposed: bool) -> Array:
        impulse, means, spline = timeline.remembered((self, self.signature(timeline)), lambda: self._prepared(timeline))
        if transposed:
            impulse, means, spline = np.roll(impulse[::-1], 1), spline, means
        if means is not None:
            return spline.spread(_convolve(means.collect(data), impulse), data)
        padding = self.period(timeline) - len(data)
        return _convolve(np.pad(data, ((0, padding), (0, 0))) if padding else data, impulse)[: len(data)]

    def apply(self, data: Array, timeline: Timeline) -> Array:
        return self._filtered(data, timeline, False)

    def transpose(self, data: Array, timeline: Timeline) -> Array:
        return self._filtered(data, timeline, True)

    def _positive(self, name: str, timeline: Timeline, zero: bool = False) -> float:
        value = timeline.parameter(getattr(self, name))
        if value < 0 or (value == 0 and not zero):
            self.refuse(f"{name}: {value:g}, for {timeline.detector!r} in {timeline.clock.name}, must be above 0")
        return value


@register
@dataclass(frozen=True)
class CounterOneOverF(FourierStep):
    """1 / (1 + (knee / f)^slope)."""

    kind = "counter-1/f"
    knee_hz: float | str
    slope: float | str = 1.0

    def response(self, frequency: Array, timeline: Timeline) -> Array:
        knee, slope = self._positive("knee_hz", timeline, zero=True), self._positive("slope", timeline)
        with np.errstate(divide="ignore", over="ignore"):
            return 1 / (1 + (knee / frequency) ** slope) if knee else np.ones(len(frequency))


@register
@dataclass(frozen=True)
class HighPass(FourierStep):
    """Rises as a sine squared, over `width_hz` about the cutoff. By default the rise starts at f = 0."""

    kind = "highpass"
    cutoff_hz: float | str
    width_hz: float | str | None = None

    def response(self, frequency: Array, timeline: Timeline) -> Array:
        cutoff = self._positive("cutoff_hz", timeline)
        if cutoff > timeline.rate_hz / 2:
            self.refuse(
                f"cutoff_hz: {cutoff:g} is above the Nyquist frequency of {timeline.clock.name}, "
                f"{timeline.rate_hz / 2:.4g} Hz"
            )
        width = 2 * cutoff if self.width_hz is None else self._positive("width_hz", timeline, zero=True)
        return 0.5 + 0.5 * np.sin(np.pi * np.clip((frequency - cutoff) / max(width, 1e-30), -0.5, 0.5))


@register
@dataclass(frozen=True)
class LowPass(HighPass):
    """What the high-pass with the same keys removes."""

    kind = "lowpass"

    def response(self, frequency: Array, timeline: Timeline) -> Array:
        return 1 - super().response(frequency, timeline)
