"""What the benchmarks share: problem sizes, clocks, and a record of the machine and its DGEMM rate in the same run."""

import json
import os
import platform
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from threadpoolctl import threadpool_info, threadpool_limits

import bkpure
from bkpure.parallel import node

COMM = MPI.COMM_WORLD
OUT = Path("out/benchmarks")
REFERENCE_RATE = 50e9


@dataclass(frozen=True)
class Size:
    """The BICEP2 field with pixels, beam and sampling `coarse` times the paper's."""

    coarse: float
    nside: int
    tile_side: int

    @property
    def beam(self) -> np.ndarray:
        return bkpure.gaussian_beam(31 * self.coarse, round(700 / self.coarse))

    def strategy(self, **changes: Any) -> Any:
        sampling = {"halfscans": 2 * round(53 / self.coarse), "samples": round(404 / self.coarse)}
        return bkpure.ScanStrategy(**{"tile_side": self.tile_side, **sampling, **changes})

    def observation(self, **changes: Any) -> Any:
        """With all three filters."""
        grid = bkpure.RaDecGrid(shape=(round(100 / self.coarse), round(236 / self.coarse)))
        template = bkpure.SkyModel(bkpure.gaussian_beam(31 * self.coarse, round(1050 / self.coarse))).draw("scalar", 0)[
            0
        ]
        survey, filters = bkpure.simulate_survey(self.strategy(**changes)), bkpure.Filters(deproject=("gain", "x", "y"))
        return bkpure.Observation(survey, grid, filters, self.nside, template=template)

    def matrix(self, **changes: Any) -> Any:
        matrix = bkpure.build_matrix(self.observation(**changes), COMM)
        return matrix.apodized("inverse-variance", smoothing_deg=0.5 * self.coarse)


SIZES = {
    "tiny": Size(10, 32, 1),
    "third": Size(3, 256, 3),
    "half": Size(2, 256, 4),
    "large": Size(1.68, 128, 4),
    "full": Size(1, 512, 8),
}


def begin() -> dict[str, Any]:
    """Give each rank one thread, load the compiled kernels, and describe the machine."""
    for latitude in (-90.0, -88.0):
        observation = SIZES["tiny"].observation(scansets=2, elevation_steps=1, latitude=latitude)
        matrix = bkpure.build_matrix(observation, COMM)
    bkpure.observed_covariance(matrix, bkpure.red_spectra(SIZES["tiny"].beam)[0])
    threadpool_limits(1)
    return machine()


def machine() -> dict[str, Any]:
    cpuinfo = Path("/proc/cpuinfo")
    names = [line for line in cpuinfo.read_text().splitlines() if "model name" in line] if cpuinfo.exists() else []
    return {
        "cpu": names[0].split(": ")[1] if names else platform.processor(),
        "blas_kernels": sorted({pool["architecture"] for pool in threadpool_info() if pool.get("architecture")}),
        "ranks": COMM.size,
        "dgemm_gflops_per_core": round(float(np.mean(COMM.allgather(node.dgemm_rate()))) / 1e9, 1),
    }


def _stolen_seconds() -> float:
    stat = Path("/proc/stat")
    return int(stat.read_text().split(maxsplit=9)[8]) / os.sysconf("SC_CLK_TCK") if stat.exists() else 0.0


@contextmanager
def clock() -> Iterator[dict[str, float]]:
    """Yields a dict that the end of the block fills with wall_s, cpu_s over all ranks, and the largest rank_rss_gb.

    On a virtual machine, stolen_s is the time that its host kept from the cores of rank 0's node.
    """
    node.release_memory()
    node.reset_peak()
    COMM.Barrier()
    wall, cpu, stolen, cost = time.perf_counter(), time.process_time(), _stolen_seconds(), dict[str, float]()
    yield cost
    cost["cpu_s"] = round(COMM.allreduce(time.process_time() - cpu), 3)
    cost["wall_s"] = round(time.perf_counter() - wall, 3)
    cost["stolen_s"] = round(_stolen_seconds() - stolen, 2)
    cost["rank_rss_gb"] = round(max(COMM.allgather(node.peak_bytes())) / 1e9, 3)


def report(name: str, results: dict[str, Any]) -> None:
    """Print the results, and keep them as out/benchmarks/NAME.json."""
    if COMM.rank == 0:
        text = json.dumps({"format": "bkpure-benchmark", "version": 1, **results}, indent=1)
        OUT.mkdir(parents=True, exist_ok=True)
        (OUT / f"{name}.json").write_text(text + "\n")
        print(text)
