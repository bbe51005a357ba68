"""Against a real TOAST. Run with `make check-external`."""

import json
import os
import subprocess
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
import scipy.sparse

import bkpure
from support import SMALL, call, close, job_environment, mpirun, write_config, write_sky

NSIDE = 16
HEALPIX = {
    "output": "out", "scans": {"files": "scans/*.h5"}, "sky": {"nside": NSIDE, "beam_fwhm_arcmin": 400.0},
    "map": {"grid": "healpix", "apodization": "none"},
}  # fmt: skip


def toast(*arguments):
    python = os.environ.get("TOAST_PYTHON", Path(__file__).parents[2] / ".venv-toast/bin/python")
    command = [python, Path(__file__).with_name("toast_side.py"), *map(str, arguments)]
    subprocess.run(command, check=True, env=job_environment(MPI_DISABLE="1"))


@pytest.fixture(scope="module")
def filterbin(tmp_path_factory):
    """A FilterBin run on rising and setting scans, and its observations converted to scansets."""
    folder = tmp_path_factory.mktemp("filterbin")
    changes = {
        "latitude": -23.0,
        "centre": (0, -35),
        "throw": 40.0,
        "field_of_view": 30.0,
        "drift": 25.0,
        "halfscans": 8,
    }
    strategy = bkpure.ScanStrategy(**SMALL["scans"]["simulate"] | changes)
    for index in range(strategy.scansets):
        bkpure.write_scanset(folder / f"source/s{index}.h5", strategy.scanset(index))
    toast("filterbin", folder, NSIDE, "IQU", *sorted(folder.glob("source/*.h5")))
    mpirun(2, "convert", *folder.glob("observations/**/*.h5"), "-o", folder / "scans", "--signal", "none")
    mpirun(2, "export", write_config(folder, HEALPIX), "--obsmat", folder / "ours.npz")
    return folder


def test_our_matrix_equals_filterbins(filterbin):
    ours, theirs = (scipy.sparse.load_npz(filterbin / name) for name in ("ours.npz", "toast_obs_matrix.npz"))
    # TOAST drops a pixel's I along with Q and U where its 3 x 3 weight matrix is ill-conditioned.
    rows = np.flatnonzero(abs(theirs).sum(axis=1))
    assert len(rows) > 0.9 * np.count_nonzero(abs(ours).sum(axis=1)) > 300
    close(ours[rows].toarray(), theirs[rows].toarray())


def test_toast_applies_our_export(filterbin):
    sky = np.random.default_rng(0).standard_normal((3, 12 * NSIDE**2))
    np.save(filterbin / "sky.npy", hp.reorder(sky, r2n=True))
    toast("apply", filterbin / "ours.npz", filterbin / "sky.npy", filterbin / "seen.npy")
    call("observe", filterbin / "run.toml", write_sky(filterbin / "sky.fits", sky), "-o", filterbin / "seen.fits")
    ours = np.nan_to_num(bkpure.read_map(filterbin / "seen.fits", bkpure.HealpixGrid(NSIDE))[0])
    close(hp.reorder(np.load(filterbin / "seen.npy"), n2r=True), ours)


def test_we_purify_toasts_matrix(filterbin):
    config = write_config(
        filterbin, HEALPIX, "toast.toml", output="purified",
        scans={"files": None, "toast_matrix": "toast_obs_matrix.npz"},
        purifier={"lmax": 40, "regularization": 1e-4, "fraction": 0.15}, simulations={"count": 30, "lmax": 40},
        spectra={"bins": [8, 18, 28]},
    )  # fmt: skip
    mpirun(2, "spectra", config)
    limits = json.loads((filterbin / "purified/summary.json").read_text())["r_limit"]
    assert limits["matrix"] < limits["normal"] / 100


@pytest.mark.parametrize("plate", ["none", "hwp"])
def test_a_converted_observation_has_the_timestreams_of_its_sky(tmp_path, plate):
    sky = np.random.default_rng(1).standard_normal((3, 12 * NSIDE**2))
    toast("ground", tmp_path, write_sky(tmp_path / "sky.fits", 1e-6 * sky, column_units="K"), plate)
    call("convert", *tmp_path.glob("observations/**/*.h5"), "-o", tmp_path / "scans")
    scanset = bkpure.read_scanset(next(tmp_path.glob("scans/*.h5")))
    assert len(scanset.pairs) == 7
    assert (scanset.halfscans == np.load(tmp_path / "halfscans.npy")).all()
    for pair in range(7):
        samples = scanset.samples(pair, data=True)
        t, *qu = sky[:, hp.ang2pix(NSIDE, samples.theta, samples.phi)]
        assert len(t) > 500
        close(samples.sum, t, 1e-6)
        close(samples.diff, (samples.gains.T * qu).sum(axis=0), 1e-6)
