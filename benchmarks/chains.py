"""R for a chain like the Simons Observatory's, against one of sotodlib's filter-and-map passes over the same data.

python benchmarks/chains.py [--sotodlib .venv-so/bin/python] [--detectors 4] [--arcmin 30]        (3 minutes)

sotodlib simulates hour-long observations at 200 Hz. The larger case has ten times the observations.
"""

import argparse
import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import h5py
import numpy as np

import bkpure
from bkpure.exchange.convert import convert_observations
from bkpure.exchange.foreign import Choices
from common import COMM, begin, clock, report

EXTERNAL = Path(__file__).parents[1] / "tests" / "external"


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


def build(paths: list[Path], grid: Any, simple: bool) -> dict[str, float]:
    survey = bkpure.open_survey(paths, COMM)
    with clock() as cost:
        matrix = bkpure.build_matrix(
            bkpure.Observation(survey, grid, bkpure.Filters(chain=chain(simple)), 128, "bilinear"), COMM
        )
    beyond = cost["rank_rss_gb"] - 8e-9 * matrix.tiling.entries.sum()
    hours = survey.n_pair_scansets
    return {"detector_hours": hours, "cpu_s_each": round(cost["cpu_s"] / hours, 3), "gb_beyond_r": round(beyond, 2)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sotodlib", default=".venv-so/bin/python")
    parser.add_argument("--detectors", type=int, default=4)
    parser.add_argument("--arcmin", type=float, default=30.0)
    options, results = parser.parse_args(), begin()
    grid = bkpure.CarGrid.fejer(options.arcmin, (-84, 6))
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        bkpure.write_map(sky := folder / "sky.fits", grid, np.random.default_rng(0).standard_normal((3, grid.size)))
        command = [options.sotodlib, EXTERNAL / "so_side.py", "survey", folder, sky, 1, options.detectors, 60, 200, sky]
        subprocess.run(list(map(str, command)), check=True, env={"OMP_NUM_THREADS": "1"}, stdout=sys.stderr)
        theirs = json.loads((folder / "cost.json").read_text())["cpu_s_per_detector_hour"]
        convert_observations(
            list(folder.glob("observations/*")), folder / "scans", COMM, Choices(unit="uK", weights="uniform")
        )
        paths = [next(folder.glob("scans/*")), *(folder / f"copy{index}.h5" for index in range(9))]
        for path in paths[1:]:
            # As converted observations do, each has a phase of its own.
            with h5py.File(shutil.copy(paths[0], path), "r+") as file:
                file.attrs["phase"] = path.stem
        build(paths[:1], bkpure.HealpixGrid(4), False)
        cases = {
            "whole chain": (1, False),
            "whole chain, ten times": (10, False),
            "Fourier filters and polynomials": (1, True),
        }
        for label, (count, simple) in cases.items():
            cost = build(paths[:count], grid, simple)
            results[label] = cost | {"sotodlib_passes": round(cost["cpu_s_each"] / theirs, 2)}
    report("chains", results | {"sotodlib_cpu_s_each": round(theirs, 3), "pixel_arcmin": options.arcmin})


if __name__ == "__main__":
    main()
