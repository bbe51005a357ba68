"""Against a real TOAST. Run with `make check-external`."""

import json

import healpy as hp
import numpy as np
import pytest
import scipy.sparse

import bkpure
from others import other, toast
from support import SMALL, call, close, mpirun, sky_alm, write_config, write_sky

NSIDE = 16
HEALPIX = {
    "output": "out", "scans": {"files": "scans/*.h5"}, "sky": {"nside": NSIDE, "beam_fwhm_arcmin": 400.0},
    "map": {"grid": "healpix", "apodization": "none"},
}  # fmt: skip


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


def test_a_noise_weighted_matrix_in_ring_order_gives_the_plain_one(filterbin, tmp_path, comm):
    toast("filterbin", tmp_path, NSIDE, "weighted", *sorted(filterbin.glob("source/*.h5")))
    file, invcov = tmp_path / "toast_noiseweighted_obs_matrix.npz", next(tmp_path.glob("*_filtered_invcov.*"))
    with pytest.raises(bkpure.InputError, match="invcov"):
        bkpure.read_toast_matrix(file, comm)
    sky = np.random.default_rng(0).standard_normal((3, 12 * NSIDE**2))
    weighted = bkpure.read_toast_matrix(bkpure.ToastMatrix(file, "RING", invcov=invcov), comm)
    plain = bkpure.read_toast_matrix(filterbin / "toast_obs_matrix.npz", comm)
    close(weighted.observe(sky), plain.observe(sky), 1e-4)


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
        close(samples.values["sum"], t, 1e-6)
        close(samples.values["diff"], (samples.gains.T * qu).sum(axis=0), 1e-6)


def test_a_demodulated_observation_has_the_timestreams_of_its_sky(tmp_path):
    alm = sky_alm(0, lmax=20, tt=np.ones(21), ee=np.ones(21))
    sky = hp.alm2map(alm, 256)
    toast("ground", tmp_path, write_sky(tmp_path / "sky.fits", 1e-6 * sky, column_units="K"), "demodulated")
    call("convert", *tmp_path.glob("observations/**/*.h5"), "-o", tmp_path / "scans")
    scanset = bkpure.read_scanset(next(tmp_path.glob("scans/*.h5")))
    assert len(scanset.pairs) == 14
    for row in range(14):
        samples = scanset.samples(row, data=True)
        wanted = sky[:, hp.ang2pix(256, samples.theta, samples.phi)]
        assert (np.std(list(samples.values.values()) - wanted, axis=1) < 0.06 * wanted.std(axis=1)).all()


@pytest.fixture(scope="module")
def frames(tmp_path_factory):
    folder = tmp_path_factory.mktemp("frames")
    toast("frames", folder)
    return folder


def converted(folder, name, *flags):
    """The scanset of the observation in a folder, and what the command said."""
    (path,) = folder.glob(f"{name}/**/*.h5")
    output = folder / " ".join(["scans", name, *map(str, flags)])
    text = call("convert", path, "-o", output, *flags)
    return bkpure.read_scanset(output / path.name), text


@pytest.mark.parametrize("name", ["horizontal", "galactic", "recorded"])
def test_demodulation_in_other_frames(frames, name):
    flags = [] if name == "recorded" else ["--frame", name]
    scanset, text = converted(frames, name, "--weights", "noise_model", *flags)
    assert "does not record" not in text
    assert scanset.deck == 30
    for row in range(len(scanset.pairs)):
        samples = scanset.samples(row, data=True)
        for stream in "qu":
            error = samples.values[stream] - samples.gains_of(stream) @ [3, 1]
            assert np.sqrt(np.mean(error**2)) < 0.01


def test_small_scansets_of_pairs_point_as_the_large_ones(frames):
    large, _ = converted(frames, "pairs", "--rate", 4, "--weights", "noise_model")
    small, _ = converted(frames, "pairs", "--rate", 4, "--signal", "none")
    assert small.ra is None
    close(large.weight_sum, np.full(7, 2 * 10 * np.load(frames / "weight.npy")), 1e-6)
    for row in range(7):
        for name in ("theta", "phi", "gains"):
            close(getattr(small.samples(row), name), getattr(large.samples(row), name), 1e-6)


def test_a_boresight_that_is_given_only_over_the_ground_or_on_the_sky(frames):
    wanted, _ = converted(frames, "pairs", "--signal", "none")
    found, text = converted(frames, "ground only", "--signal", "none")
    assert "worked out from boresight_azel" in text
    assert np.abs((found.boresight - wanted.boresight + 180) % 360 - 180).max() < 1 / 60
    close(found.az, wanted.az, 1e-6)
    assert converted(frames, "sky only", "--signal", "none")[0].deck == 30


def test_from_toasts_survey_to_the_band_powers_of_its_sky(tmp_path, comm):
    other("camb", tmp_path / "camb")
    lmax, nside = 160, 256
    beam = hp.gauss_beam(np.radians(3), lmax, pol=True)
    hp.write_cl(tmp_path / "beam.fits", beam.T[:3])
    ell, *dl = np.loadtxt(tmp_path / "camb_lensed.dat")[: lmax - 1].T
    spectra = np.pad(np.array(dl) * 2 * np.pi / (ell * (ell + 1)), ((0, 0), (2, 0)))
    np.random.seed(4)
    sky = hp.synfast(spectra * beam[:, 0] ** 2, nside, lmax, new=True)
    toast("survey", tmp_path, write_sky(tmp_path / "sky.fits", 1e-6 * sky, column_units="K"))
    mpirun(2, "convert", *tmp_path.glob("observations/**/*.h5"), "-o", tmp_path / "scans")
    tables = {role: f"camb_{role}.dat" for role in ("unlensed", "lensed", "tensor")}
    config = write_config(
        tmp_path, {"output": "out", "scans": {"files": "scans/*.h5"}},
        sky={"nside": 64, "beam": "beam.fits", "interpolation": "bilinear", **tables},
        map={"grid": "healpix", "nside": 32, "smoothing_deg": 3.0}, filters={"ground_bin_deg": 2.0},
        purifier={"method": "resolvent", "regularization": 1e-4, "lmax": 130},
        simulations={"count": 60, "per_pass": 60, "lmax": lmax}, spectra={"bins": [20, 35, 50, 65]},
        windows={"covariances": []},
    )  # fmt: skip
    mpirun(2, "run", config, timeout=900)
    assert (tmp_path / "out/report.html").stat().st_size > 100_000
    with bkpure.Pipeline(config, comm) as job:
        results = job.results()
    for row, name in ((1, "EE>EE"), (2, "BB>BB")):
        window = results.windows.window("matrix", name)[:, 2:]
        true = window @ dl[row][: window.shape[1]] / window.sum(axis=1)
        measured, error = results.band_powers(0, "matrix")[row], results.errors("matrix")[row]
        print(name, true, measured, error)
        assert (np.abs(measured - true) < 3 * error).all()
        assert (error < (0.5 * true if row == 1 else 0.01)).all()
