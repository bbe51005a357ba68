"""The matrix build on full-size scansets, in CPU time per pair-scanset: pointing, both passes and accumulation.

python benchmarks/obsmat.py [--toast PYTHON]        (3 minutes)
"""

import argparse
import json
import subprocess
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import bkpure
from common import COMM, REFERENCE_RATE, SIZES, begin, clock, report

FULL = SIZES["full"]
BLOCK = {"tile_side": 2, "field_of_view": 19 * 4.5 / 16.5, "cut_fraction": 0.0}
"""16 neighbouring pairs of the 256, which keeps R near 2 GB."""


def build(observation: Any, rate: float) -> dict[str, float]:
    with clock() as cost:
        entries = int(bkpure.build_matrix(observation, COMM).tiling.entries.sum())
    each = 1e3 * cost["cpu_s"] / observation.survey.n_pair_scansets
    return cost | {
        "pair_scansets": observation.survey.n_pair_scansets,
        "matrix_gb": round(8e-9 * entries, 3),
        "ms_per_pair_scanset": round(each, 2),
        "ms_at_50_gflops": round(each * rate / REFERENCE_RATE, 2),
    }


def beside_toast(python: str, rate: float) -> dict[str, Any]:
    """The same pointing, polynomial and ground filters. TOAST gets one pair, and makes only Q and U, on HEALPix."""
    same = replace(FULL.observation(**BLOCK, scansets=80), filters=bkpure.Filters())
    ours = {"paper's grid": build(same, rate), "healpix": build(replace(same, grid=bkpure.HealpixGrid(512)), rate)}
    scanset = FULL.strategy(**BLOCK).scanset(0)
    one = replace(scanset, pairs=["a"], focal_plane=scanset.focal_plane[:1], weight_sum=None, weight_diff=None)
    with tempfile.TemporaryDirectory() as folder:
        bkpure.write_scanset(f"{folder}/one.h5", one)
        side = Path(__file__).parents[1] / "tests/external/toast_side.py"
        environment = {"MPI_DISABLE": "1", "OMP_NUM_THREADS": "1"}
        command = [python, str(side), "filterbin", folder, "512", "QU", f"{folder}/one.h5"]
        subprocess.run(command, check=True, env=environment, stdout=subprocess.DEVNULL)
        seconds = json.loads(Path(folder, "cost.json").read_text())["cpu_s"]
    for cost in ours.values():
        cost["times faster"] = round(1e3 * seconds / cost["ms_per_pair_scanset"])
    return ours | {"toast_cpu_s": round(seconds, 1)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--toast", metavar="PYTHON", help="instead, compare with the TOAST of this Python")
    toast, results = parser.parse_args().toast, begin()
    rate = 1e9 * results["dgemm_gflops_per_core"]
    if toast:
        report("toast", results | beside_toast(toast, rate))
        return
    results["steady angles"] = one = build(FULL.observation(**BLOCK, scansets=40), rate)
    results["ten times the scansets"] = ten = build(FULL.observation(**BLOCK, scansets=400), rate)
    results["time ratio"] = round(ten["cpu_s"] / one["cpu_s"], 2)
    results["growth beyond R, GB"] = round(
        ten["rank_rss_gb"] - ten["matrix_gb"] - one["rank_rss_gb"] + one["matrix_gb"], 3
    )
    results["per-sample angles"] = build(FULL.observation(**BLOCK, scansets=40, latitude=-89.99), rate)
    results["bilinear"] = build(replace(FULL.observation(**BLOCK, scansets=40), interpolation="bilinear"), rate)
    report("obsmat", results)


if __name__ == "__main__":
    main()
