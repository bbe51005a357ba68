"""R for sotodlib's chains of filters, against one of sotodlib's own filter-and-map passes over the same data.

python benchmarks/chains.py [--sotodlib .venv-so/bin/python] [--detectors 8] [--arcmin 30]        (3 minutes)

sotodlib simulates an hour at 200 Hz. In the first chain each detector has its own template in azimuth. The second is
the preset `so`, whose detectors share theirs; that term is paid once for each scanset, however many detectors it has.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path
from typing import Any

import numpy as np

import bkpure
from bkpure.exchange.convert import convert_observations
from bkpure.exchange.foreign import Choices
from common import COMM, begin, clock, report

SO_SIDE = Path(__file__).parents[1] / "tests" / "external" / "so_side.py"
PRESET = Path(bkpure.__file__).parent / "pipeline" / "presets" / "so.toml"


def chain(simple: bool) -> tuple[Any, ...]:
    """sotodlib's whole chain, with each detector's own knees; or just two Fourier filters and a polynomial."""
    step = bkpure.filter_step
    fourier = step("counter-1/f", knee_hz="knee_{stream}", slope=1.5)
    polynomials = (
        step("poly", order=9, variable="time", streams=["T"]),
        step("poly", order=1, variable="time", streams=["Q", "U"]),
    )
    first = () if simple else (step("detrend", flagged=True), step("taper"), step("azss"))
    return (*first, fourier, *polynomials, step("highpass", cutoff_hz=0.0125, width_hz=0.002))


def preset_chain() -> tuple[Any, ...]:
    return tuple(bkpure.filter_step(**keys) for keys in tomllib.loads(PRESET.read_text())["filters"]["chain"])


def simulated(options: argparse.Namespace, folder: Path, task: str, sky: Path, *more: Any) -> tuple[Any, float]:
    """The survey that sotodlib makes for one of its tasks, and the CPU seconds of its pass over a detector-hour."""
    folder.mkdir()
    command = [options.sotodlib, SO_SIDE, task, folder, sky, 1, options.detectors, 60, 200, sky, *more]
    subprocess.run(list(map(str, command)), check=True, env={"OMP_NUM_THREADS": "1"}, stdout=sys.stderr)
    choices = Choices(unit="K", weights="uniform")
    convert_observations(list(folder.glob("observations/*")), folder / "scans", COMM, choices)
    seconds = json.loads((folder / "cost.json").read_text())["cpu_s_per_detector_hour"]
    return bkpure.open_survey(list(folder.glob("scans/*")), COMM), seconds


def cost_of_r(survey: Any, theirs: float, grid: Any, steps: tuple[Any, ...], temperature: bool) -> dict[str, float]:
    filters = bkpure.Filters(chain=steps)
    observation = bkpure.Observation(survey, grid, filters, 128, "bilinear", temperature=temperature)
    with clock() as cost:
        matrix = bkpure.build_matrix(observation, COMM)
    each = cost["cpu_s"] / survey.n_pair_scansets
    return {
        "cpu_s_each": round(each, 3),
        "sotodlib_cpu_s_each": round(theirs, 3),
        "sotodlib_passes": round(each / theirs, 2),
        "gb_beyond_r": round(cost["rank_rss_gb"] - 8e-9 * matrix.tiling.entries.sum(), 2),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sotodlib", default=".venv-so/bin/python")
    parser.add_argument("--detectors", type=int, default=8)
    parser.add_argument("--arcmin", type=float, default=30.0)
    options = parser.parse_args()
    results = begin()
    grid = bkpure.CarGrid.fejer(options.arcmin, (-84, 6))
    with tempfile.TemporaryDirectory() as name:
        sky = Path(name) / "sky.fits"
        bkpure.write_map(sky, grid, 1e-6 * np.random.default_rng(0).standard_normal((3, grid.size)))
        own = simulated(options, Path(name) / "own", "survey", sky)
        shared = simulated(options, Path(name) / "shared", "as_run", sky, 1e-3, 4e-3, "data")
        # This compiles the kernels, and finds the scanset's pointing, which all its detectors share.
        cost_of_r(*own, bkpure.HealpixGrid(4), chain(False), temperature=False)
        results["whole chain, Q and U"] = cost_of_r(*own, grid, chain(False), temperature=False)
        results["whole chain, with T"] = cost_of_r(*own, grid, chain(False), temperature=True)
        results["preset so, Q and U"] = cost_of_r(*shared, grid, preset_chain(), temperature=False)
    report("chains", results | {"detector_hours": options.detectors, "pixel_arcmin": options.arcmin})


if __name__ == "__main__":
    main()
