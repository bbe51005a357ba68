"""The size of a scanset without timestreams, and what it costs to open one for a few of its detectors.

    python benchmarks/scansets.py

The scanset is simulated: an hour of 1,000 detectors at 200 Hz, with noisy encoders. Each detector has its turnarounds
and 50 glitches flagged, 60 properties, and the azimuth statistics of Q and U in both directions.
"""

import tempfile
import time
from pathlib import Path

import numpy as np

import bkpure
from bkpure.exchange.foreign import Choices, finished
from bkpure.scans.flag_ranges import FlagRanges, span_mask
from bkpure.scans.horizon import Site, equatorial
from bkpure.scans.timeline import AzimuthStats, true_spans

N_DETECTOR = 1000
RATE_HZ = 200
N_SAMPLE = 3600 * RATE_HZ
N_BIN = 150
ENCODER_NOISE_DEG = 0.5 / 3600


def observation() -> bkpure.Scanset:
    rng = np.random.default_rng(0)
    seconds = np.arange(N_SAMPLE) / RATE_HZ
    sweep, within = np.divmod(seconds, 42)
    travelled = within - np.maximum(within - 40, 0) ** 2 / 2
    az = 110 + np.where(sweep % 2, 40 - travelled, travelled) + rng.normal(0, ENCODER_NOISE_DEG, N_SAMPLE)
    elevation = 55 + rng.normal(0, ENCODER_NOISE_DEG, N_SAMPLE)
    clock = 1.8e9 + seconds + rng.normal(0, 2e-5, N_SAMPLE)
    turning = within > 40

    def flagged() -> np.ndarray:
        starts = rng.integers(0, N_SAMPLE - RATE_HZ, 50)
        return true_spans(turning | span_mask(np.column_stack([starts, starts + rng.integers(9, 99, 50)]), N_SAMPLE))

    def stats() -> AzimuthStats:
        shape = (N_DETECTOR, N_BIN)
        return AzimuthStats(np.linspace(110, 150, N_BIN), rng.normal(0, 50, shape), rng.uniform(5, 6, shape))

    return bkpure.Scanset(
        "night",
        az,
        true_spans(~turning),
        [f"sch_ufm_mv19_1714500000_{row // 512}_{row % 512:03d}" for row in range(N_DETECTOR)],
        boresight=equatorial(clock, az, elevation, 0.0, Site(-23, -68, 5200)),
        focal_plane=rng.uniform(-9, 9, (N_DETECTOR, 3)),
        flags=FlagRanges.from_spans((flagged() for _ in range(N_DETECTOR)), N_SAMPLE),
        time=clock,
        parameters={f"preprocess.property{index}": rng.random(N_DETECTOR) for index in range(60)},
        azimuth_stats={f"{stream}_{way}": stats() for stream in "qu" for way in ("rising", "falling")},
        demodulated=True,
    )


def cpu_seconds(path: Path, rows: range) -> float:
    """To open a file, and to read and point some of its detectors."""
    start = time.process_time()
    scanset = bkpure.read_scanset(path)
    for row in rows:
        scanset.samples(row)
    return time.process_time() - start


def main() -> None:
    fast = observation()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "scanset.h5"
        for rate_hz in (None, 4):
            choices = Choices(weights="uniform", rate_hz=rate_hz, timestreams=False)
            bkpure.write_scanset(path, finished(fast, choices))
            print(f"{rate_hz or RATE_HZ} Hz: {path.stat().st_size / N_DETECTOR / 1000:.2f} kB a detector-hour")
        cpu_seconds(path, range(1))
        few = min(cpu_seconds(path, range(0, N_DETECTOR, 500)) for _ in range(5))
        every = cpu_seconds(path, range(N_DETECTOR))
        print(f"2 detectors take {1000 * few:.1f} ms, which is {few / every:.1%} of the time for all")


if __name__ == "__main__":
    main()
