"""Simulated surveys, with timestreams of a given sky if asked."""

from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import numpy as np

from ..arrays import Array
from ..sky.fine import SECTORS, FineGrid, Region
from ..sky.harmonics import alm_lmax
from ..sky.templates import MODES, LeakageTemplates
from .instrument import BeamMismatch, NoiseSpectrum, noise_keys
from .scanset import Rows, Scanset
from .strategy import ScanStrategy
from .survey import STREAMS, Header, Survey


@dataclass(frozen=True)
class Signal:
    """What simulated detectors record: a beam-smoothed sky with a_lm (3, n_lm) of T, E and B, noise and leakage.

    `noise_uk` is the white noise of one sample at unit weight; with it the weights become true inverse variances.
    """

    alm: Array
    noise_uk: float = 0.0
    noise: NoiseSpectrum = field(default_factory=NoiseSpectrum)
    mismatch: BeamMismatch = field(default_factory=BeamMismatch)
    fwhm_arcmin: float = 31.0


class _Recorder:
    def __init__(self, strategy: ScanStrategy, signal: Signal) -> None:
        self.strategy, self.signal = strategy, signal

    @cached_property
    def region(self) -> Region:
        """Everything within the focal plane's radius of the boresight."""
        region, strategy = Region(), self.strategy
        for index in range(min(strategy.scansets, 2 * strategy.elevation_steps * 10)):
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
        if signal.noise_uk:
            scanset.weight_sum, scanset.weight_diff = (
                weight / signal.noise_uk**2 for weight in (scanset.weight_sum, scanset.weight_diff)
            )

        @lru_cache(1)
        def record(pair: int) -> dict[str, Array]:
            theta, phi, axis, detector = scanset.pointing(pair)
            grid, t, qu = self.sky
            gains = (detector * detector).view(float).reshape(-1, 2)
            streams = {"sum": grid.sample(t, theta, phi)[:, 0], "diff": grid.sample(qu, theta, phi, gains)[:, 0]}
            name, seed = scanset.pairs[pair], self.strategy.seed
            if signal.mismatch:
                leaks = signal.mismatch.coefficients(seed, name, signal.fwhm_arcmin)
                streams["diff"] += self.templates.timestreams(theta, phi, axis) @ leaks
            for stream, values in streams.items():
                weight = getattr(scanset, f"weight_{stream}")[pair]
                if signal.noise_uk and weight:
                    keys = noise_keys([0], seed, "recorded noise", index, name, stream)
                    values += signal.noise.draw(stream, np.arange(len(values)), keys, weight**-0.5)[:, 0]
            return streams

        shape = (len(scanset.pairs), len(scanset.az))
        scanset.sum = Rows(shape, np.float32, lambda pair: record(pair)["sum"])
        scanset.diff = Rows(shape, np.float32, lambda pair: record(pair)["diff"])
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
    pairs, n_samples = tuple(strategy.pairs), strategy.halfscans * strategy.samples
    streams, lacks = ((), STREAMS) if signal is None else (STREAMS, ())
    headers = []
    for index in range(strategy.scansets):
        phase, deck = strategy.phase(index)
        headers.append(Header(f"simulated scanset {index}", phase, pairs, n_samples, streams, lacks, deck))
    opener = strategy.scanset if signal is None else _Recorder(strategy, signal).scanset
    return Survey(headers, opener, "scans.simulate", unit_known=True)
