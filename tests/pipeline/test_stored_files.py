"""Files that users stored with a released version must open, whole, in every later one.

tests/data/version_1 was written by format version 1, from the simulated survey in its run.toml. Never regenerate it:
add a folder for each new version. tests/data/release_8f48a3a was written by that commit, with other settings.
tests/data/release_a0bb065 holds three simulated runs of that commit, and the numbers that it read from them
(tests/released.py): on the basis, through a chain of filters in bundles, and of two channels.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI

import bkpure
import released
from bkpure.io.product import Product
from support import call, close

FOLDERS = sorted((Path(__file__).parents[1] / "data").glob("version_*"))
RELEASE = (Path(__file__).parents[1] / "data") / "release_8f48a3a"
RUNS = Path(__file__).parents[1] / "data" / "release_a0bb065"
HEAVY = ("footprint", "map", "obsmat", "covariance", "purifier", "simulations", "noise", "leakage")
"""The products that take hours on a real survey."""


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
    later_stages = {"flip_simulations", "noise_shape", "noise_covariance", "depth", "null_tests", "map_checks"}
    assert set(pending) - later_stages == {"lensing_simulations", "spectra"}
    call("spectra", tmp_path / "run.toml")
    found, wanted = (json.loads((folder / "out/summary.json").read_text()) for folder in (tmp_path, stored))
    assert found["r_limit"] == pytest.approx(wanted["r_limit"])
    assert set(found) >= set(wanted)


@pytest.fixture(scope="module")
def numbers():
    """By file, then by name."""
    found = {}
    with np.load(RUNS / "numbers.npz") as stored:
        for key, values in stored.items():
            file, name = key.split(": ")
            found.setdefault(file, {})[name] = values
    return found


def test_every_file_of_a_release_is_whole_and_is_described_as_it_was(numbers):
    assert set(numbers) == {path.relative_to(RUNS).as_posix() for path in RUNS.rglob("*.h5")}
    for file, wanted in numbers.items():
        assert set(released.info_lines(RUNS / file)) >= set(wanted["info"].item().decode().splitlines()), file


@pytest.mark.parametrize("kind", released.READERS)
def test_the_products_of_a_release_give_the_numbers_that_they_gave(comm, numbers, kind):
    files = [file for file in numbers if Path(file).stem == kind]
    assert files
    for file in files:
        found = released.READERS[kind](RUNS / file, comm)
        for name in numbers[file].keys() - {"info"}:
            wanted = numbers[file][name]
            if name.endswith(" errors") and kind == "spectra":
                # EE, BB and EB had the scatter of the simulations, and now agree with their covariance.
                covariance = numbers[file][name.replace("errors", "covariance")]
                wanted = wanted.copy()
                wanted[[1, 2, 4]] = np.sqrt(np.einsum("ibib->ib", covariance))
            tolerance = 1e-9 * np.nanmax(np.abs(wanted))
            np.testing.assert_allclose(found[name], wanted, rtol=0, atol=tolerance, err_msg=f"{file}: {name}")


@pytest.mark.parametrize("run", ["basis", "chain", "joint"])
def test_the_heavy_products_of_a_release_are_not_built_again(run, tmp_path):
    def heavy_files():
        return {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.h5") if path.stem in HEAVY}

    shutil.copytree(RUNS / run, tmp_path, dirs_exist_ok=True)
    before = heavy_files()
    with (bkpure.Joint if run == "joint" else bkpure.Pipeline)(tmp_path / "run.toml", MPI.COMM_WORLD) as job:
        powers = job.band_powers()
    assert np.isfinite(powers.values).all()
    assert len(before) >= len(HEAVY)
    assert heavy_files().items() >= before.items()
