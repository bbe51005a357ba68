"""Simulated surveys, with timestreams of a given sky if asked."""

from dataclasses import dataclass, field
from functools import cached_property, lru_cache, partial

import numpy as np

from ..arrays import Array
from ..sky.fine import FineGrid, Region
from ..sky.harmonics import alm_lmax
from ..sky.templates import MODES, LeakageTemplates
from .instrument import BeamMismatch, NoiseSpectrum, noise_keys
from .scanset import DEMODULATED_STREAMS, PAIR_STREAMS, Rows, Scanset
from .strategy import POLAR_LATITUDE, ScanStrategy
from .survey import Header, Survey, track_weights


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
    """Makes a strategy's scansets with the timestreams of a signal, each of which is computed when it is read."""

    def __init__(self, strategy: ScanStrategy, signal: Signal) -> None:
        self.strategy = strategy
        self.signal = signal

    def _boresight_region(self) -> Region:
        strategy = self.strategy
        region = Region()
        # Many rounds of the steps are taken, since the starting times differ from round to round.
        for index in range(min(strategy.scansets, max(strategy.period, 20 * strategy.elevation_steps))):
            ra, dec, _ = np.radians(strategy.boresight(index)[1])
            region.include(np.pi / 2 - dec, ra)
        return region

    @cached_property
    def region(self) -> Region:
        """Everything within the focal plane's radius of the boresight."""
        strategy = self.strategy
        margin_deg = 1 + 0.04 * strategy.drift
        if abs(strategy.latitude) >= POLAR_LATITUDE:
            margin_deg += 90 - abs(strategy.latitude)
        x, y, _ = strategy.scanset(0).focal_plane.T
        return self._boresight_region().grown(np.radians(np.hypot(x, y).max() + margin_deg))

    @cached_property
    def sky(self) -> tuple[FineGrid, Array, Array]:
        """A fine grid over the region, with T on it, and Q and U: each (n_theta, n_phi, n_component, 1)."""
        alm = self.signal.alm
        grid = FineGrid(self.region, alm_lmax(alm))
        t = np.ascontiguousarray(grid.synthesis(alm[:1], spin=0)[..., None])
        qu = np.ascontiguousarray(grid.synthesis(alm[1:], spin=2)[..., None])
        return grid, t, qu

    @cached_property
    def templates(self) -> LeakageTemplates:
        return LeakageTemplates(self.signal.alm[0], MODES, self.region)

    def _record(self, scanset: Scanset, index: int, pair: int) -> dict[str, Array]:
        """One pair's timestreams (n_t,) in scanset number `index`, by the name of the stream."""
        signal = self.signal
        seed = self.strategy.seed
        name = scanset.pairs[pair]
        grid, t, qu = self.sky
        theta, phi, axis, detector = scanset.pointing(pair)

        # A detector at the angle psi sees Q cos 2 psi + U sin 2 psi.
        gains = (detector * detector).view(float).reshape(-1, 2)
        values = [grid.sample(t, theta, phi)[:, 0], grid.sample(qu, theta, phi, gains)[:, 0]]
        if scanset.demodulated:
            at_45_degrees = gains[:, ::-1] * [-1, 1]
            values.append(grid.sample(qu, theta, phi, at_45_degrees)[:, 0])
        streams: dict[str, Array] = dict(zip(scanset.streams, values, strict=True))

        if signal.mismatch:
            leaks = signal.mismatch.coefficients(seed, name, signal.fwhm_arcmin)
            streams["diff"] += self.templates.timestreams(theta, phi, axis) @ leaks
        for stream, samples in streams.items():
            weight = getattr(scanset, f"weight_{stream}")[pair]
            if signal.noise_uk and weight:
                keys = noise_keys([0], seed, "recorded noise" + signal.channel, index, name, stream)
                samples += signal.noise.draw(stream, np.arange(len(samples)), keys, weight**-0.5)[:, 0]
        return streams

    def scanset(self, index: int) -> Scanset:
        scanset = self.strategy.scanset(index)
        # A pair's streams are read one after another, and are made together.
        record = lru_cache(1)(partial(self._record, scanset, index))

        def recorded(stream: str, pair: int) -> Array:
            return record(pair)[stream]

        shape = (len(scanset.pairs), len(scanset.az))
        for stream in scanset.streams:
            setattr(scanset, stream, Rows(shape, np.float32, partial(recorded, stream)))
            if self.signal.noise_uk:
                weight = getattr(scanset, f"weight_{stream}")
                setattr(scanset, f"weight_{stream}", weight / self.signal.noise_uk**2)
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
    pairs = tuple(strategy.pairs)
    streams = DEMODULATED_STREAMS if strategy.hwp else PAIR_STREAMS
    headers = []
    for index in range(strategy.scansets):
        phase, deck = strategy.phase(index)
        size = strategy.n_samples(index)
        t, polarized = strategy.weights(index)
        header = Header(
            f"simulated scanset {index}",
            phase,
            pairs,
            size,
            streams=streams if signal else (),
            lacks=() if signal else streams,
            deck=deck,
            demodulated=strategy.hwp,
            rate_hz=strategy.sample_rate_hz,
            weights=track_weights(t, polarized, size),
        )
        headers.append(header)
    opener = strategy.scanset if signal is None else _Recorder(strategy, signal).scanset
    return Survey(headers, opener, "scans.simulate", unit_known=True)
