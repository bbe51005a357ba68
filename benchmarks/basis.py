"""The smooth basis against the pixels, and its growth with the field's area.

mpirun -n 2 python benchmarks/basis.py [--areas 1 3 12]        (10 minutes)

The first part runs the four stages from R to the windows on the BICEP2 field at half the paper's resolution, on pixels
and on the basis. The second grows a field from Chile, with as many scans on each square degree.
"""

import argparse
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import bkpure
from common import COMM, begin, report

STAGES = ("obsmat", "covariance", "purifier", "windows")
HALF = """
scans.simulate = { tile_side = 4, halfscans = 52, samples = 202 }
sky = { nside = 256, beam_fwhm_arcmin = 62.0, interpolation = "bilinear" }
map = { shape = [50, 118], smoothing_deg = 1.0 }
filters.template = "simulated"
spectra.bins = [20, 55, 90, 125, 165]
windows = { covariances = ["tensor"], lmax = 350 }
purifier = { method = "resolvent", lmax = 350, %s }
"""
CHILE = """
sky = { nside = 128, beam_fwhm_arcmin = 60.0, interpolation = "bilinear" }
map = { grid = "car", arcmin = 15.0, dec = [-70.0, -10.0], smoothing_deg = 1.5 }
filters.chain = [{ kind = "counter-1/f", knee_hz = 0.02, slope = 1.5 }, { kind = "poly", order = 1, variable = "time" }]
purifier = { method = "resolvent", basis_deg = 1.4, regularization = 3e-6 }
spectra.bins = [30, 60, 90, 120]
windows.covariances = []
[scans.simulate]
hwp = true
latitude = -22.96
centre = [20.0, -40.0]
scansets = %d
scansets_per_phase = 1
ra_steps = %d
ra_step = 26.0
elevation_steps = 2
elevation_step = 1.5
halfscans = 40
samples = 100
throw = 16.0
sample_rate_hz = 6.0
drift = 15.0
tile_side = 2
field_of_view = 16.0
"""


def measured(text: str) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as name:
        path = Path(COMM.bcast(name)) / "run.toml"
        if COMM.rank == 0:
            path.write_text('output = "out"\n' + text)
        COMM.Barrier()
        with bkpure.Pipeline(path, COMM) as job:
            job.build("windows")
            costs, coverage, sizes = job.workspace.costs(), job.coverage, job.sizes()
        COMM.Barrier()
    return {
        "area_deg2": round(coverage.grid.areas(coverage.pixels) @ coverage.polarized * np.degrees(1) ** 2),
        "order": sizes.order,
        "cpu_s": {stage: round(costs[stage]["cpu_s"], 1) for stage in STAGES},
        "peak_gb": {stage: round(costs[stage]["peak_rss_gb"], 2) for stage in STAGES},
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--areas", type=int, nargs="+", default=[1, 3, 12], help="patches side by side")
    options, results = parser.parse_args(), begin()
    cases = {"pixels": "regularization = 1e-4", "basis": "regularization = 3e-5, basis_deg = 1.0"}
    results |= {name: measured(HALF % keys) for name, keys in cases.items()}
    totals = [sum(results[name]["cpu_s"].values()) for name in cases]
    results["pixels_over_basis"] = round(totals[0] / totals[1], 2)
    fields = results["fields"] = [measured(CHILE % (4 * count, count)) for count in options.areas]
    growth = np.log(fields[-1]["area_deg2"] / fields[-2]["area_deg2"])
    results["time_as_power_of_area"] = {
        stage: round(np.log(fields[-1]["cpu_s"][stage] / fields[-2]["cpu_s"][stage]) / growth, 2) for stage in STAGES
    }
    report("basis", results)


if __name__ == "__main__":
    main()
