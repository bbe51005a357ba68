"""The second tutorial, on the practice files and on observations that sotodlib simulates; and the third."""

import json

import numpy as np
import pytest

import bkpure
from others import car_grid, sotodlib, write_car_sky
from support import sky_alm
from tutorial import follow


def estimate(folder):
    found = json.loads((folder / "out/summary.json").read_text())["r_estimate"]
    print(found)
    assert (folder / "r.png").exists()
    return found


def test_on_the_practice_files(tmp_path):
    follow("observations.md", tmp_path, skip="bkpure convert|init so|\\.venv|cobaya")
    found = estimate(tmp_path)
    assert found["low"] > 3 * found["sigma"]
    assert abs(found["value"] - 0.1) < 1.25 * (found["high"] - found["low"])


@pytest.mark.parametrize("preset", ["observations", "so"])
def test_on_sotodlibs_observations(tmp_path, preset):
    """The sky has r = 0.3. For the observatory's own chain there are also leakage, a faint ground and some noise."""
    grid, lensed, tensor = car_grid(90), bkpure.fiducial_spectra("lensed"), bkpure.fiducial_spectra("tensor")
    bkpure.write_map(tmp_path / "geometry.fits", grid, np.zeros((3, grid.size)))
    alm = sky_alm(0, 200, 120.0, tt=lensed.tt, ee=lensed.ee, te=lensed.te, bb=lensed.bb + 0.3 * tensor.bb)
    survey = tmp_path, tmp_path / "geometry.fits", 8, 10, 20, 20, write_car_sky(tmp_path / "sky.fits", alm)
    if preset == "so":
        sotodlib("as_run", *survey, 1e-7, 1e-6, "data")
    else:
        sotodlib("survey", *survey)
    follow("observations.md", tmp_path, skip=f"practice|init (?!{preset})|\\.venv|cobaya")
    found = estimate(tmp_path)
    assert found["low"] > 3 * found["sigma"]
    assert abs(found["value"] - 0.3) < 1.25 * (found["high"] - found["low"])


def test_from_a_laptop_to_a_cluster(tmp_path):
    printed = follow("cluster.md", tmp_path, skip="sbatch")
    assert "64 rank(s), 32 a node" in printed
    assert printed.count("obsmat: starting") == 1
    assert "run on 3 rank(s)" in printed
    assert (tmp_path / "pure_b.fits").exists()
    assert (tmp_path / "windows.png").exists()
