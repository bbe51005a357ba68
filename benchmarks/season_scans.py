"""A simulated season of a telescope like the Simons Observatory's, as scansets that are made on demand.

A real schedule gives the scans. As that telescope does, it has seven wafers, and each is filtered apart: a scanset is
one wafer in one scan. Scansets hold pointing, flags, weights and the filters' parameters, and no timestreams.
"""

import tomllib
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np

import bkpure
from bkpure.arrays import Array
from bkpure.scans.on_demand import OnDemand, Rows
from bkpure.scans.timeline import AzimuthStats
from bkpure.sky.realise import random_stream

N_WAFER = 7
WAFER_RADIUS_DEG = 5.8
AZIMUTH_BIN_DEG = 0.4
STATS = [f"{stream}_{direction}" for stream in "tqu" for direction in ("rising", "falling")]
CHAIN = tomllib.loads((Path(bkpure.__file__).parent / "pipeline/presets/so.toml").read_text())["filters"]["chain"]
"""The tables of the Simons Observatory's filters."""


def wafer_plane(wafer: int, n_detector: int) -> Array:
    """(n_detector, 3): x, y and angle in degrees. Six wafers surround the first, and each is filled by a spiral."""
    centre = 2 * WAFER_RADIUS_DEG * np.exp(1j * np.pi / 3 * wafer) if wafer else 0
    turns = np.arange(n_detector)
    places = centre + WAFER_RADIUS_DEG * np.sqrt((turns + 0.5) / n_detector) * np.exp(2.39996j * turns)
    return np.column_stack([places.real, places.imag, 15.0 * (turns % 12)])


def glitches(key: tuple[int, int], n_sample: int, rate_hz: float, row: int) -> Array:
    """One detector's flags: a few gaps of two seconds."""
    rng = random_stream("glitches", *key, row)
    flags = np.zeros(n_sample, np.uint8)
    for start in rng.integers(n_sample, size=rng.poisson(3)):
        flags[start : start + round(2 * rate_hz)] = 1
    return flags


def ground(key: tuple[int, int], az: Array, n_detector: int, name: str) -> AzimuthStats | None:
    """What the detectors would have seen in bins of azimuth: a pickup that each has its own share of, and noise."""
    if name not in STATS:
        return None
    rng = random_stream("ground", *key, name)
    centres = np.arange(az.min() + AZIMUTH_BIN_DEG / 2, az.max(), AZIMUTH_BIN_DEG)
    pickup = 300 * np.sin(centres / 7 + rng.uniform(0, 7)) + 100 * np.sin(centres / 2 + rng.uniform(0, 7))
    sigmas = 60 * rng.uniform(0.8, 1.2, (n_detector, 1)) * np.ones(len(centres))
    return AzimuthStats(centres, rng.normal(rng.normal(1, 0.3, (n_detector, 1)) * pickup, sigmas), sigmas)


class Season:
    """The first `n_scan` scans of a schedule's `patch`, by `n_detector` detectors that are sampled at `rate_hz`."""

    def __init__(self, schedule: Path, patch: str, n_scan: int, n_detector: int, rate_hz: float, n_bundle: int) -> None:
        self.strategy = bkpure.ScanStrategy(
            schedule=schedule, patch=patch, scansets=n_scan, sample_rate_hz=rate_hz, hwp=True, tile_side=1
        )
        self.n_bundle = n_bundle
        self.per_wafer = -(-n_detector // N_WAFER)
        self._names = [[f"w{wafer}_{row:04d}" for row in range(self.per_wafer)] for wafer in range(N_WAFER)]
        self._scan = lru_cache(1)(self.strategy.scanset)

    @property
    def hours(self) -> float:
        strategy = self.strategy
        return sum(map(strategy.n_samples, range(strategy.scansets))) / strategy.sample_rate_hz / 3600

    def scanset(self, key: tuple[int, int]) -> Any:
        """That of one scan and one wafer. Its name begins with its bundle's."""
        index, wafer = key
        scan, count = self._scan(index), self.per_wafer
        rng = random_stream("season", index, wafer)
        weather = random_stream("weather", index).lognormal(0, 0.3)
        weights = weather * rng.lognormal(0, 0.3, count) * (rng.random(count) > 0.1)
        seconds_per_sweep = np.ptp(scan.time) / len(scan.halfscans)
        parameters = {"scan_hz": np.full(count, 0.5 / seconds_per_sweep)}
        for stream in "qu":
            parameters[f"knee_{stream}"] = rng.lognormal(np.log(0.02), 0.3, count)
            parameters[f"slope_{stream}"] = rng.uniform(1.2, 2.0, count)
        # Scans are dealt to the bundles at random, since the schedule repeats in ways that taking turns would follow.
        bundle = random_stream("bundles", index // self.n_bundle).permutation(self.n_bundle)[index % self.n_bundle]
        return bkpure.Scanset(
            f"scan {index}",
            scan.az,
            scan.halfscans,
            self._names[wafer],
            name=f"bundle{bundle}_scan{index:05d}_w{wafer}",
            time=scan.time,
            boresight=scan.boresight,
            focal_plane=wafer_plane(wafer, count),
            demodulated=True,
            weight_t=weights,
            weight_q=weights,
            weight_u=weights,
            flags=Rows(
                (count, len(scan.az)), np.uint8, partial(glitches, key, len(scan.az), self.strategy.sample_rate_hz)
            ),
            parameters=parameters,
            azimuth_stats=OnDemand(lambda: STATS, partial(ground, key, scan.az, count)),
        )

    def survey(self, comm: Any) -> Any:
        """Collective."""
        keys = [(index, wafer) for index in range(self.strategy.scansets) for wafer in range(N_WAFER)]
        return bkpure.Survey.lazy(self.scanset, keys, comm)
