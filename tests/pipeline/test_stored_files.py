"""Files that users stored with a released version must open, whole, in every later one.

tests/data/version_1 was written by format version 1, from the simulated survey in its run.toml. Never regenerate it:
add a folder for each new version. tests/data/release_8f48a3a was written by that commit, with other settings.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI

import bkpure
from bkpure.io.product import Product
from support import call, close

FOLDERS = sorted((Path(__file__).parents[1] / "data").glob("version_*"))
RELEASE = (Path(__file__).parents[1] / "data") / "release_8f48a3a"


@pytest.mark.mpi
@pytest.mark.parametrize("stored", FOLDERS, ids=lambda path: path.name)
def test_stored_products_mean_what_they_did(comm, stored):
    out = stored / "out"
    matrix = bkpure.ObservationMatrix.load(out / "obsmat.h5", comm)
    grid, sky = matrix.coverage.grid, np.cos(np.arange(3 * 768.0)).reshape(3, -1)
    observation = bkpure.Observation(bkpure.open_survey(stored / "scans/*.h5", comm), grid, nside=8)
    close(matrix.observe(sky), bkpure.build_matrix(observation, comm).observe(sky))
    matrix = matrix.apodized("inverse-variance")
    spectra = bkpure.red_spectra(bkpure.gaussian_beam(600, 20))[0]
    identity = np.eye(matrix.coverage.n_observed)
    wanted = bkpure.observed_covariance(matrix, spectra).multiply(identity)
    close(bkpure.Covariance.load(out / "covariance.h5", comm, "e").multiply(identity), wanted)
    purified = bkpure.Purifier.load(out / "purifier.h5", comm).purify(bkpure.read_map(out / "map.fits", grid)[0])
    close(np.nan_to_num(purified), bkpure.read_map(out / "pure_b.fits", grid)[0])
    for path in sorted(out.glob("*.h5")):
        Product(path, path.stem).verify(comm)


@pytest.mark.parametrize("stored", [*FOLDERS, RELEASE], ids=lambda path: path.name)
def test_a_stored_run_is_built_again_only_where_it_was_wrong(stored, tmp_path):
    """Its band powers were: their noise and errors have since been corrected, which takes further simulations."""
    shutil.copytree(stored, tmp_path, dirs_exist_ok=True)
    with bkpure.Pipeline(tmp_path / "run.toml", MPI.COMM_WORLD) as job:
        pending = job.closure(*job.targets, pending=True)
    assert set(pending) - {"flip_simulations", "null_tests"} == {"lensing_simulations", "spectra"}
    call("spectra", tmp_path / "run.toml")
    found, wanted = (json.loads((folder / "out/summary.json").read_text()) for folder in (tmp_path, stored))
    assert found["r_limit"] == pytest.approx(wanted["r_limit"])
    assert set(found) >= set(wanted)
