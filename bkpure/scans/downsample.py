"""A scanset at a lower sample rate.

Each new sample stands at the middle of a block of old ones. Timestreams go through a symmetric low-pass filter first,
so nothing is delayed and nothing aliases. The filter is flat wherever the sky is, so R need not know of it.
"""

import logging
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import signal

from ..arrays import Array
from ..errors import InputError, warn
from .flag_ranges import FlagRanges, span_mask
from .on_demand import Rows
from .scanset import WEIGHTS, Scanset

log = logging.getLogger("bkpure")
PASSBAND = 0.4
"""The filter is flat up to this fraction of the new rate, and stops everything from half that rate up."""
ATTENUATION_DB = 80.0
"""Both its ripple and what it lets through are 1e-4."""
RATE_TOLERANCE = 0.01
"""A clock that runs this little slow still has its nominal rate."""
LOWEST_MULTIPOLE = 300
"""A rate that keeps fewer multipoles than this cuts into those that measure r."""
MAX_TURN = 0.3
"""In radians from one new sample to the next: how far a pair's response to Q and U may turn."""


def block_length(rate_hz: float, wanted_hz: float) -> int:
    """The most samples that can be made one without going below the wanted rate."""
    exact = rate_hz / wanted_hz
    if round(exact) <= exact * (1 + RATE_TOLERANCE):
        return max(1, round(exact))
    return max(1, int(exact))


@dataclass(frozen=True)
class _Blocks:
    """`count` blocks of `length` old samples. The few samples that are left over at the end are dropped."""

    length: int
    count: int

    def of(self, values: Array) -> Array:
        """(..., count, length) from (..., n_t)."""
        return values[..., : self.count * self.length].reshape(*values.shape[:-1], self.count, self.length)

    def middles(self, values: Array, period: float | None = None) -> Array:
        """(..., count): a smooth quantity (..., n_t) at the middles, where it may wrap with a `period`."""
        before = self.of(values)[..., (self.length - 1) // 2]
        step = self.of(values)[..., self.length // 2] - before
        if period:
            step -= period * np.round(step / period)
        return before + step / 2

    def spans(self, spans: Array) -> Array:
        """The blocks whose middles are in each [start, stop). Spans that met still meet."""
        return np.minimum((spans + (self.length - 1) // 2) // self.length, self.count)

    @cached_property
    def reach(self) -> int:
        """How many blocks the filter reaches to each side."""
        return len(self._taps) // self.length // 2

    @cached_property
    def _taps(self) -> Array:
        fewest, beta = signal.kaiserord(ATTENUATION_DB, (1 - 2 * PASSBAND) / self.length)
        # An odd number of whole blocks puts the filter's centre on a block's middle.
        blocks = (fewest // self.length + 1) | 1
        return signal.firwin(blocks * self.length, (PASSBAND + 0.5) / self.length, window=("kaiser", beta))

    def low_passed(self, values: Array) -> Array:
        """(count,): a timestream (n_t,) at the middles, mirrored beyond its ends."""
        margin = self.reach * self.length
        # upfirdn gives every sum that ends on a multiple of the length; one more sample makes ours those.
        padded = np.pad(values, (margin + 1, margin), "symmetric")
        return signal.upfirdn(self._taps, padded, down=self.length)[2 * self.reach + 1 :][: self.count]

    def bridged(self, values: Array, bad: Array) -> Array:
        """A timestream with lines across its bad samples. They join blocks' means, as single samples are noisier."""
        if not bad.any():
            return values
        good = self.of(~bad)
        counts = good.sum(axis=1)
        usable = counts > 0
        if not usable.any():
            return np.where(bad, 0, values)
        index = np.arange(len(values))
        places = self.of(index).sum(axis=1, where=good)[usable] / counts[usable]
        means = self.of(values).sum(axis=1, where=good)[usable] / counts[usable]
        filled = values.copy()
        filled[bad] = np.interp(index[bad], places, means)
        return filled


def _timestream(scanset: Scanset, blocks: _Blocks, stream: str, pair: int) -> Array:
    values = scanset.row(stream, pair).astype(float)
    unknown = ~np.isfinite(values)
    flagged = np.zeros(len(values), bool)
    if scanset.flags is not None:
        flagged = scanset.row("flags", pair) != 0
    slow = blocks.low_passed(blocks.bridged(values, flagged | unknown))
    if flagged.any():
        # No glitch has reached its neighbours. Flagged samples keep what they held, since Fourier filters read them.
        kept = blocks.of(flagged).any(axis=1)
        slow[kept] = blocks.low_passed(blocks.bridged(values, unknown))[kept]
    if unknown.any():
        # A NaN that would have been mapped must not be hidden.
        mapped = unknown & ~flagged & span_mask(scanset.halfscans, len(values))
        slow[blocks.of(mapped).any(axis=1) | blocks.of(unknown)[:, blocks.length // 2]] = np.nan
    return slow


def _flags(scanset: Scanset, blocks: _Blocks, rate_hz: float) -> FlagRanges:
    """A new sample is flagged if any in its block is, or if the filter mixed in samples from across a gap in time."""
    across_gap = np.zeros(blocks.count, bool)
    for block in np.flatnonzero(np.diff(scanset.time) * rate_hz > blocks.length + 0.5) // blocks.length:
        across_gap[max(0, block - blocks.reach) : block + blocks.reach + 2] = True

    def row(pair: int) -> Array:
        if scanset.flags is None:
            return across_gap
        return across_gap | blocks.of(scanset.row("flags", pair)).any(axis=1)

    return FlagRanges.of(Rows((len(scanset.pairs), blocks.count), np.uint8, row))


def _check_speeds(scanset: Scanset, length: int, new_rate_hz: float) -> None:
    """Refuse a rate that would average the polarization away, and say how much of the sky it keeps."""
    arc, turn = scanset.without_timestreams().speeds
    if not 0 < arc < np.inf:
        return
    if not scanset.demodulated and turn * length > MAX_TURN:
        raise InputError(
            f"{scanset.name}: --rate: the polarization angle turns too quickly for {new_rate_hz:.3g} Hz, as behind a "
            "half-wave plate; demodulate the observation first"
        )
    lmax = 2 * np.pi * PASSBAND / (arc * length)
    message = f"{scanset.name}: at {new_rate_hz:.4g} Hz the scans keep the sky up to l = {lmax:.0f}"
    if lmax < LOWEST_MULTIPOLE:
        warn("low-rate", f"{message}; keep your bands below that, or raise --rate")
    else:
        log.info(message)


def downsampled(scanset: Scanset, wanted_hz: float) -> Scanset:
    """The scanset at the lowest whole fraction of its rate that is not below `wanted_hz`. Rows are filtered when read.

    A new sample has the weight of its whole block, so the map's weights stay as they were.
    """
    rate_hz = scanset.rate_hz
    if rate_hz is None:
        raise InputError(f"{scanset.name}: --rate: needs the samples' times, and they are missing or do not rise")
    length = block_length(rate_hz, wanted_hz)
    if length == 1:
        log.info("%s: its rate of %.4g Hz is under twice --rate, so it is kept", scanset.name, rate_hz)
        return scanset
    blocks = _Blocks(length, len(scanset.az) // length)
    halfscans = blocks.spans(scanset.halfscans)
    if not (np.diff(halfscans) > 1).any():
        raise InputError(f"{scanset.name}: --rate: at {wanted_hz:g} Hz no halfscan would have two samples; raise it")
    _check_speeds(scanset, length, rate_hz / length)

    shape = (len(scanset.pairs), blocks.count)
    changes: dict[str, Any] = {"halfscans": halfscans, "flags": _flags(scanset, blocks, rate_hz)}
    changes["attributes"] = {**scanset.attributes, "downsampled_by": float(length)}
    changes["time"] = blocks.middles(scanset.time)
    changes["az"] = blocks.middles(scanset.az, 360)
    if scanset.sweeps is not None:
        changes["sweeps"] = blocks.spans(scanset.sweeps)
    if scanset.boresight is not None:
        changes["boresight"] = blocks.middles(scanset.boresight, 360)

    def angle(name: str, pair: int) -> Array:
        return blocks.middles(scanset.row(name, pair), 360)

    for name in ("ra", "dec", "psi", "psi_b"):
        if getattr(scanset, name) is not None:
            changes[name] = Rows(shape, float, partial(angle, name))
    for stream in scanset.held_streams:
        changes[stream] = Rows(shape, getattr(scanset, stream).dtype, partial(_timestream, scanset, blocks, stream))
    for name in WEIGHTS:
        if getattr(scanset, name) is not None:
            changes[name] = length * getattr(scanset, name)
    return replace(scanset, **changes)
