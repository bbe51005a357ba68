"""Simulated surveys, with timestreams of a given sky if asked."""

from dataclasses import dataclass, field
from functools import cached_property, lru_cache, partial

import numpy as np

from ..arrays import Array
from ..sky.fine import SECTORS, FineGrid, Region
from ..sky.harmonics import alm_lmax
from ..sky.templates import MODES, LeakageTemplates
from .instrument import BeamMismatch, NoiseSpectrum, noise_keys
from .scanset import DEMODULATED_STREAMS, PAIR_STREAMS, Rows, Scanset
from .strategy import ScanStrategy
from .survey import Header, Survey


@dataclass(frozen=True)
class Signal:
    """What simulated detectors record: a beam-smoothed sky with a_lm (3, n_lm) of T, E and B, noise and leakage.

    `noise_uk` is the white noise of one sample at unit weight; with it the weights become true inverse variances.
    Each `channel` of one strategy has other noise.
    """

    alm: Array
    noise_uk: float = 0.0
    noise: NoiseSpectrum = field(default_factory=NoiseSpectrum)
    mismatch: BeamMismatch = field(default_factory=BeamMismatch)
    fwhm_arcmin: float = 31.0
    channel: str = ""


class _Recorder:
    def __init__(self, strategy: ScanStrategy, signal: Signal) -> None:
        self.strategy, self.signal = strategy, signal

    @cached_property
    def region(self) -> Region:
        """Everything within the focal plane's radius of the boresight."""
        region, strategy = Region(), self.strategy
        for index in range(min(strategy.scansets, max(strategy.period, 2 * strategy.elevation_steps * 10))):
            ra, dec, _ = np.radians(strategy.boresight(index)[1])
            region.include(np.pi / 2 - dec, ra)
        margin = 1 + 0.04 * strategy.drift + (90 - abs(strategy.latitude) if abs(strategy.latitude) >= 85 else 0)
        radius = np.radians(np.hypot(*strategy.scanset(0).focal_plane[:, :2].T).max() + margin)
        reach = np.sin(radius) / max(min(np.sin(region.low), np.sin(region.high)), 1e-9)
        sectors = int(np.degrees(np.arcsin(reach))) + 1 if reach < 1 else SECTORS // 2
        grown = np.any([np.roll(region.sectors, shift) for shift in range(-sectors, sectors + 1)], axis=0)
        return Region(max(region.low - radius, 0), min(region.high + radius, np.pi), grown)

    @cached_property
    def sky(self) -> tuple[FineGrid, Array, Array]:
        grid, alm = FineGrid(self.region, alm_lmax(self.signal.alm)), self.signal.alm
        t, qu = (np.ascontiguousarray(grid.synthesis(*part)[..., None]) for part in ((alm[:1], 0), (alm[1:], 2)))
        return grid, t, qu

    @cached_property
    def templates(self) -> LeakageTemplates:
        return LeakageTemplates(self.signal.alm[0], MODES, self.region)

    def scanset(self, index: int) -> Scanset:
        scanset, signal = self.strategy.scanset(index), self.signal
        for stream in scanset.streams if signal.noise_uk else ():
            setattr(scanset, f"weight_{stream}", getattr(scanset, f"weight_{stream}") / signal.noise_uk**2)

        @lru_cache(1)
        def record(pair: int) -> dict[str, Array]:
            theta, phi, axis, detector = scanset.pointing(pair)
            grid, t, qu = self.sky
            gains = (detector * detector).view(float).reshape(-1, 2)
            values = [grid.sample(t, theta, phi)[:, 0], grid.sample(qu, theta, phi, gains)[:, 0]]
            if scanset.demodulated:
                values.append(grid.sample(qu, theta, phi, gains[:, ::-1] * [-1, 1])[:, 0])
            streams: dict[str, Array] = dict(zip(scanset.streams, values, strict=True))
            name, seed = scanset.pairs[pair], self.strategy.seed
            if signal.mismatch:
                leaks = signal.mismatch.coefficients(seed, name, signal.fwhm_arcmin)
                streams["diff"] += self.templates.timestreams(theta, phi, axis) @ leaks
            for stream, own in streams.items():
                weight = getattr(scanset, f"weight_{stream}")[pair]
                if signal.noise_uk and weight:
                    keys = noise_keys([0], seed, "recorded noise" + signal.channel, index, name, stream)
                    own += signal.noise.draw(stream, np.arange(len(own)), keys, weight**-0.5)[:, 0]
            return streams

        def recorded(stream: str, pair: int) -> Array:
            return record(pair)[stream]

        shape = (len(scanset.pairs), len(scanset.az))
        for stream in scanset.streams:
            setattr(scanset, stream, Rows(shape, np.float32, partial(recorded, stream)))
        return scanset


def simulate_survey(strategy: ScanStrategy, signal: Signal | None = None) -> Survey:
    """A simulated survey, whose scansets are made when a rank needs them. Not collective.

    Parameters
    ----------
    strategy
        The pointing, weights and cuts.
    signal
        What the detectors record. Without it there are no timestreams.
    """
    pairs, every = tuple(strategy.pairs), DEMODULATED_STREAMS if strategy.hwp else PAIR_STREAMS
    streams, lacks = ((), every) if signal is None else (every, ())
    headers = []
    for index in range(strategy.scansets):
        phase, deck = strategy.phase(index)
        name, size = f"simulated scanset {index}", strategy.n_samples(index)
        headers.append(Header(name, phase, pairs, size, streams, lacks, deck, strategy.hwp, strategy.sample_rate_hz))
    opener = strategy.scanset if signal is None else _Recorder(strategy, signal).scanset
    return Survey(headers, opener, "scans.simulate", unit_known=True)
