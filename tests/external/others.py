"""Running the other programs, each under the Python of its own environment."""

import os
import subprocess
from functools import partial
from pathlib import Path

import numpy as np

import bkpure
from support import job_environment


def _run(name, *arguments):
    python = os.environ.get(f"{name.upper()}_PYTHON", Path(__file__).parents[2] / f".venv-{name}/bin/python")
    command = [python, Path(__file__).with_name(f"{name}_side.py"), *map(str, arguments)]
    subprocess.run(command, check=True, env=job_environment(MPI_DISABLE="1", PYTHONPATH=""))


toast, sotodlib, other = (partial(_run, name) for name in ("toast", "so", "cmb"))


def so_chain(rate):
    """What so_side.whole_chain does, at this sample rate."""
    poly = {"kind": "poly", "variable": "time", "method": "legendre"}
    return [
        {"kind": "detrend", "flagged": True},
        {"kind": "taper"},
        {"kind": "azss", "edge_samples": 8 * rate, "flag_samples": rate},
        {"kind": "counter-1/f", "knee_hz": "knee_{stream}", "slope": 1.5},
        poly | {"order": 9, "streams": ["T"]},
        poly | {"order": 1, "streams": ["Q", "U"]},
        {"kind": "highpass", "cutoff_hz": 0.0125, "width_hz": 0.002},
    ]


def car_grid(arcmin):
    """The southern sky, laid out as pixell's Fejer 1 maps are."""
    return bkpure.CarGrid.fejer(arcmin, (-84, 6))


def write_car_sky(path, alm, arcmin=6):
    """In K, on pixels fine enough that sotodlib's interpolation of them is exact to a part in a thousand."""
    grid = car_grid(arcmin)
    patch = grid.patch(np.arange(grid.size))
    values = np.concatenate([patch.synthesis(alm[:1], 0), patch.synthesis(alm[1:], 2)])
    bkpure.write_map(path, grid, 1e-6 * values)
    return path
