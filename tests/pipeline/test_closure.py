"""From data to band powers over many seeded skies with noise: (measured - true) / error has mean 0 and width 1.

The skies and the noise are healpy's and NumPy's. CLOSURE_SKIES in the environment sets how many there are.
"""

import os
from dataclasses import replace

import healpy as hp
import numpy as np
import pytest

import bkpure
from bkpure.simulations.noise import white_depth
from support import SMALL, write_config, write_scansets

SKIES = int(os.environ.get("CLOSURE_SKIES", 8))
LMAX, NSIDE = 90, 128
GRID = bkpure.RaDecGrid(shape=(8, 18))
THEORY = bkpure.fiducial_spectra("lensed")
STRATEGY = bkpure.ScanStrategy(**SMALL["scans"]["simulate"] | {"latitude": -88.0, "tile_side": 2, "cut_fraction": 0.0})
TABLES = {
    "output": "out", "scans": {"files": "scans/*.h5"}, "sky": {"nside": 64, "beam_fwhm_arcmin": 300.0},
    "map": {"shape": [8, 18], "smoothing_deg": 4.0},
    "purifier": {"lmax": 70},
    "simulations": {"count": 120, "per_pass": 120, "lmax": LMAX}, "spectra": {"bins": [12, 26, 40]},
    "windows": {"covariances": [], "lmax": LMAX},
}  # fmt: skip
SCANSETS = [STRATEGY.scanset(index) for index in range(STRATEGY.scansets)]
POINTING = [np.array([scanset.pointing(pair) for pair in range(len(scanset.pairs))]) for scanset in SCANSETS]


def sky_streams(seed):
    """For each scanset, the sum and the difference of a lensed sky."""
    np.random.seed(seed)
    smoothed = THEORY.smoothed(bkpure.gaussian_beam(300, LMAX))
    sky = hp.synfast([smoothed.tt, smoothed.ee, smoothed.bb, smoothed.te], NSIDE, LMAX, new=True)
    streams = []
    for theta, phi, _, detector in (pointing.transpose(1, 0, 2) for pointing in POINTING):
        t, q, u = hp.get_interp_val(sky, theta.real.ravel(), phi.real.ravel()).reshape(3, *theta.shape)
        streams.append(np.array([t, q * (detector**2).real + u * (detector**2).imag]))
    return np.array(streams)


def recorded(streams, noise_uk, seed):
    """Scansets with these timestreams plus white noise, and weights that are its inverse variance."""
    rng, scansets = np.random.default_rng(seed), []
    for scanset, values in zip(SCANSETS, streams, strict=True):
        weights = np.array([scanset.weight_sum, scanset.weight_diff]) / noise_uk**2
        total, difference = values + rng.standard_normal(values.shape) / np.sqrt(weights[:, :, None])
        scansets.append(replace(scanset, sum=total, diff=difference, weight_sum=weights[0], weight_diff=weights[1]))
    return scansets


def write_map(path, scansets, comm):
    observation = bkpure.Observation(bkpure.Survey.of(scansets), GRID, nside=1)
    bkpure.write_map(path, GRID, bkpure.make_map(observation, comm), apodized=False)


def true_band_powers(windows, estimator, theory):
    """Each spectrum averaged over its own windows, with no leakage."""
    ell, true = np.arange(LMAX + 1), np.zeros((6, 2))
    for row, name in enumerate(["TT", "EE", "BB", "TE"]):
        window = windows.window(estimator, f"{name}>{name}")
        true[row] = window @ (getattr(theory, name.lower())[ell] * ell * (ell + 1) / (2 * np.pi)) / window.sum(axis=1)
    return true


def pulls(config, comm, write_data):
    """By pair of maps: (n_sky, n_estimator, 6, n_band)."""
    found = {}
    for seed in range(SKIES):
        write_data(seed)
        with bkpure.Pipeline(config, comm) as job:
            results = job.results()
        for index, pair in enumerate(results.data):
            rows = []
            for name in results.estimators:
                true = true_band_powers(results.windows, name, THEORY)
                rows.append((results.band_powers(index, name) - true) / results.errors(name, index))
            found.setdefault(pair, []).append(rows)
    return {pair: np.array(values) for pair, values in found.items()}


def assert_standard(values):
    """Each spectrum has 2 bands a sky, whose pulls are skewed; the limits are about 3.5 sigma of their statistics."""
    count = 2 * len(values)
    assert np.abs(values.mean(axis=(0, 3))).max() < 3.5 * np.sqrt(1 / count + 1 / 240)
    assert np.abs(values.std(axis=(0, 3)) - 1).max() < 3.5 * np.sqrt(0.8 / count + 1 / 300)
    assert abs(values.std() - 1) < 3.5 * np.sqrt(0.8 / (5 * count) + 1 / 1500)


@pytest.mark.parametrize(
    ("noise_uk", "changes"),
    [
        (1e-4, {}),
        (0.1, {}),
        (
            0.1,
            {
                "noise": {"kind": "model"},
                "simulations": {"temperature": "simulated"},
                "filters": {"template": "simulated"},
            },
        ),
    ],
    ids=["flips that are all sky", "flips that are mostly noise", "model noise, deprojection and constrained skies"],
)
def test_timestreams(tmp_path, comm, noise_uk, changes):
    def write_data(seed):
        write_scansets(tmp_path, recorded(sky_streams(seed), noise_uk, seed))

    assert_standard(pulls(write_config(tmp_path, TABLES, **changes), comm, write_data)["timestreams", "timestreams"])


def test_user_maps_and_their_cross_spectra(tmp_path, comm):
    write_scansets(tmp_path, [replace(each, sum=None, diff=None) for each in recorded(0 * sky_streams(0), 0.1, 0)])
    for index in range(30):
        write_map(tmp_path / f"noise/{index}.fits", recorded(0 * sky_streams(0), 0.2, 1000 + index), comm)
    depth = white_depth(
        bkpure.build_matrix(
            bkpure.Observation(bkpure.open_survey(tmp_path / "scans/*.h5", comm), GRID, nside=1), comm
        ).coverage
    )
    maps = [{"file": "a.fits", "noise": "configured"}, {"file": "b.fits", "noise": "noise/*.fits"}, "c.fits"]
    config = write_config(tmp_path, TABLES, spectra={"maps": maps}, noise={"depth_nk_deg": depth})

    def write_data(seed):
        streams = sky_streams(seed)
        for number, (name, noise_uk) in enumerate([("a", 0.1), ("b", 0.2), ("c", 0.4)]):
            write_map(tmp_path / f"{name}.fits", recorded(streams, noise_uk, 3 * seed + number), comm)

    found = pulls(config, comm, write_data)
    with_noise = found.pop(("3: c.fits",) * 2)
    assert with_noise[:, :, 2].mean() > 1.5
    for values in found.values():
        assert_standard(values)
