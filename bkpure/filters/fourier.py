"""Filter steps that multiply a scanset's Fourier transform by a response. Conventions are sotodlib's."""

from abc import abstractmethod
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any

import ducc0
import numpy as np
import scipy.sparse

from ..arrays import Array, Operator
from ..scans.timeline import Timeline
from ..settings import register, unkeyed
from .sparse import Modes
from .step import FactoredStep
from .terms import Correction, Opaque, Term

KNOTS_PER_CYCLE = 18
"""A cubic spline then follows a wave to a part in 1e5."""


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


def _circulant(response: Array, period: int) -> tuple[Operator, Operator]:
    """The circular convolution along axis 0 with this response, and its transpose. Shorter input is padded."""

    def convolve(data: Array, impulse: Array) -> Array:
        length = len(data)
        if length < period:
            data = np.pad(data, ((0, period - length), (0, 0)))
        return ducc0.fft.convolve_axis(data, data, 0, impulse.astype(data.dtype))[:length]

    impulse = np.fft.irfft(response, period)
    return partial(convolve, impulse=impulse), partial(convolve, impulse=np.roll(impulse[::-1], 1))


def _cubic_splines(count: int, n_knot: int) -> Any:
    """Periodic cubic B-splines with `n_knot` even knots, at `count` even points: sparse, (count, n_knot)."""
    below, x = np.divmod(np.arange(count) * n_knot / count, 1)
    values = np.column_stack([(1 - x) ** 3, 4 - 6 * x**2 + 3 * x**3, 1 + 3 * x + 3 * x**2 - 3 * x**3, x**3]) / 6
    return Modes.of((below.astype(int)[:, None] + [-1, 0, 1, 2]) % n_knot, values, n_knot).matrix


def _on_knots(modes: Any, measures: Any, change: Array) -> Correction | None:
    """Adds `modes` times the `measures` of a timestream, which are first multiplied by `change` in Fourier space.

    Both are sparse (n_cell, period). A change that ends at a low frequency, as a high-pass makes, is worked out on a
    spline with far fewer knots than that period. For any other the result is None.
    """
    period = modes.shape[1]
    highest = np.flatnonzero(change).max(initial=0)
    n_knot = ducc0.fft.good_size(int(KNOTS_PER_CYCLE * (highest + 1)), True)
    if 4 * n_knot > period:
        return None
    coarse = _cubic_splines(period, n_knot)
    cycles = np.arange(n_knot // 2 + 1)
    # On the way there and back, a cubic spline smooths eight times by the knots' spacing.
    change = change[: len(cycles)] * (n_knot / period) / np.sinc(cycles / n_knot) ** 8
    return Correction(Modes.of_matrix(modes @ coarse), Modes.of_matrix(measures @ coarse), *_circulant(change, n_knot))


@dataclass(frozen=True)
class FourierStep(FactoredStep):
    """With `pad`, zeros are added up to a length that is quick to transform. `check` refuses uneven sampling."""

    pad: bool = field(default=True, kw_only=True)
    check: bool = field(default=True, kw_only=True, metadata=unkeyed().metadata)

    @abstractmethod
    def response(self, frequency: Array, timeline: Timeline) -> Array:
        """At frequencies in Hz; it may be complex."""

    def period(self, timeline: Timeline) -> int:
        """Of the transform, in samples."""
        return padded_length(timeline.n_sample) if self.pad else timeline.n_sample

    def signature(self, timeline: Timeline) -> tuple[float, ...]:
        return tuple(timeline.parameter(value) for value in vars(self).values() if isinstance(value, str))

    def seconds(self, n_sample: int) -> float:
        return 6e-9 * n_sample

    def factored(self, timeline: Timeline) -> list[Term]:
        if self.check and timeline.clock.unevenness:
            timeline.refuse(
                f"time: the sampling is uneven ({timeline.clock.unevenness}), and the filter {self.kind} is a Fourier "
                "transform; resample, or cut the scanset at the gap. To go on regardless, give the step check = false"
            )
        period = self.period(timeline)
        blocks = timeline.blocks
        if blocks is None:
            response = self.response(np.fft.rfftfreq(period, 1 / timeline.rate_hz), timeline)
            samples = scipy.sparse.eye(timeline.n_sample, period, format="csr")
            on_knots = _on_knots(samples, samples, response - 1) if timeline.rough else None
            return [on_knots or Opaque(*_circulant(response, period))]

        block, x, square = timeline.in_blocks()
        count = max(round(period * (len(blocks) - 1) / blocks[-1]), block[-1] + 1)
        means = Modes.of(block, timeline.count / np.diff(blocks)[block], count)
        quadratics = np.column_stack([square - x + 0.25, 1.5 - 2 * square, square + x + 0.25]) / 2
        spline = Modes.of((block[:, None] + [-1, 0, 1]) % count, quadratics, count)
        cycles = np.arange(count // 2 + 1)
        # The blocks' means smooth once by their width, and the quadratic spline through the results three times.
        change = (self.response(cycles * timeline.rate_hz / period, timeline) - 1) / np.sinc(cycles / count) ** 4
        on_knots = _on_knots(spline.matrix, means.matrix, change)
        return [on_knots or Correction(spline, means, *_circulant(change, count))]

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
        knee = self._positive("knee_hz", timeline, zero=True)
        slope = self._positive("slope", timeline)
        if not knee:
            return np.ones(len(frequency))
        with np.errstate(divide="ignore", over="ignore"):
            return 1 / (1 + (knee / frequency) ** slope)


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
